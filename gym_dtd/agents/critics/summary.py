"""A critic's estimate without its sums, which are hundreds of times larger."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from gym_dtd._checks import Array
from gym_dtd.agents.critics.scaled import ScaledGradLSTD


class Summary(NamedTuple):
    """What values and error bars need of a ``Solution``."""

    theta: Array
    constant: float
    average_cost: float
    state_size: int
    is_average: bool
    deviations: Array
    freedom: float
    steps: int
    condition: float

    @property
    def errors(self) -> tuple[Array, float]:
        if not self.freedom:
            raise ValueError(f"Too little data for an error bar: {self.steps} steps. Use more.")
        return self.deviations.astype(np.float64), self.freedom


class SummarisedLSTD(ScaledGradLSTD):
    """The critic in a saved GradAC. Steps that it is given later replace its estimate."""

    _solution: Any

    @staticmethod
    def of(critic: ScaledGradLSTD) -> "SummarisedLSTD":
        """Return a critic with the settings and the estimate of ``critic``."""
        solved, twin = critic.solved(), critic.unfitted()
        twin.__class__ = SummarisedLSTD
        assert isinstance(twin, SummarisedLSTD)
        try:
            with warnings.catch_warnings(action="ignore"):  # Nobody has asked for the error bars.
                deviations, freedom = solved.errors
        except ValueError:
            deviations, freedom = np.empty(0), 0.0
        estimate = solved.theta, solved.constant, solved.average_cost, solved.state_size
        errors = deviations.astype(np.float32), freedom
        twin._solution = Summary(
            *estimate, solved.is_average, *errors, critic.steps, min(solved.condition, 1e300)
        )
        return twin

    @property
    def steps(self) -> int:
        """The number of transitions behind the estimate."""
        return self._solution.steps if isinstance(self._solution, Summary) else super().steps

    def _state(self) -> dict[str, Any]:
        summary = self._solution if isinstance(self._solution, Summary) else None
        return super()._state() | {"summary": summary}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._solution = state["summary"] and Summary(*state["summary"])
