"""Band powers of maps that went through a filter, whatever way its effect is known."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from xpure.arrays import BandPowers, Flags
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import Blocks, Decoupler

LEAST_TRANSFER = 1e-4  # of power; with less, a band counts as removed


class Filtering(Protocol):
    @property
    def mixes(self) -> bool:
        """Whether every spectrum couples to every other."""

    def blocks(self, before: Decoupler, spectrum: str) -> Blocks:
        """What becomes of `before.blocks(spectrum)`."""


def _own_response(decoupler: Decoupler, name: str) -> BandPowers:
    return np.diag(decoupler.design.bands.gather_columns(decoupler.blocks(name)[name]))


def transfer(decoupler: Decoupler, name: str) -> BandPowers:
    """The share of each solved band's own power that passes the filters."""
    return _own_response(decoupler, name) / _own_response(decoupler.plain, name)


def passing(bands: Bands, shares: BandPowers, label: str, spectrum: str) -> Flags:
    """Which solved bands pass the filter of this `label`. The reported ones have to."""
    passes = np.abs(shares) >= LEAST_TRANSFER
    if len(lost := np.flatnonzero(~passes[bands.reported])):
        spans = ", ".join(f"{bands.ell_min[b]} to {bands.ell_max[b]}" for b in lost[:6])
        raise InputError(
            f"{label} leaves nothing of {spectrum} at l = {spans}{', ...' * (len(lost) > 6)}: "
            f"under {LEAST_TRANSFER:g} of the power. Take those bands out of `bins`, or filter "
            "less."
        )
    return passes


class FilteredDecoupler(Decoupler):
    """Guard bands that the filter removes are not solved for. `label` names the filter."""

    def __init__(self, before: Decoupler, filtering: Filtering, label: str) -> None:
        self.before, self.filtering, self.label = before, filtering, label
        own = before.design, before.kernels, before.transfers, before.formalism, before.pair
        super().__init__(*own)

    @property
    def plain(self) -> Decoupler:
        return self.before.plain

    def blocks(self, spectrum: str) -> Blocks:
        return self.filtering.blocks(self.before, spectrum)

    def _coupled_groups(self) -> Sequence[Sequence[str]]:
        return [self.pair.spectra] if self.filtering.mixes else self.before._coupled_groups()

    def _solvable(self, name: str) -> Flags:
        return passing(self.design.bands, transfer(self, name), self.label, name)
