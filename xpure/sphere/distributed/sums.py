"""Sums, means and medians over a team's values, equal to the last bit in a team of any size.

Noise models are scaled by them, and cached work goes by a hash of those models.
"""

import math

import numpy as np

from xpure.arrays import Reals
from xpure.sphere.distributed.team import Team

DIGIT_BITS, DIGITS = 32, 3  # terms count down to 2^-96 of the largest
CHUNK = 1 << 15  # so many digits add up exactly in a float, and stay in the processor's cache
LARGEST_BITS = int(np.float64(np.inf).view(np.int64))


def total(team: Team, values: Reals) -> float:
    """Add up all members' values as whole numbers, whose sum does not depend on their order."""
    largest = team.max(np.abs(values))
    if not 0 < largest < np.inf:
        return sum(team.collect(float(np.sum(values))))
    exponent, whole = math.frexp(largest)[1], 0
    for start in range(0, len(values), CHUNK):
        rest = np.ldexp(values[start : start + CHUNK], -exponent, dtype=float)
        for place in reversed(range(DIGITS)):
            rest *= 2.0**DIGIT_BITS
            digits = np.rint(rest)
            rest -= digits
            whole += int(digits.sum()) << (place * DIGIT_BITS)
    return math.ldexp(sum(team.collect(whole)), exponent - DIGITS * DIGIT_BITS)


def mean(team: Team, values: Reals) -> float:
    """Return the mean of all members' values."""
    return total(team, values) / sum(team.collect(len(values)))


def median(team: Team, values: Reals) -> float:
    """Return the median of all members' values, without bringing them together."""
    if team.size == 1:
        return float(np.median(values))
    ordered, count = np.sort(values), sum(team.collect(len(values)))

    def number(bits: int) -> float:
        return float(np.copysign(np.int64(abs(bits)).view(float), bits))

    def ranked(place: int) -> float:
        """Find it by bisection over the bit patterns of floats, which rise as these do."""
        low, high = -LARGEST_BITS, LARGEST_BITS
        while low < high:
            middle = (low + high) // 2
            below = team.add(np.searchsorted(ordered, [number(middle)], "right"))[0]
            low, high = (low, middle) if below > place else (middle + 1, high)
        return number(low)

    return (ranked((count - 1) // 2) + ranked(count // 2)) / 2
