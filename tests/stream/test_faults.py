"""Bad input in either direction, and the limits."""

import _thread
import contextlib
import gc
import random
import socket
import threading
from dataclasses import replace

import msgpack
import pytest
import zmq

from streamcoder import DataError, LinkError, UsageError, subscribe
from streamcoder.codec import End, pack
from streamcoder.codec.messages import MAX_MESSAGE_BYTES
from streamcoder.stream import protocol
from streamcoder.stream.dialling import list_streams
from streamcoder.stream.protocol import notice
from streamcoder.stream.publisher import Publisher
from tests.processes import PATIENCE, free_endpoint, posix_only, wait_until
from tests.stream.helpers import (
    ANY_PORT,
    SEGMENT,
    ask,
    dealer,
    gaps,
    impostor,
    in_background,
    publishing,
    tape,
)

NOISE = random.Random(1).randbytes(4000)


def script(*messages, header=None):
    return [
        notice("welcome", streams=["bed"], lasting=False),
        notice("start", stream="bed", token="a/b", resumed=True, position=0, wanted=0),
        *([b"bed", pack(message)] for message in (header or tape().header, *messages)),
    ]


@pytest.mark.parametrize(
    "garbage",
    [
        b"",
        NOISE,
        b"\x91" * 100_000,
        b"\xdd\xff\xff\xff\xff",
        *map(msgpack.packb, [[1], {}, {"ask": "eat"}, {"ask": ["list"]}]),
        *(
            msgpack.packb({"ask": "subscribe", key: value})
            for key, value in [
                ("streams", "bed"),
                ("streams", [1]),
                ("since", float("nan")),
                ("since", "now"),
                ("client", "x" * 1000),
                ("resume", [1]),
                ("resume", {"bed": [1, "a"]}),
            ]
        ),
    ],
    ids=lambda garbage: garbage[:30].hex(),
)
def test_a_malformed_request_is_refused(garbage):
    with publishing(1) as publisher, dealer(publisher.endpoint) as client:
        client.send(garbage)
        assert "malformed" in msgpack.unpackb(client.recv_multipart()[1])["reason"]
        assert ask(client, ask="list", unknown="is ignored")["notice"] == "streams"


def test_noise_and_oversized_frames_harm_neither_the_publisher_nor_its_subscribers():
    with publishing(3, end=False) as publisher:
        blocks = in_background(list, subscribe(publisher.endpoint, since=0))
        for noise in (NOISE, b"GET / HTTP/1.1\r\n\r\n", b"\xff" * 100):
            with socket.create_connection(("127.0.0.1", int(publisher.endpoint.rpartition(":")[2]))) as raw:
                raw.sendall(noise)
        with dealer(publisher.endpoint) as client:
            client.send(msgpack.packb({"ask": "subscribe", "pad": bytes(protocol.MAX_REQUEST_BYTES)}))
            # The publisher hangs up on that, and what is sent meanwhile is lost with the connection.
            wait_until(lambda: client.send(msgpack.packb({"ask": "list"})) or client.poll(100))
            assert msgpack.unpackb(client.recv_multipart()[1])["notice"] == "streams"
        with dealer(publisher.endpoint) as client:
            for position in (-1, 7, 2**63):
                ask(client, ask="subscribe", resume={"bed": [publisher.channels["bed"].token, position]})
        tape().play(publisher.channels["bed"], 3, end=True)
        assert tape().matches(blocks.result(PATIENCE), 0, 6)


def test_requests_past_the_rate_limit_get_no_answer(monkeypatch):
    monkeypatch.setattr("streamcoder.stream.peer.HEARTBEAT_SECONDS", PATIENCE)
    with publishing(1) as publisher, dealer(publisher.endpoint) as client:
        list_streams(publisher.endpoint)  # so the first second's count has begun
        for _ in range(protocol.MAX_REQUESTS_A_SECOND):
            assert ask(client, ask="list")["notice"] == "streams"
        client.send(msgpack.packb({"ask": "list"}))
        assert list_streams(publisher.endpoint)[0].name == "bed"
        assert not client.poll(200)


def test_subscribers_past_the_limit_are_told(monkeypatch):
    monkeypatch.setattr(protocol, "MAX_SUBSCRIBERS", 1)
    with publishing(1, end=False) as publisher, dealer(publisher.endpoint) as first:
        ask(first, ask="subscribe")
        with pytest.raises(LinkError, match="limit of 1 subscribers"):
            list(subscribe(publisher.endpoint))


@pytest.mark.parametrize(
    "bad",
    [
        lambda: [b"bed", NOISE],
        lambda: [b"", NOISE],
        lambda: [b"one frame"],
        lambda: [b"bed", pack(tape().messages(7, 8)[0])],
        lambda: [b"other", pack(tape().messages(0, 1)[0])],
        lambda: [b"bed", pack(tape().header)],
        lambda: [b"bed", bytes(MAX_MESSAGE_BYTES + 1)],
    ],
    ids=["message", "notice", "frames", "out of turn", "unannounced", "second header", "oversized"],
)
def test_after_a_bad_frame_the_subscriber_asks_again(bad):
    with impostor([*script(), bad()], script(*tape().messages(0, 3), End(3 * SEGMENT))) as endpoint:
        assert tape().matches(list(subscribe(endpoint)), 0, 3)


def test_a_publisher_that_sends_only_garbage_is_given_up():
    with impostor([*script(), [b"bed", NOISE]]) as endpoint:
        with pytest.raises(DataError, match=f"{endpoint}: malformed message"):
            list(subscribe(endpoint))
        with pytest.raises(DataError, match="did not answer with its streams"):
            list_streams(endpoint)


def test_a_payload_that_cannot_be_decoded_is_a_gap():
    first, second, third = tape().messages(0, 3)
    with impostor(script(first, second._replace(payload=NOISE), third, End(third.end))) as endpoint:
        assert gaps(list(subscribe(endpoint))) == [(second.start, second.end, "malformed message")]


def test_another_dictionary_is_refused():
    header = replace(tape().header, table_hash=bytes(len(tape().header.table_hash)))
    with impostor(script(header=header)) as endpoint, pytest.raises(DataError, match="another dictionary"):
        list(subscribe(endpoint))


def test_nobody_publishing():
    endpoint = free_endpoint()
    with pytest.raises(LinkError, match=f"nobody is publishing at {endpoint}"):
        list(subscribe(endpoint, timeout=0.2))
    with pytest.raises(LinkError, match=f"nobody is publishing at {endpoint}"):
        list_streams(endpoint, timeout=0.2)


def test_a_port_in_use():
    with publishing(1) as publisher, pytest.raises(LinkError, match="in use; stop what uses it"):
        Publisher(publisher.endpoint, ["bed"])


@posix_only
def test_an_ipc_path_in_use_is_left_alone(tmp_path):
    with contextlib.chdir(tmp_path):  # a socket's path must be short
        (tmp_path / "notes").write_text("precious")
        with publishing(2, bind="ipc://ward"):
            for endpoint in ("ipc://notes", "ipc://ward"):
                with pytest.raises(LinkError, match="already in use"):
                    Publisher(endpoint, ["bed"])
            assert tape().matches(list(subscribe("ipc://ward", since=0)), 0, 2)
        with publishing(2, bind="ipc://ward"):
            assert list_streams("ipc://ward")[0].end == 2 * SEGMENT
    assert (tmp_path / "notes").read_text() == "precious"


@pytest.mark.parametrize(
    "endpoint", ["", "5556", "127.0.0.1:5556", "tcp://127.0.0.1", "tcp://127.0.0.1:99999"]
)
def test_a_malformed_endpoint(endpoint):
    with pytest.raises(UsageError, match="is no endpoint; write it like"):
        subscribe(endpoint)
    with pytest.raises(UsageError, match="is no endpoint; write it like"):
        Publisher(endpoint, ["bed"])


@pytest.mark.parametrize("name", ["", "a\nb", "x" * 256])
def test_a_malformed_stream_name(name):
    with pytest.raises(UsageError, match="printable characters"):
        Publisher(ANY_PORT, [name])


def test_a_linger_of_years_fits_zeromqs_milliseconds():
    Publisher(ANY_PORT, ["bed"]).close(1e9)


def test_an_interrupted_subscription_says_that_it_has_ended(caplog):
    with publishing(1, end=False) as publisher, subscribe(publisher.endpoint, since=0) as blocks:
        next(iter(blocks))
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.5, _thread.interrupt_main).start()
            list(blocks)
        assert list(blocks) == []
    assert "ended when it was interrupted" in caplog.text


@pytest.mark.parametrize("is_read", [True, False])
@pytest.mark.parametrize("in_cycle", [True, False])
def test_a_subscription_that_is_dropped_leaves_its_publisher(is_read, in_cycle):
    with publishing(1, end=False) as publisher:
        holder = [subscribe(publisher.endpoint, since=0)]
        wait_until(publisher.roster.unconfirmed)
        if is_read:
            next(iter(holder[0]))
        if in_cycle:
            holder.append(holder)
        del holder
        if in_cycle:
            gc.collect()
        wait_until(lambda: not publisher.roster.connected)
        assert not (is_read and publisher.roster.unconfirmed())


def test_a_refusal_names_the_keys_that_are_wrong():
    with publishing(1) as publisher, dealer(publisher.endpoint) as client:
        reason = ask(client, ask="subscribe", streams="bed", since=0, end=-5)["reason"]
    assert reason.endswith("`streams` and `end`")


def test_a_publisher_closes_though_zeromq_never_finishes(monkeypatch):
    released = threading.Event()
    term = zmq.Context.term
    publisher = Publisher("tcp://127.0.0.1:*", ["bed"])
    monkeypatch.setattr(zmq.Context, "term", lambda context: released.wait(2 * PATIENCE) and term(context))
    try:
        in_background(publisher.close).result(PATIENCE)
    finally:
        released.set()
