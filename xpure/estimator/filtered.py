"""Band powers of maps that went through a filter, whatever way its effect is known."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from xpure.arrays import BandPowers, Flags, Reals
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import Blocks, Decoupler, Inverse

LEAST_TRANSFER = 1e-4  # of power; with less, a band counts as removed


class Filtering(Protocol):
    """What a filter does to the mixing blocks of a pair of maps."""

    @property
    def mixes(self) -> bool:
        """Whether every spectrum couples to every other."""

    def blocks(self, before: Decoupler, spectrum: str) -> Blocks:
        """Return what the filter makes of `before.blocks(spectrum)`."""


def transfer(decoupler: Decoupler, name: str) -> BandPowers:
    """Return the share of each solved band's own power that passes the filters.

    It is the diagonal of P M Q with the filters, over that without.
    """
    filtered, plain = (
        np.diag(decoupler.design.bands.gather_columns(system.blocks(name)[name]))
        for system in (decoupler, decoupler.plain)
    )
    return filtered / plain


def passing(bands: Bands, shares: BandPowers, label: str, spectrum: str) -> Flags:
    """Say which solved bands pass the filter that `label` names. The reported ones have to."""
    passes = np.abs(shares) >= LEAST_TRANSFER
    lost = np.flatnonzero(~passes[bands.reported])
    if len(lost):
        spans = ", ".join(f"{bands.ell_min[b]} to {bands.ell_max[b]}" for b in lost[:6])
        raise InputError(
            f"{label} leaves nothing of {spectrum} at l = {spans}"
            f"{', ...' if len(lost) > 6 else ''}: under {LEAST_TRANSFER:g} of the power. Take "
            "those bands out of `bins`, or filter less."
        )
    return passes


def inverse_for_shape(decoupler: Decoupler) -> Inverse:
    """Return what takes the covariance of unfiltered pseudo-spectra to roughly that with filters.

    A filter that passes a share of the power leaves about that share of the modes.
    """
    bands = decoupler.design.bands
    groups: list[tuple[list[int], Reals]] = []
    for members, inverse in decoupler.plain.inverse.groups:
        shares = np.abs([transfer(decoupler, decoupler.pair.spectra[n]) for n in members])
        groups.append((members, inverse / np.sqrt(shares[:, bands.reported, None])))
    return Inverse(groups)


class FilteredDecoupler(Decoupler):
    """The linear systems of `before`, with one more filter, which `label` names.

    Guard bands that the filter removes are not solved for.
    """

    def __init__(self, before: Decoupler, filtering: Filtering, label: str) -> None:
        self.before, self.filtering, self.label = before, filtering, label
        super().__init__(
            before.design, before.kernels, before.smoothings, before.formalism, before.pair
        )

    @property
    def plain(self) -> Decoupler:
        """The decoupler of the same maps without any filter or template."""
        return self.before.plain

    def blocks(self, spectrum: str) -> Blocks:
        """Return the blocks of one pseudo-spectrum, with the beams and all the filters."""
        return self.filtering.blocks(self.before, spectrum)

    def _coupled_groups(self) -> Sequence[Sequence[str]]:
        return [self.pair.spectra] if self.filtering.mixes else self.before._coupled_groups()

    def _solvable(self, name: str) -> Flags:
        return passing(self.design.bands, transfer(self, name), self.label, name)
