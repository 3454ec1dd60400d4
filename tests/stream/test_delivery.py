"""Every sample arrives, in order and once, or is a gap with its cause."""

import asyncio
import random
import re
import threading
from itertools import islice

import msgpack
import pytest

from streamcoder import LinkError, subscribe
from streamcoder.codec import Gap
from streamcoder.stream import connection, protocol, subscriber
from streamcoder.stream.backlog import NOT_HELD
from streamcoder.stream.dialling import list_streams
from streamcoder.stream.follower import RESTARTED
from streamcoder.stream.protocol import Request
from streamcoder.stream.publisher import Publisher
from tests.processes import PATIENCE, Child, Relay, free_endpoint, wait_until
from tests.stream.helpers import ANY_PORT, SEGMENT, ask, dealer, gaps, in_background, publishing, tape

both_profiles = pytest.mark.parametrize("profile", ["plain", "adaptive"])


@both_profiles
def test_a_link_cut_at_any_byte_loses_and_repeats_nothing(profile):
    chance = random.Random(1)
    with (
        publishing(300, profile) as publisher,
        Relay(publisher.endpoint, lambda: chance.randrange(1, 4000)) as relay,
    ):
        blocks = list(subscribe(relay.endpoint, since=0, timeout=PATIENCE))
    assert tape(profile).matches(blocks, 0, 300)
    assert relay.cuts >= 5


def test_gaps_are_exact_when_history_is_too_short():
    losses = {f"{kind}{lost}": (kind, lost) for kind in ("plain", "adaptive") for lost in (4, 256, 65536)}
    with (
        Publisher(ANY_PORT, list(losses), history=7.5 * SEGMENT / 360) as publisher,
        Relay(publisher.endpoint) as relay,
        Child("subscribe", relay.endpoint, "--from", 0, "--timeout", "inf") as child,
    ):
        for name, (profile, _) in losses.items():
            tape(profile).play(publisher.channels[name], 8)
        child.until(lambda: child.out.count("\n") == 8 * len(losses))
        with relay.down():
            for name, (profile, lost) in losses.items():
                tape(profile).play(publisher.channels[name], lost + 8, end=True)
        assert child.wait() == 0
        for name, (_, lost) in losses.items():
            lines = re.findall(rf"^{name}  (\d+):(\d+)  (sr|gap  .*)", child.out, re.M)
            expected = [(n, n + 1, "sr") for n in [*range(8), *range(lost + 8, lost + 16)]]
            expected.insert(8, (8, lost + 8, f"gap  {NOT_HELD}"))
            assert [(int(a) / SEGMENT, int(b) / SEGMENT, what) for a, b, what in lines] == expected
            assert publisher.channels[name].unserved >= lost * SEGMENT  # a dying link may be sent it too


@both_profiles
@pytest.mark.parametrize(("since", "first"), [(None, 10), (0, 0), (7.5, 5), (-4, 7), (-1e99, 0), (17, 12)])
def test_a_late_subscriber_starts_with_the_next_segment_or_where_it_asks(profile, since, first):
    with publishing(10, profile, end=False) as publisher:
        blocks = in_background(list, subscribe(publisher.endpoint, since=since))
        wait_until(lambda: publisher.roster.connected)
        tape(profile).play(publisher.channels["bed"], 5, end=True)
        assert tape(profile).matches(blocks.result(PATIENCE), first, 15)


def test_a_start_in_the_future_of_an_empty_adaptive_stream_is_no_gap():
    with publishing(0, "adaptive", end=False) as publisher, dealer(publisher.endpoint) as client:
        ask(client, ask="subscribe", since=2)
        assert msgpack.unpackb(client.recv_multipart()[1])["position"] == 0


def test_a_stream_that_opens_later_arrives_whole():
    with Publisher(ANY_PORT, ["bed"]) as publisher:
        assert list_streams(publisher.endpoint)[0].header is None
        blocks = in_background(list, subscribe(publisher.endpoint))
        wait_until(lambda: publisher.roster.connected)
        tape().play(publisher.channels["bed"], 5, end=True)
        assert tape().matches(blocks.result(PATIENCE), 0, 5)


def test_a_subscriber_that_reads_nothing_holds_up_no_other():
    with publishing(0, end=False) as publisher, dealer(publisher.endpoint, rcvhwm=1, rcvbuf=4096) as frozen:
        ask(frozen, ask="subscribe")
        channel = publisher.channels["bed"]
        tape().play(channel, 60_000, end=True)
        with subscriber.Subscriber([publisher.endpoint], wish=Request.subscription(since=0)) as other:
            assert sum(1 for arrival in other if arrival) == 60_002
        assert publisher.roster.lag(channel) > 0


def test_a_subscriber_that_waits_for_the_disk_holds_up_no_other():
    reading, release = threading.Event(), threading.Event()

    def backlog(start):
        reading.set()
        release.wait(PATIENCE)
        return iter(tape().messages(0, 8))

    with Publisher(ANY_PORT, ["bed"]) as publisher:
        publisher.channels["bed"].open(tape().header, 8 * SEGMENT, "timeline", backlog)
        tape().play(publisher.channels["bed"], 4, end=True)
        historian = in_background(list, subscribe(publisher.endpoint, since=0))
        assert reading.wait(PATIENCE)
        assert tape().matches(list(subscribe(publisher.endpoint, since=-5)), 8, 12)
        assert not historian.done()
        release.set()
        assert tape().matches(historian.result(PATIENCE), 0, 12)


@both_profiles
def test_holes_in_the_backlog_are_gaps(profile):
    held = tape(profile).messages(4, 8) + tape(profile).messages(12, 14)
    with Publisher(ANY_PORT, ["bed"]) as publisher:
        publisher.channels["bed"].open(tape(profile).header, 16 * SEGMENT, "timeline", lambda _: iter(held))
        tape(profile).play(publisher.channels["bed"], 4, end=True)
        blocks = list(subscribe(publisher.endpoint, since=0))
    assert gaps(blocks) == [(a * SEGMENT, b * SEGMENT, NOT_HELD) for a, b in [(0, 4), (8, 12), (14, 16)]]
    assert tape(profile).matches(blocks[-4:], 16, 20)


def test_bed1_never_receives_bed10():
    with Publisher(ANY_PORT, ["bed1", "bed10"]) as publisher:
        tape().play(publisher.channels["bed1"], 3, end=True)
        tape().play(publisher.channels["bed10"], 5, end=True)
        blocks = subscribe(publisher.endpoint, name="bed1", since=0)
        assert [block.stream for block in blocks] == ["bed1"] * 3
        with pytest.raises(LinkError, match="no stream 'bed'; choose from 'bed1', 'bed10'"):
            list(subscribe(publisher.endpoint, name="bed"))


@both_profiles
def test_a_restarted_publisher_is_a_gap_and_the_numbers_go_on(profile, caplog):
    endpoint = free_endpoint()
    with subscribe(endpoint, since=0, timeout=PATIENCE) as subscription:
        with publishing(6, end=False, bind=endpoint):
            blocks = list(islice(subscription, 6))
        with publishing(5, profile, bind=endpoint):
            blocks += subscription
    ((start, end, cause),) = gaps(blocks)
    assert (start, cause, len(blocks)) == (6 * SEGMENT, RESTARTED, 12)
    shifted = [type(block)(block.signal, block.start - end, block.counts) for block in blocks[7:]]
    assert tape(profile).matches(shifted, 0, 5)
    assert "has restarted" in caplog.text


def test_a_stream_that_had_ended_stays_ended_through_a_restart(caplog):
    endpoint = free_endpoint()
    with subscribe(endpoint, since=0, timeout=PATIENCE) as subscription:
        with Publisher(endpoint, ["short", "long"]) as publisher:
            tape().play(publisher.channels["short"], 2, end=True)
            tape().play(publisher.channels["long"], 5)
            assert len(list(islice(subscription, 7))) == 7
        with Publisher(endpoint, ["short", "long"]) as publisher:
            for channel in publisher.channels.values():
                tape().play(channel, 5, end=True)
            assert [block.stream for block in subscription] == ["long"] * 6
    assert "malformed" not in caplog.text


def test_heartbeats_tell_a_silent_source_from_a_dead_publisher(monkeypatch):
    monkeypatch.setattr("streamcoder.stream.peer.HEARTBEAT_SECONDS", 0.05)
    with publishing(1, end=False, lasting=True) as publisher, Relay(publisher.endpoint) as relay:
        blocks = in_background(list, subscribe(relay.endpoint, timeout=1.5))
        with dealer(publisher.endpoint) as client:
            ask(client, ask="subscribe")
            frames = [client.recv_multipart() for _ in range(50)]
        assert frames[-1] == protocol.notice("alive")
        assert not blocks.done()
        with relay.down(), pytest.raises(LinkError, match="went away before its streams ended"):
            blocks.result(PATIENCE)


def test_a_connection_that_falls_silent_is_made_anew(monkeypatch):
    monkeypatch.setattr("streamcoder.stream.peer.HEARTBEAT_SECONDS", PATIENCE)
    monkeypatch.setattr(connection, "OVERDUE", 0.1 - connection.USUAL_SILENCE)
    connections = []
    with (
        publishing(3, end=False) as publisher,
        Relay(publisher.endpoint, lambda: connections.append(1) or 10**9) as relay,
    ):
        blocks = in_background(list, subscribe(relay.endpoint, since=0, timeout=PATIENCE))
        wait_until(lambda: len(connections) > 2)
        monkeypatch.undo()
        tape().play(publisher.channels["bed"], 3, end=True)
        assert tape().matches(blocks.result(PATIENCE), 0, 6)


def test_a_stopped_daemon_ends_its_subscribers_with_a_notice(monkeypatch, caplog):
    monkeypatch.setattr(subscriber, "CLOSED_SERVICE", 0.2)
    with (
        publishing(3, end=False, lasting=True) as publisher,
        subscribe(publisher.endpoint, since=0) as blocks,
    ):
        assert tape().matches(list(islice(blocks, 3)), 0, 3)
        publisher.close(patience=2)
        assert list(blocks) == []
    assert "was stopped" in caplog.text


def test_one_subscriber_takes_many_endpoints():
    with publishing(3, name="a") as one, publishing(4, name="b") as two, publishing(4, name="b") as three:
        endpoints = one.endpoint, two.endpoint, three.endpoint
        names = [block.stream for block in subscribe(*endpoints, since=0)]
        assert [name.partition("@")[0] for name in sorted(names)] == ["a"] * 3 + ["b"] * 8
        assert len(set(names)) == 3
        assert tape().matches(list(subscribe(*endpoints, name="a", since=0)), 0, 3)
        with pytest.raises(LinkError, match="no publisher has a stream 'c'"):
            subscribe(*endpoints, name="c")


def test_a_publisher_that_fails_does_not_stop_the_others(caplog):
    blocks = []
    with publishing(2, end=False, name="a") as bad, publishing(2, end=False, name="b") as good:
        done = in_background(blocks.extend, subscribe(bad.endpoint, good.endpoint, since=0))
        wait_until(lambda: len(blocks) == 4)
        bad.close(patience=2)
        wait_until(lambda: "went away" in caplog.text)
        tape().play(good.channels["b"], 3, end=True)
        with pytest.raises(LinkError, match=f"{bad.endpoint} went away"):
            done.result(PATIENCE)
    assert tape().matches([block for block in blocks if block.stream == "b"], 0, 5)


def test_under_asyncio_a_cancelled_wait_loses_no_block():
    async def follow(publisher):
        async with subscribe(publisher.endpoint, since=0) as subscription:
            blocks = []
            for _ in range(12):
                waiting = asyncio.ensure_future(anext(aiter(subscription)))
                await asyncio.sleep(0.01)
                waiting.cancel()
                tape().play(publisher.channels["bed"], 1)
                await asyncio.wait([waiting])
                blocks.append(await anext(aiter(subscription)))
            tape().play(publisher.channels["bed"], 3, end=True)
            return blocks + [block async for block in subscription]

    with publishing(0, end=False) as publisher:
        assert tape().matches(asyncio.run(follow(publisher)), 0, 15)


def test_closing_from_another_thread_ends_the_iteration_and_frees_the_publisher():
    with publishing(1, end=False) as publisher:
        subscription = subscribe(publisher.endpoint)
        blocks = in_background(list, subscription)
        wait_until(lambda: publisher.roster.connected)
        subscription.close()
        assert blocks.result(PATIENCE) == []
        wait_until(lambda: not publisher.roster.connected)


@both_profiles
def test_a_subscriber_that_is_ahead_of_the_journal_keeps_the_timelines_numbers(profile):
    endpoint, header = free_endpoint(), tape(profile).header
    with subscribe(endpoint, since=0, timeout=PATIENCE) as subscription:
        with Publisher(endpoint, ["bed"]) as publisher:
            publisher.channels["bed"].open(header, 0, "timeline")
            tape(profile).play(publisher.channels["bed"], 6)
            blocks = list(islice(subscription, 6))
        with Publisher(endpoint, ["bed"]) as publisher:  # its journal took only two segments
            channel = publisher.channels["bed"]
            channel.open(header, 2 * SEGMENT, "timeline", lambda _: iter(()), downtime=6 * SEGMENT)
            channel.append(Gap(2 * SEGMENT, 6 * SEGMENT, "down"))
            tape(profile).play(channel, 4, end=True)
            blocks += subscription
    assert gaps(blocks) == [(6 * SEGMENT, 8 * SEGMENT, "down")]
    assert tape(profile).matches(blocks[7:], 8, 12)
