"""A survey with dust and uneven 1/f noise, whose maps are made without xpure."""

import healpy as hp
import numpy as np
from running import cap_mask, healpy_sky

from xpure.sky.theory import built_in

DUST = {"EE": {"amplitude": 56, "alpha": -0.32}, "BB": {"amplitude": 28, "alpha": -0.16}}
# GHz, beam in units of a pixel, and a split's depth in uK arcmin at the mean hit count. At such
# depths, the noise rules the errors of BB.
GROUPS = {"f093": (93, 1.2, 60), "f145": (145, 1.0, 70), "f280": (280, 0.8, 400)}
SPLITS, KNEE, ALPHA, RADIUS_DEG = 3, 25, -2.5, 60


def dust_scale(ghz):
    """In CMB units, from the Planck law and its derivative."""

    def ratio(nu):
        x = 0.0479924 * nu / np.array([20, 2.7255])
        return nu ** (3 + 1.54) / np.expm1(x[0]) / (nu**4 * np.exp(x[1]) / np.expm1(x[1]) ** 2)

    return ratio(ghz) / ratio(353)


class Survey:
    def __init__(self, nside):
        self.nside, self.pixel = nside, hp.nside2resol(nside, arcmin=True)
        self.mask = cap_mask(nside, RADIUS_DEG, 0, 0)
        self.hits = np.exp(6 * (hp.pix2vec(nside, np.arange(12 * nside**2))[0] - 1))
        self.ell = np.arange(3 * nside)

    def _power(self, ee, bb):
        return np.array([0 * self.ell, ee, bb])[:, None] * np.eye(3)[..., None] * (self.ell > 1)

    def maps(self, rng, r):
        """Q and U of each split, by name."""
        ell, result = np.maximum(self.ell, 1), {}
        laws = (law["amplitude"] * (ell / 80) ** law["alpha"] for law in DUST.values())
        dust = self._power(*(2 * np.pi * law / (ell * (ell + 1)) for law in laws))
        cmb, seeds = built_in("planck2018", r)[..., : len(ell)], rng.integers(2**32, size=2)
        red = self._power(*[(ell / KNEE) ** ALPHA * hp.nside2pixarea(self.nside)] * 2)
        rms = np.sqrt(self.hits[self.mask > 0].mean() / self.hits) / self.pixel
        for group, (ghz, beam, depth) in GROUPS.items():
            sky = sum(
                healpy_sky(cl, self.nside, np.random.default_rng(seed), beam * self.pixel)
                for cl, seed in zip((cmb, dust * dust_scale(ghz) ** 2), seeds)
            )
            for split in range(1, SPLITS + 1):
                noise = rng.normal(size=sky.shape) + healpy_sky(red, self.nside, rng)
                result[f"{group}_{split}"] = (sky + depth * rms * noise)[1:].astype(np.float32)
        return result

    def config(self, r, keys=lambda name: {}, **changes):
        """`keys` adds to each split's settings."""
        maps, taper = {}, {"kind": "analytic", "profile": "C2", "length_arcmin": 1200}
        for group, (ghz, beam, depth) in GROUPS.items():
            noise = {"uK_arcmin": depth, "hits": self.hits, "depth_at": "mean_hits"}
            for name in (f"{group}_{split}" for split in range(1, SPLITS + 1)):
                maps[name] = {
                    "frequency_ghz": ghz,
                    "fields": "QU",
                    "beam": {"fwhm_arcmin": beam * self.pixel},
                    "noise": noise | {"knee": {"ell": KNEE, "alpha": ALPHA}},
                } | keys(name)
        return {
            "bins": {"edges": [10 + self.nside // 3 * i for i in range(6)]},
            "pixel_window": False,
            "mask": self.mask,
            "windows": {"standard": taper, "pure": taper},
            "maps": maps,
            "splits": {group: [name for name in maps if group in name] for group in GROUPS},
            "pairs": "coadds",
            "theory": {"name": "planck2018", "r": r},
            "foregrounds": {"dust": DUST},
            "fit": {"parameters": ["r", "dust"]},
        } | changes
