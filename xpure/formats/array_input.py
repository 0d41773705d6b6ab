"""Arrays that stand for files, taken apart into the columns that the files would have."""

from typing import Any

import numpy as np

from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.sources import InMemory, is_array


def as_floats(values: Any) -> Reals:
    """Return a plain float64 array, with NaN where a value is masked."""
    return np.where(np.ma.getmaskarray(values), np.nan, np.asarray(values, float))


def _is_numeric(values: Any) -> bool:
    return is_array(values) and np.asarray(values).dtype.kind in "biufc"


def array_columns(source: InMemory, key: str, *, along: int | None) -> list[tuple[str, str, Any]]:
    """Return the (title, unit, values) of each column, with "" for what is not stated.

    The columns of a two-dimensional array run `along` this axis, or with None along its longer
    one. A lone complex column gives its real and imaginary parts. Nothing is copied.
    """
    values = source.values
    # A structured array has its titles in its dtype, and a data frame in `columns`.
    dtype = getattr(values, "dtype", None)
    titles = list(getattr(dtype, "names", None) or getattr(values, "columns", ()))
    if titles:
        numeric = {str(title): values[title] for title in titles if _is_numeric(values[title])}
        titles, columns = list(numeric), list(numeric.values())
    elif isinstance(values, list | tuple):
        columns = list(values)
    elif values.ndim == 2:
        axis = np.argmax(values.shape) if along is None else along
        columns = list(values.T if axis == 0 else values)
    else:
        columns = [values]
    if len(columns) == 1 and is_array(columns[0]) and np.iscomplexobj(columns[0]):
        titles, columns = [], [columns[0].real, columns[0].imag]
    if (
        not all(_is_numeric(column) and not np.iscomplexobj(column) for column in columns)
        or len({np.shape(column) for column in columns}) != 1
        or np.ndim(columns[0]) != 1
        or len(columns[0]) == 0
    ):
        raise InputError(
            f"{source} ({key}) is no table of numbers. Give one or two dimensions, or a list of "
            "equally long columns."
        )
    units = [str(getattr(column, "unit", None) or "") for column in columns]
    return list(zip(titles or [""] * len(columns), units, columns))
