"""GradAC learns to order stock that arrives four periods late, and beats every base-stock level."""

import gymnasium as gym
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from gym_dtd import BaseStockPolicy, rollout
from gym_dtd.sb3 import GradAC

torch.set_num_threads(1)  # The network is too small to gain from more.
env = gym.make("gym_dtd/LostSales-v0", lead_time=4, penalty=4)

model = GradAC("MlpPolicy", env, seed=0).learn(8000)
model.save("inventory")

model = GradAC.load("inventory")
test_envs = make_vec_env(lambda: gym.make(env.spec), n_envs=20, seed=1)
episode_reward, _ = evaluate_policy(model, test_envs, n_eval_episodes=20)
cost = -episode_reward / env.spec.max_episode_steps

base_stock_cost = min(
    -rollout(env, BaseStockPolicy(level), steps=20_000, seed=1).reward.mean()
    for level in range(15, 35)
)
print(f"Cost of a period: GradAC {cost:.2f}, best base stock {base_stock_cost:.2f}, optimum 4.73")
print(
    "Order with 3 on hand and 4, 5 and 4 on the way:",
    model.predict([3, 4, 5, 4], deterministic=True)[0],
)
