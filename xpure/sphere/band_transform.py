"""The multipoles of a narrow range of l, for a batch of maps, by matrix products.

A recurrence has to climb from l = m to reach a band. Here it climbs once for the whole batch and
keeps its place from band to band, so that each map pays only for the band's own rows.
"""

from collections.abc import Callable, Iterator

import ducc0
import numpy as np
from scipy.special import gammaln

from xpure.arrays import Array
from xpure.sphere.grid import Grid

# The harmonics are carried times 2**SHIFT. Starting values below 1e-280 of that are dropped,
# and up to MAX_MULTIPOLE none of those can grow to matter.
SHIFT = 800
MAX_MULTIPOLE = 3000
ORDERS_PER_TABLE = 16

# Gives complex maps (batch, n) on a slice of the pixels.
BatchSource = Callable[[slice], Array]


def mirrored_rings(grid: Grid) -> tuple[Array, Array]:
    """Colatitudes of the rings and their mirror images, and the place of each ring among them."""
    theta = grid.rings.theta
    northern = np.minimum(theta, np.pi - theta)
    _, first, rank = np.unique(
        np.rint(northern * 1e3 / grid.resolution), return_index=True, return_inverse=True
    )
    north = northern[first]
    on_equator = np.isclose(north[-1], np.pi / 2, rtol=0, atol=1e-9)
    both = np.concatenate([north, np.pi - north[: len(north) - on_equator][::-1]])
    return both, np.where(theta <= np.pi / 2, rank, len(both) - 1 - rank)


class _Harmonics:
    """Spin-s harmonics at phi = 0, in the sign of ducc0, for increasing ranges of l."""

    def __init__(self, theta: Array, spin: int, lmax: int) -> None:
        self.theta, self.spin = theta, spin
        self.basis = np.stack([np.cos(theta), np.ones_like(theta)])
        self.m = np.arange(lmax + 1.0)
        self.next_ell = 0
        self.last_rows = np.zeros((2, lmax + 1, len(theta)))
        self.last_scales = np.ones((2, lmax + 1))

    def _first_row(self, m: int) -> Array:
        """The harmonic at l = max(m, s), from its closed form."""
        s = self.spin
        ell, total, gap = max(m, s), m + s, abs(m - s)
        log_norm = 0.5 * (
            np.log((2 * ell + 1) / (4 * np.pi))
            + gammaln(2 * ell + 1) - gammaln(total + 1) - gammaln(gap + 1)
        )  # fmt: skip
        half = self.theta / 2
        logarithm = log_norm + total * np.log(np.sin(half)) + gap * np.log(np.cos(half))
        logarithm += SHIFT * np.log(2)
        sign = (-1) ** m * (-1 if s else 1)
        return sign * np.where(logarithm > -640, np.exp(np.maximum(logarithm, -640)), 0)

    def _coefficients(self, lo: int, hi: int) -> tuple[Array, Array]:
        """(u, v) and scale by (l, m): harmonic = scale t, t[l] = (u x + v) t[l-1] - t[l-2]."""
        s, m = self.spin, self.m[:hi]
        ell = np.arange(lo - 1, hi, dtype=float)[:, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            root = np.sqrt((ell**2 - m**2) * (ell**2 - s**2) / (4 * ell**2 - 1)) / ell
            beyond_start = ell[1:] - np.maximum(m, s)
            ratio = np.where(beyond_start > 1, root[:-1] / root[1:], 1)
            scale = np.concatenate([self.last_scales[:, :hi], ratio])
            for parity in (0, 1):
                np.cumprod(scale[parity::2], axis=0, out=scale[parity::2])
            slope = np.where(beyond_start > 0, scale[1:-1] / scale[2:] / root[1:], 0)
        offset = slope * m * s / np.maximum(ell[:-1] * ell[1:], 1)
        self.last_scales[:, :hi] = scale[-2:]
        return np.stack([slope, offset], axis=2), scale[2:] * 2.0**-SHIFT

    def tables(self, lo: int, hi: int) -> Iterator[tuple[slice, Array, Array]]:
        """Yield (orders, scale (m, l), table (m, l, ring)) for lo <= l < hi."""
        while self.next_ell < lo:
            for _ in self.tables(self.next_ell, min(lo, self.next_ell + 64)):
                pass
        steps, scale = self._coefficients(lo, hi)
        storage = np.empty((hi - lo + 2, ORDERS_PER_TABLE, len(self.theta)))
        for start in range(0, hi, ORDERS_PER_TABLE):
            orders = slice(start, min(start + ORDERS_PER_TABLE, hi))
            table = storage[:, : orders.stop - start]
            table[:2] = self.last_rows[:, orders]
            np.matmul(steps[:, orders], self.basis, out=table[2:])
            rows = list(table)
            for ell, before, current, following in zip(range(lo, hi), rows, rows[1:], rows[2:]):
                following *= current
                following -= before
                if ell < orders.stop or ell == self.spin:
                    for m in range(start, orders.stop):
                        if max(m, self.spin) == ell:
                            following[m - start] = self._first_row(m)
            self.last_rows[:, orders] = table[-2:]
            yield orders, scale[:, orders].T, table[2:].swapaxes(0, 1)
        self.next_ell = hi


class BandTransform:
    """Plain-sum transforms of `batch` complex maps. Ranges of l must be asked for in order."""

    def __init__(self, grid: Grid, lmax: int, batch: int, threads: int) -> None:
        self.grid, self.batch, self.threads = grid, batch, threads
        theta, self.place = mirrored_rings(grid)
        self.harmonics = [_Harmonics(theta, spin, lmax) for spin in range(3)]
        # Slot 1 holds order -m of the mirror ring, which shares its harmonics with order m.
        self.fourier = np.zeros((len(theta), (lmax + 1) | 1, 2, batch), complex)
        self.phase = np.exp(-1j * np.outer(grid.rings.phi0, np.arange(lmax + 1)))

    def _fill_fourier(self, source: BatchSource, hi: int) -> None:
        rings, m = self.grid.rings, np.arange(hi)
        padded = spectrum = np.empty((0, 0))
        for r, place in enumerate(self.place):
            length = int(rings.nphi[r])
            if padded.shape[1] != length:
                padded = np.zeros((self.batch, length), complex)
                # One entry beyond the period repeats the first, so that -m is a plain slice.
                spectrum = np.empty((self.batch, length + 1), complex)
            part = slice(rings.bounds[r], rings.bounds[r + 1])
            where = self.grid.pixels[part] - rings.first_pixel[r]
            padded[:, where] = source(part)
            ducc0.fft.c2c(padded, axes=(1,), out=spectrum[:, :length], nthreads=self.threads)
            padded[:, where] = 0
            spectrum[:, length] = spectrum[:, 0]
            if hi <= length:
                positive, negative = spectrum[:, :hi], spectrum[:, : length - hi : -1]
            else:
                positive, negative = spectrum[:, m % length], spectrum[:, -m % length]
            if rings.phi0[r]:
                phase = self.phase[r, :hi]
                positive, negative = positive * phase, negative * phase.conj()
            self.fourier[place, :hi, 0] = positive.T
            self.fourier[-1 - place, :hi, 1] = negative.T

    def multipoles(
        self, sources: list[tuple[int, BatchSource, Array]], lo: int, hi: int
    ) -> tuple[Array, Array]:
        """E and B (m, l, batch) of a sum of terms (spin, maps, weight for each l).

        For spin 0, E and B are the transforms of the real and imaginary parts. Each spin may
        appear once for a range; maps of several kinds go side by side in the batch.
        """
        total = np.zeros((hi, hi - lo, 4 * self.batch))
        parity = (-1.0) ** np.add.outer(np.arange(hi), np.arange(lo, hi))
        for spin, source, weight in sources:
            self._fill_fourier(source, hi)
            flat = self.fourier.view(np.float64).reshape(*self.fourier.shape[:2], -1)
            for orders, scale, table in self.harmonics[spin].tables(lo, hi):
                product = table @ flat[:, orders].swapaxes(0, 1)
                factor = scale * weight / 2
                halves = product.reshape(*factor.shape, 2, -1)
                halves *= np.stack([factor, factor * parity[orders] * (-1) ** spin], axis=2)[
                    ..., None
                ]
                total[orders] += product
        total[:, :, 2 * self.batch + 1 :: 2] *= -1  # E - iB is the conjugate of the second half
        both = total.view(complex)
        plus, minus = both[:, :, : self.batch], both[:, :, self.batch :]
        return plus + minus, (minus - plus) * 1j
