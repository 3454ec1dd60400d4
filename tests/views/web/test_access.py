from email.message import Message
from urllib.parse import parse_qs, urlsplit

import pytest

from streamcoder.errors import UsageError
from streamcoder.views.web.access import Access, RefusalError
from streamcoder.views.web.routes import ROUTES
from streamcoder.views.web.server import WebServer


@pytest.fixture
def guarded(state):
    with WebServer(
        ":0", state, token="a+b&c", routes={"/health": lambda _: (200, "text/plain", b"")}
    ) as server:
        yield server


def status_of(access, token=None, **headers):
    message = Message()
    for name, value in headers.items():
        message[name] = value
    try:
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
    assert get(server, "/api/streams", Origin=server.url.rstrip("/")).status == 200


@pytest.mark.parametrize("path", ROUTES)
def test_no_route_of_the_page_answers_a_stranger(guarded, get, path):
    token = {"Authorization": "Bearer a+b&c"}
    assert get(guarded, path).status == 401
    assert get(guarded, path, **token, Host="elsewhere.example").status == 403
    assert get(guarded, path, **token, Origin="http://elsewhere.example").status == 403
    assert get(guarded, f"{path}?stream=../../etc/passwd", **token).status in (200, 404)


@pytest.mark.parametrize("path", ["/", "/static/main.js", "/api/streams", "/health"])
def test_a_token_guards_every_route(guarded, get, path):
    assert get(guarded, path).status == 401
    assert get(guarded, f"{path}?token=wr%C3%B6ng").status == 401
    assert get(guarded, path, Authorization="Bearer wrong").status == 401
    assert get(guarded, path, Authorization="Bearer a+b&c").status == 200
    assert get(guarded, f"{path}?{urlsplit(guarded.url).query}").status == 200


def test_the_first_visit_earns_a_cookie_that_scripts_cannot_read(guarded, get):
    cookie, *attributes = get(guarded, f"/?{urlsplit(guarded.url).query}").headers["Set-Cookie"].split("; ")
    assert "HttpOnly" in attributes
    assert get(guarded, "/health", Cookie=f"other=1; {cookie}").status == 200
    assert get(guarded, "/health", Cookie=cookie[:-1]).status == 401


@pytest.mark.parametrize("ip", ["0.0.0.0", "::", "192.0.2.1"])
def test_off_loopback_a_token_is_made_up_and_required(ip):
    access = Access(ip, ip, 8080, None)
    [token] = parse_qs(urlsplit(access.url).query)["token"]
    assert access.url != Access(ip, ip, 8080, None).url
    assert status_of(access, Host="192.0.2.1:8080") == 401
    assert status_of(access, Host="localhost:8080") == 401
    assert status_of(access, token, Host="192.0.2.1:8080") == 200
    assert status_of(access, token, Host=urlsplit(access.url).netloc) == 200
    assert status_of(access, token, Host="elsewhere.example") == 403


def test_the_name_that_is_listened_on_passes():
    assert status_of(Access("Ward.example", "192.0.2.1", 80, "t"), "t", Host="ward.example") == 200


@pytest.mark.parametrize("token", ["", "two words", "schlüssel"])
def test_a_token_that_no_header_can_carry_is_refused(token):
    with pytest.raises(UsageError, match="printable ASCII"):
        WebServer(":0", None, token=token)
