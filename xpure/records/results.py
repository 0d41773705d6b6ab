"""What a run found. docs/python.md describes the public members."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from xpure.arrays import BandPowers, Map, Reals, Spectra
from xpure.errors import InputError, abridged
from xpure.names import CROSS_SPECTRA, FORMALISM_ROLES, pair_name
from xpure.records.model import Model, Outline
from xpure.records.tables import Cards, Entry, Image, SkyMap, Tables, bands_of

if TYPE_CHECKING:
    import astropy.table

NEEDS_DATA = "a `file` for the maps, or `simulations.mock_data`"
NEEDS_ERRORS = "`simulations.count` or `covariance.probes`"
PSEUDO_FILES = ("pseudo_spectra", "coupling", "transfer")
NEEDS = {
    "spectra": NEEDS_DATA,
    "pseudo_spectra": NEEDS_DATA,
    "simulations": "`simulations.count`",
    "covariance": f"`theory`, {NEEDS_ERRORS}",
    "coupling": "`coupling.write_unbinned`",
    "null_tests": f"data, and enough of {NEEDS_ERRORS}",
    "rotation": f"polarisation, `theory`, and {NEEDS_ERRORS}",
    "splits": "`splits`",
    "split_covariance": f"`splits`, and `theory` or {NEEDS_ERRORS}",
    "split_windows": "`splits` and `pairs: all`; those of coadds are in `windows`",
    "theory": "`theory`",
    "noise": "`noise: from_splits`",
    "noise_bias": "a run of this release, or `pairs: coadds`",
    "transfer": "a `filter`, `templates` or `remove` for one of the two maps",
    "templates": "a `file`, and `templates` or `remove`, for that map",
    "fit": "`fit`, with no other `fit.formalism`",
    "best_fit": "data, and `fit` with no other `fit.formalism`",
}


class Covariance(NamedTuple):
    """`matrix` is in uK^4. `index` has the PAIR, SPECTRUM and BAND of each of its rows."""

    matrix: Reals
    index: "astropy.table.Table"


def _absent(what: str, present: Iterable[str], needs: str | None = None) -> InputError:
    """Say that the results lack something, what they have instead, and what it `needs`."""
    message = f"these results have no {what}."
    if names := list(present):
        message += f" They have: {abridged(names, 12)}."
    return InputError(f"{message} That needs {needs}." if needs else message)


def _native(values: Any) -> Any:
    """Return a copy, which users may change, in this machine's byte order, unlike FITS."""
    return np.array(values, values.dtype.newbyteorder("="))


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """The outputs of a run, from `xpure.analyse` or `xpure.load`.

    Methods return an astropy Table or an array, laid out as in the output file of their name.
    `a` and `b` name two maps in the config's order; without `b`, it is `a` with itself.

    `maps` says of each map whether its data are "observed" or "mock", or it is only "simulated".
    With `pairs: coadds`, groups stand in the place of their maps, here and in `a` and `b`.

    `files` go by their path in the output folder, without its ending. `model` is None for a
    `folder` of format 1. `inference_warnings` are those `warnings` that `infer` decides anew.
    """

    formalisms: tuple[str, ...]
    maps: Mapping[str, str]
    cards: Cards
    files: Mapping[str, Tables]
    window_maps: Mapping[str, Callable[[], SkyMap]] = field(default_factory=dict)
    window_roles: Mapping[str, Mapping[str, Sequence[Sequence[str]]]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    config: str = ""
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    model: Model | None = None
    inference_warnings: tuple[str, ...] = ()
    folder: Path | None = None
    settings_key: str = ""  # the hash of the measuring keys that the folder recorded

    def __repr__(self) -> str:
        maps = ", ".join(f"{name} ({origin})" for name, origin in self.maps.items())
        return f"<xpure.Results of {maps}: {', '.join(self.formalisms)}>"

    @property
    def pairs(self) -> list[tuple[str, str]]:
        return list(combinations_with_replacement(self.maps, 2))

    @property
    def errors_from(self) -> str | None:
        """Name the covariance behind the errors of the first formalism."""
        return self.errors_of(self.formalisms[0])

    def errors_of(self, formalism: str) -> str | None:
        """Name the covariance behind a formalism's error bars, tests and angle."""
        summary = next(iter(self.tables(formalism, "summary").values()))
        kind = summary.cards.get("ERRORS", "NONE")
        return None if kind == "NONE" else str(kind)

    @property
    def outlines(self) -> dict[str, Outline]:
        """Return the bands and the kinds of covariance of each formalism."""
        return {
            name: Outline(
                bands_of(next(iter(self.tables(name, "summary").values())), self.cards["WEIGHT"]),
                list(self.tables(name, "covariance")),
            )
            for name in self.formalisms
        }

    def tables(self, formalism: str, name: str) -> Mapping[str, Any]:
        """Return the tables and images in a formalism's file, or none if it has no such file."""
        if formalism not in self.formalisms:
            raise _absent(f"formalism {formalism!r}", self.formalisms)
        return self.files.get(f"{formalism}/{name}", {})

    def _public(self, entry: Entry) -> Any:
        if isinstance(entry, Image):
            return _native(entry.values)
        import astropy.table  # slow to import, and a plain run does without it

        columns = {name: _native(values) for name, values in entry.columns.items()}
        units = {name: entry.units[name] for name in columns if name in entry.units}
        return astropy.table.Table(columns, units=units, meta={**self.cards, **entry.cards})

    def _get(self, formalism: str, name: str, entry: str) -> Any:
        tables = self.tables(formalism, name)
        if entry in tables:
            return self._public(tables[entry])
        needs = NEEDS.get(name) if not tables or NEEDS.get(name) == NEEDS_DATA else None
        if formalism not in FORMALISM_ROLES and name in PSEUDO_FILES:
            needs = "a pseudo-spectrum formalism"
        elif needs and name in ("null_tests", "rotation", "fit"):
            needs += ", over enough of this formalism's bands"
        raise _absent(f"{entry} in {formalism}/{name}", tables, needs)

    def _pair(self, a: str, b: str | None) -> str:
        b = a if b is None else b
        for name in (a, b):
            if name not in self.maps:
                raise _absent(f"map {name!r}", self.maps)
        if (a, b) not in self.pairs:
            raise InputError(
                f"pairs follow the config's order. Ask for {b}, {a}: its ET is this TE."
            )
        return pair_name(a, b)

    def spectrum_names(self, a: str, b: str | None = None) -> tuple[str, ...]:
        """Return the spectra of a pair, in the order of the axes of its arrays."""
        columns = self.tables(self.formalisms[0], "summary")[self._pair(a, b)].columns
        return tuple(name for name in CROSS_SPECTRA if f"{name}_FSKY" in columns)

    def spectra(self, formalism: str, a: str, b: str | None = None) -> "astropy.table.Table":
        """Return the data's band powers in uK^2: ELL, TT, ..., and where known TT_ERR, ..."""
        return self._get(formalism, "spectra", self._pair(a, b))

    def summary(self, formalism: str, a: str, b: str | None = None) -> "astropy.table.Table":
        """Return sky fractions, the windowed theory, the realisations' mean, and all errors."""
        return self._get(formalism, "summary", self._pair(a, b))

    def pseudo_spectra(self, formalism: str, a: str, b: str | None = None) -> "astropy.table.Table":
        """Return the raw C_l of the data in uK^2, from l = 0."""
        return self._get(formalism, "pseudo_spectra", self._pair(a, b))

    def windows(self, formalism: str, a: str, b: str | None = None) -> Spectra:
        """Return (spectrum, band, spectrum, l): from the sky's C_l to expected band powers."""
        return self._get(formalism, "bandpower_windows", self._pair(a, b))

    def simulations(self, formalism: str, a: str, b: str | None = None) -> BandPowers:
        """Return the realisations' band powers in uK^2: (realisation, spectrum, band)."""
        return self._get(formalism, "simulations", self._pair(a, b))

    def coupling(
        self, formalism: str, a: str, b: str | None = None, *, pseudo: str, true: str
    ) -> Spectra:
        """Return the matrix (l, l') from a true spectrum to a pseudo-spectrum, without beams."""
        return self._get(formalism, "coupling", f"{self._pair(a, b)}_{pseudo}_{true}")

    def _covariance(
        self, formalism: str, name: str, kind: str | None, prefix: str = ""
    ) -> Covariance:
        index = self._get(formalism, name, f"{prefix}INDEX")
        if (kind := kind or self.errors_of(formalism)) is None:
            raise InputError(
                f'these results have no errors, which need {NEEDS_ERRORS}. Ask for kind="FISHER" '
                "to get the yardstick."
            )
        return Covariance(self._get(formalism, name, prefix + kind.upper()), index)

    def covariance(self, formalism: str, kind: str | None = None) -> Covariance:
        """Return that of the error bars over all pairs, or another `kind`, such as FISHER."""
        return self._covariance(formalism, "covariance", kind)

    def null_tests(self, formalism: str) -> "astropy.table.Table":
        """Return the CHI2, DOF and PTE of each test."""
        return self._get(formalism, "null_tests", "NULL_TESTS")

    def rotation(self, formalism: str, kind: str = "OBSERVED") -> "astropy.table.Table":
        """Return the data's angles in degrees, or with SIMULATED their mean and scatter."""
        return self._get(formalism, "rotation", kind.upper())

    def splits(self, formalism: str, name: str) -> "astropy.table.Table":
        """Return a group's mean cross-spectra, or a combination such as "sky/DIFF_1_2"."""
        return self._get(formalism, "splits", name)

    def split_covariance(
        self, formalism: str, kind: str | None = None, *, name: str | None = None
    ) -> Covariance:
        """Return that of all combinations of splits, or with `pairs: coadds` of a named one."""
        tables = self.tables(formalism, "split_covariance")
        if tables and ("INDEX" in tables) != (name is None):
            raise InputError(
                "with `pairs: coadds`, and only then, each combination of splits has a covariance "
                'of its own. Ask for it with a name such as name="sky/DIFF_1_2".'
            )
        return self._covariance(formalism, "split_covariance", kind, f"{name}/" if name else "")

    def split_windows(self, formalism: str, group: str) -> Spectra:
        """Return the band-power windows of a group's mean cross-spectra."""
        return self._get(formalism, "split_windows", group)

    def fit(self, formalism: str) -> "astropy.table.Table":
        """Return PARAMETER, FIDUCIAL, ERROR, and where known the data's VALUE, MEAN and STD."""
        return self._get(formalism, "fit", "FIT")

    def best_fit(self, formalism: str) -> "astropy.table.Table":
        """Return the fitted band powers: PAIR, BAND, ELL, BB, BB_ERR and the model's BB_FIT."""
        return self._get(formalism, "best_fit", "BEST_FIT")

    def noise_bias(self, formalism: str, name: str) -> "astropy.table.Table":
        """Return the band powers of the noise in a map, or in the mean of a group's splits."""
        return self._get(formalism, "noise_bias", name)

    def transfer(self, formalism: str, a: str, b: str | None = None) -> "astropy.table.Table":
        """Return the share of each band's power that passes the filters, and EE_TO_BB."""
        return self._get(formalism, "transfer", self._pair(a, b))

    def _of_run(self, name: str, entry: str) -> "astropy.table.Table":
        if name not in self.files:
            raise _absent(name, (), NEEDS[name])
        if entry not in self.files[name]:
            raise _absent(f"{entry} in {name}", self.files[name])
        return self._public(self.files[name][entry])

    def theory(self, a: str | None = None, b: str | None = None) -> "astropy.table.Table":
        """Return the CMB's C_l from l = 0, rotation included; for a pair, with its foregrounds."""
        pair = "THEORY" if a is None else self._pair(a, b)
        return self._of_run("theory", pair if pair in self.files.get("theory", {}) else "THEORY")

    def noise(self, name: str) -> "astropy.table.Table":
        """Return N_l from `from_splits`: of a split, a group, or its points "group/MEASURED"."""
        return self._of_run("noise", name)

    def templates(self, name: str) -> "astropy.table.Table":
        """Return the AMPLITUDE of each TEMPLATE in a map, for each FIELD: T, or P for Q and U."""
        return self._of_run("templates", name)

    def window_map(self, name: str) -> Map:
        """Return a saved window, by the name of its file, as in "A_pure_spin2"."""
        if name not in self.window_maps:
            raise _absent(
                f"window {name}", self.window_maps, None if self.window_maps else "`windows.save`"
            )
        return self.window_maps[name]().array()
