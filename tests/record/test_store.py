import logging
import sqlite3
from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from streamcoder.errors import OutputError
from streamcoder.guard import LoopGuard
from streamcoder.monitor import Beat, Event, Monitor, Sparsity
from streamcoder.monitor.watcher import Observation
from streamcoder.record import disk as module
from streamcoder.record.alarms import Alarms
from streamcoder.record.database import Database
from streamcoder.record.disk import DiskDatabase
from streamcoder.record.reading import FindingReader, events_between, latest_events
from streamcoder.record.writing import FindingWriter, unix_time
from streamcoder.stream.findings import RepeatFilter
from tests.monitor.helpers import simulated
from tests.processes import PATIENCE, wait_until

SIGNAL = simulated(1)[0].signal


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(module, "RETRY_SECONDS", 0.01)


def add(database, *findings, stream="bed", timeline="a"):
    FindingWriter(database, stream).add(timeline, Observation("bed", SIGNAL, 10**6, None, findings, None))


def beats(database, stream="bed", timeline="a"):
    return [sample for sample, _ in FindingReader(database, stream, timeline).beats(0, 10**6)]


def monitored(database, seconds):
    monitor, writer, found = Monitor(SIGNAL, "bed"), FindingWriter(database, "bed"), []
    for block in [*simulated(seconds)[0].pieces(500), None]:
        found += (findings := monitor.feed(block) if block else monitor.finish())
        writer.add("a", Observation("bed", SIGNAL, monitor.position, block, findings, monitor.heart_rate))
    return writer, found


def test_replays_give_every_finding_as_the_monitor_did():
    with Database() as database:
        _, found = monitored(database, 200)
        reader, start, replayed, repeats = FindingReader(database, "bed", "a"), 0, [], RepeatFilter()
        while start < 10**6:
            end = reader.replay_end(start) or 10**6
            replayed += repeats.new(finding.as_json() for finding in reader.replay(start, end))
            start = end
    assert sum(isinstance(finding, Event) for finding in found) >= 8
    assert sorted(map(str, replayed)) == sorted(str(finding.as_json()) for finding in found)


def test_a_replay_from_beyond_what_a_crash_left_still_ends_the_open_events():
    with Database() as database:
        writer, reader = FindingWriter(database, "bed"), FindingReader(database, "bed", "a")
        event = Event("bed", "fast", 100, None, 400, None, {})
        writer.add(
            "a", Observation("bed", SIGNAL, 500, None, [event, Sparsity("bed", "II", 0, 0, 500, 20.0)], None)
        )
        writer.recover(lambda *_: None)
        writer.add(
            "a", Observation("bed", SIGNAL, 9500, None, [Sparsity("bed", "II", 0, 9000, 9500, 20.0)], None)
        )
        assert reader.replay(5000, 6000) == [event, replace(event, end=500)]
        assert reader.replay(9500, 10_000) == []


def test_many_streams_findings_that_share_statements_are_all_stored(tmp_path):
    with DiskDatabase(tmp_path / "f", 60) as database:
        for turn in range(3):
            for number in range(200):
                add(
                    database, *(Beat("", 10 * turn + i, False) for i in range(number % 7)), stream=str(number)
                )
            FindingWriter(database, "6").forget({"a": 10 * turn + 2})
        assert database.commit(PATIENCE)
        for number in range(200):
            expected = [10 * turn + i for turn in range(3) for i in range(number % 7)]
            assert beats(database, str(number)) == (expected if number != 6 else [22, 23, 24, 25])


def test_the_estimate_of_size_follows_the_file(tmp_path):
    with DiskDatabase(tmp_path / "f", 0) as database:
        assert database.commit(PATIENCE)
        [(empty,)] = database.query("PRAGMA page_count")
        writer, _ = monitored(database, 2400)
        for first in (0, 1200 * 360):
            writer.forget({"a": first})
            assert database.commit(PATIENCE)
            [(pages,)] = database.query("PRAGMA page_count")
            assert writer.size == pytest.approx(4096 * (pages - empty), rel=0.25)


def test_forgetting_spares_other_streams_open_events_and_the_newest():
    events = [Event("bed", "fast", start, start + 1, start) for start in (10, 20, 30)]
    with Database() as database:
        add(database, Beat("bed", 500, False), replace(events[0], end=None), timeline="old")
        add(database, Beat("bed", 5, False), Beat("bed", 500, False), *events, Event("bed", "af", 0, None, 0))
        add(database, Beat("other", 5, False), stream="other")
        reader = FindingReader(database, "bed", "a")
        FindingWriter(database, "bed").forget({"a": 100}, spared_events=2)
        assert [event.start for event, _ in reader.events(0, 1000)] == [20, 30, 0]
        FindingWriter(database, "bed").forget({"a": 100})
        assert database.query("SELECT kind FROM events") == [("af",)]
        assert (beats(database), beats(database, timeline="old"), beats(database, "other")) == (
            [500],
            [],
            [5],
        )


def test_writes_wait_while_the_disk_fails(tmp_path):
    (tmp_path / "folder").touch()
    with DiskDatabase(tmp_path / "folder/f", 5) as database:
        add(database, Beat("bed", 5, False))
        assert not database.commit(PATIENCE)
        assert (database.problem, database.errors > 0) == ("the findings cannot be stored", True)
        with pytest.raises(OutputError, match="cannot read the findings"):
            beats(database)
        (tmp_path / "folder").unlink()
        wait_until(lambda: database.commit(1))
        assert (beats(database), database.problem) == ([5], None)


def test_past_the_limit_events_are_kept_longer_than_beats(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(module, "MAX_WAITING", 3)  # of which opening takes one
    (tmp_path / "folder").touch()
    with DiskDatabase(tmp_path / "folder/f", 5) as database:
        for sample in range(4):
            add(database, Beat("bed", sample, False))
        add(database, Event("bed", "vf", 0, None, 0))
        (tmp_path / "folder").unlink()
        wait_until(lambda: database.commit(1))
        assert (beats(database), database.query("SELECT kind FROM events")) == ([0, 1], [("vf",)])
    assert caplog.text.count("new ones are lost") == 1


def test_a_damaged_file_is_put_aside(tmp_path, caplog):
    (tmp_path / "f").write_bytes(b"rubbish" * 1000)
    with caplog.at_level(logging.ERROR), DiskDatabase(tmp_path / "f", 5) as database:
        add(database, Beat("bed", 5, False))
        wait_until(lambda: database.commit(1))
        assert beats(database) == [5]
    assert [path.read_bytes()[:7] for path in tmp_path.glob("f.damaged-*Z")] == [b"rubbish"]
    assert "is damaged" in caplog.text


def test_the_file_of_a_later_release_is_left_alone(tmp_path, caplog):
    with closing(sqlite3.connect(tmp_path / "f")) as connection:
        connection.execute("PRAGMA user_version = 99")
    before = (tmp_path / "f").read_bytes()
    with DiskDatabase(tmp_path / "f", 5) as database:
        wait_until(lambda: "a later release" in caplog.text)
        assert database.problem
    assert (tmp_path / "f").read_bytes() == before


def test_a_file_of_version_1_opens_whole(tmp_path):
    with closing(sqlite3.connect(tmp_path / "f")) as connection:
        connection.executescript(Path(__file__).with_name("version_1.sql").read_text())
    with DiskDatabase(tmp_path / "f", 5) as database:
        assert database.commit(PATIENCE)
        found = FindingReader(database, "bed", "a").replay(0, 10**6)
        assert Counter(type(one).__name__ for one in found) == {"Beat": 25, "Sparsity": 32, "Event": 4}
        assert [one["kind"] for one in events_between(database, "bed", 0, 2e9, 9)] == ["noise"] * 2
        [first, _] = events_between(database, "bed", 0, 2e9, 9, stays="earlier")
        assert (first["stay"], first["acknowledged"]) == ("earlier", None)
        assert (
            Alarms(database).acknowledge(first["id"])
            == events_between(database, "bed", 0, 2e9, 9)[0]["acknowledged"]
        )
        assert [one.raised_at for one in latest_events(database, "bed", "earlier", 9)] == sorted(
            unix_time(one["time"]) for one in events_between(database, "bed", 0, 2e9, 9)
        )
        add(database, Beat("bed", 99_999, False))
        assert database.commit(PATIENCE) and beats(database)[-1] == 99_999


def test_the_newest_events_outlast_their_timeline():
    with Database() as database:
        add(
            database,
            Beat("bed", 5, False),
            *(Event("bed", "af", at, at, at) for at in (1, 2)),
            timeline="old",
        )
        add(database, Event("bed", "vf", 1, 2, 1))
        FindingWriter(database, "bed").forget({"a": 100}, spared_events=2)
        assert [
            (one.event["kind"], one.event["start"]) for one in latest_events(database, "bed", None, 9)
        ] == [
            ("af", 2),
            ("vf", 1),
        ]
        assert beats(database, timeline="old") == []


@pytest.mark.parametrize("statement", ["SELECT * FROM absent", "INSERT INTO beats VALUES (1)", None])
def test_a_transaction_that_always_fails_holds_back_no_other(tmp_path, statement):
    guard = LoopGuard()
    with DiskDatabase(tmp_path / "findings.sqlite", 5, guard) as database:
        for sample in range(9):
            add(database, Beat("bed", sample, False))
            if sample == 4:
                database.write(lambda connection: connection.execute(statement))
        assert database.commit(PATIENCE)
        assert beats(database) == list(range(9))
        assert (database.errors, database.problem) == (1, None)
    assert guard.problems == ["storing a finding has failed"]
