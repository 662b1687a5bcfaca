"""Exact answers to measure learning against.

The linear problem is solved by the Lyapunov and Riccati equations, as if actions were never
clipped. The queue is solved on a grid of step 0.01 × the mean arrival, which is lengthened until
the answer settles. A cost is the average cost for ``gamma=1``, and otherwise the expected
discounted cost after a reset.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse.linalg

from gym_dtd import _checks
from gym_dtd._checks import Array, UnstableError
from gym_dtd.envs.linear import LinearModel
from gym_dtd.envs.noise import Distribution
from gym_dtd.envs.simulation import as_env, model_of, open_loop
from gym_dtd.envs.speed_scaling import SpeedScalingModel
from gym_dtd.policies import ConstantPolicy, LinearPolicy, Policy, TablePolicy

_STEP = 0.01
_TOLERANCE = 1e-5


class Optimum(NamedTuple):
    """The least cost, and a policy that attains it."""

    cost: float
    policy: Policy


def exact_cost(
    env: gym.Env[Any, Any] | str, policy: Policy | None = None, *, gamma: float = 1.0
) -> float:
    """Return the cost of any policy on the queue, or of linear feedback on the linear problem.

    >>> round(exact_cost("gym_dtd/LinearAR-v0", LinearPolicy(0.0)), 4)  # 1 / (1 − 0.7²)
    1.9608
    """
    env, policy = open_loop(as_env(env), policy)
    model, gamma = _solvable(env), _checks.number("gamma", gamma, 0, 1)
    model.require_stable(policy, gamma)
    if isinstance(model, SpeedScalingModel):
        return _settle(model, gamma, lambda grid: grid.evaluate(policy)[0], lambda cost: cost)
    is_affine = type(policy) in (LinearPolicy, ConstantPolicy)
    if not is_affine or policy(np.zeros(model.state_size)).any():
        raise ValueError(f"The exact linear solver needs a LinearPolicy, got {policy!r}.")
    gain = model.gain_of(policy)
    loop = math.sqrt(gamma) * (model.a - model.b @ gain)
    curvature = scipy.linalg.solve_discrete_lyapunov(loop.T, model.q + gain.T @ model.r @ gain)
    cost = float(np.trace(model.noise_std.T @ curvature @ model.noise_std))
    return cost if gamma == 1 else cost / (1 - gamma)


def exact_optimum(env: gym.Env[Any, Any] | str, *, gamma: float = 1.0) -> Optimum:
    """Return the optimal cost and policy of the queue or of the linear problem."""
    env = as_env(env)
    model, gamma = _solvable(env), _checks.number("gamma", gamma, 0, 1)
    if isinstance(model, SpeedScalingModel):
        if gamma == 1:
            model.require_capacity(model.max_speed, "max_speed")
        return _settle(model, gamma, _Grid.optimise, lambda optimum: optimum.cost)
    a, b = math.sqrt(gamma) * model.a, math.sqrt(gamma) * model.b
    try:
        curvature = scipy.linalg.solve_discrete_are(a, b, model.q, model.r)
    except np.linalg.LinAlgError as error:
        raise UnstableError("No gain stabilises this system. Check a and b.") from error
    policy = LinearPolicy(model.greedy_gain(curvature, gamma))
    return Optimum(exact_cost(env, policy, gamma=gamma), policy)


def _solvable(env: gym.Env[Any, Any]) -> LinearModel | SpeedScalingModel:
    model = model_of(env)
    if not isinstance(model, LinearModel | SpeedScalingModel) or model.noise.length:
        raise ValueError(
            f"There is no exact solver for {env}. There is one for LinearAR-v0, and one for "
            "SpeedScaling-v0 with random arrivals. Estimate other costs with rollout()."
        )
    return model


def _settle(
    model: SpeedScalingModel,
    gamma: float,
    solve: Callable[["_Grid"], Any],
    cost_of: Callable[[Any], float],
) -> Any:
    """Solve on longer and longer grids, until the cost no longer moves."""
    previous = math.inf
    for points in 2 ** np.arange(11, 16):
        result = solve(_Grid(model, gamma, int(points)))
        if abs(cost_of(result) - previous) <= _TOLERANCE * abs(cost_of(result)):
            return result
        previous = cost_of(result)
    raise UnstableError(
        f"The grid solver does not settle with workloads up to {points * _STEP:.0f} mean arrivals: "
        "the queue is unstable or nearly so, or its arrivals are too heavy-tailed."
    )


class _Grid:
    """The queue on a grid. Linear interpolation keeps means exact; the top point reflects."""

    def __init__(self, model: SpeedScalingModel, gamma: float, points: int) -> None:
        self.model, self.gamma = model, gamma
        self.step = _STEP * (model.noise.mean or 1)
        self.x = self.step * np.arange(points)
        self._spectrum = scipy.fft.rfft(self._arrival_weights(), 2 * points).conj()

    def _arrival_weights(self) -> Array:
        noise, points = self.model.noise, len(self.x)
        assert isinstance(noise, Distribution)
        if noise.is_discrete:
            nodes, weights = noise.quadrature()
            below, share = np.divmod(np.minimum(nodes[:, 0] / self.step, points - 2), 1)
            lower = np.bincount(below.astype(int), weights * (1 - share), points)
            return lower + np.bincount(below.astype(int) + 1, weights * share, points)
        offsets, weights = np.polynomial.legendre.leggauss(8)
        tails = noise.law.sf(self.x[:-1, None] + self.step * (offsets + 1) / 2) @ weights / 2
        return -np.diff(tails, prepend=1, append=0)

    def after_arrivals(self, h: Array) -> Array:
        """Return ``E h(y + N)`` at each grid point y."""
        spectrum = scipy.fft.rfft(h - h[-1], 2 * len(h)) * self._spectrum
        return scipy.fft.irfft(spectrum)[: len(h)] + h[-1]

    def evaluate(self, policy: Policy) -> tuple[float, Array]:
        """Solve ``h − γ P h + ρ = c`` with ``h(0) = 0``. Return the cost and h."""
        states = self.x[:, None]
        remaining, info = self.model.step(states, policy(states), np.zeros_like(states))

        def apply(unknown: Array) -> Array:  # Holds ρ in the place of h(0).
            h = np.r_[0, unknown[1:]]
            expected = np.interp(remaining[:, 0], self.x, self.after_arrivals(h))
            return h - self.gamma * expected + unknown[0]

        shape = (len(self.x), len(self.x))
        operator = scipy.sparse.linalg.LinearOperator(shape, apply, dtype=float)
        unknown, failed = scipy.sparse.linalg.gmres(
            operator, info["cost"], rtol=1e-10, restart=400, maxiter=4
        )
        if failed:
            raise UnstableError("The grid solver does not converge: the queue is nearly unstable.")
        rate = float(unknown[0])
        return rate if self.gamma == 1 else rate / (1 - self.gamma), np.r_[0, unknown[1:]]

    def optimise(self) -> Optimum:
        """Run exact policy iteration, starting from a multiple of the fluid model's slope."""
        weight, mean = self.model.energy_weight, self.model.noise.mean
        slope, previous = weight * mean + np.sqrt(2 * weight * self.x) + 1, math.inf
        for _ in range(30):
            policy = TablePolicy(*self.model.greedy_speeds(self.x, slope))
            cost, h = self.evaluate(policy)
            if abs(previous - cost) <= 0.01 * _TOLERANCE * cost:
                break
            slope = self.gamma * np.gradient(self.after_arrivals(h), self.step, edge_order=2)
            previous = cost
        return Optimum(cost, policy)
