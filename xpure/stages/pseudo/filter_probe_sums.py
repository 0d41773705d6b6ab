"""The sums of a filter's probes, spread over teams.

Each piece of a band's probes is a cache entry, and the pieces are the same on any number of ranks.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from xpure.arrays import BandPowers, Indices, Reals
from xpure.digest import digest
from xpure.estimator.design import Pair
from xpure.estimator.filtered import Filtering
from xpure.filter_response.deflation import deflation_samples, sample_count
from xpure.filter_response.probed_filtering import ProbedFiltering
from xpure.filter_response.probes import Control, Prober, orthogonal_probes
from xpure.records.survey import Survey
from xpure.stages.pseudo.couplings import Couplings, Deviations
from xpure.tasks.cache import Arrays
from xpure.tasks.cached import CachedTasks, one_at_a_time
from xpure.tasks.context import Context

T = TypeVar("T", bound=Hashable)
FEWEST_PROBES, LARGEST_PIECE = 4, 256
SAMPLED, DEFLATED = 0, 1  # the two parts of each sum


def _pieces(count: int, total: int) -> Iterator[range]:
    """Yield the ranges of a band's `total` probes that reach `count`. Each adds up to a quarter."""
    start = 0
    while start < min(count, total):
        step = int(np.clip(2 ** start.bit_length() // 8, FEWEST_PROBES, LARGEST_PIECE))
        yield range(start, min(start + step, total))
        start += step


class FilterProbeSums:
    """Adds up the probes of one Prober. All ranks call its methods, and the root holds the sums.

    A band with an orthonormal basis in `deflation` is exact there, and its probes sample the rest.
    """

    def __init__(self, survey: Survey, prober: Prober, context: Context) -> None:
        self.survey, self.prober, self.context = survey, prober, context
        self.design, self.modes = prober.design, prober.modes
        self.sizes = np.array([modes.count for modes in self.modes])
        self.controls: list[Control] = []
        self.totals: list[list[BandPowers]] = [[] for _ in self.modes]
        self.done: set[tuple[int, range]] = set()
        self.deflation: dict[int, Reals] = {}
        self.all_tasks: list[CachedTasks] = []
        bands = len(self.modes) if context.world.is_root else 0
        components, fields = prober.component_count, len(self.design.masked_fields)
        self.power = np.zeros((2, components, components, bands, self.design.lmax_signal + 1))
        self.noise = np.zeros((2, fields, fields, bands))

    @property
    def counts(self) -> Indices:
        """Return the number of probes that each band has had."""
        return np.array(list(map(len, self.totals)))

    def _do(
        self, label: str, tasks: Sequence[T], compute: Callable[[T], Arrays]
    ) -> Iterator[tuple[T, Arrays]]:
        """Do all the tasks now. The root can then iterate over their results."""
        common = digest(self.prober.key, label, self.controls)
        keys = {task: digest(common, task) for task in tasks}
        self.all_tasks.append(CachedTasks(self.context, "filters", label, keys))
        result_of = self.all_tasks[-1].on_root(one_at_a_time(compute))
        return ((task, result_of(task)) for task in tasks if self.context.world.is_root)

    def _run(self, band: int, probes: Iterable[Reals]) -> Arrays:
        modes, control = self.modes[band], self.controls[band]
        return self.prober.run(modes, probes, control, self.context.threads)._asdict()

    def _add(self, band: int, sums: Arrays) -> None:
        self.power[SAMPLED, :, :, band] += sums["power"]
        self.noise[SAMPLED, :, :, band] += sums["noise"]
        self.totals[band] += list(sums["totals"])

    def span_templates(self) -> None:
        """Take the few probes that span all that the templates put into each band."""
        control = Control(np.ones(len(self.prober.legs)), self.design.lmax_signal)
        self.controls = [control] * len(self.modes)

        def compute(band: int) -> Arrays:
            probes = self.prober.template_probes(self.modes[band], self.context.threads)
            return self._run(band, probes)

        for band, sums in self._do("templates, band by band", range(len(self.modes)), compute):
            self._add(band, sums)
        self.sizes = self.counts

    def choose_controls(self, sampled: Sequence[int]) -> None:
        """Find the control of the `sampled` bands. Others take all their probes, and need none."""

        def compute(band: int) -> Arrays:
            return {"shares": self.prober.kept_shares(self.modes[band], self.context.threads)}

        shares = {band: found["shares"] for band, found in self._do("controls", sampled, compute)}
        shares = self.context.world.broadcast(shares)
        for band, modes in enumerate(self.modes):
            # Without a filter, little comes from further above the band.
            lmax = min(modes.lmax + max(2 * len(modes.ell), 32), self.design.lmax_signal)
            self.controls.append(Control(shares.get(band, np.zeros(len(self.prober.legs))), lmax))

    def deflate(self, bands: Sequence[int]) -> None:
        """Start these bands anew, exact on the few modes that the filters change most."""

        def sketch(task: tuple[int, Sequence[int]]) -> Arrays:
            by_band = deflation_samples(self.prober, *task, self.context.threads)
            return {str(band): values for band, values in by_band.items()}

        def orthonormal(band: int) -> Reals:
            return np.linalg.qr(np.stack([sample[str(band)] for sample in samples], axis=1))[0].T

        def span(band: int) -> Arrays:
            return self._run(band, self.deflation[band])

        tasks = [(number, tuple(bands)) for number in range(sample_count(self.prober))]
        samples = [sample for _, sample in self._do("skies through the filters", tasks, sketch)]
        self.deflation = self.context.world.on_root(lambda: {b: orthonormal(b) for b in bands})
        for band, sums in self._do("deflation, band by band", bands, span):
            self.power[SAMPLED, :, :, band] = self.noise[SAMPLED, :, :, band] = 0
            self.power[DEFLATED, :, :, band] = sums["power"]
            self.noise[DEFLATED, :, :, band] = sums["noise"]
            self.totals[band] = []
        self.done = {(band, piece) for band, piece in self.done if band not in bands}

    def extend(self, counts: Indices) -> None:
        """Add probes until each band has had at least its count."""

        def compute(task: tuple[int, range, bool]) -> Arrays:
            band, piece, is_deflated = task
            probes = orthogonal_probes(self.modes[band], piece)
            if is_deflated:
                probes = (z - self.deflation[band] @ z @ self.deflation[band] for z in probes)
            return self._run(band, probes)

        tasks = [
            (band, piece, band in self.deflation)
            for band, count in enumerate(counts)
            for piece in _pieces(count, self.sizes[band])
            if (band, piece) not in self.done
        ]
        self.done.update((band, piece) for band, piece, _ in tasks)
        for (band, *_), sums in self._do("probes of the filters", tasks, compute):
            self._add(band, sums)

    def deviations(self) -> dict[int, Deviations]:
        """Return those of each inexact band. Probes are drawn without replacement, so they end."""
        deviations = {}
        for band, (totals, size) in enumerate(zip(self.totals, self.sizes)):
            if (count := len(totals)) < size:
                values = np.moveaxis(totals - np.mean(totals, axis=0), 0, 2)[..., None]
                scale = np.sqrt((1 - count / size) / (count * (count - 1)))
                deviations[band] = Deviations(slice(band, band + 1), values * scale)
        return deviations

    def applied_to(self, before: Couplings) -> Couplings:
        """On the root, return the couplings with the filters as these probes have found them."""
        prober, counts = self.prober, self.counts
        power = self.power[SAMPLED] / counts[:, None] + self.power[DEFLATED]
        noise = self.noise[SAMPLED] / counts + self.noise[DEFLATED]
        probed = ProbedFiltering(prober, self.controls, power, noise)
        filterings: dict[tuple[str, Pair], Filtering] = {}
        for pair in prober.pairs:
            mixes = any(prober.channels[i].operator.mixes for i in (pair.first, pair.second))
            filterings |= {(f, pair): replace(probed, mixes=mixes) for f in before.decouplers}
        deviations = list(self.deviations().values())
        method = f"probes, up to {counts.max()} a band" if deviations else "exact"
        return replace(
            before.filtered(self.survey, filterings),
            biases={name: probed.bias(bias) for name, bias in before.biases.items()},
            methods={**before.methods, **dict.fromkeys(prober.pairs, method)},
        ).with_deviations(dict.fromkeys(before.decouplers, deviations))
