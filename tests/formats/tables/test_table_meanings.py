"""No column, row, title or comment of a small table is dropped or misread in silence."""

import logging

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from running import read, refusal, run, small_config

from xpure import InputError
from xpure.formats.tables.beam_file import read_beam
from xpure.formats.tables.bins_file import read_edges
from xpure.formats.tables.catalogue import read_catalogue
from xpure.formats.tables.theory_file import read_theory
from xpure.formats.units import parse_unit

ELL = np.arange(8.0)
T, E, B = 1 - ELL / 64, 1 - ELL / 32, 1 - ELL / 16
TO_CL = 2 * np.pi / 6  # at l = 2


def beam(path, column=None, quantity=None):
    return read_beam(path, "beam", column, quantity).tolist()


def theory(path, columns=None, quantity=None, unit=None):
    return {
        name: cl[2] for name, cl in read_theory(path, "theory", columns, quantity, unit).items()
    }


def edges(path):
    return read_edges(path, "`bins.file`")


def holes(path):
    found = read_catalogue(path, "`holes.file`")
    columns = [found.lon_deg, found.lat_deg, found.radius_arcmin]
    return np.transpose([column for column in columns if column is not None]).tolist()


@pytest.fixture
def text(tmp_path):
    def write(content):
        (tmp_path / "t.txt").write_text(content, encoding="utf-8")
        return tmp_path / "t.txt"

    return write


@pytest.fixture
def warned(caplog):
    """The warnings since the last call."""

    def take():
        found = " ".join(r.getMessage() for r in caplog.records if r.levelno == logging.WARNING)
        caplog.clear()
        return found

    return take


def save(path, *tables, units=None):
    """Tables as {title: values}, in the form that the suffix names."""
    if path.suffix == ".fits":
        hdus = [
            fits.BinTableHDU.from_columns(
                [fits.Column(k, "D", (units or {}).get(k), array=v) for k, v in table.items()]
            )
            for table in tables
        ]
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    elif path.suffix == ".npz":
        np.savez(path, **tables[0])
    else:
        np.savetxt(path, np.transpose(list(tables[0].values())), header=" ".join(tables[0]))
    return path


@pytest.mark.parametrize("suffix", [".txt", ".fits", ".npz"])
@pytest.mark.parametrize(
    ("table", "fields"),
    [
        ({"ell": ELL, "T": T, "P": E}, [T, E, E]),
        ({"b_B": B, "b_T": T, "l": ELL, "b_E": E}, [T, E, B]),
        ({"POLARIZATION": E, "TEMPERATURE": T}, [T, E, E]),
        ({"l": ELL, "bl": T, "bl_pol": E, "bl_err": B}, [T, E, E]),
        ({"l": ELL, "T": T, "E": E, "B": B, "TE": T * E}, [T, E, B]),
        ({"l": ELL, "sigma": E, "B": T}, [T, T, T]),
    ],
)
def test_each_field_takes_its_beam(tmp_path, warned, suffix, table, fields):
    assert beam(save(tmp_path / f"b{suffix}", table)) == np.array(fields).tolist()
    assert not warned()


def test_further_beams_are_named(tmp_path, warned):
    np.savetxt(tmp_path / "b.txt", np.c_[ELL, T, E])
    assert beam(tmp_path / "b.txt") == [T.tolist()] * 3
    assert "column 3. Set `beam.column`" in warned()
    assert beam(tmp_path / "b.txt", "3") == [E.tolist()] * 3 and not warned()
    assert beam(save(tmp_path / "b.fits", {"T": T}, {"P": E})) == [T.tolist()] * 3
    assert "extension 2" in warned()


def test_quickpol_leakage_is_named_and_its_columns_are_powers(tmp_path, warned):
    path = save(tmp_path / "Wl.fits", {"TT_2_TT": T**2, "TT_2_EE": B / 99}, {"EE_2_EE": E**2})
    assert beam(path) == np.array([T, E, E]).tolist()
    assert "TT_2_EE" in warned()
    assert beam(path, None, "power")[1] == E.tolist() and not warned()
    assert beam(path, "TT_2_TT") == [T.tolist()] * 3


@pytest.mark.parametrize("comment", ["the power window W_l", "b(l)^2 at 90 GHz", "l b2"])
def test_a_beam_that_speaks_of_squares(text, warned, comment):
    assert beam(text(f"# {comment}\n0 1\n1 0.25"))[0] == [1, 0.25]
    assert "`beam.quantity`" in warned()


def test_harmless_comments_give_no_warning(text, warned):
    comment = "# b_l = exp(-l(l+1) sigma^2/2), for the power spectrum\n#N/A marks no gap here\n"
    assert beam(text(comment + "ell,col2\n0,1\n1,0.25"))[0] == [1, 0.25]
    assert not warned()


def test_real_files_read_quietly(data, warned):
    path = data / "so_sat_beam_MF1.txt"
    assert beam(path) == [np.loadtxt(path)[:, 1].tolist()] * 3
    assert theory(data / "ffp10_lensedCls.dat")["EE"] == pytest.approx(0.03461 * TO_CL)
    assert theory(data / "wmap7_bestfit_cl.fits").keys() == {"TT", "EE", "BB", "TE"}
    assert not warned()


BAD_CELLS = [
    "nan", "-NaN", "inf", "1e+999", "#N/A", "#DIV/0!", "#VALUE!", "#NAME?", "#WERT!", "Err:502",
    "NA", "-1.#IND", "--",
]  # fmt: skip


@pytest.mark.parametrize("cell", BAD_CELLS)
def test_a_bad_first_row_is_named(text, cell):
    for reader, content, place in (
        (beam, "{0}\n1\n0.9", "line 1, column 1"),
        (beam, "# l b\n0 {0}\n1 0.9", "line 2, column 2"),
        (beam, "l;b\n{0};{0}\n1;0,9", "line 2, column 1"),
        (edges, "lmin,lmax\n{0},15\n16,29", "line 2, column 1"),
        (theory, "L\tTT\n1\t{0}\n2\t5", "line 2, column 2"),
        (holes, "name,lon,lat,note\nA,{0},{0},ok\nB,3,4,ok", "line 2, column 2"),
    ):
        with pytest.raises(InputError, match=place) as caught:
            reader(text(content.format(cell)))
        assert repr(cell) in str(caught.value)


@pytest.mark.parametrize(
    ("reader", "content", "phrase"),
    [
        (beam, "0\n1 0.9\n2 0.8", "line 1 has 1 columns"),
        (beam, "0 1\n1 0.9 7\n2 0.8", "line 2 has 3 columns"),
        (beam, "l b\n0 1\n1 0.9 oops\n2 0.8", "line 3, column 3: 'oops'"),
        (beam, "0 1\n\n# gap\n2 0.8", "line 4: l = 0 is followed by 2"),
        (beam, '""\n1\n0.9', "line 1"),
        (beam, "l\tT\tP\n0\t\t1\n1\t\t0.9", "line 2, column 2 .`T`.: the cell is empty"),
        (beam, "l,b,err\n0,,1\n1,,0.9", "column 2 .`b`.: the cell is empty"),
        (theory, "L\tTT\tEE\tBB\tTE\tPP\n2\t9\t\t3\t2\t1", "`EE`.: the cell is empty"),
        (theory, "L,TT,EE\n2,9,\n3,9,1", "line 2, column 3"),
        (edges, "2 9\n10 19\n25 29\n30 39", "line 3"),
        (edges, "centre\n10\n20\n30", "does not name edges"),
        (holes, "lon,lat\n\n1,2\n3,99", "line 4"),
        (holes, "name,lon,lat\nA,1,2\nB,3,4\nTotal,4,6", "line 4 sums up"),
        (holes, "theta phi\n1 2", "cannot tell"),
        (holes, "# lat and lon of sources\n1 2", "cannot tell"),
        (holes, "name lon lat\n3C 84 50 13", "cannot tell"),
        (holes, "RA [h],Dec\n1,2", "unclear"),
    ],
)
def test_errors_name_the_place(text, reader, content, phrase):
    with pytest.raises(InputError, match=phrase):
        reader(text(content))


@pytest.mark.parametrize(
    ("reader", "content", "phrase"),
    [
        (beam, "1\n0.9\n\n0.7", "line 3 is skipped"),
        (beam, "0\n1\n0.9", "pandas"),
        (beam, "l,T,P\n0,1,\n1,0.9,", "no values under P"),
        (edges, "lmin lmax\ntwo 15\n16 29\n30 43", "line 2 is taken for a title"),
        (edges, "lmin lmax weight\n2 15 0.5\n16 29 1", "`weight`"),
        (theory, "# L TT EE BB TE PP\n2 9 3 2 1", "6 titles"),
        (theory, "2\t9\t\t3\t2\t1", "empty column"),
        (theory, "L TT E_modes\n2 9 3", "(`E_modes`). Name"),
        (theory, "# C_l, not D_l\nL TT\n2 9", "`theory.quantity`"),
        (theory, "# raw C(l)\nL TT\n2 9", "`theory.quantity`"),
        (theory, "# all in mK\nL TT\n2 9", "`theory.unit`"),
        (theory, "L TT\n2 9\n# K^2", "`theory.unit`"),
        (holes, "# angles in radians\n1 0.5", "says rad"),
        (holes, "# radius in degrees\nlon lat radius\n1 2 3", "says deg"),
        (holes, "# the third is the diameter\n1 2 3", "diameter_arcmin"),
        (holes, "x y flux\n1 2 3", "`flux`"),
        (holes, "ra dec glon glat\n1 2 3 4", "(`ra`), column 2 (`dec`)"),
    ],
)
def test_doubts_are_voiced(text, warned, reader, content, phrase):
    reader(text(content))
    assert phrase in warned()


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("# in Kelvin squared\nL TT\n2 9e-12", {"TT": 9 * TO_CL}),
        ("# in $\\mu K^{2}$\nL TT PP\n2 9 1", {"TT": 9 * TO_CL}),
        ("L,TT [mK^2],EE [uK^2]\n2,9e-6,3", {"TT": 9 * TO_CL, "EE": 3 * TO_CL}),
        ("L,TT,EE\n-,K2,mK2\n2,9e-12,3e-6", {"TT": 9 * TO_CL, "EE": 3 * TO_CL}),
        ("BB_Cl ell Dl_TT\n3 2 9", {"TT": 9 * TO_CL, "BB": 3}),
        (",ell,TT,,EE\n0,2,9,,3\n1,3,9,,3", {"TT": 9 * TO_CL, "EE": 3 * TO_CL}),
        ("L\tTT\tEE\n2\t\t9\t3\n3\t9\t3", {"TT": 9 * TO_CL, "EE": 3 * TO_CL}),
    ],
)
def test_theories_by_their_titles(text, warned, content, expected):
    assert theory(text(content)) == pytest.approx(expected)
    assert not warned()


def test_fits_theories_have_a_unit_for_each_column(tmp_path, warned):
    table = {"TT": 9e-6 + 0 * T, "EE": 3 + 0 * T}
    path = save(tmp_path / "cl.fits", table, table, units={"TT": "mK^2", "EE": "uK^2"})
    assert theory(path) == pytest.approx({"TT": 9, "EE": 3})
    assert "extension 2" in warned()
    chosen = read_theory(path, "theory", ["TT", "unused"], None, None, extension="1")
    assert list(chosen) == ["TT"] and chosen["TT"][2] == pytest.approx(9) and not warned()


def test_healpy_puts_eb_before_tb(tmp_path, warned):
    t, e, b = alms = np.random.default_rng(1).normal(size=(3, hp.Alm.getsize(4))) + 0j
    hp.write_cl(tmp_path / "cl.fits", hp.alm2cl(alms))
    found = theory(tmp_path / "cl.fits", unit="uK")
    assert (found["TB"], found["EB"]) == pytest.approx((hp.alm2cl(t, b)[2], hp.alm2cl(e, b)[2]))
    assert "`theory.columns`" in warned()
    other = theory(tmp_path / "cl.fits", ["TT", "EE", "BB", "TE", "TB", "EB"], unit="uK")
    assert other["TB"] == found["EB"] and not warned()


@pytest.mark.parametrize(
    ("spelling", "scale"),
    [
        ("Kelvin-squared", 1e6),
        ("square kelvins", 1e6),
        ("K_CMB squared", 1e6),
        ("mK*mK", 1e3),
        ("microKelvin**2", 1),
        (r"$\mu\mathrm{K}^{2}$", 1),
    ],
)
def test_spellings_of_squared_units(spelling, scale):
    assert parse_unit(spelling) == (scale, 2)


@pytest.mark.parametrize("spelling", ["K_RJ squared", "squared", "K^2 squared", "mK*K", "deg"])
def test_other_units_are_not_guessed(spelling):
    assert parse_unit(spelling) is None


@pytest.mark.parametrize("suffix", [".txt", ".fits", ".npz"])
@pytest.mark.parametrize(
    "table",
    [
        {"lmax": [11, 19], "lmin": [4, 12]},
        {"bin_center": [7.5, 15.5], "bin_high": [11, 19], "bin_low": [4, 12]},
        {"n": [1, 2], "right": [12, 20], "width": [8, 8], "left": [4, 12]},
        {"bpw_edges": [4, 12, 20]},
    ],
)
def test_bins_by_their_titles(tmp_path, warned, suffix, table):
    assert edges(save(tmp_path / f"bins{suffix}", table)) == [4, 12, 20]
    assert not warned()


def test_one_titled_band_holds_its_last_l(text):
    assert edges(text("lmax,lmin\n11,4")) == [4, 12]


def test_a_comment_is_no_title(text):
    assert edges(text("# band edges\n4 11\n12 19")) == [4, 12, 20]
    assert edges(text("#,lmin,lmax\n4,\t11,\n12,\t19,\n,\t,")) == [4, 12, 20]
    assert edges(text("# min and max\n4 11 7.5\n12 19 15.5")) == [4, 12, 20]
    assert edges(text("bins of width 8\n4\n12\n20")) == [4, 12, 20]
    for titles in ("# the pol beam", "l b e"):
        assert beam(text(f"{titles}\n0 1 0.01\n1 0.9 0.02")) == [[1, 0.9]] * 3
    assert holes(text("# the latest list, longer\n1 2")) == [[1, 2]]


def test_numpy_files(tmp_path):
    np.save(tmp_path / "bins.npy", [[4, 11], [12, 19]])
    assert edges(tmp_path / "bins.npy") == [4, 12, 20]
    np.savez(tmp_path / "bins.npz", edges=np.array([4, 12, None]))
    with pytest.raises(InputError, match="Python objects"):
        edges(tmp_path / "bins.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "bins.npz").read_bytes()[:60])
    with pytest.raises(InputError, match="damaged"):
        edges(tmp_path / "cut.npz")


@pytest.mark.parametrize(
    ("keys", "last"), [({"lmax": 35}, 29), ({"lmax_signal": 29}, 29), ({}, 39)]
)
def test_a_bin_file_is_cut_to_the_run(tmp_path, text, keys, last):
    path = text("".join(f"{low} {low + 9} {low + 4.5}\n" for low in range(0, 900, 10)))
    out = run(tmp_path, small_config(bins=path, formalisms=["standard"], **keys))
    table = read(out, "summary", 1, "standard")
    assert table["ELL_MIN"].tolist() == [2, *range(10, last, 10)]
    assert table["ELL_MAX"][-1] == last
    assert "reaches l = 899, and is cut" in (out / "run.log").read_text(encoding="utf-8")


def test_bins_that_cannot_be_cut(tmp_path, text):
    refusal(tmp_path, small_config(bins=text("0 100 200"), lmax=30), "`bins.file`", "`lmax`")


@pytest.mark.parametrize(
    "content",
    [
        "Remarks,lat,Object,lon,radius,flag\nseen twice,20,Tau A,30,60,ok",
        'name,lon,lat,radius,remark\n"Crab, M 1",30,20,60,bright; see "#4"',
        "name,lon,lat,radius,flux\nsource #3,30,20,60,#N/A",
        "name,lon,lat,radius\n,30,20,60",
        "name lon lat radius remark\nTau A 30 20 60 seen by all",
        'name lon lat radius\n"3C 84" 30 20 60',
        "name\tlat\tlon\tradius\nM 87\t20,0\t30,0\t60",
        "Tau A,30,20,60,bright,checked,twice",
        "RAJ2000 DEJ2000 diameter_deg\n30 20 2",
        "lon lat radius\n[deg] [deg] [arcsec]\n30 20 3600",
        "# lon and lat in degrees, radius in arcmin\n30 20 60",
    ],
)
def test_catalogues_with_words(text, warned, content):
    assert np.ravel(holes(text(content))) == pytest.approx([30, 20, 60])
    assert not warned()


def test_the_unit_in_one_title_says_nothing_of_the_others(text, warned):
    assert np.ravel(holes(text("# ra dec radius_arcmin\n30 20 60"))) == pytest.approx([30, 20, 60])
    assert not warned()


def test_a_comment_gives_the_frame(text):
    assert read_catalogue(text("# Galactic coordinates\n1 2"), "key").frame == "galactic"
    assert read_catalogue(text("# off the Galactic plane\n1 2"), "key").frame is None


CELLS = st.sampled_from(
    [
        "0",
        "1",
        "2",
        "0.5",
        "",
        "nan",
        "#N/A",
        "#",
        "x",
        '"',
        "l",
        "T",
        "P",
        "TT",
        "lon",
        "lat",
        "[",
        "lmin",
    ]
)


@given(rows=st.lists(st.lists(CELLS, max_size=4), max_size=4), separator=st.sampled_from(" ,;\t"))
def test_any_cells_give_numbers_or_a_clear_error(text, rows, separator):
    path = text("\n".join(separator.join(row) for row in rows))
    for reader in (
        beam,
        edges,
        holes,
        lambda p: [*read_theory(p, "theory", None, None, None).values()],
    ):
        try:
            assert np.isfinite(reader(path)).all()
        except InputError as error:
            assert "t.txt" in str(error)
