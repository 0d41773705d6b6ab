"""Builds every distinct window once, spread over ranks, and shares the results."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from xpure.arrays import Array
from xpure.config.schema import AnalyticWindow, OptimalWindow
from xpure.estimator.bands import Bands
from xpure.estimator.design import BandWindows, Design, WindowSet
from xpure.estimator.names import PURE_ROLES
from xpure.estimator.noise import Noise
from xpure.formats.cache import digest
from xpure.pipeline.context import Context
from xpure.pipeline.instrument import ARCMIN
from xpure.pipeline.survey import Survey, SurveyMap
from xpure.sphere.grid import Grid
from xpure.windows.harmonic import harmonic_optimal
from xpure.windows.masks import Mask
from xpure.windows.objective import NEGLECTED_SIGNAL, Objective, copies_that_fit
from xpure.windows.optimal import describe_history, pixel_optimal
from xpure.windows.tapers import derivatives, taper

log = logging.getLogger(__name__)

DEFAULT_TOLERANCE = {"optimal": 1e-4, "optimal_harmonic": 3e-3}

Arrays = dict[str, Array]


@dataclass(frozen=True)
class _Job:
    title: str
    compute: Callable[[], Arrays]
    worth_caching: bool = True


def band_groups(bands: Bands, per_set: int) -> list[range]:
    """The bands that share a window set. Guards stand alone, or else join their neighbours."""
    if per_set == 1:
        return [range(b, b + 1) for b in range(len(bands))]
    cuts = range(bands.reported.start + per_set, bands.reported.stop, per_set)
    return [range(a, b) for a, b in zip([0, *cuts], [*cuts, len(bands)])]


def _analytic(
    grid: Grid, mask: Mask, window: AnalyticWindow, variance: Array | None, threads: int
) -> Arrays:
    holes = window.hole_length_arcmin and window.hole_length_arcmin * ARCMIN
    w0 = taper(mask, window.profile, window.length_arcmin * ARCMIN, holes, threads)
    if variance is not None:
        w0 *= variance.min() / variance
    return {"w0": grid.embed(mask.grid.pixels, w0)}


def _optimal(
    grid: Grid,
    mask: Mask,
    window: OptimalWindow,
    row: Array,
    spectra: Array,
    noise: Noise,
    threads: int,
) -> Arrays:
    harmonic = window.kind == "optimal_harmonic"
    objective = Objective(
        mask.grid,
        row,
        spectra[0],
        spectra[1],
        noise,
        copies=copies_that_fit(mask.grid),
        neglect=NEGLECTED_SIGNAL,
        least_lmax=grid.band_limit if harmonic else 2,
        threads=threads,
    )
    solution = (harmonic_optimal if harmonic else pixel_optimal)(
        objective,
        tolerance=window.tolerance or DEFAULT_TOLERANCE[window.kind],
        max_iterations=window.max_iterations,
    )
    windows = {f"w{k}": grid.embed(mask.grid.pixels, w) for k, w in solution.windows.terms.items()}
    return windows | {"history": solution.history, "converged": np.array(solution.converged)}


def _plain(grid: Grid, mask: Mask) -> Arrays:
    weights = np.ones(mask.grid.size) if mask.weights is None else mask.weights
    return {"w0": grid.embed(mask.grid.pixels, weights)}


def _derived(grid: Grid, w0: Array, threads: int) -> Arrays:
    inside = grid.subset(w0 != 0)
    spins = derivatives(inside, w0[grid.places(inside.pixels)], threads)
    return {f"w{k}": grid.embed(inside.pixels, w) for k, w in enumerate(spins, 1)}


def _jobs(
    survey: Survey, name: str, role: str, base: str, threads: int
) -> Iterator[tuple[str, _Job, int]]:
    """(hash of the inputs, job, number of bands that it serves), in the order of the bands."""
    entry: SurveyMap = survey.maps[name]
    grid, bands, mask = survey.grid, survey.bands, entry.masks[role]
    key, window = survey.config.window(name, role)
    recipe = base, window.model_dump(exclude={"mask"})
    noise = (entry.channel.noise or Noise({})).part(grid.places(mask.grid.pixels))
    if isinstance(window, OptimalWindow):
        assert survey.sky is not None
        spectra = np.array([survey.sky[x, x] * entry.channel.transfer[x] ** 2 for x in (1, 2)])
        inputs = digest(recipe, spectra, noise.covariance)
        for group in band_groups(bands, window.bands_per_set):
            lo, hi = bands.edges[group.start], bands.edges[group.stop]
            row = bands.rows(group).sum(axis=0)[:hi]
            compute = partial(_optimal, grid, mask, window, row, spectra, noise, threads)
            yield (
                digest(inputs, row),
                _Job(f"`{key}` for l = {lo} to {hi - 1}", compute),
                len(group),
            )
    elif isinstance(window, AnalyticWindow):
        variance = None
        if window.inverse_noise:
            variance = noise["TT"] if role == "temperature" else noise["QQ"] + noise["UU"]
        compute = partial(_analytic, grid, mask, window, variance, threads)
        yield digest(recipe, variance), _Job(key, compute), len(bands)
    else:
        yield (
            digest(recipe),
            _Job(key, partial(_plain, grid, mask), worth_caching=False),
            len(bands),
        )


def _run(jobs: Mapping[str, _Job], context: Context, label: str) -> dict[str, Arrays]:
    world, own, reused = context.world, {}, 0
    for key in context.my_share(list(jobs), label):
        arrays = context.cache.load("windows", key) if jobs[key].worth_caching else None
        reused += arrays is not None
        if arrays is None:
            arrays = jobs[key].compute()
            if jobs[key].worth_caching:
                context.cache.store("windows", key, arrays)
        own[key] = arrays
    reused = sum(world.gather(reused))
    costly = sum(job.worth_caching for job in jobs.values())
    if costly:
        log.info("  %s: %d computed, %d from the cache", label, costly - reused, reused)
    return {key: world.share(own.pop(key, {}), world.owner(i)) for i, key in enumerate(jobs)}


def _report_convergence(jobs: Mapping[str, _Job], results: Mapping[str, Arrays]) -> None:
    solved = {key: arrays for key, arrays in results.items() if "history" in arrays}
    if solved:
        steps = [len(arrays["history"]) for arrays in solved.values()]
        log.info("  optimised in %d to %d steps", min(steps), max(steps))
    for key, arrays in solved.items():
        if not arrays["converged"]:
            log.warning(
                "%s did not converge. Band powers stay unbiased, but errors may be larger: raise "
                "its `max_iterations`. %s",
                jobs[key].title,
                describe_history(arrays["history"]),
            )


class _Contents:
    """Hashes of arrays, and one array for each content, so that equal windows are shared."""

    def __init__(self) -> None:
        self._hashes: dict[int, tuple[Array, str]] = {}
        self._arrays: dict[str, Array] = {}

    def key(self, array: Array) -> str:
        if id(array) not in self._hashes:
            self._hashes[id(array)] = array, digest(array)
        return self._hashes[id(array)][1]

    def unique(self, array: Array) -> Array:
        return self._arrays.setdefault(self.key(array), array)


def build_design(survey: Survey, context: Context) -> Design:
    grid, contents = survey.grid, _Contents()
    grid_key = digest(grid.nside, contents.key(grid.pixels))
    jobs: dict[str, _Job] = {}
    job_of_band: dict[tuple[str, str], list[str]] = {}
    for name, entry in survey.maps.items():
        for role, mask in entry.masks.items():
            if role not in entry.file_windows:
                parts = (mask.grid.pixels, mask.weights, mask.holes)
                base = digest(grid_key, [None if p is None else contents.key(p) for p in parts])
                for key, job, count in _jobs(survey, name, role, base, context.threads):
                    jobs.setdefault(key, job)
                    job_of_band.setdefault((name, role), []).extend([key] * count)
    results = _run(jobs, context, "windows")
    _report_convergence(jobs, results)

    terms: dict[tuple[str, str], list[list[Array]]] = {}
    for name, entry in survey.maps.items():
        for role in entry.masks:
            if role in entry.file_windows:
                by_band = [list(s.terms.values()) for s in entry.file_windows[role]]
            else:
                by_band = [
                    [results[key][w] for w in ("w0", "w1", "w2") if w in results[key]]
                    for key in job_of_band[name, role]
                ]
            kept = 3 if role in PURE_ROLES else 1
            terms[name, role] = [[contents.unique(w) for w in own[:kept]] for own in by_band]

    def derivative_key(w0: Array) -> str:
        return digest(grid_key, "derivatives", contents.key(w0))

    lacking = [
        own
        for (_, role), by_band in terms.items()
        for own in by_band
        if role in PURE_ROLES and len(own) == 1
    ]
    jobs = {
        derivative_key(w0): _Job("", partial(_derived, grid, w0, context.threads))
        for (w0,) in lacking
    }
    results = _run(jobs, context, "derivatives")
    for own in lacking:
        own += [results[derivative_key(own[0])][w] for w in ("w1", "w2")]

    sets: dict[str, WindowSet] = {}
    distinct: dict[str, BandWindows] = {}
    windows: dict[str, dict[str, BandWindows]] = {name: {} for name in survey.maps}
    for (name, role), by_band in terms.items():
        keys = [digest([contents.key(w) for w in own]) for own in by_band]
        own_sets = tuple(sets.setdefault(key, WindowSet(*own)) for key, own in zip(keys, by_band))
        key = digest(grid_key, keys)
        windows[name][role] = distinct.setdefault(key, BandWindows(own_sets, key))
    fields = tuple(entry.channel.fields for entry in survey.maps.values())
    formalisms = tuple(survey.config.formalisms)
    return Design(
        grid, survey.bands, survey.lmax_signal, formalisms, fields, tuple(windows.values())
    )
