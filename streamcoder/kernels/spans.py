"""Contiguous arrays as kernels see them: an address and a shape.

They index, slice and iterate as NumPy's do, but without steps. numba's own arrays also carry strides and
owners, and each use of one takes five times the instructions to compile.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types

WORD = ir.IntType(64)


class Span(types.IterableType):
    def __init__(self, dtype: Any, ndim: int) -> None:
        self.dtype, self.ndim = dtype, ndim
        super().__init__(f"Span({dtype}, {ndim})")

    @property
    def iterator_type(self) -> "SpanIterator":
        return SpanIterator(self)

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return context.can_convert(types.int8, types.int64) if as_span(other) == self else None


class SpanIterator(types.SimpleIteratorType):
    def __init__(self, span: Span) -> None:
        self.span = span
        super().__init__(f"iter({span})", _indexed(span, types.intp))


def as_span(kind: Any) -> Any:
    """The span that a contiguous array of numba's turns into. Any other type stays."""
    return Span(kind.dtype, kind.ndim) if isinstance(kind, types.Array) and kind.layout == "C" else kind


def packed(builder: Any, *parts: Any) -> Any:
    """An LLVM structure. A span is one of its address and its shape."""
    whole = ir.Constant(ir.LiteralStructType([part.type for part in parts]), None)
    for place, part in enumerate(parts):
        whole = builder.insert_value(whole, part, place)
    return whole


def data_of(builder: Any, span: Any) -> Any:
    return builder.extract_value(span, 0)


def shape_of(builder: Any, span: Any) -> list[Any]:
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
    shape = array.shape
    return packed(builder, array.data, *(builder.extract_value(shape, axis) for axis in range(kind.ndim)))


def _indexed(span: Span, index: Any) -> Any:
    """The type of `span[index]`, in which only the last part may be a slice."""
    *whole, last = index if isinstance(index, types.BaseTuple) else [index]
    sliced = isinstance(last, types.SliceType) and not last.has_step
    if len(whole) >= span.ndim or not all(
        isinstance(i, types.Integer) for i in whole + [last] * (not sliced)
    ):
        return None
    ndim = span.ndim - len(whole) - (not sliced)
    return Span(span.dtype, ndim) if ndim else span.dtype


def _locate(context: Any, builder: Any, span: Any, kind: Any, index: Any) -> tuple[Any, list[Any]]:
    """The address and the shape of `span[index]`."""
    parts = [(kind, index)]
    if isinstance(kind, types.BaseTuple):
        parts = [(part, builder.extract_value(index, place)) for place, part in enumerate(kind)]
    shape, offset = shape_of(builder, span), None
    rest = shape[len(parts) :]
    for (kind, value), extent in zip(parts, shape, strict=False):
        if isinstance(kind, types.SliceType):
            at, stop = (_clipped(builder, builder.extract_value(value, end), extent) for end in (0, 1))
            rest = [builder.select(builder.icmp_signed(">", stop, at), builder.sub(stop, at), WORD(0)), *rest]
        else:
            at = context.cast(builder, value, kind, types.intp)
            at = _from_either_end(builder, at, extent) if kind.signed else at
            if context.enable_boundscheck:
                with builder.if_then(builder.icmp_unsigned(">=", at, extent), likely=False):
                    context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))
        offset = at if offset is None else builder.add(builder.mul(offset, extent), at)
    for extent in shape[len(parts) :]:
        offset = builder.mul(offset, extent)
    return builder.gep(data_of(builder, span), [offset]), rest


def _from_either_end(builder: Any, at: Any, extent: Any) -> Any:
    return builder.select(builder.icmp_signed("<", at, WORD(0)), builder.add(at, extent), at)


def _clipped(builder: Any, at: Any, extent: Any) -> Any:
    at = _from_either_end(builder, at, extent)
    at = builder.select(builder.icmp_signed("<", at, WORD(0)), WORD(0), at)
    return builder.select(builder.icmp_signed(">", at, extent), extent, at)


def _item(context: Any, builder: Any, kind: Span, span: Any, index_kind: Any, index: Any) -> Any:
    address, shape = _locate(context, builder, span, index_kind, index)
    return packed(builder, address, *shape) if shape else context.unpack_value(builder, kind.dtype, address)


@extending.type_callable(operator.getitem)
def _type_getitem(_: Any) -> Any:
    return lambda span, index: _indexed(span, index) if isinstance(span, Span) else None


@extending.lower_builtin(operator.getitem, Span, types.Any)
def _getitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _item(context, builder, signature.args[0], arguments[0], signature.args[1], arguments[1])


@extending.type_callable(operator.setitem)
def _type_setitem(_: Any) -> Any:
    def typer(span: Any, index: Any, value: Any) -> Any:
        is_element = isinstance(span, Span) and _indexed(span, index) == span.dtype
        return types.none if is_element and isinstance(value, types.Number | types.Boolean) else None

    return typer


@extending.lower_builtin(operator.setitem, Span, types.Any, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    span, index, value = signature.args
    address, _ = _locate(context, builder, arguments[0], index, arguments[1])
    context.pack_value(builder, span.dtype, context.cast(builder, arguments[2], value, span.dtype), address)
    return context.get_dummy_value()


@extending.type_callable(len)
def _type_len(_: Any) -> Any:
    return lambda span: types.intp if isinstance(span, Span) else None


@extending.lower_builtin(len, Span)
def _len(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 1)


def counter_from(builder: Any, start: Any) -> Any:
    with builder.goto_entry_block():
        counter = builder.alloca(WORD)
    builder.store(start, counter)
    return counter


@extending.lower_builtin("getiter", Span)
def _iterate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
    return packed(builder, arguments[0], counter_from(builder, WORD(0)))


@extending.lower_builtin("iternext", SpanIterator)
def _advance(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    span, counter = (builder.extract_value(arguments[0], place) for place in (0, 1))
    at, before = builder.load(counter), builder.block
    valid = builder.icmp_signed("<", at, builder.extract_value(span, 1))
    with builder.if_then(valid):
        item, within = _item(context, builder, signature.args[0].span, span, types.uintp, at), builder.block
        builder.store(builder.add(at, WORD(1)), counter)
    value = builder.phi(item.type)
    value.add_incoming(item, within)
    value.add_incoming(ir.Constant(item.type, None), before)
    return packed(builder, value, valid)
