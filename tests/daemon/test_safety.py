"""What a daemon keeps, and keeps to itself, when its configuration says nothing."""

import contextlib
import json
import math
import os
import signal
import socket
import sqlite3
import stat
from pathlib import Path

import pytest

import streamcoder as sc
from streamcoder.archive import Retention
from streamcoder.daemon.config import load_config
from tests.cli.helpers import files_in
from tests.daemon.helpers import MONITORED, Ward, journalled
from tests.processes import ROOT, Child, free_endpoint, posix_only

pytestmark = posix_only
BED = {"name": "bed", "source": "sim", "speed": 20}


def files_of(ward):
    return sorted((ward.journal / "bed").glob("*.ecgz"))


def patched(ward, patch):
    """The ward's daemon, with a line of Python run before it."""
    return Child("serve", ward.path, program=("-c", f"{patch}\nfrom streamcoder.cli import main; main()"))


def test_nothing_is_deleted_without_a_limit(tmp_path):
    ward = Ward(tmp_path, BED, journal={"rotate": 2, "flush": 0.05})
    with ward.serve() as daemon:
        daemon.until(lambda: len(files_of(ward)) > 3)
        assert daemon.stop() == 0
    old = files_of(ward)
    for path in old:
        os.utime(path, (1e9, 1e9))
    with ward.serve() as daemon:
        daemon.until(lambda: len(files_of(ward)) > len(old) + 5)
    assert files_of(ward)[: len(old)] == old
    assert load_config(ROOT / "configs/ward.toml").journal.retention == Retention(3600, math.inf, math.inf)


def test_health_warns_a_day_before_the_disk_is_full_unless_a_limit_prevents_that(tmp_path):
    ward = Ward(tmp_path, BED, journal={"flush": 0.2})
    patch = "import shutil, types; shutil.disk_usage = lambda _: types.SimpleNamespace(free=50e6)"
    with patched(ward, patch) as daemon:
        daemon.says("the journal's disk will be full in")
        assert ward.get("/health")[0] == 503
        assert "disk will be full" in ward.health()["problems"][0]
        pace = (
            sum(path.stat().st_size for path in files_of(ward)) / journalled(ward, "bed")[-1].end * 360 * 20
        )
        assert ward.metric("disk_full_seconds") == pytest.approx(50e6 / pace, rel=0.5)
        ward.configure(BED, journal={"flush": 0.2, "max_megabytes": 40})
        assert ward.get("/api/reload", b"{}")[0] == 200
        daemon.until(lambda: ward.health()["ok"])
        assert ward.metric("disk_full_seconds") == math.inf


def test_a_second_daemon_touches_nothing(tmp_path):
    ward = Ward(tmp_path, BED | {"source": "sim:?seconds=20"}, journal={"rotate": 2}, monitor=MONITORED)
    (tmp_path / "other").mkdir()
    rival = Ward(
        tmp_path / "other", BED, journal={"folder": str(ward.journal), "max_days": 1e-9}, monitor=MONITORED
    )
    with ward.serve() as daemon:
        daemon.says("the source has ended")
        before = files_in(ward.journal / "bed")
        with rival.serve() as second:
            assert second.wait() == 1
            assert "another daemon is writing" in second.log
            assert "publishing" not in second.log
        assert files_in(ward.journal / "bed") == before
        daemon.stop(signal.SIGKILL)
    with rival.serve() as second:
        second.says("publishing")


@pytest.mark.parametrize("quality", ["diagnostic", "lossless"], ids=["going on", "in a new timeline"])
def test_an_accepted_annotation_survives_a_kill(tmp_path, quality):
    def texts():
        return [one.text for one in sc.read(ward.journal / "bed").annotations]

    ward = Ward(tmp_path, BED | {"speed": 1})
    with ward.serve() as daemon:
        daemon.until(lambda: files_of(ward))
        assert ward.get("/api/annotations", b'{"stream": "bed", "text": "dizzy"}')[0] == 202
        daemon.stop(signal.SIGKILL)
    assert texts() == ["dizzy"]
    ward.configure(BED | {"quality": quality}, journal={"flush": 0.05})
    with ward.serve() as daemon:
        daemon.until(lambda: ward.metric("samples_total") > 3000)
        assert daemon.stop() == 0
    assert texts() == ["dizzy"]
    assert bool(list(ward.journal.rglob("*.waiting"))) == (quality == "lossless")


def test_the_findings_are_synced_while_another_program_has_a_query_open(tmp_path):
    ward = Ward(tmp_path, BED, journal={"flush": 0.1}, monitor=MONITORED)
    patch = (
        "from streamcoder.record import disk as database; database.LONG_QUERY_SECONDS = 0\n"
        "database.sync_file = lambda _: print('synced the log', flush=True)"
    )
    with patched(ward, patch) as daemon:
        daemon.until(ward.events)
        with contextlib.closing(sqlite3.connect(ward.journal / "findings.sqlite")) as reader:
            daemon.until(lambda: reader.execute("SELECT count(*) FROM beats").fetchone()[0] > 2)
            cursor = reader.execute("SELECT * FROM beats")
            cursor.fetchone()
            daemon.says("synced the log")
            daemon.says("another program keeps a query open")


def test_idle_clients_do_not_stop_the_journal(tmp_path):
    import resource

    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (80, 80))

    pub = free_endpoint()
    ward = Ward(tmp_path, BED, journal={"rotate": 2, "flush": 0.05}, publish={"pub": pub})
    with ward.serve(preexec_fn=few_descriptors) as daemon, contextlib.ExitStack() as clients:
        daemon.until(lambda: files_of(ward))
        for address in (ward.endpoint, pub, ward.url) * 80:
            clients.enter_context(socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2]))))
        daemon.says("turning clients away")
        before = len(files_of(ward))
        daemon.until(lambda: len(files_of(ward)) > before + 10)
        assert ward.health()["ok"]
        assert ward.metric("journal_errors_total") == 0
    assert [message for message in journalled(ward, "bed") if hasattr(message, "cause")] == []


def test_history_that_cannot_be_read_is_an_error_and_no_gap(tmp_path):
    ward = Ward(tmp_path, BED, journal={"rotate": 2}, publish={"history": 1})
    with ward.serve() as daemon:
        daemon.until(lambda: len(files_of(ward)) > 8)
        unreadable = files_of(ward)[2]
        unreadable.unlink()
        unreadable.mkdir()
        with Child("subscribe", ward.endpoint, "--from", 0, "--end", 10) as subscriber:
            assert subscriber.wait() == 1
            assert f"cannot read {unreadable}" in subscriber.log
            assert "gap" not in subscriber.out
        assert ward.metric("unserved_samples_total") == 0


def test_all_that_it_writes_is_its_owners_alone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # a socket's path must be short
    sockets = {"bind": "ipc://streams", "pub": "ipc://pub"}
    ward = Ward(tmp_path, BED, publish=sockets, monitor=MONITORED, http={"token": None})
    with ward.serve(preexec_fn=lambda: os.umask(0)) as daemon:
        daemon.until(lambda: files_of(ward) and list(ward.journal.glob("*-wal")))
        made = [path for path in tmp_path.rglob("*") if path != ward.path]
        assert len(made) >= 10
        assert [path for path in made if stat.S_IMODE(path.stat().st_mode) & 0o077] == []


def test_a_journal_that_everyone_could_read_becomes_private(tmp_path):
    ward = Ward(tmp_path, BED, monitor=MONITORED)
    (ward.journal / "bed").mkdir(parents=True)
    (ward.journal / "findings.sqlite").touch()
    old = [ward.journal / "bed", ward.journal / "findings.sqlite"]
    for path in old:
        path.chmod(0o755)
    with ward.serve() as daemon:
        daemon.until(ward.events)
    assert [stat.S_IMODE(path.stat().st_mode) for path in old] == [0o700, 0o700]


@pytest.mark.parametrize("journal", [{}, None], ids=["with a journal", "without"])
def test_it_keeps_a_token_of_its_own_across_restarts(tmp_path, journal):
    ward = Ward(tmp_path, BED, http={"token": None}, journal=journal)
    tokens = set()
    for _ in range(2):
        with ward.serve() as daemon:
            path = Path(daemon.says(r"their token is in (\S+)\n")[1])
            tokens.add(token := path.read_text().strip())
            assert stat.S_IMODE(path.stat().st_mode) == 0o600
            assert token not in daemon.log
            assert ward.get("/metrics", Authorization="")[0] == 401
            assert ward.get("/api/reload", b"{}", Authorization="")[0] == 401
            assert json.loads(ward.get("/health", Authorization="")[1]) == {"ok": True}
            assert "bed" in ward.get("/health", Authorization=f"Bearer {token}")[1]
    assert len(tokens) == 1
