"""From an Estimate to covariances, null tests, fits and sums of splits. Runs on the root."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xpure.arrays import Reals
from xpure.covariance.fisher import Coverage, fisher_covariances
from xpure.covariance.wick import wick_bytes
from xpure.estimator.data_vector import Combination, DataVector
from xpure.estimator.design import Design
from xpure.estimator.splits import combination_weights, combinations_of
from xpure.inference.fit import Fit
from xpure.inference.measurement import Measurement, sample_covariance
from xpure.inference.null_tests import NullTest, many_fail, null_tests
from xpure.inference.rotation import AngleFit
from xpure.names import JOINT
from xpure.records.estimate import Estimate, Values
from xpure.records.survey import Survey, Wanted
from xpure.stages import parameters
from xpure.tasks.context import Context, Needs

log = logging.getLogger(__name__)

LEAST_SHARE = 1e-7  # of an error in its terms: rounding is then some 1% of its square
COVARIANCE_ORDER = ("MONTE_CARLO", "FISHER", "TRACE", "EXACT", "RESPONSE")  # in the files
TOLERATED_RESPONSE = 0.5  # of an error bar


@dataclass(frozen=True, eq=False)
class Statistics:
    """`splits` hold the `combinations`.

    Coadds have one for each. Otherwise there is one for all: `pairs` summed with `split_weights`.
    """

    pairs: Measurement
    combinations: Mapping[str, Combination]
    split_weights: Reals | None
    splits: Sequence[Measurement]
    null_tests: list[NullTest]
    angles: list[AngleFit]
    fit: Fit | None


def _uses_theory(survey: Survey) -> bool:
    return survey.sky is not None and Wanted.THEORY in survey.wanted


def coverage_of(survey: Survey) -> Coverage | None:
    """Made by a whole team, if there will be Fisher errors."""
    channels, supports = zip(*((entry.channel, entry.support) for entry in survey.maps.values()))
    return Coverage(survey.grid, channels, supports) if _uses_theory(survey) else None


def fisher(survey: Survey, coverage: Coverage | None) -> Sequence[Reals | None]:
    """For each family, and the same in every formalism."""
    if coverage is None:
        return [None] * len(survey.pairing.data_vectors)
    return fisher_covariances(coverage, survey.bands, survey.rotated_sky, survey.pairing)


def _measurement(
    survey: Survey, family: DataVector, values: Values, yardstick: Reals | None
) -> Measurement:
    is_observed = np.array(
        [survey.has_data(family.combinations[name]) for name, _ in family.labels]
    )
    simulations, covariances = values.simulations, {}
    if simulations is not None and len(simulations) > 1:
        covariances["MONTE_CARLO"] = sample_covariance(simulations)
    covariances |= values.covariances
    if (error := values.response_error) is not None:
        covariances = {k: own + error for k, own in covariances.items()} | {"RESPONSE": error}
    if yardstick is not None:
        covariances["FISHER"] = yardstick
    sees_sky = _uses_theory(survey) and any(part.total for part in family.parts)
    return Measurement(
        labels=tuple(family.labels),
        observed=values.observed * is_observed[:, None],
        is_observed=is_observed,
        expected=values.expected([survey.rotated_sky])[0] if sees_sky else None,
        simulations=simulations,
        covariances={name: covariances[name] for name in COVARIANCE_ORDER if name in covariances},
        errors_from=survey.sampling.errors_from,
    )


def _tests(
    survey: Survey, measurement: Measurement, meanings: Mapping[str, Combination]
) -> list[NullTest]:
    nulls = {name for name in measurement.names if meanings[name].is_null}
    biased = {name for name in measurement.names if survey.keeps_noise_bias(meanings[name])}
    bands = np.array(survey.test_bands)
    return null_tests(measurement, bands, nulls, biased) if len(bands) else []


def _check_rounding(pairs: Measurement, weights: Reals, sums: Measurement) -> None:
    """A covariance that was not sampled is summed as it is, and the sky's part has to cancel."""
    if pairs.errors_from in (None, "MONTE_CARLO"):
        return
    terms = np.abs(weights) @ pairs.sigma(pairs.errors_from)
    lost = np.flatnonzero(np.any(sums.sigma(pairs.errors_from) < LEAST_SHARE * terms, axis=1))
    if len(lost):
        name, spectrum = sums.labels[lost[0]]
        log.warning(
            "rounding spoils the errors of %s in %s, as the sky far outweighs the noise. Set "
            "`pairs: coadds`, or take errors from realisations with `covariance.use`.",
            spectrum, name,
        )  # fmt: skip


def _check_trust(survey: Survey, values: Values, found: Statistics) -> None:
    """A rotated sky fails tests too, but passes those against the theory at the fitted angle."""
    tests = [test for test in found.null_tests if test.name in survey.pairs]
    angle = next((fit.observed for fit in found.angles if fit.scope == JOINT), None)
    if many_fail(tests) and angle is not None and survey.sky is not None:
        expected = values.expected([survey.sky.rotated(np.radians(angle[0]))])[0]
        turned = _tests(survey, replace(found.pairs, expected=expected), survey.pairs)
        tests = [test for test in turned if test.against == "theory"]
    nulls = {name for name, combination in found.combinations.items() if combination.is_null}
    if many_fail(tests) or many_fail([test for test in found.null_tests if test.name in nulls]):
        log.warning(
            "many null tests fail, so the errors, the angle and any fit cannot be trusted: they "
            "take the sky and the noise model as true. The usual causes are foregrounds, noise "
            "that is not white or not at its stated level, a wrong beam or unit, and a large angle "
            "that `theory.rotation_deg` lacks. Mask more, narrow `null_tests` and `rotation`, set "
            "`foregrounds` or `noise: from_splits`, or give `simulations` that hold all that the "
            "maps do."
        )


def _check_response(formalism: str, pairs: Measurement) -> None:
    if "RESPONSE" not in pairs.covariances or pairs.errors_from is None:
        return
    shares = pairs.sigma("RESPONSE") / pairs.sigma(pairs.errors_from).clip(1e-300)
    if shares.max() > TOLERATED_RESPONSE:
        log.warning(
            "%s: the effect of the filters is poorly known, which makes up %.0f%% of the variance "
            "in a band of %s %s. Lower `coupling.precision`, or give more `filter.simulations`.",
            formalism, 100 * shares.max() ** 2, *pairs.labels[shares.max(axis=1).argmax()],
        )  # fmt: skip


def statistics(
    survey: Survey, formalism: str, estimate: Estimate, yardsticks: Sequence[Reals | None]
) -> Statistics:
    families, weights = survey.pairing.data_vectors, None
    pairs, *splits = (
        _measurement(survey, *each) for each in zip(families, estimate.data_vectors, yardsticks)
    )
    combinations = {k: c for family in families[1:] for k, c in family.combinations.items()}
    if survey.splits and not survey.coadds:
        combinations = {
            c.name: c for group in survey.splits.items() for c in combinations_of(*group)
        }
        labels, weights = combination_weights(list(combinations.values()), pairs.labels)
        splits = [pairs.combined(labels, weights)]
        _check_rounding(pairs, weights, splits[0])
    tests = _tests(survey, pairs, survey.pairs)
    tests += [test for own in splits for test in _tests(survey, own, combinations)]
    angles, fit = parameters.angles(survey, estimate.pairs, pairs), None
    if survey.fit is not None and survey.fit.formalism in (None, formalism):
        fit = parameters.amplitudes(survey, formalism, estimate.pairs, pairs)
    found = Statistics(pairs, combinations, weights, splits, tests, angles, fit)
    _check_trust(survey, estimate.pairs, found)
    _check_response(formalism, pairs)
    return found


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    fisher, sampled, count = _uses_theory(survey), survey.sampling.count > 1, len(survey.folders)
    members = [len(splits) for splits in survey.splits.values() if not survey.coadds]
    combined = sum(6 + n * (n - 1) / 2 * (6 + 9 * (n > 2)) for n in members)
    pairs, splits = (
        8 * (n * survey.bands.reported_count) ** 2 for n in (survey.spectrum_count, combined)
    )
    splits *= count * (fisher + sampled + bool(survey.sampling.probes))
    own = sum(
        8 * (len(f.labels) * survey.bands.reported_count) ** 2 for f in survey.pairing.data_vectors
    )
    kept, written = own * (fisher + sampled * count), own * (fisher + sampled) * count
    # The joint angle inverts the block of TB and EB, a fifth of the matrix, in some seven copies.
    work = 1.4 * pairs * (fisher and survey.sampling.errors_from is not None)
    return Needs(
        root_work=max(work, fisher * wick_bytes(survey.pairing)),
        kept=kept + splits,
        written=written + splits,
    )
