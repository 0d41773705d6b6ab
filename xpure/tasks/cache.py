"""Arrays kept under a hash of what they depend on."""

import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xpure.digest import digest
from xpure.formats.atomic import atomic_path

log = logging.getLogger(__name__)

# Part of every key. Raise it when a change alters cached numbers or their layout.
CACHE_VERSION = 3

Arrays = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Cache:
    """A folder with a subfolder for each kind of entry, and a checked file for each entry."""

    folder: Path

    def _path(self, kind: str, key: str) -> Path:
        return self.folder / kind / f"v{CACHE_VERSION}-{key}.npz"

    def load(self, kind: str, key: str) -> Arrays | None:
        """Read an entry. Return None if it is absent or damaged."""
        path = self._path(kind, key)
        with suppress(OSError):
            os.utime(path)  # before reading, so that pruning sees that it is in use
        try:
            with path.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
                arrays = dict(stored)
            if str(arrays.pop("checksum")) == digest(key, arrays):
                return arrays
        except FileNotFoundError:
            return None
        except Exception as error:  # damage can surface as nearly anything in zipfile and numpy
            log.debug("reading %s: %r", path, error)
        log.warning("the cache entry %s is damaged, and is computed again.", path)
        return None

    def store(self, kind: str, key: str, arrays: Arrays) -> None:
        """Write an entry, which appears whole or not at all."""
        contents: dict[str, Any] = {"checksum": digest(key, arrays), **arrays}
        # No need to wait for the disk: the checksum catches an entry lost in a power cut.
        with atomic_path(self._path(kind, key), durable=False) as path, path.open("wb") as stream:
            np.savez(stream, **contents)
