"""Asking a publisher which streams it has."""

import time
from contextlib import closing
from typing import Any, NamedTuple

import zmq

from streamcoder.codec import Header, unpack
from streamcoder.errors import DataError
from streamcoder.stream.keys import KeyFile
from streamcoder.stream.link import Link
from streamcoder.stream.protocol import Request, unpack_map

POLL_SECONDS = 0.01


class Listed(NamedTuple):
    """A stream on offer. It has no header until its source has opened."""

    name: str
    header: Header | None
    end: int
    ended: bool


def list_streams(
    endpoint: str, key: KeyFile | None = None, server_key: KeyFile | None = None, timeout: float | None = None
) -> list[Listed]:
    with (
        zmq.Context() as context,
        closing(Link(context, endpoint, lambda: Request("list"), key, server_key)) as link,
    ):
        while not (frames := link.receive()):
            time.sleep(POLL_SECONDS)
            link.idle(POLL_SECONDS)
            if link.quiet > (timeout or link.patience):
                raise link.unanswered()
    match unpack_map(frames[-1]):
        case {"notice": "streams", "streams": tuple(streams)}:
            return [_listed(stream) for stream in streams]
    raise DataError(f"malformed message: {endpoint} did not answer with its streams")


def _listed(fields: Any) -> Listed:
    match fields:
        case {"name": str(name), "header": bytes() | None as packed, "end": int(end), "ended": bool(ended)}:
            header = unpack(packed) if packed else None
            if header is None or isinstance(header, Header):
                return Listed(name, header, end, ended)
    raise DataError("malformed message: it is no description of a stream")
