"""Which steps are real. Two things that autoresets do can spoil one.

A next-step autoreset makes a dummy step from an episode's last observation to the next one's first.
A same-step autoreset overwrites that last observation, if the environment reuses its array.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from gym_dtd._checks import Array, Mask

_MANY_COINCIDENCES = 30
_EITHER = (
    "A step starts from the state in which an episode has just ended, so it could be a real step "
    "or the dummy one of a next-step autoreset. It was taken for {}. To be sure, pass "
    "autoreset_mode=envs.metadata['autoreset_mode'], or 'Disabled' if you reset by hand."
)
_OVERWRITTEN = (
    "The last observation of a truncated episode {} overwritten by the reset, as happens when an "
    "environment reuses one array. {} Return a copy from the environment's step."
)


@dataclass
class History:
    """What earlier steps have shown of n environments."""

    # (n, ·): the last observation of each episode that awaits its reset, and otherwise NaN.
    finals: Array | None = None
    # (n, ·): the first observations, which are presumably where episodes start.
    starts: Array | None = None
    gives_derivatives: bool = False
    hidden: int = 0
    # Whether resets overwrite last observations. While unknown, how often that may have happened.
    overwrites: bool | None = None
    coincidences: int = 0
    # For the next step to check: a last observation as given, its copy, and the suspect restarts.
    watched: tuple[Any, Array, Array] | None = None

    def dummies(self, steps: list[Array], mode: AutoresetMode | None, is_vector: bool) -> Mask:
        """Return the dummy steps (T, n), and move on past ``steps``.

        Those are the observations and the next ones, the rewards, and three masks: the episode
        ended, it still awaits its reset, and ``info`` has derivatives.
        """
        obs, next_obs, reward, ended, waiting, present = steps
        finals, self.finals, dummy = self.finals, None, np.zeros(ended.shape, bool)
        pending = finals is not None and finals.shape == obs.shape[1:]
        continues = (obs[0] == finals).all(axis=-1) if pending else dummy[0]
        if self.starts is None or self.starts.shape != obs.shape[1:]:
            self.starts = np.where(continues[:, None], np.nan, obs[0])
        self.gives_derivatives = self.gives_derivatives or bool(present.any())
        lacking, can_be = self.gives_derivatives & ~present, mode in (None, AutoresetMode.NEXT_STEP)
        if not can_be or not (pending or (waiting | lacking).any()):
            return dummy
        # After a reset by hand, a step seldom starts where the last episode ended.
        follows = np.vstack([continues, waiting[:-1] & (obs[1:] == next_obs[:-1]).all(axis=-1)])
        follows, idle = follows & ~ended, reward == 0
        if mode is None and not is_vector:  # It may have been stepped on past its end.
            follows &= idle
        if is_vector:
            # The end may have gone unseen, if others have derivatives or all idle. But two dummy
            # steps never follow each other, and at the origin a cost of zero is ordinary.
            unseen = np.array(present.any(axis=1))
            unseen[0] |= not pending and idle[0].all() and obs[0].any()
            dummy = unseen[:, None] & lacking & idle & ~ended
        dummy |= follows & lacking
        if (rest := follows & ~lacking).any():
            recurs = self._recurs(obs[rest])
            dummy[rest] = _judge(idle[rest], present[rest], recurs, mode, is_vector)
        if waiting[-1].any() or dummy[-1].all():
            self.finals = np.where(waiting[-1, :, None], next_obs[-1], np.nan)
        return dummy

    def overwritten(
        self, arrays: list[Any], cut: Mask, obs: Array, finals: Array, next_obs: Array
    ) -> Mask:
        """Return the steps (T, n) whose last observation is lost, among the truncated, ``cut``.

        ``arrays`` are those observations as given, and ``finals`` holds their values. One that
        equals ``next_obs`` is suspect. It is lost if episodes really restart from such states, and
        these cannot recur; or if its array goes on to change.
        """
        same = cut & ((finals == next_obs) | (finals.astype(np.float32) == next_obs)).all(axis=-1)
        suspects = np.where(same[..., None], next_obs, np.nan)
        again = (suspects[:-1] == obs[1:]).all(axis=-1)
        restarts, changed = obs[1:][again], False
        if self.watched and self.watched[2].shape == obs.shape[1:]:
            changed = not np.array_equal(*self.watched[:2])
            restarts = np.vstack([restarts, obs[0][(self.watched[2] == obs[0]).all(axis=-1)]])
        # In a list of steps, a reused array shows only its latest value.
        listed = len({*map(id, arrays)}) <= cut.shape[1] < len(arrays) / 2
        if changed or (listed and not self._recurs(finals[cut]).all()):
            self.overwrites, same = True, cut if listed else same
        elif (cut & ~same).any():
            self.overwrites = False
        elif self.overwrites is None and not self._recurs(restarts).all():
            self.overwrites = True
        self.coincidences += len(restarts)
        self.watched = None
        if same[-1].any():
            array = arrays[np.flatnonzero(same[cut])[-1]]
            self.watched = array, np.array(array), suspects[-1]
        if self.overwrites:
            _warn(_OVERWRITTEN.format("is", "From now on such steps are left out."))
        elif self.overwrites is None and self.coincidences >= _MANY_COINCIDENCES:
            _warn(_OVERWRITTEN.format("is always the next one's first, and may be", "If so:"))
        return same & bool(self.overwrites)

    def _recurs(self, obs: Array) -> Mask:
        """Whether a step and a reset could each lead to these observations (k, ·) exactly."""
        starts = {*map(tuple, () if self.starts is None else self.starts.tolist())}
        return (obs % 1 == 0).all(axis=-1) | np.array([tuple(x) in starts for x in obs], bool)


def _judge(
    idle: Mask, present: Mask, recurs: Mask, mode: AutoresetMode | None, is_vector: bool
) -> Mask:
    """Return the dummies among steps that start where an episode has just ended.

    A dummy has no reward, unless a wrapper adds one, and no derivatives, unless ``reset`` gives
    some. A real step can start there only if that state recurs, or if no reset was made.
    """
    possible = ~(present & (recurs | ~idle))
    if mode is not None:
        return possible
    if is_vector:
        dummy, sure = possible & (idle | ~recurs), ~possible | (idle & ~recurs & ~present)
    else:
        dummy, sure = ~present & ~recurs, present
    if not sure.all():
        _warn(_EITHER.format("the dummy" if dummy[~sure][0] else "a real one"))
    return dummy


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)
