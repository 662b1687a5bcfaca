"""Slopes for actions that were clipped, by their bounds or by the environment.

A clipped action has no effect, so its slope is zero, and an actor that asks for too much would go
on doing so. It is given the slope that it would have had, wherever that leads back inside.
"""

import numpy as np

from gym_dtd._checks import Array, Mask
from gym_dtd.agents.control.fitting import Regression
from gym_dtd.agents.control.paths import Paths
from gym_dtd.agents.control.quadratic import or_one, variation
from gym_dtd.agents.control.returns import Returns
from gym_dtd.network import with_ones

_FEWEST_EXAMPLES = 6


def is_idle(steps: Paths, effect: Array) -> Mask:
    """Return where (N, m) an action does not move the state, unless it only ever moves the cost."""
    return ~steps.a_u.any(axis=1) & ((steps.c_u == 0) | effect.any(axis=0))


def effect(steps: Paths, earlier: Array) -> Array:
    """Return each column's mean of ``a_u`` (ℓ, m) where it is not zero, or else the earlier one."""
    counts = steps.a_u.any(axis=1).sum(axis=0)
    return np.where(counts > 0, steps.a_u.sum(axis=0) / np.maximum(counts, 1), earlier)


def as_if_applied(steps: Paths, returns: Returns, idle: Mask, effect: Array) -> Array:
    """Return ``q = c_u + a_uᵀ g'`` (N, m), with the derivatives that idle actions would have had.

    Their ``a_u`` is ``effect``, and their ``c_u`` a regression on the steps where they counted.
    """
    q = returns.q + idle * (returns.next_g @ effect)
    enough = (steps.c_u != 0).sum(axis=0) >= _FEWEST_EXAMPLES
    if (columns := np.flatnonzero((idle & (steps.c_u == 0)).any(axis=0) & enough)).size:
        z = np.hstack([steps.x, steps.drawn])
        z = with_ones((z - z.mean(axis=0)) / or_one(variation(z)))
        for j in columns:
            known = ~idle[:, j] | (steps.c_u[:, j] != 0)
            q[~known, j] += z[~known] @ Regression.on(z[known], 1e-3).weights(steps.c_u[known, j])
    return q


def inward(q: Array, side: Array, features: Array, damping: float) -> Array:
    """Return q (N, m), less what would push an action further out on its clipped ``side`` (±1).

    Its fit to ``features`` decides. To go by each slope's own sign would turn noise into a push.
    """
    if not side.any():
        return q
    trend = features @ Regression.on(features, damping).weights(q)
    return np.where((side == 0) | (side * trend > 0), q, 0.0)
