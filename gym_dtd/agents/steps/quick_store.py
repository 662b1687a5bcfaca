"""The hot path of ``update``: check an ordinary step and buffer it, in a single compiled call.

Each function here returns false, or raises, for anything unusual, and has then stored nothing.
``read_steps`` takes over, to convert the step or to explain what is wrong with it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from gym_dtd._checks import MAX_MAGNITUDE, Array
from gym_dtd._jit import Compiled, formula, kernel
from gym_dtd.agents.steps.buffer import FLAGS, Buffer
from gym_dtd.agents.steps.reading import Mask, cost_matches
from gym_dtd.envs.contract import INFO_KEYS

_DOUBLE = np.dtype(np.float64)


class QuickStore(NamedTuple):
    """``store(buffer, guard, arguments)``, and the ``guard`` that it checks a step against."""

    store: Callable[[Buffer, Array, tuple[Any, ...]], bool]
    guard: Array  # ℓ, m, the least and the greatest safe state, and the fixed action if any


def quick_store(
    buffer: Buffer, is_vector: bool, safe_range: tuple[float, float], fixed_action: Array | None
) -> QuickStore | None:
    """Return the hot path for steps like those in ``buffer``, if there is one."""
    if safe_range[0] > safe_range[1] or (is_vector and not buffer.action_size):
        return None
    action = () if fixed_action is None else fixed_action
    guard = np.array([buffer.state_size, buffer.action_size, *safe_range, *action], float)
    return QuickStore(_vector_step if is_vector else _single_step, guard)


def _single_step(buffer: Buffer, guard: Array, arguments: tuple[Any, ...]) -> bool:
    obs, action, next_obs, reward, terminated, truncated, info = arguments
    if terminated not in (False, True) or truncated not in (False, True):
        return False
    if info and "terminal_observation" in info:
        return False
    obs, next_obs = np.asarray(obs, _DOUBLE), np.asarray(next_obs, _DOUBLE)
    rows, at = buffer.rows, buffer.length
    if not buffer.action_size:
        return _typed(_store_states, False, False)(
            rows, at, guard, obs, next_obs, reward, terminated
        )
    return _typed(_store_with_derivatives, True, False)(
        rows,
        at,
        guard,
        obs,
        next_obs,
        reward,
        terminated,
        np.asarray(action, _DOUBLE),
        info["cost"],
        info["jacobian"],
        info["action_jacobian"],
        info["cost_gradient"],
        info["cost_action_gradient"],
    )


def _vector_step(buffer: Buffer, guard: Array, arguments: tuple[Any, ...]) -> bool:
    obs, action, next_obs, reward, terminated, truncated, info = arguments
    obs, action, next_obs = (np.asarray(array, _DOUBLE) for array in (obs, action, next_obs))
    values = [info[key] for key in INFO_KEYS]
    masks = np.array([*(info[f"_{key}"] for key in INFO_KEYS), ~(terminated | truncated)])
    step = (obs, next_obs, reward, terminated, action, *values)
    if masks.dtype != bool or not masks.all() or any(len(x) != buffer.streams for x in step):
        return False
    at = buffer.length * buffer.streams
    return _typed(_store_streams, True, True)(buffer.rows, at, guard, *step)


@functools.cache
def _typed(function: Compiled, derivatives: bool, batched: bool) -> Compiled:
    """Compile for one signature, so that all other types raise TypeError."""

    def of(dimensions: int, kind: Any = types.float64) -> Any:
        dimensions += batched
        return types.Array(kind, dimensions, "A", readonly=True) if dimensions else kind

    target = (types.float64[:, ::1], types.intp, types.float64[::1])
    local = (of(1), of(0), of(2), of(2), of(1), of(1)) if derivatives else ()
    return kernel(
        function, types.boolean(*target, of(1), of(1), of(0), of(0, types.boolean), *local)
    )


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
    size, row = int(guard[0]), rows[at]
    if obs.size != size or next_obs.size != size or not abs(reward) <= MAX_MAGNITUDE:
        return False
    row[0], row[1], row[2] = -reward, terminated, 1.0
    low, high = guard[2], guard[3]
    return _copy(obs, row, FLAGS, low, high) and _copy(next_obs, row, FLAGS + size, low, high)


@formula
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
    size, action_size, row = int(guard[0]), int(guard[1]), rows[at]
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
    row[0], start, limit = cost, FLAGS + 2 * size, MAX_MAGNITUDE
    good &= _copy(action, row, start, -limit, limit)
    start += action_size
    for i in range(size):
        good &= _copy(a_x[i], row, start + i * size, -limit, limit)
        good &= _copy(a_u[i], row, start + size * size + i * action_size, -limit, limit)
    start += size * (size + action_size)
    return (
        good & _copy(c_x, row, start, -limit, limit) & _copy(c_u, row, start + size, -limit, limit)
    )


def _store_streams(
    rows: Array,
    at: int,
    guard: Array,
    obs: Array,
    next_obs: Array,
    reward: Array,
    terminated: Mask,
    action: Array,
    cost: Array,
    a_x: Array,
    a_u: Array,
    c_x: Array,
    c_u: Array,
) -> bool:
    good = True
    for i in range(len(obs)):
        step = reward[i], terminated[i], action[i], cost[i], a_x[i], a_u[i], c_x[i], c_u[i]
        good &= _store_with_derivatives(rows, at + i, guard, obs[i], next_obs[i], *step)
    return good
