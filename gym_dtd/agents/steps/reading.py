"""Reading the arguments of ``update`` and ``fit``, in every form that environments give them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gym_dtd import _checks
from gym_dtd._checks import MAX_MAGNITUDE, Array
from gym_dtd._jit import formula, kernel
from gym_dtd.envs.contract import DERIVATIVE_KEYS, INFO_KEYS, missing_key, read_info

Mask = NDArray[np.bool_]


class Steps(NamedTuple):
    """T steps of n environments. Every array starts with the axes (T, n).

    ``active`` is false for the dummy step of a next-step autoreset. ``local`` holds the action
    and the derivatives, and is empty for a critic that uses none.
    """

    obs: Array
    next_obs: Array
    cost: Array
    terminated: Mask
    active: Mask
    local: dict[str, Array]

    def during(self, times: slice) -> "Steps":
        """Return the steps at ``times``."""
        obs, next_obs, cost, terminated, active = (array[times] for array in self[:5])
        local = {key: value[times] for key, value in self.local.items()}
        return Steps(obs, next_obs, cost, terminated, active, local)


def read_steps(
    arguments: tuple[Any, ...], *, has_time_axis: bool, derivatives: bool, finals: Array | None
) -> tuple[Steps, Array | None]:
    """Check ``(obs, action, next_obs, reward, terminated, truncated, info)`` and align them.

    ``finals`` (n, ℓ) holds the last observation of each environment whose episode has just ended,
    and NaN for the others. It tells a dummy step from a real one, and is returned updated.
    """
    obs, action, next_obs, reward, terminated, truncated, info = arguments
    reward = _checks.floats("reward", reward)
    leading = reward.shape
    if reward.ndim - has_time_axis not in (0, 1) or not reward.size:
        wanted = "have shape (T,) or (T, n)" if has_time_axis else "be a number or have shape (n,)"
        raise ValueError(f"reward must {wanted} and not be empty, got shape {leading}.")
    obs, next_obs = _vectors("obs", obs, leading), _vectors("next_obs", next_obs, leading)
    if next_obs.shape != obs.shape:
        raise ValueError(f"obs has shape {obs.shape} but next_obs has shape {next_obs.shape}.")
    terminated = _checks.flags("terminated", terminated, leading)
    ended = terminated | _checks.flags("truncated", truncated, leading)

    found = _unpack(info, next_obs, leading, INFO_KEYS if derivatives else ())
    require_moderate({"obs": obs, "next_obs": found.next_obs, "reward": reward})
    grid = (len(reward), -1) if has_time_axis else (1, -1)
    shape = reward.reshape(grid).shape

    def aligned(array: Any) -> Any:
        return array.reshape(*shape, *array.shape[len(leading) :])

    is_vector = reward.ndim > has_time_axis
    lacks_some_keys = bool(found.values) and not found.present.any()  # A dummy step has none.
    if derivatives and is_vector and finals is None and not lacks_some_keys:
        finals = _unseen_finals(*(aligned(array)[0] for array in (obs, reward, found.present)))
    active, finals = _find_real_steps(
        *map(aligned, (obs, found.next_obs, reward, ended, found.present, found.restarted)),
        finals=finals,
        is_vector=is_vector,
        is_masked=found.is_masked,
    )
    cost, local = -reward, {}
    if derivatives and active.any():
        if (active & ~aligned(found.present)).any():
            raise missing_key(
                next((key for key in INFO_KEYS if key not in found.values), "jacobian")
            )
        action = _vectors("action", action, leading)
        values = read_info(found.values, obs.shape[-1], action.shape[-1], leading)
        require_moderate({"action": action} | {f"info[{k!r}]": v for k, v in values.items()})
        cost = values["cost"]
        _require_same_cost(cost, reward)
        local = {"action": aligned(action)} | {k: aligned(values[k]) for k in DERIVATIVE_KEYS}
    arrays = obs, found.next_obs, cost, terminated & ~found.timed_out
    return Steps._make([*map(aligned, arrays), active, local]), finals


class _Found(NamedTuple):
    """What an ``info`` says. The masks have the shape of ``reward``."""

    values: dict[str, Any]
    next_obs: Array
    present: Mask  # The derivatives are there.
    restarted: Mask  # The environment has already been reset.
    timed_out: Mask  # Stable-Baselines3's "done" was only a truncation.
    is_masked: bool  # Gymnasium's masks say where the derivatives are.


def _unpack(info: Any, next_obs: Array, leading: tuple[int, ...], keys: Sequence[str]) -> _Found:
    if isinstance(info, list | tuple) and leading and len(info) == leading[0]:
        return _unpack_each(info, next_obs, leading, keys)
    info = {} if info is None else info
    if not isinstance(info, Mapping):
        raise ValueError(
            "info must be a dict, or a list with one dict for each entry along reward's first "
            f"axis, got {info!r:.80}."
        )
    restarted = np.zeros(leading, bool)
    timed_out = np.zeros(leading, bool)
    final = info.get("final_obs", info.get("terminal_observation"))
    if final is not None:
        restarted |= info.get("_final_obs", True)
        timed_out |= info.get("TimeLimit.truncated", False)
        finals = [*np.asarray(final)[restarted]] if leading else [final]
        next_obs = next_obs.copy()
        next_obs[restarted] = np.reshape(finals, (len(finals), next_obs.shape[-1]))

    values, present = _masked_values(info, keys, leading)
    if "final_info" in info and keys:
        final_values, final_present = _masked_values(info["final_info"], keys, leading)
        for key, value in final_values.items():
            merged = np.array(values.get(key, value), float)
            merged[restarted] = np.asarray(value)[restarted]
            values[key] = merged
        present = np.where(restarted, final_present, present)
    return _Found(values, next_obs, present, restarted, timed_out, "_jacobian" in info)


def _masked_values(
    info: Mapping[str, Any], keys: Sequence[str], leading: tuple[int, ...]
) -> tuple[dict[str, Any], Mask]:
    values = {key: info[key] for key in keys if key in info}
    complete = len(values) == len(keys) if keys else "jacobian" in info
    present = np.full(leading, complete)
    for key in keys or ("jacobian",):
        if f"_{key}" in info:
            present &= info[f"_{key}"]
            if key in values and np.asarray(values[key]).dtype.kind != "f":
                raise ValueError(
                    f"info[{key!r}] has dtype {np.asarray(values[key]).dtype}. The first "
                    "environment fixes the dtype of a batch, so fractions from the others may "
                    "have been cut off. Return float64 values from every environment."
                )
    return values, present


def _unpack_each(
    infos: Sequence[Any], next_obs: Array, leading: tuple[int, ...], keys: Sequence[str]
) -> _Found:
    """Stack a list of infos: one for each step, or Stable-Baselines3's one for each environment."""
    each = [
        _unpack(info, row, leading[1:], keys) for info, row in zip(infos, next_obs, strict=True)
    ]
    values = {}
    for key in keys:
        given = [found.values[key] for found in each if key in found.values]
        if given:
            if len({np.shape(value) for value in given}) > 1:
                raise ValueError(f"info[{key!r}] changes its shape from one entry to another.")
            blank = np.zeros(np.shape(given[0]))
            values[key] = np.array([found.values.get(key, blank) for found in each])
    _, *arrays, masked = zip(*each, strict=True)
    next_obs, present, restarted, timed_out = map(np.array, arrays)
    return _Found(values, next_obs, present, restarted, timed_out, any(masked))


def _unseen_finals(obs: Array, reward: Array, present: Mask) -> Array | None:
    """Return ``obs`` (n, ℓ) if the step looks like the dummy one after an end that went unseen.

    A new critic meets that when all episodes ended together just before it was made. At the origin
    a cost of zero is ordinary, so there it is no sign.
    """
    return obs if obs.any() and not reward.any() and not present.any() else None


def _find_real_steps(
    obs: Array,
    next_obs: Array,
    reward: Array,
    ended: Mask,
    present: Mask,
    restarted: Mask,
    *,
    finals: Array | None,
    is_vector: bool,
    is_masked: bool,
) -> tuple[Mask, Array | None]:
    """Tell real steps from dummy ones, which follow an episode's end and have no derivatives."""
    waiting, dummy = ended & ~restarted, ~present & ~ended
    if dummy.any():
        if finals is None or finals.shape != obs.shape[1:]:
            finals = np.full(obs.shape[1:], np.nan)
        follows_end = np.vstack(
            [
                (obs[0] == finals).all(axis=-1),
                waiting[:-1] & (obs[1:] == next_obs[:-1]).all(axis=-1),
            ]
        )
        # A single environment may be stepped on past its end, so there the reward must be 0 too.
        dummy &= (follows_end & (is_vector | (reward == 0))) | (is_masked & (reward == 0))
    if not waiting[-1].any() and not dummy[-1].all():  # Two dummy steps never follow each other.
        return ~dummy, None
    return ~dummy, np.where(waiting[-1, :, None], next_obs[-1], np.nan)


def _vectors(name: str, value: Any, leading: tuple[int, ...]) -> Array:
    array = _checks.floats(name, value)
    if array.shape[: len(leading)] != leading or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape}, but reward has shape {leading}. "
            f"Give one {name} for each reward."
        )
    return array.reshape(*leading, -1)


def require_moderate(arrays: Mapping[str, Array]) -> None:
    """Raise, naming the entry, for a NaN, an infinity or a value that would overflow the sums."""
    for name, array in arrays.items():
        if not all_within(array.ravel(), -MAX_MAGNITUDE, MAX_MAGNITUDE):
            entry = _checks.first_entry(name, array, ~(np.abs(array) <= MAX_MAGNITUDE))
            raise ValueError(
                f"{entry}. Values must be finite and at most {MAX_MAGNITUDE:g} in size. Check the "
                "environment, and that the closed loop is not unstable."
            )


def _require_same_cost(cost: Array, reward: Array) -> None:
    index = _first_cost_mismatch(cost.ravel(), reward.ravel())
    if index >= 0:
        raise ValueError(
            f"info['cost'] is {cost.flat[index]:g} but the reward is {reward.flat[index]:g}, and "
            "the cost must be −reward. Remove any wrapper that changes rewards, such as "
            "NormalizeReward or VecNormalize: it leaves the derivatives stale."
        )


@formula
def cost_matches(cost: float, reward: float) -> bool:
    """Whether ``cost = −reward``, allowing for a reward that has passed through float32."""
    return abs(cost + reward) <= 1e-5 * abs(cost) + 1e-30


@kernel
def _first_cost_mismatch(cost: Array, reward: Array) -> int:
    for i in range(cost.size):
        if not cost_matches(cost[i], reward[i]):
            return i
    return -1


@kernel
def all_within(values: Array, low: float, high: float) -> bool:
    """Whether every entry of a flat array lies in ``[low, high]``. NaN does not."""
    inside = True
    for i in range(values.size):
        inside &= (low <= values[i]) & (values[i] <= high)
    return inside
