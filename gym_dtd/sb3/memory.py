"""GradAC's recent rounds, and the scales that it reads from them."""

from typing import NamedTuple

import numpy as np

from gym_dtd._checks import Array, Mask

_LONGEST = 8000


class Round(NamedTuple):
    """What is kept of T steps of n environments. Every array starts with the axes (T, n)."""

    obs: Array
    next_obs: Array
    cost: Array
    terminated: Mask
    jacobian: Array  # A, of the closed loop
    cost_gradient: Array  # g, of the closed loop
    action_jacobian: Array
    cost_action_gradient: Array
    drawn: Array  # The action before clipping.
    live: Mask  # (T, n, m): the action had an effect.


class Scales(NamedTuple):
    """Typical sizes. The first three have shape (ℓ,)."""

    centre: Array
    spread: Array
    stride: Array  # The change in one step.
    action: Array  # (m,), and infinite where nothing is known
    mixing: float  # About the number of independent states.


class Memory:
    """The latest half of all steps, up to 8,000, so that an early transient is soon forgotten."""

    def __init__(self, rounds: list[Round], steps: int) -> None:
        self.rounds, self.steps = rounds, steps

    def add(self, latest: Round) -> None:
        """Remember a round, and forget those that have become too old."""
        self.rounds.append(latest)
        self.steps += latest.cost.size
        while sum(kept.cost.size for kept in self.rounds[1:]) >= min(_LONGEST, self.steps / 2):
            del self.rounds[0]

    def rows(self, field: str) -> np.ndarray:
        """Return a field of all the rounds, oldest first, with one row for each step."""
        return np.concatenate([flat(getattr(kept, field)) for kept in self.rounds])

    def sample(self, latest: int, earlier: int, rng: np.random.Generator) -> Round:
        """Return, as rows, the ``latest`` steps and then ``earlier`` draws from the others."""
        others = sum(kept.cost.size for kept in self.rounds) - latest
        chosen = others + np.arange(latest)
        if others:
            chosen = np.r_[chosen, rng.integers(others, size=earlier)]
        return Round(*(self.rows(field)[chosen] for field in Round._fields))

    def scales(self, origin: Array, usual_spread: Array) -> Scales:
        """Measure the scales. A coordinate that has not varied keeps its ``usual_spread``.

        An action's scale is the change that moves the state by its spread, or the distance of
        typical actions from ``origin`` if that is larger.
        """
        obs, live = self.rows("obs"), self.rows("live")
        centre, spread = obs.mean(axis=0), obs.std(axis=0)
        varies = spread > 1e-12 * np.abs(centre) + 1e-60
        spread = np.where(varies, spread, usual_spread)
        strides = np.square((self.rows("next_obs") - obs) / spread).mean(axis=0)
        stride = spread * np.where(varies, np.sqrt(np.maximum(strides, 1e-6)), 1)
        # For an autoregression with coefficient ρ near 1, this is N (1 − ρ) / (1 + ρ). A coordinate
        # that only resets change, such as a target, does not count.
        mixing = len(obs) * strides[varies & (strides > 0)].min(initial=4) / 4

        counts = np.maximum(live.sum(axis=0), 1)
        effects = np.square(self.rows("action_jacobian")).sum(axis=0)
        effect = np.sqrt((varies / spread**2) @ effects / counts)
        distance = np.sqrt((live * (self.rows("drawn") - origin) ** 2).sum(axis=0) / counts)
        with np.errstate(divide="ignore"):
            return Scales(centre, spread, stride, np.maximum(1 / effect, distance), mixing)


def flat(array: np.ndarray) -> np.ndarray:
    """Merge the axes (T, n)."""
    return array.reshape(-1, *array.shape[2:])
