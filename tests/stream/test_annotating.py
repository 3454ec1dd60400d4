"""Annotations on a live stream reach those that ask for them, and nobody else."""

import json
import socket
import time
import urllib.error
import urllib.request

import msgpack
import numpy as np
import pytest

import streamcoder as sc
from streamcoder import Annotation, Settings, UsageError
from streamcoder.annotation import Inbox
from streamcoder.codec import Gap
from streamcoder.codec.annotations import annotations_of, pack_annotations
from streamcoder.stream import pipeline
from streamcoder.stream.workers import Workers
from tests.cli.helpers import publishing, until
from tests.conformance.test_annotations import FOLDER
from tests.daemon.helpers import Ward
from tests.processes import posix_only
from tests.stream.helpers import ask, dealer, in_background, tape

ANNOTATED = FOLDER / "adaptive-annotated.ecgz"


def all_of(blocks):
    return tuple(one for block in blocks for one in block.annotations)


def pushed():
    source = sc.PushSource(360, "II", "mV")
    source.push(np.zeros(700))
    source.annotate("button", "dizzy")
    source.annotate("N", sample=800, length=5)
    source.push(np.zeros(200))
    source.annotate("lead off")
    source.skip(100)
    source.push(np.zeros(100))
    source.annotate("", "the end")
    source.close()
    return source


PUSHED = (
    Annotation(700, 0, "button", "dizzy"),
    Annotation(800, 5, "N"),
    Annotation(900, 0, "lead off"),
    Annotation(1100, text="the end"),
)


def test_pushed_annotations_reach_every_kind_of_reader():
    assert all_of(pushed()) == sc.read(pushed()).annotations == PUSHED
    block = sc.read(sc.encode(pushed()))
    assert (block.annotations, len(block)) == (PUSHED, 1100)
    with publishing(pushed()) as endpoint:
        assert all_of(sc.subscribe(endpoint, annotations=True)) == PUSHED


def test_one_made_after_the_last_segment_left_gets_a_gap_to_ride_on():
    source = sc.PushSource(360, "II", "mV")
    source.push(np.zeros(500))
    source.annotate("stop")
    source.close()
    with publishing(source) as endpoint:
        _, gap = sc.subscribe(endpoint, annotations=True)
    assert (len(gap), gap.annotations) == (1, (Annotation(500, label="stop"),))


def test_misuse_is_refused():
    source = sc.PushSource(360, "II", "mV")
    source.push(np.zeros(10))
    for arguments, options, cure in [
        (("N",), {"sample": 9}, "before you push"),
        (("N",), {"length": 1.5}, "whole numbers"),
        ((7,), {}, "are text"),
        (("", ""), {}, "needs a label"),
    ]:
        with pytest.raises(UsageError, match=cure):
            source.annotate(*arguments, **options)
    with pytest.raises(UsageError, match="only a live source"):
        sc.open_source("sim").annotate("N")
    inbox = Inbox()
    with pytest.raises(UsageError, match="waiting"):
        for sample in range(2000):
            inbox.post(sample, 0, "N", "")


def test_a_device_is_marked_at_the_present_moment():
    with socket.create_server(("127.0.0.1", 0)) as server:
        opening = in_background(sc.open_source, f"tcp://127.0.0.1:{server.getsockname()[1]}", rate=100)
        with server.accept()[0] as device:
            began = time.monotonic()
            device.sendall(b"512\n" * 10)
            reading = in_background(lambda: list(opening.result()))
            for turn in range(1, 25):
                time.sleep(max(began + turn / 10 - time.monotonic(), 0))
                device.sendall(b"512\n" * 10)
                if turn == 20:
                    opening.result().annotate("button")
                    due = 10 + 100 * (time.monotonic() - began)
            opening.result().close()
    [annotation] = all_of(reading.result())
    assert annotation.sample == pytest.approx(due, abs=25)


@pytest.mark.parametrize("settings", [None, Settings(max_error=0)], ids=["as stored", "coded again"])
def test_a_replay_carries_them_with_the_headers_remarks(settings):
    with publishing(ANNOTATED, settings) as endpoint:
        blocks = list(sc.subscribe(endpoint, annotations=True))
    assert all_of(blocks) == sc.read(ANNOTATED).annotations != ()
    assert (blocks[0].signal.comments, blocks[0].signal.leads[0].prefiltering) == (("Dx: none",), "HP:0.1Hz")
    with publishing(sc.open_source(ANNOTATED, annotations=False), settings) as endpoint:
        blocks = list(sc.subscribe(endpoint, annotations=True))
    assert (all_of(blocks), blocks[0].signal.comments) == ((), ())


def test_a_client_that_does_not_ask_sees_nothing_new():
    with publishing(ANNOTATED) as endpoint, dealer(endpoint) as client:
        ask(client, ask="subscribe")
        sizes = set()
        while (3, 2) not in sizes:
            stream, frame = client.recv_multipart()
            sizes |= {(frame[1], len(msgpack.unpackb(frame)))} if stream else set()
    assert sizes == {(0, 10), (1, 8), (2, 4), (3, 2)}


def test_a_consumer_that_drops_samples_keeps_their_annotations(monkeypatch):
    monkeypatch.setattr(pipeline, "CONSUMER_BACKLOG", 0)
    got, messages, button = [], tape().messages(0, 3), (Annotation(600, label="button"),)
    messages[1] = messages[1]._replace(annotations=pack_annotations(button, 500))
    with Workers(1) as workers:
        consumer = pipeline.Consumer(got.append, workers, -1, "late")
        for message in messages:
            consumer.offer(message)
        consumer.drain()
    assert [(type(one), annotations_of(one)) for one in got] == [(Gap, ()), (Gap, button), (Gap, ())]


def post(ward, body, **headers):
    headers = {"Content-Type": "application/json", "Authorization": "Bearer secret"} | headers
    request = urllib.request.Request(
        f"http://{ward._http}/api/annotations", json.dumps(body).encode(), headers
    )
    try:
        reply = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
    except urllib.error.HTTPError as refusal:
        reply = refusal
    with reply:
        return reply.status, reply.read()


@posix_only
def test_a_button_press_reaches_the_journal_and_subscribers_through_a_restart(tmp_path):
    streams = (
        {"name": "bed", "source": "sim", "speed": 5},
        {"name": "anon", "source": "sim", "annotations": False},
    )
    ward = Ward(tmp_path, *streams, http={"token": "secret"})
    press = {"stream": "bed", "label": "button", "text": "<b>dizzy</b> é"}
    with ward.serve() as daemon, sc.subscribe(ward.endpoint, name="bed", annotations=True) as subscription:
        first = next(blocks := iter(subscription))
        status, body = post(ward, press)
        expected = (Annotation(json.loads(body)["sample"], 0, "button", "<b>dizzy</b> é"),)
        assert status == 202 and expected[0].sample >= first.end
        assert next(block for block in blocks if block.annotations).annotations == expected
        for refused, body, headers in [
            (401, press, {"Authorization": ""}),
            (403, press, {"Origin": "http://example.org"}),
            (403, press | {"stream": "anon"}, {}),
            (404, press | {"stream": ["bed"]}, {}),
            (415, press, {"Content-Type": "text/plain"}),
            (400, [press], {}),
            (400, press | {"length": -1}, {}),
            (400, press | {"lable": "N"}, {}),
            (400, press | {"text": "x" * 1001}, {}),
        ]:
            assert post(ward, body, **headers)[0] == refused
        expected += (
            Annotation(json.loads(post(ward, {"stream": "bed", "label": "last"})[1])["sample"], 0, "last"),
        )
        assert daemon.stop() == 0
    assert sc.read(ward.journal / "bed").annotations == expected
    with ward.serve():
        until(lambda: ward.get("/health?token=secret")[0] == 200)
        end = (expected[-1].sample + 1) / 360
        assert (
            all_of(sc.subscribe(ward.endpoint, name="bed", since=0, until=end, annotations=True)) == expected
        )
        assert all_of(sc.subscribe(ward.endpoint, name="bed", since=0, until=end)) == ()
