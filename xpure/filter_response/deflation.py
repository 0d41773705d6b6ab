"""Samples of what filters add to a band's multipoles, for the deflation of the filter probes.

Where BB is ruled by the E that a filter turns into B, a random probe scatters by a whole error bar.
But under a ring filter that part lies in a few modes of each band, which a few skies span. The sum
is made exact on those, and only the rest is sampled, as in Hutch++ (Meyer et al. 2021).
"""

from collections.abc import Sequence
from dataclasses import replace

from xpure.arrays import Reals
from xpure.estimator.design import segments
from xpure.filter_response.probes import Leg, Prober
from xpure.instrument.data_model import DataModel
from xpure.simulation.realisations import Seed, Stream, simulate_sky

SAMPLES = 16  # of each leg


def _deflated_legs(prober: Prober) -> list[Leg]:
    """Return the legs of B that a filter changes, or if there are none, all that it changes."""
    changed = [leg for leg in prober.legs if leg.is_changed]
    of_b = [leg for leg in changed if leg.masked_field.field == "B"]
    return of_b if of_b else changed


def sample_count(prober: Prober) -> int:
    """Return how many skies the deflation takes."""
    return SAMPLES * len(_deflated_legs(prober))


def deflation_samples(
    prober: Prober, index: int, bands: Sequence[int], threads: int
) -> dict[int, Reals]:
    """Compute what the filters add to the sky of this `index`: packed multipoles, for each band."""
    design, leg = prober.design, _deflated_legs(prober)[index // SAMPLES]
    bare = DataModel.of(prober.model.sky, [replace(leg.channel, filter=None, deprojection=None)])
    (sky,) = simulate_sky(design.grid, bare, Seed(0, Stream.DEFLATION, index), threads)
    filtered = leg.channel.operator.apply(sky)
    added = sky.each(lambda part, values: filtered.parts[part] - values)
    samples: dict[int, Reals] = {}
    for run in segments([leg.masked_field.windows], len(design.bands)):
        if wanted := [prober.modes[band] for band in bands if band in run]:
            # These bands share their windows, so the transform for the highest serves them all.
            blocks = list(prober.pseudo_multipoles(leg, added, wanted[-1], threads))
            samples |= {modes.band: modes.packed(blocks) for modes in wanted}
    return samples
