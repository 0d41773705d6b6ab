"""Fourier coefficients along the rings, for a batch of complex maps z.

Both classes give arrays (m, ring, slot, batch) over the rings and their mirror images. Slot 0 is
the weighted sum of z exp(-i m phi). Slot 1 is that of conj(z) on the mirror ring, which needs the
same spin harmonics.
"""

from collections.abc import Callable

import ducc0
import numpy as np
from scipy.special import i0

from xpure.arrays import Complexes, ComplexMap, Indices, Reals
from xpure.sphere.grids.grid import Grid

ORDERS_AT_ONCE = 16
KERNEL_WIDTH = 16  # at twofold oversampling, this interpolates to rounding
LARGEST_TABLE = 256 << 20
SMALLEST_STRIDE, LARGEST_STRIDE = 4, 16

# Gives complex maps (batch, n) on a slice of the pixels.
BatchSource = Callable[[slice], ComplexMap]


def mirrored_rings(grid: Grid) -> tuple[Reals, Indices]:
    """Return the colatitudes of the rings and their mirror images, and each ring's place in them.

    The colatitudes increase, so the mirror image of entry i is entry -1 - i.
    """
    theta = grid.all_rings.theta
    northern = np.minimum(theta, np.pi - theta)
    _, first, place = np.unique(
        np.rint(northern * 1e3 / grid.sphere.resolution), return_index=True, return_inverse=True
    )
    north = northern[first]
    on_equator = np.isclose(north, np.pi / 2, rtol=0, atol=1e-9)
    both = np.concatenate([north, np.pi - north[~on_equator][::-1]])
    return both, np.where(theta <= np.pi / 2, place, len(both) - 1 - place)


class WholeRings:
    """The coefficients from an FFT of each whole ring, with zeros on its unobserved pixels."""

    centre = 0.0  # the longitude from which phi counts

    def __init__(self, grid: Grid, mmax: int, batch: int, threads: int) -> None:
        self.grid, self.batch, self.threads = grid, batch, threads
        theta, self.place = mirrored_rings(grid)
        # The length in m is odd, so that rings are not a power of two apart in the cache.
        self.values = np.zeros((len(theta), (mmax + 1) | 1, 2, batch), complex)
        self.phase = np.exp(-1j * np.outer(grid.rings.phi0, np.arange(mmax + 1)))

    def load(self, source: BatchSource, count: int) -> None:
        """Transform a batch of maps, for the orders m below `count`."""
        rings = self.grid.rings
        padded = spectrum = np.empty((0, 0))
        for r, place in enumerate(self.place):
            length = int(rings.nphi[r])
            if padded.shape[1] != length:
                padded = np.zeros((self.batch, length), complex)
                # One entry beyond the period repeats the first, so that -m is a plain slice.
                spectrum = np.empty((self.batch, length + 1), complex)
            part = slice(rings.bounds[r], rings.bounds[r + 1])
            where = self.grid.pixels[part] - rings.first_pixel[r]
            padded[:, where] = source(part) * rings.weight[r]
            ducc0.fft.c2c(padded, axes=(1,), out=spectrum[:, :length], nthreads=self.threads)
            padded[:, where] = 0
            spectrum[:, length] = spectrum[:, 0]
            if count <= length:
                positive, negative = spectrum[:, :count], spectrum[:, : length - count : -1]
            else:
                m = np.arange(count)  # a short ring aliases the higher orders
                positive, negative = spectrum[:, m % length], spectrum[:, -m % length]
            if rings.phi0[r]:
                phase = self.phase[r, :count]
                positive, negative = positive * phase, negative * phase.conj()
            self.values[place, :count, 0] = positive.T
            np.conjugate(negative.T, out=self.values[-1 - place, :count, 1])

    def orders(self, wanted: slice) -> Complexes:
        """Return the loaded coefficients of these m: (m, ring, slot, batch)."""
        return self.values[:, wanted].swapaxes(0, 1)


class ShortArcs:
    """The coefficients of a patch that is narrow in longitude, where they vary slowly with m.

    Every `stride`-th one is summed directly, and a Kaiser-Bessel kernel interpolates the rest, as
    in a non-uniform FFT. phi counts from the longitude `centre` of the patch.
    """

    def __init__(self, grid: Grid, mmax: int, batch: int, stride: int) -> None:
        self.bounds, self.stride = grid.rings.bounds, stride
        theta, self.place = mirrored_rings(grid)
        self.centre = grid.longitude_range[0]
        half = KERNEL_WIDTH / 2
        offset = (grid.longitudes() - self.centre + np.pi) % (2 * np.pi) - np.pi
        nodes = np.arange(mmax // stride + KERNEL_WIDTH + 1) - half
        shape = 0.75 * np.pi * KERNEL_WIDTH
        root = np.sqrt(shape**2 - (half * stride * offset) ** 2)
        self.waves = np.exp(-1j * np.outer(offset, stride * nodes))
        kernel_transform = np.sinh(root) / root * KERNEL_WIDTH
        self.waves *= (grid.weights() / kernel_transform)[:, None]
        inside = 1 - ((np.arange(mmax + 1)[:, None] / stride - nodes) / half) ** 2
        self.kernel = np.where(inside >= 0, i0(shape * np.sqrt(inside.clip(0))), 0)
        self.coarse = np.zeros((len(nodes), len(theta), 2, batch), complex)
        self.fine = np.empty((ORDERS_AT_ONCE, *self.coarse.shape[1:]), complex)

    def _nodes(self, orders: slice) -> slice:
        """Return which of the directly summed coefficients the kernel needs for these m."""
        return slice(
            orders.start // self.stride, (orders.stop - 1) // self.stride + KERNEL_WIDTH + 1
        )

    def load(self, source: BatchSource, count: int) -> None:
        """Transform a batch of maps, for the orders m below `count`."""
        nodes = self._nodes(slice(0, count))
        for r, place in enumerate(self.place):
            part = slice(self.bounds[r], self.bounds[r + 1])
            # The sums of the real and imaginary parts give both slots, for half the products.
            maps = source(part)
            sums = np.vstack([maps.real, maps.imag]) @ self.waves[part, nodes].view(np.float64)
            real, imaginary = sums.view(complex).reshape(2, len(maps), -1)
            imaginary *= 1j
            self.coarse[nodes, place, 0] = (real + imaginary).T
            self.coarse[nodes, -1 - place, 1] = (real - imaginary).T

    def orders(self, wanted: slice) -> Complexes:
        """Interpolate to these m, at most ORDERS_AT_ONCE of them: (m, ring, slot, batch).

        The next call overwrites the result.
        """
        nodes = self._nodes(wanted)
        coarse = self.coarse[nodes].view(np.float64).reshape(nodes.stop - nodes.start, -1)
        fine = self.fine[: wanted.stop - wanted.start]
        np.matmul(
            self.kernel[wanted, nodes], coarse, out=fine.view(np.float64).reshape(len(fine), -1)
        )
        return fine


def arc_stride(grid: Grid, mmax: int) -> int:
    """Return the stride of ShortArcs for this patch, or 1 if WholeRings suits it better."""
    if 16 * grid.total * mmax / LARGEST_STRIDE > LARGEST_TABLE:
        return 1
    stride = min(int(np.pi / grid.longitude_range[1]), LARGEST_STRIDE)
    fits = stride >= SMALLEST_STRIDE and 16 * grid.total * mmax / stride <= LARGEST_TABLE
    return stride if fits else 1


def ring_batch(grid: Grid, mmax: int, batch: int, threads: int) -> WholeRings | ShortArcs:
    """Set up the kind of ring transform that suits this patch, for `batch` maps at a time."""
    if (stride := arc_stride(grid, mmax)) > 1:
        return ShortArcs(grid, mmax, batch, stride)
    return WholeRings(grid, mmax, batch, threads)
