"""Every format of maps heeds the same cards, and lets a key choose among its extensions."""

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from car import geometry
from comparing import assert_same_spectra
from pixell import enmap
from running import SIX, analysed, correlated_maps, warned, write_stokes

import xpure
from xpure.formats.hdf5_file import cards_of
from xpure.formats.maps.cards import stated_convention, stated_unit
from xpure.formats.units import parse_unit

SHAPE, WCS = geometry(6, dec=(-60, 30))
CONFIG = {"bins": {"edges": [4, 10, 16]}, "formalisms": ["standard"], "pixel_window": False}


def healpix_fits(path, maps, **cards):
    write_stokes(path, maps, None, **cards)


def healpix_hdf5(path, maps, **cards):
    with h5py.File(path, "w") as file:
        file["map"] = maps
        file["map"].attrs.update(ORDERING="RING", **cards)


def car_fits(path, maps, **cards):
    enmap.write_fits(str(path), enmap.enmap(maps, WCS), extra=cards)


def car_hdf5(path, maps, **cards):
    enmap.write_hdf(str(path), enmap.enmap(maps, WCS), extra={k.lower(): cards[k] for k in cards})


def sky_for(write):
    if write in (car_fits, car_hdf5):
        return np.random.default_rng(1).normal(size=(3, *SHAPE))
    return correlated_maps(8)


def results_of(path, mask=None, **keys):
    return analysed(CONFIG | {"maps": {"A": {"file": path, **keys}}, "mask": mask})


def spectra(results):
    return np.array([results.spectra("standard", "A")[name] for name in SIX])


FORMATS = pytest.mark.parametrize("write", [healpix_fits, healpix_hdf5, car_fits, car_hdf5])


@FORMATS
@pytest.mark.parametrize("unit_card", ["BUNIT", "UNITS"])
def test_unit_convention_and_bad_value(tmp_path, write, unit_card):
    plain = sky_for(write)
    stored = (plain.T * [1e-3, 1e-3, -1e-3]).T.copy()
    plain.reshape(3, -1)[:, 40:50], stored.reshape(3, -1)[:, 40:50] = np.nan, -999
    write(tmp_path / "plain", plain)
    write(tmp_path / "stated", stored, POLCCONV="IAU", BAD_DATA=-999.0, **{unit_card: "mK"})
    right = spectra(results_of(tmp_path / "plain", unit="uK", bad_pixels="mask"))
    assert_same_spectra(spectra(results_of(tmp_path / "stated", bad_pixels="mask")), right)


@FORMATS
@pytest.mark.parametrize("card", ["COORDSYS", "SKYCOORD", "COORDREF"])
def test_the_frame_places_the_holes(tmp_path, write, card):
    write(tmp_path / "map", sky_for(write), BUNIT="uK", **{card: "Galactic"})
    lon, lat = hp.Rotator(coord="CG")(50, -20, lonlat=True)
    (tmp_path / "equatorial").write_text("ra dec radius_deg\n50 -20 20")
    (tmp_path / "galactic").write_text(f"glon glat radius_deg\n{lon} {lat} 20")
    with pytest.raises(xpure.InputError, match="galactic"):
        results_of(tmp_path / "map", {"holes": tmp_path / "equatorial"})
    config = CONFIG | {"maps": {"A": tmp_path / "map"}, "convert": {"frame": "galactic"}}
    turned, right = (
        spectra(analysed(config | {"mask": {"holes": tmp_path / name}}))
        for name in ("equatorial", "galactic")
    )
    assert_same_spectra(turned, right)


def test_a_frame_card_of_an_image_holds_for_others_with_default_axes(tmp_path):
    car_fits(tmp_path / "map", sky_for(car_fits), BUNIT="uK", COORDSYS="G")
    car_fits(tmp_path / "mask", np.ones(SHAPE))
    assert "galactic" in results_of(tmp_path / "map", tmp_path / "mask").inputs[1]


@FORMATS
def test_weighted_maps_and_contradictions_are_refused(tmp_path, write):
    write(tmp_path / "weighted", sky_for(write), BUNIT="uK", WEIGHTED=True)
    with pytest.raises(xpure.InputError, match="times its weights"):
        results_of(tmp_path / "weighted")
    write(tmp_path / "unweighted", sky_for(write), BUNIT="uK", WEIGHTED=False)
    assert not results_of(tmp_path / "unweighted").warnings
    write(tmp_path / "both", sky_for(write), BUNIT="uK", COORDSYS="C", SKYCOORD="Galactic")
    with pytest.raises(xpure.InputError, match="equatorial by COORDSYS and galactic by SKYCOORD"):
        results_of(tmp_path / "both")


@pytest.mark.parametrize("write", [car_fits, car_hdf5])
@pytest.mark.parametrize("planes", [2, 3])
def test_planes_along_another_axis_have_to_be_chosen(tmp_path, write, planes):
    maps = sky_for(write)[:planes]
    write(tmp_path / "cube", maps, BUNIT="uK", CTYPE3="FREQ")
    write(tmp_path / "one", maps[1], BUNIT="uK")
    with pytest.raises(xpure.InputError, match=r"FREQ_1, FREQ_2.*maps\.A\.columns"):
        results_of(tmp_path / "cube")
    with pytest.raises(xpure.InputError, match=r"FREQ_1.*ivar\.columns"):
        results_of(tmp_path / "one", noise={"ivar": tmp_path / "cube"})
    chosen, right = results_of(tmp_path / "cube", columns=2), results_of(tmp_path / "one")
    assert np.array_equal(*(r.spectra("standard", "A")["TT"] for r in (chosen, right)))


@pytest.mark.parametrize("write", [healpix_fits, car_fits])
def test_a_key_chooses_the_extension_and_the_others_are_named(tmp_path, write):
    write(tmp_path / "first", 0.5 * sky_for(write), BUNIT="uK")
    write(tmp_path / "second", sky_for(write), BUNIT="uK")
    with fits.open(tmp_path / "second") as hdus:
        hdus[-1].header["EXTNAME"] = "HALF_2"
        fits.append(tmp_path / "first", hdus[-1].data, hdus[-1].header)
        number = len(hdus)
    right = spectra(results_of(tmp_path / "second"))
    for extension in ("half_2", number):
        chosen = results_of(tmp_path / "first", extension=extension)
        assert_same_spectra(spectra(chosen), right)
        assert not chosen.warnings
    assert warned(results_of(tmp_path / "first"), "HALF_2", "maps.A.extension")
    for keys in ({"extension": "HALF_3"}, {"columns": ["W"]}):
        with pytest.raises(xpure.InputError, match=r"maps\.A\.extension.*HALF_2"):
            results_of(tmp_path / "first", **keys)


def test_a_key_chooses_the_group_of_an_hdf5_file_that_is_still_open(tmp_path):
    maps = enmap.enmap(sky_for(car_hdf5), WCS)
    right = spectra(results_of(maps))
    with h5py.File(tmp_path / "maps.h5", "w") as file:
        enmap.write_hdf(file.create_group("a"), 2 * maps)
        enmap.write_hdf(file.create_group("b"), maps)
        file.flush()
        with pytest.raises(xpure.InputError, match=r"maps in a, b\. Set `maps\.A\.extension`"):
            results_of(tmp_path / "maps.h5", unit="uK")
        found = results_of(tmp_path / "maps.h5", unit="uK", extension="b")
    assert_same_spectra(spectra(found), right)
    with pytest.raises(xpure.InputError, match="no extensions"):
        results_of(maps, extension=1)


def test_cards_that_are_lists_or_contradict_each_other(tmp_path):
    with h5py.File(tmp_path / "cards.h5", "w") as file:
        file.attrs.update(UNITS=["K", "K", "K"], BUNIT="K_CMB", POLCCONV="HEALPix", POLCONV="COSMO")
        cards = cards_of(file)
    assert parse_unit(stated_unit(cards)) == (1e6, 1) and stated_convention(cards) == "cosmo"
    assert parse_unit(stated_unit(cards | {"BUNIT": "uK"})) is None
    assert stated_convention(cards | {"POLCONV": "IAU"}) == "cosmo and iau"
