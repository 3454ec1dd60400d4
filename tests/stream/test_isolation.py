"""An exception in serving one subscriber ends that subscriber, and nothing else."""

import contextlib
from types import SimpleNamespace

import msgpack
import pytest

from streamcoder import LinkError, subscribe
from streamcoder.codec import Segment, unpack
from streamcoder.errors import ReadError
from streamcoder.stream import peer, roster
from streamcoder.stream.cursor import Cursor
from streamcoder.stream.findings import FindingFeed
from streamcoder.stream.publisher import Publisher
from tests.processes import PATIENCE, wait_until
from tests.stream.helpers import ANY_PORT, SEGMENT, ask, dealer, in_background, listener, publishing, tape

FIRST = 8  # the segment at which this run begins; the earlier ones are the backlog's


def broken(*_, **__):
    raise ZeroDivisionError("for the log alone")


@contextlib.contextmanager
def with_a_bystander(caplog, backlog=broken):
    """A publisher whose other subscriber must get everything, whatever happens within the block."""
    with Publisher(ANY_PORT, ["bed"], findings=True) as publisher:
        channel = publisher.channels["bed"]
        channel.findings = FindingFeed(lambda start, safe, end: ([], end))
        channel.open(tape().header, FIRST * SEGMENT, "timeline", backlog)
        bystander = in_background(list, subscribe(publisher.endpoint, name="bed"))
        wait_until(lambda: publisher.roster.connected)
        tape().play(channel, 2)
        yield publisher

        wait_until(lambda: len(publisher.roster.connected) == 1)
        assert publisher.roster.unconfirmed() == 1
        tape().play(channel, 2, end=True)
        assert tape().matches(bystander.result(PATIENCE), FIRST, FIRST + 4)
        newcomer = subscribe(publisher.endpoint, name="bed", since=-2 * SEGMENT / 360)
        assert tape().matches(list(newcomer), FIRST + 2, FIRST + 4)
    assert caplog.text.count("cannot serve a subscriber") == 1
    assert "Traceback" in caplog.text


def refusal(subscription):
    with pytest.raises(LinkError, match="the request is refused") as caught:
        list(subscription)
    assert "for the log alone" not in str(caught.value)
    return str(caught.value)


def test_a_store_of_findings_that_raises(caplog):
    with with_a_bystander(caplog) as publisher:
        publisher.channels["bed"].findings.stored = broken
        reason = refusal(subscribe(publisher.endpoint, findings=True))
    assert "bed: the publisher failed with ZeroDivisionError" in reason
    assert "for the log alone" in caplog.text


@pytest.mark.parametrize(
    ("as_json", "error"),
    [
        (broken, "ZeroDivisionError"),
        (dict, "KeyError"),
        (lambda: {"type": "beat", "sample": 10**6, "label": object()}, "TypeError"),
    ],
    ids=["raises", "lacks its keys", "cannot be packed"],
)
def test_a_bad_finding(caplog, as_json, error):
    with with_a_bystander(caplog) as publisher:
        channel = publisher.channels["bed"]
        subscription = subscribe(publisher.endpoint, findings=True, since=-1)
        next(iter(subscription))  # so it has left the store, and reads the memory
        channel.findings.append(channel.end, [SimpleNamespace(as_json=as_json)])
        channel.changed()
        assert error in refusal(subscription)


def test_a_backlog_that_breaks_off_gives_what_it_had_and_no_gap(caplog, monkeypatch):
    def backlog(start):
        yield from tape().messages(0, 3)
        broken()

    monkeypatch.setattr("streamcoder.stream.cursor.BATCH", 1)
    blocks = []
    with with_a_bystander(caplog, backlog) as publisher, pytest.raises(LinkError, match="ZeroDivisionError"):
        blocks.extend(subscribe(publisher.endpoint, since=0))
    assert tape().matches(blocks, 0, 3)


def test_a_backlog_that_cannot_be_read_says_why_even_of_a_name_that_is_no_unicode(caplog, monkeypatch):
    # The name is also in the traceback, which pytest's workers could not pass on as part of their report.
    monkeypatch.setattr("logging.Formatter.formatException", lambda *_: "Traceback")

    def backlog(start):
        raise ReadError("cannot read caf\udce9: Input/output error")

    with with_a_bystander(caplog, backlog) as publisher:
        assert "bed: cannot read caf?: Input/output error" in refusal(subscribe(publisher.endpoint, since=0))


def test_a_welcome_that_cannot_be_packed(caplog, monkeypatch):
    with with_a_bystander(caplog) as publisher, monkeypatch.context() as patch:
        patch.setattr(roster, "notice", broken)
        assert "ZeroDivisionError" in refusal(subscribe(publisher.endpoint))


@pytest.mark.parametrize("where", [(roster, "notice"), (Cursor, "opening")], ids=["welcome", "start"])
def test_a_failure_in_following_a_reload(caplog, monkeypatch, where):
    with with_a_bystander(caplog) as publisher, monkeypatch.context() as patch:
        wait_until(lambda: not publisher.roster.lag(publisher.channels["bed"]))
        of_all_streams = subscribe(publisher.endpoint, since=-1)
        next(iter(of_all_streams))
        patch.setattr(*where, broken)
        publisher.open_anew(["another"])
        assert "ZeroDivisionError" in refusal(of_all_streams)


def test_a_stock_client_is_dropped_after_its_refusal_and_may_ask_again(caplog):
    with with_a_bystander(caplog) as publisher, dealer(publisher.endpoint) as client:
        assert ask(client, ask="subscribe", since=0)["notice"] == "welcome"
        while (reply := msgpack.unpackb(client.recv_multipart()[1]))["notice"] == "alive":
            pass
        assert reply["notice"] == "refused"
        assert ask(client, ask="list")["notice"] == "streams"


def test_the_pub_socket_goes_on_after_a_failure(caplog, monkeypatch):
    monkeypatch.setattr(peer, "PUB_PAUSE_SECONDS", 0.2)
    with (
        publishing(0, end=False, pub=ANY_PORT) as publisher,
        listener(publisher.broadcast.endpoint) as client,
    ):
        channel = publisher.channels["bed"]
        client.recv_multipart()
        with monkeypatch.context() as patch:
            patch.setattr(Cursor, "_step", broken)
            tape().play(channel, 1)
            wait_until(lambda: "cannot serve the PUB socket" in caplog.text)
        client.recv_multipart()  # the header again, so it has skipped
        tape().play(channel, 1)
        while not isinstance(message := unpack(client.recv_multipart()[1]), Segment):
            pass
        assert message.start == SEGMENT
    assert "Traceback" in caplog.text
