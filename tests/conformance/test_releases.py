"""What each release's daemon and gateway have stored opens whole, and they carry on from it."""

import contextlib
import json
import shutil
import sqlite3
from pathlib import Path

import pytest

import streamcoder
from streamcoder.api.gateway import STOPPED
from streamcoder.daemon.supervisor import DOWNTIME
from tests.conformance.test_files import digest
from tests.daemon.helpers import Ward, receiver
from tests.processes import Child, free_endpoint, free_port

FOLDER = Path(__file__).parent
RELEASES = ["first_release", "second_release", "third_release"]
COUNT_BEATS = "SELECT count(*) FROM beats JOIN timelines ON timeline = timelines.id WHERE stream = ?"


def expected_of(release):
    return json.loads((FOLDER / release / "expected.json").read_text())


def ward_of(release, folder, webhook_port):
    """A copy of what the release wrote, with its own configuration on free ports."""
    ward = Ward(folder)
    shutil.copytree(FOLDER / release / "journal", ward.journal)
    config = (FOLDER / release / "journal.toml").read_text()
    config = config.replace("tcp://127.0.0.1:5556", ward.endpoint)
    config = config.replace("127.0.0.1:8080", ward.url.removeprefix("http://"))
    ward.path.write_text(config.replace("127.0.0.1:9000", f"127.0.0.1:{webhook_port}"))
    return ward


@pytest.mark.parametrize("release", RELEASES)
def test_the_journal_opens_whole(release):
    for stream, expected in expected_of(release).items():
        whole = streamcoder.read(FOLDER / release / "journal" / stream)
        assert whole.stay == expected.get("stay", "earlier")
        assert (len(whole), digest(whole.counts)) == (expected["samples"], expected["sha256"])
        annotations = [[one.sample, one.label, one.text] for one in whole.annotations]
        assert annotations == expected.get("annotations", [])


@pytest.mark.parametrize("release", RELEASES)
def test_a_daemon_serves_the_journal_and_goes_on_with_it(release, tmp_path):
    ward = ward_of(release, tmp_path, free_port())
    with ward.serve() as daemon:
        daemon.says("publishing")
        for stream, expected in expected_of(release).items():
            with streamcoder.subscribe(ward.endpoint, name=stream, since=0) as subscription:
                blocks, old = iter(subscription), []
                while (block := next(blocks)).start < expected["samples"]:
                    old.append(block.counts)
                assert digest(*old) == expected["sha256"]
                assert (block.gap, next(blocks).gap) == (DOWNTIME, None)
                assert block.stay == expected.get("stay", "earlier")


@pytest.mark.parametrize("release", RELEASES[:2])
def test_history_keeps_the_looser_bound_of_its_time(release, tmp_path):
    ward = ward_of(release, tmp_path, free_port())
    with ward.serve() as daemon:
        daemon.says("publishing")
        for stream in expected_of(release):
            saved = tmp_path / f"{stream}.ecgz"
            words = ["--name", stream, "--from", 0, "--end", 20, "-o", saved]
            with Child("subscribe", ward.endpoint, *words) as child:
                assert child.wait() == 0, child.log
            with streamcoder.open_source(saved) as source:
                assert {bound.quality for bound in source.archive.header.bounds} == {"monitor"}


@pytest.mark.parametrize("release", RELEASES[1:])
def test_findings_are_kept_and_waiting_alerts_are_sent(release, tmp_path):
    port = free_port()
    ward = ward_of(release, tmp_path, port)
    with receiver(port) as alerts, ward.serve() as daemon:
        daemon.says("publishing")
        for stream, expected in expected_of(release).items():
            stored = [
                [one["kind"], one["start"], one["end"]] for one in ward.events(stream=stream, stay="all")
            ]
            assert expected["events"] and all(event in stored for event in expected["events"])

            def all_are_posted(stream=stream, events=expected["events"]):
                own = [alert.event for alert in alerts if alert.event["stream"] == stream]
                posted = [[one["kind"], one["start"], one["end"]] for one in own]
                return all(event in posted for event in events)

            daemon.until(all_are_posted)
            with contextlib.closing(sqlite3.connect(ward.journal / "findings.sqlite")) as database:
                assert database.execute(COUNT_BEATS, [stream]).fetchone()[0] >= expected["beats"] > 0


def test_stays_keep_their_subjects(tmp_path):
    ward = ward_of("third_release", tmp_path, free_port())
    with ward.serve() as daemon:
        stays = daemon.until(lambda: ward.stays("plain"))
    assert [(stay["subject"], stay["held"]) for stay in stays] == [(None, True), ("0042", True)]


def test_a_gateway_delivers_its_spool_to_a_hub_that_has_the_beginning(tmp_path):
    shutil.copytree(FOLDER / "third_release", tmp_path, dirs_exist_ok=True)
    expected = json.loads((tmp_path / "spooled.json").read_text())
    assert len(streamcoder.read(tmp_path / "hub-journal/bed")) == expected["delivered"] < expected["samples"]

    port, endpoint = free_endpoint(), free_endpoint()
    config = (tmp_path / "hub.toml").read_text().replace("tcp://127.0.0.1:5557", port)
    (tmp_path / "hub.toml").write_text(f'{config}\n[publish]\nbind = "{endpoint}"')
    words = ["sim", "--name", "bed", "--connect", port, "--spool", tmp_path / "spool"]
    with Child("serve", tmp_path / "hub.toml") as hub, Child("publish", *words):
        hub.says("publishing")
        with streamcoder.subscribe(endpoint, name="bed", since=0) as subscription:
            blocks, old = iter(subscription), []
            while (block := next(blocks)).start < expected["samples"]:
                old.append(block.counts)
    assert digest(*old) == expected["sha256"]
    assert (block.gap, block.stay) == (STOPPED, expected["stay"])
