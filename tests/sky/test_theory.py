"""The built-in theories."""

import numpy as np
from astropy.io import fits

from xpure.sky.theory import built_in


def test_built_in_theories_match_published_spectra(data):
    wmap = fits.getdata(data / "wmap7_bestfit_cl.fits")[2:1500]
    planck = np.loadtxt(data / "ffp10_lensedCls.dat")[1:1499]
    factor = planck[:, 0] * (planck[:, 0] + 1) / (2 * np.pi)
    # The files come from slightly different fits and older codes, and reionisation differs most.
    for name, tt, ee in (
        ("wmap7", wmap["TEMPERATURE"], wmap["GRADIENT"]),
        ("planck2018", *(planck[:, 1:3].T / factor)),
    ):
        ours = built_in(name, 0)[..., 2:1500]
        assert np.abs(ours[0, 0] / tt - 1).max() < 0.05
        assert np.abs(ours[1, 1] / ee - 1)[40:].max() < 0.05
    primordial = (built_in("planck2018", 0.1) - built_in("planck2018", 0))[2, 2, 80]
    assert 0.005 < primordial * 80 * 81 / (2 * np.pi) < 0.008  # the well-known recombination bump
