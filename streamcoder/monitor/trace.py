"""The last few seconds of every lead, low-passed and brought to one rate. Its samples are called ticks."""

import math
from functools import lru_cache

import numpy as np

from streamcoder.jit import kernel
from streamcoder.monitor.segments import Flags, Floats, Segment

TICK_RATE = 250
SIZE = 1024  # ticks kept
CUTOFF = 28.0  # Hz, which leaves less than 1% of mains hum
FILTER_SECONDS = 0.05  # to each side
PHASES = 32
SLOPE_REACH = 4  # ticks to each side, which favours the 15 Hz of a QRS complex
ENVELOPE_REACH = 12


class Trace:
    """Leads x ticks of the `wave`, its `slope`, and the `envelope` of the slope, up to tick `end`.

    The envelope is zero where a lead is not heard. `hiss` is the mean size of what the low-pass took
    from the latest segment.
    """

    def __init__(self, rate: float, first: Segment) -> None:
        leads = len(first.samples)
        self.samples_per_tick = rate / TICK_RATE
        self._taps = _low_pass(rate)
        self._tail = np.zeros((leads, self._taps.shape[1]))
        self._next_sample = first.origin
        self.end = math.ceil((first.origin - self._taps.shape[1] // 2) / self.samples_per_tick)
        self.wave, self.slope, self.envelope = np.zeros((3, leads, SIZE))
        self.hiss = np.zeros(leads)
        self._absent = set(range(leads))

    def index(self, tick: int) -> int:
        return tick - self.end + SIZE

    def sample(self, tick: int) -> int:
        return round(tick * self.samples_per_tick)

    def add(self, segment: Segment, heard: Flags) -> int:
        """Append a segment, and return how many ticks it gave."""
        for lead, present in enumerate(segment.present):
            if not present:
                self._absent.add(lead)
            elif lead in self._absent:  # a lead must not begin with a step
                self._absent.remove(lead)
                self._tail[lead] = self.wave[lead] = segment.samples[lead, 0]
        return self._append(segment.samples, heard)

    def hold(self, ticks: int, heard: Flags) -> None:
        """Append at least `ticks` of each lead's last value."""
        length = math.ceil(ticks * self.samples_per_tick) + self._tail.shape[1]
        self._append(np.repeat(self._tail[:, -1:], length, axis=1), heard)

    def _append(self, samples: Floats, heard: Flags) -> int:
        width = self._tail.shape[1]
        raw = np.concatenate([self._tail, samples], axis=1)
        first = self.end * self.samples_per_tick - self._next_sample + width // 2
        count = math.ceil((samples.shape[1] - first) / self.samples_per_tick)
        _resample(raw, first, self.samples_per_tick, count, self._taps, self.wave, self.hiss)
        _differentiate(self.wave, count, heard, self.slope, self.envelope)
        self._tail = raw[:, -width:]
        self._next_sample += samples.shape[1]
        self.end += count
        return count


@lru_cache(maxsize=8)
def _low_pass(rate: float) -> Floats:
    """A windowed sinc for each fraction of a sample."""
    reach = math.ceil(FILTER_SECONDS * rate)
    seconds = (np.arange(1 - reach, reach + 1) - (np.arange(PHASES)[:, None] + 0.5) / PHASES) / rate
    window = np.cos(np.pi / 2 * np.clip(seconds / FILTER_SECONDS, -1, 1)) ** 2
    taps = np.sinc(2 * min(CUTOFF, rate / 2) * seconds) * window
    return taps / taps.sum(axis=1, keepdims=True)


@kernel
def _resample(
    raw: Floats, first: float, step: float, count: int, taps: Floats, wave: Floats, hiss: Floats
) -> None:
    width = taps.shape[1]
    for lead in range(len(raw)):
        for i in range(SIZE - count):
            wave[lead, i] = wave[lead, i + count]
        removed = 0.0
        for i in range(count):
            position = max(first + i * step, 0.0)
            whole = min(int(position), raw.shape[1] - width - 1)
            weights = taps[min(int((position - whole) * PHASES), PHASES - 1)]
            near = raw[lead, whole + 1 :]
            even = odd = 0.0
            for j in range(width // 2):
                even += weights[2 * j] * near[2 * j]
                odd += weights[2 * j + 1] * near[2 * j + 1]
            wave[lead, SIZE - count + i] = even + odd
            removed += abs(near[width // 2 - (position - whole < 0.5)] - even - odd)
        hiss[lead] = removed / count


@kernel
def _differentiate(wave: Floats, count: int, heard: Flags, slope: Floats, envelope: Floats) -> None:
    """The last few ticks lack their future, so the next call does them again."""
    for lead in range(len(wave)):
        for i in range(SIZE - count):
            slope[lead, i], envelope[lead, i] = slope[lead, i + count], envelope[lead, i + count]
        for i in range(SIZE - count - SLOPE_REACH, SIZE):
            slope[lead, i] = wave[lead, min(i + SLOPE_REACH, SIZE - 1)] - wave[lead, i - SLOPE_REACH]
        for i in range(SIZE - count - SLOPE_REACH - ENVELOPE_REACH, SIZE):
            energy = 0.0
            for j in range(2 - ENVELOPE_REACH, min(ENVELOPE_REACH, SIZE - i), 2):
                energy += (ENVELOPE_REACH - abs(j)) * slope[lead, i + j] ** 2
            envelope[lead, i] = math.sqrt(2 * energy + 1e-30) / ENVELOPE_REACH if heard[lead] else 0.0
