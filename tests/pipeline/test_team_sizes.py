"""The choice of the size of each stage's teams."""

import pytest

from xpure.pipeline.team_sizes import Job
from xpure.tasks.needs import Needs


def job(realisations):
    """256 ranks on four nodes, for maps of 10 GB and realisations of 20 GB."""
    needs = {
        "inputs": Needs(maps=10e9, tasks=(1,)),
        "windows": Needs(spread=5e9, tasks=(1,)),
        "realisations": Needs(spread=20e9, tasks=(realisations,)),
    }
    return Job(needs, ranks=256, on_node=64, first=256, pixels=10**8)


@pytest.mark.parametrize(
    ("realisations", "limit", "size"),
    [(1024, 2e12, 1), (1024, 200e9, 8), (16, 2e12, 16), (1, 2e12, 256), (1024, 1e9, 256)],
)
def test_single_ranks_need_enough_tasks_and_memory(realisations, limit, size):
    own = job(realisations)
    sizes = own.quickest(limit)
    assert sizes == {"windows": 256, "realisations": size}
    assert own.memory(sizes).node <= limit or size == 256
