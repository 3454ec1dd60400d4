"""Stays that a gateway begins, and those that a hub begins for a stream that it does not code."""

import random
import resource
import signal
from itertools import cycle, groupby

import numpy as np
import pytest

from streamcoder import Block, PushSource, Settings, open_source, read, subscribe
from streamcoder.codec import Cutter, Decoder, Encoder, Gap, is_restart
from streamcoder.codec.cutting import AfterCut, Cut
from tests.daemon.helpers import MONITORED, Ward, joined, journalled
from tests.links.helpers import Cluster, Hub, recording, send, sending
from tests.processes import PATIENCE, Relay, posix_only
from tests.stream.helpers import in_background

LOSSY = Settings(profile="adaptive", restart=30)


def messages_of(block, settings=LOSSY):
    header = settings.header(block.signal, live=True)
    encoder = Encoder(header)
    return header, [one for piece in Cutter(block.signal, 500).cut([block]) for one in encoder.encode(piece)]


def decoded(header, messages):
    decoder = Decoder(header)
    return joined([block for message in messages for block in decoder.decode(message)])


def held(daemon, stream="bed"):
    """The samples of each stay that has any."""
    ids = [stay["id"] for stay in daemon.stays(stream) if stay["held"]]
    return [read(open_source(daemon.journal / stream, stay=stay)).counts for stay in ids]


def arrives(daemon, hub, seconds=10):
    before = daemon.until(lambda: hub.metric("samples_total"))
    daemon.until(lambda: hub.metric("samples_total") >= before + seconds * 360)


@pytest.mark.parametrize("seed", range(4))
def test_after_a_cut_anywhere_the_samples_are_the_same_and_need_nothing_before(seed):
    header, messages = messages_of(read("sim:?seconds=100"))
    index = random.Random(seed).randrange(1, 40)
    start = messages[index].start
    lead_in = max(one.start for one in messages[: index + 1] if is_restart(one))
    cut = Cut.at(header, start, lead_in, None)
    after = AfterCut(header, cut)
    own = [one for message in messages for one in after.take(message)]
    assert own[0].start == 0 and np.array_equal(decoded(header, own), decoded(header, messages)[start:])
    assert [one.payload for one in own[21:]] == [one.payload for one in messages[index + 21 :]]

    # Whatever is asked for again comes out the same.
    again = after.needed_from(start + 500)
    repeated = [one for message in messages if message.start >= again for one in after.take(message)]
    assert repeated == own[-len(repeated) :] and repeated[0].start <= 500
    assert after.take(Gap(100 * 360, 7, "why")) == [Gap(100 * 360 - start, 7, "why")]


@pytest.mark.parametrize("way", ["hub", "broker"])
def test_admissions_at_a_hub_cut_the_stream_and_change_no_sample_even_if_it_is_killed(tmp_path, way):
    # A recording could end before a slow hub has admitted, so segments are pushed for as long as it takes.
    source, pushed = PushSource(360, ["II", "V1"], "uV", PATIENCE), []
    segments = cycle(np.split(5 * read("sim:?seconds=250").counts, 180))

    def push_until(daemon, condition):
        def push_and_ask():
            pushed.append(next(segments))
            source.push(pushed[-1])
            return condition()

        daemon.until(push_and_ask)

    with Cluster(tmp_path) as broker:
        hub = Hub(tmp_path / "hub", monitor=MONITORED, feeds=[{"source": broker.url}])
        endpoint = hub.port if way == "hub" else broker.url
        with sending(source, endpoint, tmp_path / "spool", LOSSY, speed=1) as done:
            for subject in "AB":
                with hub.running() as daemon:
                    push_until(daemon, lambda: hub.metric("samples_total") >= 10 * 360)
                    admitted = hub.post("admit", stream="bed", subject=subject)
                    push_until(daemon, lambda: hub.stays()[-1]["held"])
                    live = in_background(next, iter(subscribe(hub.endpoint)))
                    push_until(daemon, live.done)
                    assert live.result().stay == admitted["id"]
                    daemon.stop(signal.SIGKILL)
            with hub.running() as daemon:
                push_until(daemon, lambda: hub.metric("samples_total") >= 10 * 360)
                source.close()
                done.result(PATIENCE)
                daemon.until(lambda: hub.health()["streams"] == {"bed": "ended"})
                expected = decoded(*messages_of(Block(source.signal, 0, np.concatenate(pushed))))
                assert [stay["subject"] for stay in hub.stays()] == [None, "A", "B"]
                assert np.array_equal(np.concatenate(held(hub)), expected)
                assert np.array_equal(joined(list(subscribe(hub.endpoint, since=0))), held(hub)[-1])


def test_what_a_gateway_took_before_an_admission_is_the_last_subjects_however_late_it_comes(tmp_path):
    hub = Hub(tmp_path / "hub", monitor=MONITORED)
    with (
        hub.running() as daemon,
        Relay(hub.port) as relay,
        sending("sim", relay.endpoint, tmp_path / "spool", speed=10),
    ):
        arrives(daemon, hub)
        with relay.down():
            daemon.until(lambda: not hub.metric("link_up"))
            arrived = len(held(hub)[0])
            daemon.until(lambda: len(read(tmp_path / "spool/bed")) > arrived + 3600)
            taken = len(read(tmp_path / "spool/bed"))
            hub.post("admit", stream="bed", subject="B")
            tile = hub.tile()
            assert (tile["subject"], tile["link"], tile["events"]) == (
                "B",
                "lost",
                [],
            ) and "segments" not in tile
        daemon.until(lambda: len(held(hub)) == 2)
        first, second = held(hub)
        assert taken <= len(first) < taken + 3 * 3600
        assert np.array_equal(second[:500], read("sim", end=len(first) / 360 + 2).counts[len(first) :][:500])


def test_a_stay_can_be_deleted_while_its_gateway_is_away_and_its_backlog_is_kept_apart(tmp_path):
    hub = Hub(tmp_path / "hub", monitor=MONITORED)
    with (
        hub.running() as daemon,
        Relay(hub.port) as relay,
        sending("sim", relay.endpoint, tmp_path / "spool", speed=10),
    ):
        arrives(daemon, hub)
        with relay.down():
            daemon.until(lambda: not hub.metric("link_up"))
            deleted = len(held(hub)[0])
            daemon.until(lambda: len(read(tmp_path / "spool/bed")) > deleted + 1000)
            hub.post("admit", stream="bed", subject="B")
            hub.post("delete", stream="bed", stay=hub.stays()[0]["id"])
            assert held(hub) == []
        daemon.until(lambda: len(held(hub)) == 2)
        assert [stay["subject"] for stay in hub.stays()] == [None, "B"]
        rest = np.concatenate(held(hub))
    assert np.array_equal(rest, read("sim", end=(deleted + len(rest)) / 360).counts[deleted:])


@posix_only
def test_a_cut_waits_while_the_disk_is_full(tmp_path):
    hub = Hub(tmp_path / "hub")
    with (
        hub.running() as daemon,
        Relay(hub.port) as relay,
        sending("sim", relay.endpoint, tmp_path / "spool", speed=10),
    ):
        arrives(daemon, hub)
        limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
        with relay.down():
            daemon.until(lambda: not hub.metric("link_up"))
            hub.post("admit", stream="bed", subject="B")
            resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
        daemon.until(lambda: hub.metric("journal_errors_total"))
        assert hub.get("/api/discharge", b'{"stream": "bed"}')[0] == 503
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
        daemon.until(lambda: len(held(hub)) == 2)
        whole = np.concatenate(held(hub))
    assert np.array_equal(whole, read("sim", end=len(whole) / 360).counts)


def test_a_gateways_stays_reach_the_hub_and_its_feed_and_the_subject_only_the_hub(tmp_path):
    hub = Hub(tmp_path / "hub", monitor=MONITORED)
    for name in ("gateway", "fed"):
        (tmp_path / name).mkdir()
    bed = {"name": "bed", "source": "sim", "speed": 20}
    gateway = Ward(tmp_path / "gateway", bed, publish={"connect": hub.port})
    items = []
    with hub.running() as daemon, Relay(hub.endpoint) as relay:
        fed = Ward(tmp_path / "fed", feeds=[{"source": relay.endpoint}])
        with subscribe(hub.endpoint, findings=True) as live, fed.serve() as second:
            in_background(items.extend, live)
            second.until(lambda: hub.metric("subscribers") == 2)
            with gateway.serve() as first:
                arrives(second, fed)
                with relay.down():
                    for subject in "AB":
                        gateway.post("admit", stream="bed", subject=subject)
                        arrives(first, gateway)
                ids = [stay["id"] for stay in gateway.stays()]
                assert first.stop() == 0
            daemon.until(
                lambda: journalled(fed, "bed") == journalled(hub, "bed") == journalled(gateway, "bed")
            )
            assert [(stay["id"], stay["subject"]) for stay in hub.stays()] == [
                *zip(ids, [None, "A", "B"], strict=True)
            ]
            assert [(stay["id"], stay["subject"]) for stay in fed.stays()] == [(stay, None) for stay in ids]
    assert [stay for stay, _ in groupby(item.stay for item in items[:])] == ids


def test_publish_keeps_its_stay_for_the_same_source_and_begins_one_for_another(tmp_path):
    hub = Hub(tmp_path / "hub")
    with hub.running() as daemon:
        for source, count in [("sim", 1), ("sim", 1), ("sim:?seed=2", 2)]:
            before = hub.metric("samples_total")
            with sending(source, hub.port, tmp_path, speed=20):
                daemon.until(lambda before=before: hub.metric("samples_total") > before + 3600)
            assert len(hub.stays()) == count
        send(recording(tmp_path, 5)[0], hub.port, tmp_path)
        assert len(hub.stays()) == 3 and len(hub.stored()) == 5 * 360
