"""Step the paper's queue, and learn the gradient of its value function on the way."""

import gymnasium as gym

from gym_dtd import LSTD, GradLSTD, PowerBasis, SqrtPolicy

env = gym.make("gym_dtd/SpeedScaling-v0")
policy = SqrtPolicy(0.5)  # min(x, 1 + 0.5 √x)
basis = PowerBasis([1.5, 1])  # h(x) = θ₁ x^1.5 + θ₂ x
critic = GradLSTD(basis, policy=policy, gamma=1.0, lam=1.0)
classical = LSTD(basis, gamma=1.0, lam=0.0)

obs, _ = env.reset(seed=0)
for _ in range(100_000):
    action = policy(obs)
    next_obs, reward, terminated, truncated, info = env.step(action)
    critic.update(obs, action, next_obs, reward, terminated, truncated, info)
    classical.update(obs, action, next_obs, reward, terminated, truncated, info)
    obs = env.reset()[0] if terminated or truncated else next_obs

# Neither fit is exact, and they project differently, so compare the errors and not the limits.
print(f"GradLSTD: theta = {critic.theta.round(3)} +/- {critic.stderr.round(3)}")
print(f"LSTD:     theta = {classical.theta.round(3)} +/- {classical.stderr.round(3)}")
print(f"Average cost: {critic.average_cost:.3f}")
print(f"Marginal cost of work at x = 4: {critic.gradient([4.0])[0]:.3f}")
