"""Msgpack values, and the checks of their types and limits that sections 2, 3, 6 and 8 share."""

import math

import msgpack

from .conventions import InvalidError, require

MAX_BYTES = 2**23
MAX_SAMPLE = 2**53
MSGPACK_ERRORS = (ValueError, TypeError, msgpack.UnpackException)


def unpack_array(data):
    """The one array that the bytes hold."""
    require(len(data) <= MAX_BYTES, "too many bytes")
    try:
        value = msgpack.unpackb(data, strict_map_key=False)
    except MSGPACK_ERRORS as error:
        raise InvalidError("not one msgpack value") from error
    require(is_array(value), "not an array")
    return value


def leading(array, count):
    """The elements that the format knows. Further ones are ignored."""
    require(is_array(array, count), "too few elements")
    return array[:count]


def is_array(value, shortest=0, longest=math.inf):
    return type(value) is list and shortest <= len(value) <= longest


def is_integer(value, lo=-math.inf, hi=math.inf):
    return type(value) is int and lo <= value <= hi


def is_number(value, lo=-math.inf, hi=math.inf):
    return type(value) in (int, float) and math.isfinite(value) and lo <= value <= hi


def is_name(value):
    return type(value) is str and len(value) <= 255
