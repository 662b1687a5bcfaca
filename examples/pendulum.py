"""GradAC swings up Gymnasium's own pendulum, with derivatives from finite differences."""

import gymnasium as gym
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from gym_dtd import FiniteDifferences
from gym_dtd.sb3 import GradAC

torch.set_num_threads(1)  # The network is too small to gain from more.
env = FiniteDifferences(gym.make("Pendulum-v1"))

model = GradAC("MlpPolicy", env, gamma=0.98, seed=0).learn(15_000)

# The trained policy needs no derivatives.
test_envs = make_vec_env("Pendulum-v1", n_envs=50, seed=1)
mean_return, _ = evaluate_policy(model, test_envs, n_eval_episodes=100)
print(f"Mean return {mean_return:.0f}; doing nothing gives about -1200.")
print(f"{model.num_timesteps:,} steps took {env.extra_calls:,} extra simulator calls.")
