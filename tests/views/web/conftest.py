import json
import shutil
from http.client import HTTPConnection
from urllib.parse import parse_qs, urlencode, urlsplit

import numpy as np
import pytest

from streamcoder.block import Block
from streamcoder.views.web.server import WebServer
from tests.views.web.streams import SIGNAL, Streams

FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    # Each window would load two more pages, for an address bar that nobody sees.
    "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup",
]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=FLAGS)


@pytest.fixture
def page(browser):
    """A page that must get by without script errors, dialogs, breaches of its policy or outside requests."""
    faults = []
    with browser.new_context(viewport={"width": 1000, "height": 600}, color_scheme="dark") as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda request: "//127.0.0.1:" in request.url or faults.append(request.url))
        yield page
    assert faults == []


@pytest.fixture
def state():
    with Streams() as streams:
        yield streams


@pytest.fixture
def server(state):
    with WebServer(":0", state.page) as server:
        yield server


@pytest.fixture
def get():
    """Request a path from a server, with its token unless `anonymous`. The response has its `body` read."""

    def get(server, path, method="GET", anonymous=False, **headers):
        if not anonymous:
            [token] = parse_qs(urlsplit(server.url).query)["token"]
            headers.setdefault("Authorization", f"Bearer {token}")
        connection = HTTPConnection(urlsplit(server.url).netloc, timeout=30)
        try:
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            response.body = response.read()
            return response
        finally:
            connection.close()

    return get


@pytest.fixture
def ask(server, get):
    """The JSON of one of the page's routes, or the status if that is an error."""

    def ask(route, **query):
        response = get(server, f"/api/{route}?{urlencode(query)}")
        return json.loads(response.body) if response.status == 200 else response.status

    return ask


@pytest.fixture
def signal():
    return SIGNAL


@pytest.fixture
def pulses(signal):
    """Blocks of a second each, with a square pulse of 1 mV in their second half."""

    def pulses(start, end, signal=signal):
        rate = int(signal.rate)
        counts = np.zeros((rate, len(signal.leads)), np.int32)
        counts[rate // 2 :] = 200
        return [Block(signal, second * rate, counts) for second in range(start, end)]

    return pulses


@pytest.fixture
def play(state, pulses):
    """Give the state a stream's pulses from one second to another."""

    def play(stream, start, end, **options):
        for block in pulses(start, end, **options):
            state.observe(stream, block, [], 60.0)

    return play
