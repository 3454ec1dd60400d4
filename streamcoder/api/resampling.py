"""A source at another rate.

Sample k of the result is at k / rate seconds from the source's sample 0, whichever window is read. It is a
weighted sum of the samples around that time: a sinc under a Kaiser window, which passes what both rates can
hold. Each window is read with a margin of the source's own samples, so windows that adjoin join without a
seam. Only at the recording's ends and beside gaps is there none, and the nearest samples stand in for it.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real

import numpy as np

from streamcoder.annotation import Annotation, at_rate, share
from streamcoder.arrays import Counts, Floats, Ints
from streamcoder.block import MISSING, Block
from streamcoder.clockmap import ClockMap, Knot
from streamcoder.errors import UsageError
from streamcoder.formats.scale import MAX_COUNT
from streamcoder.signal import MAX_RATE, MIN_RATE, Lead, Signal
from streamcoder.source import Source

LOBES = 16  # of the sinc to either side, at the lower rate
KAISER_BETA = 8.0  # which stops by 80 dB
CUTOFF = 0.9  # of half a lower rate; the response falls from 0.75 of that to 1.05
MOST_FACTOR = 10_000  # by which a rate is lowered
PIECE_WEIGHTS = 2**21  # that are held at once
FINER = 64  # counts of the result in one of the source, so that rounding them adds no noise
COARSE_GAIN = 1000  # counts a millivolt, up to which a lead is given finer ones
_CURVE_STEPS = 1024  # of the table of weights, in each lobe


def resampled(source: Source, rate: float) -> Source:
    slowest = max(MIN_RATE, source.signal.rate / MOST_FACTOR)
    if isinstance(rate, bool) or not (isinstance(rate, Real) and slowest <= rate <= MAX_RATE):
        raise UsageError(f"the rate must be from {slowest:g} to {MAX_RATE:g} Hz, not {rate!r}")
    if rate == source.signal.rate:
        return source
    return Resampled(source, float(rate))


class Resampled(Source):
    repeatable = True

    def __init__(self, source: Source, rate: float) -> None:
        self._source = source
        self._step = source.signal.rate / rate  # the source's samples from one of these to the next
        # In the source's samples. At a higher rate nothing can alias, so the curve goes through them.
        self._lobe = self._step / CUTOFF if self._step > 1 else 1.0
        self._reach = math.ceil(LOBES * self._lobe)
        self._source_end = source.first + (source.length or 0)
        self.name = source.name
        self.first = self._first_from(source.first)
        self.length = self._first_from(self._source_end) - self.first
        self._finer = [_finer_factor(lead) for lead in source.signal.leads]
        leads = tuple(map(_finer, source.signal.leads, self._finer))
        clock = _clock_at(source.signal, rate)
        self.signal = replace(source.signal, rate=rate, leads=leads).with_clock(clock)

    def __iter__(self) -> Iterator[Block]:
        return self.between(self.first, self.first + (self.length or 0))

    def between(self, start: int, end: int) -> Iterator[Block]:
        whole = (self.first, self.first + (self.length or 0))
        end = min(end, whole[1])
        size = max(round(PIECE_WEIGHTS / self._step), 1)
        for first in range(start, end, size):
            last = min(first + size, end)
            places = np.arange(first, last, dtype=np.float64) * self._step
            offset, counts, annotations = self._with_margin(places)
            own = share(annotations, (first, last), whole)
            yield Block(self.signal, first, self._counts_at(places - offset, counts), annotations=own)

    def _first_from(self, sample: int) -> int:
        """The first of these samples at or after one of the source's."""
        return math.ceil(round(sample / self._step, 6))

    def _with_margin(self, places: Floats) -> tuple[int, Counts, list[Annotation]]:
        """Read the source with a margin, and return its first sample, its counts and its annotations.

        The margin is twice the filter's reach, since a missing sample takes its value from as far again.
        """
        source = self._source
        start = max(math.floor(places[0]) - 2 * self._reach, source.first)
        end = min(math.ceil(places[-1]) + 2 * self._reach + 1, self._source_end)
        blocks = list(source.between(start, end))
        rates = (source.signal.rate, self.signal.rate)
        annotations = [at_rate(one, *rates) for block in blocks for one in block.annotations]
        return start, np.concatenate([block.counts for block in blocks]), annotations

    def _counts_at(self, places: Floats, counts: Counts) -> Counts:
        """`places` count from the first of the `counts`."""
        is_missing = counts == MISSING
        filled = _nearest_for_missing(counts, is_missing).astype(np.float64)
        values = np.empty((len(places), counts.shape[1]))
        taps = np.arange(-self._reach, self._reach + 2)
        rows = max(PIECE_WEIGHTS // len(taps) // counts.shape[1], 1)
        for first in range(0, len(places), rows):
            own = places[first : first + rows, None]
            neighbours = np.floor(own).astype(np.int64) + taps
            weights = np.interp(np.abs(neighbours - own) / self._lobe, *_CURVE, right=0)
            weights /= weights.sum(axis=1, keepdims=True)
            around = filled[neighbours.clip(0, len(counts) - 1)]
            values[first : first + rows] = np.einsum("nt,ntl->nl", weights, around)

        result = np.rint(values * self._finer).clip(-MAX_COUNT, MAX_COUNT).astype(np.int32)
        result[self._lacks(places, is_missing)] = MISSING
        return result

    def _lacks(self, places: Floats, is_missing: np.ndarray) -> np.ndarray:
        """A new sample is missing if its nearest old one is, or any to which it is itself the nearest."""
        half = max(self._step, 1) / 2
        last = len(is_missing) - 1
        firsts = np.ceil(np.round(places - half, 6)).clip(0, last).astype(np.int64)
        ends = np.ceil(np.round(places + half, 6)).clip(firsts + 1, last + 1).astype(np.int64)
        before = np.cumsum(np.pad(is_missing, ((1, 0), (0, 0))), axis=0)
        return before[ends] > before[firsts]


def _curve() -> tuple[Floats, Floats]:
    """The weight at each distance, in lobes."""
    distances = np.linspace(0, LOBES, LOBES * _CURVE_STEPS + 1)
    window = np.i0(KAISER_BETA * np.sqrt(1 - (distances / LOBES) ** 2))
    return distances, np.sinc(distances) * window


_CURVE = _curve()


def _nearest_for_missing(counts: Counts, is_missing: np.ndarray) -> Counts:
    if not is_missing.any():
        return counts
    filled = counts.copy()
    samples: Ints = np.arange(len(counts))
    for lead, lacks in zip(filled.T, is_missing.T, strict=True):
        present = samples[~lacks]
        if len(present):
            lead[:] = lead[present[np.searchsorted((present[:-1] + present[1:]) / 2, samples)]]
    return filled


def _finer_factor(lead: Lead) -> int:
    """A lead that has many counts to its unit is fine enough already, and may have no bits to spare."""
    if lead.counts_per_mv and abs(lead.counts_per_mv) <= COARSE_GAIN:
        return FINER
    return 1


def _finer(lead: Lead, factor: int) -> Lead:
    gain = lead.gain and lead.gain * factor
    return replace(lead, gain=gain, baseline=lead.baseline * factor, rounded=True, limits=None)


def _clock_at(signal: Signal, rate: float) -> ClockMap | None:
    if not signal.clock_map:
        return None
    step = signal.rate / rate
    knots: dict[int, Knot] = {}  # of several that fall on one new sample, the last holds
    for knot in signal.knots:
        sample = math.ceil(knot.sample / step)
        time = knot.time + (sample * step - knot.sample) * knot.period
        knots[sample] = Knot(sample, time, knot.period * step)
    return ClockMap(rate, list(knots.values()))
