"""Arrays kept under a hash of what they depend on."""

import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from xpure.arrays import Numbers
from xpure.digest import digest
from xpure.formats.atomic import atomic_path

log = logging.getLogger(__name__)

# Part of every key. Raise it when a change alters cached numbers or their layout.
CACHE_VERSION = 1

Arrays = Mapping[str, Numbers]


@dataclass(frozen=True)
class DiskCache:
    folder: Path

    def _path(self, kind: str, key: str) -> Path:
        return self.folder / kind / f"v{CACHE_VERSION}-{key}.npz"

    def load(self, kind: str, key: str) -> Arrays | None:
        """None if the entry is absent or damaged."""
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
        contents: dict[str, Any] = {"checksum": digest(key, arrays), **arrays}
        # No need to wait for the disk: the checksum catches an entry lost in a power cut.
        with atomic_path(self._path(kind, key), durable=False) as path, path.open("wb") as stream:
            np.savez(stream, **contents)


@dataclass(frozen=True)
class MemoryCache:
    """For a run that writes no file. It keeps only what one run reads back, on its own rank."""

    entries: dict[tuple[str, str], Arrays] = field(default_factory=dict)

    def load(self, kind: str, key: str) -> Arrays | None:
        return self.entries.get((kind, key))

    def store(self, kind: str, key: str, arrays: Arrays) -> None:
        if kind in ("realisations", "probes", "filters"):
            self.entries[kind, key] = arrays


Cache = DiskCache | MemoryCache
