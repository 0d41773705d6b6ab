"""Mode-counting errors and effective sky fractions (Grain et al. 2012, section V)."""

from collections.abc import Sequence

import numpy as np

from xpure.arrays import Array
from xpure.estimator.bands import Bands
from xpure.estimator.design import Design, Pair, segments
from xpure.estimator.names import field_indices


def effective_sky_fraction(design: Design, formalism: str, pair: Pair, spectrum: str) -> Array:
    """(sum W W')^2 / (Npix sum (W W')^2) of the two fields' W0, for each reported band."""
    first, second = (mode.windows for mode in design.modes_of(formalism, pair, spectrum))
    fraction = np.empty(len(design.bands))
    for run in segments((first, second), len(design.bands)):
        product = first.sets[run.start].w0 * second.sets[run.start].w0
        fraction[run] = product.sum() ** 2 / (design.grid.sphere_size * (product @ product))
    return fraction[design.bands.reported]


def fisher_blocks(
    bands: Bands,
    pairs: Sequence[Pair],
    sky: Array,
    noise_spectra: Sequence[Array],
    sky_fractions: Sequence[float],
) -> Array:
    """The covariance within each reported band, (band, n, n), over the pairs' n spectra.

    `noise_spectra[i]` is map i's noise over its squared beam, (3, l); `sky_fractions` are those
    of each spectrum's binary masks, so that the errors do not depend on the windows.
    """
    a, b = np.array(
        [
            (3 * pair.first + x, 3 * pair.second + y)
            for pair in pairs
            for x, y in map(field_indices, pair.spectra)
        ]
    ).T
    noise = np.concatenate(noise_spectra)
    count = len(noise_spectra)
    blocks = np.zeros((bands.reported_count, len(a), len(a)))
    for block, lo, hi in zip(blocks, bands.ell_min, bands.ell_max):
        ell = np.arange(lo, hi + 1)
        total = np.tile(sky[..., ell], (count, count, 1))
        total[np.diag_indices(3 * count)] += noise[:, ell]
        flat = total.reshape(-1, len(ell)) * np.sqrt(bands.weights[ell] ** 2 / (2 * ell + 1))
        product = (flat @ flat.T).reshape((3 * count,) * 4)
        row_a, row_b = a[:, None], b[:, None]
        block += product[row_a, a, row_b, b] + product[row_a, b, row_b, a]
    return blocks / np.sqrt(np.outer(sky_fractions, sky_fractions))


def expand_blocks(blocks: Array) -> Array:
    """From (band, n, n) to the matrix over (spectrum, band), bands running fastest."""
    bands, count = blocks.shape[:2]
    matrix = np.zeros((count, bands, count, bands))
    for band, block in enumerate(blocks):
        matrix[:, band, :, band] = block
    return matrix.reshape(count * bands, -1)
