"""Trial steps of an environment from other states, with the same noise, leaving no trace."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from gym_dtd import _checks
from gym_dtd._checks import Array
from gym_dtd.envs.closed_loop import ClosedLoop
from gym_dtd.envs.derivatives.access import (
    Getter,
    Setter,
    acting_layers,
    get_attribute,
    observers,
    require_boxes,
    set_attribute,
)
from gym_dtd.envs.derivatives.differences import left_inverse
from gym_dtd.envs.derivatives.snapshot import Snapshot, global_random_states

_WITH_MEMORY = (
    gym.wrappers.Autoreset,
    gym.wrappers.DelayObservation,
    gym.wrappers.FrameStackObservation,
    gym.wrappers.NormalizeObservation,
    gym.wrappers.NormalizeReward,
)
# Saving the global generators is slow, so it stops if this many steps have not used them.
_WATCHED_STEPS = 50


class Probe:
    """One transition as a function of ``point``, which is the state s followed by the action.

    Its value is the next observation and the cost, followed by the observation at s unless that
    is s itself. ``get_state``, ``set_state`` and ``observe`` take the unwrapped environment.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        get_state: Getter | None = None,
        set_state: Setter | None = None,
        observe: Getter | None = None,
    ) -> None:
        require_boxes(env)
        for name, given in ("get_state", get_state), ("set_state", set_state), ("observe", observe):
            if given is not None and not callable(given):
                raise TypeError(f"{name} must be a function of the environment, got {given!r}.")
        if (get_state is None) != (set_state is None):
            raise TypeError("Pass both get_state(env) and set_state(env, state), or neither.")
        self.core, self.env = env.unwrapped, env
        self.layers = acting_layers(env)
        for layer in self.layers:
            if isinstance(layer, _WITH_MEMORY):
                raise ValueError(
                    f"The wrapper {type(layer).__name__} has a memory, so a step is no longer a "
                    f"function of the state and the action. Remove {type(layer).__name__}."
                )
        kinds = (gym.ObservationWrapper, ClosedLoop)
        self.viewers = [layer for layer in self.layers[::-1] if isinstance(layer, kinds)]
        self.get_state, self.set_state = get_state or get_attribute, set_state or set_attribute
        # Ways to compute the observation, best first. Those that prove wrong are dropped.
        self.observers = [observe] if observe else observers(self.core, self.get_state)
        self.outputs = math.prod(env.observation_space.shape or ())
        self.inputs = math.prod(env.action_space.shape or ())
        self.action_dtype: Any = np.float64
        self.calls = self.quiet_steps = 0
        self.uses_global_generators = self.is_float32 = False

    def state(self) -> Array:
        """Return the state s, flat."""
        return _checks.floats("The state", self.get_state(self.core)).flatten()

    def place(self, state: Array) -> Any:
        """Move the environment to ``state``, and return the observation there."""
        self.set_state(self.core, state.copy())
        return self._observation()

    def bounds(self, size: int) -> tuple[Array, Array]:
        """Return the lowest and the highest point, for ``size`` state coordinates."""
        states, actions = self.core.observation_space, self.env.action_space
        assert isinstance(actions, Box)
        low, high = np.full(size, -np.inf), np.full(size, np.inf)
        if self.observers[0] is self.get_state and isinstance(states, Box):
            low, high = states.low.ravel(), states.high.ravel()
        low, high = np.append(low, actions.low), np.append(high, actions.high)
        return low.astype(float), high.astype(float)

    @contextlib.contextmanager
    def trials(self) -> Iterator["Trials"]:
        """Allow trial steps from the present moment, and undo them all afterwards."""
        self.core.np_random  # noqa: B018 (an unseeded generator is made on first use)
        watching = self.quiet_steps < _WATCHED_STEPS
        before = global_random_states() if watching else None
        snapshot = Snapshot(self.layers, watching or self.uses_global_generators)
        try:
            with np.errstate(all="ignore"):
                yield Trials(self, snapshot)
        finally:
            if watching:
                self.uses_global_generators |= global_random_states() != before
                self.quiet_steps += 1
            snapshot.restore()

    def per_observation(self, slopes: Array, scale: Array) -> tuple[Array, Array]:
        """Return ``∂(x', c)/∂x`` (ℓ + 1, ℓ) and ``∂(x', c)/∂u``, given the slopes at a point.

        ``scale`` is that of the state. Where observations lie on a surface, the derivative across
        the surface is zero.
        """
        size, rows = len(scale), self.outputs + 1
        by_state, by_action = slopes[:rows, :size], slopes[:rows, size:]
        chart = slopes[rows:, :size]
        if not len(chart):
            return by_state, by_action
        by_observation = by_state @ left_inverse(chart)
        unseen = np.abs(by_state - by_observation @ chart) * scale
        hidden = unseen > 1e-3 * (np.abs(by_state) * scale).max(axis=1, keepdims=True)
        if hidden.any():
            raise ValueError(
                f"Coordinate {np.argwhere(hidden)[0, 1]} of the state affects the step, but the "
                "observation does not determine it. Add it to the observation, or hold it fixed "
                "by leaving it out of get_state and set_state."
            )
        return by_observation, by_action

    def _observation(self) -> Any:
        obs = self.observers[0](self.core)
        if self.viewers and self.observers[0] is self.get_state:
            obs = np.reshape(obs, self.core.observation_space.shape or -1)
        for layer in self.viewers:
            if isinstance(layer, ClosedLoop):
                layer.last_obs = np.array(obs)
            else:
                obs = layer.observation(obs)
        return obs


class Trials:
    """Steps that all start from one snapshot."""

    def __init__(self, probe: Probe, snapshot: Snapshot) -> None:
        self.probe, self.snapshot = probe, snapshot
        self.state = probe.state()
        self.shape = probe.env.action_space.shape or ()

    def preview(self, point: Array) -> tuple[Array, Array]:
        """Return the value and the next state at the true point, and learn how to read them."""
        probe = self.probe
        if not probe.calls:
            self._require_settable()
        try:
            obs, reward = self._step(point)[1:]
        except Exception:
            if probe.action_dtype == probe.env.action_space.dtype:
                raise
            probe.action_dtype = probe.env.action_space.dtype  # It may insist on its own type.
            try:
                obs, reward = self._step(point)[1:]
            except Exception:
                probe.action_dtype = np.float64
                raise
        return self._identify(point, np.ravel(obs), reward)

    def __call__(self, point: Array) -> Array:
        """Return the value at ``point``, or NaN where the environment refuses it."""
        try:
            before, _, reward = self._step(point)
        except (ArithmeticError, AssertionError, ValueError):
            return np.full(self.length, np.nan)
        return self._value(before, self.probe._observation(), reward)

    def require_repeatable(self, action: Any, value: Array, obs: Any, reward: Any) -> None:
        """Raise unless the real step, taken since, did what the preview's ``value`` says."""
        real = np.concatenate((obs, -reward), axis=None)
        if (np.abs(value[: len(real)] - real) <= 1e-5 * np.abs(real)).all():
            return
        # The trial ran in float64 and the real step perhaps did not, so compare like with like.
        present = Snapshot(self.probe.layers, global_generators=True)
        try:
            self._rewind()
            again, reward_again, *_ = self.probe.layers[0].step(action)
            repeated = np.concatenate((again, -reward_again), axis=None)
        finally:
            present.restore()
        if not np.array_equal(repeated, real):
            raise ValueError(
                f"The same step gave the observation and cost {real}, and then {repeated}: the "
                "environment has randomness or memory that cannot be restored. Draw noise from "
                "self.np_random, and keep all that changes in attributes or in get_state."
            )

    def _identify(self, point: Array, obs: Array, reward: Any) -> tuple[Array, Array]:
        probe = self.probe
        raw_state = np.asarray(probe.get_state(probe.core))
        while not _agree(after := np.asarray(probe._observation()), obs):
            if len(probe.observers) == 1:
                raise ValueError(
                    f"The step returned the observation {obs}, but its state gives {after}. Pass "
                    "observe=, a function of the environment that computes the observation from "
                    "the state, with no noise."
                )
            probe.observers.pop(0)
        kinds = (raw_state.dtype, after.dtype, getattr(reward, "dtype", None), probe.action_dtype)
        probe.is_float32 |= any(kind == np.float32 for kind in kinds)
        self.is_direct = probe.observers[0] is probe.get_state and all(
            isinstance(layer, ClosedLoop) for layer in probe.viewers
        )
        after, next_state = after.astype(float), raw_state.astype(float).ravel()
        before = None if self.is_direct else probe.place(point[: len(self.state)])
        value = self._value(before, after, reward)
        self.length = len(value)
        return value, next_state

    def _value(self, before: Any, after: Any, reward: Any) -> Array:
        parts = (after, -reward) if self.is_direct else (after, -reward, before)
        return np.concatenate(parts, axis=None, dtype=np.float64)

    def _step(self, point: Array) -> tuple[Any, Any, Any]:
        probe, size = self.probe, len(self.state)
        self._rewind()
        before = np.array(probe.place(point[:size]))
        action = point[size:].astype(probe.action_dtype).reshape(self.shape)
        obs, reward, *_ = probe.layers[0].step(action)
        return before, obs, reward

    def _rewind(self) -> None:
        probe = self.probe
        self.snapshot.restore()
        probe.calls += 1
        for outer, inner in zip(probe.layers, probe.layers[1:], strict=False):
            outer.env = inner
        if probe.core.render_mode is not None:
            probe.core.render_mode = None

    def _require_settable(self) -> None:
        wanted = self.state + 1e-4 * np.where(self.state, self.state, 1)
        self.probe.set_state(self.probe.core, wanted.copy())
        got = self.probe.state()
        if got.shape != wanted.shape or not np.allclose(got, wanted, rtol=1e-6, atol=0):
            raise ValueError(
                f"After the state was set to {wanted}, it reads {got}. set_state(env, state) must "
                "store real numbers that get_state(env) returns. Leave counters out of both."
            )


def _agree(computed: Array, obs: Array) -> bool:
    return computed.size == obs.size and bool(
        (np.abs(computed.ravel() - obs) <= 1e-6 * np.abs(obs) + 1e-37).all()
        or not np.isfinite(obs).all()
    )
