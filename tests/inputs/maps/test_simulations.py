"""The user's own simulations and noise maps."""

import healpy as hp
import numpy as np
from comparing import assert_same_spectra
from running import correlated_maps, observed, read, refusal, run, small_config, stack, write_stokes


def test_users_own_simulations_and_noise(tmp_path):
    count, each = 11, {}
    for index in range(count):
        each[index] = write_stokes(
            tmp_path / f"sim_{index}.fits", correlated_maps(16, index) / 1e3, "mK"
        )
    alone = np.array(
        [
            observed(run(tmp_path, small_config(maps={"A": {"file": file}})))
            for file in each.values()
        ]
    )
    pattern = tmp_path / "sim_*.fits"
    out = run(
        tmp_path, small_config(theory=None, maps={"A": {"file": each[0], "simulations": pattern}})
    )
    assert_same_spectra(read(out, "simulations"), alone)
    assert_same_spectra(stack(read(out, "spectra"), "_ERR"), alone.std(axis=0, ddof=1))

    noisy = {"A": {"file": each[0], "noise": {"simulations": pattern}}}
    out = run(tmp_path, small_config(maps=noisy, simulations={"count": 4}))
    assert_same_spectra(observed(out), alone[0] - alone.mean(axis=0))
    assert read(out, "summary")["BB_STD"].min() > 100 * read(out, "summary")["BB_EXPECTED"].max()
    refusal(tmp_path, small_config(maps=noisy, simulations={"count": 12}), "matches 11 files")
    refusal(tmp_path, small_config(maps={"A": {"simulations": "none_*.fits"}}), "no file matches")


def test_simulations_are_matched_by_number_and_read_by_their_own_cards(tmp_path):
    for name, index in (("A", 0), ("A", 1), ("A", 2), ("B", 0), ("B", 2)):
        write_stokes(tmp_path / f"{name}{index}.fits", correlated_maps(16, index))
    maps = {name: {"simulations": tmp_path / f"{name}?.fits"} for name in "AB"}
    refusal(tmp_path, small_config(maps=maps, simulations={"count": 2}), "A1.fits", "B2.fits")
    nested = write_stokes(
        tmp_path / "map.fits", hp.reorder(correlated_maps(16), r2n=True), ORDERING=None
    )
    out = run(
        tmp_path, small_config(maps={"A": maps["A"] | {"file": nested, "ordering": "nested"}})
    )
    assert_same_spectra(read(out, "simulations")[0], observed(out))
    noisy = {"A": {"noise": maps["A"]}}
    refusal(tmp_path, small_config(maps=noisy, simulations={"mock_data": True}), "mock_data")
