"""Simulated ECGs in mV that a test can spoil, and ways to run a monitor over them."""

from itertools import takewhile

import numpy as np

from streamcoder.block import MISSING, Block
from streamcoder.codec import Settings
from streamcoder.devices.simulator import Simulator, beats
from streamcoder.formats.recording import Options
from streamcoder.monitor import Beat, Event, Monitor, Thresholds
from streamcoder.signal import Lead, Signal
from tools.recordings import round_trip
from tools.training.records import read_record

RATE = 360
SEGMENT = 500
WAVES = [(-0.17, 0.022, 0.12), (-0.026, 0.008, -0.1), (0, 0.01, 1.2), (0.026, 0.01, -0.3), (0.22, 0.04, 0.25)]
WIDE_WAVES = [(0, 0.03, -1.4), (0.07, 0.022, 0.3), (0.26, 0.06, 0.5)]


def ecg(times, seconds, waves=WAVES):
    """Two leads with a beat at each of `times`."""
    clock = np.arange(round(seconds * RATE)) / RATE
    lead = np.zeros(len(clock))
    for time in times:
        near = slice(max(0, int((time - 0.5) * RATE)), int((time + 0.6) * RATE))
        for centre, width, height in waves:
            lead[near] += height * np.exp(-0.5 * np.minimum(abs(clock[near] - time - centre) / width, 9) ** 2)
    return np.outer(lead, [1, -0.7]) + noise(len(clock), 0.005, 2)


def steady(seconds, rate=72):
    return ecg(np.arange(0.5, seconds, 60 / rate), seconds)


def with_flutter(start, end, seconds):
    times = np.arange(0.5, seconds, 0.8)
    samples = ecg(times[(times < start) | (times > end)], seconds)
    clock = np.arange(len(samples))[during(start, end)] / RATE
    samples[during(start, end)] += np.outer(np.sin(2 * np.pi * 4.6 * clock + np.sin(3 * clock)), [0.6, 0.4])
    return samples


def noise(length, rms, leads=1):
    return np.random.default_rng(length).normal(0, rms, (length, leads))


def during(start, end):
    return slice(round(start * RATE), round(end * RATE))


def as_block(millivolts, start=0):
    signal = Signal(RATE, tuple(Lead(name, 200.0) for name in ("II", "V1")[: millivolts.shape[1]]))
    counts = np.where(np.isnan(millivolts), MISSING, np.rint(millivolts * 200))
    return Block(signal, start, counts.astype(np.int32))


def decoded(block, profile="plain"):
    blocks = round_trip([block], block.signal, Settings(profile=profile))
    return Block(block.signal, block.start, np.concatenate([each.counts for each in blocks]))


def simulated(seconds, rate=RATE, leads=2):
    """The simulator's signal, and its true beats."""
    source = Simulator(Options(rate=rate), leads=leads, seconds=seconds)
    block = Block(source.signal, 0, np.concatenate([each.counts for each in source]))
    return block, [beat for beat in takewhile(lambda beat: beat.time < seconds, beats(0)) if beat.time > 0]


def excerpt(name, start, end):
    """Some seconds of a real record, numbered from 0."""
    record = read_record(name)
    return record.between(round(start * record.rate), round(end * record.rate))


def watch(*blocks, **thresholds):
    monitor = Monitor(blocks[0].signal, "bed", Thresholds(**thresholds))
    return [finding for block in blocks for finding in monitor.feed(block)] + monitor.finish()


def rates(block):
    """The heart rate after each second."""
    monitor = Monitor(block.signal)
    return [(monitor.feed(second), monitor.heart_rate)[1] for second in block.pieces(RATE)]


def events(findings, *kinds):
    """The ended events, of some kinds or of all."""
    ended = [each for each in findings if isinstance(each, Event) and each.end is not None]
    return [event for event in ended if not kinds or event.kind in kinds]


def kinds(findings):
    return {event.kind for event in events(findings)}


def beats_in(findings):
    return [each for each in findings if isinstance(each, Beat)]


def seconds_of(event):
    return event.start / RATE, event.end / RATE
