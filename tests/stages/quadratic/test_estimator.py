"""The quadratic estimator without a noise model, and with bands that the data do not hold."""

import numpy as np
import pytest
from running import correlated_maps, quadratic_config, write_stokes

import xpure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_noise_simulations_take_the_place_of_the_model(tmp_path):
    noise = np.random.default_rng(0).normal(size=(3, 768))
    config = quadratic_config(nside=8, bins={"edges": [3, 8, 14]})
    config["maps"]["A"]["file"] = write_stokes(tmp_path / "noise_0.fits", noise)
    modelled = xpure.analyse(config, threads=1).spectra("quadratic", "A")["BB"]
    config["maps"]["A"]["noise"]["simulations"] = tmp_path / "noise_*.fits"
    simulated = xpure.analyse(config, threads=1).spectra("quadratic", "A")["BB"]
    assert np.all(np.abs(simulated) < 1e-9 * np.abs(modelled))


def test_noise_without_a_level_has_no_exact_errors(tmp_path):
    path = write_stokes(tmp_path / "noise_0.fits", correlated_maps(4))
    maps = {"A": {"file": path, "noise": {"simulations": tmp_path / "noise_*.fits"}}}
    results = xpure.analyse(quadratic_config(nside=4, bins={"edges": [3, 8]}, maps=maps), threads=1)
    assert results.errors_from is None and "weighs it as noiseless" in results.warnings[0]


@pytest.mark.parametrize(
    ("own", "edges", "message"),
    [
        ({"filter": {"ring_polynomial": 20}}, [2, 4, 8], "leaves nothing of"),
        ({}, list(range(2, 24)), "cannot tell its bands apart"),
    ],
)
def test_bands_that_the_data_do_not_hold_get_a_message(own, edges, message):
    config = quadratic_config(nside=8, bins={"edges": edges}, mask={"cap": {"radius_deg": 15}})
    config["maps"]["A"] |= own
    with pytest.raises(xpure.InputError, match=message):
        xpure.analyse(config, threads=1)
