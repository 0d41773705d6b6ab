"""Means and medians over a team's values, equal to the last bit to NumPy's over the whole array.

Some of them enter the hash by which a folder knows its run, which no grouping may change.
"""

from collections.abc import Iterator

import numpy as np

from xpure.arrays import Reals
from xpure.sphere.distributed.team import Team

LEAF = 128  # NumPy halves a sum down to this many terms
LARGEST_BITS = int(np.float64(np.inf).view(np.int64))


def _halves(node: range) -> tuple[range, range]:
    middle = len(node) // 16 * 8
    return node[:middle], node[middle:]


def total(team: Team, values: Reals) -> float:
    """Each member sums the branches of NumPy's tree that it holds, and passes on split leaves."""
    sizes = team.collect(len(values))
    start = sum(sizes[: team.seat])
    stop, root = start + len(values), range(sum(sizes))

    def own_terms(node: range) -> Iterator[tuple[range, Reals]]:
        own = values[max(node.start - start, 0) : max(node.stop - start, 0)]
        if start <= node.start and node.stop <= stop:
            yield node, own.sum(keepdims=True)
        elif len(own) and len(node) <= LEAF:
            yield node, own
        elif len(own):
            for half in _halves(node):
                yield from own_terms(half)

    terms: dict[range, Reals] = {}
    for theirs in team.collect(list(own_terms(root))):
        for node, own in theirs:
            terms[node] = np.append(terms.get(node, []), own)

    def summed(node: range) -> float:
        return float(terms[node].sum()) if node in terms else sum(map(summed, _halves(node)))

    return summed(root)


def mean(team: Team, values: Reals) -> float:
    return total(team, values) / sum(team.collect(len(values)))


def median(team: Team, values: Reals) -> float:
    if team.size == 1:
        return float(np.median(values))
    ordered, count = np.sort(values), sum(team.collect(len(values)))

    def number(bits: int) -> float:
        return float(np.copysign(np.int64(abs(bits)).view(float), bits))

    def ranked(place: int) -> float:
        """By bisection over the bit patterns of floats, which rise as these do."""
        low, high = -LARGEST_BITS, LARGEST_BITS
        while low < high:
            middle = (low + high) // 2
            below = team.add(np.searchsorted(ordered, [number(middle)], "right"))[0]
            low, high = (low, middle) if below > place else (middle + 1, high)
        return number(low)

    return (ranked((count - 1) // 2) + ranked(count // 2)) / 2
