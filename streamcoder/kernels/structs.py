"""State that kernels take by pointer.

numba passes a named tuple of arrays as hundreds of separate words, which makes compiling slow and every
call from Python dear. Its own reference types need the allocator, which kernels here do without.

So each Struct lays itself out, once, as an array of 64-bit words. A kernel gets the address of that array.

    a number         one word, which Python reads and writes through a property
    an array         its address, then its shape
    a Struct         the address of its words
    a list of them   the address of an array of those addresses, then its length
    a Constant       no word: its value is part of the numba type

The first half of this module is the Python side, and the second teaches numba to read the words.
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

from streamcoder.kernels import internals
from streamcoder.kernels.spans import WORD, Span, packed, shape_of

# An integer that is compiled in. Each value gets its own code, without the branches that it rules out.
Constant = Annotated[int, "compiled in"]

# How each kind of number is held, for Python and for numba.
_C_TYPES = {int: ctypes.c_int64, bool: ctypes.c_int64, float: ctypes.c_double}
_NUMBA_TYPES = {int: types.int64, bool: types.int64, float: types.float64}


@dataclass_transform()
class Struct:
    """A dataclass of numbers, contiguous arrays, other Structs and lists of them, laid out for kernels.

    Both Python and kernels may assign to the numbers and write into the arrays, and each sees the other's.
    """

    _numbers_type: ClassVar[Any]  # a ctypes structure of the numbers

    def __init_subclass__(cls) -> None:
        dataclass(cls, eq=False)
        numbers = [(name, _C_TYPES[kind]) for name, kind in _numbers_of(cast(type, cls))]
        cls._numbers_type = type("Numbers", (ctypes.Structure,), {"_fields_": numbers})
        for name, _ in numbers:
            setattr(cls, name, property(attrgetter(f"_numbers.{name}"), partial(_set_number, name)))

    def __post_init__(self) -> None:
        """Lay out the words. The numbers come first, so that each has the same word in every instance."""
        struct = cast(type, type(self))
        values = vars(self)
        words = [0] * len(self._numbers_type._fields_)
        members: list[tuple[str, int, Any]] = []  # each with its first word, and what `_numba_type` takes
        for name, declared in _others_of(struct):
            value = values[name]
            word = len(words)
            if declared is Constant:
                members.append((name, word, types.literal(int(value))))
            elif isinstance(value, Struct):
                words.append(value._address)
                members.append((name, word, value._numba_type_))
            elif isinstance(value, list):
                addresses = np.array([one._address for one in value], np.int64)
                values[f"_{name}_addresses"] = addresses  # This keeps the array alive.
                words += (_address_of(addresses), len(value))
                members.append((name, word, (value[0]._numba_type_, 1)))
            elif value.flags.c_contiguous:
                words += (_address_of(value), *value.shape)
                members.append((name, word, (value.dtype, value.ndim)))
            else:
                raise ValueError(f"{name} must be contiguous")
        self._words = np.array(words, np.int64)
        # The numbers move from the instance's dictionary into the first words.
        self._numbers = self._numbers_type.from_buffer(self._words)
        self._numbers.__init__(*(values.pop(name) for name, _ in self._numbers_type._fields_))
        self._address: int = ctypes.addressof(self._numbers)
        self._numba_type_: _StructType = _type_of(struct, tuple(members))

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} holds addresses, and can be neither pickled nor copied")


def _set_number(name: str, struct: Struct, value: float) -> None:
    if "_numbers" in vars(struct):
        setattr(struct._numbers, name, value)
    else:  # The Struct is being made, and has no words yet.
        vars(struct)[name] = value


@cache
def _numbers_of(struct: type) -> list[tuple[str, Any]]:
    """The name and the declared type of each field that is a number."""
    return [(field.name, field.type) for field in fields(struct) if field.type in _C_TYPES]


@cache
def _others_of(struct: type) -> list[tuple[str, Any]]:
    """The name and the declared type of each other field."""
    return [(field.name, field.type) for field in fields(struct) if field.type not in _C_TYPES]


def _address_of(array: NDArray[Any]) -> int:
    # The buffer protocol is five times as quick, but takes neither an empty array nor a read-only one.
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return array.ctypes.data


class Snapshot:
    """All that kernels can change in a Struct and those within it, but for the `constant` ones.

    Restoring it takes a twentieth of the time of making the Struct anew.
    """

    def __init__(self, struct: Struct, *constant: Struct) -> None:
        self._saved: list[tuple[NDArray[Any], NDArray[Any] | int]] = []
        for array in _arrays_in(struct, constant):
            if array.any():
                self._saved.append((array, array.copy()))
            else:  # Zeros need no copy.
                self._saved.append((array, 0))

    def restore(self) -> None:
        for array, content in self._saved:
            array[...] = content


def _arrays_in(struct: Struct, constant: tuple[Struct, ...]) -> Iterator[NDArray[Any]]:
    """Yield the arrays of a Struct and of those within it. Its words, and so its numbers, are among them."""
    for value in vars(struct).values():
        if isinstance(value, np.ndarray):
            yield value
        elif isinstance(value, Struct) and value not in constant:
            yield from _arrays_in(value, constant)


class _Member(NamedTuple):
    """Where a field begins among the words, and its numba type."""

    word: int
    type: Any


class _StructType(types.Type):
    """The numba type of all Structs of one class whose members have the same types."""

    def __init__(self, name: str, members: dict[str, _Member]) -> None:
        self.members = members
        # numba takes types of the same name to be equal, so the name must follow from the members.
        super().__init__(f"{name}_{zlib.crc32(repr(members).encode()):x}")


@cache
def _type_of(struct: type, others: tuple[tuple[str, int, Any], ...]) -> _StructType:
    """The numba type of a Struct, given the name, first word and kind of each field that is no number."""
    members: dict[str, _Member] = {}
    for word, (name, declared) in enumerate(_numbers_of(struct)):
        members[name] = _Member(word, _NUMBA_TYPES[declared])
    for name, word, kind in others:
        members[name] = _Member(word, _numba_type(kind))
    return _StructType(struct.__name__, members)


def _numba_type(kind: Any) -> Any:
    """Turn a pair of element type and dimensions into a Span. Anything else is a numba type already."""
    if not isinstance(kind, tuple):
        return kind
    element, ndim = kind
    if isinstance(element, np.dtype):
        element = from_dtype(element)
    return Span(element, ndim)


@extending.register_model(_StructType)
class _StructModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, struct: _StructType) -> None:
        super().__init__(manager, struct, WORD.as_pointer())


@extending.unbox(_StructType)
def _unbox(_: _StructType, instance: Any, boxing: Any) -> extending.NativeValue:
    """Turn a Struct that Python passes into the address of its words."""
    address = boxing.pyapi.object_getattr_string(instance, "_address")
    pointer = boxing.builder.bitcast(boxing.pyapi.long_as_voidptr(address), WORD.as_pointer())
    boxing.pyapi.decref(address)
    return extending.NativeValue(pointer)


# A dispatcher finds `_numba_type_` by itself, which is quicker. This is for numba's other callers.
extending.typeof_impl.register(Struct)(lambda struct, _: struct._numba_type_)


def _attribute_type(kind: Any, name: str) -> Any:
    """The numba type of a Struct's field or of a Span's `shape`, or None if there is no such attribute."""
    if isinstance(kind, Span):
        if name == "shape":
            return types.UniTuple(types.intp, kind.ndim)
    elif name in kind.members:
        return types.unliteral(kind.members[name].type)
    return None


internals.declare_attributes(_StructType, _attribute_type)
internals.declare_attributes(Span, _attribute_type)


def _slot(builder: Any, pointer: Any, word: int, content: Any) -> Any:
    """The address of a word, as one that holds the LLVM type `content`."""
    return builder.bitcast(builder.gep(pointer, [WORD(word)], inbounds=True), content.as_pointer())


def _load_unchanging(builder: Any, pointer: Any, word: int, content: Any) -> Any:
    """Load an address or an extent. LLVM is told that it never changes, so loops need not reload it."""
    part = builder.load(_slot(builder, pointer, word, content))
    part.set_metadata("invariant.load", builder.module.add_metadata([]))
    return part


@extending.lower_getattr_generic(Span)
@extending.lower_getattr_generic(_StructType)
def _get(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    """Write the code that reads `value.name`."""
    if isinstance(kind, Span):
        return context.make_tuple(builder, _attribute_type(kind, name), shape_of(builder, value))
    word, member = kind.members[name]
    if isinstance(member, types.Literal):
        return WORD(member.literal_value)
    if isinstance(member, types.Number):
        return builder.load(_slot(builder, value, word, context.get_value_type(member)))
    if isinstance(member, _StructType):
        return _load_unchanging(builder, value, word, WORD.as_pointer())
    data = _load_unchanging(builder, value, word, context.get_data_type(member.dtype).as_pointer())
    shape = [_load_unchanging(builder, value, word + 1 + axis, WORD) for axis in range(member.ndim)]
    return packed(builder, data, *shape)


@extending.lower_setattr_generic(_StructType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    """Write the code that assigns to a Struct's number."""
    struct, value = arguments
    struct_kind, value_kind = signature.args
    word, member = struct_kind.members[name]
    if member not in (types.int64, types.float64):
        raise TypeError(f"a kernel cannot replace {name}")
    value = context.cast(builder, value, value_kind, member)
    builder.store(value, _slot(builder, struct, word, value.type))
