"""HOST:PORT, as a user writes it."""

import re
from ipaddress import IPv4Address, IPv6Address, ip_address

from streamcoder.errors import UsageError

LOOPBACK = "127.0.0.1"
MAX_PORT = 65535
ADDRESS = re.compile(r"(?:(?:\[(?P<ipv6>[^\]]+)\]|(?P<name>[\w.-]*)):)?(?P<port>\d{1,5})", re.ASCII)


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
