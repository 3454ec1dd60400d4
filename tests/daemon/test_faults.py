"""Trouble in one part of the daemon is reported, and stops no other."""

import os
import re
import shlex
import socket

import pytest

from tests.daemon.helpers import MONITORED, Ward
from tests.daemon.test_consumers import BED, problems, serving
from tests.processes import PATIENCE, ROOT, Child, posix_only

pytestmark = posix_only


def test_a_signal_in_the_middle_of_a_step_leaves_no_lock_held(tmp_path):
    """The signal comes while a tick has the lock that the stream needs to stop."""
    program = """
import os, signal, time
from streamcoder.cli import main
from streamcoder.stream.pipeline import Pipeline

def signalled(self):
    if os.path.exists("fault"):
        os.remove("fault")
        self._releasing.acquire()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.1)
        self._releasing.release()

from streamcoder.daemon.journaling import JournalConsumer
JournalConsumer.tick = lambda self: signalled(self._pipeline)
main()
"""
    ward = Ward(tmp_path, BED, monitor=MONITORED | {"fast": 50})
    with ward.serve(program=("-c", program), cwd=tmp_path) as daemon:
        daemon.says("fast began")
        (tmp_path / "fault").touch()
        assert daemon.wait() == 0
        assert "fast ended" in daemon.log
        assert "stopped" in daemon.log


def test_upkeep_that_raises_is_reported_and_goes_on(tmp_path):
    def files():
        return sorted((ward.journal / "bed").glob("*.ecgz"))

    ward = Ward(tmp_path, BED, journal={"flush": 0.05, "rotate": 2, "max_days": 1e-9})
    (tmp_path / "fault").touch()
    with serving(ward, "Journal.expire", "1 / 0") as daemon:
        daemon.says("bed: the upkeep has failed")
        assert problems(ward) == ["bed: the upkeep has failed"]
        oldest = daemon.until(lambda: files()[3:] and files()[0])
        (tmp_path / "fault").unlink()
        daemon.until(lambda: not oldest.exists())
        assert daemon.log.count("ZeroDivisionError") == 1


@pytest.mark.parametrize("goes_back", [False, True], ids=["tried again", "undone"])
def test_a_reload_that_fails_halfway_stays_failed_until_all_is_done(tmp_path, goes_back):
    ward = Ward(tmp_path, BED)
    with serving(ward, "Journal.__init__", "1 / 0") as daemon:
        daemon.says("publishing")
        (tmp_path / "fault").touch()
        ward.configure(BED | {"speed": 10}, BED | {"name": "new"})
        for _ in range(2):
            assert ward.get("/api/reload", b"{}")[0] == 400
            assert ward.health()["reload_error"] == "division by zero"
            assert problems(ward) == ["the configuration was reloaded only in part"]
        (tmp_path / "fault").unlink()
        if goes_back:
            ward.configure(BED)
        assert ward.get("/api/reload", b"{}")[0] == 200
        running = dict.fromkeys(["bed"] if goes_back else ["bed", "new"], "running")
        healthy = {"ok": True, "problems": [], "streams": running, "reload_error": None}
        daemon.until(lambda: ward.health() == healthy)


def test_the_unit_hears_of_readiness_life_and_a_refused_reload(tmp_path, monkeypatch):
    def reload(daemon):
        _, *words = shlex.split(
            re.search("ExecReload=(.*)", unit)[1].replace("$MAINPID", str(daemon.process.pid))
        )
        with Child(*words) as child:
            return child.wait(), child.log

    unit = (ROOT / "configs/streamcoder.service").read_text()
    assert re.search("^Type=notify$.*^WatchdogSec=", unit, re.MULTILINE | re.DOTALL)
    monkeypatch.chdir(tmp_path)  # a socket's path must be short
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    ward = Ward(tmp_path, BED)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(os.environ["NOTIFY_SOCKET"])
        systemd.settimeout(PATIENCE)
        with ward.serve() as daemon:
            assert systemd.recv(99) == b"READY=1"
            assert ward.get("/health")[0] == 200
            assert systemd.recv(99) == b"WATCHDOG=1"
            ward.configure(BED, publish={"history": 5})
            status, message = reload(daemon)
            assert status == 2
            assert "only a restart can change [publish] history" in message
            ward.configure(BED, BED | {"name": "new"})
            assert reload(daemon) == (0, "")
            assert "new" in ward.health()["streams"]
