"""BB errors and sigma(r) of both estimators, beside the Cramer-Rao bound from dense matrices."""

import warnings
from itertools import pairwise

import healpy as hp
import numpy as np
import textbook
from filtering import ring_polynomial
from running import cap_mask
from scipy import sparse

import xpure
from xpure.records.tables import SIGMA_SUFFIXES
from xpure.sky.theory import built_in
from xpure.sphere.grids.healpix import Healpix


class Case:
    """Q and U on a cap on the equator, with even noise and r = 0."""

    def __init__(self, nside, radius_deg, fwhm_arcmin, noise, edges, degree=None):
        self.nside, self.edges, self.degree = nside, edges, degree
        self.inside = cap_mask(nside, radius_deg, 0.1, 0) > 0
        self.beam, self.noise = hp.gauss_beam(np.radians(fwhm_arcmin / 60), 3 * nside - 1), noise

    def bounds(self):
        """Of the BB bands, with those of EE and the guards free too; and of r alone."""
        ell, where = np.arange(len(self.beam)), hp.pix2ang(self.nside, np.flatnonzero(self.inside))
        rings = sparse.eye_array(len(self.inside), format="csr")
        if self.degree is not None:
            rings = ring_polynomial(Healpix(self.nside), self.inside, self.degree)
        operator = sparse.block_diag([rings[self.inside][:, self.inside]] * 2, format="csr")
        of_sky = textbook.polarisation_covariance(*where, ell[-1])

        def seen(ee, bb):
            return operator @ (operator @ of_sky(ee * self.beam**2, bb * self.beam**2)).T

        lensed, with_r = (built_in("planck2018", r)[[1, 2], [1, 2], : len(ell)] for r in (0, 1))
        variance = (self.noise / hp.nside2resol(self.nside, arcmin=True)) ** 2
        covariance = seen(*lensed) + variance * (operator @ operator.T).toarray()
        inverse = textbook.inverse_in_range(covariance, operator.toarray())
        edges = sorted({2, *self.edges, len(ell)})
        flat = 2 * np.pi / np.maximum(ell * (ell + 1), 1)
        shapes = [flat * (ell >= lo) * (ell < hi) for lo, hi in pairwise(edges)]
        slopes = [*(seen(0 * own, own) for own in shapes), *(seen(own, 0 * own) for own in shapes)]
        errors = np.sqrt(np.diag(textbook.bound(inverse, slopes)))[edges.index(self.edges[0]) :]
        r = textbook.bound(inverse, [seen(*(with_r - lensed))])
        return errors[: len(self.edges) - 1], np.sqrt(r[0, 0])

    def errors(self, formalism, **keys):
        """The same from xpure."""
        own = {"fields": "QU", "beam": {"file": self.beam}, "noise": {"uK_arcmin": self.noise}}
        own |= {} if self.degree is None else {"filter": {"ring_polynomial": self.degree}}
        config = {
            "formalisms": [formalism],
            "bins": {"edges": self.edges},
            "pixel_window": False,
            "mask": {"file": self.inside.astype(float)},
            "maps": {"A": own},
            "theory": {"name": "planck2018", "r": 0},
            "fit": {"parameters": ["r"]},
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            results = xpure.analyse(config | keys, threads=1)
        errors = results.summary(formalism, "A")["BB" + SIGMA_SUFFIXES[results.errors_from]]
        return np.array(errors), results.fit(formalism)["ERROR"][0]
