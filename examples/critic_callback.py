"""A ∇-LSTD critic watches an unmodified PPO, and reports the value function of its policy."""

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from gym_dtd import GradLSTD, PolynomialBasis
from gym_dtd.sb3 import CriticCallback

torch.set_num_threads(1)
env = make_vec_env("gym_dtd/LinearAR-v0", n_envs=4)  # x' = 0.7 x + u + n, at the cost x² + u².

# The policy keeps changing, so the critic remembers only about the last 500 steps of each.
critic = GradLSTD(PolynomialBasis(1, 2), gamma=1.0, lam=0.9, forgetting=1 - 1 / 500)
callback = CriticCallback(critic)
model = PPO("MlpPolicy", env, n_steps=128, n_epochs=5, gamma=0.9, seed=0, device="cpu")

curvatures = []
for _ in range(5):
    model.learn(2048, callback, reset_num_timesteps=False)
    curvatures.append(critic.theta[2])
    print(
        f"{model.num_timesteps:6} steps: h(x) ≈ {critic.theta[2]:.2f} x², "
        f"average cost {critic.average_cost:.2f} with exploration"
    )
print("Doing nothing gives 1.96 x², and the best policy 1.27 x².")
