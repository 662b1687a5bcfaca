"""Finding a step's values in ``info``, wherever each kind of environment puts them.

A single environment gives a dict. Gymnasium batches those into one dict, with a mask ``_key`` for
each key, and a same-step autoreset moves the transition to ``final_info`` and ``final_obs``.
Stable-Baselines3 gives a list of dicts, with ``terminal_observation``. Steps may be listed too.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gym_dtd import _checks
from gym_dtd._checks import Array, Mask
from gym_dtd.envs.contract import HIDDEN_KEYS, INFO_KEYS, info_shapes, missing_key, read_info

Place = tuple[int, ...]


class Infos:
    """What ``info`` says of steps whose rewards have this ``shape``.

    Attributes:
        values: an array for each key that was found. Derivatives only if they are asked for.
        present: where there are derivatives, asked for or not.
        finals: an episode's last observation, by its place, where a reset has already followed.
        timed_out: where Stable-Baselines3's "done" was only a truncation.
    """

    def __init__(self, info: Any, shape: Place, derivatives: bool) -> None:
        self._shape, self._derivatives = shape, derivatives
        self._keys = (*HIDDEN_KEYS, *(INFO_KEYS if derivatives else ["jacobian"]))
        self._has = np.zeros((len(self._keys), *shape), bool)
        self.values: dict[str, Array] = {}
        self.finals: dict[Place, Any] = {}
        self.timed_out = np.zeros(shape, bool)
        self._visit(info, ())
        self.present: Any = self._has[2:].any(axis=0)

    def require(self, real: Mask) -> None:
        """Raise unless each real step has all the keys that it needs."""
        first, stop = 0 if HIDDEN_KEYS[1] in self.values else 2, None if self._derivatives else 2
        if (absent := real & ~self._has[first:stop]).any():
            raise missing_key(self._keys[first + np.argwhere(absent)[0, 0]])
        if len(shapes := {self.values[k].shape for k in HIDDEN_KEYS if k in self.values}) > 1:
            raise ValueError(f"{' and '.join(HIDDEN_KEYS)} must have one shape, got {shapes}.")

    def states(self, obs: Array, next_obs: Array, hidden: int) -> list[Array]:
        """Return both observations, each followed by its ``hidden`` coordinates."""
        blank = np.zeros((*self._shape, hidden))
        return [
            np.r_["-1", x, self.values.get(key, blank).reshape(blank.shape)] if hidden else x
            for x, key in zip((obs, next_obs), HIDDEN_KEYS, strict=True)
        ]

    def contract(self, size: int, action_size: int, real: Mask) -> dict[str, Array]:
        """Return the cost and the derivatives, which are zero if no step is real."""
        if real.any():
            return read_info(self.values, size, action_size, self._shape)
        return {k: np.zeros(self._shape + s) for k, s in info_shapes(size, action_size).items()}

    def _visit(self, info: Any, at: Place) -> None:
        shape, info = self._shape[len(at) :], {} if info is None else info
        if isinstance(info, list | tuple) and shape and len(info) == shape[0]:
            for index, entry in enumerate(info):
                self._visit(entry, (*at, index))
            return
        if not isinstance(info, Mapping):
            raise ValueError(
                "info must be a dict, or a list with one dict for each entry along reward's first "
                f"axis, got {info!r:.80}."
            )
        self._take(info, at)
        final = info.get("final_obs", info.get("terminal_observation"))
        if final is not None:
            restarted = np.full(shape, info.get("_final_obs", True))
            self.timed_out[at] = restarted & info.get("TimeLimit.truncated", False)
            for place in map(tuple, np.argwhere(restarted).tolist()):
                self.finals[at + place] = np.asarray(final)[place] if place else final
            if "final_info" in info:
                self._take(info["final_info"], at, restarted)

    def _take(self, info: Mapping[str, Any], at: Place, only: Mask | None = None) -> None:
        """Record the values of one dict: all, or those that the mask ``only`` marks."""
        for row, key in enumerate(self._keys):
            given = key in info and (row >= 2 or HIDDEN_KEYS[1] in info)
            found, place = given and info.get(f"_{key}", True), (row, *at)
            self._has[place] = found if only is None else np.where(only, found, self._has[place])
            if given and (row < 2 or self._derivatives):
                self._store(key, _value(info, key, self._shape[len(at) :]), at, only)

    def _store(self, key: str, value: Array, at: Place, only: Mask | None) -> None:
        if not at and only is None:
            self.values[key] = value
            return
        shape = self._shape[: len(at)] + value.shape
        if key not in self.values:
            self.values[key] = np.zeros(shape)
        elif self.values[key].shape != shape:
            raise ValueError(f"info[{key!r}] changes its shape from one entry to another.")
        elif not at:  # So far this is the caller's own array.
            self.values[key] = self.values[key].copy()
        place: Any = (*at, ...)
        rows = ... if only is None else only
        self.values[key][place][rows] = value[rows]


def _value(info: Mapping[str, Any], key: str, leading: Place) -> Array:
    name = f"info[{key!r}]"
    if f"_{key}" in info and (dtype := np.asarray(info[key]).dtype).kind != "f":
        _checks.floats(name, info[key])  # A stale value says why it is not a number.
        raise ValueError(
            f"{name} has dtype {dtype}. The first environment fixes the dtype of a batch, so "
            "fractions from the others may have been cut off. Return float64 arrays from every "
            "environment."
        )
    value = _checks.floats(name, info[key])
    if value.shape[: len(leading)] != leading:
        raise ValueError(f"{name} has shape {value.shape}, but reward has shape {leading}.")
    return value
