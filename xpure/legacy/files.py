"""Inputs and outputs in the layouts of the original X2pure."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits

from xpure import limits
from xpure.arrays import RealMap, Reals
from xpure.config.schema import Convert
from xpure.config.values import MapFileKeys
from xpure.estimator.design import WindowSet
from xpure.formats.atomic import atomic_path
from xpure.formats.maps.healpix_file import write_table
from xpure.inputs.maps.reader import MapReader
from xpure.legacy.parameters import Parameters
from xpure.legacy.translate import assumed_ordering
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix


def sphere_of(parameters: Parameters) -> Healpix:
    """Return the HEALPix pixels of the `nside` parameter."""
    return Healpix(parameters.count("nside", limits.NSIDE))


def read_first_column(parameters: Parameters, key: str) -> RealMap:
    """Read a map's first column: the full sky in RING order, with NaN where missing."""
    path = parameters.file(key)
    reader = MapReader(Convert(), sphere_of(parameters), "`nside`")
    file = reader.open(Path(path), key, MapFileKeys(**assumed_ordering(path, key)), "mask")
    return file.take(file.columns[:1], np.arange(file.sphere.size))[0]


def write_columns(path: Path, columns: Mapping[str, Reals], name: str | None = None) -> None:
    """Write a FITS table of float64 columns, as the extension of this name."""
    hdu = fits.BinTableHDU.from_columns(
        [fits.Column(k, "D", array=v) for k, v in columns.items()], name=name
    )
    with atomic_path(path) as temporary:
        fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(temporary)


def write_window_set(paths: list[Path], grid: Grid, windows: WindowSet) -> None:
    """Write the spin-0, 1 and 2 windows to a full-sky file each.

    Those of spin 1 and 2 have two columns: their real and imaginary parts.
    """
    for path, (spin, window) in zip(paths, windows.terms.items()):
        columns = {"TEMPERATURE": window.real}
        if spin:
            columns["Q_POLARISATION"] = window.imag
        write_table(path, grid, columns, {"EXTNAME": "ARRAY"}, partial=False)
