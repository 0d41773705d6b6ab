"""The comparisons of whole runs must see a small fault in BB, however large TT is."""

import shutil

import numpy as np
import pytest
import sacc
from astropy.io import fits
from comparing import assert_same_results, assert_same_spectra, assert_within
from releases import assert_same_as_released, unpack

SHARE = 1e-8  # of a sigma, and a hundred times the tolerance
BOTH = pytest.mark.parametrize("compare", [assert_same_results, assert_same_as_released])
BB, EE = 2, 1


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return unpack("eb88387", unpack("format1", tmp_path_factory.mktemp("stored")))


@pytest.fixture
def spoilt(stored, tmp_path):
    """Return a function that copies a run, changes one extension, and returns copy and original."""

    def spoil(file, extension, change):
        run = file.split("/")[0]
        # That run's SACC file has a singular covariance, which a new run must not match.
        left_out = shutil.ignore_patterns("sacc.fits") if run == "rotated" else None
        for folder in (tmp_path, tmp_path / "original"):
            shutil.copytree(stored / run, folder / run, ignore=left_out)
        with fits.open(tmp_path / f"{file}.fits", mode="update") as hdus:
            change(hdus[extension].data, hdus)
        return tmp_path / run, tmp_path / "original" / run

    return spoil


def scale_bb(factor, index="INDEX"):
    def change(matrix, hdus):
        is_bb = hdus[index].data["SPECTRUM"] == "BB"
        matrix[np.ix_(is_bb, is_bb)] *= factor

    return change


def scale_part(part, factor=1 + SHARE):
    def change(values, _):
        values[part] *= factor

    return change


@BOTH
@pytest.mark.parametrize(
    ("folder", "kind"),
    [
        ("splits/hybrid", "MONTE_CARLO"),
        ("splits/hybrid", "TRACE"),
        ("filtered/hybrid", "FISHER"),
        ("filtered/hybrid", "RESPONSE"),
        ("quadratic/quadratic", "EXACT"),
        ("quadratic/combined", "TRACE"),
    ],
)
def test_a_zero_bb_covariance_fails(spoilt, compare, folder, kind):
    with pytest.raises(AssertionError, match=rf"covariance\.fits {kind}"):
        compare(*spoilt(f"{folder}/covariance", kind, scale_bb(0)), 1e-10)


@BOTH
@pytest.mark.parametrize(
    ("file", "extension", "change"),
    [
        ("car/hybrid/covariance", "MONTE_CARLO", scale_bb(1 + SHARE)),
        ("car/hybrid/bandpower_windows", 1, scale_part((BB, 0, BB))),
        ("car/hybrid/bandpower_windows", 1, scale_part((BB, 0, EE), 1 + 1e-6)),
        ("car/hybrid/pseudo_spectra", 1, scale_part("BB")),
        ("car/hybrid/summary", 1, scale_part("BB_EXPECTED")),
        ("car/hybrid/spectra", 1, scale_part("BB_ERR")),
        ("car/hybrid/null_tests", 1, scale_part("CHI2")),
        ("car/hybrid/rotation", 1, scale_part("ALPHA")),
        ("car/theory", 1, scale_part("BB")),
        ("quadratic/quadratic/fit", 1, scale_part("VALUE")),
        ("quadratic/hybrid/spectra", 1, scale_part("BB_ERR")),
        ("quadratic/combined/covariance", "TRACE", scale_part((6, 6))),  # an exact BB band
        ("own_simulations/pure/coupling", "P_x_P_BB_EE", scale_part(9, 1 + 1e-6)),
        ("rotated/hybrid/splits", "sky/DIFF_1_2", scale_part("BB")),
    ],
)
def test_a_small_change_of_any_product_fails(spoilt, compare, file, extension, change):
    with pytest.raises(AssertionError, match=rf"{file.split('/')[-1]}\.fits"):
        compare(*spoilt(file, extension, change), 1e-10)


@BOTH
@pytest.mark.parametrize("stem", ["spectra", "simulations"])
@pytest.mark.parametrize("share", [SHARE, 1e-12])
def test_one_bb_band_power_is_held_to_its_sigma(stored, spoilt, compare, stem, share):
    sigma = fits.getdata(stored / "car/hybrid/spectra.fits")["BB_ERR"]

    def change(values, _):
        bands = values["BB"] if stem == "spectra" else values[7, BB]
        bands[0] += share * sigma[0]

    folders = spoilt(f"car/hybrid/{stem}", 1, change)
    if share < 1e-10:
        compare(*folders, 1e-10)
    else:
        with pytest.raises(AssertionError, match=stem):
            compare(*folders, 1e-10)


@pytest.mark.parametrize(
    ("file", "extension", "change"),
    [
        ("coadds/hybrid/covariance", "TRACE", scale_bb(1.2)),
        ("coadds/hybrid/split_covariance", "f093/DIFF_1_2/TRACE", scale_bb(0.8, 1)),
        ("rotated/hybrid/covariance", "TRACE", scale_bb(0.8)),
        ("quadratic/hybrid/covariance", "TRACE", scale_bb(1.2)),
        ("quadratic/hybrid/covariance", "TRACE_ERROR", scale_part(..., 4)),
        ("quadratic/hybrid/covariance", "TRACE_ERROR", scale_part(..., 0)),
        ("quadratic/hybrid/null_tests", 1, scale_part("CHI2", 1.5)),
        ("quadratic/hybrid/fit", 1, scale_part("ERROR", 1.2)),
    ],
)
def test_a_trace_beyond_its_sampling_error_fails(spoilt, file, extension, change):
    with pytest.raises(AssertionError, match=rf"{file.split('/')[-1]}\.fits"):
        assert_same_as_released(*spoilt(file, extension, change), 1e-10)


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("sacc", "covariance"),
        ("sacc_mflike", "window"),
        ("sacc_bbpower/cells_coadded", "leakage"),
        ("sacc_bbpower/cells_fiducial", "value"),
    ],
)
def test_a_small_change_of_bb_in_a_sacc_file_fails(stored, tmp_path, name, part):
    copy = shutil.copytree(stored / "coadds", tmp_path / "coadds")
    data = sacc.Sacc.load_fits(path := str(copy / f"hybrid/{name}.fits"))
    row = data.indices("cl_bb")[0]
    point, sigma = data.data[row], fits.getdata(copy / "hybrid/spectra.fits")["BB_ERR"][0]
    if part == "covariance":
        matrix = data.covariance.dense.copy()
        matrix[row, row] *= 1 + SHARE
        data.add_covariance(matrix, overwrite=True)
    elif part == "window":
        point.tags["window"].weight[:, 0] *= 1 + SHARE
    elif part == "leakage":
        point.tags["leakage"] += SHARE * sigma
    else:
        point.value += SHARE * sigma
    data.save_fits(path, overwrite=True)
    with pytest.raises(AssertionError, match=rf"{name}\.fits.* is off by"):
        assert_same_as_released(copy, stored / "coadds", 1e-10)


def test_a_later_release_may_add_only_the_named_files_and_restamp_its_cards(stored, tmp_path):
    copy = shutil.copytree(stored / "car", tmp_path / "car")
    for card, value in {"FORMAT": 2, "RUN_ID": "other"}.items():
        fits.setval(copy / "theory.fits", card, value=value, ext=1)
    for name in ("model.fits", "hybrid/noise_bias.fits"):
        shutil.copy(copy / "theory.fits", copy / name)
    assert_same_as_released(copy, stored / "car", 1e-10)
    extra = shutil.copy(copy / "theory.fits", copy / "hybrid/other.fits")
    with pytest.raises(AssertionError):
        assert_same_as_released(copy, stored / "car", 1e-10)
    extra.unlink()
    fits.setval(copy / "theory.fits", "DATA", value="mock", ext=1)
    with pytest.raises(AssertionError, match="DATA"):
        assert_same_as_released(copy, stored / "car", 1e-10)


def test_the_faint_end_of_a_steep_spectrum_counts():
    spectrum = np.arange(1.0, 100) ** -6
    with pytest.raises(AssertionError):
        assert_same_spectra(np.r_[spectrum[:-1], 0], spectrum)


def test_a_nan_is_never_close():
    with pytest.raises(AssertionError):
        assert_within([np.nan], [1.0], 1, 1e-10)
