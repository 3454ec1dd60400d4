"""subscribe, monitor and demo, on files and on publishers."""

import gzip
import json
import re
import time
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pytest
import wfdb

from streamcoder import PushSource, Settings, decode, read
from streamcoder.archive import Archive
from tests.cli.helpers import files_in, publishing, until

SHORT, MINUTE = "sim:?seconds=10", "sim:?seconds=60"


@pytest.mark.parametrize("profile", ["plain", "adaptive"])
def test_subscribe_stores_an_archive_without_coding_again(cli, profile):
    def received(name):
        with publishing(MINUTE, Settings(profile=profile)) as endpoint:
            cli(f"subscribe {endpoint} -o {name}")

    received("b.npy")
    received("b.ecgz")
    assert np.array_equal(read("b.ecgz").samples, np.load("b.npy"))
    with Archive("b.ecgz") as stored:
        assert (stored.finished, stored.header.profile, stored.end) == (True, profile, 21600)
        assert all(message.time and message.length <= 500 for message in stored.messages())


def test_publish_replays_an_archive_exactly_with_its_damage_as_a_gap(cli, archive):
    archive.write_bytes(archive.read_bytes()[:1500] + archive.read_bytes()[1504:])
    with publishing(archive) as endpoint:
        assert "the archive is damaged" in cli(f"subscribe {endpoint} -o b.npy").err
    assert np.array_equal(np.load("b.npy"), read(archive).samples, equal_nan=True)


@pytest.mark.parametrize("name", ["adaptive-hum.ecgz", "adaptive-lossless.ecgz", "plain-troubled.ecgz"])
@pytest.mark.parametrize("version", [1, 2])
def test_an_archive_of_any_version_is_sent_with_its_very_samples(cli, version, name):
    Path("a.ecgz").write_bytes((Path(__file__).parents[1] / f"conformance/v{version}" / name).read_bytes())
    with publishing("a.ecgz") as endpoint:
        cli(f"subscribe {endpoint} -o b.ecgz")
    sent, received = (json.loads(cli(f"info {file} --json").out) for file in ("a.ecgz", "b.ecgz"))
    assert (received["quality"], received["format_version"]) == (sent["quality"], version)
    assert np.array_equal(read("a.ecgz").counts, read("b.ecgz").counts)


def test_each_stream_gets_a_file_inside_the_folder(cli):
    with publishing(MINUTE, name="bed1") as one, publishing("sim:?seconds=5", name="../2") as two:
        cli(f"subscribe {one} {two} -o {{stream}}.ecgz")
    assert {read(name).stream: len(read(name)) for name in files_in()} == {"bed1": 21600, "../2": 1800}


def test_any_streams_name_gives_a_wfdb_records_name(cli):
    with publishing(SHORT, name="bed 1") as endpoint:
        cli(f"subscribe {endpoint} -o {{stream}}.hea")
    assert [len(read(path)) for path in Path().glob("bed_1*.hea")] == [3600]


@pytest.mark.parametrize("name", ["b.npy", "b.ecgz"])
def test_a_stream_without_samples_leaves_the_output_alone(cli, name):
    Path(name).write_text("precious")
    empty = PushSource(360, ["II"], "mV")
    empty.close()
    with publishing(empty) as endpoint:
        assert "no samples arrived" in cli(f"subscribe {endpoint} -o {name} --force").err
    assert files_in() == {name: b"precious"}


def test_monitor_prints_segments_beats_and_events_as_json(cli, archive):
    found = cli("monitor a.ecgz --json").objects
    segments, beats, events = (
        [x for x in found if x["type"] == kind] for kind in ("segment", "beat", "event")
    )
    assert {x["stream"] for x in found} == {"a"}
    assert [x["start"] for x in segments if x["lead"] == "V1"] == list(range(0, 21600, 500))
    assert all(x["end"] > x["start"] and x["sr"] > 1 for x in segments)
    assert 65 <= len(beats) <= 80
    assert 2 <= sum(x["ectopic"] is True for x in beats) <= 6
    raised, ended = (x for x in events if (x["kind"], x["lead"]) == ("noise", "V1"))
    assert raised == ended | {"end": None}
    assert ended["start"] < 16 * 360 < min(ended["end"], ended["raised"])


def test_monitor_finds_the_same_on_endpoints_as_in_the_file(cli, archive):
    in_file = cli("monitor a.ecgz --json").objects
    with publishing(archive) as one, publishing(archive, name="twin") as two:
        live = cli(f"monitor {one} {two} --json --stale 1000").objects
    assert [x for x in live if x["stream"] == "a"] == in_file
    assert len(live) == 2 * len(in_file)


def test_monitor_writes_a_report_and_annotations(cli, archive):
    beats = [x["sample"] for x in cli("monitor a.ecgz --json").objects if x["type"] == "beat"]
    out = cli("monitor a.ecgz --report a.html --annotations a.ann").out
    assert re.search(rf"noise on V1 began.*in all: {len(beats)} beats.*events: 2 noise", out, re.DOTALL)
    marks = wfdb.rdann("a", "ann")
    assert [at for at, symbol in zip(marks.sample, marks.symbol, strict=True) if symbol in "NV"] == beats
    assert "Noise on " in Path("a.html").read_text()
    assert list(files_in()) == ["a.ann", "a.ecgz", "a.html"]


def test_a_failed_monitor_leaves_the_old_report(cli, monkeypatch):
    def failing(self):
        yield np.zeros((5000, 2), np.int32)
        raise OSError(5, "Input/output error")

    decode("sim:?seconds=20", "a.csv")
    Path("a.html").write_text("precious")
    monkeypatch.setattr("streamcoder.formats.text.source.TextSource._pieces", failing)
    cli("monitor a.csv --report a.html --force", status=1)
    assert Path("a.html").read_text() == "precious"


def test_info_lists_a_publishers_streams(cli, archive):
    with publishing(archive, name="bed1") as endpoint:
        until(lambda: "rate" in cli(f"info {endpoint} --json").json["streams"][0])
        assert re.search(r"name +bed1\nrate +360 Hz", cli(f"info {endpoint}").out)
        assert cli(f"subscribe {endpoint}").out.count("\n") == 44


def test_the_demo_ends_by_itself_with_a_true_summary(cli):
    out = cli("demo --seconds 30 --speed max --rms 10 --max-error 40").out
    rms, peak = map(float, re.search(r"at worst (\S+) µV RMS and (\S+) µV peak", out).groups())
    assert 5 < rms <= 10
    assert rms < peak <= 40
    assert "21,600 received" in out
    assert re.search(r"noise on V1 began.*\nsparsity +\d.*\nbits +\d", out, re.DOTALL)


@pytest.mark.parametrize("command", ["demo", "monitor sim"])
def test_the_page_shows_the_stream(spawn, command):
    child = spawn(f"{command} --http 127.0.0.1:0")
    url, token = re.search(r"http://\S+", child.stderr.readline())[0].split("?")

    def streams():
        time.sleep(0.1)
        with urlopen(f"{url}api/streams?{token}") as reply:
            return [stream for stream in json.load(reply)["streams"] if stream.get("segments")]

    assert [stream["name"] for stream in until(streams)] == [command.split()[-1]]


@pytest.mark.parametrize(
    "source",
    [
        "r",
        "r.edf",
        "r.csv.gz",
        "r.npy --rate 360 --unit mV",
        "r.dat --format int16x2 --rate 360",
        "r.ecgz",
        SHORT,
    ],
)
def test_every_command_takes_every_source(cli, source):
    for name in ("r.hea", "r.edf", "r.csv", "r.npy", "r.ecgz"):
        decode(SHORT, name)
    Path("r.csv.gz").write_bytes(gzip.compress(Path("r.csv").read_bytes()))
    assert cli(f"info {source} --json").json["samples"] == 3600
    assert len(cli(f"model {source} --json --prd 20").json["local_prd"]) == 7
    assert 9 <= cli(f"monitor {source} --json").out.count('"beat"') <= 13
    assert cli(f"decode {source} -o -").out.count("\n") == 3601
    assert "10 s of" in cli(f"encode {source} -o out.ecgz").out
    assert "publishing" in cli(f"publish {source} --bind tcp://127.0.0.1:* --speed max --linger 0").err


def test_annotations_line_up_with_the_record_decoded_from_an_archive_that_begins_late(cli, archive):
    cli("decode a.ecgz -o late.ecgz --start 16")
    cli("decode late.ecgz -o late.hea")
    beats = [x["sample"] for x in cli("monitor late.hea --json").objects if x["type"] == "beat"]
    cli("monitor late.ecgz --annotations late.ann")
    marks = wfdb.rdann("late", "ann")
    assert read("late.ecgz").start == 16 * 360
    written = [at for at, symbol in zip(marks.sample, marks.symbol, strict=True) if symbol in "NV"]
    assert written[-20:] == pytest.approx(beats[-20:], abs=2)
