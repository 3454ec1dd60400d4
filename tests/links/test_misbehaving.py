"""A gateway that does not keep to the protocol is told why, and the others go on."""

import os
from dataclasses import replace

import msgpack
import pytest

from streamcoder import Lead, Settings, Signal
from streamcoder.codec import End, Gap, pack
from streamcoder.stream.links import wire
from streamcoder.stream.links.gateway import MAX_REQUESTS
from tests.daemon.helpers import MONITORED
from tests.links.helpers import Hub, next_notice, offer, sending
from tests.processes import wait_until
from tests.stream.helpers import dealer, tape


@pytest.fixture(scope="module")
def shared_hub(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hub")
    hub = Hub(folder, monitor=MONITORED)
    with hub.running() as daemon, sending("sim", hub.port, folder / "spool", name="good", speed=20):
        yield hub, daemon


@pytest.fixture
def hub(shared_hub):
    hub, daemon = shared_hub
    yield hub
    before = hub.metric("samples_total", stream="good")
    wait_until(lambda: hub.metric("samples_total", stream="good") > before)
    assert hub.metric("source_failures_total", stream="good") == 0
    assert "Traceback" not in daemon.log


@pytest.fixture
def name():
    return os.urandom(4).hex()


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (b"\xc1", "not msgpack"),
        (msgpack.packb("bed") + pack(End(0)), "has not asked for"),
        (msgpack.packb({"ask": "offer"}), "malformed offer"),
        (offer(timeline="../../etc"), "malformed offer"),
        (offer(first=-1), "malformed offer"),
        (offer(header=b"\x90"), "malformed message"),
        (offer(stream="a\nb"), "printable characters"),
        (msgpack.packb({"ask": "hello"}) * (MAX_REQUESTS + 1), "requests in 10 s"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_frame(hub, frame, words):
    with dealer(hub.port) as client:
        client.send(frame)
        answer = next_notice(client)
        assert answer["notice"] == "refused" and words in answer["reason"]


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (tape().messages(1, 2)[0], "does not follow"),
        (tape().messages(0, 1)[0]._replace(number=9), "off the stream's grid"),
        (tape().header, "has not asked for"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_message_that_does_not_fit(hub, name, message, words):
    with dealer(hub.port) as client:
        client.send(offer(name))
        assert next_notice(client)["position"] == 0
        client.send(msgpack.packb(name) + pack(message))
        assert words in next_notice(client)["reason"]
    assert hub.metric("samples_total", stream=name) == 0


def test_one_that_sends_beyond_its_window(hub, name):
    with dealer(hub.port) as client:
        client.send(offer(name))
        next_notice(client)
        gaps = [pack(Gap(n, 1, "")) for n in range(3 * wire.WINDOW // wire.ITEM_COST)]
        client.send(msgpack.packb(name) + b"".join(gaps))
        assert "more than the hub has asked for" in next_notice(client)["reason"]


def test_the_limits_on_streams_and_rate(hub, name):
    wide = Settings(segment=500).header(Signal(100_000, (Lead("I", 200),) * 21), live=True)
    unknown = replace(tape().header, table_hash=b"12345678")
    with dealer(hub.port) as client:
        client.send(offer(name, header=pack(unknown)))
        assert "another dictionary" in next_notice(client)["reason"]
        others = range(wire.MAX_GATEWAY_STREAMS - 1)
        client.send(b"".join(offer(f"{name}{number}", header=pack(wide)) for number in others))
        for _ in others:
            assert "2,000,000 samples a second" in next_notice(client)["reason"]
        client.send(offer("one too many"))
        assert "may have 256 streams" in next_notice(client)["reason"]


def test_a_name_stays_text(hub):
    name = "../<b>bed</b>"
    with dealer(hub.port) as client:
        client.send(offer(name))
        next_notice(client)
        client.send(msgpack.packb(name) + pack(tape().messages(0, 1)[0]))
        wait_until(lambda: hub.tile(name).get("age") is not None)
    assert [path.parent.parent for path in hub.folder.rglob("*bed*/origin.json")] == [hub.journal]
