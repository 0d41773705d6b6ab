"""Results: what they hold, and what they say when asked for more."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from comparing import assert_results_hold_the_files
from running import run, small_config

import xpure
from xpure.formats.results import fits_tables as result_files


@pytest.fixture(scope="module")
def forecast():
    return xpure.analyse(small_config(maps={"A": {}, "B": {"fields": "QU"}}), threads=1)


@pytest.mark.parametrize("mapped_from", [0, 1 << 30])
def test_loaded_results_outlive_their_folder(split_run, tmp_path, monkeypatch, mapped_from):
    monkeypatch.setattr(result_files, "MAPPED_FROM_BYTES", mapped_from)
    results = xpure.load(shutil.copytree(split_run[1], tmp_path / "out"))
    shutil.rmtree(tmp_path / "out")
    assert_results_hold_the_files(results, split_run[1])
    assert results.errors_from == "MONTE_CARLO"
    assert results.spectrum_names("A", "B")[-3:] == ("ET", "BT", "BE")


def test_what_is_returned_is_a_copy(forecast):
    forecast.windows("hybrid", "A")[:] = 0
    forecast.summary("hybrid", "A")["BB_EXPECTED"][:] = 0
    assert (
        forecast.windows("hybrid", "A").any()
        and forecast.summary("hybrid", "A")["BB_EXPECTED"].all()
    )


def test_the_covariance_comes_with_its_labels(split_run):
    results = xpure.load(split_run[1])
    matrix, index = results.covariance("hybrid")
    rows = (index["PAIR"] == "A_x_C") & (index["SPECTRUM"] == "BE")
    assert np.allclose(
        np.sqrt(np.diag(matrix))[rows],
        results.spectra("hybrid", "A", "C")["BE_ERR"],
        rtol=1e-12,
        atol=0,
    )


@pytest.mark.parametrize(
    ("ask", "phrase"),
    [
        (lambda r: r.spectra("hybrid", "A"), "mock_data"),
        (lambda r: r.summary("pure", "A"), "They have: hybrid"),
        (lambda r: r.summary("hybrid", "C"), "They have: A, B"),
        (lambda r: r.summary("hybrid", "B", "A"), "Ask for A, B"),
        (lambda r: r.simulations("hybrid", "A"), "simulations.count"),
        (lambda r: r.covariance("hybrid"), "FISHER"),
        (lambda r: r.covariance("hybrid", "trace"), "They have: INDEX, FISHER"),
        (lambda r: r.coupling("hybrid", "A", pseudo="BB", true="EE"), "write_unbinned"),
        (lambda r: r.window_map("A_pure_spin0"), "windows.save"),
        (lambda r: xpure.figure(r, "errors"), "covariance.probes"),
        (lambda r: xpure.figure(r, "spectra", "C"), "A_x_B"),
        (lambda r: xpure.figure(r, "maps"), "correlation"),
    ],
)
def test_what_is_absent_names_the_remedy(forecast, ask, phrase):
    with pytest.raises(xpure.InputError, match=phrase):
        ask(forecast)


def test_folders_that_cannot_be_trusted(split_run, tmp_path):
    with pytest.raises(xpure.InputError, match="holds no results"):
        xpure.load(tmp_path)
    out = shutil.copytree(split_run[1], tmp_path / "out")
    path = out / "hybrid/bandpower_windows.fits"
    whole = path.read_bytes()
    for length in (100, 2880, len(whole) // 2, len(whole) - 4000):
        path.write_bytes(whole[:length])
        with pytest.raises(xpure.InputError, match="cut short"):
            xpure.load(out)
    shutil.copy(run(tmp_path, small_config()) / "hybrid/bandpower_windows.fits", path)
    with pytest.raises(xpure.InputError, match="another run"):
        xpure.load(out)
    path.write_bytes(whole)
    fits.setval(path, "FORMAT", value=99)
    with pytest.raises(xpure.InputError, match="Upgrade xpure"):
        xpure.load(out)


@pytest.mark.long
def test_the_fits_files_alone_are_enough(split_run, tmp_path):
    shutil.copytree(split_run[1] / "hybrid", tmp_path / "hybrid")
    results = xpure.load(tmp_path)
    assert results.maps == dict.fromkeys("ABC", "unknown")
    assert_results_hold_the_files(results, tmp_path)
    xpure.report(results, tmp_path / "report.html")
    assert "observed or mock" in (tmp_path / "report.html").read_text(encoding="utf-8")
