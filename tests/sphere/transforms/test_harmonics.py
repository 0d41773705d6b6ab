"""Transforms, Wigner functions and pixel windows against other libraries."""

from math import factorial

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from builders import assert_close, on_sphere, random_complex
from scipy.special import eval_jacobi

from xpure.sphere.grids.car import Car
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix
from xpure.sphere.transforms import harmonics, wigner
from xpure.sphere.transforms.band_transform import MAX_MULTIPOLE, BandTransform
from xpure.sphere.transforms.harmonics import analyse, m_blocks, m_passes, synthesise, whole
from xpure.sphere.transforms.ring_batches import ShortArcs, WholeRings, ring_batch
from xpure.windows import masks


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
    grid = Grid(Healpix(nside), np.flatnonzero(keep))
    maps = rng.normal(size=(3, grid.size))
    ell, m = hp.Alm.getlm(lmax)
    ours = sum(
        unpack(blocks, analyse(grid, whole(maps[1:]), 2, lmax, blocks, threads=1), lmax)
        for blocks in m_passes(grid, lmax, 2)
    )
    theirs = hp.map2alm(on_sphere(grid, maps), lmax=lmax, iter=0)
    assert_close(ours[:, m, ell], theirs[1:], 1e-11)


@pytest.mark.parametrize("spin", [0, 1, 2])
@pytest.mark.parametrize("stride", [1, 3])
@pytest.mark.parametrize("sphere", [Healpix(16), Car(50, 100, True), Car(50, 90, False)], ids=repr)
def test_synthesis_is_the_adjoint(spin, stride, sphere):
    rng, grid, lmax = np.random.default_rng(1), masks.cap(sphere, 10, -60, 40).grid, 100
    blocks, options = m_blocks(lmax, stride), {"threads": 1, "with_ring_window": stride == 1}
    x, y = rng.normal(size=(2, 2 if spin else 1, grid.size))
    a, b = (
        list(analyse(grid, whole(v), spin, lmax, blocks, weighted=False, **options)) for v in (x, y)
    )
    harmonic = sum(
        harmonics.cross_power([u, v], block.start == 0)[0, 1].sum()
        for block, first, second in zip(blocks, a, b)
        for u, v in zip(first, second)
    )
    pixel = np.sum(x * synthesise(grid, b, spin, lmax, blocks, **options))
    assert pixel == pytest.approx(harmonic, rel=1e-11)


def test_band_transform_survives_underflow_up_to_its_limit():
    # Around a colatitude of 22 degrees, harmonics start smallest for the size that they reach.
    rng, lo, hi = np.random.default_rng(2), MAX_MULTIPOLE - 20, MAX_MULTIPOLE + 1
    grid = Grid(Healpix(1024), np.sort(hp.ang2pix(1024, np.radians([21.6, 21.6, 80]), [0.3, 2, 1])))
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
    grid, count = masks.cap(Healpix(64), lon, lat, radius).grid, 300
    maps = random_complex(np.random.default_rng(5), (2, grid.size))
    arcs, rings = ring_batch(grid, count - 1, 2, 1), WholeRings(grid, count - 1, 2, 1)
    assert isinstance(arcs, ShortArcs)
    for method in (arcs, rings):
        method.load(lambda part: maps[:, part], count)
    for orders in (slice(0, 16), slice(288, 300)):
        phase = np.exp(-1j * arcs.centre * np.arange(count)[orders])[:, None, None, None]
        assert_close(arcs.orders(orders) * phase, rings.orders(orders), 1e-12)


@pytest.mark.parametrize("nside", [32, 64, 512])
def test_pixel_window_matches_the_healpix_tables(data, nside):
    table = fits.getdata(data / f"pixel_window_n{nside:04d}.fits")[2 : 3 * nside + 1]
    ours = Healpix(nside).window(3 * nside)[:, 2:]
    assert np.abs(ours[0] / table["TEMPERATURE"] - 1).max() < 1e-3
    assert np.abs(ours[1] / table["POLARIZATION"] - 1).max() < 1e-3
