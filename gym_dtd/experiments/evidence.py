"""How sure a saving is, and which policy the evidence supports."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gym_dtd._checks import Array

# Few, long blocks keep the bursts and slow swings of real load whole.
_BLOCKS, _RESAMPLES = 20, 2000
# A policy may cost this much more than the best baseline on a shifted load. Of any excess beyond
# that, this share is added to its cost.
_TOLERANCE, _RISK = 0.05, 0.5
# A smaller gain is not worth a richer policy.
_LEAST_GAIN = 1e-3


class Validation(NamedTuple):
    """A policy's costs (folds, periods) on unseen periods, and its mean costs on shifts of them."""

    costs: Array
    shifted: Array


def interval(savings: Array, level: float = 0.95) -> tuple[float, float]:
    """Return an interval for the mean of a dependent series, by the circular block bootstrap."""
    length = max(len(savings) // _BLOCKS, 1)
    sums = np.r_[0, np.cumsum(np.r_[savings, savings[: length - 1]])]
    means = (sums[length:] - sums[:-length]) / length
    drawn = np.random.default_rng(0).choice(means, (_RESAMPLES, len(savings) // length))
    low, high = np.quantile(drawn.mean(axis=1), [(1 - level) / 2, (1 + level) / 2])
    return float(low), float(high)


def choose(validations: Mapping[str, Validation], baselines: Sequence[str]) -> str:
    """Start from the best baseline, and take each richer policy in turn if it wins clearly."""
    best = np.min([validations[name].shifted for name in baselines], axis=0)
    costs = {}
    for name, (folds, shifted) in validations.items():
        excess = np.max(shifted / best.clip(1e-100)) - 1
        costs[name] = folds * (1 + _RISK * max(excess - _TOLERANCE, 0))
    choice = min(baselines, key=lambda name: costs[name].mean())
    for name in costs:
        if name not in baselines and _is_clear((1 - _LEAST_GAIN) * costs[choice] - costs[name]):
            choice = name
    return choice


def _is_clear(savings: Array) -> bool:
    """Whether every fold saves, or most do and nine resamples in ten."""
    wins = np.mean(savings.sum(axis=1) > 0)
    return wins == 1 or (wins > 0.5 and interval(savings.ravel(), 0.8)[0] > 0)
