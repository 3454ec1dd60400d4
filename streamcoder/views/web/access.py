"""Who may ask: the address as a user writes it, its encryption, the token, Host and Origin."""

import hashlib
import hmac
import re
import secrets
import socket
import ssl
from collections.abc import Collection, Mapping
from http import HTTPStatus
from ipaddress import IPv4Address, IPv6Address, ip_address
from pathlib import Path
from urllib.parse import urlencode

from streamcoder.errors import UsageError
from streamcoder.views.web.replies import RefusalError

LOOPBACK = "127.0.0.1"
MAX_PORT = 65535
ADDRESS = re.compile(r"(?:(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[\w.-]*)):)?(?P<port>\d{1,5})", re.ASCII)
ORIGIN = re.compile(r"https?://(?:\[[0-9a-f:.]+\]|[\w.-]+)(?::\d{1,5})?", re.ASCII)
HOST_HEADER = re.compile(r"(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[^:]+))(?::\d+)?")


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


def is_local(address: str) -> bool:
    """Whether only this machine can reach a server at `address`."""
    host, _ = parse_address(address)
    ip = as_ip(host)
    return ip.is_loopback if ip else host.lower() == "localhost"


def check_plain(address: str, insecure: bool) -> None:
    """Raise UsageError if a command would show ECG to the network in the clear, without being meant to."""
    if not (insecure or is_local(address)):
        raise UsageError(
            f"{address} can be reached from other machines, and the page is not encrypted; "
            "use 127.0.0.1 and a tunnel, or give --insecure"
        )


def tls_context(certificate: Path, key: Path | None) -> ssl.SSLContext:
    """Both files are PEM. The `key` may be in the certificate's."""
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")  # or it would ask on the terminal
    except ssl.SSLError as error:
        raise UsageError(
            "the certificate and its key must be a pair of PEM files, without a password"
        ) from error
    except OSError as error:
        raise UsageError(f"cannot read the certificate or its key: {error.strerror}") from error
    return context


def parse_origin(text: str) -> str:
    """As a browser sends it."""
    origin = text.lower().removesuffix("/")
    if not ORIGIN.fullmatch(origin):
        raise UsageError(
            f"{text!r} is no origin; write it like https://ward.example.org, without a path or a *"
        )
    return origin.removesuffix(":443" if origin.startswith("https") else ":80")


def format_address(host: str, port: int) -> str:
    if ":" in host:
        return f"[{host}]:{port}"
    return f"{host}:{port}"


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
    """The rules of a server that was asked to listen on `host`, and does so at `ip` and `port`.

    Pages of the other `origins` may use it too, if they have the token.
    """

    def __init__(
        self, host: str, ip: str, port: int, token: str, origins: Collection[str] = (), has_tls: bool = False
    ) -> None:
        bound = ip_address(ip)
        self._is_local = bound.is_loopback
        self._origins = origins
        self._has_tls = has_tls
        self._token = token  # on loopback too, which all users of the machine share
        self._names = {"localhost", host.lower()}
        if not self._is_local:
            machine = socket.gethostname().lower()
            self._names |= {machine, f"{machine}.local"}
        if bound.is_unspecified:
            host = socket.gethostname()
        scheme = "https" if has_tls else "http"
        self.address = f"{scheme}://{format_address(host, port)}/"
        self.link = f"{self.address}?{urlencode({'token': token})}"  # for a browser
        # A host's ports share their cookies, so each port has a name of its own.
        self._cookie = f"streamcoder-{port}={hashlib.sha256(token.encode()).hexdigest()}"

    def check_site(self, headers: Mapping[str, str]) -> str | None:
        """Raise if the request is meant for another site, or comes from one. Returns any of the `origins`."""
        host = headers.get("Host", "").lower()
        # With TLS, the browser has checked the name against the certificate.
        if not (self._has_tls or self._is_own(host)):
            raise RefusalError(
                HTTPStatus.FORBIDDEN, "Unknown Host. Use this server's IP address or the name it listens on."
            )
        origin = headers.get("Origin")
        if origin is None or origin.lower() in (f"http://{host}", f"https://{host}"):
            return None
        if origin not in self._origins:
            raise RefusalError(HTTPStatus.FORBIDDEN, "Pages from another Origin may not use this server.")
        return origin

    def admit(self, headers: Mapping[str, str], url_token: str | None) -> str | None:
        """Raise unless the request has the token. Returns a cookie to set if that came in the URL."""
        if _same((url_token or "").strip(), self._token):  # its file ends with a line break
            cookie = f"{self._cookie}; Path=/; HttpOnly; SameSite=Lax"
            return f"{cookie}; Secure" if self._has_tls else cookie
        scheme, _, credentials = headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer" and _same(credentials.strip(), self._token):
            return None
        if any(_same(cookie.strip(), self._cookie) for cookie in headers.get("Cookie", "").split(";")):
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
        host = match["ipv6"] or match["name"]
        ip = as_ip(host)
        if ip is None:
            return host in self._names
        return ip.is_loopback or not self._is_local


def _same(given: str, secret: str) -> bool:
    return given.isascii() and hmac.compare_digest(given, secret)
