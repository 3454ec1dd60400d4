"""The server's WebSockets, on its event loop: how many there may be, and how they are cut off."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from http import HTTPStatus
from typing import TypeVar

from aiohttp import WSMsgType, web

from streamcoder.stream.workers import Workers
from streamcoder.views.web.replies import RefusalError, Talk, json_text

Result = TypeVar("Result")

MAX_SOCKETS = 128
MAX_MESSAGE = 2**12  # bytes, from a client
PING_SECONDS = 30.0  # a client that does not answer within half as long is dropped
SEND_BUFFER = 2**16  # bytes in the system, which would otherwise hold minutes for a client that reads nothing


class Sockets:
    """`answering` is the pool for whatever may wait for the disk."""

    def __init__(self, answering: Workers) -> None:
        self._answering = answering
        self._transports: set[asyncio.Transport] = set()

    def __contains__(self, transport: object) -> bool:
        return transport in self._transports

    async def serve(self, request: web.BaseRequest, talk: Talk) -> web.WebSocketResponse:
        response = web.WebSocketResponse(heartbeat=PING_SECONDS, compress=False, max_msg_size=MAX_MESSAGE)
        transport = request.transport
        if transport is None or not response.can_prepare(request):
            raise RefusalError(HTTPStatus.UPGRADE_REQUIRED, "Connect to this address with a WebSocket.")
        if len(self._transports) >= MAX_SOCKETS:
            raise RefusalError(HTTPStatus.SERVICE_UNAVAILABLE, f"This server has its {MAX_SOCKETS} viewers.")
        self._transports.add(transport)
        try:
            with contextlib.suppress(ConnectionError):
                connection = transport.get_extra_info("socket")
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER)
                await response.prepare(request)
                await talk(_OpenSocket(response, self._answering))
                await response.close()
        finally:
            self._transports.discard(transport)
        return response

    def cut_off_all(self) -> None:
        for transport in list(self._transports):
            transport.abort()


class _OpenSocket:
    """It is a `PageSocket`."""

    def __init__(self, response: web.WebSocketResponse, answering: Workers) -> None:
        self._response = response
        self._answering = answering

    async def send(self, value: object) -> None:
        await self._response.send_frame(json_text(value), WSMsgType.TEXT)

    async def receive(self) -> str | None:
        message = await self._response.receive()
        return str(message.data) if message.type in (WSMsgType.TEXT, WSMsgType.BINARY) else None

    async def aside(self, work: Callable[[], Result]) -> Result:
        return await asyncio.wrap_future(self._answering.submit(work))
