"""Live sources, on real pipes, sockets and pseudo-terminals."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import threading
import time
import tty
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import streamcoder
from streamcoder.api.sources import open_source
from streamcoder.block import MISSING
from streamcoder.devices import live
from streamcoder.devices.lines import LineDecoder
from streamcoder.devices.push import PushSource
from streamcoder.devices.stamped import LslStamps, SteadyStamps
from streamcoder.errors import LinkError, UsageError
from streamcoder.formats.pace import Pace
from streamcoder.formats.recording import Options
from streamcoder.source import numbered
from tests.formats.helpers import collect


def lines(values):
    return "".join(f"{value}\r\n" for value in values).encode()


def take(blocks, count):
    """Blocks up to the one that completes `count` samples which are not in gaps."""
    taken = []
    while sum(len(block) for block in taken if not block.gap) < count:
        taken.append(next(blocks))
    return taken


def values_of(blocks):
    return np.concatenate([block.samples[:, 0] for block in blocks if not block.gap])


def until_stall(blocks):
    assert not len(next(blocks))


@pytest.fixture
def quick_stalls(monkeypatch):
    monkeypatch.setattr(live, "STALL", 0.3)


@pytest.fixture
def device():
    """A TCP server. `connect(first_bytes)` gives the open source and the device's end."""
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        ThreadPoolExecutor() as pool,
        contextlib.ExitStack() as stack,
    ):
        server.settimeout(30)

        def accept(data):
            peer = stack.enter_context(server.accept()[0])
            peer.sendall(data)
            return peer

        def connect(data, **options):
            peer = pool.submit(accept, data)
            source = open_source(f"tcp://127.0.0.1:{server.getsockname()[1]}", **options)
            return stack.enter_context(source), peer.result()

        connect.later = lambda data: pool.submit(accept, data)
        yield connect


def test_250_hz_in_bursts_every_half_second_has_no_gaps(device):
    began = time.monotonic()
    source, peer = device(lines(range(1000, 1125)), rate=250)
    blocks = iter(source)
    taken = take(blocks, 125)
    for burst in (1, 2, 3):
        data, due = lines(np.arange(1000, 1125) + 125 * burst), began + burst / 2
        threading.Timer(due - time.monotonic(), peer.sendall, [data]).start()
    taken += take(blocks, 375)
    assert_array_equal(values_of(taken), range(1000, 1500))
    assert taken[-1].end == 500
    assert source.live


def test_a_stall_is_reported_and_becomes_a_gap(device, quick_stalls, caplog):
    source, peer = device(lines([500] * 20), rate=250)
    blocks = iter(source)
    take(blocks, 20)
    began = time.monotonic()
    until_stall(blocks)
    peer.sendall(lines([600]))
    gap, after = take(blocks, 1)
    assert gap.gap == "the source stalled"
    assert 0.3 * 250 - 2 <= len(gap) <= (time.monotonic() - began + 0.05) * 250
    assert (after.start, after.counts.tolist()) == (gap.end, [[600]])
    assert "has stalled" in caplog.text


def test_a_backlog_after_a_stall_is_no_gap(device, quick_stalls):
    source, peer = device(lines([500] * 20), rate=25)
    blocks = iter(source)
    take(blocks, 20)
    until_stall(blocks)
    peer.sendall(lines([600] * 1000))
    assert take(blocks, 1000)[-1].end == 1020


def play(send, line):
    """Seven seconds at 250 Hz, of which one half is late and another lost. Returns the time of sample 0."""
    began, began_at = time.monotonic(), time.time()
    for first in [*range(0, 750, 10), *range(875, 1750, 10)]:
        due = max(first + 10, 375) if first >= 250 else first + 10
        time.sleep(max(began + due / 250 - time.monotonic(), 0))
        send("".join(map(line, range(first, first + 10))).encode())
    return began_at


def assert_one_loss(blocks, began_at):
    (gap,) = (block for block in blocks if block.gap)
    assert gap.start == 750
    assert len(gap) == pytest.approx(125, abs=20)
    assert_array_equal(values_of(blocks), np.r_[0:750, 875:1755])
    assert gap.signal.time_of(gap.end).timestamp() == pytest.approx(began_at + 875 / 250, abs=0.1)


def test_a_tcp_device_without_stamps_loses_half_a_second():
    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor() as pool:
        opening = pool.submit(open_source, f"tcp://127.0.0.1:{server.getsockname()[1]}", rate=250)
        with server.accept()[0] as peer:
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            playing = pool.submit(play, peer.sendall, lambda n: f"{n}.0\n")
            with opening.result() as source:
                assert_one_loss(take(iter(source), 1630), playing.result())


def test_a_vanished_device_is_reopened(device):
    source, peer = device(lines([500] * 20) + b"50", rate=250)
    blocks = iter(source)
    take(blocks, 20)
    peer.close()
    until_stall(blocks)
    device.later(lines([600]))
    gap, after = take(blocks, 1)
    assert (gap.gap, after.counts.tolist(), source.garbled) == ("the source was lost", [[600]], 1)


def test_stamped_lines_tell_rate_gaps_and_repeats(device):
    rows = [f"{n / 250},{n / 200}" for n in range(300)]
    source, peer = device(lines(["time (s),II (mV)", *rows[:100]]), rate=250)
    peer.sendall(lines(rows[90:150] + rows[200:]))
    taken = take(iter(source), 250)
    assert_array_equal(values_of(taken), np.r_[0:150, 200:300] / 200)
    assert [(block.start, block.end) for block in taken if block.gap] == [(150, 200)]


def test_a_counter_that_wraps_after_the_first_lines_loses_nothing(device):
    rows = [f"{n % 256},{500 + n % 7 * 3}" for n in range(600)]
    source, peer = device(lines(rows[:20]), rate=250)
    peer.sendall(lines(rows[20:]))
    assert_array_equal(values_of(take(iter(source), 600)), 500 + np.arange(600) % 7 * 3)


def test_later_values_that_do_not_fit_are_reported(device, caplog):
    source, peer = device(lines(["0.5"] * 20), rate=250, unit="mV")
    peer.sendall(lines(["0.123", "0.1234", "1e9", "x!z"]))
    assert_array_equal(values_of(take(iter(source), 24))[20:], [0.123, 0.123, np.nan, np.nan])
    assert all(report in caplog.text for report in ("finer", "too large", "1 garbled"))


def test_raw_integers_split_anywhere(device):
    data = np.arange(-50, 50, dtype="<i2").tobytes()
    source, peer = device(data[:7], rate=250, format="int16x2", leads=[1])
    blocks = iter(source)
    first = take(blocks, 1)
    peer.sendall(data[7:])
    assert_array_equal(values_of(first + take(blocks, 49)), range(-49, 50, 2))


@pytest.mark.parametrize("vanished", [False, True])
def test_close_from_another_thread_ends_the_iteration(device, vanished):
    source, peer = device(lines([500] * 20), rate=250)
    if vanished:
        peer.close()
    threading.Timer(0.2, source.close).start()
    assert len(collect(source)[0]) == 20


def test_an_absent_device(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        for spec in (f"tcp://127.0.0.1:{unused.getsockname()[1]}", f"serial:{tmp_path}/tty"):
            with pytest.raises(LinkError, match="cannot open"):
                open_source(spec, rate=250)


@contextlib.contextmanager
def terminal(link):
    """A pseudo-terminal at `link`, and its device's end."""
    device_end, port = os.openpty()
    tty.setraw(port)
    link.symlink_to(os.ttyname(port))
    try:
        yield device_end
    finally:
        link.unlink()
        os.close(device_end)
        os.close(port)


@pytest.fixture
def port_opened(monkeypatch):
    """Is set once a port is open; pyserial discards what was sent before."""
    from streamcoder.devices.links import SerialLink

    opened, original = threading.Semaphore(0), SerialLink.open
    monkeypatch.setattr(SerialLink, "open", lambda link: (original(link), opened.release()))
    return lambda: opened.acquire(timeout=30)


def test_an_ad8232_on_a_serial_port_with_half_lines_and_replugging(tmp_path, port_opened):
    with ThreadPoolExecutor() as pool:
        with terminal(tmp_path / "tty") as sketch:
            opening = pool.submit(open_source, f"serial:{tmp_path}/tty?baud=115200", rate=250)
            assert port_opened()
            os.write(sketch, b"60\r\n" + lines([*range(461, 471), "!", "", "!", 471]) + b"47")
            source = opening.result()
            blocks = iter(source)
            os.write(sketch, b"2\r\n47")
            assert_array_equal(values_of(take(blocks, 14)), [*range(461, 471), np.nan, np.nan, 471, 472])
        until_stall(blocks)
        with terminal(tmp_path / "tty") as sketch, source:
            resuming = pool.submit(take, blocks, 2)
            assert port_opened()
            os.write(sketch, b"9\r\n" + lines([480, 481]))
            assert resuming.result()[0].gap == "the source was lost"
            assert_array_equal(values_of(resuming.result()), [480, 481])
    assert source.garbled == 3


def test_a_serial_device_without_stamps_loses_half_a_second(tmp_path, port_opened):
    with ThreadPoolExecutor() as pool, terminal(tmp_path / "tty") as sketch:
        opening = pool.submit(open_source, f"serial:{tmp_path}/tty?baud=115200", rate=250)
        assert port_opened()
        playing = pool.submit(play, lambda data: os.write(sketch, data), lambda n: f"{n:06.1f}\r\n")
        with opening.result() as source:
            assert_one_loss(take(iter(source), 1630), playing.result())


def test_leads_that_are_off_from_the_start(device):
    source, peer = device(lines(["!"] * 20), rate=250)
    peer.sendall(lines([460]))
    assert_array_equal(values_of(take(iter(source), 21)), [np.nan] * 20 + [460])


READ_STDIN = """
import json, numpy as np
from streamcoder import open_source
with open_source("-") as source:
    samples = np.concatenate([block.samples for block in source])
print(json.dumps([source.live, source.signal.rate, samples[:, 0].tolist()]))
"""


@pytest.mark.parametrize("piped", [True, False])
def test_standard_input(tmp_path, piped):
    values = [n % 400 / 200 for n in range(9000)]
    path = tmp_path / "a.csv"
    path.write_text("time,I (mV)\n" + "\n".join(f"{n / 360:.6f},{value}" for n, value in enumerate(values)))
    with path.open("rb") as file:
        given = {"input": file.read()} if piped else {"stdin": file}
        output = subprocess.check_output([sys.executable, "-c", READ_STDIN], **given)
    assert json.loads(output) == [piped, 360, values]


def test_a_pipe_starts_when_its_first_bytes_come_unless_a_time_is_given(tmp_path):
    command = [sys.executable, "-m", "streamcoder", "encode", "-", "--rate", "250", "-o", tmp_path / "a.ecgz"]
    before = time.time()
    subprocess.run(command, input=lines([500, 501] * 9000), check=True)
    signal = streamcoder.read(tmp_path / "a.ecgz").signal
    assert before < signal.start_time.timestamp() < time.time()
    assert (signal.time_of(18000) - signal.start_time).total_seconds() == pytest.approx(72)
    subprocess.run(
        [*command, "--force", "--start-time", "2026-03-01T22:15+01:00"], input=lines([5, 7] * 99), check=True
    )
    assert streamcoder.read(tmp_path / "a.ecgz").signal.time_of(0).isoformat() == "2026-03-01T22:15:00+01:00"


def test_pushed_blocks_and_skips():
    with PushSource(250, ["I", "II"], "mV") as source:
        source.push([[0.001, np.nan], [2, 3]])
        source.skip(2)
        source.push([4, 5])
    assert_array_equal(collect(source)[1], [[0.001, np.nan], [2, 3], [np.nan] * 2, [np.nan] * 2, [4, 5]])
    with pytest.raises(UsageError, match="closed"):
        source.push([4, 5])


def test_pushing_is_bounded_and_loses_nothing():
    source = PushSource(10, ["I"], timeout=0.01)
    source.push(np.arange(600))
    with pytest.raises(LinkError, match="nothing reads"):
        source.push([600])
    with pytest.raises(UsageError, match="unit"):
        source.push([0.5])
    blocks = iter(source)
    first = next(blocks)
    source.push([600])
    assert_array_equal(values_of([first, next(blocks)]), range(601))


FAULTY_ORDERS = {
    "missing": ([*range(500), *range(510, 900)], range(500, 510)),
    "resent": ([*range(500), *range(480, 900)], ()),
    "thrice": ([*range(500), 499, 499, *range(500, 900)], ()),
    "twice after a gap": ([*range(500), 505, *range(505, 900)], range(500, 505)),
    "swapped": ([*range(500), 501, 500, *range(502, 900)], [500]),
    "missing at the end": ([*range(890), 899], range(890, 899)),
    "wild stamp": (range(900), ()),
}


@pytest.mark.parametrize("packet", [1, 7, 1000])
@pytest.mark.parametrize("fault", FAULTY_ORDERS)
def test_stamped_lines_read_live_as_they_do_in_a_file(tmp_path, fault, packet):
    order, missing = FAULTY_ORDERS[fault]
    values = np.random.default_rng(0).integers(0, 1024, 900)
    wild = 100 * (fault == "wild stamp")
    lines = ["time (ms),ecg\n", *(f"{4 * (n + wild * (n == 500))},{values[n]}\n" for n in order)]
    decoder = LineDecoder("bed", ["".join(lines[:200]).encode()], Options(), ended=False, joins_midway=False)
    pieces = [*decoder.backlog[0]]
    for first in range(200, len(lines), packet):
        pieces += decoder.feed("".join(lines[first : first + packet]).encode())
    live = np.concatenate([block.counts for block in numbered(decoder.signal, pieces + decoder.settle())])
    (tmp_path / "a.csv").write_text("".join(lines))
    values[list(missing)] = MISSING
    assert (
        live[:, 0].tolist() == streamcoder.read(tmp_path / "a.csv").counts[:, 0].tolist() == values.tolist()
    )


def test_equal_stamps_on_a_flat_line_are_no_repeat():
    stamped = LslStamps("lsl:bed", 250, "")
    stamps, flat = np.floor(np.arange(1000) * 0.8) * 0.005, np.zeros((5, 1), np.int32)
    pieces = [piece for five in np.split(stamps, 200) for piece in stamped.add(five, flat)]
    assert sum(map(len, pieces)) == 1000
    counted = SteadyStamps(
        "bed", 250, "", Pace(1.0, is_counter=True)
    )  # it wraps later than its first rows showed
    pieces = [piece for five in np.split(np.arange(1000.0) % 128, 200) for piece in counted.add(five, flat)]
    assert sum(map(len, pieces)) == 1000
