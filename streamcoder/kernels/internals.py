"""All that is used of numba beyond its public API.

These parts may change in any release of numba, so pyproject.toml allows only the versions that have been
tested. Run tests/kernels before you widen that range.

They serve three ends. `translate` stops numba's pipeline once it has written LLVM's code, and skips the
passes that no kernel needs. `frozen` and `thawed` let cache.py store what a dispatcher has compiled.
`compile_in_background` keeps a program responsive to Ctrl-C while it compiles.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from types import SimpleNamespace
from typing import Any

import numba
from numba import extending
from numba.core import serialize
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate

# numba's passes for what no kernel has: closures, with, raise, array expressions and reference counts.
_IDLE_PASSES = {
    "with_lifting", "inline_closure_likes", "rewrite_semantic_constants", "dead_branch_prune",
    "rewrite_dynamic_raises", "make_function_op_code_to_jit_function", "inline_inlinables", "find_literally",
    "literal_unroll", "LiteralPropagation", "inline_overloads", "nopython_rewrites", "ir_legalization",
    "nopython_supported_feature_validation", "annotate_types",
}  # fmt: skip

# Without reference counting (`_nrt`), passing arrays costs nothing, and a kernel cannot allocate. With
# NumPy's error model, a division by zero raises nothing.
_OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True, "error_model": "numpy"}


def codegen() -> Any:
    """numba's code generator, which knows the CPU that it compiles for."""
    return cpu_target.target_context.codegen()


def prepare() -> None:
    """Load what numba loads at its first compilation."""
    cpu_target.target_context.refresh()


def make_dispatcher(function: Callable[..., Any], nogil: bool, cache: Any) -> Any:
    """Make `function` callable from Python. It compiles for each new signature that `cache` does not have."""
    dispatcher = numba.njit(nogil=nogil, **_OPTIONS)(function)
    dispatcher._cache = cache
    return dispatcher


def translate(function: Any, signature: Any) -> tuple[Any, str, Any]:
    """Return a function's LLVM module as numba writes it, its name in there, and the type of its result."""
    dispatcher = numba.njit(pipeline_class=_Translator, no_cpython_wrapper=True, **_OPTIONS)(function)
    dispatcher.compile(signature)
    (result,) = dispatcher.overloads.values()
    return result.library._final_module, result.fndesc.mangled_name, result.signature.return_type


def declare_attributes(owner: type, type_of: Callable[[Any, str], Any]) -> None:
    """Let `type_of(an owner, a name)` give the type of every attribute of the numba type `owner`.

    The public API would compile a function for each attribute.
    """
    members = {"key": owner, "generic_resolve": staticmethod(type_of)}
    extending.infer_getattr(type("Attributes", (AttributeTemplate,), members))


def frozen(result: Any) -> bytes:
    """Pickle what a dispatcher has compiled for one signature."""
    return serialize.dumps(result._reduce())


def thawed(context: Any, unpickled: Any) -> Any:
    """Rebuild what `frozen` was given, from the content of its pickle."""
    return CompileResult._rebuild(context, *unpickled)


def compile_in_background(dispatcher: Any) -> None:
    """Make a dispatcher compile in another thread, while its caller waits.

    In the caller's own thread, LLVM would keep Ctrl-C waiting for seconds, or swallow it.
    """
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


class _Unemitted(JITCodeLibrary):
    """A function's code, which numba neither optimises nor emits, since routines.py does both."""

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_functions(self, module: Any) -> None:
        pass

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self.finalize()  # This links in the functions of numba's own that the code calls.
        return 0


_search_templates = numba.types.Function.get_call_type
_call_types: dict[Any, Any] = {}


def _call_type(function: Any, context: Any, arguments: Any, named: Any) -> Any:
    """Find the type of a call, and remember it. numba would go through fifty templates for every `+`."""
    key = (function, *arguments, *dict(named).items())
    if key not in _call_types:
        _call_types[key] = _search_templates(function, context, arguments, named)
    return _call_types[key]


class _Translator(Compiler):
    """numba's compiler without its idle passes, writing into a library that is never emitted."""

    def __init__(self, typing: Any, target: Any, _library: None, *rest: Any) -> None:
        super().__init__(typing, target, _Unemitted(target.codegen(), "routine"), *rest)

    def compile_extra(self, function: Any) -> Any:
        """Compile with `_call_type` in place, and leave numba as it was for other users."""
        before = numba.types.Function.get_call_type
        numba.types.Function.get_call_type = _call_type
        try:
            return super().compile_extra(function)
        finally:
            numba.types.Function.get_call_type = before

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [step for step in pipeline.passes if step[0].name() not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]
