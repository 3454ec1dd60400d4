"""Reading a TOML table so that every mistake is reported with its key."""

import contextlib
import difflib
from collections.abc import Iterator
from typing import Any

from streamcoder.errors import StreamcoderError, UsageError

Schema = dict[str, tuple[type, ...]]

NUMBER, INTEGER, TEXT, FLAG, LIST, TABLE = (int, float), (int,), (str,), (bool,), (list,), (dict,)
_WORDS = {int: "a whole number", float: "a number", str: "text in quotes", bool: "true or false"}
_WORDS |= {list: "a list in brackets", dict: "a table"}


def checked(values: Any, where: str, schema: Schema, required: tuple[str, ...] = ()) -> dict[str, Any]:
    """`values`, if it is a table of known keys with the right types."""
    if not isinstance(values, dict):
        raise UsageError(f"{where} must be a table")
    for key, value in values.items():
        if key not in schema:
            similar = difflib.get_close_matches(key, schema, 1)
            cure = f"did you mean {similar[0]!r}?" if similar else f"the keys here are {', '.join(schema)}"
            raise UsageError(f"{where} has an unknown key {key!r}; {cure}")
        if type(value) not in schema[key]:
            kinds = [_WORDS[kind] for kind in schema[key] if kind is not int or float not in schema[key]]
            raise UsageError(f"{where}: {key} must be {' or '.join(kinds)}, not {value!r}")
    for key in required:
        if key not in values:
            raise UsageError(f"{where} lacks the key {key!r}; add it")
    return values


def positive(values: dict[str, Any], where: str, key: str, default: float) -> float:
    if not values.get(key, default) > 0:
        raise UsageError(f"{where}: {key} must be above 0, not {values[key]!r}")
    return values.get(key, default)


@contextlib.contextmanager
def blaming(where: str) -> Iterator[None]:
    """Say where in the file an error has its cause."""
    try:
        yield
    except StreamcoderError as error:
        raise type(error)(f"{where}: {error}") from error
