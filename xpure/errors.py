"""The errors that xpure explains to its users."""


class InputError(ValueError):
    """The config or an input file cannot be used. The message names the cause and the remedy."""
