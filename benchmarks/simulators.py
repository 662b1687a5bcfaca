"""optimize_policy beside PPO and SAC at equal wall time, on simulators that we did not write.

Run as `python benchmarks/simulators.py [TASK ...] [--learners ...] [--seeds ...] [--seconds S]`.
Each run has one thread, and appends a line to out/simulators.jsonl. `--report` prints medians.
The reactor needs `pip install pcgym`, and has PC-Gym's model-predictive oracle as a fourth learner.
"""

import argparse
import itertools
import json
import math
import time
import warnings
from collections import defaultdict
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from gym_dtd import ConvergenceWarning, FiniteDifferences, MujocoDerivatives, optimize_policy

RESULTS = Path(__file__).parents[1] / "out" / "simulators.jsonl"
FIRST_TEST_SEED = 10_000
# For each task, its id, and the number of episodes that score a policy. The reactor has no noise.
TASKS = {
    "pendulum": ("Pendulum-v1", 100),
    "reacher": ("Reacher-v5", 100),
    "pusher": ("Pusher-v5", 50),
    "swimmer": ("Swimmer-v5", 10),
    "cheetah": ("HalfCheetah-v5", 10),
    "reactor": (None, 1),
}

# The settings of rl-baselines3-zoo 2.9.2, for the latest version of each task that it lists. Where
# it lists none, a MuJoCo task gets its MuJoCo defaults, and so does the reactor.
ZOO_DEFAULTS = {"PPO": {"normalize": True}, "SAC": {"learning_starts": 10_000}}
ZOO = {
    ("PPO", "pendulum"): {
        **{"n_envs": 4, "n_steps": 1024, "gamma": 0.9, "learning_rate": 1e-3},
        **{"use_sde": True, "sde_sample_freq": 4},
    },
    ("PPO", "reacher"): {
        **{"normalize": True, "n_steps": 512, "batch_size": 32, "n_epochs": 5, "gamma": 0.9},
        **{"learning_rate": 1.04019e-4, "gae_lambda": 1.0, "clip_range": 0.3},
        **{"ent_coef": 7.52585e-8, "vf_coef": 0.950368, "max_grad_norm": 0.9},
    },
    ("PPO", "swimmer"): {
        **{"normalize": True, "n_envs": 4, "n_steps": 1024, "batch_size": 256, "gamma": 0.9999},
        **{"learning_rate": 6e-4, "gae_lambda": 0.98},
    },
    ("PPO", "cheetah"): {
        **{"normalize": True, "n_steps": 512, "batch_size": 64, "n_epochs": 20, "gamma": 0.98},
        **{"learning_rate": 2.0633e-5, "gae_lambda": 0.92, "clip_range": 0.1},
        **{"ent_coef": 4.01762e-4, "vf_coef": 0.58096, "max_grad_norm": 0.8},
        "policy_kwargs": {
            **{"log_std_init": -2, "ortho_init": False, "activation_fn": torch.nn.ReLU},
            "net_arch": {"pi": [256, 256], "vf": [256, 256]},
        },
    },
    ("SAC", "pendulum"): {"learning_rate": 1e-3},
    ("SAC", "swimmer"): {"learning_starts": 10_000, "gamma": 0.999},
    # Ten thousand random steps are a hundred of its episodes, and would take most of a short run.
    ("SAC", "reactor"): {},
}


def reactor_parameters():
    """Return the stirred tank of PC-Gym's quick start, whose set-point moves half way through."""
    return {
        "model": "cstr",
        "N": 100,
        "tsim": 25,
        "SP": {"Ca": [0.85] * 50 + [0.9] * 50},
        "x0": np.array([0.8, 330, 0.8]),
        "o_space": {"low": np.array([0.7, 300, 0.8]), "high": np.array([1, 350, 0.9])},
        "a_space": {"low": np.array([295]), "high": np.array([302])},
        "r_scale": {"Ca": 1e3},
    }


def make(task):
    """Return the task's own environment."""
    if task == "reactor":
        import pcgym

        return pcgym.make_env(reactor_parameters())
    return gym.make(TASKS[task][0])


def with_derivatives(task):
    """Return it with the info contract filled."""
    return (FiniteDifferences if task in ("pendulum", "reactor") else MujocoDerivatives)(make(task))


def score(task, act, episodes=None):
    """Return the mean return of ``act(obs)``, its standard error, and the seconds per action."""
    env, returns, waits = make(task), [], []
    for episode in range(episodes or TASKS[task][1]):
        (obs, _), total, ended = env.reset(seed=FIRST_TEST_SEED + episode), 0.0, False
        while not ended:
            start = time.perf_counter()
            action = act(obs)
            waits.append(time.perf_counter() - start)
            obs, reward, terminated, truncated, _ = env.step(action)
            total, ended = total + float(reward), terminated or truncated
        returns.append(total)
    stderr = np.std(returns, ddof=1) / math.sqrt(len(returns)) if len(returns) > 1 else 0.0
    return {"return": np.mean(returns), "stderr": stderr, "action_seconds": np.median(waits)}


def train_ours(task, seed, deadline, steps, gamma):
    """Return the policy that optimize_policy has at the deadline, and facts about the run."""
    env, latest = with_derivatives(task), []
    steps = steps or 10**7  # The deadline ends the run.

    def keep(finished):
        in_time = time.perf_counter() < deadline
        if in_time or not latest:
            latest[:] = [finished]
        return in_time

    with warnings.catch_warnings(
        record=True, action="always", category=ConvergenceWarning
    ) as caught:
        result = optimize_policy(env, steps=steps, gamma=gamma, seed=seed, callback=keep)
    last = result if time.perf_counter() < deadline else latest[0]
    facts = {"steps": last.steps, "converged": result.converged}
    return last.policy, facts | {"warnings": [str(warning.message) for warning in caught]}


class Deadline(BaseCallback):
    def __init__(self, deadline):
        super().__init__()
        self.deadline = deadline

    def _on_step(self):
        return time.perf_counter() < self.deadline


def train_peer(name, task, seed, deadline, steps):
    """Return the deterministic policy that PPO or SAC has at the deadline, and its steps."""
    settings = dict(ZOO.get((name, task), ZOO_DEFAULTS[name]))
    envs = DummyVecEnv([lambda: make(task)] * settings.pop("n_envs", 1))
    normalize = settings.pop("normalize", False)
    if normalize:
        envs = VecNormalize(envs, gamma=settings.get("gamma", 0.99))
    model = {"PPO": PPO, "SAC": SAC}[name]("MlpPolicy", envs, seed=seed, device="cpu", **settings)
    model.learn(steps or 10**9, Deadline(deadline))

    def act(obs):
        return model.predict(envs.normalize_obs(obs) if normalize else obs, deterministic=True)[0]

    return act, {"steps": model.num_timesteps}


def reactor_oracle():
    """Return PC-Gym's oracle, with its default horizon, as a policy for one episode."""
    from pcgym import make_env
    from pcgym.oracle import oracle

    parameters = reactor_parameters()
    controller = oracle(make_env, parameters).setup_mpc()[0]
    set_points = controller.p_fun  # It takes int() of an array, which NumPy 2.4 refuses.
    controller.p_fun = lambda now: set_points(now.item())
    controller.x0 = parameters["x0"][:2]
    controller.set_initial_guess()
    states, actions = parameters["o_space"], parameters["a_space"]

    def act(obs):
        state = states["low"] + (obs + 1) / 2 * (states["high"] - states["low"])
        cooling = controller.make_step(state[:2]).ravel()
        return 2 * (cooling - actions["low"]) / (actions["high"] - actions["low"]) - 1

    return act, {"steps": 0}


def run(task, learner, seed, seconds, steps=None, gamma=1.0):
    """Train within ``seconds``, or else for ``steps``, and return the scored result."""
    make(task).close()  # Imports are no part of the time.
    start, cpu = time.perf_counter(), time.process_time()
    deadline = math.inf if steps else start + seconds
    if learner == "oracle":
        act, facts = reactor_oracle()
    elif learner == "ours":
        act, facts = train_ours(task, seed, deadline, steps, gamma)
    else:
        act, facts = train_peer(learner, task, seed, deadline, steps)
    used = {"wall": time.perf_counter() - start, "cpu": time.process_time() - cpu}
    budget = f"{steps} steps" if steps else f"{seconds:g} s"
    budget += f", γ = {gamma:g}" * (learner == "ours" and gamma < 1)
    names = {"task": task, "learner": learner, "seed": seed, "budget": budget}
    return names | score(task, act) | used | facts


def report(path):
    """Print the latest result of each seed, summed up over the seeds."""
    groups = defaultdict(dict)
    for row in map(json.loads, path.read_text().splitlines()):
        groups[row["task"], row["budget"], row["learner"]][row["seed"]] = row
    print("| task | budget | learner | seeds | median return | worst | steps | µs per action |")
    print("|---" * 8 + "|")
    for names, rows in sorted(groups.items()):
        returns, steps, waits = (
            [row[key] for row in rows.values()] for key in ("return", "steps", "action_seconds")
        )
        figures = f"{np.median(returns):.4g} | {min(returns):.4g} | {np.median(steps):,.0f}"
        print(f"| {' | '.join(names)} | {len(rows)} | {figures} | {1e6 * np.median(waits):.0f} |")


def main():
    learners = ["ours", "PPO", "SAC", "oracle"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=", ".join(TASKS))
    parser.add_argument("--learners", nargs="+", choices=learners, default=learners)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--steps", type=int, help="a budget of steps, in place of seconds")
    parser.add_argument("--gamma", type=float, default=1.0, help="our discount")
    parser.add_argument("--out", type=Path, default=RESULTS)
    parser.add_argument("--report", action="store_true", help="run nothing, and print the table")
    options = parser.parse_args()
    if unknown := set(options.tasks) - set(TASKS):
        parser.error(f"There is no task {unknown.pop()!r}. Choose from {', '.join(TASKS)}.")
    torch.set_num_threads(1)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    tasks = [] if options.report else options.tasks or TASKS
    for task, seed, learner in itertools.product(tasks, options.seeds, options.learners):
        if learner != "oracle" or (task, seed) == ("reactor", options.seeds[0]):
            line = json.dumps(
                run(task, learner, seed, options.seconds, options.steps, options.gamma)
            )
            print(line, flush=True)
            with options.out.open("a") as file:
                print(line, file=file)
    report(options.out)


if __name__ == "__main__":
    main()
