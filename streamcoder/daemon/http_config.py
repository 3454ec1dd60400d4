"""The configuration's [http] table."""

import ssl
from dataclasses import dataclass
from pathlib import Path

from streamcoder.daemon.tables import HttpTable, Table, blaming, checked
from streamcoder.errors import UsageError
from streamcoder.views.web.access import is_local, is_token, parse_origin, tls_context


@dataclass(frozen=True)
class HttpConfig:
    address: str
    token: str | None
    origins: frozenset[str]
    tls: ssl.SSLContext | None  # with the certificate as it was when this was read


def http_config(values: Table, folder: Path, insecure: bool) -> HttpConfig:
    http = checked(values, "[http]", HttpTable)
    with blaming("[http] address"):
        is_exposed = not is_local(http.address)
    if http.token is not None and not is_token(http.token):
        raise UsageError("[http] token: the HTTP token must be printable ASCII, without spaces and not empty")
    with blaming("[http] origins"):
        origins = frozenset(map(parse_origin, http.origins))

    tls = None
    with blaming("[http]"):
        if http.certificate is not None:
            tls = tls_context(folder / http.certificate, None if http.key is None else folder / http.key)
        elif http.key is not None:
            raise UsageError("key needs a certificate; add that, or drop it")
        elif is_exposed and not (insecure or http.insecure):
            raise UsageError(
                f"{http.address} can be reached from other machines, and anyone could listen; "
                "give certificate and key, or insecure = true"
            )
    return HttpConfig(http.address, http.token, origins, tls)
