"""The multipoles of a narrow range of l, for a batch of maps, by matrix products.

A recurrence has to climb from l = m to reach a band. Here it climbs once for the whole batch and
keeps its place from band to band, so that each map pays only for the band's own rows.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaln, xlogy

from xpure.arrays import Multipoles, Reals
from xpure.sphere.grids.grid import Grid
from xpure.sphere.transforms.ring_batches import (
    ORDERS_AT_ONCE,
    BatchSource,
    mirrored_rings,
    ring_batch,
)

# The harmonics are carried times 2**SHIFT. Starting values below 1e-280 of that are dropped,
# and up to MAX_MULTIPOLE none of those can grow to matter.
SHIFT = 800
MAX_MULTIPOLE = 3000


class _Harmonics:
    """Spin-s harmonics at phi = 0, in the sign of ducc0, for increasing ranges of l."""

    def __init__(self, theta: Reals, spin: int, lmax: int) -> None:
        self.theta, self.spin = theta, spin
        self.basis = np.stack([np.cos(theta), np.ones_like(theta)])
        self.next_ell = 0
        self.last_rows = np.zeros((2, lmax + 1, len(theta)))
        self.last_scales = np.ones((2, lmax + 1))

    def _first_row(self, m: int) -> Reals:
        """Return the harmonic at l = max(m, s) on each ring, from its closed form."""
        s = self.spin
        ell, total, gap = max(m, s), m + s, abs(m - s)
        log_norm = 0.5 * (
            np.log((2 * ell + 1) / (4 * np.pi))
            + gammaln(2 * ell + 1) - gammaln(total + 1) - gammaln(gap + 1)
        )  # fmt: skip
        half = self.theta / 2
        logarithm = log_norm + xlogy(total, np.sin(half)) + xlogy(gap, np.cos(half))
        logarithm += SHIFT * np.log(2)
        sign = (-1) ** m * (-1 if s else 1)
        return sign * np.where(logarithm > -640, np.exp(np.maximum(logarithm, -640)), 0)

    def _coefficients(self, lo: int, hi: int) -> tuple[Reals, Reals]:
        """Return the recurrence's (u, v) and scale for lo <= l < hi, each by (l, m).

        The harmonic is scale t, where t[l] = (u x + v) t[l-1] - t[l-2] and x = cos(theta).
        """
        s = self.spin
        m = np.arange(hi, dtype=float)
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

    def tables(self, lo: int, hi: int) -> Iterator[tuple[slice, Reals, Reals]]:
        """Yield (orders, scale, table) for runs of m, with the harmonics of lo <= l < hi.

        The harmonics are the product of `scale`, (m, l), and `table`, (m, l, ring), which is
        reused.
        """
        while self.next_ell < lo:  # the recurrence has to climb through the l that were skipped
            for _ in self.tables(self.next_ell, min(lo, self.next_ell + 64)):
                pass
        steps, scale = self._coefficients(lo, hi)
        storage = np.empty((hi - lo + 2, ORDERS_AT_ONCE, len(self.theta)))
        for start in range(0, hi, ORDERS_AT_ONCE):
            orders = slice(start, min(start + ORDERS_AT_ONCE, hi))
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
    """What `analyse` gives, for `batch` complex maps and one range of l after another.

    The ranges must be asked for in increasing order.
    """

    def __init__(self, grid: Grid, lmax: int, batch: int, threads: int) -> None:
        self.batch = batch
        self.rings = ring_batch(grid, lmax, batch, threads)
        self.harmonics = [_Harmonics(mirrored_rings(grid)[0], spin, lmax) for spin in range(3)]

    def multipoles(
        self, sources: list[tuple[int, BatchSource, Reals]], lo: int, hi: int
    ) -> tuple[Multipoles, Multipoles]:
        """Compute E and B, each (m, l, batch), of a sum of terms, for lo <= l < hi.

        A term is (spin, maps, weight for each l). For spin 0, E and B are the transforms of the
        real and imaginary parts. Each spin may appear once for a range; maps of several kinds go
        side by side in the batch.
        """
        total = np.zeros((hi, hi - lo, 2, 2 * self.batch))
        parity = (-1.0) ** np.add.outer(np.arange(hi), np.arange(lo, hi))
        for spin, source, weight in sources:
            self.rings.load(source, hi)
            for orders, scale, table in self.harmonics[spin].tables(lo, hi):
                fourier = self.rings.orders(orders).view(np.float64)
                product = table @ fourier.reshape(*fourier.shape[:2], -1)
                factor = scale * weight / 2
                halves = product.reshape(*factor.shape, 2, -1)
                signed = factor * parity[orders] * (-1) ** spin
                halves *= np.stack([factor, signed], axis=2)[..., None]
                total[orders] += halves
        both = total.view(complex)  # E + iB and E - iB
        phase = np.exp(-1j * self.rings.centre * np.arange(hi))[:, None, None]
        e = both[:, :, 0] + both[:, :, 1]
        b = both[:, :, 1] - both[:, :, 0]
        e *= phase
        b *= 1j * phase
        return e, b
