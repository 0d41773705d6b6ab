"""The bands of a run, and its ranges of l."""

import logging
from collections.abc import Sequence, Set

import numpy as np

from xpure import limits
from xpure.config.schema import Config
from xpure.errors import InputError, abridged
from xpure.estimator.bands import Bands
from xpure.formats.tables.bins_file import read_edges
from xpure.sphere.grids.pixelisation import Pixelisation

log = logging.getLogger(__name__)


def _cut(edges: list[int], top: int, reason: str) -> list[int]:
    """Return the edges of those bands of a file that end by l = `top`, starting from l = 2.

    One file then serves many resolutions. `reason` says in messages what sets `top`.
    """
    kept = sorted({max(edge, 2) for edge in edges if edge <= top + 1})
    if len(kept) < 2:
        raise InputError(
            f"no band of `bins.file` fits between l = 2 and {top}, {reason}. Narrow the bands, or "
            "raise that limit."
        )
    if edges[0] < 2:
        log.info("bins: the file starts at l = %d, and is cut to start at 2", edges[0])
    if edges[-1] > kept[-1]:
        log.info(
            "bins: the file reaches l = %d, and is cut to the bands that end by %d, %s",
            edges[-1] - 1, top, reason,
        )  # fmt: skip
    return kept


def cut_at(edges: Sequence[int], lmax: int) -> list[int]:
    """Return the edges as SOOPERCOOL cuts them: the last band that starts below lmax ends there."""
    return [*sorted({max(edge, 2) for edge in edges[:-1] if edge < lmax}), min(lmax + 1, edges[-1])]


def _edges(config: Config, resolved: int, lmax_signal: int, counts: Set[int]) -> list[int]:
    """Return the edges of the reported bands. `resolved` is the highest l of the pixels."""
    bins = config.bins
    if bins.width is not None:
        lmin = bins.lmin or 2
        lmax = config.lmax or min(2 * (resolved + 1) // 3, lmax_signal)  # 2 Nside, for HEALPix
        edges = list(range(lmin, lmax + 2, bins.width))
        if len(edges) < 2:
            raise InputError(
                f"no band of `bins.width` {bins.width} fits between `bins.lmin` {lmin} and `lmax` "
                f"{lmax}. Lower the first two, or raise `lmax`."
            )
        return edges
    key = "`bins.file`" if bins.file else "`bins.edges`"
    edges = (
        read_edges(bins.file, key, extension=bins.extension)
        if bins.file
        else list(bins.edges or ())
    )
    if len(edges) < 2 or edges[0] < 0 or np.any(np.diff(edges) <= 0):
        raise InputError(
            f"{key} must give two or more increasing edges, none negative, but gives "
            f"[{abridged(list(map(str, edges)), 8)}]. Correct them."
        )
    if bins.file and config.lmax:
        if counts == {len(shortened := cut_at(edges, config.lmax)) - 1}:
            edges = shortened
        return _cut(edges, config.lmax, "which is `lmax`")
    if bins.file:
        reason = "which is `lmax_signal`" if lmax_signal < resolved else "the most for these pixels"
        return _cut(edges, min(resolved, lmax_signal), reason)
    if config.lmax is not None and edges[-1] - 1 > config.lmax:
        raise InputError(
            f"{key} reaches l = {edges[-1] - 1}, above `lmax` = {config.lmax}. Drop the last "
            "edges, or raise or remove `lmax`."
        )
    return edges


def resolve_bands(
    config: Config, sphere: Pixelisation, counts: Set[int] = frozenset()
) -> tuple[Bands, int, int]:
    """Return the bands with their guards, `lmax` and `lmax_signal`.

    Spectra are reported up to `lmax`, and the sky has power up to `lmax_signal`. `counts` are the
    numbers of bands in transfer files, which show whether the last band was shortened for them.
    """
    resolved = sphere.band_limit
    lmax_signal = config.lmax_signal or resolved
    if lmax_signal > 2 * (resolved + 1):
        raise InputError(
            f"`lmax_signal` is {lmax_signal}, above the limit of {2 * (resolved + 1)} at {sphere}. "
            "Lower it."
        )
    edges = _edges(config, resolved, lmax_signal, counts)
    lmax = config.lmax or edges[-1] - 1
    subject = (
        f"`lmax` is {lmax}" if config.lmax else f"`bins` reaches l = {lmax}, which sets `lmax`"
    )
    if lmax > resolved:
        raise InputError(
            f"{subject}, but {sphere} resolves l only up to {resolved}. Lower it, or use smaller "
            "pixels: see `nside` and `grid`."
        )
    if lmax > lmax_signal:
        raise InputError(
            f"{subject}, above `lmax_signal` = {lmax_signal}. Lower it, or raise `lmax_signal`."
        )
    if len(edges) - 1 > limits.BANDS:
        raise InputError(
            f"`bins` gives {len(edges) - 1} bands; the limit is {limits.BANDS}. Widen them."
        )
    bands = (
        Bands.with_guards(edges, config.bins.weighting, min(lmax_signal, resolved))
        if config.bins.guard
        else Bands(tuple(edges), config.bins.weighting)
    )
    log.info(
        "bins: %d bands of %s over l = %d to %d, solved with guards over %d to %d; sky up to %d",
        len(edges) - 1, bands.weighting, edges[0], edges[-1] - 1,
        bands.edges[0], bands.top, lmax_signal,
    )  # fmt: skip
    return bands, lmax, lmax_signal
