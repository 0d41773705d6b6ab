"""What an estimate is made of: windows, the modes they define, and pairs of maps.

One code path serves the three formalisms. They differ only in which windows E and B take.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from xpure.arrays import Array
from xpure.estimator.bands import Bands
from xpure.estimator.names import FORMALISM_ROLES, spectra_of
from xpure.sphere.grid import Grid


@dataclass(frozen=True, eq=False)
class WindowSet:
    """W0 (real) and, for a pure field, W1 and W2 (complex), on the grid's pixels."""

    w0: Array
    w1: Array | None = None
    w2: Array | None = None

    def __post_init__(self) -> None:
        if any(window.shape != self.w0.shape for window in self.terms.values()):
            raise ValueError("the windows of a set must share their pixels")

    @property
    def terms(self) -> dict[int, Array]:
        """The windows that are present, by spin."""
        return {k: w for k, w in enumerate((self.w0, self.w1, self.w2)) if w is not None}


@dataclass(frozen=True, eq=False)
class BandWindows:
    """One window set for each band, guards included. Equal `key`s promise equal contents."""

    sets: tuple[WindowSet, ...]
    key: str

    @property
    def varies(self) -> bool:
        return any(window_set is not self.sets[0] for window_set in self.sets)


@dataclass(frozen=True)
class Mode:
    """The pseudo-multipoles of one field (T, E or B) of one map under given windows."""

    map_index: int
    field: str
    windows: BandWindows


@dataclass(frozen=True)
class Pair:
    """Two maps, first <= second, and the names of their spectra."""

    first: int
    second: int
    spectra: tuple[str, ...]

    @property
    def auto(self) -> bool:
        return self.first == self.second


def segments(windows: Iterable[BandWindows], band_count: int) -> list[range]:
    """The runs of bands over which none of these windows changes."""
    columns = [w.sets for w in windows]
    changes = [b for b in range(1, band_count) if any(s[b] is not s[b - 1] for s in columns)]
    return [range(a, b) for a, b in zip([0, *changes], [*changes, band_count])]


def pairs_of(fields: Sequence[str]) -> list[Pair]:
    """Every pair of maps, given the fields of each."""
    return [
        Pair(i, j, spectra_of(fields[i], fields[j], auto=i == j))
        for i, j in combinations_with_replacement(range(len(fields)), 2)
    ]


@dataclass(frozen=True, eq=False)
class Design:
    """`fields[i]` is "TEB", "T" or "EB"; `windows[i]` holds map i's windows by role."""

    grid: Grid
    bands: Bands
    lmax_signal: int
    formalisms: tuple[str, ...]
    fields: tuple[str, ...]
    windows: tuple[Mapping[str, BandWindows], ...]

    def mode(self, formalism: str, map_index: int, field: str) -> Mode:
        return Mode(map_index, field, self.windows[map_index][FORMALISM_ROLES[formalism][field]])

    @cached_property
    def modes(self) -> dict[Mode, int]:
        """The distinct modes of all formalisms, numbered."""
        distinct = dict.fromkeys(
            self.mode(formalism, i, field)
            for formalism in self.formalisms
            for i, fields in enumerate(self.fields)
            for field in fields
        )
        return {mode: index for index, mode in enumerate(distinct)}

    @cached_property
    def pairs(self) -> list[Pair]:
        return pairs_of(self.fields)

    def modes_of(self, formalism: str, pair: Pair, spectrum: str) -> tuple[Mode, Mode]:
        return (
            self.mode(formalism, pair.first, spectrum[0]),
            self.mode(formalism, pair.second, spectrum[1]),
        )

    def select(self, formalism: str, pair: Pair, by_mode: Array) -> Array:
        """From (..., mode, mode, n) to the pair's (..., spectrum, n)."""
        modes = [self.modes_of(formalism, pair, spectrum) for spectrum in pair.spectra]
        first, second = np.array([[self.modes[a], self.modes[b]] for a, b in modes]).T
        return by_mode[..., first, second, :]


def spin_weight(spin: int, lmax: int) -> Array:
    """c_s(l), which multiplies the spin-s transform of conj(W_{2-s}) P. It is 0 below l = 2."""
    ell = np.arange(2.0, lmax + 1)
    weight = np.zeros(lmax + 1)
    if spin == 2:
        weight[2:] = 1
    elif spin == 1:
        weight[2:] = 2 / np.sqrt((ell - 1) * (ell + 2))
    else:
        weight[2:] = 1 / np.sqrt((ell - 1) * ell * (ell + 1) * (ell + 2))
    return weight
