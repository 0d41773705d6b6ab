"""The filter of ACT and pspy: a window, and then a cross cut out of the image's Fourier plane."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from xpure.arrays import Complexes, Flags, Indices, Map, RealMap
from xpure.digest import digest
from xpure.instrument.filters import Filter
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import Stokes


def _without(image: Complexes, cut: Flags, axis: int) -> Complexes:
    modes = fft.fft(image, axis=axis, overwrite_x=True)
    modes.swapaxes(0, axis)[cut] = 0
    return fft.ifft(modes, axis=axis, overwrite_x=True)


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
        return digest(self.box, self.grid.team.parted(self.windows), self.lx, self.ly)

    @property
    def nbytes(self) -> int:
        return 8 * self.grid.size * (1 + len(self.windows)) + 16 * self._own.size

    @cached_property
    def _own(self) -> Box:
        return self.box.rows_in(self.grid.zone)

    @cached_property
    def _places(self) -> Indices:
        return self._own.places(self.grid.pixels)

    def _cut_along_y(self, image: Complexes, cut: Flags) -> None:
        """In place. The members trade their rows for whole columns, and back."""
        team, order = self.grid.team, slice(None, None, self.box.signs[0])
        if team.size == 1:
            image[...] = _without(image, cut, axis=0)
            return
        strips, heights = np.array_split(image, team.size, axis=1), team.collect(len(image))
        sent = np.concatenate([strip.ravel() for strip in strips])
        pieces = team.exchange(sent, np.array([strip.size for strip in strips]))
        width = strips[team.seat].shape[1]
        columns = _without(np.concatenate(pieces[order]).reshape(len(cut), width), cut, axis=0)
        pieces = np.split(columns.ravel(), width * np.cumsum(heights[order])[:-1])[order]
        back = team.exchange(np.concatenate(pieces), width * np.array(heights))
        for strip, values in zip(strips, back):
            strip[...] = values.reshape(strip.shape)

    def _high_passed(self, values: Map) -> Map:
        """Cutting out a cross is a cut along one axis, and then along the other."""
        result, (ly, lx) = np.empty_like(values), self.box.wavenumbers()
        for row in np.ndindex(values.shape[:-1]):
            flat = np.zeros(self._own.size + 1, complex)  # the last is for pixels beyond the box
            flat[self._places], flat[-1] = values[row], 0
            image = flat[:-1].reshape(self._own.shape)
            if self.ly:
                self._cut_along_y(image, np.abs(ly) < self.ly)
            if self.lx:
                image[...] = _without(image, np.abs(lx) < self.lx, axis=1)
            result[row] = (flat if np.iscomplexobj(values) else flat.real)[self._places]
        return result

    def apply(self, maps: Stokes) -> Stokes:
        return maps.each(lambda part, values: self._high_passed(self._windowed(part, values)))

    def transpose(self, maps: Stokes) -> Stokes:
        return maps.each(lambda part, values: self._windowed(part, self._high_passed(values)))

    def _windowed(self, part: str, values: Map) -> Map:
        """What lies outside the window may be NaN."""
        window = self.windows.get(part, 0.0)
        return np.where(window, values * window, 0)
