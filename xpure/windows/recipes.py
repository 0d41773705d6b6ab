"""How to make a window set: every input of the work, so that any rank can do it and keep it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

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
    """Makes windows on a grid that holds the mask. `title` names them in messages."""

    title: str
    mask: Mask
    guides: tuple["Recipe", ...] = field(default=(), kw_only=True)  # whose windows it starts from

    has_spins = False

    @property
    @abstractmethod
    def key(self) -> str:
        """Recipes with equal keys make equal windows."""

    @abstractmethod
    def make(self, grid: Grid, threads: int, guides: Sequence[WindowSet] = ()) -> Solution: ...

    def seconds(self) -> float:
        """Roughly, on one core, if that is worth telling."""
        return 0

    @abstractmethod
    def work_bytes(self) -> float: ...


@dataclass(frozen=True, eq=False)
class Tapered(Recipe):
    """Lengths are in radians. The level of T or P (`part`) in `noise` divides the taper."""

    profile: str
    length: float
    hole_length: float | None = None
    noise: PixelCovariance | None = None
    part: str = "P"

    @cached_property
    def key(self) -> str:
        weights = self.noise and (self.noise.key, self.part)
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
    """For the binning `row`, EE and BB `spectra` with the beam, and `noise` on the grid.

    `excess` is that of coloured noise in EE and BB.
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
        problem = self.mask.key, self.row, self.spectra, self.noise.key, solver, self.excess
        return digest(*problem, *(own.key for own in self.guides))

    def make(self, grid: Grid, threads: int, guides: Sequence[WindowSet] = ()) -> Solution:
        inside, (ee, bb) = self.mask.grid, self.spectra
        objective = Objective(
            inside,
            self.row,
            ee,
            bb,
            self.noise.part(grid.places(inside.pixels)),
            excess=self.excess,
            copies=copies_that_fit(inside),
            neglect=NEGLECTED_SIGNAL,
            least_lmax=grid.sphere.band_limit if self.harmonic else 2,
            threads=threads,
        )
        places = grid.places(inside.pixels)
        starts = [WindowSet.of((w[places] for w in own.terms.values()), own.keys) for own in guides]
        solve = harmonic_optimal if self.harmonic else partial(pixel_optimal, guides=starts)
        found = solve(objective, tolerance=self.tolerance, max_iterations=self.max_iterations)
        windows = WindowSet.of(grid.embed(inside.pixels, w) for w in found.windows.terms.values())
        return Solution(windows, found.history, found.converged)

    def seconds(self) -> float:
        grid, lmax = self.mask.grid, 0.85 * (len(self.row) + self.spectra.shape[1])
        step = (
            1e-9 * len(grid.all_rings.theta) * lmax**2 / copies_that_fit(grid) + 4e-7 * grid.total
        )
        steps = min((3.5 if self.guides else 9) * -np.log10(self.tolerance), self.max_iterations)
        return step * steps * (1 + (self.excess is not None)) * (1 + 3 * self.harmonic)

    def work_bytes(self) -> float:
        grid, lmax = self.mask.grid, len(self.row) + self.spectra.shape[1]
        harmonics = fourier_bytes(grid, 5, lmax) + 40 * lmax**2
        return 320 * grid.total + harmonics / copies_that_fit(grid)
