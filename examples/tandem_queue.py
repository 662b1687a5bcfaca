"""Speed scaling for two servers in tandem, written as a Model in plain NumPy.

Work joins the first queue, moves on to the second when served, and then leaves. Each step costs
the work waiting, plus energy that grows with the square of each server's speed.
"""

import numpy as np
import scipy.stats
from gymnasium.spaces import Box

import gym_dtd

ENERGY_WEIGHT = 4.0
# Column j says where the work that server j does comes from and goes to.
ROUTING = np.array([[-1.0, 0.0], [1.0, -1.0]])


class Tandem(gym_dtd.Model):
    def __init__(self):
        super().__init__(Box(0, np.inf, (2,)), Box(0, 10, (2,)), noise=scipy.stats.expon())

    def transition(self, x, u, arrival):  # One row for each transition.
        served = np.minimum(u, x)
        next_x = x + served @ ROUTING.T + arrival * [1, 0]
        cost = (x + ENERGY_WEIGHT / 2 * served**2).sum(axis=1)
        # A server's work follows its speed, unless its queue runs out.
        by_u, by_x = u <= x, u > x
        a_x, a_u = np.eye(2) + ROUTING * by_x[:, None], ROUTING * by_u[:, None]
        c_x, c_u = 1 + ENERGY_WEIGHT * served * by_x, ENERGY_WEIGHT * served * by_u
        return next_x, cost, a_x, a_u, c_x, c_u


env = gym_dtd.model_env(Tandem())
gym_dtd.check_derivatives(env, steps=20)

# Start by serving a third of each queue at every step.
start = gym_dtd.LinearPolicy(-1 / 3)
basis = gym_dtd.PolynomialBasis(2, 2)
result = gym_dtd.policy_iteration(env, start, basis, iterations=3, steps=1000, seed=0)
for number, iteration in enumerate(result.history):
    print(f"Iteration {number}: average cost {iteration.cost:.2f} ± {iteration.stderr:.2f}")

for queues in ([1.0, 1.0], [4.0, 1.0], [1.0, 4.0]):
    first, second = np.minimum(result.policy(queues), queues)
    print(f"Queues {queues}: speeds {first:.2f} and {second:.2f}")

# Can the derivatives be trusted under the new policy?
path = gym_dtd.rollout(env, result.policy, steps=2000, seed=1)
critic = gym_dtd.GradLSTD(basis, policy=result.policy).fit(*path)
diagnosis = gym_dtd.diagnose(critic, path)
print(diagnosis)

# The model gives the mean of the next state's value, and with it a sharper estimate of the cost.
estimate = gym_dtd.control_variate_cost(critic, env, path.obs)
print(f"Average cost {estimate.mean:.2f} ± {estimate.stderr:.2f}")
