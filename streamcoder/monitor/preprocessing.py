"""The last few seconds of every lead, band-passed for QRS detection and resampled to one rate.

The steps are Pan and Tompkins's (1985, doi:10.1109/TBME.1985.325532): low-pass, derivative, square, moving
window. A sample at that rate is called a tick, to tell it from the stream's own.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from streamcoder.arrays import Flags, Floats, bridge
from streamcoder.block import MISSING, Block
from streamcoder.kernels import kernel

TICK_RATE = 250  # Hz


def ticks(seconds: float) -> int:
    return round(seconds * TICK_RATE)


KEPT_TICKS = ticks(4.096)  # a segment, and the longest that a beat in it waits for the next
CUTOFF = 36.0  # Hz, which leaves less than 1% of powerline interference
FILTER_SECONDS = 0.07  # to each side
PHASES = 32  # fractions of a sample, each with a filter of its own
SLOPE_REACH = ticks(0.016)  # to each side, which favours the 15 Hz of a QRS complex
QUICK_GAIN = 4.0  # of the band around 35 Hz, in which a small, narrow complex stands out
ENVELOPE_REACH = ticks(0.044)  # to each side, so that the window is as wide as a QRS complex


@dataclass(frozen=True)
class BridgedSegment:
    """Leads x samples from sample `origin`, in the unit of `Block.samples`, with missing samples bridged.

    The stream covers `start` to `end` of it, which is less than all only at the stream's two ends.
    `present` is the share of each lead's samples in that range that exist.
    """

    origin: int
    start: int
    end: int
    samples: Floats
    present: list[float]

    @classmethod
    def of(cls, piece: Block, length: int) -> "BridgedSegment":
        """The segment of `length` samples in which `piece` lies."""
        origin = piece.start - piece.start % length
        samples = np.full((len(piece.signal.leads), length), np.nan)
        samples[:, piece.start - origin : piece.end - origin] = piece.samples.T
        present = [1.0] * len(samples)
        if len(piece) < length or piece.counts.min() == MISSING:
            present = [bridge(lead) / len(piece) for lead in samples]
        return cls(origin, piece.start, piece.end, samples, present)


class FilteredLeads:
    """Leads x ticks of the `wave`, its `slope`, its `quick` swings and their `envelope`, up to tick `end`.

    The envelope is zero where a lead is not usable. `sharp` is the size of the raw second difference, in
    which a pacemaker's spike stands out. `hf_noise` is each lead's high-frequency noise: the mean size of
    what the low-pass took from the latest segment.
    """

    def __init__(self, rate: float, first: BridgedSegment) -> None:
        leads = len(first.samples)
        self.samples_per_tick = rate / TICK_RATE
        self._taps = _low_pass(rate)
        self._tail = np.zeros((leads, self._taps.shape[1]))
        self._next_sample = first.origin
        self.end = math.ceil((first.origin - self._taps.shape[1] // 2) / self.samples_per_tick)
        self.wave, self.slope, self.quick, self.envelope, self.sharp = np.zeros((5, leads, KEPT_TICKS))
        self.hf_noise = np.zeros(leads)
        self._absent = set(range(leads))

    def index(self, tick: int) -> int:
        return tick - self.end + KEPT_TICKS

    def sample(self, tick: int) -> int:
        return round(tick * self.samples_per_tick)

    def add(self, segment: BridgedSegment, usable: Flags) -> int:
        """Append a segment, and return how many ticks it gave."""
        for lead, present in enumerate(segment.present):
            if not present:
                self._absent.add(lead)
            elif lead in self._absent:  # a lead must not begin with a step
                self._absent.remove(lead)
                self._tail[lead] = self.wave[lead] = segment.samples[lead, 0]
        return self._append(segment.samples, usable)

    def hold(self, count: int, usable: Flags) -> None:
        """Append at least `count` ticks of each lead's last value."""
        length = math.ceil(count * self.samples_per_tick) + self._tail.shape[1]
        self._append(np.repeat(self._tail[:, -1:], length, axis=1), usable)

    def _append(self, samples: Floats, usable: Flags) -> int:
        width = self._tail.shape[1]
        raw = np.concatenate([self._tail, samples], axis=1)
        first = self.end * self.samples_per_tick - self._next_sample + width // 2
        count = math.ceil((samples.shape[1] - first) / self.samples_per_tick)
        _resample(raw, first, self.samples_per_tick, count, self._taps, self.wave, self.sharp, self.hf_noise)
        _differentiate(self.wave, count, usable, self.slope, self.quick, self.envelope)
        self._tail = raw[:, -width:]
        self._next_sample += samples.shape[1]
        self.end += count
        return count


@lru_cache(maxsize=64)  # a miss costs a stream once
def _low_pass(rate: float) -> Floats:
    """PHASES x taps: a Hann-windowed sinc. scipy.signal designs none at a fractional delay."""
    reach = math.ceil(FILTER_SECONDS * rate)
    seconds = (np.arange(1 - reach, reach + 1) - (np.arange(PHASES)[:, None] + 0.5) / PHASES) / rate
    window = np.cos(np.pi / 2 * np.clip(seconds / FILTER_SECONDS, -1, 1)) ** 2
    taps = np.sinc(2 * min(CUTOFF, rate / 2) * seconds) * window
    return taps / taps.sum(axis=1, keepdims=True)


@kernel
def _resample(
    raw: Floats,
    first: float,
    step: float,
    count: int,
    taps: Floats,
    wave: Floats,
    sharp: Floats,
    hf_noise: Floats,
) -> None:
    width = taps.shape[1]
    for lead in range(len(raw)):
        for i in range(KEPT_TICKS - count):
            wave[lead, i], sharp[lead, i] = wave[lead, i + count], sharp[lead, i + count]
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
            wave[lead, KEPT_TICKS - count + i] = even + odd
            removed += abs(near[width // 2 - (position - whole < 0.5)] - even - odd)
            kink, reach = 0.0, max(round(step), 1)
            for j in range(width // 2 - 1, width // 2 - 1 + math.ceil(step)):
                kink = max(kink, abs(2 * near[j] - near[j - reach] - near[j + reach]))
            sharp[lead, KEPT_TICKS - count + i] = kink
        hf_noise[lead] = removed / count


@kernel
def _differentiate(
    wave: Floats, count: int, usable: Flags, slope: Floats, quick: Floats, envelope: Floats
) -> None:
    """The last few ticks lack their future, so the next call does them again."""
    for lead in range(len(wave)):
        for i in range(KEPT_TICKS - count):
            slope[lead, i], envelope[lead, i] = slope[lead, i + count], envelope[lead, i + count]
            quick[lead, i] = quick[lead, i + count]
        for i in range(KEPT_TICKS - count - SLOPE_REACH, KEPT_TICKS):
            slope[lead, i] = wave[lead, min(i + SLOPE_REACH, KEPT_TICKS - 1)] - wave[lead, i - SLOPE_REACH]
            near, far = wave[lead, min(i + 1, KEPT_TICKS - 1)], wave[lead, min(i + 3, KEPT_TICKS - 1)]
            quick[lead, i] = QUICK_GAIN * (near - wave[lead, i - 1] - (far - wave[lead, i - 3]) / 3)
        for i in range(KEPT_TICKS - count - SLOPE_REACH - ENVELOPE_REACH, KEPT_TICKS):
            energy = 0.0
            for j in range(1 - ENVELOPE_REACH, min(ENVELOPE_REACH, KEPT_TICKS - i)):
                energy += (ENVELOPE_REACH - abs(j)) * (slope[lead, i + j] ** 2 + quick[lead, i + j] ** 2)
            envelope[lead, i] = math.sqrt(energy + 1e-30) / ENVELOPE_REACH if usable[lead] else 0.0
