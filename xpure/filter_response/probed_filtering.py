"""The means of the filter probes, with their control put back, as blocks and a noise bias."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from xpure.arrays import BandPowers, Reals, Spectra
from xpure.estimator.decoupling import Blocks, Decoupler, folded
from xpure.estimator.design import MaskedField
from xpure.filter_response.probes import Control, Prober


@dataclass(frozen=True, eq=False)
class ProbedFiltering:
    """What filters do to the mixing blocks and the noise bias, as their probes have found it.

    `power` (component, component, band, l') and `noise` (masked field, masked field, band) are
    means over each band's probes, less that band's control.
    """

    prober: Prober
    controls: Sequence[Control]
    power: Spectra
    noise: BandPowers
    mixes: bool = False

    def _taken(self, first: MaskedField, second: MaskedField) -> Reals:
        """Return, for each band, the share of the unfiltered result that its control took out."""
        legs = self.prober.legs_of((first, second))
        return np.array([control.shares[legs].min() for control in self.controls])

    def bias(self, before: BandPowers) -> BandPowers:
        """Return the noise bias (masked field, masked field, band), given that without filters."""
        numbers = self.prober.design.masked_fields
        bias = before.copy()
        for targets, sources in (ends for term in self.prober.noisy for ends in term.ends):
            for first, second in product(sources, targets):
                bias[numbers[first], numbers[second]] *= self._taken(first, second)
        return bias + self.noise

    def blocks(self, before: Decoupler, spectrum: str) -> Blocks:
        """Return one pseudo-spectrum's blocks: the probes' means plus the exact control."""
        masked_fields = before.design.masked_fields_of(before.formalism, before.pair, spectrum)
        first, second = (self.prober.legs[n] for n in self.prober.legs_of(masked_fields))
        power = self.power[first.components, second.components]
        probed = {
            x + y: power[i, j]
            for i, x in enumerate(first.fields)
            for j, y in enumerate(second.fields)
        }
        blocks: Blocks = {
            name: block * before.smoothing_of(name)
            for name, block in folded(probed, before.pair).items()
        }
        is_near = np.arange(power.shape[-1]) <= np.array([[c.lmax] for c in self.controls])
        for name, block in before.blocks(spectrum).items():
            blocks[name] += np.where(is_near, self._taken(*masked_fields)[:, None], 0) * block
        if self.mixes:  # all spectra are solved for together, so each needs a block
            return {**dict.fromkeys(before.pair.spectra, np.zeros(power.shape[2:])), **blocks}
        return blocks
