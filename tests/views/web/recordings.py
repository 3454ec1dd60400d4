"""Recordings behind a real server, as `view` shows them."""

import contextlib

from streamcoder import Thresholds
from streamcoder.cli.view import Viewing
from streamcoder.source import Source
from streamcoder.views.web.server import WebServer
from tests.views.web.browser import expect


class Given(Source):
    def __init__(self, block, name="rec"):
        self.signal, self.name, self.length, self._block = block.signal, name, len(block), block

    def __iter__(self):
        yield self._block


@contextlib.contextmanager
def viewed(source, original=None, analysed=True):
    with (
        source,
        Viewing(source, original, None, None, Thresholds()) as viewing,
        WebServer(":0", viewing.page) as server,
    ):
        viewing.board.asked.set()
        if analysed:
            viewing.analyse()
        server.viewing = viewing
        yield server


def settled(page):
    expect(page.locator("#chart")).to_have_attribute("aria-busy", "false")
