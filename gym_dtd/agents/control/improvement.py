"""Policy improvement from ∇h: one rule for each kind of problem.

A rule turns an evaluation into a family of policies. Step 0 is the current policy and step 1 the
greedy one; policy iteration shortens the step if the greedy policy measures worse.
"""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from gym_dtd._checks import Array
from gym_dtd.agents.control.evaluation import Evaluation
from gym_dtd.agents.critics.grad_lstd import FiniteDifferenceLSTD
from gym_dtd.bases import PolynomialBasis
from gym_dtd.envs.contract import action_gradient, closed_loop_info, read_info
from gym_dtd.envs.linear import LinearModel
from gym_dtd.envs.simulation import model_of
from gym_dtd.envs.speed_scaling import SpeedScalingModel
from gym_dtd.policies import ConstantPolicy, CorrectedPolicy, LinearPolicy, Policy, TablePolicy

Family = Callable[[float], Policy]

# Workloads for a speed table, in mean arrivals: fine where a queue lives, and coarse far beyond.
_KNOTS = np.r_[0, np.geomspace(0.01, 100, 500)[:-1], np.geomspace(100, 1e9, 150)]


def improvement_rule(env: gym.Env[Any, Any]) -> Callable[[Evaluation], Family]:
    """Return the rule that suits ``env``."""
    model = model_of(env)
    if isinstance(model, SpeedScalingModel):
        return lambda evaluation: _greedy_speed(model, evaluation)
    if isinstance(model, LinearModel):
        return lambda evaluation: _greedy_gain(model, evaluation)
    space = env.action_space
    if not isinstance(space, Box):
        raise TypeError(f"Policy iteration needs Box actions, got {space}.")
    return lambda evaluation: _gradient_step(space, evaluation)


def _greedy_speed(model: SpeedScalingModel, evaluation: Evaluation) -> Family:
    """Solve ``w u = γ E[h′(y + N)]``, where ``y = x − u`` is the work that remains."""
    knots = (model.noise.mean or 1) * _KNOTS
    # Features such as √y have no slope at 0.
    remaining = np.maximum(knots, 1e-6 * knots[1])[:, None]
    if model.noise.length:
        slope = _replayed_slope(model, evaluation, remaining)
    else:
        gradient, idle = evaluation.critic.gradient, np.zeros_like(remaining)
        slope = model.expectation(lambda x, _: gradient(x)[:, 0], remaining, idle)
    workloads, speeds = model.greedy_speeds(knots, evaluation.gamma * slope)
    table = np.union1d(knots, workloads[:2])
    greedy = np.minimum(np.interp(table, workloads, speeds), table)
    current = table - _remaining(model, table[:, None], evaluation.policy(table[:, None]))[:, 0]
    return lambda step: TablePolicy(table, greedy + (1 - step) * (current - greedy))


def _remaining(model: SpeedScalingModel, x: Array, u: Array) -> Array:
    return model.step(x, u, np.zeros_like(x))[0]


def _replayed_slope(model: SpeedScalingModel, evaluation: Evaluation, remaining: Array) -> Array:
    """Return ``E[h′(x') | y]`` for recorded arrivals, which may be correlated.

    The remaining work y is itself a chain, whose cost is the next step's. The value function of
    that chain is ``E[h(x') | y]``, so a critic fits it with no model of the arrivals.
    """
    path = evaluation.path
    y = _remaining(model, path.obs, path.action)
    info = closed_loop_info(path.info, evaluation.policy.jacobian(path.obs))
    later = {key: value[1:] for key, value in info.items()}
    critic = evaluation.new_critic(ConstantPolicy(0.0))
    if isinstance(critic, FiniteDifferenceLSTD):
        raise ValueError(
            "FiniteDifferenceLSTD needs a lattice, and a replay has none. Use GradLSTD."
        )
    critic.fit(y[:-1], np.zeros_like(y[1:]), y[1:], path.reward[1:], False, False, later)
    # The fit says nothing of longer queues than it saw. There the fluid model's √(2wy) takes over.
    seen = np.minimum(remaining, max(y.max(), remaining[0, 0]))
    growth = np.sqrt(2 * model.energy_weight) * (np.sqrt(remaining) - np.sqrt(seen))
    return (critic.gradient(seen) + growth)[:, 0]


def _greedy_gain(model: LinearModel, evaluation: Evaluation) -> Family:
    """Read P from ``∇h(x) ≈ 2 P x`` on the path, which is exact for a quadratic basis."""
    states = evaluation.path.obs
    curvature = _regress(states, evaluation.critic.gradient(states) / 2)
    greedy = model.greedy_gain((curvature + curvature.T) / 2, evaluation.gamma)
    current = -evaluation.policy.jacobian(states).mean(axis=0)
    return lambda step: LinearPolicy(greedy + (1 - step) * (current - greedy))


def _gradient_step(space: Box, evaluation: Evaluation) -> Family:
    """Move the actions against ``q_u = c_u + γ a_uᵀ ∇h(x')``, projected on (1, x, ψ(x)).

    Step 1 moves them by their own typical size.
    """
    path, critic, policy = evaluation.path, evaluation.critic, evaluation.policy
    low, high = space.low.astype(float).ravel(), space.high.astype(float).ravel()
    basis = PolynomialBasis(path.obs.shape[1], 1) + critic.basis
    features = basis(path.obs)
    info = read_info(path.info, path.obs.shape[1], path.action.shape[1], path.reward.shape)
    a_u, c_u = info["action_jacobian"], info["cost_action_gradient"]
    next_slope = critic.gradient(path.next_obs)
    descent = -action_gradient(a_u, c_u, next_slope, evaluation.gamma, path.terminated)
    descent[np.where(descent > 0, path.action >= high, path.action <= low)] = 0
    direction = _regress(features, descent)
    reach = _size(path.action) or min(float(np.min(high - low)) / 4, _size(path.obs)) or 1.0
    direction *= reach / (_size(features @ direction) or 1.0)
    # The fit says nothing of states that it has not seen, so it is held to the range that it had.
    change = features @ direction
    span = np.array([[change.min(axis=0)], [change.max(axis=0)]])
    weights, ranges = np.empty((0, *direction.shape)), span[:, :0]
    if isinstance(policy, CorrectedPolicy) and getattr(policy.basis, "second", 0) is critic.basis:
        weights, ranges, policy = policy.weights, policy.ranges, policy.policy

    def corrected(step: float) -> Policy:
        stacked = np.vstack([weights, [step * direction]]), np.hstack([ranges, step * span])
        return CorrectedPolicy(policy, basis, *stacked, np.array([low, high]))

    return corrected


def _regress(inputs: Array, targets: Array) -> Array:
    """Return least-squares weights, whatever the scales of the inputs."""
    scale = np.linalg.norm(inputs, axis=0)
    scale[scale == 0] = 1
    return np.linalg.lstsq(inputs / scale, targets, rcond=1e-6)[0] / scale[:, None]


def _size(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
