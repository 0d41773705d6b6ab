"""Spherical harmonic transforms on observed rings, streamed in blocks of m.

A block is a range of m. Its multipoles are an array (ncomp, len(block), lmax + 1 - block.start)
whose last axis starts at l = block.start, with zeros where l < m. Streaming means that the
multipoles of a window, which reach twice the band limit, are never held whole.

The members of a team take the m of every block by turns, which evens out their costs. A member may
have no block at all, and still has to call every transform.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import ducc0
import numpy as np

from xpure.arrays import Complexes, Indices, Map, Multipoles, RealMap, Spectra
from xpure.sphere.distributed.team import Team
from xpure.sphere.grids.grid import Grid, MapSource
from xpure.sphere.transforms.fourier import empty_fourier, from_fourier, to_fourier

ALL_THREADS = 0  # of ducc0's pool
BLOCK_SIZE = 64  # fixed, because simulated skies draw their random numbers block by block
MIN_PASS_BYTES = 512 << 20


def m_blocks(lmax: int, stride: int = 1) -> list[range]:
    """Every `stride`-th m up to lmax, in blocks."""
    step = BLOCK_SIZE * stride
    return [range(m, min(m + step, lmax + 1), stride) for m in range(0, lmax + 1, step)]


def own_blocks(team: Team, blocks: Iterable[range]) -> list[range]:
    """This member's orders of these blocks."""
    parts = (b[(team.seat - b.start // b.step) % team.size :: team.size] for b in blocks)
    return [part for part in parts if part]


def blocks_of(grid: Grid, lmax: int, stride: int = 1) -> list[range]:
    return own_blocks(grid.team, m_blocks(lmax, stride))


def clip_blocks(blocks: Iterable[range], lmax: int) -> list[range]:
    return [range(b.start, min(b.stop, lmax + 1), b.step) for b in blocks if b.start <= lmax]


def fourier_bytes(grid: Grid, ncomp: int, lmax: int) -> int:
    return 16 * ncomp * len(grid.all_rings.theta) * (lmax + 1)


def pass_count(grid: Grid, ncomp: int, lmax: int) -> int:
    """How many passes over m keep the ring transforms about as small as the maps themselves."""
    budget = max(MIN_PASS_BYTES, 8 * ncomp * grid.total)
    return -(-fourier_bytes(grid, ncomp, lmax) // budget)


def streaming_bytes(grid: Grid, ncomp: int, lmax: int, stride: int = 1) -> float:
    """One pass of ring transforms, and the blocks of multipoles in flight."""
    one_pass = fourier_bytes(grid, ncomp, lmax // stride) / pass_count(grid, ncomp, lmax // stride)
    return one_pass + 40 * ncomp * BLOCK_SIZE * lmax


def m_passes(grid: Grid, lmax: int, count: int, stride: int = 1) -> list[list[range]]:
    """Deal the own blocks into at most `count` passes of nearly equal cost."""
    blocks = m_blocks(lmax, stride)
    count = min(count, len(blocks))
    passes: list[list[range]] = [[] for _ in range(count)]
    for i, block in enumerate(blocks):
        lap, seat = divmod(i, count)
        passes[count - 1 - seat if lap % 2 else seat].append(block)
    return [own_blocks(grid.team, blocks) for blocks in passes]


def _orders(blocks: Sequence[range]) -> Indices:
    return np.concatenate([np.empty(0, int), *blocks])


def analyse(
    grid: Grid,
    source: MapSource,
    spin: int,
    lmax: int,
    blocks: Sequence[range],
    *,
    threads: int,
    gradient_only: bool = False,
    weighted: bool = True,
    with_ring_window: bool = False,
) -> Iterator[Multipoles]:
    """Sums over pixels with the weights of their rings. Without, the adjoint of `synthesise`.

    `source` gives one component for spin 0, else two. Yields (E, B) of each block, or one
    component for spin 0 or `gradient_only`. The call is collective, and the iteration is not.
    """
    fourier = to_fourier(
        grid, source, 2 if spin else 1, _orders(blocks), threads, weighted=weighted
    )
    ncomp = 2 if spin and not gradient_only else 1

    def legendre_sums(block: range, columns: Complexes) -> Multipoles:
        if with_ring_window:
            _narrow(grid, columns, block)
        multipoles = np.zeros((ncomp, len(block), lmax + 1 - block.start), complex)
        ducc0.sht.leg2alm(
            leg=columns,
            alm=multipoles.reshape(ncomp, -1),
            **_legendre_arguments(grid, block, spin, lmax, ncomp, threads),
        )
        return multipoles

    # The last block frees the ring transforms, even if the caller keeps the iterator.
    waiting = deque(_by_block(fourier, blocks))
    return (legendre_sums(block, waiting.popleft()) for block in blocks)


def synthesise(
    grid: Grid,
    multipoles: Iterable[Multipoles],
    spin: int,
    lmax: int,
    blocks: Sequence[range],
    *,
    threads: int,
    with_ring_window: bool = False,
) -> RealMap:
    """Maps (1 or 2, size). With spin > 0, a block of one component has B = 0.

    `with_ring_window` applies the part of the pixel window that multipoles cannot carry.
    """
    m = _orders(blocks)
    fourier = empty_fourier(grid, 2 if spin else 1, len(m))
    for block, values, columns in zip(blocks, multipoles, _by_block(fourier, blocks), strict=True):
        if len(values) < len(fourier):  # ducc0's GRAD_ONLY synthesis is slower than its whole one
            values = np.concatenate([values, np.zeros_like(values)])
        ducc0.sht.alm2leg(
            alm=np.ascontiguousarray(values).reshape(len(values), -1),
            leg=columns,
            **_legendre_arguments(grid, block, spin, lmax, len(values), threads),
        )
        if with_ring_window:
            _narrow(grid, columns, block)
    return from_fourier(grid, fourier, m, threads)


def _by_block(fourier: Complexes, blocks: Sequence[range]) -> list[Complexes]:
    ends = np.cumsum([0, *map(len, blocks)])
    return [fourier[:, :, start:stop] for start, stop in pairwise(ends)]


def _narrow(grid: Grid, fourier: Complexes, block: range) -> None:
    factor = grid.sphere.ring_window(grid.all_rings.theta[:, None], np.array(block, float))
    if factor is not None:
        fourier *= factor


def _legendre_arguments(
    grid: Grid, block: range, spin: int, lmax: int, ncomp: int, threads: int
) -> dict[str, Any]:
    # ducc0 wants the index that l = 0 would have, which is negative for the first rows.
    origin = np.arange(len(block)) * (lmax + 1 - block.start) - block.start
    return {
        "lmax": lmax,
        "spin": spin,
        "theta": grid.all_rings.theta,
        "mval": np.array(block, np.uint64),
        "mstart": origin.astype(np.uint64),
        "mode": "GRAD_ONLY" if spin and ncomp == 1 else "STANDARD",
        "nthreads": threads,
    }


def whole(maps: Map) -> MapSource:
    """The source of maps that are already in memory: real (ncomp, size), or one complex map."""
    components = real_pair(maps) if np.iscomplexobj(maps) else np.atleast_2d(maps.real)
    return lambda part: components[:, part]


def real_pair(values: Map) -> RealMap:
    """A view (2, n) of the real and imaginary parts."""
    return values.view(np.float64).reshape(-1, 2).T


def cross_power(components: Sequence[Multipoles], has_m_zero: bool) -> Spectra:
    """Sum over the block's +m and -m of a conj(b), for all pairs of (m, l) arrays: (n, n, l)."""
    count, (rows, width) = len(components), components[0].shape
    result = np.empty((count, count, width))
    if count > 8:  # from here on, a transposed copy pays for itself through BLAS
        stacked = np.empty((width, count, rows), complex)
        for i, component in enumerate(components):
            stacked[:, i] = component.T
        if has_m_zero:
            stacked[:, :, 0] *= np.sqrt(0.5)
        flat = stacked.view(np.float64)
        return 2 * (flat @ flat.swapaxes(1, 2)).transpose(1, 2, 0)
    flats = [component.view(np.float64) for component in components]
    for i, first in enumerate(flats):
        for j, second in enumerate(flats[: i + 1]):
            total = 2 * np.einsum("ml,ml->l", first, second)
            if has_m_zero:
                total -= first[0] * second[0]
            result[i, j] = result[j, i] = total[::2] + total[1::2]
    return result


def summed_power(
    streams: Sequence[Iterable[Iterable[Multipoles]]],
    blocks: Sequence[range],
    count: int,
    lmax: int,
) -> Spectra:
    """`cross_power` between all `count` components of these streams, over the own blocks."""
    power = np.zeros((count, count, lmax + 1))
    for block, *parts in zip(blocks, *streams):
        components = [component for part in parts for component in part]
        power[..., block.start :] += cross_power(components, block.start == 0)
    return power
