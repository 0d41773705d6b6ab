"""The beam and noise by which each map is weighed: its own, its group's, or one for all."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from xpure.config.schema import AnalyticWindow, Config, OptimalWindow
from xpure.errors import InputError, abridged
from xpure.estimator.bands import Bands
from xpure.inputs.maps.footprint import Footprint
from xpure.instrument.channel import Channel
from xpure.instrument.cleaned import cleaned_channel
from xpure.instrument.coloured_noise import noise_of_mean
from xpure.names import QUADRATIC, part_of_role, tracers_of
from xpure.records.model import Model
from xpure.records.survey import SurveyMap
from xpure.sky.model import Sky
from xpure.sphere.grids.grid import Grid

log = logging.getLogger(__name__)


def mean_channel(grid: Grid, channels: Sequence[Channel]) -> Channel:
    """Return a channel with the smoothing and the noise of the mean of some maps."""
    if len(channels) == 1:
        return channels[0]
    smoothing = np.mean([channel.response.smoothing for channel in channels], axis=0)
    noises = [channel.noise for channel in channels if channel.noise]
    return replace(
        channels[0],
        response=replace(channels[0].response, smoothing=smoothing),
        noise=noise_of_mean(grid, noises) if noises else None,
    )


def _masks_key(footprint: Footprint) -> frozenset[str]:
    """Name the masks of a map's polarisation, or those of a map of T alone."""
    polarised = [mask.key for role, mask in footprint.masks.items() if part_of_role(role) == "P"]
    return frozenset(polarised or ["T", *(mask.key for mask in footprint.masks.values())])


def with_shared_weights(
    config: Config,
    grid: Grid,
    bands: Bands,
    sky: Sky | None,
    maps: Mapping[str, SurveyMap],
    footprints: Mapping[str, Footprint],
) -> dict[str, SurveyMap]:
    """Let all maps with the same masks be weighed as their foreground-cleaned combination."""
    by_masks: dict[frozenset[str], list[Sequence[str]]] = {}
    for members in tracers_of(maps, config.coadded).values():
        by_masks.setdefault(_masks_key(footprints[members[0]]), []).append(members)
    if len(by_masks) > 1 and all(len(tracers) == 1 for tracers in by_masks.values()):
        log.warning("`shared_weights` does nothing, as no two maps have the same `mask`.")
    result, ell = dict(maps), range(int(bands.ell_min[0]), int(bands.ell_max[-1]) + 1)
    for tracers in (tracers for tracers in by_masks.values() if len(tracers) > 1):
        names = [name for members in tracers for name in members]
        if silent := [name for name in names if maps[name].channel.noise is None]:
            raise InputError(
                f"`shared_weights` combines the maps by their noise. Set `maps.{silent[0]}.noise`."
            )
        channels = [mean_channel(grid, [maps[n].channel for n in members]) for members in tracers]
        support = maps[names[0]].support
        observed = support["P" if "P" in support else "T"]
        cleaned = cleaned_channel(grid, channels, observed, sky, ell)
        log.info("shared_weights: one set for %s", abridged(names, 6))
        for name in names:
            own = replace(maps[name].channel, response=cleaned.response, noise=cleaned.noise)
            result[name] = replace(maps[name], weighed_as=own)
    return result


def _weighs_apart(config: Config, model: Model) -> bool:
    """Say whether B is weighed in a way that depends on each map's own noise."""
    windows = [
        config.window(name, role)[1]
        for name, entry in model.maps.items()
        for role in config.roles(name, entry.fields)
        if part_of_role(role) == "P"
    ]
    noises = [settings.noise for settings in config.maps.values() if settings.noise]
    patterns = {repr((n.hits, n.polarisation_hits, n.covariance, n.ivar)) for n in noises}
    follows_noise = any(isinstance(w, AnalyticWindow) and w.inverse_noise for w in windows)
    return (
        QUADRATIC in config.formalisms
        or any(isinstance(window, OptimalWindow) for window in windows)
        or (follows_noise and len(patterns) > 1)
    )


def check_weights_for_fit(config: Config, model: Model) -> None:
    """Warn of a fit of foregrounds from maps that are each weighed in their own way."""
    if config.shared_weights or config.fit is None or model.sky is None:
        return
    fits_foregrounds = not set(config.fit.parameters).isdisjoint(model.sky.foregrounds)
    frequencies = {tracer.scales for tracer in model.tracers.values()}
    if fits_foregrounds and len(frequencies) > 1 and _weighs_apart(config, model):
        log.warning(
            "`fit` has foregrounds, but each map is weighed in its own way, so that they do not "
            "cancel between frequencies. That is unbiased, but can make the error of r several "
            "times larger. Set `shared_weights: true`."
        )
