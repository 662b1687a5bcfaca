"""What bases and policies share: immutable built-in ones, and the user's own functions."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from gym_dtd._checks import Array, floats


class Part:
    """A basis or policy. The package's own are immutable and defined by their arguments.

    That is why they can be saved without pickle, compared, and evaluated later, in batches.
    """

    by_name: ClassVar[dict[str, type["Part"]]] = {}
    _arguments: dict[str, Any]

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("gym_dtd."):
            Part.by_name[cls.__name__] = cls

    def _define(self, **arguments: Any) -> None:
        """Record the constructor's arguments, which become read-only attributes."""
        for name, value in arguments.items():
            if isinstance(value, np.ndarray):
                arguments[name] = np.array(value, order="C")
                arguments[name].flags.writeable = False
        self.__dict__.update(arguments, _arguments=arguments)

    @classmethod
    def _restore(cls, arguments: dict[str, Any]) -> Self:
        return cls(**arguments)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_arguments", ()):
            kind = type(self).__name__
            raise AttributeError(f"{kind}.{name} cannot change. Make a new {kind} instead.")
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_arguments" in state:  # Copies of arrays come back writeable.
            self._define(**state["_arguments"])

    def __repr__(self) -> str:
        arguments = self.__dict__.get("_arguments", {})
        shown = ", ".join(f"{name}={_brief(value)}" for name, value in arguments.items())
        return f"{type(self).__name__}({shown})"


def is_builtin(value: object) -> bool:
    """Whether ``value`` is one of the package's parts, with no code of the user's inside."""
    if Part.by_name.get(type(value).__name__) is not type(value):
        return False
    arguments = getattr(value, "_arguments", None)
    return arguments is not None and all(
        is_builtin(inner) for inner in arguments.values() if callable(inner)
    )


def known_to_differ(first: Any, second: Any) -> bool:
    """Whether two values surely differ. Nothing is known of the user's own functions."""
    if not callable(first) or not callable(second):
        return not np.array_equal(first, second)
    if not (is_builtin(first) and is_builtin(second)):
        return False
    return type(first) is not type(second) or any(
        known_to_differ(value, second._arguments[name]) for name, value in first._arguments.items()
    )


def call_on_rows(
    function: Callable[[Array], ArrayLike],
    rows: Array,
    *,
    name: str,
    shape: tuple[int | str, ...],
    vectorized: bool = True,
) -> Array:
    """Evaluate the user's ``function`` on states (N, ℓ), and check that it gives (N, *shape).

    A string in ``shape`` stands for a length that the function may choose.
    """
    remedy = (
        "Index states as x[..., i] and stack on the last axis, or pass vectorized=False."
        if vectorized
        else "With vectorized=False it takes one state and leaves out the first axis."
    )
    given = rows.copy()  # The function may write to its argument.
    try:
        result = floats(name, function(given) if vectorized else [*map(function, given)])  # type: ignore[arg-type]
    except IndexError as error:
        raise ValueError(f"{name} failed on states of shape {rows.shape}. {remedy}") from error
    wanted = (len(rows), *shape)
    if result.ndim != len(wanted) or any(
        isinstance(length, int) and length != got
        for length, got in zip(wanted, result.shape, strict=True)
    ):
        raise ValueError(
            f"{name} gave shape {result.shape} for states of shape {rows.shape}, but should give "
            f"({', '.join(map(str, wanted))}). {remedy}"
        )
    return np.array(result, order="C")


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 12 else f"<array {value.shape}>"
    return repr(value)
