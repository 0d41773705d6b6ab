"""WMAP and Simons Observatory files, and the result of a peer."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from comparing import assert_same_spectra
from running import NINE, cli, observed, read, refusal, run, small_config, stack, write_config

import xpure

EDGES = [2, 8, 16, 24, 32, 40, 48, 56, 64]


def wmap_config(data, **changes):
    return {
        "lmax_signal": 63,
        "formalisms": ["standard"],
        "pixel_window": False,
        "bins": {"edges": EDGES},
        "mask": {"file": data / "wmap7_mask_n32.fits"},
        "windows": {"standard": {"kind": "mask"}},
        "maps": {name: {"file": data / f"wmap7_{name}_n32.fits", "unit": "mK"} for name in "VW"},
        "plots": False,
    } | changes


def test_wmap_on_two_ranks_equals_namaster(data, tmp_path):
    cli("run", write_config(tmp_path, wmap_config(data)), ranks=2)
    reference = np.loadtxt(data / "wmap7_VxW_namaster.txt").T
    table = read(tmp_path / "out", "spectra", "V_x_W", "standard")
    assert table.names == ["ELL", "ELL_MIN", "ELL_MAX", *NINE]
    assert np.array_equal([table["ELL_MIN"], table["ELL_MAX"]], reference[:2])
    assert np.abs(stack(table) / reference[2:] - 1).max() < 1e-8
    with fits.open(tmp_path / "out/standard/spectra.fits") as hdus:
        assert [hdu.header["EXTNAME"] for hdu in hdus[1:]] == ["V_x_V", "V_x_W", "W_x_W"]
        assert all(hdu.header["FORMAT"] == 2 for hdu in hdus)
        assert hdus[2].columns["TT"].unit == "uK^2"


def test_array_interface_equals_namaster(data):
    v, w, mask = (
        hp.read_map(data / f"wmap7_{n}_n32.fits", (0, 1, 2), dtype=float)
        for n in ("V", "W", "mask")
    )
    estimator = xpure.Estimator(
        mask[0], EDGES, formalism="standard", pixel_window=False, lmax_signal=63
    )
    spectra = estimator.band_powers(1e3 * v, 1e3 * w)
    assert tuple(spectra) == NINE
    reference = np.loadtxt(data / "wmap7_VxW_namaster.txt").T
    assert np.abs(np.array(list(spectra.values())) / reference[2:] - 1).max() < 1e-8


def test_hybrid_runs_on_wmap_with_a_tapered_mask(data, tmp_path):
    taper = {"kind": "analytic", "length_arcmin": 360}
    config = wmap_config(
        data,
        formalisms=["standard", "hybrid"],
        windows={"standard": taper, "pure": taper},
        plots=True,
    )
    cli("run", write_config(tmp_path, config), ranks=2)
    standard, hybrid = (observed(tmp_path / "out", "V_x_W", f) for f in ("standard", "hybrid"))
    assert np.isfinite(hybrid).all()
    assert_same_spectra(hybrid[0], standard[0])
    assert np.all((hybrid[0] > 500) & (hybrid[0] < 2000))  # the Sachs-Wolfe plateau
    assert not np.allclose(hybrid[2], standard[2], rtol=0.01, atol=0)
    assert (tmp_path / "out/plots/spectra_V_x_W.png").exists()


def test_unseen_pixels_of_wmap(data, tmp_path):
    def with_file(name, **changes):
        return wmap_config(data, maps={"W": {"file": data / name, "unit": "mK"}}, **changes)

    clean, unseen = (
        run(tmp_path, with_file(n)) for n in ("wmap7_W_n32.fits", "wmap7_W_n32_unseen.fits")
    )
    assert np.array_equal(observed(clean, 1, "standard"), observed(unseen, 1, "standard"))
    refusal(tmp_path, with_file("wmap7_W_n32_unseen.fits", mask=None), "UNSEEN", "bad_pixels")


def test_files_that_must_be_refused(data, tmp_path):
    refusal(
        tmp_path,
        wmap_config(data, maps={"P": {"file": data / "planck_smica_10_rows.fits"}}),
        "10 pixels",
        "Nside 1024",
    )
    refusal(
        tmp_path, wmap_config(data, maps={"V": {"file": data / "wmap7_V_n32.fits"}}), "maps.V.unit"
    )


@pytest.mark.parametrize("theory", ["ffp10_lensedCls.dat", "wmap7_bestfit_cl.fits"])
def test_simons_observatory_forecast(data, tmp_path, theory):
    hits, taper = data / "so_sat_hits_n64.fits", {"kind": "analytic", "length_arcmin": 600}
    config = small_config(
        nside=None,
        bins={"lmin": 30, "width": 20},
        mask={"file": hits},
        windows={"standard": taper, "pure": taper},
        maps={
            "MF1": {
                "beam": {"file": data / "so_sat_beam_MF1.txt"},
                "noise": {"uK_arcmin": 2, "hits": hits},
            }
        },
        theory={"file": data / theory},
    )
    out = run(tmp_path, config)
    assert not fits.getdata(out / "theory.fits")["TT"][:2].any()  # ffp10 has a dipole
    assert 1200 < read(out, "summary")["TT_EXPECTED"][0] < 1400
