"""Whole analyses of CAR patches, on skies that pixell draws and filters."""

import healpy as hp
import numpy as np
import pytest
from car import averaged, draw, fourier_filtered, geometry, on_pixels, red_spectra, six
from comparing import assert_same_results, assert_same_spectra
from filtered_skies import bias_in_sigma
from pixell import enmap
from running import SIX, cli, run, stack, write_config
from scipy import sparse

import xpure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SKIES, LMAX = 200, 70
CLS = red_spectra(LMAX)
SHAPE, WCS = geometry(2, dec=(-66, 0), ra=(-44, 50))
DEC, RA = enmap.posmap(SHAPE, WCS)
IVAR = np.cos(DEC) * (40 + 30 * np.sin(3 * RA + DEC))
TAPER = {"kind": "analytic", "profile": "C2", "length_arcmin": 480}
PATCH = {
    "bins": {"edges": [10, 22, 34, 46, 58]},
    "lmax_signal": LMAX,
    "mask": {"holes": {"count": 4, "radius_arcmin": 150}},
    "windows": {"standard": TAPER | {"inverse_noise": True}},
    "theory": {"file": six(CLS).T, "columns": SIX, "quantity": "Cl"},
    "plots": False,
}


def noise(rng):
    return rng.normal(size=(3, *SHAPE)) / np.sqrt(IVAR * np.array([1, 0.5, 0.5])[:, None, None])


@pytest.fixture(scope="module")
def skies():
    rng = np.random.default_rng(0)
    return [averaged(draw(CLS, rng), SHAPE, WCS) + noise(rng) for _ in range(SKIES)]


def test_a_patch_across_ra_0_with_holes_is_unbiased_and_has_its_errors(skies):
    keys = {"noise": {"ivar": IVAR}}
    theirs = xpure.analyse(PATCH | {"maps": {"A": keys | {"simulations": skies}}}, threads=1)
    assert np.abs(bias_in_sigma(theirs, six(CLS))).max() < 3.5 / np.sqrt(SKIES)
    sampling = {"simulations": {"count": SKIES}, "covariance": {"probes": 8}}
    ours = xpure.analyse(PATCH | sampling | {"maps": {"A": keys | {"file": skies[0]}}}, threads=1)
    assert np.abs(bias_in_sigma(ours, six(CLS))).max() < 3.5 / np.sqrt(SKIES)
    assert not ours.warnings
    sigma = stack(theirs.summary("hybrid", "A"), "_STD", SIX)
    for suffix in ("_STD", "_TRACE"):  # 24 ratios, each known to 7%: 5% from either side
        ratio = stack(ours.summary("hybrid", "A"), suffix, SIX) / sigma
        assert abs(ratio.mean() - 1) < 0.06 and np.abs(ratio - 1).max() < 0.25


@pytest.mark.parametrize(("rings", "lat"), [("fejer1", -30), ("clenshaw_curtis", 75)])
def test_one_sky_has_the_same_band_powers_as_on_healpix(rings, lat):
    """The second patch holds the pole. Both get one window, as a taper follows its pixels."""

    def spectra(maps, vectors):
        angle = np.arccos(np.tensordot(hp.ang2vec(0, lat, lonlat=True), vectors, 1).clip(-1, 1))
        t = ((0.7 - angle) / 0.25).clip(0, 1)
        window = {"kind": "files", "spin0": 0 * maps[0] + t - np.sin(2 * np.pi * t) / (2 * np.pi)}
        config = PATCH | {"mask": None, "pixel_window": False, "maps": {"A": {"file": maps}}}
        config |= {"windows": {"standard": window, "pure": window}}
        results = xpure.analyse(config, threads=1)
        return stack(results.spectra("hybrid", "A"), "", SIX), results.summary("hybrid", "A")

    alm, full = draw(CLS, np.random.default_rng(1)), geometry(1.5, rings)
    dec, ra = enmap.posmap(*full)
    vectors = np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    ours, summary = spectra(on_pixels(alm, *full), vectors)
    theirs, _ = spectra(hp.alm2map(alm, 32), np.array(hp.pix2vec(32, np.arange(12288))))
    assert np.abs((ours - theirs) / stack(summary, "_FISHER", SIX)).max() < 0.1


def test_the_fourier_filter_is_pspy_s_and_leaves_no_bias(skies):
    window = enmap.apod(enmap.ones(SHAPE, WCS), 4)
    own = {"fourier": {"lx": 8, "ly": 5}, "mask": window}
    filtered = [fourier_filtered(maps, window, 8, 5) for maps in skies]
    config = PATCH | {"windows": {"standard": TAPER, "pure": TAPER}, "coupling": {"precision": 0.2}}
    keys = {"noise": {"ivar": IVAR}, "filter": own, "file": filtered[0], "simulations": filtered}
    results = xpure.analyse(config | {"maps": {"A": keys}}, threads=1)
    assert results.transfer("hybrid", "A")["TT"][0] < 0.5
    assert np.abs(bias_in_sigma(results, six(CLS))).max() < 3.5 * np.hypot(SKIES**-0.5, 0.2)

    keys = {"filter": own | {"apply": True}, "file": skies[0]}
    applied = xpure.analyse(config | {"maps": {"A": keys}, "coupling": {"precision": 9}}, threads=1)
    assert_same_spectra(
        *(stack(r.pseudo_spectra("hybrid", "A"), "", SIX) for r in (applied, results))
    )


def test_a_matrix_follows_the_pixels_of_its_image(skies):
    def pseudo(maps, **keys):
        config = PATCH | {"windows": None, "formalisms": ["standard"], "coupling": {"precision": 9}}
        results = xpure.analyse(config | {"maps": {"A": {"file": maps} | keys}}, threads=1)
        return stack(results.pseudo_spectra("standard", "A"), "", SIX)

    maps = skies[0][:, ::-1]
    matrix = sparse.eye_array(maps.size) + sparse.random(maps.size, maps.size, 1e-3, random_state=0)
    expected = pseudo(enmap.ndmap((matrix @ maps.ravel()).reshape(maps.shape), maps.wcs))
    assert_same_spectra(pseudo(maps, filter={"matrix": matrix, "apply": True}), expected)


@pytest.mark.long
def test_a_survey_on_files_ranks_and_saved_windows(skies, tmp_path):
    rng = np.random.default_rng(2)
    for name, maps in {f"split{n}": skies[0] + 3 * noise(rng) for n in (1, 2, 3)}.items():
        enmap.write_map(
            str(tmp_path / f"{name}.fits"), maps.astype(np.float32), extra={"BUNIT": "uK"}
        )
    enmap.write_map(str(tmp_path / "dust.fits"), skies[1])
    keys = {"noise": "from_splits", "templates": [tmp_path / "dust.fits"], "remove": "dipole"}
    config = PATCH | {
        "maps": {f"s{n}": keys | {"file": tmp_path / f"split{n}.fits"} for n in (1, 2, 3)},
        "splits": {"sky": ["s1", "s2", "s3"]},
        "pairs": "coadds",
        "windows": {
            "standard": TAPER,
            "pure": {"kind": "optimal", "bands_per_set": 4},
            "save": True,
        },
        "theory": "planck2018",
        "simulations": {"count": 4},
        "covariance": {"probes": 1},
    }
    expected = run(tmp_path, config)
    cli("run", write_config(tmp_path, config | {"plots": True}), ranks=2)
    assert_same_results(tmp_path / "out", expected, 1e-7)
    assert "CAR 120 arcmin, Fejer-1" in (tmp_path / "out/report.html").read_text()

    results, folder = xpure.load(expected), expected / "windows"
    window = enmap.read_map(str(folder / "s1_temperature_spin0.fits"))
    assert enmap.extract(window, SHAPE, WCS).sum() == pytest.approx(window.sum())
    assert results.window_map("s1_temperature_spin0").sum() == pytest.approx(window.sum())
    pure = {f"spin{s}": results.window_map(f"s1_pure_spin{s}") for s in range(3)}
    standard = {"kind": "files", "spin0": folder / "s1_temperature_spin0.fits"}
    again = config | {"windows": {"standard": standard, "pure": pure | {"kind": "files"}}}
    again = xpure.analyse(again | {"simulations": None, "covariance": None}, threads=1)
    assert_same_spectra(
        *(stack(r.spectra("hybrid", "sky"), "", SIX) for r in (again, results)), 1e-8
    )

    cli("filter-inputs", tmp_path / "run.yaml", "--output", tmp_path / "in", "--count", 2)
    trial = enmap.read_map(str(tmp_path / "in/pureE_0000.fits"))
    assert np.allclose(np.exp(1j * trial.posmap()), np.exp(1j * enmap.posmap(SHAPE, WCS)))


@pytest.mark.parametrize("kind", ["optimal", "optimal_harmonic"])
def test_a_simulated_cap_on_a_pole_is_as_good_as_on_healpix(kind):
    config = PATCH | {
        "bins": {"edges": [8, 20, 32]},
        "lmax_signal": 44,
        "mask": {"cap": {"lat_deg": -80, "radius_deg": 40}},
        "windows": {"pure": {"kind": kind, "bands_per_set": 2}},
        "maps": {"A": {"fields": "QU", "noise": {"uK_arcmin": 10}}},
        "covariance": {"probes": 12},
    }
    grid = {"grid": {"car": {"resolution_arcmin": 200, "rings": "clenshaw_curtis"}}}
    ours, theirs = (
        xpure.analyse(config | own, threads=1).summary("hybrid", "A")["BB_TRACE"]
        for own in (grid, {"nside": 16})
    )
    assert np.abs(ours / theirs - 1).max() < 0.15
