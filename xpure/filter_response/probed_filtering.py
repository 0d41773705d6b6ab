"""The means of a filter's probes, with their control put back, as blocks and a noise bias."""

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
    """`power` (component, component, band, l') and `noise` are means over each band's probes."""

    prober: Prober
    controls: Sequence[Control]
    power: Spectra
    noise: BandPowers
    mixes: bool = False

    def taken(self, first: MaskedField, second: MaskedField) -> Reals:
        """(band): the share of the unfiltered result that the probes lack."""
        legs = self.prober.legs_of((first, second))
        return np.array([control.shares[legs].min() for control in self.controls])

    def bias(self, before: BandPowers) -> BandPowers:
        """The noise bias (mode, mode, band), from that without filters."""
        numbers, bias = self.prober.design.masked_fields, before.copy()
        for targets, sources in (ends for term in self.prober.noisy for ends in term.ends):
            for first, second in product(sources, targets):
                bias[numbers[first], numbers[second]] *= self.taken(first, second)
        return bias + self.noise

    def blocks(self, before: Decoupler, spectrum: str) -> Blocks:
        modes = before.design.masked_fields_of(before.formalism, before.pair, spectrum)
        first, second = (self.prober.legs[n] for n in self.prober.legs_of(modes))
        power = self.power[first.components, second.components]
        probed = {
            x + y: power[i, j]
            for i, x in enumerate(first.fields)
            for j, y in enumerate(second.fields)
        }
        blocks = {k: v * before.smoothing[k] for k, v in folded(probed, before.pair).items()}
        is_near = np.arange(power.shape[-1]) <= np.array([[c.lmax] for c in self.controls])
        for name, block in before.blocks(spectrum).items():
            blocks[name] += self.taken(*modes)[:, None] * is_near * block
        absent = dict.fromkeys(before.pair.spectra if self.mixes else (), 0 * power[0, 0])
        return absent | blocks
