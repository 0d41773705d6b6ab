"""Transforms, Wigner functions, pixel windows and distances against other libraries."""

from math import factorial

import ducc0
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from builders import assert_close, on_sphere, random_complex, random_design, random_maps
from scipy.special import eval_jacobi

from xpure.estimator import batch
from xpure.estimator.bands import Bands
from xpure.estimator.pseudo import pseudo_spectra
from xpure.sphere import harmonics, wigner
from xpure.sphere.band_transform import MAX_MULTIPOLE, BandTransform
from xpure.sphere.grid import Grid
from xpure.sphere.harmonics import analyse, m_blocks, m_passes, synthesise, whole
from xpure.sphere.pixel_window import pixel_window
from xpure.sphere.ring_batches import ShortArcs, WholeRings, ring_batch
from xpure.windows import masks, tapers


@pytest.mark.parametrize(("a", "b"), [(0, 0), (1, 0), (1, 1), (1, -1), (2, 0), (2, -1), (2, 2)])
def test_wigner_d_is_a_jacobi_polynomial(a, b):
    theta, ell = np.linspace(0.01, 3.1, 9), 300
    norm = factorial(ell + a) * factorial(ell - a) / (factorial(ell + b) * factorial(ell - b))
    expected = np.sqrt(norm) * np.cos(theta / 2) ** (a + b) * (-np.sin(theta / 2)) ** (a - b)
    expected *= eval_jacobi(ell - a, a - b, a + b, np.cos(theta))
    unit = np.eye(ell + 1)[-1:]
    assert_close(wigner.series(unit, a, b, theta)[0], expected, 1e-10)
    assert_close(wigner.series(unit, -b, -a, theta)[0], expected, 1e-10)


def test_quadrature_keeps_high_multipoles_orthogonal():
    theta, weight = wigner.quadrature(4000)
    unit = np.eye(2001)[[2, 1234, 2000]]
    overlap = wigner.project(wigner.series(unit, 2, -2, theta) * weight, 2, -2, 2000, theta)
    assert_close(overlap * (np.arange(2001) + 0.5), unit, 1e-10)


def unpack(blocks, stream, lmax):
    full = np.zeros((2, lmax + 1, lmax + 1), complex)
    for block, values in zip(blocks, stream):
        full[:, block.start : block.stop, block.start :] = values
    return full


def test_transform_of_a_ragged_patch_equals_healpy():
    rng, nside, lmax = np.random.default_rng(0), 48, 140
    keep = rng.random(12 * nside**2) < 0.4
    keep[3000:9000] = False
    grid = Grid(nside, np.flatnonzero(keep))
    maps = rng.normal(size=(3, grid.size))
    ell, m = hp.Alm.getlm(lmax)
    ours = sum(
        unpack(blocks, analyse(grid, whole(maps[1:]), 2, lmax, blocks, threads=1), lmax)
        for blocks in m_passes(lmax, 2)
    )
    theirs = hp.map2alm(on_sphere(grid, maps), lmax=lmax, iter=0)
    assert_close(ours[:, m, ell] * grid.pixel_area, theirs[1:], 1e-11)


@pytest.mark.parametrize("spin", [0, 1, 2])
@pytest.mark.parametrize("stride", [1, 3])
def test_synthesis_is_the_adjoint(spin, stride):
    rng, grid, lmax = np.random.default_rng(1), masks.cap(16, 10, -60, 40).grid, 100
    blocks = m_blocks(lmax, stride)
    x, y = rng.normal(size=(2, 2 if spin else 1, grid.size))
    a, b = (list(analyse(grid, whole(v), spin, lmax, blocks, threads=1)) for v in (x, y))
    harmonic = sum(
        harmonics.cross_power([u, v], block.start == 0)[0, 1].sum()
        for block, first, second in zip(blocks, a, b)
        for u, v in zip(first, second)
    )
    pixel = np.sum(x * synthesise(grid, b, spin, lmax, blocks, threads=1))
    assert pixel == pytest.approx(harmonic, rel=1e-11)


def test_band_transform_survives_underflow_up_to_its_limit():
    # Around a colatitude of 22 degrees, harmonics start smallest for the size that they reach.
    rng, lo, hi = np.random.default_rng(2), MAX_MULTIPOLE - 20, MAX_MULTIPOLE + 1
    grid = Grid(1024, np.sort(hp.ang2pix(1024, np.radians([21.6, 21.6, 80]), [0.3, 2, 1])))
    maps = random_complex(rng, (1, grid.size))
    source = 2, lambda part: maps[:, part], np.ones(hi - lo)
    ours = BandTransform(grid, hi - 1, 1, 1).multipoles([source], lo, hi)
    blocks = m_blocks(hi - 1)
    theirs = np.zeros((2, hi, hi - lo), complex)
    for block, values in zip(blocks, analyse(grid, whole(maps[0]), 2, hi - 1, blocks, threads=1)):
        theirs[:, block.start : block.stop, max(block.start - lo, 0) :] = values[..., lo - hi :]
    assert_close(np.array(ours)[..., 0], theirs, 1e-9)


@pytest.mark.parametrize(("lon", "lat", "radius"), [(0, 0, 22), (200, -50, 9), (90, 10, 3)])
def test_short_arcs_equal_whole_rings(lon, lat, radius):
    grid, count = masks.cap(64, lon, lat, radius).grid, 300
    maps = random_complex(np.random.default_rng(5), (2, grid.size))
    arcs, rings = ring_batch(grid, count - 1, 2, 1), WholeRings(grid, count - 1, 2, 1)
    assert isinstance(arcs, ShortArcs)
    for method in (arcs, rings):
        method.load(lambda part: maps[:, part], count)
    for orders in (slice(0, 16), slice(288, 300)):
        phase = np.exp(-1j * arcs.centre * np.arange(count)[orders])[:, None, None, None]
        assert_close(arcs.orders(orders) * phase, rings.orders(orders), 1e-12)


@pytest.mark.parametrize("formalisms", [("hybrid",), ("standard", "pure", "hybrid")])
def test_batches_equal_single_realisations(formalisms):
    rng, bands = np.random.default_rng(3), Bands((3, 5, 6, 9, 14, 20, 95))
    design = random_design(rng, 32, bands, 95, per_band=True, formalisms=formalisms)
    maps = [random_maps(rng, design) for _ in range(batch.SMALLEST_BATCH)]
    assert batch.batch_size(design) >= len(maps)
    together = batch.binned_pseudo_spectra(design, maps.__getitem__, range(len(maps)), threads=1)
    alone = [bands.average(pseudo_spectra(design, one, threads=1)) for one in maps]
    assert_close(together, np.array(alone), 1e-12)


def test_batches_on_a_narrow_patch_equal_single_realisations():
    rng, bands, grid = (
        np.random.default_rng(6),
        Bands(tuple(range(2, 96, 13))),
        masks.cap(32, 250, 20, 15).grid,
    )
    design = random_design(rng, 32, bands, 95, maps=1, per_band=True, grid=grid)
    maps = [random_maps(rng, design) for _ in range(batch.SMALLEST_BATCH)]
    together = batch.binned_pseudo_spectra(design, maps.__getitem__, range(len(maps)), threads=1)
    alone = [bands.average(pseudo_spectra(design, one, threads=1)) for one in maps]
    assert_close(together, np.array(alone), 1e-12)


def test_passes_over_m_add_up():
    rng = np.random.default_rng(4)
    design = random_design(rng, 64, Bands((2, 70, 150)), 150, per_band=True)
    maps = random_maps(rng, design)
    parts = [pseudo_spectra(design, maps, [blocks], threads=1) for blocks in m_passes(149, 3)]
    assert_close(sum(parts), pseudo_spectra(design, maps, threads=1), 1e-13)


@pytest.mark.parametrize("nside", [32, 64, 512])
def test_pixel_window_matches_the_healpix_tables(data, nside):
    table = fits.getdata(data / f"pixel_window_n{nside:04d}.fits")[2 : 3 * nside + 1]
    ours = pixel_window(nside, 3 * nside)[:, 2:]
    assert np.abs(ours[0] / table["TEMPERATURE"] - 1).max() < 1e-3
    assert np.abs(ours[1] / table["POLARIZATION"] - 1).max() < 1e-3


def nearest(nside, pixels, targets):
    vectors = ducc0.healpix.Healpix_Base(nside, "RING").pix2vec
    return np.arccos((vectors(pixels) @ vectors(targets).T).max(axis=1).clip(-1, 1))


@pytest.mark.parametrize("nside", [12, 16])
def test_tapers_follow_brute_force_distances(nside):
    outline = masks.square(nside, 100, 70, 80)
    mask = masks.with_holes(outline, masks.random_centres(outline, 3, 5), np.full(3, 0.1))
    outside = np.setdiff1d(np.arange(12 * nside**2), outline.grid.pixels)
    to_edge, to_hole = (nearest(nside, mask.grid.pixels, t) for t in (outside, mask.holes))
    t = np.minimum(np.minimum(to_edge, to_hole) / 0.3, 1)
    assert_close(tapers.taper(mask, "C1", 0.3), (1 - np.cos(np.pi * t)) / 2, 1e-12)
    assert_close(tapers.taper(mask, "C2", 0.3), t - np.sin(2 * np.pi * t) / (2 * np.pi), 1e-12)
    separate = np.sin(np.pi / 2 * np.minimum([to_edge / 0.3, to_hole / 0.15], 1)) ** 2
    assert_close(tapers.taper(mask, "C1", 0.3, 0.15), separate.prod(axis=0), 1e-12)


def test_small_gaps_in_a_mask_file_count_as_holes():
    outline = masks.cap(64, 0, 0, 20)
    centres = np.array([hp.ang2vec(lon, 3, lonlat=True) for lon in (-8, 5)])
    listed = masks.with_holes(outline, centres, np.radians([1.5, 0.1]))
    from_file = masks.Mask(listed.grid)
    assert np.array_equal(*(tapers.taper(mask, "C1", 0.1, 0.03) for mask in (listed, from_file)))


def test_shapes_have_their_areas():
    # Counting pixel centres is good to a fraction of the boundary, under 0.5% of these areas.
    half = np.radians(15)
    for mask, area in (
        (masks.cap(256, 200, -50, 15), 2 * np.pi * (1 - np.cos(half))),
        (masks.square(256, 200, -50, 30), 4 * np.arcsin(np.sin(half) ** 2)),
    ):
        assert mask.grid.size * mask.grid.pixel_area == pytest.approx(area, rel=5e-3)


def test_derivatives_match_calculus():
    grid, sharpness = Grid.full_sky(32), 30
    theta, phi = hp.pix2ang(32, grid.pixels)
    w0 = np.exp(sharpness * (np.sin(theta) * np.cos(phi) - 1))
    eth_of_x = -(np.cos(theta) * np.cos(phi) - 1j * np.sin(phi))  # and eth^2 x = 0
    w1, w2 = tapers.derivatives(grid, w0)
    # The pixels are an inexact quadrature, and each derivative magnifies its error.
    assert_close(w1, sharpness * eth_of_x * w0, 1e-4)
    assert_close(w2, sharpness**2 * eth_of_x**2 * w0, 1e-3)


def test_derivatives_have_no_spike_at_the_poles():
    grid = Grid.full_sky(64)
    z = grid.vectors()[:, 2]
    grid, z = grid.subset(np.abs(z) > 0.05), z[np.abs(z) > 0.05]
    w2 = tapers.derivatives(grid, z**8 * (1 + z / 2))[1]
    expected = (56 * z**6 + 36 * z**7) * (1 - z**2)  # eth^2 f(z) = f''(z) sin^2(theta)
    # Plain sums alone are off by some 1,500 at the poles.
    assert np.abs(w2 - expected)[np.abs(z) > 0.9].max() < 15
