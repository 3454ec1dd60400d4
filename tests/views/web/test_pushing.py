"""The WebSockets: the page's own and /api/live, who may open them, and HTTPS."""

import asyncio
import re
import socket
import ssl
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import aiohttp
import numpy as np
import pytest

from streamcoder import read
from streamcoder.block import Block
from streamcoder.cli import run
from streamcoder.monitor import Event
from streamcoder.views.web import live, pushing
from streamcoder.views.web.server import MAX_CONNECTIONS
from tests.daemon.helpers import MONITORED, TOKEN, Ward
from tests.processes import PATIENCE, ROOT
from tests.stream.helpers import in_background
from tests.views.web.browser import expect, ink

BED = {"name": "bed1", "source": "sim", "max_error": 0}


def talk(url, conversation, **options):
    """The result of `conversation` on a WebSocket, or the status with which that is refused."""

    async def connect():
        async with aiohttp.ClientSession() as session, asyncio.timeout(PATIENCE):
            try:
                async with session.ws_connect(url, **options) as link:
                    return await conversation(link)
            except aiohttp.WSServerHandshakeError as refusal:
                return refusal.status

    return in_thread(connect())


def in_thread(coroutine):
    """Playwright has the event loop of this one."""
    return in_background(asyncio.run, coroutine).result(PATIENCE)


def socket_url(server, route):
    return f"{server.address}api/{route}{'&' if '?' in route else '?'}{urlsplit(server.url).query}"


async def until(link, condition):
    messages = []
    while not (messages and condition(messages[-1])):
        messages.append(await link.receive_json())
    return messages


def test_live_has_the_samples_and_the_findings_of_each_stay(tmp_path):
    ward = Ward(tmp_path, BED | {"speed": 10}, monitor=MONITORED)

    async def listen(link):
        first = await until(link, lambda message: message["type"] == "beat")
        admitted = ward.post("admit", stream="bed1", subject="Someone")
        return first, await until(link, lambda message: message["stay"] == admitted["id"])

    with ward.serve() as daemon:
        daemon.says("publishing")
        first, rest = talk(f"{ward.url}/api/live?stream=bed1&token={TOKEN}", listen)
    blocks = [message for message in [*first, *rest[:-1]] if message["type"] == "samples"]
    samples = np.concatenate([np.array(message["samples"]).T for message in blocks])
    assert np.allclose(samples, read("sim", blocks[0]["start"] / 360, blocks[-1]["end"] / 360).samples)
    assert (blocks[0]["leads"], blocks[0]["units"], blocks[0]["rate"]) == (["II", "V1"], ["mV", "mV"], 360)
    assert (rest[-1]["type"], rest[-1]["start"]) == ("samples", 0) and "Someone" not in str(rest)
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs/live.md").read_text()))
    assert set(blocks[0]) <= documented


def test_who_may_open_a_socket(server, play, get):
    async def nothing(_):
        return "open"

    play("bed", 0, 1)
    url = socket_url(server, "live?stream=bed")
    assert talk(url, nothing) == "open"
    assert (
        talk(f"{server.address}api/live?stream=bed", nothing)
        == talk(f"{server.address}api/board", nothing)
        == 401
    )
    assert talk(url, nothing, origin="http://elsewhere.test") == 403
    assert talk(socket_url(server, "live?stream=other"), nothing) == 404
    assert get(server, "/api/live?stream=bed").status == 426


def test_a_client_that_reads_nothing_skips_ahead_and_holds_up_no_other(server, state, play, signal):
    noise = np.random.default_rng(0).integers(-999, 999, (3600, 2), np.int32)
    count = 6 * live.WAITING
    play("bed", 0, 1)
    url = socket_url(server, "live?stream=bed")

    def feed_and_read_elsewhere():
        for number in range(count):
            state.observe("bed", Block(signal, 360 + 3600 * number, noise), [], None)

        async def read_one(link):
            await asyncio.sleep(0.1)
            state.observe("bed", None, [Event("bed", "vf", 0, None, 0)], None)
            return await until(link, lambda message: message["type"] == "event")

        assert talk(url, read_one)[-1]["kind"] == "vf"

    async def stall(link):
        await asyncio.sleep(0.1)
        other = threading.Thread(target=feed_and_read_elsewhere)
        other.start()
        other.join()  # which stops this client's event loop
        return await until(link, lambda message: message["type"] == "event")

    kinds = [message["type"] for message in talk(url, stall)]
    assert "skipped" in kinds and kinds.count("samples") < count / 2


def test_a_page_that_does_not_answer_is_sent_no_backlog_and_a_flood_does_not_push_it_out(server, play):
    play("bed", 0, 1)

    async def lag(link):
        for _ in range(pushing.UNANSWERED):
            await link.receive_json()
        play("bed", 1, 200)
        with pytest.raises(TimeoutError):
            await link.receive(timeout=2 * pushing.QUIET_SECONDS)
        address = urlsplit(server.url)
        flood = [
            socket.create_connection((address.hostname, address.port)) for _ in range(MAX_CONNECTIONS + 9)
        ]
        await link.send_str("{}")
        update = await link.receive_json()
        for connection in flood:
            connection.close()
        return update

    [stream] = talk(socket_url(server, "board"), lag)["streams"]
    assert stream["end"] == 200 and len(stream["segments"]) < 30


def test_the_page_asks_for_nothing_while_it_follows(page, tmp_path):
    ward = Ward(tmp_path, BED | {"speed": 2}, monitor=MONITORED)
    asked = []
    with ward.serve() as daemon:
        daemon.until(lambda: ward.metric("samples_total"))
        page.goto(f"{ward.url}/?token={TOKEN}")
        ink(page, "#chart", "trace", until=lambda box: box["width"] > 500)
        page.on("request", lambda request: asked.append(request.url))
        before = [ink(page, "#timeline", "trace")["width"], page.locator("#position").text_content()]
        ink(page, "#timeline", "trace", until=lambda box: box["width"] > before[0] + 60)
        assert page.locator("#position").text_content() != before[1]
    assert [url for url in asked if "/api/" in url] == []


@pytest.mark.parametrize(("length", "together"), [(0.1, 1), (500 / 360, 1), (500 / 360, 7)])
def test_the_trace_is_at_most_four_tenths_of_a_second_behind_the_delay(page, server, length, together):
    page.goto(server.url)
    lags = page.evaluate(
        """async ([length, together]) => {
            const { Playhead } = await import("/static/playhead.js");
            const [playhead, delay, lags] = [new Playhead(), length * together, []];
            for (let frame = 0; frame < 9000; frame++) {
                const time = frame / 60; performance.now = () => 1000 * time; const end = Math.floor((time -
                0.03) / delay) * delay; if (frame % 5 === 0 && end > 0) playhead.arrive(end, end + 0.03,
                length, together > 1 ? delay : 0); lags.push(time - playhead.read() - delay);
            }
            return lags.slice(1200);
        }""",
        [length, together],
    )
    assert 0 < min(lags) <= max(lags) < 0.4


def test_the_manuals_example_runs_in_a_page_of_another_origin(page, tmp_path):
    [example] = re.findall(r"```js\n(.*?)```", (ROOT / "docs/live.md").read_text(), re.DOTALL)
    (tmp_path / "index.html").write_text("<!doctype html><title>Ours</title><link rel=icon href=data:,>")
    lines = []
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as site:
        threading.Thread(target=site.serve_forever, args=[0.02], daemon=True).start()
        origin = f"http://127.0.0.1:{site.server_port}"
        ward = Ward(tmp_path, BED | {"speed": 20}, monitor=MONITORED, http={"origins": [f"{origin}/"]})
        request = f'"{ward.url}/api/stays?stream=bed1", {{ headers: {{ Authorization: "Bearer {TOKEN}" }} }}'
        fetch = f'fetch({request}).then(({{ status }}) => status, () => "refused")'
        with ward.serve() as daemon:
            daemon.says("publishing")
            page.on("console", lambda line: lines.append(line.text))
            page.goto(origin)
            server = ward.url.replace("http", "ws")
            page.add_script_tag(
                content=example.replace("ws://127.0.0.1:8080", server).replace("TOKEN", TOKEN)
            )
            daemon.until(lambda: page.wait_for_timeout(50) or "noise ended" in lines)
            assert "II: 500 samples in mV" in lines and page.evaluate(fetch) == 200
            ward.reload(BED | {"speed": 20}, monitor=MONITORED)
            daemon.until(lambda: page.wait_for_timeout(50) or any("403" in line for line in lines))
            assert page.evaluate(fetch) == "refused"
        site.shutdown()


def certify(folder):
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=ward -days 2"
    command += " -addext subjectAltName=IP:127.0.0.1 -out ward.pem -keyout ward.key"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return ssl.create_default_context(cafile=folder / "ward.pem")


def test_https_with_a_certificate_that_a_reload_renews(browser, tmp_path):
    trusted = certify(tmp_path)
    ward = Ward(tmp_path, BED, monitor=MONITORED, http={"certificate": "ward.pem", "key": "ward.key"})
    url = ward.url.replace("http:", "https:")

    async def reload(context):
        async with (
            aiohttp.ClientSession() as session,
            session.post(f"{url}/api/reload?token={TOKEN}", json={}, ssl=context) as answer,
        ):
            return answer.status, answer.headers["Set-Cookie"]

    with ward.serve() as daemon, browser.new_context(ignore_https_errors=True) as context:
        daemon.says(f"{url}(?s:.*)publishing")
        page = context.new_page()
        page.goto(f"{url}/?token={TOKEN}")
        expect(page.locator("#state")).to_have_text("Live")
        renewed = certify(tmp_path)
        status, cookie = in_thread(reload(trusted))
        assert status == 200 and cookie.endswith("; Secure")
        assert in_thread(reload(renewed))[0] == 200
        with pytest.raises(aiohttp.ClientConnectorCertificateError):
            in_thread(reload(trusted))


@pytest.mark.parametrize(
    ("http", "words"),
    [
        ({"address": "0.0.0.0:8080"}, "give certificate and key, or insecure = true"),
        ({"address": "ward.example:8080"}, "anyone could listen"),
        ({"address": "0.0.0.0:8080", "insecure": True}, ""),
        ({"key": "ward.key"}, "key needs a certificate"),
        ({"certificate": "absent.pem"}, "cannot read the certificate"),
        ({"certificate": "ward.toml"}, "a pair of PEM files"),
        ({"origins": ["*"]}, "is no origin"),
    ],
)
def test_the_configuration_is_checked(tmp_path, capsys, http, words):
    ward = Ward(tmp_path, BED, http=http)
    assert bool(run(["serve", str(ward.path), "--check"])) == bool(words)
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("command", [["demo"], ["monitor", "sim"], ["view", "sim:?seconds=1"]])
def test_a_command_serves_the_network_only_if_told_that_this_is_insecure(command, capsys):
    assert run([*command, "--http", "0.0.0.0:0"]) == 2
    assert "or give --insecure" in capsys.readouterr().err
