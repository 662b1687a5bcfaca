"""The critic of the Newton learner: the paper's recursion, run backwards along each path::

    g' = γ ((1 − λ) ∇h(x') + λ g_next)
    q = c_u + a_uᵀ g'
    g = c_x + a_xᵀ g' + f_xᵀ q

``g`` is the λ-return of ∇h at x, and ``q`` the slope of the cost-to-go in the action.
"""

from typing import NamedTuple

import numpy as np

from gym_dtd._checks import Array
from gym_dtd.agents.control.paths import Paths


class Returns(NamedTuple):
    """``g`` and ``g'`` (T, n, ℓ), and ``q`` (T, n, m), and the share of steps at the limit."""

    g: Array
    next_g: Array
    q: Array
    exploded: float


def lambda_returns(
    paths: Paths, f_x: Array, ahead: Array, gamma: float, lam: float, spread: Array, limit: float
) -> Returns:
    """``f_x`` (T, n, m, ℓ) is the policy's Jacobian, and ``ahead`` (T, n, ℓ) the critic's ∇h(x').

    A path that is cut off bootstraps, and one that terminates does not. Where nearby paths
    diverge, ``g · spread`` is kept within ``limit``.
    """
    discount = gamma * (paths.real & ~paths.terminated)[..., None]
    carried = discount * lam * paths.continues[..., None]
    next_g = (discount - carried) * ahead
    g, q, exploded = paths.c_x.copy(), paths.c_u.copy(), 0
    later = np.zeros_like(g[0])
    weights = np.square(spread / limit)
    for t in reversed(range(len(g))):
        next_g[t] += carried[t] * later
        row = next_g[t, :, None]
        q[t] += (row @ paths.a_u[t])[:, 0]
        later = g[t]
        later += (row @ paths.a_x[t] + q[t, :, None] @ f_x[t])[:, 0]
        sizes = np.square(later) @ weights
        if sizes.max() > 1:
            later /= np.sqrt(np.maximum(sizes, 1))[:, None]
            exploded += int((sizes > 1).sum())
    return Returns(g, next_g, q, exploded / paths.cost.size)
