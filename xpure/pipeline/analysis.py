"""From pseudo-spectra to one formalism's results. Runs on the root."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xpure.arrays import Array
from xpure.estimator.decoupling import Decoupler
from xpure.estimator.design import Design
from xpure.estimator.names import pair_name
from xpure.estimator.noise import noise_bias
from xpure.pipeline.checks import bands_in
from xpure.pipeline.survey import Survey
from xpure.stats.fisher import expand_blocks, fisher_blocks
from xpure.stats.measurement import Label, Measurement
from xpure.stats.null_tests import NullTest, null_tests
from xpure.stats.rotation import NODE_ANGLES, AngleFit, angle_estimator, fit_angle
from xpure.stats.splits import Combination, combination_weights, combinations_of
from xpure.stats.theory import rotated
from xpure.stats.trace import decouple_covariance

log = logging.getLogger(__name__)

JOINT = "(joint)"  # no map can have this name


@dataclass(frozen=True, eq=False)
class Results:
    """`splits` is `pairs` summed with `split_weights`, as `combinations` describe."""

    pairs: Measurement
    trace_error: Array | None
    combinations: list[Combination]
    split_weights: Array
    splits: Measurement | None
    null_tests: list[NullTest]
    angles: list[AngleFit]


def total_noise_bias(survey: Survey, design: Design, noise_only: Iterable[Array]) -> Array:
    """Analytic, or for a map with noise simulations their mean. Cross-spectra have none."""
    entries = list(survey.maps.values())
    bias = noise_bias(design, [None if e.noise_files else e.channel.noise for e in entries])
    owner = np.array([mode.map_index for mode in design.modes])
    counts = np.array([max(len(entry.noise_files), 1) for entry in entries])[owner]
    weight = (owner == owner[:, None]) / counts
    for binned in noise_only:
        bias += weight[..., None] * binned
    return bias


def band_powers(decouplers: Sequence[Decoupler], by_mode: Array) -> Array:
    """(..., spectra of all pairs, band)."""
    return np.concatenate([decoupler.band_powers(by_mode) for decoupler in decouplers], axis=-2)


def _expected(decouplers: Sequence[Decoupler], skies: Array) -> Array:
    return np.concatenate([decoupler.expected(skies) for decoupler in decouplers], axis=-2)


def _fisher(survey: Survey, design: Design) -> Array:
    entries, grid = list(survey.maps.values()), survey.grid
    noise_spectra = []
    for entry in entries:
        level, noise = np.zeros(3), entry.channel.noise
        for kind, rows in (("T", [0]), ("P", [1, 2])):
            if noise is not None and kind in entry.support:
                level[rows] = noise.white_level(grid, entry.support[kind])[rows]
        power = entry.channel.transfer**2
        noise_spectra.append(level[:, None] / np.where(power > 1e-100, power, np.inf))
    fractions = []
    for pair in design.pairs:
        supports = entries[pair.first].support, entries[pair.second].support
        overlap = {
            (x, y): np.count_nonzero(supports[0][x] & supports[1][y])
            for x in supports[0]
            for y in supports[1]
        }
        for spectrum in pair.spectra:
            x, y = ("T" if field == "T" else "P" for field in spectrum)
            fractions.append(overlap[x, y] / grid.sphere_size)
    return expand_blocks(
        fisher_blocks(design.bands, design.pairs, survey.rotated_sky, noise_spectra, fractions)
    )


def _trace(decouplers: Sequence[Decoupler], probes: Iterator[Array]) -> tuple[Array, Array | None]:
    """The mean over probes, and with two or more its standard error."""
    mean, count = decouple_covariance(decouplers, next(probes)), 1
    squares = np.zeros_like(mean)
    for count, probe in enumerate(probes, 2):
        deviation = decouple_covariance(decouplers, probe) - mean
        mean += deviation / count
        squares += deviation**2 * (count - 1) / count
    return mean, np.sqrt(squares / (count * (count - 1))) if count > 1 else None


def _errors_from(survey: Survey, available: Iterable[str]) -> str | None:
    if survey.config.covariance.use is not None:
        return survey.config.covariance.use.upper()
    # The users' simulations know more of the noise than any model here does.
    own_files = any(entry.simulation_files for entry in survey.maps.values())
    order = ("MONTE_CARLO", "TRACE") if own_files else ("TRACE", "MONTE_CARLO")
    return next((name for name in order if name in available), None)


def _angles(
    survey: Survey, measurement: Measurement, decouplers: Sequence[Decoupler]
) -> list[AngleFit]:
    if survey.sky is None or measurement.covariance is None:
        return []
    models = _expected(decouplers, np.array([rotated(survey.sky, a) for a in NODE_ANGLES]))
    bands = bands_in(survey.bands, survey.config.rotation, "rotation")
    seen = [label.name for label, flag in zip(measurement.labels, measurement.is_observed) if flag]
    scopes = {name: [pair_name(name, name)] for name in survey.maps}
    scopes[JOINT] = seen or measurement.names
    fits = []
    for scope, names in scopes.items():
        estimator = angle_estimator(measurement, names, bands, models, survey.angle)
        if estimator is not None:
            fits.append(fit_angle(scope, estimator, measurement))
            if fits[-1].observed is None and names[0] in seen:
                log.warning("the maps of %s are too noisy to give a rotation angle.", scope)
    return fits


def analyse_formalism(
    survey: Survey,
    decouplers: Sequence[Decoupler],
    observed: Array,
    observed_flags: Sequence[bool],
    simulations: Array | None,
    probes: Iterator[Array] | None,
) -> Results:
    """`observed` is binned and free of noise bias; `simulations` are band powers already."""
    design, names = decouplers[0].design, list(survey.maps)
    spectra = [(pair, spectrum) for pair in design.pairs for spectrum in pair.spectra]
    labels = tuple(Label(pair_name(names[p.first], names[p.second]), s) for p, s in spectra)
    is_observed = np.array(
        [observed_flags[p.first] and observed_flags[p.second] for p, _ in spectra]
    )

    covariances, expected, trace_error = {}, None, None
    if simulations is not None and len(simulations) > 1:
        covariances["MONTE_CARLO"] = np.atleast_2d(
            np.cov(simulations.reshape(len(simulations), -1).T)
        )
    if survey.sky is not None:
        expected = _expected(decouplers, survey.rotated_sky)
        covariances["FISHER"] = _fisher(survey, design)
    if probes is not None:
        covariances["TRACE"], trace_error = _trace(decouplers, probes)
    pairs = Measurement(
        labels=labels,
        observed=band_powers(decouplers, observed) * is_observed[:, None],
        is_observed=is_observed,
        expected=expected,
        simulations=simulations,
        covariances=covariances,
        errors_from=_errors_from(survey, covariances),
    )

    bands = bands_in(survey.bands, survey.config.null_tests, "null_tests")
    # Without a noise model, a map's own spectra keep their noise, and no test of them is fair.
    biased = {
        name
        for name, settings in survey.config.maps.items()
        if settings.noise is None and settings.file
    }
    skipped = {pair_name(name, name) for name in biased}
    tests = [
        t
        for t in null_tests(pairs, bands)
        if t.name not in skipped or t.spectra not in ("TT", "EE", "BB")
    ]
    combinations = [
        c
        for group, members in survey.config.splits.items()
        for c in combinations_of(group, members)
    ]
    split_labels, weights = combination_weights(combinations, labels)
    splits = pairs.combined(split_labels, weights) if combinations else None
    if splits is not None:
        skipped = {c.name for c in combinations if any(a == b and a in biased for a, b in c.terms)}
        nulls = frozenset(c.name for c in combinations if c.is_null)
        tests += [
            t
            for t in null_tests(splits, bands, nulls)
            if t.name not in skipped or t.spectra not in ("TT", "EE", "BB")
        ]
    return Results(
        pairs, trace_error, combinations, weights, splits, tests, _angles(survey, pairs, decouplers)
    )
