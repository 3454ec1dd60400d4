"""Every file of a folder is archived or named."""

import shutil
from pathlib import Path

import pytest

from streamcoder import decode
from tests.cli.helpers import files_in
from tests.processes import posix_only

SIM = "sim:?seconds=10"


@pytest.fixture(autouse=True)
def recording(in_scratch_folder):
    Path("in").mkdir()
    decode(SIM, "in/a.edf")


@posix_only
def test_linked_folders_and_misnamed_recordings_are_archived(cli):
    Path("elsewhere").mkdir()
    decode(SIM, "elsewhere/b.hea")
    Path("in/linked").symlink_to("../elsewhere")
    Path("elsewhere/loop").symlink_to("../in")
    shutil.copy("in/a.edf", "in/night.rec")
    assert "in/linked/loop is passed over: it is the same folder as in" in cli("encode in -o out").err
    assert list(files_in("out")) == ["a.ecgz", "linked/b.ecgz", "night.ecgz"]


@posix_only
def test_a_recording_that_cannot_be_read_is_named_and_fails_the_run(cli):
    Path("in/cart.scp").write_bytes(bytes(16) + b"SCPECG" + bytes(99))
    Path("in/gone.edf").symlink_to("/unmounted/gone.edf")
    Path("in/disk").symlink_to("/unmounted")
    messages = cli("encode in -o out", status=1).err
    assert "cart.scp is an SCP-ECG file" in messages
    assert "in/gone.edf is a link to /unmounted/gone.edf" in messages
    assert "in/disk is a link" in messages
    assert list(files_in("out")) == ["a.ecgz"]


@pytest.mark.parametrize(
    "command", ["encode in -o out", "encode in -o out --rate 360", "monitor in --workers 1"]
)
def test_what_is_no_recording_is_named_and_fails_nothing(cli, command):
    others = {
        "labels.csv": "record,label\n" + "".join(f"A{n:05},N\n" for n in range(99)),
        "people.csv": "ecg_id,age,sex,weight\n" + "".join(f"{n},{20 + n * 7 % 60},1,70\n" for n in range(99)),
        "notes.txt": "Taken on the night shift.\nLead off twice.\n",
        "README": "A study.",
        "scan.pdf": "%PDF-1.4",
        ".DS_Store": "\0",
    }
    for name, text in others.items():
        Path("in", name).write_text(text)
    messages = cli(command).err
    assert [name for name in others if f"{name} is passed over" not in messages] == []


def test_a_table_that_may_be_a_garbled_recording_fails_the_run(cli):
    Path("in/b.csv").write_text("time;ECG\n" + "x;y\n" * 99)
    assert "b.csv has no table of numbers" in cli("encode in -o out", status=1).err
