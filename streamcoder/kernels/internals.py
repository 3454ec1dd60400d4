"""All that is used of numba beyond its public API. It only saves time, and is skipped if a part is gone."""

import pkgutil
import threading
from concurrent.futures import Future
from functools import cache
from types import SimpleNamespace
from typing import Any

import numba

# numba's passes for what no kernel has: closures, with, raise, array expressions and reference counts.
_IDLE_PASSES = {
    "with_lifting", "inline_closure_likes", "rewrite_semantic_constants", "dead_branch_prune",
    "rewrite_dynamic_raises", "make_function_op_code_to_jit_function", "inline_inlinables", "find_literally",
    "literal_unroll", "LiteralPropagation", "inline_overloads", "nopython_rewrites", "ir_legalization",
    "nopython_supported_feature_validation", "annotate_types",
}  # fmt: skip
_LIBRARY_STEPS = "_optimize_functions", "_optimize_final_module", "_finalize_final_module"
_ROUTINE_OPTIONS = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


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


def can_translate() -> bool:
    """Whether `translate` and `codegen` work."""
    steps = (f"codegen:JITCodeLibrary.{step}" for step in _LIBRARY_STEPS)
    parts = "compiler:Compiler", "registry:cpu_target", "codegen:JITCodeLibrary.get_pointer_to_function"
    return _has(*parts, *steps) and known_options(**_ROUTINE_OPTIONS) == _ROUTINE_OPTIONS


def codegen() -> Any:
    return internal("registry:cpu_target").target_context.codegen()


def prepare() -> None:
    """Load what numba loads at its first compilation."""
    internal("registry:cpu_target").target_context.refresh()


def translate(function: Any, signature: Any) -> tuple[Any, str, Any]:
    """A function's LLVM module as numba writes it, its name in there, and the type that it returns."""
    dispatcher = numba.njit(error_model="numpy", pipeline_class=_Translator, **_ROUTINE_OPTIONS)(function)
    dispatcher.compile(signature)
    (result,) = dispatcher.overloads.values()
    return result.library._final_module, result.fndesc.mangled_name, result.signature.return_type


def can_store() -> bool:
    """Whether a dispatcher takes a `_cache`, and `frozen` and `thawed` work."""
    return _has("serialize:dumps", "compiler:CompileResult._reduce", "compiler:CompileResult._rebuild")


def frozen(result: Any) -> bytes:
    """What a dispatcher has compiled, as a pickle."""
    return internal("serialize:dumps")(result._reduce())


def thawed(context: Any, unpickled: Any) -> Any:
    return internal("compiler:CompileResult")._rebuild(context, *unpickled)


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


class _Unemitted(internal("codegen:JITCodeLibrary") or object):  # type: ignore[misc]
    """A function's code, which is neither optimised nor emitted."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self.finalize()  # links in what it calls of numba's own
        return 0


_search_templates = numba.types.Function.get_call_type
_call_types: dict[Any, Any] = {}


def _call_type(function: Any, context: Any, arguments: Any, named: Any) -> Any:
    if (key := (function, *arguments, *dict(named).items())) not in _call_types:
        _call_types[key] = _search_templates(function, context, arguments, named)
    return _call_types[key]


class _Translator(internal("compiler:Compiler") or object):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, _library: None, *rest: Any) -> None:
        super().__init__(typing, target, _Unemitted(target.codegen(), "routine"), *rest)

    def compile_extra(self, function: Any) -> Any:
        """Meanwhile each call's type is remembered. numba would go through fifty templates for every `+`."""
        before, numba.types.Function.get_call_type = numba.types.Function.get_call_type, _call_type
        try:
            return super().compile_extra(function)
        finally:
            numba.types.Function.get_call_type = before

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]
