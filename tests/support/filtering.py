"""Filters as dense matrices on full-sky T, Q and U, built with no code of the package."""

import healpy as hp
import numpy as np
from brute_force import geometry
from scipy import sparse
from scipy.linalg import block_diag


def ring_polynomial(sphere, inside, degree):
    """(pixel, pixel) for one Stokes parameter, sparse."""
    theta, phi, _ = geometry(sphere)
    blocks = []
    for colatitude in np.unique(theta):
        ring = np.flatnonzero(theta == colatitude)
        block, used = np.eye(len(ring)), np.flatnonzero(inside[ring])
        if len(used):
            used = used[np.argsort(phi[ring][used])]
            x = phi[ring][used]
            start = x[np.round(np.diff(x, prepend=x[-1] - 2 * np.pi), 9).argmax()]
            x = (x - start) % (2 * np.pi)
            powers = np.vander(x - x.mean(), degree + 1)
            block[np.ix_(used, used)] -= powers @ np.linalg.pinv(powers)
        blocks.append(block)
    return sparse.block_diag(blocks, format="csr")


def deprojection(templates, t_weights, p_weights):
    """Of templates (template, 3, pixel), with one amplitude in T and one in Q and U."""
    parts = []
    for rows, weights in ((slice(1), t_weights), (slice(1, 3), np.tile(p_weights, 2))):
        t = np.array(templates)[:, rows].reshape(len(templates), -1).T
        fit = np.linalg.pinv(t * np.sqrt(weights)[:, None], 1e-9) * np.sqrt(weights)
        parts.append(np.eye(len(t)) - t @ fit)
    return block_diag(*parts)


def map_maker(rng, seen, samples=5, templates=12):
    """R and N of a scan with random pointings and angles, from whose samples modes are filtered."""
    pixels = np.repeat(np.flatnonzero(seen), samples)
    angle, weight = rng.uniform(0, np.pi, len(pixels)), rng.uniform(0.5, 2, len(pixels))
    pointing = np.zeros((len(pixels), 3, len(seen)))
    pointing[np.arange(len(pixels)), :, pixels] = np.c_[
        np.ones(len(pixels)), np.cos(2 * angle), np.sin(2 * angle)
    ]
    whitened = pointing.reshape(len(pixels), -1) * weight[:, None]
    modes = np.linalg.qr(
        whitened @ rng.normal(size=(3 * len(seen), templates))
        + rng.normal(size=(len(pixels), templates))
    )[0]
    noise = np.linalg.pinv(whitened.T @ whitened, hermitian=True) * np.outer(
        *[np.tile(seen, 3)] * 2
    )
    return noise @ whitened.T @ (whitened - modes @ (modes.T @ whitened)), noise


def six_columns(noise):
    """II IQ IU QQ QU UU of a dense covariance."""
    blocks = np.einsum("ipjp->ijp", noise.reshape(3, len(noise) // 3, 3, -1))
    return blocks[np.triu_indices(3)]


def toast_matrix(folder):
    """In RING order."""
    order = np.add.outer(12288 * np.arange(3), hp.ring2nest(32, np.arange(12288))).ravel()
    return sparse.csr_array(sparse.load_npz(folder / "toast_obs_matrix.npz"))[order][:, order]
