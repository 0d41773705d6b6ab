"""Small random designs, shared by the tests of the maths."""

import numpy as np

from xpure.estimator.design import BandWindows, Design, WindowSet
from xpure.sphere.grids.car import Car
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix
from xpure.sphere.stokes import PixelCovariance, Stokes
from xpure.stages.pseudo.coupling import coupling_kernels
from xpure.tasks.context import Context

FORMALISMS = ("standard", "pure", "hybrid")
TINY_SPHERES = Healpix(4), Car(8, 16, has_poles=True, offset=0.3), Car(8, 18, has_poles=False)


def random_complex(rng, size):
    return rng.normal(size=size) + 1j * rng.normal(size=size)


def random_windows(rng, size, bands, *, pure, per_band=False):
    def one():
        spins = (3 * random_complex(rng, size), 9 * random_complex(rng, size)) if pure else ()
        return WindowSet(rng.uniform(0.2, 1, size), *spins)

    sets = tuple(one() for _ in range(len(bands))) if per_band else (one(),) * len(bands)
    return BandWindows(sets)


def random_design(
    rng, sphere, bands, lmax_signal, *, maps=2, per_band=False, formalisms=FORMALISMS, grid=None
):
    """Unrelated W0, W1 and W2 for each map, on a ragged patch that skips whole rings."""
    keep = rng.random(sphere.size) < 0.7
    keep[:4] = keep[12:24] = False
    grid = grid or Grid(sphere, np.flatnonzero(keep))
    windows = []
    for _ in range(maps):
        standard = random_windows(rng, grid.size, bands, pure=False)
        pure = random_windows(rng, grid.size, bands, pure=True, per_band=per_band)
        temperature = random_windows(rng, grid.size, bands, pure=False)
        windows.append(
            {
                "temperature": temperature,
                "standard": standard,
                "standard_b": standard,
                "pure": pure,
                "pure_e": pure,
            }
        )
    return Design(grid, bands, lmax_signal, formalisms, ("TEB",) * maps, tuple(windows))


def random_noise(rng, size):
    root = rng.normal(size=(size, 3, 3))
    matrix = root @ root.swapaxes(1, 2)
    return PixelCovariance(
        {"TQU"[i] + "TQU"[j]: matrix[:, i, j] for i in range(3) for j in range(i, 3)}
    )


def random_maps(rng, design):
    size = design.grid.size
    return [Stokes(rng.normal(size=size), random_complex(rng, size)) for _ in design.fields]


def all_kernels(design):
    return coupling_kernels(design, Context(threads=1))


def on_sphere(grid, values):
    full = np.zeros((*np.shape(values)[:-1], grid.sphere.size), np.asarray(values).dtype)
    full[..., grid.pixels] = values
    return full


def assert_close(actual, expected, tolerance):
    """Equal to within `tolerance` of the largest expected value.

    It suits one map, transform or operator. Spectra need the scales of `comparing`.
    """
    assert np.shape(actual) == np.shape(expected)
    assert np.abs(expected).max() > 0
    assert np.abs(np.asarray(actual) - expected).max() <= tolerance * np.abs(expected).max()
