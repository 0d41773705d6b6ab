"""The log of a run, and progress on its long stages."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

import psutil
from tqdm import tqdm

T = TypeVar("T")
log = logging.getLogger("xpure")

LAUNCHERS = ("mpiexec", "mpirun", "hydra", "prte", "orte")
SECONDS_BETWEEN_LINES = 15
LABELS = {logging.WARNING: "warning: ", logging.ERROR: "xpure: error: "}

# The messages of the stage that is running, if one is.
_stage_messages: ContextVar[list[str] | None] = ContextVar("stage_messages", default=None)


class Journal(logging.Handler):
    """Prints on the root rank, and keeps the lines until there is a folder for run.log.

    Warnings go to `warn` instead, if that is given.
    """

    def __init__(
        self, is_root: bool, *, prints: bool = True, warn: Callable[[str], None] | None = None
    ) -> None:
        super().__init__(logging.INFO if is_root else logging.ERROR)
        self._prints, self._warn = prints, warn
        self.lines: list[str] = []
        self.warnings: list[str] = []
        self.given: list[str] = []  # the same, with their repeats
        self._file: Path | None = None

    def emit(self, record: logging.LogRecord) -> None:
        """Print and keep a message. A warning is given only once."""
        text = record.getMessage()
        if record.levelno == logging.WARNING:
            self.given.append(text)
            if text in self.warnings:
                return
            self.warnings.append(text)
            if self._warn is not None:
                return self._warn(text)
        line = LABELS.get(record.levelno, "") + text
        messages = _stage_messages.get()
        if messages is not None and record.levelno == logging.INFO:
            messages.append(text)
            line = f"  {text}"
        self.lines.append(line)
        stream = sys.stderr if record.levelno > logging.INFO else sys.stdout
        if self._prints:
            with suppress(OSError):
                encoding = stream.encoding or "utf-8"
                tqdm.write(line.encode(encoding, "backslashreplace").decode(encoding), stream)
                stream.flush()
        self._append([line])

    def _append(self, lines: Sequence[str]) -> None:
        if self._file is not None:
            with (
                suppress(OSError),
                self._file.open("a", encoding="utf-8", errors="replace") as stream,
            ):
                stream.writelines(f"{line}\n" for line in lines)

    def keep_in(self, path: Path) -> None:
        """Append the lines so far to a file, and all later ones as they come."""
        if self._file is None:
            self._file = path
            self._append([f"--- {time.strftime('%Y-%m-%d %H:%M:%S %Z')} ---", *self.lines])


@contextmanager
def listening(journal: Journal) -> Iterator[Journal]:
    """Send all that xpure logs to this journal alone."""
    level, propagate = log.level, log.propagate
    log.addHandler(journal)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield journal
    finally:
        log.removeHandler(journal)
        log.setLevel(level)
        log.propagate = propagate


@contextmanager
def muted() -> Iterator[None]:
    """Log only warnings, for work that is done once more and so has nothing new to tell."""
    level = log.level
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(level)


def _on_terminal() -> bool:
    """Say whether output goes to a terminal. Under mpirun, which gives pipes, ask for its own."""
    terminal = sys.stderr.isatty()
    with suppress(OSError, psutil.Error):
        for parent in psutil.Process().parents():
            if not parent.name().startswith(LAUNCHERS):
                break
            terminal = str(Path(f"/proc/{parent.pid}/fd/2").readlink()).startswith(
                ("/dev/pts", "/dev/tty")
            )
    return terminal


def progress(
    tasks: Sequence[T], label: str, total: int, shown: bool, sizes: Sequence[int] | None = None
) -> Iterator[T]:
    """Iterate over a rank's tasks. Where `shown`, its progress stands for that of all `total`."""
    if not shown or not tasks:
        yield from tasks
        return
    sizes = sizes or [1] * len(tasks)
    started = spoke = time.monotonic()
    done, own_total = 0, sum(sizes)
    with tqdm(
        desc=label, total=total, delay=1, leave=False, ncols=79, disable=not _on_terminal()
    ) as bar:
        for task, size in zip(tasks, sizes):
            yield task
            done += size
            count, now = total * done // own_total, time.monotonic()
            bar.update(count - bar.n)
            if bar.disable and now - spoke > SECONDS_BETWEEN_LINES and done < own_total:
                spoke, left = now, (now - started) * (own_total - done) / done
                log.info("%s: %d of %d, about %.0f s left", label, count, total, left)


@contextmanager
def stage(title: str) -> Iterator[list[str]]:
    """Log a stage's title and duration. Yields a list that gathers what is logged within it."""
    started = time.monotonic()
    log.info("%s", title)
    messages: list[str] = []
    token = _stage_messages.set(messages)
    try:
        yield messages
        log.info("done in %.1f s", time.monotonic() - started)
    finally:
        _stage_messages.reset(token)
