"""Probes of filters and templates, spread over ranks, in rounds until they are precise enough.

Each piece of a band's probes is a cache entry, and the pieces are the same on any number of ranks.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from xpure.arrays import BandPowers, Indices
from xpure.digest import digest
from xpure.estimator.band_modes import BandModes
from xpure.estimator.design import Design, Pair
from xpure.estimator.filtered import Filtering
from xpure.estimator.sums import Family
from xpure.formats.cache import Arrays
from xpure.records.survey import Sampling, Survey
from xpure.sphere.harmonics import streaming_bytes
from xpure.stages import realisations
from xpure.stages.context import Context, Needs, Part
from xpure.stages.response import Deviations, Response
from xpure.stats.filter_probes import Control, Prober, orthogonal_probes
from xpure.stats.probed_filtering import ProbedFiltering

log = logging.getLogger(__name__)

T = TypeVar("T")

KIND = "filters"
FEW_MODES = 100  # a band with no more is exact at once
FEWEST_PROBES, LARGEST_PIECE = 4, 256
YARDSTICK = Sampling(count=48, seed=0)  # the realisations that say what a sigma is
# Exact templates cost about a realisation each in every band. They are taken up to this number,
# or up to this product of templates, bands, rings and lmax_signal squared.
FEW_TEMPLATES, SMALL_WORK = 8, 2e10


def _pieces(count: int, total: int) -> Iterator[range]:
    """The ranges of a band's `total` probes that reach `count`. Each adds up to a quarter."""
    start = 0
    while start < min(count, total):
        step = int(np.clip(2 ** start.bit_length() // 8, FEWEST_PROBES, LARGEST_PIECE))
        yield range(start, min(start + step, total))
        start += step


def _yardstick(survey: Survey, design: Design, context: Context) -> BandPowers:
    """On the root: binned pseudo-spectra (realisation, row, band) of the assumed sky and noise."""
    maps = {
        name: replace(entry, simulated=entry.channel, simulations=None, noise_maps=None)
        for name, entry in survey.maps.items()
    }
    assumed = replace(survey, maps=maps, sky=survey.fiducial_sky, angle=0.0, sampling=YARDSTICK)
    rows = realisations.monte_carlo(
        assumed, design, replace(context, part=Part()), "realisations to judge the probes"
    )
    return np.array(list(rows) if context.world.is_root else [])


class _Probing:
    """The sums of one Prober's probes, which only the root holds."""

    def __init__(self, survey: Survey, prober: Prober, context: Context) -> None:
        self.survey, self.prober, self.context = survey, prober, context
        design = self.design = prober.design
        self.modes = [BandModes(design.bands, band) for band in range(len(design.bands))]
        self.sizes = np.array([modes.count for modes in self.modes])
        self.controls: list[Control] = []
        self.totals: list[list[BandPowers]] = [[] for _ in self.modes]
        self.done: set[tuple[int, range]] = set()
        self.computed = self.taken = 0
        held = len(self.modes) * context.world.is_root
        self.power = np.zeros((*[prober.component_count] * 2, held, design.lmax_signal + 1))
        self.noise = np.zeros((*[len(design.modes)] * 2, held))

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
            context.cache.store(KIND, keys[task], work(task))
        context.world.wait()
        self.computed, self.taken = self.computed + len(todo), self.taken + len(tasks) - len(todo)
        return ((task, context.stored(KIND, keys[task])) for task in tasks if context.world.is_root)

    def _add(self, band: int, sums: Arrays) -> None:
        self.power[:, :, band] += sums["power"].real
        self.noise[..., band] += sums["noise"].real
        self.totals[band] += list(sums["totals"].real)

    def span_templates(self) -> None:
        prober, threads = self.prober, self.context.threads
        control = Control(np.ones(len(prober.legs)), self.design.lmax_signal)
        self.controls = [control] * len(self.modes)

        def work(band: int) -> Arrays:
            probes = prober.template_probes(self.modes[band], threads)
            return prober.run(self.modes[band], probes, control, threads)._asdict()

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

    def extend(self, counts: Indices) -> None:
        def work(task: tuple[int, range]) -> Arrays:
            modes, control = self.modes[task[0]], self.controls[task[0]]
            probes = orthogonal_probes(modes, task[1])
            return self.prober.run(modes, probes, control, self.context.threads)._asdict()

        wanted = ((b, own) for b, n in enumerate(counts) for own in _pieces(n, self.sizes[b]))
        tasks = [task for task in wanted if task not in self.done]
        self.done.update(tasks)
        for (band, _), sums in self._cached("probes of the filters", tasks, work):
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
        means = self.power / counts[:, None], self.noise / counts
        probed = ProbedFiltering(prober, self.controls, *means)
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

    def _families(self, yardstick: BandPowers) -> Iterator[tuple[str, Family, BandPowers]]:
        both = [(f, own) for f in self.design.formalisms for own in self.survey.pairing.families]
        ends = np.cumsum([len(family.rows) for _, family in both])
        return ((*own, rows) for own, rows in zip(both, np.split(yardstick, ends[:-1], axis=1)))

    def judge(self, response: Response, yardstick: BandPowers) -> tuple[float, Indices]:
        """The worst error in sigma, and the number of probes that each band should have next."""
        deviations, counts = self.deviations(), self.counts
        bands, wanted = np.array(list(deviations)), counts.copy()
        worst, floor = 0.0, dict[str, float]()
        for formalism, family, rows in self._families(yardstick) if deviations else ():
            variance = family.solve(response.inverses[formalism], rows).var(axis=0, ddof=1)
            # What cancels in a difference of noiseless splits leaves nothing but rounding.
            variance += floor.setdefault(formalism, 1e-24 * variance.max() + 1e-300)
            solved = response.solved(self.design, formalism, family, list(deviations.values()))
            errors = np.array([np.sum(own**2, axis=0) / variance for own in solved])
            worst = max(worst, float(np.sqrt(errors.sum(axis=0).max())))
            # Both variances are themselves uncertain: allow one standard error for each.
            margin = (1 + np.sqrt(2 / (counts[bands] - 1))) / (1 - np.sqrt(2 / (len(rows) - 1)))
            errors *= margin[:, None, None] / self.survey.sampling.precision**2
            excess = errors.sum(axis=0)
            culprits = bands[errors.argmax(axis=0)][excess > 1]
            more = np.ceil(counts[culprits] * excess[excess > 1].clip(max=2))
            np.maximum.at(wanted, culprits, more.astype(int))
        return worst, wanted

    def least_counts(self) -> Indices:
        """For any sky: a probe scatters by the root of the share that is lost, in sigma."""
        lost = np.array([1 - control.shares.min() for control in self.controls])
        counts, reported = np.zeros(len(lost), int), self.design.bands.reported
        counts[reported] = np.ceil(lost[reported] / self.survey.sampling.precision**2)
        return counts

    def sample(self, before: Response) -> Response:
        world, precision = self.context.world, self.survey.sampling.precision
        is_sampled = (self.sizes > FEW_MODES) & (precision > 0)
        self.choose_controls(np.flatnonzero(is_sampled).tolist())
        self.extend(np.where(is_sampled, FEWEST_PROBES, self.sizes))
        # A band that the filter removes is refused here, before more is spent on it.
        response = world.root_only(lambda: self.response(before)) or before
        if not is_sampled.any():
            return response
        yardstick, wanted = _yardstick(self.survey, self.design, self.context), self.least_counts()
        while len(wanted):
            self.extend(wanted)
            response, wanted = world.root_only(lambda: self.response(before)) or before, wanted[:0]
            if world.is_root:
                worst, counts = self.judge(response, yardstick)
                response = replace(response, precision=max(worst, before.precision or 0))
                wanted = counts if np.any(counts > self.counts) else wanted
            wanted = world.broadcast(wanted)
        return response


def _probers(survey: Survey, design: Design) -> Iterator[tuple[Prober, bool]]:
    """One for the pairs with templates alone, and one for those that have a filter (True)."""
    entries, alike = list(survey.maps.values()), survey.pairing.alike
    channels = [replace(e.channel, noise=None) if e.noise_maps else e.channel for e in entries]
    pairs: dict[bool, list[Pair]] = {False: [], True: []}
    for pair in design.pairs:
        both = entries[pair.first], entries[pair.second]
        if any(entry.channel.filter or entry.templates for entry in both):
            pairs[any(entry.channel.filter for entry in both)].append(pair)
    for has_filter, own in pairs.items():
        if own:
            yield Prober(design, channels, alike, own, survey.fiducial_sky), has_filter


def is_needed(survey: Survey) -> bool:
    return any(entry.channel.filter or entry.templates for entry in survey.maps.values())


def _templates_are_exact(survey: Survey, prober: Prober) -> bool:
    count = max(leg.template_count for leg in prober.legs)
    work = count * len(survey.bands) * len(survey.grid.rings.theta) * survey.lmax_signal**2
    return count <= FEW_TEMPLATES or work <= SMALL_WORK or not survey.sampling.precision


def probe(survey: Survey, design: Design, context: Context, response: Response) -> Response:
    for prober, has_filter in _probers(survey, design):
        probing, before = _Probing(survey, prober, context), response
        if has_filter or not _templates_are_exact(survey, prober):
            response = probing.sample(before)
        else:
            probing.span_templates()
            response = context.world.root_only(partial(probing.response, before)) or before
        counts = context.world.broadcast(probing.counts)
        response = replace(response, key=digest(before.key, prober.key, probing.controls, counts))
        inexact = counts[counts < probing.sizes]
        outcome = "exact"
        if len(inexact):
            outcome = (
                f"{len(counts) - len(inexact)} bands exact, and {len(inexact)} from "
                f"{inexact.min()} to {inexact.max()} probes: expected band powers are known to "
                f"{response.precision or 0:.2g} sigma"
            )
        log.info("  %s: %s", "filters" if has_filter else "templates", outcome)
        log.info("  pieces: %d computed, %d from the cache", probing.computed, probing.taken)
    return response


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    total, bands, lmax = Needs(), len(design.bands), design.lmax_signal
    for prober, has_filter in _probers(survey, design):
        count, pieces = prober.component_count, 12 if has_filter else 1
        power = 8 * count**2 * (lmax + 1)
        maps = 8 * design.grid.size * prober.batch_size * (3 * count + 6)
        work = maps + streaming_bytes(design.grid, 2 * count, lmax) + 4 * power
        totals = 16 * len(design.modes) ** 2 * 8 * pieces
        total = Needs(
            work=max(total.work, work + 2 * bands * power),
            kept=total.kept + bands * (power * (1 + pieces * context.in_memory) + totals),
            cached=total.cached + bands * pieces * power,
        )
    return total
