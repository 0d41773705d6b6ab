"""`xpure cache`, beside real jobs."""

import os
import subprocess
import time

from comparing import assert_same_results
from running import cli, command, environment, run, small_config, write_config


def entries(cache):
    return sorted(cache.glob("*/*.npz"))


def age(paths, days):
    for path in paths:
        os.utime(path, (time.time() - days * 86400,) * 2)


def test_only_old_entries_are_pruned_and_use_renews_them(tmp_path):
    config, cache = small_config(simulations={"count": 3}), tmp_path / "xpure-cache"
    run(tmp_path, config | {"cache": cache})
    needed = entries(cache)
    run(tmp_path, config | {"cache": cache, "nside": 32})
    notes = cache / "windows" / "notes.npz"
    notes.write_text("not xpure's")
    age(everything := entries(cache), 40)
    shown = cli("cache", tmp_path).stdout
    assert "40 days ago" in shown and "0 job(s)" in shown and entries(cache) == everything

    run(tmp_path, config | {"cache": cache})
    assert "Removed 0 " in cli("cache", cache, "--older-than", 41).stdout
    cli("cache", cache, "--prune")
    assert entries(cache) == sorted([*needed, notes])
    age(needed[:1], 2)
    size = sum(path.stat().st_size for path in needed)
    cli("cache", cache, "--max-size", f"{(size - 1) / 1e9:.9f}")
    assert entries(cache) == sorted([*needed[1:], notes])


def test_pruning_spares_a_running_job(tmp_path):
    config = small_config(simulations={"count": 600})
    words = command("run", write_config(tmp_path, config), ranks=2)
    cache, reports = tmp_path / "xpure-cache", []
    with subprocess.Popen(words, env=environment(), stdout=subprocess.DEVNULL) as job:
        while job.poll() is None:
            if entries(cache):
                reports.append(cli("cache", cache, "--max-size", 0).stdout)
            time.sleep(0.05)
    assert job.returncode == 0
    assert any("running jobs may need them" in text and "1 job(s)" in text for text in reports)
    assert_same_results(tmp_path / "out", run(tmp_path, config), 1e-9)
    cli("cache", cache, "--max-size", 0)
    assert not entries(cache)


def test_a_folder_that_is_no_cache_is_left_alone(tmp_path):
    (tmp_path / "windows").mkdir()
    (tmp_path / "windows" / "mine.npz").write_text("mine")
    assert "is no cache" in cli("cache", tmp_path, "--max-size", 0, status=2).stderr
    assert entries(tmp_path)
