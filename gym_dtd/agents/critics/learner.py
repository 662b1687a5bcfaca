"""How transitions reach a critic's accumulator. A call that raises changes nothing."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from gym_dtd import _checks
from gym_dtd._checks import Array
from gym_dtd.agents.critics.accumulator import Accumulator
from gym_dtd.agents.critics.basis_checks import Fingerprint, require_finite_features
from gym_dtd.agents.critics.recursion import MAX_TRACE_GROWTH, Rule, Terms
from gym_dtd.agents.critics.solution import Solution
from gym_dtd.agents.steps.batch import Batch, to_batch
from gym_dtd.agents.steps.buffer import Buffer
from gym_dtd.agents.steps.quick_store import QuickStore, quick_store
from gym_dtd.agents.steps.reading import Steps, read_steps
from gym_dtd.bases import Basis, as_basis
from gym_dtd.policies import Policy, as_policy

Info = Mapping[str, Any] | Sequence[Any] | None

_SHARED_OBSERVATION = (
    "obs and next_obs are the same array, so the environment has overwritten obs and θ will be "
    "wrong. Take obs = obs.copy() before each step."
)


class Learner:
    """The learning half of :class:`Critic`. A subclass says, in ``_terms``, what F, A and g are."""

    _differential: ClassVar[bool] = False

    def __init__(
        self,
        basis: Basis,
        policy: Policy | None,
        gamma: float,
        lam: float,
        ridge: float = 0.0,
        forgetting: float = 1.0,
        gram: bool = False,
    ) -> None:
        self._basis = as_basis(basis)
        self._policy = None if policy is None else as_policy(policy)
        self._gamma = _checks.number("gamma", gamma, 0, 1)
        self._lam = _checks.number("lam", lam, 0, 1)
        self._ridge = _checks.number("ridge", ridge, 0)
        self._forgetting = _checks.number("forgetting", forgetting, 0, 1, strict=True)
        self._gram = bool(gram)
        if gram and lam != 1:
            raise ValueError(f"gram=True holds only for lam=1, got lam={lam}. Use gram=False.")
        self._clear()

    def __copy__(self) -> Self:
        """Return a critic that shares the basis and the policy, but none of the data."""
        shared = {id(value): value for value in self._settings().values() if callable(value)}
        return copy.deepcopy(self, shared)

    def _clear(self) -> None:
        self._accumulator: Accumulator | None = None
        self._buffer: Buffer | None = None
        self._solution: Solution | None = None
        self._quick: QuickStore | None = None
        self._finals: Array | None = None
        self._fixed_action: Array | None = None
        self._fingerprint: Fingerprint | None = None
        self._steps = 0

    @property
    def basis(self) -> Basis:
        """ψ."""
        return self._basis

    @property
    def gamma(self) -> float:
        """The discount γ."""
        return self._gamma

    @property
    def lam(self) -> float:
        """The trace decay λ."""
        return self._lam

    @property
    def policy(self) -> Policy | None:
        """The policy being evaluated. A new one applies to the steps that follow."""
        return self._policy

    @policy.setter
    def policy(self, policy: Policy | None) -> None:
        policy = None if policy is None else as_policy(policy)
        self._flush()
        self._policy, self._quick, self._fixed_action = policy, None, None

    @property
    def steps(self) -> int:
        """The number of transitions seen."""
        waiting = self._buffer.steps().active.sum() if self._buffer else 0
        return self._steps + int(waiting)

    def update(
        self,
        obs: ArrayLike,
        action: ArrayLike,
        next_obs: ArrayLike,
        reward: Any,
        terminated: Any,
        truncated: Any,
        info: Info = None,
    ) -> None:
        """Learn from one step of one environment, or of a vector environment in any mode.

        A trace ends at termination, and wherever ``obs`` is not the previous ``next_obs``.
        """
        arguments = (obs, action, next_obs, reward, terminated, truncated, info)
        if obs is next_obs and isinstance(obs, np.ndarray):
            warnings.warn(_SHARED_OBSERVATION, RuntimeWarning, stacklevel=2)
        buffer = self._buffer
        if buffer is not None and buffer.length == buffer.capacity:
            self._flush()
        if buffer is not None and (quick := self._quick) is not None:
            try:
                is_real = self._finals is None or reward != 0  # Not the dummy step of an autoreset.
                if is_real and quick.store(buffer, quick.guard, arguments):
                    buffer.length += 1
                    # With derivatives, a dummy step shows itself by having none.
                    waits = not self._differential and (terminated or truncated)
                    self._finals = np.array([next_obs], float) if waits else None
                    return
            except (TypeError, ValueError, KeyError):
                pass  # The general path converts what it can, and explains the rest.
        steps, finals = self._read(arguments, has_time_axis=False)
        if steps.active.any():
            steps = self._admit(steps)
            buffer = self._buffer_for(steps)
            if self._is_deferrable():
                limits = self._basis._safe_range, self._fixed_action
                self._quick = quick_store(buffer, np.ndim(reward) > 0, *limits)
        if buffer is not None:
            buffer.append(steps)
        self._finals = finals

    def fit(
        self,
        obs: ArrayLike,
        action: ArrayLike,
        next_obs: ArrayLike,
        reward: ArrayLike,
        terminated: ArrayLike = False,
        truncated: ArrayLike = False,
        info: Info = None,
    ) -> Self:
        """Learn from T steps at once, exactly as T calls of ``update`` would. Return the critic.

        Each argument has a leading time axis. ``info`` is a dict of stacked arrays, or the list of
        the steps' dicts. Data from earlier calls is kept.
        """
        arguments = (obs, action, next_obs, reward, terminated, truncated, info)
        steps, finals = self._read(arguments, has_time_axis=True)
        if steps.active.any():
            steps = self._admit(steps)
            self._flush()
            self._absorb(steps)
        self._finals = finals
        return self

    def _read(self, arguments: tuple[Any, ...], has_time_axis: bool) -> tuple[Steps, Array | None]:
        return read_steps(
            arguments,
            has_time_axis=has_time_axis,
            derivatives=self._differential,
            finals=self._finals,
        )

    def _admit(self, steps: Steps) -> Steps:
        """Make every remaining check, so that accumulating the steps, now or later, cannot fail."""
        size = steps.obs.shape[-1]
        if self._fingerprint and size != self._fingerprint.state_size:
            raise ValueError(
                f"obs has {size} coordinates, but this critic has learnt from states with "
                f"{self._fingerprint.state_size}. Check the shape of obs and reward."
            )
        fingerprint = self._fingerprint or Fingerprint.take(self._basis, steps.obs[steps.active])
        for states in (steps.obs, steps.next_obs):
            self._check_features(states.reshape(-1, size), fingerprint)
        steps = steps._replace(local=self._prepare(steps.obs, steps.local, steps.active))
        self._start(fingerprint)
        return steps

    def _check_features(self, states: Array, fingerprint: Fingerprint) -> None:
        require_finite_features(self._basis, self._features, fingerprint, states)

    def _start(self, fingerprint: Fingerprint) -> None:
        if self._accumulator is None:
            size, features = fingerprint.state_size, fingerprint.features
            self._accumulator = Accumulator(size if self._differential else 1, size, features)
            self._fingerprint = fingerprint

    def _buffer_for(self, steps: Steps) -> Buffer:
        action_size = steps.local["action"].shape[-1] if steps.local else 0
        streams, size = steps.obs.shape[1:]
        buffer = self._buffer
        if buffer is None or (buffer.streams, buffer.action_size) != (streams, action_size):
            self._flush()
            buffer = self._buffer = Buffer(streams, size, action_size)
            self._quick = None
        return buffer

    def _flush(self) -> None:
        if self._buffer and self._buffer.length:
            steps, self._buffer.length = self._buffer.steps(), 0
            self._absorb(steps)

    def _absorb(self, steps: Steps) -> None:
        assert self._accumulator and self._fingerprint
        duration, streams = steps.active.shape
        self._accumulator.use_streams(streams)
        length = max(1, self._fingerprint.chunk_length // streams)
        explosions = 0
        for start in range(0, duration, length):
            batch = to_batch(steps.during(slice(start, start + length)), self._accumulator.last)
            explosions += self._add(batch)
        self._report(explosions)

    def _follow(self, batch: Batch) -> None:
        """Learn from the next stretch of a simulated path, which needs fewer checks."""
        fingerprint = self._fingerprint or Fingerprint.take(self._basis, batch.points)
        self._check_features(batch.points, fingerprint)
        if not self._is_deferrable():
            batch = batch._replace(local=self._prepare(batch.obs, batch.local))
        self._start(fingerprint)
        self._report(self._add(batch))

    def _expect(self, start: Array, steps: int) -> Accumulator:
        """Return the accumulator to a simulator that will add ``steps`` steps to it directly."""
        self._start(self._fingerprint or Fingerprint.take(self._basis, start))
        self._solution, self._steps = None, self._steps + steps
        assert self._accumulator
        return self._accumulator

    def _add(self, batch: Batch) -> int:
        assert self._accumulator
        self._solution = None
        self._steps += len(batch.cost)
        if not len(batch.cost):  # Only dummy steps, but time has passed.
            self._accumulator.fade(self._forgetting**batch.duration)
            return 0
        return self._learn(batch, self._terms(batch))

    def _learn(self, batch: Batch, terms: Terms) -> int:
        """Accumulate a batch, and return how often a trace exploded."""
        assert self._accumulator
        return self._accumulator.add(batch, terms, self._rule, self._forgetting)

    @property
    def _rule(self) -> Rule:
        return Rule(self._gamma, self._lam, self._gram, not self._differential)

    def _report(self, explosions: int) -> None:
        if explosions:
            warnings.warn(
                f"The eligibility trace exploded (it grew {MAX_TRACE_GROWTH:g}-fold) and was "
                f"restarted, so θ cannot be trusted: the closed loop expands faster than γλ = "
                f"{self._gamma * self._lam:g} damps it. Lower lam; diagnose() says how far.",
                RuntimeWarning,
                stacklevel=5,
            )

    def _features(self, points: Array) -> tuple[Array, Array]:
        """Return ψ (P, d) and F (P, ℓ, d)."""
        psi = self._basis._values(points)
        return psi, psi[:, None, :]

    def _terms(self, batch: Batch) -> Terms:
        """Return the classical terms: ``F = ψᵀ``, ``A = 1`` and ``g = c``."""
        ones = np.ones((len(batch.cost), 1, 1))
        return Terms(*self._features(batch.points), ones, batch.cost[:, None], batch.terminated)

    def _is_deferrable(self) -> bool:
        """Whether a step needs no call to the user's code at the time when it is made."""
        return True

    def _prepare(self, obs: Array, local: dict[str, Array], active: Any = ...) -> dict[str, Array]:
        """Do what cannot wait until the steps are accumulated. Return the new ``local``."""
        return local

    def _settings(self) -> dict[str, Any]:
        """Return the constructor's arguments."""
        names = ("basis", "policy", "gamma", "lam", "ridge", "forgetting", "gram")
        return {name: getattr(self, f"_{name}") for name in names}

    def _state(self) -> dict[str, Any]:
        # Waiting steps are saved as they are, so that saving changes no later rounding.
        buffer = self._buffer
        return {
            "steps": self._steps,
            "probe": self._fingerprint or [],
            "finals": self._finals,
            "fixed_action": self._fixed_action,
            "sums": self._accumulator and self._accumulator.arrays(),
            "waiting": buffer and {"rows": buffer.stored(), "actions": buffer.action_size},
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._steps, self._finals = state["steps"], state["finals"]
        self._fixed_action = state["fixed_action"]
        if not state["sums"]:  # No step has been admitted, so none is waiting.
            return
        self._fingerprint = Fingerprint(*state["probe"])
        self._fingerprint.require_match(self._basis)
        self._accumulator = Accumulator.from_arrays(state["sums"])
        if state["waiting"]:
            rows, size = state["waiting"]["rows"], self._fingerprint.state_size
            self._buffer = Buffer(rows.shape[1], size, state["waiting"]["actions"])
            self._buffer.length = len(rows)
            self._buffer.stored()[:] = rows
