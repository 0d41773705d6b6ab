"""Results that are right, but that would mislead without a word."""

import re

import numpy as np
import pytest
from astropy.io import fits
from running import PATCH_CONFIG, healpy_sky, run, turned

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


def test_failing_null_tests_put_the_errors_in_doubt_unless_an_angle_explains_them():
    rng = np.random.default_rng(5)
    sky = healpy_sky(THEORY, 32, rng, 120)
    dust = healpy_sky(np.ones((3, 3, 1)) * THEORY[1, 1] * 3, 32, rng, 120)

    def doubted(maps, angle=0):
        settings = {"file": maps, "beam": BEAM, "noise": {"uK_arcmin": 2}, "add_noise": True}
        changes = {"maps": {"A": settings}, "covariance": {"probes": 2}, "pixel_window": False}
        theory = {"theory": PATCH_CONFIG["theory"] | {"rotation_deg": angle}}
        results = xpure.analyse(PATCH_CONFIG | changes | theory, threads=1)
        failing = np.sum(results.null_tests("hybrid")["PTE"] < 1e-3)
        return failing >= 2, any("cannot be trusted" in text for text in results.warnings)

    assert doubted(sky) == (False, False)
    assert doubted(sky + dust) == (True, True)
    assert doubted(turned(sky, 10), angle=10) == (True, False)
    assert doubted(turned(sky, 10)) == (True, True)  # its errors lack the E that turned into B


def test_mock_data_are_never_called_observed(tmp_path, capsys):
    changes = {"simulations": {"count": 12, "mock_data": True}, "plots": True}
    out = run(tmp_path, PATCH_CONFIG | changes)
    assert fits.getval(out / "hybrid/spectra.fits", "DATA", 1) == "mock"
    page = re.sub(r"base64,[^\"]*", "", (out / "report.html").read_text(encoding="utf-8"))
    for text in (capsys.readouterr().out, page):
        assert "mock" in text.lower() and not re.search(r"[Oo]bserved (?!where|pixels)", text)
