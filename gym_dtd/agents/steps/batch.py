"""Transitions in the form that the accumulator reads: one stream after another."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_dtd._checks import Array
from gym_dtd._jit import kernel
from gym_dtd.agents.steps.reading import Mask, Steps

Index = NDArray[np.intp]


class Batch(NamedTuple):
    """N transitions. Those of stream ``i`` are the rows ``bounds[i]:bounds[i + 1]``, in order.

    A next state is usually the next row's state, so each is listed, and its features computed,
    only once: row ``t`` leads from ``points[t]`` to ``points[successor[t]]``.
    """

    points: Array  # (P, ℓ), P ≥ N
    successor: Index  # (N,)
    fresh: Mask  # (N,): the row does not continue its stream's previous one
    terminated: Mask  # (N,)
    cost: Array  # (N,)
    local: dict[str, Array]  # the action and the derivatives, each (N, …)
    bounds: Index  # (n + 1,)
    time: Index  # (N,): the step at which the row happened, from 0
    duration: int  # the number of steps

    @property
    def obs(self) -> Array:
        return self.points[: len(self.cost)]


def to_batch(steps: Steps, last: Array) -> Batch:
    """Drop dummy steps and link the rest. ``last`` (n, ℓ), each stream's latest state, moves on."""
    duration, streams = steps.active.shape
    if streams == 1 and steps.active.all():
        time, bounds, order = np.arange(duration), np.array([0, duration]), None
    else:
        stream, time = np.nonzero(steps.active.T)
        bounds, order = np.searchsorted(stream, np.arange(streams + 1)), time * streams + stream

    def rows(array: np.ndarray) -> np.ndarray:
        flat = array.reshape(duration * streams, *array.shape[2:])
        return (
            np.require(flat, requirements=["C", "W"]) if order is None else flat.take(order, axis=0)
        )

    obs, next_obs = rows(steps.obs), rows(steps.next_obs)
    points = np.empty((2 * len(obs), obs.shape[1]))
    points[: len(obs)] = obs
    successor, fresh = np.empty(len(obs), np.intp), np.empty(len(obs), bool)
    count = _link(points, next_obs, bounds, last, successor, fresh)
    local = {key: rows(value) for key, value in steps.local.items()}
    terminated, cost = rows(steps.terminated), rows(steps.cost)
    return Batch(
        points[:count], successor, fresh, terminated, cost, local, bounds, time.copy(), duration
    )


def path_batch(states: Array, cost: Array, local: dict[str, Array]) -> Batch:
    """Return the batch for states (N + 1, ℓ) that continue one unbroken path."""
    count = len(cost)
    time, never = np.arange(count + 1), np.zeros(count, bool)
    return Batch(
        states, time[1:], never, never, cost, local, np.array([0, count]), time[:-1], count
    )


@kernel
def _link(
    points: Array, next_obs: Array, bounds: Index, last: Array, successor: Index, fresh: Mask
) -> int:
    count, size = next_obs.shape
    for stream in range(len(last)):
        start, stop = bounds[stream], bounds[stream + 1]
        for t in range(start, stop):
            fresh[t] = False
            for i in range(size):
                fresh[t] |= points[t, i] != last[stream, i]
                last[stream, i] = next_obs[t, i]
        for t in range(start, stop):
            successor[t] = t + 1
            if t + 1 == stop or fresh[t + 1]:
                for i in range(size):
                    points[count, i] = next_obs[t, i]
                successor[t] = count
                count += 1
    return count
