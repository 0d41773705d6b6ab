"""A filter as a transfer matrix between binned pseudo-spectra, for when only its maps are known.

The matrix is (spectrum, band, spectrum, band), from unfiltered to filtered. It is exact only for
skies like those that it was measured with.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xpure.arrays import BandPowers, Reals
from xpure.estimator.decoupling import Blocks, Decoupler
from xpure.names import as_listed

SETS_PER_BAND = 10  # for each band that a band's power is taken to come from
LEAST_SCATTER = 0.3  # of the inputs' power between sets, without which bands cannot be told apart
JACKKNIFE_GROUPS = 20


def mixing_reach(inputs: BandPowers, autos: Sequence[int]) -> int:
    """Return over how many bands on each side the `inputs` can settle the mixing.

    They are (set, pairing, spectrum, band), and `autos` are the places of TT, EE and BB.
    """
    power = inputs[:, :, list(autos)].sum(axis=1)
    scatter = np.median(power.std(axis=0) / np.abs(power).mean(axis=0))
    reach = np.clip((len(inputs) // SETS_PER_BAND - 1) // 2, 0, inputs.shape[3] - 1)
    return int(reach) if scatter > LEAST_SCATTER else 0


def fit_transfer(inputs: BandPowers, outputs: BandPowers, reach: int) -> Reals:
    """Fit the transfer matrix by least squares, with mixing over `reach` bands on each side.

    `inputs` and `outputs` are (set, pairing, spectrum, band). A pairing crosses two maps of a set.
    """
    _, pairings, spectra, bands = inputs.shape
    if not reach and pairings >= spectra:  # means keep chance correlations out of the slopes
        inputs, outputs = inputs.mean(axis=0, keepdims=True), outputs.mean(axis=0, keepdims=True)
    size = np.sqrt(np.mean(inputs**2, axis=(0, 2)))
    weights = np.divide(1, size, where=size > 0, out=np.zeros_like(size))
    matrix = np.zeros((spectra, bands, spectra, bands))
    for band, weight in enumerate(weights.T):
        near = slice(max(band - reach, 0), band + reach + 1)
        x = (inputs[..., near] * weight[:, None, None]).reshape(len(inputs) * pairings, -1)
        y = (outputs[..., band] * weight[:, None]).reshape(len(x), spectra)
        norm = np.linalg.norm(x, axis=0)
        norm[norm == 0] = 1
        slopes = np.linalg.lstsq(x / norm, y, rcond=1e-10)[0].T / norm
        matrix[:, band, :, near] = slopes.reshape(spectra, spectra, -1)
    return matrix


def jackknife(inputs: BandPowers, outputs: BandPowers, reach: int) -> Reals:
    """Return matrices whose outer products add up to the covariance of `fit_transfer`."""
    count = min(len(inputs), JACKKNIFE_GROUPS)
    samples = (np.arange(len(inputs)) % count != left_out for left_out in range(count))
    fits = np.array([fit_transfer(inputs[kept], outputs[kept], reach) for kept in samples])
    return (fits - fits.mean(axis=0)) * np.sqrt((count - 1) / count)


def for_spectra(matrix: Reals, held: Sequence[str], wanted: Sequence[str], *, auto: bool) -> Reals:
    """Cut matrices (..., held, band, held, band) down to the `wanted` spectra.

    In a map with itself, ET is TE, so that their columns add up.
    """
    rows = [held.index(name) for name in wanted]
    columns = [as_listed(name, wanted) for name in held] if auto else held
    same = np.array([[column == name for name in wanted] for column in columns], float)
    return np.einsum("...xbyc,yz->...xbzc", matrix[..., rows, :, :, :], same)


@dataclass(frozen=True, eq=False)
class TransferFiltering:
    """What a filter does to the mixing blocks, from a transfer `matrix` over one pair's spectra."""

    matrix: Reals
    mixes = True

    def blocks(self, before: Decoupler, spectrum: str) -> Blocks:
        """Return one pseudo-spectrum's blocks: the transfer matrix times the unfiltered ones."""
        spectra = before.pair.spectra
        shape = len(before.design.bands), before.design.lmax_signal + 1
        blocks: Blocks = {name: np.zeros(shape) for name in spectra}
        for name, mixing in zip(spectra, self.matrix[spectra.index(spectrum)].swapaxes(0, 1)):
            if mixing.any():
                for true, block in before.blocks(name).items():
                    blocks[true] += mixing @ block
        return blocks
