"""Models whose transition Numba compiles, and inlines in the simulators."""

import functools
import inspect
import math
from typing import Any

import numpy as np

from gym_dtd._checks import MAX_MAGNITUDE, Array
from gym_dtd._jit import Compiled, as_kernel, foreign, formula, is_formula, kernel, stack_zeros
from gym_dtd.envs.model import Model

_FIRST_SEEN: dict[tuple[type, Any], Compiled] = {}


class CompiledModel(Model):
    """A `Model` for which you write `formula` in place of `transition`, and Numba compiles it.

    Attributes:
        parameters: a tuple of numbers and arrays, which `formula` is given. Numba freezes any
            global variable that it reads, so pass here whatever may change.
    """

    parameters: tuple[Any, ...] = ()

    @staticmethod
    def formula(
        parameters: Any,
        x: Array,
        u: Array,
        noise: Array,
        next_x: Array,
        a_x: Array,
        a_u: Array,
        c_x: Array,
        c_u: Array,
    ) -> float:
        """Fill the last five arguments for one transition, and return its cost.

        The shapes are those of `Model.transition`, without the first axis. The five start as zeros.
        """
        raise NotImplementedError("A CompiledModel must define the static method formula.")

    @property
    def compiled(self) -> Compiled:
        """The formula for kernels to inline. It clips the action and writes every entry."""
        if is_formula(self.formula):  # The package's own do both themselves.
            return self.formula
        function = getattr(self.formula, "py_func", self.formula)
        if not inspect.isfunction(function):
            raise TypeError(f"{type(self).__name__}.formula must be a @staticmethod, with no self.")
        if not function.__closure__:  # A worker is sent the same code anew with each task.
            function = _FIRST_SEEN.setdefault((type(self), function.__code__), function)
        bounds = tuple(self.action_low.tolist()), tuple(self.action_high.tolist())
        return _guarded(function, self.state_size, self.noise.size, *bounds)

    def transition(self, x: Array, u: Array, noise: Array) -> tuple[Array, ...]:
        """Return what `formula` gives for each row."""
        next_x, info = self.step(x, u, noise)
        return next_x, *info.values()

    def step_once(self, x: Array, u: Array, noise: Array) -> tuple[Any, ...]:
        size, action_size = self.state_size, self.action_size
        next_x, c_x, c_u = np.empty(size), np.empty(size), np.empty(action_size)
        a_x, a_u = np.empty((size, size)), np.empty((size, action_size))
        cost = self._kernel(self.parameters, x, u, noise, next_x, a_x, a_u, c_x, c_u)
        return next_x, cost, a_x, a_u, c_x, c_u

    @functools.cached_property
    def _kernel(self) -> Compiled:
        return as_kernel(self.compiled)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kernel"}

    def _fill(self, x: Array, u: Array, noise: Array, *outputs: Array) -> None:
        inputs = map(np.ascontiguousarray, (x, u, noise))
        _rows_kernel(self.compiled)(self.parameters, *inputs, *outputs)


@functools.cache
def _rows_kernel(step: Compiled) -> Compiled:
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
            cost[n] = step(
                parameters, x[n], u[n], noise[n], next_x[n], a_x[n], a_u[n], c_x[n], c_u[n]
            )

    return kernel(step_rows)


@functools.cache
def _guarded(
    function: Compiled, size: int, noise_size: int, low: tuple[float, ...], high: tuple[float, ...]
) -> Compiled:
    """Return the user's formula with its outputs zeroed and checked, and its actions clipped.

    It gets copies of its inputs, since it may work in place.
    """
    own = foreign(function)
    actions, bounds = len(low), np.array([low, high])

    @formula
    def guarded(
        parameters: Any,
        x: Array,
        u: Array,
        noise: Array,
        next_x: Array,
        a_x: Array,
        a_u: Array,
        c_x: Array,
        c_u: Array,
    ) -> float:
        state, applied = stack_zeros(1, size)[0], stack_zeros(1, actions)[0]
        draw = stack_zeros(1, noise_size)[0]
        for k in range(noise_size):
            draw[k] = noise[k]
        for i in range(size):
            state[i], next_x[i], c_x[i] = x[i], 0.0, 0.0
            for j in range(size):
                a_x[i, j] = 0.0
        for k in range(actions):
            applied[k], c_u[k] = min(max(u[k], bounds[0, k]), bounds[1, k]), 0.0
            for i in range(size):
                a_u[i, k] = 0.0
        cost = own(parameters, state, applied, draw, next_x, a_x, a_u, c_x, c_u)
        for k in range(actions):
            if not bounds[0, k] <= u[k] <= bounds[1, k]:
                c_u[k] = 0.0
                for i in range(size):
                    a_u[i, k] = 0.0
        total, reach = float(cost), 0.0
        for i in range(size):
            total, reach = total + next_x[i] + c_x[i], reach + abs(x[i])
            for j in range(size):
                total += a_x[i, j]
            for k in range(actions):
                total += a_u[i, k] + c_u[k]
        # A state that has diverged is the simulator's to report.
        if not math.isfinite(total) and reach * reach < MAX_MAGNITUDE:
            raise ValueError(
                "formula gave a value that is not finite. Look for √, log or a division."
            )
        return float(cost)

    return guarded
