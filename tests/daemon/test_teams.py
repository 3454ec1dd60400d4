"""A large ward's monitors run in helper processes, which nobody should notice."""

import json
import signal
from itertools import islice

import psutil

from streamcoder import Beat, Event, read, subscribe, watch
from tests.daemon.helpers import Ward
from tests.processes import PATIENCE, wait_until

BED = {"name": "bed", "source": "sim", "speed": 20, "max_error": 0}
ALARMING = {"enabled": True, "fast": 50}

# A daemon in which the first stream has a helper already.
HELPED = """
from streamcoder.cli import main
from streamcoder.daemon import teams

teams.STREAMS_WITHOUT_HELPERS = 0
main()
"""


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
    with ward.serve(program=("-c", HELPED)) as daemon:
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
    with ward.serve(program=("-c", HELPED)) as daemon:
        daemon.until(lambda: ward.metric("events_total", kind="fast"))
        helpers = helpers_of(daemon)
        for helper in helpers:
            helper.send_signal(signal.SIGTERM)
        assert daemon.stop() == 0
        assert "fast ended" in daemon.log
        assert "has failed" not in daemon.log

    with ward.serve(program=("-c", HELPED)) as daemon:
        daemon.until(lambda: ward.metric("events_total", kind="fast"))
        helpers += helpers_of(daemon)
        daemon.process.kill()
    assert len(helpers) >= 2
    wait_until(lambda: all(map(has_ended, helpers)))


def test_what_a_monitor_logs_in_a_helper_is_in_the_daemons_log(tmp_path):
    (tmp_path / "breath.csv").write_text("Resp\n" + "1\n2\n" * 2000)
    ward = Ward(tmp_path, BED | {"source": "breath.csv", "rate": 100, "leads": ["Resp"]}, monitor=ALARMING)
    with ward.serve(program=("-c", HELPED)) as daemon:
        daemon.says("no ECG among Resp")
