"""The covariance that goes into a SACC file. Likelihoods invert it, so that has to be right."""

import logging
from collections.abc import Sequence

import numpy as np

from xpure.arrays import Reals
from xpure.formats.results.sacc_file import Entry
from xpure.inference.null_tests import SPARE_REALISATIONS
from xpure.records.results import Results
from xpure.records.tables import Cards

log = logging.getLogger(__name__)

NOTABLE_FACTOR = 1.2
LEAST_PIVOT = 1e-12  # the share of a point's variance that the others must leave


def hartlap_factor(kind: str, realisations: int, points: int) -> float | None:
    """Return what a sample covariance is multiplied by for an unbiased inverse, and warn if much.

    This is the factor of Hartlap et al. (2007). With too few realisations there is none.
    """
    remedy = "Set `covariance.probes` and `covariance.use: trace`, take more, or use fewer bands."
    if realisations < points + SPARE_REALISATIONS:
        log.warning(
            "`sacc: [%s]` gets no covariance: that of %d realisations is singular, or nearly, for "
            "its %d points. It needs %d, and several times that to be good. %s",
            kind, realisations, points, points + SPARE_REALISATIONS, remedy,
        )  # fmt: skip
        return None
    factor = (realisations - 1) / (realisations - points - 2)
    if factor > NOTABLE_FACTOR:
        log.warning(
            "`sacc: [%s]` has %d points from %d realisations, so its covariance is multiplied by "
            "%.3g for an unbiased inverse. A fit to all points still scatters more than it says, "
            "and one to a few gets errors that are too large. %s",
            kind, points, realisations, factor, remedy,
        )  # fmt: skip
    return factor


def _is_singular(covariance: Reals) -> bool:
    sigma = np.sqrt(np.diag(covariance).clip(1e-300))
    try:
        factor = np.linalg.cholesky(covariance / np.outer(sigma, sigma))
    except np.linalg.LinAlgError:
        return True
    return bool(np.diag(factor).min() ** 2 < LEAST_PIVOT)


def _check_blocks(kind: str, matrix: Reals, entries: Sequence[Entry]) -> None:
    """Warn of those of TT, EE and BB in which the pairs repeat each other to rounding."""
    singular = []
    for name in ("TT", "EE", "BB"):
        rows = [row for e in entries if e.fields == name and e.rows is not None for row in e.rows]
        if rows and _is_singular(matrix[np.ix_(rows, rows)]):
            singular.append(name)
    if singular:
        log.warning(
            "in `sacc: [%s]`, the covariance of %s is singular to rounding, as the maps differ by "
            "too little noise. A likelihood can use only one pair of that.",
            kind, " and ".join(singular),
        )  # fmt: skip


def covariance_for(
    kind: str, results: Results, formalism: str, entries: Sequence[Entry]
) -> tuple[Reals | None, Cards]:
    """Return the covariance of a file's entries, if it gets one, and the cards that describe it."""
    listed = [entry.rows for entry in entries if entry.rows is not None]
    if not listed or (source := results.errors_of(formalism)) is None:
        return None, {}
    rows, factor = np.concatenate(listed), 1.0
    cards: dict[str, str | float] = {"ERRORS": source}
    if source == "MONTE_CARLO":
        points = len(np.unique(rows))
        found = hartlap_factor(kind, int(results.cards["NSIMS"]), points)
        if found is None:
            return None, {"ERRORS": "NONE"}
        factor = found
        cards |= {"HARTLAP": factor, "POINTS": points}
    matrix = results.tables(formalism, "covariance")[source].values
    _check_blocks(kind, matrix, entries)
    chosen = matrix[np.ix_(rows, rows)].astype(float, copy=False)
    chosen *= factor
    return chosen, cards
