"""The plain PUB socket, with stock clients."""

import re

import numpy as np
import pytest

from streamcoder import UsageError, publish, read
from streamcoder.codec import Decoder, End, Header, unpack
from streamcoder.stream.keys import generate_keys
from tests.processes import ROOT, Child, free_endpoint
from tests.stream.helpers import ANY_PORT, listener, publishing, tape

PROXY = """
import sys, zmq
context = zmq.Context()
upstream, downstream = context.socket(zmq.XSUB), context.socket(zmq.XPUB)
upstream.connect(sys.argv[1])
downstream.bind(sys.argv[2])
zmq.proxy(upstream, downstream)
"""


def test_a_sub_client_and_the_manuals_read_through_a_proxy():
    pub, proxied = free_endpoint(), free_endpoint()
    manual = re.findall(r"```python\n(.*?)```", (ROOT / "docs/protocol.md").read_text(), re.DOTALL)
    [client] = [code.replace("tcp://127.0.0.1:5557", proxied) for code in manual if "zmq.SUB" in code]
    options = "--bind", ANY_PORT, "--pub", pub, "--speed", 10, "--max-error", 0, "--name", "bed1"
    with (
        Child(pub, proxied, program=("-c", PROXY)),
        Child(program=("-u", "-c", client)) as stock,
        listener(proxied) as socket,
        Child("publish", "sim:?seconds=50", *options) as publisher,
    ):
        messages = []
        while not messages or not isinstance(messages[-1], End):
            name, frame = socket.recv_multipart()
            assert name == b"bed1"
            messages.append(unpack(frame))
        assert publisher.wait() == 0
        stock.says(r"bed1 17500 ")
    headers = [message for message in messages if isinstance(message, Header)]
    decoder = Decoder(headers[0])
    blocks = [block for message in messages if message not in headers for block in decoder.decode(message)]
    assert len(headers) >= 2 and len(client.strip().splitlines()) - client.count("\n\n") <= 10
    counts = np.concatenate([block.counts for block in blocks])
    assert len(counts) > 10_000 and np.array_equal(counts, read("sim:?seconds=50").counts[-len(counts) :])


def test_a_short_recording_at_full_speed_reaches_a_waiting_client_whole():
    pub = free_endpoint()
    with listener(pub) as socket:
        publish("sim:?seconds=100", ANY_PORT, speed=float("inf"), pub=pub)
        header, *segments, end = (unpack(socket.recv_multipart()[1]) for _ in range(74))
    assert (header.stream, [one.start for one in segments], end.end) == (
        "sim",
        [*range(0, 36_000, 500)],
        36_000,
    )


def test_a_late_client_gets_the_header_and_no_history():
    with publishing(3, end=False, pub=ANY_PORT) as publisher:
        publisher.wait_for(
            lambda roster: all(cursor and cursor.position for cursor in roster.served[0].cursors.values())
        )
        with listener(publisher.broadcast.endpoint) as socket:
            assert isinstance(unpack(socket.recv_multipart()[1]), Header)
            tape().play(publisher.channels["bed"], 1)
            messages = iter(lambda: unpack(socket.recv_multipart()[1]), None)
            assert next(one for one in messages if not isinstance(one, Header)).start == 1500


def test_it_obeys_the_rules_for_binding_and_keys(tmp_path):
    with pytest.raises(UsageError, match="anyone could listen"):
        publish("sim", ANY_PORT, pub="tcp://*:5557")
    (public, secret), pub = generate_keys(str(tmp_path / "ward")), free_endpoint()
    with listener(pub) as keyless:
        publish("sim:?seconds=5", ANY_PORT, speed=float("inf"), pub=pub, key=secret, allow=[public])
        assert not keyless.poll(200)
