"""Showing and pruning a cache, safely beside the jobs that use it.

A job marks each entry that it reads or writes as used now, and holds a lease. Pruning spares all
that was used since the oldest lease began. Only file times are compared, as locks and the clocks
of nodes cannot be trusted on a shared file system.
"""

import re
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from xpure.errors import InputError
from xpure.formats.atomic import SUFFIX, remove_abandoned

CACHE_NAME = "xpure-cache"
ENTRY = re.compile(r"v\d+-[0-9a-f]{32}\.npz")
HEARTBEAT_SECONDS = 60
LEASE_SECONDS = 3600  # without a heartbeat, after which its job counts as dead
DAY = 86400


class CacheEntry(NamedTuple):
    used: float
    size: int
    path: Path


def size_text(size: float) -> str:
    """Write a number of bytes in MB or GB."""
    return f"{size / 1e9:.2f} GB" if size >= 1e9 else f"{size / 1e6:.1f} MB"


@contextmanager
def lease(folder: Path) -> Iterator[None]:
    """Mark a job as running: the time of a file `.start` stays, and that of `.alive` is fresh."""
    start = folder / "jobs" / f"{uuid.uuid4().hex}.start"
    alive, done = start.with_suffix(".alive"), threading.Event()

    def beat() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):
                alive.touch()

    with suppress(PermissionError):  # in another user's cache, the job can still resume
        start.parent.mkdir(parents=True, exist_ok=True)
        alive.touch()
        start.touch()
    for kind in folder.glob("*/"):
        remove_abandoned(kind)
    heartbeat = threading.Thread(target=beat, daemon=True)
    heartbeat.start()
    try:
        yield
    finally:
        done.set()
        heartbeat.join()
        for path in (start, alive):
            with suppress(OSError):
                path.unlink()


def _job_starts(folder: Path) -> list[float]:
    starts = []
    for start in folder.glob("jobs/*.start"):
        with suppress(FileNotFoundError):
            if time.time() - start.with_suffix(".alive").stat().st_mtime < LEASE_SECONDS:
                starts.append(start.stat().st_mtime)
    return starts


def _entries(folder: Path) -> list[CacheEntry]:
    """List all entries, the longest unused first."""
    found = []
    for path in (path for path in folder.glob("*/*.npz") if ENTRY.fullmatch(path.name)):
        with suppress(FileNotFoundError):
            found.append(CacheEntry(path.stat().st_mtime, path.stat().st_size, path))
    return sorted(found)


def find_cache(folder: Path) -> Path:
    """Return the folder itself if it is a cache, or else the cache in it or beside it."""
    candidates = folder, folder / CACHE_NAME, folder.resolve().parent / CACHE_NAME
    for candidate in candidates if folder.is_dir() else ():
        if (candidate.name == CACHE_NAME and candidate.is_dir()) or _entries(candidate):
            return candidate
    raise InputError(
        f"{folder} is no cache, and has none in or beside it. A run's log names its cache."
    )


def describe(folder: Path) -> str:
    """Tabulate the size and age of each kind of entry."""
    entries = _entries(folder)
    total, jobs = size_text(sum(entry.size for entry in entries)), len(_job_starts(folder))
    lines = [f"{folder}: {total}, {jobs} job(s) running"]
    for kind in sorted({entry.path.parent.name for entry in entries}):
        of_kind = [entry for entry in entries if entry.path.parent.name == kind]
        newest, oldest = (max(time.time() - of_kind[i].used, 0) / DAY for i in (-1, 0))
        size = size_text(sum(entry.size for entry in of_kind))
        ages = f"last used {newest:.0f} to {oldest:.0f} days ago"
        lines.append(f"  {kind:13}{len(of_kind):7} entries {size:>10}, {ages}")
    return "\n".join(lines)


def _remove(entry: CacheEntry) -> bool:
    """Remove an entry, unless a job has used it since. Moving it first leaves no gap for that."""
    aside = entry.path.with_name(f".{uuid.uuid4().hex}{SUFFIX}")
    with suppress(FileNotFoundError, PermissionError):
        entry.path.rename(aside)
        if aside.stat().st_mtime == entry.used:
            aside.unlink()
            return True
        aside.rename(entry.path)
    return False


def prune(folder: Path, days: float | None, most_bytes: float | None) -> str:
    """Remove what was not used for `days`, and the longest unused until `most_bytes` are left."""
    entries = _entries(folder)
    in_use_since = min(_job_starts(folder), default=float("inf"))  # after listing: see `_remove`
    left, removed, spared = sum(entry.size for entry in entries), [], 0
    for entry in entries:
        is_old = days is not None and time.time() - entry.used >= days * DAY
        if is_old or (most_bytes is not None and left > most_bytes):
            if entry.used < in_use_since and _remove(entry):
                left -= entry.size
                removed.append(entry.size)
            else:
                spared += 1
    for kind in folder.glob("*/"):
        remove_abandoned(kind)
    for path in folder.glob("jobs/*.alive"):
        with suppress(OSError):
            if time.time() - path.stat().st_mtime > 30 * DAY:
                path.with_suffix(".start").unlink(missing_ok=True)
                path.unlink()
    summary = f"Removed {len(removed)} entries, {size_text(sum(removed))}."
    if spared:
        summary += f" {spared} stay, as running jobs may need them or they are another user's."
    return summary
