"""NumPy's own normal and exponential streams, drawn faster in bulk.

A normal draw is by Marsaglia and Tsang's ziggurat. NumPy and Numba give it its sign by a branch,
which the processor mispredicts every other time, and that is half of a linear model's whole run.
The same method with a multiplication in its place gives the same numbers.
"""

import functools
import math
from typing import Any

import numpy as np

from gym_dtd._checks import Array
from gym_dtd._jit import formula, kernel

_LONG = 2**15
# A word holds a layer (8 bits), a sign (1 bit), and a position across the layer in these steps.
_POSITIONS = 2**52


def fill_normal(rng: np.random.Generator, values: Array) -> None:
    """Do as ``rng.standard_normal(out=values)``."""
    if values.size >= _LONG and (layers := _layers()) is not None:
        _normals(*_source(rng), layers, values.ravel())
    else:
        rng.standard_normal(out=values)


def fill_exponential(rng: np.random.Generator, values: Array) -> None:
    """Do as ``rng.standard_exponential(out=values)``."""
    if values.size >= _LONG:
        _exponentials(rng, values.ravel())
    else:
        rng.standard_exponential(out=values)


@functools.cache
def _layers() -> Array | None:
    """Return each layer's step, sure width and height, or ``None`` if NumPy has another method.

    The steps are read off NumPy itself, by making it draw position 1 of each layer.
    """
    bits, steps = np.random.SFC64(), np.empty(256)
    for layer in range(256):
        bits.state = {**bits.state, "state": {"state": np.array([512 + layer, 0, 0, 0], np.uint64)}}
        steps[layer] = np.random.Generator(bits).standard_normal()
    # Layer 0 is the base, with the tail. Layer 1 is the top, and each later one is wider.
    widths = steps * _POSITIONS
    heights = np.exp(-0.5 * np.r_[0, widths[1:]] ** 2)
    layers = np.array([steps, np.r_[widths[-1], 0, widths[1:-1]], heights])
    rng, trial = np.random.default_rng(0), np.empty(_LONG)
    _normals(*_source(rng), layers, trial)
    return layers if (trial == np.random.default_rng(0).standard_normal(_LONG)).all() else None


def _source(rng: np.random.Generator) -> tuple[Any, Any, int]:
    """Return the C functions that draw a word and a uniform number, and their argument."""
    interface = rng.bit_generator.ctypes
    return interface.next_uint64, interface.next_double, interface.state_address


@formula
def _tail(uniform: Any, state: int, edge: float) -> float:
    while True:
        beyond = -(1 / edge) * math.log1p(-uniform(state))
        if -2 * math.log1p(-uniform(state)) > beyond * beyond:
            return edge + beyond


@functools.partial(kernel, nogil=True)
def _normals(next_word: Any, uniform: Any, state: int, layers: Array, values: Array) -> None:
    steps, sure, heights = layers[0], layers[1], layers[2]
    for i in range(values.size):
        while True:
            word = np.int64(next_word(state))
            layer, sign = word & 255, word >> 8 & 1
            x = (word >> 9 & _POSITIONS - 1) * steps[layer]
            if x < sure[layer]:
                break
            if layer == 0:
                x, sign = _tail(uniform, state, sure[0]), word >> 17 & 1
                break
            height = heights[layer] + (heights[layer - 1] - heights[layer]) * uniform(state)
            if height < math.exp(-0.5 * x * x):
                break
        values[i] = x * (1 - 2 * sign)


@functools.partial(kernel, _nrt=True, nogil=True)
def _exponentials(rng: np.random.Generator, values: Array) -> None:
    for i in range(values.size):
        values[i] = rng.standard_exponential()
