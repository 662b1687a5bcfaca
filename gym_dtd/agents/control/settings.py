"""The constants of the Newton learner. None has a unit, so one set serves every problem.

``scale`` is the typical variation of the cost from step to step, which the learner measures.
``decay`` is ``1 / (1 + rounds / halving)``.
"""

from typing import NamedTuple


class Settings(NamedTuple):
    """What users choose, and then the constants, each with its reason."""

    gamma: float = 1.0
    widths: tuple[int, ...] = (48,)

    # Rounds. Short ones soon correct a bad first policy, and long ones average the noise away.
    steps_per_coordinate: int = 16  # The least that a regression on (x, u) needs.
    round_share: float = 0.05  # A round's share of all steps so far.
    longest_round: int = 1536  # Longer ones save no time.
    halving: float = 20  # About the rounds that Newton's method needs to get near.

    # The critic. It knows nothing at first, so λ falls from 1 and the horizon grows.
    lam: float = 0.9  # Lower, and the critic's errors bias q. Higher, and q is noisy.
    horizon: float = 40  # At first. An unsettled policy has no finite slope over a long one.
    largest_return: float = 1e3  # In scales. Rare large slopes are signal; larger ones are chaos.

    # The actor.
    step_size: float = 0.5  # Of a Newton step, since q_uu is only a model.
    memory: float = 0.1  # The step shrinks so that this share of all steps is averaged over.
    trust: float = 0.2  # In scales, the most that a step may cost if its slope is mere noise.
    reach: float = 0.5  # Of the bounds' width, the most that a typical slope may ask for.
    margin: float = 0.05  # Of that width, how far μ may pass a bound, so that it can rest on it.
    nudge: float = 0.1  # Toward an effect, for an action that has none.
    damping: float = 0.01  # On the hidden units' weights, which are nearly collinear.
    early: float = 0
    qclip: float = 0
    hidden_rate: float = 0.5  # In standard deviations of a unit's input, for a slope with no noise.
    shrink: float = 0.03
    anchors: int = 1024  # Earlier states, at which a step must not undo what was learnt.
    exploration: float = 0.1  # In scales, what the noise adds to the cost at first.

    # The guard.
    jump: float = 4.0  # In scales, a rise of the cost that noise does not explain.
    averaging: float = 6.0  # The answer averages about the last sixth of the rounds.
