"""Observation matrices and transfer files that are not what the config takes them for."""

import numpy as np
import pytest
from car import geometry
from pixell import enmap
from running import analysed, correlated_maps, small_config, warned, write_stokes
from scipy import sparse

import xpure

SIZE = 12 * 8**2
TURN = [[1, 0, 0], [0, 0.96, 0.28], [0, -0.28, 0.96]]
SMALL = {"nside": 8, "bins": {"edges": [4, 9]}, "formalisms": ["standard"], "mask": None}


def filtered(step, **keys):
    return analysed(small_config(**SMALL, maps={"A": {"filter": step, **keys}}))


def matrix(block, **keys):
    return {"matrix": sparse.kron(block, sparse.eye(SIZE), "csr"), "ordering": "ring", **keys}


def test_the_matrix_of_an_iau_map_needs_a_convention_if_it_mixes_u(tmp_path):
    by_card = {"file": write_stokes(tmp_path / "a.fits", correlated_maps(8), POLCCONV="IAU")}
    by_key = {"file": correlated_maps(8), "convention": "iau"}
    for keys in (by_card, by_key):
        assert warned(filtered(matrix(TURN), **keys), "`maps.A.filter.convention`")
    for step in (matrix(TURN, convention="cosmo"), matrix(np.eye(3))):
        assert not warned(filtered(step, **by_card), "filter.convention")


def test_filters_that_add_power():
    assert not filtered(matrix(TURN)).warnings
    assert warned(filtered(matrix(2 * np.array(TURN))), "passes 4 times", "sum of several")
    with pytest.raises(xpure.InputError, match=r"filter\.matrix` passes 1e\+18 times"):
        filtered(matrix(1e9 * np.eye(3)))
    with pytest.raises(xpure.InputError, match=r"filter\.transfer` passes 1e\+12 times"):
        filtered({"transfer": 1e12 * np.eye(9)[..., None]})
    skies = np.array([correlated_maps(8, seed) for seed in range(18)])
    with pytest.raises(xpure.InputError, match=r"filter\.simulations` passes 1e\+06 times"):
        filtered({"simulations": {"input": skies, "output": 1e3 * skies}})


def test_a_car_matrix_in_a_forecast_follows_the_mask_or_the_whole_sky():
    """It must give the windows that it gives beside a map of that geometry."""
    config = small_config(**SMALL | {"nside": None, "grid": {"car": {"resolution_arcmin": 720}}})
    for shape, wcs in (geometry(12), geometry(12, dec=(-66, 30), ra=(0, 240))):
        kept = np.random.default_rng(0).uniform(0, 1, np.prod(shape))
        keys = {"fields": "T", "filter": {"matrix": sparse.diags(kept, format="csr")}}
        mask = enmap.ones(shape, wcs) if shape != geometry(12)[0] else None
        forecast, with_map = (
            analysed(config | {"mask": mask, "maps": {"A": keys | file}}).windows("standard", "A")
            for file in ({}, {"file": enmap.zeros(shape, wcs)})
        )
        np.testing.assert_allclose(forecast, with_map, atol=1e-10 * with_map.max())


def soopercool(data, name, ours, **keys):
    folder, lmax = data / "soopercool", int(name[:2])
    step = {"transfer": folder / f"tf_{name}.npz", **keys}
    config = {
        "formalisms": ["standard"],
        "pixel_window": False,
        "lmax": lmax,
        "lmax_signal": lmax,
        "mask": folder / "mask.fits",
        "bins": {"file": folder / "binning.npz", "guard": False, "weighting": ours},
        "maps": {"A": {"file": folder / "data.fits", "unit": "uK", "filter": step}},
    }
    return analysed(config)


@pytest.mark.parametrize("name", ["64_Dl", "69_Cl"])
def test_soopercools_own_files_give_its_band_powers(data, name):
    results = soopercool(data, name, name[3:], weighting=name[3:])
    ours, theirs = results.spectra("standard", "A"), np.load(data / f"soopercool/cl_{name}.npz")
    assert ours["ELL_MAX"][-1] == int(name[:2]) and not results.warnings
    # Its first band also holds l = 0 and 1, so it is another quantity, and moves the second.
    for spectrum in ("TT", "EE", "BB"):
        np.testing.assert_allclose(ours[spectrum][2:], theirs[spectrum][2:], rtol=0.003)


def test_the_weighting_of_a_transfer_file(data):
    assert warned(soopercool(data, "69_Cl", "Dl"), "bins.weighting: Cl", "filter.weighting")
    assert not soopercool(data, "69_Cl", "Cl").warnings
    with pytest.raises(xpure.InputError, match=r"Set `bins\.weighting: Cl`"):
        soopercool(data, "69_Cl", "Dl", weighting="Cl")
