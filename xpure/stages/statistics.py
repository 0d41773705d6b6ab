"""From an Estimate to covariances, null tests, the angle and sums of splits. Runs on the root."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from xpure.arrays import Reals
from xpure.estimator.design import Design
from xpure.names import JOINT, pair_name
from xpure.records.estimate import Estimate
from xpure.records.survey import Survey, Wanted
from xpure.sky.theory import rotated
from xpure.stages.context import Context, Needs
from xpure.stats.fisher import fisher_covariance
from xpure.stats.measurement import Label, Measurement
from xpure.stats.null_tests import NullTest, many_fail, null_tests
from xpure.stats.rotation import NODE_ANGLES, AngleFit, angle_estimator, fit_angle
from xpure.stats.splits import Combination, combination_weights, combinations_of

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Statistics:
    """`splits` is `pairs` summed with `split_weights`, as `combinations` describe."""

    pairs: Measurement
    combinations: list[Combination]
    split_weights: Reals
    splits: Measurement | None
    null_tests: list[NullTest]
    angles: list[AngleFit]


def _uses_theory(survey: Survey) -> bool:
    return survey.sky is not None and Wanted.THEORY in survey.wanted


def fisher(survey: Survey) -> Reals | None:
    """The same for every formalism."""
    if not _uses_theory(survey):
        return None
    channels, supports = zip(*((entry.channel, entry.support) for entry in survey.maps.values()))
    return fisher_covariance(survey.grid, survey.bands, survey.rotated_sky, channels, supports)


def _measurement(survey: Survey, estimate: Estimate, yardstick: Reals | None) -> Measurement:
    has_data = [origin != "simulated" for origin in survey.origins.values()]
    spectra = [(name, pair, s) for name, pair in survey.pairs.items() for s in pair.spectra]
    is_observed = np.array([has_data[p.first] and has_data[p.second] for _, p, _ in spectra])
    simulations, covariances = estimate.simulations, {}
    if simulations is not None and len(simulations) > 1:
        flat = simulations.reshape(len(simulations), -1)
        covariances["MONTE_CARLO"] = np.atleast_2d(np.cov(flat.T))
    if yardstick is not None:
        covariances["FISHER"] = yardstick
    return Measurement(
        labels=tuple(Label(name, spectrum) for name, _, spectrum in spectra),
        observed=estimate.observed * is_observed[:, None],
        is_observed=is_observed,
        expected=estimate.expected(survey.rotated_sky) if _uses_theory(survey) else None,
        simulations=simulations,
        covariances={**covariances, **estimate.covariances},
        errors_from=survey.sampling.errors_from,
    )


def _angles(survey: Survey, estimate: Estimate, measurement: Measurement) -> list[AngleFit]:
    if survey.sky is None or measurement.expected is None or measurement.covariance is None:
        return []
    models = estimate.expected(np.array([rotated(survey.sky, angle) for angle in NODE_ANGLES]))
    seen = [name for name in measurement.names if measurement.has_data(name)]
    scopes = {name: [pair_name(name, name)] for name in survey.maps}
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


def _tests(
    survey: Survey, pairs: Measurement, combinations: list[Combination], splits: Measurement | None
) -> list[NullTest]:
    bands = np.array(survey.test_bands)
    biased = [name for name, entry in survey.maps.items() if entry.keeps_noise_bias]
    tests = null_tests(pairs, bands, biased={pair_name(name, name) for name in biased})
    if splits is not None:
        nulls = {c.name for c in combinations if c.is_null}
        noisy = {c.name for c in combinations if any((name, name) in c.terms for name in biased)}
        tests += null_tests(splits, bands, nulls, noisy)
    return tests


def _check_trust(survey: Survey, estimate: Estimate, found: Statistics) -> None:
    """A rotated sky fails tests too, but passes those against the theory at the fitted angle."""
    tests, angle = (
        found.null_tests,
        next((f.observed for f in found.angles if f.scope == JOINT), None),
    )
    if many_fail(tests) and angle is not None and survey.sky is not None:
        turned = replace(
            found.pairs, expected=estimate.expected(rotated(survey.sky, np.radians(angle[0])))
        )
        splits = found.splits and turned.combined(found.splits.labels, found.split_weights)
        tests = [
            t for t in _tests(survey, turned, found.combinations, splits) if t.against == "theory"
        ]
    if many_fail(tests):
        log.warning(
            "many null tests fail, so the errors, and any rotation angle, cannot be "
            "trusted: they take the theory and the noise model as true. The usual causes are "
            "foregrounds, noise that is not white or not at its stated level, a wrong beam or "
            "unit, and a large angle that `theory.rotation_deg` lacks. Mask more, narrow "
            "`null_tests` and `rotation`, or give `simulations` that hold all that the maps do."
        )


def statistics(survey: Survey, estimate: Estimate, yardstick: Reals | None) -> Statistics:
    pairs = _measurement(survey, estimate, yardstick)
    combinations = [c for group in survey.splits.items() for c in combinations_of(*group)]
    labels, weights = combination_weights(combinations, pairs.labels)
    splits = pairs.combined(labels, weights) if combinations else None
    tests, angles = _tests(survey, pairs, combinations, splits), _angles(survey, estimate, pairs)
    found = Statistics(pairs, combinations, weights, splits, tests, angles)
    _check_trust(survey, estimate, found)
    return found


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    fisher, sampled, count = _uses_theory(survey), survey.sampling.count > 1, len(survey.formalisms)
    members = [len(splits) for splits in survey.splits.values()]
    combined = sum(6 + n * (n - 1) / 2 * (6 + 9 * (n > 2)) for n in members)
    pairs, splits = (
        8 * (n * survey.bands.reported_count) ** 2 for n in (survey.spectrum_count, combined)
    )
    splits *= count * (fisher + sampled + bool(survey.sampling.probes))
    kept, written = pairs * (fisher + sampled * count), pairs * (fisher + sampled) * count
    # The joint angle inverts the block of TB and EB, a fifth of the matrix, in some seven copies.
    work = 1.4 * pairs * (fisher and survey.sampling.errors_from is not None)
    return Needs(root_work=work, kept=kept + splits, written=written + splits)
