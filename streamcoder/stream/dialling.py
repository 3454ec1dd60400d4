"""The way to a publisher, by the kind of its endpoint, and the list of what it offers."""

import time
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

import zmq

from streamcoder.codec import Header, unpack
from streamcoder.errors import DataError, LinkError
from streamcoder.stream.connection import Connection, Dialler
from streamcoder.stream.keys import KeyFile
from streamcoder.stream.nats.broker import Broker, is_broker
from streamcoder.stream.protocol import Request, reason_in, unpack_map

POLL_SECONDS = 0.01  # between looks for the list of streams


def dial(
    context: zmq.Context[zmq.Socket[bytes]],
    endpoint: str,
    request: Callable[[], Request],
    key: KeyFile | None = None,
    server_key: KeyFile | None = None,
    insecure: bool = False,
) -> Dialler:
    """Connect to a publisher or a broker, which is sent `request()` on each connection."""
    if is_broker(endpoint):
        from streamcoder.stream.nats.receiving import BrokerConnection

        return BrokerConnection(Broker(endpoint, insecure, has_keys=bool(server_key)), request)
    return Connection(context, endpoint, lambda: request().pack(), key, server_key)


class Listed(NamedTuple):
    """A stream on offer, whose next sample is `end`. It has no header until its source has opened."""

    name: str
    header: Header | None
    end: int
    ended: bool


def list_streams(
    endpoint: str,
    key: KeyFile | None = None,
    server_key: KeyFile | None = None,
    timeout: float | None = None,
    insecure: bool = False,
) -> list[Listed]:
    """Ask the publisher at `endpoint` which streams it has, and wait `timeout` seconds at most."""
    with (
        zmq.Context() as context,
        closing(dial(context, endpoint, lambda: Request("list"), key, server_key, insecure)) as connection,
    ):
        while not (frames := connection.receive()):
            time.sleep(POLL_SECONDS)
            connection.idle(POLL_SECONDS)
            if connection.quiet > (timeout or connection.patience):
                raise connection.unanswered()
    fields = unpack_map(frames[-1])
    match fields:
        case {"notice": "streams", "streams": tuple(streams)}:
            return [_listed(stream) for stream in streams]
        case {"notice": "refused"}:
            raise LinkError(f"{connection.endpoint}: the request is refused: {reason_in(fields)}")
    raise DataError(f"malformed message: {connection.endpoint} did not answer with its streams")


def _listed(fields: Any) -> Listed:
    """Check and convert one entry of a `streams` notice."""
    match fields:
        case {"name": str(name), "header": bytes() | None as packed, "end": int(end), "ended": bool(ended)}:
            if not packed:
                return Listed(name, None, end, ended)
            header = unpack(packed)
            if isinstance(header, Header):
                return Listed(name, header, end, ended)
    raise DataError("malformed message: it is no description of a stream")
