"""The commands of the manual, run as they are printed."""

import re
import subprocess

import pytest
from pydantic import BaseModel
from running import ROOT, environment, read

import xpure
from xpure.cli import main
from xpure.config import filters, inference, masks, noise, schema, sky


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.S
    )


def follow(page, tmp_path):
    script = "\n".join(["set -e", *blocks(page, "sh")])
    done = subprocess.run(
        ["bash", "-c", script], cwd=tmp_path, env=environment(), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stderr


@pytest.mark.long
def test_the_tutorial_recovers_r(tmp_path):
    follow("tutorial-r.md", tmp_path)
    assert "far from that of the config" in " ".join(xpure.load(tmp_path / "runs/r").warnings)
    assert not any(xpure.load(tmp_path / "runs" / name).warnings for name in ("r2", "r3"))
    for _, fiducial, error, value in read(tmp_path / "runs/r2", "fit"):
        assert abs(value - fiducial) < 3.5 * error < fiducial


@pytest.mark.long
def test_the_tutorial_recovers_its_angle(tmp_path):
    assert "warning:" not in follow("tutorial.md", tmp_path)
    name, angle, error = read(tmp_path / "runs/angle", "rotation", "OBSERVED")[-1]
    assert name == "(joint)" and abs(angle - 1) < 4 * error < 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace, whole_job = {}, blocks("python.md", "python")[0]
    exec(whole_job, namespace)
    assert len(whole_job.splitlines()) <= 20 and (tmp_path / "spectra.png").exists()
    assert namespace["results"].spectra("hybrid", "A", "B")["BB_ERR"].min() > 0
    exec(blocks("python.md", "python")[-1], namespace)
    assert namespace["spectra"]["BB"].shape == namespace["estimator"].ell.shape


@pytest.mark.parametrize("config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda p: p.stem)
def test_shipped_configs_pass_a_dry_run(config, tmp_path):
    assert main(["run", str(config), "--dry-run", "--output", str(tmp_path / "out")]) == 0


def test_every_config_key_is_documented():
    page = (ROOT / "docs" / "config.md").read_text(encoding="utf-8")
    members = (
        c
        for module in (filters, inference, masks, noise, schema, sky)
        for c in vars(module).values()
    )
    sections = [c for c in members if isinstance(c, type) and issubclass(c, BaseModel)]
    keys = {key for section in sections for key in section.model_fields}
    assert {key for key in keys if not re.search(rf"[`.{{ ]{key}[`.:,}}]", page)} == set()
