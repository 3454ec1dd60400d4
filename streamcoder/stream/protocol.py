"""What publisher and subscriber say besides the stream's messages, and the limits on it.

A subscriber (DEALER) sends one frame, a *request*, which is a msgpack map. The publisher (ROUTER) replies
with two: a stream's name and one of its messages, or an empty name and a *notice*, which is a map too.
docs/protocol.md lists all their keys. A subscriber that asks for it gets several replies in one frame instead
(bundles.py).

Each connection begins with a request that says where the subscriber is in each stream. The publisher answers
with a `welcome` that lists the streams, and repeats that when a daemon's streams change. Then each stream
goes through NEXT_STATE: a `start` notice, the header, segments and gaps, and perhaps an end. Anything else,
or a message that does not begin where the last one ended, makes the subscriber drop the connection and ask
again. So nothing is skipped or repeated.
"""

import ipaddress
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from datetime import datetime
from fnmatch import fnmatchcase
from typing import Any

import msgpack

from streamcoder.codec.messages import MAX_POSITION, unpack_value
from streamcoder.errors import DataError, UsageError
from streamcoder.signal import MAX_NAME
from streamcoder.times import When, parse_time

Frames = list[bytes]  # one reply: a stream's name and a message, or b"" and a notice

MAX_STREAMS = 4096
MAX_SUBSCRIBERS = 256
MAX_REQUEST_BYTES = 2**22
MAX_REQUESTS_A_SECOND = 20  # of one connection
MAX_REASON = 1000  # characters
MAX_PORT = 65535
QUEUED_MESSAGES = 256  # in each socket; the rest wait in the channel
HEARTBEAT_SECONDS = 2.0  # without any other reply, before a subscriber is told that the publisher is alive
MAX_PATTERNS = 256

REVOKED = "your key is no longer allowed"
# The hint for a subscriber that asks for a time before the stream's timeline began.
EARLIER = "what a daemon coded in another way before is only in its journal's folder"

NEXT_STATE = {
    # state       on          next state
    ("listed",    "start"):   "announced",
    ("announced", "header"):  "flowing",
    ("flowing",   "segment"): "flowing",
    ("flowing",   "gap"):     "flowing",
    ("flowing",   "end"):     "ended",  # only a reload revives it, and no restart of a replay
}  # fmt: skip

_TCP_ENDPOINT = re.compile(r"tcp://(?P<host>\[[^\]]+\]|[^:/;\s]+):(?P<port>\d{1,5}|\*)")


@dataclass(frozen=True)
class Request:
    """What a subscriber sends. `ask` is "subscribe", "list" or "bye"; most fields go only with the first."""

    ask: str
    streams: tuple[str, ...] | None = None  # all if None
    since: float | None = None  # seconds from the stream's start, or if negative before its latest sample
    client: str | None = None  # an id that stays the same through reconnections
    resume: dict[str, tuple[str, int]] = field(default_factory=dict)  # each stream's token and position
    annotations: bool = False  # send them, and a header's comments and prefiltering
    start: str | None = None  # a clock time in ISO 8601, in place of `since`
    end: float | str | None = None  # seconds from the stream's start, or a clock time
    findings: bool = False
    reached: dict[str, int] = field(default_factory=dict)  # of each stream resumed: where its findings go on
    bundles: bool = False
    patterns: tuple[str, ...] | None = None  # such as bed*; only the streams that match one, now or later

    def wants(self, stream: str) -> bool:
        """Whether it asks for the stream of that name."""
        if self.streams is not None:
            return stream in self.streams
        return self.patterns is None or matches(stream, self.patterns)

    @classmethod
    def subscription(
        cls,
        since: When | None = None,
        until: When | None = None,
        annotations: bool = False,
        findings: bool = False,
    ) -> "Request":
        """Make the request for a range of times, each of which is given in seconds or as a clock time."""
        start_seconds, start_clock = _seconds_or_clock(since)
        end_seconds, end_clock = _seconds_or_clock(until)
        for seconds in (start_seconds, end_seconds):
            if seconds is not None and not math.isfinite(seconds):
                raise UsageError("the times to start from and to end at must be finite")
        # A negative start counts back from now, so it says nothing about where the end may be.
        earliest_end = max(start_seconds or 0, 0)
        if end_seconds is not None and end_seconds <= earliest_end:
            raise UsageError(
                f"the end ({end_seconds:g} s) counts from the stream's start, and must be after the start"
            )
        return cls(
            "subscribe",
            since=start_seconds,
            start=start_clock,
            end=end_clock or end_seconds,
            annotations=bool(annotations),
            findings=bool(findings),
        )

    def pack(self) -> bytes:
        return msgpack.packb(vars(self), unicode_errors="replace")

    @classmethod
    def unpack(cls, data: bytes) -> "Request":
        """Read a client's frame, or raise DataError. Nil stands for absent, and unknown keys are ignored."""
        sent = unpack_map(data)
        given: dict[str, Any] = {"ask": ""}
        for known in fields(cls):
            if sent.get(known.name) is not None:
                given[known.name] = sent[known.name]
        request = cls(**given)
        if request.ask == "hello":
            raise DataError("this port is for subscribers; a gateway connects to a hub's [gateways] bind")
        if unsound := request._unsound_keys():
            keys = " and ".join(f"`{key}`" for key in unsound)
            raise DataError(f"malformed request: docs/protocol.md gives the type and range of {keys}")
        return request

    def _unsound_keys(self) -> list[str]:
        """Those that lack their type or range. They come from the network, and may hold anything."""
        is_sound = {
            "ask": self.ask in ("subscribe", "list", "bye"),
            "streams": self.streams is None or _is_list_of_names(self.streams),
            "since": self.since is None or _is_finite_number(self.since),
            "client": self.client is None or _is_short_text(self.client),
            "start": self.start is None or _is_clock_time(self.start),
            "end": self.end is None or _is_clock_time(self.end) or _is_positive_number(self.end),
            "annotations": isinstance(self.annotations, bool),
            "findings": isinstance(self.findings, bool),
            "bundles": isinstance(self.bundles, bool),
            "patterns": self.patterns is None or _is_list_of_patterns(self.patterns),
            "resume": isinstance(self.resume, dict)
            and all(map(_is_token_and_position, self.resume.values())),
            "reached": isinstance(self.reached, dict) and all(map(_is_sample_number, self.reached.values())),
        }
        return [key for key in is_sound if not is_sound[key]]


def _seconds_or_clock(when: When | None) -> tuple[float | None, str | None]:
    """A time as seconds and as a clock time in ISO 8601. At most one of the two is given."""
    if when is None:
        return None, None
    time = parse_time(when)
    if isinstance(time, datetime):
        return None, time.isoformat()
    return time, None


def _is_list_of_names(value: object) -> bool:
    return isinstance(value, tuple) and all(isinstance(name, str) for name in value)


def _is_list_of_patterns(value: tuple[str, ...]) -> bool:
    return _is_list_of_names(value) and len(value) <= MAX_PATTERNS and all(map(_is_short_text, value))


def _is_finite_number(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _is_positive_number(value: object) -> bool:
    return isinstance(value, int | float) and value > 0


def _is_short_text(value: object) -> bool:
    return isinstance(value, str) and len(value) <= MAX_NAME


def _is_sample_number(value: object) -> bool:
    # `isinstance` would take true and false for integers.
    return type(value) is int and 0 <= value <= MAX_POSITION


def _is_token_and_position(value: object) -> bool:
    return isinstance(value, tuple) and [type(part) for part in value] == [str, int]


def _is_clock_time(value: object) -> bool:
    try:
        return isinstance(value, str) and isinstance(parse_time(value), datetime)
    except UsageError:
        return False


def notice(kind: str, **keys: Any) -> Frames:
    """Pack a notice of this `kind` as a reply. Its text may quote a file's name that is no valid Unicode."""
    return [b"", msgpack.packb({"notice": kind, **keys}, unicode_errors="replace")]


def unpack_map(data: bytes) -> dict[str, Any]:
    """Read a request or a notice, with its arrays as tuples. Raises DataError if it is no msgpack map."""
    value = unpack_value(data)
    if not isinstance(value, dict):
        raise DataError("malformed message: it is no map")
    return value


def matches(stream: str, patterns: Iterable[str]) -> bool:
    """Whether a stream's name is one of the `patterns`, or fits one as a file's name would in a shell."""
    return any(stream == pattern or fnmatchcase(stream, pattern) for pattern in patterns)


def reason_in(fields: dict[str, Any]) -> str:
    """The `reason` of a notice, as text that is safe to print."""
    return "".join(filter(str.isprintable, str(fields.get("reason"))[:MAX_REASON]))


def check_stream_name(name: str) -> None:
    """Raise UsageError unless `name` can name a stream. An empty one would be taken for a notice."""
    if not 0 < len(name) <= MAX_NAME or not name.isprintable():
        raise UsageError(f"a stream's name needs 1 to {MAX_NAME} printable characters, not {name!r}")


def parse_endpoint(endpoint: str) -> tuple[str, bool]:
    """Return the endpoint as ZeroMQ takes it, and whether it is reachable from this machine only."""
    if endpoint.startswith("ipc://") and endpoint != "ipc://":
        return endpoint, True
    match = _TCP_ENDPOINT.fullmatch(endpoint)
    if not match or not _is_port(match["port"]):
        raise UsageError(f"{endpoint!r} is no endpoint; write it like tcp://127.0.0.1:5556")

    host = match["host"]
    if host == "localhost":
        host = "127.0.0.1"
    try:
        is_local = ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:  # a name, or `*` for every interface
        is_local = False
    return f"tcp://{host}:{match['port']}", is_local


def _is_port(text: str) -> bool:
    return text == "*" or int(text) <= MAX_PORT
