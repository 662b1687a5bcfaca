"""Signs, in one round of steps, that the closed loop is unstable."""

import functools
import math

import numpy as np

from gym_dtd._checks import MAX_MAGNITUDE, Array

_WINDOW = 32


def growth_rate(jacobians: Array) -> float:
    """Return the factor, at least 1, by which products of A (T, n, ℓ, ℓ) grow in each step.

    It comes from their spectral radii, which unlike norms do not depend on the state's units.
    """
    length = min(len(jacobians), _WINDOW)
    whole = jacobians[: len(jacobians) // length * length]
    windows = whole.reshape(-1, length, *jacobians.shape[1:]).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        products = functools.reduce(lambda total, step: step @ total, windows)
    products = np.nan_to_num(products, nan=MAX_MAGNITUDE).clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
    radii = np.abs(np.linalg.eigvals(products)).max(axis=-1)
    return max(float(radii.mean() ** (1 / length)), 1.0)


def runs_away(standardised: Array, growth: float) -> bool:
    """Whether the loop expands, and the states (T, n, ℓ) go much further out in the second half."""
    reach = np.linalg.norm(standardised, axis=-1).max(axis=1)
    expands = len(reach) * math.log(growth) > 0.5
    return bool(expands and reach.max() > 1.5 * reach[: len(reach) // 2 + 1].max())
