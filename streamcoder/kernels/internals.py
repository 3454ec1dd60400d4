"""All that is used of numba beyond its public API. Each part only saves time, and is skipped if gone."""

import contextlib
import hashlib
import logging
import pickle
import pkgutil
import sys
import threading
from concurrent.futures import Future
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba

_SEAL_BYTES = 32

log = logging.getLogger(__name__)


@cache
def internal(name: str) -> Any:
    """What `name` stands for in numba.core, or None."""
    try:
        return pkgutil.resolve_name(f"numba.core.{name}")
    except (ImportError, AttributeError):
        return None


def _has(*names: str) -> bool:
    return all(internal(name) is not None for name in names)


def known_options(**options: bool) -> dict[str, Any]:
    return {name: value for name, value in options.items() if _has(f"cpu:CPUTargetOptions.{name}")}


def keep_on_disk(dispatcher: Any) -> None:
    """Give a kernel a cache that is safe to rely on.

    numba's own raises where no folder is writable, crashes on a damaged file, and misses changes in the
    files that a kernel calls into. This one compiles in each of those cases.
    """
    with contextlib.suppress(AttributeError):
        dispatcher._cache.load_overload = lambda *_: _announce_compiling(kept=False)
    if _has("caching:FunctionCache", "serialize:dumps"):
        with contextlib.suppress(RuntimeError, OSError):  # no folder is writable
            dispatcher._cache = _Cache(dispatcher.py_func)


def compile_in_background(dispatcher: Any) -> None:
    """LLVM would keep Ctrl-C waiting for seconds, or swallow it."""
    if not _has("dispatcher:Dispatcher._compile_for_args"):
        return
    compile_for = dispatcher._compile_for_args

    def wait_for_compiler(*arguments: Any) -> Any:
        result: Future[Any] = Future()

        def attempt() -> None:
            try:
                result.set_result(compile_for(*arguments))
            except BaseException as error:
                result.set_exception(error)

        threading.Thread(target=attempt, name="compiler", daemon=True).start()
        return result.result()

    dispatcher._compile_for_args = wait_for_compiler


def compile_once_for_constants(dispatcher: Any) -> None:
    """numba would compile a routine again for each constant that it is called with."""
    if _has("dispatcher:Dispatcher.get_call_template", "types:unliteral"):
        template, general = dispatcher.get_call_template, internal("types:unliteral")
        dispatcher.get_call_template = lambda types, named: template(tuple(map(general, types)), named)


def routine_options() -> dict[str, Any]:
    options = known_options(no_cpython_wrapper=True)
    steps = "_optimize_final_module", "_finalize_final_module", "get_pointer_to_function"
    if options and _has("compiler:Compiler", *(f"codegen:JITCodeLibrary.{step}" for step in steps)):
        options["pipeline_class"] = _RoutineCompiler
    return options


@cache
def _source_digest(layer: str) -> bytes:
    """A digest of all that a kernel in `layer` can call or take a constant from."""
    package = Path(__file__).parents[1]
    patterns = "*.py", "kernels/*.py", "sparse/*.py", f"{layer}/**/*.py"
    paths = sorted({path for pattern in patterns for path in package.glob(pattern)})
    return hashlib.sha256(b"".join(map(Path.read_bytes, paths))).digest()


@cache
def _announce_compiling(kept: bool) -> None:
    later = "later runs start at once" if kept else "the result cannot be kept, so every run does"
    log.warning("compiling for this CPU, which takes up to a minute; %s", later)


class _Cache(internal("caching:FunctionCache") or object):  # type: ignore[misc]
    """A file for each signature and CPU, which starts with a checksum of its source and its content.

    So one that is half written, or written by two processes at once, is only compiled again.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first import all that it can compile, which takes longer than all the rest of a start.
        with contextlib.suppress(OSError, AttributeError):
            content = self._file(sig, target_context.codegen()).read_bytes()
            if content[:_SEAL_BYTES] == self._seal(content[_SEAL_BYTES:]):
                return self._impl.rebuild(target_context, pickle.loads(content[_SEAL_BYTES:]))
        _announce_compiling(kept=True)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError, AttributeError):  # the kernel works without its cache
            if self._impl.check_cachable(data):
                content = internal("serialize:dumps")(self._impl.reduce(data))
                self._file(sig, data.codegen).write_bytes(self._seal(content) + content)

    def _file(self, sig: Any, codegen: Any) -> Path:
        key = sig, codegen.magic_tuple(), sys.version, numba.__version__, numba.config.BOUNDSCHECK
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._py_func.__module__}.{self._py_func.__name__}-{digest}.nbc")

    def _seal(self, content: bytes) -> bytes:
        return hashlib.sha256(_source_digest(self._py_func.__module__.split(".")[1]) + content).digest()


class _Unemitted(internal("codegen:JITCodeLibrary") or object):  # type: ignore[misc]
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


class _RoutineCompiler(internal("compiler:Compiler") or object):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, _library: None, *rest: Any) -> None:
        super().__init__(typing, target, _Unemitted(target.codegen(), "routine"), *rest)
