"""A flat picture of a grid."""

import numpy as np

from xpure.arrays import Indices
from xpure.sphere.grids.distance import direction, tangent_frame
from xpure.sphere.grids.grid import Grid

SIDE = 256
WIDEST_PATCH = np.radians(80)


def flat_view(grid: Grid) -> tuple[Indices, float]:
    """The own position seen at each point (-1: none), and the picture's half width in degrees.

    North is up and east is left. A patch is centred, with true distances from its centre; a wide
    sky is drawn in longitude and latitude, with a half width of 180.
    """
    sample = grid.sample(max(grid.total // 100_000, 1))
    mean = sample.mean(axis=0)
    frame = tangent_frame(
        *np.degrees([np.arctan2(mean[1], mean[0]), np.arctan2(mean[2], np.hypot(*mean[:2]))])
    )
    reach = 1.04 * np.arccos(np.clip((sample @ frame[0]).min(), -1, 1)) + grid.sphere.resolution
    x = (np.arange(SIDE) + 0.5) / SIDE * 2 - 1
    if reach > WIDEST_PATCH:
        lon, lat = np.meshgrid(-180 * (np.arange(2 * SIDE) + 0.5 - SIDE) / SIDE, 90 * x)
        return grid.locate(direction(lon, lat)), 180.0
    east, north = np.meshgrid(-reach * x, reach * x)
    radius = np.hypot(east, north)
    scale = np.sinc(radius / np.pi)
    local = np.stack([np.cos(radius), east * scale, north * scale], axis=-1)
    return grid.locate(local @ frame), float(np.degrees(reach))
