"""Whatever ends a live capture, all but its last seconds can be read."""

import contextlib
import os
import signal
import stat
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest

import streamcoder as sc
from streamcoder.api import converting
from streamcoder.archive.capture import CaptureWriter
from streamcoder.codec import Gap
from streamcoder.formats.policy import OutputPolicy
from tests.cli.helpers import files_in, publishing
from tests.processes import PATIENCE, Child, free_endpoint, posix_only, wait_until

pytestmark = posix_only
RAW = "- --format int16x2 --rate 360 --unit uV"


@pytest.fixture(scope="module")
def counts():
    return sc.read("sim:?seconds=30").counts


def visible_length():
    """Of the one file that a user would find."""
    with contextlib.suppress(ValueError, sc.DataError):
        [path] = Path().glob("[!.]*")
        return len(sc.read(path))
    return 0


@contextlib.contextmanager
def capturing(command, target, counts, **options):
    """A command that has been given `counts` live, and waits for more."""
    if command == "subscribe":
        source = sc.PushSource(360, ["II", "V1"], "uV", PATIENCE)
        source.push(counts)
        with (
            publishing(source, sc.Settings(quality="lossless"), linger=0) as endpoint,
            Child(command, endpoint, "-o", target, **options) as child,
            source,
        ):
            yield child
        return
    line = f"{command} {RAW} -o {target}" + (" --quality lossless" if command == "encode" else "")
    with Child(*line.split(), stdin=subprocess.PIPE, **options) as child, child.process.stdin as pipe:
        pipe.write(counts.astype("<i2").tobytes())
        pipe.flush()
        yield child


@pytest.mark.parametrize(
    ("command", "target"),
    [("encode", "a.ecgz"), ("decode", "a.edf"), ("subscribe", "a.ecgz"), ("subscribe", "a.npy")],
)
def test_a_killed_capture_is_a_private_file_that_decodes_and_is_not_replaced(cli, counts, command, target):
    with capturing(command, target, counts) as child:
        child.until(lambda: visible_length() >= len(counts) - 500)
        child.stop(signal.SIGKILL)
    [(name, content)] = files_in().items()
    assert name == target.removesuffix(".ecgz") + ".ecgz"
    assert stat.S_IMODE(Path(name).stat().st_mode) == 0o600
    cli(f"decode {name} -o back.hea")
    kept = sc.read("back.hea").counts
    assert np.array_equal(kept, counts[: len(kept)])
    source = free_endpoint() if command == "subscribe" else RAW
    with Child(command, *source.split(), "-o", target, stdin=subprocess.PIPE) as rerun, rerun.process.stdin:
        assert rerun.wait() == 2
        assert "add --force" in rerun.log
    assert Path(name).read_bytes() == content


@pytest.mark.parametrize(("command", "target"), [("decode", "a.csv"), ("subscribe", "a.bdf")])
def test_a_closed_terminal_completes_the_output(counts, command, target):
    with capturing(command, target, counts) as child:
        child.until(lambda: visible_length() >= len(counts) - 500)
        child.stop(signal.SIGHUP)
    assert list(files_in()) == [target]
    assert visible_length() >= len(counts) - 500


@pytest.mark.parametrize(("command", "target"), [("decode", "a.csv"), ("subscribe", "a.ecgz")])
def test_a_full_disk_keeps_what_came_before(cli, counts, command, target):
    import resource

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (11_000, 11_000))

    sc.encode(sc.ArraySource(counts, 360), settings=sc.Settings(quality="lossless"))  # which compiles
    with capturing(
        command, target, counts[:3600] if command == "decode" else counts, preexec_fn=limit_files
    ) as child:
        if command == "decode":
            child.until(visible_length)
            with contextlib.suppress(BrokenPipeError):
                child.process.stdin.write(np.tile(counts, (2, 1)).astype("<i2").tobytes())
                child.process.stdin.close()
        assert child.wait() == 1
        assert "are kept in it" in child.log
    [name] = files_in()
    cli(f"decode {name} -o back.npy")
    assert len(np.load("back.npy")) >= 1000


def test_a_second_interrupt_leaves_the_capture(counts, monkeypatch, caplog):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(converting, "check_room", interrupt)
    with sc.PushSource(360, ["II", "V1"], "uV") as source:
        source.push(counts)
    with pytest.raises(KeyboardInterrupt):
        sc.decode(source, "a.edf")
    assert list(files_in()) == ["a.edf.ecgz"]
    assert np.array_equal(sc.read("a.edf.ecgz").counts, counts)
    assert "its samples are in a.edf.ecgz" in caplog.text


@pytest.mark.parametrize("segment", [500, 4000])
def test_a_source_that_never_pauses_is_written_every_few_seconds(counts, segment, monkeypatch):
    monkeypatch.setattr("streamcoder.api.periods.SHORTEST_HOLD", 0)
    source = sc.PushSource(360, ["II", "V1"], "uV", PATIENCE)
    options = {"settings": sc.Settings(segment=segment, levels=range(3, 6)), "verify": True}
    writer = threading.Thread(target=sc.encode, args=(source, "a.ecgz"), kwargs=options)
    writer.start()
    with source:
        for second, piece in enumerate(np.split(counts, 30), 1):
            source.push(piece)
            source.annotate("N")
            wait_until(lambda second=second: visible_length() >= (second - 3) * 360)
    writer.join()
    whole = sc.read("a.ecgz")
    assert abs(whole.counts[: len(counts)] - counts).max() <= 50
    assert [one.sample for one in whole.annotations] == list(range(360, 31 * 360, 360))


def test_a_capture_is_synced_as_it_goes(counts, monkeypatch):
    sizes = []
    monkeypatch.setattr(
        "streamcoder.archive.capture.sync_file", lambda file: sizes.append(os.fstat(file).st_size)
    )
    with sc.PushSource(360, ["II", "V1"], "uV") as source:
        source.push(counts)
    sc.encode(source, "a.ecgz")
    assert 0 < sizes[0] < sizes[-1] == Path("a.ecgz").stat().st_size


def test_of_two_captures_to_one_name_the_later_fails_and_the_earlier_stays():
    header, policy = sc.Settings().header(sc.read("sim:?seconds=1").signal), OutputPolicy.of(None)
    first, second = (CaptureWriter(Path("a.ecgz"), header, 0, policy) for _ in range(2))
    with contextlib.closing(first), contextlib.closing(second):
        first.append(Gap(0, 100, "off"))
        with pytest.raises(sc.OutputError, match="exists"):
            second.append(Gap(0, 200, "off"))
    assert len(sc.read("a.ecgz")) == 100
