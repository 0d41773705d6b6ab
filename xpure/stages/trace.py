"""Probes of the stochastic trace, spread over teams and cached band by band."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby, product
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xpure.arrays import Reals
from xpure.covariance.trace import BlockImages, TraceProbe, analyses_of, bands_at_once, image_bytes
from xpure.covariance.wick import Wick, wick_bytes
from xpure.digest import digest
from xpure.estimator import batch
from xpure.estimator.decoupling import Inverse
from xpure.estimator.design import Pair
from xpure.estimator.pseudo import analysis_bytes
from xpure.stages.observed import drawing_bytes, map_bytes
from xpure.stages.pseudo.couplings import Couplings
from xpure.stages.workspaces import Workspace
from xpure.tasks.cache import Arrays
from xpure.tasks.cached import CachedTasks, log_counts
from xpure.tasks.needs import Needs

STAGE = "trace"


class ProbedModes(NamedTuple):
    """The modes that carry the random signs. `draw` takes the number of a probe, and a band."""

    key: str
    band_count: int
    draw: Callable[[int, int], TraceProbe]


class TraceProbes:
    """Probes of the covariance between some `probed` modes and the band powers of each formalism.

    For a formalism's own covariance, the probed modes are its pseudo-multipoles. All ranks make
    this object together, which computes this job's share of the probes.
    """

    def __init__(
        self, workspace: Workspace, couplings: Couplings, probed: Mapping[str, ProbedModes]
    ) -> None:
        survey, design, context = workspace
        self.survey, self.probed, self.threads = survey, probed, context.threads
        self.wick = Wick(survey.pairing)
        self.images = {f: BlockImages(design, f, survey.simulated, self.wick) for f in probed}
        self.inverses = context.world.broadcast(couplings.inverses)
        common = digest(
            survey.simulated.key,
            survey.sampling.seed,
            survey.pairing.key,
            design.key,
            design.bands,
            couplings.key,
        )
        every_task = [
            (number, formalism, band)
            for formalism, number in product(probed, range(survey.sampling.probes))
            for band in range(probed[formalism].band_count)
        ]
        keys = {t: digest(common, probed[t[1]].key, t) for t in context.share.of(every_task)}
        largest = max(images.batch_size for images in self.images.values())
        size = bands_at_once(largest, len(survey.maps))
        tasks = CachedTasks(context, "probes", "bands of probes", keys, batch_size=size)
        self._result_of = tasks.on_root(self._probe_bands)
        vars(self).pop("_matrices", None)  # they are large, and have served
        log_counts(tasks.label, tasks)

    @cached_property
    def _matrices(self) -> list[sparse.csr_array]:
        return [self.wick.matrix(vector) for vector in self.survey.pairing.data_vectors]

    def _probe_bands(self, tasks: Sequence[tuple[int, str, int]]) -> Iterator[Arrays]:
        """Do some tasks, each the number of a probe, a formalism and a band."""
        for formalism, together in groupby(tasks, key=itemgetter(1)):
            probes = [self.probed[formalism].draw(number, band) for number, _, band in together]
            for products in self.images[formalism].inner_products(probes, self.threads):
                yield self._decoupled(formalism, products)

    def _decoupled(self, formalism: str, products: Iterable[Reals]) -> Arrays:
        """Return, for each data vector, (row in the probed band, label, reported band)."""
        by_band = [[matrix @ inner.ravel() for matrix in self._matrices] for inner in products]
        halves = {}
        for index, vector in enumerate(self.survey.pairing.data_vectors):
            rows = np.stack([sums[index] for sums in by_band], axis=-1)
            rows = rows.reshape(len(vector.rows), len(vector.rows), -1)
            halves[str(index)] = vector.solve(self.inverses[formalism], rows)
        return halves

    def estimates(self, formalism: str, inverses: Mapping[Pair, Inverse]) -> Iterator[list[Reals]]:
        """On the root, yield each probe's estimate for each data vector, in uK^4.

        Its rows are the (label, band) of the probed modes, which the `inverses` decouple, and its
        columns those of the formalism.
        """
        bands = range(self.probed[formalism].band_count)
        for number in range(self.survey.sampling.probes):
            pieces, estimates = [self._result_of((number, formalism, band)) for band in bands], []
            for index, vector in enumerate(self.survey.pairing.data_vectors):
                half = np.stack([piece[str(index)] for piece in pieces], axis=1)
                estimates.append(
                    vector.solve_side(inverses, half.reshape(len(half) * len(bands), -1).T)
                )
            yield estimates


def needs(workspace: Workspace) -> Needs:
    """State the memory, disk and tasks of the probes of all pseudo-C_l formalisms."""
    survey, design, context = workspace
    if not survey.sampling.probes:
        return Needs()
    pairing, bands, one_map = survey.pairing, design.bands, design.only(0)
    elements = sum(len(vector.rows) * len(vector.labels) for vector in pairing.data_vectors)
    probe = 8 * len(bands) * bands.reported_count * elements
    largest = max(len(vector.labels) for vector in pairing.data_vectors) * bands.reported_count
    images = Wick(pairing).images
    multipoles, products = image_bytes(design, images)
    count = survey.sampling.probes * len(design.formalisms)
    analyses = [one for formalism in design.formalisms for one in analyses_of(design, formalism)]
    size = max(map(batch.lone_batch_size, analyses))
    drawing = 4 * map_bytes(one_map) + drawing_bytes(survey)
    waiting = 8 * len(images) * design.grid.total  # one band's maps, until their batch is full
    in_batches = drawing + size * max(map(batch.bytes_per_realisation, analyses))
    in_batches += bands_at_once(size, len(survey.maps)) * (multipoles + waiting)
    return Needs(
        work=products + wick_bytes(pairing) + 24 * len(bands) * len(pairing.pairs.rows) ** 2,
        spread=multipoles + analysis_bytes(one_map) + drawing,
        batches=in_batches if size > 1 else 0,
        root_work=3 * probe + 64 * largest**2,
        kept=0 if context.cache else count * probe,
        cached=count * probe,
        tasks=(-(-count * len(bands) // context.share.count),),
        uses_teams=True,
    )
