"""A supply network as one JAX function, solved with no tuning. It needs the extra `jax`.

A factory feeds a warehouse, which feeds three stores. Customers who find no stock go elsewhere.
"""

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.spaces import Box

from gym_dtd import autodiff_env, optimize_policy

MEAN_DEMAND = np.array([4.0, 6.0, 10.0])


def period(x, u, demand):
    """Return the next state and the cost. `u` is the factory order and the stores' requests."""
    warehouse, from_factory, stores, on_trucks = jnp.split(x, [1, 3, 6])
    shipped = u[1:] * jnp.minimum(1, warehouse / jnp.maximum(u[1:].sum(), 1e-9))
    sold = jnp.minimum(stores, demand)
    warehouse, stores = warehouse - shipped.sum(), stores - sold
    cost = 0.3 * warehouse.sum() + stores.sum() + 9 * (demand - sold).sum()
    arrived = [warehouse + from_factory[:1], from_factory[1:], u[:1], stores + on_trucks, shipped]
    return jnp.concatenate(arrived), cost


env = autodiff_env(
    dynamics=lambda x, u, n: period(x, u, n)[0],
    cost=lambda x, u, n: period(x, u, n)[1],
    noise=lambda key: MEAN_DEMAND * jnp.exp(0.3 * jax.random.normal(key, (3,))),
    backend="jax",
    initial_state=np.full(9, 5.0),
    action_space=Box(0, 100, (4,), np.float64),
)
result = optimize_policy(env, steps=200_000, seed=0, progress_bar=True)

print(f"cost per period: {result.cost:.2f} ± {result.stderr:.2f}, converged: {result.converged}")
print("orders:", result.policy([25, 20, 20, 6, 9, 15, 4, 6, 10]).round(1))
