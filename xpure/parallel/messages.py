"""How large arrays are cut into messages, and how a rank waits for one."""

import math
import os
import time
from typing import Any

from numpy.typing import NDArray

MESSAGE_BYTES = 1 << 30  # MPI counts are 32-bit
ALERT_SECONDS, LONGEST_PAUSE = 2e-3, 5e-3


def messages_of(array: NDArray, limit: float = math.inf) -> list[NDArray]:
    """Cut a contiguous array into flat views of at most `limit` bytes, which MPI can send."""
    flat = array.reshape(-1)
    step = int(min(limit, MESSAGE_BYTES)) // array.itemsize
    return [flat[start : start + step] for start in range(0, flat.size, step)]


def wait_for(request: Any, patience: float = math.inf) -> bool:
    """Wait for other ranks to arrive, and return whether they did within `patience` seconds.

    It soon begins to sleep, as spinning would take a core from a rank that is working.
    """
    started = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - started) > patience:
            return False
        if waited < ALERT_SECONDS:
            os.sched_yield()
        else:
            time.sleep(min(waited / 16, LONGEST_PAUSE))
    return True


def push(request: Any) -> None:
    """Finish a transfer between ranks that have all arrived.

    It never sleeps, as the data move only while MPI is called.
    """
    while not request.Test():
        os.sched_yield()
