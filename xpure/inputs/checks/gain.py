"""No filter adds power. One that seems to is unnormalised, or in other units."""

import logging

from xpure.errors import InputError

log = logging.getLogger(__name__)

DOUBTFUL_GAIN, IMPOSSIBLE_GAIN = 1.5, 100  # in power


def check_gain(gain: float, key: str, remedy: str) -> None:
    """Warn if the filter of a config `key` passes more than all the power. Refuse far more."""
    message = (
        f"`{key}` passes {gain:.2g} times the power of a map, but no filter adds any. {remedy}"
    )
    if gain > IMPOSSIBLE_GAIN:
        raise InputError(message)
    if gain > DOUBTFUL_GAIN:
        log.warning("%s", message)
