"""The quadratic estimator in whole runs: ranks, the cache and all outputs."""

import shutil

import numpy as np
import pytest
import sacc
from comparing import assert_same_results
from running import (
    cli,
    run,
    small_config,
    write_config,
)

import xpure
from xpure.outputs.report.verdict import verdict

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def survey():
    """On a patch so small that the modes of its wide band are combined."""
    config = small_config(
        formalisms=["hybrid", "quadratic"],
        quadratic={"nside": 8, "lmax": 22},
        bins={"edges": [4, 10, 23, 33, 43]},
        mask={"cap": {"lat_deg": 20, "radius_deg": 35}},
        simulations={"count": 5, "mock_data": True},
        covariance={"probes": 2},
        fit={"parameters": ["r"]},
        sacc=True,
    )
    config["maps"]["B"] = config["maps"]["A"] | {"fields": "QU", "filter": {"ring_polynomial": 0}}
    return config | {"coupling": {"precision": 1}}


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return run(tmp_path_factory.mktemp("quadratic"), survey())


def test_both_folders_have_tests_an_angle_a_fit_and_sacc_files(out):
    results = xpure.load(out)
    assert results.formalisms == ("hybrid", "quadratic", "combined")
    assert list(map(results.errors_of, results.formalisms)) == ["TRACE", "EXACT", "TRACE"]
    high, low, both = (results.spectra(name, "A", "B") for name in results.formalisms)
    for column in ("ELL", "BB", "TE", "TE_ERR"):
        assert list(both[column]) == pytest.approx(
            [*low[column], *high[column][2:]], rel=1e-12, abs=0
        )
    high, low, both = (results.windows(name, "A", "B") for name in results.formalisms)
    assert np.array_equal(both, np.concatenate([low, high[:, 2:]], axis=1))
    for name, bands in (("quadratic", 2), ("combined", 4)):
        assert set(results.null_tests(name)["DOF"]) >= {bands}
        assert np.all(results.rotation(name)["ALPHA_ERR"] > 0)
        data = sacc.Sacc.load_fits(str(out / name / "sacc.fits"))
        assert np.array_equal(data.covariance.dense, results.covariance(name).matrix)
        assert len(data.mean) == bands * (6 + 6 + 3)
    errors = [results.fit(name)["ERROR"][0] for name in results.formalisms]
    assert errors[2] < errors[1]


def test_the_report_shows_formalisms_with_different_bands(out):
    results = xpure.load(out)
    axes = xpure.figure(results, "spectra", "A").axes[0]
    assert {len(line.get_xdata()) for line in axes.lines} >= {2, 4}


@pytest.mark.long
def test_ranks_lost_pieces_and_the_resolved_config_change_nothing(out, tmp_path):
    shutil.copytree(out.parent / "xpure-cache", tmp_path / "xpure-cache")
    for path in sorted(tmp_path.glob("xpure-cache/quadratic/*"))[::2]:
        path.unlink()
    again = ["--output", tmp_path / "out", "--set", f"cache={tmp_path / 'xpure-cache'}"]
    nodes = {"MPIR_CVAR_NUM_CLIQUES": "2"}  # with MPICH, two ranks share a node and one is alone
    log = cli("run", out / "config.yaml", *again, ranks=3, env=nodes).stdout
    assert " 0 pieces computed" not in log
    assert_same_results(tmp_path / "out", out, 1e-7)  # which a covariance's condition number allows


@pytest.mark.long
def test_a_job_array_leaves_nothing_to_compute(out, tmp_path):
    path = write_config(tmp_path, survey())
    for options in (["--setup-only"], ["--part", "0/2"], ["--part", "1/2"]):
        cli("run", path, *options)
    log = cli("run", path).stdout
    assert log.count(" computed") == log.count(" 0 computed") + log.count(" 0 pieces computed")
    assert_same_results(tmp_path / "out", out, 1e-7)


def test_the_verdict_prefers_exact_errors_to_none(tmp_path):
    config = small_config(nside=8, formalisms=["standard", "quadratic"], quadratic={"lmax": 9})
    config |= {"bins": {"edges": [2, 6, 10, 14]}, "fit": {"parameters": ["r"]}}
    config["maps"]["A"]["fields"] = "QU"
    assert "(quadratic, a forecast" in verdict(xpure.analyse(config, threads=1))
