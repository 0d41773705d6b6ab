"""Cores, threads and memory limits."""

import os

import pytest
from running import (
    cli,
    python,
    small_config,
    write_config,
)

from xpure.parallel import resources


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "5000",
                "job/step/memory.max": "max",
                "job/cpu.max": "150 100",
                "cpu.max": "max 100",
            },
        ),
        (
            "4:memory:/job\n1:cpu,cpuacct:/",
            {
                "memory/job/memory.limit_in_bytes": "5000",
                "cpu/cpu.cfs_quota_us": "150",
                "cpu/cpu.cfs_period_us": "100",
            },
        ),
    ],
)
def test_cgroup_limits(tmp_path, membership, files):
    for name, text in (files | {"self": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert resources.cgroup_memory(tmp_path, tmp_path / "self") == 5000
    assert resources.cgroup_cores(tmp_path, tmp_path / "self") == 1.5


@pytest.mark.parametrize(
    ("variables", "cores", "megabytes"),
    [
        ({}, 1, 100),  # an srun step keeps to its own share
        ({"MPI_LOCALNRANKS": "8"}, 8, 800),
        ({"OMPI_COMM_WORLD_SIZE": "40", "SLURM_CPUS_ON_NODE": "16"}, 16, 1600),
        ({"SLURM_MEM_PER_NODE": "50"}, 1, 100),
        ({"SLURM_MEM_PER_NODE": "500"}, 1, 500),
    ],
)
def test_slurm_limits(monkeypatch, variables, cores, megabytes):
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    job = {
        "SLURM_CPUS_ON_NODE": "1",
        "SLURM_JOB_CPUS_PER_NODE": "16(x2),8",
        "SLURM_MEM_PER_CPU": "100",
    }
    for name, value in (job | variables).items():
        monkeypatch.setenv(name, value)
    assert (resources.slurm_cores(), resources.slurm_memory()) == (cores, megabytes * 2**20)


def test_threads_asked_for_override_omp_num_threads():
    code = """
import ducc0, threadpoolctl
from xpure.parallel.resources import thread_limit
with thread_limit(2):
    blas = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    print({ducc0.misc.thread_pool_size(), *blas})
"""
    assert python(code) == "{2}\n"


def test_default_threads_stay_within_the_cores(tmp_path):
    done = cli(
        "run",
        write_config(tmp_path, small_config()),
        "--dry-run",
        ranks=2,
        env={"OMP_NUM_THREADS": "64", "SLURM_CPUS_ON_NODE": "2"},
    )
    assert "2 rank(s) with 1 thread(s)" in done.stdout
