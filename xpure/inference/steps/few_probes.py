"""Whether the trace had enough probes for the errors of a fit."""

import logging
from collections.abc import Sequence

import numpy as np

from xpure.arrays import Indices, Reals
from xpure.inference.steps.evidence import Evidence

log = logging.getLogger(__name__)

NOTABLE, DOUBTFUL = 0.1, 0.2  # the relative error of a parameter's error


def _scatter(evidence: Evidence, rows: Indices, bands: Sequence[int]) -> Reals:
    """Return the relative error that the probes leave in the variances of each band.

    A few probes may agree by chance, so a fixed number of them is also held to what the band's
    modes let one expect. On the full sky, with even noise, one probe would be exact.
    """
    results, pairs = evidence.results, evidence.pairs
    images, squares = results.tables(evidence.formalism, "covariance"), [np.zeros(len(bands))]
    if "TRACE_ERROR" in images:
        index = pairs.flat_index(rows, bands)
        error, variance = (np.diag(images[k].values)[index] for k in ("TRACE_ERROR", "TRACE"))
        squares.append(np.mean((error / variance).reshape(len(rows), -1) ** 2, axis=0))
    if "PROBEPRE" not in results.cards:
        modes, fraction = evidence.bb_modes(rows[0], bands)
        squares.append(2 * (1 - fraction) / (modes * int(results.cards["NPROBES"])))
    return np.sqrt(np.max(squares, axis=0))


def doubts_of_probes(
    evidence: Evidence, rows: Indices, bands: Sequence[int], shares: Reals
) -> list[str]:
    """Warn if the errors of a fit to these rows and bands would change much with more probes.

    `shares` (parameter, row, band) say where each parameter's variance comes from.
    """
    if evidence.pairs.errors_from != "TRACE":
        return []
    by_band = shares.sum(axis=1) * _scatter(evidence, rows, bands)
    uncertainty = np.linalg.norm(by_band, axis=1).max() / 2
    if uncertainty > NOTABLE:
        log.warning(
            "%s: the errors of `fit` are themselves uncertain by %.0f%%, as they rest on few "
            "probes of bands with few modes. Set `covariance.probes: auto`, or lower "
            "`covariance.precision`.",
            evidence.formalism, 100 * uncertainty,
        )  # fmt: skip
    return ["the errors rest on too few probes"] if uncertainty > DOUBTFUL else []
