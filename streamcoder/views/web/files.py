"""The page's own files, and the headers that keep a browser from running anything else."""

import base64
import hashlib
import re
from http import HTTPStatus
from importlib.resources import files
from pathlib import PurePath

from streamcoder.monitor.findings import KINDS
from streamcoder.views.web.replies import Reply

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
    "Server": "streamcoder",
}

_STATIC = files(__package__).joinpath("static")
_TOKEN_PAGE = "token.html"


def page_files() -> dict[str, Reply]:
    """By their paths."""
    kinds = "".join(f'<option value="{name}">{kind.title}</option>' for name, kind in KINDS.items())
    replies: dict[str, Reply] = {}
    for file in _STATIC.iterdir():
        content_type = CONTENT_TYPES.get(PurePath(file.name).suffix)
        if content_type is None or file.name == _TOKEN_PAGE:
            continue
        body = file.read_bytes()
        path = f"/static/{file.name}"
        if file.name == "index.html":
            body = body.replace(b"<!-- KINDS -->", kinds.encode())
            path = "/"
        replies[path] = Reply(HTTPStatus.OK, f"{content_type}; charset=utf-8", body)
    return replies


def token_page() -> tuple[Reply, str]:
    """The page for a browser without the token, and its policy. It can load no file, not even a style."""
    text = _STATIC.joinpath(_TOKEN_PAGE).read_text("utf-8")
    [style] = re.findall(r"<style>(.*)</style>", text, re.DOTALL)
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    policy = (
        f"default-src 'none'; style-src 'sha256-{digest}'; img-src data:; "
        "base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
    )
    return Reply(HTTPStatus.UNAUTHORIZED, "text/html; charset=utf-8", text.encode()), policy
