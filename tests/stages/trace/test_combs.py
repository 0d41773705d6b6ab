"""Many bands in one probe give what band by band gives with the same signs, or are not used."""

import re

import numpy as np
import pytest
from comparing import assert_same_results
from running import analysed, cli, warned, write_config

import xpure
from xpure.stages.trace import formalism

TAPER = {"kind": "analytic", "profile": "C2", "length_arcmin": 900, "hole_length_arcmin": 400}
MAP = {"beam": {"fwhm_arcmin": 60}, "noise": {"uK_arcmin": 5}}
CONFIG = {
    "nside": 32,
    "bins": {"lmin": 4, "width": 3},
    "lmax": 75,
    "mask": {"cap": {"radius_deg": 110}},
    "windows": {"standard": TAPER, "pure": TAPER},
    "maps": {"A": MAP},
    "theory": {"name": "planck2018", "r": 0.01},
    "covariance": {"probes": 1},
}
HOLES = {"cap": {"radius_deg": 110}, "holes": {"count": 6, "radius_arcmin": 200}}
HITS = np.linspace(1, 4, 12 * 32**2)
POLARISED = MAP | {"fields": "QU"}
CASES = {
    "holes": {"mask": HOLES, "maps": {"A": MAP | {"noise": {"uK_arcmin": 5, "hits": HITS}}}},
    "standard BB": {"formalisms": ["standard"], "maps": {"A": POLARISED}},
    "windows for each band": {
        "windows": {"standard": TAPER, "pure": {"kind": "optimal", "bands_per_set": 4}},
        "maps": {"A": POLARISED},
    },
    "filter": {
        "maps": {"A": POLARISED | {"filter": {"ring_polynomial": 1}, "noise": {"uK_arcmin": 20}}},
        "coupling": {"precision": 1},
    },
    "unlike maps": {
        "maps": {"A": {"fields": "T"}, "B": POLARISED},
    },
    "differences": {
        "maps": {"A": POLARISED, "B": POLARISED | {"beam": {"fwhm_arcmin": 80}}},
        "splits": {"sky": ["A", "B"]},
    },
}


def traces(results):
    (name,) = results.formalisms
    files = (results.tables(name, file) for file in ("covariance", "split_covariance"))
    return [images["TRACE"].values for images in files if images]


@pytest.mark.parametrize("case", CASES)
def test_combs_agree_with_single_bands(monkeypatch, case):
    """The check allows 4% in an error bar, and the noise of the other teeth adds as much again."""
    combed = traces(analysed(CONFIG | CASES[case]))
    monkeypatch.setattr(formalism, "may_have_combs", lambda _: False)
    for actual, expected in zip(combed, traces(analysed(CONFIG | CASES[case])), strict=True):
        ratios = np.sqrt(np.diag(actual) / np.diag(expected))
        assert np.abs(ratios - 1).max() < 0.08 and 0 < ratios.std() < 0.02


def test_steep_spectra_fall_back_to_single_bands(monkeypatch):
    """Under this beam and a sharp edge, the high bands hold little but what leaks from the low."""
    leaky = CONFIG | {"maps": {"A": {"fields": "T", "beam": {"fwhm_arcmin": 300}}}, "windows": None}
    leaky["formalisms"] = ["standard"]
    (combed,) = traces(analysed(leaky))
    monkeypatch.setattr(formalism, "may_have_combs", lambda _: False)
    np.testing.assert_allclose(np.diag(combed), np.diag(traces(analysed(leaky))[0]), rtol=0.08)


def test_ranks_and_job_arrays_take_the_same_combs(tmp_path):
    config = CONFIG | {"maps": {"A": POLARISED}, "covariance": {"probes": "auto"}, "plots": False}
    alone = xpure.run(write_config(tmp_path, config | {"output": "alone", "cache": "own"}))
    found = re.search(r"(\d+) bands in (\d+) combs", (alone / "run.log").read_text())
    assert int(found[2]) < int(found[1])
    path = write_config(tmp_path, config)
    cli("run", path, "--part", "1/2")
    cli("run", path, ranks=2)
    assert_same_results(tmp_path / "out", alone, 1e-9)


FEW_MODES = CONFIG | {
    "nside": 16,
    "bins": {"edges": [3, 8, 16, 30]},
    "lmax": None,
    "mask": {"cap": {"radius_deg": 45}},
    "maps": {"A": POLARISED | {"noise": {"uK_arcmin": 1}}},
    "theory": {"name": "planck2018", "r": 0.1},
    "fit": {"parameters": ["r"], "lmax": 8},
}


def test_automatic_probes_reach_their_precision():
    def errors(**covariance):
        results = analysed(FEW_MODES | {"covariance": covariance})
        assert not warned(results, "few probes")
        return np.sqrt(np.diag(results.covariance("hybrid").matrix))

    deviations = errors(probes="auto", precision=0.04) / errors(probes=400) - 1
    assert np.abs(deviations).max() < 3 * 0.04


def test_few_probes_put_the_errors_of_a_fit_in_doubt():
    results = analysed(FEW_MODES | {"simulations": {"mock_data": True}})
    assert warned(results, "themselves uncertain", "covariance.probes: auto")
    assert "too few probes" in results.fit("hybrid").meta["DOUBT"]


def test_a_precision_needs_automatic_probes_and_a_run():
    with pytest.raises(xpure.InputError, match="probes: auto"):
        analysed(FEW_MODES | {"covariance": {"probes": 2, "precision": 0.1}})
    results = analysed(FEW_MODES | {"covariance": {"probes": "auto", "precision": 0.2}})
    assert xpure.infer(results, {"fit": {"lmax": 16}}).fit("hybrid").meta["ELL_MAX"] == 15
    with pytest.raises(xpure.InputError, match=r"`covariance\.precision` would change"):
        xpure.infer(results, {"covariance": {"precision": 0.1}})
