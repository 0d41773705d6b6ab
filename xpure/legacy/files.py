"""Inputs and outputs in the layouts of the original X2pure."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits

from xpure.arrays import Array
from xpure.config.schema import Convert
from xpure.estimator.design import WindowSet
from xpure.formats.atomic import atomic_path
from xpure.formats.healpix_file import HealpixFile, write_map
from xpure.legacy.parameters import Parameters
from xpure.legacy.translate import assumed_ordering
from xpure.pipeline.sources import Sources
from xpure.sphere.grid import Grid


def read_first_column(parameters: Parameters, key: str) -> Array:
    """The full sky in RING order, with NaN where a value is missing."""
    path, nside = parameters.file(key), parameters.integer("nside")
    file: HealpixFile = Sources(Convert(), nside, "`nside`").open(
        Path(path), key, assumed_ordering(path, key).get("ordering"), "mask"
    )
    return file.take(file.columns[:1], np.arange(12 * nside**2))[0]


def write_columns(path: Path, columns: Mapping[str, Array], name: str | None = None) -> None:
    hdu = fits.BinTableHDU.from_columns(
        [fits.Column(k, "D", array=v) for k, v in columns.items()], name=name
    )
    with atomic_path(path) as temporary:
        fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(temporary)


def write_window_set(paths: list[Path], grid: Grid, windows: WindowSet) -> None:
    for path, (spin, window) in zip(paths, windows.terms.items()):
        columns = {"TEMPERATURE": window.real} | ({"Q_POLARISATION": window.imag} if spin else {})
        write_map(path, grid, columns, {"EXTNAME": "ARRAY"}, partial=False)
