"""From a source to its messages: order, pace, and what happens when the encoder is late."""

import math
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcoder import Block, DataError, Settings, Source, read
from streamcoder.codec import Encoder, Gap, Segment
from streamcoder.stream import producer, workers
from streamcoder.stream.workers import OVERRUN, Lane, Workers
from tests.processes import PATIENCE
from tests.stream.helpers import SEGMENT, in_background

ORIGINAL = read("sim:?seconds=20")


class Chopped(Source):
    def __init__(self, sizes):
        self.signal, self._sizes = ORIGINAL.signal, sizes

    def __iter__(self):
        edges = np.cumsum([0, *self._sizes, len(ORIGINAL)]).tolist()
        return filter(len, map(ORIGINAL.between, edges, edges[1:]))


def coded(profile, sizes, count, streams):
    source = Chopped(sizes)
    header = Settings(profile=profile, restart=6).header(source.signal)
    outputs = [[] for _ in range(streams)]
    with Workers(count) as pool:
        lanes = [Lane(header, pool, output.append, source) for output in outputs]
        for piece in producer.segments(source, header, math.inf, threading.Event(), 0):
            for lane in lanes:
                lane.put(piece)
        for lane in lanes:
            lane.drain()
    return [[message._replace(time=None) for message in output] for output in outputs]


@settings(max_examples=25)
@given(
    profile=st.sampled_from(["plain", "adaptive"]),
    sizes=st.lists(st.integers(1, 3) | st.integers(1, 1600), max_size=30),
    count=st.integers(1, 6),
)
def test_messages_depend_on_neither_block_sizes_nor_workers(profile, sizes, count):
    (expected,) = coded(profile, [], 1, 1)
    assert expected[-1].end == len(ORIGINAL)
    assert coded(profile, sizes, count, 3) == [expected] * 3


def test_a_replay_does_not_drift(monkeypatch):
    clock = SimpleNamespace(now=100.0)

    def oversleep(seconds):
        clock.now += seconds + 0.02

    monkeypatch.setattr(
        producer, "time", SimpleNamespace(monotonic=lambda: clock.now, time=lambda: clock.now)
    )
    stop = SimpleNamespace(wait=oversleep, is_set=lambda: False)
    spans = (Gap(n * SEGMENT, SEGMENT, "") for n in range(10_000))
    for n, (span, stamp) in enumerate(producer.paced(spans, 360, 2, stop)):
        assert stamp == pytest.approx(100 + span.start / 720, abs=1e-6)
        assert 0 <= clock.now - (100 + span.end / 720) < (3 if 500 < n < 520 else 0.021)
        clock.now += 3 if n == 500 else 0.1  # the work on it


@pytest.fixture
def stalled(monkeypatch):
    """A lane of a device, whose encoder does nothing until `go` is set, as when it is compiling."""
    go, encode = threading.Event(), Encoder.encode
    monkeypatch.setattr(Encoder, "encode", lambda *arguments: go.wait(PATIENCE) and encode(*arguments))
    device, messages = SimpleNamespace(live=True, endless=True), []
    with Workers(1) as pool:
        lane = Lane(Settings().header(ORIGINAL.signal, live=True), pool, messages.append, device)
        yield lane, go, messages


def feed(lane, first, count):
    for n in range(first, first + count):
        lane.put(Block(ORIGINAL.signal, n * SEGMENT, ORIGINAL.counts[:SEGMENT]))


def test_a_device_loses_nothing_in_ten_minutes_of_compiling(stalled):
    lane, go, messages = stalled
    feed(lane, 0, 432)
    go.set()
    lane.drain()
    assert [(type(message), message.start) for message in messages] == [
        (Segment, n * SEGMENT) for n in range(432)
    ]


def test_a_device_that_outruns_the_workers_gets_an_exact_gap(stalled, caplog):
    lane, go, messages = stalled
    room = round(workers.BACKLOG_SECONDS * 360 / SEGMENT)
    go.set()
    feed(lane, 0, 1)
    lane.drain()
    go.clear()
    feed(lane, 1, room + 1000)
    assert len(lane) == room + 1
    go.set()
    lane.drain()
    assert messages[room:] == [messages[room], Gap((room + 1) * SEGMENT, 1000 * SEGMENT, OVERRUN)]
    assert caplog.text.count(OVERRUN) == 1


def test_a_failure_reaches_its_own_stream_only():
    def refuse(message):
        raise DataError("no")

    source, messages = Chopped([]), []
    header = Settings().header(source.signal, live=True)
    with Workers(1) as pool:
        bad, good = Lane(header, pool, refuse, source), Lane(header, pool, messages.append, source)
        feed(bad, 0, 1)
        in_background(feed, good, 0, 20).result(PATIENCE)
        with pytest.raises(DataError):
            bad.drain()
        good.drain()
    assert len(messages) == 20
