"""The errors that xpure explains to its users."""

import traceback


class InputError(ValueError):
    """The config or an input file cannot be used. The message names the cause and the remedy."""


def describe_failure(error: BaseException) -> tuple[str, int]:
    """What to tell the user, and the exit status."""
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
