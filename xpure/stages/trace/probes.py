"""Probes of the stochastic trace, spread over teams. Each is an entry of the cache."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xpure.arrays import Reals
from xpure.covariance.combs import Comb
from xpure.covariance.trace import BlockImages, TraceProbe, probes_at_once
from xpure.covariance.wick import Wick
from xpure.digest import digest
from xpure.estimator.data_vector import DataVector
from xpure.estimator.decoupling import Inverse
from xpure.estimator.design import Pair
from xpure.stages.workspaces import Workspace
from xpure.tasks.cache import Arrays
from xpure.tasks.cached import CachedTasks

LABEL = "probes of the trace"

Task = tuple[Comb, int]  # with the number of a probe


class ProbedModes(NamedTuple):
    """The modes that carry the random signs. `draw` takes a comb and the number of a probe.

    `scales_key` names the scales of the teeth, on which only combs of several depend.
    """

    key: str
    draw: Callable[[Comb, int], TraceProbe]
    scales_key: str = ""


class TraceProbes:
    """Probes of the covariance between some `probed` modes and the pseudo-spectra of a formalism.

    For its own covariance, the probed modes are its pseudo-multipoles. All ranks call `run`
    together, and the root can then read what was found.
    """

    def __init__(self, workspace: Workspace, formalism: str, probed: ProbedModes) -> None:
        self.survey, design, self.context = workspace
        self.probed, self.wick = probed, Wick(self.survey.pairing)
        self.images = BlockImages(design, formalism, self.survey.simulated, self.wick)
        self.key = digest(
            self.survey.simulated.key,
            self.survey.sampling.seed,
            self.survey.pairing.key,
            (design.key, design.bands, formalism, probed.key),
        )
        self.done: list[CachedTasks] = []
        self._readers: dict[Task, Callable[[Task], Arrays]] = {}

    def run(self, tasks: Iterable[Task]) -> None:
        """Do those tasks that are not done yet."""
        scales_key = self.probed.scales_key
        keys = {
            (comb, number): digest(self.key, comb.teeth, number, len(comb.teeth) > 1 and scales_key)
            for comb, number in tasks
            if (comb, number) not in self._readers
        }
        if not keys:
            return
        # The matrices are large, so they last no longer than this call.
        matrices = cache(lambda: list(map(self.wick.matrix, self.survey.pairing.data_vectors)))

        def compute(batch: Sequence[Task]) -> Iterator[Arrays]:
            probes = [self.probed.draw(*task) for task in batch]
            for products in self.images.inner_products(probes, self.context.threads):
                yield self._by_vector(matrices(), products)

        size = probes_at_once(self.images.batch_size, len(self.survey.maps))
        self.done.append(CachedTasks(self.context, "probes", LABEL, keys, batch_size=size))
        self._readers |= dict.fromkeys(keys, self.done[-1].on_root(compute))

    def _by_vector(self, matrices: Sequence[sparse.csr_array], products: Iterable[Reals]) -> Arrays:
        by_cell = [
            np.concatenate([matrix @ inner.ravel() for matrix in matrices]) for inner in products
        ]
        return {"cells": np.array(by_cell)}

    def found(self, comb: Comb, number: int) -> list[Reals]:
        """On the root, read one probe: for each data vector (cell, row in the tooth, row)."""
        cells = self._readers[comb, number]((comb, number))["cells"]
        sizes = [len(vector.rows) for vector in self.survey.pairing.data_vectors]
        pieces = np.split(cells, np.cumsum(np.square(sizes))[:-1], axis=1)
        return [piece.reshape(-1, size, size) for piece, size in zip(pieces, sizes)]

    def means(self, counts: Mapping[Comb, int]) -> list[dict[Comb, Reals]]:
        """On the root, average so many probes of each comb, for each data vector."""
        means: list[dict[Comb, Reals]] = [{} for _ in self.survey.pairing.data_vectors]
        for comb, count in counts.items():
            for number in range(count):
                for of_vector, found in zip(means, self.found(comb, number)):
                    of_vector[comb] = of_vector.get(comb, 0) + found / count
        return means


def decoupled(
    vector: DataVector, raw: Reals, first: Mapping[Pair, Inverse], second: Mapping[Pair, Inverse]
) -> Reals:
    """Decouple a raw covariance on each side: (label x reported band, the same), in uK^4."""
    half = vector.solve_side(second, raw.reshape(raw.shape[0] * raw.shape[1], -1))
    return vector.solve_side(first, half)
