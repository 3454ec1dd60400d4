"""One routine to machine code.

A call needs only the routine's name and annotated result, so routines compile in any order and in any
process. An inline function's code is copied into each routine that calls it.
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
        digest = hashlib.sha256(repr(self.arguments).encode()).hexdigest()[:12]
        return f"{_name_of(self.function)}.{digest}"

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self.function.__module__, _name_of(self.function), self.arguments)


class MachineCode(NamedTuple):
    object_file: bytes
    callees: list[Variant]


_called: dict[str, Variant] = {}  # by symbol
_declared: dict[str, Any] = {}  # by name, since in its module a kernel's name stands for its dispatcher
_inlined: set[Any] = set()


def _name_of(function: Any) -> str:
    return f"{function.__module__}.{function.__name__}"


def _find(module: str, name: str, arguments: tuple[Any, ...]) -> Variant:
    importlib.import_module(module)
    return Variant(_declared[name], arguments)


def declare(
    function: Any, inlined: bool = False, before_call: Callable[[Variant], None] | None = None
) -> None:
    """Let compiled code call `function`."""
    _declared[_name_of(function)] = function
    if inlined:
        _inlined.add(function)

    def signature(*given: Any) -> Any:
        arguments = tuple(as_span(types.unliteral(kind)) for kind in given)
        result = _translated(Variant(function, arguments))[1] if inlined else _annotated_result(function)
        return result(*arguments)

    def typing(_: Any) -> Any:
        signature.pysig = inspect.signature(function)  # type: ignore[attr-defined]
        return signature

    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        variant, convention = Variant(function, signature.args), context.call_conv
        _called[symbol := variant.symbol] = variant
        if before_call:
            before_call(variant)
        kinds = signature.return_type, signature.args
        callee = builder.module.globals.get(symbol) or ir.Function(
            builder.module, convention.get_function_type(*kinds), symbol
        )
        status, result = convention.call_function(builder, callee, *kinds, values)
        if context.enable_boundscheck:  # nothing else raises
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
        return result

    extending.type_callable(function)(typing)
    extending.lower_builtin(function, types.VarArg(types.Any))(call)


def compile_routine(variant: Variant) -> MachineCode:
    result = _annotated_result(variant.function)
    module, _ = _translate(variant, result(*variant.arguments))
    while missing := [one for one in _declared_in(module) if one.function in _inlined]:
        for callee in missing:
            module.link_in(_translated(callee)[0], preserve=True)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != variant.symbol and not value.name.startswith("llvm."):
            value.linkage = "internal"
    tuning = binding.create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization, tuning.slp_vectorization = True, False
    passes = binding.create_pass_builder(target_machine(), tuning)
    passes.getModulePassManager().run(module, passes)
    callees = _declared_in(module)  # only now, since a constant may have ruled some out
    return MachineCode(target_machine().emit_object(module), callees)


@cache
def target_machine() -> Any:
    return make_target_machine()


def make_target_machine() -> Any:
    """The same as numba's, which follows NUMBA_CPU_NAME and NUMBA_CPU_FEATURES."""
    triple, cpu, features = internals.codegen().magic_tuple()
    target = binding.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "pic" if "ppc" in target.name else "default"
    return target.create_target_machine(cpu, features, 3, relocation, "jitdefault", jit=True)


def _annotated_result(function: Any) -> Any:
    result = function.__annotations__["return"]
    if typing.get_origin(result) is tuple:
        return types.BaseTuple.from_types([_RESULTS[part] for part in typing.get_args(result)])
    return _RESULTS[result]


def _declared_in(module: Any) -> list[Variant]:
    return [_called[one.name] for one in module.functions if one.is_declaration and one.name in _called]


@cache
def _translated(variant: Variant) -> tuple[Any, Any]:
    """An inline function's module, and the type that it turns out to return."""
    module, result = _translate(variant, variant.arguments)
    module.get_function(variant.symbol).add_function_attribute("alwaysinline")
    return module, result


def _translate(variant: Variant, signature: Any) -> tuple[Any, Any]:
    module, name, result = internals.translate(with_stand_ins(variant.function), signature)
    module.get_function(name).name = variant.symbol
    return module, result
