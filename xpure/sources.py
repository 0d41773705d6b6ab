"""Where an input comes from: a file, or an array that stands for one."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar


@dataclass(frozen=True, eq=False)
class InMemory:
    """An array, a list of arrays or a table. As with a path, naming it twice names one input."""

    values: Any
    NAME: ClassVar[str] = "the array"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InMemory) and self.values is other.values

    def __hash__(self) -> int:
        return hash(getattr(self.values, "shape", None) or len(self.values))

    def __str__(self) -> str:
        return self.NAME


Source = Path | InMemory
StokesSource = Source | tuple[Path, ...]  # or a file for each of T, Q and U, or of Q and U


def is_array(value: Any) -> bool:
    """Say whether a value is a dense or sparse array, and not a scalar."""
    is_sparse = hasattr(value, "tocsr")
    return is_sparse or (hasattr(value, "__array__") and getattr(value, "ndim", 1) > 0)


def holds_arrays(value: Any) -> bool:
    """Say whether a value is an array, or a list of them."""
    if isinstance(value, list | tuple):
        return bool(value) and all(map(holds_arrays, value))
    return is_array(value)


def has_wcs(value: Any) -> bool:
    """Say whether a value has a WCS as pixell's ndmap has, or is a list of such."""
    if isinstance(value, list | tuple):
        return bool(value) and all(hasattr(item, "wcs") for item in value)
    return hasattr(value, "wcs")


def map_dimensions(value: Any, default: int) -> int:
    """Count the axes of an array of maps, with the two of an image as one."""
    return value.ndim - has_wcs(value) if hasattr(value, "ndim") else default
