import os

# Tests run side by side, and some start ranks of their own.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("builders", "comparing", "releases", "running")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of real survey files."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the real survey files in ../shared/data are absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def split_run(tmp_path_factory):
    """Three noisy splits of one sky, and their output folder."""
    from running import correlated_maps, run, small_config, write_stokes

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


@pytest.fixture(scope="session")
def reference_run(tmp_path_factory):
    """The config and the output folder of a run with thousands of realisations."""
    from measurements import run_reference

    return run_reference(tmp_path_factory.mktemp("reference"))
