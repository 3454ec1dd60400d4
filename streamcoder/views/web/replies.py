"""What a route is given and what it returns, whichever server runs it."""

from collections.abc import Callable
from http import HTTPStatus
from typing import Any, NamedTuple

import msgspec


class Reply(NamedTuple):
    status: int
    content_type: str
    body: bytes


Query = dict[str, str]
Route = Callable[[Query], Reply]
Action = Callable[[dict[str, Any]], Reply]  # takes the JSON object of a POST

_encoder = msgspec.json.Encoder(enc_hook=lambda number: number.item())  # for numpy's scalars


def json_reply(value: object, status: int = HTTPStatus.OK) -> Reply:
    text = msgspec.json.format(_encoder.encode(value), indent=0)  # with spaces, for whoever reads it raw
    return Reply(status, "application/json", text)


class RefusalError(Exception):
    """A request that gets an error status and a sentence in plain text."""

    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.reply = Reply(status, "text/plain; charset=utf-8", f"{reason}\n".encode(errors="replace"))

    @classmethod
    def because(cls, status: HTTPStatus, error: Exception) -> "RefusalError":
        """With the message of `error` as its sentence."""
        reason = str(error)
        return cls(status, f"{reason[:1].upper()}{reason[1:]}.")
