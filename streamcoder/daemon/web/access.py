"""Who may ask: the token, and the checks of Host and Origin."""

import hashlib
import hmac
import re
import secrets
import socket
from email.message import Message
from http import HTTPStatus
from ipaddress import ip_address
from urllib.parse import urlencode

from streamcoder.daemon.web.address import as_ip, format_address
from streamcoder.daemon.web.reply import RefusalError
from streamcoder.errors import UsageError

HOST_HEADER = re.compile(r"(?:\[([^\]]+)\]|([^:]+))(?::\d+)?")


class Access:
    """The rules of a server that was asked to listen on `host`, and does so at `ip` and `port`."""

    def __init__(self, host: str, ip: str, port: int, token: str | None) -> None:
        if token is not None and not re.fullmatch(r"[!-~]+", token):
            raise UsageError("the HTTP token must be printable ASCII, without spaces and not empty")
        bound = ip_address(ip)
        self._local = bound.is_loopback
        self._token = token if token or self._local else secrets.token_urlsafe(24)
        self._names = {"localhost", host.lower()}
        if not self._local:
            machine = socket.gethostname().lower()
            self._names |= {machine, f"{machine}.local"}
        self._address = format_address(socket.gethostname() if bound.is_unspecified else host, port)
        self._cookie_name = f"streamcoder-{port}"  # a host's ports share their cookies

    @property
    def url(self) -> str:
        query = f"?{urlencode({'token': self._token})}" if self._token else ""
        return f"http://{self._address}/{query}"

    def admit(self, headers: Message, url_token: str | None) -> str | None:
        """Raise unless the request may pass. Returns a cookie to set if the token came in the URL."""
        host = headers.get("Host", "").lower()
        if not self._is_own(host):
            raise RefusalError(
                HTTPStatus.FORBIDDEN, "Unknown Host. Use this server's IP address or the name it listens on."
            )
        origin = headers.get("Origin")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise RefusalError(HTTPStatus.FORBIDDEN, "Pages from another Origin may not use this server.")
        if self._token is None:
            return None
        cookie = f"{self._cookie_name}={hashlib.sha256(self._token.encode()).hexdigest()}"
        if _same(url_token or "", self._token):
            return f"{cookie}; Path=/; HttpOnly; SameSite=Lax"
        scheme, _, credentials = headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer" and _same(credentials.strip(), self._token):
            return None
        if any(_same(sent.strip(), cookie) for sent in headers.get("Cookie", "").split(";")):
            return None
        raise RefusalError(
            HTTPStatus.UNAUTHORIZED,
            "A token is needed. Open the address with ?token=TOKEN, or send Authorization: Bearer TOKEN.",
        )

    def _is_own(self, host_header: str) -> bool:
        """A stranger's name can be made to point here, so only known names pass. Tunnels change the port."""
        match = HOST_HEADER.fullmatch(host_header)
        if not match:
            return False
        host = match[1] or match[2]
        ip = as_ip(host)
        return host in self._names if ip is None else ip.is_loopback or not self._local


def _same(given: str, secret: str) -> bool:
    return given.isascii() and hmac.compare_digest(given, secret)
