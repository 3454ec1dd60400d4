"""Who may ask: the address as a user writes it, the token, and the checks of Host and Origin."""

import hashlib
import hmac
import re
import secrets
import socket
from collections.abc import Callable
from email.message import Message
from http import HTTPStatus
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Any
from urllib.parse import urlencode

from streamcoder.errors import UsageError

Reply = tuple[int, str, bytes]  # status, content type and body
Query = dict[str, str]
Route = Callable[[Query], Reply]
Action = Callable[[dict[str, Any]], Reply]  # takes the JSON object of a POST

LOOPBACK = "127.0.0.1"
MAX_PORT = 65535
ADDRESS = re.compile(r"(?:(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[\w.-]*)):)?(?P<port>\d{1,5})", re.ASCII)

HOST_HEADER = re.compile(r"(?:\[([^\]]+)\]|([^:]+))(?::\d+)?")


class RefusalError(Exception):
    """A request that gets an error status and a sentence in plain text."""

    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.reply: Reply = (status, "text/plain; charset=utf-8", f"{reason}\n".encode())


def parse_address(address: str) -> tuple[str, int]:
    """The host and port of `HOST:PORT` or `[IPV6]:PORT`. Without a host, it is loopback."""
    match = ADDRESS.fullmatch(address)
    if not match or (match["ipv6"] and not isinstance(as_ip(match["ipv6"]), IPv6Address)):
        raise UsageError(
            f"{address!r} is no HTTP address; write HOST:PORT, such as 127.0.0.1:8080, :8080 or [::1]:8080"
        )
    port = int(match["port"])
    if port > MAX_PORT:
        raise UsageError(f"the port of {address!r} is too high; use 1 to {MAX_PORT}, or 0 for a free one")
    return match["ipv6"] or match["name"] or LOOPBACK, port


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def as_ip(host: str) -> IPv4Address | IPv6Address | None:
    """The host as an IP address, or None if it is a name."""
    try:
        return ip_address(host)
    except ValueError:
        return None


def new_token() -> str:
    return secrets.token_urlsafe(24)


def is_token(text: str) -> bool:
    """Whether `text` can travel in a header."""
    return re.fullmatch(r"[!-~]+", text) is not None


class Access:
    """The rules of a server that was asked to listen on `host`, and does so at `ip` and `port`."""

    def __init__(self, host: str, ip: str, port: int, token: str) -> None:
        bound = ip_address(ip)
        self._local = bound.is_loopback
        self._token = token  # on loopback too, which all users of the machine share
        self._names = {"localhost", host.lower()}
        if not self._local:
            machine = socket.gethostname().lower()
            self._names |= {machine, f"{machine}.local"}
        self._address = format_address(socket.gethostname() if bound.is_unspecified else host, port)
        self._cookie_name = f"streamcoder-{port}"  # a host's ports share their cookies

    @property
    def address(self) -> str:
        return f"http://{self._address}/"

    @property
    def link(self) -> str:
        """The address with the token, for a browser."""
        return f"{self.address}?{urlencode({'token': self._token})}"

    def check_site(self, headers: Message) -> None:
        """Raise if the request is meant for another site, or comes from one."""
        host = headers.get("Host", "").lower()
        if not self._is_own(host):
            raise RefusalError(
                HTTPStatus.FORBIDDEN, "Unknown Host. Use this server's IP address or the name it listens on."
            )
        origin = headers.get("Origin")
        if origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}"):
            raise RefusalError(HTTPStatus.FORBIDDEN, "Pages from another Origin may not use this server.")

    def admit(self, headers: Message, url_token: str | None) -> str | None:
        """Raise unless the request has the token. Returns a cookie to set if that came in the URL."""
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
