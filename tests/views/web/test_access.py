from email.message import Message
from urllib.parse import urlsplit

import pytest

from streamcoder.record import Board
from streamcoder.views.web.access import Access
from streamcoder.views.web.replies import RefusalError, Reply
from streamcoder.views.web.routes import Page
from streamcoder.views.web.server import WebServer


@pytest.fixture
def guarded(state):
    with WebServer(
        ":0", state.page, token="a+b&c", routes={"/health": lambda _: Reply(200, "text/plain", b"")}
    ) as server:
        yield server


def status_of(access, token=None, **headers):
    message = Message()
    for name, value in headers.items():
        message[name] = value
    try:
        access.check_site(message)
        access.admit(message, token)
    except RefusalError as refusal:
        return refusal.reply[0]
    return 200


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:9000", 200),
        ("LOCALHOST", 200),
        ("[::1]:80", 200),
        ("elsewhere.example", 403),
        ("localhost.elsewhere.example", 403),
        ("localhost:80@elsewhere.example", 403),
        ("192.0.2.1", 403),
        ("", 403),
    ],
)
def test_on_loopback_only_loopback_hosts_pass(server, get, host, status):
    assert get(server, "/api/streams", Host=host).status == status


@pytest.mark.parametrize("origin", ["http://elsewhere.example", "http://127.0.0.1:1", "null"])
def test_only_the_own_origin_passes(server, get, origin):
    assert get(server, "/api/streams", Origin=origin).status == 403
    assert get(server, "/api/streams", Origin=server.address.rstrip("/")).status == 200


@pytest.mark.parametrize("path", Page(Board()).routes)
def test_no_route_of_the_page_answers_a_stranger(guarded, get, path):
    token = {"Authorization": "Bearer a+b&c"}
    assert get(guarded, path, anonymous=True).status == 401
    assert get(guarded, path, **token, Host="elsewhere.example").status == 403
    assert get(guarded, path, **token, Origin="http://elsewhere.example").status == 403
    assert get(guarded, f"{path}?stream=../../etc/passwd", **token).status in (200, 404)


@pytest.mark.parametrize("path", ["/", "/static/main.js", "/api/streams", "/health"])
def test_a_token_guards_every_route(guarded, get, path):
    assert get(guarded, path, anonymous=True).status == 401
    assert get(guarded, f"{path}?token=wr%C3%B6ng", anonymous=True).status == 401
    assert get(guarded, path, Authorization="Bearer wrong").status == 401
    assert get(guarded, path, Authorization="Bearer a+b&c").status == 200
    assert get(guarded, f"{path}?{urlsplit(guarded.url).query}", anonymous=True).status == 200


def test_the_first_visit_earns_a_cookie_that_scripts_cannot_read(guarded, get):
    cookie, *attributes = get(guarded, f"/?{urlsplit(guarded.url).query}").headers["Set-Cookie"].split("; ")
    assert "HttpOnly" in attributes
    assert get(guarded, "/health", anonymous=True, Cookie=f"other=1; {cookie}").status == 200
    assert get(guarded, "/health", anonymous=True, Cookie=cookie[:-1]).status == 401


def test_on_loopback_too_a_token_is_made_up_and_required(server, get):
    with WebServer(":0", None) as other:
        assert urlsplit(other.url).query != urlsplit(server.url).query
    assert get(server, "/api/streams", anonymous=True).status == 401
    assert get(server, f"/api/streams?{urlsplit(server.url).query}", anonymous=True).status == 200


@pytest.mark.parametrize("ip", ["0.0.0.0", "::", "192.0.2.1"])
def test_off_loopback_any_address_of_the_machine_passes_with_the_token(ip):
    token = "secret"
    access = Access(ip, ip, 8080, token)
    assert status_of(access, Host="192.0.2.1:8080") == 401
    assert status_of(access, Host="localhost:8080") == 401
    assert status_of(access, token, Host="192.0.2.1:8080") == 200
    assert status_of(access, token, Host=urlsplit(access.link).netloc) == 200
    assert status_of(access, token, Host="elsewhere.example") == 403


def test_the_name_that_is_listened_on_passes():
    assert status_of(Access("Ward.example", "192.0.2.1", 80, "t"), "t", Host="ward.example") == 200
