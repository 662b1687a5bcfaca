"""Improve a speed-scaling policy where energy is dear, and compare it with the exact optimum."""

import gymnasium as gym

from gym_dtd import PowerBasis, SqrtPolicy, exact_cost, exact_optimum, policy_iteration

env = gym.make("gym_dtd/SpeedScaling-v0", energy_weight=10)
result = policy_iteration(
    env, SqrtPolicy(0.5), PowerBasis([1.5, 1]), iterations=5, steps=2000, seed=0
)

for k, entry in enumerate(result.history):
    print(f"Iteration {k}: cost {entry.cost:.3f} +/- {entry.stderr:.3f}")

cost, optimum = exact_cost(env, result.policy), exact_optimum(env)
print(f"Learned {cost:.4f}, optimal {optimum.cost:.4f}")
for workload in (1.0, 2.0, 4.0, 8.0):
    learned, best = result.policy([workload])[0], optimum.policy([workload])[0]
    print(f"Workload {workload:g}: speed {learned:.2f}, optimal {best:.2f}")
