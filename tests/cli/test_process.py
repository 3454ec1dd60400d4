"""What only a real process shows: signals, pipes, terminals and imports."""

import os
import pty
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from streamcoder import PushSource, decode, read
from tests.cli.helpers import PATIENCE, files_in, publishing, until

AGES = "sim:?seconds=1000000"


def drafts():
    """The outputs whose writing is under way."""
    return [draft for draft in Path().rglob("*.part") if draft.stat().st_size]


def interrupted(child, number=signal.SIGINT):
    child.send_signal(number)
    out, err = child.communicate(timeout=60)
    assert "Traceback" not in err
    return child.returncode, out


def test_help_imports_neither_numpy_nor_numba():
    command = [sys.executable, "-X", "importtime", "-m", "streamcoder", "encode", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--max-error" in result.stdout
    assert "streamcoder.cli" in result.stderr
    assert "numpy" not in result.stderr
    assert "numba" not in result.stderr


@pytest.mark.parametrize(
    ("line", "number"),
    [
        (f"encode {AGES} -o old.ecgz --force", signal.SIGINT),
        (f"encode {AGES} {AGES}&seed=1 {AGES}&seed=2 -o out --workers 2", signal.SIGINT),
        (f"decode {AGES} -o old.csv --force", signal.SIGTERM),
    ],
)
def test_an_interrupted_conversion_leaves_everything_as_it_was(spawn, line, number):
    Path("old.ecgz").write_text("precious")
    Path("old.csv").write_text("precious")
    before, child = files_in(), spawn(line)
    until(lambda: len(drafts()) == 1 + ("--workers" in line))
    assert interrupted(child, number) == (130, "")
    assert files_in() == before


def test_an_interrupted_demo_still_gives_its_summary(spawn):
    child = spawn("demo --seconds 9999 --speed 10")
    child.stdout.readline()
    status, out = interrupted(child)
    assert status == 130
    assert "µV RMS" in out


def test_an_interrupted_live_monitor_saves_its_report(spawn):
    child = spawn("monitor sim --speed 10 --json --report a.html")
    child.stdout.readline()
    assert interrupted(child)[0] == 130
    assert "<svg" in Path("a.html").read_text()


def test_an_interrupted_subscriber_saves_what_arrived(spawn):
    source, samples = PushSource(360, ["II", "V1"], "mV", PATIENCE), read("sim:?seconds=50").samples
    source.push(samples)
    with publishing(source, linger=0) as endpoint:
        child = spawn(f"subscribe {endpoint} -o a.ecgz")
        until(lambda: Path("a.ecgz").exists() or source.push(samples[:500]))
        assert interrupted(child)[0] == 130
        source.close()
    saved = read("a.ecgz").samples
    assert abs(saved[: len(samples)] - samples[: len(saved)]).max() <= 0.075


@pytest.mark.parametrize(("command", "name"), [("encode", "a.ecgz"), ("decode", "a.hea")])
def test_ctrl_c_is_the_end_of_a_devices_recording(spawn, command, name):
    with socket.create_server(("127.0.0.1", 0)) as device:
        device.settimeout(PATIENCE)
        child = spawn(
            f"{command} tcp://127.0.0.1:{device.getsockname()[1]} --format int16 --rate 360 -o {name}"
        )
        with device.accept()[0] as connection:
            connection.sendall(np.full(1000, 7, "<i2").tobytes())
            next(line for line in child.stderr if "stalled" in line)
            assert interrupted(child)[0] == 0
    assert read(name).counts.tolist() == [[7]] * 1000


@pytest.mark.parametrize("line", [f"decode {AGES} -o -", "monitor sim --json --speed max", "demo --speed 50"])
def test_a_closed_pipe_is_quiet(spawn, line):
    child = spawn(line)
    child.stdout.readline()
    child.stdout.close()
    assert child.wait(PATIENCE) == 0
    assert all("compiling" in said or "simulated ECG" in said for said in child.stderr)


def test_a_closed_pipe_does_not_cut_a_batch_short(spawn):
    for name in "abc":
        decode("sim:?seconds=2", f"{name}.csv")
    child = spawn("encode . -o out --workers 1")
    child.stdout.close()
    assert child.wait(PATIENCE) == 0
    assert len(files_in("out")) == 3


def test_a_full_disk_behind_standard_output_is_a_failure(spawn):
    with Path("/dev/full").open("w") as full:
        child = spawn("info sim --json", stdout=full)
    assert child.communicate()[1].count("No space left") == 1
    assert child.returncode == 1


def test_samples_come_through_standard_input_and_results_suit_an_ascii_terminal(spawn, monkeypatch):
    decode("sim:?seconds=5", "a.csv")
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    child = spawn("encode - -o a.ecgz", stdin=subprocess.PIPE)
    assert "10 ?V RMS" in child.communicate(Path("a.csv").read_text())[0]
    assert abs(read("a.ecgz").samples - read("a.csv").samples).max() <= 0.075


def test_on_a_terminal_the_table_is_redrawn(spawn):
    ours, theirs = pty.openpty()
    child, shown = spawn("monitor sim --speed 20", stdout=theirs), b""
    os.close(theirs)
    while shown.count(b"local sr") < 3:
        shown += os.read(ours, 4096)
    assert interrupted(child)[0] == 130
    os.close(ours)
    assert b"\x1b[1A\x1b[2K" in shown  # up a line, and erase it
