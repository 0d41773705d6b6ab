"""The steps of inference, in their order: from Results to Results."""

from collections.abc import Mapping
from dataclasses import replace

from xpure.inference.error_bars import check_filter_response, check_rounding, error_bar_files
from xpure.inference.plan import InferencePlan
from xpure.inference.steps import Evidence, fit_angles, fit_parameters, run_null_tests
from xpure.records.results import Results
from xpure.records.tables import Tables


def _with_files(results: Results, formalism: str, new: Mapping[str, Tables]) -> Results:
    """Return the results with these files of a formalism replaced, or removed if empty."""
    files = {**results.files, **{f"{formalism}/{name}": tables for name, tables in new.items()}}
    return replace(results, files={path: tables for path, tables in files.items() if tables})


def interpret(results: Results, plans: Mapping[str, InferencePlan]) -> Results:
    """Return the results with error bars, angles, null tests and fits, in place of any earlier."""
    model = results.model
    assert model is not None
    for formalism, plan in plans.items():
        results = _with_files(
            results, formalism, error_bar_files(results, formalism, plan.errors_from)
        )
        check_rounding(results, formalism)
        check_filter_response(results, formalism)
        evidence = Evidence(results, model, formalism, plan)
        angles = fit_angles(evidence)
        inferred = {
            "rotation": angles,
            "null_tests": run_null_tests(evidence, angles.get("OBSERVED")),
            "fit": fit_parameters(evidence),
        }
        results = _with_files(results, formalism, inferred)
    return results
