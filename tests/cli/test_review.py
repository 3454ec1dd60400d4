"""monitor's reports of a file and of a folder, and view."""

import csv
import json
import os
import re
import signal
from pathlib import Path
from urllib.parse import unquote
from urllib.request import urlopen

import numpy as np
import pytest

from streamcoder import ArraySource, decode, encode, read
from tests.cli.helpers import PATIENCE, until


def test_one_pass_writes_the_report_and_the_same_figures_as_data(cli, archive):
    beats = [one for one in cli("monitor a.ecgz --json").objects if one["type"] == "beat"]
    cli("monitor a.ecgz --report a.html --report a.json --report a.csv")
    summary, [row] = (
        json.loads(Path("a.json").read_text()),
        csv.DictReader(Path("a.csv").read_text().splitlines()),
    )
    assert summary["beats"]["total"] == int(row["beats.total"]) == len(beats)
    assert summary["beats"]["V"] == summary["ventricular"]["singles"] == sum(one["ectopic"] for one in beats)
    assert f">{summary['heart_rate']['mean']:.0f} bpm<" in Path("a.html").read_text()


@pytest.mark.parametrize("workers", [1, 2])
def test_a_folder_gives_a_row_for_each_recording_even_a_broken_one(cli, workers):
    Path("in/journal/bed").mkdir(parents=True)
    decode("sim:?seconds=20", "in/a.hea")
    encode("sim:?seconds=30", "in/b.ecgz")
    encode("sim:?seconds=10", f"in/journal/bed/20260101T000000Z-0000_{0:016}.ecgz")
    Path("in/c.edf").write_text("rubbish")
    result = cli(
        f"monitor in --report rows.json --report rows.csv --report rows.html --workers {workers}", status=1
    )
    assert "error: c.edf:" in result.err and "1 of 4 recordings failed" in result.err
    assert re.match(r"a.hea: 20 s, \d+ beats at \d+ bpm, 1 V", result.out)
    rows = json.loads(Path("rows.json").read_text())
    assert [(row["name"], row.get("seconds")) for row in rows] == [
        ("a.hea", 20),
        ("b.ecgz", 30),
        ("c.edf", None),
        ("journal/bed", 10),
    ]
    cli("monitor in/b.ecgz --report b.json")
    assert json.loads(Path("b.json").read_text()) | {"name": "b.ecgz"} == rows[1]
    assert len(Path("rows.csv").read_text().splitlines()) == Path("rows.html").read_text().count("<tr>") == 5
    assert cli("monitor in --json --workers 1", status=1).objects == rows


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("view sim", "is no recording"),
        ("view a.ecgz --against slow.ecgz", "the original has 250 Hz"),
        ("view a.ecgz --against one.ecgz", "the original has no lead 'V1'"),
        ("view a.ecgz --against raw.ecgz", "give the --unit"),
        ("monitor . --http :0", "--http is for one recording"),
        ("monitor a.ecgz --report reports/", "names a folder"),
        ("monitor a.ecgz --workers 2", "--workers is for a folder"),
        ("monitor . --report a.ecgz", "would be read as a recording"),
    ],
)
def test_mistakes(cli, line, words):
    for name, source in {
        "a": "sim:?seconds=2",
        "slow": ArraySource([[0.0]], 250, unit="mV"),
        "one": "sim:?seconds=2&leads=1",
    }.items():
        encode(source, f"{name}.ecgz")
    encode(ArraySource(read("a.ecgz").counts, 360), "raw.ecgz")
    assert words in cli(line, status=2).err


@pytest.mark.parametrize("line", ["view a.ecgz", "monitor a.ecgz --speed max --report a.json"])
def test_the_page_stays_up_at_the_end_until_ctrl_c(spawn, archive, line):
    child = spawn(f"{line} --http :0")
    url, token = re.search(r"http://\S+", child.stderr.readline())[0].split("?")
    until(lambda: "stays up" in child.stderr.readline())
    with (
        urlopen(f"{url}api/trace?stream=a&lead=0&start=0&end=5&{token}") as trace,
        urlopen(f"{url}report?stream=a&{token}") as report,
    ):
        assert len(json.load(trace)["beats"]) >= 5
        assert b'href="./#stream=a&amp;at=' in report.read()
    assert Path("a.json").exists() == ("--report" in line)
    child.send_signal(signal.SIGINT)
    assert child.wait(PATIENCE) == 0


@pytest.mark.parametrize(("record", "lead"), [("other/a103l", "PLETH"), ("wfdb-formats/mixedsignals", "ABP")])
def test_what_is_no_ecg_raises_no_ecg_event(cli, data, record, lead):
    result = cli(f"monitor {data / record} --lead {lead} --json --report a.json --report a.html")
    assert {found.get("kind", found["type"]) for found in result.objects} - {"gap"} == {"segment"}
    assert f"no ECG among {lead}" in result.err
    assert json.loads(Path("a.json").read_text())["usable_seconds"] == 0


def test_a_channel_in_millivolts_that_is_named_as_no_ecg_raises_none(cli):
    breaths = np.sin(np.arange(60 * 125) / 125)
    decode(ArraySource(breaths, 125, "mV", ["RESP"]), "a.hea")
    assert {found["type"] for found in cli("monitor a.hea --lead RESP --json").objects} == {"segment"}


def test_the_default_keeps_the_beats_of_a_faint_lead(cli, data):
    cli(f"encode {data}/mitdb/101 --lead 1 -o a.ecgz")
    found = cli("monitor a.ecgz --json").objects
    in_original = cli(f"monitor {data}/mitdb/101 --lead 1 --json").objects
    beats, expected = (sum(one["type"] == "beat" for one in each) for each in (found, in_original))
    assert beats == pytest.approx(expected, rel=0.01)
    assert "pause" not in {one.get("kind") for one in found}


def test_a_report_states_the_quality_and_that_the_file_is_cut_short(cli, data):
    cli(f"monitor {data / 'hospital/holter.ecg'} --report a.html --report a.json")
    assert re.search(r"holter.ecg is cut short.*[34]\.?\d?% of them", Path("a.html").read_text())
    assert "Coded as" not in Path("a.html").read_text()
    cli("encode sim:?seconds=20 -o b.ecgz --quality monitor")
    cli("monitor b.ecgz --report b.html --report b.json")
    assert "Coded as monitor: " in Path("b.html").read_text()
    cut, coded = (json.loads(Path(name).read_text()) for name in ("a.json", "b.json"))
    assert (cut["quality"], len(cut["warnings"]), coded["quality"][:7], coded["warnings"]) == (
        None,
        1,
        "monitor",
        [],
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_each_row_of_a_folder_links_to_a_report_of_its_own(cli, workers):
    Path("in/deep").mkdir(parents=True, mode=0o700)
    for name in ("a #1.edf", "deep/b.edf", "deep/b.csv"):
        decode("sim:?seconds=20", f"in/{name}")
    Path("in/deep/b.edf").write_bytes(Path("in/deep/b.edf").read_bytes()[:-9000])
    Path("in/broken.edf").write_bytes(b"0       nothing")
    for _ in range(2):  # the reports can be made again
        cli(f"monitor in --report rows.html --workers {workers}", status=1)
    rows = re.findall("<tbody>.*?</tbody>", Path("rows.html").read_text(), re.DOTALL)
    for row, name in zip([rows[0], *rows[2:]], ["a #1.edf", "deep/b.csv", "deep/b.edf"], strict=True):
        report = Path(unquote(re.search('href="(.*?)"', row)[1]))
        assert f"<h1>{name}</h1>" in report.read_text()
        assert ("is cut short" in row) == ("is cut short" in report.read_text()) == (name == "deep/b.edf")
    assert report.stat().st_mode & 0o077 == 0 or os.name != "posix"
    assert rows[1].count("<td") == 1 and "Could not be read" in rows[1] and "href" not in rows[1]
