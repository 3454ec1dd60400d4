"""The HTTP server: it admits a request, finds its route and sends the reply.

aiohttp runs on an event loop in a thread of its own. Routes that only read memory are answered there. All
others may wait for a disk, so a pool answers them, and /health still tells of a disk that hangs.
"""

import asyncio
import errno
import logging
import os
import socket
import ssl
import threading
from collections.abc import Callable, Collection, Mapping
from functools import partial
from http import HTTPStatus
from typing import Any

import msgspec
from aiohttp import web

from streamcoder.descriptors import is_reserved
from streamcoder.errors import LinkError, StreamcoderError, UsageError
from streamcoder.source import Closing
from streamcoder.stream.workers import Workers
from streamcoder.views.web.access import Access, format_address, new_token, parse_address
from streamcoder.views.web.files import HEADERS, page_files, token_page
from streamcoder.views.web.replies import Action, RefusalError, Reply, Route, SocketRoute
from streamcoder.views.web.routes import Page
from streamcoder.views.web.sockets import Sockets

MAX_BODY = 2**14  # bytes
MAX_CONNECTIONS = 64
FEW_CONNECTIONS = 4  # while file descriptors are scarce
IDLE_SECONDS = 15
CLOSING_SECONDS = 0.3  # for which `close` waits for the event loop's thread
ANSWERING_THREADS = 8
FROM_MEMORY = ("/health", "/metrics", "/api/streams")
CURES = {
    errno.EADDRINUSE: "stop the program that has the port, or choose another (0 picks a free one)",
    errno.EACCES: "choose a port above 1023",
}
# For a page of another origin that is allowed.
CROSS_ORIGIN_HEADERS = {
    "Access-Control-Allow-Headers": "Authorization, Content-Type",
    "Access-Control-Allow-Methods": "GET, POST",
    "Vary": "Origin",
}

log = logging.getLogger(__name__)
# aiohttp reports what clients do wrong. That is no fault of the server, and it may quote a token.
_unheard = logging.Logger("aiohttp", logging.CRITICAL)


class WebServer(Closing):
    """Serves the `page`, if there is one, extra GET `routes` and POST `actions`, until it is closed.

    Each request needs the `token`, which is made up if none is given; `url` holds it. Without it, only
    the `public` routes answer, in place of those of the same path. With `tls`, it speaks HTTPS.
    """

    def __init__(
        self,
        address: str,
        page: Page | None,
        *,
        token: str | None = None,
        routes: Mapping[str, Route] = {},
        actions: Mapping[str, Action] = {},
        public: Mapping[str, Route] = {},
        origins: Collection[str] = (),
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self._routes = dict(routes)
        self._actions = dict(actions)
        self._public = dict(public)
        self._files: dict[str, Reply] = {}
        self._socket_routes: dict[str, SocketRoute] = {}
        if page:
            self._routes = page.routes | self._routes
            self._actions = page.actions | self._actions
            self._socket_routes = page.sockets
            self._files = page_files()

        self._host, port = parse_address(address)
        self._listener = _listen(self._host, port)
        self._tls = tls
        self._answering = Workers(ANSWERING_THREADS, "answer")
        self._sockets = Sockets(self._answering)
        self._loop = asyncio.new_event_loop()
        self._closing = asyncio.Event()
        self.admit_only(token or new_token(), origins)
        if tls:
            tls.sni_callback = self._use_latest_certificate
        self._thread = threading.Thread(target=self._run, name="http", daemon=True)
        self._thread.start()

    def admit_only(self, token: str, origins: Collection[str] = ()) -> None:
        """From now on. Whoever has a WebSocket open must connect again."""
        ip, port = self._listener.getsockname()[:2]
        self._access = Access(self._host, ip, port, token, origins, has_tls=self._tls is not None)
        self.address = self._access.address
        self.url = self._access.link
        self._loop.call_soon_threadsafe(self._sockets.cut_off_all)

    def renew_certificate(self, tls: ssl.SSLContext) -> None:
        """For the connections from now on."""
        self._tls = tls

    def close(self) -> None:
        """Free the port and hang up on every client, without waiting for any."""
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._closing.set)
            self._thread.join(CLOSING_SECONDS)
            self._answering.close()

    # The rest runs on the event loop.

    def _run(self) -> None:
        # Leaving the runner cancels the requests that are still being answered.
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._serve())

    async def _serve(self) -> None:
        self._loop.set_exception_handler(_log_unless_of_a_socket)
        connections = _Connections(
            self._sockets, self._handle, access_log=None, logger=_unheard, keepalive_timeout=IDLE_SECONDS
        )
        server = await self._loop.create_server(
            connections,
            sock=self._listener,
            backlog=MAX_CONNECTIONS,
            ssl=self._tls,
            ssl_handshake_timeout=IDLE_SECONDS if self._tls else None,
        )
        await self._closing.wait()
        server.close()
        await asyncio.sleep(0)  # for those that were just accepted to be counted
        connections.hang_up(keeping=0)
        self._sockets.cut_off_all()

    def _use_latest_certificate(self, connection: Any, *_: object) -> None:
        connection.context = self._tls

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        headers = dict(HEADERS)
        try:
            reply = await self._reply(request, headers)
        except RefusalError as refusal:
            reply = refusal.reply
        except StreamcoderError as error:  # such as a disk that fails
            reply = RefusalError.because(HTTPStatus.SERVICE_UNAVAILABLE, error).reply
        except Exception:
            log.exception("cannot answer %r", request.path)
            reply = RefusalError(HTTPStatus.INTERNAL_SERVER_ERROR, "This failed; see the log.").reply
        if isinstance(reply, web.StreamResponse):
            return reply
        if reply.status == HTTPStatus.UNAUTHORIZED:
            headers["WWW-Authenticate"] = "Bearer"
            if "text/html" in request.headers.get("Accept", ""):
                reply, headers["Content-Security-Policy"] = token_page()
        headers["Content-Type"] = reply.content_type
        return web.Response(status=reply.status, body=reply.body, headers=headers)

    async def _reply(self, request: web.BaseRequest, headers: dict[str, str]) -> Reply | web.StreamResponse:
        path = request.path
        query = dict(request.query.items())
        is_question = request.method in ("GET", "HEAD")
        if origin := self._access.check_site(request.headers):
            headers |= CROSS_ORIGIN_HEADERS | {"Access-Control-Allow-Origin": origin}
            if request.method == "OPTIONS":  # a browser asks that before it sends the token
                return Reply(HTTPStatus.NO_CONTENT, "text/plain", b"")
        try:
            cookie = self._access.admit(request.headers, query.get("token"))
        except RefusalError:
            if is_question and path in self._public:
                return self._public[path](query)
            raise
        if cookie:
            headers["Set-Cookie"] = cookie

        if not is_question:
            if request.method != "POST" or path not in self._actions:
                raise RefusalError(HTTPStatus.NOT_IMPLEMENTED, "Nothing can be posted here.")
            return await self._in_pool(partial(self._actions[path], await _posted_object(request)))
        if path in self._socket_routes:
            return await self._sockets.serve(request, self._socket_routes[path](query))
        if path in self._files:
            return self._files[path]
        if path not in self._routes:
            raise RefusalError(HTTPStatus.NOT_FOUND, "There is no such page.")
        if path in FROM_MEMORY:
            return self._routes[path](query)
        return await self._in_pool(partial(self._routes[path], query))

    async def _in_pool(self, answer: Callable[[], Reply]) -> Reply:
        return await asyncio.wrap_future(self._answering.submit(answer))


class _Connections(web.Server):
    """When there are too many, the oldest makes way, so that stuck clients lock nobody out.

    The `sockets` are spared. They have shown the token, and a page's is old because it is watching.
    """

    def __init__(self, sockets: Sockets, *arguments: Any, **options: Any) -> None:
        self._sockets = sockets
        # A request whose client has left is given up, so that no more wait than there are connections.
        super().__init__(*arguments, handler_cancellation=True, **options)
        self._transports: dict[object, asyncio.Transport] = {}  # oldest first

    def connection_made(self, handler: Any, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        self._transports[handler] = transport
        if is_reserved(transport.get_extra_info("socket").fileno()):
            self.hang_up(keeping=FEW_CONNECTIONS)
        else:
            self.hang_up(keeping=MAX_CONNECTIONS)

    def connection_lost(self, handler: Any, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        self._transports.pop(handler, None)

    def hang_up(self, keeping: int) -> None:
        others = [
            handler for handler, transport in self._transports.items() if transport not in self._sockets
        ]
        for handler in others[: max(len(others) - keeping, 0)]:
            self._transports.pop(handler).abort()


def _listen(host: str, port: int) -> socket.socket:
    problem = f"cannot serve HTTP on {format_address(host, port)}"
    try:
        choices = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise UsageError(f"{problem}: the host is unknown; use an address of this machine") from error
    family, *_, address = min(choices, key=lambda choice: choice[0] != socket.AF_INET)  # IPv4 if it has that
    try:
        is_everywhere = address[0] == "::" and socket.has_dualstack_ipv6()
        return socket.create_server(address, family=family, dualstack_ipv6=is_everywhere)
    except OSError as error:
        cure = CURES.get(error.errno or 0, "use an address of this machine, such as 127.0.0.1")
        raise LinkError(f"{problem}: {os.strerror(error.errno or 0)}; {cure}") from error


async def _posted_object(request: web.BaseRequest) -> dict[str, Any]:
    # A form on another site cannot send this type.
    if request.content_type != "application/json":
        raise RefusalError(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "Send Content-Type: application/json.")
    refusal = RefusalError(HTTPStatus.BAD_REQUEST, f"Send a JSON object of at most {MAX_BODY} bytes.")
    if not 0 < (request.content_length or 0) <= MAX_BODY:
        raise refusal
    try:
        return msgspec.json.decode(await request.read(), type=dict[str, Any])
    except (msgspec.DecodeError, UnicodeError, RecursionError, ConnectionError, web.HTTPException) as error:
        raise refusal from error


def _log_unless_of_a_socket(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Clients may leave at any time, and a flood of them takes all file descriptors for a moment."""
    error = context.get("exception")
    if not isinstance(error, OSError):
        log.error("the HTTP server: %s", context["message"], exc_info=error)
