"""The problems of `comparison.py`, and how a deterministic policy is scored on each.

A score is a pair (value, standard error), and lower is better. It is the gap to the optimum in
percent.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import scipy.linalg

import gym_dtd

# Optimal average costs by (penalty, lead time), from relative value iteration.
LOST_SALES_OPTIMA = {
    (4, 1): 4.0407,
    (4, 2): 4.3953,
    (4, 3): 4.5987,
    (4, 4): 4.7285,
    (9, 1): 5.4382,
    (9, 2): 6.0936,
    (9, 3): 6.5314,
    (9, 4): 6.8359,
}
BURN_IN, SCORED_STEPS = 40, 200


@dataclass
class Problem:
    title: str
    make: Callable[[], gym.Env]
    score: Callable  # (problem, policy, precise) → (value, standard error)
    mark: float
    steps: int  # GradAC's budget
    peer_actions: tuple[float, float]  # The range that PPO and SAC choose from.
    peer_gamma: float = 0.95  # The optimum for this discount is within 0.1% on average cost.
    peer_help: Callable = lambda x, u: u
    optimum: float = math.nan


def mean_and_error(values):
    return values.mean(), values.std(ddof=1) / math.sqrt(len(values))


def time_average(problem, policy, runs, cost):
    """Return the mean of `cost(x, u)` over independent runs, and its standard error."""
    envs = gym.make_vec(problem.make().spec, runs)
    obs, total = envs.reset(seed=0)[0], np.zeros(runs)
    for step in range(BURN_IN + SCORED_STEPS):
        action = policy(obs)
        total += (step >= BURN_IN) * cost(obs, action)
        obs = envs.step(action)[0]
    return np.array(mean_and_error(total / SCORED_STEPS))


def score_queue(problem, policy, precise):
    try:
        return 100 * (gym_dtd.exact_cost(problem.make(), policy) / problem.optimum - 1), 0.0
    except gym_dtd.UnstableError:
        return math.inf, 0.0


def optimal_when_long(best, x, u):
    """Spare a peer an infinite cost for what it does in queues that it has hardly ever seen."""
    return np.where(x > 15, best(x), u)


def score_lost_sales(problem, policy, precise):
    """Average the expected cost of a period, which is linear between whole amounts of stock."""
    env, stock = problem.make(), np.arange(5000.0)
    states = stock[:, None].repeat(env.observation_space.shape[0], axis=1)
    table = env.unwrapped.cost(states, np.zeros((len(stock), 1)))
    cost, error = time_average(
        problem, policy, 4000 if precise else 200, lambda x, u: np.interp(x[:, 0], stock, table)
    )
    return 100 * (cost / problem.optimum - 1), 100 * error / problem.optimum


def linear_system():
    """Return a (6, 6) with spectral radius 0.95, and b (6, 2). The costs are the identity."""
    rng = np.random.default_rng(0)
    a = rng.normal(size=(6, 6))
    return 0.95 * a / np.abs(np.linalg.eigvals(a)).max(), rng.normal(size=(6, 2))


def score_linear(problem, policy, precise):
    """A policy costs `E[dᵀ(r + bᵀPb)d]` more than the optimum, where d is its error in u."""
    a, b = linear_system()
    curvature = np.eye(2) + b.T @ scipy.linalg.solve_discrete_are(a, b, np.eye(6), np.eye(2)) @ b
    best = gym_dtd.exact_optimum(problem.make()).policy

    def regret(x, u):
        error = u - best(x)
        return (error @ curvature * error).sum(axis=1)

    return 100 * time_average(problem, policy, 1000 if precise else 100, regret) / problem.optimum


@functools.cache
def problems():
    def maker(name, **keywords):
        return functools.partial(gym.make, name, **keywords)

    found = {}
    for weight, top_speed, peer_gamma in ((1, 5, 0.98), (10, 3, 0.99)):
        make = maker("gym_dtd/SpeedScaling-v0", energy_weight=weight)
        best = gym_dtd.exact_optimum(make())
        found[f"queue-{weight}"] = Problem(
            f"Speed scaling, energy weight {weight}",
            *(make, score_queue, 0.5, 20_000, (0, top_speed)),
            peer_gamma=peer_gamma,
            peer_help=functools.partial(optimal_when_long, best.policy),
            optimum=best.cost,
        )
    a, b = linear_system()
    make = maker("gym_dtd/LinearAR-v0", a=a, b=b)
    found["linear"] = Problem(
        "Linear, 6 states and 2 actions",
        *(make, score_linear, 1.0, 50_000, (-4, 4)),
        optimum=gym_dtd.exact_optimum(make()).cost,
    )
    for (penalty, lead_time), optimum in LOST_SALES_OPTIMA.items():
        make = maker("gym_dtd/LostSales-v0", penalty=penalty, lead_time=lead_time)
        found[f"lost-sales-{penalty}-{lead_time}"] = Problem(
            f"Lost sales, p = {penalty}, L = {lead_time}",
            *(make, score_lost_sales, 1.0, 50_000, (0, 10)),
            optimum=optimum,
        )
    return found
