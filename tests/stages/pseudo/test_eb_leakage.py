"""The warning of E that leaks into B."""

import re

import numpy as np
import pytest
from running import PATCH_CONFIG, healpy_sky

import xpure
from xpure.sky.theory import built_in

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

THEORY = built_in("wmap7", 0.02)[..., :96]
BEAM = {"fwhm_arcmin": 120}


def test_the_stated_leakage_is_the_rise_in_the_scatter():
    """The same B modes, with and without E."""
    config = PATCH_CONFIG | {"bins": {"edges": [2, 10, 22, 36]}, "pixel_window": False}
    windows = {"pure": {"kind": "analytic", "profile": "C1", "length_arcmin": 600}}
    rng = np.random.default_rng(4)
    e, b = (
        np.array([healpy_sky(THEORY * np.diag(row)[..., None], 32, rng, 120) for _ in range(100)])
        for row in ([0, 1, 0], [0, 0, 1])
    )
    leaky, clean = (
        xpure.analyse(
            config | {"windows": windows, "maps": {"A": {"simulations": list(maps), "beam": BEAM}}}
        )
        for maps in (e + b, b)
    )
    rise = leaky.summary("hybrid", "A")["BB_STD"] / clean.summary("hybrid", "A")["BB_STD"]
    (warning,) = leaky.warnings
    stated = float(re.findall(r"at least ([\d.]+) times at l = 2 to 9", warning)[0])
    assert "kind: optimal" in warning and stated > 2 and 0.75 < rise[0] / stated < 2
