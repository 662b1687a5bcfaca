import runpy
from pathlib import Path

import numpy as np
from oracles import assert_within

from gym_dtd import LinearPolicy, exact_cost, exact_optimum


def run(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def test_step_with_a_critic():
    found = run("step_with_a_critic")
    critic = found["critic"]
    assert_within(critic.theta, (1.433, 0.100), critic.stderr, 0.001)
    assert np.all(found["classical"].stderr > 4 * critic.stderr)


def test_policy_iteration():
    assert 7.826 < run("policy_iteration")["cost"] < 1.003 * 7.827


def test_actor_critic():
    found = run("actor_critic")
    env = found["env"]
    assert exact_cost(env, LinearPolicy(found["gain"])) < 1.002 * exact_optimum(env).cost
