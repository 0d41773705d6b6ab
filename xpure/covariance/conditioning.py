"""A covariance with the shape of a computed one, at the level of a few realisations.

Whitened by the computed covariance, the realisations' own would be the unit matrix if the model
were right. What is left changes slowly with l and links no two bands, so it is smoothed along l
(Atkins et al. 2024, arXiv:2412.07068). Realisations that are held out choose how much.
"""

from collections.abc import Iterator

import numpy as np

from xpure.arrays import Reals

FEWEST_REALISATIONS = 10
FOLDS = 8
WIDTHS = 0.01, 0.7, 1.4, 3, 6, 12, 1e4  # of the Gaussian that smooths, in bands
SHRINKAGES = np.array([0.001, 0.1, 0.25, 0.5, 0.75, 1])  # of the correlations between spectra
SINGULAR = 1e-14  # of the largest eigenvalue, under which there is only rounding


def _roots(correlation: Reals) -> tuple[Reals, Reals]:
    """Return the symmetric root of a matrix and its inverse, both within its range."""
    values, vectors = np.linalg.eigh(correlation)
    kept = values > SINGULAR * values[-1]
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T


def _folds(block: Reals, freedom: int, generator: np.random.Generator) -> Iterator[Reals]:
    """Split a sample covariance into those of FOLDS independent samples, whose mean it is.

    Gaussian deviations with a given sample covariance are its root, turned at random. So the
    realisations themselves are not needed.
    """
    values, vectors = np.linalg.eigh(block)
    values, vectors = values[-freedom:].clip(0), vectors[:, -freedom:]
    vectors *= np.sign(np.cos(np.arange(len(vectors))) @ vectors)  # which LAPACK leaves open
    turn = np.linalg.qr(generator.standard_normal((freedom, len(values))))[0]
    for rows in np.array_split(turn @ (vectors * np.sqrt(freedom * values)).T, FOLDS):
        yield rows.T @ rows * FOLDS / freedom


def _smoothed(blocks: Reals, width: float) -> Reals:
    """Smooth (band, spectrum, spectrum) along its bands."""
    bands = np.arange(len(blocks))
    kernel = np.exp(-0.5 * ((bands - bands[:, None]) / width) ** 2)
    return np.tensordot(kernel / kernel.sum(axis=1, keepdims=True), blocks, 1)


def _scores(estimate: Reals, held_out: Reals) -> Reals:
    """Return the chi^2 and log-determinant of each of SHRINKAGES, for blocks that were held out."""
    sigma = np.sqrt(np.einsum("bii->bi", estimate).clip(SINGULAR))
    scale = sigma[:, :, None] * sigma[:, None, :]
    values, vectors = np.linalg.eigh(estimate / scale)
    power = np.sum(vectors * (held_out / scale @ vectors), axis=1).ravel()
    shrunk = np.outer(1 - SHRINKAGES, values.clip(0)) + SHRINKAGES[:, None]
    return np.array([(power / shrunk).sum(1), np.log(shrunk).sum(1) + 2 * np.log(sigma).sum()])


def _corrections(blocks: Reals, freedom: int, rank: float) -> Reals:
    """Smooth whitened blocks (band, spectrum, spectrum) so that they predict new skies best.

    The inverse of a noisy matrix is too large, so they are scaled to give those a chi^2 of `rank`.
    """
    generator = np.random.default_rng(0)
    folds = np.array([list(_folds(block, freedom, generator)) for block in blocks]).swapaxes(0, 1)
    chi2, log_determinant = np.mean(
        [
            [_scores(_smoothed((FOLDS * blocks - one) / (FOLDS - 1), w), one) for w in WIDTHS]
            for one in folds
        ],
        axis=0,
    ).swapaxes(0, 1)
    loss = rank * np.log(chi2) + log_determinant  # at the best scale of each
    width, shrinkage = np.unravel_index(loss.argmin(), loss.shape)
    kept = 1 - SHRINKAGES[shrinkage] * (1 - np.eye(blocks.shape[1]))
    return _smoothed(blocks, WIDTHS[width]) * kept * chi2[width, shrinkage] / rank


def conditioned(shape: Reals, sampled: Reals, realisations: int, band_count: int) -> Reals:
    """Bring a computed covariance to the level of one that was `sampled` from some realisations.

    Both are over (spectrum x band).
    """
    sigma = np.sqrt(np.diag(shape).clip(1e-300))
    scale = np.outer(sigma, sigma)
    root, inverse_root = _roots(shape / scale)
    by_band = inverse_root.reshape(-1, band_count, len(shape)).swapaxes(0, 1)
    blocks = by_band @ (sampled / scale) @ by_band.swapaxes(1, 2)
    corrections = _corrections(blocks, realisations - 1, np.sum(root * inverse_root))
    by_band = root.reshape(-1, band_count, len(shape)).swapaxes(0, 1)
    result = by_band.reshape(shape.shape).T @ (corrections @ by_band).reshape(shape.shape)
    return (result + result.T) * scale / 2
