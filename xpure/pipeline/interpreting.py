"""The second half of a run, which `xpure infer` repeats. It sees nothing but Results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from xpure.config.inference import InferenceConfig
from xpure.formats.results.run_record import Record
from xpure.inference.conditioned import check_realisations
from xpure.inference.plan import InferencePlan, plan_inference
from xpure.inference.sequence import interpret
from xpure.journal import Journal
from xpure.outputs.exports.sacc import check_sacc, point_count, write_sacc
from xpure.outputs.exports.sacc_covariance import hartlap_factor
from xpure.outputs.summary import log_results
from xpure.records.model import Model, Outline
from xpure.records.results import Results

Plans = Mapping[str, InferencePlan]  # by formalism


def checked_plans(
    config: InferenceConfig, model: Model, outlines: Mapping[str, Outline], realisations: int
) -> dict[str, InferencePlan]:
    """Refuse keys of inference and of exports that a run cannot serve, and plan the rest."""
    plans = plan_inference(config, model, outlines)
    check_sacc(config.sacc_files, model, has_errors=all(p.errors_from for p in plans.values()))
    for formalism, plan in plans.items():
        if plan.errors_from == "CONDITIONED":
            check_realisations(realisations)
        if plan.errors_from == "MONTE_CARLO":
            for kind in config.sacc_files:
                points = point_count(kind, model) * outlines[formalism].bands.reported_count
                hartlap_factor(kind, realisations, points)  # to warn before any work
    return plans


def _with_warnings(results: Results, new: Sequence[str]) -> Results:
    """Return the results with these warnings of inference in place of the earlier ones."""
    kept = [text for text in results.warnings if text not in (*results.inference_warnings, *new)]
    return replace(
        results,
        warnings=tuple(dict.fromkeys((*kept, *new))),
        inference_warnings=tuple(dict.fromkeys(new)),
    )


def interpret_in_memory(results: Results, plans: Plans, journal: Journal) -> Results:
    """Add error bars, null tests, angles and fits to the results, and log their summary."""
    start = len(journal.given)
    results = interpret(results, plans)
    log_results(results)
    return _with_warnings(results, journal.given[start:])


def interpret_into(
    staging: Path,
    record: Record,
    results: Results,
    config: InferenceConfig,
    plans: Plans,
    journal: Journal,
) -> Results:
    """Do the same, write the exports into a folder, and note all warnings in its `record`."""
    start = len(journal.given)
    results = interpret_in_memory(results, plans, journal)
    write_sacc(staging, results, config.sacc_files)
    results = _with_warnings(results, journal.given[start:])
    record.warnings = list(results.warnings)
    record.inference_warnings = list(results.inference_warnings)
    return results


def draw(results: Results, folder: Path) -> Path:
    """Write the figures and the report into a folder, and return the report's path."""
    from xpure.outputs.report.page import write_report  # matplotlib is slow to import

    write_report(results, folder / "report.html", folder.resolve().name, folder / "plots")
    return folder / "report.html"
