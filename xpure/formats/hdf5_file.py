"""Opening HDF5 files with clear errors."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from xpure.errors import InputError
from xpure.formats.text import read_bytes


def is_hdf5(path: Path, key: str) -> bool:
    """Return whether a file starts as HDF5 files do."""
    return read_bytes(path, f"`{key}`", 4) == b"\x89HDF"


@contextmanager
def open_hdf5(path: Path, label: str) -> Iterator[Any]:
    """Yield an open HDF5 file, and turn any failure to read it into an InputError."""
    import h5py  # slow to import

    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except OSError as error:
        raise InputError(f"{label} cannot be read: {error}. Copy it again, unzipped.") from None


def text_of(value: Any) -> Any:
    """Decode the bytes that h5py gives for a string. Other values pass unchanged."""
    return value.decode() if isinstance(value, bytes) else value
