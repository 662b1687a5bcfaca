"""One round of the Newton actor-critic: from paths to a better actor and a better critic.

The target for each action is ``u − α q_uu⁻¹ q``. Its slope q comes from the λ-returns of ∇h, and
its curvature q_uu from the linear-quadratic model. So no unit of state, action or cost matters.
"""

from typing import NamedTuple

import numpy as np

from gym_dtd._checks import Array
from gym_dtd.agents.control import clipping
from gym_dtd.agents.control.fitting import Regression, hidden_steps, solve_last
from gym_dtd.agents.control.paths import Actor, Paths
from gym_dtd.agents.control.quadratic import Quadratic, exploration, inverse, variation
from gym_dtd.agents.control.returns import Returns, lambda_returns
from gym_dtd.agents.control.settings import Settings
from gym_dtd.network import Network, features


class Knowledge(NamedTuple):
    """All that the rounds have learnt. To undo a round is to go back to an earlier one."""

    network: Network
    noise: Array
    average: Network  # of the late networks
    critic: Array  # ∇h(x) = [features, standardised hidden coordinates] @ critic
    model: Quadratic
    centre: Array  # (ℓ,)
    spread: Array  # (ℓ,)
    momentum: tuple[Array, ...]
    direction: Array  # of the last Newton step, as a change of the last layer
    slope: Array  # (m,), the typical size of q
    rounds: int = 0
    steps: int = 0

    def critic_features(self, x: Array, actor_features: Array | None = None) -> Array:
        """Return the actor's features, and beside them the coordinates that it does not see."""
        seen = len(self.network.centre)
        if actor_features is None:
            actor_features = features(self.network.layers(x[:, :seen]))
        return np.hstack([actor_features, ((x - self.centre) / self.spread)[:, seen:]])


class Report(NamedTuple):
    """What a round showed."""

    slope: float  # the root mean square of q
    rate: float  # the share α of the Newton step that was taken
    gain: float  # what the whole step promised to save, noise included
    agreed: float  # the part of that which the step before had promised too
    exploded: float  # the share of returns that reached their limit


def newton_round(
    known: Knowledge,
    given: Actor,
    paths: Paths,
    anchors: Array,
    caution: float,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Knowledge, Report]:
    """Learn from ``paths``. ``anchors`` are earlier states, and ``caution`` shortens the step."""
    actor, steps = given._replace(network=known.network), paths.flat()
    count, seen = len(steps.x), len(known.network.centre)
    decay = 1 / (1 + known.rounds / settings.halving)
    model, spread = _remodel(known, actor, steps, settings.gamma, rng)
    returns = _returns(known, actor, paths, settings)

    pool = np.vstack([steps.x, anchors])
    layers = known.network.layers(pool[:, :seen])
    damping = settings.damping * (1 + settings.early * decay**2)
    regression = Regression.on(features(layers), 1 + seen, damping)
    q, next_g = paths.rows(returns.q), paths.rows(returns.next_g)
    size = np.sqrt(np.square(q).mean(axis=0))
    slope = known.slope + (size - known.slope) * (0.3 if known.rounds else 1)
    if settings.qclip:
        q = q.clip(-settings.qclip * slope, settings.qclip * slope)
    metric = _metric(model.q_uu, slope / (settings.reach * (actor.high - actor.low)))
    own = Regression.on(regression.features[:count], 1 + seen, damping)
    wish = _wishes(actor, steps, q, next_g, metric, model.scale, own, decay, settings)

    direction = regression.weights(wish)
    move = regression.features @ direction
    gain = np.vdot(move[:count] @ metric, move[:count]) / count / 2
    agreed = np.vdot(move[:count] @ metric, own.features @ known.direction) / count / 2
    rate = min(
        settings.step_size,
        count / (settings.memory * (known.steps + count)),
        caution * np.sqrt(settings.trust * model.scale / (2 * gain + 1e-300)),
    )
    targets = regression.features @ known.network.last + rate * move

    critic = Regression.on(known.critic_features(pool, regression.features), 1 + seen, 1e-2)
    errors = paths.rows(returns.g) - critic.features[:count] @ known.critic
    change = min(max(decay**0.5, 0.1), count / len(pool)) * critic.weights(errors)
    gradients = critic.features @ (known.critic + change)

    pushes = hidden_steps(known.network, layers, wish @ metric)
    momentum = tuple((old + new) / 2 for old, new in zip(known.momentum, pushes, strict=True))
    pace = max(decay / 2, 0.02)
    centre = known.centre + pace * (steps.x.mean(axis=0) - known.centre)
    spread = known.spread * (spread / known.spread) ** pace
    network = known.network.in_units(centre[:seen], spread[:seen])
    # Early on the hidden units follow the states, so that their bends stay where the data are.
    settled = known.rounds - 3 * settings.halving
    kept = network.hidden if settled >= 0 else known.network.hidden
    hidden_rate = settings.hidden_rate * decay**0.5
    hidden = tuple(w + hidden_rate * push for w, push in zip(kept, momentum, strict=True))
    network.last[1 + seen :] *= 1 - settings.shrink * decay
    network = solve_last(network._replace(hidden=hidden), pool[:, :seen], targets, damping)

    share = 1.0 if settled < 0 else min(1.0, settings.averaging / (known.rounds / 2 + settled / 2))
    noise = exploration(metric, settings.exploration * decay * model.scale, actor.high - actor.low)
    known = Knowledge(
        *(network, noise, known.average.toward(network, share), known.critic, model, centre),
        *(spread, momentum, direction, slope, known.rounds + 1, known.steps + count),
    )
    critic = Regression.on(known.critic_features(pool), 1 + seen, 1e-2)
    report = Report(float(size.mean()), float(rate), float(gain), float(agreed), returns.exploded)
    return known._replace(critic=critic.refit(known.critic, gradients)), report


def _remodel(
    known: Knowledge, actor: Actor, steps: Paths, gamma: float, rng: np.random.Generator
) -> tuple[Quadratic, Array]:
    """Return the linear-quadratic model after these steps, and the spread of their states."""
    z, size = np.hstack([steps.x, actor.clipped(steps.drawn)]), len(known.spread)
    spread = variation(z)
    varies = spread[:size] > 0
    spread[:size] = np.maximum(spread[:size], 0.3 * known.spread * varies)
    samples = (
        np.concatenate([steps.a_x[chosen], steps.a_u[chosen]], axis=2)
        for chosen in rng.integers(len(z), size=(4, 16))
    )
    model = known.model.updated(z, np.hstack([steps.c_x, steps.c_u]), spread, samples, gamma)
    return model, np.where(varies, spread[:size], known.spread)


def _returns(known: Knowledge, actor: Actor, paths: Paths, settings: Settings) -> Returns:
    """Return the λ-returns of the exploring actor."""
    size, seen = paths.x.shape[-1], len(known.network.centre)
    obs = paths.x.reshape(-1, size)[:, :seen]
    f_x = known.network.jacobian(known.network.layers(obs))
    if actor.start is not None:
        f_x += actor.start.jacobian(obs)
    f_x = np.pad(f_x, [(0, 0), (0, 0), (0, size - seen)]).reshape(*paths.drawn.shape, size)
    f_x[paths.drawn != actor.clipped(paths.drawn)] = 0.0
    ahead = known.critic_features(paths.next_x.reshape(-1, size)) @ known.critic
    progress = known.rounds / settings.halving
    gamma = min(settings.gamma, 1 - 1 / (settings.horizon * (1 + 5 * progress)))
    lam = 1 - (1 - settings.lam) * min(1.0, 4 * progress)
    limit = settings.largest_return * known.model.scale + 1e-100
    return lambda_returns(paths, f_x, ahead.reshape(paths.x.shape), gamma, lam, known.spread, limit)


def _metric(q_uu: Array, least: Array) -> Array:
    """Return q_uu, with a diagonal of at least ``least``, and a little away from singular."""
    diagonal = np.diag(q_uu)
    return q_uu + np.diag(np.maximum(0.02 * diagonal, least - diagonal))


def _wishes(
    actor: Actor,
    steps: Paths,
    q: Array,
    next_g: Array,
    metric: Array,
    scale: float,
    regression: Regression,
    decay: float,
    settings: Settings,
) -> Array:
    """Return the Newton step ``−q_uu⁻¹ q`` (N, m), mended where actions were clipped."""
    mean, idle = actor.mean(steps.x[:, : len(actor.network.centre)]), clipping.is_idle(steps)
    # An environment that clips a request brings it toward doing nothing.
    outward = np.sign(mean - actor.clipped(np.zeros(1))) * idle
    side = np.sign(steps.drawn - actor.clipped(steps.drawn))
    q = clipping.as_if_applied(steps, q, next_g, idle)
    q = clipping.inward(q, np.where(side == 0, outward, side), regression)

    covariance = inverse(metric)
    unit = np.sqrt(2 * scale / len(metric) * np.diag(covariance))
    margin = np.minimum(unit, settings.margin * (actor.high - actor.low))
    beyond = mean - mean.clip(actor.low - margin, actor.high + margin)
    return -q @ covariance - beyond - settings.nudge * decay**0.5 * unit * outward
