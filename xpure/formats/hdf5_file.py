"""Opening HDF5 files with clear errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from xpure.errors import InputError
from xpure.formats.text import read_bytes


def is_hdf5(path: Path, key: str) -> bool:
    """Return whether a file starts as HDF5 files do."""
    return read_bytes(path, f"`{key}`", 4) == b"\x89HDF"


def _opened(path: Path) -> Any:
    """Open a file without a lock, which many cluster file systems cannot give."""
    import h5py  # slow to import

    try:
        return h5py.File(path, "r", locking=False)
    except OSError:  # if this process has it open already, the locking has to match
        return h5py.File(path, "r")


@contextmanager
def open_hdf5(path: Path, label: str) -> Iterator[Any]:
    """Yield an open HDF5 file, and turn any failure to read it into an InputError."""
    try:
        with _opened(path) as file:
            yield file
    except OSError as error:
        raise InputError(f"{label} cannot be read: {error}. Copy it again, unzipped.") from None


def _plain_value(value: Any) -> Any:
    """Return what h5py gives for a string or a number as that. A list of equals counts as one."""
    if isinstance(value, np.ndarray):
        distinct = list(dict.fromkeys(map(_plain_value, value.ravel())))
        return distinct[0] if len(distinct) == 1 else ", ".join(map(str, distinct))
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def cards_of(*nodes: Any) -> dict[str, Any]:
    """Return the attributes of groups and datasets, and the scalar datasets of those groups.

    Names come in capitals, and later nodes override earlier ones.
    """
    cards = {}
    for node in nodes:
        members = node.items() if hasattr(node, "items") else ()
        scalars = {name: item[()] for name, item in members if getattr(item, "shape", None) == ()}
        for name, value in (dict(node.attrs) | scalars).items():
            cards[name.upper()] = _plain_value(value)
    return cards
