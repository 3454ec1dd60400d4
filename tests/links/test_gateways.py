"""Gateways and a hub, as real processes or threads, through links that break."""

import random
import resource
import signal
import socket
import time

import numpy as np
import pytest

from streamcoder import (
    LinkError,
    OutputError,
    PushSource,
    Settings,
    UsageError,
    encode,
    open_source,
    publish,
    read,
    subscribe,
)
from streamcoder.archive.timeline import journal_files
from streamcoder.codec import Gap
from streamcoder.stream.links import uplink
from tests.daemon.helpers import MONITORED, Ward, joined, journalled, receiver
from tests.links.helpers import Hub, gateway, recording, send, sending
from tests.processes import PATIENCE, Relay, free_endpoint, free_port, posix_only, wait_until
from tests.stream.helpers import gaps, in_background


def reload(daemon):
    before = daemon.log.count("reloaded")
    daemon.send(signal.SIGHUP)
    daemon.until(lambda: daemon.log.count("reloaded") > before)


def spooled(folder):
    """The samples that a spool has reached."""
    files = journal_files(folder / "bed")
    return len(read(files[-1].path)) + files[-1].first if files else 0


def test_a_hub_journals_monitors_and_republishes_the_very_messages(tmp_path, data):
    record = data / "mitdb/208"
    archive = tmp_path / "208.ecgz"
    encode(record, archive)
    hub = Hub(tmp_path / "hub", keys=["gw"], monitor=MONITORED)
    with hub.running() as daemon:
        everything = in_background(list, subscribe(hub.endpoint, annotations=True))
        daemon.until(lambda: hub.metric("subscribers"))
        send(archive, hub.port, tmp_path / "spool", Settings(), **hub.keys_of("gw"))

        original, blocks = read(archive), everything.result(PATIENCE)
        assert np.array_equal(joined(blocks), original.counts)
        assert sum((block.annotations for block in blocks), ()) == original.annotations
        stored = hub.stored()
        assert np.array_equal(stored.counts, original.counts)
        assert stored.annotations == original.annotations
        daemon.until(lambda: hub.events() and hub.tile()["ended"])
        assert hub.health()["streams"] == {"bed": "ended"}
    assert journal_files(tmp_path / "spool/bed") == []
    assert not (tmp_path / "spool/bed").stat().st_mode & 0o077


def test_a_gateway_codes_adaptively_and_keeps_gaps_clock_and_annotations(tmp_path):
    hub = Hub(tmp_path / "hub")
    counts = read("sim:?seconds=6").counts[:, :1]
    source = PushSource(360, ["II"])
    with hub.running():
        done = in_background(send, source, hub.port, tmp_path / "spool")
        source.push(counts[:1000])
        source.annotate("button", "dizzy")
        source.skip(700)
        source.push(counts[1000:])
        source.close()
        done.result(PATIENCE)
        with open_source(hub.journal / "bed") as journal:
            assert journal.archive.header.profile == "adaptive"
            blocks = list(journal)
    assert gaps(blocks) == [(1000, 1700, "skipped by the sender")]
    assert [one.text for block in blocks for one in block.annotations] == ["dizzy"]
    assert abs(blocks[0].signal.time_of(0).timestamp() - time.time()) < PATIENCE


@posix_only
def test_after_an_outage_and_kills_at_both_ends_every_sample_arrives_once(tmp_path):
    path, counts = recording(tmp_path, 3000)
    hub, spool = Hub(tmp_path / "hub", monitor=MONITORED, journal={"rotate": 400}), tmp_path / "spool"
    with gateway(path, hub.port, spool, "--speed", 300) as first:  # with no hub at all
        first.until(lambda: len(journal_files(spool / "bed")) > 2)

    with gateway(path, hub.port, spool, "--speed", 200) as second:
        for samples in (100_000, 200_000):
            with hub.running() as daemon:
                daemon.until(lambda samples=samples: hub.metric("samples_total") > samples)
        assert second.process.poll() is None

    with hub.running(), gateway(path, hub.port, spool, "--speed", "max") as third:
        assert third.wait() == 0
        assert np.array_equal(hub.stored().counts, counts)
        assert len({file.timeline for file in journal_files(hub.journal / "bed")}) == 1
        # Each restart costs the monitor the few beats that it had yet to report, and no more.
        beats = [
            one.sample for one in subscribe(hub.endpoint, since=0, findings=True) if hasattr(one, "label")
        ]
        assert len(beats) == len(set(beats)) and np.diff(beats).max() < 15 * 360


def test_a_link_that_is_cut_at_any_byte(tmp_path, monkeypatch):
    monkeypatch.setattr(uplink, "LONGEST_PAUSE", 0.05)
    monkeypatch.setattr(uplink, "FIRST_PAUSE", 0.05)
    path, counts = recording(tmp_path, 200)
    hub, chance = Hub(tmp_path / "hub", keys=["gw"]), random.Random(1)
    with hub.running(), Relay(hub.port, lambda: chance.randrange(1, 9000), upward=True) as relay:
        send(path, relay.endpoint, tmp_path / "spool", **hub.keys_of("gw"))
        assert relay.cuts > 5
        assert np.array_equal(hub.stored().counts, counts)


def test_a_subscriber_goes_on_through_a_restart_of_the_hub(tmp_path):
    path, counts = recording(tmp_path, 400)
    hub = Hub(tmp_path / "hub")
    with sending(path, hub.port, tmp_path / "spool", speed=60) as done:
        with hub.running() as daemon:
            daemon.until(lambda: hub.metric("samples_total"))
            blocks = in_background(list, subscribe(hub.endpoint, name="bed", since=0))
            daemon.until(lambda: hub.metric("subscribers"))
        with hub.running():
            done.result(PATIENCE)
            assert np.array_equal(joined(blocks.result(PATIENCE)), counts)

    # Without its gateway, a restarted hub still has the stream, and knows that it has ended.
    with hub.running():
        assert np.array_equal(joined(list(subscribe(hub.endpoint, since=0))), counts)
        assert hub.health() == {"ok": True, "problems": [], "streams": {"bed": "ended"}, "reload_error": None}


@posix_only
def test_while_the_hubs_disk_is_full_it_goes_on_live_and_then_fills_its_journal(tmp_path):
    path, counts = recording(tmp_path, 600)
    hub = Hub(tmp_path / "hub")
    with hub.running() as daemon:
        limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (30_000, limits[1]))
        with sending(path, hub.port, tmp_path / "spool", speed=150) as done:
            daemon.until(lambda: hub.metric("samples_total") == len(counts))
            assert "bed: the journal cannot be written" in hub.health()["problems"]
            assert not done.done() and len(hub.stored()) < len(counts) / 2

            resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
            done.result(PATIENCE)
        assert np.array_equal(hub.stored().counts, counts)


@posix_only
def test_a_recording_stops_when_its_spool_is_full_and_goes_on_later(tmp_path):
    path, counts = recording(tmp_path, 200)
    hub, spool = Hub(tmp_path / "hub"), tmp_path / "spool"
    with hub.running():
        with gateway(path, hub.port, spool, "--speed", 30) as first:
            first.until(lambda: journal_files(spool / "bed"))
            resource.prlimit(first.process.pid, resource.RLIMIT_FSIZE, (15_000, 15_000))
            assert first.wait() == 1
            assert "make room, and run this again" in first.log
        send(path, hub.port, spool)
        assert np.array_equal(hub.stored().counts, counts)


def test_a_device_goes_on_after_a_gap_and_another_recording_in_a_new_timeline(tmp_path):
    hub, spool = Hub(tmp_path / "hub"), tmp_path / "spool"
    reached = 0
    for _ in range(2):  # the hub is away
        with sending("sim", hub.port, spool, speed=50):
            wait_until(lambda reached=reached: spooled(spool) > reached + 3000)
        reached = spooled(spool)
    path, counts = recording(tmp_path, 20, seed=5)
    with hub.running():
        send(path, hub.port, spool)
    old, new = journal_files(hub.journal / "bed")
    assert len(read(old.path)) == reached
    assert [one.cause for one in journalled(hub, "bed") if isinstance(one, Gap)] == [
        "the gateway was not running"
    ]
    assert np.array_equal(read(new.path).counts, counts)


def test_two_gateways_cannot_share_a_spool(tmp_path):
    endpoint = free_endpoint()
    with sending("sim", endpoint, tmp_path, speed=20):
        wait_until(lambda: spooled(tmp_path))
        with pytest.raises(OutputError, match="another gateway is writing"):
            send("sim", endpoint, tmp_path)


def test_a_gateway_backs_off_with_jitter(tmp_path):
    tries = []
    with socket.create_server(("127.0.0.1", 0)) as rude:
        rude.settimeout(PATIENCE)
        with sending("sim", f"tcp://127.0.0.1:{rude.getsockname()[1]}", tmp_path, speed=1):
            while len(tries) < 6:
                rude.accept()[0].close()
                tries.append(time.monotonic())
    least = uplink.FIRST_PAUSE / 2 * 2.0 ** np.arange(5)
    assert np.all(np.diff(tries) >= least)


def test_the_hub_tells_a_silent_device_from_a_lost_link_and_an_old_alarm_from_a_present_one(tmp_path):
    port = free_port()
    hub = Hub(
        tmp_path / "hub", monitor=MONITORED | {"fast": 50}, alerts={"webhook": f"http://127.0.0.1:{port}"}
    )
    counts = read("sim:?seconds=40").counts[:, :1]
    quiet, cut = (PushSource(360, ["II"]) for _ in "ab")

    def alerts(stream, kind):
        return [one.event for one in posts if (one.event["stream"], one.event["kind"]) == (stream, kind)]

    with (
        receiver(port) as posts,
        hub.running() as daemon,
        Relay(hub.port) as relay,
        sending(quiet, hub.port, tmp_path, name="quiet"),
        sending(cut, relay.endpoint, tmp_path, name="cut"),
    ):
        for source in (quiet, cut):
            source.push(counts[:1000])
        daemon.until(lambda: hub.metric("samples_total") == 2000)
        with relay.down():
            cut.push(counts[1000:14000])  # whole segments, since a rest would be sent, and dated, later
            daemon.until(lambda: alerts("quiet", "stale") and alerts("cut", "stale"))
            assert (
                alerts("quiet", "stale")[0]["evidence"]["cause"] == "the link is up, and the device is silent"
            )
            assert alerts("cut", "stale")[0]["evidence"]["cause"] == "the link to the gateway is lost"
            assert [hub.tile(name)["link"] for name in ("quiet", "cut")] == ["up", "lost"]
            assert [hub.metric("link_up", stream=name) for name in ("quiet", "cut")] == [1, 0]
            assert hub.health()["problems"] == ["cut: the link to the gateway is lost"]
            time.sleep(1)
        [fast, *_] = daemon.until(lambda: alerts("cut", "fast"))
        assert fast["behind"] > 5
        assert hub.metric("behind_seconds", stream="cut") > 5 and hub.tile("cut")["behind"] > 5
        assert hub.metric("behind_seconds", stream="quiet") == 0
        assert hub.metric("gateways") == 2


@posix_only
def test_keys_and_names(tmp_path):
    hub = Hub(tmp_path / "hub", {"name": "own", "source": "sim"}, keys=["first", "second", "third"])
    hub.configure({"name": "own", "source": "sim"}, keys=["first", "second"])

    def refusal(key, name, spool="other"):
        with pytest.raises(LinkError) as raised:
            send("sim", hub.port, tmp_path / spool, name=name, speed=1, **hub.keys_of(key))
        return str(raised.value)

    with (
        hub.running() as daemon,
        sending("sim", hub.port, tmp_path / "first", speed=5, **hub.keys_of("first")),
    ):
        daemon.until(lambda: hub.metric("samples_total", stream="bed"))
        assert "does not allow your key" in refusal("third", "new")
        assert "another gateway is sending" in refusal("first", "bed")
        assert "another gateway is sending" in refusal("second", "bed")
        assert "codes a stream of this name itself" in refusal("second", "own")
        assert hub.metric("gap_samples_total") == hub.metric("source_failures_total") == 0

    with hub.running() as daemon:
        assert "belongs to another gateway's key" in refusal("second", "bed")
        with (
            sending("sim", hub.port, tmp_path / "first", speed=5, **hub.keys_of("first")) as revoked,
            sending("sim", hub.port, tmp_path, name="kept", speed=5, **hub.keys_of("second")) as kept,
        ):
            daemon.until(lambda: hub.metric("link_up") == 2)
            hub.configure({"name": "own", "source": "sim"}, keys=["second"])
            reload(daemon)
            with pytest.raises(LinkError, match="your key is no longer allowed"):
                revoked.result(PATIENCE)
            daemon.until(lambda: hub.health()["streams"] == {"own": "running", "kept": "running"})
            assert not kept.done()
        assert len(hub.stored())


def test_each_port_says_whom_it_is_for(tmp_path):
    hub = Hub(tmp_path / "hub")
    with hub.running():
        with pytest.raises(LinkError, match=r"a gateway connects to a hub's \[gateways\]"):
            send("sim", hub.endpoint, tmp_path, speed=1)
        with pytest.raises(LinkError, match="this port is for gateways"):
            list(subscribe(hub.port))
        with pytest.raises(UsageError, match=r"is a publisher.*\[\[feed\]\]"):
            open_source(hub.endpoint, rate=360)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"connect": "tcp://192.0.2.1:5557"}, "anyone on the way could listen"),
        ({"connect": "tcp://127.0.0.1:5557", "key": "a.key_secret"}, "needs both"),
        ({"connect": "tcp://127.0.0.1:5557", "wait_for": 1}, "no subscribers of its own"),
        ({"connect": "tcp://127.0.0.1:5557", "bind": "tcp://127.0.0.1:*"}, "give either"),
        ({"bind": "tcp://127.0.0.1:*", "spool": "here"}, "are for a gateway"),
        ({}, "give either"),
    ],
)
def test_mistakes_are_refused_before_anything_is_dialled(options, words):
    with pytest.raises(UsageError, match=words):
        publish("sim", **options)


@posix_only
@pytest.mark.parametrize("journal", [None, {"max_megabytes": 0.02}])
def test_a_daemon_as_a_gateway_deletes_nothing_before_the_hub_has_it(tmp_path, journal):
    path, counts = recording(tmp_path, 900)
    hub = Hub(tmp_path / "hub")
    streams = [{"name": name, "source": str(path), "speed": "max", "max_error": 0} for name in ("bed", "two")]
    link = {"bind": None, "connect": hub.port, "spool": None if journal else "journal"}
    ward = Ward(tmp_path, *streams, publish=link, journal=journal and journal | {"flush": 0.1})
    with ward.serve() as daemon:
        daemon.until(lambda: set(ward.health().get("streams", {}).values()) == {"ended"})
        assert ward.health()["problems"] == [f"{hub.port} cannot be reached"]
        time.sleep(0.3)
        assert len(journal_files(ward.journal / "bed")) > 2

        with hub.running():
            daemon.until(lambda: hub.health()["streams"] == {"bed": "ended", "two": "ended"})
            daemon.until(lambda: len(journal_files(ward.journal / "bed")) <= 4 - 3 * (not journal))
            daemon.until(lambda: (ward.metric("hub_up"), ward.metric("undelivered_seconds")) == (1, 0))
            for name in ("bed", "two"):
                assert np.array_equal(hub.stored(name).counts, counts)
            with open_source(hub.journal / "bed") as stored:
                assert stored.archive.header.profile == "adaptive"


def test_what_a_journal_held_before_it_was_a_gateways_is_not_sent(tmp_path):
    hub = Hub(tmp_path / "hub")
    stream = {"name": "bed", "source": "sim:?seconds=10", "speed": 50, "profile": "adaptive"}
    ward = Ward(tmp_path, stream)
    with ward.serve() as daemon:
        daemon.says("has ended")
    ward.configure(stream, publish={"connect": hub.port})
    with hub.running() as running, ward.serve():
        running.says("has ended")
    assert [file.first for file in journal_files(hub.journal / "bed")] == [3600]
