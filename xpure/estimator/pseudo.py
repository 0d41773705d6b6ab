"""Pseudo-multipoles and pseudo-spectra of maps (Grain et al. 2012, section III A).

    E + iB = -sum_s c_s(l) area sum_p conj(W_{2-s}) P conj(sY_lm)

The sums over pixels are plain: no iterations and no ring weights. That makes the coupling exact.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xpure.arrays import Array
from xpure.estimator.design import Design, Mode, WindowSet, segments, spin_weight
from xpure.sphere.grid import Grid, MapSource
from xpure.sphere.harmonics import (
    analyse,
    clip_blocks,
    cross_power,
    m_blocks,
    m_passes,
    pass_count,
    real_pair,
    synthesise,
)


@dataclass(frozen=True, eq=False)
class Stokes:
    """T, and P = Q + iU in the HEALPix convention, on the grid's pixels, in uK."""

    t: Array | None
    p: Array | None

    def __add__(self, other: "Stokes") -> "Stokes":
        """The sum, in the fields that both have."""
        both = (self.t, other.t), (self.p, other.p)
        return Stokes(*(None if a is None or b is None else a + b for a, b in both))


def signed_weight(grid: Grid, spin: int, lmax: int) -> Array:
    """The factor on ducc0's spin-s transform, whose scalar case lacks the others' minus sign."""
    return spin_weight(spin, lmax) * grid.pixel_area * (1 if spin else -1)


def _product(window: Array, values: Array, fields: str, spin: int) -> MapSource:
    def source(part: slice) -> Array:
        if fields == "T":
            return (window[part] * values[part])[None]
        product = window[part].conj() * values[part]
        if fields == "B":
            product *= -1j  # B of a map is E of the map turned by a quarter period
        return real_pair(product)[: 2 if spin else 1]

    return source


class ModeStream:
    """The transforms behind a list of modes in one band, each made once however many need it."""

    def __init__(self, modes: Sequence[Mode], band: int) -> None:
        self.modes = modes
        self.transforms: dict[tuple[int, int, int, str], tuple[Array, set[str]]] = {}
        self.terms: list[list[tuple[int, int, int, str]]] = []
        for mode in modes:
            keys = []
            for k, window in mode.windows.sets[band].terms.items():
                spin = 0 if mode.field == "T" else 2 - k
                key = (mode.map_index, id(window), spin, "" if spin else mode.field)
                self.transforms.setdefault(key, (window, set()))[1].add(mode.field)
                keys.append(key)
            self.terms.append(keys)

    @property
    def components(self) -> int:
        return sum(2 if spin else 1 for _, _, spin, _ in self.transforms)

    def multipoles(
        self, grid: Grid, maps: Sequence[Stokes], lmax: int, blocks: Sequence[range], threads: int
    ) -> Iterator[list[Array]]:
        """For each block, the (m, l) array of each mode."""
        streams = {}
        for key, (window, wanted) in self.transforms.items():
            index, _, spin, _ = key
            fields = "EB" if len(wanted) == 2 else next(iter(wanted))
            values = maps[index].t if fields == "T" else maps[index].p
            assert values is not None
            source = _product(window, values, fields, spin)
            stream = analyse(
                grid, source, spin, lmax, blocks, threads=threads, gradient_only=fields != "EB"
            )
            scalar = np.full(lmax + 1, grid.pixel_area)
            weight = scalar if fields == "T" else signed_weight(grid, spin, lmax)
            streams[key] = (stream, fields, np.repeat(weight, 2))
        for block in blocks:
            parts = {}
            for key, (stream, fields, weight) in streams.items():
                values = next(stream)
                values.view(np.float64)[...] *= weight[2 * block.start :]
                parts[key] = dict(zip(fields, values))
            yield [
                sum((parts[key][mode.field] for key in keys[1:]), parts[keys[0]][mode.field])
                for mode, keys in zip(self.modes, self.terms)
            ]


def split_modes(design: Design) -> tuple[list[Mode], list[Mode]]:
    """The modes whose windows are the same in every band, and the others."""
    modes = list(design.modes)
    return [m for m in modes if not m.windows.varies], [m for m in modes if m.windows.varies]


def data_passes(design: Design, at_least: int = 1) -> list[list[range]]:
    components = ModeStream(list(design.modes), 0).components
    top = design.bands.top
    count = pass_count(design.grid, components, top)
    return m_passes(top, -(-count // at_least) * at_least)


def pseudo_spectra(
    design: Design,
    maps: Sequence[Stokes],
    passes: Sequence[Sequence[range]] | None = None,
    *,
    threads: int,
) -> Array:
    """Raw C_l between all modes, (mode, mode, l <= top), each l under its own band's windows.

    The results of disjoint lists of `passes` add up to the whole.
    """
    grid, bands = design.grid, design.bands
    fixed, varying = split_modes(design)
    order = np.argsort([design.modes[mode] for mode in fixed + varying])
    power = np.zeros((len(order), len(order), bands.top + 1))
    for blocks in data_passes(design) if passes is None else passes:
        shared = ModeStream(fixed, 0).multipoles(grid, maps, bands.top, blocks, threads)
        if not varying:
            for block, values in zip(blocks, shared):
                power[..., block.start :] += cross_power(values, block.start == 0)
            continue
        held = list(shared)
        for run in segments((mode.windows for mode in varying), len(bands)):
            lo, hi = bands.edges[run.start] if run.start else 0, bands.edges[run.stop]
            reach = clip_blocks(blocks, hi - 1)
            own = ModeStream(varying, run.start).multipoles(grid, maps, hi - 1, reach, threads)
            for block, first, second in zip(reach, held, own):
                start = max(lo, block.start)
                cut = slice(len(block)), slice(start - block.start, hi - block.start)
                values = [component[cut] for component in first + second]
                power[..., start:hi] += cross_power(values, block.start == 0)
    return power[np.ix_(order, order)] / (2 * np.arange(bands.top + 1) + 1)


def adjoint(
    grid: Grid, field: str, windows: WindowSet, multipoles: Sequence[Array], lmax: int, threads: int
) -> Array:
    """The adjoint of map -> pseudo-multipoles of `field`: a real T map or a complex P map."""
    blocks = m_blocks(lmax)

    def transform(spin: int, weight: Array) -> Array:
        scaled = ((a * weight[b.start :])[None] for a, b in zip(multipoles, blocks))
        return synthesise(grid, scaled, spin, lmax, blocks, threads=threads)

    if field == "T":
        return windows.w0 * transform(0, np.full(lmax + 1, grid.pixel_area))[0]
    result = np.zeros(grid.size, complex)
    for k, window in windows.terms.items():
        maps = transform(2 - k, signed_weight(grid, 2 - k, lmax))
        result += window * (maps[0] if k == 2 else maps[0] + 1j * maps[1])
    return result if field == "E" else 1j * result
