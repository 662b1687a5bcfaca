"""Compilation with Numba: on first use, and cached on disk wherever that is possible.

A *formula* is a small function that kernels inline. A *kernel* is a loop that Python calls. A
kernel defined inside a factory is specialised to the values that it closes over.
"""

import functools
import hashlib
import inspect
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, is_jitted, register_jitable

Compiled = Callable[..., Any]

# Compiled code allocates nothing on the heap, so it can do without reference counting.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_FOREIGN = "the user's code"
_formulas: set[Compiled] = set()


def formula(function: Compiled, **options: Any) -> Compiled:
    """Let kernels call ``function``, inlined."""
    if function.__closure__:
        # Numba's cache key is a pickle of what a kernel closes over. Only a function that can be
        # found by name has the same pickle in every process.
        function.__qualname__ = _unique_name(function)
        function.__globals__[function.__qualname__] = function
    _formulas.add(function)
    return register_jitable(forceinline=True, **_OPTIONS | options)(function)


def is_formula(function: Compiled) -> bool:
    """Whether kernels can call ``function`` as it is."""
    return function in _formulas


def foreign(function: Compiled) -> Compiled:
    """Let kernels call a function of the user's, which may allocate and has its indices checked.

    Such kernels are not cached on disk, since nothing tells us when all that it calls has changed.
    """
    options: Any = _OPTIONS | {"_nrt": True, "boundscheck": True, "forceinline": True}
    return numba.njit(**options)(function)


def kernel(function: Compiled, signature: Any = None, **options: Any) -> Compiled:
    """Compile ``function``: now if a signature is given, otherwise at its first call."""
    function = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    function.__qualname__ = _unique_name(function)
    jit = functools.partial(numba.njit, signature, **_OPTIONS | options)
    if _FOREIGN in _ingredients(function):
        return jit()(function)
    configured = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    try:
        for folder in _cache_folders(configured):
            numba.config.CACHE_DIR = folder  # type: ignore[attr-defined]
            try:
                return jit(cache=True)(function)
            except RuntimeError:  # Numba found no folder that it can write to.
                continue
    finally:
        numba.config.CACHE_DIR = configured  # type: ignore[attr-defined]
    return jit()(function)


@functools.cache
def as_kernel(function: Compiled) -> Compiled:
    """Return a formula as a kernel."""
    return kernel(function)


def _stack_zeros(_: Any, *sizes: Any) -> Any:
    """Return an array of zeros, of constant shape, on the stack. LLVM can keep it in registers."""
    if not all(isinstance(size, types.IntegerLiteral) for size in sizes):
        return None
    shape = [size.literal_value for size in sizes]
    kind, count = types.Array(types.float64, len(shape), "C"), math.prod(shape)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        memory = cgutils.alloca_once(builder, context.get_value_type(types.float64), size=count)
        cgutils.memset(builder, memory, cgutils.intp_t(8 * count), 0)
        array = context.make_array(kind)(context, builder)
        steps = np.empty(shape).strides
        lengths, strides = ([*map(cgutils.intp_t, each)] for each in (shape, steps))
        context.populate_array(
            array, data=memory, shape=lengths, strides=strides, itemsize=8, meminfo=None
        )
        return array._getvalue()

    return kind(types.StarArgTuple.from_types(sizes)), generate


def _unlikely(_: Any, condition: Any) -> Any:
    """Return ``condition``, marked as rare. LLVM then branches on it instead of waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(cgutils.bool_t, [cgutils.bool_t] * 2)
        expect = cgutils.get_or_insert_function(builder.module, kind, "llvm.expect.i1")
        return builder.call(expect, [arguments[0], cgutils.false_bit])

    return types.boolean(types.boolean), generate


def _in_lanes(typing: Any, body: Any, count: Any, arguments: Any) -> Any:
    """Call the formula ``body(lane, *arguments)`` for a constant number of lanes.

    LLVM would unroll so short a loop before it thought of vector instructions. This one it may not.
    """
    if not isinstance(count, types.IntegerLiteral):
        return None
    call = body.get_call_type(typing, (types.intp, *arguments), {})

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function, module = context.get_function(body, call), builder.module
        with cgutils.for_range(builder, cgutils.intp_t(count.literal_value)) as loop:
            function(builder, (loop.index, *cgutils.unpack_tuple(builder, values[2])))
            last = builder.basic_block
        hints = module.add_metadata([last.name])
        hints.operands = hints, module.add_metadata(["llvm.loop.unroll.disable"])
        last.terminator.set_metadata("llvm.loop", hints)
        return context.get_dummy_value()

    return types.none(body, count, arguments), generate


in_lanes: Compiled = intrinsic(prefer_literal=True)(_in_lanes)
unlikely: Compiled = intrinsic(_unlikely)
stack_zeros: Compiled = intrinsic(prefer_literal=True)(_stack_zeros)


def _unique_name(function: Compiled) -> str:
    """Return a name that changes whenever the compiled code would.

    Numba names cache files after the function, and watches only the function's own file. This
    gives each specialisation its own files, and notices an edit to a formula elsewhere.
    """
    ingredients = _source_digest(__file__) + "".join(_ingredients(function))
    return f"_{function.__name__}_{hashlib.sha256(ingredients.encode()).hexdigest()[:16]}"


def _ingredients(function: Compiled) -> Iterator[str]:
    """Yield all that determines the compiled code: source files and closed-over values."""
    yield function.__name__ + _source_digest(function.__code__.co_filename)
    used = inspect.getclosurevars(function)
    for value in (*used.nonlocals.values(), *(used.globals[name] for name in sorted(used.globals))):
        if inspect.isfunction(value) and value in _formulas:
            yield from _ingredients(value)
        elif is_jitted(value):
            yield _FOREIGN
        elif isinstance(value, int | float | tuple):
            yield f"{value!r};"
        elif isinstance(value, np.ndarray):
            yield f"{value.tolist()};"


@functools.cache
def _source_digest(filename: str) -> str:
    path = Path(filename)
    return hashlib.sha256(path.read_bytes()).hexdigest() if path.is_file() else ""


def _cache_folders(configured: str) -> Iterator[str]:
    """Yield Numba's own choice, then a temporary folder that only this user can write to."""
    yield configured
    if not hasattr(os, "getuid"):
        return
    try:
        folder = Path(tempfile.gettempdir()) / f"gym_dtd-cache-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return
    # Cache files hold code, so a folder that someone else prepared must not be read.
    if status.st_uid == os.getuid() and not status.st_mode & 0o077:
        yield str(folder)
