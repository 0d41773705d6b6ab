"""What an estimate is made of: windows, the masked fields that they define, and pairs of maps.

One code path serves the three formalisms of section III B. They differ only in which windows E and
B take: W0 alone for a standard field, and W0, W1 and W2 for a pure one. The hybrid formalism has a
standard E and a pure B.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations_with_replacement, pairwise, product
from typing import Any

import numpy as np

from xpure.arrays import ComplexMap, Indices, Map, RealMap, Reals, Spectra
from xpure.digest import digest
from xpure.estimator.bands import Bands
from xpure.names import FORMALISM_ROLES, spectra_of
from xpure.sphere.grids.grid import Grid


@dataclass(frozen=True)
class WindowSet:
    """The scalar window W0 and, for a pure field, those of spin 1 and 2, on the grid's pixels.

    In section III A 3, W1 and W2 are the derivatives of W0. Optimised windows need not be.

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
        """Build a set from W0 alone, or from W0, W1 and W2."""
        return cls(*windows, keys=tuple(keys))

    @classmethod
    def on(cls, grid: Grid, windows: Iterable[Any]) -> "WindowSet":
        """Build a set from a member's parts of windows, and name it by the hashes of the wholes."""
        parts = list(windows)
        return cls.of(parts, map(digest, enumerate(grid.team.parted(parts))))

    @property
    def has_spins(self) -> bool:
        """Whether the set has W1 and W2, and so makes a pure field."""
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
        """Whether any two bands have different windows."""
        return len(set(self.sets)) > 1


@dataclass(frozen=True)
class MaskedField:
    """One field (T, E or B) of one map under given windows. It has one set of pseudo-multipoles."""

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
        """Whether this is a map with itself."""
        return self.first == self.second


def segments(windows: Iterable[BandWindows], band_count: int) -> list[range]:
    """Return the runs of bands over which none of these windows changes."""
    columns = [w.sets for w in windows]
    changes = [b for b in range(1, band_count) if any(s[b] != s[b - 1] for s in columns)]
    return [range(start, stop) for start, stop in pairwise([0, *changes, band_count])]


def pairs_of(fields: Sequence[str]) -> list[Pair]:
    """Return every pair of maps, given the fields of each."""
    return [
        Pair(i, j, spectra_of(fields[i], fields[j], auto=i == j))
        for i, j in combinations_with_replacement(range(len(fields)), 2)
    ]


@dataclass(frozen=True, eq=False)
class Design:
    """All that turns maps into binned pseudo-spectra, in one or more formalisms.

    `fields[i]` is "TEB", "T" or "EB", and `windows[i]` holds map i's windows by role. The sky has
    power up to `lmax_signal`. `coupled` are the pairs whose coupling is needed: by default, all.
    """

    grid: Grid
    bands: Bands
    lmax_signal: int
    formalisms: tuple[str, ...]
    fields: tuple[str, ...]
    windows: tuple[Mapping[str, BandWindows], ...]
    coupled: tuple[Pair, ...] = ()

    def only(self, map_index: int) -> "Design":
        """Return the design of one map alone. Its masked fields keep their order."""
        fields, windows = self.fields[map_index], self.windows[map_index]
        return replace(self, fields=(fields,), windows=(windows,), coupled=())

    def masked_field(self, formalism: str, map_index: int, field: str) -> MaskedField:
        """Return T, E or B of a map, under the windows that this formalism gives it."""
        return MaskedField(
            map_index, field, self.windows[map_index][FORMALISM_ROLES[formalism][field]]
        )

    @cached_property
    def masked_fields(self) -> dict[MaskedField, int]:
        """The distinct masked fields of all formalisms, each with its place on an array's axis."""
        distinct = dict.fromkeys(
            self.masked_field(formalism, index, field)
            for formalism, index in product(self.formalisms, range(len(self.fields)))
            for field in self.fields[index]
        )
        return {masked: number for number, masked in enumerate(distinct)}

    @cached_property
    def owners(self) -> list[int]:
        """The map of each masked field."""
        return [masked.map_index for masked in self.masked_fields]

    def number(self, formalism: str, map_index: int, field: str) -> int:
        """Return the place of one masked field among all."""
        return self.masked_fields[self.masked_field(formalism, map_index, field)]

    @cached_property
    def key(self) -> str:
        """A hash of the grid, the masked fields and the bands."""
        names = [(f.map_index, f.field, f.windows.key) for f in self.masked_fields]
        return digest(self.grid.key, names, self.bands.edges, self.bands.weighting)

    @property
    def window_sets(self) -> set[WindowSet]:
        """The distinct window sets of all masked fields and bands."""
        return {window_set for masked in self.masked_fields for window_set in masked.windows.sets}

    @cached_property
    def pairs(self) -> list[Pair]:
        """The pairs of maps whose coupling is needed."""
        return list(self.coupled) if self.coupled else pairs_of(self.fields)

    def masked_fields_of(
        self, formalism: str, pair: Pair, spectrum: str
    ) -> tuple[MaskedField, MaskedField]:
        """Return the two masked fields whose product is this pseudo-spectrum of a pair."""
        return (
            self.masked_field(formalism, pair.first, spectrum[0]),
            self.masked_field(formalism, pair.second, spectrum[1]),
        )

    def crossed(self, pair: Pair) -> list[tuple[MaskedField, MaskedField]]:
        """List `masked_fields_of` for each formalism and each of a pair's spectra, with repeats."""
        return [
            self.masked_fields_of(f, pair, s) for f, s in product(self.formalisms, pair.spectra)
        ]

    def places(self, formalism: str, pair: Pair) -> Indices:
        """Return the numbers of the masked fields behind a pair's spectra: (2, spectrum)."""
        crossed = [self.masked_fields_of(formalism, pair, spectrum) for spectrum in pair.spectra]
        return np.array([[self.masked_fields[a], self.masked_fields[b]] for a, b in crossed]).T

    def select(self, formalism: str, pair: Pair, products: Reals) -> Reals:
        """Pick a pair's spectra (..., spectrum, n) from (..., masked field, masked field, n)."""
        return products[..., *self.places(formalism, pair), :]


def spin_weight(spin: int, lmax: int) -> Spectra:
    """Return c_s(l), the factor on the spin-s transform of conj(W_{2-s}) P in eqs. 18 and 19.

    With N_ls = sqrt((l + s)! / (l - s)!), these are c_2 = 1, c_1 = 2 N_l1 / N_l2 and
    c_0 = 1 / N_l2. All are 0 below l = 2.
    """
    ell = np.arange(2.0, lmax + 1)
    c = {
        2: np.ones_like(ell),
        1: 2 / np.sqrt((ell - 1) * (ell + 2)),
        0: 1 / np.sqrt((ell - 1) * ell * (ell + 1) * (ell + 2)),
    }
    return np.concatenate([[0, 0], c[spin]])[: lmax + 1]
