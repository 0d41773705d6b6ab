"""The tables that end a run's log."""

import logging

import numpy as np

from xpure.inference.null_tests import LOW_PROBABILITY
from xpure.outputs.panels import FIT_CAVEAT, Panel, describe_fit, panels, rows_of
from xpure.records.results import Results

log = logging.getLogger(__name__)

MOST_PAIRS = 3
MOST_BANDS = 30


def _log_table(subject: Panel, formalism: str, weighting: object) -> None:
    bands, kind = subject.tables[formalism], subject.errors_from[formalism]
    source = f", errors from {kind}" if kind else ""
    log.info("\n%s, %s: %s, %s in uK^2%s", subject.name, formalism, subject.what, weighting, source)
    width, first, last = 19 if source else 11, bands["ELL_MIN"], bands["ELL_MAX"]
    log.info("%11s%s", "l", "".join(f"{spectrum:>{width}}" for spectrum in subject.spectra))
    columns = [
        (subject.values(formalism, s), subject.errors(formalism, s)) for s in subject.spectra
    ]
    for b in range(0, len(first), -(-len(first) // MOST_BANDS)):
        cells = (f"{v[b]:.4g}" + ("" if e is None else f" ({e[b]:.2g})") for v, e in columns)
        log.info(
            "%11s%s", f"{first[b]}-{last[b]}", "".join(f" {cell:>{width - 1}}" for cell in cells)
        )


def _log_checks(results: Results, formalism: str) -> None:
    matrices = results.tables(formalism, "covariance")
    if "TRACE_ERROR" in matrices:
        error, variance = (np.diag(matrices[name].values) for name in ("TRACE_ERROR", "TRACE"))
        percent = 100 * error / np.maximum(variance, 1e-300)
        log.info(
            "%s: trace variances are known to %.1f%% (median), %.1f%% (worst)",
            formalism, np.median(percent), percent.max(),
        )  # fmt: skip
    if tests := rows_of(results, formalism, "null_tests", "NULL_TESTS"):
        name, spectra, against, *_, lowest = min(tests, key=lambda test: test[-1])
        failed = sum(test[-1] < LOW_PROBABILITY for test in tests)
        log.info(
            "%s: %d null tests, %d with a PTE under %g; lowest %.2g (%s, %s against %s)",
            formalism, len(tests), failed, LOW_PROBABILITY, lowest, name, spectra, against,
        )  # fmt: skip
    angles = rows_of(results, formalism, "rotation", "OBSERVED")
    for angle in angles if len(results.maps) > 1 else angles[:1]:
        log.info("%s: rotation angle of %s = %.3f +- %.3f deg", formalism, *angle)


def _log_fit(results: Results, formalism: str) -> None:
    fit = results.fit(formalism)
    kind = "fit" if "VALUE" in fit.columns else "forecast"
    log.info("\n%s: %s from %s", formalism, kind, describe_fit(fit.meta))
    log.info("%s", "".join(f"{title.lower():>12}" for title in fit.colnames))
    for name, *values in fit:
        log.info("%12s%s", name, "".join(f"{value:12.4g}" for value in values))
    for name, error in fit["PARAMETER", "ERROR"]:
        if name == "r":
            log.info("sigma(r) = %.2g", error)
    log.info("%s", FIT_CAVEAT)


def log_results(results: Results) -> None:
    shown = panels(results)
    for formalism in results.formalisms:
        for subject in shown[:MOST_PAIRS]:
            _log_table(subject, formalism, results.cards["WEIGHT"])
        if len(shown) > MOST_PAIRS:
            log.info("(%d more are in the results)", len(shown) - MOST_PAIRS)
        _log_checks(results, formalism)
        if results.tables(formalism, "fit"):
            _log_fit(results, formalism)
    if not all(map(results.errors_of, results.formalisms)):
        log.info(
            "For errors, null tests and the angle, set `simulations.count` or `covariance.probes`."
        )
