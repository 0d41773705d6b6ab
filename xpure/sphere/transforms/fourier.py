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
    """Adjacent rings that are transformed in one call.

    `rows` are their places among all of the grid's rings, and `part` is their slice of this
    member's pixels. `geometry` describes them to ducc0.
    """

    rows: slice
    part: slice
    first_pixel: int
    length: int  # with padding
    geometry: dict[str, Any]


class _Round(NamedTuple):
    """One all-to-all: this member's `runs`, and the `rows` of each other member's."""

    runs: list[_Run]
    rows: list[list[slice]]


def _runs(grid: Grid) -> Iterator[_Run]:
    """Cut this member's rings into runs, at each gap and after about RING_CHUNK pixels."""
    rings = grid.rings
    ends = rings.first_pixel + rings.nphi.astype(np.int64)
    start = 0
    for stop in range(1, len(ends) + 1):
        first = int(rings.first_pixel[start])
        length = int(ends[stop - 1]) - first
        adjacent = stop < len(ends) and rings.first_pixel[stop] == ends[stop - 1]
        if not adjacent or length >= RING_CHUNK:
            yield _Run(
                rows=slice(grid.rows.start + start, grid.rows.start + stop),
                part=slice(rings.bounds[start], rings.bounds[stop]),
                first_pixel=first,
                length=length,
                geometry={
                    "nphi": rings.nphi[start:stop],
                    "phi0": rings.phi0[start:stop],
                    "ringstart": (rings.first_pixel[start:stop] - first).astype(np.uint64),
                },
            )
            start = stop


_ROUNDS: WeakKeyDictionary[Grid, list[_Round]] = WeakKeyDictionary()


def _rounds(grid: Grid) -> list[_Round]:
    """Deal the team's runs into rounds, once for each grid.

    Each round takes runs from all over a zone, so that the members' shares of it cost alike.
    """
    if grid not in _ROUNDS:
        runs = list(_runs(grid))
        rows = grid.team.collect([run.rows for run in runs])
        count = int(np.ceil(max(map(len, rows)) / RUNS_AT_ONCE))
        rows[grid.team.seat] = []  # a member sends nothing to itself
        _ROUNDS[grid] = [_Round(runs[n::count], [r[n::count] for r in rows]) for n in range(count)]
    return _ROUNDS[grid]


def _ring_count(runs: Sequence[slice]) -> int:
    return sum(rows.stop - rows.start for rows in runs)


def _views(message: Complexes, ncomp: int, runs: Sequence[slice], width: int) -> list[Complexes]:
    """Return a message as one view (ncomp, rings, `width` orders) for the rows of each run."""
    heights = [rows.stop - rows.start for rows in runs]
    pieces = np.split(message, ncomp * width * np.cumsum(heights, dtype=int)[:-1])
    return [piece.reshape(ncomp, height, width) for piece, height in zip(pieces, heights)]


def _blank(counts: Indices) -> tuple[Complexes, list[Complexes]]:
    """Return room for messages of these lengths: the whole buffer, and a view of each."""
    values = np.empty(counts.sum(), complex)
    return values, np.split(values, np.cumsum(counts)[:-1])


def _team_orders(grid: Grid, m: Indices) -> tuple[dict[int, Indices], int]:
    """Return the m of the other members that have any, by seat, and the team's highest m or -1."""
    everyone = grid.team.collect(m)
    others = {n: theirs for n, theirs in enumerate(everyone) if len(theirs) and n != grid.team.seat}
    return others, int(max(theirs.max(initial=-1) for theirs in everyone))


def empty_fourier(grid: Grid, ncomp: int, count: int) -> Complexes:
    """Return room for the Fourier coefficients of `count` orders: (ncomp, all rings, count)."""
    # Rows a power of two apart would evict each other from the cache in the Legendre step.
    return np.empty((ncomp, len(grid.all_rings.theta), count | 1), complex)[:, :, :count]


def _padded(grid: Grid, run: _Run, values: RealMap) -> RealMap:
    """Return the values of a run on its whole rings, with 0 on the unobserved pixels."""
    if values.shape[1] == run.length:
        return values
    padded = np.zeros((len(values), run.length))
    where = grid.pixels[run.part] - run.first_pixel
    for row, component in zip(padded, values):
        row[where] = component
    return padded


def to_fourier(
    grid: Grid, source: MapSource, ncomp: int, m: Indices, threads: int, *, weighted: bool
) -> Complexes:
    """Sum a map times exp(-i m phi) along each ring of the team: (ncomp, all rings, len(m)).

    `m` holds this member's orders, increasing. If `weighted`, each pixel counts with its solid
    angle. The call is collective.
    """
    others, mmax = _team_orders(grid, m)
    result = empty_fourier(grid, ncomp, len(m))
    if mmax < 0:
        return result
    widths = np.array([len(others.get(seat, ())) for seat in range(grid.team.size)])
    for runs, their_rows in _rounds(grid):
        own_rows = [run.rows for run in runs]
        counts = ncomp * _ring_count(own_rows) * widths
        outgoing, messages = _blank(counts)
        targets = {n: _views(messages[n], ncomp, own_rows, len(others[n])) for n in others}
        for index, run in enumerate(runs):
            # A member that has every m lets ducc0 write straight into the result.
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
            for seat, theirs in others.items():  # with "clip", NumPy does not buffer the output
                np.take(every_m, theirs, axis=2, out=targets[seat][index], mode="clip")
        for message, sender_rows in zip(grid.team.exchange(outgoing, counts), their_rows):
            for rows, values in zip(sender_rows, _views(message, ncomp, sender_rows, len(m))):
                result[:, rows] = values
    return result


def from_fourier(grid: Grid, coefficients: Complexes, m: Indices, threads: int) -> RealMap:
    """Sum coefficients times exp(i m phi) over the team's +m and -m: maps (ncomp, pixels).

    This is the adjoint of `to_fourier` without weights. The call is collective.
    """
    ncomp = len(coefficients)
    others, mmax = _team_orders(grid, m)
    result = np.empty((ncomp, grid.size))
    for runs, their_rows in _rounds(grid):
        counts = ncomp * len(m) * np.array([_ring_count(rows) for rows in their_rows])
        outgoing, messages = _blank(counts)
        for message, receiver_rows in zip(messages, their_rows):
            for rows, values in zip(receiver_rows, _views(message, ncomp, receiver_rows, len(m))):
                values[...] = coefficients[:, rows]
        messages = grid.team.exchange(outgoing, counts)
        own_rows = [run.rows for run in runs]
        sources = {n: _views(messages[n], ncomp, own_rows, len(others[n])) for n in others}
        for index, run in enumerate(runs):
            every_m = coefficients[:, run.rows]
            if len(m) <= mmax:  # some orders are other members', or are left out
                every_m = np.zeros((*every_m.shape[:2], mmax + 1), complex)
                every_m[:, :, _as_slice(m)] = coefficients[:, run.rows]
                for seat, theirs in others.items():
                    every_m[:, :, _as_slice(theirs)] = sources[seat][index]
            padded = ducc0.sht.leg2map(leg=every_m, nthreads=threads, **run.geometry)
            if run.part.stop - run.part.start < run.length:
                padded = np.take(padded, grid.pixels[run.part] - run.first_pixel, axis=1)
            result[:, run.part] = padded
    return result


def _as_slice(m: Indices) -> slice | Indices:
    """Return the orders as a slice if they are evenly spaced, as that is quicker to write to."""
    steps = np.diff(m)
    return slice(m[0], m[-1] + 1, steps[0]) if len(steps) and np.all(steps == steps[0]) else m
