"""SACC files in the real MFLike, and the properties that BBPower's two stages rely on."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
import sacc
from running import PATCH_CONFIG, run

import xpure
from xpure.sky.theory import built_in

NAMES, ELL = ["f150", "f090"], np.arange(96)  # not in their sorted order
DUST = {"EE": {"amplitude": 56, "alpha": -0.32}, "BB": {"amplitude": 28, "alpha": -0.16}}


def config_for(**changes):
    maps = {
        name: {"splits": 2, "frequency_ghz": int(name[1:]), "noise": {"uK_arcmin": depth}}
        for name, depth in zip(NAMES, ({"T": 3000, "P": 20}, {"T": 4000, "P": 10}))
    }
    keys = {"maps": maps, "pairs": "coadds", "bins": {"lmin": 12, "width": 8}}
    return PATCH_CONFIG | keys | {"covariance": {"probes": 4}} | changes


@pytest.fixture(scope="module")
def forecast(tmp_path_factory):
    config = config_for(
        sacc=["plain", "bbpower"], foregrounds={"dust": DUST}, formalisms=["standard"]
    )
    return run(tmp_path_factory.mktemp("forecast"), config)


def load(out, name):
    return sacc.Sacc.load_fits(str(out / "standard" / f"{name}.fits"))


@pytest.mark.parametrize("has_data", [True, False])
def test_mflike_finds_the_theory(tmp_path, has_data):
    """With its own foreground model, at amplitudes of 0."""
    import mflike

    config = config_for(sacc="mflike", simulations={"mock_data": has_data})
    out, spectra = run(tmp_path, config), ["TT", "TE", "ET", "EE"]
    pairs = [{"experiments": list(pair)} for pair in combinations_with_replacement(NAMES, 2)]
    cuts = {"polarizations": spectra, "scales": {s: [2, 90] for s in spectra}, "symmetrize": False}
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "MFLike").symlink_to(out)  # where it expects its own download
    likelihood = mflike.TTTEEE(
        {
            "data_folder": "MFLike/hybrid",
            "input_file": "sacc_mflike.fits",
            "data": {"experiments": NAMES, "spectra": pairs},
            "defaults": cuts,
        },
        packages_path=str(tmp_path),
    )
    model = mflike.BandpowerForeground(likelihood.get_fg_requirements())
    amplitudes = "a_tSZ a_kSZ a_p a_c a_s a_gtt a_gte a_gee a_psee a_pste xi alpha_tSZ"
    shapes = {
        "beta_p": 2.1,
        "beta_c": 2.1,
        "beta_s": -2.5,
        "beta_d": 1.5,
        "T_d": 9.7,
        "T_effd": 19.6,
    }
    slopes = {"alpha_s": 1, "alpha_p": 1, "alpha_dT": -0.6, "alpha_dE": -0.4}
    totals = model.get_foreground_model_totals(
        **dict.fromkeys(amplitudes.split(), 0), **shapes, **slopes
    )
    dl = built_in("wmap7", 0.02)[..., :96] * ELL * (ELL + 1) / (2 * np.pi)
    gains = {f"cal{x}_{name}": 1 for name in NAMES for x in ("", "T", "E")}
    theory = {"tt": dl[0, 0], "te": dl[0, 1], "ee": dl[1, 1]}
    chi2 = -2 * (likelihood.loglike(theory, totals, calG_all=1, **gains) - likelihood.logp_const)
    points = len(likelihood.data_vec)
    assert points == 10 * 6
    assert abs(chi2 - points) < 3.5 * np.sqrt(2 * points) if has_data else abs(chi2) < 1e-9


def test_bbpower_finds_each_spectrum_where_it_looks(forecast):
    results, names = xpure.load(forecast), sorted(NAMES)
    files = {
        k: load(forecast, f"sacc_bbpower/cells_{k}")
        for k in ("coadded", "coadded_nopipe", "noise", "fiducial")
    }
    data, nopipe = files["coadded"], files["coadded_nopipe"]
    assert sorted(data.tracers) == names and len(data.mean) == 6 * 10 == len(data.covariance.dense)
    assert len(nopipe.mean) == 6 * 3 * 4 and len(nopipe.indices("cl_be", ("f090", "f090"))) == 6
    assert np.linalg.eigvalsh(data.covariance.dense)[0] > 0
    for tracer in data.tracers.values():
        assert len(tracer.nu) > 1 and np.average(tracer.nu, weights=tracer.bandpass) == int(
            tracer.name[1:]
        )
    for pair in combinations_with_replacement(names, 2):
        for name in ("EE", "EB", "BE", "BB") if pair[0] != pair[1] else ("EE", "EB", "BB"):
            index = data.indices(f"cl_{name.lower()}", pair)
            assert all(
                np.array_equal(f.indices(f"cl_{name.lower()}", pair), index) for f in files.values()
            )
            ours = name if pair[0] == pair[1] else name[::-1]
            summary, window = (
                results.summary("standard", *pair[::-1]),
                data.get_bandpower_windows(index),
            )
            # The one window, on C_l, gives the point: the leakage has gone, and is on record.
            model, sigma = (
                results.theory(*pair[::-1])[ours][window.values] @ window.weight,
                summary[f"{ours}_TRACE"],
            )
            leakage = np.array([data.data[i].tags["leakage"] for i in index])
            for values in (
                data.mean[index],
                files["fiducial"].mean[index],
                summary[f"{ours}_EXPECTED"] - leakage,
            ):
                assert np.abs((values - model) / sigma).max() < 1e-9
            assert np.sqrt(np.diag(data.covariance.dense)[index]) == pytest.approx(
                np.array(sigma), rel=1e-12, abs=0
            )
    ell, noise = files["noise"].get_ell_cl("cl_bb", "f090", "f090")
    white = np.radians(10 / 60) ** 2 / 2 * ell * (ell + 1) / (2 * np.pi)
    assert noise[1:3] == pytest.approx(white[1:3], rel=0.15)  # the pixel window is divided out
    for r in (0, 1):
        ell, *_, bb, _ = np.loadtxt(forecast / f"standard/sacc_bbpower/cmb_r{r}.txt").T
        assert np.array_equal(ell, window.values[2:])
        assert 2 * np.pi * bb / (ell * (ell + 1)) == pytest.approx(
            built_in("wmap7", r)[2, 2, 2:96], rel=1e-7, abs=0
        )
    assert not files["noise"].get_ell_cl("cl_bb", *names)[1].any()


def test_a_forecast_holds_expected_spectra_and_large_leakage_is_named(forecast):
    results, plain = xpure.load(forecast), load(forecast, "sacc")
    assert plain.metadata["xpure_data"] == "expected"
    expected = results.summary("standard", *NAMES)["BB_EXPECTED"]
    assert np.array_equal(plain.get_ell_cl("cl_bb", "f150_s2", "f090_s2")[1], expected)
    assert any("leakage is subtracted" in text and "BB" in text for text in results.warnings)
