"""A recording's figures, from its beats and events. docs/review.md defines each."""

from collections import defaultdict
from functools import reduce
from operator import and_, or_
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from streamcoder.monitor import Event
from streamcoder.monitor.findings import KINDS, most_specific
from streamcoder.record import RecordingRecord
from streamcoder.signal import may_be_ecg
from streamcoder.views.holter.spans import Spans

RATE_INTERVALS = 8  # over which the least and the greatest heart rate are taken
RUN_INTERVAL = 1.5  # seconds, at most, between the beats of a couplet or a run
FEWEST_NN = 30  # intervals, for SDNN and RMSSD
NN_NEIGHBOURS = 11
NN_TOLERANCE = 0.2  # of their median: further off, an interval is from a missed or mislabelled beat


class EctopicRun(NamedTuple):
    """Consecutive beats of one label, from the sample of the `first` to that of the `last`."""

    beats: int
    first: int
    last: int


class HolterFigures:
    """An interval is *usable* if it touches neither unusable time nor ventricular fibrillation."""

    def __init__(self, study: RecordingRecord) -> None:
        self.signal, self.start, self.end = study.signal, study.start, study.end
        self.events = most_specific(study.events(self.start, self.end + 1), self.end)
        self.episodes = {
            kind: self._spans([one for one in self.events if one.kind == kind]) for kind in KINDS
        }
        beats = study.beats(self.start, self.end)
        self.samples = np.array([sample for sample, _ in beats], np.int64)
        self.labels = np.array([label for _, label in beats], "U1")
        self.labels[(self.labels == "S") & self.episodes["af"].holds(self.samples)] = (
            "N"  # which was dated back
        )
        self.intervals = np.diff(self.samples) / self.signal.rate  # in seconds, from each beat to the next
        self.unusable = self._spoilt() | self._without_beats(study.thresholds.pause)
        self.usable = ~self._touching(self.unusable | self.episodes["vf"])
        self.rate_samples, self.rates = self._rates()

    def mean_rate(self, start: int, end: int) -> float | None:
        """Of the `rates` in the range, so that it lies among them; or else of its usable intervals."""
        rates = self.rates[slice(*np.searchsorted(self.rate_samples, [start, end]))]
        own = slice(*np.searchsorted(self.samples[1:], [start, end]))
        intervals = 60 / rates if len(rates) else self.intervals[own][self.usable[own]]
        return float(60 / intervals.mean()) if len(intervals) else None

    def steadiest_near(self, rate: float) -> int:
        """The index among the `rates` of the most regular stretch at about `rate`."""
        near = np.flatnonzero((off := np.abs(self.rates - rate)) <= off.min() + 1)
        middles = np.searchsorted(self.samples, self.rate_samples[near])
        around = middles[:, None] + np.arange(RATE_INTERVALS) - RATE_INTERVALS // 2
        return int(near[self.intervals.take(around, mode="clip").std(axis=1).argmin()])

    def runs(self, label: str) -> list[EctopicRun]:
        own = (self.labels == label) & ~self.episodes["vf"].holds(self.samples)
        joined = own[:-1] & own[1:] & (self.intervals <= RUN_INTERVAL)
        firsts = np.flatnonzero(own & ~np.append(False, joined)[: len(own)])
        lasts = np.flatnonzero(own & ~np.append(joined, False)[: len(own)])
        columns = lasts - firsts + 1, self.samples[firsts], self.samples[lasts]
        return list(map(EctopicRun._make, np.transpose(columns).tolist()))

    def longest_pause(self) -> tuple[int, int] | None:
        """Its start and end: of a usable interval, or of a `pause`, which need not end in a beat."""
        pauses = list(self.episodes["pause"].ranges)
        if self.usable.any():
            longest = int((self.intervals * self.usable).argmax())
            pauses.append((int(self.samples[longest]), int(self.samples[longest + 1])))
        return max(pauses, key=lambda pause: pause[1] - pause[0], default=None)

    def variability(self) -> tuple[float | None, float | None, int]:
        """SDNN and RMSSD in ms, and the NN intervals (Task Force 1996, doi:10.1161/01.CIR.93.5.1043)."""
        normal = self.labels == "N"
        is_nn = (
            self.usable
            & normal[:-1]
            & normal[1:]
            & ~self._touching(self.episodes["af"] | self.episodes["pause"])
        )
        if len(nn := self.intervals[is_nn]):
            around = sliding_window_view(np.pad(nn, NN_NEIGHBOURS // 2, "reflect"), NN_NEIGHBOURS)
            is_nn[is_nn] = np.abs(nn / np.median(around, axis=1) - 1) <= NN_TOLERANCE
        nn, steps = self.intervals[is_nn], np.diff(self.intervals)[is_nn[:-1] & is_nn[1:]]
        sdnn = float(1000 * nn.std(ddof=1)) if len(nn) >= FEWEST_NN else None
        rmssd = float(1000 * np.sqrt(np.mean(steps**2))) if len(steps) >= FEWEST_NN else None
        return sdnn, rmssd, len(nn)

    def _rates(self) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        """Of each RATE_INTERVALS usable intervals in a row without a pause: the middle, and the rate."""
        count = min(RATE_INTERVALS, len(self.intervals))
        if not count:
            return np.zeros(0, np.int64), np.zeros(0)
        whole = sliding_window_view(self.usable & ~self._touching(self.episodes["pause"]), count).all(axis=1)
        firsts, lasts = self.samples[:-count][whole], self.samples[count:][whole]
        return (firsts + lasts) // 2, 60 * self.signal.rate * count / (lasts - firsts)

    def _without_beats(self, threshold: float) -> Spans:
        """Intervals that would be a pause, had the monitor found the leads quiet."""
        told = self.episodes["pause"] | self.episodes["vf"] | self._spoilt()
        untold = np.flatnonzero((self.intervals > threshold) & ~self._touching(told))
        return Spans(zip(self.samples[untold].tolist(), self.samples[untold + 1].tolist(), strict=True))

    def _spoilt(self) -> Spans:
        """Gaps, and where every ECG lead is noisy or off, unless the monitor tells an arrhythmia there."""
        by_lead = defaultdict(list)
        for event in self.events:
            if event.kind in ("noise", "no_signal"):
                by_lead[event.index].append(event)
        ecg = [index for index, lead in enumerate(self.signal.leads) if may_be_ecg(lead)]
        if not ecg:
            return Spans([(self.start, self.end)])
        spoilt = reduce(and_, (self._spans(by_lead[index]) for index in ecg)) | self._spans(by_lead[None])
        arrhythmias = reduce(or_, (self.episodes[kind] for kind in ("pause", "vf", "vt", "af")))
        return self.episodes["gap"] | (spoilt - arrhythmias)

    def _spans(self, events: list[Event]) -> Spans:
        return Spans((one.start, self.end if one.end is None else one.end) for one in events)

    def _touching(self, spans: Spans) -> NDArray[np.bool_]:
        return spans.within(self.samples[:-1], self.samples[1:]) > 0
