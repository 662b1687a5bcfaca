"""The interface that all critics share: what they learn from, and what they report."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gym_dtd import _checks, _storage
from gym_dtd._checks import Array
from gym_dtd._parts import known_to_differ
from gym_dtd.agents.critics.learner import Learner
from gym_dtd.agents.critics.recursion import COUNT
from gym_dtd.agents.critics.solution import Interval, Solution, interval


class Critic(Learner):
    """An estimate ``h(x) = θᵀψ(x) + κ`` of a policy's value function. Values are costs.

    With ``gamma < 1``, h is the discounted cost. With ``gamma = 1`` it is the relative value
    function of average cost, with mean zero; or, once an episode has terminated, the total cost
    until termination.

    Arguments that all critics take:
        basis: ψ.
        policy: the policy that chooses the actions, without its exploration noise.
        gamma: the discount γ, in [0, 1].
        lam: the trace decay λ, in [0, 1].
        ridge: adds ``ridge · Σ F²`` to the diagonal of M, so it has no units.
        forgetting: each step multiplies the weight of all earlier steps by this.
    """

    @property
    def theta(self) -> Array:
        """θ, of shape (d,)."""
        return self._solve().theta.copy()

    @property
    def constant(self) -> float:
        """κ."""
        return self._solve().constant

    @property
    def average_cost(self) -> float:
        """η, the mean cost of a step."""
        return self._solve().average_cost

    @property
    def covariance(self) -> Array:
        """The covariance of θ, (d, d), estimated from this one run."""
        deviations = self._solve().errors[0][:, :-2]
        return deviations.T @ deviations

    @property
    def stderr(self) -> Array:
        """The standard error of θ, (d,). It covers sampling error, not the basis's misfit."""
        return np.linalg.norm(self._solve().errors[0][:, :-2], axis=0)

    def value(self, x: ArrayLike) -> Array:
        """Return h(x), of shape (…), for states (…, ℓ)."""
        solution = self._solve()
        return self.basis(self._states(x)) @ solution.theta + solution.constant

    def gradient(self, x: ArrayLike) -> Array:
        """Return ∇h(x), of shape (…, ℓ), for states (…, ℓ)."""
        theta = self._solve().theta
        return self.basis.gradient(self._states(x)) @ theta

    def theta_interval(self, level: float = 0.95) -> Interval:
        """Return a confidence interval for each entry of θ."""
        return interval(self.theta, self.stderr, self._solve().errors[1], level)

    def value_interval(self, x: ArrayLike, level: float = 0.95) -> Interval:
        """Return a confidence interval for ``value(x)``."""
        deviations, freedom = self._solve().errors
        spread = self.basis(self._states(x)) @ deviations[:, :-2].T + deviations[:, -2]
        if np.isnan(deviations[:, -2]).any():
            raise ValueError("Too little data for an error bar on values: run more episodes.")
        return interval(self.value(x), np.linalg.norm(spread, axis=-1), freedom, level)

    def gradient_interval(self, x: ArrayLike, level: float = 0.95) -> Interval:
        """Return a confidence interval for ``gradient(x)``."""
        deviations, freedom = self._solve().errors
        spread = self.basis.gradient(self._states(x)) @ deviations[:, :-2].T
        return interval(self.gradient(x), np.linalg.norm(spread, axis=-1), freedom, level)

    def average_cost_interval(self, level: float = 0.95) -> Interval:
        """Return a confidence interval for ``average_cost``."""
        deviations, freedom = self._solve().errors
        return interval(self.average_cost, np.linalg.norm(deviations[:, -1]), freedom, level)

    def forget(self, factor: float) -> None:
        """Multiply the weight of all data so far by ``factor``, as after a change of policy."""
        factor = _checks.number("factor", factor, 0, 1)
        self._flush()
        if factor == 0:
            finals = self._finals  # The next step may still be the dummy one of an autoreset.
            self._clear()
            self._finals = finals
        elif self._accumulator:
            self._accumulator.forget(factor)
            self._solution = None

    def merge(self, other: "Critic") -> Self:
        """Add the data of ``other``, fitted apart with the same settings. Return this critic."""
        if other is self or type(other) is not type(self):
            raise ValueError(f"merge takes another {type(self).__name__}, got {other!r}.")
        for name, mine in self._settings().items():
            if known_to_differ(mine, other._settings()[name]):
                raise ValueError(
                    f"Cannot merge critics that differ in {name}: {mine!r} and "
                    f"{other._settings()[name]!r}. Fit both with the same settings."
                )
        actions = self._fixed_action, other._fixed_action
        if all(action is not None for action in actions) and known_to_differ(*actions):
            raise ValueError(
                f"Cannot merge critics that saw different constant actions, {actions}."
            )
        self._flush()
        other._flush()
        if other._fingerprint:
            size = other._fingerprint.state_size
            if self._fingerprint and self._fingerprint.state_size != size:
                raise ValueError(
                    f"Cannot merge critics whose states have {self._fingerprint.state_size} and "
                    f"{size} coordinates. Fit both on the same environment."
                )
            other._fingerprint.require_match(self.basis)
            self._absorb_critic(other)
        return self

    def save(self, path: _storage.File) -> None:
        """Write the critic to a file, atomically. Code of your own is not stored."""
        name = next(kind for kind in type(self).__mro__ if kind in _classes().values()).__name__
        content = {"class": name, "settings": self._settings()}
        _storage.write(path, "critic", content | {"state": self._state()})

    @classmethod
    def load(cls, path: _storage.File, **own: Any) -> Self:
        """Read a saved critic, ready to continue.

        Pass functions of your own that it used by their keywords, such as ``basis=``.
        """
        kinds = _classes()
        with _storage.read(path, "critic", own) as content:
            saved = kinds[content["class"]]
            settings, state = content["settings"], content["state"]
        is_users_subclass = issubclass(cls, saved) and cls not in kinds.values()
        if not (is_users_subclass or issubclass(saved, cls)):
            raise ValueError(f"{path} holds a {saved.__name__}. Use {saved.__name__}.load.")
        critic: Any = object.__new__(cls if is_users_subclass else saved)
        saved.__init__(critic, **settings)  # A subclass may have a constructor of its own.
        critic._restore(state)
        for name, value in own.items():
            if name not in settings or known_to_differ(value, settings[name]):
                raise ValueError(f"{path} was not saved with {name}={value!r}. Leave it out.")
        return critic

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.basis!r}, gamma={self.gamma:g}, lam={self.lam:g})"

    def _unfitted(self) -> Self:
        """Return a critic with these settings and no data."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin._clear()
        return twin

    def _solve(self) -> Solution:
        self._flush()
        if self._solution is None:
            if not self._accumulator or not self._accumulator.blocks.scalars[:, COUNT].any():
                raise ValueError(f"{self!r} has no data yet. Call update() or fit() first.")
            self._solution = self._new_solution()
        return self._solution

    def _new_solution(self) -> Solution:
        assert self._accumulator
        return Solution(self._accumulator, self.gamma, self._ridge, not self._differential)

    def _absorb_critic(self, other: Any) -> None:
        self._start(other._fingerprint)
        assert self._accumulator
        for mine, theirs in zip(self._accumulator.blocks, other._accumulator.blocks, strict=True):
            mine += theirs
        if self._fixed_action is None:
            self._fixed_action = other._fixed_action
        self._steps += other._steps
        self._solution = None

    def _states(self, x: ArrayLike) -> Array:
        assert self._accumulator
        x = _checks.finite("x", x)
        _checks.states(x, self._accumulator.last.shape[1], self)
        return x


def _classes() -> dict[str, type[Critic]]:
    """Return the package's own critics by name."""
    from gym_dtd.agents.critics import grad_lstd, lstd, scaled, td  # noqa: F401

    kinds = [Critic]
    for kind in kinds:
        kinds += [sub for sub in kind.__subclasses__() if sub.__module__.startswith("gym_dtd.")]
    return {kind.__name__: kind for kind in kinds}
