"""What a route answers."""

from collections.abc import Callable
from http import HTTPStatus

Reply = tuple[int, str, bytes]  # status, content type and body
Route = Callable[[], Reply]


class RefusalError(Exception):
    """A request that gets an error status and a sentence in plain text."""

    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.reply: Reply = (status, "text/plain; charset=utf-8", f"{reason}\n".encode())
