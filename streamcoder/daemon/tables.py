"""The configuration file's tables, with their keys, types and defaults. docs/daemon.md describes each."""

import contextlib
import difflib
import math
import re
from collections.abc import Iterator
from typing import Annotated, Any, TypeVar

import msgspec
from msgspec import Meta, Struct

from streamcoder.errors import StreamcoderError, UsageError
from streamcoder.monitor.findings import KINDS

FLUSH_SECONDS = 5.0

Positive = Annotated[float, Meta(gt=0)]
Table = dict[str, Any]  # that is yet to be checked
Checked = TypeVar("Checked", bound=Struct)


class TopTable(Struct):
    publish: Table = {}
    journal: Table | None = None
    monitor: Table | None = None
    http: Table | None = None
    alerts: Table | None = None
    gateways: Table | None = None
    feed: list[Table] = []
    defaults: Table = {}
    stream: list[Table] = []


class PublishTable(Struct):
    bind: str | None = None
    connect: str | None = None
    server_key: str | None = None
    spool: str | None = None
    pub: str | None = None
    history: Positive = 600
    workers: int | None = None
    key: str | None = None
    allow: list[str] = []
    insecure: bool = False


class GatewaysTable(Struct):
    bind: str
    allow: list[str] = []


class FeedTable(Struct):
    source: str
    streams: list[str] | None = None
    server_key: str | None = None


class JournalTable(Struct):
    folder: str
    flush: Positive = FLUSH_SECONDS
    rotate: Positive = 3600
    max_days: Positive = math.inf
    max_megabytes: Positive = math.inf


class MonitorTable(Struct):
    enabled: bool | None = None
    pause: float | None = None
    fast: float | None = None
    slow: float | None = None
    stale: float | None = None


class HttpTable(Struct):
    address: str
    token: str | None = None
    certificate: str | None = None
    key: str | None = None
    origins: list[str] = []
    insecure: bool = False


class AlertsTable(Struct):
    webhook: str
    kinds: list[str] = msgspec.field(default_factory=lambda: list(KINDS))


class DefaultsTable(Struct):
    """A key that is None is not given."""

    # For `open_source`.
    leads: list[str | int] | None = None
    rate: float | None = None
    unit: str | None = None
    format: str | None = None
    separator: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    time_column: str | int | None = None
    annotations: bool | None = None
    comments: bool | None = None
    # For `Settings`.
    quality: str | None = None
    rms: float | None = None
    max_error: float | None = None
    prd: float | None = None
    prdn: float | None = None
    profile: str | None = None
    restart: float | None = None
    family: str | None = None
    levels: str | None = None
    shift: float | None = None
    segment: int | None = None
    cosines: int | None = None
    delay: float | None = None
    # Of a recording.
    speed: float | str | None = None
    loop: bool | None = None


class StreamTable(DefaultsTable, kw_only=True):
    name: str
    source: str


@contextlib.contextmanager
def blaming(where: str) -> Iterator[None]:
    """Say where in the file an error has its cause."""
    try:
        yield
    except StreamcoderError as error:
        raise type(error)(f"{where}: {error}") from error


def checked(values: Table, where: str, kind: type[Checked]) -> Checked:
    """`values` as a table of that kind. A mistake is reported by its key, and by `where` the table is."""
    keys = kind.__struct_fields__
    for key in values:
        if key not in keys:
            if similar := difflib.get_close_matches(key, keys, 1):
                raise UsageError(f"{where} has an unknown key {key!r}; did you mean {similar[0]!r}?")
            raise UsageError(f"{where} has an unknown key {key!r}; the keys here are {', '.join(keys)}")
    try:
        return msgspec.convert(values, kind)
    except msgspec.ValidationError as error:
        raise UsageError(_in_plain_words(str(error), where)) from error


def given(table: Struct) -> Table:
    """The keys that the file has."""
    return {key: value for key, value in msgspec.structs.asdict(table).items() if value is not None}


_TYPE_WORDS = {
    "int": "a whole number",
    "float": "a number",
    "str": "text in quotes",
    "bool": "true or false",
    "array": "a list in brackets",
    "object": "a table",
}


def _in_plain_words(complaint: str, where: str) -> str:
    """msgspec's complaint, for someone who writes TOML."""
    if missing := re.search(r"missing required field `(\w+)`", complaint):
        return f"{where} lacks the key {missing[1]!r}; add it"
    wrong = re.fullmatch(
        r"Expected `(?P<types>.*?)`(?P<limit> > 0)?.* at `\$\.(?P<key>\w+)(?P<item>\[)?.*", complaint
    )
    if wrong is None:
        return f"{where}: {complaint}"
    key = f"each of {wrong['key']}" if wrong["item"] else wrong["key"]
    if wrong["limit"]:
        return f"{where}: {key} must be above 0"
    types = [_TYPE_WORDS[name] for name in wrong["types"].split(" | ") if name in _TYPE_WORDS]
    return f"{where}: {key} must be {' or '.join(types)}"
