"""The fit of the amplitudes in `fit`, and whether the data accept it."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from xpure.arrays import Indices, Reals, Spectra
from xpure.inference.doubts import REJECTED_BELOW, rejection, with_doubts
from xpure.inference.fit import Fit, fit_amplitudes
from xpure.inference.measurement import Measurement, through_windows
from xpure.inference.null_tests import probability
from xpure.inference.rotation import at_angle
from xpure.inference.steps.angles import Angle
from xpure.inference.steps.evidence import Evidence
from xpure.inference.steps.few_probes import doubts_of_probes
from xpure.inference.weighting import REALISATIONS_PER_POINT
from xpure.records.tables import POWER_UNIT, Cards, Table

log = logging.getLogger(__name__)

TOLERATED_CHANGE = 0.3  # of an error bar, between the config's sky and the fitted one
CLEAR_ANGLE = 3  # in its errors, from that of the config


def _goodness(fit: Fit, pairs: Measurement) -> Cards:
    """Return the cards CHI2, DOF and PTE, as far as they are known."""
    dof = fit.points - len(fit.covariance)
    if dof and fit.chi2 is not None:
        chi2, pte = probability(fit.chi2, dof, pairs.realisations)
        return {"CHI2": chi2, "DOF": dof, "PTE": pte}
    return {"PTE": fit.rough_pte} if dof and fit.rough_pte is not None else {}


def _best_fit(evidence: Evidence, rows: Indices, bands: range, fit: Fit) -> Table:
    """Tabulate the fitted band powers, with their errors and the best fit."""
    pairs, index = evidence.pairs, evidence.pairs.flat_index(rows, bands)
    variance = np.diag(pairs.covariances[pairs.errors_from or "FISHER"])
    assert fit.best is not None
    powers = {
        "BB": pairs.observed.ravel()[index],
        "BB_ERR": np.sqrt(variance[index]),
        "BB_FIT": fit.best,
    }
    places = {
        "PAIR": np.repeat([pairs.labels[row].name for row in rows], len(bands)),
        "BAND": np.tile(bands, len(rows)),
        "ELL": np.tile(evidence.model.bands.centres[bands], len(rows)),
    }
    return Table(places | powers, dict.fromkeys(powers, POWER_UNIT), evidence.cards(bands))


def _change_of_errors(fit: Fit, modes: Reals) -> float:
    """Estimate the largest share by which the fitted sky would change a parameter's error."""
    assert fit.observed is not None
    sample_variance = fit.shares.sum(axis=1) ** 2 @ (2 / modes)  # of an amplitude of 1
    return float(np.max(np.abs(fit.observed) * np.sqrt(sample_variance / np.diag(fit.covariance))))


def _doubts(evidence: Evidence, fit: Fit, pte: float, modes: Reals) -> list[str]:
    """Warn of a fit that the data reject, or whose errors were made for another sky."""
    assert fit.observed is not None
    doubts = []
    if pte < REJECTED_BELOW:
        log.warning(
            "%s: the data reject the model of `fit`, with a PTE of %.2g, so its parameters cannot "
            "be trusted. The usual causes are T or E that leaks into B, foregrounds or an r unlike "
            "those of the config, a wrong beam or gain, and noise above its model. Look at the "
            "residuals in the report.",
            evidence.formalism, pte,
        )  # fmt: skip
        doubts.append(rejection(pte))
    distance = float(fit.observed @ np.linalg.solve(fit.covariance, fit.observed))
    is_significant = probability(distance, len(fit.observed), None)[1] < REJECTED_BELOW
    if is_significant and (change := _change_of_errors(fit, modes)) > TOLERATED_CHANGE:
        log.warning(
            "%s: `fit` finds a sky far from that of the config, for which the errors were made. "
            "They would change by up to %.0f%%. Put the fitted values into `theory` and "
            "`foregrounds`, run again, and see whether the model then fits.",
            evidence.formalism, 100 * change,
        )  # fmt: skip
        doubts.append("the errors were made for a sky far from the fitted one")
    return doubts


def _doubts_of_rotation(
    evidence: Evidence, angle: Angle | None, fit_to: Callable[[Measurement], Fit | None]
) -> list[str]:
    """Warn if the BB that the measured angle makes of EE passes for a parameter."""
    sky = evidence.model.sky
    if angle is None or sky is None or abs(angle.value - sky.angle) < CLEAR_ANGLE * angle.error:
        return []
    turned = at_angle(evidence.rotated_theory, angle.value)
    faked = fit_to(replace(evidence.pairs, observed=turned, simulations=None))
    assert faked is not None and faked.observed is not None
    shift = np.max(np.abs(faked.observed) / np.sqrt(np.diag(faked.covariance)))
    if shift < TOLERATED_CHANGE:
        return []
    log.warning(
        "%s: the measured rotation turns EE into BB, which moves `fit` by %.1f sigma. Set "
        "`theory.rotation_deg` to %.2f, and run again.",
        evidence.formalism, shift, np.degrees(angle.value),
    )  # fmt: skip
    return [f"the rotation of the sky moves the fit by {shift:.1f} sigma"]


def fit_parameters(evidence: Evidence, angle: Angle | None) -> dict[str, Table]:
    """Fit the amplitudes of `fit` to the BB of all pairs that are free of noise bias."""
    pairs, plan, tracers = evidence.pairs, evidence.plan.fit, evidence.model.tracers
    if plan is None:
        return {}

    def slopes_of(a: str, b: str) -> Spectra:
        scales = tracers[a].scales, tracers[b].scales
        return np.array([slope.between(*scales) for slope in plan.slopes.values()])

    names = set(evidence.used_pairs) - evidence.model.biased
    rows = np.flatnonzero([name in names and spectrum == "BB" for name, spectrum in pairs.labels])
    slopes = through_windows(evidence.results, evidence.formalism, slopes_of)
    fit = fit_amplitudes(pairs, rows, plan.bands, slopes) if len(rows) else None
    if fit is None:
        log.warning(
            "%s: `fit` is left out, as the BB that is free of noise bias does not settle its "
            "parameters. Give every map a `noise`, add bands, or fit fewer.",
            evidence.formalism,
        )
        return {}
    if pairs.errors_from is None:
        log.warning(
            "%s: the errors of `fit` only count modes, and may be far off. Set "
            "`covariance.probes`.",
            evidence.formalism,
        )
    elif not fit.is_optimal:
        log.warning(
            "`fit` weighs its %d band powers by mode counting, as their covariance is singular or "
            "from under %d realisations. It is unbiased, but its errors may be larger than need "
            "be. Set `covariance.probes`, and give every map a `noise`.",
            fit.points, REALISATIONS_PER_POINT * fit.points,
        )  # fmt: skip
    fiducial = np.array(list(plan.fiducial.values()))
    columns = {
        "PARAMETER": np.array(list(plan.fiducial)),
        "FIDUCIAL": fiducial,
        "ERROR": np.sqrt(np.diag(fit.covariance)),
    }
    if fit.observed is not None:
        columns["VALUE"] = fiducial + fit.observed
    if fit.simulated is not None:
        columns |= {"MEAN": fiducial + fit.simulated.mean(0), "STD": fit.simulated.std(0, ddof=1)}
    source = pairs.errors_from or "FISHER"
    cards = {**evidence.cards(plan.bands), "ERRORS": source}
    cards["WEIGHTS"] = source if fit.is_optimal else "FISHER"
    table = Table(columns, {}, {**cards, **_goodness(fit, pairs)})
    table = with_doubts(table, doubts_of_probes(evidence, rows, plan.bands, fit.shares))
    if fit.observed is None:
        return {"FIT": table}
    best_fit = _best_fit(evidence, rows, plan.bands, fit)
    if pairs.errors_from is not None:  # mode counting is too rough to reject anything
        pte = float(table.cards.get("PTE", 1))
        fit_to = partial(fit_amplitudes, rows=rows, bands=plan.bands, slopes=slopes)
        doubts = _doubts_of_rotation(evidence, angle, fit_to)
        modes, _ = evidence.bb_modes(rows[0], plan.bands)
        table = with_doubts(table, doubts or _doubts(evidence, fit, pte, modes))
    return {"FIT": table, "BEST_FIT": best_fit}
