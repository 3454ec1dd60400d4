import contextlib
import threading
from dataclasses import replace
from functools import cache
from itertools import pairwise

import msgpack
import numpy as np
import zmq

from streamcoder import Settings, read
from streamcoder.codec import Cutter, Decoder, Encoder, End
from streamcoder.stream.publisher import Publisher
from streamcoder.stream.workers import Workers
from tests.processes import PATIENCE

ANY_PORT = "tcp://127.0.0.1:*"
SEGMENT = 500
PERIOD = 4  # segments between restart points


class Tape:
    """A stream of any length: one period between restart points, coded once and repeated."""

    def __init__(self, profile):
        original = read("sim:?seconds=6").between(0, PERIOD * SEGMENT)
        self.header = Settings(profile=profile, restart=6).header(original.signal, "bed", live=True)
        assert (self.header.segment, self.header.restart) == (SEGMENT, PERIOD)
        encoder, decoder = Encoder(self.header), Decoder(self.header)
        pieces = Cutter(original.signal, SEGMENT).cut([original])
        self._messages = [encoder.encode(piece)[0] for piece in pieces]
        self._counts = [decoder.decode(message)[0].counts for message in self._messages]

    def messages(self, first, end):
        return [self._messages[n % PERIOD]._replace(number=n, start=n * SEGMENT) for n in range(first, end)]

    def play(self, channel, count, end=False):
        if not channel.header:
            channel.open(replace(self.header, stream=channel.name))
        for message in self.messages(channel.end // SEGMENT, channel.end // SEGMENT + count):
            channel.append(message)
        if end:
            channel.append(End(channel.end))

    def matches(self, blocks, first, end):
        """Whether `blocks` are segments `first` up to `end`, sample for sample."""
        return [block.start for block in blocks] == [n * SEGMENT for n in range(first, end)] and all(
            np.array_equal(block.counts, self._counts[n % PERIOD]) for n, block in enumerate(blocks, first)
        )


@cache
def tape(profile="plain"):
    return Tape(profile)


@contextlib.contextmanager
def publishing(count, profile="plain", end=True, name="bed", bind=ANY_PORT, **options):
    """A publisher that holds `count` segments of one stream."""
    with Publisher(bind, [name], **options) as publisher:
        tape(profile).play(publisher.channels[name], count, end)
        yield publisher


def in_background(function, *arguments, **options):
    with Workers(1) as workers:
        return workers.submit(lambda: function(*arguments, **options))


def gaps(blocks):
    assert all(one.end == other.start for one, other in pairwise(blocks))
    return [(block.start, block.end, block.gap) for block in blocks if block.gap is not None]


@contextlib.contextmanager
def dealer(endpoint, **options):
    """A bare client."""
    with zmq.Context() as context, context.socket(zmq.DEALER) as socket:
        for name, value in ({"linger": 0, "rcvtimeo": round(1000 * PATIENCE)} | options).items():
            setattr(socket, name, value)
        socket.connect(endpoint)
        yield socket


def ask(socket, **request):
    socket.send(msgpack.packb(request))
    return msgpack.unpackb(socket.recv_multipart()[1])


@contextlib.contextmanager
def impostor(*scripts):
    """An endpoint that answers each subscription with the next script of frames, and then with the last."""
    done, scripts = threading.Event(), list(scripts)

    def serve(router):
        while not done.is_set():
            if router.poll(10):
                identity, request = router.recv_multipart()
                if msgpack.unpackb(request)["ask"] != "bye":
                    for frames in scripts.pop(0) if len(scripts) > 1 else scripts[0]:
                        router.send_multipart([identity, *frames])

    with zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        router.linger = 0
        router.bind(ANY_PORT)
        endpoint = router.last_endpoint.decode()
        serving = in_background(serve, router)
        try:
            yield endpoint
        finally:
            done.set()
            serving.result()


@contextlib.contextmanager
def listener(endpoint, **options):
    """A stock SUB socket."""
    with zmq.Context() as context, context.socket(zmq.SUB) as socket:
        for name, value in ({"linger": 0, "rcvtimeo": round(1000 * PATIENCE), "rcvhwm": 0} | options).items():
            setattr(socket, name, value)
        socket.subscribe(b"")
        socket.connect(endpoint)
        yield socket
