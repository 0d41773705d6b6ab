"""The pixels, resolution and bands of the quadratic estimator, chosen to fit the memory."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from xpure.arrays import Flags
from xpure.config.schema import Config, Quadratic
from xpure.digest import digest
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.inputs.maps.footprint import Footprint, support_of
from xpure.inputs.maps.map_input import MapShape
from xpure.inputs.maps.reader import coarse_sphere
from xpure.names import QUADRATIC, QUADRATIC_ROLES
from xpure.parallel.resources import memory_limit
from xpure.quadratic.compression import BYTES_PER_VALUE, WIDTHS, centres
from xpure.quadratic.modes import likely_count
from xpure.records.survey import QuadraticPlan, Support, Survey
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.pixelisation import Pixelisation

log = logging.getLogger(__name__)

USUAL_LMAX = 191  # from here on, pseudo-spectra lose little
# Few values are worth a finer grid than the bands need. Many take a core over ten minutes.
FEW_VALUES, MANY_VALUES = 4000, 20_000
SPARE_BYTES = 5e8  # for all but the large arrays


def check_quadratic(config: Config, shapes: Mapping[str, MapShape]) -> None:
    """Check that the maps and settings suit the quadratic estimator, if it is asked for."""
    if QUADRATIC not in config.formalisms:
        if config.quadratic is not None:
            log.warning("`quadratic` is set, but does nothing. Add quadratic to `formalisms`.")
        return
    if config.theory is None:
        raise InputError(
            "the quadratic estimator weighs maps by a `theory`. Add one, as in {name: planck2018}."
        )
    unused = {
        "covariance.probes": config.covariance.probes,
        "coupling.write_unbinned": config.coupling.write_unbinned,
    }
    for key, is_set in unused.items():
        if is_set and config.formalisms == (QUADRATIC,):
            log.warning("`%s` serves only pseudo-spectra, and `formalisms` has none.", key)
    for name, settings in config.maps.items():
        if settings.filter and not settings.filter.has_operator:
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
        if (
            settings.file or settings.simulations or settings.noise
        ) and not settings.has_noise_model:
            log.warning(
                "`maps.%s` has no noise level, so the quadratic estimator weighs it as noiseless. "
                "If it is not, band powers scatter far more than need be, and than the exact "
                "errors say. Set `noise.uK_arcmin`.",
                name,
            )


def _pixels(grid: Grid, footprint: Footprint) -> Support:
    """Flag the pixels that the estimator uses: those above the mask's threshold, and not bad."""
    roles = [role for role in dict.fromkeys(QUADRATIC_ROLES.values()) if role in footprint.masks]
    core = support_of({role: footprint.cores[role] for role in roles}, grid)
    good = support_of({role: footprint.masks[role] for role in roles}, grid)
    return {part: core[part] & good[part] for part in core}


@dataclass(frozen=True, eq=False)
class _Planner:
    """Works out the bands and the memory of the estimator, on the `pixels` of each map."""

    config: Config
    survey: Survey
    pixels: Mapping[str, Support]

    @cached_property
    def _kinds(self) -> list[Support]:
        """The pixels of each set of maps that is likely to share its weights."""
        entries, kinds = list(self.survey.maps.values()), {}
        for members in self.survey.pairing.alike:
            channels = [entries[i].weighed_as or entries[i].channel for i in members]
            inside = self.pixels[channels[0].name]
            noises = sorted({channel.noise.key for channel in channels if channel.noise})
            kinds[digest(channels[0].sky_key, noises, inside)] = inside
        return list(kinds.values())

    def _sizes(self, coarse: Pixelisation | None) -> list[int]:
        """Count the real values in each kind of map, compressed to the `coarse` pixels if given."""

        def count(inside: Flags) -> int:
            observed = self.survey.grid.subset(inside)
            return len(centres(observed, coarse)) if coarse else observed.size

        return [
            sum(WIDTHS[part] * count(inside) for part, inside in kind.items())
            for kind in self._kinds
        ]

    def bands(self, lmax: int) -> Bands:
        """Return the run's bands that end by `lmax`, and at least the first.

        The guard band above has the most modes, so it is as narrow as can be.
        """
        survey, whole = self.survey, self.survey.bands
        ends = whole.ell_max[whole.ell_max <= max(lmax, whole.ell_max[0])] + 1
        edges = [int(whole.ell_min[0]), *ends.tolist()]
        if not self.config.bins.guard:
            return Bands(tuple(edges), whole.weighting)
        reach = edges[-1] - 1 + int(np.ceil(3 / np.sqrt(survey.grid.sky_fraction())))
        top = min(reach, survey.lmax_signal, survey.grid.sphere.band_limit)
        return Bands.with_guards(edges, whole.weighting, top)

    def _bytes(self, bands: Bands, sizes: list[int]) -> float:
        """Estimate the bytes of the weights and of the combinations of modes on a small patch."""
        fraction = self.survey.grid.sky_fraction()
        modes = np.diff(np.square(bands.edges))  # the sum of 2l + 1 in each band
        seen = np.array([likely_count(bands, band, fraction) for band in range(len(bands))])
        fields = [sum(WIDTHS[part] for part in kind) for kind in self._kinds]
        return 8.0 * (np.dot(fields, sizes) * seen.sum() + seen @ (modes * (seen < modes)))

    def at(self, nside: int, lmax: int | None) -> QuadraticPlan:
        """Return the plan for maps compressed to this Nside, if that is coarser than theirs."""
        coarse = coarse_sphere(nside)
        whole = self._sizes(None)
        sizes = self._sizes(coarse) if coarse.size < self.survey.grid.sphere.size else whole
        is_compressed = sizes != whole
        default_lmax = min(USUAL_LMAX, 2 * nside) if is_compressed else USUAL_LMAX
        bands = self.bands(lmax or default_lmax)
        return QuadraticPlan(
            bands,
            self.pixels,
            coarse if is_compressed else None,
            max(sizes),
            self._bytes(bands, sizes) + (BYTES_PER_VALUE * sum(whole) if is_compressed else 0),
        )

    def needed(self, plan: QuadraticPlan) -> float:
        """Estimate the bytes that a node needs for a plan, with the inputs."""
        return self.survey.memory.holds + SPARE_BYTES + plan.nbytes + 8 * plan.size**2


def _resolves(plan: QuadraticPlan) -> bool:
    """Say whether a plan's pixels resolve all its bands."""
    return plan.coarse is None or plan.bands.ell_max[-1] <= plan.coarse.band_limit


def _default_nside(planner: _Planner, lmax: int | None, limit: float) -> int:
    """Choose an Nside that resolves the bands well, and lower it while it costs too much.

    `limit` is the memory, in bytes.
    """
    at = cache(lambda nside: planner.at(nside, lmax))
    top = planner.bands(lmax or USUAL_LMAX).ell_max[-1]

    def is_large(plan: QuadraticPlan) -> bool:
        return plan.size > MANY_VALUES or planner.needed(plan) > limit

    nside = 1
    while at(nside).coarse and (2 * nside < top or at(2 * nside).size <= FEW_VALUES):
        nside *= 2
    while nside > 1 and is_large(at(nside)) and _resolves(at(nside // 2)):
        nside //= 2
    return nside


def _what_would_fit(planner: _Planner, nside: int, limit: float) -> str:
    """Return advice on the highest lower Nside that fits in `limit` bytes."""
    for lower in (nside >> n for n in range(1, nside.bit_length())):
        plan = planner.at(lower, None)
        if _resolves(plan) and planner.needed(plan) <= limit:
            return (
                f"`quadratic: {{nside: {lower}, lmax: {plan.bands.ell_max[-1]}}}` would fit. Set "
                "that, or ask for more memory."
            )
    return "No resolution that fits holds the first band. Lower it, or ask for more memory."


def _choose(planner: _Planner, settings: Quadratic) -> tuple[int, QuadraticPlan]:
    """Return the Nside and its plan, and refuse settings that miss the bands or the memory."""
    if settings.lmax and settings.lmax < planner.survey.bands.ell_max[0]:
        raise InputError(
            f"`quadratic.lmax` is {settings.lmax}, but the first band ends at "
            f"{planner.survey.bands.ell_max[0]}. Raise it."
        )
    limit, source = memory_limit(1)
    nside = settings.nside or _default_nside(planner, settings.lmax, limit)
    plan = planner.at(nside, settings.lmax)
    if not _resolves(plan):
        raise InputError(
            f"`quadratic.nside` is {nside}, which resolves l up to {3 * nside - 1}, but its bands "
            f"reach {plan.bands.ell_max[-1]}. Raise it, or lower `quadratic.lmax` or the bands."
        )
    if (needed := planner.needed(plan)) > limit:
        raise InputError(
            f"the quadratic estimator needs about {needed / 1e9:.1f} GB on a node for {plan.size} "
            f"values, but {source} is {limit / 1e9:.2f} GB. "
            + _what_would_fit(planner, nside, limit)
        )
    return nside, plan


def with_quadratic(
    config: Config, survey: Survey, footprints: Mapping[str, Footprint]
) -> tuple[Survey, Config]:
    """Return the survey with the estimator's plan, and the config with the choices made."""
    if QUADRATIC not in config.formalisms:
        return survey, config
    settings = config.quadratic or Quadratic()
    pixels = {name: _pixels(survey.grid, footprint) for name, footprint in footprints.items()}
    nside, plan = _choose(_Planner(config, survey, pixels), settings)
    lmax, last = int(plan.bands.ell_max[-1]), survey.bands.ell_max[-1]
    log.info(
        "quadratic: %d bands up to l = %d, from %d values a map: %s",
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
