"""The pseudo-multipoles of many maps at once, for windows that change from band to band.

A band needs only its own l. Its harmonics are built once, and multiply a whole batch of maps.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from operator import itemgetter

import numpy as np

from xpure.arrays import BandPowers, Multipoles, Reals
from xpure.estimator.band_modes import mode_factors
from xpure.estimator.design import BandWindows, Design, MaskedField, segments
from xpure.estimator.pseudo import FieldStream, fixed_and_varying, pseudo_spectra, term_weight
from xpure.sphere.stokes import Stokes
from xpure.sphere.transforms.band_transform import MAX_MULTIPOLE, BandTransform
from xpure.sphere.transforms.harmonics import blocks_of, m_blocks
from xpure.sphere.transforms.ring_batches import BatchSource, arc_stride, mirrored_rings

BATCH_BYTES = 3 << 29
LARGEST_BATCH = 32
SMALLEST_BATCH = 4  # below this, building the harmonics costs more than it saves
FEWEST_SEGMENTS = 6  # runs of bands with windows of their own
WIDEST_RANGE = 64  # of l, in one transform


def _windowed_maps(varying: Iterable[MaskedField]) -> list[tuple[int, BandWindows]]:
    """List the distinct (map, windows) of these masked fields. Each gives both an E and a B."""
    return list(dict.fromkeys((masked.map_index, masked.windows) for masked in varying))


def bytes_per_realisation(design: Design) -> int:
    """Estimate the memory that each realisation adds to a batch."""
    fixed, varying = fixed_and_varying(design)
    rings = len(mirrored_rings(design.grid)[0]) // arc_stride(design.grid, design.bands.top)
    orders = design.bands.top + 1
    fourier = 32 * orders * (rings + 3 * WIDEST_RANGE) * len(_windowed_maps(varying))
    return fourier + 8 * orders * (orders + 64) * len(fixed) + 16 * design.grid.total


def batch_size(design: Design) -> int:
    """Return how many realisations to take together. The band transform needs whole maps."""
    return lone_batch_size(design) if design.grid.team.size == 1 else 1


def lone_batch_size(design: Design) -> int:
    """Return the batch size for a process that works alone: 1 where batches would not pay."""
    _, varying = fixed_and_varying(design)
    if (
        len(segments((masked.windows for masked in varying), len(design.bands))) < FEWEST_SEGMENTS
        or any(masked.field == "T" for masked in varying)
        or design.bands.top > MAX_MULTIPOLE
    ):
        return 1
    size = min(LARGEST_BATCH, BATCH_BYTES // bytes_per_realisation(design))
    return size if size >= SMALLEST_BATCH else 1


def _is_batched(design: Design, count: int) -> bool:
    """Say whether so many realisations go through the band transform together."""
    return count >= SMALLEST_BATCH and batch_size(design) > 1


def binned_pseudo_spectra(
    design: Design, draw: Callable[[int], Sequence[Stokes]], indices: Sequence[int], *, threads: int
) -> BandPowers:
    """Compute P times the pseudo-spectra of the maps `draw(i)`, for each i of `indices`.

    The result is (realisation, masked field, masked field, band), in uK^2.
    """
    if not _is_batched(design, len(indices)):
        spectra = (pseudo_spectra(design, draw(i), threads=threads) for i in indices)
        return np.array([design.bands.average(one) for one in spectra])
    fields = len(design.masked_fields)
    binned = np.zeros((len(indices), fields, fields, len(design.bands)))
    for band, multipoles in _by_band_transform(design, draw, indices, threads):
        flat = multipoles.view(np.float64).reshape(len(indices), fields, -1)
        binned[..., band] += flat @ flat.swapaxes(1, 2)
    return binned


def modes_by_band(design: Design, batch: Sequence[Sequence[Stokes]], threads: int) -> list[Reals]:
    """Return this member's modes of each band: (realisation in the `batch`, masked field, mode).

    They are weighted so that their plain products are binned pseudo-spectra. Their order depends
    on the bands and the team alone.
    """
    if not _is_batched(design, len(batch)):
        by_map = [_modes_by_streams(design, maps, threads) for maps in batch]
        return [np.array(of_band) for of_band in zip(*by_map)]
    bands, modes = design.bands, []
    ranges = _by_band_transform(design, batch.__getitem__, range(len(batch)), threads)
    for band, pieces in groupby(ranges, key=itemgetter(0)):
        ell = range(bands.edges[band], bands.edges[band + 1])
        padded = [
            np.pad(piece, ((0, 0), (0, 0), (0, ell.stop - piece.shape[2]), (0, 0)))
            for _, piece in pieces
        ]
        m, degree = np.nonzero(mode_factors(bands, range(ell.stop), ell))
        values = np.concatenate(padded, axis=3)[:, :, m, degree]
        modes.append(np.ascontiguousarray(values).view(float))
    return modes


def _modes_by_streams(design: Design, maps: Sequence[Stokes], threads: int) -> list[Reals]:
    """Compute `modes_by_band` for one realisation, with a transform for each run of bands."""
    grid, bands = design.grid, design.bands
    fixed, varying = fixed_and_varying(design)
    pieces = [[np.empty((len(design.masked_fields), 0))] for _ in range(len(bands))]
    blocks = blocks_of(grid, bands.top)
    held = list(FieldStream(fixed, 0).multipoles(grid, maps, bands.top, blocks, threads))
    for run in segments((masked.windows for masked in varying), len(bands)):
        lmax = bands.edges[run.stop] - 1
        blocks = blocks_of(grid, lmax)
        stream = FieldStream(varying, run.start).multipoles(grid, maps, lmax, blocks, threads)
        for block, of_fixed, of_varying in zip(blocks, held, stream):
            multipoles = dict(zip(fixed + varying, of_fixed + of_varying))
            first = max(bands.edges[run.start], block.start)
            factors = mode_factors(bands, block, range(first, lmax + 1))
            span = np.s_[: len(block), first - block.start : lmax + 1 - block.start]
            weighted = np.array([multipoles[field][span] for field in design.masked_fields])
            weighted *= factors
            for band in (band for band in run if bands.edges[band + 1] > first):
                columns = slice(max(bands.edges[band] - first, 0), bands.edges[band + 1] - first)
                values = weighted[..., columns]
                if bands.edges[band] < block.stop:  # only then is any m above its l
                    values = values[:, factors[:, columns] > 0]
                flat = np.ascontiguousarray(values).reshape(len(values), -1)
                pieces[band].append(flat.view(float))
    return [np.hstack(parts) for parts in pieces]


def _by_band_transform(
    design: Design, draw: Callable[[int], Sequence[Stokes]], indices: Sequence[int], threads: int
) -> Iterator[tuple[int, Multipoles]]:
    """Yield each band, whole or in pieces, with weighted multipoles (realisation, field, m, l)."""
    grid, bands, count = design.grid, design.bands, len(indices)
    fixed, varying = fixed_and_varying(design)
    windowed = _windowed_maps(varying)
    ranges = []  # of l, each with the run of bands whose windows it has
    for run in segments((masked.windows for masked in varying), len(bands)):
        first, last = bands.edges[run.start], bands.edges[run.stop]
        ranges += [
            (run, lo, min(lo + WIDEST_RANGE, last)) for lo in range(first, last, WIDEST_RANGE)
        ]

    # Of each realisation, keep Q + iU and the multipoles under fixed windows, cut into the ranges.
    polarisation = {index: np.empty((count, grid.size), complex) for index, _ in windowed}
    of_fixed = [np.zeros((count, len(fixed), hi, hi - lo), complex) for _, lo, hi in ranges]
    blocks = m_blocks(bands.top)
    for slot, realisation in enumerate(indices):
        maps = draw(realisation)
        for index, batch in polarisation.items():
            batch[slot] = maps[index].p
        stream = FieldStream(fixed, 0).multipoles(grid, maps, bands.top, blocks, threads)
        for block, by_field in zip(blocks, stream):
            for (_, lo, hi), store in zip(ranges, of_fixed):
                if hi > block.start:
                    start, m_stop = max(lo, block.start), min(block.stop, hi)
                    cut = np.s_[: m_stop - block.start, start - block.start : hi - block.start]
                    for position, values in enumerate(by_field):
                        store[slot, position, block.start : m_stop, start - lo :] = values[cut]

    def products(band: int, k: int) -> BatchSource:
        """Return a source of conj(W_k) P for all maps, with 0 for those that have no W_k."""
        terms = [(polarisation[i], windows.sets[band].terms.get(k)) for i, windows in windowed]
        return lambda part: np.concatenate(
            [p[:, part] * (0 if w is None else w[part].conj()) for p, w in terms]
        )

    transform = BandTransform(grid, bands.top, count * len(windowed), threads)
    weights = [term_weight("EB", spin, bands.top) for spin in range(3)]
    numbers = design.masked_fields
    for run, lo, hi in ranges:
        # The three terms of eqs. 18 and 19.
        terms = [(s, products(run.start, 2 - s), weights[s][lo:hi]) for s in range(3)]
        of_varying = dict(zip("EB", transform.multipoles(terms, lo, hi)))
        multipoles = np.empty((count, len(numbers), hi, hi - lo), complex)
        multipoles[:, [numbers[masked] for masked in fixed]] = of_fixed.pop(0)
        for masked in varying:
            first = count * windowed.index((masked.map_index, masked.windows))
            multipoles[:, numbers[masked]] = np.moveaxis(
                of_varying[masked.field][:, :, first : first + count], 2, 0
            )
        multipoles *= mode_factors(bands, range(hi), range(lo, hi))
        for band in run:
            start, stop = max(bands.edges[band], lo), min(bands.edges[band + 1], hi)
            if start < stop:
                yield band, np.ascontiguousarray(multipoles[:, :, :stop, start - lo : stop - lo])
