"""Probes of filters and templates, in rounds until they are precise enough."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from xpure.arrays import BandPowers, Indices
from xpure.digest import digest
from xpure.estimator.data_vector import DataVector
from xpure.estimator.design import Design, Pair
from xpure.filter_response.deflation import sample_count
from xpure.filter_response.probes import Prober
from xpure.records.survey import Sampling, Survey
from xpure.sphere.transforms.harmonics import streaming_bytes
from xpure.stages import realisations
from xpure.stages.pseudo.couplings import Response
from xpure.stages.pseudo.filter_probe_sums import FEWEST_PROBES, ProbeSums
from xpure.tasks.context import Context, Needs, Part

log = logging.getLogger(__name__)

FEW_MODES = 100  # a band with no more is exact at once
LEAKS_UP_TO = 1000  # in l; every rank holds their bases, which grow as its square
YARDSTICK = Sampling(count=48, seed=0)  # the realisations that say what a sigma is
# Exact templates cost about a realisation each in every band. They are taken up to this number,
# or up to this product of templates, bands, rings and lmax_signal squared.
FEW_TEMPLATES, SMALL_WORK = 8, 2e10


def _yardstick(survey: Survey, design: Design, context: Context) -> BandPowers:
    """On the root: binned pseudo-spectra (realisation, row, band) of the assumed sky and noise."""
    maps = {
        name: replace(entry, simulated=entry.channel, simulations=None, noise_maps=None)
        for name, entry in survey.maps.items()
    }
    assumed = replace(survey, maps=maps, sky=survey.fiducial_sky, angle=0.0, sampling=YARDSTICK)
    meter, label = realisations.pseudo_meter(design, context), "realisations to judge the probes"
    rows = realisations.monte_carlo(assumed, design, meter, replace(context, part=Part()), label)
    return np.array(list(rows) if context.world.is_root else [])


def _families(
    sums: ProbeSums, yardstick: BandPowers
) -> Iterator[tuple[str, DataVector, BandPowers]]:
    both = [(f, own) for f in sums.design.formalisms for own in sums.survey.pairing.data_vectors]
    ends = np.cumsum([len(family.rows) for _, family in both])
    return ((*own, rows) for own, rows in zip(both, np.split(yardstick, ends[:-1], axis=1)))


def _judge(sums: ProbeSums, response: Response, yardstick: BandPowers) -> tuple[float, Indices]:
    """The worst error in sigma, and the number of probes that each band seems to need."""
    deviations, counts = sums.deviations(), sums.counts
    bands, wanted = np.array(list(deviations)), counts.copy()
    worst, floor = 0.0, dict[str, float]()
    for formalism, family, rows in _families(sums, yardstick) if deviations else ():
        variance = family.solve(response.inverses[formalism], rows).var(axis=0, ddof=1)
        # What cancels in a difference of noiseless splits leaves nothing but rounding.
        variance += floor.setdefault(formalism, 1e-24 * variance.max() + 1e-300)
        solved = response.solved(sums.design, formalism, family, list(deviations.values()))
        errors = np.array([np.sum(own**2, axis=0) / variance for own in solved])
        worst = max(worst, float(np.sqrt(errors.sum(axis=0).max())))
        # Both variances are themselves uncertain: allow one standard error for each.
        margin = (1 + np.sqrt(2 / (counts[bands] - 1))) / (1 - np.sqrt(2 / (len(rows) - 1)))
        errors *= margin[:, None, None] / sums.survey.sampling.precision**2
        excess = errors.sum(axis=0)
        culprits = bands[errors.argmax(axis=0)][excess > 1]
        more = np.ceil(counts[culprits] * excess[excess > 1].clip(max=1e6))
        np.maximum.at(wanted, culprits, more.astype(int))
    return worst, wanted


def _least_counts(sums: ProbeSums) -> Indices:
    """For any sky: a probe scatters by the root of the share that is lost, in sigma."""
    lost = np.array([1 - control.shares.min() for control in sums.controls])
    counts, reported = np.zeros(len(lost), int), sums.design.bands.reported
    counts[reported] = np.ceil(lost[reported] / sums.survey.sampling.precision**2)
    return counts


def _sample(sums: ProbeSums, before: Response) -> Response:
    survey, world = sums.survey, sums.context.world
    is_sampled = (sums.sizes > FEW_MODES) & (survey.sampling.precision > 0)
    sums.choose_controls(np.flatnonzero(is_sampled).tolist())
    sums.extend(np.where(is_sampled, FEWEST_PROBES, sums.sizes))
    # A band that the filter removes is refused here, before more is spent on it.
    response = world.root_only(lambda: sums.response(before)) or before
    if not is_sampled.any():
        return response
    yardstick, least = _yardstick(survey, sums.design, sums.context), _least_counts(sums)
    needed = world.on_root(lambda: _judge(sums, response, yardstick)[1]).clip(max=sums.sizes)
    is_low = np.array(sums.design.bands.edges[1:]) <= LEAKS_UP_TO
    if len(leaky := np.flatnonzero(is_low & (needed - least > 2 * sample_count(sums.prober)))):
        sums.span_leaks(leaky.tolist())
    wanted = least.clip(FEWEST_PROBES)
    while len(wanted):
        sums.extend(wanted)
        response, wanted = world.root_only(lambda: sums.response(before)) or before, wanted[:0]
        if world.is_root:
            worst, needed = _judge(sums, response, yardstick)
            response = replace(response, precision=max(worst, before.precision or 0))
            wanted = needed.clip(max=2 * sums.counts) if np.any(needed > sums.counts) else wanted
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
        probing, before = ProbeSums(survey, prober, context), response
        if has_filter or not _templates_are_exact(survey, prober):
            response = _sample(probing, before)
        else:
            probing.span_templates()
            response = context.world.root_only(partial(probing.response, before)) or before
        counts = context.world.broadcast(probing.counts)
        key = digest(before.key, prober.key, probing.controls, counts, list(probing.leaks))
        response = replace(response, key=key)
        inexact = counts[counts < probing.sizes]
        outcome = "exact"
        if len(inexact):
            outcome = (
                f"{len(counts) - len(inexact)} bands exact, and {len(inexact)} from "
                f"{inexact.min()} to {inexact.max()} probes: expected band powers are known to "
                f"{response.precision or 0:.2g} sigma"
            )
        log.info("%s: %s", "filters" if has_filter else "templates", outcome)
        if probing.leaks:
            setting = sample_count(prober), len(probing.leaks)
            log.info("%d modes that leak most are exact in %d bands", *setting)
        log.info("pieces: %d computed, %d from the cache", probing.computed, probing.taken)
    return response


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    total, bands, lmax = Needs(), len(design.bands), design.lmax_signal
    for prober, has_filter in _probers(survey, design):
        count, pieces = prober.component_count, 12 if has_filter else 1
        power = 8 * count**2 * (lmax + 1)
        maps = 8 * design.grid.total * prober.batch_size * (3 * count + 6)
        work = 4 * power + 24 * sample_count(prober) * min(design.bands.top, LEAKS_UP_TO) ** 2
        totals = 16 * len(design.masked_fields) ** 2 * 8 * pieces
        total = Needs(
            work=max(total.work, work + 2 * bands * power),
            spread=max(total.spread, maps + streaming_bytes(design.grid, 2 * count, lmax)),
            kept=total.kept + bands * (power * (2 + pieces * context.in_memory) + totals),
            cached=total.cached + bands * pieces * power,
            tasks=(
                *total.tasks,
                *[bands] * (2 if has_filter else 1),
                *[bands * pieces] * has_filter,
            ),
        )
    return total
