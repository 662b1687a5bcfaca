"""How often intervals from one run cover the limit, and what the control variate saves."""

import numpy as np

import gym_dtd as g

QUEUE, LINEAR = "gym_dtd/SpeedScaling-v0", "gym_dtd/LinearAR-v0"
BASIS, POLICY = g.PowerBasis([1.5, 1]), g.SqrtPolicy(0.5)

# The queue's limits are by quadrature, to ±0.001.
for name, env, critic, limit in (
    ("linear, ∇-LSTD(1)", LINEAR, g.GradLSTD(g.PowerBasis([2]), gamma=0.9), [1 / 0.559]),
    (
        "linear, LSTD(1)",
        LINEAR,
        g.LSTD(g.PowerBasis([0, 2]), gamma=0.9, lam=1),
        [9 / 0.559, 1 / 0.559],
    ),
    ("queue, ∇-LSTD(1)", QUEUE, g.GradLSTD(BASIS, policy=POLICY), [1.433, 0.100]),
    ("queue, ∇-LSTD(0)", QUEUE, g.GradLSTD(BASIS, policy=POLICY, lam=0), [1.393, 0.153]),
    ("queue, expected", QUEUE, g.ExpectedGradLSTD(BASIS, QUEUE, policy=POLICY), [1.393, 0.153]),
    ("queue, LSTD(0)", QUEUE, g.LSTD(BASIS, policy=POLICY), [1.688, -0.414]),
):
    settings = {"steps": 20_000, "runs": 1000, "seed": 0, "record": g.Critic.theta_interval}
    low, high = g.replicate(env, {name: critic}, **settings)[name].swapaxes(0, 1)
    print(f"{name}: 95% intervals cover", ((low <= limit) & (limit <= high)).mean(axis=0))

plain, controlled = [], []
for seed in range(1000):
    path = g.rollout(QUEUE, POLICY, steps=10_000, seed=seed)
    critic = g.GradLSTD(BASIS, policy=POLICY).fit(*path)
    plain.append(critic.average_cost)
    controlled.append(g.control_variate_cost(critic, QUEUE, path.obs).mean)
print(f"The control variate divides the variance by {np.var(plain) / np.var(controlled):.0f}")
