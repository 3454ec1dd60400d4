"""How long samples wait, and how many bytes they cost."""

from dataclasses import replace

import numpy as np
import pytest

from streamcoder import (
    Block,
    Event,
    Settings,
    Sparsity,
    Thresholds,
    UsageError,
    encode,
    open_source,
    publish,
    read,
    subscribe,
    watch,
)
from streamcoder.codec import End, Gap
from streamcoder.stream.channel import Channel
from streamcoder.stream.producer import with_delay
from tests.daemon.helpers import joined
from tests.links.helpers import EXACT, Hub, send
from tests.processes import PATIENCE, Relay, free_endpoint
from tests.stream.helpers import in_background, tape


def at_rate(rate):
    block = read("sim:?seconds=4")
    return Block(replace(block.signal, rate=rate), 0, block.counts)


def received(source, settings=None, **options):
    endpoint = free_endpoint()
    done = in_background(publish, source, endpoint, settings, **{"speed": np.inf, "wait_for": 1} | options)
    blocks = list(subscribe(endpoint))
    done.result(PATIENCE)
    return blocks


@pytest.mark.parametrize("profile", ["plain", "adaptive"])
@pytest.mark.parametrize(
    ("rate", "delay", "length"),
    [
        (100, 0.05, 5),
        (130, 0.05, 6),
        (250, 0.05, 12),
        (360, 0.05, 18),
        (360, 0.1, 36),
        (1000, 0.07, 70),
        (360, 2, 500),
    ],
)
def test_below_a_segment_shorter_ones_are_coded_within_the_bound(rate, delay, length, profile):
    source = at_rate(rate)
    blocks = received(source, Settings(profile=profile), delay=delay)
    assert {len(block) for block in blocks[:-1]} == {length}
    assert np.abs(joined(blocks) - source.counts).max() <= 10  # 50 µV


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ("sim", {"delay": 0.01}, "from 0.05 to 60"),
        ("sim", {"delay": float("nan")}, "from 0.05 to 60"),
        (at_rate(50), {"delay": 0.05}, "must be 0.08 s or more"),
        ("sim", {"delay": 0.5, "settings": Settings(segment=500)}, "lasts longer"),
    ],
)
def test_a_delay_that_cannot_be_kept_is_refused(source, options, words):
    with pytest.raises(UsageError, match=words):
        publish(source, "tcp://127.0.0.1:*", **options)


def test_above_a_segment_as_many_wait_as_fit():
    announced = []
    channel = Channel("bed", lambda _: announced.append(channel.announced // 500))
    channel.open(with_delay(tape().header, 5))
    tape().play(channel, 7)
    assert announced == [0, 3, 6]
    channel.announce_if_due(0)
    assert channel.announced == 3000
    channel.announce_if_due(float("inf") - 1)
    assert channel.announced == 3500
    tape().play(channel, 1)
    channel.append(Gap(4000, 500, "off"))
    channel.append(End(4500))
    assert announced == [0, 3, 6, 7, 9, 9]


def test_the_monitors_findings_are_the_same_at_any_delay():
    def findings(delay):
        endpoint = free_endpoint()
        in_background(publish, "sim:?seconds=30", endpoint, EXACT, speed=np.inf, wait_for=1, delay=delay)
        return list(watch(subscribe(endpoint)))

    usual = findings(None)
    assert sum(isinstance(one, Sparsity) for one in usual) == 44
    assert findings(0.1) == usual == findings(10)


def test_segments_that_wait_are_no_silence_and_no_lost_link(caplog):
    endpoint = free_endpoint()
    in_background(publish, "sim:?seconds=11.2", endpoint, wait_for=1, delay=6)
    findings = list(watch(subscribe(endpoint, timeout=1), Thresholds(stale=1)))
    assert [one.kind for one in findings if isinstance(one, Event)] == []
    assert any(isinstance(one, Sparsity) for one in findings) and not caplog.records


@pytest.mark.parametrize(("delay", "most"), [(None, 35), (10, 14)])
def test_a_gateways_bytes_with_keys_beyond_those_of_the_archive(tmp_path, data, delay, most):
    """Played faster, it has fewer receipts than in real time, and tools/benchmarks counts those too."""
    seconds = 600
    lead = read(open_source(data / "mitdb/101", leads=[0], annotations=False), 0, seconds)
    hub = Hub(tmp_path / "hub", keys=["gw"])
    with hub.running(), Relay(hub.port) as relay:
        send(lead, relay.endpoint, tmp_path, Settings(), speed=150, delay=delay, **hub.keys_of("gw"))
    assert (relay.passed - len(encode(lead))) / seconds < most
