"""The compiled kernels against the recursion in matrix form."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gym_dtd.agents.critics.accumulator import Accumulator
from gym_dtd.agents.critics.recursion import ZETA_G, Rule, Terms, equations
from gym_dtd.agents.steps.batch import Batch


@given(
    seed=st.integers(0, 1000),
    sizes=st.sampled_from([(1, 2), (1, 12), (3, 5)]),  # The first takes the unrolled kernel.
    gamma=st.floats(0, 1),
    lam=st.floats(0, 1),
    gram=st.booleans(),
    forgetting=st.sampled_from([1, 0.97]),
)
def test_the_kernels_compute_the_four_lines(seed, sizes, gamma, lam, gram, forgetting):
    (size, d), steps, rng = sizes, 100, np.random.default_rng(seed)
    shapes = (150, d), (150, size, d), (steps, size, size), (steps, size)
    psi, features, jacobian, gradient = (rng.normal(size=shape) for shape in shapes)
    successor, flags = rng.integers(150, size=steps), rng.random((3, steps)) < 0.1
    terms = Terms(psi, features, jacobian / 3, gradient, successor, *flags, np.zeros(steps))
    rule, sums = Rule(gamma, lam, gram, False, forgetting), Accumulator(size, size, d)
    batch = Batch(*[None] * 4, bounds=np.array([0, steps]), time=np.arange(steps), duration=steps)
    assert sums.add(batch, terms, rule) == 0
    matrix, vector = equations(terms, rule)
    np.testing.assert_allclose(sums.total().matrix, matrix, atol=1e-9)
    np.testing.assert_allclose(sums.total().vectors[ZETA_G], vector, atol=1e-9)
