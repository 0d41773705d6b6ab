"""Builds every distinct window once, spread over teams, and shares the results."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from xpure.arrays import Map, RealMap
from xpure.digest import digest
from xpure.estimator.design import BandWindows, Design, WindowSet
from xpure.names import PURE_ROLES
from xpure.records.survey import Survey, Wanted
from xpure.sphere.grids.grid import Grid
from xpure.stages.window_cache import MAPS, WindowTasks
from xpure.tasks.cache import Arrays
from xpure.tasks.cached import log_counts, one_at_a_time
from xpure.tasks.context import Context
from xpure.tasks.needs import Needs
from xpure.windows.optimal import describe_history
from xpure.windows.recipes import Recipe
from xpure.windows.sharing import band_groups
from xpure.windows.tapers import derivative_bytes, derivatives

log = logging.getLogger(__name__)

STAGE = "windows"
WORTH_TELLING = 30  # seconds


def _planned(survey: Survey) -> list[tuple[str, WindowSet | Recipe]]:
    """List each distinct use of a window set or recipe, with its role."""
    roles = (item for entry in survey.maps.values() for item in entry.windows.items())
    return list(dict.fromkeys((role, item) for role, by_band in roles for item in by_band))


def _recipes(survey: Survey) -> dict[str, Recipe]:
    return {item.key: item for _, item in _planned(survey) if isinstance(item, Recipe)}


def _round(recipe: Recipe) -> int:
    """Return the round in which a recipe is made: the one after all that guide it."""
    return max((_round(guide) + 1 for guide in recipe.guides), default=0)


def _design(
    survey: Survey,
    made: Mapping[str, WindowSet],
    derive: Callable[[dict[str, RealMap]], Mapping[str, Arrays]],
) -> Design:
    """Put the design together. Pure sets that lack W1 and W2 get them from W0, by `derive`."""
    sets = {
        (role, item): made[item.key] if isinstance(item, Recipe) else item
        for role, item in _planned(survey)
    }
    scalars = (s for (role, _), s in sets.items() if role in PURE_ROLES and not s.has_spins)
    derived = derive({scalar.keys[0]: scalar.w0 for scalar in scalars})
    for (role, item), window_set in sets.items():
        key = window_set.keys[0]
        if role not in PURE_ROLES:
            sets[role, item] = WindowSet(window_set.w0, keys=(key,))
        elif not window_set.has_spins:  # naming W1 and W2 after their W0 saves hashing them
            keys = [key, *(digest(key, name) for name in derived[key])]
            sets[role, item] = WindowSet.of([window_set.w0, *derived[key].values()], keys)
    windows = tuple(
        {
            role: BandWindows(tuple(sets[role, item] for item in by_band))
            for role, by_band in entry.windows.items()
        }
        for entry in survey.maps.values()
    )
    return Design(
        grid=survey.grid,
        bands=survey.bands,
        lmax_signal=survey.lmax_signal,
        formalisms=survey.pseudo_formalisms,
        fields=tuple(survey.pairing.fields.values()),
        windows=windows,
        coupled=survey.pairing.coupled,
    )


def _in_rounds(
    grid: Grid,
    context: Context,
    label: str,
    rounds: Sequence[Sequence[str]],
    compute: Callable[[str, Mapping[str, Arrays]], Arrays],
) -> dict[str, Arrays]:
    """Compute windows by their keys. Each sees the results of the rounds before its own."""
    results: dict[str, Arrays] = {}
    all_tasks = [
        WindowTasks(context, label, {key: digest(grid.key, label, key) for key in keys}, grid)
        for keys in rounds
    ]
    for tasks in all_tasks:
        results.update(tasks.everywhere(one_at_a_time(lambda key: compute(key, results))))
    context.world.wait()  # teams of another size may read them next
    log_counts(label, *all_tasks)
    return results


def _maps(arrays: Arrays) -> list[Map]:
    return [arrays[name] for name in MAPS if name in arrays]


def _report_convergence(recipes: Mapping[str, Recipe], results: Mapping[str, Arrays]) -> None:
    if steps := [len(arrays["history"]) for arrays in results.values() if len(arrays["history"])]:
        log.info("optimised in %d to %d steps", min(steps), max(steps))
    for key, arrays in results.items():
        if not arrays["converged"]:
            log.warning(
                "%s did not converge. Band powers stay unbiased, but errors may be larger: raise "
                "its `max_iterations`. %s",
                recipes[key].title, describe_history(arrays["history"]),
            )  # fmt: skip


def build_design(survey: Survey, context: Context) -> Design:
    """Make the windows of every map and band, or take them from the cache. All ranks call it."""
    grid, recipes = survey.grid, _recipes(survey)

    def make(key: str, earlier: Mapping[str, Arrays]) -> Arrays:
        guides = [WindowSet.of(_maps(earlier[g.key]), [g.key]) for g in recipes[key].guides]
        solution = recipes[key].make(grid, context.threads, guides)
        windows = dict(zip(MAPS, solution.windows.terms.values()))
        return windows | {"history": solution.history, "converged": np.array(solution.converged)}

    def derive(scalars: dict[str, RealMap]) -> dict[str, Arrays]:
        def differentiate(key: str, _: object) -> Arrays:
            inside = grid.subset(scalars[key] != 0)
            spins = derivatives(inside, scalars[key][grid.places(inside.pixels)], context.threads)
            return {name: grid.embed(inside.pixels, w) for name, w in zip(MAPS[1:], spins)}

        return _in_rounds(grid, context, "derivatives", [list(scalars)], differentiate)

    numbers = {key: _round(recipe) for key, recipe in recipes.items()}
    rounds = [[key for key in recipes if numbers[key] == n] for n in sorted(set(numbers.values()))]
    made = _in_rounds(grid, context, "windows", rounds, make)
    _report_convergence(recipes, made)
    return _design(survey, {key: WindowSet.on(grid, _maps(made[key])) for key in made}, derive)


def outline_design(survey: Survey) -> Design:
    """Return the design before any work, with blank windows that are shared as the real will be."""
    scalar, spin = (np.broadcast_to(zero, survey.grid.size) for zero in (0.0, 0j))
    blanks = {}
    for key, recipe in _recipes(survey).items():
        terms = [scalar, spin, spin] if recipe.has_spins else [scalar]
        blanks[key] = WindowSet.of(terms, (f"{key}/{k}" for k in range(len(terms))))
    return _design(survey, blanks, lambda keys: {key: {"w1": spin, "w2": spin} for key in keys})


def log_plan(survey: Survey, design: Design) -> None:
    """Log the size of the run, and the time that its windows will take if that is long."""
    log.info(
        "plan: %d map(s), %d pair(s), %s; %d window set(s) on %d rings; %d realisations, %d probes",
        len(survey.maps), len(survey.pairs), ", ".join(survey.formalisms), len(design.window_sets),
        len(survey.grid.all_rings.theta), survey.sampling.count, survey.sampling.probes,
    )  # fmt: skip
    if (seconds := sum(recipe.seconds() for recipe in _recipes(survey).values())) > WORTH_TELLING:
        sets, fewer = most_sets(survey), len(band_groups(survey.bands, "auto"))
        advice = f"; `bands_per_set: auto` takes {fewer} sets for {sets}, at about the same errors"
        log.info(
            "windows: about %d minute(s) of one core%s",
            math.ceil(seconds / 60), advice if sets >= 2 * fewer else "",
        )  # fmt: skip


def most_sets(survey: Survey) -> int:
    """Return the largest number of window sets that one map has in one role."""
    return max(len(set(sets)) for entry in survey.maps.values() for sets in entry.windows.values())


def needs(survey: Survey, design: Design) -> Needs:
    """State the memory, disk and tasks of this stage."""
    pixels, recipes = survey.grid.total, _recipes(survey).values()
    widths = {k: w.itemsize for s in design.window_sets for k, w in zip(s.keys, s.terms.values())}
    work = [recipe.work_bytes() for recipe in recipes]
    tasks = list(Counter(_round(recipe) for recipe in recipes if recipe.has_spins).values())
    if derived := {s for role, s in _planned(survey) if role in PURE_ROLES and not s.has_spins}:
        work.append(derivative_bytes(survey.grid))
        tasks.append(len(derived))
    if recipes and not tasks:
        tasks = [len(recipes)]
    size = pixels * sum(widths.values())
    return Needs(
        spread=max(work, default=0),
        maps=size,
        cached=size,
        written=size + 8 * pixels * len(widths) if Wanted.WINDOW_MAPS in survey.wanted else 0,
        tasks=tuple(tasks),
        uses_teams=bool(work),
    )
