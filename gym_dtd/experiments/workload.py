"""Learn a speed policy from a recorded workload, and judge it on a part that was held out.

The first 70% of the periods train. Work is measured in units of their mean. The rest is replayed
in order from an empty queue.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from gym_dtd import _checks
from gym_dtd._checks import Array, UnstableError
from gym_dtd.agents.control.iteration import FEWEST_STEPS, Result, policy_iteration
from gym_dtd.bases import PowerBasis
from gym_dtd.envs.simulation import ModelSimulator
from gym_dtd.envs.speed_scaling import SpeedScalingEnv
from gym_dtd.policies import ConstantPolicy, LinearPolicy, Policy, SqrtPolicy

_STRETCH = 2**14
# The paper's two features, and a square for the long bursts of real workloads.
_BASIS = PowerBasis([2, 1.5, 1])


class Replayed(NamedTuple):
    """The mean cost, the longest queue, and the share of all work that was never served."""

    cost: float
    largest: float
    unserved: float


class Trial(NamedTuple):
    """A policy, and how it does on each part."""

    policy: Policy
    training: Replayed
    held_out: Replayed


class Workload:
    """The arguments are in the user's units. The attributes are in multiples of ``unit``."""

    def __init__(self, work: Array, energy_weight: float, max_speed: float | None) -> None:
        self.training_periods = 7 * len(work) // 10
        if self.training_periods < FEWEST_STEPS:
            raise ValueError(
                f"The trace has {len(work)} periods, too few to learn from and to test on. Use at "
                f"least {FEWEST_STEPS * 3 // 2}: a longer trace, or a shorter --period."
            )
        self.unit = float(work[: self.training_periods].mean())
        if not 0 < self.unit < np.inf:
            raise ValueError(
                f"The first {self.training_periods} periods have mean work {self.unit:g}, so there "
                "is nothing to learn from. Check --column."
            )
        self.max_speed = np.inf
        if max_speed is not None:
            self.max_speed = _checks.number("--max-speed", max_speed, 0, strict=True) / self.unit
            if self.max_speed <= 1:
                raise UnstableError(
                    f"The queue is unstable: work arrives at {self.unit:g} per period on average, "
                    f"and --max-speed is {max_speed:g}. Raise it above the arrival rate."
                )
        self.training, self.held_out = (
            SpeedScalingEnv(part / self.unit, energy_weight, self.max_speed)
            for part in np.split(work, [self.training_periods])
        )

    @functools.cached_property
    def baselines(self) -> dict[str, Trial]:
        """Return the policies to beat. The constant speed is the best one on the training part."""
        serve_all = self.try_out(LinearPolicy(-1.0))
        speed = self._best_constant_speed(serve_all.training.largest)
        return {
            "serve_all": serve_all,
            "constant_speed": self.try_out(ConstantPolicy(speed)),
            "sqrt_policy": self.try_out(SqrtPolicy(0.5)),
        }

    def try_out(self, policy: Policy) -> Trial:
        """Replay both parts under ``policy``."""
        return Trial(policy, _replay(self.training, policy), _replay(self.held_out, policy))

    def learn(self, iterations: int, callback: Callable[[Result], object]) -> Result:
        """Run policy iteration on the training part, from the better of two baselines."""
        # Not from the constant speed, which would stay as it is when the load grows.
        starts = self.baselines["serve_all"], self.baselines["sqrt_policy"]
        start = min(starts, key=lambda trial: trial.training.cost).policy
        return policy_iteration(
            self.training,
            start,
            _BASIS,
            iterations=iterations,
            steps=self.training_periods,
            callback=callback,
        )

    def _best_constant_speed(self, fastest: float) -> float:
        def cost(log_speed: float) -> float:
            return _replay(self.training, ConstantPolicy(np.exp(log_speed))).cost

        # A speed below the mean leaves work undone, and all above the largest arrival are alike.
        grid = np.linspace(0, np.log(min(fastest, self.max_speed)), 12)
        best = int(np.argmin([cost(point) for point in grid]))
        bounds = sorted(grid[[max(best - 1, 0), min(best + 1, len(grid) - 1)]])
        found = scipy.optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-4})
        return float(np.exp(found.x))


def _replay(env: SpeedScalingEnv, policy: Policy) -> Replayed:
    """Follow ``policy`` through one pass of a recording."""
    simulator, periods = ModelSimulator(env.model, [0]), env.model.noise.length
    assert periods
    total = largest = 0.0
    for start in range(0, periods, _STRETCH):
        states, _, info = simulator.advance(policy, min(_STRETCH, periods - start))
        total, largest = total + float(info["cost"].sum()), max(largest, float(states.max()))
    arrived = periods * env.model.noise.mean
    return Replayed(total / periods, largest, simulator.state[0, 0] / (arrived or 1))
