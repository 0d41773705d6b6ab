"""Skies made by other code come out unbiased, with the errors that are stated."""

import healpy as hp
import numpy as np
import pytest
from bounds import Case
from running import SIX, cap_mask, healpy_sky, small_config, stack, write_stokes, write_theory

import xpure
from xpure.sky.theory import built_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def pulls(summary, count, source="_STD"):
    """Of the mean of the realisations."""
    mean, expected, sigma = (stack(summary, s, SIX) for s in ("_MEAN", "_EXPECTED", source))
    return (mean - expected) / sigma * np.sqrt(count)


def assert_unit_scatter(values, covariance):
    """Of band powers (realisation, point) that are not Gaussian, but have this covariance."""
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (values - values.mean(axis=0)).T)
    products = whitened[:, None] * whitened
    errors = products.std(axis=2) / np.sqrt(len(values))
    deviations = (products.mean(axis=2) - np.eye(len(covariance))) / errors
    assert np.abs(deviations).max() < 5
    assert np.sqrt(np.mean(deviations**2)) < 1.2


@pytest.mark.parametrize(
    "case",
    [Case(8, 90, 480, 2.2, [2, 5, 8, 12, 24]), Case(16, 40, 240, 2, [6, 16, 26, 36, 48], degree=2)],
    ids=["half the sky", "a filtered cap"],
)
def test_errors_reach_the_bound(case):
    (bands, r), (errors, error) = case.bounds(), case.errors("quadratic")
    assert errors == pytest.approx(bands, rel=1e-4)
    assert 1 <= error / r < 1.15


@pytest.mark.parametrize("coarse", [16, 8], ids=["own pixels", "compressed"])
def test_a_wrong_theory_costs_precision_and_no_bias(tmp_path, coarse):
    """The cap holds a pole, where compression has to turn the axes of Q and U."""
    rng, count, cls = np.random.default_rng(0), 300, built_in("wmap7", 0.1)[..., :48]
    sigma = 3 / hp.nside2resol(16, arcmin=True)
    for n in range(count):
        maps = healpy_sky(cls, 16, rng, 300) + sigma * rng.normal(size=(3, 3072))
        write_stokes(tmp_path / f"sky_{n}.fits", maps.astype(np.float32))
    config = small_config(
        formalisms=["quadratic"],
        quadratic={"nside": coarse},
        bins={"edges": [4, 10, 16]},
        pixel_window=False,
        mask={"cap": {"lat_deg": 70, "radius_deg": 40}},
        theory={
            "file": write_theory(tmp_path / "flat.txt", 50, TT=300, EE=0.3, BB=0.1),
            "quantity": "Dl",
        },
    )
    config["maps"]["A"] |= {"beam": {"fwhm_arcmin": 300}, "simulations": tmp_path / "sky_*.fits"}
    results = xpure.analyse(config, threads=1)
    assert results.errors_from == "MONTE_CARLO"
    true = [cls[*map("TEB".index, name)] for name in SIX]
    expected, drawn = (
        np.tensordot(results.windows("quadratic", "A"), true),
        results.simulations("quadratic", "A"),
    )
    assert np.abs((drawn.mean(axis=0) - expected) / drawn.std(axis=0)).max() < 3.5 / np.sqrt(count)
    assert np.abs(pulls(results.summary("quadratic", "A"), count)).max() > 20


def test_compression_loses_little_around_a_pole():
    errors = []
    for coarse in (16, 8):
        config = small_config(formalisms=["quadratic"], quadratic={"nside": coarse})
        config |= {"bins": {"edges": [4, 10, 16]}, "mask": {"file": cap_mask(16, 45, 0, 90)}}
        config["maps"]["A"]["fields"] = "QU"
        errors.append(xpure.analyse(config, threads=1).summary("quadratic", "A")["BB_EXACT"])
    assert np.all(errors[1] > errors[0]) and np.all(errors[1] < 1.3 * errors[0])


GRIDS = {
    "HEALPix": {"nside": 8},
    "compressed CAR": {
        "nside": None,
        "grid": {"car": {"resolution_arcmin": 360}},
        "quadratic": {"nside": 6},
    },
}


@pytest.mark.parametrize("grid", GRIDS)
def test_coadds_with_dust_filters_and_red_noise_have_the_exact_covariance(grid):
    def channel(frequency, level):
        noise = {"uK_arcmin": level, "knee": {"ell": 8, "alpha": -2}}
        own = {"fields": "QU", "frequency_ghz": frequency, "beam": {"fwhm_arcmin": 400}}
        return own | {"noise": noise, "splits": 2, "filter": {"ring_polynomial": 0}}

    count, dust = 600, {"amplitude": 20, "alpha": -0.3}
    config = small_config(
        formalisms=["quadratic"],
        bins={"edges": [3, 7, 12]},
        maps={"low": channel(93, 4), "high": channel(220, 10)},
        pairs="coadds",
        foregrounds={"dust": {"EE": dust, "BB": dust}},
        simulations={"count": count},
    )
    results = xpure.analyse(config | GRIDS[grid], threads=1)
    drawn = np.concatenate([results.simulations("quadratic", *pair) for pair in results.pairs], 1)
    tables = [(results.summary("quadratic", *p), results.spectrum_names(*p)) for p in results.pairs]
    expected = np.array([table[f"{s}_EXPECTED"] for table, spectra in tables for s in spectra])
    assert np.abs((drawn.mean(axis=0) - expected) / drawn.std(axis=0)).max() < 3.7 / np.sqrt(count)
    assert_unit_scatter(drawn.reshape(count, -1), results.covariance("quadratic").matrix)
    null = results.splits("quadratic", "low/DIFF_1_2")
    assert null["BB_STD"] == pytest.approx(null["BB_EXACT"], rel=0.2)
    assert np.all(np.abs(null["BB_MEAN"]) < 3.5 * null["BB_EXACT"] / np.sqrt(count))


def test_the_joint_covariance_is_that_of_the_realisations():
    count = 3000
    config = small_config(
        nside=8,
        formalisms=["quadratic", "standard"],
        quadratic={"lmax": 8},
        bins={"edges": [3, 6, 9, 12, 15]},
        simulations={"count": count},
        covariance={"probes": 100},
    )
    config["maps"]["A"]["fields"] = "T"
    results = xpure.analyse(config, threads=1)
    drawn = {name: results.simulations(name, "A")[:, 0] for name in results.formalisms}
    assert np.array_equal(drawn["combined"], np.c_[drawn["quadratic"], drawn["standard"][:, 2:]])
    covariance = results.covariance("combined").matrix
    assert np.array_equal(covariance[:2, :2], results.covariance("quadratic").matrix)
    correlation = covariance[1, 2] / np.sqrt(covariance[1, 1] * covariance[2, 2])
    assert abs(correlation) > 5 / np.sqrt(count)  # or this would test nothing
    assert correlation == pytest.approx(
        np.corrcoef(drawn["combined"].T)[1, 2], abs=3 / np.sqrt(count)
    )


def test_noiseless_maps_give_numbers():
    config = small_config(nside=8, formalisms=["quadratic"], bins={"edges": [3, 8, 14]})
    config |= {"maps": {"A": {"beam": {"fwhm_arcmin": 900}}}, "simulations": {"count": 400}}
    results = xpure.analyse(config, threads=1)
    assert np.abs(pulls(results.summary("quadratic", "A"), 400, "_EXACT")).max() < 3.5
    drawn = results.simulations("quadratic", "A").reshape(400, -1)
    assert_unit_scatter(drawn, results.covariance("quadratic").matrix)
