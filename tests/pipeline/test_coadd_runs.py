"""`pairs: coadds` in whole runs: ranks, job arrays and many maps."""

from itertools import product

import pytest
from comparing import assert_same_results
from running import cli, correlated_maps, refusal, run, small_config, write_config, write_stokes

import xpure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

KNEE = {"knee": {"ell": 20, "alpha": -2}}


def short_form(folder, **changes):
    for label, seed in product(("x", "y"), range(2)):
        write_stokes(
            folder / f"{label}{seed}.fits",
            correlated_maps(16) + correlated_maps(16, ord(label) + 9 * seed),
        )
    maps = {
        name: {"splits": [0, 1], "file": folder / f"{name}{{split}}.fits", "noise": "from_splits"}
        for name in "xy"
    }
    maps["y"]["noise"] = {"uK_arcmin": 300, **KNEE}
    sampling = {"simulations": {"count": 6}, "covariance": {"probes": 2}}
    return small_config(maps=maps, pairs="coadds", windows=None, **sampling) | changes


@pytest.mark.long
def test_ranks_parts_and_the_resolved_config_change_nothing(tmp_path):
    config = short_form(tmp_path, fit={"parameters": "A_lens"}, plots=True)
    expected = run(tmp_path, config)
    assert xpure.load(expected).maps == {"x": "observed", "y": "observed"}
    assert (expected / "plots" / "noise_splits.png").exists()
    path = write_config(tmp_path / "parts", config | {"plots": False})
    for options in (["--setup-only"], ["--part", "1/2"]):
        cli("run", path, *options)
    assert "probes of the trace: 5 computed, 5 from the cache" in cli("run", path, ranks=3).stdout
    assert_same_results(tmp_path / "parts" / "out", expected, 1e-8)
    cli("run", expected / "config.yaml", "--set", "plots=false")
    assert "probes of the trace: 0 computed" in (expected / "run.log").read_text()


def test_more_maps_than_all_pairs_allow(tmp_path):
    maps = {f"g{i}": {"splits": 4, "fields": "QU", "noise": {"uK_arcmin": 3}} for i in range(17)}
    config = small_config(maps=maps, bins={"edges": [4, 16, 28]}, simulations={"mock_data": True})
    refusal(tmp_path, config, "68 maps", "pairs: coadds")
    assert len(xpure.analyse(config | {"pairs": "coadds"}).pairs) == 17 * 18 // 2
