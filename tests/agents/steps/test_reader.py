"""Whatever the environment, its episodes and its resets, a critic gets just the real steps."""

import copy
import io
import warnings

import gymnasium as gym
import numpy as np
import oracles
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from hypothesis import given, settings
from hypothesis import strategies as st

from gym_dtd import (
    LSTD,
    Critic,
    FiniteDifferenceLSTD,
    FunctionPolicy,
    GradLSTD,
    LinearPolicy,
    PolynomialBasis,
    RandomFourierBasis,
    diagnose,
    rollout,
)
from gym_dtd.agents.steps.reader import Reader
from gym_dtd.envs.contract import Rollout

pytestmark = pytest.mark.filterwarnings("error")
POLICY = LinearPolicy([[0.3, -0.2]])


class Scripted(gym.Env):
    """Arbitrary steps, in episodes of given (length, terminates). It logs what it really did.

    ``states`` is "anywhere", "lattice" (so that they recur) or "round trip". Costs are often 0.
    """

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, episodes, states="anywhere", derivatives=True, hidden=0, seed=0):
        self.episodes, self.states, self.derivatives = episodes, states, derivatives
        self.size, self.rng, self.count, self.log = 2 + hidden, np.random.default_rng(seed), 0, []
        self.jacobian = np.empty((self.size, self.size))  # One array for all steps.

    def draw(self, at_an_end):
        if self.states == "round trip" and at_an_end:
            return np.full(self.size, 0.25)
        x = self.rng.normal(size=self.size)
        return 1.0 * (x > 0) if self.states == "lattice" else x

    def reset(self, *, seed=None, options=None):
        self.left, self.terminates = self.episodes[self.count % len(self.episodes)]
        self.count, self.x = self.count + 1, self.draw(True)
        return self.x[:2].copy(), {}

    def step(self, action):
        rng, size, self.left = self.rng, self.size, self.left - 1
        x, self.x = self.x, self.draw(not self.left)
        cost, ends = rng.choice([0.0, rng.normal()]), not self.left
        self.jacobian[:] = 0.2 * rng.normal(size=(size, size))
        info = {"cost": cost, "jacobian": self.jacobian, "cost_gradient": rng.normal(size=size)}
        info |= {"action_jacobian": np.ones((size, 1)), "cost_action_gradient": rng.normal(size=1)}
        flags = ends and self.terminates, ends and not self.terminates
        self.log.append((x, action, self.x, -cost, *flags, info | {"jacobian": +self.jacobian}))
        info = info if self.derivatives else {}
        if size > 2:
            info |= {"hidden_state": x[2:], "next_hidden_state": self.x[2:]}
        return self.x[:2].copy(), -cost, *flags, info


def drive(envs, steps, resets=()):
    """Yield the arguments of ``update``. At the times ``resets``, reset all by hand."""
    obs, _ = envs.reset(seed=0)
    for t in range(steps):
        step = (obs, POLICY(obs), *envs.step(POLICY(obs)))
        yield step
        obs, done = step[2], step[4] | step[5]
        if t in resets:
            obs, _ = envs.reset()
        elif envs.metadata["autoreset_mode"] is AutoresetMode.DISABLED and done.any():
            obs, _ = envs.reset(options={"reset_mask": done})


def critics(env):
    basis = RandomFourierBasis(env.size, 3)
    differential = [GradLSTD(basis, policy=POLICY, gamma=0.9, lam=0.8)] * env.derivatives
    return [LSTD(basis, gamma=0.9, lam=0.8), *differential]


def has_plain_sums(critic, envs):
    """Whether M, b and the count are those of a plain loop over each environment's own log."""
    m = b = 0.0
    for env in envs:
        *arrays, infos = zip(*env.log, strict=True)
        info = {key: np.array([each[key] for each in infos]) for key in infos[0]}
        path, padded = Rollout(*map(np.array, arrays), info), [[0.3, -0.2, 0][: env.size]]
        if isinstance(critic, GradLSTD):
            own = oracles.grad_lstd(path, critic.basis, LinearPolicy(padded), 0.9, 0.8)
        else:
            own = oracles.lstd_sums(path, critic.basis, 0.9, 0.8)
        m, b = m + own[0], b + own[1]
    total, count = critic.solved().total, sum(len(env.log) for env in envs)
    return critic.steps == count and np.allclose([*total.matrix, total.vectors[3]], [*m, b])


episodes = st.lists(st.tuples(st.integers(1, 6), st.booleans()), min_size=1, max_size=3)
kinds = st.fixed_dictionaries(
    {
        "states": st.sampled_from(["anywhere", "lattice", "round trip"]),
        "derivatives": st.booleans(),
        "hidden": st.integers(0, 1),
    }
)


@settings(max_examples=120)
@given(
    scripts=st.lists(episodes, min_size=1, max_size=3),
    kind=kinds,
    mode=st.sampled_from(AutoresetMode),
    resets=st.sets(st.integers(0, 20), max_size=4),
    tells=st.booleans(),
    pause=st.integers(1, 23),
)
def test_any_mix_gives_the_sums_of_a_plain_loop(scripts, kind, mode, resets, tells, pause):
    singles = [Scripted(script, seed=seed, **kind) for seed, script in enumerate(scripts)]
    envs = SyncVectorEnv([lambda env=env: env for env in singles], autoreset_mode=mode)
    could_be_either = kind["states"] != "anywhere" and not kind["derivatives"]
    if could_be_either and mode is AutoresetMode.NEXT_STEP:
        resets = ()  # Even the mode does not tell a step after such a reset from a dummy.
    steps, told = [*drive(envs, 24, resets)], {"autoreset_mode": mode} if tells else {}
    *arrays, infos = zip(*steps[pause:], strict=True)
    for critic in critics(singles[0]):
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("ignore", ".*is always the next one's first")
            warnings.filterwarnings("always", ".*pass autoreset_mode")
            for step in steps[:pause]:
                critic.update(*step, **told)
            critic.save(file := io.BytesIO())
            loaded = Critic.load(file).fit(*map(np.array, arrays), infos, **told)
            for step in steps[pause:]:
                critic.update(*step, **told)
        assert not caught or (could_be_either and not tells)
        assert caught or (has_plain_sums(critic, singles) and has_plain_sums(loaded, singles))


@given(script=episodes, kind=kinds)
def test_a_rollout_and_stable_baselines_steps_need_no_mode(script, kind):
    env = Scripted(script, **kind)
    path = rollout(env, POLICY, steps=20)
    assert all(has_plain_sums(critic.fit(*path), [env]) for critic in critics(env))

    env = Scripted(script, **kind)
    obs, fitted = env.reset()[0], critics(env)
    for _ in range(20):
        after, reward, terminated, truncated, info = env.step(POLICY(obs))
        if done := terminated or truncated:
            info |= {"terminal_observation": after, "TimeLimit.truncated": truncated}
            after = env.reset()[0]
        for critic in fitted:
            critic.update([obs], [POLICY(obs)], [after], [reward], [done], False, [info])
        obs = after
    assert all(has_plain_sums(critic, [env]) for critic in fitted)


def test_a_step_that_could_be_either_asks_for_the_mode():
    env = Scripted([(2, True)], "round trip", derivatives=False)
    steps = [*drive(SyncVectorEnv([lambda: env], autoreset_mode="Disabled"), 20)]
    unsure, told = critics(env) + critics(env)
    with pytest.warns(RuntimeWarning, match="could be a real step.*pass autoreset_mode"):
        for step in steps:
            unsure.update(*step)
    for step in steps:
        told.update(*step, autoreset_mode="Disabled")
    assert has_plain_sums(told, [env])
    with pytest.raises(ValueError, match=r"autoreset_mode must be one of 'NextStep'.*'next'"):
        told.update(*steps[0], autoreset_mode="next")


def test_the_mode_tells_a_dummy_step_whose_reset_gives_derivatives():
    class Talkative(Scripted):
        def reset(self, **keywords):
            info = {key: 0 * value for key, value in self.log[-1][6].items()} if self.log else {}
            return super().reset(**keywords)[0], info

    env = Talkative([(3, False), (2, True)])
    steps = [*drive(SyncVectorEnv([lambda: env]), 20)]
    for critic in critics(env):
        for step in steps:
            critic.update(*step, autoreset_mode=AutoresetMode.NEXT_STEP)
        assert has_plain_sums(critic, [env])


def test_a_step_that_has_been_read_never_changes():
    env = Scripted([(9, False)])
    obs, action = env.reset()[0], np.ones(1)
    step = (obs, action, *env.step(action))
    transitions = Reader(derivatives=True).read(*step)
    wanted = transitions.map(np.copy)
    for array in (*step[:3], *(value for value in step[6].values() if np.ndim(value))):
        array[...] = np.nan
    transitions.map(np.testing.assert_array_equal, wanted)


class InPlace(gym.Env):
    """Keeps its state in the one array that it returns. Every step adds 1.5."""

    observation_space, action_space = Scripted.observation_space, Scripted.action_space

    def __init__(self, spread):
        self.state, self.spread = np.zeros(2), spread

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state[:] = self.spread * self.np_random.normal()
        return self.state, {}

    def step(self, action):
        self.state += 1.5
        return self.state, 1.0, False, False, {}


def in_place_steps(spread):
    makers = [lambda: gym.wrappers.TimeLimit(InPlace(spread), 4)] * 2
    return drive(SyncVectorEnv(makers, autoreset_mode="SameStep"), 82)


@pytest.mark.parametrize("spread", [1, 0])
def test_a_last_observation_that_the_reset_overwrote_is_left_out(spread):
    reader = Reader(derivatives=False)
    with pytest.warns(RuntimeWarning, match="is overwritten by the reset"):
        parts = [reader.read(*step) for step in in_place_steps(spread)]
    steps = parts[0].join(parts)
    wrong = ~np.isclose(steps.next_state - steps.state, 1.5).all(axis=-1)
    # Only the step after the first ends shows what has happened.
    assert wrong.sum() == 40 and (wrong & steps.real).sum() == 2
    assert steps.real[~wrong].all()


def test_overwritten_observations_that_were_listed_or_sent_between_processes():
    *arrays, infos = zip(*in_place_steps(1), strict=True)
    with pytest.warns(RuntimeWarning, match="is overwritten by the reset"):
        assert LSTD(PolynomialBasis(2, 1)).fit(*map(np.array, arrays), infos).steps == 164 - 40
    critic = LSTD(PolynomialBasis(2, 1))
    with pytest.warns(RuntimeWarning, match="may be overwritten"):
        for step in in_place_steps(0):
            critic.update(*copy.deepcopy(step))


class Position(gym.Wrapper):
    """Shows only the first two of the linear system's three coordinates."""

    provides_derivatives, observation_space = True, Scripted.observation_space

    def reset(self, **keywords):
        self.x, info = self.env.reset(**keywords)
        return self.x[:2], info

    def step(self, action):
        before = self.x
        self.x, *rest, info = self.env.step(action)
        info = info | {"hidden_state": before[2:], "next_hidden_state": self.x[2:]}
        return self.x[:2], *rest, info


def test_a_hidden_state_reaches_the_basis_and_not_the_policy():
    gain, basis = oracles.GAIN * [1, 1, 0], PolynomialBasis(3, 2)
    policy = LinearPolicy(gain[:, :2])
    path = rollout(Position(gym.make(oracles.LINEAR, **oracles.SYSTEM)), policy, steps=3000, seed=0)
    critic = GradLSTD(basis, policy=policy).fit(*path)
    oracles.assert_within(critic.theta, oracles.quadratic_theta(1, gain)[0], critic.stderr)
    assert critic.stderr.max() < 0.4 and diagnose(critic, path).ok

    def cost(x, u):
        return ((x @ oracles.SYSTEM["q"]) * x).sum(1) + ((u @ oracles.SYSTEM["r"]) * u).sum(1)

    for other in (
        GradLSTD(basis, policy=FunctionPolicy(policy, policy.jacobian)),
        FiniteDifferenceLSTD(basis, policy=policy, cost=cost, spacing=1e-7),
    ):
        np.testing.assert_allclose(other.fit(*path).theta, critic.theta, atol=1e-4)
    del path.info["hidden_state"]
    with pytest.raises(ValueError, match="info has no 'hidden_state'"):
        critic.fit(*path)
