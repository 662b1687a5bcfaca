"""The sums of a critic, kept in a fixed number of nearly independent blocks.

Each stream (one environment's transitions) is cut into segments, which go to the blocks in turn.
Segments lengthen as the stream grows, so that they outgrow any correlation time. With as many
streams as blocks, each stream keeps to one block. The spread between blocks gives the error bars.
"""

import math
from typing import Any

import numpy as np

from gym_dtd._checks import Array, Index
from gym_dtd._jit import kernel
from gym_dtd.agents.critics.kernels import accumulate
from gym_dtd.agents.critics.recursion import COUNT, SCALARS, VECTORS, Rule, Sums, Terms
from gym_dtd.agents.steps.batch import Batch

SHORTEST_SEGMENT = 16
_UNWEIGHTED: Array = np.empty(0)
# Columns of Accumulator.schedule.
_AGE, _LEFT, _BLOCK = range(3)


class Accumulator:
    """Sums for d features, and the traces (ℓ, d + 1) that each stream carries."""

    def __init__(self, trace_rows: int, state_size: int, features: int) -> None:
        blocks = 64 if features <= 128 else 32 if features <= 512 else 16
        self.blocks = Sums(
            np.zeros((blocks, features, features)),
            np.zeros((blocks, VECTORS, features)),
            np.zeros((blocks, SCALARS)),
        )
        self.carries = np.zeros((1, trace_rows, features + 1))
        self.last = np.full((1, state_size), np.nan)
        self.schedule = np.zeros((1, 3))
        self.steps = 0

    def use_streams(self, streams: int) -> None:
        """Start ``streams`` new streams, unless there are that many already."""
        if streams != len(self.last):
            age = self.blocks.scalars[:, COUNT].sum() / streams
            self.carries = np.zeros((streams, *self.carries.shape[1:]))
            self.last = np.full((streams, self.last.shape[1]), np.nan)
            self.schedule = np.zeros((streams, 3))
            self.schedule[:, _AGE] = age
            self.schedule[:, _BLOCK] = np.arange(streams)

    def add(self, batch: Batch, terms: Terms, rule: Rule) -> int:
        """Add a batch, and return how often a trace exploded."""
        weights, memory, forgetting = _UNWEIGHTED, math.inf, rule.forgetting
        if forgetting < 1:
            weights, memory = forgetting ** (batch.duration - 1 - batch.time), 1 / (1 - forgetting)
            self.fade(forgetting**batch.duration)
        pieces = self.plan(batch.bounds, memory)
        return accumulate((*terms, weights), rule, pieces, self.carries, self.blocks)

    def plan(self, bounds: Index, memory: float = math.inf) -> Index:
        """Count the next rows, and assign them to blocks. Only ``memory`` steps still weigh."""
        self.steps += int(bounds[-1])
        pieces = np.empty((bounds[-1] // SHORTEST_SEGMENT + 2 * len(self.last), 4), np.intp)
        return pieces[: _plan(bounds, self.schedule, len(self.blocks.matrix), memory, pieces)]

    def fade(self, factor: float) -> None:
        """Multiply the weight of all that has been added."""
        for sums in self.blocks:
            sums *= factor

    def forget(self, factor: float) -> None:
        """Fade at one stroke, and shorten the segments to suit the data that remains."""
        self.fade(factor)
        self.schedule[:, [_AGE, _LEFT]] = np.floor(self.schedule[:, [_AGE, _LEFT]] * factor)

    def merge(self, other: "Accumulator") -> None:
        """Add the sums of ``other``, block by block."""
        self.steps += other.steps
        for mine, theirs in zip(self.blocks, other.blocks, strict=True):
            mine += theirs

    def total(self) -> Sums:
        """Return the sums over all blocks."""
        return Sums(*(sums.sum(axis=0) for sums in self.blocks))

    def arrays(self) -> dict[str, Any]:
        """Return the whole state, for ``from_arrays``."""
        streams = {"carries": self.carries, "last": self.last, "schedule": self.schedule}
        return self.blocks._asdict() | streams

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], steps: int) -> "Accumulator":
        """Rebuild an accumulator. Kernels check no bounds, so the shapes are checked here."""
        streams, trace_rows, width = arrays["carries"].shape
        new = cls(trace_rows, arrays["last"].shape[1], width - 1)
        new.use_streams(streams)
        new.steps = steps
        for name, target in new.arrays().items():
            if arrays[name].shape != target.shape:
                raise ValueError(f"The file is damaged: {name} should have shape {target.shape}.")
            target[...] = arrays[name]
        return new


@kernel
def _plan(bounds: Index, schedule: Array, blocks: int, memory: float, pieces: Index) -> int:
    """Cut each stream's rows where its segments end, and return the number of pieces."""
    streams, count = len(schedule), 0
    turns = max(blocks // streams, 1)
    for stream in range(streams):
        start, state = bounds[stream], schedule[stream]
        while start < bounds[stream + 1]:
            if state[_LEFT] <= 0:
                state[_LEFT] = max(SHORTEST_SEGMENT, 2 * min(state[_AGE], memory) // turns)
                state[_BLOCK] = (state[_BLOCK] + streams) % (streams * turns)
            stop = min(start + int(state[_LEFT]), bounds[stream + 1])
            pieces[count, 0], pieces[count, 1], pieces[count, 2] = start, stop, stream
            pieces[count, 3] = int(state[_BLOCK]) % blocks
            state[_LEFT] -= stop - start
            state[_AGE] += stop - start
            start, count = stop, count + 1
    return count
