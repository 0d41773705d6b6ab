"""The guard on earlier results."""

import re
import resource

import pytest
from running import (
    cli,
    correlated_maps,
    read,
    small_config,
    write_config,
    write_stokes,
)

import xpure


def counts(log, what):
    """(computed, from the cache) in the latest run."""
    found = re.findall(rf"{what}: (\d+) (?:computed|to compute), (\d+) from the cache", log)
    return tuple(map(int, found[-1]))


def log_of(out):
    return (out / "run.log").read_text()


def test_earlier_results_are_never_replaced_silently(tmp_path):
    config = write_config(tmp_path, small_config(formalisms=["standard", "hybrid"]))
    out = xpure.run(config)
    before = (out / "hybrid/summary.fits").read_bytes(), (out / "config.yaml").read_text()
    done = cli("run", config, "--set", "theory.r=0.2", status=2)
    assert "--overwrite" in done.stderr
    assert before == ((out / "hybrid/summary.fits").read_bytes(), (out / "config.yaml").read_text())

    expected = read(out, "summary")["BB_EXPECTED"]
    assert xpure.run(out / "config.yaml") == out  # the resolved config runs again as it is
    (out / "notes.txt").write_text("mine")
    cli("run", config, "--set", "theory.r=0.2", "--set", "formalisms=[hybrid]", "--overwrite")
    assert all(read(out, "summary")["BB_EXPECTED"] > expected)
    assert not (out / "standard/summary.fits").exists()
    assert (out / "notes.txt").read_text() == "mine"


def test_more_simulations_keep_optional_files_and_changed_ones_are_noticed(tmp_path):
    for index in range(2):
        write_stokes(tmp_path / f"sim{index}.fits", correlated_maps(16, index))
    config = small_config(maps={"A": {"simulations": "sim*.fits"}})
    extras = {"windows": config["windows"] | {"save": True}, "coupling": {"write_unbinned": True}}
    out = xpure.run(write_config(tmp_path, config | extras))
    write_stokes(tmp_path / "sim2.fits", correlated_maps(16, 2))
    xpure.run(write_config(tmp_path, config))
    assert counts(log_of(out), "realisations") == (1, 2)
    assert (out / "hybrid/coupling.fits").exists() and (out / "windows/A_pure_spin2.fits").exists()
    write_stokes(tmp_path / "sim1.fits", correlated_maps(16, 9))
    with pytest.raises(xpure.InputError, match="different config or input"):
        xpure.run(tmp_path / "run.yaml")
    (out / "windows/mine_spin0.fits").write_text("mine")
    xpure.run(tmp_path / "run.yaml", overwrite=True)
    assert [path.name for path in (out / "windows").iterdir()] == ["mine_spin0.fits"]


def test_a_failed_overwrite_keeps_the_earlier_results(tmp_path):
    config = write_config(tmp_path, small_config())
    out = xpure.run(config)
    before = {path: path.read_bytes() for path in out.glob("**/*.fits")}
    cli(
        "run",
        config,
        "--set",
        "theory.r=1",
        "--overwrite",
        status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000)),
    )
    assert {path: path.read_bytes() for path in out.glob("**/*.fits")} == before


def test_a_users_own_config_yaml_is_kept(tmp_path):
    config = write_config(tmp_path, small_config(output="."), "config.yaml")
    text = config.read_text()
    with pytest.raises(xpure.InputError, match="would be replaced"):
        xpure.run(config, overwrite=True)
    assert config.read_text() == text
