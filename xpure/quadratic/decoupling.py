"""From the products of weighted modes to band powers. All of a pair's spectra are coupled."""

from collections.abc import Callable

import numpy as np

from xpure.arrays import Spectra
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import FATAL_CONDITION, Blocks, Decoupling, Inverse, folded
from xpure.estimator.design import Pair


class QuadraticDecoupler(Decoupling):
    """The linear system of one pair of maps under the quadratic estimator.

    `response(spectrum, true)` is the block (solved band, l') from a true spectrum to the products
    of another.
    """

    def __init__(self, bands: Bands, pair: Pair, response: Callable[[str, str], Spectra]) -> None:
        self.pair, self._response = pair, response
        rows = map(self.blocks, pair.spectra)
        matrix = np.block([[bands.gather_columns(row[s]) for s in pair.spectra] for row in rows])
        scale = np.sqrt(np.abs(np.diag(matrix))).clip(1e-150)
        matrix /= np.outer(scale, scale)
        is_reported = np.zeros((len(pair.spectra), len(bands)), bool)
        is_reported[:, bands.reported] = True
        reported, guards = np.flatnonzero(is_reported), np.flatnonzero(~is_reported)
        # Guards are marginalised over, as far as the patch tells them apart.
        without_guards = np.eye(len(matrix))[reported]
        without_guards[:, guards] = -matrix[np.ix_(reported, guards)] @ np.linalg.pinv(
            matrix[np.ix_(guards, guards)], 1 / FATAL_CONDITION
        )
        reduced = without_guards @ matrix[:, reported]
        self.condition = float(np.linalg.cond(reduced))
        if not self.condition < FATAL_CONDITION:
            raise InputError(
                "the quadratic estimator cannot tell its bands apart: their condition number is "
                f"{self.condition:.1e}. Widen them in `bins`, or lower `quadratic.lmax`."
            )
        inverse = np.linalg.solve(reduced, without_guards) / np.outer(scale[reported], scale)
        members = list(range(len(pair.spectra)))
        self.inverse = Inverse([(members, inverse.reshape(len(members), -1, len(matrix)))])

    def blocks(self, spectrum: str) -> Blocks:
        """Return the blocks from each true C_l', before any beam, to one spectrum's products."""
        first, second = (sorted({name[side] for name in self.pair.spectra}) for side in (0, 1))
        blocks = {x + y: self._response(spectrum, x + y) for x in first for y in second}
        return folded(blocks, self.pair)
