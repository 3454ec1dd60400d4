"""From a source to its messages: order, pace, and what happens when the encoder or a consumer is late."""

import math
import threading
import time
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamcoder import Block, DataError, Settings, Source, read
from streamcoder.api.sources import open_source
from streamcoder.codec import Encoder, Gap, Segment
from streamcoder.stream import pipeline as module
from streamcoder.stream import producer
from streamcoder.stream.channel import Channel
from streamcoder.stream.pipeline import Consumer, Pipeline
from streamcoder.stream.workers import Workers
from tests.processes import PATIENCE
from tests.stream.helpers import SEGMENT, in_background, tape

ORIGINAL = read("sim:?seconds=20")


class Chopped(Source):
    def __init__(self, sizes):
        self.signal, self._sizes = ORIGINAL.signal, sizes

    def __iter__(self):
        edges = np.cumsum([0, *self._sizes, len(ORIGINAL)]).tolist()
        return filter(len, map(ORIGINAL.between, edges, edges[1:]))


def opened(pool, profile="plain", speed=math.inf):
    """A pipeline, and the list that its subscribers' messages go to."""
    sent = []
    channel = Channel("bed", lambda _: None)
    channel.open(Settings(profile=profile, restart=6).header(ORIGINAL.signal))
    channel.append = sent.append
    return Pipeline(channel, pool, speed), sent


def coded(profile, sizes, count, streams):
    with Workers(count) as pool:
        pipelines, outputs = zip(*(opened(pool, profile) for _ in range(streams)), strict=True)
        for playing in [in_background(pipeline.play, Chopped(sizes)) for pipeline in pipelines]:
            playing.result(PATIENCE)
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


class Scripted(Source):
    """A device whose `script` yields the numbers of its segments, and may do other things between them."""

    live = endless = True
    signal = ORIGINAL.signal

    def __init__(self, script):
        self._script = script

    def __iter__(self):
        return (Block(self.signal, n * SEGMENT, ORIGINAL.counts[:SEGMENT]) for n in self._script)


@pytest.fixture
def pool():
    with Workers(1) as pool:
        yield pool


@pytest.fixture
def go(monkeypatch):
    """The encoder does nothing until this is set, as when it is compiling."""
    go, encode = threading.Event(), Encoder.encode
    monkeypatch.setattr(Encoder, "encode", lambda *arguments: go.wait(PATIENCE) and encode(*arguments))
    return go


def test_a_device_loses_nothing_in_ten_minutes_of_compiling(pool, go):
    def script():
        yield from range(432)
        go.set()

    pipeline, sent = opened(pool)
    pipeline.play(Scripted(script()))
    assert [(type(message), message.start) for message in sent] == [
        (Segment, n * SEGMENT) for n in range(432)
    ]


def test_a_device_that_outruns_the_workers_gets_an_exact_gap(pool, go, caplog):
    def script():
        go.set()
        yield 0
        pipeline.encoding.drain()
        go.clear()
        yield from range(1, room + 1001)
        assert pipeline.encoding.depth == room + 1
        go.set()

    (pipeline, sent), room = opened(pool), round(module.BACKLOG_SECONDS * 360 / SEGMENT)
    pipeline.play(Scripted(script()))
    assert sent[room:] == [sent[room], Gap((room + 1) * SEGMENT, 1000 * SEGMENT, module.OVERRUN)]
    assert caplog.text.count(module.OVERRUN) == 1


def test_a_failure_reaches_its_own_stream_only(pool):
    def refuse(message):
        raise DataError("no")

    (bad, _), (good, sent) = opened(pool), opened(pool)
    bad.channel.append = refuse
    with pytest.raises(DataError):
        bad.play(Chopped([]))
    good.play(Chopped([]))
    assert sent[-1].end == len(ORIGINAL)


@pytest.mark.parametrize("profile", ["plain", "adaptive"])
def test_a_stuck_consumer_costs_only_itself_an_exact_gap_up_to_a_restart_point(pool, profile, monkeypatch):
    monkeypatch.setattr(module, "CONSUMER_BACKLOG", 6)
    (pipeline, sent), free, slow, quick = opened(pool, profile), threading.Event(), [], []
    messages = tape(profile).messages(0, 40)
    with Workers(2) as others:
        stuck = Consumer(lambda message: free.wait(PATIENCE) and slow.append(message), others, -1, "stuck")
        pipeline.attach(stuck)
        pipeline.attach(Consumer(quick.append, others, PATIENCE, ""))
        pipeline.forward(messages[:30])
        assert (len(sent), stuck.depth) == (30, 7)
        free.set()
        stuck.drain()
        stuck.patience = PATIENCE
        pipeline.forward(messages[30:])
        pipeline.end()
    resumed = 30 if profile == "plain" else 32
    assert quick == sent
    assert [message for message in slow if not isinstance(message, Gap)] == sent[:6] + sent[resumed:]
    assert slow[6] == Gap(6 * SEGMENT, 24 * SEGMENT, "stuck")
    assert all(one.end == other.start for one, other in pairwise(slow))


def test_a_quick_replay_slows_down_for_a_late_consumer_and_loses_it_nothing(pool, monkeypatch):
    def consume(message):
        time.sleep(0.002 if taken else 0.2)
        taken.append(message)

    monkeypatch.setattr(module, "CONSUMER_BACKLOG", 3 * module.REPLAY_BACKLOG)
    (pipeline, sent), taken = opened(pool), []
    with Workers(1) as other, open_source("sim:?seconds=200") as source:
        pipeline.attach(Consumer(consume, other, 0, "late"))
        pipeline.play(source)
        pipeline.end()
    assert len(sent) == 145
    assert taken == sent


def test_subscribers_wait_for_the_journal_until_it_is_late(pool):
    def write(message):
        assert turns.acquire(timeout=PATIENCE)
        pipeline.release(message.end)

    (pipeline, sent), turns = opened(pool), threading.Semaphore(0)
    with Workers(1) as writers:
        pipeline.attach(journal := Consumer(write, writers, PATIENCE, ""), write_ahead=True)
        pipeline.forward(tape().messages(0, 3))
        pipeline.release_if_late()
        assert sent == []
        turns.release()
        journal.drain(down_to=2)
        assert len(sent) == 1
        journal.patience = -1
        pipeline.release_if_late()
        assert [message.start for message in sent] == [0, SEGMENT, 2 * SEGMENT]
        turns.release(2)
        journal.drain()
    assert len(sent) == 3
