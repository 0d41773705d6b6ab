"""Samples of what filters add to a band's multipoles.

Where leaked E rules BB, a random probe scatters by a whole error bar. But the leak of a ring filter
lies in a few modes of each band, which a few skies span (as in Hutch++, Meyer et al. 2021).
"""

from collections.abc import Sequence
from dataclasses import replace

from xpure.arrays import Reals
from xpure.estimator.design import segments
from xpure.estimator.pseudo import FieldStream
from xpure.filter_response.probes import Leg, Prober
from xpure.instrument.data_model import DataModel
from xpure.simulation.realisations import Seed, Stream, simulate_sky

SAMPLES = 16  # of each leg


def _legs(prober: Prober) -> list[Leg]:
    changed = [leg for leg in prober.legs if leg.is_changed]
    return [leg for leg in changed if leg.mode.field == "B"] or changed


def sample_count(prober: Prober) -> int:
    return SAMPLES * len(_legs(prober))


def deflation_samples(
    prober: Prober, index: int, bands: Sequence[int], threads: int
) -> dict[int, Reals]:
    """By band: the packed multipoles of one filtered sky, less those of the sky itself."""
    design, leg = prober.design, _legs(prober)[index // SAMPLES]
    bare = DataModel.of(prober.model.sky, [replace(leg.channel, filter=None, deprojection=None)])
    (sky,) = simulate_sky(design.grid, bare, Seed(0, Stream.DEFLATION, index), threads)
    filtered, result = leg.channel.operator.apply(sky), dict[int, Reals]()
    maps = [sky.each(lambda part, values: filtered.parts[part] - values)] * len(prober.channels)
    for run in segments([leg.mode.windows], len(design.bands)):
        if wanted := [prober.modes[band] for band in bands if band in run]:
            stream, last = FieldStream([leg.mode], run.start), wanted[-1]
            found = stream.multipoles(design.grid, maps, last.lmax, last.blocks, threads)
            blocks = [own for (own,) in found]
            result |= {modes.band: modes.packed(blocks) for modes in wanted}
    return result
