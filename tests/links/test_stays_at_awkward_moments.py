"""Admissions and deletions while a link is down, a device is silent, or the monitor is behind."""

import json
import sqlite3
from contextlib import closing, contextmanager

import numpy as np
import pytest

from streamcoder import decode, read
from tests.daemon.helpers import MONITORED, Ward
from tests.daemon.test_stays import device
from tests.links.helpers import Cluster, Hub, recording, send, sending
from tests.links.test_stays_through_links import arrives, held
from tests.processes import Child, Relay, free_endpoint

WITH_HELD_MONITOR = """
import os, sys, time
from streamcoder.cli import run
from streamcoder.monitor.watcher import Watcher

def take(self, step, take=Watcher.take):
    while os.path.exists(sys.argv[2]):
        time.sleep(0.05)
    return take(self, step)

Watcher.take = take
sys.exit(run(["serve", sys.argv[1]]))
"""


def status_of(ward, route, **fields):
    return ward.get(f"/api/{route}", json.dumps({"stream": "bed"} | fields).encode())[0]


@contextmanager
def with_held_monitor(ward):
    """The daemon, and a function that lets its monitor begin."""
    brake = ward.path.with_name("brake")
    brake.touch()
    with Child(ward.path, brake, program=("-c", WITH_HELD_MONITOR)) as daemon:
        daemon.says("publishing")
        yield daemon, brake.unlink


def test_the_backlog_of_a_deleted_stay_and_its_notes_never_go_to_the_subject_before(tmp_path):
    hub = Hub(tmp_path / "hub")
    spool = tmp_path / "spool"
    with hub.running() as daemon, Relay(hub.port) as relay, sending("sim", relay.endpoint, spool, speed=10):
        arrives(daemon, hub)
        with relay.down():
            daemon.until(lambda: not hub.metric("link_up"))
            deleted = hub.post("admit", stream="bed", subject="B")
            admitted_at = len(read(spool / "bed"))
            assert status_of(hub, "annotations", label="N", text="chest pain") == 409
            daemon.until(lambda: len(read(spool / "bed")) > admitted_at + 5 * 3600)
            hub.post("discharge", stream="bed")
            hub.post("delete", stream="bed", stay=deleted["id"])
            assert len(hub.stays()) == 2
        daemon.until(lambda: hub.stays()[-1]["held"])
        assert [stay["subject"] for stay in hub.stays()] == [None] * 3
        assert len(held(hub)[0]) < admitted_at + 3 * 3600


def test_the_later_admission_counts_and_a_silent_gateway_can_delete_what_is_delivered(tmp_path):
    hub = Hub(tmp_path / "hub")
    with device() as (table, deliver), hub.running() as daemon:
        gateway = Ward(tmp_path, table, publish={"connect": hub.port})
        with gateway.serve() as second:
            deliver(1, 500)
            daemon.until(lambda: hub.metric("samples_total"))
            [first] = gateway.stays()
            hub.post("admit", stream="bed", subject="B")
            gateway.post("admit", stream="bed", subject="C")
            second.until(lambda: status_of(gateway, "delete", stay=first["id"]) == 200)
            deliver(3, 750)
            daemon.until(lambda: hub.stays()[-1]["held"] and len(hub.stays()) == 3)
            assert [stay["subject"] for stay in hub.stays()] == [None, "B", "C"]
            assert set(daemon.until(lambda: held(hub)[-1][:, 0].tolist())) == {3}


def test_deleted_stays_do_not_come_back_from_a_broker_and_the_bed_outlasts_a_restart(tmp_path):
    with Cluster(tmp_path) as broker:
        hub = Hub(tmp_path / "hub", feeds=[{"source": broker.url}])
        with hub.running() as daemon:
            for seed in (1, 2):
                with sending(f"sim:?seed={seed}", broker.url, tmp_path / "spool", speed=10):
                    arrives(daemon, hub)
            ids = [stay["id"] for stay in hub.stays()]
            hub.post("admit", stream="bed", subject="B")
            for stay in ids:
                hub.post("delete", stream="bed", stay=stay)
            assert daemon.stop() == 0
        with hub.running() as daemon:
            daemon.until(lambda: "bed" in hub.health()["streams"])
            with sending("sim:?seed=3", broker.url, tmp_path / "spool", speed=10):
                daemon.until(lambda: hub.stays()[-1]["held"])
            assert not {stay["id"] for stay in hub.stays()} & set(ids)
            assert not any(
                np.array_equal(one[:500], read("sim:?seed=1", end=2).counts[:500]) for one in held(hub)
            )


def test_a_gateway_whose_last_stay_was_deleted_while_it_was_revoked_can_come_back(tmp_path):
    hub = Hub(tmp_path / "hub", keys=["one", "other"])
    with hub.running() as daemon:
        with sending("sim", hub.port, tmp_path / "spool", speed=10, **hub.keys_of("one")):
            arrives(daemon, hub)
        hub.reload(keys=["other"])
        [deleted] = hub.stays()
        hub.post("delete", stream="bed", stay=deleted["id"])
        assert hub.stays() == []
        hub.reload(keys=["one", "other"])
        with sending("sim", hub.port, tmp_path / "spool", speed=10, **hub.keys_of("one")):
            [stay] = daemon.until(hub.stays)
        assert stay["id"] != deleted["id"]


def test_a_monitor_that_is_behind_finishes_its_stay_which_cannot_be_deleted_until_then(tmp_path, data):
    decode(data / "cudb/cu01", tmp_path / "vf.hea", 190, 240)
    hub = Hub(tmp_path / "hub", monitor=MONITORED)
    with with_held_monitor(hub) as (daemon, release):
        send(tmp_path / "vf.hea", hub.port, tmp_path / "spool")
        with sending("sim", hub.port, tmp_path / "spool", speed=10):
            daemon.until(lambda: len(held(hub)) == 2)
            first = hub.stays()[0]["id"]
            assert status_of(hub, "delete", stay=first) == 409
            release()
            daemon.until(lambda: "vf" in [event["kind"] for event in hub.events(stay=first)])
            daemon.until(lambda: status_of(hub, "delete", stay=first) == 200)
            assert hub.events(stay=first) == []


def test_an_alarm_that_nobody_has_seen_outlasts_its_samples(tmp_path, data):
    def stored_events():
        with closing(sqlite3.connect(ward.journal / "findings.sqlite")) as database:
            return dict(database.execute("SELECT kind, key FROM events"))

    decode(data / "cudb/cu01", tmp_path / "vf.hea", 190, 246)
    tables = {"monitor": MONITORED, "journal": {"max_megabytes": 0.1, "flush": 0.2}}
    ward = Ward(tmp_path, {"name": "bed", "speed": "max", "source": "vf.hea"}, **tables)
    with ward.serve() as daemon:
        daemon.says("has ended")
        [first] = ward.stays()
        ward.reload({"name": "bed", "speed": 100, "source": "sim"}, **tables)
        daemon.until(lambda: first["id"] not in [stay["id"] for stay in ward.stays()])
        daemon.until(lambda: "shape" not in stored_events())
        ward.post("acknowledge", id=stored_events()["vf"])
        daemon.until(lambda: "vf" not in stored_events())


def test_a_silence_after_a_hubs_restart_lies_at_the_outage_and_ends_with_it(tmp_path):
    hub = Hub(tmp_path / "hub", monitor=MONITORED | {"stale": 2})
    with hub.running() as daemon:
        with sending("sim", hub.port, tmp_path / "spool", speed=10):
            arrives(daemon, hub)
        assert daemon.stop() == 0
    watched = len(hub.stored())
    with hub.running() as daemon:
        daemon.until(lambda: hub.metric("events_total", kind="stale"))
        [shown] = daemon.until(lambda: [one for one in hub.tile()["events"] if one["end"] is None])
        assert shown["start"] == pytest.approx(watched / 360, abs=0.01)  # in seconds
        with sending("sim", hub.port, tmp_path / "spool", speed=10):
            arrives(daemon, hub, 20)
            spans = [(event["start"], event["end"]) for event in hub.events() if event["kind"] == "stale"]
            assert (watched, watched) in spans and all(start == end for start, end in spans)
            assert all(event["end"] is not None for event in hub.tile()["events"] if event["kind"] == "stale")


def test_a_recording_sent_again_is_another_stay_and_a_stream_can_be_retired(tmp_path):
    hub = Hub(tmp_path / "hub")
    path, counts = recording(tmp_path, 5)
    with hub.running():
        for _ in range(2):
            send(path, hub.port, tmp_path / "spool")
        assert [len(one) for one in held(hub)] == [len(counts)] * 2
        (hub.journal / "bed/origin.json").unlink()
        hub.reload()
        assert hub.health()["streams"] == {} and len(held(hub)) == 2


def test_a_gateway_tells_of_a_backlog_for_another_address_and_of_a_port_that_is_no_hubs(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    hub = Hub(tmp_path / "hub")
    with Child("publish", "sim", "--connect", free_endpoint(), "--speed", 10) as mistyped:
        mistyped.until(lambda: list(tmp_path.glob("streamcoder/spool/*/*/*.ecgz")))
    with hub.running(), Child("publish", "sim", "--connect", hub.url.replace("http", "tcp")) as gateway:
        assert gateway.wait() == 1
        assert "waits for another address" in gateway.log and "no hub's port" in gateway.log
