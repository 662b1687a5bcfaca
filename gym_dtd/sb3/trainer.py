"""One round of GradAC: update the scales, the critic and then the actor.

The critic gives the slope of the cost-to-go in the action, for each step of the round::

    q = c_u + γ a_uᵀ ∇h(x')

The actor is then fitted to the targets ``μ(x) − α · action_scale · q / rms(q)``. Every schedule
depends on the number of steps so far, and none on the budget, so training can stop and go on.
"""

import io
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch as th

from gym_dtd import _checks
from gym_dtd._checks import Array
from gym_dtd.agents.critics.scaled import ScaledGradLSTD, StandardisedBasis, default_features
from gym_dtd.agents.steps.transitions import Transitions
from gym_dtd.bases import Basis
from gym_dtd.envs.contract import INFO_KEYS, action_gradient, close_loop
from gym_dtd.sb3 import stability
from gym_dtd.sb3.actor import Actor, as_array
from gym_dtd.sb3.adapter import TorchPolicy
from gym_dtd.sb3.memory import Memory, Round, Scales, flat

_SHORTEST_ROUND, _LONGEST_ROUND = 64, 400
_HALVING_AGE = 3000  # The step size has halved at this age.
_SETTLED_AGE = 2000  # Until then the policy changes fast, and may be unstable.
_WARM_UP_STEPS = 8000
_EPOCHS = 16
_LARGEST_SLOPE = 2.0  # In units of rms(q). The rare steep states would otherwise take all the step.
_MARGIN = 0.3  # How far μ may pass a bound, in action scales, so that it can stay on it.
_DRIFT = 1.5  # Units are renewed when they are off by this factor.


class Settings(NamedTuple):
    """See :class:`GradAC`."""

    gamma: float
    lam: float
    basis: Basis | None
    n_features: int
    step_size: float
    exploration: float


class Trainer:
    """All that GradAC learns and remembers, apart from the actor."""

    def __init__(self, actor: Actor, rng: np.random.Generator) -> None:
        self.actor, self.rng = actor, rng
        self.memory = Memory([], 0)
        self.critic: ScaledGradLSTD | None = None
        self.runs_away = False  # Whether the state grew geometrically in the last round.
        self._age = 0  # Steps, less those lost to large drifts. It drives the schedules.
        self._boost = np.ones(len(actor.low))  # Multiplies the noise of an action without effect.
        self._agreement = np.zeros(len(actor.low))  # |mean(q)| / rms(q) in the last round.

    @property
    def decay(self) -> float:
        """The factor on the step size and the learning rate. The noise falls a little slower."""
        return 1 / (1 + self._age / _HALVING_AGE)

    @property
    def round_length(self) -> int:
        """The number of steps for the next round. Short ones soon correct a bad first policy."""
        return min(max(self._age // 8, _SHORTEST_ROUND), _LONGEST_ROUND)

    def train(
        self, transitions: Transitions, drawn: Array, settings: Settings, learning_rate: float
    ) -> dict[str, float]:
        """Learn from a round whose actions, before clipping, were ``drawn``. Return the log."""
        latest = self._as_round(transitions, drawn)
        self.memory.add(latest)
        self._age += latest.cost.size
        scales = self.memory.scales(as_array(self.actor.origin), as_array(self.actor.spread))
        self._rescale_actions(scales.action)
        self.critic = self._update_critic(scales, settings, self._rescale_inputs(scales))
        step_size, learning_rate = settings.step_size * self.decay, learning_rate * self.decay
        obs, targets, slope = self._targets(self.critic, latest.cost.size, step_size)
        loss = self._fit_actor(obs, targets, step_size, learning_rate)
        self._set_noise(flat(latest.live).mean(axis=0), settings.exploration)
        return {
            "average_cost": float(latest.cost.mean()),
            "action_gradient": slope,
            "actor_loss": loss,
            "learning_rate": learning_rate,
            "step_size": step_size,
            "std": float(self.actor.noise_std.mean()),
        }

    def _as_round(self, steps: Transitions, drawn: Array) -> Round:
        actor, local = self.actor, steps.derivatives
        sent = np.clip(drawn, actor.low, actor.high)
        jacobian, gradient = close_loop(local, TorchPolicy(actor).jacobian(steps.obs, sent))
        # Under an unstable policy only a short horizon has a finite gradient. So discount by more
        # than the loop expands, and start with a short horizon, since a queue need not expand.
        growth = stability.growth_rate(jacobian)
        jacobian /= growth**2
        if (seen := self.memory.steps + steps.cost.size) < _WARM_UP_STEPS:
            jacobian *= 1 - 1 / (10 + seen / 16)
        standardised = (steps.obs - as_array(actor.centre)) / as_array(actor.spread)
        self.runs_away = self._age < _SETTLED_AGE and stability.runs_away(standardised, growth)
        a_u, c_u = local["action_jacobian"], local["cost_action_gradient"]
        return Round(*steps[:4], jacobian, gradient, a_u, c_u, drawn, a_u.any(axis=-2) | (c_u != 0))

    def _rescale_actions(self, measured: Array) -> None:
        actor, present = self.actor, as_array(self.actor.action_scale)
        scale = np.where(np.isfinite(measured), measured, present)
        if self.critic is not None:
            # Small actions make small states, and those a smaller scale still. So it shrinks
            # slowly, and not at all while the whole policy is still being pushed one way.
            scale = np.maximum(scale, np.where(self._agreement > 0.5, 1, 0.8) * present)
        actor.set_action_scale(np.clip(scale, 1e-30 * actor.width, actor.width))

    def _rescale_inputs(self, scales: Scales) -> bool:
        """Renew the state's units if the states have moved. Return whether they were renewed."""
        actor, memory = self.actor, self.memory
        ratios = scales.spread / as_array(actor.spread)
        shifts = (scales.centre - as_array(actor.centre)) / scales.spread
        drift = max(np.abs(np.log(ratios)).max(), 0.6 * np.abs(shifts).max()) / math.log(_DRIFT)
        if self.critic is not None:
            if drift <= 1:
                return False
            if drift > 2:  # These states are new, so much must be learnt again.
                self._age //= 2
        if memory.steps > _WARM_UP_STEPS and drift < 3:
            actor.set_input_scale(scales.centre, scales.spread)
        else:
            obs = memory.rows("obs")
            actor.refit(scales.centre, scales.spread, obs, self._near(actor.frozen_mean()(obs)))
        return True

    def _update_critic(self, scales: Scales, settings: Settings, renew: bool) -> ScaledGradLSTD:
        memory, critic, unseen = self.memory, self.critic, self.memory.rounds[-1:]
        if critic is None or renew or (critic.gamma, critic.lam) != (settings.gamma, settings.lam):
            critic, unseen = self._new_critic(scales.stride, settings), memory.rounds
        for kept in unseen:
            # The policy changes ever more slowly, so the critic may remember ever more.
            critic.forget(max(0.7, 1 - 4 * kept.cost.size / memory.steps))
            _fit_closed_loop(critic, kept)
        # Few independent states, as when the state drifts, support only a smooth fit.
        critic.set_ridge(3e-4 + 40 / memory.steps + 0.02 / scales.mixing)
        return critic

    def _new_critic(self, units: Array, settings: Settings) -> ScaledGradLSTD:
        basis, actor = settings.basis, self.actor
        if basis is None:
            seed = int(self.rng.integers(2**63))
            features = default_features(len(units), settings.n_features, seed)
            basis = StandardisedBasis(features, as_array(actor.centre), as_array(actor.spread))
        return ScaledGradLSTD(basis, units=units, gamma=settings.gamma, lam=settings.lam)

    def _targets(
        self, critic: ScaledGradLSTD, fresh: int, step_size: float
    ) -> tuple[Array, Array, float]:
        """Return states (N, ℓ), the actions (N, m) that the actor should take there, and rms(q).

        The ``fresh`` steps of this round are joined by as many earlier ones, or the actor would
        forget the rare states. That waits until slopes at earlier actions stay true for a while.
        """
        steps = self.memory.sample(fresh, fresh if self._age > _SETTLED_AGE else 0, self.rng)
        a_u, c_u = steps.action_jacobian, steps.cost_action_gradient
        next_slope = critic.gradient(steps.next_obs)
        slopes = action_gradient(a_u, c_u, next_slope, critic.gamma, steps.terminated)
        _checks.finite("The action's gradient q", slopes)
        size = np.sqrt(np.square(slopes[:fresh]).mean(axis=0))
        slopes /= np.where(size > 0, size, 1)
        self._agreement = np.abs(slopes[:fresh].mean(axis=0))
        slopes = np.clip(slopes, -_LARGEST_SLOPE, _LARGEST_SLOPE)

        actions, scale = self.actor.frozen_mean()(steps.obs), as_array(self.actor.action_scale)
        # Where the environment clips an action, q is 0. Head for one that had an effect nearby.
        for j in np.flatnonzero(~steps.live[:fresh].all(axis=0)).tolist():
            dead = np.flatnonzero(~steps.live[:fresh, j])
            excess = actions[dead, j] - self._nearest_live_action(steps.obs[dead], j)
            slopes[dead, j] = np.nan_to_num(excess) / scale[j]
        return steps.obs, self._near(actions - step_size * scale * slopes), float(size.mean())

    def _nearest_live_action(self, obs: Array, j: int) -> Array:
        """Return action j at the nearest remembered state where it had an effect, or else NaN."""
        actor, memory = self.actor, self.memory
        rows = np.flatnonzero(memory.rows("live")[:, j])[-500:]
        if not rows.size:
            return np.full(len(obs), np.nan)
        centre, spread = as_array(actor.centre), as_array(actor.spread)
        here, there = (obs - centre) / spread, (memory.rows("obs")[rows] - centre) / spread
        nearest = (np.square(there).sum(axis=1) - 2 * here @ there.T).argmin(axis=1)
        return np.clip(memory.rows("drawn")[rows[nearest], j], actor.low[j], actor.high[j])

    def _near(self, actions: Array) -> Array:
        """Bring actions to within the margin of their bounds."""
        margin = _MARGIN * as_array(self.actor.action_scale)
        return np.clip(actions, self.actor.low - margin, self.actor.high + margin)

    def _fit_actor(self, obs: Array, targets: Array, step_size: float, rate: float) -> float:
        actor, parameters = self.actor, list(self.actor.parameters())
        x, wanted, unit = actor.tensor(obs), actor.tensor(targets), step_size * actor.action_scale
        actor.optimizer.param_groups[0]["lr"] = rate
        # Adam would make a common shift out of hidden units, and leave random slopes behind.
        if rate:
            actor.shift((wanted - actor.mean(x)).mean(0))
        for _ in range(_EPOCHS):
            loss = ((actor.mean(x) - wanted) / unit).square().mean()
            gradients = th.autograd.grad(loss, parameters)
            if not th.cat([gradient.flatten() for gradient in gradients]).isfinite().all():
                raise ValueError(
                    f"The actor's gradient is not finite (its loss is {loss.item():g}), and was "
                    "not applied. Lower learning_rate, and check the environment's derivatives."
                )
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient.contiguous()
            actor.optimizer.step()
        return loss.item()

    def _set_noise(self, live_share: Array, exploration: float) -> None:
        actor = self.actor
        usual = exploration * self.decay**0.75 * as_array(actor.action_scale)
        boost = np.where(live_share < 0.1, 2 * self._boost, self._boost / 2)
        self._boost = np.maximum(np.minimum(boost, actor.width / 2 / usual), 1)
        actor.noise_std.copy_(actor.tensor(usual * self._boost))

    def state(self) -> dict[str, Any]:
        """Return all that ``restore`` needs, as plain values and arrays."""
        file = io.BytesIO()
        if self.critic is not None:
            self.critic.save(file)
        return {
            "critic": np.frombuffer(file.getvalue(), np.uint8),
            "rounds": [kept._asdict() for kept in self.memory.rounds],
            "steps": self.memory.steps,
            "age": self._age,
            "boost": self._boost,
            "agreement": self._agreement,
            "rng": self.rng.bit_generator.state,
        }

    def restore(self, state: Mapping[str, Any], basis: Basis | None) -> None:
        """Take over what ``state`` returned. ``basis`` is the user's, if there was one."""
        if state["critic"].size:
            own = {} if basis is None else {"basis": basis}
            self.critic = ScaledGradLSTD.load(io.BytesIO(state["critic"].tobytes()), **own)
        self.memory = Memory([Round(**kept) for kept in state["rounds"]], state["steps"])
        self._age, self._boost, self._agreement = state["age"], state["boost"], state["agreement"]
        self.rng.bit_generator.state = state["rng"]


def _fit_closed_loop(critic: ScaledGradLSTD, kept: Round) -> None:
    """Give the critic a round as a :class:`ClosedLoop` would, with zero action."""
    zero, info = np.zeros_like(kept.drawn), {key: getattr(kept, key) for key in INFO_KEYS}
    critic.fit(kept.obs, zero, kept.next_obs, -kept.cost, kept.terminated, False, info)
