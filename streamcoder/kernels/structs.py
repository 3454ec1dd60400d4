"""State that kernels take by pointer.

numba passes a named tuple of arrays as hundreds of separate words, which makes compiling slow and every
call from Python dear. Its own reference types need the allocator, which kernels here do without.
"""

import ctypes
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cache, partial
from operator import attrgetter
from typing import Annotated, Any, ClassVar, NamedTuple, NoReturn, cast, dataclass_transform

import numpy as np
from numba import extending, from_dtype, types
from numpy.typing import NDArray

from streamcoder.kernels.internals import internal
from streamcoder.kernels.spans import WORD, Span, packed, shape_of

Constant = Annotated[int, "compiled in"]  # each value gets its own code, without the branches it rules out

_INTEGER, _REAL = (ctypes.c_int64, types.int64), (ctypes.c_double, types.float64)
_NUMBERS = {int: _INTEGER, bool: _INTEGER, float: _REAL}
_TEMPLATE = internal("typing.templates:AttributeTemplate")


@dataclass_transform()
class Struct:
    """A dataclass of numbers, contiguous arrays, other Structs and lists of them, laid out for kernels.

    Both Python and kernels may assign to the numbers and write into the arrays, and each sees the other's.
    """

    _numbers_type: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        dataclass(cls, eq=False)
        numbers = [(name, _NUMBERS[kind][0]) for name, kind in _declared(cast(type, cls)) if kind in _NUMBERS]
        cls._numbers_type = type("Numbers", (ctypes.Structure,), {"_fields_": numbers})
        for name, _ in numbers:
            setattr(cls, name, property(attrgetter(f"_numbers.{name}"), partial(_set_number, name)))

    def __post_init__(self) -> None:
        values, words = vars(self), [0] * len(self._numbers_type._fields_)
        members: list[tuple[str, int, Any]] = []
        for name, declared in _declared(cast(type, type(self)))[len(words) :]:
            value, word = values[name], len(words)
            if declared is Constant:
                members.append((name, word, types.literal(int(value))))
            elif isinstance(value, Struct):
                words.append(value._address)
                members.append((name, word, value._numba_type_))
            elif isinstance(value, list):
                addresses = values[f"_{name}_addresses"] = np.array([one._address for one in value], np.int64)
                words += _address_of(addresses), len(value)
                members.append((name, word, (value[0]._numba_type_, 1)))
            elif value.flags.c_contiguous:
                words += _address_of(value), *value.shape
                members.append((name, word, (value.dtype, value.ndim)))
            else:
                raise ValueError(f"{name} must be contiguous")
        self._words = np.array(words, np.int64)
        self._numbers = self._numbers_type.from_buffer(self._words)
        self._numbers.__init__(*(values.pop(name) for name, _ in self._numbers_type._fields_))
        self._address: int = ctypes.addressof(self._numbers)
        self._numba_type_: _StructType = _type_of(cast(type, type(self)), tuple(members))

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} holds addresses, and can be neither pickled nor copied")


def _set_number(name: str, struct: Struct, value: float) -> None:
    if "_numbers" in vars(struct):
        setattr(struct._numbers, name, value)
    else:  # it is being made
        vars(struct)[name] = value


@cache
def _declared(struct: type) -> list[tuple[str, Any]]:
    """The numbers come first, so that each has the same word in every instance."""
    return sorted(
        ((field.name, field.type) for field in fields(struct)), key=lambda one: one[1] not in _NUMBERS
    )


def _address_of(array: NDArray[Any]) -> int:
    if array.size and array.flags.writeable:  # which is five times as quick
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return array.ctypes.data


class Snapshot:
    """All that kernels can change in a Struct and those within it, but for the `constant` ones.

    Restoring it takes a twentieth of the time of making the Struct anew.
    """

    def __init__(self, struct: Struct, *constant: Struct) -> None:
        arrays = _arrays_in(struct, constant)
        self._saved = [(array, array.copy() if array.any() else 0) for array in arrays]

    def restore(self) -> None:
        for array, content in self._saved:
            array[...] = content


def _arrays_in(struct: Struct, constant: tuple[Struct, ...]) -> Iterator[NDArray[Any]]:
    for value in vars(struct).values():  # its words too
        if isinstance(value, np.ndarray):
            yield value
        elif isinstance(value, Struct) and value not in constant:
            yield from _arrays_in(value, constant)


class _Member(NamedTuple):
    word: int
    type: Any


class _StructType(types.Type):
    def __init__(self, name: str, members: dict[str, _Member]) -> None:
        self.members = members
        super().__init__(f"{name}_{zlib.crc32(repr(members).encode()):x}")  # types are equal by name


@cache
def _type_of(struct: type, members: tuple[tuple[str, int, Any], ...]) -> _StructType:
    def numba_type(kind: Any) -> Any:
        if not isinstance(kind, tuple):
            return kind
        element, ndim = kind
        return Span(from_dtype(element) if isinstance(element, np.dtype) else element, ndim)

    numbers = [one for one in _declared(struct) if one[1] in _NUMBERS]
    members = (*((name, word, _NUMBERS[kind][1]) for word, (name, kind) in enumerate(numbers)), *members)
    for member, *_ in () if _TEMPLATE else members:
        _declare_attribute(member)
    return _StructType(
        struct.__name__, {member: _Member(word, numba_type(kind)) for member, word, kind in members}
    )


@extending.register_model(_StructType)
class _StructModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, struct: _StructType) -> None:
        super().__init__(manager, struct, WORD.as_pointer())


@extending.unbox(_StructType)
def _unbox(_: _StructType, instance: Any, boxing: Any) -> extending.NativeValue:
    address = boxing.pyapi.object_getattr_string(instance, "_address")
    pointer = boxing.builder.bitcast(boxing.pyapi.long_as_voidptr(address), WORD.as_pointer())
    boxing.pyapi.decref(address)
    return extending.NativeValue(pointer)


# `_numba_type_` is the quick way to this.
extending.typeof_impl.register(Struct)(lambda struct, _: struct._numba_type_)


def _attribute_type(kind: Any, name: str) -> Any:
    if isinstance(kind, Span):
        return types.UniTuple(types.intp, kind.ndim) if name == "shape" else None
    return types.unliteral(kind.members[name].type) if name in kind.members else None


@cache
def _declare_attribute(name: str, owner: type = _StructType) -> None:
    """What the templates below do, by the public API, which compiles a function for each member."""

    @extending.intrinsic
    def read(_: Any, kind: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return _get(context, builder, kind, arguments[0], name)

        return _attribute_type(kind, name)(kind), generate

    overload = extending.overload_attribute(owner, name)
    overload(lambda kind: (lambda kind: read(kind)) if _attribute_type(kind, name) else None)


if _TEMPLATE:
    for _owner in (_StructType, Span):
        _members = {"key": _owner, "generic_resolve": staticmethod(_attribute_type)}
        extending.infer_getattr(type("Attributes", (_TEMPLATE,), _members))
else:
    _declare_attribute("shape", Span)


def _slot(builder: Any, pointer: Any, word: int, content: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [WORD(word)], inbounds=True), content.as_pointer())


@extending.lower_getattr_generic(Span)
@extending.lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    if isinstance(kind, Span):
        return context.make_tuple(builder, _attribute_type(kind, name), shape_of(builder, value))
    word, member = kind.members[name]
    if isinstance(member, types.Literal):
        return WORD(member.literal_value)
    if isinstance(member, types.Number):
        return builder.load(_slot(builder, value, word, context.get_value_type(member)))

    def unchanging(at: int, content: Any) -> Any:
        part = builder.load(_slot(builder, value, at, content))
        part.set_metadata("invariant.load", builder.module.add_metadata([]))  # so loops need not reload it
        return part

    if isinstance(member, _StructType):
        return unchanging(word, WORD.as_pointer())
    data = unchanging(word, context.get_data_type(member.dtype).as_pointer())
    return packed(builder, data, *(unchanging(word + 1 + axis, WORD) for axis in range(member.ndim)))


@extending.lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    word, member = signature.args[0].members[name]
    if member not in (types.int64, types.float64):
        raise TypeError(f"a kernel cannot replace {name}")
    value = context.cast(builder, arguments[1], signature.args[1], member)
    builder.store(value, _slot(builder, arguments[0], word, value.type))
