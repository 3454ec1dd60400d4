"""A daemon's findings: stored, queried, and sent to subscribers."""

import json
import math
import signal
import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from itertools import islice

import msgpack
import pytest

from streamcoder import ArraySource, Beat, Block, Event, LinkError, Settings, encode, read, subscribe, watch
from streamcoder.archive.timeline import journal_files
from streamcoder.cli import run
from streamcoder.stream.findings import FindingCursor, FindingFeed
from tests.daemon.helpers import MONITORED, Ward
from tests.processes import PATIENCE, Relay
from tests.stream.helpers import publishing

BED = {"name": "bed", "source": "sim", "speed": 30, "max_error": 0}
START = datetime(2026, 3, 1, 22, tzinfo=timezone(timedelta(hours=1)))
ADDED = ("id", "time", "end_time", "interrupted", "acknowledged")


def expected(source, ward):
    stay = ward.stays()[-1]["id"]
    return [replace(finding, stream="bed", stay=stay).as_json() for finding in watch(source)]


def in_any_order(objects):
    return sorted(json.dumps(one, sort_keys=True) for one in objects)


def rows(ward, sql):
    with closing(sqlite3.connect(ward.journal / "findings.sqlite")) as connection:
        return connection.execute(sql).fetchall()


def test_events_from_before_a_kill_are_there_after_it(tmp_path):
    ward = Ward(tmp_path, BED, monitor=MONITORED | {"fast": 50})
    with ward.serve() as daemon:
        daemon.until(lambda: any(one["kind"] == "noise" and one["end"] for one in ward.events()))
        before, beats = ward.events(stream="bed"), rows(ward, "SELECT * FROM beats")
        daemon.stop(signal.SIGKILL)
    with ward.serve() as daemon:
        daemon.until(lambda: any(one["kind"] == "gap" for one in ward.events()))
        after = {one["id"]: one for one in ward.events(stream="bed")}
        listed = json.loads(ward.get("/api/streams")[1])["streams"][0]["events"]
    assert all(after[one["id"]] == one for one in before if one["end"])
    [fast] = [after[one["id"]] for one in before if one["kind"] == "fast" and one["end"] is None]
    assert beats[-1][1] < fast["end"] <= min(one["start"] for one in after.values() if one["kind"] == "gap")
    assert fast["interrupted"] and not any(one["interrupted"] for one in before)
    assert len(beats) > 20 and set(beats) <= set(rows(ward, "SELECT * FROM beats"))
    assert rows(ward, "SELECT count(*) FROM trends WHERE heart_rate BETWEEN 50 AND 100")[0][0] > 10
    assert [one["kind"] for one in listed[:2]] == ["fast", "noise"]


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """A daemon that has played 200 s with a known start, and a stream without an event."""
    folder = tmp_path_factory.mktemp("night")
    samples = read("sim:?seconds=200")
    source = ArraySource(samples.counts, 360, names=samples.signal.names, gain=200, start_time=START)
    encode(source, folder / "a.ecgz", Settings(max_error=0))
    quiet = {"name": "quiet", "source": "sim:?seconds=5"}
    ward = Ward(
        folder, BED | {"source": "a.ecgz", "speed": "max"}, quiet | {"speed": "max"}, monitor=MONITORED
    )
    with ward.serve() as daemon:
        daemon.until(lambda: ward.health().get("streams") == {"bed": "ended", "quiet": "ended"})
        yield ward, expected(folder / "a.ecgz", ward)


def test_events_are_the_monitors_objects_with_their_clock_time(night):
    ward, findings = night
    events = ward.events()
    plain = [{key: value for key, value in one.items() if key not in ADDED} for one in events]
    assert in_any_order(plain) == in_any_order(
        one for one in findings if one["type"] == "event" and one["end"]
    )
    assert len({one["id"] for one in events}) == len(events) == 8
    for one in events:
        seconds = [(datetime.fromisoformat(one[key]) - START).total_seconds() for key in ("time", "end_time")]
        assert seconds == pytest.approx([one["start"] / 360, one["end"] / 360], abs=0.002)


@pytest.mark.parametrize(
    ("query", "bursts"),
    [
        ("stream=&from=&to=", [0, 1, 2, 3]),
        ("stream=quiet", []),
        ("from=2026-03-01T22:01:16%2B01:00", [1, 2, 3]),
        ("from=2026-03-01T22:01:30+01:00&to=2026-03-01T21:02:16Z", [2]),
        (f"to={START.timestamp() + 60}", [0]),
        ("stream=bed&from=0:01:00&to=100", [1]),
        ("from=-600", []),
        ("from=0001-01-01&to=9999-12-31&offset=6", [3]),
    ],
)
def test_events_are_found_by_stream_and_clock_time(night, query, bursts):
    status, body = night[0].get(f"/api/events?{query}")
    assert (status, sorted({one["start"] // 21600 for one in json.loads(body)["events"]})) == (200, bursts)


@pytest.mark.parametrize(
    ("query", "status"),
    [
        ("stream=../x", 404),
        ("from=noon", 400),
        ("from=60", 400),
        ("offset=-1", 400),
        ("from=-5&to=-9", 400),
    ],
)
def test_a_bad_query_is_refused(night, query, status):
    assert night[0].get(f"/api/events?{query}")[0] == status


def test_a_subscriber_gets_the_findings_of_a_range_from_the_store(night, capsys):
    ward, findings = night
    assert (
        run(["subscribe", ward.endpoint, "--name", "bed", "--findings", "--from", "77", "--end", "150"]) == 0
    )
    got = list(map(json.loads, capsys.readouterr().out.splitlines()))

    def is_wanted(one):
        first = one.get("sample", one.get("start"))
        return (70 if one["type"] == "event" else 77) * 360 <= first < 150 * 360  # and the event that is open

    assert in_any_order(got) == in_any_order(filter(is_wanted, findings))


@pytest.mark.parametrize("journal", [{}, None])
def test_findings_come_once_each_over_a_link_that_keeps_breaking(tmp_path, journal):
    source = "sim:?seconds=300"
    ward = Ward(tmp_path, BED | {"source": source, "speed": 150}, monitor=MONITORED, journal=journal)
    with ward.serve() as daemon, Relay(ward.endpoint, lambda: 20_000) as relay:
        daemon.says("publishing")
        items = list(subscribe(relay.endpoint, since=0, findings=True, timeout=PATIENCE))
        assert len(ward.events()) == 10
        findings = expected(source, ward)
    assert relay.cuts > 5
    found = [item for item in items if not isinstance(item, Block)]
    assert in_any_order(one.as_json() for one in found) == in_any_order(findings)
    assert sum(len(item) for item in items if isinstance(item, Block)) == 300 * 360


def test_a_subscriber_learns_of_what_is_open_and_follows_through_a_restart(tmp_path):
    ward = Ward(tmp_path, BED, monitor=MONITORED | {"fast": 50})
    with ward.serve() as daemon:
        daemon.until(lambda: len(ward.events()) > 2)
        subscription = subscribe(ward.endpoint, findings=True, timeout=PATIENCE)
        fast = (one for one in subscription if isinstance(one, Event) and one.kind == "fast")
        opened = next(fast)
        daemon.stop(signal.SIGKILL)
    with ward.serve(), subscription:
        ended, again = islice(fast, 2)
        beat = next(one for one in subscription if isinstance(one, Beat))
    assert (opened.start < 1000, opened.end, replace(ended, end=None)) == (True, None, opened)
    assert ended.end <= again.start < beat.sample


def test_earlier_runs_findings_are_sent_though_the_new_monitor_has_had_no_sample():
    ended = {"type": "event", "kind": "fast", "start": 192, "end": 6500}
    feed = FindingFeed(lambda start, complete, limit: ([ended] if limit > 6500 else [], limit))
    feed.append(0, [])

    def at_once(work):
        yield from ()
        return work()

    cursor = FindingCursor(feed, "bed", 360, first=8000, reached=6500, aside=at_once)
    [[reply]] = cursor.send_due(8000, math.inf)
    assert msgpack.unpackb(reply[-1])["findings"] == [ended]


def test_open_events_end_when_their_stream_is_coded_anew_or_has_gone_in_a_crash(tmp_path):
    monitor = MONITORED | {"fast": 50}
    ward = Ward(tmp_path, BED, BED | {"name": "gone"}, monitor=monitor)
    with ward.serve() as daemon:
        daemon.until(lambda: sum(one["kind"] == "fast" for one in ward.events()) == 2)
        subscription = subscribe(ward.endpoint, name="bed", findings=True, timeout=PATIENCE)
        fast = (one for one in subscription if isinstance(one, Event) and one.kind == "fast")
        opened = next(fast)
        daemon.stop(signal.SIGKILL)
    ward.configure(BED | {"max_error": 50}, monitor=monitor)
    with ward.serve() as daemon, subscription:
        ended, again = islice(fast, 2)
        assert daemon.until(lambda: all(one["end"] for one in ward.events(stream="gone")))
    assert replace(ended, end=None) == opened and ended.end <= again.start


def test_a_publisher_without_findings_says_so():
    with publishing(3) as publisher, pytest.raises(LinkError, match="only a daemon with a monitor"):
        list(subscribe(publisher.endpoint, findings=True))


def test_findings_go_with_their_samples_and_count_towards_the_size(tmp_path):
    stream = {"name": "bed", "source": "sim:?seconds=1800", "speed": "max"}
    ward = Ward(
        tmp_path, stream, monitor=MONITORED, journal={"max_megabytes": 0.1, "flush": 0.05, "rotate": 60}
    )

    def size():
        files = sum(file.path.stat().st_size for file in journal_files(ward.journal / "bed"))
        return files + rows(ward, "SELECT bytes FROM timelines")[0][0]

    with ward.serve() as daemon:
        daemon.says("has ended")
        assert daemon.stop() == 0
    first = journal_files(ward.journal / "bed")[0].first
    assert 50_000 < size() <= 100_000
    assert 0 < first <= rows(ward, "SELECT min(sample) FROM beats")[0][0] < first + 500
    assert first <= rows(ward, "SELECT min(end) FROM events")[0][0] < first + 60 * 360
