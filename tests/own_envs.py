"""Environments as users write them, with no derivatives."""

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box


class Plain(gym.Env):
    """``rule(x, u, rng)`` returns the next state and the cost."""

    def __init__(self, rule, start, actions=(-1.0, 1.0), lowest=-np.inf, dtype=np.float64):
        self.rule, self.start, self.dtype = rule, np.atleast_1d(start), dtype
        self.observation_space = Box(lowest, np.inf, self.start.shape, dtype)
        self.action_space = Box(*(np.array(side, dtype, ndmin=1) for side in actions), dtype=dtype)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.start.astype(self.dtype)
        return self.state.copy(), {}

    def step(self, action):
        state, cost = self.rule(self.state, action, self.np_random)
        self.state = np.asarray(state, self.dtype)
        return self.state.copy(), -float(cost), False, False, {}


def plain_queue(unit=1.0, **keywords):
    """The speed-scaling queue, with work measured so that arrivals have mean ``unit``."""

    def rule(x, u, rng):
        speed = np.clip(u, 0, np.minimum(x, 10 * unit))
        return x - speed + unit * rng.exponential(), x[0] + speed[0] ** 2 / (2 * unit)

    return Plain(rule, 0.0, (0.0, 10 * unit), **{"lowest": 0.0} | keywords)
