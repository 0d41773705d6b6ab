"""Names for values: equal contents get equal keys, in any process and on any machine."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Parted(ABC):
    """An array that several processes hold parts of. They hash it together, as if it were whole."""

    dtype: np.dtype
    shape: tuple[int, ...]

    @abstractmethod
    def pieces(self) -> Iterator[NDArray]:
        """Yield the values in their order, on the one process that hashes them."""

    @abstractmethod
    def agreed(self, key: str) -> str:
        """Return that process's key on all of them."""


def digest(*parts: Any) -> str:
    """Hash arrays, plain values, and lists and dicts of them."""
    state, parted = hashlib.sha256(), list[Parted]()

    def add(part: Any) -> None:
        if isinstance(part, np.ndarray | Parted):
            state.update(f"array {part.dtype.str} {part.shape};".encode())
            for piece in part.pieces() if isinstance(part, Parted) else [part]:
                state.update(np.ascontiguousarray(piece).data)
            parted.extend([part] if isinstance(part, Parted) else [])
        elif isinstance(part, Mapping):
            add([[key, part[key]] for key in sorted(part)])
        elif isinstance(part, list | tuple):
            state.update(f"list {len(part)};".encode())
            for item in part:
                add(item)
        else:
            state.update(f"{part.item() if isinstance(part, np.generic) else part!r};".encode())

    add(parts)
    key = state.hexdigest()[:32]
    return parted[0].agreed(key) if parted else key
