"""From binned pseudo-spectra to band powers: solve (P M Q) x = P (pseudo - noise)."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from xpure.arrays import BandPowers, Flags, Reals, Spectra
from xpure.errors import InputError
from xpure.estimator.car_pixel_window import CarPixelWindow
from xpure.estimator.coupling import Kernels, response
from xpure.estimator.design import Design, Pair
from xpure.names import field_indices

log = logging.getLogger(__name__)

COUPLED_GROUPS = (("TT",), ("TE", "TB"), ("ET", "BT"), ("EE", "BB", "EB", "BE"))
WORRYING_CONDITION = 1e4
FATAL_CONDITION = 1e10
FATAL_BEAM_RANGE = 1e14


# By true spectrum: (solved band, l').
Blocks = dict[str, Spectra]


def folded(blocks: Mapping[str, Spectra], pair: Pair) -> Blocks:
    """For a map with itself, whose ET is its TE."""
    result: Blocks = {}
    for name, block in blocks.items():
        name = name if name in pair.spectra else name[::-1]
        result[name] = result[name] + block if name in result else block
    return result


def coupling_blocks(
    design: Design, kernels: Kernels, formalism: str, pair: Pair, spectrum: str
) -> Blocks:
    """The blocks (row, l') from the pair's true spectra to one of its pseudo-spectra."""
    return folded(response(kernels, *design.masked_fields_of(formalism, pair, spectrum)), pair)


def check_transfer(transfer: Spectra, lmin: int, lmax: int, label: str) -> None:
    """Refuse a beam that cannot be divided out over lmin..lmax."""
    power = transfer[:, lmin : lmax + 1] ** 2
    usable = power.min(axis=0) * FATAL_BEAM_RANGE > power.max()
    if not usable.all():
        spread = power.max() / max(power.min(), 1e-300)
        raise InputError(
            f"the beam of {label} vanishes from l = {lmin + np.argmin(usable)} on: dividing it out "
            f"up to l = {lmax} (guard band included) has a condition number of {spread:.1e} or "
            "more. End `bins` lower, or check `beam`."
        )


class Inverse(NamedTuple):
    """For each group of coupled spectra, its members and (spectrum, band, spectrum x solved)."""

    groups: list[tuple[list[int], Reals]]

    def solve(self, binned: BandPowers) -> BandPowers:
        """From (..., spectrum, solved band) to (..., spectrum, reported band)."""
        result = np.empty((*binned.shape[:-1], self.groups[0][1].shape[1]))
        for members, inverse in self.groups:
            flat = binned[..., members, :].reshape(*binned.shape[:-2], inverse.shape[2])
            result[..., members, :] = np.tensordot(flat, inverse, axes=(-1, 2))
        return result


class Decoupling(ABC):
    """How a pair's band powers follow from its binned products of modes, and these from the sky."""

    pair: Pair
    inverse: Inverse
    condition: float

    @abstractmethod
    def blocks(self, spectrum: str) -> Blocks:
        """(solved band, l'): from each true spectrum, before any beam, to this one's products."""

    def pseudo(self, sky: Spectra) -> BandPowers:
        """The mean binned pseudo-spectra of skies with C_l (..., 3, 3, l)."""
        binned = [
            sum(sky[..., *field_indices(name), :] @ block.T for name, block in blocks.items())
            for blocks in map(self.blocks, self.pair.spectra)
        ]
        return np.stack(binned, axis=-2)

    def expected(self, sky: Spectra) -> BandPowers:
        """The mean band powers of such skies: (..., spectrum, band)."""
        return self.inverse.solve(self.pseudo(sky))

    def windows(self) -> Spectra:
        """(spectrum, band, spectrum, l'): from sky C_l, before any beam, to mean band powers."""
        spectra, found = self.pair.spectra, {}
        for members, inverse in self.inverse.groups:
            rows = [self.blocks(spectra[member]) for member in members]
            for column in members:
                stacked = np.concatenate([row[spectra[column]] for row in rows])
                found[column] = members, inverse @ stacked
        bands, ell = found[0][1].shape[1:]
        result = np.zeros((len(spectra), bands, len(spectra), ell))
        for column, (members, values) in found.items():
            result[members, :, column] = values
        return result


class Decoupler(Decoupling):
    """One pair in one formalism. `transfers[i]` is map i's beam times pixel window, (3, l).

    `car_pixel_window` is the rest of the pixel window, if the maps have one.
    """

    def __init__(
        self,
        design: Design,
        kernels: Kernels,
        transfers: Sequence[Spectra],
        formalism: str,
        pair: Pair,
        car_pixel_window: CarPixelWindow | None = None,
    ) -> None:
        self.design, self.kernels, self.formalism, self.pair = design, kernels, formalism, pair
        self.transfers, self.car_pixel_window, self.smoothing = transfers, car_pixel_window, {}
        for name in pair.spectra:
            x, y = field_indices(name)
            self.smoothing[name] = transfers[pair.first][x] * transfers[pair.second][y]
        self.condition = 1.0
        self.inverse = Inverse([])
        for group in self._coupled_groups():
            names = [name for name in group if name in pair.spectra]
            if names:
                members = [pair.spectra.index(name) for name in names]
                self.inverse.groups.append((members, self._invert(names)))

    @property
    def plain(self) -> "Decoupler":
        """Without filters and templates."""
        return self

    def _coupled_groups(self) -> Sequence[Sequence[str]]:
        return COUPLED_GROUPS

    def _solvable(self, name: str) -> Flags:
        """Which bands of this spectrum are solved for."""
        return np.ones(len(self.design.bands), bool)

    def blocks(self, spectrum: str) -> Blocks:
        blocks = coupling_blocks(self.design, self.kernels, self.formalism, self.pair, spectrum)
        first, second = self.design.masked_fields_of(self.formalism, self.pair, spectrum)
        rest = (
            self.car_pixel_window.mean(first.windows, second.windows)
            if self.car_pixel_window
            else 1.0
        )
        return {name: block * (self.smoothing[name] * rest) for name, block in blocks.items()}

    def _invert(self, names: list[str]) -> Reals:
        """The reported rows of the inverse, (spectrum, band, spectrum x solved band)."""
        bands = self.design.bands
        rows = map(self.blocks, names)
        matrix = np.block([[bands.gather_columns(row[name]) for name in names] for row in rows])
        # The scale of each band's windows and beam is arbitrary; what is left is true degeneracy.
        beam = np.concatenate([bands.gather_columns(self.smoothing[name]) for name in names])
        beam /= np.tile(bands.gather_columns(np.ones(bands.top + 1)), len(names))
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
        inverse = np.zeros((len(solved),) * 2)
        inverse[np.ix_(solved, solved)] = np.linalg.inv(balanced) / beam[:, None] / scale
        return inverse.reshape(len(names), len(bands), -1)[:, bands.reported]

    def band_powers(self, by_mode: BandPowers) -> BandPowers:
        """From noise-free binned pseudo-spectra (..., mode, mode, band)."""
        return self.inverse.solve(self.design.select(self.formalism, self.pair, by_mode))


def warn_if_ill_conditioned(decouplers: Iterable[Decoupler]) -> None:
    worst = max(decouplers, key=lambda decoupler: decoupler.condition)
    if worst.condition > WORRYING_CONDITION:
        log.warning(
            "the %s coupling has a condition number of %.1e, so that neighbouring bands are "
            "strongly anticorrelated. Widen them in `bins`.",
            worst.formalism,
            worst.condition,
        )
