"""Bandpasses, noise curves, beams and theories, read as they describe themselves."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from running import analysed, small_config, warned

import xpure

ELL = np.arange(60)
NU = np.linspace(120, 180, 13)
PASSED = np.exp(-(((NU - 150) / 20) ** 2))
BEAM = np.exp(-(ELL**2) / 3000)


def results_of(theory="wmap7", **keys):
    keys = {"noise": {"uK_arcmin": 3}} | keys
    return analysed(small_config(maps={"A": keys}, theory=theory, formalisms=["standard"]))


def text(tmp_path, header, *columns):
    np.savetxt(tmp_path / "table.txt", np.transpose(columns), header=header)
    return tmp_path / "table.txt"


def assert_band(results):
    band = results.model.maps["A"].bandpass
    np.testing.assert_allclose(band.frequency, NU, rtol=1e-12)
    np.testing.assert_allclose(band.transmission / band.transmission.max(), PASSED, rtol=1e-5)
    assert not results.warnings


@pytest.mark.parametrize(
    ("header", "ghz", "keys"),
    [
        ("nu [Hz] response", 1e-9, {}),
        ("freq_MHz transmission", 1e-3, {}),
        ("wavenumber transmission", 29.9792458, {}),
        ("freq[icm] trans", 29.9792458, {}),
        ("freq_icm trans", 29.9792458, {}),
        ("Freq[/cm] trans", 29.9792458, {}),
        ("wavenumber [GHz] transmission", 1, {}),
        ("The 150 GHz band, sampled every 5000 MHz", 1, {}),
        ("The 150 GHz band against cm^-1", 29.9792458, {"unit": "cm-1"}),
    ],
)
def test_the_unit_of_a_bandpass(tmp_path, header, ghz, keys):
    assert_band(results_of(bandpass={"file": text(tmp_path, header, NU / ghz, PASSED), **keys}))


def test_a_unit_in_a_comment_has_to_be_confirmed(tmp_path):
    with pytest.raises(xpure.InputError, match=r"says `cm\^-1`\. Set `maps\.A\.bandpass\.unit`"):
        results_of(bandpass=text(tmp_path, "The 150 GHz band, in inverse cm", NU / 30, PASSED))
    both = text(tmp_path, "first in GHz, then converted to cm-1", NU / 30, PASSED)
    assert warned(results_of(bandpass=both), "but is read in GHz")


@pytest.mark.parametrize("header", ["lambda[mm] trans", "wave[micron] trans", "lambda trans"])
def test_wavelengths_are_refused(tmp_path, header):
    with pytest.raises(xpure.InputError, match="Give frequencies"):
        results_of(bandpass=text(tmp_path, header, 300 / NU, PASSED))


def test_a_warning_about_an_open_file_reaches_the_caller(tmp_path):
    band = Table({"FREQ": NU, "TRANSMISSION": PASSED})
    hdus = [fits.BinTableHDU(band, name=name) for name in ("F150", "F220")]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "bands.fits")
    with pytest.warns(UserWarning, match="F220"):
        maps = {"A": {"bandpass": tmp_path / "bands.fits"}}
        xpure.analyse(small_config(maps=maps, formalisms=["standard"]))


def test_the_kind_of_a_response(tmp_path):
    x = NU / 56.78
    kinds = {"rayleigh_jeans": NU**2, "cmb": NU**2 * x**2 * np.exp(x) / np.expm1(x) ** 2}
    for response, factor in kinds.items():
        path = text(tmp_path, "the response to a Rayleigh-Jeans source", NU, PASSED * factor)
        band = results_of(bandpass={"file": path, "response": response}).model.maps["A"].bandpass
        np.testing.assert_allclose(band.transmission, PASSED, rtol=1e-3)  # h / k has four digits
    assert warned(results_of(bandpass=path), "Rayleigh", "maps.A.bandpass.response")


@pytest.mark.parametrize("form", ["ascii.ipac", "ascii.ecsv"])
def test_tables_that_describe_their_columns(tmp_path, form):
    table = Table([PASSED, NU / 1e3], names=["bandpass_weight", "nu"], units=[None, "THz"])
    table.meta = {"comments": ["a band"], "keywords": {"tube": {"value": "MF"}}}
    table.write(tmp_path / "band", format=form)
    assert_band(results_of(bandpass=tmp_path / "band"))
    (tmp_path / "band").write_text((tmp_path / "band").read_text().replace("0.125", "0.1x5"))
    with pytest.raises(xpure.InputError, match="broken"):
        results_of(bandpass=tmp_path / "band")


def test_a_key_chooses_the_table_and_the_others_are_named(tmp_path):
    tables = {
        "SUMMARY": {"FWHM": [30.0, 20], "DEPTH": [1.0, 2]},
        "F150": {"FREQ": NU, "TRANSMISSION": PASSED},
        "BEAM": {"B_L": BEAM},
        "NOISE": {"ELL": ELL, "N_L": 0 * ELL + 1e-3},
        "CMB": {"ELL": ELL, "TT": 1 + 0 * ELL},
        "BINS": {"EDGES": [4, 10, 16]},
        "HOLES": {"LON": [30.0], "LAT": [20.0], "RADIUS_DEG": [10.0]},
    }
    path = tmp_path / "model.fits"
    hdus = [fits.BinTableHDU(Table(columns), name=name) for name, columns in tables.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    keys = {
        "bandpass": {"file": path, "extension": "f150"},
        "beam": {"file": path, "extension": 3},
        "noise": {"spectrum": {"file": path, "extension": "NOISE", "unit": "uK"}},
    }
    config = small_config(
        maps={"A": keys},
        formalisms=["standard"],
        theory={"file": path, "extension": "CMB", "unit": "uK", "quantity": "Cl"},
        bins={"file": path, "extension": "BINS"},
        mask={"holes": {"file": path, "extension": "HOLES"}},
    )
    results = analysed(config)
    assert_band(results)
    assert np.array_equal(results.model.maps["A"].beam[0], BEAM[:48])
    assert results.theory()["TT"][5] == 1 and results.model.bands.ell_max.tolist() == [9, 15]
    for key in ("bandpass", "beam"):
        with pytest.raises(xpure.InputError, match=rf"FWHM.*`maps\.A\.{key}\.extension`.*2 F150"):
            results_of(**{key: path})


def noise_of(path, beam=None, **keys):
    results = results_of(noise={"spectrum": {"file": path, **keys}}, beam=beam)
    return results, np.array([results.noise_bias("standard", "A")[name] for name in ("TT", "BB")])


CURVE = 1e-3 * (1 + 20 / np.maximum(ELL, 10))


def test_a_noise_curve_among_several(tmp_path):
    _, right = noise_of(text(tmp_path, "ell T P", ELL, 3 * CURVE, 2 * CURVE))
    several = text(tmp_path, "ell goal baseline threshold", ELL, CURVE, 2 * CURVE, 3 * CURVE)
    with pytest.raises(xpure.InputError, match=r"spectrum\.column"):
        noise_of(several)
    np.testing.assert_allclose(noise_of(several, column=["threshold", 3])[1], right, rtol=1e-10)
    np.testing.assert_allclose(noise_of(several, column="baseline")[1][1], right[1], rtol=1e-10)
    for comment in ("noise at 27 GHz and at 39 GHz", "for 93 and 145 GHz", "noise of f090 f150"):
        channels = text(tmp_path, f"forecast: {comment}", ELL, CURVE, CURVE)
        assert warned(noise_of(channels)[0], "several frequencies", "spectrum.column")
    assert not noise_of(text(tmp_path, "the noise of a map at 93 GHz", ELL, CURVE, CURVE))[
        0
    ].warnings


def test_a_noise_curve_that_starts_late_is_held_flat(tmp_path):
    _, right = noise_of(text(tmp_path, "ell N", ELL, CURVE))
    results, found = noise_of(text(tmp_path, "ell N", ELL[10:], CURVE[10:]))
    np.testing.assert_allclose(found, right, rtol=1e-10)
    assert warned(results, "starts at l = 10", "bands start at 4")
    assert not noise_of(text(tmp_path, "ell N", ELL[4:], CURVE[4:]))[0].warnings


def test_chosen_noise_curves_go_by_their_titles(tmp_path):
    path = text(tmp_path, "ell TT EE BB", ELL, CURVE, 2 * CURVE, 3 * CURVE)
    _, chosen = noise_of(path, column=["BB", "EE", "TT"])
    assert np.array_equal(chosen, noise_of(path)[1])


@pytest.mark.parametrize(
    "comment",
    ["non-white noise (beam deconvolved)", "N_l / b_l^2", "divided by the beam", "N_l * B_l^-2"],
)
def test_a_noise_curve_without_its_beam(tmp_path, comment):
    _, right = noise_of(text(tmp_path, "not beam-deconvolved\nell N", ELL, CURVE), BEAM)
    path = text(tmp_path, f"{comment}\nell N", ELL, CURVE / BEAM**2)
    with pytest.raises(xpure.InputError, match=r"spectrum\.deconvolved"):
        noise_of(path, BEAM)
    np.testing.assert_allclose(noise_of(path, BEAM, deconvolved=True)[1], right, rtol=1e-10)


def test_a_beam_in_steradians(tmp_path):
    path = text(tmp_path, "l T P", ELL, 7e-8 * BEAM, 7e-8 * BEAM**2 * (ELL > 1))
    with pytest.raises(xpure.InputError, match=r"peaks at 7e-08.*`maps\.A\.beam\.normalise`"):
        results_of(beam=path)
    for normalise, peak in ((True, 1), (False, 7e-8)):
        results = results_of(beam={"file": path, "normalise": normalise})
        beam = results.model.maps["A"].beam[:, 2:]
        np.testing.assert_allclose(beam, peak * BEAM[2:48] ** np.c_[[1, 2, 2]], rtol=1e-12)
        assert not results.warnings


def test_acts_beam_is_normalised(data):
    path = data / "act/coadd_pa5_f090_night_beam_tform_jitter_cmb.txt"
    beam = results_of(beam={"file": path, "normalise": True, "column": 2}).model.maps["A"].beam
    assert np.array_equal(beam[1], (np.loadtxt(path)[:48, 1] / np.loadtxt(path)[0, 1]))


def test_a_theory_of_nine_spectra(tmp_path):
    dl = {"TT": 1000, "EE": 1, "BB": 0.1, "TE": 5, "TB": 1, "EB": 0.01}
    nine = dl | {name[::-1]: value for name, value in dl.items()}
    path = text(tmp_path, "L " + " ".join(nine), ELL, *np.outer(list(nine.values()), ELL**0))
    results = results_of(path)
    found = [results.theory()[name][20] * 420 / (2 * np.pi) for name in dl]
    assert found == pytest.approx(list(dl.values())) and not results.warnings
    nine["ET"] = 4
    path = text(tmp_path, "L " + " ".join(nine), ELL, *np.outer(list(nine.values()), ELL**0))
    with pytest.raises(xpure.InputError, match="ET differs from TE"):
        results_of(path)
