"""Builds every distinct window once, spread over ranks, and shares the results."""

import logging
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np

from xpure.arrays import RealMap
from xpure.digest import digest
from xpure.estimator.design import BandWindows, Design, WindowSet
from xpure.formats.cache import Arrays
from xpure.names import PURE_ROLES
from xpure.records.survey import Survey
from xpure.sphere.grid import Grid
from xpure.stages.context import Context, Memory
from xpure.windows.optimal import describe_history
from xpure.windows.recipes import Recipe
from xpure.windows.tapers import derivative_bytes, derivatives

log = logging.getLogger(__name__)

# The window set of each recipe, by its key; or the derivatives of each W0, by its key.
Made = Mapping[str, WindowSet]


def _planned(survey: Survey, pure_only: bool = False) -> Iterable[WindowSet | Recipe]:
    for entry in survey.maps.values():
        for role, by_band in entry.windows.items():
            yield from by_band if role in PURE_ROLES or not pure_only else ()


def _recipes(survey: Survey) -> dict[str, Recipe]:
    return {item.key: item for item in _planned(survey) if isinstance(item, Recipe)}


def _resolved(item: WindowSet | Recipe, made: Made) -> WindowSet:
    return made[item.key] if isinstance(item, Recipe) else item


def _lacking_spins(survey: Survey, made: Made) -> dict[str, RealMap]:
    sets = (_resolved(item, made) for item in _planned(survey, pure_only=True))
    return {windows.keys[0]: windows.w0 for windows in sets if not windows.has_spins}


def _with_spins(key: str, w0: RealMap, spins: Iterable[object]) -> WindowSet:
    """W1 and W2 are named after their W0, which saves hashing them."""
    return WindowSet.of([w0, *spins], [key, digest(key, "eth"), digest(key, "eth^2")])


def _design(survey: Survey, made: Made, derived: Made) -> Design:
    def in_role(role: str, item: WindowSet | Recipe) -> WindowSet:
        windows = _resolved(item, made)
        if role not in PURE_ROLES:
            return WindowSet(windows.w0, keys=windows.keys[:1])
        return windows if windows.has_spins else derived[windows.keys[0]]

    windows = tuple(
        {
            role: BandWindows(tuple(in_role(role, item) for item in by_band))
            for role, by_band in entry.windows.items()
        }
        for entry in survey.maps.values()
    )
    fields = tuple(entry.channel.fields for entry in survey.maps.values())
    return Design(survey.grid, survey.bands, survey.lmax_signal, survey.formalisms, fields, windows)


def _spread(
    jobs: Mapping[str, Callable[[], Arrays]], grid: Grid, context: Context, label: str
) -> dict[str, Arrays]:
    world, own, computed = context.world, {}, 0
    for key in context.my_share(list(jobs), label):
        entry = digest(grid.key, label, key)
        arrays = context.cache.load("windows", entry)
        if arrays is None:
            arrays, computed = jobs[key](), computed + 1
            context.cache.store("windows", entry, arrays)
        own[key] = arrays
    computed = sum(world.gather(computed))
    if jobs:
        log.info("  %s: %d computed, %d from the cache", label, computed, len(jobs) - computed)
    return {key: world.share(own.pop(key, {}), world.owner(i)) for i, key in enumerate(jobs)}


def _make(recipe: Recipe, grid: Grid, threads: int) -> Arrays:
    solution = recipe.make(grid, threads)
    windows = {f"w{spin}": window for spin, window in solution.windows.terms.items()}
    return windows | {"history": solution.history, "converged": np.array(solution.converged)}


def _derive(grid: Grid, w0: RealMap, threads: int) -> Arrays:
    inside = grid.subset(w0 != 0)
    spins = derivatives(inside, w0[grid.places(inside.pixels)], threads)
    return {f"w{k}": grid.embed(inside.pixels, w) for k, w in enumerate(spins, 1)}


def _report_convergence(recipes: Mapping[str, Recipe], results: Mapping[str, Arrays]) -> None:
    steps = [len(arrays["history"]) for arrays in results.values() if len(arrays["history"])]
    if steps:
        log.info("  optimised in %d to %d steps", min(steps), max(steps))
    for key, arrays in results.items():
        if not arrays["converged"]:
            log.warning(
                "%s did not converge. Band powers stay unbiased, but errors may be larger: raise "
                "its `max_iterations`. %s",
                recipes[key].title,
                describe_history(arrays["history"].real),
            )


def build_design(survey: Survey, context: Context) -> Design:
    grid, threads, recipes = survey.grid, context.threads, _recipes(survey)
    jobs = {key: partial(_make, recipe, grid, threads) for key, recipe in recipes.items()}
    results = _spread(jobs, grid, context, "windows")
    _report_convergence(recipes, results)
    made = {
        key: WindowSet.of(r[w] for w in ("w0", "w1", "w2") if w in r) for key, r in results.items()
    }

    lacking = _lacking_spins(survey, made)
    jobs = {key: partial(_derive, grid, w0, threads) for key, w0 in lacking.items()}
    spins = _spread(jobs, grid, context, "derivatives")
    derived = {
        key: _with_spins(key, w0, (spins[key]["w1"], spins[key]["w2"]))
        for key, w0 in lacking.items()
    }
    return _design(survey, made, derived)


def outline_design(survey: Survey) -> Design:
    """The design before any work: its windows are blank, but shared as the real ones will be."""
    scalar, spin = (np.broadcast_to(zero, survey.grid.size) for zero in (0.0, 0j))
    made = {
        key: _with_spins(key, scalar, (spin, spin))
        if recipe.has_spins
        else WindowSet(scalar, keys=(key,))
        for key, recipe in _recipes(survey).items()
    }
    derived = {key: _with_spins(key, scalar, (spin, spin)) for key in _lacking_spins(survey, made)}
    return _design(survey, made, derived)


def memory(survey: Survey, design: Design, context: Context) -> Memory:
    sets = {s for roles in design.windows for windows in roles.values() for s in windows.sets}
    sizes = {key: window.nbytes for s in sets for key, window in zip(s.keys, s.terms.values())}
    work = [recipe.work_bytes() for recipe in _recipes(survey).values()]
    for item in set(_planned(survey, pure_only=True)):
        if not item.has_spins:
            work.append(derivative_bytes(survey.grid))
    return Memory(work=max(work, default=0), shared=sum(sizes.values()))
