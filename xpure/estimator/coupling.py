"""The mixing kernels M, from the sky's C_l' to mean pseudo-spectra. They are exact on pixels.

Appendices B 2 and B 3 give them as sums of 3j symbols. Here they are integrals over x = cos(theta),
by Gauss-Legendre quadrature. With xi_st the correlation function of the windows W_{2-s} of one
masked field and W_{2-t} of the other, and c_s the factors of eqs. 18 and 19,

    K(b, l') = (l' + 1/2) int dx d^l'(x) sum_{s,t} [sum_l P_bl c_s c_t d^l_st(x)] xi_st(x)

There are four kinds of K, and each block of P M is made of their real or imaginary parts. For one
window set, "plus" and "minus" have the real parts M^diag + M^off and M^diag - M^off of eq. 25. The
imaginary parts give M^cross of eq. 26, and the mixing of TE with TB.

Rows are binned before the integral, so the cost is bands x lmax^2, in matrix products.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from xpure.arrays import Complexes, Indices, Numbers, Reals, Spectra
from xpure.estimator.bands import Bands
from xpure.estimator.design import (
    BandWindows,
    Design,
    MaskedField,
    WindowSet,
    segments,
    spin_weight,
)
from xpure.estimator.window_spectra import WindowComponents
from xpure.sphere.grids.grid import Grid
from xpure.sphere.transforms import wigner
from xpure.sphere.transforms.harmonics import m_passes, pass_count, streaming_bytes
from xpure.sphere.transforms.m_decimation import MDecimation, decimation_for, orders_for

NODES_PER_CHUNK = 4096
CHUNK_BYTES = 256 << 20

# The indices of d^l'(x) for each kind of kernel.
COLUMN_SPINS = {"TT": (0, 0), "TP": (0, 2), "plus": (2, 2), "minus": (2, -2)}

# Pseudo-spectrum XY = Re sum_kind (OUTPUT[XY][kind] K_kind sum_ZW INPUT[kind][ZW] C^ZW).
INPUT: dict[str, dict[str, complex]] = {
    "TT": {"TT": 1},
    "TP": {"TE": 1, "TB": -1j},
    "plus": {"EE": 1, "BB": 1, "BE": 1j, "EB": -1j},
    "minus": {"EE": 1, "BB": -1, "BE": 1j, "EB": 1j},
}
OUTPUT: dict[str, dict[str, complex]] = {
    "TT": {"TT": 1},
    "TE": {"TP": 1},
    "TB": {"TP": 1j},
    "EE": {"plus": 0.5, "minus": 0.5},
    "BB": {"plus": 0.5, "minus": -0.5},
    "EB": {"plus": 0.5j, "minus": -0.5j},
    "BE": {"plus": -0.5j, "minus": -0.5j},
}


class Kernel(NamedTuple):
    """The name of one matrix K (band, l'). Pairs of maps with the same windows share it."""

    kind: str
    first: BandWindows
    second: BandWindows


Kernels = Mapping[Kernel, Numbers]


class Term(NamedTuple):
    """One (s, t) of the sum in K.

    `row_spins` are the indices of its d^l, and `row_weights` the spins of its factors c.
    `window_spins` are those of its two windows, and are negative for a complex conjugate.
    """

    row_spins: tuple[int, int]
    row_weights: tuple[int, ...]
    sign: int
    window_spins: tuple[int, int]


def terms_of(kind: str, first: Iterable[int], second: Iterable[int]) -> Iterator[Term]:
    """Yield the terms of a kernel between two window sets that hold these spins."""
    for k, j in product(first, second):
        s, t = 2 - k, 2 - j
        if kind == "TT":
            yield Term((0, 0), (), 1, (0, 0))
        elif kind == "TP":
            yield Term((0, t), (t,), 1, (0, -j))
        elif kind == "plus":
            yield Term((s, t), (s, t), 1, (-k, -j))
        else:
            yield Term((s, -t), (s, t), (-1) ** t, (-k, j))


def row_functions(rows: Spectra, terms: Iterable[Term], theta: Reals) -> dict[Term, Reals]:
    """Compute sum_l rows[b, l] c_s c_t d^l_st(theta) for each term, with its sign: (b, node)."""
    distinct: dict[tuple, Reals] = {}
    functions = {}
    for term in terms:
        sign, spins = wigner.canonical(*term.row_spins)
        key = (spins, tuple(sorted(term.row_weights)))
        if key not in distinct:
            c = [spin_weight(spin, rows.shape[1] - 1) for spin in term.row_weights]
            distinct[key] = wigner.series(rows * np.prod(c, axis=0), *spins, theta)
        functions[term] = distinct[key] if sign * term.sign > 0 else -distinct[key]
    return functions


@dataclass(frozen=True, eq=False)
class Integral:
    """What a kernel needs for a run of `bands` that share their windows.

    `spectra` hold (2L + 1) / 4 pi times the C_L between the two windows of each term.
    """

    kind: str
    bands: range
    spectra: dict[Term, Complexes]


def integrate(
    integrals: Sequence[Integral],
    bands: Bands,
    rows: Indices,
    lmax_signal: int,
    decimation: MDecimation | None = None,
) -> list[tuple[Indices, Numbers]]:
    """Evaluate K(b, l') for the bands b in `rows`, which must increase.

    For each integral, return those of the rows that it covers, and their values (row, l').
    """
    window_lmax = max(len(s) for i in integrals for s in i.spectra.values()) - 1
    quadrature = decimation.quadrature if decimation else wigner.quadrature
    all_theta, all_weights = quadrature(bands.top + lmax_signal + window_lmax)
    covers = [slice(*np.searchsorted(rows, (i.bands.start, i.bands.stop))) for i in integrals]
    dtypes = [
        complex if any(s.imag.any() for s in i.spectra.values()) else float for i in integrals
    ]
    kernels = [np.zeros((len(rows[c]), lmax_signal + 1), dtype) for c, dtype in zip(covers, dtypes)]
    active = {n: integral for n, integral in enumerate(integrals) if len(kernels[n])}
    binning = bands.rows(rows)
    terms = {term for integral in active.values() for term in integral.spectra}
    bytes_per_node = 8 * len(rows) * (len(terms) + 1) + 16 * sum(map(len, kernels))
    nodes_per_chunk = np.clip(CHUNK_BYTES // max(bytes_per_node, 1), 256, NODES_PER_CHUNK)
    chunks = int(np.ceil(len(all_theta) / nodes_per_chunk))
    for theta, weight in zip(*(np.array_split(a, chunks) for a in (all_theta, all_weights))):
        row_function = row_functions(binning, terms, theta)
        xi = _correlations(active, theta)
        # All kernels of a kind, real and imaginary parts alike, share one recurrence for d^l'.
        for kind, spins in COLUMN_SPINS.items():
            integrands, targets = [], []
            for n in (n for n in active if active[n].kind == kind):
                parts = [np.real, np.imag] if dtypes[n] is complex else [np.real]
                targets += [part(kernels[n]) for part in parts]
                integrands += [
                    sum(
                        row_function[term][covers[n]] * (weight * part(xi[n, term]))
                        for term in active[n].spectra
                    )
                    for part in parts
                ]
            if integrands:
                projected = wigner.project(np.concatenate(integrands), *spins, lmax_signal, theta)
                ends = np.cumsum([len(target) for target in targets])
                for target, values in zip(targets, np.split(projected, ends[:-1])):
                    target += values
    for kernel in kernels:
        kernel *= np.arange(lmax_signal + 1) + 0.5
    return [(rows[cover], kernel) for cover, kernel in zip(covers, kernels)]


def _correlations(
    integrals: Mapping[int, Integral], theta: Reals
) -> dict[tuple[int, Term], Complexes]:
    """Compute xi(theta) for each integral and term. Series in the same d share one recurrence."""
    by_spins: dict[tuple[int, int], dict[tuple[int, Term], Complexes]] = defaultdict(dict)
    for n, integral in integrals.items():
        for term, spectrum in integral.spectra.items():
            sign, spins = wigner.canonical(*term.window_spins)
            by_spins[spins][n, term] = sign * spectrum
    xi: dict[tuple[int, Term], Complexes] = {}
    for spins, series in by_spins.items():
        spectra = np.array(list(series.values()))
        real, imaginary = np.split(
            wigner.series(np.concatenate([spectra.real, spectra.imag]), *spins, theta), 2
        )
        xi.update(zip(series, real + 1j * imaginary))
    return xi


class CouplingPlan:
    """The work behind some kernels, cut into pieces that ranks can share.

    First come the spectra of the windows, which are sums over m. Then come the rows of the kernels.
    `alone` shows the whole sequence.
    """

    def __init__(
        self, grid: Grid, bands: Bands, lmax_signal: int, kernels: Sequence[Kernel]
    ) -> None:
        self.grid, self.bands, self.lmax_signal = grid, bands, lmax_signal
        reach = bands.top + lmax_signal  # the kernels need the windows exactly this far in L
        self.decimation = decimation_for(grid, reach, for_nodes=True)
        self.window_lmax, self.stride = orders_for(self.decimation, reach)
        self.runs = {k: segments((k.first, k.second), len(bands)) for k in kernels}
        # Kernels whose windows change at the same band take their spectra from one transform.
        starting: dict[int, list[WindowSet]] = defaultdict(list)
        for kernel, runs in self.runs.items():
            for run in runs:
                starting[run.start] += [kernel.first.sets[run.start], kernel.second.sets[run.start]]
        self.components = {band: WindowComponents(sets) for band, sets in sorted(starting.items())}

    def transforms(self, workers: int = 1) -> list[tuple[int, list[range]]]:
        """List the tasks (band, blocks of m) for `add_spectra`, enough to occupy `workers`."""
        per_band = max(workers // len(self.components), 1)
        tasks = []
        for band, components in self.components.items():
            lmax = self._reach(band)
            passes = pass_count(self.grid, components.count, lmax // self.stride)
            count = int(np.ceil(passes / per_band)) * per_band
            tasks += [(band, blocks) for blocks in m_passes(self.grid, lmax, count, self.stride)]
        return tasks

    def _reach(self, band: int) -> int:
        """Return the highest L of the windows that the runs which start at this band need."""
        stop = max(run.stop for runs in self.runs.values() for run in runs if run.start == band)
        return self.window_lmax - (self.bands.edges[-1] - self.bands.edges[stop])

    def empty_spectra(self) -> dict[int, Spectra]:
        """Return zeros (component, component, L) for each band at which windows change."""
        return {
            band: np.zeros((components.count, components.count, self.window_lmax + 1))
            for band, components in self.components.items()
        }

    def add_spectra(
        self, spectra: dict[int, Spectra], task: tuple[int, list[range]], threads: int
    ) -> None:
        """Add one task's share to the spectra of the windows, in place."""
        band, blocks = task
        lmax = self._reach(band)
        spectra[band][..., : lmax + 1] += self.components[band].spectra(
            self.grid, lmax, blocks, threads
        )

    def rows(self, spectra: Mapping[int, Spectra], share: int, count: int) -> dict[Kernel, Numbers]:
        """Compute one of `count` shares of every kernel's rows, from the summed window spectra."""
        rows = np.array_split(np.arange(len(self.bands)), count)[share]
        if not len(rows):
            return {}
        jobs = [(kernel, run) for kernel, runs in self.runs.items() for run in runs]
        integrals = [self._integral(kernel, run, spectra[run.start]) for kernel, run in jobs]
        pieces = defaultdict(list)
        for (kernel, _), (_, values) in zip(
            jobs, integrate(integrals, self.bands, rows, self.lmax_signal, self.decimation)
        ):
            pieces[kernel].append(values)
        return {k: parts[0] if len(parts) == 1 else np.vstack(parts) for k, parts in pieces.items()}

    def alone(self, threads: int) -> dict[Kernel, Numbers]:
        """Compute the whole kernels (band, l') within the grid's team. The call is collective."""
        team = self.grid.team
        spectra = self.empty_spectra()
        for task in self.transforms():
            self.add_spectra(spectra, task, threads)
        spectra = {band: team.add(values) for band, values in spectra.items()}
        parts = [part for part in team.collect(self.rows(spectra, team.seat, team.size)) if part]
        return {kernel: np.vstack([part[kernel] for part in parts]) for kernel in self.runs}

    def _integral(self, kernel: Kernel, run: range, spectra: Spectra) -> Integral:
        """Pick the spectra of a kernel's terms from those of all the windows' components."""
        first, second = kernel.first.sets[run.start], kernel.second.sets[run.start]
        by_term = {
            term: self.components[run.start].cross(spectra, first, second, *term.window_spins)
            for term in terms_of(kernel.kind, first.terms, second.terms)
        }
        return Integral(kernel.kind, run, by_term)

    def spectra_bytes(self) -> tuple[float, float]:
        """Estimate the memory of the window spectra, and of the transforms that add to them."""
        counts = [components.count for components in self.components.values()]
        streams = streaming_bytes(self.grid, max(counts), self.window_lmax, self.stride)
        return 8 * self.window_lmax * sum(n**2 for n in counts), streams


def _oriented(first: MaskedField, second: MaskedField) -> tuple[MaskedField, MaskedField, bool]:
    """Put two masked fields in the order of their stored kernels, and say if that swaps them."""
    if "T" in (first.field, second.field) and first.field != second.field:
        swap = second.field == "T"
    else:
        swap = first.windows.key > second.windows.key
    return (second, first, True) if swap else (first, second, False)


def kernels_needed(design: Design) -> list[Kernel]:
    """List the distinct kernels behind all spectra of a design's pairs, in all its formalisms."""
    needed = []
    for formalism, pair in product(design.formalisms, design.pairs):
        for spectrum in pair.spectra:
            first, second, _ = _oriented(*design.masked_fields_of(formalism, pair, spectrum))
            kinds = OUTPUT[first.field + second.field]
            needed += [Kernel(kind, first.windows, second.windows) for kind in kinds]
    return list(dict.fromkeys(needed))


def blocks_between(kernels: Kernels, first: MaskedField, second: MaskedField) -> dict[str, Spectra]:
    """Return the blocks of P M from each true spectrum to the pseudo-spectrum of two masked fields.

    Each is (band, l'), without beams. If both fields are of one map, the blocks of XY and YX are
    to be added.
    """
    first, second, swapped = _oriented(first, second)
    blocks: dict[str, Spectra] = {}
    for kind, output in OUTPUT[first.field + second.field].items():
        kernel = kernels[Kernel(kind, first.windows, second.windows)]
        for name, factor in INPUT[kind].items():
            name = name[::-1] if swapped else name
            weight = output * factor  # either real or imaginary
            block = weight.real * kernel.real if weight.real else -weight.imag * kernel.imag
            blocks[name] = blocks[name] + block if name in blocks else block
    return blocks
