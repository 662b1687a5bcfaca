"""A copy of an environment behaves as the original does now, and shares nothing with it."""

import pickle
import random
import threading

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import gym_dtd as g
from gym_dtd.envs.copying import Blueprint


class Decay(gym.Env):
    observation_space = action_space = Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, a=0.2):
        self.a, self.state = a, np.ones(1)
        self.drift = lambda: self.a * self.state
        self.noise = self.normal

    def normal(self):
        return self.np_random.normal()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.ones(1)
        return self.state.copy(), {}

    def step(self, action):
        self.state = self.drift() + self.noise()
        return self.state.copy(), -(self.state[0] ** 2), False, False, {}


class Rebuilt(Decay, gym.utils.EzPickle):
    def __init__(self, a=0.2):
        gym.utils.EzPickle.__init__(self, a)
        super().__init__(a)


class Locked(Rebuilt):
    def __init__(self, a=0.2):
        super().__init__(a)
        self.lock = threading.Lock()


def walk(env, steps):
    return [env.step(np.zeros(env.action_space.shape))[0] for _ in range(steps)]


@given(
    kind=st.sampled_from([Decay, Rebuilt, Locked]),
    a=st.floats(-1, 1),
    steps=st.integers(0, 3),
    wrap=st.sampled_from([gym.Wrapper, gym.wrappers.NormalizeObservation]),
    is_sent=st.booleans(),
)
def test_a_copy_carries_on_as_the_original_would(kind, a, steps, wrap, is_sent):
    env = wrap(kind())
    env.reset(seed=0)
    env.unwrapped.a = a
    walk(env, steps)
    blueprint = Blueprint(env)
    if is_sent:
        blueprint = pickle.loads(cloudpickle.dumps(blueprint))
    first, original, second = walk(blueprint(), 3), walk(env, 3), walk(blueprint(), 3)
    assert_array_equal(first, original)
    assert_array_equal(second, original)


def test_an_edited_robot_is_copied_with_its_edit():
    pytest.importorskip("mujoco")
    env = g.MujocoDerivatives(gym.make("InvertedPendulum-v5"))
    env.unwrapped.model.opt.gravity[0] = 5.0
    env.reset(seed=0)
    walk(env, 1)
    np.testing.assert_allclose(walk(Blueprint(env)(), 2), walk(env, 2), atol=1e-12)


def average_costs(env):
    critics = {"c": g.LSTD(g.PolynomialBasis(1, 2), gamma=0.9)}
    settings = {"steps": 20, "runs": 8, "seed": 0, "record": lambda critic: critic.average_cost}
    return g.replicate(env, critics, **settings)["c"]


@pytest.mark.parametrize(
    "draw",
    [np.random.default_rng(0).normal, np.random.RandomState(0).randn, random.Random(0).gauss],
)
def test_runs_differ_and_repeat_where_reset_does_not_seed_the_noise(draw):
    env = Decay()
    env.noise = draw
    assert len(np.unique(average_costs(env))) == 8
    assert_array_equal(average_costs(env), average_costs(env))


def test_a_function_that_always_returns_one_environment():
    env = Decay()
    assert_array_equal(average_costs(lambda: env), average_costs(Decay))


def test_what_cannot_be_pickled_must_copy_itself():
    class Copies(Decay):
        def __deepcopy__(self, memo):
            return Decay(self.a)

    stuck, able = Decay(), Copies()
    stuck.lock = able.lock = threading.Lock()
    assert_array_equal(average_costs(able), average_costs(Decay))
    with pytest.raises(TypeError, match=r"cannot be copied.*function that makes it"):
        average_costs(stuck)
