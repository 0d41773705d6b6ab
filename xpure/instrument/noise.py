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
        """New maps, with one realisation."""

    def apply(self, maps: Stokes, threads: int) -> Stokes:
        """Its whole covariance times the maps, whose missing fields count as 0."""


class Noise(NoiseField, Protocol):
    """A model of the noise that a map has without a filter."""

    @property
    def key(self) -> str:
        """Return a hash of all the numbers that set it."""

    @property
    def covariance(self) -> PixelCovariance:
        """That of its white level within each pixel, by which windows weigh them."""

    @property
    def excess(self) -> Spectra | None:
        """C_l of T, E and B beyond the white level, in units of it: (3, l). None if it is white."""

    def bias(self, design: Design, threads: int) -> BandPowers:
        """Its mean binned pseudo-spectra, under a design of one map: (mode, mode, band)."""

    def spectra(self, grid: Grid, observed: Flags) -> Spectra:
        """C_l of T, E and B for even noise of the same mean power: (3, l), or (3, 1) if flat."""


def _unit_noise(
    team: Team, maps: Stokes, generator: np.random.Generator
) -> Iterator[tuple[slice, RealMap]]:
    """(3, n) on runs of the own pixels. The numbers of earlier members cannot be skipped."""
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
    """Independent between pixels."""

    covariance: PixelCovariance
    excess = None

    @property
    def key(self) -> str:
        return self.covariance.key

    def added_to(self, maps: Stokes, generator: np.random.Generator, threads: int) -> Stokes:
        t = None if maps.t is None else maps.t.copy()
        p = None if maps.p is None else maps.p.copy()
        for part, unit in _unit_noise(self.covariance.team, maps, generator):
            factor = cholesky(self.covariance.part(part).matrix())
            noise = [sum(f * values for f, values in zip(row, unit)) for row in factor]
            if t is not None:
                t[part] += noise[0]
            if p is not None:
                p[part].real += noise[1]
                p[part].imag += noise[2]
        return Stokes(t, p)

    def apply(self, maps: Stokes, threads: int) -> Stokes:
        t = 0.0 if maps.t is None else maps.t
        q, u = (0.0, 0.0) if maps.p is None else (maps.p.real, maps.p.imag)
        rows = [row[0] * t + row[1] * q + row[2] * u for row in self.covariance.matrix()]
        return Stokes(rows[0], rows[1] + 1j * rows[2])

    def bias(self, design: Design, threads: int) -> BandPowers:
        return pixel_noise_bias(design, 0, self.covariance)

    def spectra(self, grid: Grid, observed: Flags) -> Spectra:
        weights = observed * grid.weights()
        t, p = (grid.sky_fraction(weights * self.covariance.variance(part)) for part in "TP")
        return np.array([[t], [p], [p]]) / grid.sky_fraction(observed)
