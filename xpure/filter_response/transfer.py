"""A filter as a matrix between binned pseudo-spectra, for when only its maps are known.

The matrix is (spectrum, band, spectrum, band), from unfiltered to filtered. It is exact only for
skies like those that it was measured with.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xpure.arrays import BandPowers, Reals
from xpure.estimator.decoupling import Blocks, Decoupler

SETS_PER_BAND = 10  # for each band that a band's power is taken to come from
LEAST_SCATTER = 0.3  # of the inputs' power between sets, without which bands cannot be told apart
JACKKNIFE_GROUPS = 20


def mixing_reach(inputs: BandPowers, autos: Sequence[int]) -> int:
    """How many bands on each side the `inputs` (set, pairing, spectrum, band) can settle."""
    power = inputs[:, :, list(autos)].sum(axis=1)
    varies = np.median(power.std(axis=0) / np.abs(power).mean(axis=0)) > LEAST_SCATTER
    return varies * int(np.clip((len(inputs) // SETS_PER_BAND - 1) // 2, 0, inputs.shape[3] - 1))


def fit_transfer(inputs: BandPowers, outputs: BandPowers, reach: int) -> Reals:
    """Least squares over (set, pairing, spectrum, band). A pairing crosses two maps of a set."""
    _, pairings, spectra, bands = inputs.shape
    if not reach and pairings >= spectra:  # means keep chance correlations out of the slopes
        inputs, outputs = (own.mean(axis=0, keepdims=True) for own in (inputs, outputs))
    size = np.sqrt(np.mean(inputs**2, axis=(0, 2)))
    weights = np.divide(1, size, where=size > 0, out=np.zeros_like(size))
    matrix = np.zeros((spectra, bands) * 2)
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
    """Matrices whose outer products add up to the covariance of `fit_transfer`."""
    count = min(len(inputs), JACKKNIFE_GROUPS)
    kept = (np.arange(len(inputs)) % count != group for group in range(count))
    fits = np.array([fit_transfer(inputs[own], outputs[own], reach) for own in kept])
    return (fits - fits.mean(axis=0)) * np.sqrt((count - 1) / count)


def for_spectra(matrix: Reals, held: Sequence[str], wanted: Sequence[str], *, auto: bool) -> Reals:
    """From (..., held, band, held, band). In a map with itself, ET is TE."""
    rows = [held.index(name) for name in wanted]
    same = [[a == b or (auto and a not in wanted and a[::-1] == b) for b in wanted] for a in held]
    return np.einsum("...xbyc,yz->...xbzc", matrix[..., rows, :, :, :], np.array(same, float))


@dataclass(frozen=True, eq=False)
class TransferFiltering:
    """`matrix` is over the spectra of one pair."""

    matrix: Reals
    mixes = True

    def _terms(self, before: Decoupler, spectrum: str) -> Iterator[tuple[str, Reals]]:
        spectra = before.pair.spectra
        for name, mixing in zip(spectra, self.matrix[spectra.index(spectrum)].swapaxes(0, 1)):
            for true, block in before.blocks(name).items() if mixing.any() else ():
                yield true, mixing @ block

    def blocks(self, before: Decoupler, spectrum: str) -> Blocks:
        shape = len(before.design.bands), before.design.lmax_signal + 1
        blocks: Blocks = {name: np.zeros(shape) for name in before.pair.spectra}
        for true, block in self._terms(before, spectrum):
            blocks[true] += block
        return blocks
