"""The vector environments, and critics fed by any vector environment."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from hypothesis import given
from hypothesis import strategies as st
from oracles import GAIN, INVENTORY, LINEAR, QUEUE, SYSTEM

from gym_dtd import LSTD, GradLSTD, LinearPolicy, PolynomialBasis, PowerBasis, SqrtPolicy

POLICY = LinearPolicy(GAIN)
RECORDED = np.random.default_rng(0).exponential(size=11)


def critics():
    basis = PolynomialBasis(3, 2)
    return [GradLSTD(basis, policy=POLICY, lam=0.8), LSTD(basis, lam=0.6), LSTD(basis, gamma=0.9)]


def drive(envs, policy, steps):
    """Yield the arguments of ``update``."""
    obs, _ = envs.reset(seed=0)
    for _ in range(steps):
        action = policy(obs)
        next_obs, reward, terminated, truncated, info = envs.step(action)
        yield obs, action, next_obs, reward, terminated, truncated, info
        obs, done = next_obs, terminated | truncated
        if envs.metadata["autoreset_mode"] is AutoresetMode.DISABLED and done.any():
            obs, _ = envs.reset(options={"reset_mask": done})


def assert_same(got, wanted):
    if isinstance(wanted, dict):
        assert got.keys() == wanted.keys()
        for key in wanted:
            assert_same(got[key], wanted[key])
    elif isinstance(wanted, tuple) or wanted.dtype == object:
        for pair in zip(got, wanted, strict=True):
            if pair[1] is not None:
                assert_same(*pair)
    else:
        assert got.dtype == wanted.dtype
        np.testing.assert_allclose(got, wanted)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("name", "keywords"), [(QUEUE, "arrivals"), (INVENTORY, "demand")])
def test_native_version_equals_gymnasiums_own(mode, name, keywords):
    settings = {keywords: RECORDED, "max_episode_steps": 4}
    native = gym.make_vec(name, 3, autoreset_mode=mode, **settings)
    looped = gym.make_vec(name, 3, "sync", vector_kwargs={"autoreset_mode": mode}, **settings)
    assert not isinstance(native, gym.vector.SyncVectorEnv)
    assert native.observation_space == looped.observation_space
    runs = [
        drive(envs, lambda obs: obs[:, :1] * [[0.2], [0.7], [2]], 30) for envs in (native, looped)
    ]
    for got, wanted in zip(*runs, strict=True):
        assert_same(got, wanted)


def test_native_version_is_seeded_limited_and_renders():
    first, second = ([*drive(gym.make_vec(QUEUE, 2), SqrtPolicy(), 1000)] for _ in range(2))
    assert_same(first[-1], second[-1])
    assert first[-1][5].all() and not first[-2][5].any()
    assert first[0][2][0] != first[0][2][1]
    envs = gym.make_vec(LINEAR, 2, render_mode="rgb_array")
    envs.reset(seed=0)
    assert [frame.shape[2] for frame in envs.render()] == [3, 3]


class Stops(gym.Wrapper):
    def step(self, action):
        obs, reward, _, truncated, info = self.env.step(action)
        return obs, reward, bool(obs[0] > 2), truncated, info


class Logs(gym.Wrapper):
    """Keeps the real transitions, as the single environment made them."""

    def __init__(self, env):
        super().__init__(env)
        self.log = []

    def reset(self, **keywords):
        self.obs, info = self.env.reset(**keywords)
        return self.obs, info

    def step(self, action):
        step = self.env.step(action)
        self.log.append((self.obs, action, *step))
        self.obs = step[0]
        return step


def logged(limit, stops):
    env = gym.make(LINEAR, max_episode_steps=limit, **SYSTEM)
    return Logs(Stops(env) if stops else env)


def assert_fitted_to_logs(fitted, envs):
    for critic, reference in zip(fitted, critics(), strict=True):
        for env in envs:
            for step in env.log:
                reference.update(*step)
        assert critic.steps == reference.steps == sum(len(env.log) for env in envs)
        np.testing.assert_allclose(critic.theta, reference.theta, atol=1e-9)
        np.testing.assert_allclose(critic.value(np.ones(3)), reference.value(np.ones(3)))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    ("limits", "stops"), [((7, 7, 7), False), ((5, 9, 1), False), ((9, 9), True), ((6,), True)]
)
def test_every_autoreset_mode_gives_the_statistics_of_the_real_transitions(mode, limits, stops):
    makers = [lambda limit=limit: logged(limit, stops) for limit in limits]
    envs = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    steps, stepped, whole = [*drive(envs, POLICY, 150)], critics(), critics()
    *arrays, infos = zip(*steps, strict=True)
    for online, offline in zip(stepped, whole, strict=True):
        for step in steps:
            online.update(*step)
        offline.fit(*map(np.array, arrays), infos)
    assert_fitted_to_logs(stepped, envs.envs)
    assert_fitted_to_logs(whole, envs.envs)


def test_stable_baselines_steps_give_the_same_statistics():
    from stable_baselines3.common.vec_env import DummyVecEnv

    envs, fitted = DummyVecEnv([lambda: logged(7, True), lambda: logged(5, False)]), critics()
    envs.seed(0)
    obs = envs.reset()
    for _ in range(150):
        next_obs, reward, done, infos = envs.step(action := POLICY(obs))
        for critic in fitted:
            exact = [-info["cost"] for info in infos]  # SB3 rounds rewards to float32.
            rewards = reward if isinstance(critic, GradLSTD) else exact
            critic.update(obs, action, next_obs, rewards, done, False, infos)
        obs = next_obs
    assert_fitted_to_logs(fitted, envs.envs)


def test_classical_critics_skip_dummy_steps_of_other_kinds():
    envs = gym.make_vec(QUEUE, 4, max_episode_steps=5)
    critic = LSTD(PowerBasis([1]))
    for step in drive(gym.wrappers.vector.TransformReward(envs, lambda r: r - 1), SqrtPolicy(), 60):
        critic.update(*step)
    assert critic.steps == 4 * 50
    env, critic = (
        gym.wrappers.Autoreset(gym.make(QUEUE, max_episode_steps=5)),
        LSTD(PowerBasis([1])),
    )
    obs, _ = env.reset(seed=0)
    for _ in range(60):
        critic.update(obs, None, *(step := env.step(np.ones(1))))
        obs = step[0]
    assert critic.steps == 50


def test_an_integer_batch_is_refused():
    step = next(drive(gym.make_vec(QUEUE, 2), SqrtPolicy(), 1))
    step[6]["jacobian"] = step[6]["jacobian"].astype(int)
    with pytest.raises(ValueError, match=r"jacobian.*dtype int"):
        GradLSTD(PowerBasis([1.5, 1]), policy=SqrtPolicy()).update(*step)


def test_an_environment_without_derivatives_is_not_taken_for_a_dummy_step():
    step = next(drive(gym.make_vec(QUEUE, 2), SqrtPolicy(), 1))
    assert not step[3].any()
    with pytest.raises(ValueError, match="info has no"):
        GradLSTD(PowerBasis([1.5, 1]), policy=SqrtPolicy()).update(*step[:6], {})


def test_steps_without_derivatives_or_rewards_are_refused_by_the_second():
    critic = GradLSTD(PowerBasis([1.5, 1]), policy=SqrtPolicy())
    x = np.array([[1.0], [2.0]])
    critic.update(x, x, x + 1, np.zeros(2), False, False, {})
    with pytest.raises(ValueError, match="info has no"):
        critic.update(x + 1, x, x + 2, np.zeros(2), False, False, {})
    assert critic.steps == 0


@pytest.mark.parametrize("vectorization", ["vector_entry_point", "sync"])
def test_a_critic_may_start_or_start_afresh_at_a_dummy_step(vectorization):
    envs = gym.make_vec(LINEAR, 3, vectorization, max_episode_steps=20, **SYSTEM)
    steps = [*drive(envs, POLICY, 41)]
    assert not steps[20][6]
    for restarted, reference in zip(critics(), critics(), strict=True):
        for step in steps[:20]:
            restarted.update(*step)
        restarted.forget(0)
        for step in steps[20:]:
            restarted.update(*step)
        for step in steps[21:]:
            reference.update(*step)
        assert restarted.steps == reference.steps == 60
        np.testing.assert_allclose(restarted.theta, reference.theta)

    stepped, whole, reference = (critics()[0] for _ in range(3))
    for step in steps[20:]:
        stepped.update(*step)
    for critic, start in (whole, 20), (reference, 21):
        *arrays, infos = zip(*steps[start:], strict=True)
        critic.fit(*map(np.array, arrays), infos)
    assert stepped.steps == whole.steps == 60
    np.testing.assert_allclose([stepped.theta, whole.theta], [reference.theta] * 2, atol=1e-9)


@given(seeds=st.lists(st.none() | st.integers(0, 2**40), min_size=3, max_size=3))
def test_any_list_of_seeds_that_gymnasium_takes(seeds):
    def starts(earlier):
        envs = gym.make_vec("gym_dtd/LinearAR-v0", 3)
        envs.reset(seed=earlier)
        return envs.reset(seed=seeds)[0]

    assert len(np.unique(starts(0))) == 3 and (starts(0) == starts(0)).all()
    # Only a missing seed lets the earlier stream show.
    assert (starts(0) == starts(1)).all() == (None not in seeds)
    with pytest.raises(ValueError, match="one number or 2 of them"):
        gym.make_vec("gym_dtd/LinearAR-v0", 2).reset(seed=seeds)
