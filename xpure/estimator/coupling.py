"""Mode-coupling kernels by Gauss-Legendre quadrature, exact on pixels.

With xi[u, v] the correlation function of two windows and x = cos(theta),

    K(b, l') = (l' + 1/2) int dx d^l'(x) sum_{s,t} [sum_l P_bl c_s c_t d^l_st(x)] xi_st(x)

Rows are binned before the integral, so the cost is bands x lmax^2, in matrix products.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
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
    """Names one matrix (band, l'). Pairs of maps with the same windows share it."""

    kind: str
    first: BandWindows
    second: BandWindows


Kernels = Mapping[Kernel, Numbers]


class Term(NamedTuple):
    """One (s, t) of the sum: its row function d^l_st, and the spins of its two windows."""

    row_spins: tuple[int, int]
    row_weights: tuple[int, ...]
    sign: int
    window_spins: tuple[int, int]


def terms_of(kind: str, first: Iterable[int], second: Iterable[int]) -> Iterator[Term]:
    """The terms of a kernel between window sets that hold these spins."""
    for k, j in ((k, j) for k in first for j in second):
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
    """sum_l rows[b, l] c_s c_t d^l_st on the nodes, for each term, signs included."""
    distinct: dict[tuple, Reals] = {}
    result = {}
    for term in terms:
        sign, spins = wigner.canonical(*term.row_spins)
        key = (spins, tuple(sorted(term.row_weights)))
        if key not in distinct:
            weight = np.ones(rows.shape[1])
            for spin in term.row_weights:
                weight *= spin_weight(spin, rows.shape[1] - 1)
            distinct[key] = wigner.series(rows * weight, *spins, theta)
        result[term] = distinct[key] if sign * term.sign > 0 else -distinct[key]
    return result


@dataclass(frozen=True, eq=False)
class Integral:
    """A kernel's rows for a run of bands. `spectra` hold (2L + 1) / 4 pi C_L of each term."""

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
    """For each integral, those of the increasing `rows` that it covers, and their (row, l')."""
    window_lmax = max(len(s) for i in integrals for s in i.spectra.values()) - 1
    all_theta, all_weights = (decimation or wigner).quadrature(
        bands.top + lmax_signal + window_lmax
    )
    covers = [slice(*np.searchsorted(rows, (i.bands.start, i.bands.stop))) for i in integrals]
    active = [n for n, cover in enumerate(covers) if cover.stop > cover.start]
    is_complex = [any(s.imag.any() for s in i.spectra.values()) for i in integrals]
    results = [
        np.zeros((cover.stop - cover.start, lmax_signal + 1), complex if imaginary else float)
        for cover, imaginary in zip(covers, is_complex)
    ]
    weights = bands.rows(rows)
    terms = {term for n in active for term in integrals[n].spectra}
    bytes_per_node = 8 * len(rows) * (len(terms) + 1) + 16 * sum(map(len, results))
    nodes_per_chunk = np.clip(CHUNK_BYTES // max(bytes_per_node, 1), 256, NODES_PER_CHUNK)
    chunks = -(-len(all_theta) // nodes_per_chunk)
    for theta, weight in zip(*(np.array_split(a, chunks) for a in (all_theta, all_weights))):
        row_function = row_functions(weights, terms, theta)
        correlation = _correlations({n: integrals[n] for n in active}, theta)
        for kind, spins in COLUMN_SPINS.items():
            integrands, targets = [], []
            for n in (n for n in active if integrals[n].kind == kind):
                for part in (np.real, np.imag)[: 1 + is_complex[n]]:
                    integrand = sum(
                        row_function[term][covers[n]] * (weight * part(correlation[n, term]))
                        for term in integrals[n].spectra
                    )
                    integrands.append(np.asarray(integrand))
                    targets.append(part(results[n]))
            if integrands:
                projected = wigner.project(np.concatenate(integrands), *spins, lmax_signal, theta)
                ends = np.cumsum([len(target) for target in targets])
                for target, value in zip(targets, np.split(projected, ends[:-1])):
                    target += value
    for result in results:
        result *= np.arange(lmax_signal + 1) + 0.5
    return [(rows[cover], result) for cover, result in zip(covers, results)]


def _correlations(
    integrals: Mapping[int, Integral], theta: Reals
) -> dict[tuple[int, Term], Complexes]:
    """xi on the nodes. All series in the same d function share one recurrence."""
    groups = defaultdict(list)
    for n, integral in integrals.items():
        for term, spectrum in integral.spectra.items():
            sign, spins = wigner.canonical(*term.window_spins)
            groups[spins].append(((n, term), sign * spectrum))
    result: dict[tuple[int, Term], Complexes] = {}
    for spins, members in groups.items():
        spectra = np.array([spectrum for _, spectrum in members])
        real, imaginary = np.split(
            wigner.series(np.concatenate([spectra.real, spectra.imag]), *spins, theta), 2
        )
        result.update(zip((key for key, _ in members), real + 1j * imaginary))
    return result


class CouplingPlan:
    """The work behind some kernels, cut into pieces that ranks can share."""

    def __init__(
        self, grid: Grid, bands: Bands, lmax_signal: int, kernels: Sequence[Kernel]
    ) -> None:
        self.grid, self.bands, self.lmax_signal = grid, bands, lmax_signal
        reach = bands.top + lmax_signal  # the kernels need exactly this much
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
        """Tasks (band, blocks of m), enough to occupy `workers`. Their spectra add up by band."""
        share = max(workers // len(self.components), 1)
        tasks = []
        for band, components in self.components.items():
            lmax = self._reach(band)
            count = (
                -(-pass_count(self.grid, components.count, lmax // self.stride) // share) * share
            )
            tasks += [(band, blocks) for blocks in m_passes(self.grid, lmax, count, self.stride)]
        return tasks

    def _reach(self, band: int) -> int:
        stop = max(run.stop for runs in self.runs.values() for run in runs if run.start == band)
        return self.window_lmax - (self.bands.edges[-1] - self.bands.edges[stop])

    def empty_spectra(self) -> dict[int, Spectra]:
        return {
            band: np.zeros((components.count, components.count, self.window_lmax + 1))
            for band, components in self.components.items()
        }

    def add_spectra(
        self, spectra: dict[int, Spectra], task: tuple[int, list[range]], threads: int
    ) -> None:
        band, blocks = task
        lmax = self._reach(band)
        spectra[band][..., : lmax + 1] += self.components[band].spectra(
            self.grid, lmax, blocks, threads
        )

    def rows(self, spectra: Mapping[int, Spectra], share: int, count: int) -> dict[Kernel, Numbers]:
        """One of `count` runs of every kernel's rows, from the summed window spectra."""
        if not len(rows := np.array_split(np.arange(len(self.bands)), count)[share]):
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
        """All the work, by the grid's team alone."""
        spectra, team = self.empty_spectra(), self.grid.team
        for task in self.transforms():
            self.add_spectra(spectra, task, threads)
        spectra = {band: team.add(values) for band, values in spectra.items()}
        parts = [part for part in team.collect(self.rows(spectra, team.seat, team.size)) if part]
        return {kernel: np.vstack([part[kernel] for part in parts]) for kernel in self.runs}

    def _integral(self, kernel: Kernel, run: range, spectra: Spectra) -> Integral:
        first, second = kernel.first.sets[run.start], kernel.second.sets[run.start]
        by_term = {}
        for term in terms_of(kernel.kind, first.terms, second.terms):
            a, b = term.window_spins
            by_term[term] = self.components[run.start].cross(
                spectra, (first.keys[abs(a)], a), (second.keys[abs(b)], b)
            )
        return Integral(kernel.kind, run, by_term)

    def spectra_bytes(self) -> tuple[float, float]:
        """The window spectra, and the transforms that add to them."""
        counts = [components.count for components in self.components.values()]
        streams = streaming_bytes(self.grid, max(counts), self.window_lmax, self.stride)
        return 8 * self.window_lmax * sum(n**2 for n in counts), streams


def _oriented(first: MaskedField, second: MaskedField) -> tuple[MaskedField, MaskedField, bool]:
    """The order in which two modes' kernels are stored, and whether that swaps them."""
    if "T" in (first.field, second.field) and first.field != second.field:
        swap = second.field == "T"
    else:
        swap = first.windows.key > second.windows.key
    return (second, first, True) if swap else (first, second, False)


def kernels_needed(design: Design) -> list[Kernel]:
    needed: dict[Kernel, None] = {}
    for formalism in design.formalisms:
        for pair in design.pairs:
            for spectrum in pair.spectra:
                first, second, _ = _oriented(*design.masked_fields_of(formalism, pair, spectrum))
                for kind in OUTPUT[first.field + second.field]:
                    needed[Kernel(kind, first.windows, second.windows)] = None
    return list(needed)


def response(kernels: Kernels, first: MaskedField, second: MaskedField) -> dict[str, Spectra]:
    """The coupling blocks (row, l') from each true spectrum to the pseudo-spectrum of two modes.

    For two modes of one map, the blocks of XY and YX are to be added.
    """
    first, second, swapped = _oriented(first, second)
    blocks: dict[str, Spectra] = {}
    for kind, output in OUTPUT[first.field + second.field].items():
        kernel = kernels[Kernel(kind, first.windows, second.windows)]
        for name, factor in INPUT[kind].items():
            name = name[::-1] if swapped else name
            weight = output * factor
            part = weight.real * kernel.real if weight.real else -weight.imag * kernel.imag
            blocks[name] = blocks[name] + part if name in blocks else part
    return blocks
