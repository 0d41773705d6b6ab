"""A flat picture of a grid."""

import numpy as np

from xpure.arrays import Indices
from xpure.sphere.grids.distance import direction, tangent_frame
from xpure.sphere.grids.grid import Grid

SIDE = 256
WIDEST_PATCH = np.radians(80)


def flat_view(grid: Grid) -> tuple[Indices, float]:
    """Project a grid for a picture, and return its index image and half width in degrees.

    The image holds the position in `grid.pixels` that is seen at each point, or -1 if this member
    has none there. North is up and east is left. A patch is centred, with true distances from its
    centre; a wide sky is drawn in longitude and latitude, with a half width of 180.
    """
    sample = grid.sample(max(grid.total // 100_000, 1))
    x, y, z = sample.mean(axis=0)
    frame = tangent_frame(np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y))))
    reach = 1.04 * np.arccos(np.clip((sample @ frame[0]).min(), -1, 1)) + grid.sphere.resolution
    axis = (np.arange(SIDE) + 0.5) / SIDE * 2 - 1
    if reach > WIDEST_PATCH:
        lon, lat = np.meshgrid(-180 * (np.arange(2 * SIDE) + 0.5 - SIDE) / SIDE, 90 * axis)
        return grid.locate(direction(lon, lat)), 180.0
    east, north = np.meshgrid(-reach * axis, reach * axis)
    radius = np.hypot(east, north)
    scale = np.sinc(radius / np.pi)
    local = np.stack([np.cos(radius), east * scale, north * scale], axis=-1)
    return grid.locate(local @ frame), float(np.degrees(reach))
