"""Kills, full disks, damaged caches and job arrays."""

import random
import re
import resource
import subprocess
import time
from contextlib import suppress

import psutil
import pytest
from astropy.io import fits
from comparing import assert_same_results
from running import (
    cap_mask,
    cli,
    command,
    correlated_maps,
    environment,
    run,
    small_config,
    write_config,
    write_stokes,
    write_table,
)

import xpure

CONFIG = small_config(
    windows={"pure": {"kind": "optimal"}},
    simulations={"count": 150, "mock_data": True},
    covariance={"probes": 3},
)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return run(tmp_path_factory.mktemp("undisturbed"), CONFIG)


def counts(log, what):
    """(computed, from the cache) in the latest run."""
    found = re.findall(rf"{what}: (\d+) (?:computed|to compute), (\d+) from the cache", log)
    return tuple(map(int, found[-1]))


def log_of(out):
    return (out / "run.log").read_text()


def test_killed_runs_resume_on_any_ranks_and_teams(tmp_path, undisturbed):
    config, dice = write_config(tmp_path, CONFIG), random.Random(1)
    for stage, ranks, team_size in (
        ("Windows", 2, 2),
        ("Monte Carlo", 0, 1),
        ("Monte Carlo", 3, 3),
        ("Stochastic", 2, 1),
        ("A_x_A", 0, 1),
    ):
        with subprocess.Popen(
            command("run", config, f"--set=parallel.ranks_per_task={team_size}", ranks=ranks),
            env=environment(),
            stdout=subprocess.PIPE,
            text=True,
        ) as job:
            assert any(line.startswith(stage) for line in job.stdout)
            family = [*psutil.Process(job.pid).children(recursive=True), psutil.Process(job.pid)]
            time.sleep(dice.uniform(0, 0.02 if stage == "A_x_A" else 0.3))
            for process in family:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        for path in (tmp_path / "out").glob("[!.]*/*.fits"):
            with fits.open(path) as hdus:
                assert all(hdu.data is not None for hdu in hdus[1:])
    done = cli("run", config, "--set=parallel.ranks_per_task=all", ranks=2)
    assert counts(done.stdout, "realisations") == (0, 150)
    assert_same_results(tmp_path / "out", undisturbed, 1e-9)


@pytest.mark.parametrize("room", [15_000, 60_000])
def test_a_full_disk_loses_nothing(tmp_path, undisturbed, room):
    """A limit on file size makes writes fail midway: in the cache, and in the results."""
    config = write_config(tmp_path, CONFIG)
    done = cli(
        "run",
        config,
        status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)),
    )
    assert "free space" in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.glob("**/*.xpure-part"))
    assert_same_results(xpure.run(config), undisturbed, 1e-9)


def test_a_higher_count_computes_only_what_is_new(tmp_path, undisturbed):
    fewer = CONFIG | {"simulations": {"count": 100, "mock_data": True}, "covariance": {"probes": 1}}
    xpure.run(write_config(tmp_path, fewer))
    out = xpure.run(write_config(tmp_path, CONFIG))
    assert counts(log_of(out), "realisations") == (50, 100)
    assert counts(log_of(out), "probes of the trace") == (2 * 5, 1 * 5)
    assert_same_results(out, undisturbed, 1e-9)
    with pytest.raises(xpure.InputError, match="more realisations"):
        xpure.run(write_config(tmp_path, fewer))


def test_damaged_cache_entries_are_computed_again(tmp_path, undisturbed):
    config = write_config(tmp_path, CONFIG)
    xpure.run(config)
    for kind in ("windows", "coupling", "realisations", "probes"):
        flipped, cut, swapped, *_ = sorted((tmp_path / "xpure-cache" / kind).iterdir())
        content = bytearray(flipped.read_bytes())
        swapped.write_bytes(content)
        content[-250] ^= 1
        content[len(content) // 2] ^= 1
        flipped.write_bytes(content)
        cut.write_bytes(cut.read_bytes()[:200])
    out = xpure.run(config)
    assert log_of(out).count("is damaged") == 12
    assert_same_results(out, undisturbed, 1e-9)


def test_a_job_array_merges_to_the_same_numbers(tmp_path, undisturbed):
    config = write_config(tmp_path, CONFIG)
    cli("run", config, "--setup-only")
    for index in range(2):
        assert counts(
            cli("run", config, "--part", f"{index}/2", ranks=2 * index).stdout, "realisations"
        ) == (75, 0)
    assert not (tmp_path / "out").exists()
    log = log_of(xpure.run(config))
    assert [counts(log, what)[0] for what in ("windows", "kernels", "realisations", "trace")] == [
        0
    ] * 4
    assert_same_results(tmp_path / "out", undisturbed, 1e-9)


def test_the_cache_follows_file_contents(tmp_path):
    def analyse(seed, radius, output):
        write_stokes(tmp_path / "map.fits", correlated_maps(16, seed))
        write_table(tmp_path / "mask.fits", {"MASK": cap_mask(16, radius)})
        config = small_config(maps={"A": {"file": "map.fits"}}, mask="mask.fits", output=output)
        return counts(log_of(xpure.run(write_config(tmp_path, config))), "kernels")

    computed, _ = analyse(0, 60, "first")
    assert computed > 0
    assert analyse(1, 60, "new map") == (0, computed)
    assert analyse(1, 55, "new mask") == (computed, 0)
    with pytest.raises(xpure.InputError, match="different config or input"):
        analyse(2, 60, "first")
