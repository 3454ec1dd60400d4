"""What publisher and subscriber say besides the stream's messages, and the limits on it.

A subscriber (DEALER) sends one frame, a msgpack map. The publisher (ROUTER) sends two: a stream's name
and one of its messages, or an empty name and a notice, which is a map too. docs/protocol.md lists them.

Each connection begins with a request that says where the subscriber is in each stream, and a `welcome`,
which is repeated when a daemon's streams change. Then each stream goes through NEXT_STATE. Anything else, or
a message that does not begin where the last one ended, makes the subscriber drop the connection and ask
again. So nothing is skipped or repeated.
"""

import ipaddress
import math
import re
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import msgpack

from streamcoder.codec.messages import MAX_POSITION, unpack_value
from streamcoder.errors import DataError, UsageError
from streamcoder.signal import MAX_NAME
from streamcoder.times import When, parse_time

Frames = list[bytes]

MAX_STREAMS = 4096
MAX_SUBSCRIBERS = 256
MAX_REQUEST_BYTES = 2**22
MAX_REQUESTS_A_SECOND = 20  # of one connection
QUEUED_MESSAGES = 256  # in each socket; the rest wait in the channel
HEARTBEAT_SECONDS = 1.0
EARLIER = "what a daemon coded in another way before is only in its journal's folder"
NEXT_STATE = {
    # state       on          next state
    ("listed",    "start"):   "announced",
    ("announced", "header"):  "flowing",
    ("flowing",   "segment"): "flowing",
    ("flowing",   "gap"):     "flowing",
    ("flowing",   "end"):     "ended",  # only a reload revives it, and no restart of a replay
}  # fmt: skip


@dataclass(frozen=True)
class Request:
    """`ask` is "subscribe", "list" or "bye". The other fields go with the first."""

    ask: str
    streams: tuple[str, ...] | None = None  # all if None
    since: float | None = None  # seconds from the stream's start, or if negative before its latest sample
    client: str | None = None  # the same through reconnections
    resume: dict[str, tuple[str, int]] = field(default_factory=dict)  # each stream's token and position
    annotations: bool = False  # and a header's comments and prefiltering
    start: str | None = None  # a clock time in ISO 8601, in place of `since`
    end: float | str | None = None  # seconds from the stream's start, or a clock time
    findings: bool = False
    reached: dict[str, int] = field(default_factory=dict)  # of each stream resumed: where its findings go on

    @classmethod
    def subscription(
        cls,
        since: When | None = None,
        until: When | None = None,
        annotations: bool = False,
        findings: bool = False,
    ) -> "Request":
        start, end = (None if when is None else parse_time(when) for when in (since, until))
        if any(isinstance(time, float) and not math.isfinite(time) for time in (start, end)):
            raise UsageError("the times to start from and to end at must be finite")
        if isinstance(end, float) and end <= max(start if isinstance(start, float) else 0, 0):
            raise UsageError(
                f"the end ({end:g} s) counts from the stream's start, and must be after the start"
            )
        return cls(
            "subscribe",
            since=start if isinstance(start, float) else None,
            annotations=bool(annotations),
            findings=bool(findings),
            start=start.isoformat() if isinstance(start, datetime) else None,
            end=end.isoformat() if isinstance(end, datetime) else end,
        )

    def pack(self) -> bytes:
        return msgpack.packb(vars(self), unicode_errors="replace")

    @classmethod
    def unpack(cls, data: bytes) -> "Request":
        fields = unpack_map(data)
        names = ("streams", "since", "client", "resume", "annotations", "start", "end", "findings", "reached")
        given = {key: fields[key] for key in names if fields.get(key) is not None}
        request = cls(fields.get("ask", ""), **given)
        if not request._is_sound():
            raise DataError("malformed request; docs/protocol.md describes it")
        return request

    def _is_sound(self) -> bool:
        streams = () if self.streams is None else self.streams
        return (
            self.ask in ("subscribe", "list", "bye")
            and isinstance(streams, tuple)
            and all(isinstance(name, str) for name in streams)
            and (self.since is None or (isinstance(self.since, int | float) and math.isfinite(self.since)))
            and (self.client is None or (isinstance(self.client, str) and len(self.client) <= MAX_NAME))
            and isinstance(self.annotations, bool)
            and (self.start is None or _is_clock_time(self.start))
            and (
                self.end is None
                or _is_clock_time(self.end)
                or (isinstance(self.end, int | float) and self.end > 0)
            )
            and isinstance(self.findings, bool)
            and isinstance(self.reached, dict)
            and all(type(sample) is int and 0 <= sample <= MAX_POSITION for sample in self.reached.values())
            and isinstance(self.resume, dict)
            and all(
                isinstance(place, tuple) and [*map(type, place)] == [str, int]
                for place in self.resume.values()
            )
        )


def _is_clock_time(value: object) -> bool:
    try:
        return isinstance(value, str) and isinstance(parse_time(value), datetime)
    except UsageError:
        return False


def notice(kind: str, **fields: Any) -> Frames:
    return [b"", msgpack.packb({"notice": kind, **fields})]


def unpack_map(data: bytes) -> dict[str, Any]:
    if not isinstance(fields := unpack_value(data), dict):
        raise DataError("malformed message: it is no map")
    return fields


def check_stream_name(name: str) -> None:
    if not 0 < len(name) <= MAX_NAME or not name.isprintable():
        raise UsageError(f"a stream's name needs 1 to {MAX_NAME} printable characters, not {name!r}")


def parse_endpoint(endpoint: str) -> tuple[str, bool]:
    """The endpoint as ZeroMQ takes it, and whether it is reachable from this machine only."""
    if endpoint.startswith("ipc://") and endpoint != "ipc://":
        return endpoint, True
    match = re.fullmatch(r"tcp://(\[[^\]]+\]|[^:/;\s]+):(\d{1,5}|\*)", endpoint)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise UsageError(f"{endpoint!r} is no endpoint; write it like tcp://127.0.0.1:5556")
    host = "127.0.0.1" if match[1] == "localhost" else match[1]
    try:
        local = ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        local = False
    return f"tcp://{host}:{match[2]}", local
