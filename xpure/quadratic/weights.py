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
from xpure.quadratic.view import View, coloured, rows_of

SAMPLES_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Weighing:
    """The maps with one covariance: that of the `signal`, beams included, and of the `noises`.

    Each noise comes with its share in the sum. `values_key` names the view's compression.
    """

    view: View
    signal: Spectra
    noises: Sequence[tuple[float, LinkedNoise]]
    values_key: str

    @cached_property
    def key(self) -> str:
        channel, noises = self.view.channel, [(share, noise.key) for share, noise in self.noises]
        return digest(
            self.values_key, channel.sky_key, channel.has_pixel_window, self.signal, noises
        )

    @property
    def size(self) -> int:
        return self.view.compression.size

    @property
    def fields(self) -> str:
        return self.view.channel.fields

    @cached_property
    def beam(self) -> Spectra:
        """(field, l), with the pixel window."""
        return self.view.channel.response.smoothing[rows_of(self.view.channel)]

    def columns(self, which: range, threads: int) -> Reals:
        """(column, value) of C."""
        view, units = self.view, np.eye(len(which), self.size, which.start)
        skies = view.to_sky(units, self.signal.shape[2] - 1, threads)
        columns = np.array([view.from_sky(coloured(own, self.signal), threads) for own in skies])
        for share, noise in self.noises:
            columns += share * view.times_noise(noise.final, units, view, threads)
        return columns

    def seen(self, basis: Basis, coordinates: Reals, threads: int) -> Reals:
        """G: the values (field, vector, value) of skies with these coordinates in one field."""
        result = np.empty((len(self.fields), len(coordinates), self.size))
        for index, vector in enumerate(coordinates):
            multipoles = basis.multipoles(vector)
            for field, beam in enumerate(self.beam):
                sky = np.zeros((len(self.fields), *multipoles.shape), complex)
                sky[field] = multipoles * beam[: basis.ell.stop]
                result[field, index] = self.view.from_sky(as_blocks(sky), threads)
        return result

    def passed(self, basis: Basis, generator: np.random.Generator, threads: int) -> Reals:
        """For each field, the share of a random sky's power in this band that the filters leave."""
        bare = replace(self.view.channel, filter=None, deprojection=None)
        sky, both = generator.standard_normal((1, len(basis))), (self.view.channel, bare)
        seen = (replace(self, view=replace(self.view, channel=own)) for own in both)
        after, before = (np.sum(own.seen(basis, sky, threads) ** 2, axis=(1, 2)) for own in seen)
        return after / before

    def weights(
        self, factor: Reals, pivots: Pivots, basis: Basis, which: range, threads: int
    ) -> Reals:
        """(field, mode, value) of C^-1 G."""
        seen = self.seen(basis, np.eye(len(which), len(basis), which.start), threads)
        return solve(factor, pivots, seen.reshape(-1, self.size)).reshape(seen.shape)


def seen_modes(
    weighings: Sequence[Weighing], whole: Basis, generator: np.random.Generator, threads: int
) -> Basis:
    """Spanned by random values taken back to the sky, until they bring nothing new."""
    basis, count = whole.extended(np.empty((0, whole.count))), -1
    while len(basis) > count:
        count = len(basis)
        for own in weighings:
            values = generator.standard_normal((SAMPLES_AT_ONCE, own.size))
            skies = own.view.to_sky(values, whole.lmax, threads)
            beam = own.beam[:, None, : whole.ell.stop]
            samples = [whole.coordinates(as_array(sky, whole.lmax) * beam) for sky in skies]
            basis = basis.extended(np.vstack(samples))
    return basis
