"""The summary that ends a run's log: band powers, null tests, angles and the fit."""

import logging
import math

import numpy as np

from xpure.inference.doubts import doubt_of
from xpure.inference.null_tests import LOW_PROBABILITY
from xpure.outputs.panels import (
    FIT_CAVEAT,
    Panel,
    angles_of,
    describe_fit,
    null_tests_of,
    panels_of,
)
from xpure.outputs.rounding import measured_in_ascii
from xpure.records.results import Results

log = logging.getLogger(__name__)

MOST_PANELS = 3
MOST_BANDS = 30


def _log_panel(panel: Panel, formalism: str, weighting: object) -> None:
    """Log a table of band powers, with their errors. Of many bands, it shows every n-th."""
    source = panel.errors_from[formalism]
    log.info(
        "\n%s, %s: %s, %s in uK^2%s",
        panel.name, formalism, panel.description, weighting,
        f", errors from {source}" if source else "",
    )  # fmt: skip
    first, last = panel.tables[formalism]["ELL_MIN"], panel.tables[formalism]["ELL_MAX"]
    shown = range(0, len(first), math.ceil(len(first) / MOST_BANDS))
    columns = [["l", *(f"{first[band]}-{last[band]}" for band in shown)]]
    for spectrum in panel.spectra:
        values, errors = panel.values(formalism, spectrum), panel.errors(formalism, spectrum)
        cells = (measured_in_ascii(values[b], None if errors is None else errors[b]) for b in shown)
        columns.append([spectrum, *cells])
    widths = [max(map(len, column)) + 3 for column in columns]
    for row in zip(*columns):
        log.info("%s", "".join(cell.rjust(width) for cell, width in zip(row, widths)))


def _log_checks(results: Results, formalism: str) -> None:
    """Log the precision of the stochastic trace, the worst null test and the rotation angles."""
    matrices = results.tables(formalism, "covariance")
    if "TRACE_ERROR" in matrices:
        variance = np.maximum(np.diag(matrices["TRACE"].values), 1e-300)
        percent = 100 * np.diag(matrices["TRACE_ERROR"].values) / variance
        log.info(
            "%s: trace variances are known to %.1f%% (median), %.1f%% (worst)",
            formalism, np.median(percent), percent.max(),
        )  # fmt: skip
    if tests := null_tests_of(results, formalism):
        worst = min(tests, key=lambda test: test["PTE"])
        failures = sum(test["PTE"] < LOW_PROBABILITY for test in tests)
        log.info(
            "%s: %d null tests, %d with a PTE under %g; lowest %.2g (%s, %s against %s)",
            formalism, len(tests), failures, LOW_PROBABILITY,
            worst["PTE"], worst["PAIR"], worst["SPECTRA"], worst["AGAINST"],
        )  # fmt: skip
    for angle in angles_of(results, formalism, "OBSERVED"):
        log.info(
            "%s: rotation angle of %s = %.3f +- %.3f deg",
            formalism, angle["MAP"], angle["ALPHA"], angle["ALPHA_ERR"],
        )  # fmt: skip
    if doubt := doubt_of(results, formalism, "rotation", "OBSERVED"):
        log.info("%s: do not trust the joint angle: %s", formalism, doubt)


def _log_fit(results: Results, formalism: str) -> None:
    """Log the table of fitted parameters, or of their forecast errors if there are no data."""
    fit = results.fit(formalism)
    kind = "fit" if "VALUE" in fit.columns else "forecast"
    log.info("\n%s: %s from %s", formalism, kind, describe_fit(fit.meta))
    numbers = [name for name in fit.colnames if name != "PARAMETER"]
    log.info("%12s%s", "parameter", "".join(f"{name.lower():>12}" for name in numbers))
    for row in fit:
        log.info("%12s%s", row["PARAMETER"], "".join(f"{row[name]:12.4g}" for name in numbers))
    if doubt := doubt_of(results, formalism, "fit", "FIT"):
        log.info("Do not trust this %s: %s.", kind, doubt)
        return
    for row in fit[fit["PARAMETER"] == "r"]:
        log.info("sigma(r) = %.2g", row["ERROR"])
    log.info("%s", FIT_CAVEAT)


def log_results(results: Results) -> None:
    """Log the summary of a run: for each formalism its first panels, its checks and its fit."""
    panels = panels_of(results)
    for formalism in results.formalisms:
        for panel in panels[:MOST_PANELS]:
            _log_panel(panel, formalism, results.cards["WEIGHT"])
        if len(panels) > MOST_PANELS:
            log.info("(%d more are in the results)", len(panels) - MOST_PANELS)
        _log_checks(results, formalism)
        if results.tables(formalism, "fit"):
            _log_fit(results, formalism)
    if not all(map(results.errors_of, results.formalisms)):
        log.info(
            "For errors, null tests and the angle, set `simulations.count` or `covariance.probes`."
        )
