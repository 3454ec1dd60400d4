"""The decorators that make numba kernels."""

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
    if not internals.can_translate():
        return cast(Function, _jit(function))
    cache = KernelCache(function)

    def build(variant: routines.Variant) -> None:
        cache.routines = building.build(variant)
        building.link(cache.routines)

    routines.declare(function, before_call=build)
    entry = _jit(_caller_of(function), nogil)
    entry._cache = cache
    internals.compile_in_background(entry)
    return cast(Function, entry)


def brief_kernel(function: Function) -> Function:
    """A `kernel` that keeps the GIL, since it takes less time than getting that back would."""
    return kernel(function, nogil=False)


def routine(function: Function) -> Function:
    """Like `kernel`, for a function that only compiled code calls."""
    return _callable_by_kernels(function, inlined=False)


def inline(function: Function) -> Function:
    """Like `routine`, but its code is copied into its callers, and it may return any type."""
    return _callable_by_kernels(function, inlined=True)


def _callable_by_kernels(function: Function, inlined: bool) -> Function:
    if not internals.can_translate():
        return cast(Function, _jit(function))
    routines.declare(function, inlined)
    return function


def _jit(function: Callable[..., Any], nogil: bool = True) -> Any:
    # Without reference counting, passing arrays costs nothing, and a kernel cannot allocate.
    options = internals.known_options(_nrt=False, no_cfunc_wrapper=True)
    return numba.njit(nogil=nogil, error_model="numpy", **options)(function)


def _caller_of(function: Callable[..., Any]) -> Any:
    """A function with the same parameters that calls it. With *args, each call would take far longer."""
    names = ", ".join(inspect.signature(function).parameters)
    scope = {"body": function, "__name__": function.__module__}
    exec(f"def {function.__name__}({names}): return body({names})", scope)
    return scope[function.__name__]


def _refuse(*_: object) -> None:
    raise UsageError("the coder and the monitor cannot run as plain Python; unset NUMBA_DISABLE_JIT")
