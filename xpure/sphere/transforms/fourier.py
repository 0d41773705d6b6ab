"""The FFTs along rings, and the all-to-all that turns a team's rings into its orders m.

A member transforms its own rings to every m, and ends up with its own m on every ring, as in S2HAT.
That goes in rounds, so that the messages stay small beside the result.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import ducc0
import numpy as np

from xpure.arrays import Complexes, Indices, RealMap
from xpure.sphere.grids.grid import Grid, MapSource

# Rings are padded to full length this many pixels at a time, so that the padding stays in cache.
RING_CHUNK = 1 << 17
RUNS_AT_ONCE = 8


class _Run(NamedTuple):
    """Adjacent rings: their `rows` among all of the grid's, and their `part` of the own pixels."""

    rows: slice
    part: slice
    first_pixel: int
    length: int  # with padding
    geometry: dict[str, Any]


class _Round(NamedTuple):
    """This member's runs, and the rows of every other member's."""

    runs: list[_Run]
    rows: list[list[slice]]


def _runs(grid: Grid) -> Iterator[_Run]:
    rings, start = grid.rings, 0
    ends = rings.first_pixel + rings.nphi.astype(np.int64)
    for stop in range(1, len(ends) + 1):
        first = int(rings.first_pixel[start])
        length = int(ends[stop - 1]) - first
        adjacent = stop < len(ends) and rings.first_pixel[stop] == ends[stop - 1]
        if adjacent and length < RING_CHUNK:
            continue
        own = slice(start, stop)
        starts = (rings.first_pixel[own] - first).astype(np.uint64)
        geometry = {"nphi": rings.nphi[own], "phi0": rings.phi0[own], "ringstart": starts}
        rows = slice(grid.rows.start + start, grid.rows.start + stop)
        yield _Run(rows, slice(rings.bounds[start], rings.bounds[stop]), first, length, geometry)
        start = stop


_ROUNDS = WeakKeyDictionary[Grid, list[_Round]]()


def _rounds(grid: Grid) -> list[_Round]:
    """Each takes runs from all over a zone, so that the members' shares of it cost alike."""
    if grid not in _ROUNDS:
        runs = list(_runs(grid))
        rows = grid.team.collect([run.rows for run in runs])
        count = -(-max(map(len, rows)) // RUNS_AT_ONCE)
        rows[grid.team.seat] = []
        _ROUNDS[grid] = [_Round(runs[n::count], [r[n::count] for r in rows]) for n in range(count)]
    return _ROUNDS[grid]


def _height(rows: Sequence[slice]) -> int:
    return sum(own.stop - own.start for own in rows)


def _views(message: Complexes, ncomp: int, rows: Sequence[slice], width: int) -> list[Complexes]:
    """A message as (ncomp, rings, m) for each of these runs."""
    heights = [own.stop - own.start for own in rows]
    pieces = np.split(message, ncomp * width * np.cumsum(heights, dtype=int)[:-1])
    return [piece.reshape(ncomp, height, width) for piece, height in zip(pieces, heights)]


def _blank(counts: Indices) -> tuple[Complexes, list[Complexes]]:
    """Room for all messages, and each of them."""
    values = np.empty(counts.sum(), complex)
    return values, np.split(values, np.cumsum(counts)[:-1])


def _orders(grid: Grid, m: Indices) -> tuple[list[tuple[int, Indices]], Indices, int]:
    """The other members that have orders, with these; how many each has; and the highest of all."""
    everyone = grid.team.collect(m)
    others = [(n, own) for n, own in enumerate(everyone) if len(own) and n != grid.team.seat]
    widths = np.zeros(len(everyone), int)
    widths[[n for n, _ in others]] = [len(own) for _, own in others]
    return others, widths, int(max(own.max(initial=-1) for own in everyone))


def empty_fourier(grid: Grid, ncomp: int, count: int) -> Complexes:
    # Rows a power of two apart would evict each other from the cache in the Legendre step.
    return np.empty((ncomp, len(grid.all_rings.theta), count | 1), complex)[:, :, :count]


def _padded(grid: Grid, run: _Run, values: RealMap) -> RealMap:
    if values.shape[1] == run.length:
        return values
    padded, where = np.zeros((len(values), run.length)), grid.pixels[run.part] - run.first_pixel
    for row, component in zip(padded, values):
        row[where] = component
    return padded


def to_fourier(
    grid: Grid, source: MapSource, ncomp: int, m: Indices, threads: int, *, weighted: bool
) -> Complexes:
    """Sum of map x exp(-i m phi) along each ring: (ncomp, all rings, len(m)), m increasing."""
    (others, widths, mmax), result = _orders(grid, m), empty_fourier(grid, ncomp, len(m))
    for runs, their_rows in _rounds(grid) if mmax >= 0 else ():
        own_rows = [run.rows for run in runs]
        counts = ncomp * _height(own_rows) * widths
        outgoing, messages = _blank(counts)
        targets = [_views(messages[n], ncomp, own_rows, len(theirs)) for n, theirs in others]
        for index, run in enumerate(runs):
            direct = result[:, run.rows] if len(m) == mmax + 1 else None
            every_m = ducc0.sht.map2leg(
                map=_padded(grid, run, source(run.part)),
                mmax=mmax,
                leg=direct,
                ringfactor=grid.all_rings.weight[run.rows] if weighted else None,
                nthreads=threads,
                **run.geometry,
            )
            if direct is None:
                result[:, run.rows] = np.take(every_m, m, axis=2)
            for (_, theirs), views in zip(others, targets):
                np.take(every_m, theirs, axis=2, out=views[index], mode="clip")  # unbuffered
        for message, rows in zip(grid.team.exchange(outgoing, counts), their_rows):
            for own, values in zip(rows, _views(message, ncomp, rows, len(m))):
                result[:, own] = values
    return result


def from_fourier(grid: Grid, coefficients: Complexes, m: Indices, threads: int) -> RealMap:
    """The adjoint of `to_fourier` without weights, negative m included: maps (ncomp, size)."""
    ncomp, (others, _, mmax) = len(coefficients), _orders(grid, m)
    result = np.empty((ncomp, grid.size))
    for runs, their_rows in _rounds(grid):
        counts = ncomp * len(m) * np.array(list(map(_height, their_rows)))
        outgoing, messages = _blank(counts)
        for message, rows in zip(messages, their_rows):
            for own, values in zip(rows, _views(message, ncomp, rows, len(m))):
                values[...] = coefficients[:, own]
        messages, own_rows = grid.team.exchange(outgoing, counts), [run.rows for run in runs]
        sources = [_views(messages[n], ncomp, own_rows, len(theirs)) for n, theirs in others]
        for index, run in enumerate(runs):
            every_m = coefficients[:, run.rows]
            if len(m) <= mmax:
                every_m = np.zeros((*every_m.shape[:2], mmax + 1), complex)
                every_m[:, :, _as_slice(m)] = coefficients[:, run.rows]
                for (_, theirs), views in zip(others, sources):
                    every_m[:, :, _as_slice(theirs)] = views[index]
            padded = ducc0.sht.leg2map(leg=every_m, nthreads=threads, **run.geometry)
            if run.part.stop - run.part.start < run.length:
                padded = np.take(padded, grid.pixels[run.part] - run.first_pixel, axis=1)
            result[:, run.part] = padded
    return result


def _as_slice(m: Indices) -> slice | Indices:
    """Where the orders are evenly spaced, as that is quicker to write to."""
    steps = np.diff(m)
    return slice(m[0], m[-1] + 1, steps[0]) if len(steps) and np.all(steps == steps[0]) else m
