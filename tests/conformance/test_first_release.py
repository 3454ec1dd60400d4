"""A journal that the first release's daemon wrote, in format version 1, opens and goes on."""

import json
import shutil
from pathlib import Path

import pytest

import streamcoder
from streamcoder.daemon.supervisor import DOWNTIME
from tests.conformance.test_files import digest
from tests.processes import Child, free_endpoint

FOLDER = Path(__file__).with_name("first_release")
JOURNAL = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("stream", JOURNAL)
def test_the_journal_opens_whole(stream):
    whole = streamcoder.read(FOLDER / "journal" / stream)
    assert whole.stay == "earlier"
    assert (len(whole), digest(whole.counts)) == (JOURNAL[stream]["samples"], JOURNAL[stream]["sha256"])


def test_a_daemon_serves_the_journal_and_goes_on_with_it(tmp_path):
    shutil.copytree(FOLDER / "journal", tmp_path / "journal")
    endpoint, config = free_endpoint(), (FOLDER / "journal.toml").read_text()
    (tmp_path / "journal.toml").write_text(config.replace("tcp://127.0.0.1:5556", endpoint))
    with Child("serve", tmp_path / "journal.toml") as ward:
        ward.says("publishing")
        for stream, expected in JOURNAL.items():
            with streamcoder.subscribe(endpoint, name=stream, since=0) as subscription:
                blocks, old = iter(subscription), []
                while (block := next(blocks)).start < expected["samples"]:
                    old.append(block.counts)
                assert digest(*old) == expected["sha256"]
                assert (block.gap, next(blocks).gap) == (DOWNTIME, None)
                assert block.stay == "earlier"

            saved = tmp_path / f"{stream}.ecgz"
            with Child(
                "subscribe", endpoint, "--name", stream, "--from", 0, "--end", 20, "-o", saved
            ) as child:
                assert child.wait() == 0, child.log
            with streamcoder.open_source(saved) as source:
                assert {bound.quality for bound in source.archive.header.bounds} == {"monitor"}
