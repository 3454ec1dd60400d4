"""The decorators that make numba kernels.

A routine or an inline function stays an ordinary Python function, and is only declared to numba. A kernel is
declared as a routine too, and Python gets a small dispatcher whose one statement calls it. When numba
compiles that call, building.py compiles and links the routine and all that it calls.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from streamcoder.errors import UsageError
from streamcoder.kernels import building, internals, routines
from streamcoder.kernels.cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function, nogil: bool = True) -> Function:
    """Compile a function that Python calls. It releases the GIL, and works in its caller's arrays.

    It returns what its annotation says: None, a bool, an int, a float, or a tuple of those.
    """
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse)
    cache = KernelCache(function)

    def build(variant: routines.Variant) -> None:
        cache.routines = building.build(variant)
        building.link(cache.routines)

    routines.declare(function, before_call=build)
    dispatcher = internals.make_dispatcher(_caller_of(function), nogil, cache)
    internals.compile_in_background(dispatcher)
    return cast(Function, dispatcher)


def brief_kernel(function: Function) -> Function:
    """Compile a `kernel` that keeps the GIL, since it takes less time than getting that back would."""
    return kernel(function, nogil=False)


def routine(function: Function) -> Function:
    """Like `kernel`, for a function that only compiled code calls."""
    routines.declare(function, inlined=False)
    return function


def inline(function: Function) -> Function:
    """Like `routine`, but its code is copied into its callers, and it may return any type."""
    routines.declare(function, inlined=True)
    return function


def _caller_of(function: Callable[..., Any]) -> Any:
    """Make a function with the same parameters that calls it. With *args, each call would take far longer."""
    names = ", ".join(inspect.signature(function).parameters)
    scope = {"body": function, "__name__": function.__module__}
    exec(f"def {function.__name__}({names}): return body({names})", scope)
    return scope[function.__name__]


def _refuse(*_: object) -> None:
    raise UsageError("the coder and the monitor cannot run as plain Python; unset NUMBA_DISABLE_JIT")
