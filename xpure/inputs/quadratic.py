"""The pixels, resolution and bands of the quadratic estimator, chosen to fit the memory."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from xpure.config.schema import Config, Quadratic
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.inputs.footprint import Footprint, support_of
from xpure.inputs.map_reader import coarse_sphere
from xpure.inputs.maps import MapShape
from xpure.names import QUADRATIC, QUADRATIC_ROLES
from xpure.parallel.resources import memory_limit
from xpure.quadratic.compression import ENTRIES, WIDTHS, centres
from xpure.quadratic.modes import likely_count
from xpure.records.survey import QuadraticPlan, Support, Survey
from xpure.sphere.grid import Grid

log = logging.getLogger(__name__)

USUAL_LMAX = 191  # from here on, pseudo-spectra lose little
# Few values are worth a finer grid than the bands need. Many take a core over ten minutes.
FEW_VALUES, MANY_VALUES = 4000, 20_000
SPARE_BYTES = 5e8  # for all but the large arrays


def check_quadratic(config: Config, shapes: Mapping[str, MapShape]) -> None:
    if QUADRATIC not in config.formalisms:
        return
    if config.theory is None:
        raise InputError(
            "the quadratic estimator weighs maps by a `theory`. Add one, as in {name: planck2018}."
        )
    for name, own in config.maps.items():
        if own.filter and not own.filter.has_operator:
            raise InputError(
                f"the quadratic estimator needs `maps.{name}.filter` as an operator, which "
                "simulations and transfer files are not. Give its `matrix`, or use another "
                "formalism."
            )
        if shapes[name].is_converted:
            raise InputError(
                f"`maps.{name}` is converted, which rings at the mask's edge and would bias the "
                "quadratic estimator. Keep the map's own `nside` and frame: `quadratic.nside` "
                "compresses it exactly."
            )
        if (own.file or own.simulations or own.noise) and not (own.noise and own.noise.has_model):
            log.warning(
                "`maps.%s` has no noise level, so the quadratic estimator weighs it as noiseless. "
                "If it is not, its errors are far larger than need be: set `noise.uK_arcmin`.",
                name,
            )


def _pixels(grid: Grid, footprint: Footprint) -> Support:
    """Those above the mask's threshold that are not bad."""
    roles = [role for role in dict.fromkeys(QUADRATIC_ROLES.values()) if role in footprint.masks]
    both = footprint.cores, footprint.masks
    core, good = (support_of({role: own[role] for role in roles}, grid) for own in both)
    return {part: core[part] & good[part] for part in core}


def _errors_from(config: Config, survey: Survey) -> str:
    """The user's simulations know more of the noise than any model here does."""
    has_own = any(entry.simulations or entry.noise_maps for entry in survey.maps.values())
    is_sampled = has_own or config.covariance.use == "monte_carlo"
    return "MONTE_CARLO" if is_sampled and survey.sampling.errors_from == "MONTE_CARLO" else "EXACT"


@dataclass(frozen=True, eq=False)
class _Planner:
    config: Config
    survey: Survey
    pixels: Mapping[str, Support]

    def _size(self, inside: Support, nside: int | None) -> int:
        def count(part: str) -> int:
            own = self.survey.grid.subset(inside[part])
            return len(centres(own, coarse_sphere(nside))) if nside else own.size

        return sum(WIDTHS[part] * count(part) for part in inside)

    def _bands(self, lmax: int) -> Bands:
        """The guard above is no wider than the patch needs, as its modes are the most."""
        survey, whole = self.survey, self.survey.bands
        ends = whole.ell_max[whole.ell_max <= max(lmax, whole.ell_max[0])] + 1
        edges = [int(whole.ell_min[0]), *ends.tolist()]
        if not self.config.bins.guard:
            return Bands(tuple(edges), whole.weighting)
        reach = edges[-1] - 1 + int(np.ceil(3 / np.sqrt(survey.grid.sky_fraction())))
        top = min(reach, survey.lmax_signal, survey.grid.sphere.band_limit)
        return Bands.with_guards(edges, whole.weighting, top)

    def at(self, nside: int, lmax: int | None) -> QuadraticPlan:
        survey, coarse, names = self.survey, coarse_sphere(nside), list(self.survey.maps)
        kinds = {}  # maps that are likely to share their weights count once
        for members in survey.pairing.alike:
            channels = [survey.maps[names[i]].channel for i in members]
            kind = channels[0].sky_key, *(own.noise_key for own in channels)
            inside = self.pixels[channels[0].name]
            kinds[kind, *(own.tobytes() for own in inside.values())] = channels[0], inside
        whole = [self._size(inside, None) for _, inside in kinds.values()]
        sizes = whole
        if coarse.size < survey.grid.sphere.size:
            sizes = [self._size(inside, nside) for _, inside in kinds.values()]
        is_compressed = sizes != whole
        bands = self._bands(lmax or min(USUAL_LMAX, 2 * nside if is_compressed else USUAL_LMAX))
        fraction = survey.grid.sky_fraction()
        seen = np.array([likely_count(bands, band, fraction) for band in range(len(bands))])
        modes, rows = np.diff(np.square(bands.edges)), [len(c.fields) for c, _ in kinds.values()]
        nbytes = 8 * (np.dot(rows, sizes) * seen.sum() + seen @ (modes * (seen < modes)))
        nbytes += is_compressed * 12 * ENTRIES * sum(whole)
        return QuadraticPlan(
            bands,
            self.pixels,
            coarse if is_compressed else None,
            max(sizes),
            float(nbytes),
            _errors_from(self.config, survey),
        )

    def needed(self, plan: QuadraticPlan) -> float:
        return self.survey.nbytes + SPARE_BYTES + plan.nbytes + 8 * plan.size**2


def _resolves(plan: QuadraticPlan) -> bool:
    return plan.coarse is None or plan.bands.ell_max[-1] <= plan.coarse.band_limit


def _choose(planner: _Planner, settings: Quadratic) -> tuple[int, QuadraticPlan]:
    at, (limit, source) = cache(lambda nside: planner.at(nside, settings.lmax)), memory_limit(1)
    nside = settings.nside or 1
    if settings.nside is None:
        top = planner.at(1, settings.lmax or USUAL_LMAX).bands.ell_max[-1]
        while at(nside).coarse and (2 * nside < top or at(2 * nside).size <= FEW_VALUES):
            nside *= 2
        while (at(nside).size > MANY_VALUES or planner.needed(at(nside)) > limit) and (
            nside > 1 and _resolves(at(nside // 2))
        ):
            nside //= 2
    if not _resolves(plan := at(nside)):
        raise InputError(
            f"`quadratic.nside` is {nside}, which resolves l up to {3 * nside - 1}, but its bands "
            f"reach {plan.bands.ell_max[-1]}. Raise it, or lower `quadratic.lmax` or the bands."
        )
    if planner.needed(plan) > limit:
        halves = (nside >> n for n in range(1, nside.bit_length()))
        fits = next((n for n in halves if planner.needed(planner.at(n, None)) <= limit), 1)
        raise InputError(
            f"the quadratic estimator needs about {planner.needed(plan) / 1e9:.1f} GB on a node "
            f"for {plan.size} values, but {source} is {limit / 1e9:.2f} GB. "
            f"`quadratic: {{nside: {fits}, lmax: {2 * fits}}}` would fit. Set that, or ask for "
            "more memory."
        )
    return nside, plan


def with_quadratic(
    config: Config, survey: Survey, footprints: Mapping[str, Footprint]
) -> tuple[Survey, Config]:
    """The survey with its plan, and the config with the choices that were made."""
    if QUADRATIC not in config.formalisms:
        return survey, config
    settings, first = config.quadratic or Quadratic(), survey.bands.ell_max[0]
    if (settings.lmax or first) < first:
        raise InputError(
            f"`quadratic.lmax` is {settings.lmax}, but the first band ends at {first}. Raise it."
        )
    pixels = {name: _pixels(survey.grid, own) for name, own in footprints.items()}
    nside, plan = _choose(_Planner(config, survey, pixels), settings)
    lmax, last = int(plan.bands.ell_max[-1]), survey.bands.ell_max[-1]
    log.info(
        "  quadratic: %d bands up to l = %d, from %d values a map: %s",
        plan.bands.reported_count, lmax, plan.size,
        f"its pixels compressed to {plan.coarse}" if plan.coarse else "its own pixels",
    )  # fmt: skip
    if lmax < last and not (settings.lmax or survey.pseudo_formalisms):
        log.warning(
            "the quadratic estimator stops at l = %d, and nothing estimates the bands up to %d. "
            "Add hybrid to `formalisms`, or set `quadratic.lmax`.",
            lmax, last,
        )  # fmt: skip
    settled = config.model_copy(update={"quadratic": Quadratic(nside=nside, lmax=lmax)})
    return replace(survey, quadratic=plan), settled
