"""The tables that end a run's log."""

import logging

import numpy as np

from xpure.estimator.bands import Bands
from xpure.pipeline.analysis import Results

log = logging.getLogger(__name__)

MOST_PAIRS = 3
MOST_BANDS = 30
LOW_PROBABILITY = 0.01


def log_results(formalism: str, bands: Bands, results: Results) -> None:
    pairs = results.pairs
    errors = pairs.sigma(pairs.errors_from) if pairs.errors_from else None
    for name in pairs.names[:MOST_PAIRS]:
        rows = pairs.rows(name)
        if pairs.is_observed[list(rows.values())].all():
            what, values = "observed", pairs.observed
        elif pairs.simulations is not None:
            what, values = "mean of the realisations", pairs.simulations.mean(axis=0)
        elif pairs.expected is not None:
            what, values = "expected", pairs.expected
        else:
            continue
        source = f", errors from {pairs.errors_from}" if errors is not None else ""
        log.info("\n%s, %s: %s, %s in uK^2%s", name, formalism, what, bands.weighting, source)
        width = 11 if errors is None else 19
        log.info("%11s%s", "l", "".join(f"{spectrum:>{width}}" for spectrum in rows))
        for b in range(0, bands.reported_count, -(-bands.reported_count // MOST_BANDS)):
            cells = (
                f"{values[row, b]:.4g}" + ("" if errors is None else f" ({errors[row, b]:.2g})")
                for row in rows.values()
            )
            span = f"{bands.ell_min[b]}-{bands.ell_max[b]}"
            log.info("%11s%s", span, "".join(f" {cell:>{width - 1}}" for cell in cells))
    if len(pairs.names) > MOST_PAIRS:
        log.info("(%d more pairs are in the files)", len(pairs.names) - MOST_PAIRS)
    if results.trace_error is not None:
        relative = np.diag(results.trace_error) / np.maximum(
            np.diag(pairs.covariances["TRACE"]), 1e-300
        )
        log.info(
            "%s: trace variances are known to %.1f%% (median), %.1f%% (worst)",
            formalism,
            100 * np.median(relative),
            100 * relative.max(),
        )
    if results.null_tests:
        worst = min(results.null_tests, key=lambda test: test.pte)
        low = sum(test.pte < LOW_PROBABILITY for test in results.null_tests)
        log.info(
            "%s: %d null tests, %d with a PTE under %g; lowest %.2g (%s, %s against %s)",
            formalism,
            len(results.null_tests),
            low,
            LOW_PROBABILITY,
            worst.pte,
            worst.name,
            worst.spectra,
            worst.against,
        )
    for fit in results.angles if len(pairs.names) > 1 else results.angles[:1]:
        if fit.observed:
            log.info(
                "%s: rotation angle of %s = %.3f +- %.3f deg", formalism, fit.scope, *fit.observed
            )
