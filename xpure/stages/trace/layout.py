"""Which bands share a probe: a spacing from the windows, checked on the probes themselves."""

import logging
from typing import NamedTuple

import numpy as np

from xpure.arrays import BandPowers, Reals, Spectra
from xpure.covariance.combs import LEAST_SPACING, Comb, aliasing, combs_of, spacing_for
from xpure.digest import digest
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import Blocks
from xpure.estimator.design import Design
from xpure.names import FIELDS, field_indices
from xpure.records.survey import Survey
from xpure.stages.pseudo.couplings import Couplings
from xpure.stages.trace.probes import TraceProbes

log = logging.getLogger(__name__)

# The bound on a variance's aliasing with one probe. It falls with the root of their number, as
# their noise does. The aliasing itself is mostly several times less.
TOLERANCE = 0.08
FEWEST_SAVED = 4  # probes, for combs to be worth their check
LONE_BELOW = 4  # the l, in widths of its band, under which spectra change much across a few bands
MOST_FROM_AFAR = 0.1  # of a band's power; with more it correlates with all, and has to go alone


class Layout(NamedTuple):
    """For each solved band, the comb that counts for it, and the bound on its `aliasing`."""

    comb_of: list[Comb]
    aliasing: Reals

    @classmethod
    def one_by_one(cls, band_count: int) -> "Layout":
        """Return the layout in which every band has its own probes."""
        return cls([Comb((band,)) for band in range(band_count)], np.zeros(band_count))

    @property
    def combs(self) -> list[Comb]:
        return list(dict.fromkeys(self.comb_of))


class Forecast(NamedTuple):
    """What the coupling says before any probe: the `teeth`, their `scales`, and their `spacing`.

    The scales are (sky or noise, map, field, band). `beams` (map, field, band) are means in bands.
    """

    teeth: list[int]
    scales: Reals
    beams: Reals
    spacing: int


def _beams(survey: Survey) -> Reals:
    bands = survey.bands
    power = np.array([channel.response.smoothing**2 for channel in survey.simulated.channels])
    return np.sqrt(bands.average(power) / bands.average(np.ones(bands.top + 1))).clip(1e-100)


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
    spacing = spacing_for(matrices, _tolerance(survey))
    is_lone = np.arange(len(bands)) < lone_bands(bands)
    for at, one in blocks.items():
        far, total = (_arriving(bands, one, skies[at[0]], distance) for distance in (spacing, 0))
        is_lone |= far > MOST_FROM_AFAR * (total + noise[at])
    return Forecast(np.flatnonzero(~is_lone).tolist(), _scales(bands, sky, noise), beams, spacing)


def _tolerance(survey: Survey) -> float:
    return TOLERANCE / np.sqrt(survey.sampling.probes)


def _variances(probes: TraceProbes, comb: Comb, plan: Forecast) -> Reals:
    """Return what a comb's first probe found for every reported spectrum: (cell, label).

    Beams are divided out, so that the sky cancels in differences, and so is the trend with l.
    """
    teeth, bands = np.array([cell[:2] for cell in comb.cells(plan.beams.shape[2])]).T
    variances = []
    for vector, found in zip(probes.survey.pairing.data_vectors, probes.found(comb, 0)):
        ends = [[(s.pair.first, s.pair.second), field_indices(name)] for s, name in vector.rows]
        maps, fields = np.moveaxis(np.array(ends), 1, 0)
        beams = plan.beams[maps, fields].prod(axis=1).T  # (band, row)
        trend = (plan.scales[0, maps, fields] * plan.beams[maps, fields]).prod(axis=1).T
        summing = vector.summing.toarray()
        blocks = found / beams[teeth, :, None] / beams[bands, None, :]
        variance = np.sum(summing @ blocks * summing, axis=2)
        # What cancels altogether leaves only rounding, which is no aliasing.
        rounding = 1e-10 * np.abs(np.einsum("cii->ci", blocks)) @ np.abs(summing).T
        level = trend @ np.abs(summing).T
        own = np.abs(variance) + rounding * (teeth == bands)[:, None]
        variances.append(own * level[bands] / level[teeth])
    return np.hstack(variances)


def lone_bands(bands: Bands) -> int:
    """Return how many of the lowest bands always go alone."""
    widths = np.diff(bands.edges)
    return int(np.argmax([*(np.array(bands.edges[:-1]) >= LONE_BELOW * widths), True]))


def _pays(combs: int, bands: int) -> bool:
    """Say whether so many combs save enough for some of their teeth to fail."""
    return combs + max(combs, FEWEST_SAVED) <= bands


def may_have_combs(bands: Bands) -> bool:
    """Say whether there are enough bands for combs to save anything."""
    return _pays(LEAST_SPACING, len(bands) - lone_bands(bands))


def settle(probes: TraceProbes, plan: Forecast) -> Layout:
    """Run the first probe of every band, in combs as narrow as pass their check. All ranks call it.

    One comb is tried first, and if most of it fails the spacing is doubled. Bands that fail later
    go into wider combs too, and in the end alone.
    """
    survey, world = probes.survey, probes.context.world
    count, scales_key = len(survey.bands), digest(plan.scales)
    layout = Layout.one_by_one(count)

    def passing(combs: list[Comb]) -> dict[int, tuple[Comb, float]]:
        probes.run([(comb, 0) for comb in combs], scales_key)

        def check() -> dict[int, tuple[Comb, float]]:
            return {
                tooth: (comb, share)
                for comb in combs
                for tooth, share in aliasing(comb, _variances(probes, comb, plan), count).items()
                if share <= _tolerance(survey)
            }

        return world.on_root(check)

    left, spacing = list(plan.teeth), plan.spacing
    while _pays(len(combs := combs_of(left, spacing)), len(left)):
        pilot = max(combs, key=lambda comb: len(comb.teeth))
        if 2 * len(passing([pilot])) >= len(pilot.teeth):
            for tooth, (comb, share) in passing(combs).items():
                layout.comb_of[tooth], layout.aliasing[tooth] = comb, share
                left.remove(tooth)
        spacing *= 2
    return layout
