"""What kernels get for `min`, `max` and `range`: the same results as numba's own, from far less code."""

import operator
from collections.abc import Callable
from types import FunctionType
from typing import Any

from llvmlite import ir
from numba import extending, types

from streamcoder.kernels.spans import WORD, counter_from, packed


def _extreme(beats: Callable[[Any, Any], bool]) -> Callable[..., Any]:
    def extreme(first: Any, second: Any, third: Any = None) -> None:
        """Stands for the builtin."""

    @extending.type_callable(extreme)
    def _(context: Any) -> Any:
        def typer(first: Any, second: Any, third: Any = None) -> Any:
            return context.unify_types(*(types.unliteral(kind) for kind in (first, second, third) if kind))

        return typer

    @extending.lower_builtin(extreme, types.VarArg(types.Any))
    def _(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = signature.return_type
        compare = context.get_function(beats, types.boolean(kind, kind))
        best, *rest = (context.cast(builder, *one, kind) for one in zip(values, signature.args, strict=True))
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
        return Steps()(*(types.int64 for kind in (start, stop, step) if kind))

    return typer


@extending.lower_builtin(_range, types.VarArg(types.Any))
def _begin(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    start, stop, step, *_ = ([WORD(0)] if len(values) == 1 else []) + [*values, WORD(1)]
    return packed(builder, counter_from(builder, start), stop, step)


@extending.lower_builtin("iternext", Steps)
def _advance(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
    counter, stop, step = (builder.extract_value(values[0], place) for place in range(3))
    value = builder.load(counter)
    builder.store(builder.add(value, step, flags=["nsw"]), counter)
    rising, below, above = (
        builder.icmp_signed("<", *pair) for pair in ((WORD(0), step), (value, stop), (stop, value))
    )
    return packed(builder, value, builder.select(rising, below, above))


_STAND_INS = {"min": _extreme(operator.lt), "max": _extreme(operator.gt), "range": _range}


def with_stand_ins(function: Any) -> Any:
    """A copy of `function` that uses these. They get other names, as numba refuses another `range`."""
    names = tuple(f"<{name}>" if name in _STAND_INS else name for name in function.__code__.co_names)
    scope = function.__globals__ | {f"<{name}>": stand_in for name, stand_in in _STAND_INS.items()}
    return FunctionType(function.__code__.replace(co_names=names), scope)
