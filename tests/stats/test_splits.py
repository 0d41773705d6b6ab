"""Means and differences of splits."""

import numpy as np
from astropy.io import fits
from running import (
    NINE,
    assert_same_spectra,
    observed,
    read,
    run,
    small_config,
    stack,
    write_stokes,
)


def test_splits_equal_the_spectra_of_sums_and_differences(split_run, tmp_path):
    maps, out = split_run
    derived = {"D": (maps["C"] - maps["A"]) / 2, "B": maps["B"], "S": sum(maps.values())}
    variance = {"D": 0.5, "B": 1, "S": 3}
    settings = {
        n: {
            "file": write_stokes(tmp_path / f"{n}.fits", m),
            "noise": {"uK_arcmin": 5 * variance[n] ** 0.5},
        }
        for n, m in derived.items()
    }
    direct = run(tmp_path, small_config(maps=settings))
    assert_same_spectra(stack(read(out, "splits", "sky/DIFF_1_2")), observed(direct, "D_x_D"))
    assert_same_spectra(stack(read(out, "splits", "sky/NULL_1_2")), observed(direct, "D_x_B"))
    autos = sum(observed(out, f"{n}_x_{n}") for n in maps)
    assert_same_spectra(stack(read(out, "splits", "sky")), (observed(direct, "S_x_S") - autos) / 6)
    assert np.abs(stack(read(out, "splits", "sky/NULL_1_2"), "_EXPECTED")).max() < 1e-9


def test_the_mean_of_splits_carries_its_covariance_and_windows(split_run):
    out, pairs = split_run[1], ("A_x_B", "A_x_C", "B_x_C")
    reverse = [NINE.index(name[::-1]) for name in NINE[:6]]

    def mean(values):
        return (values[..., :6, :] + values[..., reverse, :]) / 2

    table = read(out, "splits", "sky")
    assert_same_spectra(stack(table), mean(sum(observed(out, pair) for pair in pairs)) / 3)
    skies = mean(sum(read(out, "simulations", pair) for pair in pairs)) / 3
    assert_same_spectra(stack(table, "_ERR"), skies.std(axis=0, ddof=1))
    assert np.allclose(
        read(out, "split_covariance", "MONTE_CARLO")[:18, :18],
        np.cov(skies.reshape(40, -1).T),
        rtol=1e-8,
        atol=0,
    )
    theory = stack(fits.getdata(out / "theory.fits"))
    assert_same_spectra(
        np.tensordot(read(out, "split_windows", "sky"), theory, 2)[:4],
        stack(table, "_EXPECTED")[:4],
    )
