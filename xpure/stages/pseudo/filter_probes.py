"""Probes of filters and templates, in rounds until they are precise enough."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from xpure.arrays import BandPowers, Indices
from xpure.digest import digest
from xpure.estimator.design import Pair
from xpure.filter_response.deflation import sample_count
from xpure.filter_response.probes import Prober
from xpure.records.survey import Sampling, Survey
from xpure.sphere.transforms.harmonics import streaming_bytes
from xpure.stages import realisations
from xpure.stages.pseudo.couplings import Couplings
from xpure.stages.pseudo.filter_probe_sums import FEWEST_PROBES, FilterProbeSums
from xpure.stages.pseudo.spectra import analysis_of
from xpure.stages.workspaces import Workspace
from xpure.tasks.cached import log_counts
from xpure.tasks.context import Share
from xpure.tasks.needs import Needs

log = logging.getLogger(__name__)

STAGE = "filter probes"
FEW_MODES = 100  # a band with no more is exact at once
DEFLATED_UP_TO = 1000  # in l; every rank holds the bases, which grow as its square
YARDSTICK = Sampling(count=48, seed=0)  # the realisations that say what a sigma is
# Exact templates cost about a realisation each in every band. They are taken up to this number,
# or up to this product of templates, bands, rings and lmax_signal squared.
FEW_TEMPLATES, SMALL_WORK = 8, 2e10
TYPICAL_PIECES = 12  # of a band's probes


def _yardstick(sums: FilterProbeSums) -> BandPowers:
    """Give the root binned pseudo-spectra (realisation, row, band) of the assumed sky and noise."""
    maps = {
        name: replace(entry, simulated=entry.channel, simulations=None, noise_maps=None)
        for name, entry in sums.survey.maps.items()
    }
    assumed = replace(sums.survey, maps=maps, sampling=YARDSTICK)
    workspace = Workspace(assumed, sums.design, replace(sums.context, share=Share()))
    label = "realisations to judge the probes"
    rows = realisations.monte_carlo(workspace, analysis_of(workspace), label)
    return np.array(list(rows) if sums.context.world.is_root else [])


def _judge(
    sums: FilterProbeSums, couplings: Couplings, yardstick: BandPowers
) -> tuple[float, Indices]:
    """Return the worst error in sigma, and the number of probes that each band seems to need."""
    deviations, counts = sums.deviations(), sums.counts
    bands, wanted, worst = np.array(list(deviations)), counts.copy(), 0.0
    if not deviations:
        return worst, wanted
    judged = list(product(sums.design.formalisms, sums.survey.pairing.data_vectors))
    ends = np.cumsum([len(vector.rows) for _, vector in judged])
    floors: dict[str, float] = {}
    for (formalism, vector), rows in zip(judged, np.split(yardstick, ends[:-1], axis=1)):
        variance = vector.solve(couplings.inverses[formalism], rows).var(axis=0, ddof=1)
        # What cancels in a difference of noiseless splits leaves nothing but rounding.
        variance += floors.setdefault(formalism, 1e-24 * variance.max() + 1e-300)
        solved = couplings.solved(sums.design, formalism, vector, list(deviations.values()))
        errors = np.array([np.sum(samples**2, axis=0) / variance for samples in solved])
        worst = max(worst, float(np.sqrt(errors.sum(axis=0).max())))
        # Both variances are themselves uncertain: allow one standard error for each.
        margin = (1 + np.sqrt(2 / (counts[bands] - 1))) / (1 - np.sqrt(2 / (len(rows) - 1)))
        errors *= margin[:, None, None] / sums.survey.sampling.precision**2
        excess = errors.sum(axis=0)
        culprits = bands[errors.argmax(axis=0)][excess > 1]
        more = np.ceil(counts[culprits] * excess[excess > 1].clip(max=1e6))
        np.maximum.at(wanted, culprits, more.astype(int))
    return worst, wanted


def _least_counts(sums: FilterProbeSums) -> Indices:
    """Return what any sky needs: a probe scatters by the root of the lost share, in sigma."""
    lost = np.array([1 - control.shares.min() for control in sums.controls])
    counts, reported = np.zeros(len(lost), int), sums.design.bands.reported
    counts[reported] = np.ceil(lost[reported] / sums.survey.sampling.precision**2)
    return counts


def _sample(sums: FilterProbeSums, before: Couplings) -> Couplings:
    """Probe every band until the expected band powers are as precise as the config asks."""
    world = sums.context.world
    is_sampled = (sums.sizes > FEW_MODES) & (sums.survey.sampling.precision > 0)
    sums.choose_controls(np.flatnonzero(is_sampled).tolist())
    sums.extend(np.where(is_sampled, FEWEST_PROBES, sums.sizes))
    # A band that the filter removes is refused here, before more is spent on it.
    couplings = world.root_only(lambda: sums.applied_to(before)) or before
    if not is_sampled.any():
        return couplings
    yardstick, least = _yardstick(sums), _least_counts(sums)
    needed = world.on_root(lambda: _judge(sums, couplings, yardstick)[1]).clip(max=sums.sizes)
    is_low = np.array(sums.design.bands.edges[1:]) <= DEFLATED_UP_TO
    is_costly = needed - least > 2 * sample_count(sums.prober)
    if deflated := np.flatnonzero(is_low & is_costly).tolist():
        sums.deflate(deflated)
    wanted: Indices | None = least.clip(FEWEST_PROBES)
    while wanted is not None:
        sums.extend(wanted)
        couplings = world.root_only(lambda: sums.applied_to(before)) or before
        if world.is_root:
            worst, needed = _judge(sums, couplings, yardstick)
            couplings = replace(couplings, precision=max(worst, before.precision or 0))
            wanted = needed.clip(max=2 * sums.counts) if np.any(needed > sums.counts) else None
        wanted = world.broadcast(wanted)
    return couplings


def _probers(workspace: Workspace) -> Iterator[tuple[Prober, bool]]:
    """Yield one for the pairs with templates alone, and one for those with a filter (True)."""
    survey, design, _ = workspace
    entries = list(survey.maps.values())
    model = replace(survey.assumed, noise=survey.unless_given(survey.assumed.noise))
    pairs: dict[bool, list[Pair]] = {False: [], True: []}
    for pair in design.pairs:
        both = entries[pair.first], entries[pair.second]
        if any(entry.channel.filter or entry.templates for entry in both):
            pairs[any(entry.channel.filter for entry in both)].append(pair)
    for has_filter in filter(pairs.get, pairs):
        yield Prober(design, model, survey.pairing.alike, pairs[has_filter]), has_filter


def is_needed(survey: Survey) -> bool:
    """Say whether any map has templates, or a filter that can be applied."""
    return any(entry.channel.filter or entry.templates for entry in survey.maps.values())


def _templates_are_exact(survey: Survey, prober: Prober) -> bool:
    count = max(leg.template_count for leg in prober.legs)
    work = count * len(survey.bands) * len(survey.grid.rings.theta) * survey.lmax_signal**2
    return count <= FEW_TEMPLATES or work <= SMALL_WORK or not survey.sampling.precision


def _log_outcome(what: str, sums: FilterProbeSums, counts: Indices, precision: float) -> None:
    if len(inexact := counts[counts < sums.sizes]):
        log.info(
            "%s: %d bands exact, and %d from %d to %d probes: expected band powers are known to "
            "%.2g sigma",
            what, len(counts) - len(inexact), len(inexact), inexact.min(), inexact.max(), precision,
        )  # fmt: skip
    else:
        log.info("%s: exact", what)
    if sums.deflation:
        modes = sample_count(sums.prober)
        log.info("%d modes that leak most are exact in %d bands", modes, len(sums.deflation))
    log_counts("pieces", *sums.all_tasks)


def probe(workspace: Workspace, couplings: Couplings) -> Couplings:
    """Return the couplings with the filters and templates of all maps in them."""
    survey, _, context = workspace
    for prober, has_filter in _probers(workspace):
        sums, before = FilterProbeSums(survey, prober, context), couplings
        if has_filter or not _templates_are_exact(survey, prober):
            couplings = _sample(sums, before)
        else:
            sums.span_templates()
            couplings = context.world.root_only(partial(sums.applied_to, before)) or before
        counts = context.world.broadcast(sums.counts)
        key = digest(before.key, prober.key, sums.controls, counts, list(sums.deflation))
        couplings = replace(couplings, key=key)
        _log_outcome(
            "filters" if has_filter else "templates", sums, counts, couplings.precision or 0
        )
    return couplings


def needs(workspace: Workspace) -> Needs:
    """State the memory, disk and tasks of this stage."""
    design, total = workspace.design, Needs()
    bands, lmax = len(design.bands), design.lmax_signal
    for prober, has_filter in _probers(workspace):
        count, pieces = prober.component_count, TYPICAL_PIECES if has_filter else 1
        power = 8 * count**2 * (lmax + 1)
        maps = 8 * design.grid.total * prober.batch_size * (3 * count + 6)
        deflation = 24 * sample_count(prober) * min(design.bands.top, DEFLATED_UP_TO) ** 2
        totals = 128 * len(design.masked_fields) ** 2 * pieces
        held = 2 if workspace.context.cache else 2 + pieces
        total = Needs(
            work=max(total.work, deflation + (4 + 2 * bands) * power),
            spread=max(total.spread, maps + streaming_bytes(design.grid, 2 * count, lmax)),
            kept=total.kept + bands * (held * power + totals),
            cached=total.cached + bands * pieces * power,
            tasks=total.tasks + ((bands, bands, bands * pieces) if has_filter else (bands,)),
            uses_teams=True,
        )
    return total
