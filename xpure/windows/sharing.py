"""Which bands share an optimised window set, and which sets guide the solver of another."""

from itertools import pairwise
from typing import Literal

import numpy as np

from xpure.estimator.bands import Bands

AUTO_SPAN = 1.5  # the ratio in l over which one set is within about 1% of each band's own


def band_groups(bands: Bands, per_set: int | Literal["auto"]) -> list[range]:
    """Return the runs of bands that share a window set: `per_set` bands in each.

    With "auto", each run spans a factor of about AUTO_SPAN in l. Guard bands stand alone if all
    bands do, and otherwise join their neighbours.
    """
    if per_set == 1:
        return [range(b, b + 1) for b in range(len(bands))]
    first, stop = bands.reported.start, bands.reported.stop
    if per_set == "auto":
        places = np.log(bands.edges[first : stop + 1])
        count = int(np.ceil((places[-1] - places[0]) / np.log(AUTO_SPAN)))
        even = np.linspace(places[0], places[-1], count, endpoint=False)
        cuts = np.unique(first + np.abs(places[:-1] - even[:, None]).argmin(axis=1)).tolist()
    else:
        cuts = list(range(first, stop, per_set))
    return [range(a, b) for a, b in pairwise([0, *cuts[1:], len(bands)])]


def guides_of(count: int) -> dict[int, tuple[int, ...]]:
    """Return for each of `count` window sets its guides: the sets that its solver starts from.

    The two ends have none, and the others follow by halves, each after its guides. That depends on
    nothing but their number, so ranks do not change a window.
    """
    guides: dict[int, tuple[int, ...]] = {count - 1: (), 0: ()}
    while len(guides) < count:
        for low, high in pairwise(sorted(guides)):
            guides.setdefault((low + high) // 2, (low, high))
    return guides
