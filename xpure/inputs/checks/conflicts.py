"""Settings that are each valid but do not work together."""

import logging
from collections.abc import Mapping
from itertools import combinations

import numpy as np

from xpure.config.schema import AnalyticWindow, Config, FilesWindow, MapSettings, OptimalWindow
from xpure.errors import InputError
from xpure.names import PURE_ROLES
from xpure.records.survey import SurveyMap
from xpure.sphere.distributed.team import Team
from xpure.sphere.grids.distance import ARCMIN
from xpure.sphere.grids.pixelisation import Pixelisation

log = logging.getLogger(__name__)


def _drawing(config: Config, settings: MapSettings, count: int) -> dict[str, bool]:
    """Say for each key that can make xpure draw skies whether it does so for this map."""
    return {
        "simulations.count": count > 0 and not settings.simulations,
        "covariance.probes": config.covariance.least_probes > 0,
        "simulations.mock_data": config.simulations.mock_data and settings.file is None,
    }


def _check_skies(config: Config, count: int) -> None:
    """Check that all maps get their skies in one way: from their own files, or from a theory."""
    with_files = [name for name, settings in config.maps.items() if settings.simulations]
    lacking = [name for name in config.maps if name not in with_files]
    if with_files and lacking:
        raise InputError(
            f"`maps.{with_files[0]}` has `simulations`, but `maps.{lacking[0]}` has none. Give "
            "them for all maps."
        )
    for settings in config.maps.values():
        for key, draws in _drawing(config, settings, count).items():
            if draws and config.theory is None:
                raise InputError(
                    f"`{key}` needs a sky to draw from. Add `theory`, as in {{name: planck2018}}."
                )


def _check_drawn_noise(config: Config, count: int) -> None:
    """Check that there is a model wherever noise has to be drawn."""
    given = [name for name, m in config.maps.items() if m.noise and m.noise.simulations]
    unmodelled = [name for name in given if not config.maps[name].has_noise_model]
    if unmodelled and config.covariance.probes:
        raise InputError(
            f"`covariance.probes` needs a model of the noise, but `maps.{unmodelled[0]}.noise` has "
            "only `simulations`. Remove the probes, or add a rough `uK_arcmin` and set "
            "`covariance.use: conditioned`."
        )
    for name, settings in config.maps.items():
        if settings.simulated_noise and settings.simulated_noise.simulations:
            raise InputError(
                f"`maps.{name}.simulated_noise` cannot have `simulations`. Move them to `noise`."
            )
        is_mock = config.simulations.mock_data and settings.file is None
        if name in given and (is_mock or settings.add_noise):
            raise InputError(
                f"`mock_data` and `add_noise` cannot draw from `maps.{name}.noise.simulations`. "
                "Give a simulated map as `file` instead."
            )
    for name, settings in config.maps.items():
        has_noise = settings.noise or settings.simulated_noise or settings.simulations
        if (count or config.covariance.probes) and settings.file and not has_noise:
            log.warning("`maps.%s` has no `noise`, so its errors hold sample variance alone.", name)


def _check_measured_filter(config: Config, name: str, count: int) -> None:
    """Refuse to draw maps for a filter that has no operator.

    Skies with a transfer function applied would have too little scatter.
    """
    settings = config.maps[name]
    drawing = _drawing(config, settings, count) | {f"maps.{name}.add_noise": settings.add_noise}
    if settings.simulations:  # which bring probes without the filter to their level
        del drawing["covariance.probes"]
    for key, draws in drawing.items():
        if draws:
            raise InputError(
                f"`{key}` needs to filter maps here, which `maps.{name}.filter` cannot do. "
                f"Remove it. For errors, give `maps.{name}.simulations`: sky and noise through "
                "your own pipeline."
            )
    if settings.noise and not (settings.noise.simulations or config.groups_of(name)):
        log.warning(
            "`maps.%s.filter` was measured on skies, and is only roughly right for noise, so "
            "this map's own spectra may be off by an error bar. Give `noise.simulations` from "
            "your pipeline, or use splits.",
            name,
        )


def _check_window(config: Config, sphere: Pixelisation, name: str, fields: str, role: str) -> None:
    """Check that a map has what its window in this role needs, and that its pixels suit it."""
    settings = config.maps[name]
    key, window = config.window(name, role)
    if isinstance(window, OptimalWindow) and fields != "T":
        needs = {
            f"`maps.{name}.noise: {{uK_arcmin: ...}}`": settings.has_noise_model,
            "`theory: {name: planck2018}`": config.theory is not None,
        }
        if missing := [need for need, is_met in needs.items() if not is_met]:
            raise InputError(
                f"`{key}` is {window.kind}, which needs a noise level and a theory. Add "
                f"{' and '.join(missing)}, or set `{key}: {{kind: analytic, length_arcmin: ...}}`."
            )
    if isinstance(window, AnalyticWindow):
        pixel = sphere.resolution / ARCMIN
        for which, length in (
            ("length_arcmin", window.length_arcmin),
            ("hole_length_arcmin", window.hole_length_arcmin),
        ):
            if length is not None and length < pixel:
                raise InputError(
                    f"`{key}.{which}` is {length:g}, shorter than a pixel ({pixel:.1f} arcmin at "
                    f"{sphere}), so it tapers nothing. Use {3 * pixel:.0f} or more."
                )
            if length is not None and length < 2 * pixel and role in PURE_ROLES:
                log.warning(
                    "`%s.%s` spans under two pixels, so E modes will leak into pure B.", key, which
                )
        if window.inverse_noise and not settings.has_noise_model:
            raise InputError(
                f"`{key}.inverse_noise` needs `maps.{name}.noise`. Add it, with `hits` or "
                "`covariance`."
            )
    if settings.premultiplied and role in PURE_ROLES:
        raise InputError(
            f"`maps.{name}.premultiplied` is true, but pure modes need the map without its window. "
            "Give the plain map, or set `formalisms: [standard]`."
        )
    if settings.premultiplied and (
        isinstance(window, OptimalWindow)
        or (isinstance(window, FilesWindow) and len(set(window.spin0)) > 1)
        or (role == "standard_b" and window != config.window(name, "standard")[1])
    ):
        raise InputError(
            f"`maps.{name}.premultiplied` needs one window for all bands, and for E and B. Change "
            f"`{key}`."
        )


def check_settings(
    config: Config, sphere: Pixelisation, fields: Mapping[str, str], count: int
) -> None:
    """Refuse settings that do not work together.

    `fields` are those of each map, and `count` is the number of realisations.
    """
    _check_skies(config, count)
    _check_drawn_noise(config, count)
    for name, settings in config.maps.items():
        if settings.filter and not settings.filter.has_operator:
            _check_measured_filter(config, name, count)
    for name, settings in config.maps.items():
        for role in config.roles(name, fields[name]):
            _check_window(config, sphere, name, fields[name], role)
        if settings.add_noise and not (settings.noise or settings.simulated_noise):
            raise InputError(f"`maps.{name}.add_noise` needs `maps.{name}.noise`. Add it.")
        for key in ("remove", "templates", "filter"):
            if settings.premultiplied and getattr(settings, key):
                raise InputError(
                    f"`maps.{name}.{key}` needs the map without its window. Remove it or "
                    "`premultiplied`."
                )
    for group, members in config.splits.items():
        if len({fields[member] for member in members}) > 1:
            raise InputError(
                f"the maps of `splits.{group}` hold different fields. Set the same `fields` for "
                "each."
            )


def check_overlap(maps: Mapping[str, SurveyMap], team: Team) -> None:
    """Refuse masks that share no pixel, be they of two maps or of T and P in one."""
    supports = [(name, inside) for name, e in maps.items() for inside in e.support.values()]
    pairs = list(combinations(supports, 2))
    overlaps = team.add(np.array([np.any(a & b) for (_, a), (_, b) in pairs], int))
    for ((first, _), (second, _)), overlap in zip(pairs, overlaps):
        if not overlap:
            other = "its own polarisation" if first == second else f"`maps.{second}`"
            raise InputError(
                f"the masks of `maps.{first}` and {other} share no pixel, so their cross-spectra "
                "do not exist. Analyse them in separate runs, or check the masks."
            )
