"""The bias of each map's noise model, spread over teams. Equal ones are computed once."""

from collections.abc import Iterable

import numpy as np

from xpure.arrays import BandPowers
from xpure.digest import digest
from xpure.estimator.data_vector import Layout
from xpure.estimator.design import Design
from xpure.instrument.noise import Noise
from xpure.records.survey import Survey
from xpure.stages.pseudo import coupling
from xpure.tasks.context import Context, Needs

KIND = "coupling"


def is_costly(survey: Survey) -> bool:
    """Coloured noise takes a coupling of its own."""
    noises = (entry.channel.noise for entry in survey.maps.values())
    return any(noise is not None and noise.excess is not None for noise in noises)


def _bias(noise: Noise, design: Design, key: str, context: Context) -> BandPowers:
    if noise.excess is None:
        return noise.bias(design, context.threads)
    stored = context.cached(KIND, key, lambda: {"bias": noise.bias(design, context.threads)})
    return stored["bias"].real


def _keys(survey: Survey, design: Design) -> dict[int, str]:
    """By the number of each map whose bias is modelled."""
    keys = {}
    for index, entry in enumerate(survey.maps.values()):
        if entry.channel.noise is not None and not entry.noise_maps:
            own = design.only(index)
            keys[index] = digest(own.key, own.formalisms, own.lmax_signal, entry.channel.noise_key)
    return keys


def model_bias(survey: Survey, design: Design, context: Context) -> BandPowers:
    """On the root: (mode, mode, band). Maps with noise simulations, and cross-spectra, have 0."""
    keys, noises = _keys(survey, design), [entry.channel.noise for entry in survey.maps.values()]
    jobs = {key: (noise, design.only(i)) for i, key in keys.items() if (noise := noises[i])}
    mine = {key: _bias(*jobs[key], key, context) for key in context.my_share(list(jobs), "noise")}
    found = {key: bias for theirs in context.peers.gather(mine) for key, bias in theirs.items()}
    total = np.zeros((len(design.masked_fields), len(design.masked_fields), len(design.bands)))
    for index, key in keys.items() if context.world.is_root else ():
        modes = [
            position for mode, position in design.masked_fields.items() if mode.map_index == index
        ]
        total[np.ix_(modes, modes)] = found[key]
    return total


def simulated_bias(survey: Survey, layout: Layout, noise_only: Iterable[BandPowers]) -> BandPowers:
    """The mean of the user's noise simulations, each map with itself."""
    counts = [len(e.noise_maps.stamps) if e.noise_maps else 1 for e in survey.maps.values()]
    owner = np.array(layout.owners)
    weight = (owner == owner[:, None]) / np.array(counts)[owner]
    return weight[..., None] * sum(noise_only)


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    if not is_costly(survey):
        return Needs()
    own, keys = coupling.needs(survey, design.only(0), context), _keys(survey, design)
    spread = own.spread + 64 * design.grid.total
    return Needs(work=own.work, spread=spread, tasks=(max(len(set(keys.values())), 1),))
