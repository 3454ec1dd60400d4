import csv
from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamcoder.api.outputs import check_target, open_sink
from streamcoder.block import Block
from streamcoder.errors import OutputError, UsageError
from streamcoder.formats.arrays import ArraySource
from streamcoder.formats.policy import OutputPolicy
from streamcoder.signal import Lead, Signal
from tests.formats.helpers import copy, read

SUFFIXES = [".npy", ".csv", ".hea", ".edf"]
SIGNAL = Signal(250, (Lead("I", 200, 1024), Lead("II", 0.5, 0, "uV")), datetime(2024, 3, 14, 10))
COUNTS = np.random.default_rng(0).integers(0, 2048, (500, 2), np.int32)
BLOCKS = [
    Block(SIGNAL, 500, COUNTS),
    Block.missing(SIGNAL, 1000, 66_000, "lost"),
    Block(SIGNAL, 67_000, COUNTS),
]


def load(path):
    return np.load(path) if path.suffix == ".npy" else read(path)[1]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_output_begins_at_the_first_block_and_keeps_gaps(tmp_path, suffix):
    path = tmp_path / f"out{suffix}"
    with open_sink(path, SIGNAL) as sink:
        for block in BLOCKS:
            sink.write(block)
    assert_allclose(load(path), np.concatenate([block.samples for block in BLOCKS]))
    assert {file.suffix for file in tmp_path.iterdir()} <= {suffix, ".dat"}
    if suffix in (".hea", ".edf"):
        assert read(path)[0] == Signal(250, SIGNAL.leads, datetime(2024, 3, 14, 10, 0, 2))


def write_then_raise(path, error):
    with open_sink(path, SIGNAL) as sink:
        sink.write(BLOCKS[0])
        raise error


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_failure_leaves_the_old_output(tmp_path, suffix, error):
    path = tmp_path / f"out{suffix}"
    path.write_text("precious")
    with pytest.raises(error):
        write_then_raise(path, error)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_counts_of_unknown_scale_stay_counts(tmp_path, suffix):
    path = copy(ArraySource(COUNTS, 250), tmp_path / f"out{suffix}")
    assert_array_equal(load(path), COUNTS)
    assert suffix == ".npy" or read(path)[0].leads[0].gain is None


def test_a_formula_stays_text(tmp_path):
    names = ["=1+1", '@a,"b"']
    path = copy(ArraySource(COUNTS, 250, "uV", names), tmp_path / "out.csv")
    assert next(csv.reader(path.read_text().splitlines()))[1:] == [f"'{name} (mV)" for name in names]
    assert read(path)[0].names == names


def test_standard_output(capsys):
    copy(ArraySource([0.005, np.nan], 250, "mV"), "-")
    assert capsys.readouterr().out == "time (s),ECG (mV)\n0.000000,0.005\n0.004000,\n"


def test_blocks_must_follow_on(tmp_path):
    with open_sink(tmp_path / "out.npy", SIGNAL) as sink:
        sink.write(BLOCKS[0])
        with pytest.raises(UsageError, match="does not continue"):
            sink.write(BLOCKS[2])


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("out.xls", UsageError, r"\.ecgz"),
        ("no/out.npy", OutputError, "no folder"),
        ("a b.hea", UsageError, "WFDB"),
    ],
)
def test_bad_targets(tmp_path, name, error, message):
    with pytest.raises(error, match=message):
        check_target(tmp_path / name, OutputPolicy())
