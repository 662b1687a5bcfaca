"""Dynamic speed scaling: a queue that trades delay against energy."""

import math
import warnings
from typing import Any

import numpy as np

from gym_dtd import _checks
from gym_dtd._checks import Array, UnstableError
from gym_dtd._jit import formula
from gym_dtd.envs.env import ModelEnv
from gym_dtd.envs.model import Model
from gym_dtd.envs.noise import Exponential, Geometric, Noise, as_noise
from gym_dtd.envs.vector import vectorised


class SpeedScalingModel(Model):
    """See :class:`SpeedScalingEnv`."""

    def __init__(self, arrivals: Any, energy_weight: float, max_speed: float | None) -> None:
        named: dict[str, type[Noise]] = {"exponential": Exponential, "geometric": Geometric}
        self.noise = as_noise("arrivals", arrivals, named)
        self.energy_weight = _checks.number("energy_weight", energy_weight, 0)
        self.max_speed = math.inf
        if max_speed not in (None, math.inf):
            self.max_speed = _checks.number("max_speed", max_speed, 0, strict=True)
        self.parameters = (self.energy_weight, self.max_speed)
        self.state_names, self.scale = ["workload"], 10 * (self.noise.mean or 1)
        super().__init__(1, 0.0, np.zeros(1), np.full(1, self.max_speed))

    @staticmethod
    @formula
    def transition(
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
        energy_weight, max_speed = parameters
        workload, request = x[0], u[0]
        limit = min(workload, max_speed)
        speed = min(max(request, 0.0), limit)
        speed_u = 1.0 if (request >= 0) & (request <= limit) else 0.0
        speed_x = 1.0 if (request > limit) & (workload < max_speed) else 0.0
        next_x[0] = workload - speed + noise[0]
        a_x[0, 0] = 1 - speed_x
        a_u[0, 0] = 0.0 - speed_u
        c_x[0] = 1 + energy_weight * speed * speed_x
        c_u[0] = energy_weight * speed * speed_u
        return workload + 0.5 * energy_weight * speed * speed

    def greedy_speeds(self, remaining: Array, slope: Array) -> tuple[Array, Array]:
        """Return workloads x and the speeds u that minimise ``w u²/2 + V(x − u)``.

        ``slope`` is V′ at the workloads ``remaining``, which rise from 0. The minimum has
        ``w u = V′(y)`` with ``y = x − u``, so ``x = y + u`` and no search is needed.
        """
        # V is convex, so a slope that falls is an error of the fit.
        speeds = np.maximum.accumulate(slope) / (self.energy_weight or 1e-9 / self.scale)
        speeds = np.clip(speeds, 0, self.max_speed)
        # Below the first speed, all the work is served.
        workloads, first = np.unique(np.r_[0, remaining + speeds], return_index=True)
        return workloads, np.r_[0, speeds][first]

    def require_stable(self, policy: Any, gamma: float) -> None:
        """The queue is stable if a long one is served faster than work arrives."""
        if gamma < 1:  # It grows at most linearly, so the discounted cost is finite.
            return
        long_queues = self.scale * np.array([[1e2], [1e5], [1e8]])
        self.require_capacity(self.max_speed, "max_speed")
        self.require_capacity(max(float(policy(long_queues).max()), 0.0), "the policy's top speed")

    def require_capacity(self, speed: float, name: str) -> None:
        """Raise ``UnstableError`` unless ``speed`` outruns the arrivals."""
        if speed <= self.noise.mean:
            raise UnstableError(
                f"The queue is unstable: work arrives at {self.noise.mean:g} per step on average, "
                f"and {name} is {speed:g}. Raise it above the arrival rate."
            )


class SpeedScalingEnv(ModelEnv):
    """``gym_dtd/SpeedScaling-v0``: choose how fast a processor works off its queue.

    Dynamics:
        ``x' = x − u + n``, with the speed ``u`` clipped to ``[0, min(x, max_speed)]``.
    Observation:
        The workload ``x ≥ 0``, of shape (1,). It starts at 0.
    Action:
        The speed, of shape (1,).
    Cost:
        ``x + energy_weight · u²/2``. The reward is its negative.
    Episode end:
        It never terminates. ``gym.make`` truncates after 1,000 steps.
    Arguments:
        ``arrivals`` is ``"exponential"`` or ``"geometric"`` (both of mean 1), a frozen SciPy
        distribution, or an array to replay. ``max_speed=None`` lifts the cap.
    """

    def __init__(
        self,
        arrivals: Any = "exponential",
        energy_weight: float = 1.0,
        max_speed: float | None = 10.0,
        render_mode: str | None = None,
    ) -> None:
        model = SpeedScalingModel(arrivals, energy_weight, max_speed)
        super().__init__(model, render_mode)
        try:
            model.require_capacity(model.max_speed, "max_speed")
        except UnstableError as overload:  # Still a valid problem over a finite horizon.
            warnings.warn(str(overload), RuntimeWarning, stacklevel=2)


make_vector = vectorised(SpeedScalingEnv)
