"""How transitions reach a critic's accumulator. A call that raises changes nothing."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from gym_dtd import _checks
from gym_dtd._checks import MAX_MAGNITUDE, Array
from gym_dtd.agents.accumulator import Accumulator
from gym_dtd.agents.batch import Batch, to_batch
from gym_dtd.agents.buffer import Buffer
from gym_dtd.agents.quick_store import QuickStore, quick_store
from gym_dtd.agents.recursion import MAX_TRACE_GROWTH, Rule, Terms
from gym_dtd.agents.solution import Solution
from gym_dtd.agents.steps import Steps, all_within, read_steps
from gym_dtd.bases import Basis, as_basis
from gym_dtd.policies import Policy, as_policy

Info = Mapping[str, Any] | Sequence[Any] | None

# Features are computed for this many numbers at a time, which bounds memory and suits the cache.
_CHUNK = 2**19
_LONGEST_CHUNK = 2**14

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
        self._probe: list[Array] = []  # Some states and their features, to recognise the basis.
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
        if self._accumulator and size != self._accumulator.last.shape[1]:
            raise ValueError(
                f"obs has {size} coordinates, but this critic has learnt from states with "
                f"{self._accumulator.last.shape[1]}. Check the shape of obs and reward."
            )
        probe = self._probe or self._new_probe(steps.obs[steps.active][:4])
        for states in (steps.obs, steps.next_obs):
            self._check_features(states.reshape(-1, size), probe[1].shape[1])
        steps = steps._replace(local=self._prepare(steps.obs, steps.local, steps.active))
        self._start(probe)
        return steps

    def _new_probe(self, states: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            values = self._basis(states)
        _checks.feature_count(values.shape[1], "Use fewer features.")
        return [states.copy(), values]

    def _start(self, probe: list[Array]) -> None:
        if self._accumulator is None:
            size, features = probe[0].shape[1], probe[1].shape[1]
            self._accumulator = Accumulator(size if self._differential else 1, size, features)
            self._probe = probe

    def _check_features(self, states: Array, features: int) -> None:
        if all_within(states.ravel(), *self._basis._safe_range):
            return
        length = self._chunk_length(states.shape[1], features)
        for start in range(0, len(states), length):
            part = np.ascontiguousarray(states[start : start + length])
            with np.errstate(all="ignore"):
                results = self._features(part)
            for name, result in zip(("value", "gradient"), results, strict=True):
                if result.shape[-1] != features:
                    raise ValueError(
                        f"The basis gave {features} features, and now {result.shape[-1]}."
                    )
                if not all_within(result.ravel(), -MAX_MAGNITUDE, MAX_MAGNITUDE):
                    where = tuple(np.argwhere(~(np.abs(result) <= MAX_MAGNITUDE))[0])
                    raise ValueError(
                        f"The {name} of feature {where[-1]} of {self._basis!r} is "
                        f"{result[where]:g} at the state {part[where[0]]}. Use a basis that is "
                        "finite there, and check that the closed loop is not unstable."
                    )

    def _check_basis(self, probe: list[Array]) -> None:
        """Raise unless the basis gives the features that ``probe`` recorded."""
        states, recorded = probe
        values = self._basis(states)
        tolerance = 1e-6 * np.abs(recorded).max(axis=0) + 1e-12 * np.abs(recorded).max()
        fits = not self._probe or self._probe[0].shape[1] == states.shape[1]
        if (
            not fits
            or values.shape != recorded.shape
            or (np.abs(values - recorded) > tolerance).any()
        ):
            raise ValueError(
                f"The basis is not the one that the data was fitted with: at the state {states[0]} "
                f"it gives {values[0]}, and that gave {recorded[0]}. Pass the same basis."
            )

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
        assert self._accumulator
        duration, streams, size = steps.obs.shape
        self._accumulator.use_streams(streams)
        length = max(1, self._chunk_length(size, self._probe[1].shape[1]) // streams)
        explosions = 0
        for start in range(0, duration, length):
            batch = to_batch(steps.during(slice(start, start + length)), self._accumulator.last)
            explosions += self._add(batch)
        self._report(explosions)

    def _follow(self, batch: Batch) -> None:
        """Learn from the next stretch of a simulated path, which needs fewer checks."""
        probe = self._probe or self._new_probe(batch.points[:4])
        self._check_features(batch.points, probe[1].shape[1])
        if not self._is_deferrable():
            batch = batch._replace(local=self._prepare(batch.obs, batch.local))
        self._start(probe)
        self._report(self._add(batch))

    def _expect(self, start: Array, steps: int) -> Accumulator:
        """Return the accumulator to a simulator that will add ``steps`` steps to it directly."""
        self._start(self._probe or self._new_probe(start))
        self._solution, self._steps = None, self._steps + steps
        assert self._accumulator
        return self._accumulator

    def _add(self, batch: Batch) -> int:
        assert self._accumulator
        self._solution = None
        self._steps += len(batch.cost)
        if not len(batch.cost):  # Only dummy steps, but time has passed.
            self._accumulator.scale(self._forgetting**batch.duration)
            return 0
        return self._accumulator.add(batch, self._terms(batch), self._rule, self._forgetting)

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

    def _chunk_length(self, size: int, features: int) -> int:
        return max(1, min(_LONGEST_CHUNK, _CHUNK // (size * features)))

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
            "probe": self._probe,
            "finals": self._finals,
            "fixed_action": self._fixed_action,
            "sums": self._accumulator and self._accumulator.arrays(),
            "waiting": buffer and {"rows": buffer.stored(), "actions": buffer.action_size},
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._steps, self._finals = state["steps"], state["finals"]
        self._fixed_action = state["fixed_action"]
        if state["sums"]:
            self._check_basis(state["probe"])
            self._probe = state["probe"]
            self._accumulator = Accumulator.from_arrays(state["sums"])
        if state["waiting"]:
            rows, size = state["waiting"]["rows"], self._probe[0].shape[1]
            self._buffer = Buffer(rows.shape[1], size, state["waiting"]["actions"])
            self._buffer.length = len(rows)
            self._buffer.stored()[:] = rows
