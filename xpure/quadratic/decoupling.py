"""From the products of weighted modes to band powers. All of a pair's spectra are coupled."""

from collections.abc import Callable
from itertools import product

import numpy as np

from xpure.arrays import Spectra
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import FATAL_CONDITION, Blocks, Decoupling, Inverse, folded
from xpure.estimator.design import Pair


class QuadraticDecoupler(Decoupling):
    """`response(spectrum, true)` is (solved band, l')."""

    def __init__(self, bands: Bands, pair: Pair, response: Callable[[str, str], Spectra]) -> None:
        self.pair, self._response = pair, response
        rows = map(self.blocks, pair.spectra)
        matrix = np.block([[bands.gather_columns(row[s]) for s in pair.spectra] for row in rows])
        scale = np.sqrt(np.abs(np.diag(matrix))).clip(1e-150)
        matrix /= np.outer(scale, scale)
        is_reported = np.zeros((len(pair.spectra), len(bands)), bool)
        is_reported[:, bands.reported] = True
        own, guards = np.flatnonzero(is_reported), np.flatnonzero(~is_reported)
        # Guards are marginalised over, as far as the patch tells them apart.
        rest = np.eye(len(matrix))[own]
        rest[:, guards] = -matrix[np.ix_(own, guards)] @ np.linalg.pinv(
            matrix[np.ix_(guards, guards)], 1 / FATAL_CONDITION
        )
        reduced = rest @ matrix[:, own]
        self.condition = float(np.linalg.cond(reduced))
        if not self.condition < FATAL_CONDITION:
            raise InputError(
                "the quadratic estimator cannot tell its bands apart: their condition number is "
                f"{self.condition:.1e}. Widen them in `bins`, or lower `quadratic.lmax`."
            )
        inverse = np.linalg.solve(reduced, rest) / np.outer(scale[own], scale)
        members = list(range(len(pair.spectra)))
        self.inverse = Inverse([(members, inverse.reshape(len(members), -1, len(matrix)))])

    def blocks(self, spectrum: str) -> Blocks:
        first, second = ({name[side] for name in self.pair.spectra} for side in (0, 1))
        trues = map("".join, product(sorted(first), sorted(second)))
        return folded({true: self._response(spectrum, true) for true in trues}, self.pair)
