"""Sixteen floats as one value in numba kernels, and other instructions that numba does not offer.

The floats become LLVM vectors, which the compiler maps to whatever the CPU has: one AVX-512 register, two of
AVX2, four of NEON, or plain scalars. Auto-vectorised loops cannot keep several sums in registers.

Lanes come from `load` or `splat`, take `+`, `-`, `*` and `/` lane by lane, and end in `store`, `total` or
`largest`. The CPU may fuse a `*` with a `+` or `-`, so their last bits differ between machines. What a
decoder computes must use `product` and `add_product` instead.

Each `@intrinsic` is called with the numba types of its arguments, after a context that kernels do not pass.
It returns its signature, and a function that writes its LLVM code.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

from streamcoder.kernels.compiler import inline
from streamcoder.kernels.spans import as_span, data_of, shape_of

LANES = 16
_ALIGNMENT = 64  # bytes in a cache line
_INT32 = ir.IntType(32)
_ADDRESS = ir.IntType(8).as_pointer()
# The arguments of LLVM's prefetch: for reading, to be kept in every cache, and as data.
_PREFETCH_HINTS = (0, 3, 1)


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Make an array of zeros that starts on a cache line."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % _ALIGNMENT
    return raw[skip : skip + size].view(dtype).reshape(shape)


class Lanes(types.Type):
    """The numba type of LANES floats of one precision."""

    def __init__(self, element: types.Float) -> None:
        self.element = element
        super().__init__(f"Lanes({element})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.element).get_value_type(), LANES))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The address of the lanes that the first two arguments name: an array, and a flat index."""
    vector = context.get_value_type(Lanes(signature.args[0].dtype))
    first = builder.gep(data_of(builder, arguments[0]), [arguments[1]])
    return builder.bitcast(first, vector.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    """A vector whose lane i is lane `order[i]` of `vector`."""
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, LANES), order))


def _spread(builder: Any, value: Any) -> Any:
    """A vector with `value` in every lane."""
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return _shuffle(builder, builder.insert_element(empty, value, _INT32(0)), [0] * LANES)


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """The lanes from flat index `at` of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return Lanes(array.dtype)(as_span(array), types.intp), generate


@intrinsic
def load_or(_: Any, array: Any, at: Any, fill: Any) -> Any:
    """Like `load` from an array of one dimension, but the lanes past its end are those of `fill`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        span, start, fill_lanes = arguments
        length = shape_of(builder, span)[0]
        left = builder.trunc(builder.sub(length, start), _INT32)
        numbers = ir.Constant(ir.VectorType(_INT32, LANES), list(range(LANES)))
        within = builder.icmp_signed("<", numbers, _spread(builder, left))
        parts = (address, _INT32(4), within, fill_lanes)
        kind = ir.FunctionType(fill_lanes.type, [part.type for part in parts])
        name = f"llvm.masked.load.v{LANES}f{array.dtype.bitwidth}.p0"
        return builder.call(builder.module.declare_intrinsic(name, fnty=kind), parts)

    return fill(as_span(array), types.intp, fill), generate


@intrinsic
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Write the lanes from flat index `at` of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(as_span(array), types.intp, Lanes(array.dtype)), generate


@intrinsic
def splat(_: Any, array: Any, value: Any) -> Any:
    """`value` in every lane, with the precision of `array`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[1])

    return Lanes(array.dtype)(array, array.dtype), generate


@intrinsic
def where_greater(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then if left > right else otherwise`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return then(left, right, then, otherwise), generate


@intrinsic
def product(_: Any, left: Any, right: Any) -> Any:
    """`left * right`, for the first argument of `add_product`, or for `store`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fmul(*arguments)

    return left(left, right), generate


@intrinsic
def add_product(_: Any, to: Any, left: Any, right: Any) -> Any:
    """`to + left * right`, but rounded twice on every CPU. ARM's compiler fuses any product with a `+`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fadd(arguments[0], builder.fmul(*arguments[1:]))

    return to(to, left, right), generate


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start bringing the lanes at flat index `at` into the cache."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [_ADDRESS, *[_INT32] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        address = builder.bitcast(_address(context, builder, signature, arguments), _ADDRESS)
        builder.call(function, [address, *map(_INT32, _PREFETCH_HINTS)])

    return types.void(as_span(array), types.intp), generate


@intrinsic
def lane_numbers(_: Any, array: Any) -> Any:
    """0 to LANES - 1, with the precision of `array`."""

    def generate(context: Any, _builder: Any, signature: Any, _arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), list(map(float, range(LANES))))

    return Lanes(array.dtype)(array), generate


@intrinsic
def truncated(_: Any, lanes: Any) -> Any:
    """Each lane rounded toward zero."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(arguments[0].type, [arguments[0].type])
        name = f"llvm.trunc.v{LANES}f{lanes.element.bitwidth}"
        return builder.call(builder.module.declare_intrinsic(name, fnty=kind), arguments)

    return lanes(lanes), generate


@intrinsic
def bit_length(_: Any, value: Any) -> Any:
    """As `int.bit_length`, for a value of 0 or more."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.sub(arguments[0].type(64), builder.ctlz(arguments[0], ir.IntType(1)(0)))

    return types.int64(types.int64), generate


@intrinsic
def call_back(_: Any, address: Any) -> Any:
    """Call the C function at `address`, which takes and returns nothing."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        builder.call(builder.inttoptr(arguments[0], ir.FunctionType(ir.VoidType(), []).as_pointer()), [])

    return types.void(types.int64), generate


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    """Make an intrinsic that combines all lanes into one number, by halves. The format fixes that order."""

    @intrinsic
    def reduce(_: Any, lanes: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            vector = arguments[0]
            for distance in (8, 4, 2, 1):
                partners = _shuffle(builder, vector, [lane ^ distance for lane in range(LANES)])
                vector = combine(builder, vector, partners)
            return builder.extract_element(vector, _INT32(0))

        return lanes.element(lanes), generate

    return reduce


largest = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
total = _reduction(lambda builder, a, b: builder.fadd(a, b))


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """Let an operator work on two lanes of the same type, by an instruction of LLVM's."""

    @type_callable(operation)
    def _type(_: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            if isinstance(left, Lanes) and left == right:
                return left
            return None

        return typer

    @lower_builtin(operation, Lanes, Lanes)
    def _lower(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        # The flag allows a fused multiply-add.
        return getattr(builder, instruction)(*arguments, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@inline
def larger(left: Any, right: Any) -> Any:
    """The larger of the two, lane by lane."""
    return where_greater(left, right, left, right)


@inline
def dot(left: NDArray[Any], right: NDArray[Any], count: int) -> float:
    """The product of the first `count` values of two contiguous arrays."""
    if count < LANES:
        result = 0.0
        for i in range(count):
            result += left[i] * right[i]
        return result
    # The last lanes overlap those before them, and count only where they are new.
    last = count - LANES
    zero = splat(left, 0)
    ending = load(left, last) * load(right, last)
    sums = where_greater(lane_numbers(left), splat(left, LANES - 1 - count % LANES), ending, zero)
    # Two sums take turns, so that neither waits for its own last addition.
    others = zero
    for i in range(0, last + 1, LANES):
        newest = sums + load(left, i) * load(right, i)
        sums = others
        others = newest
    return total(sums + others)
