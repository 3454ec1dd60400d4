"""Contiguous arrays as kernels see them: an address and a shape.

They index, slice and iterate as NumPy's do, but without steps. numba's own arrays also carry strides and
owners, and each use of one takes five times the instructions to compile.

In this module a `kind` is a numba type, and a `builder` writes LLVM's code. Each operation is registered
twice: `type_callable` gives the type of its result, and `lower_builtin` writes its code.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types

WORD = ir.IntType(64)


class Span(types.IterableType):
    """The numba type of a contiguous array with `ndim` dimensions."""

    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype = dtype
        self.ndim = ndim
        super().__init__(f"Span({dtype}, {ndim})")

    @property
    def iterator_type(self) -> "SpanIterator":
        return SpanIterator(self)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        """Let numba pass one of its own arrays for a span, as readily as it would widen an integer."""
        if as_span(other) == self:
            return context.can_convert(types.int8, types.int64)
        return None


class SpanIterator(types.SimpleIteratorType):
    """The numba type of a loop over a span: the span, and the address of the next index."""

    def __init__(self, span: Span) -> None:
        self.span = span
        super().__init__(f"iter({span})", _indexed(span, types.intp))


def as_span(kind: Any) -> Any:
    """The span that a contiguous array of numba's turns into. Any other type stays."""
    if isinstance(kind, types.Array) and kind.layout == "C":
        return Span(kind.dtype, kind.ndim)
    return kind


def packed(builder: Any, *parts: Any) -> Any:
    """Join values into an LLVM structure. A span is a structure of its address and its shape."""
    whole = ir.Constant(ir.LiteralStructType([part.type for part in parts]), None)
    for place, part in enumerate(parts):
        whole = builder.insert_value(whole, part, place)
    return whole


def unpacked(builder: Any, whole: Any) -> list[Any]:
    """The parts of an LLVM structure."""
    return [builder.extract_value(whole, place) for place in range(len(whole.type.elements))]


def data_of(builder: Any, span: Any) -> Any:
    """The address of a span's first element."""
    return builder.extract_value(span, 0)


def shape_of(builder: Any, span: Any) -> list[Any]:
    """A span's extent along each axis."""
    return [builder.extract_value(span, place) for place in range(1, len(span.type.elements))]


@extending.register_model(Span)
class _SpanModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, span: Span) -> None:
        data = manager.lookup(span.dtype).get_data_type().as_pointer()
        super().__init__(manager, span, ir.LiteralStructType([data, *[WORD] * span.ndim]))


@extending.register_model(SpanIterator)
class _IteratorModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, iterator: SpanIterator) -> None:
        parts = [manager.lookup(iterator.span).get_value_type(), WORD.as_pointer()]
        super().__init__(manager, iterator, ir.LiteralStructType(parts))


@extending.lower_cast(types.Array, Span)
def _from_array(context: Any, builder: Any, kind: Any, _: Span, value: Any) -> Any:
    array = context.make_array(kind)(context, builder, value)
    shape = [builder.extract_value(array.shape, axis) for axis in range(kind.ndim)]
    return packed(builder, array.data, *shape)


def _indexed(span: Span, index: Any) -> Any:
    """The type of `span[index]`, or None if that is not allowed. Only the last part may be a slice."""
    if isinstance(index, types.BaseTuple):
        parts = list(index)
    else:
        parts = [index]
    if len(parts) > span.ndim:
        return None
    # A slice keeps its axis, and each integer takes one away.
    if isinstance(parts[-1], types.SliceType) and not parts[-1].has_step:
        parts.pop()
    if not all(isinstance(part, types.Integer) for part in parts):
        return None
    if len(parts) == span.ndim:
        return span.dtype
    return Span(span.dtype, span.ndim - len(parts))


def _locate(context: Any, builder: Any, span: Any, index_kind: Any, index: Any) -> tuple[Any, list[Any]]:
    """The address and the shape of `span[index]`. A single element has an empty shape."""
    if isinstance(index_kind, types.BaseTuple):
        parts = [(kind, builder.extract_value(index, place)) for place, kind in enumerate(index_kind)]
    else:
        parts = [(index_kind, index)]
    shape = shape_of(builder, span)
    untouched = shape[len(parts) :]
    result_shape = untouched
    offset = None
    for (kind, value), extent in zip(parts, shape, strict=False):
        if isinstance(kind, types.SliceType):
            at, length = _sliced(builder, value, extent)
            result_shape = [length, *untouched]
        else:
            at = _position(context, builder, kind, value, extent)
        if offset is None:
            offset = at
        else:
            offset = builder.add(builder.mul(offset, extent), at)
    for extent in untouched:
        offset = builder.mul(offset, extent)
    return builder.gep(data_of(builder, span), [offset]), result_shape


def _sliced(builder: Any, part: Any, extent: Any) -> tuple[Any, Any]:
    """Where the slice `part` begins along an axis, and its length."""
    start = _clipped(builder, builder.extract_value(part, 0), extent)
    stop = _clipped(builder, builder.extract_value(part, 1), extent)
    has_elements = builder.icmp_signed(">", stop, start)
    return start, builder.select(has_elements, builder.sub(stop, start), WORD(0))


def _position(context: Any, builder: Any, kind: Any, value: Any, extent: Any) -> Any:
    """Where an integer index points along an axis.

    An unsigned index needs no test for a negative value, which is why hot loops index with `np.uint64`.
    """
    at = context.cast(builder, value, kind, types.intp)
    if kind.signed:
        at = _from_either_end(builder, at, extent)
    if context.enable_boundscheck:
        with builder.if_then(builder.icmp_unsigned(">=", at, extent), likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))
    return at


def _from_either_end(builder: Any, at: Any, extent: Any) -> Any:
    """Count a negative index from the end."""
    return builder.select(builder.icmp_signed("<", at, WORD(0)), builder.add(at, extent), at)


def _clipped(builder: Any, at: Any, extent: Any) -> Any:
    """Bring one end of a slice into the range from 0 to `extent`."""
    at = _from_either_end(builder, at, extent)
    at = builder.select(builder.icmp_signed("<", at, WORD(0)), WORD(0), at)
    return builder.select(builder.icmp_signed(">", at, extent), extent, at)


def _item(context: Any, builder: Any, kind: Span, span: Any, index_kind: Any, index: Any) -> Any:
    """The value of `span[index]`: a smaller span, or an element."""
    address, shape = _locate(context, builder, span, index_kind, index)
    if shape:
        return packed(builder, address, *shape)
    return context.unpack_value(builder, kind.dtype, address)


@extending.type_callable(operator.getitem)
def _type_getitem(_: Any) -> Any:
    def typer(span: Any, index: Any) -> Any:
        if isinstance(span, Span):
            return _indexed(span, index)
        return None

    return typer


@extending.lower_builtin(operator.getitem, Span, types.Any)
def _getitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    span, index = arguments
    kind, index_kind = signature.args
    return _item(context, builder, kind, span, index_kind, index)


@extending.type_callable(operator.setitem)
def _type_setitem(_: Any) -> Any:
    """Only a single element can be assigned to, and never a slice."""

    def typer(span: Any, index: Any, value: Any) -> Any:
        is_element = isinstance(span, Span) and _indexed(span, index) == span.dtype
        if is_element and isinstance(value, types.Number | types.Boolean):
            return types.none
        return None

    return typer


@extending.lower_builtin(operator.setitem, Span, types.Any, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    span, index, value = arguments
    kind, index_kind, value_kind = signature.args
    address, _ = _locate(context, builder, span, index_kind, index)
    context.pack_value(builder, kind.dtype, context.cast(builder, value, value_kind, kind.dtype), address)
    return context.get_dummy_value()


@extending.type_callable(len)
def _type_len(_: Any) -> Any:
    def typer(span: Any) -> Any:
        if isinstance(span, Span):
            return types.intp
        return None

    return typer


@extending.lower_builtin(len, Span)
def _len(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


def counter_from(builder: Any, start: Any) -> Any:
    """The address of a loop's counter. Made in the entry block, LLVM can keep it in a register."""
    with builder.goto_entry_block():
        counter = builder.alloca(WORD)
    builder.store(start, counter)
    return counter


@extending.lower_builtin("getiter", Span)
def _iterate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return packed(builder, arguments[0], counter_from(builder, WORD(0)))


@extending.lower_builtin("iternext", SpanIterator)
def _advance(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Give the next item, and whether there is one. Nothing is read past the span's end."""
    span, counter = unpacked(builder, arguments[0])
    at = builder.load(counter)
    before = builder.block
    valid = builder.icmp_signed("<", at, builder.extract_value(span, 1))
    with builder.if_then(valid):
        item = _item(context, builder, signature.args[0].span, span, types.uintp, at)
        within = builder.block
        builder.store(builder.add(at, WORD(1)), counter)
    value = builder.phi(item.type)
    value.add_incoming(item, within)
    value.add_incoming(ir.Constant(item.type, None), before)
    return packed(builder, value, valid)
