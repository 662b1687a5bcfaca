"""A problem as a pure function of state, action and noise."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from gym_dtd import _checks
from gym_dtd._checks import Array
from gym_dtd._jit import Compiled, kernel
from gym_dtd.envs.contract import info_shapes
from gym_dtd.envs.noise import Noise


class Model:
    """Dynamics ``x' = a(x, u, n)``, cost ``c(x, u, n)`` and their derivatives, written once.

    ``transition(parameters, x, u, noise, next_x, a_x, a_u, c_x, c_u)`` is a formula that fills its
    last five arguments for one transition and returns the cost. The environment, the vector
    environment and the simulator all call it.
    """

    transition: Compiled
    parameters: tuple[Any, ...]
    noise: Noise
    state_names: list[str]
    # A typical size of the state, for drawing it.
    scale: float

    def __init__(self, state_size: int, lowest: float, action_low: Array, action_high: Array):
        self.state_size, self.action_size = state_size, len(action_low)
        self.lowest, self.action_low, self.action_high = lowest, action_low, action_high

    def spaces(self) -> tuple[Box, Box]:
        """Return a new observation space and a new action space."""
        return (
            Box(self.lowest, np.inf, (self.state_size,), np.float64),
            Box(self.action_low, self.action_high, dtype=np.float64),
        )

    def initial_states(
        self, rng: np.random.Generator, count: int, options: dict[str, Any] | None = None
    ) -> Array:
        """Return (count, ℓ) states to start from: ``options["state"]``, or the problem's own."""
        if not options or "state" not in options:
            return self._default_states(rng, count)
        state = np.atleast_1d(_checks.finite("options['state']", options["state"]))
        shape = (count, self.state_size)
        if state.shape not in (shape, shape[1:]) or (state < self.lowest).any():
            raise ValueError(
                f"options['state'] must lie in {self.spaces()[0]}, got {options['state']!r}."
            )
        return np.full(shape, state)

    def _default_states(self, rng: np.random.Generator, count: int) -> Array:
        return np.zeros((count, self.state_size))

    def step(self, x: Array, u: Array, noise: Array) -> tuple[Array, dict[str, Array]]:
        """Return the next states (N, ℓ) and the info arrays for N transitions."""
        self._require_shapes(x, u)
        next_x, info = np.empty(x.shape), self.empty_info(len(x))
        inputs = map(np.ascontiguousarray, (x, u, noise))
        _step_kernel(self.transition)(self.parameters, *inputs, next_x, *info.values())
        return next_x, info

    def _require_shapes(self, x: Array, u: Array) -> None:
        if x.shape[1:] != (self.state_size,) or u.shape != (len(x), self.action_size):
            raise ValueError(
                f"Each state must have shape {(self.state_size,)} and each action "
                f"{(self.action_size,)}, got arrays of shapes {x.shape} and {u.shape}."
            )

    def expectation(
        self, function: Callable[[Array, dict[str, Array]], Array], x: Array, u: Array
    ) -> Array:
        """Return the mean over the noise of ``function(next states, info)``, for N pairs (x, u)."""
        nodes, weights = self.noise.quadrature()
        means, length = [], max(1, 2**14 // len(nodes))
        for start in range(0, len(x), length):
            states, actions = (a[start : start + length].repeat(len(nodes), axis=0) for a in (x, u))
            noise = np.tile(nodes, (len(states) // len(nodes), 1))
            values = function(*self.step(states, actions, noise))
            grouped = values.reshape(-1, len(nodes), *values.shape[1:])
            means.append(np.tensordot(grouped, weights, axes=(1, 0)))
        return np.concatenate(means)

    def cost(self, x: Array, u: Array) -> Array:
        """Return the cost (N,) of states (N, ℓ) and actions (N, m), averaged over the noise."""
        return self.step(x, u, np.zeros((len(x), self.noise.size)))[1]["cost"]

    def empty_info(self, *leading: int) -> dict[str, Array]:
        """Return uninitialised info arrays, in the order in which kernels take them."""
        shapes = info_shapes(self.state_size, self.action_size)
        return {key: np.empty((*leading, *shape)) for key, shape in shapes.items()}

    def require_stable(self, policy: Any, gamma: float) -> None:
        """Raise ``UnstableError`` if the policy's cost is known not to be finite."""


@functools.cache
def _step_kernel(transition: Compiled) -> Compiled:
    def step_rows(
        parameters: Any,
        x: Array,
        u: Array,
        noise: Array,
        next_x: Array,
        cost: Array,
        a_x: Array,
        a_u: Array,
        c_x: Array,
        c_u: Array,
    ) -> None:
        for n in range(len(x)):
            cost[n] = transition(
                parameters, x[n], u[n], noise[n], next_x[n], a_x[n], a_u[n], c_x[n], c_u[n]
            )

    return kernel(step_rows)
