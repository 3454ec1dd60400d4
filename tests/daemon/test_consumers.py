"""A daemon whose disk hangs or fills, or whose monitor fails, goes on delivering and says what is wrong."""

import json
import resource
import sqlite3
from contextlib import closing
from itertools import islice

import numpy as np
import pytest

from streamcoder import read, subscribe
from tests.daemon.helpers import Ward, joined, journalled
from tests.processes import PATIENCE
from tests.stream.helpers import gaps, in_background

BED = {"name": "bed", "source": "sim", "speed": 20, "max_error": 0}

# A daemon in which a function does FAULT while the file `fault` exists.
FAULTY = """
import os, sys, time
from streamcoder.archive import ArchiveWriter, Journal
from streamcoder.cli import main
from streamcoder.monitor import Monitor

def faulty(*arguments, sound={function}, **options):
    while os.path.exists("fault"):
        {fault}
    return sound(*arguments, **options)

{function} = faulty
main()
"""

# A daemon whose monitor needs three times as long as BED leaves it, but makes steady progress.
SLOW_MONITOR = """
import time
from streamcoder.cli import main
from streamcoder.daemon import teams
from streamcoder.monitor import Monitor

def feed(monitor, block, quick=Monitor.feed):
    time.sleep(0.2)
    return quick(monitor, block)

Monitor.feed = feed
teams.LARGEST_BATCH = 1
main()
"""


def serving(ward, function, fault):
    return ward.serve(program=("-c", FAULTY.format(function=function, fault=fault)), cwd=ward.path.parent)


def problems(ward):
    return json.loads(ward.get("/health")[1])["problems"]


def is_the_simulator(blocks):
    return np.array_equal(joined(blocks), read("sim", end=blocks[-1].end / 360).counts)


@pytest.mark.parametrize("function", ["ArchiveWriter._write", "os.fsync"])
def test_a_disk_that_hangs_is_named_while_delivery_and_monitoring_go_on(tmp_path, function):
    streams = [BED | {"name": f"bed{n}"} for n in range(6)]  # more than the journal has threads
    ward = Ward(tmp_path, *streams, journal={"flush": 0.05}, monitor={"enabled": True, "fast": 50})

    def shown():
        return min(stream.get("end", 0) for stream in json.loads(ward.get("/api/streams")[1])["streams"])

    with (
        serving(ward, function, "time.sleep(0.01)") as daemon,
        subscribe(ward.endpoint, name="bed0", since=0, timeout=PATIENCE) as subscription,
    ):
        blocks = list(islice(subscription, 3))
        daemon.until(shown)
        (tmp_path / "fault").touch()
        daemon.says("the disk of the journal in .*bed. does not keep up")
        assert any("the journal's disk does not keep up" in problem for problem in problems(ward))
        assert ward.metric("journal_lag_seconds") > 1
        assert ward.metric("journal_errors_total") >= 1
        coded = ward.metric("samples_total", stream="bed0")
        while blocks[-1].end < coded + 1000:
            blocks += islice(subscription, 1)
        daemon.until(lambda: shown() > blocks[-1].end / 360)
        (tmp_path / "fault").unlink()
        daemon.until(lambda: not problems(ward))
        assert daemon.stop() == 0
    assert is_the_simulator(blocks)
    assert np.array_equal(read(ward.journal / "bed0").counts[: blocks[-1].end], joined(blocks))


def test_sigterm_ends_a_daemon_whose_disk_hangs(tmp_path):
    ward = Ward(tmp_path, BED)
    (tmp_path / "fault").touch()
    with serving(ward, "ArchiveWriter._write", "time.sleep(0.01)") as daemon:
        daemon.says("does not keep up")
        assert daemon.stop() == 0


def test_a_monitor_that_is_behind_at_a_stop_still_watches_all_that_was_journaled(tmp_path):
    ward = Ward(tmp_path, BED, monitor={"enabled": True})
    with ward.serve(program=("-c", SLOW_MONITOR)) as daemon:
        daemon.until(lambda: (ward.metric("samples_total") or 0) > 40 * 360)
        assert daemon.stop() == 0
    with closing(sqlite3.connect(ward.journal / "findings.sqlite")) as database:
        [last_beat] = database.execute("SELECT max(sample) FROM beats").fetchone()
    assert last_beat == pytest.approx(len(read(ward.journal / "bed")), abs=2 * 360)


def test_a_monitor_that_fails_costs_only_findings_and_is_reported(tmp_path):
    ward = Ward(tmp_path, BED, monitor={"enabled": True, "fast": 50})
    with serving(ward, "Monitor.feed", "1 / 0") as daemon:
        daemon.until(lambda: ward.metric("events_total", kind="fast") == 1)
        (tmp_path / "fault").touch()
        daemon.until(lambda: ward.metric("monitor_errors_total") > 5)
        assert problems(ward) == ["bed: the monitor has failed"]
        assert daemon.log.count("ZeroDivisionError") == 1
        assert "fast ended" in daemon.log
        (tmp_path / "fault").unlink()
        daemon.until(lambda: ward.metric("events_total", kind="fast") == 2)
        coded = round(ward.metric("samples_total")) // 500
        with subscribe(ward.endpoint, since=0) as subscription:
            assert is_the_simulator(list(islice(subscription, coded)))
        assert ward.metric("source_failures_total") == 0


def test_history_from_a_disk_that_is_still_full_is_a_gap_of_that_cause(tmp_path):
    ward = Ward(tmp_path, BED | {"speed": 100}, publish={"history": 5})
    with ward.serve() as daemon:
        daemon.until(lambda: ward.metric("samples_total"))
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (10, 10))
        daemon.until(lambda: ward.metric("journal_errors_total"))
        coded = ward.metric("samples_total")
        daemon.until(lambda: ward.metric("samples_total") > coded + 20 * 360)
        with subscribe(ward.endpoint, since=0, timeout=PATIENCE) as subscription:
            missing = next(block for block in subscription if block.gap)
    assert missing.gap == "the journal could not be written"


@pytest.mark.parametrize("speed", [100, "max"])
def test_after_a_restart_on_a_full_disk_subscriber_and_journal_number_alike(tmp_path, speed):
    ward, live = Ward(tmp_path, BED | {"speed": speed}), []
    with subscribe(ward.endpoint, timeout=PATIENCE) as subscription:
        following = in_background(live.extend, subscription)
        with ward.serve() as daemon:
            daemon.until(lambda: live)
            resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (10, 10))  # which is like a full disk
            daemon.until(lambda: ward.metric("journal_errors_total"))
            written = journalled(ward, "bed")[-1].end
            daemon.until(lambda: live[-1].end > written + 50_000)
        with ward.serve() as daemon:
            daemon.until(lambda: gaps(live[:]) and not live[-1].gap)
            assert daemon.stop() == 0
    following.result(PATIENCE)
    after = next(block for block in live if block.start == gaps(live)[-1][1])
    stored = read(ward.journal / "bed", after.start / 360, after.end / 360)
    assert np.array_equal(stored.counts, after.counts)
    assert np.array_equal(after.counts, read("sim", end=len(after) / 360).counts)
