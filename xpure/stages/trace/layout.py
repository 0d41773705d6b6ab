"""Which bands share a probe: the combs of a forecast, checked on the probes themselves."""

from typing import NamedTuple

import numpy as np

from xpure.arrays import Reals
from xpure.covariance.combs import LEAST_SPACING, Comb, aliasing, combs_of
from xpure.estimator.bands import Bands
from xpure.names import field_indices
from xpure.stages.trace.forecast import Forecast, lone_bands, tolerance_of
from xpure.stages.trace.probes import TraceProbes

FEWEST_SAVED = 4  # probes, for combs to be worth their check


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
    count = len(survey.bands)
    layout = Layout.one_by_one(count)

    def passing(combs: list[Comb]) -> dict[int, tuple[Comb, float]]:
        probes.run([(comb, 0) for comb in combs])

        def check() -> dict[int, tuple[Comb, float]]:
            return {
                tooth: (comb, share)
                for comb in combs
                for tooth, share in aliasing(comb, _variances(probes, comb, plan), count).items()
                if share <= tolerance_of(survey.sampling)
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
