import re
from dataclasses import replace

import numpy as np
import pytest
import wfdb
from rich.console import Console

from streamcoder.block import Block
from streamcoder.cli.display import print_review
from streamcoder.formats.wfdb.annotations import annotation_file
from streamcoder.monitor import Beat, Event, Thresholds
from streamcoder.monitor.watcher import Watcher
from streamcoder.signal import Lead, Signal
from streamcoder.views.marks import wfdb_marks
from streamcoder.views.terminal import TerminalTable
from streamcoder.views.text import describe
from tests.monitor.helpers import RATE, as_block, during, steady, with_flutter
from tests.views.helpers import HOSTILE, report_of

SIGNAL = Signal(RATE, (Lead("II", 200.0),))
NOISE = Event("bed", "noise", 3600, None, 4499, "II", {"sr": 5.1, "usual_sr": 24.0}, 0)


@pytest.mark.parametrize(
    ("event", "line"),
    [
        (NOISE, "bed 0:00:10.0 noise on II began (sr 5.1, usual sr 24)"),
        (replace(NOISE, end=5400), "bed 0:00:15.0 noise on II ended after 5.0 s"),
        (Event("bed", "stale", 360, 360, 359), "bed 0:00:01.0 stale ended"),
    ],
)
def test_an_event_is_described_in_one_line(event, line):
    assert describe(event, SIGNAL) == line


def observed(name, *blocks):
    watcher = Watcher(name, Thresholds())
    return [observation for block in blocks for observation in watcher.take(block)]


def rendered(observations, width=200):
    table, console = TerminalTable(), Console(width=width, color_system=None)
    for observation in observations:
        table.update(observation)
    with console.capture() as captured:
        console.print(table)
    return [line.rstrip() for line in captured.get().splitlines()]


def test_leads_that_share_a_name_are_told_apart():
    assert "noise on II [1] began" in describe(replace(NOISE, index=1), Signal(RATE, SIGNAL.leads * 2))


def test_the_table_shows_rate_state_sr_and_recent_events():
    samples = steady(30)
    samples[during(20, 30), 1] = np.nan
    observations = observed("bed2", as_block(samples)) + observed("bed1", as_block(steady(30, 60)))
    _, first, second, _, event = rendered(observations)
    assert re.fullmatch(r"bed1 +0:00:30.0 +60 +ok +II [\d.]+  V1 [\d.]+", first)
    assert re.fullmatch(r"bed2 +0:00:30.0 +72 +no_signal on V1 +II [\d.]+  V1 \?", second)
    assert event.endswith("no_signal on V1 began (missing samples)")
    assert max(map(len, rendered(observations, width=20))) == 20


def test_table_report_and_review_show_fibrillation_and_not_the_shape_that_it_explains(capsys):
    block = as_block(with_flutter(20, 40, 60))
    [observation] = observed("bed", block.between(0, 35 * RATE))
    assert {"vf", "shape"} <= {event.kind for event in observation.open_events}
    assert re.search(r"  vf +II", rendered([observation])[1])
    strips = re.findall('<b[^>]* class="(\\w+)">([\\w ]+) for', report_of(block))
    assert strips == [("critical", "Ventricular fibrillation")]
    print_review(observed("bed", *block.pieces(RATE)))
    began, ended, totals = capsys.readouterr().out.splitlines()
    assert "vf began" in began and "vf ended" in ended and "1 shape" in totals


def test_control_characters_do_not_reach_the_terminal():
    signal = Signal(RATE, (Lead(HOSTILE),))
    lines = rendered(observed(HOSTILE + "[red]\n", Block.missing(signal, 0, 10, HOSTILE)))
    assert "[red]" in lines[1]
    assert len(lines) == 4
    assert all(line.isprintable() for line in lines)


def test_wfdb_reads_the_annotations(tmp_path):
    far = 2**31 + 5000
    findings = [
        Beat("", 100, False),
        Beat("", 4000, True),
        NOISE,
        replace(NOISE, end=5400),
        Beat("", far, False),
    ]
    (tmp_path / "out.ann").write_bytes(annotation_file(wfdb_marks(findings, 0), 0, RATE))
    read = wfdb.rdann(str(tmp_path / "out"), "ann")
    assert read.fs == RATE
    assert list(zip(read.sample, read.symbol, read.aux_note, strict=True)) == [
        (0, "+", "(N"),
        (100, "N", ""),
        (3600, '"', "(noise on II"),
        (4000, "V", ""),
        (5400, '"', "noise on II)"),
        (far, "N", ""),
    ]


def test_wfdb_reads_an_event_that_begins_at_the_first_sample(tmp_path):
    (tmp_path / "out.ann").write_bytes(annotation_file(wfdb_marks([NOISE], NOISE.start), NOISE.start, RATE))
    assert wfdb.rdann(str(tmp_path / "out"), "ann").aux_note == ["(N", "(noise on II"]


def test_rhythms_are_written_as_in_the_databases(tmp_path):
    spans = [("af", 1000, 9000), ("vt", 3000, 4000), ("vt", 12000, 15000), ("vf", 13000, 16000)]
    findings = [Event("", kind, start, end, end) for kind, start, end in spans]
    (tmp_path / "out.ann").write_bytes(annotation_file(wfdb_marks(findings, 0), 0, RATE))
    read = wfdb.rdann(str(tmp_path / "out"), "ann")
    marks = zip(read.sample, read.symbol, read.aux_note, strict=True)
    assert [(sample, symbol + text) for sample, symbol, text in marks if symbol != '"'] == [
        (0, "+(N"),
        (1000, "+(AFIB"),
        (3000, "+(VT"),
        (4000, "+(AFIB"),
        (9000, "+(N"),
        (12000, "+(VT"),
        (13000, "+(VFL"),
        (13000, "["),
        (16000, "+(N"),
        (16000, "]"),
    ]
