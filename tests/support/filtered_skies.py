"""Surveys whose skies are drawn by healpy and filtered by matrices of the tests' own."""

from collections.abc import Callable
from typing import NamedTuple

import healpy as hp
import numpy as np
from filtering import ring_polynomial, toast_matrix
from running import cap_mask, healpy_sky
from scipy import sparse

import xpure
from xpure.sphere.grids.healpix import Healpix


class Scan(NamedTuple):
    """`config` has one map, A, without its `filter`. `noise` draws what the filter leaves."""

    config: dict
    filter: dict
    matrix: sparse.csr_array
    noise: Callable

    def apply(self, maps):
        return (self.matrix @ np.ravel(maps)).reshape(3, -1)

    def with_keys(self, **keys):
        return self.config | {"maps": {"A": self.config["maps"]["A"] | keys}}

    def skies(self, count, seed=0):
        """Noisy, filtered maps, and their C_l (spectrum, l), which are unlike the theory."""
        rng, theory = np.random.default_rng(seed), xpure.analyse(self.config).theory()
        ell = np.maximum(theory["ELL"], 1)
        tt = theory["TT"] * (ell / 50) ** -0.5 * (1 + 0.4 * np.sin(ell / 9))
        ee = theory["EE"] * (ell / 50) ** -0.7 * (1.5 + 0.6 * np.cos(ell / 7))
        bb = theory["BB"] * (1 + 3 * (ell / 50) ** -1.5)
        te, tb, eb = 0.4 * np.sqrt(tt * ee), 0.2 * np.sqrt(tt * bb), -0.3 * np.sqrt(ee * bb)
        cls = np.array([[tt, te, tb], [te, ee, eb], [tb, eb, bb]])
        setting = self.config["nside"], rng, self.config["maps"]["A"]["beam"]["fwhm_arcmin"]
        maps = [self.apply(healpy_sky(cls, *setting)) + self.noise(rng) for _ in range(count)]
        return np.array(maps, np.float32), np.array([tt, ee, bb, te, tb, eb])


def _config(nside, edges, mask, fwhm_arcmin, noise):
    return {
        "nside": nside,
        "bins": {"edges": edges},
        "mask": mask,
        "pixel_window": False,
        "windows": {"standard": {"kind": "analytic", "length_arcmin": max(240, 7200 / nside)}},
        "theory": {"name": "planck2018"},
        "maps": {"A": {"beam": {"fwhm_arcmin": fwhm_arcmin}, "noise": noise}},
        "plots": False,
    }


def ring_scan(nside, radius_deg, edges):
    """A cap across longitude 0 with 2 uK arcmin, and a parabola taken out of each ring."""
    rings = ring_polynomial(Healpix(nside), cap_mask(nside, radius_deg, 0, 0) > 0, 2)
    matrix, rms = sparse.block_diag([rings] * 3, "csr"), 2 / hp.nside2resol(nside, arcmin=True)
    mask = {"cap": {"radius_deg": radius_deg}}
    return Scan(
        _config(nside, edges, mask, 3840 / nside, {"uK_arcmin": 2}),
        {"ring_polynomial": 2},
        matrix,
        lambda rng: (matrix @ rng.normal(0, rms, matrix.shape[1])).reshape(3, -1),
    )


def toast_scan(folder):
    """With noise of the scan's own shape, taken as mK, which makes it about 2 uK arcmin."""
    matrix, path = toast_matrix(folder), str(folder / "toast_filtered_cov.fits")
    nine = hp.read_map(path, field=None)[[0, 1, 2, 1, 3, 4, 2, 4, 5]] * 1e6
    noise = sparse.block_array([[sparse.diags_array(n) for n in row] for row in np.split(nine, 3)])
    seen = np.flatnonzero(noise.diagonal())
    values, vectors = np.linalg.eigh((matrix @ noise).tocsr()[seen][:, seen].toarray())
    root = vectors * np.sqrt(values.clip(0))
    covariance = {"covariance": {"file": path, "unit": "mK"}}
    return Scan(
        _config(32, [10, 28, 46, 64], {"footprint": path}, 120, covariance),
        {"matrix": str(folder / "toast_obs_matrix.npz"), "ordering": "nested"},
        matrix,
        lambda rng: np.bincount(seen, root @ rng.normal(size=len(seen)), 36864).reshape(3, -1),
    )


def bias_in_sigma(results, truth, formalism="hybrid"):
    """(spectrum, band), of the mean of the simulations against the windowed `truth`."""
    found = results.simulations(formalism, "A")
    expected = np.tensordot(results.windows(formalism, "A"), truth, 2)
    return (found.mean(axis=0) - expected) / found.std(axis=0, ddof=1)
