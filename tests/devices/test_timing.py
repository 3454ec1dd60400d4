"""The live path on a simulated clock: every sample is at its true place and time, or in a marked gap."""

import os
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import pytest

import streamcoder
from streamcoder import clocks
from streamcoder.devices.arrivals import Arrival, DelayTracker
from streamcoder.devices.link_source import LinkSource
from streamcoder.devices.links import Link
from streamcoder.devices.live import POLL
from streamcoder.devices.stamped import LslStamps
from streamcoder.formats.recording import Options
from streamcoder.source import Dropout, piece_length

NOON = 1.8e9
SEEDS = range(int(os.environ.get("SEEDS", 12)))


@dataclass
class Night:
    """Each sample's value is its true number. `packets` are (time of arrival, numbers)."""

    rate: int
    taken: np.ndarray
    packets: list
    losses: list
    step_at: float = np.inf
    step: float = 0.0

    def wall(self, time):
        return NOON + time + self.step * (time >= self.step_at)


def night(seed, drift=None, seconds=100, faults=("loss", "stall", "loss", "sleep", "step")):
    random = np.random.default_rng(seed)
    rate = int(random.choice([130, 250, 360]))
    speed = drift or random.choice([1, 1.01, 0.99, 1.0001])
    size = round(rate * random.choice([0.04, 0.1, 0.5, 1.2]))
    jitter = random.choice([0.001, 0.01, 0.03])
    made = Night(rate, np.arange(rate * (seconds + 200)) / rate / speed, [], [])
    due = dict(zip(np.linspace(12, seconds - 15, len(faults)), random.permutation(faults), strict=True))
    first, slept, free_at = 0, 0.0, 0.0
    while (now := made.taken[first + size - 1]) < seconds + slept:
        fault = due.pop(min(due)) if due and now - slept > min(due) else None
        if fault in ("loss", "sleep"):
            lost = round(rate * (random.uniform(0.25, 2) if fault == "loss" else 100))
            made.losses.append((first, lost))
            first, slept = first + lost, slept + 100 * (fault == "sleep")
            continue
        if fault == "step":
            made.step_at, made.step = now, random.choice([3600, -3600, 2.5])
        stall = random.uniform(0.3, 4) if fault == "stall" else 0
        free_at = max(free_at, now + stall + random.exponential(jitter))
        made.packets.append((free_at, np.arange(first, first + size)))
        first += size
    return made


LINES = {
    "bare": lambda n, rate, came: f"{n}.0",
    "counter": lambda n, rate, came: f"{n % 16},{n}.0",
    "long counter": lambda n, rate, came: f"{n % 256},{n}.0",
    "millis": lambda n, rate, came: f"{n * 1000 / rate:.3f},{n}.0",
    "relayed": lambda n, rate, came: f"{came * 1000:.0f},{n}.0",
}
TITLES = {"bare": "ecg", "counter": "seq,ecg", "long counter": "seq,ecg"}


class SimulatedLink(Link):
    address = name = "bed"

    def __init__(self, made, form, monkeypatch):
        self.now, self._packets = made.packets[0][0], []
        for came, numbers in made.packets:
            text = "".join(LINES[form](n, made.rate, came) + "\n" for n in numbers.tolist())
            self._packets.append(
                (came, (TITLES.get(form, "time (ms),ecg") + "\n") * (not self._packets) + text)
            )
        self._packets.reverse()
        monkeypatch.setattr(clocks, "elapsed", lambda: self.now)
        monkeypatch.setattr(clocks, "wall_offset", lambda: made.wall(self.now) - self.now)

    def open(self):
        pass

    close = open

    def read(self):
        if not self._packets:
            raise EOFError
        if self._packets[-1][0] > self.now + POLL:
            self.now += POLL if self._packets[-1][0] < self.now + 50 else 50  # nothing runs in sleep
            return b""
        came, text = self._packets.pop()
        self.now = max(self.now, came)
        return text.encode()


def capture(made, form, monkeypatch, **options):
    source = LinkSource(SimulatedLink(made, form, monkeypatch), Options(rate=made.rate))
    return streamcoder.read(streamcoder.encode(source, settings=streamcoder.Settings(rms=0), **options))


def placed(block):
    """The numbers under which samples are stored, and their true ones."""
    places = np.flatnonzero(np.isfinite(block.samples[:, 0]))
    return places, block.samples[places, 0].round().astype(int)


@pytest.mark.parametrize("seed", SEEDS)
def test_drift_bursts_losses_steps_and_sleep(seed, monkeypatch):
    made, form = night(seed), list(LINES)[seed % len(LINES)]
    block = capture(made, form, monkeypatch)
    places, numbers = placed(block)
    assert numbers.tolist() == np.concatenate([numbers for _, numbers in made.packets]).tolist()

    # A gap at each loss and nowhere else, as long as it was.
    gaps = np.flatnonzero(np.diff(places) > 1)
    assert (numbers[gaps] + 1).tolist() == [first for first, _ in made.losses]
    for found, (_, lost) in zip(np.diff(places)[gaps] - 1, made.losses, strict=True):
        is_exact = form == "millis" and lost < 10 * made.rate  # a longer silence ends the connection
        assert abs(found - lost) <= (0 if is_exact else 0.1 * made.rate + 0.011 * lost)

    later = slice(len(made.packets[0][1]), None, 50)  # nothing shows how late the first packet is
    for place, number in zip(places[later].tolist(), numbers[later], strict=True):
        if not -5 < made.taken[number] - made.step_at < 1:  # a step is dated by when it is noticed
            assert abs(block.signal.time_of(place).timestamp() - made.wall(made.taken[number])) < 0.1


@pytest.mark.parametrize("speed", [0.768, 1.3])
def test_a_rate_far_from_the_stated_one_is_reported_within_seconds(speed, monkeypatch, caplog):
    made = night(3, speed, seconds=8, faults=())
    places, numbers = placed(capture(made, "bare", monkeypatch))
    (warning,) = (record for record in caplog.records if "samples a second" in record.message)
    assert warning.args[1] == pytest.approx(made.rate * speed, rel=0.03)
    assert places.tolist() == numbers.tolist()


@pytest.mark.parametrize("form", ["bare", "millis"])
@pytest.mark.parametrize("backlog", [2, 5, 9])
@pytest.mark.parametrize("seed", [3, 11])
def test_a_backlog_from_before_the_start(seed, backlog, form, monkeypatch, caplog):
    made = night(seed, 1, seconds=50, faults=("loss", "loss"))
    made.packets = [(max(came, backlog + came / 50), numbers) for came, numbers in made.packets]
    block = capture(made, form, monkeypatch)
    places, numbers = placed(block)
    assert (numbers[np.flatnonzero(np.diff(places) > 1)] + 1).tolist() == [first for first, _ in made.losses]
    assert np.abs(places - numbers).max() < 0.1 * made.rate
    assert "samples a second" not in caplog.text
    for place, number in zip(places[::50].tolist(), numbers[::50], strict=True):
        assert abs(block.signal.time_of(place).timestamp() - made.wall(made.taken[number])) < 0.1


@pytest.mark.parametrize("lost", [0, 500])
def test_a_long_backlog_is_passed_on_while_the_device_catches_up(lost):
    """After a pause of 30 s it sends at twice its rate. If its buffer was full, the newest were lost."""
    tracker = DelayTracker(100)
    waiting, longest_wait, gaps, came = [], 0.0, [], 0.0
    for first in range(0, 12_000, 10):
        if 5000 - lost <= first < 5000:
            continue
        taken = (first + 10) / 100
        came = taken if first < 2000 else max(taken, 50, came + 0.05)
        waiting.append(came)
        for piece in tracker.add(Arrival([np.zeros((10, 1), np.int32)], came)):
            if isinstance(piece, Dropout):
                gaps.append(piece.length)
            else:
                longest_wait = max(longest_wait, came - waiting.pop(0))
    assert not waiting
    assert longest_wait < 4.5
    assert gaps == [lost] * bool(lost)


def test_times_of_day_on_a_live_source_are_today(monkeypatch):
    def arduino_monitor(n, rate, came):
        return f"{datetime.fromtimestamp(NOON + came):%H:%M:%S.%f},{n}.0"

    monkeypatch.setitem(LINES, "monitor", arduino_monitor)
    block = capture(night(3, 1, seconds=8, faults=()), "monitor", monkeypatch)
    assert block.signal.time_of(1000).timestamp() == pytest.approx(NOON + 1000 / block.signal.rate, abs=0.1)


def test_a_given_start_time_keeps_the_drift(monkeypatch):
    made, start = night(0, 1.01, faults=()), datetime(2020, 2, 29, tzinfo=UTC)
    block = capture(made, "bare", monkeypatch, start_time=start)
    assert block.signal.start_time == block.signal.time_of(0) == start
    assert (block.signal.time_of(block.end) - start).total_seconds() == pytest.approx(
        made.taken[block.end], abs=0.1
    )


def lsl_gaps(chunks, rate=250):
    stamped = LslStamps("lsl:bed", rate, "lost")
    pieces = [
        piece for stamps in chunks for piece in stamped.add(stamps, np.zeros((len(stamps), 1), np.int32))
    ]
    pieces += stamped.settle()
    starts = np.cumsum([0, *map(piece_length, pieces)])
    return [(at, one.length) for at, one in zip(starts, pieces, strict=False) if isinstance(one, Dropout)]


@pytest.mark.parametrize("jitter", [0, 1e-4])
@pytest.mark.parametrize("chunk", [1, 25, 300])
def test_one_sample_missing_among_stamps_of_capture_is_a_gap(jitter, chunk):
    numbers = np.delete(np.arange(5000), [100, *range(1500, 1700), 1703, 4000])
    stamps = 77 + numbers / 250.02 + np.random.default_rng(0).normal(0, jitter, len(numbers))
    chunks = np.split(stamps, range(chunk, len(stamps), chunk))
    assert lsl_gaps(chunks) == [(100, 1), (1500, 200), (1703, 1), (4000, 1)]


@pytest.mark.parametrize("seed", SEEDS)
def test_stamps_of_arrival_show_losses_and_no_bursts(seed):
    made = night(seed, faults=("loss", "stall"))
    # push_chunk counts back from the last sample, and push_sample stamps each as it comes.
    spacing = 1 / made.rate if seed % 2 else 1e-5
    chunks = [came - np.arange(len(numbers))[::-1] * spacing for came, numbers in made.packets]
    ((first, lost),), ((found_at, found),) = made.losses, lsl_gaps(chunks, made.rate)
    assert found_at == first
    assert abs(found - lost) <= 0.1 * made.rate
