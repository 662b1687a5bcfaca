"""The one way to copy an environment, in this process or in a worker."""

import copy
import io
import pickle
import random
import types
import weakref
from typing import Any, NamedTuple

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.utils import EzPickle

from gym_dtd._parts import Part
from gym_dtd.envs.model import Model


class _AsItIs(NamedTuple):
    """Stands for an object that cannot be pickled, but knows how to copy itself."""

    held: Any


_CONSTANT = (type, types.ModuleType, weakref.ref, Model, Part, _AsItIs)
_GENERATORS = (np.random.BitGenerator, np.random.RandomState, random.Random)


class Blueprint:
    """An environment as it is now, from which independent copies are built. It can be pickled.

    ``copy.deepcopy`` and ``pickle`` will not do. Both rebuild an ``EzPickle`` environment from its
    constructor's arguments, which loses every later edit, and the first leaves a function that
    closes over the environment with the original. Here only an attribute that cannot be pickled,
    such as a Box2D world, comes from the constructor.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        writer = _Writer(stream := io.BytesIO())
        try:
            writer.dump(env)
            writer.dump(list(writer.generators.values()))
        except Exception as error:
            raise TypeError(
                f"{env} cannot be copied: {error}. Pass a function that makes it instead."
            ) from error
        self._content, self._shared = stream.getvalue(), writer.shared

    def __call__(self, seed: int | None = None) -> gym.Env[Any, Any]:
        """Return a new copy. With a ``seed``, each generator in it starts a stream of its own.

        Otherwise all copies would share the noise of a generator that ``reset`` does not seed.
        """
        reader = _Reader(io.BytesIO(self._content))
        reader.shared = self._shared
        env, generators = reader.load(), reader.load()
        if seed is not None:
            seeds = np.random.SeedSequence(seed).generate_state(len(generators)).tolist()
            for generator, own in zip(generators, seeds, strict=True):
                if isinstance(generator, np.random.BitGenerator):
                    generator.state = type(generator)(own).state
                else:
                    generator.seed(own)
        return env


class _Writer(cloudpickle.Pickler):
    """Pickles data, and sets aside code and whatever else never changes."""

    def __init__(self, stream: io.BytesIO, is_trial: bool = False) -> None:
        super().__init__(stream)
        self.shared: list[Any] = []
        self.generators: dict[int, Any] = {}
        self._is_trial = is_trial

    def persistent_id(self, value: Any) -> int | None:
        if isinstance(value, _GENERATORS):
            self.generators[id(value)] = value
        is_constant = isinstance(value, _CONSTANT) or (
            isinstance(value, types.FunctionType) and not _closes_over_an_env(value)
        )
        if not is_constant and not (self._is_trial and isinstance(value, EzPickle)):
            return None
        self.shared.append(value.held if isinstance(value, _AsItIs) else value)
        return len(self.shared) - 1

    def reducer_override(self, value: Any) -> Any:
        if hasattr(type(value), "__deepcopy__") and not self._is_trial and not _can_pickle(value):
            return copy.deepcopy, (_AsItIs(value),)
        if getattr(type(value), "__getstate__", None) is not EzPickle.__getstate__:
            return super().reducer_override(value)
        kept = {name: held for name, held in vars(value).items() if _can_pickle(held)}
        arguments = None if len(kept) == len(vars(value)) else value.__getstate__()
        return _start, (type(value), arguments), kept, None, None, _set_attributes


class _Reader(pickle.Unpickler):
    shared: list[Any]

    def persistent_load(self, index: int) -> Any:
        return self.shared[index]


def _closes_over_an_env(function: types.FunctionType) -> bool:
    try:
        return any(isinstance(cell.cell_contents, gym.Env) for cell in function.__closure__ or ())
    except ValueError:  # A variable that has no value yet.
        return False


def _can_pickle(value: Any) -> bool:
    try:
        _Writer(io.BytesIO(), is_trial=True).dump(value)
    except Exception:
        return False
    return True


def _start(kind: Any, arguments: dict[str, Any] | None) -> Any:
    new = kind.__new__(kind)
    if arguments:
        new.__init__(*arguments["_ezpickle_args"], **arguments["_ezpickle_kwargs"])
    return new


def _set_attributes(new: Any, attributes: dict[str, Any]) -> None:
    vars(new).update(attributes)
