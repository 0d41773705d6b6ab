"""What opens the report: what was analysed, the warnings, the failed tests, the angle and r."""

from typing import Any

from xpure.inference.doubts import doubt_of
from xpure.inference.null_tests import LOW_PROBABILITY
from xpure.names import JOINT
from xpure.outputs.panels import Row, describe_data, null_tests_of, rows_of
from xpure.outputs.report.rendering import render
from xpure.records.results import Results

# By their errors. The hybrid formalism has the pure B and keeps the standard E.
BEST_FIRST = ("combined", "quadratic", "hybrid", "pure", "standard")


def _analysed(results: Results) -> dict[str, Any]:
    """Return the maps by their origin, all bands, and the formalisms by their source of errors."""
    maps: dict[str, list[str]] = {}
    for name, origin in results.maps.items():
        maps.setdefault(origin, []).append(name)
    formalisms: dict[str | None, list[str]] = {}
    for formalism in results.formalisms:
        formalisms.setdefault(results.errors_of(formalism), []).append(formalism)
    tables = (next(iter(results.tables(f, "summary").values())) for f in results.formalisms)
    bands = max((table.columns for table in tables), key=lambda columns: len(columns["ELL"]))
    kept = results.model.biased if results.model else ()
    return {
        "maps_by_origin": maps,
        "bands": bands,
        "formalisms_by_errors": formalisms,
        "biased": [
            pair for pair in results.tables(results.formalisms[0], "spectra") if pair in kept
        ],
    }


def _null_tests(results: Results) -> dict[str, Any]:
    """Return all null tests, the failed ones with the worst first, and what chance would give."""
    tests = [test for formalism in results.formalisms for test in null_tests_of(results, formalism)]
    failed = [test for test in tests if test["PTE"] < LOW_PROBABILITY]
    by_chance = LOW_PROBABILITY * len(tests)
    doubts = (doubt_of(results, f, "null_tests", "NULL_TESTS") for f in results.formalisms)
    return {
        "all": tests,
        "doubt": next(filter(None, doubts), None),
        "failed": sorted(failed, key=lambda test: test["PTE"]),
        "by_chance": by_chance,
        "too_many_fail": len(failed) > by_chance + 2 * by_chance**0.5,  # 2 sigma of a Poisson count
    }


def _best_row(
    results: Results, formalisms: list[str], file: str, entry: str, column: str, name: str
) -> Row | None:
    """Return the row with `name` in `column` from the first FORMALISM that has one.

    It comes with the PTE of its table and any DOUBT about it.
    """
    for formalism in formalisms:
        for row in rows_of(results, formalism, file, entry):
            if row[column] == name:
                return row | {
                    "FORMALISM": formalism,
                    "PTE": results.tables(formalism, file)[entry].cards.get("PTE"),
                    "DOUBT": doubt_of(results, formalism, file, entry),
                }
    return None


def verdict(results: Results) -> str:
    """Return the HTML of the verdict. Its angle and r are those of the best formalism."""
    best_first = [formalism for formalism in BEST_FIRST if formalism in results.formalisms]
    # A fit without a covariance only counts modes.
    with_errors_first = sorted(best_first, key=lambda f: results.errors_of(f) is None)
    return render(
        "verdict.html",
        results=results,
        data=describe_data(results, results.maps),
        analysed=_analysed(results),
        tests=_null_tests(results),
        angle=_best_row(results, best_first, "rotation", "OBSERVED", column="MAP", name=JOINT),
        r=_best_row(results, with_errors_first, "fit", "FIT", column="PARAMETER", name="r"),
    )
