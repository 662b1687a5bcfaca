"""GradAC's actor, a tanh network that works in units taken from the data::

    μ(x) = origin + action_scale · net((x − centre) / spread)
    u = clip(μ(x) + noise_std · ε)

It starts at ``origin``, the allowed action nearest to zero.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import torch as th
from gymnasium.spaces import Box
from stable_baselines3.common.policies import BasePolicy

from gym_dtd import _checks
from gym_dtd._checks import Array

_REFIT_RIDGE = 1e-4


class Actor(BasePolicy):
    """The ``"MlpPolicy"`` of :class:`GradAC`. ``net_arch`` lists the hidden layers' widths."""

    action_space: Box
    centre: th.Tensor
    spread: th.Tensor
    origin: th.Tensor
    action_scale: th.Tensor
    noise_std: th.Tensor

    def __init__(
        self, observation_space: Box, action_space: Box, net_arch: Sequence[int] = (32, 32)
    ) -> None:
        super().__init__(observation_space, action_space)
        if not isinstance(net_arch, list | tuple) or not net_arch:
            raise ValueError(f"net_arch must list widths, such as [32, 32], got {net_arch!r}.")
        self.net_arch = [_checks.count("Each width in net_arch", width) for width in net_arch]
        self.low = action_space.low.astype(float).ravel()
        self.high = action_space.high.astype(float).ravel()
        self.width = np.where(self.high > self.low, self.high - self.low, 1.0)
        size = observation_space.low.size
        for name, value in {
            "centre": np.zeros(size),
            "spread": np.ones(size),
            "origin": np.clip(0, self.low, self.high),
            "action_scale": self.width / 8,
            "noise_std": np.zeros(self.low.size),
        }.items():
            self.register_buffer(name, th.tensor(value))

        widths = [size, *self.net_arch, self.low.size]
        self.layers: Any = th.nn.ModuleList(
            th.nn.Linear(*pair, dtype=th.float64) for pair in itertools.pairwise(widths)
        )
        first, *middle, last = cast(list[th.nn.Linear], self.layers)
        th.nn.init.normal_(first.weight, std=size**-0.5)
        th.nn.init.normal_(first.bias, std=0.5)
        for layer in middle:
            th.nn.init.orthogonal_(layer.weight)
        th.nn.init.zeros_(last.weight)
        th.nn.init.zeros_(last.bias)
        self.optimizer = th.optim.Adam(
            self.parameters(), betas=(0.9, 0.99), eps=1e-12, fused=th.__version__ >= "2.4"
        )

    def mean(self, obs: th.Tensor) -> th.Tensor:
        """Return μ (N, m), before noise and clipping, for observations (N, …)."""
        return _mean(self._units(), self._weights(), th.tanh, obs.flatten(1).double())

    def frozen_mean(self) -> Callable[[Array], Array]:
        """Return μ as it is now, in NumPy, which is several times faster on a few states."""
        units = [as_array(value) for value in self._units()]
        weights = [(as_array(weight), as_array(bias)) for weight, bias in self._weights()]
        return functools.partial(_mean, units, weights, np.tanh)

    def forward(self, obs: th.Tensor, deterministic: bool = False) -> th.Tensor:
        action = self.mean(obs.reshape(len(obs), -1))
        if not deterministic:
            action = action + self.noise_std * th.randn_like(action)
        return action.clamp(self.tensor(self.low), self.tensor(self.high))

    def _predict(self, observation: Any, deterministic: bool = False) -> th.Tensor:
        return self(observation, deterministic)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        action, state = super().predict(*args, **kwargs)
        return action.astype(self.action_space.dtype), state

    def tensor(self, array: Array) -> th.Tensor:
        """Return ``array`` on this actor's device."""
        return th.tensor(array, device=self.device)

    @th.no_grad()
    def shift(self, change: th.Tensor) -> None:
        """Add ``change`` (m,) to μ at every state."""
        self.layers[-1].bias += change / self.action_scale

    @th.no_grad()
    def set_action_scale(self, scale: Array) -> None:
        """Change the unit of the output, and leave μ as it is."""
        ratio = self.action_scale / self.tensor(scale)
        self.layers[-1].weight *= ratio[:, None]
        self.layers[-1].bias *= ratio
        self.action_scale.copy_(self.tensor(scale))

    @th.no_grad()
    def set_input_scale(self, centre: Array, spread: Array) -> None:
        """Change the units of the input, and leave μ as it is."""
        first = self.layers[0]
        first.bias += first.weight @ ((self.tensor(centre) - self.centre) / self.spread)
        first.weight *= self.tensor(spread) / self.spread
        self._standardise(centre, spread)

    @th.no_grad()
    def refit(self, centre: Array, spread: Array, x: Array, actions: Array) -> None:
        """Change the units of the input, and fit the last layer so that ``μ(x) ≈ actions``.

        After a large change, weights that kept μ exactly would be too large or small to train.
        """
        self._standardise(centre, spread)
        hidden = _hidden(self._units(), self._weights(), th.tanh, self.tensor(x))
        wanted = (self.tensor(actions) - self.origin) / self.action_scale
        centred = hidden - hidden.mean(0)
        gram = centred.T @ centred
        gram.diagonal().add_(_REFIT_RIDGE * len(x))
        weight = th.linalg.solve(gram, centred.T @ wanted)
        self.layers[-1].weight.copy_(weight.T)
        self.layers[-1].bias.copy_((wanted - hidden @ weight).mean(0))
        self.optimizer.state.clear()

    def arrays(self) -> dict[str, Any]:
        """Return the weights, the units and the optimiser's moments, for ``restore``."""
        moments = self.optimizer.state_dict()["state"]
        return {
            "weights": _convert(self.state_dict(), as_array),
            "moments": [_convert(moments[index], as_array) for index in sorted(moments)],
        }

    def restore(self, arrays: Mapping[str, Any]) -> None:
        """Take over what ``arrays`` returned."""
        self.load_state_dict(_convert(arrays["weights"], th.tensor))
        moments = dict(enumerate(_convert(each, th.tensor) for each in arrays["moments"]))
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})

    def _standardise(self, centre: Array, spread: Array) -> None:
        self.centre.copy_(self.tensor(centre))
        self.spread.copy_(self.tensor(spread))

    def _units(self) -> list[th.Tensor]:
        return [self.centre, self.spread, self.origin, self.action_scale]

    def _weights(self) -> list[tuple[th.Tensor, th.Tensor]]:
        return [(layer.weight.T, layer.bias) for layer in self.layers]

    def _get_constructor_parameters(self) -> dict[str, Any]:
        names = ("observation_space", "action_space", "net_arch")
        return {name: getattr(self, name) for name in names}


def as_array(tensor: th.Tensor) -> Array:
    """Return a NumPy copy of ``tensor``."""
    return tensor.detach().cpu().numpy().copy()


def _convert(values: Mapping[str, Any], function: Callable[[Any], Any]) -> dict[str, Any]:
    return {name: function(value) for name, value in values.items()}


# These two take tensors or arrays alike.
def _hidden(units: Any, weights: Any, tanh: Any, x: Any) -> Any:
    x = (x - units[0]) / units[1]
    for weight, bias in weights[:-1]:
        x = tanh(x @ weight + bias)
    return x


def _mean(units: Any, weights: Any, tanh: Any, x: Any) -> Any:
    weight, bias = weights[-1]
    return units[2] + units[3] * (_hidden(units, weights, tanh, x) @ weight + bias)
