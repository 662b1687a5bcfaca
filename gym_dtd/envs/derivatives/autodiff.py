"""Environments from the user's dynamics, cost and noise, differentiated by torch or JAX."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from gym_dtd import _checks
from gym_dtd._checks import MAX_MAGNITUDE, Array
from gym_dtd.envs.contract import is_continuous
from gym_dtd.envs.derivatives.backends import BACKENDS, Backend, Formula
from gym_dtd.envs.derivatives.differences import (
    SINGLE,
    Frame,
    contract_info,
    live_actions,
    nudge,
    parabolas,
)
from gym_dtd.envs.env import diverged
from gym_dtd.envs.model import Model
from gym_dtd.envs.noise import Noise, Position
from gym_dtd.envs.vector import ModelVectorEnv

# Far above rounding, and far below anything that changes a derivative.
_NUDGE = 1e-13

Start = ArrayLike | Callable[[np.random.Generator], ArrayLike]


def autodiff_env(
    dynamics: Formula,
    cost: Formula,
    noise: Any = None,
    *,
    backend: str,
    initial_state: Start,
    action_space: Box,
    observation_space: Box | None = None,
    max_episode_steps: int | None = 1000,
    num_envs: int | None = None,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
) -> Any:
    """Return the environment ``x' = dynamics(x, u, n)`` with the cost ``cost(x, u, n)``.

    It observes its state, never terminates, and fills the info contract.

    Args:
        dynamics, cost: functions of one transition, on float64 arrays of the backend: ``x`` (ℓ,),
            ``u`` (m,) and ``n`` (k,). They return shapes (ℓ,) and ().
        noise: draws ``n``: ``noise(generator)`` in torch or ``noise(key)`` in JAX. A frozen SciPy
            distribution will also do, or ``None`` for no noise.
        backend: ``"torch"`` or ``"jax"``.
        initial_state: (ℓ,), or a function of a NumPy generator that draws it.
        action_space: a Box (m,). Actions are clipped to it.
        observation_space: a Box (ℓ,) that the states keep to, by default unbounded.
        max_episode_steps: the time limit, or ``None``.
        num_envs, autoreset_mode: with ``num_envs``, the result is a vector environment.
    """
    if backend not in BACKENDS:
        raise ValueError(f"backend must be 'torch' or 'jax', got {backend!r}.")
    for name, function in ("dynamics", dynamics), ("cost", cost):
        if not callable(function):
            raise TypeError(f"{name} must be a function of (x, u, n), got {function!r}.")
    size = len(_draw_state(initial_state, np.random.default_rng(0)))
    if observation_space is None:
        observation_space = Box(-np.inf, np.inf, (size,), np.float64)
    functions = BACKENDS[backend](dynamics, cost, size)
    model = AutodiffModel(functions, noise, initial_state, observation_space, action_space)
    if num_envs is not None:
        return ModelVectorEnv(model, num_envs, max_episode_steps, autoreset_mode)
    env = AutodiffEnv(model)
    if max_episode_steps is None:
        return env
    return gym.wrappers.TimeLimit(env, _checks.count("max_episode_steps", max_episode_steps))


class AutodiffModel(Model):
    """A model whose transition is the user's. See :func:`autodiff_env`."""

    def __init__(self, backend: Backend, noise: Any, start: Start, states: Box, actions: Box):
        for name, space in ("observation_space", states), ("action_space", actions):
            if not is_continuous(space) or len(space.shape) != 1:
                raise TypeError(f"{name} must be a Box of floats with one axis, got {space!r}.")
        if states.shape != (backend.size,):
            raise ValueError(
                f"observation_space has shape {states.shape}, and initial_state {(backend.size,)}."
            )
        super().__init__(
            backend.size, -np.inf, actions.low.astype(float), actions.high.astype(float)
        )
        self.backend, self.noise, self.start = backend, _OwnNoise(noise, backend), start
        self.low = np.append(states.low, self.action_low)
        self.high = np.append(states.high, self.action_high)
        self._try_out()

    def spaces(self) -> tuple[Box, Box]:
        size = self.state_size
        return Box(self.low[:size], self.high[:size], dtype=np.float64), super().spaces()[1]

    def initial_states(
        self, rng: np.random.Generator, count: int, options: dict[str, Any] | None = None
    ) -> Array:
        states, size = super().initial_states(rng, count, options), self.state_size
        outside = (states < self.low[:size]) | (states > self.high[:size])
        if outside.any():
            first = states[outside.any(axis=1)][0]
            raise ValueError(f"The first state must lie in {self.spaces()[0]}, got {first}.")
        return states

    def step(self, x: Array, u: Array, noise: Array) -> tuple[Array, dict[str, Array]]:
        self._require_shapes(x, u)
        size, applied = self.state_size, self._clipped(u)
        points = np.concatenate((x, applied), axis=1)
        values = self.backend.values(points, noise)
        _require_finite("The next state and the cost", values, points)
        if not (largest := np.abs(values).max()) < MAX_MAGNITUDE:
            raise diverged(largest)
        slopes = self._slopes(points, values[:, :size], noise)
        _require_finite("The derivatives", slopes, points)
        by_action = slopes[..., size:] * (applied == u)[:, None, :]
        info = contract_info(-values[:, size], slopes[..., :size], by_action)
        return values[:, :size].copy(), info

    def _slopes(self, points: Array, next_x: Array, noise: Array) -> Array:
        """Differentiate just beside each point.

        On a kink, torch and JAX average the two sides or pick one for each operation, and need not
        land on one smooth piece. We want the piece on which the actions are unclipped.
        """
        size = self.state_size
        scale = np.abs(points)
        np.maximum(scale[:, :size], np.abs(next_x), out=scale[:, :size])
        largest = scale[:, :size].max(axis=1, keepdims=True)
        scale = np.where(scale > 0, scale, np.where(largest > 0, largest, 1.0))
        scale[:, size:] = np.where(points[:, size:], scale[:, size:], scale.min(1, keepdims=True))
        frame = Frame(size, scale, self.low, self.high)
        slopes = self.backend.jacobians(nudge(points, frame, _NUDGE, 1), noise)
        live = live_actions(slopes[:, :size], frame)
        if (live < self.action_size).any():
            other = self.backend.jacobians(nudge(points, frame, _NUDGE, -1), noise)
            better = (live_actions(other[:, :size], frame) > live) & np.isfinite(other).all((1, 2))
            slopes[better] = other[better]
        return slopes

    def _try_out(self) -> None:
        """Find wrong shapes and a cut graph now, and not in the middle of training."""
        size, rng = self.state_size, np.random.default_rng(0)
        start = np.append(self.initial_states(rng, 1), self._clipped(np.zeros(self.action_size)))
        scale = np.minimum(np.abs(start).max() or 1.0, self.high - self.low)
        frame = Frame(size, np.where(scale, scale, 1), self.low, self.high)
        point, noise = nudge(start, frame, 0.01, 1), self.noise.draw(rng, 1)

        def value(point: Array) -> Array:
            return self.backend.values(point[None], noise)[0]

        with np.errstate(all="ignore"):
            slope, bend, rounding = parabolas(
                value, point, value(point), frame, 1e-4, SINGLE.rounding
            )
        missed = self.backend.jacobians(point[None], noise)[0] == 0
        for row, column in np.argwhere(missed & (np.abs(slope) > 10 * (bend + rounding)))[:1]:
            raise ValueError(
                f"{'cost' if row == size else f'dynamics[{row}]'} changes with "
                f"{f'x[{column}]' if column < size else f'u[{column - size}]'}, but its derivative "
                "is zero: the graph is cut. Use stack() in place of torch.tensor([...]), and avoid "
                "float(), .item(), .detach() and the math module."
            )

    def _clipped(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, self.action_low), self.action_high)

    def _default_states(self, rng: np.random.Generator, count: int) -> Array:
        states = [_draw_state(self.start, rng) for _ in range(count)]
        return np.reshape(states, (count, self.state_size))


class AutodiffEnv(gym.Env[Array, Array]):
    """Steps one copy of the model. ``reset(options={"state": x})`` chooses the first state."""

    def __init__(self, model: AutodiffModel) -> None:
        self.model = model
        self.observation_space, self.action_space = model.spaces()
        self.state: Array | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = state = self.model.initial_states(self.np_random, 1, options)[0]
        return state.copy(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self.state is None:
            raise gym.error.ResetNeeded("Call reset() before step().")
        u = np.atleast_1d(_checks.finite("action", action))[None]
        x, noise = np.asarray(self.state, float)[None], self.model.noise.draw(self.np_random, 1)
        (self.state,), info = self.model.step(x, u, noise)
        cost = float(info["cost"][0])
        own = {key: value[0] for key, value in info.items()} | {"cost": cost}
        return np.array(self.state), -cost, False, False, own


class _OwnNoise(Noise):
    """The user's noise. All its randomness derives from the environment's generator."""

    def __init__(self, source: Any, backend: Backend) -> None:
        if not (source is None or callable(source) or hasattr(source, "rvs")):
            raise TypeError(
                f"noise must be a function, a frozen SciPy distribution or None, got {source!r}."
            )
        self.source, self.backend = source, backend

    def draw(self, rng: np.random.Generator, count: int, position: Position = 0) -> Array:
        if self.source is None:
            return np.zeros((count, 1))
        if hasattr(self.source, "rvs"):
            draws: Any = [self.source.rvs(random_state=rng) for _ in range(count)]
        else:
            draws = self.backend.sample(self.source, int(rng.integers(2**63)), count)
        return _checks.finite("noise", draws).reshape(count, -1)


def _draw_state(start: Start, rng: np.random.Generator) -> Array:
    state = np.atleast_1d(_checks.finite("initial_state", start(rng) if callable(start) else start))
    if state.ndim != 1 or not state.size:
        raise ValueError(f"initial_state must have shape (ℓ,), got shape {state.shape}.")
    return state


def _require_finite(what: str, values: Array, points: Array) -> None:
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        raise ValueError(
            f"{what} must be finite, but at the state and action {points[row]} they are "
            f"{values[row].tolist()}. Look for √, log or a division, even in an unused branch of "
            "where()."
        )
