"""The HTTP server: it admits a request, finds its route and sends the reply."""

import logging
import threading
from collections.abc import Mapping
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from pathlib import PurePath
from typing import Any, Self
from urllib.parse import parse_qsl

from streamcoder.views.web.access import Access, RefusalError, Reply, Route, parse_address
from streamcoder.views.web.listener import Listener
from streamcoder.views.web.routes import ROUTES, answer
from streamcoder.views.web.state import PageState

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


class WebServer:
    """Serves the page of `page`, if there is one, and the extra GET `routes`, until it is closed.

    A `token` that is given is always required. Off loopback, one is made up if need be; `url` holds it.
    """

    def __init__(
        self,
        address: str,
        page: PageState | None,
        *,
        token: str | None = None,
        routes: Mapping[str, Route] = {},
    ) -> None:
        host, port = parse_address(address)
        self._page = page
        self._routes = dict(routes)
        self._files = {} if page is None else _page_files()
        self._listener = Listener(host, port, lambda *connection: _Handler(self, *connection))
        try:
            ip, port = self._listener.socket.getsockname()[:2]
            self._access = Access(host, ip, port, token)
        except BaseException:
            self._listener.server_close()
            raise
        self.url = self._access.url
        serve = self._listener.serve_forever
        threading.Thread(target=serve, args=[STOP_CHECK_SECONDS], name="http", daemon=True).start()

    def close(self) -> None:
        """Free the port and hang up on every client, without waiting for any."""
        self._listener.shutdown()
        self._listener.server_close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _answer(self, path: str, query: dict[str, str]) -> Reply:
        if path in self._routes:
            return self._routes[path]()
        if path in self._files:
            return self._files[path]
        if path in ROUTES and self._page is not None:
            return answer(self._page, path, query)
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
            cookie = self._site._access.admit(self.headers, query.get("token"))
            return self._site._answer(path, query), cookie
        except RefusalError as refusal:
            return refusal.reply, None
        except Exception:
            log.exception("cannot answer %r", path)
            return RefusalError(HTTPStatus.INTERNAL_SERVER_ERROR, "This failed; see the log.").reply, None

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
    for file in files(__package__).joinpath("static").iterdir():
        if content_type := CONTENT_TYPES.get(PurePath(file.name).suffix):
            path = "/" if file.name == "index.html" else f"/static/{file.name}"
            replies[path] = (HTTPStatus.OK, f"{content_type}; charset=utf-8", file.read_bytes())
    return replies
