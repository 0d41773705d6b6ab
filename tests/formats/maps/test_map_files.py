"""Maps, masks and noise files as surveys write them: the same result, or a clear refusal."""

import gzip
from types import SimpleNamespace

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from comparing import assert_same_spectra
from running import (
    cap_mask,
    correlated_maps,
    healpy_sky,
    observed,
    read,
    refusal,
    run,
    small_config,
    stack,
    write_stokes,
    write_table,
)

import xpure
from xpure.formats.maps import healpix_file

NPIX = 3072
MAPS = np.round(64 * correlated_maps(16)) / 64  # exact in every number type used here
MASK = cap_mask(16)
T, Q, U = MAPS
ONES = np.ones(NPIX)
INSIDE = np.random.default_rng(0).permutation(np.flatnonzero(MASK))
COVARIANCE = dict(
    zip(
        ("II", "IQ", "IU", "QQ", "QU", "UU"),
        np.outer([9, 1, -2, 3, 1, 4], 1 + np.arange(NPIX) % 7.0),
    )
)


def nested(values):
    return hp.reorder(values, r2n=True)


def config_for(file, mask=None, **keys):
    return small_config(nside=None, maps={"A": {"file": file, **keys}}) | (
        {"mask": mask} if mask else {}
    )


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    file, covariance = (
        write_stokes(folder / "map.fits", MAPS),
        write_table(folder / "cov.fits", COVARIANCE, "uK^2"),
    )
    return SimpleNamespace(
        file=file,
        spectra=observed(run(folder, config_for(file))),
        debiased=observed(run(folder, config_for(file, noise={"covariance": covariance}))),
    )


def wmap(path):
    names = ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION", "N_OBS")
    units = ["mK", "mK,thermodynamic", "mK,thermodynamic", "counts"]
    write_table(path, dict(zip(names, nested([*MAPS / 1e3, ONES]))), units, ORDERING="NESTED")
    fits.append(path, np.rec.fromarrays([ONES, ONES], names="N_OBS,QQ"))


def cut_sky(path):
    hdus = fits.HDUList([fits.PrimaryHDU()])
    for values, pixels in zip(MAPS, (INSIDE, INSIDE[::-1], np.sort(INSIDE))):
        columns = {
            "PIXEL": pixels,
            "SIGNAL": values[pixels],
            "N_OBS": pixels,
            "SERROR": 1.0 * pixels,
        }
        hdus.append(
            fits.open(
                write_table(
                    path.with_name(f"{len(hdus)}.fits"),
                    columns,
                    ["", "uK"],
                    NSIDE=16,
                    INDXSCHM="EXPLICIT",
                )
            )[1]
        )
    hdus.writeto(path)


def gzipped(path):
    path.write_bytes(gzip.compress(write_stokes(path, MAPS).read_bytes()))


def scaled_integers(path):
    write_stokes(path, (64 * (MAPS - 5)).astype(np.int16))
    for n in (1, 2, 3):
        fits.setval(path, f"TSCAL{n}", value=1 / 64, ext=1)
        fits.setval(path, f"TZERO{n}", value=5, ext=1)


def by_healpy(**options):
    return lambda path: hp.write_map(
        path, np.where(MASK, MAPS, hp.UNSEEN), column_units="uK_CMB", dtype=np.float32, **options
    )


SAME_MAP = {
    "WMAP": wmap,
    "Planck": lambda p: write_table(
        p,
        {"I_Stokes": T / 1e6, "Q_Stokes": Q / 1e6, "U_Stokes": U / 1e6, "TMASK": MASK.astype("u1")},
        ["K_CMB", "Kcmb", "K_CMB"],
        POLCCONV="COSMO",
        COORDSYS="GALACTIC",
        NPIX=7,
    ),
    "Fortran": lambda p: write_table(
        p,
        {"TEMPERATURE": T, "Q-POLARISATION": Q, "U-POLARISATION": U},
        ["muK", "unknown"],
        COORDSYS="unknown",
    ),
    "shuffled columns": lambda p: write_table(p, {"HITS": ONES, "U": U, "T": T, "Q": Q}, "uK"),
    "NEST": lambda p: write_stokes(p, nested(MAPS), ORDERING="NEST"),
    "IAU": lambda p: write_stokes(p, [T, Q, -U], POLCCONV="IAU"),
    "big-endian float32": lambda p: write_stokes(p, MAPS.astype(">f4")),
    "NaN outside": lambda p: write_stokes(p, np.where(MASK, MAPS, np.nan)),
    "no NSIDE": lambda p: write_stokes(p, MAPS, NSIDE=None),
    "partial, unsorted, nested": lambda p: write_table(
        p,
        {
            "PIXEL": hp.ring2nest(16, INSIDE).astype("u4"),
            "T": T[INSIDE],
            "Q": Q[INSIDE],
            "U": U[INSIDE],
        },
        ["", "uK"],
        NSIDE=16,
        INDXSCHM="EXPLICIT",
        ORDERING="NESTED",
    ),
    "cut sky": cut_sky,
    "gzip": gzipped,
    "scaled integers": scaled_integers,
    "healpy": by_healpy(),
    "healpy, partial": by_healpy(partial=True),
}


@pytest.mark.parametrize("form", SAME_MAP)
def test_every_form_of_a_map_gives_the_same_result(tmp_path, monkeypatch, clean, form):
    monkeypatch.setattr(healpix_file, "CHUNK_BYTES", 5000)
    SAME_MAP[form](tmp_path / "é map.fits")
    assert_same_spectra(observed(run(tmp_path, config_for(tmp_path / "é map.fits"))), clean.spectra)


def test_stokes_parameters_in_separate_files(tmp_path, clean):
    files = {
        "T": write_table(tmp_path / "t.fits", {"TEMPERATURE": T / 1e6, "HITS": ONES}, ["K", ""]),
        "Q": write_table(tmp_path / "q.fits", {"T": nested(Q)}, "uK", ORDERING="NESTED"),
        "U": write_table(tmp_path / "u.fits", {"U_STOKES": -U}, "uK", POLCCONV="IAU"),
    }
    for file in (list(files.values()), dict(reversed(files.items()))):
        assert_same_spectra(observed(run(tmp_path, config_for(file))), clean.spectra)
    refusal(tmp_path, config_for([files[x] for x in "TUQ"]), "stands for Q", "order T, Q, U")
    coarse = write_table(tmp_path / "coarse.fits", {"T": T[:768]}, "uK")
    refusal(tmp_path, config_for([coarse, files["Q"], files["U"]]), "differ in pixels")


def test_maps_in_numpy_files(tmp_path, clean):
    file = tmp_path / "map.npy"
    np.save(file, MAPS.T / 1e3)
    refusal(tmp_path, config_for(file), "maps.A.unit")
    out = run(tmp_path, config_for(file, unit="mK"))
    assert_same_spectra(observed(out), clean.spectra)
    assert "maps.A.ordering" in xpure.load(out).warnings[0]
    np.save(file, nested(MAPS))
    out = run(tmp_path, config_for(file, unit="uK", ordering="nested"))
    assert_same_spectra(observed(out), clean.spectra)
    file.write_bytes(file.read_bytes()[:-100])
    refusal(tmp_path, config_for(file, unit="uK"), "cut short")
    np.save(file, np.array([{"T": T}]), allow_pickle=True)
    refusal(tmp_path, config_for(file, unit="uK"), "more than numbers")


def test_columns_that_may_matter_are_not_dropped_in_silence(tmp_path, clean):
    file = write_table(tmp_path / "map.fits", {"TEMPERATURE": T, "POL": Q}, "uK")
    assert "without its POL" in xpure.load(run(tmp_path, config_for(file))).warnings[0]
    columns = {"II": ONES, "QQ": ONES, "UU": ONES, "CROSS": ONES / 2}
    noise = {"covariance": write_table(tmp_path / "cov.fits", columns, "uK^2")}
    warnings = xpure.load(run(tmp_path, config_for(clean.file, noise=noise))).warnings
    assert "CROSS is not understood" in warnings[0]


SETTLED_BY_A_KEY = {
    "unit": (lambda p: write_stokes(p, MAPS / 1e3, "unknown"), "mK"),
    "unit ": (lambda p: write_stokes(p, MAPS / 4, "MJy/sr"), 4),
    "unit  ": (lambda p: write_stokes(p, MAPS / 2, "uK_RJ"), 2),
    "ordering": (lambda p: write_stokes(p, nested(MAPS), ORDERING=None), "nested"),
    "convention": (lambda p: write_stokes(p, [T, Q, -U], POLCCONV="odd"), "IAU"),
    "columns": (lambda p: write_table(p, {"c": U, "a": T, "b": Q}, "uK"), ["a", 3, "C"]),
    "columns ": (lambda p: write_table(p, {"I": T, "POL1": Q, "POL2": U}, "uK"), [1, 2, 3]),
}


@pytest.mark.parametrize("case", SETTLED_BY_A_KEY)
def test_an_ambiguous_map_names_the_key_that_settles_it(tmp_path, clean, case):
    write, value = SETTLED_BY_A_KEY[case]
    file, key = write(tmp_path / "map.fits"), case.strip()
    refusal(tmp_path, config_for(file), f"maps.A.{key}")
    assert_same_spectra(observed(run(tmp_path, config_for(file, **{key: value}))), clean.spectra)


def test_the_log_says_what_was_assumed(tmp_path):
    wmap(tmp_path / "map.fits")
    log = (run(tmp_path, config_for(tmp_path / "map.fits")) / "run.log").read_text()
    assert all(
        fact in log for fact in ("NESTED", "1 unit = 1000 uK", "COSMO assumed", "frame not stated")
    )


@pytest.mark.parametrize("convention", ["COSMO", "IAU"])
def test_covariance_and_hits_in_the_map_file(tmp_path, clean, convention):
    flip = -1 if convention == "IAU" else 1
    columns = {
        "I_STOKES": T / 1e6,
        "Q_STOKES": Q / 1e6,
        "U_STOKES": flip * U / 1e6,
        "HITS": 1 / COVARIANCE["II"],
    }
    columns |= {f"{k}_COV": v / 1e12 * flip ** k.count("U") for k, v in COVARIANCE.items()}
    units = ["Kcmb"] * 3 + [""] + ["Kcmb^2", "(K_CMB)^2"] * 3
    file = write_table(
        tmp_path / "hfi.fits",
        {k: nested(v) for k, v in columns.items()},
        units,
        ORDERING="NESTED",
        POLCCONV=convention,
    )
    assert_same_spectra(
        observed(run(tmp_path, config_for(file, noise={"covariance": file}))), clean.debiased
    )
    from_hits = observed(run(tmp_path, config_for(file, noise={"uK_per_hit": 1, "hits": file})))
    assert_same_spectra(from_hits[0], clean.debiased[0])


def test_maps_with_temperature_or_polarisation_alone(tmp_path, clean):
    maps = {
        "P": {
            "file": write_table(
                tmp_path / "p.fits", {"Q_POLARISATION": Q, "U_POLARISATION": U}, "uK"
            )
        },
        "T": {
            "file": write_table(
                tmp_path / "t.fits", {"I_STOKES": T, "HITS": ONES, "II_COV": ONES}, "uK"
            )
        },
    }
    out = run(
        tmp_path,
        small_config(maps=maps, simulations={"count": 12}, covariance={"probes": 1}, plots=True),
    )
    assert read(out, "spectra", "P_x_T").names[3:] == ["ET", "BT", "ET_ERR", "BT_ERR"]
    for pair, rows in (("T_x_T", [0]), ("P_x_P", [1, 2, 5]), ("P_x_T", [3, 4])):
        assert_same_spectra(observed(out, pair), clean.spectra[rows])


SAME_MASK = {
    "byte": ({"TMASK": MASK.astype("u1"), "PMASK": MASK.astype("u1")}, {}, None),
    "logical": ({"MASK": MASK > 0}, {}, None),
    "BICEP": ({"AP_MASK": np.where(MASK, 1, np.nan)}, {}, None),
    "nested": ({"I": nested(MASK)}, {"ORDERING": "NESTED"}, None),
    "partial": (
        {"PIXEL": INSIDE, "SIGNAL": MASK[INSIDE]},
        {"NSIDE": 16, "INDXSCHM": "EXPLICIT"},
        None,
    ),
    "WMAP": ({"TEMPERATURE": T, "N_OBS": MASK}, {}, "N_OBS"),
    "Planck Galactic": ({"GAL020": cap_mask(16, 30), "GAL040": MASK}, {}, "GAL040"),
}


@pytest.mark.parametrize("form", SAME_MASK)
def test_every_form_of_a_mask(tmp_path, clean, form):
    columns, cards, column = SAME_MASK[form]
    file = write_table(tmp_path / "mask.fits", columns, **cards)
    if column:
        refusal(tmp_path, config_for(clean.file, {"file": file}), "mask.column", column)
    out = run(tmp_path, config_for(clean.file, {"file": file, "column": column}))
    assert_same_spectra(observed(out), clean.spectra)


@pytest.mark.parametrize(
    ("marker", "cards"),
    [(np.nan, {}), (hp.UNSEEN, {}), (hp.UNSEEN / -1e6, {}), (-999, {"BAD_DATA": -999.0})],
)
def test_bad_pixels_inside_the_mask(tmp_path, clean, marker, cards):
    maps, mask = MAPS.astype(np.float32), MASK.copy()
    maps[:, INSIDE[:7]], mask[INSIDE[:7]] = marker, 0
    file = write_stokes(tmp_path / "map.fits", maps, **cards)
    refusal(tmp_path, config_for(file), "7 pixels", "maps.A.bad_pixels")
    expected = run(
        tmp_path, config_for(clean.file, write_table(tmp_path / "mask.fits", {"MASK": mask}))
    )
    assert_same_spectra(
        observed(run(tmp_path, config_for(file, bad_pixels="mask"))), observed(expected)
    )


def test_files_that_are_no_maps(tmp_path, clean):
    path = tmp_path / "bad.fits"
    fits.writeto(path, np.ones((20, 30)))
    refusal(tmp_path, config_for(path), "not a HEALPix table")
    path.write_bytes(clean.file.read_bytes()[:20000])
    refusal(tmp_path, config_for(path), "cut short")
    path.write_text("T Q U")
    refusal(tmp_path, config_for(path), "not a FITS file")
    twice = np.append(INSIDE, INSIDE[0])
    refusal(
        tmp_path,
        config_for(write_table(path, {"PIXEL": twice, "T": T[twice]}, "uK", NSIDE=16)),
        "twice",
    )
    refusal(tmp_path, config_for(clean.file, write_table(path, {"I": T})), "negative")
    swapped = COVARIANCE | {"IQ": 9 * COVARIANCE["II"]}
    refusal(
        tmp_path,
        config_for(clean.file, noise={"covariance": write_table(path, swapped, "uK^2")}),
        "not a covariance",
    )


def test_monopole_and_dipole_removal_equals_healpy(tmp_path):
    x, _, z = hp.pix2vec(16, np.arange(NPIX))
    t = T + 500 + 3000 * x - 700 * z
    file = write_stokes(tmp_path / "map.fits", [t, Q, U])
    for name, remove in (("monopole", hp.remove_monopole), ("dipole", hp.remove_dipole)):
        expected = write_stokes(
            tmp_path / "expected.fits", [np.asarray(remove(np.where(MASK, t, hp.UNSEEN))), Q, U]
        )
        outputs = (run(tmp_path, c) for c in (config_for(file, remove=name), config_for(expected)))
        assert_same_spectra(*(stack(read(out, "pseudo_spectra")) for out in outputs), 1e-8)


def test_map_or_mask_can_move_to_the_other_frame(tmp_path):
    to_celestial = hp.Rotator(coord="GC")
    cls = np.zeros((3, 3, 17))
    cls[..., 2:] = np.array([[9, 2, 1], [2, 2, 0.5], [1, 0.5, 1]])[..., None]
    maps = healpy_sky(cls, 32, np.random.default_rng(1))
    file = write_stokes(tmp_path / "map.fits", maps, COORDSYS="G")
    celestial = cap_mask(32, 60, *to_celestial(30, 20, lonlat=True))
    config = config_for(
        file, write_table(tmp_path / "mask.fits", {"MASK": celestial}, COORDSYS="C")
    )
    bins = {"bins": {"edges": [2, 9, 17], "guard": False}, "lmax_signal": 20}
    expected = observed(run(tmp_path, config_for(file) | bins))
    for frame in ("galactic", "equatorial"):
        # The two masks differ along their edge by up to a pixel, an eighth of the taper.
        assert_same_spectra(
            observed(run(tmp_path, config | bins | {"convert": {"frame": frame}})), expected, 0.1
        )


def test_a_map_that_is_already_multiplied_by_its_window(tmp_path, clean):
    window = MASK * np.linspace(0.1, 1, NPIX)
    windows = {
        "standard": {"kind": "files", "spin0": write_table(tmp_path / "w.fits", {"W": window})}
    }
    config = config_for(write_stokes(tmp_path / "map.fits", MAPS * window), premultiplied=True)
    refusal(tmp_path, config, "premultiplied", "formalisms")
    standard = {"formalisms": ["standard"], "windows": windows}
    actual, expected = (
        observed(run(tmp_path, c | standard), 1, "standard")
        for c in (config, config_for(clean.file))
    )
    assert_same_spectra(actual, expected)


def test_separate_files_cannot_stand_twice_or_for_t(tmp_path):
    t, q = (write_table(tmp_path / f"{x}.fits", {"T": v}, "uK") for x, v in zip("tq", MAPS))
    both = write_table(tmp_path / "qu.fits", {"Q": Q, "U": U}, "uK")
    refusal(tmp_path, config_for([t, both]), "t.fits", "stands for Q", "qu.fits")
    refusal(tmp_path, config_for([t, q, q]), "same column")
    run(tmp_path, config_for([t, both, both]))


def test_a_borrowed_unit_of_separate_files_gives_a_warning(tmp_path):
    files = [
        write_table(tmp_path / f"{x}.fits", {x: values}, unit)
        for x, values, unit in zip("TQU", MAPS, ("uK", "uK", ""))
    ]
    assert "no unit for U" in xpure.load(run(tmp_path, config_for(files))).warnings[0]
