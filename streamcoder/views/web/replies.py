"""What a route is given and what it returns, whichever server runs it."""

from collections.abc import Awaitable, Callable
from http import HTTPStatus
from typing import Any, NamedTuple, Protocol, TypeVar

import msgspec

Result = TypeVar("Result")
Posted = TypeVar("Posted", bound=msgspec.Struct)


class PageSocket(Protocol):
    """An open WebSocket, on the server's event loop."""

    async def send(self, value: object) -> None:
        """As JSON. It waits while the client does not read."""

    async def receive(self) -> str | None:
        """None once the client has gone."""

    async def aside(self, work: Callable[[], Result]) -> Result:
        """For what may wait for the disk."""


class Reply(NamedTuple):
    status: int
    content_type: str
    body: bytes


Query = dict[str, str]
Route = Callable[[Query], Reply]
Action = Callable[[dict[str, Any]], Reply]  # takes the JSON object of a POST
Talk = Callable[[PageSocket], Awaitable[None]]  # for as long as a WebSocket is to stay open
SocketRoute = Callable[[Query], Talk]  # it may refuse, as any route does

_encoder = msgspec.json.Encoder(enc_hook=lambda number: number.item())  # for numpy's scalars


def json_text(value: object) -> bytes:
    return _encoder.encode(value)


def posted(fields: dict[str, Any], kind: type[Posted]) -> Posted:
    """The object of a POST, or a refusal that names the keys which it may have."""
    try:
        return msgspec.convert(fields, kind)
    except msgspec.ValidationError as error:
        reason = f"{str(error)[:100]}; the keys are: {', '.join(kind.__struct_fields__)}."
        raise RefusalError(HTTPStatus.BAD_REQUEST, reason) from error


def json_reply(value: object, status: int = HTTPStatus.OK) -> Reply:
    text = msgspec.json.format(json_text(value), indent=0)  # with spaces, for whoever reads it raw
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
