"""State that kernels take by pointer.

numba passes a named tuple of arrays as hundreds of separate words, which makes compiling slow and every
call from Python dear. Its own reference types need the allocator, which kernels here do without.
"""

import ctypes
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, NamedTuple, NoReturn, cast, dataclass_transform

import numpy as np
from llvmlite import ir
from numba import extending, from_dtype, types
from numpy.typing import NDArray

from streamcoder.kernels.internals import internal, known_options

_WORD = ir.IntType(64)
_TEMPLATE = internal("typing.templates:AttributeTemplate")


@dataclass_transform()
class Struct:
    """A dataclass of numbers, contiguous arrays and other Structs, laid out in memory for kernels.

    Kernels may assign to the numbers and write into the arrays. Python sees the arrays change, and gets
    the present value of a number from `peek`.
    """

    def __init_subclass__(cls) -> None:
        dataclass(cls, eq=False)

    def __post_init__(self) -> None:
        words: list[int] = []
        members: list[tuple[str, int, Any]] = []
        for name, declared in _declared(cast(type, type(self))):
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                if not value.flags.c_contiguous:
                    raise ValueError(f"{name} must be contiguous")
                members.append((name, len(words), (value.dtype, value.ndim)))
                words += _address_of(value), *value.shape
            elif isinstance(value, Struct):
                members.append((name, len(words), value._numba_type_))
                words.append(value._address)
            else:
                members.append((name, len(words), declared))
                words.append(int(np.float64(value).view(np.int64)) if declared is float else value)
        self._words = np.array(words, np.int64)
        self._address: int = _address_of(self._words)
        self._numba_type_: _StructType = _type_of(type(self).__name__, tuple(members))

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} holds addresses, and can be neither pickled nor copied")

    def peek(self, name: str) -> int:
        """The value that kernels have left in an integer field."""
        return int(self._words[self._numba_type_.members[name].word])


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
def _declared(struct: type) -> list[tuple[str, Any]]:
    return [(field.name, field.type) for field in fields(struct)]


@cache
def _type_of(name: str, members: tuple[tuple[str, int, Any], ...]) -> _StructType:
    def numba_type(kind: Any) -> Any:
        if isinstance(kind, tuple):
            return types.Array(from_dtype(kind[0]), kind[1], "C")
        return {float: types.float64, int: types.int64, bool: types.int64}.get(kind, kind)

    for member, *_ in () if _TEMPLATE else members:
        _declare_attribute(member)
    return _StructType(name, {member: _Member(word, numba_type(kind)) for member, word, kind in members})


@extending.register_model(_StructType)
class _StructModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, struct: _StructType) -> None:
        super().__init__(manager, struct, _WORD.as_pointer())


@extending.unbox(_StructType)
def _unbox(_: _StructType, instance: Any, boxing: Any) -> extending.NativeValue:
    address = boxing.pyapi.object_getattr_string(instance, "_address")
    pointer = boxing.builder.bitcast(boxing.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    boxing.pyapi.decref(address)
    return extending.NativeValue(pointer)


# `_numba_type_` is the quick way to this.
extending.typeof_impl.register(Struct)(lambda struct, _: struct._numba_type_)

if _TEMPLATE:

    @extending.infer_getattr
    class _Attributes(_TEMPLATE):  # type: ignore[misc, valid-type]
        key = _StructType

        def generic_resolve(self, struct: _StructType, name: str) -> Any:
            return struct.members[name].type if name in struct.members else None


@cache
def _declare_attribute(name: str) -> None:
    """What `_Attributes` does, by the public API, which compiles a function for each member."""

    @extending.intrinsic
    def read(_: Any, struct: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return _get(context, builder, struct, arguments[0], name)

        return struct.members[name].type(struct), generate

    # Without reference counts, numba refuses to return an array.
    overload = extending.overload_attribute(_StructType, name, jit_options=known_options(_nrt=True))
    overload(lambda struct: (lambda struct: read(struct)) if name in struct.members else None)


def _slot(builder: Any, pointer: Any, word: int, content: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [_WORD(word)], inbounds=True), content.as_pointer())


@extending.lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, struct: _StructType, pointer: Any, name: str) -> Any:
    word, member = struct.members[name]
    if isinstance(member, types.Number):
        return builder.load(_slot(builder, pointer, word, context.get_value_type(member)))

    def constant(at: int, content: Any) -> Any:
        value = builder.load(_slot(builder, pointer, at, content))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so loops need not reload it
        return value

    if isinstance(member, _StructType):
        return constant(word, _WORD.as_pointer())
    element = context.get_data_type(member.dtype)
    shape = [constant(word + 1 + axis, _WORD) for axis in range(member.ndim)]
    strides = [_WORD(context.get_abi_sizeof(element))]
    for extent in reversed(shape):
        strides.insert(0, builder.mul(strides[0], extent))
    array = context.make_array(member)(context, builder)
    data = constant(word, element.as_pointer())
    layout = {"shape": shape, "strides": strides[1:], "itemsize": strides[-1]}
    context.populate_array(array, data=data, meminfo=None, **layout)
    return array._getvalue()


@extending.lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    word, member = signature.args[0].members[name]
    if not isinstance(member, types.Number):
        raise TypeError(f"a kernel cannot replace {name}")
    value = context.cast(builder, arguments[1], signature.args[1], member)
    builder.store(value, _slot(builder, arguments[0], word, value.type))
