"""The warning that failing null tests put the errors in doubt."""

import numpy as np
import pytest
from running import PATCH_CONFIG, healpy_sky, turned

import xpure
from xpure.sky.theory import built_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

THEORY = built_in("wmap7", 0.02)[..., :96]
BEAM = {"fwhm_arcmin": 120}


def test_failing_null_tests_put_the_errors_in_doubt_unless_an_angle_explains_them():
    rng = np.random.default_rng(5)
    sky = healpy_sky(THEORY, 32, rng, 120)
    dust = healpy_sky(np.ones((3, 3, 1)) * THEORY[1, 1] * 3, 32, rng, 120)

    def doubted(maps, angle=0, words="cannot be trusted"):
        settings = {"file": maps, "beam": BEAM, "noise": {"uK_arcmin": 2}, "add_noise": True}
        changes = {"maps": {"A": settings}, "covariance": {"probes": 2}, "pixel_window": False}
        theory = {"theory": PATCH_CONFIG["theory"] | {"rotation_deg": angle}}
        results = xpure.analyse(PATCH_CONFIG | changes | theory, threads=1)
        failing = np.sum(results.null_tests("hybrid")["PTE"] < 1e-3)
        return failing >= 2, any(words in text for text in results.warnings)

    assert doubted(sky) == (False, False)
    assert doubted(sky + dust) == (True, True)
    assert doubted(turned(sky, 10), angle=10) == (True, False)
    assert doubted(turned(sky, 10), words="errors of BB, TB and EB lack") == (True, True)
