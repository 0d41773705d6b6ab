"""The report and its figures."""

import re
import shutil

import pytest
from running import (
    cli,
    correlated_maps,
    run,
    small_config,
    write_stokes,
)


@pytest.fixture(scope="module")
def split_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("splits")
    maps = {
        name: correlated_maps(16) + correlated_maps(16, seed) for seed, name in enumerate("ABC", 1)
    }
    settings = {
        n: {"file": write_stokes(folder / f"{n}.fits", m), "noise": {"uK_arcmin": 5}}
        for n, m in maps.items()
    }
    settings["A"]["frequency_ghz"] = 93
    config = small_config(
        maps=settings,
        splits={"sky": ["C", "A", "B"]},
        simulations={"count": 40},
        sacc=True,
    )
    return maps, run(folder, config)


def test_the_report_is_drawn_from_the_files_and_self_contained(split_run, tmp_path):
    assert "no results" in cli("plot", tmp_path, status=2).stderr
    out = shutil.copytree(split_run[1], tmp_path / "out")
    cli("plot", out)
    page = (out / "report.html").read_text(encoding="utf-8")
    links = re.findall(r'(?:src|href)="([^"]{1,20})', page)
    assert all(link.startswith(("data:image/png", "#")) for link in links)
    figures = list((out / "plots").iterdir())
    assert sum(link.startswith("data:") for link in links) == len(figures) == 16
    assert all(text in page for text in ("COSMO assumed", "PTE", "birefringence", "sky/NULL_1_2"))
