"""On a compact patch, a few orders give what all do."""

import healpy as hp
import numpy as np
import pytest
from builders import random_complex

from xpure.estimator import coupling, pseudo
from xpure.estimator.bands import Bands
from xpure.estimator.design import BandWindows, Design, WindowSet
from xpure.sphere.grids.car import Car
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix
from xpure.sphere.stokes import Stokes
from xpure.sphere.transforms import m_decimation, wigner
from xpure.windows import tapers

LMAX, TOLERANCE = 383, 1e-9
SPHERES = {"HEALPix": Healpix(128), "CAR": Car(384, 768, has_poles=True, offset=0.3)}
# Discs (longitude, latitude, radius) in degrees, and whether copies of them fit around the axis.
PATCHES = {
    "at a pole": ([(0, 86, 7)], False),
    "across longitude 0": ([(1, -25, 6)], True),
    "long and thin, along a parallel": ([(lon, 10, 2) for lon in range(170, 191, 2)], True),
    "long and thin, along a meridian": ([(50, lat, 2) for lat in range(-12, 13, 2)], True),
    "in two pieces": ([(100, 4, 3), (112, -5, 3)], True),
    "in two far pieces": ([(100, 4, 3), (250, -30, 3)], False),
}


def grid_of(sphere, discs):
    pixels = (sphere.disc(hp.ang2vec(*own[:2], lonlat=True), np.radians(own[2])) for own in discs)
    return Grid(sphere, np.unique(np.concatenate(list(pixels))))


def all_results(grid):
    """Derivative windows, pseudo-spectra and kernels, of random windows and maps."""
    rng, bands = np.random.default_rng(0), Bands((2, 40, 200, LMAX + 1))
    w0 = rng.uniform(size=grid.size)
    sets = {
        "standard": WindowSet(w0),
        "pure": WindowSet(w0 + 1, *(n * random_complex(rng, grid.size) for n in (30, 900))),
    }
    roles = {role: BandWindows((own,) * 3) for role, own in sets.items()}
    roles |= {"temperature": roles["standard"], "pure_e": roles["pure"]}
    design = Design(grid, bands, LMAX, ("hybrid", "pure"), ("TEB",), (roles,))
    maps = [Stokes(rng.normal(size=grid.size), random_complex(rng, grid.size))]
    passes = pseudo.data_passes(design, LMAX, 2)
    spectra = sum(pseudo.pseudo_spectra(design, maps, [own], threads=1) for own in passes)
    plan = coupling.CouplingPlan(grid, bands, LMAX, coupling.kernels_needed(design))
    return [*tapers.derivatives(grid, w0), spectra, *plan.alone(1).values()]


@pytest.mark.parametrize("patch", PATCHES)
@pytest.mark.parametrize("sphere", SPHERES)
def test_it_equals_the_plain_way(sphere, patch, monkeypatch):
    discs, has_copies = PATCHES[patch]
    grid = grid_of(SPHERES[sphere], discs)
    assert (m_decimation.decimation_for(grid, LMAX) is not None) == has_copies
    assert (m_decimation.decimation_for(grid, 2 * LMAX, for_nodes=True) is None) == ("far" in patch)
    fast = all_results(grid)
    monkeypatch.setattr(m_decimation, "SMALLEST_LMAX", np.inf)
    for ours, plain in zip(fast, all_results(grid), strict=True):
        assert np.all(np.abs(ours - plain) <= TOLERANCE * np.abs(plain).max(-1, keepdims=True))


@pytest.mark.parametrize("a", range(-2, 3))
@pytest.mark.parametrize("b", range(-2, 3))
def test_few_rows_equal_many(a, b):
    rng, theta = np.random.default_rng(0), np.linspace(0.01, 3, 30)
    rows = rng.normal(size=(wigner.FEW_ROWS + 1, 30))
    for function, more in ((wigner.series, ()), (wigner.project, (20,))):
        few, many = (function(own, a, b, *more, theta) for own in (rows[:3], rows))
        assert few == pytest.approx(many[:3], abs=1e-12)
