"""The filter of ACT and pspy: a window, and then a cross cut out of the image's Fourier plane."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from xpure.arrays import Indices, Map, RealMap
from xpure.digest import digest
from xpure.instrument.filters import Filter
from xpure.sphere.box import Box
from xpure.sphere.grid import Grid
from xpure.sphere.stokes import Stokes


@dataclass(frozen=True, eq=False)
class FourierFilter(Filter):
    """Modes with |l_x| < `lx` or |l_y| < `ly` go. `windows` are on the grid, for "T" and "P"."""

    grid: Grid
    box: Box
    windows: Mapping[str, RealMap]
    lx: float
    ly: float

    @cached_property
    def key(self) -> str:
        return digest(self.box, self.windows, self.lx, self.ly)

    @property
    def nbytes(self) -> int:
        return 8 * self.grid.size * (1 + len(self.windows)) + 16 * self.box.size

    @cached_property
    def _places(self) -> Indices:
        return self.box.places(self.grid.pixels)

    def _high_passed(self, values: Map) -> Map:
        """Cutting out a cross is a cut along one axis, and then along the other."""
        rows, (ly, lx) = values.reshape(-1, self.grid.size), self.box.wavenumbers()
        cuts = np.s_[np.abs(ly) < self.ly, :], np.s_[:, np.abs(lx) < self.lx]
        result = np.empty_like(rows)
        for row, out in zip(rows, result):
            flat = np.zeros(self.box.size + 1, complex)  # the last is for pixels beyond the box
            flat[self._places], flat[-1] = row, 0
            image = flat[:-1].reshape(self.box.shape)
            for axis in np.flatnonzero([self.ly, self.lx]):
                modes = fft.fft(image, axis=axis, overwrite_x=True)
                modes[cuts[axis]] = 0
                image[...] = fft.ifft(modes, axis=axis, overwrite_x=True)
            out[:] = (flat if np.iscomplexobj(row) else flat.real)[self._places]
        return result.reshape(values.shape)

    def apply(self, maps: Stokes) -> Stokes:
        return maps.each(lambda part, values: self._high_passed(self._windowed(part, values)))

    def transpose(self, maps: Stokes) -> Stokes:
        return maps.each(lambda part, values: self._windowed(part, self._high_passed(values)))

    def _windowed(self, part: str, values: Map) -> Map:
        """What lies outside the window may be NaN."""
        window = self.windows.get(part, 0.0)
        return np.where(window, values * window, 0)
