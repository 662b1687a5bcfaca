"""The constants of the Newton learner. None has a unit, so one set serves every problem.

A *scale* is the typical variation of the cost from step to step, which the learner measures. What
*decays* is multiplied by ``1 / (1 + rounds / halving)``, or by a power of that.
"""

from typing import NamedTuple


class Settings(NamedTuple):
    """What users choose, and then the constants, each with its reason."""

    gamma: float = 1.0
    widths: tuple[int, ...] = (64,)

    # Rounds. Short ones soon correct a bad first policy, and long ones average the noise away.
    steps_per_coordinate: int = 16  # The least that a regression on (x, u) needs.
    round_share: float = 0.05  # A round's share of all steps so far.
    longest_round: int = 1536  # Longer ones save no time.
    halving: float = 20  # About the rounds that Newton's method needs to get near.
    settled: int = 36  # After this many the states no longer move, and weights can be averaged.
    first_path: int = 128  # Paths return to the start, ever more rarely, so none runs far away.

    # The returns.
    lam: float = 0.93  # Lower, and the critic's errors bias q. Higher, and q is noisy.
    critic_steps: int = (
        10_000  # λ falls from 1 over these, since the critic knows nothing at first.
    )
    critic_damping: float = 20  # Times the actor's: the critic feeds on its own errors.
    # The first horizon, and that after a linear design has won. Only a policy that holds the system
    # has a useful slope over a long one.
    horizons: tuple[float, float] = (15, 100)
    # The range of the limit on amplification, which moves so as to cut this decaying share.
    limits: tuple[float, float] = (1.0, 100)

    # The actor.
    step_size: float = 0.5  # Of a Newton step, since q_uu is only a model.
    memory: float = 0.1  # The step shrinks so that this share of all steps is averaged over.
    trust: float = 0.15  # In scales, the most that a step may cost if its slope is mere noise.
    em: float = 1
    es: float = 1
    ad: float = .1
    td: float = 1
    margin: float = 0.1  # Of the bounds' width, how far μ may pass one, so that it can rest on it.
    nudge: float = 0.1  # Toward an effect, for an action that has none. It decays.
    damping: float = 0.002  # Features are nearly collinear, and a step along such a line is a gain.
    early_damping: float = 5  # More for each coordinate, divided by the steps so far.
    bend_damping: float = 20  # More on the hidden units if a linear design has won.
    hidden_rate: float = 0.5  # In standard deviations of a unit's input, for a slope with no noise.
    shrinkage: float = 0.03  # Hands to the linear term what it can do, since it extrapolates well.
    anchors: int = 1024  # Earlier states, at which a step must not undo what was learnt.
    exploration: float = 0.1  # In scales, what the noise adds to the cost. It decays.

    # The guard.
    sigmas: float = 4.0  # A rise of the cost that noise does not explain.
    averaging: float = 4.0  # The answer averages about the last quarter of the rounds.
