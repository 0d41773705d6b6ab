"""Theory, beam, bin and catalogue files as people save them."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from comparing import assert_same_spectra
from hypothesis import given
from hypothesis import strategies as st
from running import read, refusal, run, small_config, stack, write_table, write_theory

from xpure import InputError
from xpure.formats.tables.beam_file import read_beam
from xpure.formats.tables.bins_file import read_edges
from xpure.formats.tables.by_format import read_table
from xpure.formats.tables.catalogue import read_catalogue
from xpure.formats.tables.theory_file import read_theory

ELL = np.arange(60.0)
DL = {
    "L": ELL,
    "TT": 1000 + ELL,
    "EE": 2 + ELL / 8,
    "BB": 0.5 + ELL / 64,
    "TE": 3 - ELL / 4,
    "TB": ELL / 16,
    "EB": -ELL / 128,
}
DL |= dict.fromkeys(("PP", "TP", "EP"), ELL + 7)
CL = {
    k: np.where(ELL > 1, v * 2 * np.pi / np.maximum(ELL * (ELL + 1), 1), 0) for k, v in DL.items()
}


def numbers(path):
    return np.array([c.cells for c in read_table(path, "key", str.isalpha).numeric()]).T


@given(
    rows=st.lists(
        st.lists(st.floats(-1e300, 1e300), min_size=3, max_size=3), min_size=1, max_size=6
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    separator=st.sampled_from([" ", "\t", ",", ", ", ";", "   "]),
    exponent=st.sampled_from("eEdD"),
    title=st.sampled_from(["", "# µK² café", "Spectra of run 3", "l,TT,EE"]),
)
def test_tables_read_back_however_they_are_saved(
    tmp_path, rows, encoding, newline, separator, exponent, title
):
    lines = [
        separator.join(f"{value:.17e}".replace("e", exponent) for value in row) for row in rows
    ]
    (tmp_path / "t.txt").write_bytes(newline.join([title, *lines, "", ""]).encode(encoding))
    assert numbers(tmp_path / "t.txt").tolist() == rows


@given(st.binary(max_size=60) | st.text("0123456789.,;-+eD# \t\nx", max_size=40).map(str.encode))
def test_any_bytes_give_a_table_or_a_clear_error(tmp_path, content):
    (tmp_path / "t.txt").write_bytes(content)
    try:
        assert np.isfinite(numbers(tmp_path / "t.txt")).all()
    except InputError as error:
        assert "t.txt" in str(error)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("2 1.5-299", [2, 1.5e-299]),
        ("2;1,5", [2, 1.5]),
        ('"2","1,5",,', [2, 1.5]),
        ("2\t−1e-3 # x", [2, -1e-3]),
    ],
)
def test_spellings_of_numbers(tmp_path, text, values):
    (tmp_path / "t.txt").write_text(text, encoding="utf-8")
    assert numbers(tmp_path / "t.txt").tolist() == [values]


@pytest.mark.parametrize(
    "text",
    ["2 1 3\n3 x 3", "2 1 3\n3 1", "2 1 3\n3 nan 1", "2,1,3\n3,,1", "#\n2 1o 3", "#\n2o\n60"],
)
def test_a_damaged_row_is_named(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    with pytest.raises(InputError, match="line 2"):
        numbers(tmp_path / "t.txt")


def save(path, names, header, first=2, scale=1, source=DL):
    columns = [ELL if name == "L" else source[name] * scale for name in names.split()]
    np.savetxt(path, np.array(columns).T[first:], header=header)


CLASS = "dimensionless total [l(l+1)/2pi] C_l's\nfor l=2 to 59\n\n1:l  2:TT  3:EE  4:TE  5:BB"
THEORY_FORMS = {
    "CAMB": ("L TT EE BB TE", "L TT EE BB TE", {"first": 1}),
    "CAMB without a header": ("L TT EE BB TE PP TP EP", "", {"first": 0}),
    "Planck": ("L TT TE EE BB PP", "L TT TE EE BB PP", {}),
    "CLASS": ("L TT EE TE BB", CLASS, {"scale": 2.7255e6**-2}),
    "CLASS as CAMB": (
        "L TT EE BB TE",
        "total [l(l+1)/2pi] C_l's (units: [microK]^2)\n1:l 2:TT 3:EE 4:BB 5:TE",
        {},
    ),
    "six spectra": ("L TT EE BB TE TB EB", "L TT EE BB TE TB EB", {}),
    "titled as C_l": ("L EE TT", "ell Cl_EE Cl_TT", {"source": CL}),
}


@pytest.mark.parametrize("form", THEORY_FORMS)
def test_text_theories(tmp_path, form):
    names, header, options = THEORY_FORMS[form]
    save(tmp_path / "cl.txt", names, header, **options)
    spectra = read_theory(tmp_path / "cl.txt", "theory", None, None, None)
    assert spectra.keys() == set(names.split()) - {"L", "PP", "TP", "EP"}
    assert all(
        np.allclose(values, CL[name], rtol=1e-12, atol=0) for name, values in spectra.items()
    )


@pytest.mark.parametrize("kind", [fits.BinTableHDU, fits.TableHDU])
def test_healpix_theories_put_tb_before_eb(tmp_path, kind):
    titles = {
        "TT": "TEMPERATURE",
        "EE": "GRADIENT",
        "BB": "CURL",
        "TE": "G-T",
        "TB": "C-T",
        "EB": "C-G",
    }
    form = "D" if kind is fits.BinTableHDU else "D24.15"
    kind.from_columns(
        [fits.Column(t, form, array=CL[s] / 1e12) for s, t in titles.items()]
    ).writeto(tmp_path / "cl.fits")
    with pytest.raises(InputError, match=r"theory\.unit"):
        read_theory(tmp_path / "cl.fits", "theory", None, None, None)
    spectra = read_theory(tmp_path / "cl.fits", "theory", None, None, "K^2")
    assert all(np.allclose(spectra[name], CL[name], rtol=1e-12, atol=0) for name in titles)


def test_theories_that_are_refused(tmp_path):
    path = tmp_path / "cl.txt"
    config = small_config(theory={"file": path})
    save(path, "L TT TE EE BB PP", "")
    refusal(tmp_path, config, "theory.columns")
    save(path, "L TT EE BB TE", "C_l\nL TT EE BB TE")
    refusal(tmp_path, config, "theory.quantity")
    write_theory(path, 59, TT=1000, EE=1, TE=np.where(ELL < 17, 0, 40))
    refusal(tmp_path, config, "l = 17", "TE^2")
    write_theory(path, 59, TT=1000, EE=10, BB=10, TE=90, TB=90, EB=-9)
    refusal(tmp_path, config, "l = 2 ")
    write_theory(path, 40, TT=1000)
    refusal(tmp_path, config, "theory.file", "lmax_signal")
    path.write_text("# L TT\n2 1\n3 1\n5 1\n")
    refusal(tmp_path, config, "l = 3 is followed by 5")


BEAM = hp.gauss_beam(np.radians(200 / 60), 59)


def test_beam_files(tmp_path):
    np.savetxt(tmp_path / "a.txt", np.array([ELL, BEAM, ELL]).T)
    np.savetxt(tmp_path / "b.txt", BEAM)
    hp.write_cl(tmp_path / "c.fits", BEAM)
    for name in ("a.txt", "b.txt", "c.fits"):
        assert np.allclose(read_beam(tmp_path / name, "beam", None, None), BEAM, rtol=1e-14, atol=0)
    tables = [
        fits.BinTableHDU.from_columns(
            [fits.Column(f"{s}_2_{s}", "60D", array=[BEAM ** (2 * n)])], name=s
        )
        for n, s in enumerate(("TT", "EE", "BB", "TE"), 1)
    ]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(tmp_path / "Wl.fits")
    assert np.allclose(
        read_beam(tmp_path / "Wl.fits", "beam", None, None), [BEAM, BEAM**2, BEAM**3], atol=0
    )


def test_a_longer_beam_is_cut_and_a_shorter_one_refused(tmp_path):
    config = small_config(
        maps={"A": {"beam": {"file": tmp_path / "b.txt"}, "noise": {"uK_arcmin": 3}}}
    )
    np.savetxt(tmp_path / "b.txt", BEAM)
    actual, expected = (
        stack(read(run(tmp_path, c), "summary"), "_FISHER") for c in (config, small_config())
    )
    assert_same_spectra(actual, expected)
    np.savetxt(tmp_path / "b.txt", BEAM[:40])
    refusal(tmp_path, config, "maps.A.beam.file", "lmax_signal")


@pytest.mark.parametrize(
    "text",
    ["4\n12\n20\n", "4, 12, 20", "lmin lmax\n4 11\n12 19", "4 12\n12 20", "4 11 7.5\n12 19 15.5"],
)
def test_bin_files(tmp_path, text):
    (tmp_path / "bins.txt").write_text(text)
    assert read_edges(tmp_path / "bins.txt", "bins") == [4, 12, 20]


@pytest.mark.parametrize("text", ["4 11\n14 19", "4\n12.5\n20"])
def test_bin_files_with_gaps_or_fractions(tmp_path, text):
    (tmp_path / "bins.txt").write_text(text)
    with pytest.raises(InputError, match=r"bins\.txt"):
        read_edges(tmp_path / "bins.txt", "bins")


@pytest.mark.parametrize(
    "text",
    [
        "30 20 60",
        "# lat lon radius_arcmin\n20 30 60",
        "RA_deg,Dec_deg,flux,radius_deg\n30,20,7,1",
        "name,lon,lat,radius\nCen A,30,20,60",
        "lon,lat,RADIUS [DEG]\n30,20,1",
        "longitude latitude radius_degrees\n30 20 1",
        "name\tlon\tlat\tradius\nCen A\t30\t20\t60",
    ],
)
def test_catalogues(tmp_path, text):
    (tmp_path / "c.csv").write_text(text)
    found = read_catalogue(tmp_path / "c.csv", "holes")
    assert np.ravel([found.lon_deg, found.lat_deg, found.radius_arcmin]).tolist() == [30, 20, 60]


def test_fits_catalogues_keep_their_units(tmp_path):
    columns = {"RA": np.array([1.0]), "DEC": np.array([0.5]), "RADIUS": np.array([0.25])}
    found = read_catalogue(
        write_table(tmp_path / "c.fits", columns, ["rad", "rad", "deg"]), "holes"
    )
    assert np.allclose(
        [found.lon_deg, found.lat_deg, found.radius_arcmin], [[57.29578], [28.64789], [15]]
    )
    with pytest.raises(InputError, match="unclear"):
        read_catalogue(write_table(tmp_path / "c.fits", columns, ["hour"]), "holes")


def test_a_beam_titled_as_a_square_needs_its_quantity(tmp_path):
    np.savetxt(tmp_path / "b.txt", np.array([ELL, BEAM**2]).T, header="l B_l^2")
    with pytest.raises(InputError, match=r"beam\.quantity"):
        read_beam(tmp_path / "b.txt", "beam", None, None)
    assert np.allclose(read_beam(tmp_path / "b.txt", "beam", None, "power"), BEAM, atol=0)


def test_catalogue_holes_are_cut_out(tmp_path):
    (tmp_path / "c.txt").write_text("glon glat\n30 20\n-100 -70\n")
    mask = {"holes": {"file": tmp_path / "c.txt", "radius_arcmin": 900}}
    out = run(tmp_path, small_config(mask=mask, windows=None, formalisms=["standard"]))
    lost = sum(
        len(hp.query_disc(16, hp.ang2vec(*c, lonlat=True), np.radians(15)))
        for c in ((30, 20), (-100, -70))
    )
    assert read(out, "summary", 1, "standard")["TT_FSKY"][0] == pytest.approx(1 - lost / 3072)
