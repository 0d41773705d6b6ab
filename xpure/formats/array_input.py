"""Arrays that stand for files, taken apart into the columns that the files would have."""

from typing import Any

import numpy as np

from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.sources import InMemory, is_array


def as_floats(values: Any) -> Reals:
    """A plain array, with NaN where a value is masked."""
    return np.where(np.ma.getmaskarray(values), np.nan, np.asarray(values, float))


def _is_numeric(values: Any) -> bool:
    return is_array(values) and np.asarray(values).dtype.kind in "biufc"


def array_columns(source: InMemory, key: str, *, along: int | None) -> list[tuple[str, str, Any]]:
    """(title, unit, values) of each column, with "" for what is not stated. Nothing is copied.

    The columns of a two-dimensional array run `along` this axis, or along its longer one.
    """
    values = source.values
    titles = getattr(getattr(values, "dtype", None), "names", None)
    titles = list(getattr(values, "columns", ()) if titles is None else titles)
    if titles:
        columns = {str(t): values[t] for t in titles if _is_numeric(values[t])}
        titles, parts = list(columns), list(columns.values())
    elif isinstance(values, list | tuple):
        parts = list(values)
    elif values.ndim == 2:
        parts = list(values if (np.argmax(values.shape) if along is None else along) else values.T)
    else:
        parts = [values]
    if len(parts) == 1 and is_array(parts[0]) and np.iscomplexobj(parts[0]):
        titles, parts = [], [parts[0].real, parts[0].imag]
    is_real = all(_is_numeric(part) and not np.iscomplexobj(part) for part in parts)
    if not is_real or [len(s) for s in set(map(np.shape, parts))] != [1] or not len(parts[0]):
        raise InputError(
            f"{source} ({key}) is no table of numbers. Give one or two dimensions, or a list of "
            "equally long columns."
        )
    units = [str(getattr(part, "unit", None) or "") for part in parts]
    return list(zip(titles or [""] * len(parts), units, parts))
