"""The null tests of the pairs and the splits, and what their failures put in doubt."""

import logging
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from xpure.inference.doubts import with_doubts
from xpure.inference.measurement import of_splits
from xpure.inference.null_tests import NullSuite, NullTest, many_fail, null_tests
from xpure.inference.rotation import as_if_at_fiducial
from xpure.inference.steps.angles import Angle
from xpure.inference.steps.evidence import Evidence
from xpure.names import CROSS_SPECTRA, ODD_PARITY
from xpure.records.tables import Table

log = logging.getLogger(__name__)

# For the least PTE, times the number of tests. It is so low because the tails of band powers with
# few modes are not Gaussian.
HOPELESS = 1e-6


class NullOutcome(NamedTuple):
    """The `tables` of null_tests.fits, and the doubts that they cast on the angle and the fit."""

    tables: dict[str, Table]
    angle_doubts: list[str]
    fit_doubts: list[str]


def _at_fitted_angle(evidence: Evidence, angle: Angle) -> list[NullTest]:
    """Test the pairs against the theory at the joint angle."""
    sky = evidence.model.sky
    assert sky is not None
    turned = as_if_at_fiducial(evidence.pairs, evidence.rotated_theory, angle.value, sky.angle)
    suite = null_tests([turned], evidence.plan.test_bands, biased=evidence.model.biased)
    return [test for test in suite.tests if test.against == "theory"]


def _hopeless(tests: Sequence[NullTest]) -> list[NullTest]:
    """Return the tests that chance cannot explain, with the worst first."""
    return sorted((t for t in tests if t.pte * len(tests) < HOPELESS), key=lambda test: test.pte)


def _bb_fails(tests: Sequence[NullTest]) -> bool:
    return any(test.spectra == "BB" for test in _hopeless(tests))


def _warn_of_omissions(suite: NullSuite, realisations: int | None) -> None:
    if suite.realisations_needed:
        log.warning(
            "%d realisations are too few for some null tests, which are left out: they need at "
            "least %d. Raise `simulations.count`, set `covariance.probes`, or narrow `null_tests`.",
            realisations, suite.realisations_needed,
        )  # fmt: skip
    if suite.singular:
        log.warning(
            "some null tests of %s are left out, as their covariance is singular. Give the maps "
            "a `noise`.",
            suite.singular[0],
        )


def _general_doubts(of_pairs: Sequence[NullTest], of_differences: Sequence[NullTest]) -> list[str]:
    """Warn where the tests as a whole show that the errors are wrong, and return that doubt."""
    if many_fail(of_pairs) or many_fail(of_differences):
        log.warning(
            "many null tests fail, so the errors, the angle and any fit cannot be trusted: they "
            "take the sky and the noise model as true. The usual causes are foregrounds, noise "
            "that is not white or not at its stated level, a wrong beam or unit, and a large angle "
            "that `theory.rotation_deg` lacks. Mask more, narrow `null_tests` and `rotation`, set "
            "`foregrounds` or `noise: from_splits`, or give `simulations` that hold all that the "
            "maps do."
        )
        return ["many null tests fail"]
    # Noise from splits is fitted to their differences, which are therefore left out here.
    if many_fail([test._replace(pte=1 - test.pte) for test in of_pairs]):
        log.warning(
            "many null tests have a PTE above 0.999, so the errors are too large. Check the level "
            "of `noise`, and that simulations hold no more than the maps do."
        )
        return ["the null tests show that the errors are too large"]
    return []


def _failure_among(tests: Sequence[NullTest], spectra: Container[str]) -> list[str]:
    """Word the doubt that the first of these failed tests casts, of those on these spectra."""
    named = [f"{t.spectra} of {t.pair} fails its test" for t in tests if t.spectra[:2] in spectra]
    return named[:1]


def run_null_tests(evidence: Evidence, angle: Angle | None) -> NullOutcome:
    """Test the pairs and the splits. `angle` is the one that was fitted to all the data."""
    results, formalism, bands = evidence.results, evidence.formalism, evidence.plan.test_bands
    differences = results.tables(formalism, "splits").keys() - results.groups.keys()
    measurements = [evidence.pairs, *of_splits(results, formalism)]
    suite = null_tests(measurements, bands, differences, evidence.model.biased)
    _warn_of_omissions(suite, evidence.pairs.realisations)
    if not suite.tests:
        return NullOutcome({}, [], [])
    of_pairs = [test for test in suite.tests if test.pair in results.tables(formalism, "summary")]
    of_differences = [test for test in suite.tests if test.pair in differences]
    if angle and (many_fail(of_pairs) or _hopeless(of_pairs)):  # as they do if the sky is rotated
        retested = _at_fitted_angle(evidence, angle) or of_pairs
        if _bb_fails(of_pairs) and not _bb_fails(retested):
            log.warning(
                "%s: the measured rotation turns E into B, which the errors of BB, TB and EB lack. "
                "Set `theory.rotation_deg` to %.2f, and run again.",
                formalism, np.degrees(angle.value),
            )  # fmt: skip
        of_pairs = retested
    general = _general_doubts(of_pairs, of_differences)
    failed = [] if general else _hopeless(of_pairs + of_differences)
    if failed:
        log.warning(
            "%s: %d null test(s) fail far beyond chance, worst %s of %s against %s (PTE %.2g). The "
            "maps hold something that the theory or the noise model lacks.",
            formalism, len(failed), failed[0].spectra, failed[0].pair, failed[0].against,
            failed[0].pte,
        )  # fmt: skip
    rows = [{title.upper(): value for title, value in t._asdict().items()} for t in suite.tests]
    table = Table.from_rows(rows, cards=evidence.cards(bands))
    # The fit tests the BB of the pairs itself, against the model that fits them best.
    failed_differences = [test for test in failed if test.pair in differences]
    return NullOutcome(
        {"NULL_TESTS": with_doubts(table, general + _failure_among(failed, CROSS_SPECTRA))},
        angle_doubts=general + _failure_among(failed, ODD_PARITY),
        fit_doubts=general + _failure_among(failed_differences, ["BB"]),
    )
