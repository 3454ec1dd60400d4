"""One routine to machine code.

numba types and translates the routine alone. Where it meets a call, it needs only the callee's annotated
result, and writes a call to a symbol that is made from the callee's name and argument types. So routines
compile in any order and in any process, and are joined only when building.py links them.

An inline function has no such symbol in the end: its code is copied into each routine that calls it, before
LLVM optimises that routine.
"""

import hashlib
import importlib
import inspect
import typing
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba import extending, types

from streamcoder.kernels import internals
from streamcoder.kernels.builtins import with_stand_ins
from streamcoder.kernels.spans import as_span

_RESULTS = {None: types.none, bool: types.boolean, int: types.int64, float: types.float64}


class Variant(NamedTuple):
    """A function, and the numba types that it is called with."""

    function: Any
    arguments: tuple[Any, ...]

    @property
    def symbol(self) -> str:
        """Its name in machine code, which is the same in every process."""
        digest = hashlib.sha256(repr(self.arguments).encode()).hexdigest()[:12]
        return f"{_name_of(self.function)}.{digest}"

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self.function.__module__, _name_of(self.function), self.arguments)


class MachineCode(NamedTuple):
    """A compiled routine, and those that must be linked with it."""

    object_file: bytes
    callees: list[Variant]


_called: dict[str, Variant] = {}  # by symbol
_declared: dict[str, Any] = {}  # by name, since in its module a kernel's name stands for its dispatcher
_inlined: set[Any] = set()


def _name_of(function: Any) -> str:
    return f"{function.__module__}.{function.__name__}"


def _find(module: str, name: str, arguments: tuple[Any, ...]) -> Variant:
    """Unpickle a variant. Importing its module declares its function in this process."""
    importlib.import_module(module)
    return Variant(_declared[name], arguments)


def declare(
    function: Any, inlined: bool = False, before_call: Callable[[Variant], None] | None = None
) -> None:
    """Let compiled code call `function`. `before_call` runs whenever such a call is being compiled."""
    _declared[_name_of(function)] = function
    if inlined:
        _inlined.add(function)

    def typer(*given: Any) -> Any:
        arguments = tuple(as_span(types.unliteral(kind)) for kind in given)
        if inlined:
            _, result = _translated(Variant(function, arguments))
        else:
            result = _annotated_result(function)
        return result(*arguments)

    def make_typer(_: Any) -> Any:
        typer.pysig = inspect.signature(function)  # type: ignore[attr-defined]
        return typer

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        variant = Variant(function, signature.args)
        _called[variant.symbol] = variant
        if before_call:
            before_call(variant)
        return _write_call(context, builder, variant.symbol, signature, values)

    extending.type_callable(function)(make_typer)
    extending.lower_builtin(function, types.VarArg(types.Any))(lower)


def _write_call(context: Any, builder: Any, symbol: str, signature: Any, values: Any) -> Any:
    """Write a call to `symbol` by numba's calling convention, and return its result."""
    convention = context.call_conv
    callee = builder.module.globals.get(symbol)
    if callee is None:
        kind = convention.get_function_type(signature.return_type, signature.args)
        callee = ir.Function(builder.module, kind, symbol)
    status, result = convention.call_function(builder, callee, signature.return_type, signature.args, values)
    if context.enable_boundscheck:  # Nothing but a bounds check can raise.
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
    return result


def compile_routine(variant: Variant) -> MachineCode:
    """Translate a routine, copy its inline functions in, optimise it, and emit it."""
    result = _annotated_result(variant.function)
    module, _ = _translate(variant, result(*variant.arguments))
    _link_inline_functions(module)
    _hide_all_but(module, variant.symbol)
    _optimise(module)
    # The callees are listed only now, since a constant may have ruled some out.
    callees = _declared_in(module)
    return MachineCode(target_machine().emit_object(module), callees)


def _link_inline_functions(module: Any) -> None:
    """Link in the inline functions that `module` calls, then those that they call, and so on."""
    while missing := [callee for callee in _declared_in(module) if callee.function in _inlined]:
        for callee in missing:
            code, _ = _translated(callee)
            module.link_in(code, preserve=True)


def _hide_all_but(module: Any, symbol: str) -> None:
    """Make every other definition private, so that LLVM may drop it and no two routines clash over it."""
    for value in (*module.functions, *module.global_variables):
        stays_visible = value.is_declaration or value.name == symbol or value.name.startswith("llvm.")
        if not stays_visible:
            value.linkage = "internal"


def _optimise(module: Any) -> None:
    tuning = binding.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = True
    tuning.slp_vectorization = False
    passes = binding.create_pass_builder(target_machine(), tuning)
    passes.getModulePassManager().run(module, passes)


@cache
def target_machine() -> Any:
    return make_target_machine()


def make_target_machine() -> Any:
    """Make a target machine like numba's, which follows NUMBA_CPU_NAME and NUMBA_CPU_FEATURES."""
    triple, cpu, features = internals.codegen().magic_tuple()
    target = binding.Target.from_triple(triple)
    if target.name.startswith("x86"):
        relocation = "static"
    elif "ppc" in target.name:
        relocation = "pic"
    else:
        relocation = "default"
    return target.create_target_machine(cpu, features, 3, relocation, "jitdefault", jit=True)


def _annotated_result(function: Any) -> Any:
    """The numba type of a function's return annotation."""
    result = function.__annotations__["return"]
    if typing.get_origin(result) is tuple:
        return types.BaseTuple.from_types([_RESULTS[part] for part in typing.get_args(result)])
    return _RESULTS[result]


def _declared_in(module: Any) -> list[Variant]:
    """The routines and inline functions that `module` calls but does not define."""
    return [_called[one.name] for one in module.functions if one.is_declaration and one.name in _called]


@cache
def _translated(variant: Variant) -> tuple[Any, Any]:
    """An inline function's module, and the type that it turns out to return."""
    module, result = _translate(variant, variant.arguments)
    module.get_function(variant.symbol).add_function_attribute("alwaysinline")
    return module, result


def _translate(variant: Variant, signature: Any) -> tuple[Any, Any]:
    """The function's module, in which it goes by its symbol, and the type of its result."""
    module, name, result = internals.translate(with_stand_ins(variant.function), signature)
    module.get_function(name).name = variant.symbol
    return module, result
