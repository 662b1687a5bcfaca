"""Derivatives for any ``MujocoEnv``, from as few trial steps as MuJoCo allows.

Its physics runs in float64, in known units, and its constraints are soft, so a state never rests
on a kink. One short step along each coordinate is then enough. ``mjd_transitionFD`` does the same,
but it refuses the RK4 integrator, and knows nothing of the observation or the reward.
"""

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from gym_dtd._checks import Array
from gym_dtd._extras import require
from gym_dtd.envs.derivatives import physics
from gym_dtd.envs.derivatives.access import require_boxes
from gym_dtd.envs.derivatives.differentiator import STEPS_BETWEEN_TESTS, Differentiator
from gym_dtd.envs.derivatives.finite_differences import FiniteDifferences
from gym_dtd.envs.derivatives.probe import Trials

# As a share of each coordinate's scale. It balances curvature against rounding.
_STEP = 5e-8
# A slope this many times the size of its output may be a jump, as when a contact begins.
_STEEP = 1e4


class _OneSided(Differentiator):
    """Forward differences. A task that rounds to float32 gets the central ones."""

    # Trials solve for contacts more exactly than the real step, so confirming takes a replay.
    steps_between_confirmations = STEPS_BETWEEN_TESTS

    def slopes(self, trials: Trials, point: Array) -> tuple[Array, Array, Array, Array]:
        probe, sandbox, (low, high) = self.probe, self.probe.sandbox, self.bounds
        if self.steps == 1:
            sizes = np.where(probe.active < probe.state.named, 1.0, np.abs(trials.state))
            sizes = np.append(sizes, (high - low)[len(sizes) :] / 2)
            self._units = np.where((sizes > 0) & (sizes < 1e30), sizes, 1.0)
            sandbox.is_float32 |= _loses_tiny_steps(trials, point, self._units)
        if sandbox.is_float32:
            return super().slopes(trials, point)
        scale, inside = self._units, (low <= point) & (point <= high)
        # An action on its bound counts as unclipped, though a float32 bound is a little off.
        margin = 4 * _STEP * scale
        point = np.where(inside, point.clip(low + margin, high - margin), point)
        shifts = np.diag(np.where(point < low, -_STEP, _STEP) * scale)
        value = self.preview(trials, point)[0]
        changes = trials(point + shifts) - value
        steepness = (np.abs(changes) / (1 + np.abs(value))).max(axis=1)
        for column in np.flatnonzero(~(steepness < _STEEP * _STEP)):
            other = value - trials(point - shifts[[column]])[0]
            if not (np.abs(other) / (1 + np.abs(value))).max() > steepness[column]:
                changes[column] = other
        return point, value, changes.T / np.diag(shifts), scale


def _loses_tiny_steps(trials: Trials, point: Array, scale: Array) -> bool:
    """Whether an output that long steps move both ways stays exactly put under tiny ones."""
    value, lost = trials.preview(point)[0], True
    for side in np.diag(scale), -np.diag(scale):
        long, tiny = (trials(point + step * side) - value for step in (1e-5, 1e-10))
        lost = lost & (np.abs(long) > 1e-7 * (1 + np.abs(value))) & (tiny == 0)
    return bool(np.any(lost))


class MujocoDerivatives(FiniteDifferences):
    """Fills the info contract for any ``MujocoEnv``, and leaves the trajectory bit-identical.

    The physics is MuJoCo's, and the observation and the reward are the environment's own. With k
    state and m action coordinates that matter, a step takes ``k + m + 1`` trial steps.

    Derivatives are with respect to the observation: exact along the surface of possible
    observations, and zero across it. What the observation leaves out or clips is reported in
    ``info["hidden_state"]``, and the derivatives then cover that too. A reward for survival has no
    slope, and neither has the jump when a contact begins.

    Args:
        env: a ``MujocoEnv``. Wrappers around it, such as a frame skip, are differentiated too.
        full_state: report all of the state as hidden, and assume nothing of the observation.
    """

    _differentiator_kind = _OneSided

    def __init__(self, env: gym.Env[Array, Array], *, full_state: bool = False) -> None:
        require("mujoco", "mujoco")
        require_boxes(env)
        if not physics.is_simulated(core := env.unwrapped):
            raise ValueError(
                f"MujocoDerivatives does not support {core.spec.id if core.spec else core}, which "
                "keeps no MuJoCo simulation in model and data. Use FiniteDifferences(env)."
            )
        RecordConstructorArgs.__init__(self, full_state=full_state)
        super().__init__(env, full_state=full_state)
        self._has_reset = True  # A MuJoCo simulation always has a state.
