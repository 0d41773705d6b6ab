"""The steps that interpret one formalism. Each gives the tables of one file."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xpure.arrays import BandPowers, Spectra
from xpure.errors import abridged
from xpure.inference.fit import fit_amplitudes
from xpure.inference.measurement import Measurement, of_pairs, of_splits, through_windows
from xpure.inference.null_tests import NullTest, many_fail, null_tests, probability
from xpure.inference.plan import InferencePlan
from xpure.inference.rotation import NODE_ANGLES, angle_estimator, at_angle
from xpure.inference.weighting import REALISATIONS_PER_POINT
from xpure.names import JOINT, pair_name
from xpure.records.model import Model
from xpure.records.results import Results
from xpure.records.tables import Cards, Table
from xpure.sky.theory import from_spectra, rotated

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Evidence:
    """One formalism of some results that have their error bars, and what to infer from it."""

    results: Results
    model: Model
    formalism: str
    plan: InferencePlan

    @cached_property
    def pairs(self) -> Measurement:
        return of_pairs(self.results, self.formalism)

    @property
    def used_pairs(self) -> list[str]:
        """Return the pairs that have data, or for a forecast all pairs."""
        return list(self.results.tables(self.formalism, "spectra")) or self.pairs.names

    @cached_property
    def rotated_theory(self) -> BandPowers:
        """Return the expected band powers (5, label, band) of the sky at the NODE_ANGLES."""
        theories, sky = self.results.files["theory"], self.model.sky
        assert sky is not None

        def skies_of(a: str, b: str) -> Spectra:
            table = theories.get(pair_name(a, b), theories["THEORY"])
            assert isinstance(table, Table)
            spectra = from_spectra({s: c for s, c in table.columns.items() if s != "ELL"})
            return np.array([rotated(spectra, angle - sky.angle) for angle in NODE_ANGLES])

        return through_windows(self.results, self.formalism, skies_of)

    def cards(self, bands: range) -> Cards:
        """Return the cards that say which errors and bands a step has used."""
        first, last = self.model.bands.ell_min[bands[0]], self.model.bands.ell_max[bands[-1]]
        return {
            "ERRORS": self.plan.errors_from or "NONE",
            "ELL_MIN": int(first),
            "ELL_MAX": int(last),
        }


def fit_angles(evidence: Evidence) -> dict[str, Table]:
    """Fit the rotation angle of each tracer and of all together, in degrees."""
    pairs, bands, sky = evidence.pairs, evidence.plan.angle_bands, evidence.model.sky
    if sky is None or pairs.covariance is None or not bands:
        return {}
    scopes = {name: [pair_name(name, name)] for name in evidence.results.maps}
    observed, simulated, failed = [], [], []
    for scope, names in (scopes | {JOINT: evidence.used_pairs}).items():
        estimator = angle_estimator(pairs, names, bands, evidence.rotated_theory, sky.angle)
        if estimator is None:
            continue
        if pairs.has_data(names[0]):
            angle, error = np.degrees(estimator.fit(pairs.observed))
            if np.isfinite(angle):
                observed.append({"MAP": scope, "ALPHA": angle, "ALPHA_ERR": error})
            else:
                failed.append("all maps together" if scope == JOINT else scope)
        if pairs.simulations is not None and len(pairs.simulations) > 1:
            angles = np.degrees(estimator.fit(pairs.simulations)[0])
            if np.isfinite(angles).all():
                simulated.append(
                    {"MAP": scope, "ALPHA_MEAN": angles.mean(), "ALPHA_STD": angles.std(ddof=1)}
                )
    if failed:
        log.warning(
            "no rotation angle is found for %s: the maps are too noisy, or the angle is far from "
            "`theory.rotation_deg`.",
            abridged(failed, 6),
        )
    units = dict.fromkeys(("ALPHA", "ALPHA_ERR", "ALPHA_MEAN", "ALPHA_STD"), "deg")
    return {
        kind: Table.from_rows(rows, units=units, cards=evidence.cards(bands))
        for kind, rows in (("OBSERVED", observed), ("SIMULATED", simulated))
        if rows
    }


def _fail_at_any_angle(evidence: Evidence, tests: Sequence[NullTest], angles: Table | None) -> bool:
    """Say whether many tests of the pairs fail, even against the theory at the fitted angle."""
    if many_fail(tests) and angles is not None and JOINT in angles.columns["MAP"]:
        (angle,) = np.radians(angles.columns["ALPHA"][angles.columns["MAP"] == JOINT])
        turned = replace(evidence.pairs, expected=at_angle(evidence.rotated_theory, angle))
        suite = null_tests([turned], evidence.plan.test_bands, biased=evidence.model.biased)
        tests = [test for test in suite.tests if test.against == "theory"]
    return many_fail(tests)


def run_null_tests(evidence: Evidence, angles: Table | None) -> dict[str, Table]:
    """Test the pairs and the splits. `angles` are those that were fitted to the data."""
    results, formalism, bands = evidence.results, evidence.formalism, evidence.plan.test_bands
    differences = results.tables(formalism, "splits").keys() - results.groups.keys()
    measurements = [evidence.pairs, *of_splits(results, formalism)]
    suite = null_tests(measurements, bands, differences, evidence.model.biased)
    if suite.realisations_needed:
        log.warning(
            "%d realisations are too few for some null tests, which are left out: they need at "
            "least %d. Raise `simulations.count`, set `covariance.probes`, or narrow `null_tests`.",
            evidence.pairs.realisations, suite.realisations_needed,
        )  # fmt: skip
    if suite.singular:
        log.warning(
            "some null tests of %s are left out, as their covariance is singular. Give the maps "
            "a `noise`.",
            suite.singular[0],
        )
    of_tracers = [test for test in suite.tests if test.pair in results.tables(formalism, "summary")]
    of_differences = [test for test in suite.tests if test.pair in differences]
    if _fail_at_any_angle(evidence, of_tracers, angles) or many_fail(of_differences):
        log.warning(
            "many null tests fail, so the errors, the angle and any fit cannot be trusted: they "
            "take the sky and the noise model as true. The usual causes are foregrounds, noise "
            "that is not white or not at its stated level, a wrong beam or unit, and a large angle "
            "that `theory.rotation_deg` lacks. Mask more, narrow `null_tests` and `rotation`, set "
            "`foregrounds` or `noise: from_splits`, or give `simulations` that hold all that the "
            "maps do."
        )
    rows = [{title.upper(): value for title, value in t._asdict().items()} for t in suite.tests]
    return {"NULL_TESTS": Table.from_rows(rows, cards=evidence.cards(bands))} if rows else {}


def fit_parameters(evidence: Evidence) -> dict[str, Table]:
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
    if fit.chi2 is not None and (dof := fit.points - len(fiducial)):
        chi2, pte = probability(fit.chi2, dof, pairs.realisations)
        cards |= {"CHI2": chi2, "DOF": dof, "PTE": pte}
    return {"FIT": Table(columns, {}, cards)}
