"""The one door for steps: from the arguments of ``update`` and ``fit`` to ``Transitions``."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from gym_dtd import _checks
from gym_dtd._checks import MAX_MAGNITUDE, Array, Mask
from gym_dtd._jit import formula, kernel
from gym_dtd.agents.steps.infos import Infos
from gym_dtd.agents.steps.resets import Resets
from gym_dtd.agents.steps.transitions import Transitions
from gym_dtd.envs.contract import (
    HIDDEN_KEYS,
    INFO_KEYS,
    RealSteps,
    info_shapes,
    missing_key,
    read_info,
)

Mode = AutoresetMode | str | None


class Reader:
    """Reads the steps of one environment, or of one vector environment, in order.

    A step is ``(obs, action, next_obs, reward, terminated, truncated, info)``. Reading changes a
    reader only if it succeeds, and leaves a shallow copy of it as it was.
    """

    def __init__(self, *, derivatives: bool) -> None:
        self.derivatives, self.resets = derivatives, Resets(gives_derivatives=derivatives)
        self.hidden = 0

    def read(self, *step: Any, autoreset_mode: Mode = None) -> Transitions:
        """Return one step as (1, n) transitions, which share no memory with it."""
        if step[0] is step[2] and isinstance(step[0], np.ndarray):
            warnings.warn(
                "obs and next_obs are the same array, so the environment has overwritten obs and θ "
                "will be wrong. Take obs = obs.copy() before each step.",
                RuntimeWarning,
                stacklevel=3,
            )
        return self._read(step, _as_mode(autoreset_mode), has_time_axis=False).map(np.array)

    def read_many(self, *steps: Any, autoreset_mode: Mode = None) -> Transitions:
        """Return steps with a leading time axis as (T, n) transitions. Long arrays are shared."""
        mode = AutoresetMode.DISABLED if isinstance(steps[6], RealSteps) else autoreset_mode
        return self._read(steps, _as_mode(mode), has_time_axis=True)

    def memory(self) -> dict[str, Any]:
        """Return what the reader remembers, as plain values and arrays."""
        return vars(self.resets) | {"watched": None, "hidden": self.hidden}

    def recall(self, memory: Mapping[str, Any]) -> None:
        """Take up what ``memory`` returned. Older files hold only ``finals``."""
        vars(self.resets).update({key: memory[key] for key in vars(self.resets) if key in memory})
        self.hidden = memory.get("hidden", 0)

    def _read(self, step: Any, mode: AutoresetMode | None, has_time_axis: bool) -> Transitions:
        obs, action, next_obs, reward, terminated, truncated, info = step
        reward = _checks.floats("reward", reward)
        shape = reward.shape
        if reward.ndim - has_time_axis not in (0, 1) or not reward.size:
            wanted = "have shape (T,) or (T, n)" if has_time_axis else "be a number or a vector"
            raise ValueError(f"reward must {wanted} and not be empty, got shape {shape}.")
        obs, next_obs = _vectors("obs", obs, shape), _vectors("next_obs", next_obs, shape)
        if next_obs.shape != obs.shape:
            raise ValueError(f"obs has shape {obs.shape} but next_obs has shape {next_obs.shape}.")
        infos, resets = Infos(info, shape, self.derivatives), copy.copy(self.resets)
        terminated = _checks.flags("terminated", terminated, shape)
        ended = terminated | _checks.flags("truncated", truncated, shape)
        terminated &= ~infos.timed_out
        arrived, restarted = next_obs.copy() if infos.finals else next_obs, np.zeros(shape, bool)
        for place, final in infos.finals.items():
            arrived[place], restarted[place] = np.ravel(final), True
        require_moderate({"obs": obs, "next_obs": arrived, "reward": reward})

        grid = reward.reshape(len(reward) if has_time_axis else 1, -1).shape

        def aligned(array: Array) -> Array:
            return array.reshape(*grid, *array.shape[len(shape) :])

        present = np.any([infos.has[key] for key in INFO_KEYS if key in infos.has], axis=0)
        facts = tuple(map(aligned, (obs, arrived, reward, ended, restarted, present)))
        real = ~resets.dummies(facts, mode, reward.ndim > has_time_axis)
        if infos.finals or resets.watched:
            cut = restarted & ~terminated
            arrays = [final for place, final in infos.finals.items() if cut[place]]
            real &= ~resets.overwritten(arrays, *map(aligned, (cut, obs, arrived, next_obs)))
        real = real.reshape(shape)

        state, next_state = self._states(obs, arrived, infos, real)
        cost, derivatives = -reward, {}
        if self.derivatives:
            action = _vectors("action", action, shape)
            derivatives = _derivatives(infos, real, state.shape[-1], action.shape[-1])
            require_moderate({"action": action})
            cost = derivatives.pop("cost")
            _require_same_cost(cost.ravel(), np.where(real, reward, -cost).ravel())
        else:
            action = obs[..., :0]
        self.resets, self.hidden = resets, state.shape[-1] - obs.shape[-1]
        fields = state, next_state, cost, np.asarray(terminated), real, action, derivatives
        return Transitions(*fields, self.hidden).map(aligned)

    def _states(self, obs: Array, next_obs: Array, infos: Infos, real: Mask) -> tuple[Array, Array]:
        """Append the hidden state, if there is one, to both observations."""
        if HIDDEN_KEYS[1] not in infos.values and (real.any() or not self.hidden):
            return obs, next_obs
        parts = {}
        for key in HIDDEN_KEYS:
            if (real & ~infos.has[key]).any():
                raise ValueError(f"info has no {key!r}. Give {HIDDEN_KEYS} at every step.")
            value = infos.values.get(key, np.zeros((*real.shape, self.hidden)))
            parts[f"info[{key!r}]"] = value.reshape(*real.shape, -1)
        require_moderate(parts)
        before, after = parts.values()
        if before.shape != after.shape:
            raise ValueError(f"{HIDDEN_KEYS} differ in shape: {before.shape} and {after.shape}.")
        return np.concatenate([obs, before], axis=-1), np.concatenate([next_obs, after], axis=-1)


def _as_mode(mode: Mode) -> AutoresetMode | None:
    try:
        return None if mode is None else AutoresetMode(mode)
    except ValueError:
        names = ", ".join(repr(known.value) for known in AutoresetMode)
        raise ValueError(f"autoreset_mode must be one of {names} or None, got {mode!r}.") from None


def _vectors(name: str, value: Any, leading: tuple[int, ...]) -> Array:
    array = _checks.floats(name, value)
    if array.shape[: len(leading)] != leading or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape}, but reward has shape {leading}. "
            f"Give one {name} for each reward."
        )
    return array.reshape(*leading, -1)


def _derivatives(infos: Infos, real: Mask, size: int, action_size: int) -> dict[str, Array]:
    """Return the contract's keys. Every real step must have them all."""
    if not real.any():
        return {k: np.zeros(real.shape + s) for k, s in info_shapes(size, action_size).items()}
    for key in INFO_KEYS:
        if (real & ~infos.has[key]).any():
            raise missing_key(key)
    values = read_info(infos.values, size, action_size, real.shape)
    require_moderate({f"info[{key!r}]": value for key, value in values.items()})
    return values


def require_moderate(arrays: Mapping[str, Array]) -> None:
    """Raise, naming the entry, for a NaN, an infinity or a value that would overflow the sums."""
    for name, array in arrays.items():
        if not all_within(array.ravel(), -MAX_MAGNITUDE, MAX_MAGNITUDE):
            entry = _checks.first_entry(name, array, ~(np.abs(array) <= MAX_MAGNITUDE))
            raise ValueError(
                f"{entry}. Values must be finite and at most {MAX_MAGNITUDE:g} in size. Check the "
                "environment, and that the closed loop is not unstable."
            )


def _require_same_cost(cost: Array, reward: Array) -> None:
    if (index := _first_cost_mismatch(cost, reward)) >= 0:
        raise ValueError(
            f"info['cost'] is {cost[index]:g} but the reward is {reward[index]:g}, and "
            "the cost must be −reward. Remove any wrapper that changes rewards, such as "
            "NormalizeReward or VecNormalize: it leaves the derivatives stale."
        )


@formula
def cost_matches(cost: float, reward: float) -> bool:
    """Whether ``cost = −reward``, allowing for a reward that has passed through float32."""
    return abs(cost + reward) <= 1e-5 * abs(cost) + 1e-30


@kernel
def _first_cost_mismatch(cost: Array, reward: Array) -> int:
    for i in range(cost.size):
        if not cost_matches(cost[i], reward[i]):
            return i
    return -1


@kernel
def all_within(values: Array, low: float, high: float) -> bool:
    """Whether every entry of a flat array lies in ``[low, high]``. NaN does not."""
    inside = True
    for i in range(values.size):
        inside &= (low <= values[i]) & (values[i] <= high)
    return inside
