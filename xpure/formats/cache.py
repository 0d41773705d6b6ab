"""Arrays kept on disk under a hash of what they depend on."""

import hashlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from xpure.arrays import Array
from xpure.formats.atomic import atomic_path

log = logging.getLogger(__name__)

# Part of every key. Raise it when a change alters cached numbers or their layout.
CACHE_VERSION = 1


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


@dataclass(frozen=True)
class Cache:
    folder: Path

    def _path(self, kind: str, key: str) -> Path:
        return self.folder / kind / f"v{CACHE_VERSION}-{key}.npz"

    def load(self, kind: str, key: str) -> dict[str, Array] | None:
        """None if the entry is absent or damaged."""
        path = self._path(kind, key)
        if not path.exists():
            return None
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
                arrays = dict(stored)
            if str(arrays.pop("checksum")) == digest(key, arrays):
                return arrays
        except Exception as error:  # damage can surface as nearly anything in zipfile and numpy
            log.debug("reading %s: %r", path, error)
        log.warning("the cache entry %s is damaged, and is computed again.", path)
        return None

    def store(self, kind: str, key: str, arrays: Mapping[str, Array]) -> None:
        contents: dict[str, Any] = {"checksum": digest(key, arrays), **arrays}
        # No need to wait for the disk: the checksum catches an entry lost in a power cut.
        with atomic_path(self._path(kind, key), durable=False) as path, path.open("wb") as stream:
            np.savez(stream, **contents)


class NoCache(Cache):
    """Keeps nothing, for programs that write only the files they are told to."""

    def __init__(self) -> None:
        super().__init__(Path())

    def load(self, kind: str, key: str) -> None:
        return None

    def store(self, kind: str, key: str, arrays: Mapping[str, Array]) -> None:
        return None
