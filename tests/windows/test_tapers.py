"""Masks, tapers and derivatives."""

import ducc0
import healpy as hp
import numpy as np
import pytest
from builders import assert_close

from xpure.sphere.grids.car import Car
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix
from xpure.windows import masks, tapers


def nearest(nside, pixels, targets):
    vectors = ducc0.healpix.Healpix_Base(nside, "RING").pix2vec
    return np.arccos((vectors(pixels) @ vectors(targets).T).max(axis=1).clip(-1, 1))


@pytest.mark.parametrize("nside", [12, 16])
def test_tapers_follow_brute_force_distances(nside):
    outline = masks.square(Healpix(nside), 100, 70, 80)
    mask = masks.with_holes(outline, masks.random_centres(outline, 3, 5), np.full(3, 0.1))
    outside = np.setdiff1d(np.arange(12 * nside**2), outline.grid.pixels)
    to_edge, to_hole = (nearest(nside, mask.grid.pixels, t) for t in (outside, mask.holes))
    t = np.minimum(np.minimum(to_edge, to_hole) / 0.3, 1)
    assert_close(tapers.taper(mask, "C1", 0.3), (1 - np.cos(np.pi * t)) / 2, 1e-12)
    assert_close(tapers.taper(mask, "C2", 0.3), t - np.sin(2 * np.pi * t) / (2 * np.pi), 1e-12)
    separate = np.sin(np.pi / 2 * np.minimum([to_edge / 0.3, to_hole / 0.15], 1)) ** 2
    assert_close(tapers.taper(mask, "C1", 0.3, 0.15), separate.prod(axis=0), 1e-12)


def test_small_gaps_in_a_mask_file_count_as_holes():
    outline = masks.cap(Healpix(64), 0, 0, 20)
    centres = np.array([hp.ang2vec(lon, 3, lonlat=True) for lon in (-8, 5)])
    listed = masks.with_holes(outline, centres, np.radians([1.5, 0.1]))
    from_file = masks.Mask(listed.grid)
    assert np.array_equal(*(tapers.taper(mask, "C1", 0.1, 0.03) for mask in (listed, from_file)))


def test_shapes_have_their_areas():
    # Counting pixel centres is good to a fraction of the boundary, under 0.5% of these areas.
    half = np.radians(15)
    for mask, area in (
        (masks.cap(Healpix(256), 200, -50, 15), 2 * np.pi * (1 - np.cos(half))),
        (masks.square(Healpix(256), 200, -50, 30), 4 * np.arcsin(np.sin(half) ** 2)),
    ):
        assert mask.grid.size * mask.grid.weights() == pytest.approx(area, rel=5e-3)


def test_derivatives_match_calculus():
    grid, sharpness = Grid.full_sky(Healpix(32)), 30
    theta, phi = hp.pix2ang(32, grid.pixels)
    w0 = np.exp(sharpness * (np.sin(theta) * np.cos(phi) - 1))
    eth_of_x = -(np.cos(theta) * np.cos(phi) - 1j * np.sin(phi))  # and eth^2 x = 0
    w1, w2 = tapers.derivatives(grid, w0)
    # The pixels are an inexact quadrature, and each derivative magnifies its error.
    assert_close(w1, sharpness * eth_of_x * w0, 1e-4)
    assert_close(w2, sharpness**2 * eth_of_x**2 * w0, 1e-3)


def test_derivatives_have_no_spike_at_the_poles():
    grid = Grid.full_sky(Healpix(64))
    z = grid.vectors()[:, 2]
    grid, z = grid.subset(np.abs(z) > 0.05), z[np.abs(z) > 0.05]
    w2 = tapers.derivatives(grid, z**8 * (1 + z / 2))[1]
    expected = (56 * z**6 + 36 * z**7) * (1 - z**2)  # eth^2 f(z) = f''(z) sin^2(theta)
    # Plain sums alone are off by some 1,500 at the poles.
    assert np.abs(w2 - expected)[np.abs(z) > 0.9].max() < 15


def test_derivatives_use_the_weights_of_the_rings():
    grid = Grid.full_sky(Car(48, 96, has_poles=False))
    z = grid.vectors()[:, 2]
    w1, w2 = tapers.derivatives(grid, z**8 * (1 + z / 2), lmax=23)
    # This quadrature is exact to half the band limit, so only rounding is left.
    assert_close(w1, (8 * z**7 + 4.5 * z**8) * np.sqrt(1 - z**2) + 0j, 1e-10)
    assert_close(w2, (56 * z**6 + 36 * z**7) * (1 - z**2) + 0j, 1e-10)
