"""A hit map like that of a long-duration balloon flight over one patch.

The telescope rasters a rectangle, whose edges the focal plane blurs. As the sky turns, the
rectangle turns on it, so the core is seen always and the corners rarely.
"""

import numpy as np
from scipy.special import ndtr

from xpure.arrays import RealMap
from xpure.sphere.distributed.team import EVERYWHERE, Zone
from xpure.sphere.grids.distance import tangent_frame
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.pixelisation import Pixelisation
from xpure.windows.masks import Mask, cap

# Chosen to match Grain et al. (2012), section V C: 0.89% of the sky, and 0.29% under inverse-noise
# weights.
HALF_SIDES_DEG = (6.7, 4.5)
BLUR_DEG = 1.62
PARALLACTIC_ANGLES_DEG = np.linspace(-15, 55, 29)
MOST_HITS, FEWEST_HITS = 2e7, 1e5
REACH_DEG = 18


def hits(grid: Grid, lon_deg: float, lat_deg: float) -> RealMap:
    """Return the number of samples in each pixel, or 0 where there are too few to keep."""
    local = grid.vectors() @ tangent_frame(lon_deg, lat_deg).T
    near = local[:, 0] > np.cos(np.radians(REACH_DEG))
    offset = (local[near, 1] + 1j * local[near, 2]) * 180 / np.pi  # east + i north, in degrees
    seen = np.zeros(len(offset))
    for angle in np.radians(PARALLACTIC_ANGLES_DEG):
        turned = offset * np.exp(-1j * angle)
        along = ndtr((HALF_SIDES_DEG[0] - np.abs(turned.real)) / BLUR_DEG)
        across = ndtr((HALF_SIDES_DEG[1] - np.abs(turned.imag)) / BLUR_DEG)
        seen += along * across
    result = np.zeros(grid.size)
    result[near] = np.round(MOST_HITS * seen / len(PARALLACTIC_ANGLES_DEG))
    return np.where(result >= FEWEST_HITS, result, 0)


def footprint(
    sphere: Pixelisation, lon_deg: float, lat_deg: float, zone: Zone = EVERYWHERE
) -> Mask:
    """Return the mask of the pixels that have hits, for a flight centred on this direction."""
    around = cap(sphere, lon_deg, lat_deg, REACH_DEG, zone)
    return around.restricted(hits(around.grid, lon_deg, lat_deg) > 0)
