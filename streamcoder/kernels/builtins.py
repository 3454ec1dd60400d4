"""What kernels get for `min`, `max` and `range`: the same results as numba's own, from far less code.

Each stand-in is an empty Python function with two things registered for it: a *typer*, which tells numba the
type of a call, and a *lowering*, which writes the call's LLVM code. `with_stand_ins` swaps them in.
"""

import operator
from collections.abc import Callable
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba import extending, types

from streamcoder.kernels.spans import WORD, counter_from, packed, unpacked


def _extreme(beats: Callable[[Any, Any], bool]) -> Callable[..., Any]:
    """Make a `min` or `max` of two or three numbers. A later one wins only if it `beats` the best so far."""

    def extreme(first: Any, second: Any, third: Any = None) -> None:
        """Stands for the builtin."""

    @extending.type_callable(extreme)
    def _type(context: Any) -> Any:
        def typer(first: Any, second: Any, third: Any = None) -> Any:
            given = [types.unliteral(kind) for kind in (first, second, third) if kind]
            return context.unify_types(*given)

        return typer

    @extending.lower_builtin(extreme, types.VarArg(types.Any))
    def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        compare = context.get_function(beats, types.boolean(kind, kind))
        typed_values = zip(values, signature.args, strict=True)
        best, *rest = (context.cast(builder, value, given, kind) for value, given in typed_values)
        for value in rest:
            best = builder.select(compare(builder, (value, best)), value, best)
        return best

    return extreme


class Steps(types.SimpleIteratorType):
    """A range, which is its own iterator: the address of the next value, the stop, and the step."""

    def __init__(self) -> None:
        super().__init__("Steps", types.int64)


@extending.register_model(Steps)
class _StepsModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, steps: Steps) -> None:
        super().__init__(manager, steps, ir.LiteralStructType([WORD.as_pointer(), WORD, WORD]))


def _range(start: int, stop: int = 0, step: int = 1) -> None:
    """Stands for the builtin."""


@extending.type_callable(_range)
def _type_range(_: Any) -> Any:
    def typer(start: Any, stop: Any = None, step: Any = None) -> Any:
        arguments = [types.int64 for kind in (start, stop, step) if kind]
        return Steps()(*arguments)

    return typer


@extending.lower_builtin(_range, types.VarArg(types.Any))
def _begin(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    arguments = list(values)
    if len(arguments) == 1:
        arguments.insert(0, WORD(0))
    if len(arguments) == 2:
        arguments.append(WORD(1))
    start, stop, step = arguments
    return packed(builder, counter_from(builder, start), stop, step)


@extending.lower_builtin("iternext", Steps)
def _advance(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    """Give the next value, and whether it is still within the range."""
    counter, stop, step = unpacked(builder, values[0])
    value = builder.load(counter)
    builder.store(builder.add(value, step, flags=["nsw"]), counter)
    rising = builder.icmp_signed("<", WORD(0), step)
    below = builder.icmp_signed("<", value, stop)
    above = builder.icmp_signed("<", stop, value)
    return packed(builder, value, builder.select(rising, below, above))


_STAND_INS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt), "range": _range}


def with_stand_ins(function: Any) -> Any:
    """Make a copy of `function` that uses these. They get other names, as numba refuses another `range`."""
    names = list(function.__code__.co_names)
    scope = dict(function.__globals__)
    for name, stand_in in _STAND_INS.items():
        scope[f"<{name}>"] = stand_in
        if name in names:
            names[names.index(name)] = f"<{name}>"
    return FunctionType(function.__code__.replace(co_names=tuple(names)), scope)
