"""From binned pseudo-spectra to band powers x: solve (P M Q) x = P (pseudo - noise).

This is the binned form of the linear systems of sections III B (EE, BB, EB) and III C (TE, TB).
M includes the beams and pixel windows. No block of it is neglected.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xpure.arrays import BandPowers, Flags, Reals, Spectra
from xpure.errors import InputError
from xpure.estimator.car_pixel_window import CarPixelWindow
from xpure.estimator.coupling import Kernels, blocks_between
from xpure.estimator.design import Design, Pair
from xpure.names import as_listed, field_indices

log = logging.getLogger(__name__)

# The spectra that a mask mixes with each other, and which are solved for together.
COUPLED_GROUPS = (("TT",), ("TE", "TB"), ("ET", "BT"), ("EE", "BB", "EB", "BE"))
WORRYING_CONDITION = 1e4
FATAL_CONDITION = 1e10
FATAL_BEAM_RANGE = 1e14  # in power

# One row of blocks of P M: for each true spectrum, (solved band, l').
Blocks = dict[str, Spectra]


def folded(blocks: Mapping[str, Spectra], pair: Pair) -> Blocks:
    """Add up the blocks of spectra that are one for this pair: in a single map, ET is TE."""
    sums: Blocks = {}
    for name, block in blocks.items():
        listed = as_listed(name, pair.spectra)
        sums[listed] = sums[listed] + block if listed in sums else block
    return sums


def coupling_blocks(
    design: Design, kernels: Kernels, formalism: str, pair: Pair, spectrum: str
) -> Blocks:
    """Return the blocks of P M, without beams, from a pair's true spectra to a pseudo-spectrum."""
    first, second = design.masked_fields_of(formalism, pair, spectrum)
    return folded(blocks_between(kernels, first, second), pair)


def check_smoothing(smoothing: Spectra, lmin: int, lmax: int, label: str) -> None:
    """Refuse a beam times pixel window (field, l) that cannot be divided out over lmin..lmax."""
    power = smoothing[:, lmin : lmax + 1] ** 2
    usable = power.min(axis=0) * FATAL_BEAM_RANGE > power.max()
    if not usable.all():
        spread = power.max() / max(power.min(), 1e-300)
        raise InputError(
            f"the beam of {label} vanishes from l = {lmin + np.argmin(usable)} on: dividing it out "
            f"up to l = {lmax} (guard band included) has a condition number of {spread:.1e} or "
            "more. End `bins` lower, or check `beam`."
        )


class Inverse(NamedTuple):
    """The rows of (P M Q)^-1 for the reported bands of one pair.

    Each of `groups` holds the places of some coupled spectra among the pair's, and their matrix
    (spectrum, reported band, spectrum x solved band).
    """

    groups: list[tuple[list[int], Reals]]

    def solve(self, binned: BandPowers) -> BandPowers:
        """Decouple binned pseudo-spectra (..., spectrum, solved band) into the reported bands."""
        band_powers = np.empty((*binned.shape[:-1], self.groups[0][1].shape[1]))
        for members, inverse in self.groups:
            flat = binned[..., members, :].reshape(*binned.shape[:-2], inverse.shape[2])
            band_powers[..., members, :] = np.tensordot(flat, inverse, axes=(-1, 2))
        return band_powers


class Decoupling(ABC):
    """How a pair's binned pseudo-spectra follow from the sky, and its band powers from those.

    `condition` is the worst condition number of its linear systems.
    """

    pair: Pair
    inverse: Inverse
    condition: float = 1.0

    @abstractmethod
    def blocks(self, spectrum: str) -> Blocks:
        """Return the blocks from each true C_l', before any beam, to one binned pseudo-spectrum."""

    def pseudo(self, sky: Spectra) -> BandPowers:
        """Return P M C for skies with C_l (..., 3, 3, l): (..., spectrum, solved band)."""
        binned = [
            sum(sky[..., *field_indices(name), :] @ block.T for name, block in blocks.items())
            for blocks in map(self.blocks, self.pair.spectra)
        ]
        return np.stack(binned, axis=-2)

    def expected(self, sky: Spectra) -> BandPowers:
        """Return the mean band powers of skies with C_l (..., 3, 3, l): (..., spectrum, band)."""
        return self.inverse.solve(self.pseudo(sky))

    def windows(self) -> Spectra:
        """Return the band-power windows (P M Q)^-1 P M: (spectrum, band, true spectrum, l').

        They take the sky's C_l, before any beam, to the mean band powers.
        """
        spectra, columns = self.pair.spectra, {}
        for members, inverse in self.inverse.groups:
            rows = [self.blocks(spectra[member]) for member in members]
            for true in members:
                stacked = np.concatenate([row[spectra[true]] for row in rows])
                columns[true] = members, inverse @ stacked
        band_count, ell_count = columns[0][1].shape[1:]
        windows = np.zeros((len(spectra), band_count, len(spectra), ell_count))
        for true, (members, values) in columns.items():
            windows[members, :, true] = values
        return windows


class Decoupler(Decoupling):
    """The linear systems of one pair of maps in one formalism.

    `smoothings[i]` is map i's beam times pixel window, (3, l). `car_pixel_window` is the rest of
    the pixel window, if the maps have one.
    """

    def __init__(
        self,
        design: Design,
        kernels: Kernels,
        smoothings: Sequence[Spectra],
        formalism: str,
        pair: Pair,
        car_pixel_window: CarPixelWindow | None = None,
    ) -> None:
        self.design, self.kernels, self.formalism, self.pair = design, kernels, formalism, pair
        self.smoothings, self.car_pixel_window = smoothings, car_pixel_window
        self.inverse = Inverse([])
        for group in self._coupled_groups():
            if names := [name for name in group if name in pair.spectra]:
                members = [pair.spectra.index(name) for name in names]
                self.inverse.groups.append((members, self._invert(names)))

    @property
    def plain(self) -> "Decoupler":
        """The decoupler of the same maps without filters and templates."""
        return self

    def _coupled_groups(self) -> Sequence[Sequence[str]]:
        return COUPLED_GROUPS

    def _solvable(self, name: str) -> Flags:
        """Say which bands of this spectrum are solved for."""
        return np.ones(len(self.design.bands), bool)

    def smoothing_of(self, spectrum: str) -> Spectra:
        """Return the factor (l) that both maps' beams and pixel windows put on a true spectrum."""
        x, y = field_indices(spectrum)
        return self.smoothings[self.pair.first][x] * self.smoothings[self.pair.second][y]

    def blocks(self, spectrum: str) -> Blocks:
        """Return the mixing blocks of one pseudo-spectrum, times the beams and pixel windows."""
        blocks = coupling_blocks(self.design, self.kernels, self.formalism, self.pair, spectrum)
        first, second = self.design.masked_fields_of(self.formalism, self.pair, spectrum)
        rest = (
            self.car_pixel_window.mean(first.windows, second.windows)
            if self.car_pixel_window
            else 1.0
        )
        return {name: block * (self.smoothing_of(name) * rest) for name, block in blocks.items()}

    def _invert(self, names: list[str]) -> Reals:
        """Invert P M Q for some coupled spectra, and return its reported rows as in `Inverse`."""
        bands = self.design.bands
        matrix = np.block(
            [[bands.gather_columns(row[name]) for name in names] for row in map(self.blocks, names)]
        )
        # The scale of each band's windows and beam is arbitrary; what is left is true degeneracy.
        flat = bands.gather_columns(np.ones(bands.top + 1))
        beam = np.concatenate([bands.gather_columns(self.smoothing_of(n)) / flat for n in names])
        solved = np.concatenate([self._solvable(name) for name in names])
        matrix, beam = matrix[np.ix_(solved, solved)], beam[solved]
        with np.errstate(all="ignore"):
            scale = np.abs(matrix / beam).max(axis=1)
            balanced = matrix / beam / scale[:, None]
        condition = np.linalg.cond(balanced) if np.isfinite(balanced).all() else np.inf
        if not condition < FATAL_CONDITION:
            raise InputError(
                f"the {self.formalism} coupling of {', '.join(names)} cannot be inverted: its "
                f"condition number is {condition:.1e}. The bands are narrower than this patch "
                "resolves (about 180 degrees over its diameter): widen them in `bins`."
            )
        self.condition = max(self.condition, float(condition))
        inverse = np.zeros((len(solved), len(solved)))
        inverse[np.ix_(solved, solved)] = np.linalg.inv(balanced) / beam[:, None] / scale
        return inverse.reshape(len(names), len(bands), -1)[:, bands.reported]


def warn_if_ill_conditioned(decouplers: Iterable[Decoupler]) -> None:
    """Log a warning if any of these has bands that are narrow for its patch."""
    worst = max(decouplers, key=lambda decoupler: decoupler.condition)
    if worst.condition > WORRYING_CONDITION:
        log.warning(
            "the %s coupling has a condition number of %.1e, so that neighbouring bands are "
            "strongly anticorrelated. Widen them in `bins`.",
            worst.formalism,
            worst.condition,
        )
