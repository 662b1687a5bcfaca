"""Real transitions in the order that the recursion reads them: one stream after another."""

from typing import NamedTuple

import numpy as np

from gym_dtd._checks import Array, Index, Mask
from gym_dtd._jit import kernel
from gym_dtd.agents.steps.transitions import Transitions


class Batch(NamedTuple):
    """N transitions. Those of stream ``i`` are the rows ``bounds[i]:bounds[i + 1]``, in order.

    A next state is usually the next row's state, so each is listed, and its features computed,
    only once: row ``t`` leads from ``points[t]`` to ``points[successor[t]]``.
    """

    rows: Transitions  # with the one leading axis (N,)
    points: Array  # (P, ℓ), P ≥ N
    successor: Index  # (N,)
    fresh: Mask  # (N,): the row does not start where its stream's previous one ended
    bounds: Index  # (n + 1,)
    time: Index  # (N,): the step at which the row happened, from 0
    duration: int  # the number of steps


def to_batch(transitions: Transitions, last: Array) -> Batch:
    """Link the real rows. ``last`` (n, ℓ), each stream's latest state, moves on."""
    duration, streams = transitions.real.shape
    if streams == 1 and transitions.real.all():
        time, bounds = np.arange(duration), np.array([0, duration])
        rows = transitions.map(lambda array: np.require(array[:, 0], requirements=["C", "W"]))
    else:
        stream, time = np.nonzero(transitions.real.T)
        bounds, order = np.searchsorted(stream, np.arange(streams + 1)), time * streams + stream
        rows = transitions.map(lambda a: a.reshape(duration * streams, *a.shape[2:]).take(order, 0))
    points = np.empty((2 * len(time), last.shape[1]))
    points[: len(time)] = rows.state
    successor, fresh = np.empty(len(time), np.intp), np.empty(len(time), bool)
    count = _link(points, rows.next_state, bounds, last, successor, fresh)
    return Batch(rows, points[:count], successor, fresh, bounds, time.copy(), duration)


@kernel
def _link(
    points: Array, next_state: Array, bounds: Index, last: Array, successor: Index, fresh: Mask
) -> int:
    count, size = next_state.shape
    for stream in range(len(last)):
        start, stop = bounds[stream], bounds[stream + 1]
        for t in range(start, stop):
            fresh[t] = False
            for i in range(size):
                fresh[t] |= points[t, i] != last[stream, i]
                last[stream, i] = next_state[t, i]
        for t in range(start, stop):
            successor[t] = t + 1
            if t + 1 == stop or fresh[t + 1]:
                for i in range(size):
                    points[count, i] = next_state[t, i]
                successor[t] = count
                count += 1
    return count
