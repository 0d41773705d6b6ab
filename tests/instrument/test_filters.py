"""Filters, their transposes and their noise, against dense matrices."""

import numpy as np
import pytest
from builders import TINY_SPHERES, assert_close
from filtering import deprojection, map_maker, ring_polynomial, six_columns
from scipy import sparse

from xpure.instrument.filters import Chain
from xpure.instrument.fourier_filter import FourierFilter
from xpure.instrument.noise import WhiteNoise
from xpure.instrument.observation_matrix import ObservationMatrix
from xpure.instrument.ring_polynomial import RingPolynomial
from xpure.instrument.templates import Deprojection, Templates
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import COMPONENTS, PixelCovariance, Stokes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def as_operator(dense, size):
    everything = np.arange(3 * size)
    return ObservationMatrix(sparse.csr_array(dense), everything, everything, size, "TP")


def as_dense(function, size):
    columns = function(Stokes.unstacked(np.eye(3 * size).reshape(-1, 3, size), "TP"))
    return columns.stacked().reshape(3 * size, -1).T


@pytest.mark.parametrize("sphere", TINY_SPHERES, ids=repr)
def test_operators_and_their_transposes_equal_dense_matrices(sphere):
    rng, grid, size = np.random.default_rng(0), Grid.full_sky(sphere), sphere.size
    inside = {part: rng.random(size) < 0.7 for part in "TP"}
    inside["P"][40:112] = True  # whole rings
    maps, weights = rng.normal(size=(3, 3, size)), {part: rng.random(size) for part in "TP"}
    maps[2] = 7 * maps[0]
    matrix = rng.normal(size=(3 * size, 3 * size))
    steps = {
        RingPolynomial.over(grid, inside, 2): sparse.block_diag(
            [ring_polynomial(sphere, inside[part], 2) for part in "TPP"]
        ).toarray(),
        as_operator(matrix, size): matrix,
        Deprojection(Templates({}, Stokes.unstacked(maps, "TP")), weights, ""): deprojection(
            maps, *weights.values()
        ),
    }
    steps[Chain.of(steps)] = np.linalg.multi_dot(list(steps.values())[::-1])
    for step, expected in steps.items():
        assert_close(as_dense(step.apply, size), expected, 1e-12)
        assert_close(as_dense(step.transpose, size), expected.T, 1e-12)


def test_the_fourier_filter_has_its_transpose():
    rng, sphere = np.random.default_rng(0), TINY_SPHERES[2]
    grid, box = (
        Grid(sphere, np.flatnonzero(rng.random(sphere.size) < 0.8)),
        Box(sphere, (5, 11), (6, 4)),
    )
    step = FourierFilter(grid, box, {part: rng.random(grid.size) for part in "TP"}, 2, 1)
    assert_close(as_dense(step.transpose, grid.size), as_dense(step.apply, grid.size).T, 1e-12)


def test_noise_under_a_matrix_is_drawn_with_the_covariance_r_n():
    rng = np.random.default_rng(1)
    matrix, noise = map_maker(rng, np.arange(48) % 5 > 0)
    white = WhiteNoise(PixelCovariance(dict(zip(COMPONENTS, six_columns(noise)))))
    own, zeros = as_operator(matrix, 48).on_noise(white), Stokes.unstacked(np.zeros((3, 48)), "TP")

    class Unit:
        """Gives one unit vector in place of random numbers."""

        def __init__(self, index):
            self.standard_normal = lambda shape: np.eye(144)[index].reshape(shape)

    root = np.array([own.added_to(zeros, Unit(n), 1).stacked().ravel() for n in range(144)])
    scale = np.outer(*[np.sqrt(np.diag(noise)) + (np.diag(noise) == 0)] * 2)
    assert_close(root.T @ root / scale, matrix @ noise / scale, 1e-3)  # the polynomial's accuracy
    assert np.abs((matrix @ noise @ matrix.T - matrix @ noise) / scale).max() > 1e-2
