"""On two ranks: the bytes a second of a team's all-to-all, and the seconds of a small message."""

from common import timed

# isort: split
import numpy as np

from xpure.pipeline.running import job

MESSAGE_BYTES, MEETINGS = 16 << 20, 2000

if __name__ == "__main__":
    with job() as (world, _):
        team, values = world.in_teams(2).team, np.ones(MESSAGE_BYTES, np.uint8)
        counts = np.where(np.arange(2) == team.seat, 0, MESSAGE_BYTES)
        large = np.median([timed(lambda: team.exchange(values, counts))[0] for _ in range(50)])
        small = np.median([timed(lambda: team.add(np.ones(1)))[0] for _ in range(MEETINGS)])
        if world.is_root:
            print(MESSAGE_BYTES / large, small)
