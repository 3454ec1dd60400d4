"""encode, read and decode, called from Python."""

import queue
import threading
from functools import partial

import numpy as np
import pytest

import streamcoder
from streamcoder import (
    ArraySource,
    Settings,
    UsageError,
    decode,
    encode,
    open_source,
    publish,
    read,
    subscribe,
)
from tests.processes import PATIENCE


def test_bytes_and_a_file_are_the_same_archive(tmp_path, real_ecg):
    def source():
        return ArraySource(real_ecg[:20001], 360, gain=200, baseline=1024)

    data = encode(source(), settings=Settings(max_error=0))
    assert encode(source(), tmp_path / "a.ecgz", Settings(max_error=0), workers=1) is None
    assert (tmp_path / "a.ecgz").read_bytes() == data
    for kind in (bytes, bytearray, memoryview):
        assert np.array_equal(read(kind(data)).counts[:, 0], real_ecg[:20001])


@pytest.mark.parametrize("length", [0, 1, 500, 501])
def test_any_length_comes_back(length):
    counts = np.arange(length)
    block = read(encode(ArraySource(counts, 360, gain=200), settings=Settings(max_error=0), verify=True))
    assert np.array_equal(block.counts, counts[:, None])


def test_an_end_makes_the_endless_simulator_readable():
    assert np.array_equal(read("sim", 1, 3).counts, read("sim:?seconds=3").counts[360:])
    with pytest.raises(UsageError, match="never ends"):
        read("sim")


def test_an_open_source_is_not_overwritten_by_its_output(tmp_path):
    decode("sim:?seconds=2", tmp_path / "a.csv")
    with pytest.raises(UsageError, match="is the input"):
        decode(open_source(tmp_path / "a.csv", leads=[0]), tmp_path / "a.csv")
    assert read(tmp_path / "a.csv").signal.names == ["II", "V1"]


def test_a_bare_array_is_told_how_to_become_a_source():
    with pytest.raises(UsageError, match=r"ArraySource\(samples, rate"):
        encode(np.zeros(9))


def test_an_archives_name_must_say_what_it_is(tmp_path):
    with pytest.raises(UsageError, match=r"ends in \.ecgz"):
        encode("sim:?seconds=1", tmp_path / "a.csv")


def test_every_public_name_is_there_and_no_other():
    assert all(getattr(streamcoder, name) is not None for name in dir(streamcoder))
    assert not hasattr(streamcoder, "Encoder")


class Failing(streamcoder.Source):
    """A device that gives `seconds` of the simulator, and then fails."""

    name, live, endless = "failing", True, True

    def __init__(self, seconds):
        self._whole = read("sim:?seconds=900").between(0, round(360 * seconds))
        self.signal = self._whole.signal

    def __iter__(self):
        yield from self._whole.pieces(777)
        raise OSError("the cable fell out")


@pytest.mark.parametrize(
    ("write", "name"),
    [
        (partial(encode, settings=Settings(max_error=0)), "a.ecgz"),
        *((decode, f"a.{kind}") for kind in ("ecgz", "hea", "edf", "csv")),
    ],
)
def test_what_a_live_source_gave_before_it_failed_is_kept(tmp_path, write, name, caplog):
    target = tmp_path / name
    target.write_text("precious")
    with pytest.raises(Exception, match="the cable fell out"):
        write(Failing(0), target, force=True)
    assert target.read_text() == "precious"
    with pytest.raises(OSError, match="the cable fell out"):
        write(Failing(890.5), target, force=True)
    assert np.allclose(read(target).samples, read("sim:?seconds=890.5").samples)
    assert "failed after 890.5 s, which are kept" in caplog.text


def test_without_a_target_the_error_holds_what_arrived():
    with pytest.raises(OSError, match="cable") as coding:
        encode(Failing(3), settings=Settings(max_error=0))
    with pytest.raises(OSError, match="cable") as reading:
        read(Failing(3))
    for block in (read(coding.value.partial), reading.value.partial):
        assert np.array_equal(block.counts, read("sim:?seconds=3").counts)


@pytest.mark.parametrize("way", ["stop", "close"])
@pytest.mark.parametrize("awaited", [1, 2])
def test_a_publish_in_a_thread_can_be_stopped(way, awaited):
    source, stop, endpoints = open_source("sim"), threading.Event(), queue.SimpleQueue()
    options = {"speed": 20, "wait_for": awaited, "on_bound": endpoints.put, "stop": stop}
    thread = threading.Thread(target=publish, args=(source, "tcp://127.0.0.1:*"), kwargs=options, daemon=True)
    thread.start()
    with subscribe(endpoints.get(timeout=PATIENCE)) as blocks:
        if awaited == 1:
            next(iter(blocks))
        (stop.set if way == "stop" else source.close)()
        if awaited == 1:
            assert all(block.gap is None for block in blocks)  # which ends as the stream does
    thread.join(PATIENCE)
    assert not thread.is_alive()
