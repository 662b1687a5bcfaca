"""TD(λ): the stochastic-approximation baseline, ``θ ← θ + α_t (c + γ θᵀψ' − θᵀψ) ζ``."""

import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gym_dtd import _checks
from gym_dtd._checks import MAX_MAGNITUDE, Array, Index
from gym_dtd._jit import kernel
from gym_dtd.agents.critics.accumulator import Accumulator
from gym_dtd.agents.critics.critic import Critic
from gym_dtd.agents.critics.recursion import Terms
from gym_dtd.agents.critics.solution import Solution
from gym_dtd.agents.steps.batch import Batch
from gym_dtd.agents.steps.transitions import Transitions
from gym_dtd.bases import Basis
from gym_dtd.policies import Policy

# Entries of TD._means, after the d means of ψ.
_COST, _SQUARED_NORM, _TERMINATED = -3, -2, -1


class TD(Critic):
    """TD(λ). For average cost, c and ψ are centred on their running means. See `Critic`.

    ``step_size`` is a constant, or a function that maps an array of step numbers t ≥ 1 to α_t. By
    default ``α_t = 0.1 (1 − γλ + 0.01) / ((1 + t/1000)^0.7 · mean ‖ψ‖²)``.

    It shares the least-squares sums, because they give its error: ``covariance`` is that of
    LSTD(λ) on the same data, plus the square of the distance between the two estimates.
    """

    def __init__(
        self,
        basis: Basis,
        *,
        policy: Policy | None = None,
        gamma: float = 1.0,
        lam: float = 0.0,
        step_size: float | Callable[[Array], ArrayLike] | None = None,
    ) -> None:
        super().__init__(basis, policy, gamma, lam)
        if step_size is not None and not callable(step_size):
            step_size = _checks.number("step_size", step_size, 0, strict=True)
        self._step_size = step_size

    def _clear(self) -> None:
        super()._clear()
        self._iterate, self._means, self._traces = np.empty(0), np.empty(0), np.empty((0, 0))

    def _rates(self, t: Array) -> Array:
        if self._step_size is None:
            return 0.1 * (1.01 - self.gamma * self.lam) / (1 + t / 1000) ** 0.7
        rates = self._step_size(t) if callable(self._step_size) else self._step_size
        rates = np.full(t.shape, _checks.finite("step_size(t)", rates))
        _checks.number("step_size(t)", rates.min(), 0)
        return rates

    def _is_deferrable(self) -> bool:
        return not callable(self._step_size)

    def _prepare(self, transitions: Transitions) -> Transitions:
        if callable(self._step_size):  # If the schedule fails, it must do so before any change.
            self._rates(self.steps + 1.0 + np.arange(transitions.real.sum()))
        return transitions

    def _add(self, sums: Accumulator, batch: Batch, terms: Terms) -> int:
        count, streams, d = len(terms.cost), len(batch.bounds) - 1, terms.psi.shape[1]
        if not self._iterate.size:
            self._iterate, self._means = np.zeros(d), np.zeros(d + 3)
        if len(self._traces) != streams:
            self._traces = np.zeros((streams, d))
        # The iterate depends on the order, so rows go in the order in which they happened.
        order = np.argsort(batch.time, kind="stable")
        stream = np.repeat(np.arange(streams), np.diff(batch.bounds))
        numbers = sums.steps + 1.0 + np.arange(count)
        rows = (terms.psi, terms.successor, terms.fresh, terms.terminated, terms.cost, stream)
        rule = (self.gamma, self.lam, self._step_size is None)
        state = (self._iterate, self._means, self._traces)
        _descend(rows, order, numbers, self._rates(numbers), rule, state)
        return super()._add(sums, batch, terms)

    def _solve(self, sums: Accumulator) -> Solution:
        if not np.abs(self._iterate).max() < MAX_MAGNITUDE:
            raise ValueError(f"TD diverged with step_size={self._step_size!r}. Use a smaller one.")
        return _IterateSolution(super()._solve(sums), self._iterate.copy())

    def merge(self, other: Any) -> Self:
        """Add the data of ``other``, and average the two iterates by their numbers of steps."""
        super().merge(other)
        if other.steps and self._iterate.size:
            share = other.steps / self.steps
            self._iterate += share * (other._iterate - self._iterate)
            self._means += share * (other._means - self._means)
        elif other.steps:
            self._iterate, self._means = other._iterate.copy(), other._means.copy()
        return self

    def _settings(self) -> dict[str, Any]:
        shared = {"basis": self.basis, "policy": self.policy, "gamma": self.gamma, "lam": self.lam}
        return shared | {"step_size": self._step_size}

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"td": [self._iterate, self._means, self._traces]}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._iterate, self._means, self._traces = state["td"]


class _IterateSolution(Solution):
    """TD's iterate in place of the least-squares θ."""

    def __init__(self, least_squares: Solution, iterate: Array) -> None:
        vars(self).update(vars(least_squares))
        self._least_squares = least_squares
        self.theta, self.constant = iterate, self.constant_for(iterate, self.total)

    @functools.cached_property
    def errors(self) -> tuple[Array, float]:
        best = self._least_squares
        deviations, freedom = best.errors
        distance = np.r_[self.theta - best.theta, self.constant - best.constant, 0.0]
        return np.vstack([deviations, distance]), freedom


@functools.partial(kernel, nogil=True)
def _descend(rows: Any, order: Index, numbers: Array, rates: Array, rule: Any, state: Any) -> None:
    psi, successor, fresh, terminated, cost, streams = rows
    (gamma, lam, normalise), (theta, means, traces) = rule, state
    for k in range(order.size):
        t, share = order[k], 1 / numbers[k]
        trace, discount = traces[streams[t]], 0.0 if terminated[t] else gamma
        if terminated[t]:
            means[_TERMINATED] = 1.0
        centre = 1.0 if gamma == 1 and not means[_TERMINATED] else 0.0
        means[_COST] += share * (cost[t] - means[_COST])
        error, squared_norm = cost[t] - centre * means[_COST], 0.0
        for j in range(theta.size):
            means[j] += share * (psi[t, j] - means[j])
            feature = psi[t, j] - centre * means[j]
            trace[j] = feature if fresh[t] else trace[j] + feature
            error += theta[j] * (discount * psi[successor[t], j] - psi[t, j])
            squared_norm += feature * feature
        means[_SQUARED_NORM] += share * (squared_norm - means[_SQUARED_NORM])
        rate = rates[k]
        if normalise:
            rate = rate / means[_SQUARED_NORM] if means[_SQUARED_NORM] else 0.0
        for j in range(theta.size):
            theta[j] += rate * error * trace[j]
            trace[j] *= discount * lam
