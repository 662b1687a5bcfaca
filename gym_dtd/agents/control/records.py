"""The learner's nested records as plain values and one vector, which keeps a saved file small."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from gym_dtd._checks import Array


def pack(value: Any) -> tuple[Any, Array]:
    """Return the outline of tuples, named tuples and float arrays, and all their numbers."""
    vectors: list[Array] = [np.empty(0)]
    known: dict[int, list[Any]] = {}  # Records share much, which is stored once.

    def outline(value: Any) -> Any:
        if isinstance(value, tuple):
            return [type(value).__name__, *map(outline, value)]
        if isinstance(value, float) and not np.isfinite(value):  # JSON has no infinity.
            return str(value)
        if not isinstance(value, np.ndarray):
            return value
        if id(value) not in known:
            # The order of an array's entries decides how products with it are rounded.
            order: Any = "F" if value.flags.f_contiguous else "C"
            known[id(value)] = [order, sum(map(len, vectors)), *value.shape]
            vectors.append(value.ravel(order))
        return known[id(value)]

    return outline(value), np.concatenate(vectors)


def unpack(outline: Any, numbers: Array, records: Iterable[type]) -> Any:
    """Return what was packed. ``records`` are the classes of its named tuples."""
    if not isinstance(outline, list):
        return float(outline) if isinstance(outline, str) else outline
    kind, *parts = outline
    if kind in ("C", "F"):
        first, *shape = parts
        return numbers[first : first + int(np.prod(shape))].copy().reshape(shape, order=kind)
    values = [unpack(part, numbers, records) for part in parts]
    return tuple(values) if kind == "tuple" else {r.__name__: r for r in records}[kind](*values)
