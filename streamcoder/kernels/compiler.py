"""The decorators that make numba kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from streamcoder.errors import UsageError
from streamcoder.kernels import internals

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and works in its caller's arrays."""
    if numba.config.DISABLE_JIT:
        return cast(Function, _refuse)
    dispatcher = _compile(function)
    internals.keep_on_disk(dispatcher)
    internals.compile_in_background(dispatcher)
    return cast(Function, dispatcher)


def routine(function: Function, forceinline: bool = False) -> Function:
    """Compile a function that only kernels call. Calling it from Python would crash."""
    if numba.config.DISABLE_JIT:
        return function
    options = internals.routine_options() | internals.known_options(forceinline=forceinline)
    dispatcher = _compile(function, **options)
    internals.compile_once_for_constants(dispatcher)
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """Like `routine`, for a small function in a hot loop."""
    return routine(function, forceinline=True)


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Without reference counting, passing arrays costs nothing, and a kernel cannot allocate.
    options |= internals.known_options(_nrt=False, no_cfunc_wrapper=True)
    return numba.njit(nogil=True, error_model="numpy", **options)(function)


def _refuse(*_: object) -> None:
    raise UsageError("the coder and the monitor cannot run as plain Python; unset NUMBA_DISABLE_JIT")
