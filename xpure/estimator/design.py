"""What an estimate is made of: windows, the modes they define, and pairs of maps.

One code path serves the three formalisms. They differ only in which windows E and B take.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from xpure.arrays import ComplexMap, Indices, Map, RealMap, Reals, Spectra
from xpure.digest import digest
from xpure.estimator.bands import Bands
from xpure.names import FORMALISM_ROLES, spectra_of
from xpure.sphere.grids.grid import Grid


@dataclass(frozen=True)
class WindowSet:
    """W0 and, for a pure field, W1 and W2, on the grid's pixels.

    `keys` name their values, by default through a hash. Windows with equal keys are equal, and
    share their transforms.
    """

    w0: RealMap = field(compare=False)
    w1: ComplexMap | None = field(default=None, compare=False)
    w2: ComplexMap | None = field(default=None, compare=False)
    keys: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if any(window.shape != self.w0.shape for window in self.terms.values()):
            raise ValueError("the windows of a set must share their pixels")
        if not self.keys:
            object.__setattr__(self, "keys", tuple(map(digest, self.terms.items())))

    @classmethod
    def of(cls, windows: Iterable[Any], keys: Iterable[str] = ()) -> "WindowSet":
        return cls(*windows, keys=tuple(keys))

    @classmethod
    def on(cls, grid: Grid, windows: Iterable[Any]) -> "WindowSet":
        """Named by the hashes of the whole windows, of which these are a member's parts."""
        own = list(windows)
        return cls.of(own, map(digest, enumerate(grid.team.parted(own))))

    @property
    def has_spins(self) -> bool:
        return self.w1 is not None

    @property
    def terms(self) -> dict[int, Map]:
        """The windows that are present, by spin."""
        return {k: w for k, w in enumerate((self.w0, self.w1, self.w2)) if w is not None}


@dataclass(frozen=True)
class BandWindows:
    """One window set for each band, guards included."""

    sets: tuple[WindowSet, ...] = field(compare=False)
    key: str = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "key", digest([window_set.keys for window_set in self.sets]))

    @cached_property
    def varies(self) -> bool:
        return len(set(self.sets)) > 1


@dataclass(frozen=True)
class MaskedField:
    """The pseudo-multipoles of one field (T, E or B) of one map under given windows."""

    map_index: int
    field: str
    windows: BandWindows


@dataclass(frozen=True)
class Pair:
    """Two maps and the names of their spectra. A map with itself may lack ET, BT and BE."""

    first: int
    second: int
    spectra: tuple[str, ...]

    @property
    def auto(self) -> bool:
        return self.first == self.second


def segments(windows: Iterable[BandWindows], band_count: int) -> list[range]:
    """The runs of bands over which none of these windows changes."""
    columns = [w.sets for w in windows]
    changes = [b for b in range(1, band_count) if any(s[b] != s[b - 1] for s in columns)]
    return [range(a, b) for a, b in zip([0, *changes], [*changes, band_count])]


def pairs_of(fields: Sequence[str]) -> list[Pair]:
    """Every pair of maps, given the fields of each."""
    return [
        Pair(i, j, spectra_of(fields[i], fields[j], auto=i == j))
        for i, j in combinations_with_replacement(range(len(fields)), 2)
    ]


@dataclass(frozen=True, eq=False)
class Design:
    """`fields[i]` is "TEB", "T" or "EB"; `windows[i]` holds map i's windows by role.

    `coupled` are the pairs whose coupling is needed: by default, all.
    """

    grid: Grid
    bands: Bands
    lmax_signal: int
    formalisms: tuple[str, ...]
    fields: tuple[str, ...]
    windows: tuple[Mapping[str, BandWindows], ...]
    coupled: tuple[Pair, ...] = ()

    def only(self, map_index: int) -> "Design":
        """For one map alone. Its modes keep their order."""
        own = slice(map_index, map_index + 1)
        return replace(self, fields=self.fields[own], windows=self.windows[own], coupled=())

    def masked_field(self, formalism: str, map_index: int, field: str) -> MaskedField:
        return MaskedField(
            map_index, field, self.windows[map_index][FORMALISM_ROLES[formalism][field]]
        )

    @cached_property
    def masked_fields(self) -> dict[MaskedField, int]:
        """The distinct modes of all formalisms, numbered."""
        distinct = dict.fromkeys(
            self.masked_field(formalism, i, field)
            for formalism in self.formalisms
            for i, fields in enumerate(self.fields)
            for field in fields
        )
        return {mode: index for index, mode in enumerate(distinct)}

    @cached_property
    def owners(self) -> list[int]:
        return [mode.map_index for mode in self.masked_fields]

    def number(self, formalism: str, map_index: int, field: str) -> int:
        return self.masked_fields[self.masked_field(formalism, map_index, field)]

    @cached_property
    def key(self) -> str:
        """Of all that turns maps into binned pseudo-spectra."""
        modes = [(mode.map_index, mode.field, mode.windows.key) for mode in self.masked_fields]
        return digest(self.grid.key, modes, self.bands.edges, self.bands.weighting)

    @property
    def window_sets(self) -> set[WindowSet]:
        return {window_set for mode in self.masked_fields for window_set in mode.windows.sets}

    @cached_property
    def pairs(self) -> list[Pair]:
        return list(self.coupled) or pairs_of(self.fields)

    def masked_fields_of(
        self, formalism: str, pair: Pair, spectrum: str
    ) -> tuple[MaskedField, MaskedField]:
        return (
            self.masked_field(formalism, pair.first, spectrum[0]),
            self.masked_field(formalism, pair.second, spectrum[1]),
        )

    def places(self, formalism: str, pair: Pair) -> Indices:
        """(2, spectrum): the numbers of the two modes behind each of the pair's spectra."""
        modes = [self.masked_fields_of(formalism, pair, spectrum) for spectrum in pair.spectra]
        return np.array([[self.masked_fields[a], self.masked_fields[b]] for a, b in modes]).T

    def select(self, formalism: str, pair: Pair, by_mode: Reals) -> Reals:
        """From (..., mode, mode, n) to the pair's (..., spectrum, n)."""
        return by_mode[..., *self.places(formalism, pair), :]


def spin_weight(spin: int, lmax: int) -> Spectra:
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
