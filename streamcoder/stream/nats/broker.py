"""A broker's address and credentials, and the connection to it.

    nats://[USER:PASSWORD@]HOST[:PORT][,HOST[:PORT]...][?max_days=N]

Credentials can also come from the environment, under the names that NATS's own tools use. That keeps them out
of the list of processes. Beyond this machine TLS is always used, and `tls://` asks for it anywhere.
"""

import contextlib
import ipaddress
import math
import os
import re
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from streamcoder.errors import UsageError, require
from streamcoder.guard import Backoff

DEFAULT_PORT = 4222
FIRST_PAUSE = 0.25  # seconds before connecting again
LONGEST_PAUSE = 15.0
PING_SECONDS = 20  # two that are unanswered count as a lost link

_URL = re.compile(
    r"(?P<scheme>nats|tls)://(?:(?P<login>.*)@)?(?P<hosts>[^/?]*)/?(?:\?(?P<query>.*))?", re.DOTALL
)


def is_broker(endpoint: str) -> bool:
    return endpoint.startswith(("nats://", "tls://"))


def without_secrets(endpoint: str) -> str:
    """Any endpoint, as it may be logged."""
    if url := _URL.fullmatch(_as_one_url(endpoint)):
        return f"{url['scheme']}://{url['hosts']}"
    return re.sub(r"//.*@", "//", endpoint)


def _as_one_url(endpoint: str) -> str:
    """NATS's own tools list a cluster's servers as whole URLs."""
    return re.sub(r",\s*(?:nats|tls)://(?:[^,]*@)?", ",", endpoint)


class Broker:
    """It checks `endpoint` and the environment at once, and raises UsageError if they cannot work."""

    def __init__(self, endpoint: str, insecure: bool, has_keys: bool = False) -> None:
        self.address = without_secrets(endpoint)
        url = _URL.fullmatch(_as_one_url(endpoint))
        if url is None:
            raise self._misspelt()
        if has_keys:
            raise UsageError("a broker takes TLS and credentials, and no keys; drop --key and --server-key")
        self.max_age = self._max_age(url["query"] or "")  # seconds; 0 is for ever
        places = [self._place(text) for text in url["hosts"].split(",")]
        self._servers = [f"nats://{text.strip()}" for text in url["hosts"].split(",")]
        self._options = _credentials(url["login"])

        is_guarded = not insecure and not all(map(_is_loopback, places))
        has_certificate = "NATS_CERT" in os.environ
        if is_guarded and not (self._options or has_certificate):
            raise UsageError(
                f"{self.address} is another machine, and needs TLS and credentials; set NATS_USER and "
                "NATS_PASSWORD, or NATS_CREDS, or give --insecure"
            )
        if is_guarded or url["scheme"] == "tls" or has_certificate or "NATS_CA" in os.environ:
            self._options["tls"] = _tls_context()
        self._nats = require("nats", "nats")

    async def connect(self, on_trouble: Callable[[str, bool], None]) -> Any:
        """Return a client once it is connected. It connects again by itself, to any server of the cluster.

        `on_trouble` is told of each failure, and whether that is a refusal, which will not pass by itself.
        """
        client = self._nats.NATS()
        backoff = Backoff(FIRST_PAUSE, LONGEST_PAUSE)

        async def note_error(error: Exception) -> None:
            client.options["reconnect_time_wait"] = backoff.next_pause()
            on_trouble(*self.explain(error))

        async def note_return() -> None:
            backoff.reset()
            client.options["reconnect_time_wait"] = backoff.next_pause()

        await client.connect(
            self._servers,
            name="streamcoder",
            error_cb=note_error,
            reconnected_cb=note_return,
            max_reconnect_attempts=-1,
            reconnect_time_wait=FIRST_PAUSE,
            connect_timeout=5,
            ping_interval=PING_SECONDS,
            pending_size=0,  # nothing is kept for a later connection, on which it might be out of turn
            **self._options,
        )
        await note_return()
        return client

    def explain(self, error: Exception) -> tuple[str, bool]:
        """Words for a failure, and whether it is a refusal."""
        text = str(error).removeprefix("nats: ") or type(error).__name__
        if isinstance(error, self._nats.errors.SecureConnWantedError):
            return f"{self.address} has no TLS; turn that on, or give --insecure", True
        if isinstance(error, ssl.SSLError):
            return f"TLS with {self.address} fails ({error.reason}); NATS_CA names a private authority", True
        if re.search("authoriz|authenticat|permissions", text, re.IGNORECASE):
            return f"{self.address} refuses the credentials: {text[:200]}", True
        return f"{self.address}: {text[:200]}", False

    def _place(self, text: str) -> str:
        """The host in HOST[:PORT]."""
        with contextlib.suppress(ValueError):
            parts = urlsplit(f"//{text.strip()}")
            if parts.hostname and parts.port != 0:
                return parts.hostname
        raise self._misspelt()

    def _max_age(self, query: str) -> float:
        options = dict(parse_qsl(query, keep_blank_values=True))
        with contextlib.suppress(ValueError):
            days = float(options.pop("max_days", 0))
            if not options and 0 <= days < math.inf:
                return days * 86400
        raise UsageError(f"{self.address} takes only ?max_days=N, with a number of days")

    def _misspelt(self) -> UsageError:
        return UsageError(f"{self.address!r} is no broker; write it like nats://127.0.0.1:{DEFAULT_PORT}")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _credentials(login: str | None) -> dict[str, Any]:
    """As arguments of the client's `connect`."""
    if login:
        user, has_password, password = login.partition(":")
        if has_password:
            return {"user": unquote(user), "password": unquote(password)}
        return {"token": unquote(user)}
    variables = {
        "user": "NATS_USER",
        "password": "NATS_PASSWORD",
        "token": "NATS_TOKEN",
        "user_credentials": "NATS_CREDS",
    }
    credentials = {
        name: os.environ[variable] for name, variable in variables.items() if os.environ.get(variable)
    }
    if "user_credentials" in credentials and not Path(credentials["user_credentials"]).is_file():
        raise UsageError(f"NATS_CREDS names {credentials['user_credentials']}, which is no file")
    return credentials


def _tls_context() -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=os.environ.get("NATS_CA"))
        if certificate := os.environ.get("NATS_CERT"):
            context.load_cert_chain(certificate, os.environ.get("NATS_KEY"))
    except OSError as error:
        raise UsageError(f"cannot use NATS_CA, NATS_CERT or NATS_KEY: {error.strerror or error}") from error
    return context
