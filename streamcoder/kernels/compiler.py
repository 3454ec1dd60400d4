"""The decorator for numba kernels, with a disk cache that is safe to rely on.

numba's own cache raises where no folder is writable, crashes on a damaged file, and misses changes in
the files that a kernel calls into. This one falls back to compiling in each of those cases.
"""

import contextlib
import hashlib
import logging
import pickle
import sys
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
from numba.core.serialize import dumps
from numba.core.types import unliteral

Function = TypeVar("Function", bound=Callable[..., Any])

_SEAL_BYTES = 32

log = logging.getLogger(__name__)


@cache
def _source_digest(layer: Path) -> bytes:
    """A digest of all that a kernel in `layer` can call or take a constant from."""
    digest = hashlib.sha256()
    for path in sorted(
        {*layer.rglob("*.py"), *layer.parent.glob("*.py"), *layer.parent.glob("[ks][ep]*/*.py")}
    ):
        digest.update(path.read_bytes())
    return digest.digest()


@cache
def _announce_compiling() -> None:
    log.warning("compiling for this CPU, which takes up to a minute; later runs start at once")


class _Cache(FunctionCache):
    """A file for each signature and CPU, which starts with a checksum of its source and its content."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first import all that it can compile, which takes longer than all the rest of a start.
        with contextlib.suppress(OSError):
            content = self._file(sig, target_context.codegen()).read_bytes()
            if content[:_SEAL_BYTES] == self._seal(content[_SEAL_BYTES:]):
                return self._impl.rebuild(target_context, pickle.loads(content[_SEAL_BYTES:]))
        _announce_compiling()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # the kernel works without its cache
            if self._impl.check_cachable(data):
                self._impl.locator.ensure_cache_path()
                content = dumps(self._impl.reduce(data))
                with self._cache_file._open_for_write(str(self._file(sig, data.codegen))) as file:
                    file.write(self._seal(content) + content)

    def _file(self, sig: Any, codegen: Any) -> Path:
        key = sig, codegen.magic_tuple(), sys.version, numba.__version__, numba.config.BOUNDSCHECK
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._py_func.__module__}.{self._py_func.__name__}-{digest}.nbc")

    def _seal(self, content: bytes) -> bytes:
        layer = Path(__file__).parents[1] / self._py_func.__module__.split(".")[1]
        return hashlib.sha256(_source_digest(layer) + content).digest()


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
