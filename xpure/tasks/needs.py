"""How a stage states its memory, disk and tasks, from which a run is planned."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Needs:
    """A stage's large arrays, in bytes, and how its work can be spread."""

    # While the stage runs:
    work: float = 0  # on every rank
    spread: float = 0  # between the ranks of a task
    batches: float = 0  # in place of `spread`, on a rank that is alone with its tasks
    root_work: float = 0  # on the root, while the others wait
    # To the end of the run:
    maps: float = 0  # of which a node holds its ranks' rings, for each size of team
    shared: float = 0  # once on each node
    kept: float = 0  # on the root
    cached: float = 0  # in the cache
    written: float = 0  # in the output folder

    tasks: tuple[int, ...] = ()  # that can run at once, round by round; none for one joint job
    uses_teams: bool = False  # of a size that the plan chooses for it
    whole_maps_for: str = ""  # the step, if any, that needs whole maps on every node
