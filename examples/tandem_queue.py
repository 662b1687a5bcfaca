"""Speed scaling for two servers in tandem, written in JAX and improved from its own derivatives.

Work joins the first queue, moves on to the second when served, and then leaves. Each step costs
the work waiting, plus energy that grows with the square of each server's speed.
"""

import jax
import jax.numpy as jnp
from gymnasium.spaces import Box

import gym_dtd

ENERGY_WEIGHT = 4.0


def service(x, u):
    return jnp.minimum(u, x)


def dynamics(x, u, arrival):
    served = service(x, u)
    return x - served + jnp.stack([arrival[0], served[0]])


def cost(x, u, arrival):
    served = service(x, u)
    return x.sum() + ENERGY_WEIGHT / 2 * served @ served


env = gym_dtd.autodiff_env(
    dynamics,
    cost,
    jax.random.exponential,
    backend="jax",
    initial_state=[0.0, 0.0],
    observation_space=Box(0, jnp.inf, (2,)),
    action_space=Box(0, 10, (2,)),
)

# Start by serving a third of each queue at every step.
start = gym_dtd.LinearPolicy(-1 / 3)
basis = gym_dtd.PolynomialBasis(2, 2)
result = gym_dtd.policy_iteration(env, start, basis, iterations=3, steps=1000, seed=0)
for number, iteration in enumerate(result.history):
    print(f"Iteration {number}: average cost {iteration.cost:.2f} ± {iteration.stderr:.2f}")

for queues in ([1.0, 1.0], [4.0, 1.0], [1.0, 4.0]):
    first, second = service(jnp.array(queues), result.policy(queues))
    print(f"Queues {queues}: speeds {first:.2f} and {second:.2f}")

# Can the derivatives be trusted under the new policy?
path = gym_dtd.rollout(env, result.policy, steps=2000, seed=1)
critic = gym_dtd.GradLSTD(basis, policy=result.policy).fit(*path)
diagnosis = gym_dtd.diagnose(critic, path)
print(diagnosis)
