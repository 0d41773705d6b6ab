"""Noise with a spectrum: an isotropic field, scaled in each pixel like the white rms."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xpure.arrays import BandPowers, Flags, Map, Multipoles, RealMap, Spectra
from xpure.digest import digest
from xpure.estimator.design import Design
from xpure.estimator.noise_bias import modulated_noise_bias
from xpure.instrument.noise import Noise, WhiteNoise
from xpure.names import FIELDS_OF_PART, SPIN_OF_PART
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import PixelCovariance, Stokes, complex_map
from xpure.sphere.transforms.gaussian import draw_multipoles
from xpure.sphere.transforms.harmonics import analyse, blocks_of, synthesise, whole


def knee_spectrum(knee: float, alpha: float, lmax: int) -> Spectra:
    """Return the red part of a spectrum over its white level: (l / knee)^alpha, or 0 if l < 2."""
    return np.pad((np.arange(2, lmax + 1) / knee) ** alpha, (2, 0))


@dataclass(frozen=True, eq=False)
class ColouredNoise:
    """Noise that is an isotropic Gaussian field, times the white rms of each pixel.

    `colour` (3, l) is the field's C_l of T, E and B, in units of the level of `covariance`. With
    `has_white`, noise of that covariance, independent between pixels, comes on top.
    """

    grid: Grid
    covariance: PixelCovariance
    colour: Spectra
    has_white: bool = True

    @property
    def key(self) -> str:
        """A hash of the level and the colour."""
        return digest(self.covariance.key, self.colour, self.has_white)

    @property
    def excess(self) -> Spectra:
        """The C_l (3, l) beyond the white level, in units of it."""
        return self.colour if self.has_white else np.maximum(self.colour - 1, 0)

    @property
    def continued(self) -> "ColouredNoise":
        """This noise with its white level going on beyond the last l, as in a real map."""
        return replace(self, colour=self.excess, has_white=True)

    def _rms(self, part: str) -> RealMap:
        """Return the root of the white level of C_l in each pixel, for "T" or "P"."""
        return np.sqrt(self.covariance.variance(part) * self.grid.weights())

    def _coloured(self, maps: Stokes) -> list[str]:
        """Return the parts of these maps in which the field has any power."""
        return [part for part in maps.parts if self.colour[FIELDS_OF_PART[part]].any()]

    def _on_pixels(self, part: str, multipoles: Iterable[Multipoles], threads: int) -> Map:
        """Synthesise the field's multipoles for "T" or "P", and multiply the map by the rms."""
        lmax = self.colour.shape[1] - 1
        blocks = blocks_of(self.grid, lmax)
        maps = synthesise(self.grid, multipoles, SPIN_OF_PART[part], lmax, blocks, threads=threads)
        maps *= self._rms(part)
        return maps[0] if part == "T" else complex_map(*maps)

    def added_to(self, maps: Stokes, generator: np.random.Generator, threads: int) -> Stokes:
        """Return new maps, with one realisation of the noise added."""
        generators = dict(zip("TP", generator.spawn(2)))  # neither depends on the other's presence
        if self.has_white:
            maps = WhiteNoise(self.covariance).added_to(maps, generator, threads)
        for part in self._coloured(maps):
            colour = self.colour[FIELDS_OF_PART[part]]
            spectra = np.eye(len(colour))[..., None] * colour
            multipoles = draw_multipoles(spectra, generators[part], self.grid.team)
            maps = maps.plus(part, self._on_pixels(part, multipoles, threads))
        return maps

    def apply(self, maps: Stokes, threads: int) -> Stokes:
        """Multiply maps by the whole covariance: rms Y C_l Y^T rms, plus that of the white part."""
        white = self.covariance if self.has_white else PixelCovariance({})
        result = WhiteNoise(white).apply(maps, threads)
        lmax = self.colour.shape[1] - 1
        blocks = blocks_of(self.grid, lmax)
        for part in self._coloured(maps):
            source = whole(self._rms(part) * maps.parts[part])
            stream = analyse(
                self.grid, source, SPIN_OF_PART[part], lmax, blocks, threads=threads, weighted=False
            )
            colour = self.colour[FIELDS_OF_PART[part], None]
            multipoles = (values * colour[..., b.start :] for values, b in zip(stream, blocks))
            result = result.plus(part, self._on_pixels(part, multipoles, threads))
        return result

    def bias(self, design: Design, threads: int) -> BandPowers:
        """Compute the noise bias under a design of one map: (masked field, masked field, band)."""
        rms = {part: self._rms(part) for part in "TP"}
        bias = modulated_noise_bias(design, rms, self.colour, threads)
        return bias + WhiteNoise(self.covariance).bias(design, threads) if self.has_white else bias

    def spectra(self, grid: Grid, observed: Flags) -> Spectra:
        """Return the C_l (3, l) of even noise with the same mean power, in uK^2."""
        level = WhiteNoise(self.covariance).spectra(grid, observed)
        return level * (1 + self.colour if self.has_white else self.colour)


def noise_of_mean(grid: Grid, noises: Sequence[Noise]) -> Noise:
    """Return the noise of the mean of some maps, for their windows.

    It is exact if their hits have one shape.
    """
    components: dict[str, RealMap | float] = {}
    for name in noises[0].covariance.components:
        part = "T" if name == "TT" else "P"
        seen = sum(noise.covariance.variance(part) > 0 for noise in noises)
        total = sum(noise.covariance[name] for noise in noises)
        components[name] = total / (np.maximum(seen, 1) * len(noises))
    covariance = PixelCovariance(components, grid.team)
    if all(noise.excess is None for noise in noises):
        return WhiteNoise(covariance)
    levels = [WhiteNoise(n.covariance).spectra(grid, np.ones(grid.size, bool)) for n in noises]
    red = sum(level * n.excess for level, n in zip(levels, noises) if n.excess is not None)
    return ColouredNoise(grid, covariance, red / np.maximum(sum(levels), 1e-300))
