"""How to make a window set: every input of the work, so that any rank can do it and keep it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from xpure.arrays import Spectra
from xpure.digest import digest
from xpure.estimator.design import WindowSet
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import PixelCovariance
from xpure.sphere.transforms.harmonics import fourier_bytes
from xpure.windows.harmonic import harmonic_optimal
from xpure.windows.masks import Mask
from xpure.windows.objective import NEGLECTED_SIGNAL, Objective, copies_that_fit
from xpure.windows.optimal import Solution, pixel_optimal
from xpure.windows.tapers import taper


@dataclass(frozen=True, eq=False)
class Recipe(ABC):
    """The inputs of one window set, and the way to make it. `title` names it in messages.

    With `has_spins` it makes W1 and W2 as well as W0.
    """

    title: str
    mask: Mask
    guides: tuple["Recipe", ...] = field(default=(), kw_only=True)  # whose windows it starts from

    has_spins = False

    @property
    @abstractmethod
    def key(self) -> str:
        """A hash of the inputs. Recipes with equal keys make equal windows."""

    @abstractmethod
    def make(self, grid: Grid, threads: int, guides: Sequence[WindowSet] = ()) -> Solution:
        """Make the windows on a grid that holds the mask, given the windows of the `guides`."""

    def seconds(self) -> float:
        """Estimate roughly how long `make` takes on one core: 0 if that is not worth telling."""
        return 0

    @abstractmethod
    def work_bytes(self) -> float:
        """Estimate the memory that `make` needs, over the whole team."""


@dataclass(frozen=True, eq=False)
class Tapered(Recipe):
    """An analytic window: the mask's `taper`, whose lengths are in radians.

    With `noise`, it is divided by the noise level of `part`, which is "T" or "P".
    """

    profile: str
    length: float
    hole_length: float | None = None
    noise: PixelCovariance | None = None
    part: str = "P"

    @cached_property
    def key(self) -> str:
        weights = None if self.noise is None else (self.noise.key, self.part)
        return digest(self.mask.key, self.profile, self.length, self.hole_length, weights)

    def make(self, grid: Grid, threads: int, guides: Sequence[WindowSet] = ()) -> Solution:
        w0 = taper(self.mask, self.profile, self.length, self.hole_length, threads)
        if self.noise is not None:
            variance = self.noise.part(grid.places(self.mask.grid.pixels)).variance(self.part)
            level = variance * self.mask.grid.shares()
            w0 *= grid.team.min(level) / level
        return Solution(WindowSet(grid.embed(self.mask.grid.pixels, w0)))

    def work_bytes(self) -> float:
        return 16 * self.mask.grid.total


@dataclass(frozen=True, eq=False)
class Optimised(Recipe):
    """The windows that minimise a band's expected pseudo-BB (Grain et al. 2012, section IV A).

    `row` is the band's binning P_bl, `spectra` are the C_l of EE and BB with the beam, and `noise`
    is on the grid. `excess` is that of coloured noise in EE and BB, as in `Objective`. With
    `harmonic`, W1 and W2 stay the derivatives of W0; otherwise all three are free.
    """

    row: Spectra
    spectra: Spectra
    noise: PixelCovariance
    tolerance: float
    max_iterations: int
    harmonic: bool = False
    excess: Spectra | None = None

    has_spins = True

    @cached_property
    def key(self) -> str:
        solver = self.tolerance, self.max_iterations, self.harmonic
        return digest(
            self.mask.key, self.row, self.spectra, self.noise.key, solver, self.excess,
            *(guide.key for guide in self.guides),
        )  # fmt: skip

    def make(self, grid: Grid, threads: int, guides: Sequence[WindowSet] = ()) -> Solution:
        inside = self.mask.grid
        places = grid.places(inside.pixels)
        objective = Objective(
            inside,
            self.row,
            ee=self.spectra[0],
            bb=self.spectra[1],
            noise=self.noise.part(places),
            excess=self.excess,
            copies=copies_that_fit(inside),
            neglect=NEGLECTED_SIGNAL,
            least_lmax=grid.sphere.band_limit if self.harmonic else 2,
            threads=threads,
        )
        if self.harmonic:
            found = harmonic_optimal(
                objective, tolerance=self.tolerance, max_iterations=self.max_iterations
            )
        else:
            starts = [
                WindowSet.of((w[places] for w in guide.terms.values()), guide.keys)
                for guide in guides
            ]
            found = pixel_optimal(
                objective,
                tolerance=self.tolerance,
                max_iterations=self.max_iterations,
                guides=starts,
            )
        windows = WindowSet.of(grid.embed(inside.pixels, w) for w in found.windows.terms.values())
        return replace(found, windows=windows)

    def seconds(self) -> float:
        grid = self.mask.grid
        lmax = 0.85 * (len(self.row) + self.spectra.shape[1])
        step = (
            1e-9 * len(grid.all_rings.theta) * lmax**2 / copies_that_fit(grid) + 4e-7 * grid.total
        )
        steps = min((3.5 if self.guides else 9) * -np.log10(self.tolerance), self.max_iterations)
        signals = 1 if self.excess is None else 2  # coloured noise counts as a second one
        return step * steps * signals * (4 if self.harmonic else 1)

    def work_bytes(self) -> float:
        lmax = len(self.row) + self.spectra.shape[1]
        harmonics = fourier_bytes(self.mask.grid, 5, lmax) + 40 * lmax**2
        return 320 * self.mask.grid.total + harmonics / copies_that_fit(self.mask.grid)
