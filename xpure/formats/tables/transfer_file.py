"""SOOPERCOOL's transfer functions: a 9 x 9 matrix between pseudo-spectra, in each band."""

import numpy as np

from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.formats.tables.by_format import NUMPY_MARKS, load_numpy
from xpure.formats.text import read_bytes
from xpure.names import CROSS_SPECTRA
from xpure.sources import InMemory, Source

FILE_ORDER = ("TT", "TE", "TB", "ET", "BT", "EE", "EB", "BE", "BB")


def read_transfer(source: Source, key: str) -> Reals:
    """Read a transfer function (output, input, band), in the order of CROSS_SPECTRA."""
    matrix = np.empty(0)
    if isinstance(source, InMemory):
        matrix = np.asarray(source.values)
    elif read_bytes(source, f"`{key}`", 6).startswith(NUMPY_MARKS):
        arrays = load_numpy(source, f"`{key}`")
        matrix = arrays.get("full_tf", arrays.get("", matrix))  # "" is that of an .npy
    if matrix.ndim != 3 or matrix.shape[:2] != (9, 9) or matrix.dtype.kind not in "iuf":
        raise InputError(
            f"{source} (`{key}`) has no array `full_tf` of shape (9, 9, bands). Give SOOPERCOOL's "
            "transfer_function_*.npz."
        )
    order = [FILE_ORDER.index(name) for name in CROSS_SPECTRA]
    return matrix[np.ix_(order, order)].astype(float)
