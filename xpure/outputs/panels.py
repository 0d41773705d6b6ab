"""Results as they are shown: each pair of maps or mean of splits, with all its formalisms."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from xpure.arrays import BandPowers
from xpure.names import COMBINED, CROSS_SPECTRA, pair_name
from xpure.records.results import Results
from xpure.records.tables import SIGMA_SUFFIXES, Columns, Table

FIT_CAVEAT = (
    "The fit is Gaussian, and holds the spectral indices and the slopes in l fixed. To free them, "
    "give the SACC files to BBPower."
)


@dataclass(frozen=True, eq=False)
class Panel:
    """`suffix` picks the columns to show, the best there are, and `what` says what they hold."""

    name: str
    maps: tuple[str, ...]
    tables: Mapping[str, Columns]
    suffix: str
    what: str
    errors_from: Mapping[str, str | None]

    @property
    def bands(self) -> Columns:
        """The columns of a formalism that has all bands."""
        return max(self.tables.values(), key=lambda columns: len(columns["ELL"]))

    @property
    def drawn(self) -> list[str]:
        """The formalisms whose points no other repeats."""
        return [name for name in self.tables if name != COMBINED]

    @property
    def sky_of(self) -> tuple[str, ...]:
        """The pair, or for a mean of splits the one map, whose sky it shows."""
        return self.maps if self.name == pair_name(*self.maps[:2]) else self.maps[:1]

    @property
    def spectra(self) -> list[str]:
        return [name for name in CROSS_SPECTRA if name + self.suffix in self.bands]

    def values(self, formalism: str, spectrum: str) -> BandPowers:
        return self.tables[formalism][spectrum + self.suffix]

    def errors(self, formalism: str, spectrum: str) -> BandPowers | None:
        suffix = SIGMA_SUFFIXES.get(str(self.errors_from[formalism]))
        return self.tables[formalism][spectrum + suffix] if suffix else None

    def expected(self, formalism: str, spectrum: str) -> BandPowers | None:
        return self.tables[formalism].get(f"{spectrum}_EXPECTED")


def describe_data(results: Results, maps: Iterable[str]) -> str:
    origins = {results.maps[name] for name in maps} & {"observed", "mock"}
    return f"{' and '.join(sorted(origins, reverse=True))} data".strip()


def describe_fit(cards: Mapping[str, Any]) -> str:
    text = "BB over l = {ELL_MIN} to {ELL_MAX}, errors from {ERRORS}"
    if "CHI2" in cards:
        text += "; chi2 = {CHI2:.1f} for {DOF} degrees of freedom, PTE {PTE:.2g}"
    return text.format(**cards)


def panels(results: Results) -> list[Panel]:
    """Means of splits, then pairs. A run with no data, realisations or theory has none."""
    splits = results.tables(results.formalisms[0], "splits")
    groups = {name: maps for name, maps in results.groups.items() if name in splits}
    members = groups | {pair_name(*pair): pair for pair in results.pairs}
    found, sources = [], {name: results.errors_of(name) for name in results.formalisms}
    for name, maps in members.items():
        tables: dict[str, dict[str, Any]] = {formalism: {} for formalism in results.formalisms}
        for formalism, columns in tables.items():
            for file in ("splits", "summary", "spectra"):
                columns.update(results.tables(formalism, file).get(name, Table({})).columns)
        kinds = {
            "": describe_data(results, maps),
            "_MEAN": "mean of the realisations",
            "_EXPECTED": "expected",
        }
        suffix = next((k for k in kinds if any(s + k in columns for s in CROSS_SPECTRA)), None)
        if suffix is not None:
            what = kinds[suffix] + ", averaged over the cross-spectra of splits" * (name in groups)
            found.append(Panel(name, maps, tables, suffix, what, sources))
    return found


def rows_of(results: Results, formalism: str, file: str, entry: str) -> list[tuple[Any, ...]]:
    """The rows of a table, or none if it is absent."""
    return list(zip(*results.tables(formalism, file).get(entry, Table({})).columns.values()))
