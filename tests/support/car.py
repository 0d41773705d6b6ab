"""Skies on CAR pixels, drawn, transformed and filtered by pixell."""

import healpy as hp
import numpy as np
from pixell import curvedsky, enmap, utils

VARIANTS = {"fejer1": "fejer1", "clenshaw_curtis": "cc"}
# The order of healpy's spectra, and the place of each in a 3 x 3 matrix.
PLACES = {"TT": (0, 0), "EE": (1, 1), "BB": (2, 2), "TE": (0, 1), "TB": (0, 2), "EB": (1, 2)}


def geometry(step_deg, rings="fejer1", dec=None, ra=None):
    """The full sky, or with ranges in degrees a cut of it, which may cross any longitude."""
    shape, wcs = enmap.fullsky_geometry(res=step_deg * utils.degree, variant=VARIANTS[rings])
    rows = np.rint((np.array(dec) + 90) / step_deg).astype(int) if dec else (0, shape[0])
    columns = np.rint((180 - np.array(ra[::-1])) / step_deg).astype(int) if ra else (0, shape[1])
    wcs = wcs.deepcopy()
    wcs.wcs.crpix -= [columns[0], rows[0]]
    if ra:  # wcslib reaches only 180 degrees from the reference
        shift = (columns[1] - columns[0]) // 2 - wcs.wcs.crpix[0]
        wcs.wcs.crval[0] += shift * wcs.wcs.cdelt[0]
        wcs.wcs.crpix[0] += shift
    return (int(rows[1] - rows[0]), int(columns[1] - columns[0])), wcs


def red_spectra(lmax):
    """C_l (3, 3, l) in which all six are present."""
    ell = np.arange(lmax + 1)
    matrix = np.array([[900, 12, 2], [12, 1, -0.1], [2, -0.1, 0.1]])
    return matrix[..., None] * (ell > 1) / (ell + 10.0) ** 2


def draw(cls, rng):
    ell, m = hp.Alm.getlm(cls.shape[2] - 1)
    unit = rng.normal(size=(3, len(ell))) + 1j * rng.normal(size=(3, len(ell))) * (m > 0)
    values, vectors = np.linalg.eigh(np.moveaxis(cls, 2, 0))
    root = vectors * np.sqrt(values.clip(0))[:, None]
    alm = np.einsum("lxy,yl->xl", root[ell], unit / np.where(m > 0, np.sqrt(2), 1))
    return np.ascontiguousarray(alm)


def on_pixels(alm, shape, wcs):
    return curvedsky.alm2map(alm, enmap.zeros((3, *shape), wcs), nthread=1)


def averaged(alm, shape, wcs):
    """The mean over each pixel, by three Gauss-Legendre points along each side."""
    total, (points, weights) = 0, np.polynomial.legendre.leggauss(3)
    lmax = hp.Alm.getlmax(alm.shape[1])
    m = hp.Alm.getlm(lmax)[1]
    alm = alm * (weights / 2 @ np.cos(np.outer(points / 2, m * np.radians(wcs.wcs.cdelt[0]))))
    for point, weight in zip(points, weights):
        shifted = wcs.deepcopy()
        shifted.wcs.crpix[1] += point / 2
        total = total + weight / 2 * np.asarray(on_pixels(alm, shape, shifted))
    return enmap.ndmap(total, wcs)


def six(cls):
    return np.array([cls[place] for place in PLACES.values()])


def spectra_of(alm):
    return hp.alm2cl(alm)[[0, 1, 2, 3, 5, 4]]


def fourier_filtered(maps, window, lx, ly):
    """As pspy does it."""
    along_y, along_x = enmap.laxes(maps.shape, maps.wcs)
    kept = np.outer(np.abs(along_y) >= ly, np.abs(along_x) >= lx)
    return enmap.ifft(enmap.fft(maps * window) * kept).real
