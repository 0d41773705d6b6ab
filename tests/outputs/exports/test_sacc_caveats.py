"""What would make an exported file untrue: its covariance, its noise bias and its windows."""

import numpy as np
import pytest
import sacc
from running import cli, correlated_maps, run, small_config, warned, write_config, write_stokes

import xpure
from xpure.outputs.exports import sacc as export

MAP = {"fields": "QU", "frequency_ghz": 93, "noise": {"uK_arcmin": 3}}
CONFIG = small_config(maps={"A": MAP}, sacc=["plain", "mflike", "bbpower"])
FILES = "sacc", "sacc_mflike", "sacc_bbpower/cells_coadded", "sacc_bbpower/cells_coadded_nopipe"
POINTS = 9


def load(out, name="sacc", formalism="hybrid"):
    return sacc.Sacc.load_fits(str(out / formalism / f"{name}.fits"))


def test_the_inverse_of_a_sampled_covariance_is_unbiased(tmp_path):
    """On average, that is. A raw one from 20 realisations would be 2.1 times too large."""
    truth = run(tmp_path, CONFIG | {"covariance": {"probes": 100}})
    covariance, ratios = load(truth).covariance.dense, []
    for seed in range(12):
        out = run(tmp_path, CONFIG | {"sacc": True, "simulations": {"count": 20, "seed": seed}})
        ratios.append(np.trace(np.linalg.solve(load(out).covariance.dense, covariance)) / POINTS)
    assert abs(np.mean(ratios) - 1) < 3 * np.std(ratios, ddof=1) / np.sqrt(len(ratios)) < 0.5
    assert load(truth).metadata["xpure_errors"] == "TRACE"


def test_every_file_records_its_factor_or_has_no_covariance(tmp_path):
    out = run(tmp_path, CONFIG | {"simulations": {"count": 20}})
    raw = np.diag(xpure.load(out).covariance("hybrid").matrix)
    for data in (load(out, name) for name in FILES):
        assert (data.metadata["xpure_hartlap"], data.metadata["xpure_points"]) == (19 / 9, POINTS)
        assert np.diag(data.covariance.dense)[:3] == pytest.approx(raw[:3] * 19 / 9, rel=1e-12)
    assert warned(xpure.load(out), "multiplied by 2.11")

    few = CONFIG | {"simulations": {"count": POINTS + 2}, "covariance": {"probes": 2}}
    config = write_config(tmp_path, few | {"covariance": {"probes": 2, "use": "monte_carlo"}})
    assert "gets no covariance" in cli("run", config, "--dry-run").stderr
    out = xpure.run(config, threads=1)
    assert not any(load(out, name).has_covariance() for name in FILES)
    cli("infer", out, "--set=covariance.use=trace")
    assert load(out).has_covariance() and not warned(xpure.load(out), "no covariance")


def test_noise_bias_duplicates_and_leakage_are_named(tmp_path):
    path = write_stokes(tmp_path / "a.fits", correlated_maps(16))
    changes = {"sacc": True, "covariance": {"probes": 2}, "formalisms": ["standard"]}
    out = run(tmp_path, small_config(maps={"A": path, "B": path}, **changes))
    results, metadata = xpure.load(out), load(out, formalism="standard").metadata
    assert metadata["xpure_noise_kept"] == "A_x_A B_x_B" and "noise of A" in metadata["xpure_doubt"]
    assert warned(results, "A_x_A, B_x_B with their noise bias")
    assert warned(results, "TT and EE and BB is singular")
    assert warned(results, "sacc.fits miss the leakage")


@pytest.mark.parametrize(("theory_ends", "is_cut"), [(40, True), (25, False)])
def test_windows_end_with_mflikes_theory_unless_that_loses(
    tmp_path, monkeypatch, theory_ends, is_cut
):
    monkeypatch.setattr(export, "MFLIKE_LMAX", theory_ends)
    maps = {"A": MAP | {"beam": {"fwhm_arcmin": 200}}}
    out = run(tmp_path, CONFIG | {"maps": maps, "covariance": {"probes": 2}})
    data, results = load(out, "sacc_mflike"), xpure.load(out)
    for spectrum in ("EE", "BB"):
        index = data.indices(f"cl_{spectrum.lower()}")
        window, ell = data.get_bandpower_windows(index), data.get_bandpower_windows(index).values
        assert (ell[-1] == theory_ends) == is_cut != warned(results, "lmax_theory")
        model = results.theory()[spectrum][ell] * ell * (ell + 1) / (2 * np.pi) @ window.weight
        sigma = np.sqrt(np.diag(data.covariance.dense))[index]
        assert np.abs((data.mean[index] - model) / sigma).max() < 0.01
