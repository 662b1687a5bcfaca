"""Bases and policies."""

import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import GAIN, differences

from gym_dtd import (
    BaseStockPolicy,
    ConstantPolicy,
    FourierBasis,
    FunctionBasis,
    FunctionPolicy,
    LinearPolicy,
    PolynomialBasis,
    PowerBasis,
    RandomFourierBasis,
    RBFBasis,
    SqrtPolicy,
    TablePolicy,
)
from gym_dtd.policies import CorrectedPolicy

BASES = [
    (PowerBasis([1.5, 1, 0, -1, 0.3, 7.5, 9]), 1),
    (PowerBasis([1.5, 1]), 3),
    (PolynomialBasis(3, 3), 3),
    (RBFBasis([0, 1, 2]), 1),
    (RBFBasis([[0, 1], [2, 1], [1, 1]], [1, 2]), 2),
    (FourierBasis([0, -1], [3, 4], 2), 2),
    (RandomFourierBasis(2, 5, [1, 3]), 2),
    (PolynomialBasis(2, 1) + RandomFourierBasis(2, 3), 2),
    (FunctionBasis(lambda x: [x[0] * x[1]], lambda x: [[x[1]], [x[0]]], vectorized=False), 2),
]
POLICIES = [
    (SqrtPolicy(0.5), 1),
    (LinearPolicy(GAIN), 3),
    (LinearPolicy(0.3), 2),
    (ConstantPolicy([1, 2]), 3),
    (TablePolicy([0.7, 1, 2], [0, 1, 1.5]), 1),
    (BaseStockPolicy(4, cap=1), 2),
    (FunctionPolicy(np.sin, lambda x: np.cos(x)[..., None]), 1),
    (
        CorrectedPolicy(
            LinearPolicy(GAIN),
            PowerBasis([1]),
            np.array([GAIN.T * 3, -GAIN.T]),
            np.array([[[0, 0], [-0.4, -1]], [[0.8, 1.5], [0, 0]]]),
            np.array([[0, 0], [0.2, 0.3]]),
        ),
        3,
    ),
]


@pytest.mark.parametrize(("basis", "size"), BASES)
@given(seed=st.integers(0, 1000))
def test_basis_gradient_matches_differences(basis, size, seed):
    x = np.random.default_rng(seed).uniform(0.5, 2.5, (2, 3, size))
    np.testing.assert_allclose(basis(x)[1, 2], basis(x[1, 2]))
    wanted = differences(basis, x[1, 2]).T
    np.testing.assert_allclose(basis.gradient(x)[1, 2], wanted, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("policy", "size"), POLICIES)
@given(seed=st.integers(0, 1000))
def test_policy_jacobian_matches_differences(policy, size, seed):
    x = np.random.default_rng(seed).uniform(0.5, 2.5, (2, 3, size))
    np.testing.assert_allclose(policy(x)[1, 2], policy(x[1, 2]))
    np.testing.assert_allclose(policy.jacobian(x)[1, 2], differences(policy, x[1, 2]), atol=1e-7)


def test_values_follow_their_formulas():
    x, powers = np.array([0.7, 1.9, 3.0]), BASES[0][0]
    np.testing.assert_allclose(powers([1.7]), 1.7**powers.powers)
    polynomial = PolynomialBasis(3, 3)
    assert len({*map(tuple, polynomial.exponents)}) == 20
    np.testing.assert_allclose(polynomial(x), (x**polynomial.exponents).prod(axis=1))
    np.testing.assert_allclose(RBFBasis([1.0], 2)([3.0]), np.exp(-0.5))
    np.testing.assert_allclose(FourierBasis(1, 5, 2)([2.0]), np.cos(np.pi * np.arange(3) / 4))
    np.testing.assert_allclose(LinearPolicy(GAIN)(x), -GAIN @ x)
    np.testing.assert_allclose(SqrtPolicy(0.5)(x[:, None])[:, 0], np.minimum(x, 1 + x**0.5 / 2))
    np.testing.assert_allclose(POLICIES[4][0](x[:, None] - 0.1)[:, 0], [0, 1.4, 1.5])


@pytest.mark.parametrize(
    "rule",
    [
        lambda x: -GAIN[:, :2] @ x,
        lambda x: x / max(1, np.linalg.norm(x)),
        lambda x: np.array([x[1], 1.0 if x[0] > 2 else 0.0]),
    ],
)
@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_function_written_for_one_state_is_recognised(rule, count):
    x = np.arange(1.0, 2 * count + 1).reshape(count, 2)
    np.testing.assert_allclose(FunctionPolicy(rule)(x), [rule(state) for state in x])


def test_the_empty_queue_has_finite_derivatives():
    assert PowerBasis([1.5, 1, 0]).gradient([0.0]).tolist() == [[0, 1, 0]]
    assert SqrtPolicy(0.5).jacobian([0.0]) == 1


def test_built_in_parts_cannot_change():
    gain = GAIN.copy()
    policy = copy.deepcopy(LinearPolicy(gain))
    gain[:] = 0
    with pytest.raises(ValueError, match="read-only"):
        policy.gain[0, 0] = 1
    with pytest.raises(AttributeError, match="Make a new LinearPolicy"):
        policy.gain = gain
    np.testing.assert_array_equal(policy.jacobian(np.ones(3)), -GAIN)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PolynomialBasis(20, 15), "3,247,943,160 features"),
        (lambda: PolynomialBasis(4000, 4000), "over 10"),
        (lambda: FourierBasis(np.zeros(10), np.ones(10), 9), "10,000,000,000 features"),
        (lambda: RandomFourierBasis(2, 10**9), "limit is 4,096"),
        (lambda: PowerBasis([]), "powers"),
        (lambda: PowerBasis([np.nan]), "nan"),
        (lambda: RBFBasis([0, 1], 0), "width"),
        (lambda: PolynomialBasis(2, 2) + PolynomialBasis(3, 2), "different sizes"),
        (lambda: PolynomialBasis(2, 2)(np.ones(3)), r"\(…, 2\), got shape \(3,\)"),
        (lambda: SqrtPolicy()(np.ones(3)), r"x\[:, None\]"),
        (lambda: SqrtPolicy(-1), "epsilon"),
        (lambda: TablePolicy([0, 2, 1], [0, 1, 2]), r"states\[2\] is 1"),
        (lambda: FunctionBasis(lambda x: x[0])(np.ones((4, 2))), r"should give \(4, d\)"),
        (lambda: FunctionBasis(np.sin).gradient([1.0]), "no gradient"),
        (lambda: FunctionPolicy(np.sin, np.cos).jacobian([1.0]), r"should give \(1, 1, 1\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
