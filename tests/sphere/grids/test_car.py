"""CAR pixels against pixell and brute force."""

import numpy as np
import pytest
from astropy.wcs import WCS
from builders import assert_close
from car import averaged, draw, geometry, on_pixels, red_spectra
from hypothesis import given, settings
from hypothesis import strategies as st
from pixell import enmap
from running import stack

import xpure
from xpure.formats.maps.car_geometry import locate
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.car import Car
from xpure.sphere.grids.distance import border_pixels, direction, distance_to
from xpure.sphere.grids.grid import Grid
from xpure.windows import masks

SPHERES = Car(18, 36, has_poles=True), Car(18, 30, has_poles=False, offset=0.625)
QUICK = settings(max_examples=60, derandomize=True, deadline=None)


@QUICK
@given(st.sampled_from(SPHERES), st.floats(-360, 360), st.floats(-90, 90), st.floats(1, 179))
def test_discs_boxes_and_distances_equal_brute_force(sphere, lon, lat, radius):
    everything = sphere.vectors(np.arange(sphere.size))
    excess = everything @ direction(lon, lat) - np.cos(np.radians(radius))
    grid = masks.cap(sphere, lon, lat, radius).grid
    assert np.all(np.diff(grid.pixels) > 0)
    assert set(np.flatnonzero(excess > 1e-9)) <= set(grid.pixels)
    assert set(grid.pixels) <= set(np.flatnonzero(excess > -1e-9))
    if 0 < grid.size < sphere.size:
        outside = np.delete(everything, grid.pixels, axis=0)
        nearest = np.arccos((grid.vectors() @ outside.T).max(axis=1).clip(max=1)).clip(max=0.7)
        assert np.abs(distance_to(grid, border_pixels(grid), 0.7) - nearest).max() < 1e-7
        box = Box.around(grid)
        assert locate(WCS(box.cards(None)), box.shape, "")[0] == box
        assert np.array_equal(box.pixels(box.places(grid.pixels)), grid.pixels)
        assert box.image(grid, np.ones(grid.size)).any(axis=0).all()


@pytest.mark.parametrize("rings", ["fejer1", "clenshaw_curtis"])
@pytest.mark.parametrize("ra", [None, (-30, 40), (150, 220)])
@pytest.mark.parametrize("flip", [(1, 1), (-1, 1), (1, -1)])
def test_pixels_stand_where_pixell_has_them(rings, ra, flip):
    image = enmap.zeros(*geometry(2, rings, (-70, 20), ra))[:: flip[0], :: flip[1]]
    box, (dec, lon) = locate(image.wcs, image.shape, "")[0], np.degrees(image.posmap())
    assert box.sphere == Car(90, 180, has_poles=rings != "fejer1")
    pixels, theirs = box.pixels(np.arange(box.size)), direction(lon, dec).reshape(-1, 3)
    assert_close(box.sphere.vectors(pixels), theirs, 1e-12)
    assert np.array_equal(box.sphere.pixels_at(theirs), pixels)
    assert_close(*(np.abs(np.hstack(own)) for own in (box.wavenumbers(), image.laxes())), 1e-9)


@pytest.mark.parametrize(
    ("shape", "crpix", "crval", "arcmin", "expected"),
    [
        ((10320, 43200), (21601, 7560.5), 0, 0.5, Car(21600, 43200, has_poles=False)),
        ((10320, 43200), (21601, 7561), 0, 0.5, Car(21600, 43200, has_poles=True)),
        ((270, 1080), (540.5, 210.5), 1 / 24, 20, Car(540, 1080, has_poles=False, offset=0.625)),
    ],
)
def test_the_headers_of_act_and_so(shape, crpix, crval, arcmin, expected):
    wcs, step = WCS(naxis=2), round(arcmin / 60, 11)
    wcs.wcs.ctype, wcs.wcs.crpix = ["RA---CAR", "DEC--CAR"], crpix
    wcs.wcs.crval, wcs.wcs.cdelt = [crval, 0], [-step, step]
    assert locate(wcs, shape, "")[0].sphere == expected


def test_random_pixels_are_even_in_area():
    grid = Grid.full_sky(SPHERES[0])
    z = grid.sphere.vectors(grid.random_pixels(np.random.default_rng(0), 10_000))[:, 2]
    assert abs(np.mean(z**2) - 1 / 3) < 0.012  # four standard errors


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("dec", [(-80, -50), (-60, 20)])
def test_the_pixel_window_is_that_of_means_over_pixels(dec):
    """One sky with and without, up to 3/4 of the band limit, under windows that favour a side."""
    rng, (shape, wcs) = np.random.default_rng(0), geometry(1, dec=dec)
    skies = [draw(red_spectra(150), rng) for _ in range(48)]
    weights = enmap.enmap(np.linspace(1, 0.2, shape[0])[:, None] ** 2 * np.ones(shape), wcs)
    taper = {"kind": "analytic", "profile": "C2", "length_arcmin": 480}
    config = {
        "bins": {"edges": [60, 85, 110, 135]},
        "lmax_signal": 150,
        "windows": {"standard": taper | {"mask": weights}, "pure": taper},
    }
    means = []
    for sample, has_window in ((averaged, True), (on_pixels, False)):
        maps = {"A": {"simulations": [sample(alm, shape, wcs) for alm in skies]}}
        results = xpure.analyse(config | {"maps": maps, "pixel_window": has_window}, threads=1)
        means.append(stack(results.summary("hybrid", "A"), "_MEAN", ("TT", "EE", "BB")))
    # The window takes up to 50% of the power. Its anisotropy leaves up to 0.17% of scatter.
    assert np.abs(means[0] / means[1] - 1).max() < 0.006
