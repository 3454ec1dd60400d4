"""A journal that an earlier release began goes on in one timeline, and is read and served as one stream."""

import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from streamcoder import MISSING, Settings, open_source, read, subscribe
from streamcoder.archive import Archive, Journal, Retention
from streamcoder.archive.upgrading import can_continue
from streamcoder.cli import run
from streamcoder.codec import Bound, Cutter, Decoder, Encoder, End, Gap, pack
from streamcoder.codec.header import QUALITIES
from streamcoder.signal import Lead, Signal
from streamcoder.stream.follower import Follower
from streamcoder.stream.protocol import Request, notice
from streamcoder.stream.publisher import Publisher
from tests.stream.helpers import ANY_PORT

OLD_JOURNAL = Path(__file__).parents[1] / "conformance/first_release/journal"
OLD_DEFAULT = Bound(rms=15, max_error=75)
OLD_DIAGNOSTIC = Bound(rms=10, max_error=50, level_error=17)
OLD_END = 9500
DOWNTIME = 700
NEW_START = OLD_END + DOWNTIME
SETTINGS = {"plain": Settings(), "adaptive": Settings(profile="adaptive", restart=4)}


def decoded(header, messages):
    decoder = Decoder(header)
    return np.concatenate([block.counts for message in messages for block in decoder.decode(message)])


@pytest.fixture(params=SETTINGS)
def upgraded(request, tmp_path):
    """The first release's journal, after this one has added a gap and some samples."""
    name = request.param
    shutil.copytree(OLD_JOURNAL / name, tmp_path / name)
    old = read(tmp_path / name)
    journal = Journal(tmp_path, name, Retention(rotate=5))
    resumption = journal.resume(SETTINGS[name].header(old.signal, name, live=True))
    assert resumption.position == OLD_END
    header = resumption.header

    encoder = Encoder(header)
    messages = [Gap(OLD_END, DOWNTIME, "down")]
    for piece in Cutter(old.signal, header.segment).cut([old.between(0, 4000)._moved(NEW_START)]):
        messages += encoder.encode(piece)
    for message in messages:
        journal.append(message)
    journal.close()
    counts = np.concatenate([old.counts, decoded(header, messages)])
    return SimpleNamespace(journal=journal, header=header, counts=counts, name=name)


@pytest.fixture
def endpoint(upgraded):
    """A later run, which has all of that as its backlog."""
    journal = upgraded.journal
    with Publisher(ANY_PORT, [upgraded.name]) as publisher:
        channel = publisher.channels[upgraded.name]
        channel.earlier_bounds = journal.bounds_from
        channel.open(upgraded.header, len(upgraded.counts), journal.timeline, journal.messages)
        channel.append(End(channel.end))
        yield publisher.endpoint


def test_the_timeline_goes_on_and_the_old_files_stay_as_they_are(upgraded):
    folder = upgraded.journal.folder
    assert {path.name.partition("_")[0] for path in folder.iterdir()} == {upgraded.journal.timeline}
    for path in sorted((OLD_JOURNAL / upgraded.name).iterdir())[:-1]:  # the last has been sealed
        assert (folder / path.name).read_bytes() == path.read_bytes()
    again = Journal(folder.parent, upgraded.name, Retention())
    assert again.resume(upgraded.header).position == len(upgraded.counts)


@pytest.mark.parametrize("start", [0, 2700, OLD_END - 1, OLD_END + 1, NEW_START + 1234])
def test_the_folder_is_read_exactly(upgraded, start):
    with open_source(upgraded.journal.folder) as source:
        for _ in range(2):  # the second time with the decoders of the first
            found = np.concatenate([block.counts for block in source.between(start, len(upgraded.counts))])
            assert np.array_equal(found, upgraded.counts[start:])
        assert source.damage() is None


def test_the_folder_has_the_old_bounds_until_the_old_files_have_gone(upgraded):
    folder = upgraded.journal.folder
    with open_source(folder) as source:
        assert set(source.archive.header.bounds) == {OLD_DEFAULT}
        assert [header.version for header in source.archive.headers] == [1, 2]
    for path in (OLD_JOURNAL / upgraded.name).iterdir():
        (folder / path.name).unlink()
    with open_source(folder) as source:
        assert set(source.archive.header.bounds) == {QUALITIES["diagnostic"]}
        assert len(source.archive.headers) == 1
    assert upgraded.journal.bounds_from(0) == upgraded.header.bounds


def test_a_lost_file_where_the_versions_meet_costs_only_itself(upgraded):
    next(upgraded.journal.folder.glob("*08000.ecgz")).unlink()
    upgraded.counts[8000:OLD_END] = MISSING
    assert np.array_equal(read(upgraded.journal.folder).counts, upgraded.counts)


def test_history_is_the_same_wherever_a_read_begins_and_keeps_its_stamps(upgraded):
    whole = list(upgraded.journal.messages(0))
    assert np.array_equal(decoded(upgraded.header, whole), upgraded.counts)
    for start in range(0, OLD_END, 900):
        part = list(upgraded.journal.messages(start))
        assert part == whole[-len(part) :]
    with open_source(upgraded.journal.folder) as source:
        stored = list(source.archive.messages())
    assert [message[:6] for message in whole] == [message[:6] for message in stored]  # all but the payload
    assert (whole == stored) == (upgraded.name == "plain")


@pytest.mark.parametrize(
    ("start", "bound"), [(0, OLD_DEFAULT), (9000, OLD_DEFAULT), (12_000, QUALITIES["diagnostic"])]
)
def test_a_subscriber_gets_the_very_samples_and_bounds_that_hold(upgraded, endpoint, tmp_path, start, bound):
    blocks = list(subscribe(endpoint, since=start / 360))
    assert np.array_equal(np.concatenate([block.counts for block in blocks]), upgraded.counts[start:])

    saved = tmp_path / "saved.ecgz"
    assert run(["subscribe", endpoint, "--from", str(start / 360), "-o", str(saved)]) == 0
    with Archive(saved) as archive:
        assert (archive.header.version, set(archive.header.bounds)) == (2, {bound})
        assert archive.first <= start
        assert np.array_equal(read(saved).counts, upgraded.counts[archive.first :])


def opened(follower, header, token, position):
    """What a follower gives for a connection on which its stream goes on at `position`."""
    replies = [
        notice("welcome", streams=["bed"], lasting=True),
        notice("start", stream="bed", token=token, resumed=True, position=position, wanted=position),
        [b"bed", pack(header)],
    ]
    return [item for reply in replies for _, item in follower.take(reply)]


@pytest.mark.parametrize("profile", SETTINGS)
@pytest.mark.parametrize("version", [1, 2])
def test_a_subscriber_that_resumes_keeps_its_numbers_and_if_it_can_its_decoder(profile, version):
    present = SETTINGS[profile].header(Signal(360, (Lead("II", 200),)), "bed", live=True)
    follower = Follower(Request("subscribe"))
    opened(follower, replace(present, version=version, bounds=(OLD_DEFAULT,)), "timeline/a", 1000)
    needs_new_decoder = (profile, version) == ("adaptive", 1)
    assert opened(follower, present, "timeline/b", 1000) == [present] * needs_new_decoder
    gap = Gap(1000, 5, "down")
    assert list(follower.take([b"bed", pack(gap)])) == [("bed", gap)]


ECG = Lead("II", 200)
UNSCALED = Lead("II")
BREATH = Lead("RESP", 200)


@pytest.mark.parametrize(
    ("lead", "version", "stored", "settings", "goes_on"),
    [
        (ECG, 1, OLD_DEFAULT, {}, True),
        (ECG, 1, OLD_DEFAULT, {"quality": "monitor"}, True),
        (ECG, 1, OLD_DIAGNOSTIC, {"quality": "diagnostic"}, True),
        (ECG, 1, QUALITIES["lossless"], {"quality": "lossless"}, True),
        (ECG, 1, Bound(rms=20), {"rms": 20}, True),
        (UNSCALED, 1, Bound(prdn=5), {}, True),
        (BREATH, 1, OLD_DEFAULT, {}, True),
        (BREATH, 1, OLD_DIAGNOSTIC, {"quality": "diagnostic"}, True),
        (ECG, 1, OLD_DEFAULT, {"rms": 5}, False),
        (ECG, 1, OLD_DEFAULT, {"profile": "adaptive"}, False),
        (ECG, 1, OLD_DEFAULT, {"segment": 256}, False),
        (ECG, 1, OLD_DIAGNOSTIC, {"quality": "lossless"}, False),
        (ECG, 1, Bound(prdn=5), {"quality": "lossless"}, False),
        (ECG, 1, QUALITIES["lossless"], {}, False),
        (ECG, 2, OLD_DEFAULT, {}, False),
        (ECG, 2, QUALITIES["monitor"], {}, False),
        (UNSCALED, 2, Bound(prdn=5), {}, False),
    ],
)
def test_only_what_an_upgrade_changes_by_itself_keeps_the_timeline(lead, version, stored, settings, goes_on):
    signal = Signal(360, (lead,))
    old = replace(Settings().header(signal, live=True), version=version, bounds=(stored,))
    assert can_continue(old, Settings(**settings).header(signal, live=True)) == goes_on


def test_other_leads_begin_a_new_timeline_at_an_upgrade_too():
    old = replace(Settings().header(Signal(360, (ECG,)), live=True), version=1, bounds=(OLD_DEFAULT,))
    assert not can_continue(old, Settings().header(Signal(360, (ECG, ECG)), live=True))
