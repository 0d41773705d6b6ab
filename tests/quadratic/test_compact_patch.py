"""Every k-th m gives a compact patch the band powers, windows and covariance that all m give."""

import numpy as np
import pytest
from comparing import assert_same_covariance
from running import analysed

from xpure.quadratic import view

NOISE = {"uK_arcmin": 3, "knee": {"ell": 30, "alpha": -1}}
BEAM = np.exp(-np.outer([1, 2, 3], np.arange(288) ** 2) / 2e5)
CONFIG = {
    "grid": {"car": {"resolution_arcmin": 37.5}},
    "pixel_window": False,
    "formalisms": ["quadratic"],
    "quadratic": {"nside": 16},
    "bins": {"edges": [10, 32], "guard": False},
    "mask": {"cap": {"lat_deg": 15, "radius_deg": 6}},
    "maps": {"A": {"beam": BEAM, "noise": NOISE}, "B": {"fields": "QU", "noise": NOISE}},
    "theory": {"name": "planck2018", "r": 0.1, "rotation_deg": 5},
    "simulations": {"mock_data": True},
}


@pytest.mark.long
def test_a_few_m_give_what_all_give(monkeypatch):
    strides, choose = set(), view.decimation_for

    def noted(grid, lmax):
        strides.add((found := choose(grid, lmax)).stride)
        return found

    monkeypatch.setattr(view, "decimation_for", noted)
    few = analysed(CONFIG)
    monkeypatch.setattr(view, "decimation_for", lambda *_: None)
    every = analysed(CONFIG)
    assert min(strides) > 1
    assert_same_covariance(*(r.covariance("quadratic").matrix for r in (few, every)), 1e-7)
    for pair in every.pairs:
        actual, expected = (r.spectra("quadratic", *pair) for r in (few, every))
        for name in every.spectrum_names(*pair):
            assert np.abs(actual[name] - expected[name]) < 1e-7 * expected[f"{name}_ERR"]
        actual, expected = (r.summary("quadratic", *pair) for r in (few, every))
        difference = actual["BB_EXPECTED"] - expected["BB_EXPECTED"]
        assert np.abs(difference) < 1e-7 * expected["BB_EXACT"]
