"""What `xpure filter-inputs` takes from a config. It reads none of the filter's files."""

import numpy as np

from xpure.config.schema import Config
from xpure.config.values import suggest
from xpure.errors import InputError
from xpure.inputs.analysis.bands import resolve_bands
from xpure.inputs.analysis.sky import load_sky, scales_of
from xpure.inputs.instrument.beams import load_bandpass, load_beam
from xpure.inputs.maps.map_input import shape_of
from xpure.inputs.maps.reader import reader_for
from xpure.simulation.trial_skies import TrialSkies
from xpure.sky.theory import standard_model
from xpure.sphere.grids.grid import Grid


def plan_trial_skies(config: Config, name: str | None) -> TrialSkies:
    """Plan the skies that measure the filter of a map or group, by default the first map.

    They have the theory's power as that map sees it, or the standard model's in a field that the
    theory lacks.
    """
    name = name or next(iter(config.maps))
    if name not in config.maps and name not in config.splits:
        raise InputError(f"--map is `{name}`, which is no map. {suggest(name, config.maps)}")
    name = config.splits.get(name, [name])[0]
    reader = reader_for(config, dict.fromkeys(config.maps))
    settings = config.maps[name]
    box = shape_of(reader, settings.file, name, settings).box
    bands, _, lmax = resolve_bands(config, reader.sphere)
    power = np.einsum("xxl->xl", standard_model(lmax))
    if sky := load_sky(config, lmax):
        scales = scales_of(config, name, load_bandpass(settings, f"maps.{name}"))
        seen = np.einsum("xxl->xl", sky.sky.between(scales, scales))
        power = np.where(seen[:, 2 : bands.top + 1].all(axis=1, keepdims=True), seen, power)
    beam = load_beam(settings.beam, f"maps.{name}.beam", lmax)
    smoothing = beam * reader.sphere.window(lmax) if config.pixel_window else beam
    grid = box.grid() if box else Grid.full_sky(reader.sphere)
    return TrialSkies(grid, bands, power * smoothing**2, config.simulations.seed, reader.frame, box)
