"""Fit policies to a recorded load, recommend one, and judge them all on a part that was held out.

The first 70% of the periods train, and work is measured in units of their mean. The recommendation
rests on them alone: their second half is cut into folds, and each fold is replayed under a policy
fitted to the periods before it. So that a policy which only suits one level of load shows as such,
the training part is also replayed with its load doubled, and halved.
"""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gym_dtd import _storage
from gym_dtd._checks import Array
from gym_dtd.agents.control.iteration import FEWEST_STEPS
from gym_dtd.experiments import evidence
from gym_dtd.experiments.controller import Controller
from gym_dtd.experiments.recordings import MOST_RECENT, Recording, Rule
from gym_dtd.experiments.replay import Replayed

_FOLDS, _SHIFTS = 4, (2.0, 0.5)
LEARNERS = ("learned", "with_context")


class Trial(NamedTuple):
    """A rule fitted to the training part, its cost and largest state there, and the test."""

    rule: Rule
    training_cost: float
    largest: float
    held_out: Replayed

    @property
    def cost(self) -> float:
        """The mean cost on the held-out part."""
        return float(self.held_out.costs.mean())


class Saving(NamedTuple):
    """What the recommendation saves in a held-out period, over the baseline that is best there."""

    over: str
    mean: float
    interval: tuple[float, float]


class Workload:
    """A study of ``work`` (n,). ``problem`` is a kind of `Recording`, and ``settings`` its own."""

    def __init__(
        self, problem: Callable[..., Recording], work: Array, times: Array | None, **settings: Any
    ) -> None:
        self.work, self.training_periods = work, 7 * len(work) // 10
        fewest = max(FEWEST_STEPS, 2 * settings.get("lead_time", 0))
        if self.training_periods < fewest:
            raise ValueError(
                f"The trace has {len(work)} periods, too few to learn from and to test on. Use at "
                f"least {fewest * 3 // 2}: a longer trace, or a shorter --period."
            )
        self.unit = float(work[: self.training_periods].mean()) or 1.0
        self.whole = problem(load=work / self.unit, times=times, unit=self.unit, **settings)
        self.training = self.whole.part(0, self.training_periods)
        self.held_out = self.whole.part(self.training_periods, None)
        self.training.require_learnable()
        self.trials: dict[str, Trial] = {}
        self.validation: dict[str, evidence.Evidence] = {}

        length = min(self.training_periods // 2, MOST_RECENT) // _FOLDS
        starts = [self.training_periods - k * length for k in range(_FOLDS, 0, -1)]
        folds = [(self.whole.part(0, k), range(k, k + length)) for k in starts if k >= fewest]
        self._folds = [(past.recent, span) for past, span in folds if _is_learnable(past.recent)]

    def try_out(self, name: str, rule: Rule | None = None) -> None:
        """Fit the named policy to the training part, unless ``rule`` is that fit, and replay it."""
        rule = rule or getattr(self.training, name)
        training = self.training.replay(rule)
        held_out = self.whole.replay(rule, range(self.training_periods, len(self.work)))
        self.trials[name] = Trial(
            rule, float(training.costs.mean()), training.first.max(), held_out
        )

    def validate(self, name: str) -> None:
        """Gather the evidence on a policy that has been tried out."""
        trial, costs, state = self.trials[name], [], None
        for past, span in self._folds:  # In order, as if it were fitted anew before each.
            replayed = self.training.replay(getattr(past, name), span, state)
            costs.append(replayed.costs)
            state = replayed.final_state
        recent = self.training.recent
        shifts = [dataclasses.replace(recent, load=shift * recent.load) for shift in _SHIFTS]
        shifted = np.array([recording.cost(trial.rule) for recording in shifts])
        self.validation[name] = evidence.Evidence(trial.training_cost, shifted, np.array(costs))

    @property
    def recommended(self) -> str:
        """The name of the policy that the evidence supports."""
        return evidence.choose(self.validation, self.whole.baselines, self.whole.safe)

    def saving(self) -> Saving:
        """Compare the recommendation with the best baseline, on the held-out part."""
        best = min(self.whole.baselines, key=lambda name: self.trials[name].cost)
        savings = self.trials[best].held_out.costs - self.trials[self.recommended].held_out.costs
        return Saving(best, float(savings.mean()), evidence.interval(savings))

    def controller(self, reading: dict[str, str] | None = None) -> Controller:
        """Return the recommendation in the file's units, ready for the period after the last."""
        rule = self.trials[self.recommended].rule
        controller = Controller(*rule, unit=self.unit, reading=reading, **self.whole.limits)
        controller.reset(self.work, self.whole.times)
        return controller

    def actions(self) -> Array:
        """Return the recommendation's actions on the held-out part, in the file's units."""
        replayed = self.trials[self.recommended].held_out
        return self.unit * self.controller().limited(replayed.actions, replayed.first)

    def write_replay(self, path: Path) -> None:
        """Write a row for each held-out period under the recommendation."""
        periods = np.arange(self.training_periods, len(self.work))
        costs = self.trials[self.recommended].held_out.costs
        rows = np.column_stack([periods, self.work[periods], self.actions(), costs])
        with _storage.atomic(path) as file:
            np.savetxt(file, rows, "%.15g", ",", header="period,work,action,cost", comments="")


def _is_learnable(recording: Recording) -> bool:
    try:
        recording.require_learnable()
    except ValueError:
        return False
    return True
