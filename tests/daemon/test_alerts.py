"""The webhook gets every event, whatever happens to it or to the daemon."""

import re
import signal
import threading
import time
from email.utils import formatdate
from itertools import islice

import pytest

from streamcoder import decode, subscribe
from streamcoder.codec import Gap
from streamcoder.daemon import alerts as module
from streamcoder.daemon.alerts import Alerts
from streamcoder.daemon.supervisor import DOWNTIME, FAILED
from streamcoder.daemon.webhook import Webhook
from streamcoder.record.database import Database
from tests.daemon.helpers import MONITORED, Ward, journalled, receiver
from tests.processes import PATIENCE, ROOT, Child, free_port, wait_until

BED = {"name": "bed", "source": "sim", "speed": 60}


def add(alerts, key, stream="bed"):
    with alerts.adding([{"id": key, "kind": "vf", "stream": stream, "end": None}], 0):
        pass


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
        stored = [one for one in ward.events(stay="all") if one["kind"] != "gap"]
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


def test_a_source_that_is_absent_at_the_start_is_stale_in_each_run_and_the_cause_of_its_gap(tmp_path):
    port, recording = free_port(), tmp_path / "bed.edf"
    alerts = {"webhook": f"http://127.0.0.1:{port}", "kinds": ["stale"]}
    bed = {"name": "bed", "source": "bed.edf", "speed": 10}
    ward = Ward(tmp_path, bed, monitor=MONITORED | {"stale": 0.9}, alerts=alerts, journal={"flush": 0.1})
    decode("sim:?seconds=3", recording)
    with ward.serve() as daemon:
        daemon.says("has ended")
        assert daemon.stop() == 0
    recording.rename(tmp_path / "away")

    def posted():
        by_id = {one.event["id"]: one.event for one in requests}
        return [one for one in by_id.values() if "cause" in one["evidence"]]

    with receiver(port) as requests:
        for count, ending in ((1, signal.SIGKILL), (3, signal.SIGTERM)):
            with ward.serve() as daemon:
                daemon.until(lambda count=count: len(posted()) == count)
                daemon.stop(ending)
        with ward.serve() as daemon:
            daemon.until(lambda: len(posted()) == 5)
            assert posted()[-1] in ward.events() and ward.metric("events_total", kind="stale") == 1
            (tmp_path / "away").rename(recording)
            daemon.until(lambda: len(posted()) == 6 and "has ended" in daemon.log)
            assert [one["id"] for one in ward.events() if one["kind"] == "stale"] == [
                one["id"] for one in posted()[::2]
            ]
            assert daemon.stop() == 0
    assert posted()[-1]["end_time"] > posted()[-1]["time"]
    assert [one["id"] + "-end" for one in posted()[::2]] == [one["id"] for one in posted()[1::2]]
    assert [one["interrupted"] for one in posted()[1::2]] == [True, True, False]
    assert "bed.edf" in posted()[0]["evidence"]["cause"]
    stopped, failed = (one for one in journalled(ward, "bed") if isinstance(one, Gap))
    assert (stopped.cause, failed.cause) == (DOWNTIME, FAILED)
    assert min(stopped.length, failed.length) > 0.9 * 10 * 360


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
        Alerts(webhook(port), database) as alerts,
    ):
        add(alerts, "a")
        add(alerts, "b")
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
        Alerts(webhook(port), database) as alerts,
    ):
        add(alerts, "bad")
        wait_until(lambda: alerts.failures)
        monkeypatch.setattr(module, "REJECTED_SECONDS", 0)
        add(alerts, "good")
        wait_until(lambda: not alerts.depth)
        assert (alerts.sent, alerts.dropped, alerts.problem) == (1, 1, None)


def test_a_daemon_takes_up_the_alerts_of_the_last_run_and_drops_the_oldest_of_too_many(monkeypatch):
    monkeypatch.setattr(module, "MAX_WAITING", 3)
    port = free_port()
    with Database() as database:
        with Alerts(webhook(port, "old"), database) as alerts:
            for key, stream in zip("abcd", ["bed", "bed", "other", "bed"], strict=True):
                add(alerts, key, stream)
            assert alerts.dropped == 1
        with receiver(port) as requests, Alerts(webhook(port, "new"), database) as alerts:
            wait_until(lambda: not alerts.depth)
    assert [request.event["id"] for request in requests if request.path == "/new"] == ["b", "c", "d"]


@pytest.mark.parametrize("retry_after", [lambda: "2", lambda: formatdate(time.time() + 3, usegmt=True)])
def test_a_busy_receiver_is_left_alone_for_as_long_as_it_asks(retry_after):
    port, refusals = free_port(), iter([429])
    with (
        receiver(port, lambda _: next(refusals, 200), retry_after) as requests,
        Database() as database,
        Alerts(webhook(port), database) as alerts,
    ):
        add(alerts, "a")
        wait_until(lambda: requests)
        add(alerts, "b")
        wait_until(lambda: not alerts.depth)
    assert [request.event["id"] for request in requests] == ["a", "a", "b"]
    assert requests[1].time - requests[0].time > 1.9


def test_an_alert_of_a_deleted_stay_is_not_posted():
    with Database() as database, Alerts(webhook(free_port()), database) as alerts:
        add(alerts, "a")
        add(alerts, "b", stream="other")
        alerts.forget_stay("bed", "earlier")
        assert alerts.depth == 1 and database.query("SELECT id FROM alerts") == [("b",)]


@pytest.mark.parametrize("path", ["/api/v2/alerts", "/chat"])
def test_the_manuals_relay_passes_alerts_on(path):
    [*_, script] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/events.md").read_text(), re.DOTALL)
    near, far, refusals = free_port(), free_port(), iter([503])
    raised = {"id": "a", "kind": "vf", "stream": "<!channel>", "end": None}
    with (
        receiver(far, lambda _: next(refusals, 200)) as requests,
        Child(f"http://127.0.0.1:{far}{path}", program=("-c", script.replace("9000", str(near)))),
        Database() as database,
        Alerts(webhook(near), database) as alerts,
    ):
        with alerts.adding([raised, raised | {"end": 9}], 0):
            pass
        wait_until(lambda: not alerts.depth)
    _, began, ended = (request.event for request in requests)
    if path == "/chat":
        assert [began["text"], ended["text"]] == [
            f"&lt;!channel&gt;: vf {word}" for word in ("began", "ended")
        ]
    else:
        assert began[0]["labels"] == ended[0]["labels"] and began[0]["endsAt"] > ended[0]["endsAt"]
