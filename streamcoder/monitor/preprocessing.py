"""Filter every lead for QRS detection, resample it to ticks, and keep its last few seconds.

The steps are Pan and Tompkins's (1985, doi:10.1109/TBME.1985.325532):

1. Low-pass at 36 Hz, against powerline interference and muscle noise. The filter is evaluated only at the
   ticks, so it resamples too. What it removes is measured, as a sign of noise.
2. Differentiate, which removes the baseline and favours the QRS complex over P and T waves. A second,
   quicker derivative is added here, for small and narrow complexes.
3. Square, so that the polarity of a lead does not matter.
4. Sum over a moving window as wide as a QRS complex, so that a complex makes one peak. The root of that sum
   is the lead's envelope.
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
FILTER_SECONDS = 0.07  # that the low-pass reaches to each side
PHASES = 32  # fractions of a sample at which a tick can lie, each with a filter of its own
SLOPE_REACH = ticks(0.016)  # to each side, which favours the 15 Hz of a QRS complex
QUICK_GAIN = 4.0  # of the band around 35 Hz, in which a small, narrow complex stands out
ENVELOPE_REACH = ticks(0.044)  # to each side, so that the window is as wide as a QRS complex


class BandPass(Struct):
    """The state of one stream's filter, which writes into the traces of its `leads`."""

    leads: Leads
    taps: Floats  # PHASES x `width`, then zeros up to whole LANES
    raw: Floats  # leads x samples: the last `width` that were filtered, then room for new ones
    started: Flags  # the leads of which a sample has come since the last break
    energy: Floats  # work space
    width: int  # of the low-pass, in samples
    samples_per_tick: float
    next_sample: int = 0  # the first that has not been filtered
    end: int = 0  # the tick before which the traces end
    count: int = 0  # how many ticks the latest segment gave


def make_band_pass(leads: Leads, rate: float, most_samples: int) -> BandPass:
    """Return a filter for leads of `rate` Hz, which takes up to `most_samples` at a time."""
    width = 2 * math.ceil(FILTER_SECONDS * rate)
    return BandPass(
        leads,
        taps=_low_pass(rate, width // 2),
        raw=np.zeros((len(leads), most_samples + 2 * width + LANES)),
        started=np.zeros(len(leads), np.bool_),
        energy=np.zeros(KEPT_TICKS + ENVELOPE_REACH + LANES),
        width=width,
        samples_per_tick=rate / TICK_RATE,
    )


@lru_cache(maxsize=64)  # a miss costs a stream once
def _low_pass(rate: float, reach: int) -> Floats:
    """Design a Hann-windowed sinc that reaches `reach` samples to each side, as PHASES x taps.

    scipy.signal designs no filter at a fractional delay.
    """
    delays = (np.arange(PHASES)[:, None] + 0.5) / PHASES  # in samples
    seconds = (np.arange(1 - reach, reach + 1) - delays) / rate
    window = np.cos(np.pi / 2 * np.clip(seconds / FILTER_SECONDS, -1, 1)) ** 2
    taps = np.sinc(2 * min(CUTOFF, rate / 2) * seconds) * window
    taps = taps / taps.sum(axis=1, keepdims=True)
    padding = -2 * reach % LANES
    return np.pad(taps, ((0, 0), (0, padding)))


def restart_filter(band: BandPass, sample: int) -> None:
    """Clear the traces, and go on at `sample` after a break."""
    if band.count:
        band.raw[:] = 0
        band.started[:] = False
        for lead in band.leads:
            for trace in (lead.wave, lead.slope, lead.quick, lead.envelope, lead.sharp):
                trace[:] = 0
    band.next_sample = sample
    band.end = math.ceil((sample - band.width // 2) / band.samples_per_tick)


@inline
def index_of(band: BandPass, tick: int) -> int:
    """Return where in the traces a tick is now."""
    return tick - band.end + KEPT_TICKS


@inline
def sample_of(band: BandPass, tick: int) -> int:
    """Return the number of the stream's sample that is nearest to a tick."""
    return round(tick * band.samples_per_tick)


@inline
def put_in(band: BandPass, lead: int, samples: Floats, present: bool) -> None:
    """Store a lead's next segment for `advance`. It is `present` if any of its samples exist."""
    raw = band.raw[lead]
    width = band.width
    if present and not band.started[lead]:
        # Fill its past with its first value, since a step would look like a beat.
        for trace in (raw[:width], band.leads[lead].wave):
            for i in range(len(trace)):
                trace[i] = samples[0]
    band.started[lead] = present
    copy(samples, 1, raw[width : width + len(samples)])


@routine
def advance(band: BandPass, length: int) -> None:
    """Filter the `length` samples that were put in, and move the traces on by the ticks that they give."""
    width = band.width
    # The samples from the middle of the past that is kept in `raw` to the first new tick.
    first = band.end * band.samples_per_tick - band.next_sample + width // 2
    count = math.ceil((length - first) / band.samples_per_tick)
    band.count = count
    for i in range(len(band.leads)):
        lead = band.leads[i]
        raw = band.raw[i, : width + length]
        for trace in (lead.wave, lead.slope, lead.quick, lead.envelope, lead.sharp):
            copy(trace[count:], 1, trace[:-count])
        _resample(band, raw, first, lead)
        _differentiate(band, lead)
        _smooth(band, lead)
        copy(raw[length:], 1, raw[:width])
    band.next_sample += length
    band.end += count


@routine
def _resample(band: BandPass, raw: Floats, first: float, lead: Traces) -> None:
    """Fill the new ticks of the lead's `wave` and `sharp` from its `raw` samples, and set its `hf_noise`."""
    step = band.samples_per_tick
    width = band.width
    wave = lead.wave[-band.count :]
    sharp = lead.sharp[-band.count :]
    reach = max(round(step), 1)  # about one tick, in samples
    removed = 0.0
    for i in range(len(wave)):
        position = max(first + i * step, 0.0)
        whole = min(int(position), len(raw) - width - 1)
        fraction = position - whole
        phase = min(int(fraction * PHASES), PHASES - 1)
        taps = band.taps[phase]
        sums = splat(raw, 0)
        for at in range(0, len(taps), LANES):
            sums = sums + load(taps, at) * load(raw, whole + 1 + at)
        wave[i] = total(sums)

        middle = whole + width // 2  # the last sample at or before this tick
        nearest = middle + (fraction >= 0.5)
        removed += abs(raw[nearest] - wave[i])

        # A pacemaker's spike may be one sample wide, so every sample of the tick is looked at.
        kink = 0.0
        for j in range(middle, middle + math.ceil(step)):
            kink = max(kink, abs(2 * raw[j] - raw[j - reach] - raw[j + reach]))
        sharp[i] = kink
    lead.hf_noise = removed / band.count


@routine
def _differentiate(band: BandPass, lead: Traces) -> None:
    """Fill the new ticks of `slope` and `quick`, and redo the few before them, which lacked their future."""
    wave = lead.wave
    slope = lead.slope
    quick = lead.quick
    last = KEPT_TICKS - 1
    first = KEPT_TICKS - band.count - SLOPE_REACH
    for i in range(max(first, SLOPE_REACH), KEPT_TICKS):
        slope[i] = wave[min(i + SLOPE_REACH, last)] - wave[i - SLOPE_REACH]
        near = wave[min(i + 1, last)] - wave[i - 1]
        far = wave[min(i + 3, last)] - wave[i - 3]
        quick[i] = QUICK_GAIN * (near - far / 3)  # zero for a straight line


@routine
def _smooth(band: BandPass, lead: Traces) -> None:
    """Fill the `envelope` wherever `_differentiate` has changed what it is made of."""
    slope = lead.slope
    quick = lead.quick
    energy = band.energy
    first = KEPT_TICKS - band.count - SLOPE_REACH
    for i in range(max(first - 2 * ENVELOPE_REACH, 0), KEPT_TICKS):
        energy[i] = slope[i] ** 2 + quick[i] ** 2

    # The window is a triangle. Each sum takes the place of its first term, which no later sum needs.
    first_sum = first - 2 * ENVELOPE_REACH + 1
    for at in range(first_sum, KEPT_TICKS - ENVELOPE_REACH + 1, LANES):
        sums = splat(energy, 1e-30)
        for j in range(2 * ENVELOPE_REACH - 1):
            weight = ENVELOPE_REACH - abs(j + 1 - ENVELOPE_REACH)
            sums = sums + splat(energy, weight) * load(energy, at + j)
        store(energy, at, sums)

    envelope = lead.envelope[first - ENVELOPE_REACH :]
    window_sums = energy[first_sum:]
    scale = lead.usable / ENVELOPE_REACH  # zero for a lead that is not usable
    for i in range(len(envelope)):
        envelope[i] = math.sqrt(window_sums[i]) * scale

    # The last windows reach beyond the traces, and must find zeros there next time.
    for i in range(KEPT_TICKS, len(energy)):
        energy[i] = 0
