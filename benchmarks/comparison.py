"""GradAC beside PPO and SAC, in steps and in wall time. See docs/comparison.md.

Run as `python benchmarks/comparison.py [PROBLEM ...] [--jobs 2]`, then `comparison_report.py`.
Each run has one thread and writes its own file, so an interrupted comparison resumes.
"""

import argparse
import json
import math
import time
from pathlib import Path

import gymnasium as gym
import joblib
import numpy as np
import torch
from control_problems import problems
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from gym_dtd.sb3 import GradAC, TorchPolicy

SEEDS = (100, 101, 102, 103, 104)  # None of these was used to choose any setting.
# The peers get ten times GradAC's time to the mark. On these problems the first three seeds get
# at least this many seconds, for the figures.
LONG_RUNS = {"queue-1": 40, "queue-10": 40, "linear": 40, "lost-sales-9-4": 40}
CHECKPOINT_RATIO = 1.4


def build(problem, algorithm, seed):
    """Return a model, and its deterministic policy in the problem's own units."""
    if algorithm == "GradAC":
        model = GradAC("MlpPolicy", problem.make(), seed=seed)
        return model, TorchPolicy(model)

    low, high = problem.peer_actions

    def unscale(action):
        return low + (high - low) * (action + 1) / 2

    def make():
        env = problem.make()
        unit = gym.spaces.Box(-1, 1, env.action_space.shape)
        return gym.wrappers.TransformAction(env, unscale, unit)

    gamma = problem.peer_gamma
    envs = VecNormalize(DummyVecEnv([make] * (8 if algorithm == "PPO" else 1)), gamma=gamma)
    if algorithm == "PPO":
        kind, settings = PPO, {"n_steps": 256, "batch_size": 256}
        settings["policy_kwargs"] = {"log_std_init": -1}
    else:
        kind, settings = SAC, {"policy_kwargs": {"net_arch": [64, 64]}}
    model = kind(
        "MlpPolicy", envs, gamma=gamma, learning_rate=1e-3, seed=seed, device="cpu", **settings
    )
    scaled = TorchPolicy(model)
    return model, lambda x: problem.peer_help(x, unscale(scaled(x)))


class Curve(BaseCallback):
    """Scores the policy between updates, with the clocks stopped, and ends the run on time."""

    def __init__(self, problem, policy, seconds, seconds_past_mark):
        super().__init__()
        self.problem, self.policy = problem, policy
        self.seconds, self.seconds_past_mark = seconds, seconds_past_mark
        self.points, self.next_step = [], 500
        self.start = self.clocks()

    @staticmethod
    def clocks():
        return np.array([time.perf_counter(), time.process_time()])

    def _on_rollout_start(self):
        if self.model.num_timesteps >= self.next_step:
            self.next_step = CHECKPOINT_RATIO * self.model.num_timesteps
            self.measure(precise=False)

    def _on_step(self):
        return time.perf_counter() - self.start[0] < self.seconds

    def _on_training_end(self):
        self.measure(precise=True)

    def measure(self, precise):
        problem, elapsed = self.problem, self.clocks() - self.start
        score, error = problem.score(problem, self.policy, precise)
        if not precise and abs(score - problem.mark) < 3 * error:
            score, error = problem.score(problem, self.policy, True)
        if score <= problem.mark:
            self.seconds = min(self.seconds, self.seconds_past_mark)
        point = {"steps": self.model.num_timesteps, "wall": elapsed[0], "cpu": elapsed[1]}
        self.points.append(point | {"score": score, "error": error})
        self.start = self.clocks() - elapsed


def first_at_mark(problem, run):
    """Return the first checkpoint that meets the mark, or None."""
    reached = (point for point in run["points"] if point["score"] <= problem.mark)
    return next(reached, None)


def train(name, algorithm, seed, folder, seconds=math.inf, seconds_past_mark=math.inf):
    file, problem = folder / f"{name}_{algorithm}_{seed}.json", problems()[name]
    if not file.exists():
        build(problem, algorithm, 0)[0].learn(128)  # Imports and compilation are not timed.
        model, policy = build(problem, algorithm, seed)
        curve = Curve(problem, policy, seconds, seconds_past_mark)
        model.learn(problem.steps if algorithm == "GradAC" else 10**9, curve)
        run = {"problem": name, "algorithm": algorithm, "seed": seed, "points": curve.points}
        file.write_text(json.dumps(run))
        print(name, algorithm, seed, {k: round(float(v), 2) for k, v in curve.points[-1].items()})
    return json.loads(file.read_text())


def compare(name, seed, folder, algorithms):
    torch.set_num_threads(1)
    problem, long = problems()[name], seed in SEEDS[:3]
    ours = train(name, "GradAC", seed, folder)
    reached = first_at_mark(problem, ours) or ours["points"][-1]
    least = long * LONG_RUNS.get(name, 0)
    for algorithm in algorithms:
        train(name, algorithm, seed, folder, max(10 * reached["wall"], least), least)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join(problems())}")
    parser.add_argument("--algorithms", nargs="+", default=["GradAC", "PPO", "SAC"])
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("out/comparison"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    joblib.Parallel(options.jobs, batch_size=1)(
        joblib.delayed(compare)(name, seed, options.out, options.algorithms)
        for name in options.problems or problems()
        for seed in options.seeds
    )
