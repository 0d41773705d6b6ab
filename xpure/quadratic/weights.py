"""Each map's covariance C, and the vectors C^-1 G that weigh its values into modes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xpure.arrays import Reals, Spectra
from xpure.digest import digest
from xpure.instrument.survey_noise import LinkedNoise
from xpure.quadratic.factor import Pivots, solve
from xpure.quadratic.modes import Basis, as_array, as_blocks
from xpure.quadratic.view import View, rows_of

SAMPLES_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Weighing:
    """The covariance C by which some maps are weighed: that of the `signal` and of the `noises`.

    `signal` is C_l (field, field, l), beams included. Each noise comes with its share in the sum.
    `values_key` names the view's compression.
    """

    view: View
    signal: Spectra
    noises: Sequence[tuple[float, LinkedNoise]]
    values_key: str

    @cached_property
    def key(self) -> str:
        """A hash of all that sets C and G."""
        channel = self.view.channel
        noises = [(share, noise.key) for share, noise in self.noises]
        return digest(
            self.values_key, channel.sky_key, channel.has_pixel_window, self.signal, noises
        )

    @property
    def size(self) -> int:
        """The number of values, and so of the rows of C."""
        return self.view.compression.size

    @property
    def fields(self) -> str:
        """The fields of the maps: "TEB", "T" or "EB"."""
        return self.view.channel.fields

    @cached_property
    def beam(self) -> Spectra:
        """The beam times the pixel window: (field, l)."""
        return self.view.channel.response.smoothing[rows_of(self.view.channel)]

    @cached_property
    def _signal_on_orders(self) -> Spectra:
        return self.view.on_orders(self.signal, self.view)

    def columns(self, which: range, threads: int) -> Reals:
        """Compute some columns of C, by applying it to unit vectors: (column, value), in uK^2."""
        units = np.eye(len(which), self.size, which.start)
        skies, signal = self.view.to_orders(units, threads), self._signal_on_orders
        columns = np.array([self.view.from_orders(signal, sky, threads) for sky in skies])
        for share, noise in self.noises:
            columns += share * self.view.times_noise(noise.final, units, self.view, threads)
        return columns

    def seen(self, basis: Basis, coordinates: Reals, threads: int) -> Reals:
        """Apply G to `coordinates` (vector, mode) in each field alone: (field, vector, value)."""
        values = np.empty((len(self.fields), len(coordinates), self.size))
        for index, multipoles in enumerate(map(basis.multipoles, coordinates)):
            for field, beam in enumerate(self.beam):
                sky = np.zeros((len(self.fields), *multipoles.shape), complex)
                sky[field] = multipoles * beam[: basis.ell.stop]
                values[field, index] = self.view.from_sky(as_blocks(sky), threads)
        return values

    def passed(self, basis: Basis, generator: np.random.Generator, threads: int) -> Reals:
        """Return for each field the share of a random sky's power in a band that filters leave."""
        channel = replace(self.view.channel, filter=None, deprojection=None)
        unfiltered = replace(self, view=replace(self.view, channel=channel))
        sky = generator.standard_normal((1, len(basis)))
        after, before = (weighing.seen(basis, sky, threads) for weighing in (self, unfiltered))
        return np.sum(after**2, axis=(1, 2)) / np.sum(before**2, axis=(1, 2))

    def weights(
        self, factor: Reals, pivots: Pivots, basis: Basis, which: range, threads: int
    ) -> Reals:
        """Compute C^-1 G for some modes of a band, from the factor of C: (field, mode, value)."""
        seen = self.seen(basis, np.eye(len(which), len(basis), which.start), threads)
        return solve(factor, pivots, seen.reshape(-1, self.size)).reshape(seen.shape)


def seen_modes(
    weighings: Sequence[Weighing], whole: Basis, generator: np.random.Generator, threads: int
) -> Basis:
    """Find the combinations of a band's modes that any of these maps sees.

    They are spanned by random values, taken back to the sky until they bring nothing new.
    """
    basis, count = whole.extended(np.empty((0, whole.count))), -1
    while len(basis) > count:
        count = len(basis)
        for weighing in weighings:
            values = generator.standard_normal((SAMPLES_AT_ONCE, weighing.size))
            skies = weighing.view.to_sky(values, whole.lmax, threads)
            beam = weighing.beam[:, None, : whole.ell.stop]
            samples = [whole.coordinates(as_array(sky, whole.lmax) * beam) for sky in skies]
            basis = basis.extended(np.vstack(samples))
    return basis
