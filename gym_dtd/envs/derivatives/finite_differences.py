"""Derivatives for an environment that has none, from trial steps with the same noise."""

import warnings
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from gym_dtd import _checks
from gym_dtd._checks import Array
from gym_dtd.envs.derivatives.access import Getter, Setter
from gym_dtd.envs.derivatives.differences import (
    DOUBLE,
    SINGLE,
    Scales,
    contract_info,
    differentiate,
    rounds_coarsely,
)
from gym_dtd.envs.derivatives.probe import Probe, Trials

_STEPS_OF_CALIBRATION, _STEPS_WITHOUT_EFFECT = 3, 100


class FiniteDifferences(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Fills the info contract by central differences, and leaves the trajectory bit-identical.

    Before each step it saves the environment's attributes and random generators, tries the step
    from perturbed states and actions, and restores them. With k state and m action coordinates
    that takes ``2 (k + m) + 1`` extra simulator calls, and up to four times as many at a kink
    and in the first three steps. ``extra_calls`` counts them.

    Derivatives are with respect to the observation. Where observations lie on a surface, as
    (cos θ, sin θ) do, they are exact along it and zero across it.

    Arguments, each a function of the unwrapped environment:
        get_state, set_state: ``get_state(env)`` returns the state as an array, and
            ``set_state(env, state)`` stores it. By default they use the attribute ``state``.
        observe: ``observe(env)`` computes the observation from the state. By default that is the
            state itself, or else the method ``_get_obs``.

    >>> env = FiniteDifferences(gym.make("Pendulum-v1"))
    >>> _ = env.reset(seed=0)
    >>> env.step(np.array([0.5]))[-1]["action_jacobian"][2].round(6)
    array([0.15])
    """

    provides_derivatives = True

    def __init__(
        self,
        env: gym.Env[Any, Any],
        *,
        get_state: Getter | None = None,
        set_state: Setter | None = None,
        observe: Getter | None = None,
    ) -> None:
        self._probe = Probe(env, get_state, set_state, observe)
        RecordConstructorArgs.__init__(
            self, get_state=get_state, set_state=set_state, observe=observe, _disable_deepcopy=True
        )
        super().__init__(env)
        self._state_functions = (get_state, set_state, observe)
        self._scales = Scales()
        self._has_reset = self._state_matters = False

    @property
    def extra_calls(self) -> int:
        """The number of trial steps so far."""
        return self._probe.calls

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        self._has_reset = True
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if not self._has_reset:
            raise gym.error.ResetNeeded("Call reset() before step().")
        flat = _checks.finite("action", action).ravel()
        if flat.size != self._probe.inputs:
            raise ValueError(
                f"The action must have shape {self.action_space.shape}, got {np.shape(action)}."
            )
        with self._probe.trials() as trials:
            point = np.concatenate((trials.state, flat))
            value, next_state = trials.preview(point)
            slopes, scale, smooth = self._slopes(trials, point, value, next_state)
        obs, reward, terminated, truncated, info = self.env.step(action)
        trials.require_repeatable(action, value, obs, reward)
        if not np.isfinite(slopes).all():
            raise ValueError(
                f"The step has no finite derivative at the state {trials.state} with the action "
                f"{flat}. Check that it gives finite numbers there and nearby."
            )
        if not smooth:
            warnings.warn(
                "FiniteDifferences found no smooth piece around a state, so its derivatives there "
                "are unreliable. Look for an infinite slope, as of √x at 0, or for rounding.",
                RuntimeWarning,
                stacklevel=2,
            )
        derivatives = self._probe.per_observation(slopes, scale[: len(next_state)])
        self._watch_effect(derivatives[0])
        return obs, reward, terminated, truncated, info | contract_info(reward, *derivatives)

    def _slopes(
        self, trials: Trials, point: Array, value: Array, next_state: Array
    ) -> tuple[Array, Array, bool]:
        """Return the Jacobian of the probe's value, the point's scale, and whether all is well."""
        probe = self._probe
        if not np.isfinite(value).all():
            raise ValueError(
                f"From the state {trials.state} the step gives {value[: probe.outputs]} at the "
                f"cost {value[probe.outputs]}. The observation and the cost must be finite."
            )
        self._scales.add(point, next_state)
        bounds, results = probe.bounds(len(next_state)), []
        if self._scales.count <= _STEPS_OF_CALIBRATION and not probe.is_float32:
            frame = self._scales.frame(*bounds, DOUBLE)
            probe.is_float32 = rounds_coarsely(trials, point, value, frame)
        # Rounding may also show only later. Longer steps then look smooth, and short ones do not.
        for precision in (SINGLE,) if probe.is_float32 else (DOUBLE, SINGLE):
            frame = self._scales.frame(*bounds, precision)
            slopes, smooth = differentiate(trials, point, value, frame, precision, probe.outputs)
            if smooth:
                probe.is_float32 = precision is SINGLE
                return slopes, frame.scale, True
            results.append((slopes, frame.scale, False))
        return results[0]

    def _watch_effect(self, by_state: Array) -> None:
        self._state_matters = self._state_matters or bool(by_state.any())
        if self._scales.count == _STEPS_WITHOUT_EFFECT and not self._state_matters:
            warnings.warn(
                f"In {_STEPS_WITHOUT_EFFECT} steps, no small change of the state has had any "
                "effect. If step() reads its state from elsewhere, pass get_state and set_state. "
                "If the state is discrete, use a classical critic such as LSTD.",
                RuntimeWarning,
                stacklevel=3,
            )
