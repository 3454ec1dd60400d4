"""A large ward's monitors run in helper processes, which nobody should notice."""

import json
import signal
from itertools import islice

import psutil
import pytest

from streamcoder import Beat, Block, Event, Signal, read, subscribe, watch
from streamcoder.daemon.teams import Team, TeamMember
from streamcoder.guard import LoopGuard
from streamcoder.monitor import Thresholds, watcher
from streamcoder.monitor.watcher import Silence, Watched
from streamcoder.signal import Lead
from tests.daemon.helpers import Ward, helped_after
from tests.processes import PATIENCE, wait_until

BED = {"name": "bed", "source": "sim", "speed": 20, "max_error": 0}
ALARMING = {"enabled": True, "fast": 50}
HELPED = helped_after(0)


def helpers_of(daemon):
    return psutil.Process(daemon.process.pid).children()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_ward_past_the_limit_has_helpers_and_every_stream_finds_the_same(tmp_path):
    beds = [BED | {"name": f"bed{n}", "source": "sim:?seconds=20"} for n in range(104)]
    ward = Ward(tmp_path, *beds, monitor=ALARMING)
    expected = [one.sample for one in watch(read("sim:?seconds=20")) if isinstance(one, Beat)]
    with ward.serve() as daemon:
        daemon.until(lambda: daemon.log.count("fast ended") == len(beds))
        assert helpers_of(daemon)
        for name in ("bed0", "bed102", "bed103"):
            with subscribe(ward.endpoint, name=name, since=0, findings=True, timeout=PATIENCE) as deliveries:
                assert [one.sample for one in deliveries if isinstance(one, Beat)] == expected


def test_a_helper_that_is_killed_costs_no_sample_and_its_alarm_is_raised_again(tmp_path):
    ward = Ward(tmp_path, BED, monitor={"enabled": True})
    with ward.serve(program=HELPED) as daemon:
        daemon.until(lambda: ward.metric("heart_rate"))
        ward.reload(BED, monitor=ALARMING)  # which the new monitor must know of too
        daemon.until(lambda: ward.metric("events_total", kind="fast") == 1)
        for helper in helpers_of(daemon):
            helper.kill()
        daemon.until(lambda: ward.metric("events_total", kind="fast") == 2)
        assert json.loads(ward.get("/health")[1])["problems"] == ["a helper of the monitors has failed"]
        with subscribe(ward.endpoint, since=0, findings=True, timeout=PATIENCE) as deliveries:
            raised, ended, again = islice((one for one in deliveries if isinstance(one, Event)), 3)
    assert (raised.kind, ended.kind, again.kind) == ("fast", "fast", "fast")
    assert ended.start == raised.start
    assert ended.end <= again.raised


def test_a_helper_outlasts_a_signal_to_all_processes_but_not_its_daemon(tmp_path):
    ward = Ward(tmp_path, BED, monitor=ALARMING)
    with ward.serve(program=HELPED) as daemon:
        daemon.until(lambda: ward.metric("events_total", kind="fast"))
        helpers = helpers_of(daemon)
        for helper in helpers:
            helper.send_signal(signal.SIGTERM)
        assert daemon.stop() == 0
        assert "fast ended" in daemon.log
        assert "has failed" not in daemon.log

    with ward.serve(program=HELPED) as daemon:
        daemon.until(lambda: ward.metric("events_total", kind="fast"))
        helpers += helpers_of(daemon)
        daemon.process.kill()
    assert len(helpers) >= 2
    wait_until(lambda: all(map(has_ended, helpers)))


def test_what_a_monitor_logs_in_a_helper_is_in_the_daemons_log(tmp_path):
    (tmp_path / "breath.csv").write_text("Resp\n" + "1\n2\n" * 2000)
    ward = Ward(tmp_path, BED | {"source": "breath.csv", "rate": 100, "leads": ["Resp"]}, monitor=ALARMING)
    with ward.serve(program=HELPED) as daemon:
        daemon.says("no ECG among Resp")


SIGNAL = Signal(360, (Lead("II"),))
LONG_SILENCE = Silence(60)


class Bed:
    """A member of a team, with the events that it has been handed."""

    def __init__(self, team, name):
        self.events = []
        self.member = TeamMember(team, name, Thresholds(), findings=self)

    def add(self, observation):
        self.events += [(event.kind, event.start, event.end) for event in observation.events]


@pytest.fixture
def team():
    with Team(LoopGuard(), is_helped=True) as team:
        yield team


def take_together(team, *beds_and_steps):
    def take():
        for bed, step in beds_and_steps:
            bed.member.take(step)
        team.flush()

    team.workers.submit(take).result()


def lose_helper(team):
    team._helper._process.kill()


def test_a_monitor_that_cannot_be_made_again_does_not_stop_its_team(team, monkeypatch):
    broken, sound = Bed(team, "broken"), Bed(team, "sound")
    take_together(team, (broken, SIGNAL), (sound, SIGNAL))
    lose_helper(team)
    make_monitor = watcher.Monitor

    def fail_for_one(signal, stream, thresholds):
        if stream == "broken":
            raise MemoryError
        return make_monitor(signal, stream, thresholds)

    monkeypatch.setattr(watcher, "Monitor", fail_for_one)
    take_together(team, (broken, LONG_SILENCE), (sound, LONG_SILENCE))
    assert sound.events == [("stale", 0, None)]
    assert (broken.member.errors, sound.member.errors) == (1, 0)


def test_a_new_monitor_knows_how_far_an_earlier_run_has_watched(team):
    bed = Bed(team, "bed")
    take_together(team, (bed, SIGNAL), (bed, Watched(7200)))
    lose_helper(team)
    take_together(team, (bed, LONG_SILENCE))
    assert bed.events == [("stale", 7200, None)]


def test_a_silent_stream_stays_stale_when_its_helper_is_lost(team):
    """Raised again at the same sample, it would have the same id, and be dropped as a repeat."""
    bed = Bed(team, "bed")
    take_together(team, (bed, SIGNAL), (bed, LONG_SILENCE))
    lose_helper(team)
    take_together(team, (bed, LONG_SILENCE))
    assert bed.events == [("stale", 0, None)]
    take_together(team, (bed, Block.missing(SIGNAL, 0, 10, "lost")))
    assert bed.events == [("stale", 0, None), ("stale", 0, 0), ("gap", 0, None)]
