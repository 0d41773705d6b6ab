"""Spherical harmonic transforms on observed rings, streamed in blocks of m.

A block is a range of m. Its multipoles are an array (ncomp, len(block), lmax + 1 - block.start)
whose last axis starts at l = block.start, with zeros where l < m. Streaming means that the
multipoles of a window, which reach twice the band limit, are never held whole.

The members of a team take the m of every block by turns, which evens out their costs. A member may
have no block at all, and still has to call every transform.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, combinations_with_replacement, cycle, pairwise
from typing import Any

import ducc0
import numpy as np

from xpure.arrays import Complexes, Indices, Map, Multipoles, RealMap, Reals, Spectra
from xpure.sphere.distributed.team import Team
from xpure.sphere.grids.grid import Grid, MapSource
from xpure.sphere.transforms.fourier import empty_fourier, from_fourier, to_fourier

ALL_THREADS = 0  # of ducc0's pool
BLOCK_SIZE = 64  # fixed, because simulated skies draw their random numbers block by block
MIN_PASS_BYTES = 512 << 20


def m_blocks(lmax: int, stride: int = 1) -> list[range]:
    """Return every `stride`-th m up to lmax, in blocks of BLOCK_SIZE."""
    step = BLOCK_SIZE * stride
    return [range(m, min(m + step, lmax + 1), stride) for m in range(0, lmax + 1, step)]


def own_blocks(team: Team, blocks: Iterable[range]) -> list[range]:
    """Return this member's orders m of these blocks, without the blocks where it has none."""
    parts = (b[(team.seat - b.start // b.step) % team.size :: team.size] for b in blocks)
    return [part for part in parts if part]


def blocks_of(grid: Grid, lmax: int, stride: int = 1) -> list[range]:
    """Return the blocks of m, up to lmax, that this member of the grid's team transforms."""
    return own_blocks(grid.team, m_blocks(lmax, stride))


def clip_blocks(blocks: Iterable[range], lmax: int) -> list[range]:
    """Return these blocks without their m above lmax."""
    return [range(b.start, min(b.stop, lmax + 1), b.step) for b in blocks if b.start <= lmax]


def fourier_bytes(grid: Grid, ncomp: int, lmax: int) -> int:
    """Return the size of the Fourier coefficients of `ncomp` maps, on all rings and for all m."""
    return 16 * ncomp * len(grid.all_rings.theta) * (lmax + 1)


def pass_count(grid: Grid, ncomp: int, lmax: int) -> int:
    """Return how many passes over m keep the Fourier coefficients about as small as the maps."""
    budget = max(MIN_PASS_BYTES, 8 * ncomp * grid.total)
    return int(np.ceil(fourier_bytes(grid, ncomp, lmax) / budget))


def streaming_bytes(grid: Grid, ncomp: int, lmax: int, stride: int = 1) -> float:
    """Estimate the memory of one pass of Fourier coefficients, and of the blocks in flight."""
    one_pass = fourier_bytes(grid, ncomp, lmax // stride) / pass_count(grid, ncomp, lmax // stride)
    return one_pass + 40 * ncomp * BLOCK_SIZE * lmax


def m_passes(grid: Grid, lmax: int, count: int, stride: int = 1) -> list[list[range]]:
    """Deal this member's blocks into at most `count` passes of nearly equal cost.

    The cost of a block falls with m, so they are dealt back and forth: 0, 1, 2, 2, 1, 0, 0...
    """
    blocks = m_blocks(lmax, stride)
    count = min(count, len(blocks))
    turns = [*range(count), *reversed(range(count))]
    return [
        own_blocks(grid.team, (block for block, turn in zip(blocks, cycle(turns)) if turn == n))
        for n in range(count)
    ]


def _orders(blocks: Sequence[range]) -> Indices:
    """Return the m of these blocks as one array."""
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
    """Compute the multipoles of a map, block by block, as plain sums over its pixels.

    `source` gives one component for spin 0, else two. Each block is (E, B), or one component for
    spin 0 or `gradient_only`. The signs are those of Grain et al. (2012), eq. 1. If `weighted`,
    each pixel counts with its solid angle; otherwise this is the adjoint of `synthesise`. The call
    is collective, and the iteration is not.
    """
    fourier = to_fourier(
        grid, source, 2 if spin else 1, _orders(blocks), threads, weighted=weighted
    )
    ncomp = 2 if spin and not gradient_only else 1

    def legendre_sums(block: range, columns: Complexes) -> Multipoles:
        if with_ring_window:
            _apply_ring_window(grid, columns, block)
        multipoles = np.zeros((ncomp, len(block), lmax + 1 - block.start), complex)
        ducc0.sht.leg2alm(
            leg=columns,
            alm=multipoles.reshape(ncomp, -1),
            **_legendre_arguments(grid, block, spin, lmax, ncomp, threads),
        )
        return multipoles

    # The last block frees the Fourier coefficients, even if the caller keeps the iterator.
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
    """Compute the map of these blocks of multipoles: (1, pixels) for spin 0, else (2, pixels).

    With spin > 0, a block of one component has B = 0. `with_ring_window` applies the part of the
    CAR pixel window that multipoles cannot carry. The call is collective.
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
            _apply_ring_window(grid, columns, block)
    return from_fourier(grid, fourier, m, threads)


def _by_block(fourier: Complexes, blocks: Sequence[range]) -> list[Complexes]:
    """Return a view of the Fourier coefficients (ncomp, ring, m) for each block."""
    ends = np.cumsum([0, *map(len, blocks)])
    return [fourier[:, :, start:stop] for start, stop in pairwise(ends)]


@lru_cache(maxsize=32)  # small grids ask for the same few again and again
def _ring_window(of_sphere: Callable, theta: bytes, block: range) -> Reals | None:
    return of_sphere(np.frombuffer(theta)[:, None], np.array(block, float))


def _apply_ring_window(grid: Grid, fourier: Complexes, block: range) -> None:
    """Multiply in place by the part of the pixel window that depends on the ring, if any does."""
    factor = _ring_window(grid.sphere.ring_window, grid.all_rings.theta.tobytes(), block)
    if factor is not None:
        fourier *= factor


def _legendre_arguments(
    grid: Grid, block: range, spin: int, lmax: int, ncomp: int, threads: int
) -> dict[str, Any]:
    """Return the keywords that describe one block to ducc0's Legendre transforms."""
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
    """Return a source for maps that are in memory: real (ncomp, pixels), or one complex map."""
    components = real_pair(maps) if np.iscomplexobj(maps) else np.atleast_2d(maps.real)
    return lambda part: components[:, part]


def real_pair(values: Map) -> RealMap:
    """Return the real and imaginary parts of a complex map as a view (2, pixels)."""
    return values.view(np.float64).reshape(-1, 2).T


def cross_power(components: Sequence[Multipoles], has_m_zero: bool) -> Spectra:
    """Sum a_lm conj(b_lm) over a block's +m and -m, for all pairs of n components: (n, n, l).

    Each component is (m, l). With `has_m_zero` its first row is m = 0, which counts only once.
    Over all blocks, the sum is (2l + 1) C_l.
    """
    count = len(components)
    rows, width = components[0].shape
    if count > 8:  # from here on, a transposed copy pays for itself through BLAS
        stacked = np.empty((width, count, rows), complex)
        np.stack([component.T for component in components], axis=1, out=stacked)
        if has_m_zero:
            stacked[:, :, 0] *= np.sqrt(0.5)
        flat = stacked.view(np.float64)
        return 2 * (flat @ flat.swapaxes(1, 2)).transpose(1, 2, 0)
    result = np.empty((count, count, width))
    flats = [component.view(np.float64) for component in components]
    for j, i in combinations_with_replacement(range(count), 2):
        total = 2 * np.einsum("ml,ml->l", flats[i], flats[j])
        if has_m_zero:
            total -= flats[i][0] * flats[j][0]
        result[i, j] = result[j, i] = total[::2] + total[1::2]  # real and imaginary parts
    return result


def summed_power(
    streams: Sequence[Iterable[Iterable[Multipoles]]],
    blocks: Sequence[range],
    count: int,
    lmax: int,
) -> Spectra:
    """Sum `cross_power` over these blocks, for all `count` components: (count, count, lmax + 1).

    Each stream gives some of the components for each block.
    """
    power = np.zeros((count, count, lmax + 1))
    for block, *parts in zip(blocks, *streams):
        power[..., block.start :] += cross_power(list(chain(*parts)), block.start == 0)
    return power
