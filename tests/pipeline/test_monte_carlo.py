"""Simulated skies through the whole pipeline."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from comparing import assert_same_spectra
from running import (
    FORMALISMS,
    NINE,
    SIX,
    cap_mask,
    observed,
    read,
    run,
    small_config,
    stack,
    write_stokes,
    write_table,
    write_theory,
)

COUNT = 600


def assert_unit_normal(pulls):
    # Among a few hundred normal deviates, one beyond 4.5 has a chance of about 1e-3.
    assert np.abs(pulls).max() < 4.5
    assert 0.6 < np.sqrt(np.mean(np.square(pulls))) < 1.4


@pytest.fixture(scope="module")
def parity_violating(tmp_path_factory):
    """Two maps with their own masks, beams and uneven noise, under per-band windows."""
    folder = tmp_path_factory.mktemp("parity")
    theory = write_theory(folder / "cl.txt", 47, TT=900, EE=4, BB=1, TE=20, TB=-12, EB=0.8)
    rng = np.random.default_rng(0)
    root = rng.normal(size=(3072, 3, 3)) * [[2], [0.3], [0.3]]
    noise = root @ root.swapaxes(1, 2) + np.diag([1, 0.1, 0.1])
    names = {"II": (0, 0), "IQ": (0, 1), "IU": (0, 2), "QQ": (1, 1), "QU": (1, 2), "UU": (2, 2)}
    covariance = write_table(
        folder / "cov.fits", {k: noise[:, i, j] for k, (i, j) in names.items()}, "uK^2"
    )
    hits = write_table(folder / "hits.fits", {"HITS": rng.integers(1, 9, 3072)})
    maps = {
        "A": {"beam": {"fwhm_arcmin": 200}, "noise": {"covariance": covariance}},
        "B": {
            "beam": {"fwhm_arcmin": 120},
            "noise": {"uK_arcmin": {"T": 300, "P": 100}, "hits": hits},
            "mask": {
                "square": {"lat_deg": 10, "side_deg": 110},
                "holes": {"count": 5, "radius_arcmin": 300},
            },
        },
    }
    standard = {"kind": "analytic", "profile": "C2", "length_arcmin": 600, "inverse_noise": True}
    config = small_config(
        formalisms=FORMALISMS,
        maps=maps,
        windows={"standard": standard},
        bins={"lmin": 4, "width": 6},
        theory={"file": theory},
        simulations={"count": COUNT},
    )
    return run(folder, config)


@pytest.mark.parametrize("formalism", FORMALISMS)
def test_mean_matches_the_windowed_theory(parity_violating, formalism):
    ell = np.arange(48)
    unit = np.where(ell > 1, 2 * np.pi / np.maximum(ell * (ell + 1), 1), 0)
    truth = np.outer([900, 4, 1, 20, -12, 0.8, 20, -12, 0.8], unit)
    pulls = []
    for pair, count in (("A_x_A", 6), ("A_x_B", 9), ("B_x_B", 6)):
        windows, simulations, summary = (
            read(parity_violating, name, pair, formalism)
            for name in ("bandpower_windows", "simulations", "summary")
        )
        expected = np.tensordot(windows, truth[:count], 2)
        assert_same_spectra(stack(summary, "_EXPECTED"), expected)
        assert_same_spectra(stack(summary, "_MEAN"), simulations.mean(axis=0))
        error = simulations.std(axis=0, ddof=1) / np.sqrt(COUNT)
        assert np.all(np.abs(expected[4:6]) > 10 * error[4:6])  # TB and EB are really there
        pulls.append((simulations.mean(axis=0) - expected) / error)
    assert_unit_normal(np.concatenate(pulls))


def test_covariance_file_is_indexed_over_all_pairs(parity_violating):
    index = read(parity_violating, "covariance", "INDEX")
    columns = [
        read(parity_violating, "simulations", pair)[:, NINE.index(spectrum), band]
        for pair, spectrum, band in index
    ]
    assert len(index) == 21 * 4
    assert np.allclose(
        read(parity_violating, "covariance", "MONTE_CARLO"), np.cov(columns), rtol=1e-9, atol=0
    )


def test_pure_b_of_an_e_only_sky_is_far_below_standard(tmp_path):
    ell = np.arange(192)
    theory = write_theory(tmp_path / "e.txt", 191, EE=(ell / 50) ** 2)
    taper = {"kind": "analytic", "profile": "C2", "length_arcmin": 600}
    config = small_config(
        nside=64,
        formalisms=["standard", "pure"],
        bins={"lmin": 10, "width": 15},
        lmax=69,
        mask={"cap": {"radius_deg": 30}},
        windows={"standard": taper, "pure": taper},
        maps={"A": {"beam": {"fwhm_arcmin": 180}}},
        theory={"file": theory},
        simulations={"mock_data": True},
    )
    out = run(tmp_path, config)
    standard, pure = (
        read(out, "pseudo_spectra", 1, f)["BB"][10:].sum() for f in ("standard", "pure")
    )
    assert 0 < pure < standard / 100


def test_one_multipole_gives_that_column_of_the_coupling(tmp_path):
    """The paper's figures 1 and 2. Summing over every m of the multipole removes the scatter."""
    ell0, lmax, amplitudes = 3, 16, {"T": 2.0, "E": 1.0, "B": -0.5}
    config = small_config(
        nside=8,
        bins={"edges": [2, 9, lmax + 1], "guard": False},
        formalisms=FORMALISMS,
        pixel_window=False,
        windows={"standard": {"kind": "analytic", "length_arcmin": 900}},
    )
    pseudo = dict.fromkeys(FORMALISMS, 0)
    for m in range(-ell0, ell0 + 1):
        alm = np.zeros(hp.Alm.getsize(ell0), complex)
        alm[hp.Alm.getidx(ell0, ell0, abs(m))] = 1 if m == 0 else (1 if m > 0 else 1j) / np.sqrt(2)
        sky = hp.alm2map(np.outer(list(amplitudes.values()), alm), 8)
        maps = {"A": {"file": write_stokes(tmp_path / "sky.fits", sky), "noise": {"uK_arcmin": 3}}}
        out = run(tmp_path, config | {"maps": maps, "coupling": {"write_unbinned": m == ell0}})
        for formalism in FORMALISMS:
            pseudo[formalism] += stack(read(out, "pseudo_spectra", 1, formalism))
    for formalism in FORMALISMS:
        column = np.zeros((6, lmax + 1))
        with fits.open(out / formalism / "coupling.fits") as hdus:
            for hdu in hdus[1:]:
                output, (x, y) = hdu.name.split("_")[-2:]
                column[SIX.index(output)] += hdu.data[:, ell0] * amplitudes[x] * amplitudes[y]
        assert_same_spectra(pseudo[formalism], column)


def test_full_sky_errors_equal_fisher(tmp_path):
    # No beams: Fisher weighs a band's multipoles evenly, the estimator by the squared beam.
    config = small_config(
        mask=None,
        windows=None,
        pixel_window=False,
        formalisms=["standard"],
        maps={"A": {"noise": {"uK_arcmin": 5}}, "B": {"noise": {"uK_arcmin": 10}}},
        covariance={"probes": 25},
    )
    out = run(tmp_path, config)
    fisher, trace, error = (
        read(out, "covariance", n, "standard") for n in ("FISHER", "TRACE", "TRACE_ERROR")
    )
    scale = np.sqrt(np.outer(np.diag(fisher), np.diag(fisher)))
    # Pixels are an inexact quadrature, which couples bands at the level of a per cent.
    assert np.all(np.abs(trace - fisher) < 5 * error + 0.01 * scale)
    assert np.all(stack(read(out, "summary", 1, "standard"), "_FSKY") == 1)


def test_a_noise_level_with_hits_is_the_rms_over_the_mask(tmp_path):
    hits = np.random.default_rng(1).integers(1, 50, 3072)
    inside = cap_mask(16) > 0
    variance = 7**2 / hp.nside2resol(16, arcmin=True) ** 2 / hits / np.mean(1 / hits[inside])
    blank = write_stokes(tmp_path / "zero.fits", np.zeros((3, 3072)))
    noises = (
        {"uK_arcmin": 7, "hits": write_table(tmp_path / "h.fits", {"I": hits})},
        {
            "covariance": write_table(
                tmp_path / "c.fits", dict.fromkeys(("II", "QQ", "UU"), variance), "uK^2"
            )
        },
    )
    first, second = (
        observed(run(tmp_path, small_config(maps={"A": {"file": blank, "noise": n}})))[:3]
        for n in noises
    )
    assert_same_spectra(first, second)
