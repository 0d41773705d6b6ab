"""The errors that xpure explains to its users."""

import traceback
from collections.abc import Sequence


class InputError(ValueError):
    """The config or an input file cannot be used. The message names the cause and the remedy."""


def abridged(names: Sequence[str], most: int) -> str:
    """List some names for a message, with dots in place of those beyond the `most`."""
    return ", ".join([*names[:most], "..."] if len(names) > most else names)


def describe_failure(error: BaseException) -> tuple[str, int]:
    """Return what to tell the user of an error, and the exit status."""
    resume = "Finished work is kept: the same command resumes."
    if isinstance(error, InputError):
        return str(error), 2
    if isinstance(error, KeyboardInterrupt):
        return f"interrupted. {resume}", 1
    if isinstance(error, MemoryError):
        return f"out of memory. Use fewer ranks a node, with more threads each. {resume}", 1
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        return f"{where}{error.strerror or error}. Check free space and permissions. {resume}", 1
    return "".join(["this is a bug in xpure.\n", *traceback.format_exception(error)]).rstrip(), 1
