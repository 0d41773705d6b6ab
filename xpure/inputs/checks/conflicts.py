"""Settings that are each valid but do not work together."""

import logging
from collections.abc import Mapping
from itertools import combinations

import numpy as np

from xpure.config.schema import AnalyticWindow, Config, FilesWindow, OptimalWindow
from xpure.errors import InputError
from xpure.names import PURE_ROLES
from xpure.records.survey import SurveyMap
from xpure.sphere.distributed.team import Team
from xpure.sphere.grids.distance import ARCMIN
from xpure.sphere.grids.pixelisation import Pixelisation

log = logging.getLogger(__name__)


def _check_simulations(config: Config, count: int) -> None:
    maps = config.maps
    with_files = [name for name, settings in maps.items() if settings.simulations]
    if with_files and len(with_files) < len(maps):
        lacking = next(name for name in maps if name not in with_files)
        raise InputError(
            f"`maps.{with_files[0]}` has `simulations`, but `maps.{lacking}` has none. Give them "
            "for all maps."
        )
    unobserved = [name for name, settings in maps.items() if settings.file is None]
    if config.theory is None:
        for key, wanted in (
            ("simulations.count", count and not with_files),
            ("covariance.probes", config.covariance.probes),
            ("simulations.mock_data", config.simulations.mock_data and unobserved),
        ):
            if wanted:
                raise InputError(
                    f"`{key}` needs a sky to draw from. Add `theory`, as in {{name: planck2018}}."
                )
    correlated = [name for name, m in maps.items() if m.noise and m.noise.simulations]
    if correlated and config.covariance.probes:
        raise InputError(
            "`covariance.probes` needs a model of the noise, but "
            f"`maps.{correlated[0]}.noise` has `simulations`. Remove one of the two."
        )
    for name, settings in maps.items():
        drawn = settings.add_noise or (config.simulations.mock_data and settings.file is None)
        if settings.simulated_noise and settings.simulated_noise.simulations:
            raise InputError(
                f"`maps.{name}.simulated_noise` cannot have `simulations`. Move them to `noise`."
            )
        if drawn and name in correlated:
            raise InputError(
                f"`mock_data` and `add_noise` cannot draw from `maps.{name}.noise.simulations`. "
                "Give a simulated map as `file` instead."
            )
    if (count or config.covariance.probes) and not with_files:
        for name, settings in maps.items():
            if settings.file and not (settings.noise or settings.simulated_noise):
                log.warning(
                    "`maps.%s` has no `noise`, so its errors hold sample variance alone.", name
                )


def _check_filters(config: Config, count: int) -> None:
    """Those with no operator. Skies with a transfer applied would have too little scatter."""
    for name, own in config.maps.items():
        drawing = {
            "simulations.count": count and not own.simulations,
            "covariance.probes": config.covariance.probes,
            "simulations.mock_data": config.simulations.mock_data and own.file is None,
            f"maps.{name}.add_noise": own.add_noise,
        }
        for key in drawing if own.filter and not own.filter.has_operator else ():
            if drawing[key]:
                raise InputError(
                    f"`{key}` needs to filter maps here, which `maps.{name}.filter` cannot do. "
                    f"Remove it. For errors, give `maps.{name}.simulations`: sky and noise through "
                    "your own pipeline."
                )
        is_modelled = own.noise and not (own.noise.simulations or config.groups_of(name))
        if own.filter and not own.filter.has_operator and is_modelled:
            log.warning(
                "`maps.%s.filter` was measured on skies, and is only roughly right for noise, so "
                "this map's own spectra may be off by an error bar. Give `noise.simulations` from "
                "your pipeline, or use splits.",
                name,
            )


def _check_window(config: Config, sphere: Pixelisation, name: str, role: str) -> None:
    settings = config.maps[name]
    key, window = config.window(name, role)
    noise = settings.noise
    has_noise = bool(noise and noise.has_model)
    if isinstance(window, OptimalWindow):
        missing = [f"`maps.{name}.noise: {{uK_arcmin: ...}}`"] * (not has_noise)
        missing += ["`theory: {name: planck2018}`"] * (config.theory is None)
        if missing:
            raise InputError(
                f"`{key}` is {window.kind}, which needs a noise level and a theory. Add "
                f"{' and '.join(missing)}, or set `{key}: {{kind: analytic, length_arcmin: ...}}`."
            )
    if isinstance(window, AnalyticWindow):
        pixel = sphere.resolution / ARCMIN
        for which in ("length_arcmin", "hole_length_arcmin"):
            length = getattr(window, which)
            if length is not None and length < pixel:
                raise InputError(
                    f"`{key}.{which}` is {length:g}, shorter than a pixel ({pixel:.1f} arcmin at "
                    f"{sphere}), so it tapers nothing. Use {3 * pixel:.0f} or more."
                )
            if length is not None and length < 2 * pixel and role in PURE_ROLES:
                log.warning(
                    "`%s.%s` spans under two pixels, so E modes will leak into pure B.", key, which
                )
        if window.inverse_noise and not has_noise:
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
    _check_simulations(config, count)
    _check_filters(config, count)
    for name, settings in config.maps.items():
        for role in config.roles(name, fields[name]):
            _check_window(config, sphere, name, role)
        if settings.add_noise and not (settings.noise or settings.simulated_noise):
            raise InputError(f"`maps.{name}.add_noise` needs `maps.{name}.noise`. Add it.")
        for key in ("remove", "templates", "filter") if settings.premultiplied else ():
            if getattr(settings, key):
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
    supports = [(name, inside) for name, e in maps.items() for inside in e.support.values()]
    pairs = list(combinations(supports, 2))
    overlaps = team.add(np.array([np.any(a & b) for (_, a), (_, b) in pairs], int))
    for ((first, _), (second, _)), overlap in zip(pairs, overlaps):
        if not overlap:
            raise InputError(
                f"the masks of `maps.{first}` and `maps.{second}` share no pixel, so their "
                "cross-spectra do not exist. Analyse them in separate runs, or check the masks."
            )
