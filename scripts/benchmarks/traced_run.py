"""`xpure run CONFIG`, noting what each rank does between meetings.

Each rank writes its steps beside the config. Times are CPU seconds outside MPI, so they hold for
more ranks than there are cores.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xpure
from xpure.journal import stage
from xpure.parallel import ranks, world
from xpure.pipeline import running as pipeline

OTHER = "Other"


class Trace:
    """A step ends where all ranks meet: at a collective call, or at the edge of a stage."""

    def __init__(self) -> None:
        self.steps: list[dict[str, Any]] = []
        self.stage, self.depth, self.since = OTHER, 0, time.process_time()
        self.counts = dict.fromkeys(("seconds", "sent", "to_lead", "all_to_alls", "meetings"), 0.0)

    def pause(self) -> None:
        if not self.depth:
            self.counts["seconds"] += time.process_time() - self.since
        self.depth += 1

    def resume(self) -> None:
        self.depth, self.since = self.depth - 1, time.process_time()

    def end_step(self) -> None:
        self.pause()
        self.steps.append({"stage": self.stage, **self.counts})
        self.counts = dict.fromkeys(self.counts, 0.0)
        self.resume()

    def untimed(self, function: Callable) -> Callable:
        def call(*arguments: Any, **keys: Any) -> Any:
            self.pause()
            try:
                return function(*arguments, **keys)
            finally:
                self.resume()

        return call

    def counted(self, function: Callable, **amounts: Callable[..., float]) -> Callable:
        def call(*arguments: Any) -> Any:
            for name, amount in amounts.items():
                self.counts[name] += amount(*arguments)
            if self.counts["meetings"]:
                self.end_step()
            return function(*arguments)

        return call

    @contextmanager
    def in_stage(self, title: str) -> Iterator[list[str]]:
        """Do what `journal.stage` does, and give its title to the steps within it."""
        self.end_step()
        self.stage = title
        with stage(title) as messages:
            yield messages
        self.end_step()
        self.stage = OTHER


def follow(trace: Trace) -> None:
    """Patch xpure, so that its stages and its calls to MPI report to the trace."""
    team, job = ranks.Ranks, world.World
    # Each module that opens a stage has imported the function under its own name.
    for name, module in list(sys.modules.items()):
        if name.startswith("xpure.") and vars(module).get("stage") is stage:
            module.stage = trace.in_stage
    pipeline.connect = trace.untimed(pipeline.connect)
    ranks.wait_for, ranks.push = trace.untimed(ranks.wait_for), trace.untimed(ranks.push)
    for name in ("wait", "broadcast", "gather", "node_values", "add_up", "in_teams", "_free"):
        setattr(job, name, trace.untimed(getattr(job, name)))
    job.wait = trace.counted(job.wait, meetings=lambda own: own.size > 1)
    team._meet = trace.counted(team._meet, meetings=lambda *_: 1)
    team.to_lead = trace.counted(team.to_lead, to_lead=lambda own, v: v.nbytes * (not own.leads))
    team.exchange = trace.counted(
        team.exchange,
        sent=lambda own, values, counts: values.itemsize * int(sum(counts) - counts[own.seat]),
        all_to_alls=lambda *_: 1,
    )
    # A sum over the ranks sends each value about twice.
    team.add = trace.counted(team.add, sent=lambda _, values: 2 * values.nbytes)


if __name__ == "__main__":
    config, trace = Path(sys.argv[1]), Trace()
    follow(trace)
    xpure.run(config, threads=1)
    trace.end_step()
    config.with_name(f"steps{world.launcher_rank()}.json").write_text(json.dumps(trace.steps))
