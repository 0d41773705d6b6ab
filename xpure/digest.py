"""Names for values: equal contents get equal keys, in any process and on any machine."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np


def digest(*parts: Any) -> str:
    """A hash of arrays, plain values, and lists and dicts of them."""
    state = hashlib.sha256()

    def add(part: Any) -> None:
        if isinstance(part, np.ndarray):
            state.update(f"array {part.dtype.str} {part.shape};".encode())
            state.update(np.ascontiguousarray(part).data)
        elif isinstance(part, Mapping):
            add([[key, part[key]] for key in sorted(part)])
        elif isinstance(part, list | tuple):
            state.update(f"list {len(part)};".encode())
            for item in part:
                add(item)
        else:
            state.update(f"{part.item() if isinstance(part, np.generic) else part!r};".encode())

    add(parts)
    return state.hexdigest()[:32]
