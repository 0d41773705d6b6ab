"""Covariances, null tests, the rotation angle, splits, users' simulations, SACC and the report."""

import re
import shutil
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
import sacc
from astropy.io import fits
from running import (
    NINE,
    assert_same_spectra,
    cli,
    correlated_maps,
    healpy_sky,
    observed,
    read,
    refusal,
    run,
    small_config,
    stack,
    turned,
    write_stokes,
    write_table,
)
from scipy import stats

from xpure.stats.measurement import Label, Measurement
from xpure.stats.null_tests import null_tests
from xpure.stats.rotation import NODE_ANGLES, angle_estimator
from xpure.stats.theory import built_in, rotated

COUNT = 2000
TAPER = {"kind": "analytic", "profile": "C2", "length_arcmin": 600}
BASE = small_config(
    nside=32,
    bins={"edges": [22, 36, 50, 64]},
    mask={"cap": {"radius_deg": 50}},
    windows={"standard": TAPER, "pure": TAPER},
    maps={"A": {"beam": {"fwhm_arcmin": 120}, "noise": {"uK_arcmin": 2}}},
    theory={"name": "wmap7", "r": 0.02},
)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    """A parity-conserving sky under uneven noise and per-band windows."""
    folder = tmp_path_factory.mktemp("reference")
    hits = write_table(folder / "hits.fits", {"HITS": 1 + 3 * np.linspace(0, 1, 12288) ** 2})
    config = BASE | {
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
        labels, expected, np.ones(6, bool), expected, realisations, covariances, source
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
            )
        for test in null_tests(replace(measurement, observed=group[0]), np.arange(3)):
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
        BASE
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


@pytest.fixture(scope="module")
def split_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("splits")
    maps = {
        name: correlated_maps(16) + correlated_maps(16, seed) for seed, name in enumerate("ABC", 1)
    }
    settings = {
        n: {"file": write_stokes(folder / f"{n}.fits", m), "noise": {"uK_arcmin": 5}}
        for n, m in maps.items()
    }
    settings["A"]["frequency_ghz"] = 93
    config = small_config(
        maps=settings,
        splits={"sky": ["C", "A", "B"]},
        simulations={"count": 40},
        sacc=True,
    )
    return maps, run(folder, config)


def test_splits_equal_the_spectra_of_sums_and_differences(split_run, tmp_path):
    maps, out = split_run
    derived = {"D": (maps["C"] - maps["A"]) / 2, "B": maps["B"], "S": sum(maps.values())}
    variance = {"D": 0.5, "B": 1, "S": 3}
    settings = {
        n: {
            "file": write_stokes(tmp_path / f"{n}.fits", m),
            "noise": {"uK_arcmin": 5 * variance[n] ** 0.5},
        }
        for n, m in derived.items()
    }
    direct = run(tmp_path, small_config(maps=settings))
    assert_same_spectra(stack(read(out, "splits", "sky/DIFF_1_2")), observed(direct, "D_x_D"))
    assert_same_spectra(stack(read(out, "splits", "sky/NULL_1_2")), observed(direct, "D_x_B"))
    autos = sum(observed(out, f"{n}_x_{n}") for n in maps)
    assert_same_spectra(stack(read(out, "splits", "sky")), (observed(direct, "S_x_S") - autos) / 6)
    assert np.abs(stack(read(out, "splits", "sky/NULL_1_2"), "_EXPECTED")).max() < 1e-9


def test_the_mean_of_splits_carries_its_covariance_and_windows(split_run):
    out, pairs = split_run[1], ("A_x_B", "A_x_C", "B_x_C")
    reverse = [NINE.index(name[::-1]) for name in NINE[:6]]

    def mean(values):
        return (values[..., :6, :] + values[..., reverse, :]) / 2

    table = read(out, "splits", "sky")
    assert_same_spectra(stack(table), mean(sum(observed(out, pair) for pair in pairs)) / 3)
    skies = mean(sum(read(out, "simulations", pair) for pair in pairs)) / 3
    assert_same_spectra(stack(table, "_ERR"), skies.std(axis=0, ddof=1))
    assert np.allclose(
        read(out, "split_covariance", "MONTE_CARLO")[:18, :18],
        np.cov(skies.reshape(40, -1).T),
        rtol=1e-8,
        atol=0,
    )
    theory = stack(fits.getdata(out / "theory.fits"))
    assert_same_spectra(
        np.tensordot(read(out, "split_windows", "sky"), theory, 2)[:4],
        stack(table, "_EXPECTED")[:4],
    )


def test_users_own_simulations_and_noise(tmp_path):
    count, each = 11, {}
    for index in range(count):
        each[index] = write_stokes(
            tmp_path / f"sim_{index}.fits", correlated_maps(16, index) / 1e3, "mK"
        )
    alone = np.array(
        [
            observed(run(tmp_path, small_config(maps={"A": {"file": file}})))
            for file in each.values()
        ]
    )
    pattern = tmp_path / "sim_*.fits"
    out = run(
        tmp_path, small_config(theory=None, maps={"A": {"file": each[0], "simulations": pattern}})
    )
    assert_same_spectra(read(out, "simulations"), alone)
    assert_same_spectra(stack(read(out, "spectra"), "_ERR"), alone.std(axis=0, ddof=1))

    noisy = {"A": {"file": each[0], "noise": {"simulations": pattern}}}
    out = run(tmp_path, small_config(maps=noisy, simulations={"count": 4}))
    assert_same_spectra(observed(out), alone[0] - alone.mean(axis=0))
    assert read(out, "summary")["BB_STD"].min() > 100 * read(out, "summary")["BB_EXPECTED"].max()
    refusal(tmp_path, small_config(maps=noisy, simulations={"count": 12}), "matches 11 files")
    refusal(tmp_path, small_config(maps={"A": {"simulations": "none_*.fits"}}), "no file matches")


def test_simulations_are_matched_by_number_and_read_by_their_own_cards(tmp_path):
    for name, index in (("A", 0), ("A", 1), ("A", 2), ("B", 0), ("B", 2)):
        write_stokes(tmp_path / f"{name}{index}.fits", correlated_maps(16, index))
    maps = {name: {"simulations": tmp_path / f"{name}?.fits"} for name in "AB"}
    refusal(tmp_path, small_config(maps=maps, simulations={"count": 2}), "A1.fits", "B2.fits")
    nested = write_stokes(
        tmp_path / "map.fits", hp.reorder(correlated_maps(16), r2n=True), ORDERING=None
    )
    out = run(
        tmp_path, small_config(maps={"A": maps["A"] | {"file": nested, "ordering": "nested"}})
    )
    assert_same_spectra(read(out, "simulations")[0], observed(out))
    noisy = {"A": {"noise": maps["A"]}}
    refusal(tmp_path, small_config(maps=noisy, simulations={"mock_data": True}), "mock_data")


def test_sacc_holds_every_spectrum(split_run):
    out = split_run[1]
    data = sacc.Sacc.load_fits(str(out / "hybrid/sacc.fits"))
    table = read(out, "spectra", "A_x_B")
    for name, *key in (
        ("TE", "cl_0e", "A_s0", "B_s2"),
        ("BT", "cl_0b", "B_s0", "A_s2"),
        ("BE", "cl_be", "A_s2", "B_s2"),
    ):
        _, values, covariance = data.get_ell_cl(*key, return_cov=True)
        assert np.allclose(
            [values, np.sqrt(np.diag(covariance))], [table[name], table[f"{name}_ERR"]], rtol=1e-12
        )
    assert len(data.mean) == 3 * (3 * 6 + 3 * 9)
    assert (data.tracers["A_s2"].quantity, data.tracers["A_s2"].nu[0]) == ("cmb_polarization", 93)


def test_r_is_recovered_from_a_sacc_file(tmp_path):
    r = 0.2
    maps = healpy_sky(built_in("wmap7", r)[..., :96], 32, np.random.default_rng(1), 120)
    settings = {
        "file": write_stokes(tmp_path / "map.fits", maps),
        "beam": {"fwhm_arcmin": 120},
        "noise": {"uK_arcmin": 0},
    }
    config = BASE | {
        "maps": {"A": settings},
        "theory": {"name": "wmap7", "r": r},
        "pixel_window": False,
    }
    data = sacc.Sacc.load_fits(
        str(
            run(tmp_path, config | {"sacc": True, "covariance": {"probes": 6}}) / "hybrid/sacc.fits"
        )
    )
    _, bb, covariance, index = data.get_ell_cl(
        "cl_bb", "A_s2", "A_s2", return_cov=True, return_ind=True
    )
    window = data.get_bandpower_windows(index)
    lensing, with_tensors = (
        built_in("wmap7", x)[2, 2, window.values] @ window.weight for x in (0, 1)
    )
    weights = np.linalg.solve(covariance, with_tensors - lensing)
    information = weights @ (with_tensors - lensing)
    assert abs(weights @ (bb - lensing) / information - r) < 4 / np.sqrt(information) < r / 2
    assert data.tracers["A_s2"].beam[50] == pytest.approx(
        np.exp(-50 * 51 * np.radians(2) ** 2 / 16 / np.log(2))
    )


def test_the_report_is_drawn_from_the_files_and_self_contained(split_run, tmp_path):
    assert "no results" in cli("plot", tmp_path, status=2).stderr
    out = shutil.copytree(split_run[1], tmp_path / "out")
    cli("plot", out)
    page = (out / "report.html").read_text(encoding="utf-8")
    links = re.findall(r'(?:src|href)="([^"]{1,20})', page)
    assert all(link.startswith(("data:image/png", "#")) for link in links)
    figures = list((out / "plots").iterdir())
    assert sum(link.startswith("data:") for link in links) == len(figures) == 16
    assert all(text in page for text in ("COSMO assumed", "PTE", "birefringence", "sky/NULL_1_2"))
