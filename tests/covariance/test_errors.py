"""Covariances, null tests and the rotation angle."""

from dataclasses import replace

import numpy as np
import pytest
from running import (
    PATCH_CONFIG,
    TAPER,
    healpy_sky,
    read,
    run,
    small_config,
    stack,
    turned,
    write_stokes,
    write_table,
)
from scipy import stats

from xpure.covariance.trace import symmetric_part
from xpure.inference.measurement import Measurement
from xpure.inference.null_tests import null_tests
from xpure.inference.rotation import NODE_ANGLES, angle_estimator
from xpure.names import Label
from xpure.sky.theory import built_in, rotated

COUNT = 2000


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """A parity-conserving sky under uneven noise and per-band windows."""
    folder = tmp_path_factory.mktemp("reference")
    hits = write_table(folder / "hits.fits", {"HITS": 1 + 3 * np.linspace(0, 1, 12288) ** 2})
    config = PATCH_CONFIG | {
        "maps": {"A": {"beam": {"fwhm_arcmin": 120}, "noise": {"uK_arcmin": 2, "hits": hits}}},
        "windows": {"standard": TAPER},
    }
    return config, run(
        folder, config | {"simulations": {"count": COUNT}, "covariance": {"probes": 30}}
    )


def measurement_of(out, realisations=None):
    """With the trace covariance, or with that of some realisations."""
    index = read(out, "covariance", "INDEX")
    covariances = {
        name: np.array(read(out, "covariance", name), float) for name in ("TRACE", "FISHER")
    }
    if realisations is not None:
        covariances["MONTE_CARLO"] = np.cov(realisations.reshape(len(realisations), -1).T)
    expected = stack(read(out, "summary"), "_EXPECTED")
    labels = tuple(Label(pair, spectrum) for pair, spectrum, band in index if band == 0)
    source = "TRACE" if realisations is None else "MONTE_CARLO"
    return Measurement(
        labels,
        expected,
        np.ones(6, bool),
        expected,
        realisations,
        covariances,
        source,
        None if realisations is None else len(realisations),
    )


def test_trace_agrees_with_thousands_of_realisations(reference):
    out = reference[1]
    trace, error, sampled = (
        read(out, "covariance", n) for n in ("TRACE", "TRACE_ERROR", "MONTE_CARLO")
    )
    samples = read(out, "simulations").reshape(COUNT, -1)
    samples = samples - samples.mean(axis=0)
    noise = (samples.T**2 @ samples**2 / COUNT - sampled**2) / COUNT
    pulls = ((trace - sampled) / np.sqrt(noise + error**2))[np.triu_indices(len(trace))]
    assert np.abs(pulls).max() < 4.5 and 0.75 < pulls.std() < 1.25
    sigma = np.sqrt(np.diag(trace))
    assert np.linalg.eigvalsh(trace / np.outer(sigma, sigma))[0] > 0


@pytest.mark.parametrize("count", [None, 9])
def test_probabilities_are_uniform(reference, count):
    """With nine realisations for up to six band powers, a plain chi-square would fail badly."""
    skies = read(reference[1], "simulations").astype(float)
    measurement, ptes = measurement_of(reference[1]), {}
    for group in skies.reshape(-1, 10, *skies.shape[1:]):
        if count:
            covariance = {"MONTE_CARLO": np.cov(group[1:].reshape(count, -1).T)}
            measurement = replace(
                measurement,
                simulations=group[1:],
                covariances=covariance,
                errors_from="MONTE_CARLO",
                realisations=count,
            )
        for test in null_tests([replace(measurement, observed=group[0])], range(3)).tests:
            ptes.setdefault((test.spectra, test.against), []).append(test.pte)
    assert len(ptes) == 9
    assert min(stats.kstest(values, "uniform").pvalue for values in ptes.values()) > 1e-3


def test_too_few_realisations_says_how_many_are_needed(tmp_path):
    out = run(
        tmp_path, small_config(simulations={"count": 6, "mock_data": True}, null_tests={"lmin": 12})
    )
    assert "need at least 7" in (out / "run.log").read_text()
    tests = read(out, "null_tests")
    assert set(tests["DOF"]) == {2} and "TB+EB" not in tests["SPECTRA"]


@pytest.mark.parametrize("angle", [0, 0.35, -2])
def test_angles_come_back_with_unit_pulls(reference, tmp_path, angle):
    """The covariance is that of no rotation, as it is for a user who does not know the angle."""
    config, out = reference
    count = 400
    skies = read(
        run(
            tmp_path,
            config
            | {
                "theory": config["theory"] | {"rotation_deg": angle},
                "simulations": {"count": count, "seed": 2},
            },
        ),
        "simulations",
    )
    windows, sky = read(out, "bandpower_windows"), built_in("wmap7", 0.02)[..., :96]
    models = np.array(
        [
            np.tensordot(windows, rotated(sky, a)[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]], 2)
            for a in NODE_ANGLES
        ]
    )
    own = read(out, "simulations").astype(float)
    for realisations in (None, own):
        estimator = angle_estimator(
            measurement_of(out, realisations), ["A_x_A"], np.arange(3), models, 0
        )
        fitted, errors = np.degrees(estimator.fit(skies))
        assert abs(fitted.mean() - angle) < 4 * fitted.std() / np.sqrt(count)
        assert abs(np.std((fitted - angle) / errors) - 1) < 4 / np.sqrt(2 * count)


def test_each_map_gives_its_own_angle_with_the_documented_sign(tmp_path):
    rng = np.random.default_rng(0)
    sky = healpy_sky(built_in("wmap7", 0)[..., :96], 32, rng, 120)
    angles, maps = {"A": 3, "B": -2}, {}
    for name, angle in angles.items():
        noisy = turned(sky, angle) + rng.normal(size=sky.shape) * 0.005
        maps[name] = {
            "file": write_stokes(tmp_path / f"{name}.fits", noisy),
            "beam": {"fwhm_arcmin": 120},
            "noise": {"uK_per_hit": 0.005},
        }
    out = run(
        tmp_path,
        PATCH_CONFIG
        | {
            "maps": maps,
            "pixel_window": False,
            "theory": {"name": "wmap7"},
            "simulations": {"count": 60},
        },
    )
    fitted = {name: (alpha, error) for name, alpha, error in read(out, "rotation", "OBSERVED")}
    assert list(fitted) == ["A", "B", "(joint)"]
    for name, angle in angles.items():
        assert abs(fitted[name][0] - angle) < 4 * fitted[name][1] < abs(angle)
    tests = read(out, "null_tests")
    assert tests["PTE"][(tests["PAIR"] == "A_x_A") & (tests["SPECTRA"] == "EB")].max() < 1e-4


def test_a_trace_with_noisy_columns_stays_a_covariance():
    """One mode rules five bands, and each band's probe sees it with a strength of its own."""
    rng, scale = np.random.default_rng(8), np.outer(*[np.logspace(-4, 4, 5)] * 2)
    estimates = np.eye(5) + 20 * rng.chisquare(2, (200, 1, 5)) / 2
    assert np.linalg.eigvalsh(estimates + estimates.swapaxes(1, 2)).min() < 0
    assert min(np.linalg.eigvalsh(symmetric_part(e * scale) / scale)[0] for e in estimates) > 0.1
    truth, noise = np.eye(5) + 20, 1e-4 * rng.normal(size=(5, 5))
    assert np.abs(symmetric_part(truth + noise - noise.T) - truth).max() < 1e-6
