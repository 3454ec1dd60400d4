"""Stays in a daemon that codes its own streams: when one begins, and that nothing joins two."""

import json
import signal
import socket
import sqlite3
import threading
import time
from contextlib import closing, contextmanager
from datetime import datetime
from itertools import groupby

import numpy as np
import pytest

from streamcoder import Block, DataError, UsageError, decode, open_archive, open_source, read, subscribe
from streamcoder.cli import run
from tests.daemon.helpers import MONITORED, Ward, joined
from tests.processes import PATIENCE, Child, Relay, posix_only
from tests.stream.helpers import in_background

BED = {"name": "bed", "source": "sim", "speed": 20, "max_error": 0}
SUBJECT = '=Zoë <b>"O\'Hara"</b>'


def by_stay(blocks):
    return {stay: list(own) for stay, own in groupby(blocks[:], lambda block: block.stay)}


def samples_of(ward, stay):
    return read(open_source(ward.journal / "bed", stay=stay)).counts


def plays_on(daemon, ward, seconds=5):
    before = daemon.until(lambda: ward.metric("samples_total"))
    daemon.until(lambda: ward.metric("samples_total") >= before + seconds * 360)


@pytest.mark.parametrize("profile", ["plain", "adaptive"])
def test_each_sample_is_in_one_stay_with_its_own_numbers_clock_and_findings(tmp_path, profile):
    ward = Ward(tmp_path, BED | {"profile": profile}, monitor=MONITORED)
    items = []
    with ward.serve() as daemon, subscribe(ward.endpoint, since=0, findings=True, timeout=PATIENCE) as live:
        following = in_background(items.extend, live)
        daemon.until(lambda: items)
        plays_on(daemon, ward)
        admitted = ward.post("admit", stream="bed", subject=SUBJECT)
        plays_on(daemon, ward, 10)
        ward.post("discharge", stream="bed")
        plays_on(daemon, ward)
        stays = ward.stays()
        assert ward.metric("gap_samples_total") == 0 and "Hara" not in ward.get("/metrics")[1]
        live.close()
        following.result(PATIENCE)
        assert daemon.stop() == 0 and "Hara" not in daemon.log

    ids = [stay["id"] for stay in stays]
    assert [stay["subject"] for stay in stays] == [None, SUBJECT, None] and ids[1] == admitted["id"]
    assert [stay["end"] for stay in stays] == [stays[1]["start"], stays[2]["start"], None]
    stored = [samples_of(ward, stay) for stay in ids]
    whole = np.concatenate(stored)
    assert np.array_equal(whole, read("sim", end=len(whole) / 360).counts)
    assert np.array_equal(read(ward.journal / "bed").counts, stored[-1])

    assert list(by_stay(items)) == ids
    received = by_stay([item for item in items if isinstance(item, Block)])
    for stay, counts in zip(stays[:2], stored, strict=False):
        blocks = received[stay["id"]]
        assert blocks[0].start == 0 and np.array_equal(joined(blocks), counts)
        assert abs((blocks[0].signal.start_time - datetime.fromisoformat(stay["start"])).total_seconds()) < 10
    files = [path for path in ward.journal.rglob("*") if path.is_file()]
    assert [path.name for path in files if b"Hara" in path.read_bytes() or "Hara" in str(path)] == [
        "stays.json"
    ]


@pytest.mark.parametrize("journal", [{}, None])
def test_another_source_or_a_stream_added_anew_begins_a_stay_and_a_restart_does_not(tmp_path, journal):
    other = {"name": "other", "source": "sim"}
    moved = BED | {"source": "sim:?seed=2"}
    ward = Ward(tmp_path, BED, other, journal=journal)

    def subjects():
        return [stay["subject"] for stay in ward.stays()]

    with ward.serve() as daemon:
        plays_on(daemon, ward)
        ward.post("admit", stream="bed", subject="A")
        plays_on(daemon, ward)
        ward.reload(BED | {"max_error": 20}, other, journal=journal)
        assert subjects() == [None, "A"]
        daemon.stop(signal.SIGKILL)
    with ward.serve() as daemon:
        plays_on(daemon, ward)
        assert subjects() == [None, "A"] and ward.stays()[-1]["end"] is None
        ward.reload(moved, other, journal=journal)
        assert subjects() == [None, "A", None]
        ward.reload(other, journal=journal)
        assert ward.stays()[-1]["end"]
        ward.reload(moved, other, journal=journal)
        assert len(subjects()) == 4
        plays_on(daemon, ward)
        assert daemon.stop() == 0

    # The same two, while the daemon is not running.
    for streams, count in [([BED, other], 5), ([other], 5), ([BED, other], 6)]:
        ward.configure(*streams, journal=journal)
        with ward.serve() as daemon:
            daemon.until(lambda: ward.metric("samples_total", stream="other"))
            assert len(subjects()) == count and len(ward.stays("other")) == 1
            assert daemon.stop() == 0


@contextmanager
def device():
    """Its stream's table, and a function that has it send so many samples of one value, in real time."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        links = []

        def send(value, samples):
            if not links:
                links.append(server.accept()[0])
            for _ in range(samples // 25):
                links[0].sendall(np.full(25, value, "<i2").tobytes())
                time.sleep(0.1)

        source = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        yield {"name": "bed", "source": source, "rate": 250, "format": "int16"}, send
        links[0].close()


def test_a_silent_device_stays_open_and_the_new_stay_has_none_of_its_silence(tmp_path):
    with device() as (table, send):
        ward = Ward(tmp_path, table, monitor=MONITORED | {"stale": 2})
        with ward.serve() as daemon:
            send(1, 500)
            daemon.says("has stalled")
            [first] = ward.stays()
            second = ward.post("admit", stream="bed", subject="B")
            daemon.until(lambda: [one["kind"] for one in ward.events()] == ["stale"])
            assert ward.events()[0]["stay"] == second["id"] and not ward.health()["ok"]
            assert set(samples_of(ward, first["id"])[:, 0]) == {1}
            ward.post("delete", stream="bed", stay=first["id"])
            send(2, 500)
            daemon.until(lambda: ward.metric("samples_total") == 1000 and ward.health()["ok"])
            assert daemon.stop() == 0
    stored = read(ward.journal / "bed")
    assert stored.stay == second["id"] and stored.counts[:, 0].tolist() == [2] * 500


def test_someone_admitted_to_a_source_that_does_not_work_keeps_the_stay_when_that_is_put_right(tmp_path):
    ward = Ward(tmp_path, BED | {"source": "mistyped.edf"})
    with ward.serve() as daemon:
        daemon.says("trying again")
        admitted = ward.post("admit", stream="bed", subject="A")
        ward.reload(BED)
        plays_on(daemon, ward)
        assert daemon.stop() == 0
    assert read(ward.journal / "bed").stay == admitted["id"]


@pytest.fixture
def two_stays(tmp_path, data):
    """A running daemon. The first subject had fibrillation, and the second one's recording has ended."""
    decode(data / "cudb/cu01", tmp_path / "vf.hea", 190, 246)
    table = {"name": "bed", "speed": "max"}
    ward = Ward(tmp_path, table | {"source": "vf.hea"}, monitor=MONITORED)
    with ward.serve() as daemon:
        daemon.says("has ended")
        ward.reload(table | {"source": "sim:?seconds=20&leads=1"}, monitor=MONITORED)
        daemon.says("(?s)has ended.*has ended")
        yield ward, *(stay["id"] for stay in ward.stays())


def test_each_view_has_one_stay_and_by_default_the_latest(two_stays, tmp_path, capsys):
    ward, first, second = two_stays
    folder = str(ward.journal / "bed")

    def kinds(**query):
        return {one["kind"] for one in ward.events(**query)}

    def answer(path):
        return json.loads(ward.get(path)[1])

    assert "vf" in kinds(stay=first) == kinds(stay="all") - kinds() and "vf" not in kinds(stream="bed")
    assert {one["stay"] for one in ward.events(stay=first)} == {first}
    assert ward.get(f"/api/events?stay={first[:-1]}")[0] == 404
    assert "'vf'" not in str(answer("/api/streams")) + str(answer("/api/overview?stream=bed"))
    assert answer("/api/overview?stream=bed")["start"] == 0
    assert "'vf'" in str(answer(f"/api/overview?stream=bed&stay={first}"))
    assert "Ventricular fibrillation at" not in ward.get("/report?stream=bed")[1]
    assert f"stay={first}" in ward.get(f"/report?stream=bed&stay={first}")[1]

    assert run(["info", folder, "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["stay"], facts["samples"]) == (second, 20 * 360)
    assert [stay["id"] for stay in facts["stays"]] == [first, second]
    assert run(["info", folder]) == 0 and first in capsys.readouterr().out
    assert run(["decode", folder, "--stay", first, "-o", str(tmp_path / "first.npy")]) == 0
    assert len(np.load(tmp_path / "first.npy")) == open_archive(folder, stay=first).length == 56 * 250
    with pytest.raises(DataError, match="no samples of a stay 'nobody'"):
        open_source(folder, stay="nobody")
    with pytest.raises(UsageError, match="is for a stream's folder"):
        open_source("sim", stay=first)


def test_a_stay_is_deleted_for_good(two_stays):
    ward, first, second = two_stays

    def status_of(**fields):
        return ward.get("/api/delete", json.dumps({"stream": "bed"} | fields).encode())[0]

    def traces():
        files = [path for path in ward.journal.rglob("*") if path.is_file()]
        return [path.name for path in files if first.encode() in path.read_bytes()]

    assert len(traces()) >= 3 and ward.get(f"/api/stay?stream=bed&stay={first}")[0] == 200
    assert [status_of(stay=second), status_of(stay="../bed"), status_of()] == [409, 404, 400]
    ward.post("delete", stream="bed", stay=first)
    assert traces() == [] and [stay["id"] for stay in ward.stays()] == [second]
    assert ward.events(stay=first) == [] and ward.get(f"/api/stay?stream=bed&stay={first}")[0] == 404
    with closing(sqlite3.connect(ward.journal / "findings.sqlite")) as connection:
        assert connection.execute("SELECT count(DISTINCT timeline) FROM beats").fetchall() == [(1,)]

    # Also that of a source which has ended.
    ward.post("discharge", stream="bed")
    ward.post("delete", stream="bed", stay=second)
    assert list(ward.journal.rglob("*.ecgz")) == [] and list(subscribe(ward.endpoint, since=0)) == []


@pytest.mark.parametrize(
    ("route", "fields", "status"),
    [
        ("admit", {"stream": "nobody", "subject": "A"}, 404),
        ("admit", {"stream": "bed", "subject": 5}, 400),
        ("admit", {"stream": "bed", "subject": "A" * 1001}, 400),
        ("discharge", {}, 400),
        ("acknowledge", {"id": "unknown"}, 404),
    ],
)
def test_a_mistaken_post_changes_nothing(two_stays, route, fields, status):
    ward, *ids = two_stays
    assert ward.get(f"/api/{route}", json.dumps(fields).encode())[0] == status
    assert [stay["id"] for stay in ward.stays()] == ids


def test_a_subscriber_that_was_away_gets_the_stays_that_it_missed(tmp_path):
    ward = Ward(tmp_path, BED | {"profile": "adaptive"})
    blocks = []
    with ward.serve() as daemon, Relay(ward.endpoint) as relay:
        daemon.says("publishing")
        with subscribe(relay.endpoint, since=0, timeout=PATIENCE) as live:
            in_background(blocks.extend, live)
            daemon.until(lambda: blocks)
            with relay.down():
                for subject in "AB":
                    plays_on(daemon, ward)
                    ward.post("admit", stream="bed", subject=subject)
                plays_on(daemon, ward)
            daemon.until(lambda: len(by_stay(blocks)) == 3)
        assert list(by_stay(blocks)) == [stay["id"] for stay in ward.stays()]
    counts = joined(blocks)
    assert np.array_equal(counts, read("sim", end=len(counts) / 360).counts)


@posix_only
def test_no_output_of_a_subscriber_joins_two_stays(tmp_path):
    ward = Ward(tmp_path, BED)
    report = tmp_path / "report.json"
    with (
        ward.serve() as daemon,
        Child("subscribe", ward.endpoint, "--from", 0, "-o", tmp_path / "out.npy") as numbered,
        Child("subscribe", ward.endpoint, "--from", 0, "-o", tmp_path / "{stay}.ecgz") as named,
        Child("subscribe", ward.endpoint, "--from", 0, "-o", "-") as piped,
        Child("monitor", ward.endpoint, "--from", 0, "--report", report) as reporting,
    ):
        daemon.until(lambda: ward.metric("subscribers") == 4 and reporting.out)
        ward.post("admit", stream="bed", subject=SUBJECT)
        first, second = (stay["id"] for stay in ward.stays())
        daemon.until(
            lambda: (tmp_path / f"{second}.ecgz").exists() and (tmp_path / "out~2.npy.ecgz").exists()
        )
        assert numbered.stop() == named.stop() == 130
        for stopped in (piped, reporting):
            assert stopped.wait() == 1 and "has begun another stay" in stopped.log
        length = len(samples_of(ward, first))
        assert len(piped.out.splitlines()) == length + 1
    assert len(np.load(tmp_path / "out.npy")) == len(read(tmp_path / f"{first}.ecgz")) == length
    assert json.loads(report.read_text())["seconds"] == pytest.approx(length / 360, abs=0.01)
    assert len(np.load(tmp_path / "out~2.npy")) and b"Hara" not in (tmp_path / f"{second}.ecgz").read_bytes()


def test_a_subject_goes_when_the_last_file_of_the_stay_expires(tmp_path):
    ward = Ward(tmp_path, BED | {"speed": 100}, journal={"max_megabytes": 0.1, "flush": 0.2})
    with ward.serve() as daemon:
        plays_on(daemon, ward)
        ward.post("admit", stream="bed", subject=SUBJECT)
        plays_on(daemon, ward)
        latest = ward.post("discharge", stream="bed")
        daemon.until(lambda: [stay["id"] for stay in ward.stays()] == [latest["id"]])
        daemon.until(lambda: b"Hara" not in (ward.journal / "bed/stays.json").read_bytes())


def test_admissions_from_many_threads_lose_no_sample(tmp_path):
    ward = Ward(tmp_path, BED | {"speed": 50}, monitor=MONITORED)
    with ward.serve() as daemon:
        plays_on(daemon, ward)
        threads = [threading.Thread(target=lambda: ward.post("discharge", stream="bed")) for _ in range(8)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        plays_on(daemon, ward)
        stays = ward.stays()
        assert daemon.stop() == 0
    whole = np.concatenate([samples_of(ward, stay["id"]) for stay in stays if stay["held"]])
    assert np.array_equal(whole, read("sim", end=len(whole) / 360).counts)
