"""Means and differences of splits."""

import numpy as np
from astropy.io import fits
from comparing import assert_same_spectra
from running import NINE, observed, read, run, small_config, stack, write_stokes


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
    null = read(out, "splits", "sky/NULL_1_2")
    assert np.abs(stack(null, "_EXPECTED") / stack(null, "_STD")).max() < 1e-9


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


def test_a_difference_keeps_its_error_where_the_sky_far_outweighs_the_noise(split_run):
    """In TT by 1e7, so that their variances differ by as much as a float can tell."""
    out = split_run[1]
    first, second, cross = (read(out, "simulations", p)[:, 0] for p in ("A_x_A", "C_x_C", "A_x_C"))
    scatter = ((first + second - 2 * cross) / 4).std(axis=0, ddof=1)
    assert np.allclose(read(out, "splits", "sky/DIFF_1_2")["TT_ERR"], scatter, rtol=1e-5, atol=0)


def test_a_trace_that_rounding_spoils_is_named(tmp_path):
    def log_at(depth):
        maps = {name: {"noise": {"uK_arcmin": depth}} for name in "AB"}
        config = small_config(maps=maps, splits={"sky": ["A", "B"]}, covariance={"probes": 1})
        return (run(tmp_path, config | {"bins": {"edges": [4, 20]}}) / "run.log").read_text()

    assert "rounding spoils the errors of TT in sky/DIFF_1_2" in log_at(2)
    assert "rounding spoils" not in log_at(100)
