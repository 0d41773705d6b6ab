"""What the windows say of combs before any probe: which bands, how far apart, and how strong."""

from typing import NamedTuple

import numpy as np

from xpure.arrays import BandPowers, Reals, Spectra
from xpure.covariance.combs import spacing_for
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import Blocks
from xpure.estimator.design import Design
from xpure.names import FIELDS, field_indices
from xpure.records.survey import Sampling, Survey
from xpure.stages.pseudo.couplings import Couplings

# The bound on a variance's aliasing with one probe. It falls with the root of their number, as
# their noise does. The aliasing itself is mostly several times less.
TOLERANCE = 0.08
LONE_BELOW = 4  # the l, in widths of its band, under which spectra change much across a few bands
MOST_FROM_AFAR = 0.1  # of a band's power; with more it correlates with all, and has to go alone


class Forecast(NamedTuple):
    """What the coupling says before any probe: the `teeth`, their `scales`, and their `spacing`.

    The scales are (sky or noise, map, field, band). `beams` (map, field, band) are means in bands.
    """

    teeth: list[int]
    scales: Reals
    beams: Reals
    spacing: int


def tolerance_of(sampling: Sampling) -> float:
    """Return the share of a variance that may be aliasing, which is twice that of an error bar."""
    return min(TOLERANCE / np.sqrt(sampling.probes), 2 * (sampling.trace_precision or 1))


def lone_bands(bands: Bands) -> int:
    """Return how many of the lowest bands always go alone."""
    widths = np.diff(bands.edges)
    return int(np.argmax([*(np.array(bands.edges[:-1]) >= LONE_BELOW * widths), True]))


def _beams(survey: Survey) -> Reals:
    bands = survey.bands
    power = np.array([channel.response.smoothing**2 for channel in survey.simulated.channels])
    return np.sqrt(bands.average(power) / bands.average(np.ones(bands.top + 1))).clip(1e-30)


def _scales(bands: Bands, sky: BandPowers, noise: BandPowers) -> Reals:
    """Make all teeth equally strong, from the pseudo-spectra (map, field, band) of the maps.

    All maps are given one sky and the deepest one's noise. Their scales then differ by their beams
    alone wherever the sky matters, so that it cancels between them in every tooth alike. The
    scales are rounded, so that they are the same on any number of ranks.
    """
    roots = np.sqrt(np.diff(np.square(bands.edges)))  # of the number of modes

    def balanced(power: BandPowers) -> Reals:
        floor = 1e-12 * power.max(axis=-1, keepdims=True) + 1e-300
        return np.sqrt(roots / np.maximum(power, floor))

    first = bands.reported.start
    shallowness = ((noise + 1e-100) / (sky + 1e-200))[..., [first]]
    of_sky = balanced(sky + noise * shallowness.min(axis=0) / shallowness)
    of_noise = np.broadcast_to(balanced(noise.mean(axis=0)), of_sky.shape)
    scales = np.array([of_sky, of_noise if len(sky) > 1 else of_sky])
    return np.exp2(np.round(64 * np.log2(scales / scales[..., -1:])) / 64)


def _arriving(bands: Bands, blocks: Blocks, sky: Spectra, distance: int) -> Reals:
    """Return what each band of a pseudo-spectrum gets of a sky from at least so many bands away."""
    numbers = np.arange(len(bands))
    is_far = np.abs(numbers - numbers[:, None]) >= distance
    total = np.zeros(len(bands))
    for spectrum, block in blocks.items():
        by_ell = block * sky[field_indices(spectrum)][: block.shape[1]]
        by_band = np.add.reduceat(by_ell, [0, *bands.edges[1:-1]], axis=1)
        total += np.sum(by_band * is_far, axis=1)
    return total


def forecast(survey: Survey, design: Design, couplings: Couplings, formalism: str) -> Forecast:
    """On the root, plan the combs of a formalism from its coupling and its noise bias."""
    bands, beams = survey.bands, _beams(survey)
    sky, noise = np.zeros((2, *beams.shape))
    skies = {
        maps[0]: survey.simulated.unsmoothed(maps[0], maps[0]) for maps in survey.pairing.alike
    }
    powers = np.einsum("mxxl->mxl", list(skies.values())).clip(1e-300)
    typical = np.eye(3)[..., None] * np.exp(np.log(powers).mean(axis=0))
    blocks = {}
    for maps in survey.pairing.alike:
        pair = next(p for p in design.pairs if p.first == p.second == maps[0])
        decoupler = couplings.decouplers[formalism][pair]
        pseudo = decoupler.pseudo(typical)
        for field in design.fields[maps[0]]:
            numbers = [design.number(formalism, index, field) for index in maps]
            sky[maps, FIELDS.index(field)] = np.abs(pseudo[pair.spectra.index(2 * field)])
            noise[maps, FIELDS.index(field)] = np.abs(couplings.biases[formalism][numbers, numbers])
            blocks[maps[0], FIELDS.index(field)] = decoupler.plain.blocks(2 * field)
    matrices = (bands.gather_columns(one[2 * FIELDS[at[1]]]) for at, one in blocks.items())
    spacing = spacing_for(matrices, tolerance_of(survey.sampling))
    is_lone = np.arange(len(bands)) < lone_bands(bands)
    for at, one in blocks.items():
        far, total = (_arriving(bands, one, skies[at[0]], distance) for distance in (spacing, 0))
        is_lone |= far > MOST_FROM_AFAR * (total + noise[at])
    return Forecast(np.flatnonzero(~is_lone).tolist(), _scales(bands, sky, noise), beams, spacing)
