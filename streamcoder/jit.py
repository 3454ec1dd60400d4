"""The decorator for numba kernels, with a disk cache that is safe to rely on.

numba's own cache raises where no folder is writable, fails on a truncated file, and misses changes in
the files that a kernel calls into. This one falls back to compiling in each of those cases.
"""

import contextlib
import hashlib
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.types import unliteral

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger(__name__)


@cache
def _source_digest(layer: Path) -> str:
    """A digest of all that a kernel in `layer` can call: that folder's kernels and those of `sparse`."""
    digest = hashlib.sha256()
    for path in sorted({*layer.rglob("*.py"), *layer.parent.glob("*.py"), *layer.parent.glob("sparse/*.py")}):
        source = path.read_bytes()
        if b"streamcoder.jit" in source or b"numba" in source:
            digest.update(source)
    return digest.hexdigest()


@cache
def _announce_compiling() -> None:
    log.warning("compiling for this CPU, which takes up to a minute; later runs start at once")


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        package = Path(__file__).parent
        layer = package / function.__module__.split(".")[1]
        self._cache_file._source_stamp = _source_digest(layer)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            compiled = super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            compiled = None
            with contextlib.suppress(OSError):
                self.flush()
        if compiled is None:
            _announce_compiling()
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # the kernel works without its cache
            super().save_overload(sig, data)


class _Unemitted(JITCodeLibrary):
    """A routine's code, left for the kernel that links it to optimise and emit.

    numba would do both for every routine, with all that it calls, which doubles the time to compile.
    """

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _RoutineCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, _library: None, *rest: Any) -> None:
        super().__init__(typing, target, _Unemitted(target.codegen(), "routine"), *rest)


def _interruptible(work: Callable[..., Any]) -> Callable[..., Any]:
    """Run `work` in another thread, since LLVM would keep Ctrl-C waiting for seconds, or swallow it."""

    def run(*arguments: Any) -> Any:
        result: Future[Any] = Future()

        def attempt() -> None:
            try:
                result.set_result(work(*arguments))
            except BaseException as error:
                result.set_exception(error)

        threading.Thread(target=attempt, name="compiler", daemon=True).start()
        return result.result()

    return run


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Without reference counting, passing arrays costs nothing, and a kernel cannot allocate.
    return numba.njit(nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True, **options)(function)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and works in its caller's arrays."""
    dispatcher = _compile(function)
    try:
        dispatcher._cache = _Cache(function)
    except (RuntimeError, OSError):  # no folder is writable
        dispatcher._cache.load_overload = lambda *_: _announce_compiling()
    dispatcher._compile_for_args = _interruptible(dispatcher._compile_for_args)
    return cast(Function, dispatcher)


def routine(function: Function, forceinline: bool = False) -> Function:
    """Compile a function that only kernels call. Calling it from Python would crash."""
    dispatcher = _compile(
        function, no_cpython_wrapper=True, forceinline=forceinline, pipeline_class=_RoutineCompiler
    )
    # numba would compile it again for each constant that it is called with.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda arguments, named: template(tuple(map(unliteral, arguments)), named)
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """Like `routine`, for a small function in a hot loop."""
    return routine(function, forceinline=True)
