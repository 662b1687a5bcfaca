"""Transitions that wait to be accumulated. A batch costs far less than its steps one by one.

An ordinary step can also go straight into the buffer, checked in one compiled call. That shortcut
stores nothing and declines at anything unusual, which the reader then converts or explains.
"""

import functools
import math
import operator
from typing import Any

import numpy as np
from numba import types

from gym_dtd._checks import MAX_MAGNITUDE, Array
from gym_dtd._jit import Compiled, formula, kernel
from gym_dtd.agents.steps.reader import cost_matches
from gym_dtd.agents.steps.resets import Resets
from gym_dtd.agents.steps.transitions import Transitions
from gym_dtd.envs.contract import DERIVATIVE_KEYS, INFO_KEYS, info_shapes

_CAPACITY = 2**17  # Numbers, so 1 MiB.
_FLAGS = 3
_DOUBLE = np.dtype(np.float64)


class Buffer:
    """One packed row for each step of each stream. ``action_size`` is 0 without derivatives.

    A row holds cost, terminated and real, and then the other arrays in the order of Transitions.
    """

    def __init__(self, streams: int, size: int, action_size: int, hidden: int) -> None:
        self.layout = streams, size, action_size, hidden
        shapes = info_shapes(size, action_size)
        self._shapes: list[tuple[int, ...]] = [(size,), (size,), (action_size,)]
        self._shapes += [shapes[key] for key in DERIVATIVE_KEYS if action_size]
        width = _FLAGS + sum(map(math.prod, self._shapes))
        self.capacity = max(1, min(4096, _CAPACITY // (streams * width)))
        self._rows, self.length = np.empty((self.capacity * streams, width)), 0
        self.shortcut: tuple[bool, Array] | None = None

    def stored(self) -> Array:
        """Return a view of the rows so far, (time, streams, width)."""
        return self._rows.reshape(self.capacity, self.layout[0], -1)[: self.length]

    def append(self, step: Transitions) -> None:
        """Store one time step."""
        self.length += 1
        if not step.real.any():
            self.stored()[-1] = 0
            return
        fields = (*step[2:5], step.state, step.next_state, step.action, *step.derivatives.values())
        columns = [array.reshape(self.layout[0], -1) for array in fields]
        np.concatenate(columns, axis=1, out=self.stored()[-1])

    def transitions(self) -> Transitions:
        """Return views of all that is stored."""
        rows, start, arrays = self.stored(), _FLAGS, []
        for shape in self._shapes:
            arrays.append(
                rows[..., start : start + math.prod(shape)].reshape(rows.shape[:2] + shape)
            )
            start += math.prod(shape)
        state, next_state, action, *values = arrays
        flags = rows[..., 0], rows[..., 1] != 0, rows[..., 2] != 0
        derivatives = dict(zip(DERIVATIVE_KEYS, values, strict=False))
        return Transitions(state, next_state, *flags, action, derivatives, self.layout[3])

    def allow(self, is_vector: bool, safe_range: tuple[float, float], action: Array | None) -> None:
        """Open the shortcut to steps whose states lie in ``safe_range``, with ``action`` if any."""
        _, size, action_size, hidden = self.layout
        guard = np.array([size, action_size, *safe_range, *(() if action is None else action)])
        possible = safe_range[0] <= safe_range[1] and not hidden and (action_size or not is_vector)
        self.shortcut = (is_vector, guard) if possible else None

    def take(self, step: tuple[Any, ...], resets: Resets, mode: Any) -> bool:
        """Store a step by the shortcut, and return whether that was possible."""
        obs, action, next_obs, reward, terminated, truncated, info = step
        if self.shortcut is None or obs is next_obs or resets.watched:
            return False
        is_vector, guard = self.shortcut
        try:
            if resets.finals is not None and (is_vector or mode is not None or reward == 0):
                return False  # This may be a dummy step.
            obs, next_obs = np.asarray(obs, _DOUBLE), np.asarray(next_obs, _DOUBLE)
            values = obs, next_obs, reward, terminated
            if derivatives := self.layout[2] > 0:
                values += (np.asarray(action, _DOUBLE), *_contract_values(info))
            if is_vector:
                masks = np.array([*_contract_masks(info), ~(terminated | truncated)])
                ended, ordinary = False, masks.dtype == bool and masks.all()
                ordinary = ordinary and {*map(len, values)} == {self.layout[0]}
            else:
                ended = terminated or truncated
                ordinary = terminated in (False, True) and truncated in (False, True)
                if ended and info and ("terminal_observation" in info or "final_obs" in info):
                    return False
            store = _store_kernel(derivatives, is_vector)
            if not (ordinary and store(self._rows, self.length, guard, *values)):
                return False
        except (TypeError, ValueError, KeyError):
            return False
        self.length += 1
        resets.finals = next_obs[None].copy() if ended else None
        return True


_contract_values = operator.itemgetter(*INFO_KEYS)
_contract_masks = operator.itemgetter(*(f"_{key}" for key in INFO_KEYS))


@functools.cache
def _store_kernel(derivatives: bool, is_vector: bool) -> Compiled:
    """Compile for one signature, so that all other types raise TypeError."""

    def of(dimensions: int, kind: Any = types.float64) -> Any:
        dimensions += is_vector
        return types.Array(kind, dimensions, "A", readonly=True) if dimensions else kind

    step = [of(1), of(1), of(0), of(0, types.boolean)]
    step += [of(1), of(0), of(2), of(2), of(1), of(1)] if derivatives else []
    function = _store_streams if is_vector else _store_step if derivatives else _store_states
    target = types.float64[:, ::1], types.intp, types.float64[::1]
    return kernel(function, types.boolean(*target, *step))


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
    """``guard`` holds ℓ, m, the least and the greatest safe state, and any fixed action."""
    size, low, high, row = int(guard[0]), guard[2], guard[3], rows[at]
    if obs.size != size or next_obs.size != size or not abs(reward) <= MAX_MAGNITUDE:
        return False
    row[0], row[1], row[2] = -reward, terminated, 1.0
    return _copy(obs, row, _FLAGS, low, high) and _copy(next_obs, row, _FLAGS + size, low, high)


@formula
def _store_step(
    rows: Array, at: int, guard: Array, obs: Array, next_obs: Array, reward: float, ends: bool,
    action: Array, cost: float, a_x: Array, a_u: Array, c_x: Array, c_u: Array,
) -> bool:  # fmt: skip
    size, action_size, row = int(guard[0]), int(guard[1]), rows[at]
    good = (
        a_x.shape == (size, size)
        and a_u.shape == (size, action_size)
        and c_x.size == size
        and c_u.size == action.size == action_size
        and abs(cost) <= MAX_MAGNITUDE
        and cost_matches(cost, reward)
        and _store_states(rows, at, guard, obs, next_obs, reward, ends)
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
    good &= _copy(c_x, row, start, -limit, limit)
    return good & _copy(c_u, row, start + size, -limit, limit)


def _store_streams(
    rows: Array, time: int, guard: Array, obs: Array, next_obs: Array, reward: Array, ends: Array,
    action: Array, cost: Array, a_x: Array, a_u: Array, c_x: Array, c_u: Array,
) -> bool:  # fmt: skip
    good = True
    for i in range(len(obs)):
        step = reward[i], ends[i], action[i], cost[i], a_x[i], a_u[i], c_x[i], c_u[i]
        good &= _store_step(rows, time * len(obs) + i, guard, obs[i], next_obs[i], *step)
    return good
