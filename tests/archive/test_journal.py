import errno
import os
import time
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from streamcoder import MISSING, DataError, open_source, read
from streamcoder.archive import Archive, ArchiveWriter, Journal, Retention
from streamcoder.archive import journal as module
from streamcoder.cli import run
from streamcoder.clocks import Epoch
from streamcoder.codec import Gap
from streamcoder.errors import UsageError
from streamcoder.formats.disk import check_file_names, file_name_for
from tests.stream.helpers import SEGMENT, tape

both_profiles = pytest.mark.parametrize("profile", ["plain", "adaptive"])
EIGHT_SEGMENTS = 7.5 * SEGMENT / 360


@pytest.fixture
def start(tmp_path):
    """Starts a journal in the same folder each time, and gives it with its resumption."""
    journals = []

    def start(profile="plain", name="bed", folder=tmp_path, **retention):
        journals.append(Journal(folder, name, Retention(**retention)))
        return journals[-1], journals[-1].resume(tape(profile).header)

    yield start
    for journal in journals:
        journal.close()


def write(journal, first, end, profile="plain"):
    for message in tape(profile).messages(first, end):
        journal.append(message)


def files(journal):
    return sorted(journal.folder.glob("*.ecgz"))


@both_profiles
def test_files_rotate_at_restart_points_and_read_as_one(start, profile):
    journal, resumption = start(profile, rotate=EIGHT_SEGMENTS)
    write(journal, 0, 30, profile)
    assert resumption is None
    assert len(files(journal)) == 4
    assert list(journal.messages(0)) == tape(profile).messages(0, 30)
    assert list(journal.messages(27 * SEGMENT))[-6:] == tape(profile).messages(24, 30)
    journal.close()
    for path in files(journal):
        with Archive(path) as archive:
            assert archive.finished
            assert all(block.gap is None for block in archive.blocks())


@both_profiles
def test_a_streams_folder_is_one_recording_with_a_gap_for_a_lost_file(start, profile, caplog):
    journal, _ = start(profile, rotate=EIGHT_SEGMENTS)
    write(journal, 0, 30, profile)
    expected = np.concatenate([read(path).counts for path in files(journal)])
    assert np.array_equal(read(journal.folder).counts, expected)
    files(journal)[1].unlink()
    expected[8 * SEGMENT : 16 * SEGMENT] = MISSING
    for first in (0, 7, 9, 17):
        found = read(journal.folder, start=first * SEGMENT / 360).counts
        assert np.array_equal(found, expected[first * SEGMENT :])
    assert "not in the journal" in caplog.text


@both_profiles
def test_a_file_cut_at_any_byte_is_sealed_with_all_its_whole_messages(start, profile, tmp_path):
    journal, _ = start(profile)
    write(journal, 0, 1, profile)
    (path,) = files(journal)
    sizes = [path.stat().st_size]
    for n in (1, 2):
        write(journal, n, n + 1, profile)
        sizes.append(path.stat().st_size)
    journal.close()
    whole = path.read_bytes()
    for size in range(sizes[0] - 20, len(whole) + 1):
        path.write_bytes(whole[:size])
        kept = sum(end <= size for end in sizes)
        again, resumption = start(profile)
        assert (again.timeline, resumption.position) == (journal.timeline, kept * SEGMENT)
        with Archive(path) as archive:
            assert archive.finished
            assert list(archive.messages()) == tape(profile).messages(0, kept)


def stamp(journal, first, end):
    for message in tape("plain").messages(first, end):
        journal.append(message._replace(time=time.time()))


@pytest.mark.skipif(not Epoch.now().boot, reason="the system does not tell its boot")
@pytest.mark.parametrize("step", [0, 3600, -3600])
@pytest.mark.parametrize("while_running", [False, True])
def test_the_downtime_does_not_follow_the_wall_clock(start, monkeypatch, step, while_running):
    journal, _ = start()
    stamp(journal, 0, 2)
    wall = time.time
    if while_running:
        monkeypatch.setattr(time, "time", lambda: wall() + step)
    stamp(journal, 2, 4)
    journal.close()
    monkeypatch.setattr(time, "time", lambda: wall() + step)
    resumption = start()[1]
    assert (resumption.position, resumption.dated) == (4 * SEGMENT, 3 * SEGMENT)
    assert 0 < resumption.ago < 60


def test_across_a_reboot_the_wall_clock_tells_the_downtime(start, monkeypatch):
    journal, _ = start()
    stamp(journal, 0, 2)
    journal.close()
    wall = time.time
    monkeypatch.setattr(time, "time", lambda: wall() + 3600)
    monkeypatch.setattr("streamcoder.clocks._boot_id", lambda: 1)
    assert 3600 < start()[1].ago < 3660


def test_another_coding_or_an_unreadable_file_begins_a_new_timeline_and_replaces_nothing(start):
    journal, _ = start()
    write(journal, 0, 4)
    journal.close()
    (path,) = files(journal)
    assert start("adaptive")[1] is None
    path.write_bytes(b"damaged")
    again, resumption = start()
    write(again, 0, 2)
    assert resumption is None
    assert path.read_bytes() == b"damaged"
    assert list(again.messages(0)) == tape().messages(0, 2)


def test_the_size_limit_holds_and_keeps_the_newest(start):
    journal, _ = start(max_bytes=20_000)
    for n in range(400):
        write(journal, n, n + 1)
        journal.expire()
        assert sum(path.stat().st_size for path in files(journal)) <= 20_000
    held = list(journal.messages(0))
    assert 40 < len(held) < 400
    assert held == tape().messages(400 - len(held), 400)


def test_the_age_limit_spares_only_the_newest_file_and_what_is_no_journal(start, monkeypatch):
    journal, _ = start(rotate=EIGHT_SEGMENTS, max_age=1000)
    write(journal, 0, 30)
    (journal.folder / "mine.ecgz").touch()
    before, now = files(journal), time.time()
    os.utime(before[0], (now - 2000, now - 2000))
    journal.expire()
    assert files(journal) == before[1:]
    monkeypatch.setattr(time, "time", lambda: now + 2000)
    journal.expire()
    assert files(journal) == before[-2:]


def test_flush_syncs_each_file_that_has_news_and_append_syncs_none(start, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    journal, _ = start(rotate=EIGHT_SEGMENTS)
    write(journal, 0, 10)
    assert synced == []
    journal.flush()
    journal.flush()
    assert synced == [path.stat().st_ino for path in files(journal) + [journal.folder] * (os.name != "nt")]


@both_profiles
def test_a_full_disk_is_reported_once_and_leaves_a_gap(start, profile, monkeypatch, caplog):
    def half(writer, data):
        writer.file.write(data[: len(data) // 2])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(module, "RETRY_SECONDS", 0)
    journal, _ = start(profile)
    write(journal, 0, 5, profile)
    with monkeypatch.context() as full:
        full.setattr(ArchiveWriter, "_write", half)
        write(journal, 5, 12, profile)
    assert journal.problem == "the journal cannot be written"
    assert journal.errors > 1
    assert caplog.text.count("No space left") == 1
    write(journal, 12, 16, profile)
    assert journal.problem is None
    held = list(journal.messages(0))
    assert all(one.end == other.start for one, other in pairwise(held))
    assert held[5] == Gap(5 * SEGMENT, 7 * SEGMENT, module.NOT_WRITTEN)
    assert held[:5] + held[6:] == tape(profile).messages(0, 5) + tape(profile).messages(12, 16)


def test_no_name_escapes_the_folder_or_shares_one(start, tmp_path):
    names = ["..", ".", "../up", "/tmp/x", "a/b", "a_b", "a\\b", "-", "é", "è", "x" * 255, "x" * 254]
    for name in names:
        journal, _ = start(name=name, folder=tmp_path / "journal")
        journal.resume(replace(tape().header, stream=name))
        write(journal, 0, 1)
    assert {path.parent.parent for path in tmp_path.rglob("*.ecgz")} == {tmp_path / "journal"}
    assert len(list((tmp_path / "journal").iterdir())) == len(names)
    assert file_name_for("bed-1_a") == "bed-1_a"


def test_numbers_that_were_sent_on_a_full_disk_are_not_used_again(start, monkeypatch):
    def refuse(writer, data):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    journal, _ = start()
    write(journal, 0, 5)
    with monkeypatch.context() as full:
        full.setattr(ArchiveWriter, "_write", refuse)
        write(journal, 5, 9)
        again, resumption = start()
        write(again, 9, 12)
    last, later = start()
    assert (resumption.position, later.position, last.timeline) == (
        9 * SEGMENT,
        12 * SEGMENT,
        journal.timeline,
    )
    write(last, 12, 13)
    assert list(last.messages(0))[5:] == [
        Gap(5 * SEGMENT, 7 * SEGMENT, module.NOT_WRITTEN),
        *tape().messages(12, 13),
    ]
    assert sorted(journal.folder.iterdir()) == files(journal)


def test_a_failure_to_delete_is_reported_once_and_tried_again(start, monkeypatch, caplog):
    def refuse(path):
        raise PermissionError(errno.EPERM, os.strerror(errno.EPERM), str(path))

    journal, _ = start(rotate=EIGHT_SEGMENTS, max_age=1e-9)
    write(journal, 0, 30)
    with monkeypatch.context() as immutable:
        immutable.setattr(Path, "unlink", refuse)
        journal.expire()
        journal.expire()
    assert (journal.problem, journal.errors) == ("the journal's old files cannot be deleted", 2)
    assert caplog.text.count(files(journal)[0].name) == 1
    journal.expire()
    assert (journal.problem, len(files(journal))) == (None, 1)


def test_names_that_windows_reserves_or_takes_for_one(monkeypatch):
    assert file_name_for("bed") == "bed"
    with monkeypatch.context() as windows:
        windows.setattr("streamcoder.formats.disk.sys", SimpleNamespace(platform="win32"))
        assert file_name_for("COM3").startswith("COM3~")
        check_file_names(["bed", "bed2"])
        with pytest.raises(UsageError, match="'bed' and 'Bed'"):
            check_file_names(["bed", "Bed"])


@pytest.mark.parametrize("content", [b"", bytes(4096)], ids=["empty", "zeros"])
@pytest.mark.parametrize("bad", [0, 1, 3])
def test_a_bad_file_costs_only_itself(start, bad, content):
    journal, _ = start(rotate=EIGHT_SEGMENTS)
    write(journal, 0, 32)
    journal.close()
    expected = read(journal.folder).counts
    files(journal)[bad].write_bytes(content)
    expected[8 * bad * SEGMENT : 8 * (bad + 1) * SEGMENT] = MISSING
    with open_source(journal.folder) as source:
        found = np.concatenate([block.counts for block in source])
        assert bool(source.damage()) == bool(content or bad < 3)
    assert np.array_equal(found, expected[: (24 if bad == 3 else 32) * SEGMENT])
    again, resumption = start(rotate=EIGHT_SEGMENTS)
    assert (again.timeline, resumption.position) == (journal.timeline, len(found))
    assert len(list(journal.folder.glob("*.damaged"))) == bool(content and bad == 3)


def test_a_journal_that_is_being_written_is_not_damaged(start, tmp_path):
    journal, _ = start(rotate=EIGHT_SEGMENTS)
    write(journal, 0, 12)
    for source in (journal.folder, files(journal)[-1]):
        assert run(["decode", str(source), "-o", str(tmp_path / "a.npy")]) == 0
    files(journal)[0].write_bytes(files(journal)[0].read_bytes()[:1000])
    assert run(["decode", str(journal.folder), "-o", str(tmp_path / "b.npy")]) == 1


@pytest.mark.parametrize("call", ["Path.iterdir", "FileStore.__init__"])
def test_a_lack_of_descriptors_is_an_error_and_no_gap(start, monkeypatch, call):
    def exhausted(*_):
        raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))

    journal, _ = start(rotate=EIGHT_SEGMENTS)
    write(journal, 0, 20)
    monkeypatch.setattr(f"streamcoder.archive.{'timeline' if 'Path' in call else 'store'}.{call}", exhausted)
    for attempt in (lambda: list(journal.messages(0)), lambda: read(journal.folder), start):
        with pytest.raises(DataError, match="Too many open files"):
            attempt()
