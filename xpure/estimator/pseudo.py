"""Pseudo-multipoles and pseudo-spectra of maps (Grain et al. 2012, section III).

With P = Q + iU, and sums over pixels that carry their solid angles,

    T = sum W_0 T conj(Y_lm)                                         (eq. 6)
    E + iB = -sum_s c_s(l) sum conj(W_{2-s}) P conj(sY_lm)           (eqs. 18 and 19)

The term s = 2 alone gives the standard multipoles (eqs. 8 and 9). The counterterms s = 1 and s = 0
cancel the ambiguous modes, which makes the multipoles pure (eqs. 14 and 15).

The sums over pixels are plain, with no iterations. That makes the coupling exact.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xpure.arrays import Map, Multipoles, RealMap, Spectra
from xpure.estimator.design import Design, MaskedField, WindowSet, segments, spin_weight
from xpure.names import part_of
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

MOST_COMPONENTS = 64  # under an m decimation, whose work and memory go as their square


def term_weight(fields: str, spin: int, lmax: int) -> Spectra:
    """Return the factor (l) on ducc0's transform of this spin: 1 for T, and c_s for E or B.

    c_0 changes its sign, because ducc0's scalar transform lacks the minus sign of the others.
    """
    if fields == "T":
        return np.ones(lmax + 1)
    return spin_weight(spin, lmax) if spin else -spin_weight(0, lmax)


class _Transform(NamedTuple):
    """The transform of one map under the `window` with this key: one term of eq. 6, 18 or 19."""

    map_index: int
    window: str
    spin: int
    fields: str  # "EB" with spin, where one transform gives both; else "T", "E" or "B"


class FieldStream:
    """The transforms behind some masked fields in one band, each made once however many need it.

    `transforms` holds the window of each, and which of its fields are wanted. `terms` holds the
    transforms that add up to each masked field.
    """

    def __init__(self, masked_fields: Sequence[MaskedField], band: int) -> None:
        self.transforms: dict[_Transform, tuple[Map, set[str]]] = {}
        self.terms: list[list[tuple[_Transform, str]]] = [[] for _ in masked_fields]
        for masked, terms in zip(masked_fields, self.terms):
            windows, field = masked.windows.sets[band], masked.field
            for k, window in windows.terms.items():
                spin = 0 if field == "T" else 2 - k
                key = _Transform(masked.map_index, windows.keys[k], spin, "EB" if spin else field)
                _, wanted = self.transforms.setdefault(key, (window, set()))
                wanted.add(field)
                terms.append((key, field))

    @property
    def components(self) -> int:
        """The number of real maps that are transformed."""
        return sum(len(transform.fields) for transform in self.transforms)

    def _source(self, key: _Transform, maps: Sequence[Stokes], fields: str) -> MapSource:
        """Return a source of W T, or of conj(W) P, whose transform gives these `fields`."""
        window, _ = self.transforms[key]
        values = maps[key.map_index].parts[part_of(fields)]

        def source(pixels: slice) -> RealMap:
            if fields == "T":
                return (window[pixels] * values[pixels]).real[None]
            product = window[pixels].conj() * values[pixels]
            if fields == "B":
                product *= -1j  # B of a map is E of the map turned by a quarter period
            return real_pair(product)[: len(key.fields)]

        return source

    def multipoles(
        self, grid: Grid, maps: Sequence[Stokes], lmax: int, blocks: Sequence[range], threads: int
    ) -> Iterator[list[Multipoles]]:
        """Compute, block by block, the pseudo-multipoles (m, l) of each masked field, in uK.

        The call is collective, and the iteration is not.
        """
        streams = {}
        for key, (_, wanted) in self.transforms.items():
            fields = "EB" if len(wanted) == 2 else next(iter(wanted))
            source = self._source(key, maps, fields)
            stream = analyse(
                grid, source, key.spin, lmax, blocks, threads=threads, gradient_only=fields != "EB"
            )
            streams[key] = stream, fields, np.repeat(term_weight(fields, key.spin, lmax), 2)

        def of_block(block: range) -> list[Multipoles]:
            values: dict[tuple[_Transform, str], Multipoles] = {}
            for key, (stream, fields, weight) in streams.items():
                multipoles = next(stream)
                multipoles.view(np.float64)[...] *= weight[2 * block.start :]
                values |= {(key, field): rows for field, rows in zip(fields, multipoles)}
            # Sums start from their first term, so that a standard field is not copied.
            return [
                sum((values[t] for t in others), values[first]) for first, *others in self.terms
            ]

        return (of_block(block) for block in blocks)

    def decimated_power(
        self,
        decimation: MDecimation,
        grid: Grid,
        maps: Sequence[Stokes],
        lmax: int,
        blocks: Sequence[range],
        threads: int,
    ) -> Spectra:
        """Compute these blocks' share of the sums over m: (masked field, masked field, l).

        The m decimation acts on fields of one spin, so pure fields are put together after it.
        """
        top = lmax + decimation.rise
        streams = [
            analyse(grid, self._source(k, maps, k.fields), k.spin, top, blocks, threads=threads)
            for k in self.transforms
        ]
        power = summed_power(streams, blocks, self.components, top)
        power = decimation.own_spectra(power, [key.spin for key in self.transforms])
        components = [(key, field) for key in self.transforms for field in key.fields]
        weights = np.zeros((len(self.terms), len(components), lmax + 1))
        for row, terms in zip(weights, self.terms):
            for key, field in terms:
                row[components.index((key, field))] = term_weight(field, key.spin, lmax)
        by_ell = np.moveaxis(weights, 2, 0)
        return np.moveaxis(by_ell @ np.moveaxis(power, 2, 0) @ by_ell.swapaxes(1, 2), 0, 2)


def fixed_and_varying(design: Design) -> tuple[list[MaskedField], list[MaskedField]]:
    """Return the masked fields whose windows are the same in every band, and the others."""
    return (
        [masked for masked in design.masked_fields if not masked.windows.varies],
        [masked for masked in design.masked_fields if masked.windows.varies],
    )


def _decimation(design: Design, lmax: int) -> MDecimation | None:
    """Return the m decimation, if one pays. It mixes neighbouring l, so windows must not vary."""
    fixed, varying = fixed_and_varying(design)
    if varying or FieldStream(fixed, 0).components > MOST_COMPONENTS:
        return None
    return decimation_for(design.grid, lmax)


def data_passes(design: Design, lmax: int, at_least: int = 1) -> list[list[range]]:
    """Deal the blocks of m into passes for `pseudo_spectra`, in a multiple of `at_least`."""
    top, stride = orders_for(_decimation(design, lmax), lmax)
    count = pass_count(
        design.grid, FieldStream(list(design.masked_fields), 0).components, top // stride
    )
    return m_passes(design.grid, top, int(np.ceil(count / at_least)) * at_least, stride)


def pseudo_spectra(
    design: Design,
    maps: Sequence[Stokes],
    passes: Sequence[Sequence[range]] | None = None,
    *,
    lmax: int = 0,
    threads: int,
) -> Spectra:
    """Compute the pseudo-C_l between all masked fields (eqs. 22 to 24, 27 and 28).

    They are (masked field, masked field, l), in uK^2, each l under the windows of the nearest band.
    They reach the top of the bands, or `lmax` if that is higher. The results of disjoint lists of
    `passes` add up to the whole.
    """
    grid, bands, lmax = design.grid, design.bands, max(lmax, design.bands.top)
    edges = 0, *bands.edges[1:-1], lmax + 1
    fixed, varying = fixed_and_varying(design)
    order = np.argsort([design.masked_fields[masked] for masked in fixed + varying])
    power = np.zeros((len(order), len(order), lmax + 1))
    decimation = _decimation(design, lmax)
    shared = FieldStream(fixed, 0)
    for blocks in data_passes(design, lmax) if passes is None else passes:
        if decimation:
            power += shared.decimated_power(decimation, grid, maps, lmax, blocks, threads)
        elif not varying:
            stream = shared.multipoles(grid, maps, lmax, blocks, threads)
            power += summed_power([stream], blocks, len(fixed), lmax)
        else:  # the fixed fields are transformed once, and the others for each run of bands
            held = list(shared.multipoles(grid, maps, lmax, blocks, threads))
            for run in segments((masked.windows for masked in varying), len(bands)):
                lo, hi = edges[run.start], edges[run.stop]
                low = clip_blocks(blocks, hi - 1)
                stream = FieldStream(varying, run.start).multipoles(
                    grid, maps, hi - 1, low, threads
                )
                for block, of_fixed, of_varying in zip(low, held, stream):
                    start = max(lo, block.start)
                    cut = np.s_[: len(block), start - block.start : hi - block.start]
                    values = [multipoles[cut] for multipoles in of_fixed + of_varying]
                    power[..., start:hi] += cross_power(values, block.start == 0)
    return grid.team.add(power)[np.ix_(order, order)] / (2 * np.arange(lmax + 1) + 1)


def power_bytes(design: Design) -> float:
    """Estimate the memory of the spectra that every member holds in `pseudo_spectra`."""
    top, masked_fields = design.bands.top, list(design.masked_fields)
    decimated = FieldStream(masked_fields, 0).components if _decimation(design, top) else 0
    return 16 * top * (len(masked_fields) ** 2 + 4 * decimated**2)


def analysis_bytes(design: Design) -> float:
    """Estimate the memory of the transforms that a whole team holds in `pseudo_spectra`."""
    fixed, varying = fixed_and_varying(design)
    top, count = design.bands.top, FieldStream(fixed + varying, 0).components
    streams = streaming_bytes(design.grid, count, *orders_for(_decimation(design, top), top))
    return streams + 8 * top**2 * len(fixed) if varying else streams


def adjoint(
    grid: Grid,
    field: str,
    windows: WindowSet,
    multipoles: Sequence[Multipoles],
    lmax: int,
    threads: int,
) -> Map:
    """Apply the adjoint of taking a map to its pseudo-multipoles of `field`.

    `multipoles` are this member's blocks (m, l). The result is a real T map, or a complex P map.
    """
    blocks = blocks_of(grid, lmax)

    def synthesised(spin: int) -> RealMap:
        weight = term_weight(field, spin, lmax)
        scaled = ((a * weight[block.start :])[None] for a, block in zip(multipoles, blocks))
        return synthesise(grid, scaled, spin, lmax, blocks, threads=threads)

    if field == "T":
        return grid.weights() * windows.w0 * synthesised(0)[0]
    polarisation = np.zeros(grid.size, complex)
    for k, window in windows.terms.items():
        maps = synthesised(2 - k)
        polarisation += window * (maps[0] if k == 2 else maps[0] + 1j * maps[1])
    polarisation *= grid.weights() * (1 if field == "E" else 1j)
    return polarisation
