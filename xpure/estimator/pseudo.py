"""Pseudo-multipoles and pseudo-spectra of maps (Grain et al. 2012, section III A).

    E + iB = -sum_s c_s(l) sum_p weight_p conj(W_{2-s}) P conj(sY_lm)

The sums over pixels are plain, with no iterations. That makes the coupling exact.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xpure.arrays import Map, Multipoles, RealMap, Spectra
from xpure.estimator.design import Design, MaskedField, WindowSet, segments, spin_weight
from xpure.sphere.grids.grid import Grid, MapSource
from xpure.sphere.stokes import Stokes
from xpure.sphere.transforms.harmonics import (
    analyse,
    blocks_of,
    clip_blocks,
    cross_power,
    m_passes,
    pass_count,
    real_pair,
    streaming_bytes,
    summed_power,
    synthesise,
)
from xpure.sphere.transforms.m_decimation import MDecimation, decimation_for, orders_for

MOST_COMPONENTS = 64  # under an decimation, whose work and memory go as their square


def signed_weight(spin: int, lmax: int) -> Spectra:
    """The factor on ducc0's spin-s transform, whose scalar case lacks the others' minus sign."""
    return spin_weight(spin, lmax) * (1 if spin else -1)


def _product(window: Map, values: Map, fields: str, spin: int) -> MapSource:
    def source(part: slice) -> RealMap:
        if fields == "T":
            return (window[part] * values[part]).real[None]
        product = window[part].conj() * values[part]
        if fields == "B":
            product *= -1j  # B of a map is E of the map turned by a quarter period
        return real_pair(product)[: 2 if spin else 1]

    return source


class _Transform(NamedTuple):
    map_index: int
    window: str
    spin: int
    scalar_field: str  # with spin, one transform gives E and B


class FieldStream:
    """The transforms behind a list of modes in one band, each made once however many need it."""

    def __init__(self, modes: Sequence[MaskedField], band: int) -> None:
        self.modes = modes
        self.transforms: dict[_Transform, tuple[Map, set[str]]] = {}
        self.terms: list[list[_Transform]] = []
        for mode in modes:
            keys, windows = [], mode.windows.sets[band]
            for k, window in windows.terms.items():
                spin = 0 if mode.field == "T" else 2 - k
                key = _Transform(mode.map_index, windows.keys[k], spin, "" if spin else mode.field)
                self.transforms.setdefault(key, (window, set()))[1].add(mode.field)
                keys.append(key)
            self.terms.append(keys)

    @property
    def components(self) -> int:
        return sum(2 if transform.spin else 1 for transform in self.transforms)

    def _source(self, key: _Transform, maps: Sequence[Stokes], fields: str) -> MapSource:
        values = maps[key.map_index].t if fields == "T" else maps[key.map_index].p
        assert values is not None
        return _product(self.transforms[key][0], values, fields, key.spin)

    def multipoles(
        self, grid: Grid, maps: Sequence[Stokes], lmax: int, blocks: Sequence[range], threads: int
    ) -> Iterator[list[Multipoles]]:
        """For each block, the (m, l) array of each mode. The call is collective."""
        streams = {}
        for key, (_, wanted) in self.transforms.items():
            spin, fields = key.spin, "EB" if len(wanted) == 2 else next(iter(wanted))
            source = self._source(key, maps, fields)
            stream = analyse(
                grid, source, spin, lmax, blocks, threads=threads, gradient_only=fields != "EB"
            )
            weight = np.ones(lmax + 1) if fields == "T" else signed_weight(spin, lmax)
            streams[key] = (stream, fields, np.repeat(weight, 2))

        def of_block(block: range) -> list[Multipoles]:
            parts = {}
            for key, (stream, fields, weight) in streams.items():
                multipoles = next(stream)
                multipoles.view(np.float64)[...] *= weight[2 * block.start :]
                parts[key] = dict(zip(fields, multipoles))
            return [
                sum((parts[key][mode.field] for key in keys[1:]), parts[keys[0]][mode.field])
                for mode, keys in zip(self.modes, self.terms)
            ]

        return (of_block(block) for block in blocks)

    def through(
        self,
        decimation: MDecimation,
        grid: Grid,
        maps: Sequence[Stokes],
        lmax: int,
        blocks: Sequence[range],
        threads: int,
    ) -> Spectra:
        """These blocks' share of the sums over m between all modes: (mode, mode, l).

        The decimation acts on fields of one spin, so pure modes are put together after it.
        """
        top, keys = lmax + decimation.rise, list(self.transforms)
        streams = [
            analyse(
                grid,
                self._source(k, maps, k.scalar_field or "EB"),
                k.spin,
                top,
                blocks,
                threads=threads,
            )
            for k in keys
        ]
        power = summed_power(streams, blocks, self.components, top)
        power = decimation.own_spectra(power, [key.spin for key in keys])
        components = [(key, field) for key in keys for field in key.scalar_field or "EB"]
        weights = np.zeros((len(self.modes), len(components), lmax + 1))
        for row, mode, terms in zip(weights, self.modes, self.terms):
            for key in terms:
                weight = 1 if mode.field == "T" else signed_weight(key.spin, lmax)
                row[components.index((key, mode.field))] = weight
        by_ell = np.moveaxis(weights, 2, 0)
        return np.moveaxis(by_ell @ np.moveaxis(power, 2, 0) @ by_ell.swapaxes(1, 2), 0, 2)


def fixed_and_varying(design: Design) -> tuple[list[MaskedField], list[MaskedField]]:
    """The modes whose windows are the same in every band, and the others."""
    modes = list(design.masked_fields)
    return [m for m in modes if not m.windows.varies], [m for m in modes if m.windows.varies]


def _decimation(design: Design, lmax: int) -> MDecimation | None:
    """It mixes neighbouring l, so all must have the same windows."""
    fixed, varying = fixed_and_varying(design)
    if varying or FieldStream(fixed, 0).components > MOST_COMPONENTS:
        return None
    return decimation_for(design.grid, lmax)


def data_passes(design: Design, lmax: int, at_least: int = 1) -> list[list[range]]:
    top, stride = orders_for(_decimation(design, lmax), lmax)
    count = pass_count(
        design.grid, FieldStream(list(design.masked_fields), 0).components, top // stride
    )
    return m_passes(design.grid, top, -(-count // at_least) * at_least, stride)


def pseudo_spectra(
    design: Design,
    maps: Sequence[Stokes],
    passes: Sequence[Sequence[range]] | None = None,
    *,
    lmax: int = 0,
    threads: int,
) -> Spectra:
    """Raw C_l between all modes, (mode, mode, l), each l under the windows of the nearest band.

    They reach the top of the bands, or `lmax` if that is higher. The results of disjoint lists of
    `passes` add up to the whole.
    """
    grid, bands, lmax = design.grid, design.bands, max(lmax, design.bands.top)
    edges = 0, *bands.edges[1:-1], lmax + 1
    fixed, varying = fixed_and_varying(design)
    order = np.argsort([design.masked_fields[mode] for mode in fixed + varying])
    power = np.zeros((len(order), len(order), lmax + 1))
    decimation = _decimation(design, lmax)
    for blocks in data_passes(design, lmax) if passes is None else passes:
        if decimation:
            power += FieldStream(fixed, 0).through(decimation, grid, maps, lmax, blocks, threads)
            continue
        shared = FieldStream(fixed, 0).multipoles(grid, maps, lmax, blocks, threads)
        if not varying:
            power += summed_power([shared], blocks, len(fixed), lmax)
            continue
        held = list(shared)
        for run in segments((mode.windows for mode in varying), len(bands)):
            lo, hi = edges[run.start], edges[run.stop]
            reach = clip_blocks(blocks, hi - 1)
            own = FieldStream(varying, run.start).multipoles(grid, maps, hi - 1, reach, threads)
            for block, first, second in zip(reach, held, own):
                start = max(lo, block.start)
                cut = slice(len(block)), slice(start - block.start, hi - block.start)
                values = [component[cut] for component in first + second]
                power[..., start:hi] += cross_power(values, block.start == 0)
    return grid.team.add(power)[np.ix_(order, order)] / (2 * np.arange(lmax + 1) + 1)


def power_bytes(design: Design) -> float:
    """The spectra that every member holds in `pseudo_spectra`."""
    count, top = FieldStream(list(design.masked_fields), 0).components, design.bands.top
    return (
        16 * top * (len(design.masked_fields) ** 2 + 4 * count**2 * bool(_decimation(design, top)))
    )


def analysis_bytes(design: Design) -> float:
    """The transforms that a team holds between them in `pseudo_spectra`."""
    (fixed, varying), top = fixed_and_varying(design), design.bands.top
    count, decimation = FieldStream(fixed + varying, 0).components, _decimation(design, top)
    streams = streaming_bytes(design.grid, count, *orders_for(decimation, top))
    return streams + 8 * top**2 * len(fixed) * bool(varying)


def adjoint(
    grid: Grid,
    field: str,
    windows: WindowSet,
    multipoles: Sequence[Multipoles],
    lmax: int,
    threads: int,
) -> Map:
    """The adjoint of map -> pseudo-multipoles of `field`: a real T map or a complex P map."""
    blocks = blocks_of(grid, lmax)

    def transform(spin: int, weight: Spectra) -> RealMap:
        scaled = ((a * weight[b.start :])[None] for a, b in zip(multipoles, blocks))
        return synthesise(grid, scaled, spin, lmax, blocks, threads=threads)

    if field == "T":
        return grid.weights() * windows.w0 * transform(0, np.ones(lmax + 1))[0]
    result = np.zeros(grid.size, complex)
    for k, window in windows.terms.items():
        maps = transform(2 - k, signed_weight(2 - k, lmax))
        result += window * (maps[0] if k == 2 else maps[0] + 1j * maps[1])
    result *= grid.weights() * (1 if field == "E" else 1j)
    return result
