"""The live page: a `Board` remembers what the streams did lately, and a `WebServer` shows it."""

from streamcoder.daemon.web.address import parse_address
from streamcoder.daemon.web.board import Board
from streamcoder.daemon.web.server import WebServer

__all__ = ["Board", "WebServer", "parse_address"]
