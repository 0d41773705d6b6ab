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
    """Return the image without the `cut` waves along one axis. It may overwrite the image."""
    modes = fft.fft(image, axis=axis, overwrite_x=True)
    modes.swapaxes(0, axis)[cut] = 0
    return fft.ifft(modes, axis=axis, overwrite_x=True)


@dataclass(frozen=True, eq=False)
class FourierFilter(Filter):
    """Multiplies by a window, and removes the waves with |l_x| < `lx` or |l_y| < `ly`.

    `windows` are on the grid, for "T" and "P". `box` is the image that is transformed.
    """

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
        return 8 * self.grid.size * (1 + len(self.windows)) + 16 * self._own_rows.size

    @cached_property
    def _own_rows(self) -> Box:
        """This member's rows of the image."""
        return self.box.rows_in(self.grid.zone)

    @cached_property
    def _places(self) -> Indices:
        """Where the grid's pixels stand in those rows, or -1 beyond the box."""
        return self._own_rows.places(self.grid.pixels)

    def _cut_along_y(self, image: Complexes, cut: Flags) -> None:
        """Remove the `cut` waves along y, in place.

        For that, the members trade their rows for whole columns, and back.
        """
        team, order = self.grid.team, slice(None, None, self.box.signs[0])
        if team.size == 1:
            image[...] = _without(image, cut, axis=0)
            return
        heights = team.collect(len(image))
        strips = np.array_split(image, team.size, axis=1)
        sent = np.concatenate([strip.ravel() for strip in strips])
        pieces = team.exchange(sent, np.array([strip.size for strip in strips]))
        width = strips[team.seat].shape[1]
        columns = _without(np.concatenate(pieces[order]).reshape(len(cut), width), cut, axis=0)
        pieces = np.split(columns.ravel(), width * np.cumsum(heights[order])[:-1])[order]
        back = team.exchange(np.concatenate(pieces), width * np.array(heights))
        for strip, values in zip(strips, back):
            strip[...] = values.reshape(strip.shape)

    def _high_passed(self, values: Map) -> Map:
        """Cut the cross out of maps (..., pixel): along one axis, and then along the other."""
        ly, lx = self.box.wavenumbers()
        result = np.empty_like(values)
        for row in np.ndindex(values.shape[:-1]):
            flat = np.zeros(self._own_rows.size + 1, complex)  # the last is for beyond the box
            flat[self._places] = values[row]
            flat[-1] = 0
            image = flat[:-1].reshape(self._own_rows.shape)
            if self.ly:
                self._cut_along_y(image, np.abs(ly) < self.ly)
            if self.lx:
                image[...] = _without(image, np.abs(lx) < self.lx, axis=1)
            result[row] = (flat if np.iscomplexobj(values) else flat.real)[self._places]
        return result

    def apply(self, maps: Stokes) -> Stokes:
        """Multiply maps by the window, and then cut out the cross."""
        return maps.each(lambda part, values: self._high_passed(self._windowed(part, values)))

    def transpose(self, maps: Stokes) -> Stokes:
        """Cut out the cross, and then multiply by the window."""
        return maps.each(lambda part, values: self._windowed(part, self._high_passed(values)))

    def _windowed(self, part: str, values: Map) -> Map:
        """Multiply by the window of "T" or "P". What lies outside it may be NaN, and becomes 0."""
        window = self.windows.get(part, 0.0)
        return np.where(window, values * window, 0)
