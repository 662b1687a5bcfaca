"""Slopes for actions that were clipped, by their bounds or by the environment.

A clipped action has no effect, so its slope is zero, and an actor that asks for too much would go
on doing so. It is given the slope that it would have had, wherever that leads back inside.
"""

import numpy as np

from gym_dtd._checks import Array, Mask
from gym_dtd.agents.control.fitting import Regression
from gym_dtd.agents.control.paths import Paths
from gym_dtd.agents.control.quadratic import or_one, variation
from gym_dtd.network import with_ones

_FEWEST_EXAMPLES = 6


def is_idle(steps: Paths) -> Mask:
    """Return where (N, m) an action moves neither the state nor the cost."""
    return ~steps.a_u.any(axis=1) & (steps.c_u == 0)


def as_if_applied(steps: Paths, q: Array, next_g: Array, idle: Mask) -> Array:
    """Return q (N, m), with idle actions given the derivatives of the steps where they counted.

    There ``a_u`` is the mean column, and ``c_u`` a regression on the state and the action.
    """
    q, z = q.copy(), np.hstack([steps.x, steps.drawn])
    z = with_ones((z - z.mean(axis=0)) / or_one(variation(z)))
    for j in np.flatnonzero(idle.any(axis=0) & ((~idle).sum(axis=0) >= _FEWEST_EXAMPLES)):
        live, dead = ~idle[:, j], idle[:, j]
        c_u = Regression.on(z[live], z.shape[1], 0.1).weights(steps.c_u[live, j])
        q[dead, j] = z[dead] @ c_u + next_g[dead] @ steps.a_u[live, :, j].mean(axis=0)
    return q


def inward(q: Array, side: Array, regression: Regression) -> Array:
    """Return q (N, m), less what would push an action further out on its clipped ``side`` (±1).

    The smoothed slope decides. To go by each slope's own sign would turn its noise into a push.
    """
    if not side.any():
        return q
    trend = regression.features @ regression.weights(q)
    return np.where((side == 0) | (side * trend > 0), q, 0.0)
