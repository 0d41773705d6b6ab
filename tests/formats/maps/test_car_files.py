"""CAR files as pixell and NaMaster write them: the spectra of their multipoles, or a refusal."""

import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from car import draw, geometry, on_pixels, red_spectra, spectra_of
from comparing import assert_same_spectra
from pixell import curvedsky, enmap
from running import SIX, refusal, run, stack

import xpure
from xpure.formats.maps import car_file

LMAX = 21
ALM = draw(red_spectra(LMAX), np.random.default_rng(0))
SKY = on_pixels(ALM, *geometry(4))
PLAIN = {
    "formalisms": ["standard"],
    "pixel_window": False,
    "bins": {"edges": list(range(2, LMAX + 2, 5)), "weighting": "Cl", "guard": False},
    "lmax_signal": LMAX,
    "plots": False,
}
STOKES = {"CTYPE3": "STOKES", "CRPIX3": 1, "CRVAL3": 1, "CDELT3": 1}
FLIP = np.array([1, 1, -1])[:, None, None]


def config_for(file, config=None, **keys):
    return PLAIN | {"maps": {"A": {"file": file, "unit": "uK"} | keys}} | (config or {})


def spectra(file, config=None, **keys):
    results = xpure.analyse(config_for(file, config, **keys), threads=1)
    return stack(results.spectra("standard", "A"), "", results.spectrum_names("A"))


def binned(cls):
    return cls[..., 2 : LMAX + 1].reshape(len(cls), -1, 5).mean(axis=2)


EXPECTED = binned(spectra_of(ALM))


def saved(path, maps, **extra):
    enmap.write_map(str(path), maps, extra=extra)
    return path


def extensions(path, maps, names):
    header = maps.wcs.to_header()
    hdus = [fits.ImageHDU(np.asarray(m), header, name=n) for m, n in zip(maps, names)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path


@pytest.mark.parametrize("rings", ["fejer1", "clenshaw_curtis"])
@pytest.mark.parametrize("flip", [(1, 1), (-1, 1), (1, -1), (-1, -1)])
@pytest.mark.parametrize("ending", ["fits", "hdf", None])
def test_maps_give_the_spectra_of_their_multipoles(rings, flip, ending, tmp_path, monkeypatch):
    monkeypatch.setattr(car_file, "CHUNK_PIXELS", 700)
    maps = on_pixels(ALM, *geometry(4, rings))[:, :: flip[0], :: flip[1]]
    assert_same_spectra(
        spectra(saved(tmp_path / f"a.{ending}", maps) if ending else maps), EXPECTED
    )


def test_every_layout_and_number_type(tmp_path):
    enmap.write_hdf(str(tmp_path / "group.hdf"), SKY, address="maps/f090")
    zipped = tmp_path / "a.fits.gz"
    zipped.write_bytes(gzip.compress(saved(tmp_path / "a.fits", SKY).read_bytes()))
    repeated = enmap.ndmap(np.concatenate([SKY, SKY[..., :1]], axis=-1), SKY.wcs)
    for file in (
        tmp_path / "group.hdf",
        zipped,
        extensions(tmp_path / "bare.fits", SKY, [None] * 3),
        extensions(tmp_path / "named.fits", SKY[::-1], "UQT"),
        [saved(tmp_path / f"{n}.fits", plane) for n, plane in enumerate(SKY)],
        saved(tmp_path / "repeated.fits", repeated),
        list(SKY),
    ):
        assert_same_spectra(spectra(file), EXPECTED)
    assert_same_spectra(spectra(saved(tmp_path / "t.fits", SKY[0])), EXPECTED[:1])
    assert_same_spectra(spectra(SKY[1] + 1j * SKY[2]), EXPECTED[[1, 2, 5]])
    kelvin = saved(tmp_path / "k.fits", (1e-6 * SKY).astype(np.float32), BUNIT="K")
    assert_same_spectra(spectra(kelvin, unit=None), EXPECTED, 1e-6)
    scaled = fits.PrimaryHDU(np.array(SKY), SKY.wcs.to_header())
    scaled.scale("int32", bscale=1e-7, bzero=3)
    scaled.writeto(tmp_path / "scaled.fits")
    assert_same_spectra(spectra(tmp_path / "scaled.fits"), EXPECTED, 1e-6)
    packed = fits.CompImageHDU(np.array(SKY), SKY.wcs.to_header(), None, "GZIP_1", quantize_level=0)
    packed.writeto(tmp_path / "packed.fits")
    assert_same_spectra(spectra(tmp_path / "packed.fits"), EXPECTED)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("cards", "is_iau", "warning"),
    [
        (STOKES | {"POLCCONV": "IAU"}, True, None),
        (STOKES | {"POLCONV": "IAU"}, True, None),
        (STOKES | {"POLCCONV": "COSMO"}, False, None),
        (STOKES, True, "as pixell does"),
        ({"POLCCONV": "IAU"}, True, "pixell would not flip it"),
    ],
)
def test_the_sign_of_u_is_pixell_s_or_is_said_not_to_be(cards, is_iau, warning, tmp_path):
    file = saved(tmp_path / "a.fits", SKY * FLIP if is_iau else SKY, **cards)
    results = xpure.analyse(config_for(file), threads=1)
    assert_same_spectra(stack(results.spectra("standard", "A"), "", SIX), EXPECTED)
    assert [warning in text for text in results.warnings] == [True] * bool(warning)
    assert np.allclose(enmap.read_map(str(file)), SKY) == ("CTYPE3" in cards)
    assert_same_spectra(spectra(file, convention="iau" if is_iau else "cosmo"), EXPECTED)


def test_a_stokes_axis_names_its_planes(tmp_path):
    cards = STOKES | {"CRVAL3": 3, "CDELT3": -1, "POLCCONV": "COSMO"}
    assert_same_spectra(spectra(saved(tmp_path / "a.fits", SKY[::-1], **cards)), EXPECTED)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("lon", "ra"), [(0, (-60, 72)), (180, (112, 240))])
def test_maps_masks_and_weights_may_be_different_cuts(lon, ra, tmp_path, monkeypatch):
    def cut(maps, dec, ra, name):
        return saved(tmp_path / name, enmap.extract(maps, *geometry(4, dec=dec, ra=ra))[..., ::-1])

    monkeypatch.setattr(car_file, "CHUNK_PIXELS", 300)
    distance = enmap.distance_from(*SKY.geometry, np.radians([[-20], [lon]]))
    mask, ivar = np.cos(distance) * (distance < 0.8), 2 + np.cos(3 * distance)
    expected = spectra(SKY, mask=mask, noise={"ivar": ivar})
    keys = {"mask": cut(mask, (-70, 30), ra, "mask.fits")}
    keys["noise"] = {"ivar": cut(ivar, (-82, 50), None, "ivar.hdf")}
    wider = ra[0] - 8, ra[1] + 20
    assert_same_spectra(spectra(cut(SKY, (-74, 42), wider, "map.fits"), **keys), expected)
    short = cut(SKY, (-50, 42), wider, "short.fits")
    refusal(tmp_path, config_for(short, **keys), "short.fits", "absent in", "bad_pixels: mask")
    whole_image = enmap.extract(enmap.ones(*geometry(4, dec=(-50, 42), ra=wider)), *SKY.geometry)
    assert_same_spectra(spectra(short), spectra(SKY, mask=whole_image))


def test_only_the_rows_under_the_mask_are_read(tmp_path):
    file, keys = (
        saved(tmp_path / "t.fits", SKY[0]),
        {"mask": {"cap": {"lat_deg": -50, "radius_deg": 40}}},
    )
    expected = spectra(file, **keys)
    file.write_bytes(file.read_bytes()[: 2880 + SKY[0].nbytes // 2 + 720])
    assert_same_spectra(spectra(file, **keys), expected)
    refusal(tmp_path, config_for(file), "t.fits", "cut short")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_inverse_variances_give_the_bias_of_their_covariance(tmp_path):
    """On the full sky, that is the mean of the covariance times the area of a pixel."""
    rng, (shape, wcs) = np.random.default_rng(1), SKY.geometry
    root = np.eye(3) + 0.3 * rng.normal(size=(*shape[1:], 3, 3)) + 0.4 * np.tri(3)
    weights = np.moveaxis(root @ root.swapaxes(2, 3) + 0.1 * np.eye(3), (2, 3), (0, 1))
    area = curvedsky.quad_weights(shape, wcs)[:, None] * np.ones(shape[1:])
    nothing = {"file": saved(tmp_path / "zero.fits", 0 * SKY, BUNIT="mK"), "unit": None}

    def check(ivar, matrix, **keys):
        covariance = np.linalg.inv(np.moveaxis(matrix, (0, 1), (2, 3))) * 1e6
        level = np.tensordot(area**2, covariance, 2) / (4 * np.pi)
        found = -spectra(**nothing, noise={"ivar": {"file": ivar} | keys})
        expected = [level[0, 0], *[(level[1, 1] + level[2, 2]) / 2] * 2]
        np.testing.assert_allclose(found[:3], np.outer(expected, [1] * 4), 1e-9)

    diagonal = weights * np.eye(3)[..., None, None]
    check(saved(tmp_path / "9.fits", enmap.ndmap(weights, wcs)), weights)
    three = enmap.ndmap(np.einsum("iiyx->iyx", weights), wcs)
    check(saved(tmp_path / "3.fits", 1e6 * three, BUNIT="K^-2"), diagonal)
    check(1e-6 * three[0], weights[0, 0] * np.diag([1, 0.5, 0.5])[..., None, None], unit="1/uK^2")
    variance = saved(tmp_path / "variance.fits", three, BUNIT="uK^2")
    refusal(tmp_path, config_for(**nothing, noise={"ivar": variance}), "`noise.covariance`")


def test_namaster_s_benchmark(data):
    edges = list(range(2, 98, 5))
    config = {"bins": PLAIN["bins"] | {"edges": edges}, "lmax_signal": None}
    expected = np.loadtxt(data / "namaster/bm_car.txt").T[1:]
    found = spectra(data / "namaster/mps_car.fits", config)
    assert np.abs(found - expected).max() < 1e-10  # NaMaster's own tolerance


@pytest.mark.parametrize("name", ["namaster/mps_car_small", "pixell/MM_unlensed_071123"])
def test_real_files_have_pixell_s_pseudo_spectra(data, name):
    path = data / f"{name}.fits"
    hdus = range(3) if "small" in name else [0]
    maps = enmap.enmap([enmap.read_fits(str(path), hdu=n) for n in hdus]).preflat
    weighted = maps * curvedsky.quad_weights(*maps.geometry)[:, None]
    alm = curvedsky.alm2map_adjoint(weighted, ainfo=curvedsky.alm_info(LMAX))
    found = xpure.analyse(config_for(path), threads=1).pseudo_spectra("standard", "A")
    assert_same_spectra(stack(found, "", SIX), spectra_of(alm), 1e-9)


def changed(path, **cards):
    header = SKY.wcs.to_header()
    header.update(cards)
    fits.writeto(path, np.asarray(SKY)[:, :20], header, overwrite=True)
    return path


@pytest.mark.parametrize(
    ("cards", "phrases"),
    [
        ({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, ["RA---TAN", "fullsky_geometry"]),
        ({"CTYPE1": "RA---CEA", "CTYPE2": "DEC--CEA", "PV2_1": 1}, ["RA---CEA"]),
        ({"CTYPE2": "DEC--TAN"}, ["broken WCS"]),
        ({"CDELT1": -3.9}, ["234 arcmin", "does not divide 360"]),
        ({"CDELT2": 1e-4}, ["limit of 0.33 arcmin"]),
        ({"CRVAL2": 20}, ["CRVAL2 is 20"]),
        ({"PC1_2": 0.1}, ["turned"]),
        ({"CRPIX2": 10.25}, ["miss the poles", "Fejer-1"]),
        ({"CRPIX2": 30}, ["beyond a pole"]),
    ],
)
def test_other_geometries_are_refused(cards, phrases, tmp_path):
    refusal(tmp_path, config_for(changed(tmp_path / "a.fits", **cards)), "a.fits", *phrases)


def test_grids_that_do_not_go_together_are_refused(tmp_path):
    sky, other = saved(tmp_path / "sky.fits", SKY), tmp_path / "other.fits"
    convert = {"convert": {"nside": True}}
    for cards, phrase in (
        ({"CRVAL1": 1}, "by 0.25 of a pixel"),
        ({"CRPIX2": 10.5}, "Clenshaw-Curtis"),
        ({"CDELT1": -2}, "120 x 240 arcmin"),
    ):
        config = config_for(sky, convert, mask=changed(other, **cards))
        refusal(tmp_path, config, "do not line up", phrase)
    galactic = changed(other, CTYPE1="GLON-CAR", CTYPE2="GLAT-CAR")
    refusal(tmp_path, config_for(sky, mask=galactic), "galactic", "not rotated")
    hp.write_map(other, np.ones(3072), dtype=float, overwrite=True)
    for config in (config_for(sky, mask=other), config_for(sky, {"nside": 16})):
        refusal(tmp_path, config | convert, "cannot be mixed", "pixell.reproject")
    fourier = {"filter": {"fourier": {"lx": 5}}}
    refusal(tmp_path, config_for(other, **fourier), "needs CAR maps")
    refusal(
        tmp_path,
        config_for(None, {"grid": {"car": {"resolution_arcmin": 7}}}),
        "does not divide 180",
    )
    two = extensions(tmp_path / "two.fits", SKY[:2], [None, "WEIGHT"])
    refusal(tmp_path, config_for(two), "not clear which")
    with pytest.raises(xpure.InputError, match=r"ndmap\(array, wcs\)"):
        spectra(SKY, mask=np.ones(SKY.shape[1:]))
    assert xpure.load(run(tmp_path, config_for(two, columns=[1]))).spectrum_names("A") == ("TT",)
