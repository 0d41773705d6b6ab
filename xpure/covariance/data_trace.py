"""The covariance of band powers by a stochastic trace.

A pseudo-band power is d.Q.d, so Cov = 2 Tr(Q C Q' C) = 2 <(Q d) . C (Q' d)> over realisations d
of covariance C. This holds for pure fields, per-band windows and uneven noise alike, and each
probe gives a Gram matrix, which cannot have a negative eigenvalue.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xpure.arrays import Multipoles, Reals
from xpure.estimator.design import Design, MaskedField, segments
from xpure.estimator.pseudo import FieldStream, adjoint
from xpure.instrument.channel import Channel, back_to_sky, observe
from xpure.sky.model import Sky
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import Stokes
from xpure.sphere.transforms.harmonics import blocks_of

COLUMNS_AT_ONCE = 16

# The T (real) and P (complex) parts of a vector over all maps, by (map, "t" or "p").
Vector = dict[tuple[int, str], Any]


def _part(mode: MaskedField) -> tuple[int, str]:
    return mode.map_index, "t" if mode.field == "T" else "p"


def _mode_pairs(design: Design, formalism: str) -> list[tuple[MaskedField, MaskedField]]:
    return [design.masked_fields_of(formalism, p, name) for p in design.pairs for name in p.spectra]


def gradient_bytes(design: Design, formalism: str) -> int:
    parts = [part for modes in _mode_pairs(design, formalism) for part in set(map(_part, modes))]
    columns = len(design.bands) * sum(8 if kind == "t" else 16 for _, kind in parts)
    return design.grid.total * (columns + 24 * COLUMNS_AT_ONCE * len(design.fields))


class _Gradients:
    """2 Q d for every spectrum and solved band, each held only on the maps that it involves."""

    def __init__(self, design: Design, mode_pairs: list[tuple[MaskedField, MaskedField]]) -> None:
        self.count = len(mode_pairs) * len(design.bands)
        members: dict[tuple[int, str], list[int]] = {}
        for index, modes in enumerate(mode_pairs):
            for part in dict.fromkeys(map(_part, modes)):
                first = index * len(design.bands)
                members.setdefault(part, []).extend(range(first, first + len(design.bands)))
        self.rows = {part: {n: row for row, n in enumerate(ns)} for part, ns in members.items()}
        self.values: Vector = {
            part: np.zeros((len(rows), design.grid.size), float if part[1] == "t" else complex)
            for part, rows in self.rows.items()
        }

    def vector(self, n: int) -> Vector:
        return {part: self.values[part][rows[n]] for part, rows in self.rows.items() if n in rows}


def _gradients(design: Design, formalism: str, probe: Sequence[Stokes], threads: int) -> _Gradients:
    grid, bands = design.grid, design.bands
    mode_pairs = _mode_pairs(design, formalism)
    modes = list(dict.fromkeys(mode for pair in mode_pairs for mode in pair))
    gradients = _Gradients(design, mode_pairs)

    def multipoles(
        wanted: list[MaskedField], band: int, lmax: int
    ) -> dict[MaskedField, list[Multipoles]]:
        blocks = blocks_of(grid, lmax)
        found = list(FieldStream(wanted, band).multipoles(grid, probe, lmax, blocks, threads))
        return {mode: [own[n] for own in found] for n, mode in enumerate(wanted)}

    held = multipoles([mode for mode in modes if not mode.windows.varies], 0, bands.top)
    varying = [mode for mode in modes if mode.windows.varies]
    for run in segments((mode.windows for mode in varying), len(bands)):
        held.update(multipoles(varying, run.start, bands.edges[run.stop] - 1))
        for band in run:
            lmax = bands.edges[band + 1] - 1
            weight = bands.rows([band])[0, : lmax + 1] / (2 * np.arange(lmax + 1) + 1)
            blocks = blocks_of(grid, lmax)
            for index, (first, second) in enumerate(mode_pairs):
                vector = gradients.vector(index * len(bands) + band)
                sides = [(first, second)] if first == second else [(first, second), (second, first)]
                for outer, inner in sides:
                    filtered = [
                        a[: len(b), : lmax + 1 - b.start] * (weight[b.start :] * 2 / len(sides))
                        for a, b in zip(held[inner], blocks)
                    ]
                    windows = outer.windows.sets[band]
                    vector[_part(outer)] += adjoint(
                        grid, outer.field, windows, filtered, lmax, threads
                    )
    return gradients


def into_sky(
    grid: Grid, sky: Sky, channel: Channel, maps: Stokes, threads: int
) -> list[Multipoles]:
    """The covariance between the sky's components and a channel's maps, times these maps."""
    lmax = channel.transfer.shape[1] - 1
    blocks = blocks_of(grid, lmax)
    colour = np.repeat(sky.towards(channel.scales) * channel.transfer, 2, 2)
    coloured = [np.zeros((len(colour), len(b), 2 * (lmax + 1 - b.start))) for b in blocks]
    for part, values in channel.operator.transpose(maps).parts.items():
        fields = [0] if part == "T" else [1, 2]
        stream = back_to_sky(grid, channel, values, lmax, blocks, threads)
        for block, total, multipoles in zip(blocks, coloured, stream):
            for y, own in zip(fields, multipoles.view(float)):
                for x in np.flatnonzero(colour[:, y].any(axis=1)):
                    total[x] += colour[x, y, 2 * block.start :] * own
    return [total.view(complex) for total in coloured]


def _times_covariance(
    design: Design, sky: Sky, channels: Sequence[Channel], vector: Vector, threads: int
) -> Vector:
    """(signal + noise covariance of all maps) times a vector."""
    maps = {i: Stokes(vector.get((i, "t")), vector.get((i, "p"))) for i, _ in vector}
    terms = (into_sky(design.grid, sky, channels[i], own, threads) for i, own in maps.items())
    coloured = [sum(rest, first) for first, *rest in zip(*terms)]
    result: Vector = {}
    for index, channel in enumerate(channels):
        parts = [observe(design.grid, coloured, channel, threads)]
        if channel.final_noise is not None and index in maps:
            parts.append(channel.final_noise.apply(maps[index], threads))
        for kind in "tp":
            if getattr(parts[0], kind) is not None:
                result[index, kind] = np.asarray(sum(getattr(part, kind) for part in parts))
    return result


def probe_covariance(
    design: Design,
    formalism: str,
    sky: Sky,
    channels: Sequence[Channel],
    probe: Sequence[Stokes],
    *,
    threads: int,
) -> Reals:
    """One probe's estimate of the covariance of pseudo-band powers (pair, spectrum, band)."""
    gradients = _gradients(design, formalism, probe, threads)
    covariance = np.zeros((gradients.count, gradients.count))
    for start in range(0, gradients.count, COLUMNS_AT_ONCE):
        columns = range(start, min(start + COLUMNS_AT_ONCE, gradients.count))
        images = [
            _times_covariance(design, sky, channels, gradients.vector(n), threads) for n in columns
        ]
        for part, rows in gradients.rows.items():
            stacked = np.array([image[part] for image in images]).view(float)
            covariance[np.ix_(list(rows), columns)] += (
                gradients.values[part].view(float) @ stacked.T
            )
    return design.grid.team.add(covariance + covariance.T) / 4
