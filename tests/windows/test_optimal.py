"""The objective of optimised windows, and its two solvers."""

import healpy as hp
import numpy as np
import pytest
import yaml
from builders import TINY_SPHERES, all_kernels, assert_close, on_sphere, random_noise
from comparing import assert_same_results, assert_same_spectra
from running import cli, observed, read, refusal, run, small_config, write_config

from xpure.estimator.bands import Bands
from xpure.estimator.coupling import blocks_between
from xpure.estimator.design import BandWindows, Design, WindowSet
from xpure.estimator.noise_bias import pixel_noise_bias
from xpure.instrument.beams import gaussian_beam
from xpure.instrument.coloured_noise import ColouredNoise
from xpure.sky.theory import built_in
from xpure.sphere.grids.distance import border_pixels, distance_to
from xpure.sphere.grids.healpix import Healpix
from xpure.sphere.stokes import PixelCovariance
from xpure.windows import masks, tapers
from xpure.windows.harmonic import harmonic_optimal
from xpure.windows.objective import NEGLECTED_SIGNAL, Objective, copies_that_fit
from xpure.windows.optimal import pixel_optimal
from xpure.windows.sharing import band_groups, guides_of


def expected_bb(grid, bands, windows, ee, bb, noise):
    """The mean pseudo-BB of a single band, from the coupling code."""
    roles = {"pure": BandWindows((windows,))}
    design = Design(grid, bands, len(ee) - 1, ("pure",), ("B",), (roles,))
    mode = design.masked_field("pure", 0, "B")
    blocks = blocks_between(all_kernels(design), mode, mode)
    return (blocks["EE"] @ ee + blocks["BB"] @ bb + pixel_noise_bias(design, 0, noise)[0, 0])[0]


@pytest.fixture(scope="module", params=TINY_SPHERES, ids=repr)
def tiny(request):
    rng, grid, bands = (
        np.random.default_rng(0),
        masks.cap(request.param, 20, 30, 50).grid,
        Bands((4, 9)),
    )
    ee, bb = rng.uniform(0, 1, (2, 12)) * [[5], [0.3]]
    noise = random_noise(rng, grid.size)
    objective = Objective(grid, bands.rows([0])[0], ee, bb, noise)
    basis = np.eye(5 * grid.size).reshape(-1, 5, grid.size)
    matrix = np.array(
        [(objective.share * objective.apply(objective.share * x)).ravel() for x in basis]
    )
    return objective, matrix, (bands, ee, bb, noise)


def test_operator_is_symmetric_and_positive(tiny):
    _, matrix, _ = tiny
    scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    assert np.abs((matrix - matrix.T) / scale).max() < 1e-12
    assert np.linalg.eigvalsh(matrix / scale)[0] > 0


def test_operator_is_the_expected_pseudo_bb(tiny):
    objective, matrix, (bands, *model) = tiny
    x = np.random.default_rng(1).normal(size=(5, objective.grid.size)) * [[1], [3], [3], [9], [9]]
    windows = WindowSet(x[0], x[1] + 1j * x[2], x[3] + 1j * x[4])
    expected = expected_bb(objective.grid, bands, windows, *model)
    assert x.ravel() @ matrix @ x.ravel() == pytest.approx(expected, rel=1e-11, abs=0)


def test_coloured_noise_enters_the_operator_as_it_does_the_bias(tiny):
    white, _, (bands, ee, bb, noise) = tiny
    rng, grid = np.random.default_rng(2), white.grid
    colour = rng.uniform(0, 9, (3, len(ee)))
    objective = Objective(grid, bands.rows([0])[0], ee, bb, noise, excess=colour[1:])
    x = rng.normal(size=(5, grid.size)) * [[1], [3], [3], [9], [9]]
    roles = {"pure": BandWindows((WindowSet(x[0], x[1] + 1j * x[2], x[3] + 1j * x[4]),))}
    design = Design(grid, bands, len(ee) - 1, ("pure",), ("B",), (roles,))
    red = ColouredNoise(grid, noise, colour, has_white=False).bias(design, 1).item()
    x *= objective.share
    assert np.sum(x * (objective.apply(x) - white.apply(x))) == pytest.approx(red, rel=1e-10, abs=0)


def test_solution_equals_a_dense_solve(tiny):
    objective, matrix, _ = tiny
    size = objective.grid.size
    integral = np.eye(5)[0, :, None] * np.ones(size) * objective.grid.weights()
    x = np.linalg.solve(matrix, integral.ravel()).reshape(5, size)
    x /= x[0].max()
    solution = pixel_optimal(objective, tolerance=1e-15, max_iterations=500)
    assert solution.converged
    # Stopping on the objective at 1e-15 fixes the windows to about its square root.
    for window, exact in zip(
        solution.windows.terms.values(), (x[0], x[1] + 1j * x[2], x[3] + 1j * x[4])
    ):
        assert_close(window, exact, 1e-6)


def patch(holes):
    mask = masks.cap(Healpix(64), 0, 10, 25)
    return masks.with_holes(mask, masks.random_centres(mask, holes, 1), np.full(holes, 0.03))


def problem(mask, edges):
    """The model of a band, and the solver's short-cut objective for it."""
    ee, bb = (
        np.einsum("xxl->xl", built_in("wmap7", 0.05))[1:, :192] * gaussian_beam(60, 191)[0] ** 2
    )
    variance = 2e-3 * np.exp(-10 * (mask.grid.vectors()[:, 0] - 1))
    noise, bands = PixelCovariance({"QQ": variance, "UU": variance}), Bands(edges)

    def objective(least_lmax):
        shortcuts = {"copies": copies_that_fit(mask.grid), "neglect": NEGLECTED_SIGNAL}
        return Objective(
            mask.grid, bands.rows([0])[0], ee, bb, noise, least_lmax=least_lmax, **shortcuts
        )

    def cost(windows):
        return expected_bb(mask.grid, bands, windows, ee, bb, noise) / windows.w0.sum() ** 2

    return objective, cost


def best_taper(mask, cost):
    lengths = np.radians([2, 3, 4.5, 7, 10, 15, 22])
    scalars = (
        tapers.taper(mask, profile, length) for profile in ("C1", "C2") for length in lengths
    )
    return min(cost(WindowSet(w0, *tapers.derivatives(mask.grid, w0))) for w0 in scalars)


@pytest.mark.parametrize("edges", [(10, 30), (110, 130)])
def test_optimised_windows_beat_the_best_taper(edges):
    mask = patch(holes=4)
    objective, cost = problem(mask, edges)
    solution = pixel_optimal(objective(2), tolerance=1e-4, max_iterations=300)
    assert solution.converged
    assert cost(solution.windows) < best_taper(mask, cost)
    assert solution.history[-1] == pytest.approx(
        cost(solution.windows), rel=NEGLECTED_SIGNAL, abs=0
    )


def test_harmonic_windows_are_derivatives_that_vanish_at_the_edge():
    mask = patch(holes=0)
    grid, (objective, cost) = mask.grid, problem(mask, (20, 40))
    windows = harmonic_optimal(objective(191), tolerance=3e-3, max_iterations=300).windows
    free = pixel_optimal(objective(2), tolerance=1e-4, max_iterations=300).windows
    assert cost(free) < cost(windows) < best_taper(mask, cost)

    scalar = hp.map2alm(on_sphere(grid, windows.w0), lmax=191, iter=0)
    gradient = np.array(hp.alm2map_der1(scalar, 64))[1:, grid.pixels]
    assert_close(windows.w1, -(gradient[0] + 1j * gradient[1]), 1e-9)
    on_edge = distance_to(grid, border_pixels(grid), 1) < 1.1 * grid.sphere.resolution
    assert np.abs(windows.w0[on_edge]).max() < 0.05
    assert np.abs(windows.w1[on_edge]).mean() < 0.25 * np.abs(windows.w1).max()
    for spin, window in ((1, windows.w1), (2, windows.w2)):
        e, b = hp.map2alm_spin(on_sphere(grid, [window.real, window.imag]), spin, lmax=191)
        assert np.sum(np.abs(b) ** 2) < 2e-3 * np.sum(np.abs(e) ** 2)


def test_optimal_is_the_default_and_says_what_it_needs(tmp_path):
    config = small_config(windows=None, maps={"A": {}}, theory=None)
    refusal(tmp_path, config, "windows.pure", "maps.A.noise", "theory")


def test_non_convergence_is_reported_with_its_history(tmp_path):
    out = run(tmp_path, small_config(windows={"pure": {"kind": "optimal", "max_iterations": 3}}))
    log = (out / "run.log").read_text()
    assert "did not converge" in log and "max_iterations" in log and "3: 1." in log


@pytest.mark.parametrize("kind", ["optimal", "optimal_harmonic"])
def test_saved_windows_read_back(tmp_path, kind):
    windows = {"pure": {"kind": kind, "bands_per_set": 2}, "save": True}
    config = small_config(windows=windows, simulations={"mock_data": True})
    first = run(tmp_path, config)
    fractions = read(first, "summary")["BB_FSKY"]
    assert fractions[0] == fractions[1] != fractions[2]

    saved = yaml.safe_load((first / "windows" / "windows.yaml").read_text())["maps"]["A"]
    w0 = hp.read_map(saved["windows"]["pure"]["spin0"][1], partial=True)
    w0 = w0[w0 != hp.UNSEEN]
    assert np.sum(w0**2) ** 2 / np.sum(w0**4) / 3072 == pytest.approx(fractions[0])
    again = run(
        tmp_path,
        config | {"windows": None, "mask": None, "maps": {"A": config["maps"]["A"] | saved}},
    )
    assert_same_spectra(observed(again), observed(first))


@pytest.mark.parametrize("count", [1, 2, 3, 10, 30])
def test_each_set_comes_after_its_guides(count):
    order = list(guides := guides_of(count))
    assert sorted(order) == list(range(count))
    for index, own in guides.items():
        assert all(order.index(guide) < order.index(index) for guide in own)
        assert own[0] < index < own[1] if own else index in (0, count - 1)


@pytest.mark.parametrize("edges", [range(30, 301, 10), [2, 3], [2, 50, 60, 70, 900], range(2, 40)])
def test_auto_shares_sets_over_a_limited_range(edges):
    bands = Bands.with_guards(list(edges), "Dl", 1000)
    groups = band_groups(bands, "auto")
    assert [band for group in groups for band in group] == list(range(len(bands)))
    for group in groups:
        own = [band for band in group if band in range(len(bands))[bands.reported]]
        assert own and bands.edges[own[-1]] < 2 * bands.edges[own[0]]


def wide_survey():
    """With enough pixels for the sets to guide each other."""
    config = small_config(
        nside=64, lmax_signal=50, bins={"edges": [20, 25, 30, 35, 40], "guard": False}
    )
    config |= {"mask": {"cap": {"radius_deg": 85}}, "simulations": {"count": 30}}
    config["maps"]["A"]["fields"] = "QU"
    return config | {"windows": {"pure": {"kind": "optimal"}}}


@pytest.mark.long
def test_guided_windows_are_as_good_and_the_same_on_any_ranks(tmp_path, monkeypatch):
    guided = run(tmp_path, wide_survey())
    cli("run", write_config(tmp_path / "ranks", wide_survey()), ranks=2)
    assert_same_results(tmp_path / "ranks" / "out", guided, 1e-9)
    monkeypatch.setattr("xpure.inputs.analysis.windows.GUIDED_FROM_PIXELS", np.inf)
    ours, alone = (read(out, "summary")["BB_STD"] for out in (guided, run(tmp_path, wide_survey())))
    assert not np.array_equal(ours, alone) and ours == pytest.approx(alone, rel=0.01)


def test_the_plan_suggests_auto_where_it_pays(tmp_path):
    config = wide_survey() | {"nside": 256, "lmax_signal": None, "bins": {"lmin": 30, "width": 10}}
    config["maps"]["A"]["beam"] = {"fwhm_arcmin": 30}
    log = cli("run", write_config(tmp_path, config), "--dry-run").stdout
    assert "minute(s) of one core; `bands_per_set: auto` takes 7 sets for 51" in log
