"""GradAC's files. SB3's own format holds pickles, so these use the package's instead."""

import collections
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch as th
from gymnasium.spaces import Box

from gym_dtd import _storage
from gym_dtd.sb3.actor import as_array

Model = TypeVar("Model")

_KIND = "GradAC model"
_ARGUMENTS = (
    "gamma",
    "lam",
    "basis",
    "n_features",
    "n_steps",
    "learning_rate",
    "step_size",
    "exploration",
    "policy_kwargs",
    "verbose",
    "seed",
)
_PROGRESS = ("n_envs", "num_timesteps", "_n_updates", "_last_obs", "_last_episode_starts")
_SPACES = ("observation_space", "action_space")


def write(path: Any, model: Any) -> None:
    """Save ``model``. As in SB3, a name without a suffix gets ``.zip``."""
    if isinstance(path, str | os.PathLike) and not Path(path).suffix:
        path = f"{os.fspath(path)}.zip"
    arguments = {name: getattr(model, name) for name in _ARGUMENTS} | {
        "stats_window_size": model._stats_window_size,
        "tensorboard_log": model.tensorboard_log and os.fspath(model.tensorboard_log),
    }
    content = {
        "arguments": arguments,
        "progress": {name: getattr(model, name) for name in _PROGRESS},
        "spaces": {name: [getattr(model, name).low, getattr(model, name).high] for name in _SPACES},
        "episodes": np.array([[each["r"], each["l"]] for each in model.ep_info_buffer or ()]),
        "actor": {"weights": {k: as_array(v) for k, v in model.policy.state_dict().items()}},
        "trainer": model.training.state(getattr(model, "critic", None)),
    }
    _storage.write(path, _KIND, content)


def read(
    path: Any, kind: type[Model], changes: Mapping[str, Any], offers: Mapping[str, Any]
) -> Model:
    """Return the saved model, without an environment.

    ``changes`` replace its arguments, and so do those of ``offers`` that it has a use for.
    """
    wanted = {*_ARGUMENTS, "stats_window_size", "tensorboard_log"}
    changes = {name: value for name, value in offers.items() if name in wanted} | dict(changes)
    with _storage.read(_existing(path), _KIND, changes) as content:
        saved = content["arguments"]
        if unknown := set(changes) - {*saved, "device"}:
            raise ValueError(f"GradAC has no arguments {sorted(unknown)}. Leave them out.")
        for name in ("policy_kwargs", "n_features"):
            if changes.get(name, saved[name]) != saved[name]:
                raise ValueError(f"The model was saved with {name}={saved[name]}. Leave it out.")
        model: Any = kind("MlpPolicy", None, **saved | changes)  # type: ignore[call-arg]
        for name in _SPACES:
            low, high = content["spaces"][name]
            setattr(model, name, Box(low, high, dtype=low.dtype))
        for name in _PROGRESS:
            setattr(model, name, content["progress"][name])
        episodes = [{"r": total, "l": int(length)} for total, length in content["episodes"]]
        model.ep_info_buffer = collections.deque(episodes, model._stats_window_size)
        model.ep_success_buffer = collections.deque(maxlen=model._stats_window_size)
        model._setup_model()
        model.policy.load_state_dict(_tensors(content))
        model.training.restore(content["trainer"], model.basis, model.n_envs)
    if "seed" in changes:
        model.set_random_seed(model.seed)
    return model


def read_weights(path: Any, own: Mapping[str, Any]) -> dict[str, th.Tensor]:
    """Return the state dict of the saved policy."""
    with _storage.read(_existing(path), _KIND, own) as content:
        return _tensors(content)


def _tensors(content: Mapping[str, Any]) -> dict[str, th.Tensor]:
    return {name: th.tensor(value) for name, value in content["actor"]["weights"].items()}


def _existing(path: Any) -> Any:
    if isinstance(path, str | os.PathLike) and not Path(path).is_file():
        with_suffix = Path(f"{os.fspath(path)}.zip")
        return with_suffix if with_suffix.is_file() else path
    return path
