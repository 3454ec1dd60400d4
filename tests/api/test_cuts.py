"""An archive to an archive: copies, cuts, and what is left of dates and names."""

import random
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import streamcoder as sc
from streamcoder import Annotation, Block, Settings, UsageError
from streamcoder.archive import Archive
from streamcoder.codec import Decoder, Segment
from tests.api.test_manual import journal_of_last_night
from tests.conformance import reference, test_reference
from tests.conformance.test_files import digest


def troubled():
    """With a hole in one lead, and annotations inside it and beyond both of its ends."""
    block = sc.read("sim:?seconds=100")
    counts = block.counts.copy()
    counts[7000:7700, 0] = sc.MISSING
    notes = tuple(Annotation(sample, text=f"note {sample}") for sample in range(-50, 36400, 310))
    return replace(block, counts=counts, annotations=notes)


@pytest.mark.parametrize("profile", ["plain", "adaptive"])
def test_a_cut_has_the_same_samples_and_annotations_and_no_others(tmp_path, profile):
    archive = sc.encode(troubled(), settings=Settings(profile=profile, restart=20))
    generator = random.Random(2)
    ranges = [(None, None), (0, 20), (19.5, 20.2), (3, 3.01), (50, None), (500 / 360, 7000 / 360)]
    ranges += [sorted(generator.uniform(0, 100) for _ in "se") for _ in range(12)]
    for start, end in ranges:
        sc.decode(archive, tmp_path / "cut.ecgz", start, end, force=True)
        expected, cut = sc.read(archive, start, end), sc.read(tmp_path / "cut.ecgz")
        assert cut.start == expected.start and np.array_equal(cut.counts, expected.counts)
        assert cut.annotations == expected.annotations
        with Archive(tmp_path / "cut.ecgz") as stored:
            messages = [message for _, message in stored.in_file_order()]
            assert (messages[0].start, messages[-1].end) == (expected.start, expected.end)
    content = (tmp_path / "cut.ecgz").read_bytes()
    assert test_reference.digest(*reference.decode_archive(content)) == digest(cut.counts)


def test_the_last_payload_holds_nothing_beyond_the_end(tmp_path):
    archive = sc.encode("sim:?seconds=60")
    sc.decode(archive, tmp_path / "cut.ecgz", end=5000 / 360)
    with Archive(tmp_path / "cut.ecgz") as cut:
        [message] = cut.messages()
    assert Archive(sc.encode("sim:?seconds=60", end=5000 / 360)).header == cut.header
    whole = next(Archive(archive).messages())
    assert len(message.payload) < len(whole.payload) / 2 and whole.payload.startswith(message.payload[:-1])
    longer = Decoder(cut.header, atoms=False).decode_or_gap(message._replace(length=5500))[0]
    assert np.abs(longer.counts[5000:].astype(float) - sc.read(archive).counts[5000:5500]).max() > 50


def test_a_copy_is_as_large_and_a_long_cut_little_more_than_its_share(data, tmp_path):
    archive = sc.encode(data / "mitdb/101")
    sc.decode(archive, tmp_path / "copy.ecgz")
    assert (tmp_path / "copy.ecgz").read_bytes() == archive
    sc.decode(archive, tmp_path / "cut.ecgz", 0.5, 1500.5)
    assert (tmp_path / "cut.ecgz").stat().st_size < 1.3 * len(archive) * 1500 / 1805


@pytest.mark.parametrize(
    "name", ["v1/adaptive-basic.ecgz", "v1/plain-troubled.ecgz", "v2/adaptive-32-bit-lossy.ecgz"]
)
def test_archives_of_earlier_releases_are_copied_and_cut(tmp_path, name):
    path = Path(__file__).parents[1] / "conformance" / name
    for start in (None, 0.3):
        sc.decode(path, tmp_path / "out.ecgz", start, force=True)
        assert np.array_equal(sc.read(tmp_path / "out.ecgz").counts, sc.read(path, start).counts)


def test_a_journal_is_copied(tmp_path):
    journal_of_last_night(tmp_path)
    sc.decode(tmp_path / "journal/bed1", tmp_path / "out.ecgz", 2)
    expected, copy = sc.read(tmp_path / "journal/bed1", 2), sc.read(tmp_path / "out.ecgz")
    assert np.array_equal(copy.counts, expected.counts) and copy.signal == expected.signal


def test_nothing_is_left_of_the_old_dates_name_or_text(tmp_path):
    began = datetime(2024, 3, 1, 22, 15, tzinfo=UTC)
    block = sc.read("sim:?seconds=40")
    leads = tuple(
        replace(lead, prefiltering="Okafor's filter", transducer="Okafor's") for lead in block.signal.leads
    )
    signal = replace(block.signal, leads=leads, start_time=began, comments=("Okafor, 61",))
    notes = (Annotation(5, text="Okafor coughs"),)
    header = Settings(restart=10).header(signal, "Okafor")
    with (tmp_path / "a.ecgz").open("wb") as file:
        writer = sc.archive.ArchiveWriter(file, replace(header, stamped=True))
        encoder = sc.codec.Encoder(header, runs=True)
        for message in encoder.encode(
            Block(signal, 0, block.counts, time=began.timestamp(), annotations=notes)
        ):
            writer.append(message)
        writer.append(sc.codec.Gap(writer.position, 9, "Okafor took it off"))
        writer.finish()

    source = sc.open_source(tmp_path / "a.ecgz", annotations=False)
    sc.decode(source, tmp_path / "b.ecgz", 3, name="case 7", shift_days=-400)
    content = (tmp_path / "b.ecgz").read_bytes()
    assert b"Okafor" not in content and b"2024-" not in content
    with Archive(content) as copy:
        stamps = [one.time for one in copy.messages() if isinstance(one, Segment)]
        stamps += [knot.time for knot in copy.signal.knots]
        assert all(0 <= stamp - (began - timedelta(400)).timestamp() < 41 for stamp in stamps)
        assert copy.header.stream == "case 7" and len(stamps) > 4

    sc.decode(tmp_path / "a.ecgz", tmp_path / "b.csv", clock_time=True, shift_days=1)
    assert (tmp_path / "b.csv").read_text().splitlines()[1].startswith("2024-03-02T22:15:00")
    with pytest.raises(UsageError, match="years"):
        sc.decode(tmp_path / "a.ecgz", tmp_path / "c.ecgz", shift_days=10**9)
