"""Batches and passes, against one map at a time."""

from dataclasses import replace

import numpy as np
import pytest
from builders import random_design, random_maps
from comparing import assert_within

from xpure.estimator import batch
from xpure.estimator.bands import Bands
from xpure.estimator.design import BandWindows
from xpure.estimator.pseudo import pseudo_spectra
from xpure.sphere.grids.car import Car
from xpure.sphere.grids.healpix import Healpix
from xpure.sphere.transforms.harmonics import m_passes
from xpure.windows import masks

SPHERES = Healpix(32), Car(70, 140, has_poles=True, offset=0.3), Car(70, 140, has_poles=False)


def assert_same_powers(actual, expected, tolerance):
    """Compare spectra (..., masked field, masked field, band or l), each on sqrt(XX YY)."""
    roots = np.sqrt(np.einsum("...xxl->...xl", expected))
    assert roots[..., 2:].all()
    assert_within(actual, expected, roots[..., None, :] * roots[..., None, :, :], tolerance)


@pytest.mark.parametrize("formalisms", [("hybrid",), ("standard", "pure", "hybrid")])
@pytest.mark.parametrize("sphere", SPHERES, ids=repr)
def test_batches_equal_single_realisations(formalisms, sphere):
    rng, bands = np.random.default_rng(3), Bands((3, 5, 6, 9, 14, 20, 95))
    design = random_design(rng, sphere, bands, 95, per_band=True, formalisms=formalisms)
    maps = [random_maps(rng, design) for _ in range(batch.SMALLEST_BATCH)]
    assert batch.batch_size(design) >= len(maps)
    together = batch.binned_pseudo_spectra(design, maps.__getitem__, range(len(maps)), threads=1)
    alone = [bands.average(pseudo_spectra(design, one, threads=1)) for one in maps]
    assert_same_powers(together, np.array(alone), 1e-12)


@pytest.mark.parametrize("sphere", SPHERES, ids=repr)
def test_batches_on_a_narrow_patch_equal_single_realisations(sphere):
    rng, bands, grid = (
        np.random.default_rng(6),
        Bands(tuple(range(2, 96, 13))),
        masks.cap(sphere, 250, 20, 15).grid,
    )
    design = random_design(rng, sphere, bands, 95, maps=1, per_band=True, grid=grid)
    maps = [random_maps(rng, design) for _ in range(batch.SMALLEST_BATCH)]
    together = batch.binned_pseudo_spectra(design, maps.__getitem__, range(len(maps)), threads=1)
    alone = [bands.average(pseudo_spectra(design, one, threads=1)) for one in maps]
    assert_same_powers(together, np.array(alone), 1e-12)


def test_batches_where_bands_share_their_windows():
    """The last run of bands is wider than one transform, which ends inside a band."""
    rng, bands = np.random.default_rng(9), Bands((2, 4, 6, 9, 11, 14, 16, 20, 40, 70, 95))
    design = random_design(rng, Healpix(32), bands, 95, maps=1, per_band=True)
    sets = design.windows[0]["pure"].sets
    shared = BandWindows(tuple(sets[number] for number in (0, 1, 1, 2, 3, 4, 4, 5, 5, 5)))
    design = replace(design, windows=(design.windows[0] | {"pure": shared, "pure_e": shared},))
    maps = [random_maps(rng, design) for _ in range(batch.SMALLEST_BATCH)]
    assert batch.batch_size(design) >= len(maps)
    alone = np.array([bands.average(pseudo_spectra(design, one, threads=1)) for one in maps])
    together = batch.binned_pseudo_spectra(design, maps.__getitem__, range(len(maps)), threads=1)
    assert_same_powers(together, alone, 1e-12)
    products = [modes @ modes.swapaxes(1, 2) for modes in batch.modes_by_band(design, maps, 1)]
    assert_same_powers(np.stack(products, axis=-1), alone, 1e-12)


def test_passes_over_m_add_up():
    rng = np.random.default_rng(4)
    design = random_design(rng, Healpix(64), Bands((2, 70, 150)), 150, per_band=True)
    maps = random_maps(rng, design)
    parts = [
        pseudo_spectra(design, maps, [blocks], threads=1)
        for blocks in m_passes(design.grid, 149, 3)
    ]
    assert_same_powers(sum(parts), pseudo_spectra(design, maps, threads=1), 1e-13)
