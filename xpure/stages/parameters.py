"""What is fitted to band powers: rotation angles, and the amplitudes of `fit`. Runs on the root."""

import logging

import numpy as np

from xpure.inference.fit import Fit, fit_amplitudes
from xpure.inference.measurement import REALISATIONS_PER_POINT, Measurement
from xpure.inference.rotation import NODE_ANGLES, AngleFit, angle_estimator, fit_angle
from xpure.names import JOINT, pair_name
from xpure.records.estimate import Values
from xpure.records.survey import Survey

log = logging.getLogger(__name__)


def _seen(measurement: Measurement) -> list[str]:
    return [name for name in measurement.names if measurement.has_data(name)]


def angles(survey: Survey, values: Values, measurement: Measurement) -> list[AngleFit]:
    if survey.sky is None or measurement.expected is None or measurement.covariance is None:
        return []
    if not survey.angle_bands:
        return []
    models, seen = values.expected(list(map(survey.sky.rotated, NODE_ANGLES))), _seen(measurement)
    scopes = {name: [pair_name(name, name)] for name in survey.tracers}
    scopes[JOINT] = seen or measurement.names
    bands, fits, failed = np.array(survey.angle_bands), [], []
    for scope, names in scopes.items():
        estimator = angle_estimator(measurement, names, bands, models, survey.angle)
        if estimator is not None:
            fits.append(fit_angle(scope, estimator, measurement))
            if fits[-1].observed is None and names[0] in seen:
                failed.append("all maps together" if scope == JOINT else scope)
    if failed:
        log.warning(
            "no rotation angle is found for %s: the maps are too noisy, or the angle is far from "
            "`theory.rotation_deg`.",
            ", ".join(failed[:6]) + ", ..." * (len(failed) > 6),
        )
    return fits


def amplitudes(
    survey: Survey, formalism: str, values: Values, measurement: Measurement
) -> Fit | None:
    """From the BB of all pairs that have data, or for a forecast of all pairs."""
    assert survey.fit is not None
    names = set(_seen(measurement) or measurement.names)
    names -= {name for name, pair in survey.pairs.items() if survey.keeps_noise_bias(pair)}
    rows = np.flatnonzero([name in names and s == "BB" for name, s in measurement.labels])
    slopes, bands = values.expected(list(survey.fit.slopes.values())), np.array(survey.fit.bands)
    fit = fit_amplitudes(measurement, rows, bands, slopes) if len(rows) else None
    if fit is None:
        log.warning(
            "%s: `fit` is left out, as the BB that is free of noise bias does not settle its "
            "parameters. Give every map a `noise`, add bands, or fit fewer.",
            formalism,
        )
    elif measurement.errors_from is None:
        log.warning(
            "%s: the errors of `fit` only count modes, and may be far off. Set "
            "`covariance.probes`.",
            formalism,
        )
    elif not fit.is_optimal:
        log.warning(
            "`fit` weighs its %d band powers by mode counting, as their covariance is singular or "
            "from under %d realisations. It is unbiased, but its errors may be larger than need "
            "be. Set `covariance.probes`, and give every map a `noise`.",
            fit.points, REALISATIONS_PER_POINT * fit.points,
        )  # fmt: skip
    return fit
