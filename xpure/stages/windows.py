"""Builds every distinct window once, spread over teams, and shares the results."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from xpure.arrays import Map, RealMap
from xpure.digest import digest
from xpure.estimator.design import BandWindows, Design, WindowSet
from xpure.names import PURE_ROLES
from xpure.records.survey import Survey, Wanted
from xpure.sphere.grids.grid import Grid
from xpure.stages.window_cache import MAPS, load_windows, store_windows
from xpure.tasks.cache import Arrays
from xpure.tasks.context import Context, Needs
from xpure.windows.optimal import describe_history
from xpure.windows.recipes import Recipe
from xpure.windows.sharing import band_groups
from xpure.windows.tapers import derivative_bytes, derivatives

log = logging.getLogger(__name__)

WORTH_TELLING = 30  # seconds


def _planned(survey: Survey) -> list[tuple[str, WindowSet | Recipe]]:
    """Each distinct use of a window set or recipe, with its role."""
    roles = (item for entry in survey.maps.values() for item in entry.windows.items())
    return list(dict.fromkeys((role, item) for role, by_band in roles for item in by_band))


def _recipes(survey: Survey) -> list[Recipe]:
    return list(dict.fromkeys(item for _, item in _planned(survey) if isinstance(item, Recipe)))


def _design(
    survey: Survey,
    make: Callable[[dict[str, Recipe]], Mapping[str, WindowSet]],
    derive: Callable[[dict[str, RealMap]], Mapping[str, Arrays]],
) -> Design:
    """Recipes are made, and then the pure sets that lack W1 and W2 get them as derivatives."""
    planned = _planned(survey)
    made = make({item.key: item for _, item in planned if isinstance(item, Recipe)})
    sets = {
        (role, item): made[item.key] if isinstance(item, Recipe) else item for role, item in planned
    }
    spins = derive(
        {s.keys[0]: s.w0 for (role, _), s in sets.items() if role in PURE_ROLES and not s.has_spins}
    )
    for (role, item), s in sets.items():
        if role not in PURE_ROLES:
            sets[role, item] = WindowSet(s.w0, keys=s.keys[:1])
        elif not s.has_spins:  # naming W1 and W2 after their W0 saves hashing them
            keys = [s.keys[0], *(digest(s.keys[0], name) for name in spins[s.keys[0]])]
            sets[role, item] = WindowSet.of([s.w0, *spins[s.keys[0]].values()], keys)
    windows = tuple(
        {
            role: BandWindows(tuple(sets[role, item] for item in own))
            for role, own in entry.windows.items()
        }
        for entry in survey.maps.values()
    )
    fields = tuple(entry.channel.fields for entry in survey.maps.values())
    setting = survey.grid, survey.bands, survey.lmax_signal, survey.pseudo_formalisms
    return Design(*setting, fields, windows, survey.pairing.coupled)


Jobs = Mapping[str, Callable[[], Arrays]]


def _spread(
    ready: Callable[[Mapping[str, Arrays]], Jobs], grid: Grid, context: Context, label: str
) -> dict[str, Arrays]:
    """In rounds: `ready` gives the jobs that can be done once some are."""
    peers, done, computed = context.peers, dict[str, Arrays](), 0
    while jobs := {key: job for key, job in ready(done).items() if key not in done}:
        own = {}
        for key in context.my_share(list(jobs), label):
            entry = digest(grid.key, label, key)
            arrays = load_windows(context.cache, grid, entry)
            if arrays is None:
                arrays, computed = jobs[key](), computed + 1
                store_windows(context.cache, grid, entry, arrays)
            own[key] = arrays
        done |= {key: peers.share(own.pop(key, {}), peers.owner(i)) for i, key in enumerate(jobs)}
    context.world.wait()
    computed = sum(peers.gather(computed))
    if done:
        log.info("%s: %d computed, %d from the cache", label, computed, len(done) - computed)
    return done


def _maps(arrays: Arrays) -> list[Map]:
    return [arrays[name] for name in MAPS if name in arrays]


def _make(recipe: Recipe, grid: Grid, threads: int, made: Mapping[str, Arrays]) -> Arrays:
    guides = [WindowSet.of(_maps(made[own.key]), [own.key]) for own in recipe.guides]
    solution = recipe.make(grid, threads, guides)
    windows = {f"w{spin}": window for spin, window in solution.windows.terms.items()}
    return windows | {"history": solution.history, "converged": np.array(solution.converged)}


def _derive(grid: Grid, w0: RealMap, threads: int) -> Arrays:
    inside = grid.subset(w0 != 0)
    spins = derivatives(inside, w0[grid.places(inside.pixels)], threads)
    return {f"w{k}": grid.embed(inside.pixels, w) for k, w in enumerate(spins, 1)}


def _report_convergence(recipes: Mapping[str, Recipe], results: Mapping[str, Arrays]) -> None:
    steps = [len(arrays["history"]) for arrays in results.values() if len(arrays["history"])]
    if steps:
        log.info("optimised in %d to %d steps", min(steps), max(steps))
    for key, arrays in results.items():
        if not arrays["converged"]:
            log.warning(
                "%s did not converge. Band powers stay unbiased, but errors may be larger: raise "
                "its `max_iterations`. %s",
                recipes[key].title,
                describe_history(arrays["history"].real),
            )


def build_design(survey: Survey, context: Context) -> Design:
    grid, threads = survey.grid, context.threads

    def make(recipes: dict[str, Recipe]) -> dict[str, WindowSet]:
        def ready(made: Mapping[str, Arrays]) -> Jobs:
            return {
                key: partial(_make, recipe, grid, threads, made)
                for key, recipe in recipes.items()
                if all(own.key in made for own in recipe.guides)
            }

        made = _spread(ready, grid, context, "windows")
        _report_convergence(recipes, made)
        return {key: WindowSet.on(grid, _maps(arrays)) for key, arrays in made.items()}

    def derive(scalars: dict[str, RealMap]) -> dict[str, Arrays]:
        jobs = {key: partial(_derive, grid, w0, threads) for key, w0 in scalars.items()}
        return _spread(lambda _: jobs, grid, context, "derivatives")

    return _design(survey, make, derive)


def outline_design(survey: Survey) -> Design:
    """The design before any work: its windows are blank, but shared as the real ones will be."""
    scalar, spin = (np.broadcast_to(zero, survey.grid.size) for zero in (0.0, 0j))

    def blank(recipe: Recipe) -> WindowSet:
        terms = [scalar, spin, spin] if recipe.has_spins else [scalar]
        return WindowSet.of(terms, (f"{recipe.key}/{k}" for k in range(len(terms))))

    return _design(
        survey,
        lambda recipes: {key: blank(recipe) for key, recipe in recipes.items()},
        lambda scalars: {key: {"w1": spin, "w2": spin} for key in scalars},
    )


def log_time(survey: Survey) -> None:
    if (seconds := sum(recipe.seconds() for recipe in _recipes(survey))) > WORTH_TELLING:
        sets = max(len(set(own)) for e in survey.maps.values() for own in e.windows.values())
        pays = sets >= 2 * (fewer := len(band_groups(survey.bands, "auto")))
        log.info(
            "windows: about %.0f minute(s) of one core%s",
            np.ceil(seconds / 60),
            f"; `bands_per_set: auto` takes {fewer} sets for {sets}, at about the same errors"
            * pays,
        )


def _round(recipe: Recipe) -> int:
    return max((_round(guide) + 1 for guide in recipe.guides), default=0)


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    total, recipes = survey.grid.total, _recipes(survey)
    widths = {k: w.itemsize for s in design.window_sets for k, w in zip(s.keys, s.terms.values())}
    work = [recipe.work_bytes() for recipe in recipes]
    tasks = list(Counter(_round(own) for own in recipes if own.has_spins).values())
    if derived := {s for role, s in _planned(survey) if role in PURE_ROLES and not s.has_spins}:
        work.append(derivative_bytes(survey.grid))
        tasks.append(len(derived))
    size, saved = total * sum(widths.values()), Wanted.WINDOW_MAPS in survey.wanted
    return Needs(
        spread=max(work, default=0),
        maps=size,
        cached=size,
        written=saved * (size + 8 * total * len(widths)),
        tasks=tuple(tasks or [len(recipes)] * bool(recipes)),
    )
