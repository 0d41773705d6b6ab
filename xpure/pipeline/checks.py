"""Settings that are each valid but do not work together. All are caught before heavy work."""

import importlib.util
import logging
from itertools import combinations

import numpy as np

from xpure.arrays import Array
from xpure.config.schema import AnalyticWindow, Config, FilesWindow, MultipoleRange, OptimalWindow
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.estimator.names import PURE_ROLES, roles_of
from xpure.pipeline.instrument import ARCMIN
from xpure.pipeline.layout import Layout
from xpure.pipeline.survey import Survey
from xpure.windows.tapers import edge_height

log = logging.getLogger(__name__)

SHARP_EDGE = 0.4  # of the window's peak


def bands_in(bands: Bands, span: MultipoleRange, key: str) -> Array:
    """The reported bands that lie wholly within a range."""
    inside = (bands.ell_min >= (span.lmin or 0)) & (bands.ell_max <= (span.lmax or np.inf))
    if not inside.any():
        raise InputError(
            f"no band of `bins` lies wholly between `{key}.lmin` and `{key}.lmax`. Widen the range."
        )
    return np.flatnonzero(inside)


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
            "`covariance.probes` holds only for noise that is independent between pixels, but "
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
    use = config.covariance.use
    if (use == "trace" and not config.covariance.probes) or (use == "monte_carlo" and count < 2):
        needed = "covariance.probes" if use == "trace" else "simulations.count"
        raise InputError(f"`covariance.use` is {use}, which is not computed. Set `{needed}`.")
    if config.sacc and importlib.util.find_spec("sacc") is None:
        raise InputError("`sacc: true` needs the sacc library. Install it: pip install sacc")
    if config.sacc and unobserved and not config.simulations.mock_data:
        raise InputError(
            f"`sacc: true` needs band powers of every map, but `maps.{unobserved[0]}` has no "
            "`file`. Add one, or set `simulations.mock_data: true`."
        )
    if (count or config.covariance.probes) and not with_files:
        for name, settings in maps.items():
            if settings.file and not (settings.noise or settings.simulated_noise):
                log.warning(
                    "`maps.%s` has no `noise`, so its errors hold sample variance alone.", name
                )


def _check_window(layout: Layout, name: str, role: str) -> None:
    config, settings = layout.config, layout.config.maps[name]
    key, window = config.window(name, role)
    noise = settings.noise
    has_noise = bool(noise and (noise.uK_arcmin or noise.uK_per_hit or noise.covariance))
    if isinstance(window, OptimalWindow):
        missing = [f"`maps.{name}.noise: {{uK_arcmin: ...}}`"] * (not has_noise)
        missing += ["`theory: {name: planck2018}`"] * (config.theory is None)
        if missing:
            raise InputError(
                f"`{key}` is {window.kind}, which needs a noise level and a theory. Add "
                f"{' and '.join(missing)}, or set `{key}: {{kind: analytic, length_arcmin: ...}}`."
            )
    if isinstance(window, AnalyticWindow):
        pixel = layout.grid.resolution / ARCMIN
        for which in ("length_arcmin", "hole_length_arcmin"):
            length = getattr(window, which)
            if length is not None and length < pixel:
                raise InputError(
                    f"`{key}.{which}` is {length:g}, shorter than a pixel ({pixel:.1f} arcmin at "
                    f"Nside {layout.grid.nside}), so it tapers nothing. Use {3 * pixel:.0f} or "
                    "more."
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


def check_layout(layout: Layout, count: int) -> None:
    config = layout.config
    _check_simulations(config, count)
    bands_in(layout.bands, config.null_tests, "null_tests")
    bands_in(layout.bands, config.rotation, "rotation")
    for name, settings in config.maps.items():
        for role in roles_of(config.formalisms, layout.fields[name]):
            _check_window(layout, name, role)
        if settings.add_noise and not (settings.noise or settings.simulated_noise):
            raise InputError(f"`maps.{name}.add_noise` needs `maps.{name}.noise`. Add it.")
        if settings.premultiplied and settings.remove:
            raise InputError(
                f"`maps.{name}.remove` needs the map without its window. Remove it or "
                "`premultiplied`."
            )
    for group, members in config.splits.items():
        if len({layout.fields[member] for member in members}) > 1:
            raise InputError(
                f"the maps of `splits.{group}` hold different fields. Set the same `fields` for "
                "each."
            )


def check_survey(survey: Survey) -> None:
    grid = survey.grid
    supports = [(name, inside) for name, e in survey.maps.items() for inside in e.support.values()]
    for (first, a), (second, b) in combinations(supports, 2):
        if not np.any(a & b):
            raise InputError(
                f"the masks of `maps.{first}` and `maps.{second}` share no pixel, so their "
                "cross-spectra do not exist. Analyse them in separate runs, or check the masks."
            )
    for name, entry in survey.maps.items():
        for role, mask in entry.masks.items():
            key, window = survey.config.window(name, role)
            noise = entry.channel.noise
            if noise is not None and (
                isinstance(window, OptimalWindow) or getattr(window, "inverse_noise", False)
            ):
                inside = noise.part(grid.places(mask.grid.pixels))
                uses_t = role == "temperature" and isinstance(window, AnalyticWindow)
                if not np.all((inside["TT"] if uses_t else inside["QQ"] + inside["UU"]) > 0):
                    raise InputError(
                        f"`{key}` weighs pixels by their noise, but `maps.{name}.noise` is 0 in "
                        "some. Give a level above 0, or choose a plain analytic window."
                    )
            if role not in PURE_ROLES or isinstance(window, AnalyticWindow | OptimalWindow):
                continue
            if role in entry.file_windows:
                scalars = {id(s): s.w0 for s in entry.file_windows[role] if s.w1 is None}.values()
                heights = [edge_height(grid.subset(w != 0), w[w != 0]) for w in scalars]
            else:
                heights = [
                    edge_height(
                        mask.grid, np.ones(mask.grid.size) if mask.weights is None else mask.weights
                    )
                ]
            if max(heights, default=0) > 0.999:
                raise InputError(
                    f"`{key}` is not tapered, so it cannot separate E from B. Use `kind: optimal`, "
                    "or `kind: analytic` with a `length_arcmin`."
                )
            if max(heights, default=0) > SHARP_EDGE:
                log.warning(
                    "`%s` is at %.0f%% of its peak on its edge, so E modes will leak into pure B. "
                    "Taper it.",
                    key,
                    100 * max(heights),
                )
