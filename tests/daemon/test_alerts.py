"""The webhook gets every event, whatever happens to it or to the daemon."""

import re
import signal
import threading
from itertools import islice

import pytest

from streamcoder import subscribe
from streamcoder.daemon import alerts as module
from streamcoder.daemon.alerts import Alerts, Webhook
from streamcoder.store.database import Database
from tests.daemon.helpers import MONITORED, Ward, receiver
from tests.processes import PATIENCE, ROOT, free_port, wait_until

BED = {"name": "bed", "source": "sim", "speed": 60}


def event(key, stream="bed"):
    return {"id": key, "kind": "vf", "stream": stream, "end": None}


def webhook(port, path=""):
    return Webhook(f"http://127.0.0.1:{port}/{path}", frozenset(["vf"]))


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(module, "FIRST_RETRY", 0.01)


def test_a_receiver_that_was_down_gets_every_event_of_before_a_kill(tmp_path):
    port = free_port()
    alerts = {
        "webhook": f"http://nurse:s%40cret@127.0.0.1:{port}/hook?key=hidden",
        "kinds": ["noise", "fast"],
    }
    ward = Ward(tmp_path, BED, monitor=MONITORED | {"fast": 50}, alerts=alerts)
    with ward.serve() as daemon:
        daemon.until(lambda: len(ward.events()) > 3 and ward.metric("alert_failures_total"))
        assert ward.health()["problems"] == ["the webhook does not take the alerts: Connection refused"]
        assert ward.metric("alerts_pending") >= 4
        names = r"streamcoder_alert\w+"
        assert {*re.findall(names, ward.get("/metrics")[1])} == {
            *re.findall(names, (ROOT / "docs/daemon.md").read_text())
        }
        daemon.stop(signal.SIGKILL)
        assert "hidden" not in daemon.log
    ward.configure(BED | {"source": "sim:?seconds=30"}, monitor=MONITORED, alerts=alerts)
    with receiver(port) as requests, ward.serve() as daemon:
        daemon.says("has ended")
        daemon.until(lambda: ward.health()["ok"] and not ward.metric("alerts_pending"))
        stored = [one for one in ward.events() if one["kind"] != "gap"]
        assert ward.metric("alerts_sent_total") == len(requests)
        assert daemon.stop() == 0
    posted = [request.event for request in requests]
    assert len(posted) == 2 * len(stored) and {one["kind"] for one in posted} == {"noise", "fast"}
    for one in stored:
        raised, ended = (
            one | {"end": None, "end_time": None, "interrupted": False},
            one | {"id": f"{one['id']}-end"},
        )
        assert posted.index(raised) < posted.index(ended)
    first = requests[0]
    assert (first.path, first.headers["Idempotency-Key"]) == ("/hook?key=hidden", first.event["id"])
    assert first.headers["Authorization"] == "Basic bnVyc2U6c0BjcmV0"
    assert b"hidden" not in (ward.journal / "findings.sqlite").read_bytes()


def test_a_receiver_that_hangs_delays_nothing_else(tmp_path):
    port, released = free_port(), threading.Event()
    ward = Ward(tmp_path, BED, monitor=MONITORED, alerts={"webhook": f"http://127.0.0.1:{port}"})
    with receiver(port, lambda _: released.wait() and 200), ward.serve() as daemon:
        try:
            daemon.until(
                lambda: "the webhook is slow to take the alerts" in ward.health().get("problems", ())
            )
            count = len(ward.events())
            with subscribe(ward.endpoint, timeout=PATIENCE) as blocks:
                assert not any(block.gap for block in islice(blocks, 60))
            assert len(ward.events()) > count and ward.metric("alert_lag_seconds") > module.SLOW_SECONDS
            assert daemon.stop() == 0
        finally:
            released.set()


@pytest.mark.parametrize(("status", "order"), [(500, "aaab"), (302, "aaab"), (401, "aaab"), (422, "abaa")])
def test_a_refusal_is_tried_again_and_one_bad_alert_blocks_no_other(status, order):
    port, refusals = free_port(), iter([status] * 2)
    with (
        Database() as database,
        Alerts(webhook(port), database, []) as alerts,
    ):
        alerts.add(event("a"))
        alerts.add(event("b"))
        with receiver(port, lambda event: next(refusals, 204) if event["id"] == "a" else 204) as requests:
            wait_until(lambda: not alerts.depth)
        assert "".join(request.event["id"] for request in requests) == order
        assert (alerts.problem, wait_until(lambda: not database.query("SELECT * FROM alerts"))) == (
            None,
            True,
        )


def test_a_rejected_alert_keeps_no_later_one_waiting_and_is_given_up_at_last(monkeypatch):
    monkeypatch.setattr(module, "FIRST_RETRY", PATIENCE * 2)
    port = free_port()
    with (
        Database() as database,
        receiver(port, lambda event: 422 if event["id"] == "bad" else 200),
        Alerts(webhook(port), database, []) as alerts,
    ):
        alerts.add(event("bad"))
        wait_until(lambda: alerts.failures)
        monkeypatch.setattr(module, "REJECTED_SECONDS", 0)
        alerts.add(event("good"))
        wait_until(lambda: not alerts.depth)
        assert (alerts.sent, alerts.dropped, alerts.problem) == (1, 1, None)


def test_a_daemon_takes_up_only_its_own_alerts_and_drops_the_oldest_of_too_many(monkeypatch):
    monkeypatch.setattr(module, "MAX_WAITING", 3)
    port = free_port()
    with Database() as database:
        with Alerts(webhook(port, "old"), database, []) as alerts:
            for key, stream in zip("abcd", ["bed", "bed", "other", "bed"], strict=True):
                alerts.add(event(key, stream))
            assert alerts.dropped == 1
        with receiver(port) as requests, Alerts(webhook(port, "new"), database, ["bed"]) as alerts:
            wait_until(lambda: not alerts.depth)
    assert [request.event["id"] for request in requests if request.path == "/new"] == ["b", "d"]
