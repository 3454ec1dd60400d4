"""Times as users name them, on files, archives, journals and publishers; and times in tables."""

import os
import time
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import streamcoder as sc
from streamcoder import MISSING, Settings, UsageError
from streamcoder.archive import Journal, Retention
from streamcoder.codec import Encoder, Gap
from streamcoder.errors import LinkError
from streamcoder.stream.publisher import Publisher
from tests.cli.helpers import publishing
from tests.stream.helpers import ANY_PORT

BEGAN = datetime(2026, 3, 1, 23, 59, 30, tzinfo=timezone(timedelta(hours=-5)))
SIM = "sim:?seconds=60"


@pytest.fixture(autouse=True)
def in_berlin(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.fixture
def dated():
    sc.encode(SIM, "a.ecgz", Settings(restart=10), start_time=BEGAN)
    return "a.ecgz"


@pytest.mark.parametrize(
    "start",
    [
        30,
        "30.0",
        "0:00:30",
        timedelta(seconds=30),
        np.timedelta64(30 * 10**9, "ns"),
        "2026-03-02T00:00",
        "2026-03-02 05:00:00Z",
        date(2026, 3, 2),
        np.datetime64("2026-03-02T00:00", "ns"),
        pd.Timestamp("2026-03-02 06:00", tz="Europe/Berlin"),
    ],
    ids=repr,
)
def test_each_way_to_name_a_time(dated, start):
    block = sc.read(dated, start, "0:00:40.5")
    assert (block.start, block.end) == (10_800, 14_580)


def test_a_time_without_a_zone_follows_this_machines_summer_time():
    for began in (
        datetime(2026, 3, 29, 1, 59, 50).astimezone(),
        datetime(2026, 3, 29, 0, 59, 50, tzinfo=UTC),
    ):
        assert sc.read(sc.encode(SIM, start_time=began), "2026-03-29T03:00:05").start == 15 * 360
    began = datetime(2026, 3, 29, 1, 59, 50, tzinfo=ZoneInfo("Europe/Berlin"))
    block = sc.read(
        sc.ArraySource(np.zeros(7200), 360, start_time=began), began.replace(hour=3, minute=0, second=5)
    )
    assert (block.start, block.to_pandas().index[0].hour, block.signal.time_of(block.start).hour) == (
        5400,
        3,
        3,
    )


def test_commands_take_them_on_any_file(cli, dated):
    cli(f"decode {dated} -o a.edf")
    for source in (dated, "a.edf"):
        cli(f"decode {source} --start 2026-03-02T00:00:00 --end 0:00:40 -o b.npy")
        assert np.allclose(np.load("b.npy"), sc.read(dated, 30, 40).samples)
        found = cli(f"monitor {source} --from 0:00:30 --end 2026-03-02T00:00:20 --json").objects
        beats = [one["sample"] for one in found if one["type"] == "beat"]
        assert len(beats) > 15 and 10_800 <= min(beats) < max(beats) < 18_000
    assert "is before the recording's 60 s" in cli("decode a.edf --start 2026-03-01 -o b.npy").err
    for line, cure in [
        ("a.edf --start 2026-03-02T00:00Z", "time zone is unknown"),
        ("a.edf --start 2026-03-03", "which begin at 2026-03-01T23:59:30"),
        ("a.edf --end 2026-03-01", "is before the recording"),
        ("a.edf --start 1:30", "H:MM:SS"),
        ("a.edf --start -0:00:05", "0 or more"),
        (f"{SIM} --start 2026-03-03", "no clock time"),
    ]:
        assert cure in cli(f"decode {line} -o b.npy", status=2).err


def test_a_publisher_gives_a_range(cli, dated):
    with publishing(dated) as endpoint:
        cli(f"subscribe {endpoint} --from 2026-03-02T00:00 --end 0:00:40 --clock-time -o b.csv")
    assert np.allclose(sc.read("b.csv").samples, sc.read(dated).samples[10_500:14_500])
    assert sc.read("b.csv").signal.start_time == sc.read(dated).signal.time_of(10_500)


def test_a_publisher_that_cannot_says_so():
    with publishing(SIM) as endpoint, pytest.raises(LinkError, match="no clock time"):
        list(sc.subscribe(endpoint, since=BEGAN))


def test_csv_carries_clock_time_and_is_read_again(cli, dated):
    lines = cli(f"decode {dated} --start 30 --clock-time -o -").out.splitlines()
    assert lines[0] == "time,II (mV),V1 (mV)"
    assert [line.split(",")[0] for line in lines[1:3]] == [
        "2026-03-02T00:00:00.000000-05:00",
        "2026-03-02T00:00:00.002778-05:00",
    ]
    assert "no clock time" in cli(f"decode {SIM} --clock-time -o b.csv", status=2).err
    assert "only CSV" in cli(f"decode {dated} --clock-time -o b.edf", status=2).err
    assert not list(Path().glob("*b.*"))


def test_a_frame_goes_out_and_comes_back_with_its_time(dated):
    frame = sc.read(dated, 30).to_pandas()
    assert isinstance(frame.index, pd.DatetimeIndex) and list(frame.columns) == ["II", "V1"]
    assert (frame.index[0], frame.index[360].isoformat()) == (
        BEGAN + timedelta(seconds=30),
        "2026-03-02T00:00:01-05:00",
    )
    pd.testing.assert_frame_equal(sc.read(sc.ArraySource(frame, unit="mV")).to_pandas(), frame)
    assert sc.read(frame["II"]).signal.start_time == frame.index[0]
    by_seconds = sc.read(SIM, 2, 4).to_pandas()
    assert by_seconds.index[[0, 360]].tolist() == [2, 3]
    for table in (by_seconds, by_seconds.set_axis(pd.to_timedelta(by_seconds.index, "s"))):
        assert (sc.ArraySource(table).signal.rate, sc.ArraySource(table).signal.start_time) == (360, None)


def test_rows_that_an_index_skips_are_a_gap_and_an_index_that_tells_nothing_is_refused(dated, caplog):
    frame = sc.read(dated).to_pandas()
    holed = frame.drop(frame.index[5000:5100]).set_axis(frame.index.delete(slice(5000, 5100)).round("ms"))
    block = sc.read(sc.ArraySource(holed, unit="mV"))
    assert (block.signal.rate, len(block)) == (360, len(frame))
    assert np.flatnonzero(block.counts[:, 0] == MISSING).tolist() == list(range(5000, 5100))
    for table in (frame.reset_index(drop=True), frame[::-1], frame.set_axis(np.arange(len(frame)) * 4.0)):
        with pytest.raises(UsageError, match="give the rate"):
            sc.ArraySource(table)
        assert sc.ArraySource(table, 360).length == len(frame)
    assert "does not advance at one rate" in caplog.text


def capture(seconds_ago, settings, leads=2, drift=1.0, rate=360):
    """Twenty segments in the journal bed/, from so long ago. Returns their start, samples and journal."""
    block, began = (
        sc.read(sc.open_source(f"sim:?seconds=28&leads={leads}", rate=rate)),
        datetime.now(UTC) - timedelta(seconds=seconds_ago),
    )
    header = replace(settings.header(replace(block.signal, start_time=began), "bed", live=True), stamped=True)
    journal, encoder = Journal(Path(), "bed", Retention()), Encoder(header)
    assert journal.resume(header) is None
    journal.timeline = f"{began:%Y%m%dT%H%M%SZ}-0000"
    for piece in block.between(0, 10_000).pieces(header.segment):
        button = (sc.Annotation(piece.start + 7, label="button"),) * (piece.start == 500)
        stamp = began.timestamp() + piece.start / rate * drift
        journal.append(*encoder.encode(replace(piece, time=stamp, annotations=button)))
    journal.close()
    return began, block.samples[:10_000], journal


def test_a_journal_is_read_across_its_timelines(cli, caplog):
    first, samples, _ = capture(300, Settings(max_error=0))
    second, *_ = capture(200, Settings(rms=20, max_error=60, profile="adaptive"))
    whole = sc.read("bed")
    assert len(whole) == pytest.approx((second - first).total_seconds() * 360 + 10_000, abs=1)
    assert np.array_equal(whole.samples[:10_000], samples) and np.isnan(whole.samples[10_000:-10_000]).all()
    assert 0 < abs(whole.samples[-10_000:] - samples).max() <= 0.0601
    assert [one.sample for one in whole.annotations] == [507, len(whole) - 10_000 + 507]
    later = sc.open_archive("bed").read(second + timedelta(seconds=1), second + timedelta(seconds=2))
    assert np.array_equal(later.counts, whole.counts[-9640:-9280])
    assert later.to_pandas().index[0].timestamp() == pytest.approx(second.timestamp() + 1, abs=1e-4)
    facts = cli("info bed --json").json
    assert (facts["annotations"], facts["bounds"][0]["max_error"], facts["gaps"][0]["start"]) == (
        2,
        60,
        10_000,
    )
    assert "part 1 of 2: plain, lossless" in facts["notes"]
    with publishing("bed") as endpoint:
        assert np.array_equal(
            np.concatenate([block.counts for block in sc.subscribe(endpoint)]), whole.counts
        )
    assert "timeline" not in caplog.text


def test_a_lead_that_a_timeline_lacks_is_missing_there(cli):
    _, samples, _ = capture(300, Settings(max_error=0), leads=3)
    _, later, _ = capture(200, Settings(max_error=0))
    whole = sc.read("bed").samples
    assert np.array_equal(whole[:10_000], samples) and np.array_equal(whole[-10_000:, :2], later)
    assert np.isnan(whole[10_000:, 2]).all()
    assert cli("info bed --json").json["gaps"][-1]["leads"] == [2]


def test_a_timeline_of_another_rate_is_named_and_read_by_its_time(caplog):
    first, samples, _ = capture(300, Settings(max_error=0), rate=500)
    capture(200, Settings())
    assert (sc.read("bed").signal.rate, len(sc.read("bed"))) == (360, 10_000)
    assert "a timeline at 500 Hz" in caplog.text
    assert np.array_equal(sc.read("bed", first).samples, samples)


def test_a_timeline_of_another_rate_is_not_taken_for_a_channel(cli):
    capture(300, Settings(), rate=500)
    _, samples, _ = capture(200, Settings(max_error=0))
    assert [channel["rate"] for channel in cli("info bed --json").json["channels"]] == [360, 360]
    with sc.open_archive("bed") as archive:
        assert archive.channels == tuple(archive.signal.names)
    for name in ("out.ecgz", "out.hea"):
        sc.decode("bed", name)
        assert np.array_equal(sc.read(name).samples, samples)


def test_an_export_from_a_clock_time_is_as_private_as_its_journal():
    began, _, _ = capture(300, Settings())
    umask = os.umask(0o022)
    try:
        sc.decode("bed", "by_seconds.csv", 1)
        sc.decode("bed", "by_clock.csv", began + timedelta(seconds=1))
    finally:
        os.umask(umask)
    assert Path("by_seconds.csv").stat().st_mode & 0o777 == 0o600
    assert Path("by_clock.csv").stat().st_mode & 0o777 == 0o600


def test_a_resumed_journal_has_only_the_comments_that_are_wanted_now():
    _, _, journal = capture(300, Settings())
    for comments in (("Dx: none",), ()):
        header = replace(journal._header, signal=replace(journal._header.signal, comments=comments))
        assert Journal(Path(), "bed", Retention()).resume(header).header.signal.comments == comments


def test_a_start_before_a_publishers_history_is_reported(dated, caplog):
    with publishing(dated) as endpoint, sc.subscribe(endpoint, since="2026-03-01") as blocks:
        assert next(iter(blocks)).start == 0
    assert "began after the start asked for" in caplog.text
    with publishing(dated) as endpoint, pytest.raises(LinkError, match="began after the end"):
        list(sc.subscribe(endpoint, since="2026-02-01", until="2026-02-02"))


def test_a_journal_and_its_publisher_go_by_the_clock_map_and_not_the_rate():
    began, _, journal = capture(300, Settings(), drift=1.2)
    moment = began + timedelta(seconds=24)
    assert sc.read("bed", moment).start == pytest.approx(7200, abs=6)
    assert sc.read("bed").to_pandas().index[7200].timestamp() == pytest.approx(moment.timestamp(), abs=0.02)
    with Publisher(ANY_PORT, ["bed"]) as publisher:
        channel = publisher.channels["bed"]
        channel.earlier_knots = journal.knots
        channel.open(journal._header, 10_000, journal.timeline, journal.messages)
        channel.append(Gap(10_000, 5, "downtime"))
        blocks = list(sc.subscribe(publisher.endpoint, since=moment, until=moment + timedelta(seconds=3)))
    assert [block.start for block in blocks] == [7000, 7500, 8000]
