"""The HTTP server: it admits a request, finds its route and sends the reply.

A few routes need no more than the standard library's server, and so no web framework is a dependency.
"""

import errno
import json
import logging
import socket
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import PurePath
from socketserver import BaseRequestHandler, ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl

from streamcoder.descriptors import is_reserved
from streamcoder.errors import LinkError, StreamcoderError, UsageError
from streamcoder.monitor.findings import KINDS
from streamcoder.source import Closing
from streamcoder.views.web.access import (
    Access,
    Action,
    RefusalError,
    Reply,
    Route,
    format_address,
    new_token,
    parse_address,
)
from streamcoder.views.web.routes import ROUTES
from streamcoder.views.web.state import PageState

MAX_BODY = 2**14  # bytes
MAX_CONNECTIONS = 64
FEW_CONNECTIONS = 4  # while file descriptors are scarce
MAX_THREADS = 2 * MAX_CONNECTIONS  # a thread outlives its connection while a route is still working
CURES = {
    errno.EADDRINUSE: "stop the program that has the port, or choose another (0 picks a free one)",
    errno.EACCES: "choose a port above 1023",
}


CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
STOP_CHECK_SECONDS = 0.05


log = logging.getLogger(__name__)


class Listener(ThreadingTCPServer):
    """When it is full, the oldest connection makes way, so that stuck clients lock nobody out."""

    allow_reuse_address = sys.platform != "win32"  # there it would share a port that is in use
    daemon_threads = True
    request_queue_size = MAX_THREADS

    def __init__(self, host: str, port: int, handler: Callable[..., BaseRequestHandler]) -> None:
        self._connections: list[socket.socket] = []
        self._lock = threading.Lock()
        problem = f"cannot serve HTTP on {format_address(host, port)}"
        try:
            choices = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise UsageError(f"{problem}: the host is unknown; use an address of this machine") from error
        self.address_family, *_, address = min(choices, key=lambda choice: choice[0] != socket.AF_INET)
        try:
            super().__init__(address, handler)  # type: ignore[arg-type]
        except OSError as error:
            cure = CURES.get(error.errno or 0, "use an address of this machine, such as 127.0.0.1")
            raise LinkError(f"{problem}: {error.strerror}; {cure}") from error

    def verify_request(self, request: Any, client_address: Any) -> bool:
        with self._lock:
            if len(self._connections) >= MAX_THREADS:
                return False
            self._connections.append(request)
            most = FEW_CONNECTIONS if is_reserved(request.fileno()) else MAX_CONNECTIONS
            _hang_up(self._connections[:-most])
            return True

    def shutdown_request(self, request: Any) -> None:
        with self._lock, suppress(ValueError):
            self._connections.remove(request)
        super().shutdown_request(request)

    def server_close(self) -> None:
        with self._lock:
            _hang_up(self._connections)
        super().server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # clients may leave at any time
            log.exception("an HTTP connection failed")


def _hang_up(connections: list[socket.socket]) -> None:
    for connection in connections:
        with suppress(OSError):
            connection.shutdown(socket.SHUT_RDWR)


class WebServer(Closing):
    """Serves the `page`, if there is one, extra GET `routes` and POST `actions`, until it is closed.

    Each request needs the `token`, which is made up if none is given; `url` holds it. Without it, only
    the `public` routes answer, in place of those of the same path.
    """

    def __init__(
        self,
        address: str,
        page: PageState | None,
        *,
        token: str | None = None,
        routes: Mapping[str, Route] = {},
        actions: Mapping[str, Action] = {},
        public: Mapping[str, Route] = {},
    ) -> None:
        self._host, port = parse_address(address)
        self._page = page
        self._routes, self._actions = dict(routes), dict(actions)
        self._public = dict(public)
        self._files = {} if page is None else _page_files()
        self._listener = Listener(self._host, port, lambda *connection: _Handler(self, *connection))
        self.set_token(token or new_token())
        serve = self._listener.serve_forever
        threading.Thread(target=serve, args=[STOP_CHECK_SECONDS], name="http", daemon=True).start()

    def set_token(self, token: str) -> None:
        ip, port = self._listener.socket.getsockname()[:2]
        self._access = Access(self._host, ip, port, token)
        self.address = self._access.address
        self.url = self._access.link

    def close(self) -> None:
        """Free the port and hang up on every client, without waiting for any."""
        self._listener.shutdown()
        self._listener.server_close()

    def _answer(self, path: str, query: dict[str, str]) -> Reply:
        if path in self._routes:
            return self._routes[path](query)
        if path in self._files:
            return self._files[path]
        if path in ROUTES and self._page is not None:
            return ROUTES[path](self._page, query)
        raise RefusalError(HTTPStatus.NOT_FOUND, "There is no such page.")


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    timeout = 15
    disable_nagle_algorithm = True

    def __init__(self, site: WebServer, *connection: Any) -> None:
        self._site = site
        super().__init__(*connection)

    def do_GET(self) -> None:
        self.wfile.write(self._send_head())

    def do_POST(self) -> None:
        self.do_GET()

    def do_HEAD(self) -> None:
        self._send_head()

    def _send_head(self) -> bytes:
        (status, content_type, body), cookie = self._reply()
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        if cookie:
            self.send_header("Set-Cookie", cookie)
        if status == HTTPStatus.UNAUTHORIZED:
            self.send_header("WWW-Authenticate", "Bearer")
        if "Content-Length" in self.headers or "Transfer-Encoding" in self.headers:
            self.send_header("Connection", "close")  # the unread body must not pass for a request
        self.end_headers()
        return body

    def _reply(self) -> tuple[Reply, str | None]:
        path, _, query_string = self.path.partition("?")
        query = dict(parse_qsl(query_string, keep_blank_values=True))
        try:
            self._site._access.check_site(self.headers)
            try:
                cookie = self._site._access.admit(self.headers, query.get("token"))
            except RefusalError:
                if self.command == "POST" or path not in self._site._public:
                    raise
                return self._site._public[path](query), None
            return self._act(path) if self.command == "POST" else self._site._answer(path, query), cookie
        except RefusalError as refusal:
            return refusal.reply, None
        except StreamcoderError as error:  # such as a disk that fails
            reason = str(error)
            return RefusalError(
                HTTPStatus.SERVICE_UNAVAILABLE, f"{reason[:1].upper()}{reason[1:]}."
            ).reply, None
        except Exception:
            log.exception("cannot answer %r", path)
            return RefusalError(HTTPStatus.INTERNAL_SERVER_ERROR, "This failed; see the log.").reply, None

    def _act(self, path: str) -> Reply:
        if path not in self._site._actions:
            raise RefusalError(HTTPStatus.NOT_IMPLEMENTED, "Nothing can be posted here.")
        # A form on another site cannot send this type.
        if self.headers.get_content_type() != "application/json":
            raise RefusalError(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "Send Content-Type: application/json.")
        with suppress(ValueError, RecursionError, TimeoutError):
            size = int(self.headers.get("Content-Length", ""))
            if 0 < size <= MAX_BODY and isinstance(fields := json.loads(self.rfile.read(size)), dict):
                return self._site._actions[path](fields)
        raise RefusalError(HTTPStatus.BAD_REQUEST, f"Send a JSON object of at most {MAX_BODY} bytes.")

    def end_headers(self) -> None:
        for name, value in HEADERS.items():
            self.send_header(name, value)
        super().end_headers()

    def version_string(self) -> str:
        return "streamcoder"

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged: they are many, and a URL may hold the token."""


def _page_files() -> dict[str, Reply]:
    replies: dict[str, Reply] = {}
    kinds = "".join(f'<option value="{name}">{kind.title}</option>' for name, kind in KINDS.items())
    for file in files(__package__).joinpath("static").iterdir():
        if content_type := CONTENT_TYPES.get(PurePath(file.name).suffix):
            path = "/" if file.name == "index.html" else f"/static/{file.name}"
            body = file.read_bytes().replace(b"<!-- KINDS -->", kinds.encode())
            replies[path] = (HTTPStatus.OK, f"{content_type}; charset=utf-8", body)
    return replies
