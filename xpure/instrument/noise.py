"""What the pipeline asks of a noise model, and the model of noise that is white."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xpure.arrays import BandPowers, Flags, RealMap, Spectra
from xpure.estimator.design import Design
from xpure.estimator.noise_bias import pixel_noise_bias
from xpure.sphere.distributed.team import Team
from xpure.sphere.grids.grid import Grid, pixel_chunks
from xpure.sphere.stokes import PixelCovariance, Stokes, cholesky


class NoiseField(Protocol):
    """Noise as it stands in a map, after any filter."""

    def added_to(self, maps: Stokes, generator: np.random.Generator, threads: int) -> Stokes:
        """Return new maps, with one realisation of the noise added."""

    def apply(self, maps: Stokes, threads: int) -> Stokes:
        """Multiply maps by the whole covariance of the noise. Missing fields count as 0."""


class Noise(NoiseField, Protocol):
    """A model of the noise that a map has without a filter."""

    @property
    def key(self) -> str:
        """A hash of all the numbers that set it."""

    @property
    def covariance(self) -> PixelCovariance:
        """The covariance of its white level within each pixel, by which windows weigh pixels."""

    @property
    def excess(self) -> Spectra | None:
        """The C_l of T, E and B beyond the white level, in units of it: (3, l), or else None."""

    def bias(self, design: Design, threads: int) -> BandPowers:
        """Compute its mean binned pseudo-spectra under a design of one map, in uK^2.

        The axes are (masked field, masked field, band).
        """

    def spectra(self, grid: Grid, observed: Flags) -> Spectra:
        """Return the C_l of T, E and B of even noise with the same mean power, in uK^2.

        The mean is over the `observed` pixels. The result is (3, l), or (3, 1) if it is flat.
        """


def _unit_noise(
    team: Team, maps: Stokes, generator: np.random.Generator
) -> Iterator[tuple[slice, RealMap]]:
    """Yield runs of this member's pixels, each with unit Gaussian numbers (3, pixel).

    The numbers are the same in any team, as those of earlier members are drawn and dropped.
    """
    sizes = team.collect(max(map(len, maps.parts.values())))
    start, size = sum(sizes[: team.seat]), sizes[team.seat]
    for chunk in pixel_chunks(sum(sizes)):
        if chunk.start >= start + size:
            return
        unit = generator.standard_normal((3, chunk.stop - chunk.start))
        lo, hi = max(chunk.start, start), min(chunk.stop, start + size)
        if lo < hi:
            yield slice(lo - start, hi - start), unit[:, lo - chunk.start : hi - chunk.start]


@dataclass(frozen=True, eq=False)
class WhiteNoise:
    """Noise that is independent between pixels (Grain et al. 2012, appendix C)."""

    covariance: PixelCovariance
    excess = None

    @property
    def key(self) -> str:
        return self.covariance.key

    def added_to(self, maps: Stokes, generator: np.random.Generator, threads: int) -> Stokes:
        """Return new maps, with one realisation of the noise added."""
        noisy = maps.each(lambda _, values: values.copy())
        for pixels, unit in _unit_noise(self.covariance.team, maps, generator):
            factor = cholesky(self.covariance.part(pixels).matrix())
            t, q, u = (sum(f * values for f, values in zip(row, unit)) for row in factor)
            if noisy.t is not None:
                noisy.t[pixels] += t
            if noisy.p is not None:
                noisy.p[pixels].real += q
                noisy.p[pixels].imag += u
        return noisy

    def apply(self, maps: Stokes, threads: int) -> Stokes:
        """Multiply T, Q and U in each pixel by their 3 x 3 covariance."""
        t = 0.0 if maps.t is None else maps.t
        q, u = (0.0, 0.0) if maps.p is None else (maps.p.real, maps.p.imag)
        rows = [row[0] * t + row[1] * q + row[2] * u for row in self.covariance.matrix()]
        return Stokes(rows[0], rows[1] + 1j * rows[2])

    def bias(self, design: Design, threads: int) -> BandPowers:
        """Compute the noise bias under a design of one map: (masked field, masked field, band)."""
        return pixel_noise_bias(design, 0, self.covariance)

    def spectra(self, grid: Grid, observed: Flags) -> Spectra:
        """Return the mean of variance times solid angle over the `observed` pixels: C_l (3, 1)."""
        weights = observed * grid.weights()
        t, p = (grid.sky_fraction(weights * self.covariance.variance(part)) for part in "TP")
        return np.array([[t], [p], [p]]) / grid.sky_fraction(observed)
