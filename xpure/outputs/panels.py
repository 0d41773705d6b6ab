"""Results as the report and the summary show them: panels of band powers, and rows of tables."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from xpure.arrays import BandPowers
from xpure.names import COMBINED, CROSS_SPECTRA, pair_name
from xpure.records.results import Results
from xpure.records.tables import SIGMA_SUFFIXES, Columns, Table

# The suffixes of the columns that hold band powers, as in BB_MEAN.
DATA, MEAN, EXPECTED = "", "_MEAN", "_EXPECTED"
FIT_CAVEAT = (
    "The fit is Gaussian, and holds the spectral indices and the slopes in l fixed. To free them, "
    "give the SACC files to BBPower."
)

Row = dict[str, Any]  # of a table, by column name


@dataclass(frozen=True, eq=False)
class Panel:
    """The band powers of one pair of maps, or of the mean of a group of splits.

    `tables` and `errors_from` go by formalism. `suffix` picks the columns to show, the best there
    are of DATA, MEAN and EXPECTED, and `description` says in words what they hold.
    """

    name: str
    maps: tuple[str, ...]
    tables: Mapping[str, Columns]
    suffix: str
    description: str
    errors_from: Mapping[str, str | None]

    @property
    def bands(self) -> Columns:
        """Return the columns of a formalism that has all bands."""
        return max(self.tables.values(), key=lambda columns: len(columns["ELL"]))

    @property
    def drawn_formalisms(self) -> list[str]:
        """Return the formalisms whose points no other repeats."""
        return [name for name in self.tables if name != COMBINED]

    @property
    def is_pair(self) -> bool:
        """Return whether it shows a pair of maps, and not a mean of splits."""
        return self.name == pair_name(*self.maps[:2])

    @property
    def spectra(self) -> list[str]:
        """Return the names of the spectra that it shows, such as "BB"."""
        return [name for name in CROSS_SPECTRA if name + self.suffix in self.bands]

    @property
    def has_theory(self) -> bool:
        """Return whether there are expected band powers to compare the shown ones with."""
        return self.expected(next(iter(self.tables)), self.spectra[0]) is not None

    def values(self, formalism: str, spectrum: str) -> BandPowers:
        """Return the band powers to show: (band,), in uK^2."""
        return self.tables[formalism][spectrum + self.suffix]

    def errors(self, formalism: str, spectrum: str) -> BandPowers | None:
        """Return the 1 sigma errors of one sky, if they are known: (band,), in uK^2."""
        source = self.errors_from[formalism]
        return self.tables[formalism][spectrum + SIGMA_SUFFIXES[source]] if source else None

    def expected(self, formalism: str, spectrum: str) -> BandPowers | None:
        """Return the theory seen through the band-power windows: (band,), in uK^2.

        It is None without a theory, and where the panel shows that very theory as its values.
        """
        return None if self.suffix == EXPECTED else self.tables[formalism].get(spectrum + EXPECTED)


def describe_data(results: Results, maps: Iterable[str]) -> str:
    """Say what these maps hold, as in "mock data" or "observed and mock data"."""
    origins = {results.maps[name] for name in maps} & {"observed", "mock"}
    return " and ".join(sorted(origins, reverse=True)) + " data" if origins else "data"


def describe_fit(cards: Mapping[str, Any]) -> str:
    """Say from a fit's header cards which band powers it used, and how well it matches them."""
    text = "BB over l = {ELL_MIN} to {ELL_MAX}, errors from {ERRORS}"
    if "CHI2" in cards:
        text += "; chi2 = {CHI2:.1f} for {DOF} degrees of freedom, PTE {PTE:.2g}"
    elif "PTE" in cards:
        text += "; PTE about {PTE:.1g}, from the realisations"
    return text.format(**cards)


def _columns(results: Results, formalism: str, name: str) -> Columns:
    """Gather the columns of a pair or a group from all the files that hold band powers."""
    columns: dict[str, Any] = {}
    for file in ("splits", "summary", "spectra"):
        columns |= results.tables(formalism, file).get(name, Table({})).columns
    return columns


def panels_of(results: Results) -> list[Panel]:
    """Return the panels of the means of splits, then those of the pairs.

    A run with no data, realisations or theory has none.
    """
    splits = results.tables(results.formalisms[0], "splits")
    groups = {name: maps for name, maps in results.groups.items() if name in splits}
    pairs = {pair_name(*pair): pair for pair in results.pairs}
    errors_from = {formalism: results.errors_of(formalism) for formalism in results.formalisms}
    panels = []
    for name, maps in (groups | pairs).items():
        tables = {formalism: _columns(results, formalism, name) for formalism in results.formalisms}
        best_first = {
            DATA: describe_data(results, maps),
            MEAN: "mean of the realisations",
            EXPECTED: "expected",
        }
        for suffix, description in best_first.items():
            if any(s + suffix in tables[results.formalisms[-1]] for s in CROSS_SPECTRA):
                if name in groups:
                    description += ", averaged over the cross-spectra of splits"
                panels.append(Panel(name, maps, tables, suffix, description, errors_from))
                break
    return panels


def rows_of(results: Results, formalism: str, file: str, entry: str) -> list[Row]:
    """Return the rows of a table, each by column name, or none if the table is absent."""
    columns = results.tables(formalism, file).get(entry, Table({})).columns
    return [dict(zip(columns, cells)) for cells in zip(*columns.values())]


def null_tests_of(results: Results, formalism: str) -> list[Row]:
    """Return the null tests: PAIR, SPECTRA, AGAINST, CHI2, DOF, PTE, and their FORMALISM."""
    tests = rows_of(results, formalism, "null_tests", "NULL_TESTS")
    return [test | {"FORMALISM": formalism} for test in tests]


def angles_of(results: Results, formalism: str, entry: str) -> list[Row]:
    """Return the OBSERVED or SIMULATED rotation angles of each MAP and of all together.

    With one map, the joint angle repeats the map's and is left out.
    """
    angles = rows_of(results, formalism, "rotation", entry)
    return angles if len(results.maps) > 1 else angles[:1]
