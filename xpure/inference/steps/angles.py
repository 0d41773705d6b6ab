"""The rotation angle of each tracer and of all together, and whether they agree."""

import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xpure.arrays import Reals
from xpure.errors import abridged
from xpure.inference.doubts import REJECTED_BELOW, with_doubts
from xpure.inference.measurement import Measurement
from xpure.inference.null_tests import SPARE_REALISATIONS, probability
from xpure.inference.rotation import AngleEstimator, angle_estimator
from xpure.inference.steps.evidence import Evidence
from xpure.inference.weighting import solver
from xpure.names import JOINT, pair_name
from xpure.records.tables import Cards, Table

log = logging.getLogger(__name__)

UNITS = dict.fromkeys(("ALPHA", "ALPHA_ERR", "ALPHA_MEAN", "ALPHA_STD"), "deg")


class Angle(NamedTuple):
    """A fitted angle, in radians."""

    value: float
    error: float


def _agreement(
    pairs: Measurement, estimators: Sequence[AngleEstimator], angles: Reals, errors: Reals
) -> Cards:
    """Test that some tracers have one angle, and return CHI2, DOF and PTE if that can be done.

    They see one sky, so their angles are correlated, and differ by less than their errors.
    """
    assert pairs.covariance is not None
    dof, count = len(estimators) - 1, pairs.realisations
    if dof < 1 or (count is not None and count < dof + SPARE_REALISATIONS):
        return {}
    gradients = np.array([estimator.gradient.ravel() for estimator in estimators])
    covariance = gradients @ pairs.covariance @ gradients.T
    steps = np.diff(np.eye(len(estimators)), axis=0)
    scaled = steps * errors / np.sqrt(np.diag(covariance))
    if (solve := solver(scaled @ covariance @ scaled.T)) is None:
        return {}
    chi2, pte = probability(float(steps @ angles @ solve(steps @ angles)), dof, count)
    return {"CHI2": chi2, "DOF": dof, "PTE": pte}


def _observed(evidence: Evidence, estimators: Mapping[str, AngleEstimator]) -> Table | None:
    """Fit the angles of the data, by the name of each tracer that has any, and JOINT."""
    pairs = evidence.pairs
    fits = {scope: np.degrees(e.fit(pairs.observed)) for scope, e in estimators.items()}
    found = {scope: fit for scope, fit in fits.items() if np.isfinite(fit[0])}
    if failed := ["all maps together" if s == JOINT else s for s in fits if s not in found]:
        log.warning(
            "no rotation angle is found for %s: the maps are too noisy, or the angle is far from "
            "`theory.rotation_deg`.",
            abridged(failed, 6),
        )
    if not found:
        return None
    tracers = [scope for scope in found if scope != JOINT]
    angles, errors = np.reshape([found[name] for name in tracers], (-1, 2)).T
    agreement = _agreement(pairs, [estimators[name] for name in tracers], angles, errors)
    rows = [{"MAP": scope, "ALPHA": fit[0], "ALPHA_ERR": fit[1]} for scope, fit in found.items()]
    cards = {**evidence.cards(evidence.plan.angle_bands), **agreement}
    table = Table.from_rows(rows, units=UNITS, cards=cards)
    if (pte := float(agreement.get("PTE", 1))) >= REJECTED_BELOW:
        return table
    low, high = angles.argmin(), angles.argmax()
    log.warning(
        "%s: the angles of the maps do not agree (PTE %.2g), from %.2f deg in %s to %.2f in %s, so "
        "the joint angle means nothing. The usual causes are miscalibrated angles, the EB of "
        "foregrounds, and a wrong `convention`.",
        evidence.formalism, pte, angles[low], tracers[low], angles[high], tracers[high],
    )  # fmt: skip
    return with_doubts(table, [f"the angles of the maps do not agree, with a PTE of {pte:.2g}"])


def _simulated(evidence: Evidence, estimators: Mapping[str, AngleEstimator]) -> Table | None:
    """Tabulate the mean and the scatter of the realisations' angles."""
    simulations, rows = evidence.pairs.simulations, []
    if simulations is None or len(simulations) < 2:
        return None
    for scope, estimator in estimators.items():
        angles = np.degrees(estimator.fit(simulations)[0])
        if np.isfinite(angles).all():
            rows.append(
                {"MAP": scope, "ALPHA_MEAN": angles.mean(), "ALPHA_STD": angles.std(ddof=1)}
            )
    cards = evidence.cards(evidence.plan.angle_bands)
    return Table.from_rows(rows, units=UNITS, cards=cards) if rows else None


def joint_angle(angles: Mapping[str, Table]) -> Angle | None:
    """Return the angle of all maps' data together, from the tables of `fit_angles`."""
    if "OBSERVED" not in angles or JOINT not in (columns := angles["OBSERVED"].columns)["MAP"]:
        return None
    (row,) = np.flatnonzero(columns["MAP"] == JOINT)
    return Angle(*np.radians([columns["ALPHA"][row], columns["ALPHA_ERR"][row]]))


def fit_angles(evidence: Evidence) -> dict[str, Table]:
    """Fit the rotation angle of each tracer and of all together, in degrees."""
    pairs, bands, sky = evidence.pairs, evidence.plan.angle_bands, evidence.model.sky
    if sky is None or pairs.covariance is None or not bands:
        return {}
    scopes = {name: [pair_name(name, name)] for name in evidence.results.maps}
    scopes[JOINT] = evidence.used_pairs
    estimators = {
        scope: estimator
        for scope, names in scopes.items()
        if (estimator := angle_estimator(pairs, names, bands, evidence.rotated_theory, sky.angle))
    }
    with_data = {scope: e for scope, e in estimators.items() if pairs.has_data(scopes[scope][0])}
    tables = {
        "OBSERVED": _observed(evidence, with_data),
        "SIMULATED": _simulated(evidence, estimators),
    }
    return {name: table for name, table in tables.items() if table is not None}
