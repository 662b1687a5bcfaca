"""Watching a wrapper that we do not know, to see whether ``info`` still describes its steps.

No list of wrappers can be complete, and one that repeats an action may do so rarely. So each step
is compared with the step inside. If they differ though the derivatives do not, these are replaced
by a value that raises when it is used. Raising at once would kill a worker process, and would stop
a later user of the environment who needs no derivatives.
"""

import contextlib
import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np

from gym_dtd._checks import StaleError


def stale_error(name: str, deed: str = "changes observations, actions or rewards") -> StaleError:
    """Return the error for a wrapper that leaves the derivatives behind."""
    return StaleError(
        f"The wrapper {name} {deed}, so the derivatives in info no longer describe its steps. "
        f"Remove {name}, or put it inside FiniteDifferences. If it does apply the chain rule to "
        "info, give it the attribute provides_derivatives = True."
    )


class Stale:
    """Stands in ``info`` for a derivative that is no longer true."""

    def __init__(self, name: str, deed: str) -> None:
        self.name, self.deed = name, deed

    def __repr__(self) -> str:
        return f"<stale: the wrapper {self.name} {self.deed}>"

    def __array__(self, *args: Any, **keywords: Any) -> NoReturn:
        raise stale_error(self.name, self.deed)

    __float__ = __array__


class Audit:
    """Compares a wrapper's steps with those inside it. ``keys`` are those of the contract."""

    def __init__(self, wrapper: Any, keys: Sequence[str]) -> None:
        self.wrapper, self.keys, self.step = wrapper, keys, wrapper.step

    def install(self) -> None:
        """Take the place of the wrapper's ``step``."""
        vars(self.wrapper)["step"] = self

    def __call__(self, action: Any) -> tuple[Any, ...]:
        asked = copy.copy(action)
        with tapped(self.wrapper.env, "step", self.record) as inner:
            outcome = self.step(action)
        return self.judge(inner, asked, outcome)

    def record(self, arguments: Sequence[Any], outcome: Any) -> list[Any]:
        """Return copies of a step's action, observation, reward and the contract's values."""
        return [copy.copy(part) for part in self._parts(arguments[0], outcome)]

    def judge(self, inner: list[list[Any]], asked: Any, outcome: Any) -> tuple[Any, ...]:
        """Return ``outcome``, its derivatives marked if the ``inner`` steps show them stale."""
        if not inner or any(isinstance(part, Stale) for part in inner[-1]):
            return outcome
        last, outer = inner[-1], self._parts(asked, outcome)
        deeds = [f"takes {len(inner)} steps for one"] if len(inner) > 1 else []
        for name, *pair in zip(("action", "observation", "reward"), last, outer, strict=False):
            deeds += [f"changes the {name}"] * _differ(*pair)
        # A wrapper that rewrites the contract's values knows of them.
        if not deeds or len(last) != len(outer) or any(map(_differ, last[3:], outer[3:])):
            return outcome
        stale, (*rest, info) = Stale(type(self.wrapper).__name__, deeds[0]), outcome

        def marked(info: dict[str, Any]) -> dict[str, Any]:
            return info | {key: stale for key in self.keys if key in info}

        return *rest, marked(info) if isinstance(info, dict) else [*map(marked, info)]

    def _parts(self, action: Any, outcome: Any) -> list[Any]:
        obs, reward, *_, info = outcome
        infos = [info] if isinstance(info, dict) else info
        return [action, obs, reward, *(i[key] for i in infos for key in self.keys if key in i)]


@contextlib.contextmanager
def tapped(target: Any, method: str, record: Callable[[Any, Any], Any]) -> Iterator[list[Any]]:
    """Give a list that gains ``record(arguments, result)`` at each call of a method."""
    calls, original, own = [], getattr(target, method), vars(target).get(method)

    def tap(*arguments: Any, **keywords: Any) -> Any:
        sent = [copy.copy(argument) for argument in (*arguments, *keywords.values())]
        result = original(*arguments, **keywords)
        calls.append(record(sent, result))
        return result

    vars(target)[method] = tap
    try:
        yield calls
    finally:
        del vars(target)[method]
        if own is not None:
            vars(target)[method] = own


def _differ(first: Any, second: Any) -> bool:
    """Whether they differ by more than their shape, or a cast to float32."""
    try:
        first, second = np.asarray(first, float).ravel(), np.asarray(second, float).ravel()
    except (TypeError, ValueError):  # A wrapper may well turn a dictionary into an array.
        return type(first) is not type(second)
    if first.tobytes() == second.tobytes():
        return False
    return first.shape != second.shape or not np.allclose(first, second, rtol=1e-6, atol=1e-37)
