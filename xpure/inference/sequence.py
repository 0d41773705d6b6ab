"""The steps of inference, in their order: from Results to Results."""

from collections.abc import Mapping
from dataclasses import replace

from xpure.inference.conditioned import conditioned_files
from xpure.inference.doubts import doubts_of_errors, with_doubts
from xpure.inference.error_bars import check_filter_response, check_rounding, error_bar_files
from xpure.inference.plan import InferencePlan
from xpure.inference.steps.angles import fit_angles, joint_angle
from xpure.inference.steps.convention import doubts_of_convention
from xpure.inference.steps.evidence import Evidence
from xpure.inference.steps.nulls import run_null_tests
from xpure.inference.steps.parameters import fit_parameters
from xpure.records.results import Results
from xpure.records.tables import Tables


def _with_files(results: Results, formalism: str, new: Mapping[str, Tables]) -> Results:
    """Return the results with these files of a formalism replaced, or removed if empty."""
    files = {**results.files, **{f"{formalism}/{name}": tables for name, tables in new.items()}}
    return replace(results, files={path: tables for path, tables in files.items() if tables})


def _inferred(evidence: Evidence) -> dict[str, Tables]:
    """Return the files of one formalism's angles, null tests and fit, each with its doubts."""
    doubts = doubts_of_convention(evidence) + doubts_of_errors(evidence.pairs, evidence.model)
    angles = fit_angles(evidence)
    angle = joint_angle(angles)
    nulls = run_null_tests(evidence, angle)
    fit = fit_parameters(evidence, angle)
    if "OBSERVED" in angles:
        angles["OBSERVED"] = with_doubts(angles["OBSERVED"], doubts + nulls.angle_doubts)
    if "FIT" in fit:
        fit["FIT"] = with_doubts(fit["FIT"], doubts + nulls.fit_doubts)
    tests = {name: with_doubts(table, doubts) for name, table in nulls.tables.items()}
    best_fit = {"BEST_FIT": fit.pop("BEST_FIT")} if "BEST_FIT" in fit else {}
    return {"rotation": angles, "null_tests": tests, "fit": fit, "best_fit": best_fit}


def interpret(results: Results, plans: Mapping[str, InferencePlan]) -> Results:
    """Return the results with error bars, angles, null tests and fits, in place of any earlier."""
    model = results.model
    assert model is not None
    for formalism, plan in plans.items():
        for files_for in (conditioned_files, error_bar_files):
            files = files_for(results, formalism, plan.errors_from)
            results = _with_files(results, formalism, files)
        check_rounding(results, formalism)
        check_filter_response(results, formalism)
        inferred = _inferred(Evidence(results, model, formalism, plan))
        results = _with_files(results, formalism, inferred)
    return results
