"""∇-LSTD(λ): fit the gradient of the value function.

Differentiating the Bellman equation along a path, with the noise held fixed, gives
``∇h(x) = g + γ E[Aᵀ ∇h(x')]``. With ``∇h = ∇ψ θ``, the critic solves the Galerkin equation
``E[ζᵀ (g + γ Aᵀ ∇ψ' θ − ∇ψ θ)] = 0`` by the recursion in :mod:`gym_dtd.agents.critics.recursion`.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_dtd import _checks
from gym_dtd._checks import Array
from gym_dtd._parts import is_builtin
from gym_dtd.agents.critics.critic import Critic
from gym_dtd.agents.critics.recursion import COUNT, PERSISTENT, Terms
from gym_dtd.agents.critics.solution import Solution
from gym_dtd.agents.steps.batch import Batch
from gym_dtd.agents.steps.reading import require_moderate
from gym_dtd.bases import Basis
from gym_dtd.envs.contract import close_loop
from gym_dtd.policies import CompiledPolicy, Policy


class GradLSTD(Critic):
    """The paper's Algorithm 4, or with ``gram=True`` its Algorithm 2. See :class:`Critic`.

    With ``policy=None`` the action must be constant, as it is on a :class:`ClosedLoop`.
    """

    _differential = True

    def __init__(
        self,
        basis: Basis,
        *,
        policy: Policy | None = None,
        gamma: float = 1.0,
        lam: float = 1.0,
        ridge: float = 0.0,
        forgetting: float = 1.0,
        gram: bool = False,
    ) -> None:
        super().__init__(basis, policy, gamma, lam, ridge, forgetting, gram)

    def _features(self, points: Array) -> tuple[Array, Array]:
        return self._basis._evaluate(points)

    def _terms(self, batch: Batch) -> Terms:
        jacobian, gradient = batch.local["jacobian"], batch.local["cost_gradient"]
        if self._policy is not None:
            _warn_if_closed_twice(self._policy, batch)
        if self._policy is not None and self._is_deferrable():
            jacobian, gradient = self._close_loop(batch.obs, batch.local)
        return Terms(*self._features(batch.points), jacobian, gradient, batch.terminated)

    def _close_loop(self, obs: Array, local: dict[str, Array]) -> tuple[Array, Array]:
        """Return A and g at states (…, ℓ)."""
        assert self._policy is not None
        return close_loop(local, self._policy.jacobian(obs))

    def _is_deferrable(self) -> bool:
        # Any other policy may have changed, or may fail, by the time a batch is accumulated.
        policy = self._policy
        return policy is None or (isinstance(policy, CompiledPolicy) and is_builtin(policy))

    def _prepare(self, obs: Array, local: dict[str, Array], active: Any = ...) -> dict[str, Array]:
        if self._policy is None:
            self._require_fixed_action(local["action"][active])
        elif self._is_deferrable():  # One step shows whether the policy has the right shape.
            self._close_loop(obs[0, 0], {key: value[0, 0] for key, value in local.items()})
        else:
            jacobian, gradient = self._close_loop(obs, local)
            require_moderate({"With the policy's Jacobian, A": jacobian, "With it, g": gradient})
            # With no action left in them, closing the loop again would change nothing.
            spent = {key: 0 * local[key] for key in ("action_jacobian", "cost_action_gradient")}
            return local | spent | {"jacobian": jacobian, "cost_gradient": gradient}
        return local

    def _require_fixed_action(self, actions: Array) -> None:
        fixed = actions[0].copy() if self._fixed_action is None else self._fixed_action
        if actions.shape[1:] != fixed.shape or (actions != fixed).any():
            other = next(action for action in actions if not np.array_equal(action, fixed))
            raise ValueError(
                f"The action changed from {fixed} to {other}, but the critic has no policy, so it "
                "would miss how the action depends on the state. Pass policy=... to the critic. "
                "For actions that are independent of the state, pass a ConstantPolicy."
            )
        self._fixed_action = fixed

    def _new_solution(self) -> Solution:
        solution = super()._new_solution()
        count, persistent = solution.total.scalars[[COUNT, PERSISTENT]]
        if solution.is_average and count >= 200 and persistent > 0.98 * count:
            warnings.warn(
                "The closed loop looks unstable, like an overloaded queue: it fails to contract in "
                f"{persistent / count:.0%} of the steps. Without a steady state θ and the average "
                "cost mean nothing. Use a stabilising policy, or gamma < 1.",
                RuntimeWarning,
                stacklevel=4,
            )
        return solution


def _warn_if_closed_twice(policy: Policy, batch: Batch) -> None:
    actions = batch.local["action"]
    if len(actions) >= 100 and not actions[-1].any() and not actions.any():
        wanted = policy(batch.obs[-100:])
        if np.ptp(wanted, axis=0).any():
            warnings.warn(
                "The actions are all zero, but those of the critic's policy are not. If the "
                "environment is a ClosedLoop, θ counts the policy twice: give the critic none.",
                RuntimeWarning,
                stacklevel=6,
            )


class FiniteDifferenceLSTD(GradLSTD):
    """∇-LSTD(λ) for states on a lattice, as in the paper's study of geometric arrivals.

    The policy's Jacobian and the closed-loop cost gradient become forward differences over
    ``spacing``; ∇ψ stays analytic. ``cost(x, u)`` maps states (N, ℓ) and actions (N, m) to (N,).
    For a built-in environment it is ``env.unwrapped.cost``.
    """

    def __init__(
        self,
        basis: Basis,
        *,
        cost: Callable[[Array, Array], ArrayLike],
        spacing: float,
        policy: Policy | None = None,
        gamma: float = 1.0,
        lam: float = 1.0,
        ridge: float = 0.0,
        forgetting: float = 1.0,
        gram: bool = False,
    ) -> None:
        Critic.__init__(self, basis, policy, gamma, lam, ridge, forgetting, gram)
        if not callable(cost):
            raise TypeError(f"cost must be a function of (x, u), got {cost!r}.")
        self._cost, self._spacing = cost, _checks.number("spacing", spacing, 0, strict=True)

    def _is_deferrable(self) -> bool:
        return False

    def _prepare(self, obs: Array, local: dict[str, Array], active: Any = ...) -> dict[str, Array]:
        if self._policy is None:
            raise ValueError(
                "FiniteDifferenceLSTD takes differences of the policy. Pass policy=..."
            )
        return super()._prepare(obs, local)

    def _close_loop(self, obs: Array, local: dict[str, Array]) -> tuple[Array, Array]:
        x = obs.reshape(-1, obs.shape[-1])
        action, cost = self._act_and_pay(x)
        slope, gradient = np.empty((*action.shape, x.shape[1])), np.empty(x.shape)
        for j, shift in enumerate(self._spacing * np.eye(x.shape[1])):
            shifted_action, shifted_cost = self._act_and_pay(x + shift)
            slope[..., j] = (shifted_action - action) / self._spacing
            gradient[:, j] = (shifted_cost - cost) / self._spacing
        jacobian, _ = close_loop(local, slope.reshape(*obs.shape[:-1], *slope.shape[1:]))
        return jacobian, gradient.reshape(obs.shape)

    def _act_and_pay(self, x: Array) -> tuple[Array, Array]:
        assert self._policy is not None
        action = self._policy(x)
        cost = _checks.floats("cost(x, u)", self._cost(x, action))
        if cost.shape != (len(x),):
            raise ValueError(f"cost(x, u) must have shape {(len(x),)}, got {cost.shape}.")
        return action, cost

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"cost": self._cost, "spacing": self._spacing}
