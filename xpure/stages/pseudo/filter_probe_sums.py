"""The sums of a filter's probes, spread over teams.

Each piece of a band's probes is a cache entry, and the pieces are the same on any number of ranks.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from xpure.arrays import BandPowers, Indices, Reals
from xpure.digest import digest
from xpure.estimator.design import Pair
from xpure.estimator.filtered import Filtering
from xpure.filter_response.deflation import leak_samples, sample_count
from xpure.filter_response.probed_filtering import ProbedFiltering
from xpure.filter_response.probes import Control, Prober, orthogonal_probes
from xpure.records.survey import Survey
from xpure.stages.pseudo.couplings import Deviations, Response
from xpure.tasks.cache import Arrays
from xpure.tasks.context import Context

T = TypeVar("T")

KIND = "filters"
FEWEST_PROBES, LARGEST_PIECE = 4, 256


def _pieces(count: int, total: int) -> Iterator[range]:
    """The ranges of a band's `total` probes that reach `count`. Each adds up to a quarter."""
    start = 0
    while start < min(count, total):
        step = int(np.clip(2 ** start.bit_length() // 8, FEWEST_PROBES, LARGEST_PIECE))
        yield range(start, min(start + step, total))
        start += step


class ProbeSums:
    """For one Prober. Only the root holds the sums.

    A band with an orthonormal basis in `leaks` is exact there, and its probes sample the rest.
    """

    def __init__(self, survey: Survey, prober: Prober, context: Context) -> None:
        self.survey, self.prober, self.context = survey, prober, context
        design = self.design = prober.design
        self.modes = prober.modes
        self.sizes = np.array([modes.count for modes in self.modes])
        self.controls: list[Control] = []
        self.totals: list[list[BandPowers]] = [[] for _ in self.modes]
        self.done: set[tuple[int, range]] = set()
        self.leaks: dict[int, Reals] = {}
        self.computed = self.taken = 0
        held = len(self.modes) * context.world.is_root
        # Of the probes, and of the leaks.
        self.power = np.zeros((2, *[prober.component_count] * 2, held, design.lmax_signal + 1))
        self.noise = np.zeros((2, *[len(design.masked_fields)] * 2, held))

    @property
    def counts(self) -> Indices:
        return np.array([len(own) for own in self.totals])

    def _cached(
        self, label: str, tasks: Sequence[T], work: Callable[[T], Arrays]
    ) -> Iterator[tuple[T, Arrays]]:
        """Does all the tasks now. The root then reads their results."""
        context, model = self.context, digest(self.prober.key, label, self.controls)
        keys = {task: digest(model, task) for task in tasks}
        todo = context.missing(KIND, keys)
        for task in context.my_share(todo, label):
            context.store(KIND, keys[task], work(task))
        context.world.wait()
        self.computed, self.taken = self.computed + len(todo), self.taken + len(tasks) - len(todo)
        return ((task, context.stored(KIND, keys[task])) for task in tasks if context.world.is_root)

    def _add(self, band: int, sums: Arrays) -> None:
        self.power[0, :, :, band] += sums["power"].real
        self.noise[0, ..., band] += sums["noise"].real
        self.totals[band] += list(sums["totals"].real)

    def span_templates(self) -> None:
        prober, threads = self.prober, self.context.threads
        control = Control(np.ones(len(prober.legs)), self.design.lmax_signal)
        self.controls = [control] * len(self.modes)

        def work(band: int) -> Arrays:
            return self._run(band, prober.template_probes(self.modes[band], threads))

        for band, sums in self._cached("templates, band by band", range(len(self.modes)), work):
            self._add(band, sums)
        self.sizes = self.counts

    def choose_controls(self, sampled: Sequence[int]) -> None:
        """A band that is not `sampled` takes all its probes, and so needs none."""

        def work(band: int) -> Arrays:
            return {"shares": self.prober.kept_shares(self.modes[band], self.context.threads)}

        found = {band: own["shares"].real for band, own in self._cached("controls", sampled, work)}
        found, none = self.context.world.broadcast(found), np.zeros(len(self.prober.legs))
        for band, modes in enumerate(self.modes):
            # Without a filter, little comes from further above the band.
            lmax = min(modes.lmax + max(2 * len(modes.ell), 32), self.design.lmax_signal)
            self.controls.append(Control(found.get(band, none), lmax))

    def _run(self, band: int, probes: Iterable[Reals]) -> Arrays:
        modes, control = self.modes[band], self.controls[band]
        return self.prober.run(modes, probes, control, self.context.threads)._asdict()

    def span_leaks(self, bands: Sequence[int]) -> None:
        """These bands start anew, exact on the few modes that the filters change most."""
        prober, threads = self.prober, self.context.threads

        def sketch(task: tuple[int, Sequence[int]]) -> Arrays:
            return {str(band): own for band, own in leak_samples(prober, *task, threads).items()}

        tasks = [(index, tuple(bands)) for index in range(sample_count(prober))]
        samples = [own for _, own in self._cached("skies through the filters", tasks, sketch)]
        self.leaks = self.context.world.on_root(
            lambda: {b: np.linalg.qr(np.stack([s[str(b)] for s in samples], 1))[0].T for b in bands}
        )
        spans = self._cached("leaks, band by band", bands, lambda b: self._run(b, self.leaks[b]))
        for band, sums in spans:
            self.power[:, :, :, band] = 0 * sums["power"].real, sums["power"].real
            self.noise[..., band] = 0 * sums["noise"].real, sums["noise"].real
            self.totals[band] = []
        self.done = {task for task in self.done if task[0] not in bands}

    def extend(self, counts: Indices) -> None:
        def work(task: tuple[int, range, bool]) -> Arrays:
            band, indices, has_leaks = task
            probes = orthogonal_probes(self.modes[band], indices)
            if has_leaks:
                probes = (z - self.leaks[band] @ z @ self.leaks[band] for z in probes)
            return self._run(band, probes)

        wanted = ((b, own) for b, n in enumerate(counts) for own in _pieces(n, self.sizes[b]))
        tasks = [(*task, task[0] in self.leaks) for task in wanted if task not in self.done]
        self.done.update(task[:2] for task in tasks)
        for (band, *_), sums in self._cached("probes of the filters", tasks, work):
            self._add(band, sums)

    def deviations(self) -> dict[int, Deviations]:
        """By band. Probes are drawn without replacement, so that the error ends at 0."""
        result = {}
        for band, (totals, size) in enumerate(zip(self.totals, self.sizes)):
            if (count := len(totals)) < size:
                values = np.moveaxis(totals - np.mean(totals, axis=0), 0, 2)[..., None]
                scale = np.sqrt((1 - count / size) / (count * (count - 1)))
                result[band] = Deviations(slice(band, band + 1), values * scale)
        return result

    def response(self, before: Response) -> Response:
        prober, counts = self.prober, self.counts
        filterings: dict[tuple[str, Pair], Filtering] = {}
        power, noise = self.power[0] / counts[:, None], self.noise[0] / counts
        probed = ProbedFiltering(
            prober, self.controls, power + self.power[1], noise + self.noise[1]
        )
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
