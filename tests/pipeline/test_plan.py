"""The plan with its memory and disk."""

import re

import pytest
from running import cli, refusal, run, small_config, write_config


def test_dry_run_prints_the_plan_and_writes_nothing(tmp_path):
    done = cli("run", write_config(tmp_path, small_config()), "--dry-run", "--threads", 2)
    assert "GB a rank" in done.stdout and "1 pair(s)" in done.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["run.yaml"]


def test_a_job_that_cannot_fit_is_refused_with_the_estimate(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "400")
    config = small_config(
        nside=512, windows=None, maps={"A": {"noise": {"uK_arcmin": 3}}}, bins={"width": 40}
    )
    refusal(tmp_path, config, "needs about", "Slurm allocation is 0.42 GB", "bands_per_set")
    refusal(tmp_path, config | {"nside": 8192, "mask": None}, "needs about")


def test_the_plan_gives_the_size_of_the_output(tmp_path):
    out = run(
        tmp_path,
        small_config(
            bins={"lmin": 4, "width": 2},
            maps={name: {"noise": {"uK_arcmin": 3}} for name in "ABCD"},
            splits={"sky": list("ABCD")},
            simulations={"count": 5, "mock_data": True},
            sacc=True,
        ),
    )
    stated = float(re.findall(r"output: .*, about (.*) MB", (out / "run.log").read_text())[0])
    assert stated == pytest.approx(sum(p.stat().st_size for p in out.rglob("*")) / 1e6, rel=0.1)
