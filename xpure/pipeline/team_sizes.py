"""How many ranks share a task in each stage, and the memory that this takes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from xpure.tasks.needs import Needs

INPUTS = "inputs"  # the stage that teams of every size go through
INTERPRETER = 150e6  # bytes of Python and the libraries
EFFICIENCY = 0.9  # of a team, which has to pack and send
REPEATED = 0.01  # the least share of a task that every member repeats
LEAST_PIXELS = 5000  # whose work is as much as a member's waiting for messages
BATCH_GAIN = 3  # roughly, over realisations that are taken one by one
WORTH_READING = 1.1  # the gain for which the inputs are held a second time


class Memory(NamedTuple):
    """Peaks in bytes: of the root, in `stage`, with the `shared` part; and of its node."""

    rank: float
    stage: str
    shared: float
    node: float


@dataclass(frozen=True)
class Job:
    """The `needs` of its stages, on `ranks` of which a node has `on_node`.

    Teams of the size `first` have read the inputs, which have so many `pixels`.
    """

    needs: Mapping[str, Needs]
    ranks: int
    on_node: int
    first: int
    pixels: int

    def memory(self, sizes: Mapping[str, int]) -> Memory:
        """Add up the peaks, for these sizes of team in each stage."""
        held = {self.first, *sizes.values()}
        rank_share = sum(1 / size for size in held)
        node_share = sum(min(self.on_node / size, 1) for size in held)
        maps = shared = kept = node_peak = 0.0
        rank_peaks = {}
        for name, needs in self.needs.items():
            size = min(held) if name == INPUTS else sizes.get(name, self.first)
            maps, shared, kept = maps + needs.maps, shared + needs.shared, kept + needs.kept
            work = needs.work + max(needs.spread / size, needs.batches if size == 1 else 0)
            busy = min(self.on_node, size * max(needs.tasks, default=self.ranks))
            rest = shared + kept + INTERPRETER
            rank_peaks[name] = maps * rank_share + rest + max(work, needs.root_work)
            rest += (self.on_node - 1) * INTERPRETER + max(busy * work, needs.root_work)
            node_peak = max(node_peak, maps * node_share + rest)
        largest = max(rank_peaks, key=rank_peaks.__getitem__)
        shared += maps * sum(1 / size for size in held if size < self.on_node)
        return Memory(rank_peaks[largest], largest, shared, node_peak)

    def _duration(self, needs: Needs, size: int) -> float:
        """Estimate a stage's time on teams of this size, in units of one task on one rank."""
        turns = sum(-(-count * size // self.ranks) for count in needs.tasks)
        if size == 1:
            return turns / (BATCH_GAIN if needs.batches else 1)
        return turns * (1 / size + max(REPEATED, LEAST_PIXELS / self.pixels)) / EFFICIENCY

    def quickest(self, limit: float) -> dict[str, int]:
        """Choose for each stage with tasks the size that ends it soonest within a node's memory."""
        choices = [size for size in range(1, self.ranks + 1) if self.ranks % size == 0]
        sizes = {
            name: self.first for name, needs in self.needs.items() if needs.tasks and name != INPUTS
        }
        for name in sorted(sizes, key=lambda name: -sum(self.needs[name].tasks)):
            held, most = {self.first, *sizes.values()}, max(limit, self.memory(sizes).node)
            durations = {
                size: self._duration(self.needs[name], size)
                * (1 if size in held else WORTH_READING)
                for size in choices
                if self.memory(sizes | {name: size}).node <= most
            }
            sizes[name] = min(durations, key=durations.__getitem__)
        return sizes
