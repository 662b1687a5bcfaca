"""Steps that wait to be accumulated. A batch costs far less than its steps one by one."""

import functools
import math
from typing import Any

import numpy as np
from numba import types

from gym_dtd._checks import MAX_MAGNITUDE, Array
from gym_dtd._jit import Compiled, formula, kernel
from gym_dtd.agents.steps import Steps, cost_matches
from gym_dtd.envs.contract import DERIVATIVE_KEYS, info_shapes

_CAPACITY = 2**17  # Numbers, so 1 MiB.
# The row starts with cost, terminated and active. The arrays follow, in the order of Steps.
_FLAGS = 3


class Buffer:
    """Packed rows (time, n, width). ``action_size`` is 0 where no derivatives are kept."""

    def __init__(self, streams: int, state_size: int, action_size: int) -> None:
        self.shapes: dict[str, tuple[int, ...]] = {"obs": (state_size,), "next_obs": (state_size,)}
        if action_size:
            shapes = info_shapes(state_size, action_size)
            self.shapes |= {"action": (action_size,)} | {
                key: shapes[key] for key in DERIVATIVE_KEYS
            }
        width = _FLAGS + sum(map(math.prod, self.shapes.values()))
        self.capacity = max(1, min(4096, _CAPACITY // (streams * width)))
        self.rows = np.empty((self.capacity, streams, width))
        self.length = 0
        self.streams, self.state_size, self.action_size = streams, state_size, action_size

    def append(self, steps: Steps) -> None:
        """Store one time step."""
        row = self.rows[self.length]
        if steps.active.any():
            fields = steps.cost, steps.terminated, steps.active, steps.obs, steps.next_obs
            columns = [
                array.reshape(self.streams, -1) for array in (*fields, *steps.local.values())
            ]
            np.concatenate(columns, axis=1, out=row)
        else:
            row[:] = 0
        self.length += 1

    def guard(self, safe_range: tuple[float, float], fixed_action: Array | None) -> Array:
        """Return what ``append_plain`` checks a step against: sizes, states and a fixed action."""
        action = () if fixed_action is None else fixed_action
        return np.array([self.state_size, self.action_size, *safe_range, *action], float)

    def append_plain(self, guard: Array, arguments: tuple[Any, ...]) -> bool:
        """Check and store one ordinary step of one environment, in a single compiled call.

        For anything unusual it returns false or raises, and stores nothing.
        """
        obs, action, next_obs, reward, terminated, truncated, info = arguments
        if terminated not in (False, True) or truncated not in (False, True):
            return False
        if info and "terminal_observation" in info:
            return False
        obs, next_obs = np.asarray(obs, float), np.asarray(next_obs, float)
        step = (self.rows, self.length, guard, obs, next_obs, reward, terminated)
        if self.action_size:
            stored = _quick_store(True)(
                *step,
                np.asarray(action, float),
                info["cost"],
                info["jacobian"],
                info["action_jacobian"],
                info["cost_gradient"],
                info["cost_action_gradient"],
            )
        else:
            stored = _quick_store(False)(*step)
        self.length += stored
        return stored

    def steps(self) -> Steps:
        """Return views of all that is stored."""
        rows, start, fields = self.rows[: self.length], _FLAGS, {}
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            fields[name], start = rows[..., start:stop].reshape(*rows.shape[:2], *shape), stop
        obs, next_obs = fields.pop("obs"), fields.pop("next_obs")
        return Steps(obs, next_obs, rows[..., 0], rows[..., 1] != 0, rows[..., 2] != 0, fields)


@formula
def _copy(values: Array, row: Array, start: int, low: float, high: float) -> bool:
    inside = True
    for i in range(values.size):
        row[start + i] = values[i]
        inside &= (low <= values[i]) & (values[i] <= high)
    return inside


@formula
def _store_states(
    rows: Array, at: int, guard: Array, obs: Array, next_obs: Array, reward: float, terminated: bool
) -> bool:
    size, row = int(guard[0]), rows[at, 0]
    if obs.size != size or next_obs.size != size or not abs(reward) <= MAX_MAGNITUDE:
        return False
    row[0], row[1], row[2] = -reward, terminated, 1.0
    low, high = guard[2], guard[3]
    return _copy(obs, row, _FLAGS, low, high) and _copy(next_obs, row, _FLAGS + size, low, high)


def _store_with_derivatives(
    rows: Array,
    at: int,
    guard: Array,
    obs: Array,
    next_obs: Array,
    reward: float,
    terminated: bool,
    action: Array,
    cost: float,
    a_x: Array,
    a_u: Array,
    c_x: Array,
    c_u: Array,
) -> bool:
    size, action_size, row = int(guard[0]), int(guard[1]), rows[at, 0]
    good = (
        a_x.shape == (size, size)
        and a_u.shape == (size, action_size)
        and c_x.size == size
        and c_u.size == action.size == action_size
        and abs(cost) <= MAX_MAGNITUDE
        and cost_matches(cost, reward)
        and _store_states(rows, at, guard, obs, next_obs, reward, terminated)
    )
    if not good:
        return False
    for k in range(guard.size - 4):
        good &= action[k] == guard[4 + k]
    row[0], start, limit = cost, _FLAGS + 2 * size, MAX_MAGNITUDE
    good &= _copy(action, row, start, -limit, limit)
    start += action_size
    for i in range(size):
        good &= _copy(a_x[i], row, start + i * size, -limit, limit)
        good &= _copy(a_u[i], row, start + size * size + i * action_size, -limit, limit)
    start += size * (size + action_size)
    return (
        good & _copy(c_x, row, start, -limit, limit) & _copy(c_u, row, start + size, -limit, limit)
    )


@functools.cache
def _quick_store(derivatives: bool) -> Compiled:
    """Return the kernel of ``append_plain``. Its one signature refuses all other types."""
    vector: Any = types.Array(types.float64, 1, "A", readonly=True)
    matrix: Any = types.Array(types.float64, 2, "A", readonly=True)
    target = (types.float64[:, :, ::1], types.intp, types.float64[::1])
    common = (*target, vector, vector, types.float64, types.boolean)
    if derivatives:
        local = (vector, types.float64, matrix, matrix, vector, vector)
        return kernel(_store_with_derivatives, types.boolean(*common, *local))
    return kernel(_store_states, types.boolean(*common))
