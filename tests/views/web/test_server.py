import socket
import threading
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest

from streamcoder.errors import LinkError, UsageError
from streamcoder.views.web.access import parse_address
from streamcoder.views.web.replies import Reply
from streamcoder.views.web.server import MAX_CONNECTIONS, WebServer


def connect(server):
    return socket.create_connection(("127.0.0.1", urlsplit(server.url).port), timeout=10)


@pytest.mark.parametrize(
    ("address", "parsed"),
    [
        ("8080", ("127.0.0.1", 8080)),
        (":0", ("127.0.0.1", 0)),
        ("0.0.0.0:80", ("0.0.0.0", 80)),
        ("ward-3.example:65535", ("ward-3.example", 65535)),
        ("[::1]:8080", ("::1", 8080)),
    ],
)
def test_addresses(address, parsed):
    assert parse_address(address) == parsed


@pytest.mark.parametrize(
    "address", ["", "localhost", "::1:80", "[x]:80", ":65536", ":-1", "http://a:80", ":８"]
)
def test_bad_addresses(address):
    with pytest.raises(UsageError, match=r"HOST:PORT|too high"):
        parse_address(address)


def test_a_port_in_use_names_cause_and_cure(server):
    with pytest.raises(LinkError, match=r"already in use.*choose another"):
        WebServer(urlsplit(server.url).netloc, None)


def test_ipv6(state, get):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("needs IPv6 on loopback")
    with WebServer("[::1]:0", state.page) as server:
        assert server.url.startswith("http://[::1]:")
        assert get(server, "/").status == 200


def test_extra_routes_work_without_a_page(get):
    with WebServer(":0", None, routes={"/health": lambda _: Reply(503, "text/plain", b"down")}) as server:
        response = get(server, "/health?verbose")
        assert (response.status, response.headers["Content-Type"], response.body) == (
            503,
            "text/plain",
            b"down",
        )
        assert get(server, "/health", "HEAD").headers["Content-Length"] == "4"
        assert get(server, "/").status == get(server, "/api/streams").status == 404


def test_a_failing_route_is_logged_and_answered(get, caplog):
    with WebServer(":0", None, routes={"/metrics": lambda _: 1 / 0}) as server:
        assert get(server, "/metrics").status == 500
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [("GET", "/", 200), ("GET", "/static/../server.py", 404), ("POST", "/", 501)],
)
def test_every_answer_carries_the_policy(server, get, method, path, status):
    response = get(server, path, method)
    assert response.status == status
    assert response.headers["Content-Security-Policy"].startswith("default-src 'none'")


def test_idle_connections_lock_nobody_out(server, get):
    with ExitStack() as stack:
        idle = [stack.enter_context(connect(server)) for _ in range(MAX_CONNECTIONS)]
        assert get(server, "/").status == 200
        assert idle[0].recv(1) == b""


def test_close_waits_for_no_client_and_frees_the_port():
    entered, released = threading.Event(), threading.Event()

    def stuck(_):
        entered.set()
        released.wait()
        return Reply(200, "text/plain", b"late")

    with WebServer(":0", None, token="t", routes={"/stuck": stuck}) as server, connect(server) as client:
        try:
            client.sendall(b"GET /stuck?token=t HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert entered.wait(10)
            server.close()
            assert client.recv(1) == b""
            WebServer(urlsplit(server.url).netloc, None).close()
        finally:
            released.set()
