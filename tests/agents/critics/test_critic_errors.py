"""Bad input raises at the call, names the cause, and leaves the critic as it was."""

import gymnasium as gym
import numpy as np
import pytest
from oracles import LINEAR, QUEUE, rows, step_through

from gym_dtd import (
    LSTD,
    TD,
    ClosedLoop,
    ConstantPolicy,
    FunctionBasis,
    FunctionPolicy,
    GradLSTD,
    LinearPolicy,
    PowerBasis,
    RegenerativeLSTD,
    SqrtPolicy,
    rollout,
)

BASIS, POLICY = PowerBasis([1.5, 1]), SqrtPolicy(0.5)
NAMES = ["obs", "action", "next_obs", "reward", "terminated", "truncated"]
KEYS = ["cost", "jacobian", "action_jacobian", "cost_gradient", "cost_action_gradient"]
NUMBERS = NAMES[:4] + KEYS


@pytest.fixture(scope="module")
def path():
    return rollout(QUEUE, POLICY, steps=100, seed=0)


def assert_refused(path, name, change, message, make=lambda: GradLSTD(BASIS, policy=POLICY)):
    """Try the spoilt step first, in the middle, and as part of a fit."""
    wanted = step_through(make(), path).theta
    for start, where in ((0, 0), (50, 50), (50, slice(50, 60))):
        *arguments, info = rows(path, where)
        holder, key = (arguments, NAMES.index(name)) if name in NAMES else (info, name)
        holder[key] = change(holder[key])
        info = {key: value for key, value in info.items() if value is not None}
        critic = step_through(make(), path, 0, start)
        with pytest.raises(ValueError, match=message):
            (critic.fit if isinstance(where, slice) else critic.update)(*arguments, info)
        np.testing.assert_array_equal(step_through(critic, path, start).theta, wanted)


@pytest.mark.parametrize("name", NUMBERS)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_non_finite_values(path, name, bad):
    assert_refused(path, name, lambda value: value + bad, f"{name}.* is {bad}")


@pytest.mark.parametrize("name", [*NUMBERS, "terminated", "truncated"])
def test_wrong_shapes(path, name):
    def doubled(value):
        return np.stack([value, value, value], axis=-1)

    assert_refused(path, name, doubled, "shape")


@pytest.mark.parametrize("key", KEYS)
def test_missing_keys(path, key):
    assert_refused(path, key, lambda _: None, f"no '{key}'.*FiniteDifferences")


def test_a_changed_reward(path):
    assert_refused(path, "reward", lambda reward: reward / 2 - 1, "NormalizeReward")


def test_a_state_outside_the_basis(path):
    assert_refused(path, "next_obs", lambda x: -1 - x, "feature 0 .* is nan at the state")

    def make():
        return LSTD(FunctionBasis(np.sqrt))

    assert_refused(path, "next_obs", lambda x: -1 - x, "feature 0 .* is nan", make)


def test_a_policy_with_a_bad_jacobian(path):
    broken = FunctionPolicy(POLICY, lambda x: np.full((len(x), 1, 1), np.nan))
    with pytest.raises(ValueError, match=r"policy's Jacobian.*nan"):
        GradLSTD(BASIS, policy=broken).update(*rows(path, 0))
    with pytest.raises(ValueError, match="as many outputs"):
        GradLSTD(BASIS, policy=LinearPolicy([[1], [2]])).update(*rows(path, 0))


def test_a_varying_action_needs_a_policy():
    path = rollout(LINEAR, steps=100, seed=0)
    wanted, critic = (step_through(GradLSTD(PowerBasis([2])), path, 0, 50) for _ in range(2))
    spoilt = path._replace(action=path.obs)
    with pytest.raises(ValueError, match="Pass policy="):
        critic.update(*rows(spoilt, 50))
    with pytest.raises(ValueError, match="Pass policy="):
        GradLSTD(PowerBasis([2])).fit(*spoilt)
    assert step_through(critic, path, 50).theta == step_through(wanted, path, 50).theta


@pytest.mark.parametrize("kind", [GradLSTD, LSTD, RegenerativeLSTD, TD])
def test_settings_and_empty_critics(kind):
    for name in ("gamma", "lam"):
        for value in (-0.1, 1.5, np.nan, "1"):
            with pytest.raises(ValueError, match=rf"{name} must be a number in \[0, 1\], got"):
                kind(BASIS, **{name: value})
    with pytest.raises(TypeError, match="basis must be"):
        kind([1.5, 1])
    for read in ("theta", "stderr", "average_cost"):
        with pytest.raises(ValueError, match="no data yet"):
            getattr(kind(BASIS), read)


def test_reading_takes_states_of_the_fitted_size(path):
    with pytest.raises(ValueError, match=r"x\[:, None\]"):
        GradLSTD(BASIS, policy=POLICY).fit(*path).value(np.ones(5))


def test_a_loop_closed_twice_and_an_overwritten_observation(path):
    closed = ClosedLoop(gym.make(QUEUE), POLICY)
    with pytest.warns(RuntimeWarning, match="counts the policy twice"):
        _ = step_through(GradLSTD(BASIS, policy=POLICY), rollout(closed, steps=200, seed=0)).theta
    with pytest.raises(ValueError, match="already applies"):
        rollout(closed, SqrtPolicy(0.5), steps=5)
    obs, action, _, *rest = rows(path, 3)
    with pytest.warns(RuntimeWarning, match="same array"):
        LSTD(BASIS).update(obs, action, obs[:], *rest)


def test_failures_of_the_method_are_not_silent():
    overloaded = ConstantPolicy(0.8)
    with pytest.warns(RuntimeWarning, match="unstable"):
        _ = (
            GradLSTD(BASIS, policy=overloaded)
            .fit(*rollout(QUEUE, overloaded, steps=3000, seed=0))
            .theta
        )
    with pytest.warns(RuntimeWarning, match="trace exploded"):
        critic = GradLSTD(PowerBasis([2]), gamma=0.99)
        critic.fit(*rollout(gym.make(LINEAR, a=1.1), steps=600, seed=0))
    assert np.isfinite(critic.theta).all()
    path = rollout(QUEUE, POLICY, steps=3000, seed=0)
    with pytest.warns(RuntimeWarning, match="regeneration_state that recurs"):
        _ = RegenerativeLSTD(BASIS).fit(*path).theta
    with pytest.warns(RuntimeWarning, match="does not converge"):
        _ = LSTD(BASIS, lam=1).fit(*path).theta
    critic = TD(BASIS, step_size=lambda t: 1 - t / 100)
    with pytest.raises(ValueError, match=r"step_size\(t\) must be"):
        critic.fit(*path)
    assert critic.steps == 0
    with pytest.raises(ValueError, match="TD diverged"):
        _ = TD(BASIS, step_size=50).fit(*path).theta
