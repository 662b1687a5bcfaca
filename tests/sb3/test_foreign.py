"""Wrappers, policies and bounds that are not Stable-Baselines3's usual ones."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from numpy.testing import assert_allclose, assert_array_equal
from sb3_helpers import LINEAR
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnvWrapper, VecMonitor

from gym_dtd import GradLSTD, PolynomialBasis
from gym_dtd.sb3 import CriticCallback, TorchPolicy

X = np.linspace(-2, 2, 9)[:, None]


def small():
    return {"seed": 0, "policy_kwargs": {"net_arch": [8], "activation_fn": torch.nn.Tanh}}


class Passes(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


class Rescales(Passes):
    def step_wait(self):
        obs, *rest = self.venv.step_wait()
        obs *= 2
        return obs, *rest


class Damps(Passes):
    def step_async(self, actions):
        self.venv.step_async(actions / 2)


class Skips(Passes):
    def step(self, actions):
        super().step(actions)
        return super().step(actions)


def fitted(envs):
    critic = GradLSTD(PolynomialBasis(1, 2), gamma=0.9)
    model = PPO("MlpPolicy", envs, n_steps=16, batch_size=16, n_epochs=1, **small())
    model.learn(16, CriticCallback(critic))
    return critic.theta


def linear():
    return DummyVecEnv([lambda: gym.make(LINEAR)])


@pytest.mark.parametrize("kind", [Rescales, Damps, Skips])
def test_a_vec_wrapper_that_changes_a_step_is_named(kind):
    with pytest.raises(ValueError, match=f"The wrapper {kind.__name__} "):
        fitted(kind(VecMonitor(Passes(linear()))))


def test_a_harmless_vec_wrapper_changes_nothing():
    assert_array_equal(fitted(Passes(VecMonitor(Passes(linear())))), fitted(linear()))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_frame_skip_in_a_worker_is_named_and_the_worker_lives():
    envs = SubprocVecEnv([lambda: gym.wrappers.RepeatAction(gym.make(LINEAR), 2)], "fork")
    with pytest.raises(ValueError, match="RepeatAction takes 2 steps"):
        fitted(envs)
    assert envs.reset().shape == (1, 1)
    envs.close()


@pytest.mark.parametrize(("low", "high"), [(-1, 1.1), (0.1, 0.7), (295, 302.3), (-1e-3, 3e-3)])
def test_a_clipped_action_has_no_slope_whatever_its_float32_bounds(low, high):
    env = gym.make(LINEAR)
    env.unwrapped.action_space = Box(low, high, (1,), np.float32)
    model = TD3("MlpPolicy", env, buffer_size=10, **small())
    drawn = model.policy.unscale_action(np.float32([[-1], [-0.999], [0.999], [1]]))
    found, free = TorchPolicy(model).jacobian(X[:4], drawn), TorchPolicy(model).jacobian(X[:4])
    assert free.all()
    assert_allclose(found.ravel(), free.ravel() * [0, 1, 1, 0])


class Borrows(BasePolicy):
    """Holds SAC's actor and is no SACPolicy, like the policies of TQC and CrossQ."""

    def __init__(self, actor):
        super().__init__(actor.observation_space, actor.action_space, squash_output=True)
        self.inner = actor

    def _predict(self, observation, deterministic=False):
        return self.inner(observation, deterministic)


class Heteroscedastic(ActorCriticPolicy):
    def _get_action_dist_from_latent(self, latent):
        return self.action_dist.proba_distribution(self.action_net(latent), latent[:, :1] - 2)


class Uniform(Borrows):
    def _predict(self, observation, deterministic=False):
        noise = 0 if deterministic else torch.rand(len(observation), 1)
        return torch.tanh(observation.float() * (1 + noise))


def actor():
    return SAC("MlpPolicy", gym.make(LINEAR, max_action=2), buffer_size=10, **small()).actor


@pytest.mark.parametrize(
    "make", [lambda: Borrows(actor()), lambda: PPO(Heteroscedastic, LINEAR, **small()).policy]
)
def test_a_draw_holds_its_noise_fixed_in_any_gaussian_policy(make):
    policy = make()

    def draw(x):
        torch.manual_seed(1)
        return policy.predict(x)[0]

    slopes = (draw(X + 3e-3) - draw(X - 3e-3)) / 6e-3
    assert_allclose(TorchPolicy(policy).jacobian(X, draw(X))[..., 0], slopes, atol=5e-4)
    assert np.abs(TorchPolicy(policy).jacobian(X)[..., 0] - slopes).max() > 0.01


def test_any_other_noise_is_refused():
    with pytest.raises(ValueError, match="Uniform draws its actions"):
        TorchPolicy(Uniform(actor())).jacobian(X, X / 4)
