"""Three problems of other families, which played no part in choosing the learner's defaults."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from textbook import Problem, gaussian


def growth(alpha=0.6):
    """Brock and Mirman's economy: consume a share of output, and the rest is next year's capital.

    With logarithmic utility and no discount, it is best to consume the share 1 − α.
    """

    def step(x, u, n):
        return (x * (1 - u)) ** alpha * jnp.exp(0.2 * n), -jnp.log(x * u)[0]

    bounds = np.full(1, 0.01), np.full(1, 0.99)
    return Problem(step, gaussian(1), np.ones(1), *bounds, lambda x: jnp.full(1, 1 - alpha))


def uncertain_gains(size=8, inputs=3):
    """A linear system whose matrices have 20% and 50% of noise, so certainty equivalence fails."""
    rng = np.random.default_rng(3)
    a, b = rng.normal(size=(size, size)), rng.normal(size=(size, inputs))
    a, p = a / max(abs(np.linalg.eigvals(a))), np.eye(size)
    for _ in range(2000):
        gain = np.linalg.solve(np.eye(inputs) + 1.25 * b.T @ p @ b, b.T @ p @ a)
        p = np.eye(size) + 1.04 * a.T @ p @ a - a.T @ p @ b @ gain
        p = (p + p.T) / 2

    def step(x, u, n):
        return (1 + 0.2 * n[0]) * a @ x + (1 + 0.5 * n[1]) * b @ u + n[2:], x @ x + u @ u

    high = np.full(inputs, 200.0)
    return Problem(step, gaussian(size + 2), np.zeros(size), -high, high, lambda x: -gain @ x)


def reservoir(capacity=8.0):
    """Release water for a demand of 1.5, with a mean inflow of 1.3. What does not fit is spilt."""

    def step(x, u, inflow):
        release = jnp.minimum(u, x)
        return jnp.minimum(x - release + inflow, capacity), ((1.5 - release) ** 2)[0]

    # Relative value iteration on a grid, over the water that is kept.
    levels, values = np.linspace(0, capacity, 801), np.zeros(801)
    inflows = scipy.stats.lognorm(0.8, scale=1.3 / np.exp(0.32)).ppf(np.arange(0.5, 200) / 200)
    releases = levels[:, None] - levels
    costs = np.where(releases >= 0, (1.5 - releases) ** 2, np.inf)
    for _ in range(300):
        totals = costs + np.interp(levels[:, None] + inflows, levels, values).mean(axis=1)
        values = totals.min(axis=1) - totals.min()
    best = levels - levels[totals.argmin(axis=1)]

    def inflow(key):
        return 1.3 * jnp.exp(0.8 * jax.random.normal(key, (1,)) - 0.32)

    bounds = np.zeros(1), np.full(1, capacity)
    return Problem(step, inflow, np.full(1, 4.0), *bounds, lambda x: jnp.interp(x, levels, best))


HELD_OUT = {"growth": growth, "uncertain-gains": uncertain_gains, "reservoir": reservoir}
