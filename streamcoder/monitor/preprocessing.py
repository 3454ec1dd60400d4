"""The last few seconds of every lead, band-passed for QRS detection and resampled to ticks.

The steps are Pan and Tompkins's (1985, doi:10.1109/TBME.1985.325532): low-pass, derivative, square, moving
window.
"""

import math
from functools import lru_cache

import numpy as np

from streamcoder.arrays import Flags, Floats
from streamcoder.kernels import Struct, inline, routine
from streamcoder.kernels.lanes import LANES, load, splat, store, total
from streamcoder.monitor.leads import KEPT_TICKS, TICK_RATE, Leads, Traces, ticks
from streamcoder.monitor.measures import copy

CUTOFF = 36.0  # Hz, which leaves less than 1% of powerline interference
FILTER_SECONDS = 0.07  # to each side
PHASES = 32  # fractions of a sample, each with a filter of its own
SLOPE_REACH = ticks(0.016)  # to each side, which favours the 15 Hz of a QRS complex
QUICK_GAIN = 4.0  # of the band around 35 Hz, in which a small, narrow complex stands out
ENVELOPE_REACH = ticks(0.044)  # to each side, so that the window is as wide as a QRS complex


class BandPass(Struct):
    """The `leads` have been filtered up to tick `end`."""

    leads: Leads
    taps: Floats  # PHASES x `width`, then zeros up to whole LANES
    raw: Floats  # leads x samples: the last `width` that were filtered, then room for new ones
    started: Flags  # the leads of which a sample has come since the last break
    energy: Floats  # work space
    width: int
    samples_per_tick: float
    next_sample: int = 0
    end: int = 0
    count: int = 0  # the ticks that came last


def make_band_pass(leads: Leads, rate: float, most_samples: int) -> BandPass:
    width, energy = 2 * math.ceil(FILTER_SECONDS * rate), np.zeros(KEPT_TICKS + ENVELOPE_REACH + LANES)
    raw, started = np.zeros((len(leads), most_samples + 2 * width + LANES)), np.zeros(len(leads), np.bool_)
    return BandPass(leads, _low_pass(rate, width // 2), raw, started, energy, width, rate / TICK_RATE)


@lru_cache(maxsize=64)  # a miss costs a stream once
def _low_pass(rate: float, reach: int) -> Floats:
    """PHASES x taps: a Hann-windowed sinc. scipy.signal designs none at a fractional delay."""
    seconds = (np.arange(1 - reach, reach + 1) - (np.arange(PHASES)[:, None] + 0.5) / PHASES) / rate
    window = np.cos(np.pi / 2 * np.clip(seconds / FILTER_SECONDS, -1, 1)) ** 2
    taps = np.sinc(2 * min(CUTOFF, rate / 2) * seconds) * window
    return np.pad(taps / taps.sum(axis=1, keepdims=True), ((0, 0), (0, -2 * reach % LANES)))


def restart_filter(band: BandPass, sample: int) -> None:
    """Go on at `sample` after a break."""
    if band.count:
        band.raw[:] = band.started[:] = 0
        for lead in band.leads:
            lead.wave[:] = lead.slope[:] = lead.quick[:] = lead.envelope[:] = lead.sharp[:] = 0
    band.next_sample = sample
    band.end = math.ceil((sample - band.width // 2) / band.samples_per_tick)


@inline
def index_of(band: BandPass, tick: int) -> int:
    """In the traces."""
    return tick - band.end + KEPT_TICKS


@inline
def sample_of(band: BandPass, tick: int) -> int:
    return round(tick * band.samples_per_tick)


@inline
def put_in(band: BandPass, lead: int, samples: Floats, present: bool) -> None:
    """A lead's next segment, for `advance`."""
    raw, width = band.raw[lead], band.width
    if present and not band.started[lead]:  # it must not begin with a step
        for trace in (raw[:width], band.leads[lead].wave):
            for i in range(len(trace)):
                trace[i] = samples[0]
    band.started[lead] = present
    copy(samples, 1, raw[width : width + len(samples)])


@routine
def advance(band: BandPass, length: int) -> None:
    """Filter the `length` samples that were put in."""
    width = band.width
    first = band.end * band.samples_per_tick - band.next_sample + width // 2
    count = band.count = math.ceil((length - first) / band.samples_per_tick)
    for i in range(len(band.leads)):
        lead, raw = band.leads[i], band.raw[i, : width + length]
        for trace in (lead.wave, lead.slope, lead.quick, lead.envelope, lead.sharp):
            copy(trace[count:], 1, trace[:-count])
        _resample(band, raw, first, lead)
        _differentiate(band, lead)
        copy(raw[length:], 1, raw[:width])
    band.next_sample += length
    band.end += count


@routine
def _resample(band: BandPass, raw: Floats, first: float, lead: Traces) -> None:
    step, width, removed = band.samples_per_tick, band.width, 0.0
    wave, sharp, reach = lead.wave[-band.count :], lead.sharp[-band.count :], max(round(step), 1)
    for i in range(len(wave)):
        position = max(first + i * step, 0.0)
        whole = min(int(position), len(raw) - width - 1)
        phase, middle = min(int((position - whole) * PHASES), PHASES - 1), whole + width // 2
        taps, sums = band.taps[phase], splat(raw, 0)
        for at in range(0, len(taps), LANES):
            sums = sums + load(taps, at) * load(raw, whole + 1 + at)
        wave[i] = total(sums)
        removed += abs(raw[middle + (position - whole >= 0.5)] - wave[i])
        kink = 0.0
        for j in range(middle, middle + math.ceil(step)):
            kink = max(kink, abs(2 * raw[j] - raw[j - reach] - raw[j + reach]))
        sharp[i] = kink
    lead.hf_noise = removed / band.count


@routine
def _differentiate(band: BandPass, lead: Traces) -> None:
    """The last few ticks lack their future, so the next call does them again."""
    wave, slope, quick, energy, last = lead.wave, lead.slope, lead.quick, band.energy, KEPT_TICKS - 1
    first = KEPT_TICKS - band.count - SLOPE_REACH
    for i in range(max(first, SLOPE_REACH), KEPT_TICKS):
        slope[i] = wave[min(i + SLOPE_REACH, last)] - wave[i - SLOPE_REACH]
        near, far = wave[min(i + 1, last)] - wave[i - 1], wave[min(i + 3, last)] - wave[i - 3]
        quick[i] = QUICK_GAIN * (near - far / 3)
    for i in range(max(first - 2 * ENVELOPE_REACH, 0), KEPT_TICKS):
        energy[i] = slope[i] ** 2 + quick[i] ** 2
    # Each sum takes the place of its first term, which no later one needs.
    for at in range(first - 2 * ENVELOPE_REACH + 1, KEPT_TICKS - ENVELOPE_REACH + 1, LANES):
        sums = splat(energy, 1e-30)
        for j in range(2 * ENVELOPE_REACH - 1):
            sums = sums + splat(energy, ENVELOPE_REACH - abs(j + 1 - ENVELOPE_REACH)) * load(energy, at + j)
        store(energy, at, sums)
    envelope, sums_from = lead.envelope[first - ENVELOPE_REACH :], energy[first - 2 * ENVELOPE_REACH + 1 :]
    for i in range(len(envelope)):
        envelope[i] = math.sqrt(sums_from[i]) * (lead.usable / ENVELOPE_REACH)
    for i in range(KEPT_TICKS, len(energy)):
        energy[i] = 0
