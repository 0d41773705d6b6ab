"""The shape of a run: resolution, bands, pixels and fields, known before any map is read."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from xpure.arrays import Array
from xpure.config import limits
from xpure.config.schema import Config, FilesWindow, MaskSettings
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.estimator.names import roles_of
from xpure.formats.healpix_file import HealpixFile
from xpure.formats.map_columns import stokes_columns
from xpure.formats.tables import read_edges
from xpure.pipeline.footprints import Sparse, build_mask, read_window_files
from xpure.pipeline.map_files import matching_files
from xpure.pipeline.sources import Sources
from xpure.sphere.grid import Grid
from xpure.windows.masks import Mask

log = logging.getLogger(__name__)

FIELDS_OF_STOKES = {"TQU": "TEB", "T": "T", "QU": "EB"}


@dataclass(frozen=True, eq=False)
class Layout:
    """`masks` and `window_files` are by (map name, role). A file window's mask is its support."""

    config: Config
    sources: Sources
    bands: Bands
    lmax: int
    lmax_signal: int
    grid: Grid
    fields: dict[str, str]
    masks: dict[tuple[str, str], Mask]
    window_files: dict[tuple[str, str], list[tuple[Sparse, ...]]]


def _resolution(config: Config) -> tuple[int, str]:
    if config.nside is not None:
        return config.nside, "`nside`"
    candidates = [(m.file, f"maps.{name}", m.ordering) for name, m in config.maps.items()]
    for name, settings in config.maps.items():
        key, mask = config.mask_of(name, "standard")
        candidates.append((mask.file, key, mask.ordering))
        key, window = config.window(name, "standard")
        if isinstance(window, FilesWindow):
            candidates.append((window.spin0[0], key, window.ordering))
        if settings.simulations is not None:
            first = matching_files(settings.simulations, f"maps.{name}.simulations")[0]
            candidates.append((first, f"maps.{name}", settings.ordering))
    for path, key, ordering in candidates:
        if path is not None:
            file = HealpixFile(path, key, ordering, card_first=True)
            return file.nside, file.label
    raise InputError("`nside` is missing, and no map or mask file gives it. Add it.")


def _edges(config: Config, nside: int, lmax_signal: int) -> list[int]:
    bins = config.bins
    if bins.width is not None:
        lmin, lmax = bins.lmin or 2, config.lmax or min(2 * nside, lmax_signal)
        edges = list(range(lmin, lmax + 2, bins.width))
        if len(edges) < 2:
            raise InputError(
                f"no band of `bins.width` {bins.width} fits between `bins.lmin` {lmin} and `lmax` "
                f"{lmax}. Lower the first two, or raise `lmax`."
            )
        return edges
    key = "`bins.file`" if bins.file else "`bins.edges`"
    edges = read_edges(bins.file, key) if bins.file else list(bins.edges or ())
    if len(edges) < 2 or edges[0] < 2 or np.any(np.diff(edges) <= 0):
        raise InputError(
            f"{key} must give two or more increasing edges, from l = 2 or above, but gives "
            f"{str(edges[:8])[:-1]}{', ...' * (len(edges) > 8)}]. Correct them."
        )
    if config.lmax is not None and edges[-1] - 1 > config.lmax:
        raise InputError(
            f"{key} reaches l = {edges[-1] - 1}, above `lmax` = {config.lmax}. Drop the last "
            "edges, or raise or remove `lmax`."
        )
    return edges


def resolve_bands(config: Config, nside: int) -> tuple[Bands, int, int]:
    """The bands, lmax and lmax_signal."""
    lmax_signal = config.lmax_signal or 3 * nside - 1
    if lmax_signal > 6 * nside:
        raise InputError(
            f"`lmax_signal` is {lmax_signal}, above the limit of 6 x `nside` = {6 * nside}. Lower "
            "it."
        )
    edges = _edges(config, nside, lmax_signal)
    lmax = config.lmax or edges[-1] - 1
    subject = (
        f"`lmax` is {lmax}" if config.lmax else f"`bins` reaches l = {lmax}, which sets `lmax`"
    )
    if lmax > 3 * nside - 1:
        raise InputError(
            f"{subject}, but `nside` {nside} resolves l only up to {3 * nside - 1}. Lower it."
        )
    if lmax > lmax_signal:
        raise InputError(
            f"{subject}, above `lmax_signal` = {lmax_signal}. Lower it, or raise `lmax_signal`."
        )
    if len(edges) - 1 > limits.BANDS:
        raise InputError(
            f"`bins` gives {len(edges) - 1} bands; the limit is {limits.BANDS}. Widen them."
        )
    weighting = config.bins.weighting
    bands = Bands(tuple(edges), weighting)
    if config.bins.guard:
        bands = Bands.with_guards(edges, weighting, min(lmax_signal, 3 * nside - 1))
    log.info(
        "  bins: %d bands of %s over l = %d to %d, solved with guards over %d to %d; sky up to %d",
        len(edges) - 1, weighting, edges[0], edges[-1] - 1, bands.edges[0], bands.top, lmax_signal,
    )  # fmt: skip
    return bands, lmax, lmax_signal


def _fields(config: Config, sources: Sources, name: str) -> str:
    settings, key = config.maps[name], f"maps.{name}"
    path = settings.file
    if path is None and settings.simulations is not None:
        path = matching_files(settings.simulations, f"{key}.simulations")[0]
    if path is None:
        return FIELDS_OF_STOKES[settings.fields or "TQU"]
    file = sources.open(path, key, settings.ordering, "map", card_first=True)
    held = "".join(stokes_columns(file, settings.columns))
    if (settings.fields or held) not in held:
        raise InputError(
            f"`{key}.fields` is {settings.fields}, but {path} holds only {held}. Remove the key."
        )
    return FIELDS_OF_STOKES[settings.fields or held]


def union_grid(nside: int, pixel_lists: Iterable[Array]) -> Grid:
    largest, *others = sorted({id(p): p for p in pixel_lists}.values(), key=len, reverse=True)
    for pixels in others:
        position = np.minimum(np.searchsorted(largest, pixels), len(largest) - 1)
        extra = pixels[largest[position] != pixels]
        if len(extra):
            largest = np.insert(largest, np.searchsorted(largest, extra), extra)
    return Grid(nside, largest)


def read_layout(config: Config) -> Layout:
    nside, nside_from = _resolution(config)
    sources = Sources(config.convert, nside, nside_from, config.convert.frame)
    bands, lmax, lmax_signal = resolve_bands(config, nside)
    fields = {name: _fields(config, sources, name) for name in config.maps}

    built: dict[MaskSettings | FilesWindow, Mask] = {}
    read: dict[FilesWindow, list[tuple[Sparse, ...]]] = {}
    masks, window_files = {}, {}
    for name in config.maps:
        for role in roles_of(config.formalisms, fields[name]):
            key, window = config.window(name, role)
            if isinstance(window, FilesWindow):
                if window not in read:
                    read[window] = read_window_files(sources, window, key)
                    supports = (part.pixels for entry in read[window] for part in entry)
                    built[window] = Mask(union_grid(nside, supports))
                masks[name, role], window_files[name, role] = built[window], read[window]
                continue
            key, settings = config.mask_of(name, role)
            if settings not in built:
                built[settings] = build_mask(sources, settings, key)
            masks[name, role] = built[settings]
    grid = union_grid(nside, (mask.grid.pixels for mask in built.values()))
    resolved = config.model_copy(update={"nside": nside, "lmax": lmax, "lmax_signal": lmax_signal})
    return Layout(resolved, sources, bands, lmax, lmax_signal, grid, fields, masks, window_files)
