"""A recording's figures, from its beats and events. docs/review.md defines each.

Beats cannot be told in all of a recording. *Unusable* time is gaps, stretches in which every ECG lead is
noisy or off, and long intervals that the monitor did not call a pause. An interval between two beats is
*usable* if it touches neither unusable time nor ventricular fibrillation. Heart rates, the longest pause
and variability come from usable intervals only, so that a loose electrode does not pass for a slow heart.

An extreme must pass two more tests, since a single fault would make one. Some lead must be clean throughout,
and the samples must show that no beat was missed.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamcoder.arrays import Flags, Floats, Ints
from streamcoder.monitor import Event
from streamcoder.monitor.findings import KINDS, most_specific
from streamcoder.monitor.noise import HUM
from streamcoder.record import RecordingRecord
from streamcoder.record.runs import EctopicRun, find_runs
from streamcoder.record.spans import Spans
from streamcoder.signal import may_be_ecg
from streamcoder.views.holter.hidden_beats import MARGIN_SECONDS, may_hide_beat

RATE_INTERVALS = 8  # over which the least and the greatest heart rate are taken
SHORTEST_RUN = 3  # beats; fewer are a couplet or a single beat
FEWEST_NN = 30  # intervals, for SDNN and RMSSD
NN_NEIGHBOURS = 11  # intervals around each one, itself included, whose median it is compared with
NN_TOLERANCE = 0.2  # of their median: further off, an interval is from a missed or mislabelled beat
LONG_INTERVAL = 1.3  # times the median around it, from which on an interval could hide a beat


class Stretch(NamedTuple):
    """RATE_INTERVALS in a row, from the beat at sample `first` to that at `last`, and their `rate` in bpm."""

    first: int
    last: int
    rate: float

    @property
    def middle(self) -> int:
        return (self.first + self.last) // 2


class HolterFigures:
    """The beats, intervals and episodes of a whole record, and the figures that follow from them."""

    def __init__(self, record: RecordingRecord) -> None:
        self._record = record
        self.signal = record.signal
        self.start = record.start
        self.end = record.end
        self.provenance = record.provenance
        self.events = most_specific(record.events(self.start, self.end + 1), self.end)
        # For each kind, the time that its events cover on any lead.
        self.episodes: dict[str, Spans] = {}
        for kind in KINDS:
            self.episodes[kind] = Spans.of([event for event in self.events if event.kind == kind], self.end)
        episodes = self.episodes

        # One value for each beat.
        self._beats = record.beats(self.start, self.end)
        self.samples = np.array([sample for sample, _ in self._beats], np.int64)
        self.labels = np.array([label for _, label in self._beats], "U1")

        # One value for each interval, from a beat to the next.
        self.intervals = np.diff(self.samples) / self.signal.rate  # seconds
        no_clean_lead = self._without_clean_lead()
        arrhythmias = episodes["pause"] | episodes["vf"] | episodes["vt"] | episodes["af"]
        spoilt = episodes["gap"] | (no_clean_lead - arrhythmias)
        self.unusable = spoilt | self._without_beats(spoilt, record.thresholds.pause)
        self.usable = ~self._touching(self.unusable | episodes["vf"])
        self._is_judged = self.usable & ~self._touching(no_clean_lead - episodes["vt"])
        self._is_long = self.intervals > LONG_INTERVAL * _running_median(self.intervals)
        self._hides_beat: dict[int, bool] = {}  # of the intervals whose samples have been looked at

        # One value for each RATE_INTERVALS usable intervals in a row, without a pause.
        self._count = min(RATE_INTERVALS, len(self.intervals))
        self._first_beats = np.flatnonzero(self._throughout(self.usable & ~self._touching(episodes["pause"])))
        firsts = self.samples[self._first_beats]
        lasts = self.samples[self._first_beats + self._count]
        self.rate_samples = (firsts + lasts) // 2
        self.rates = 60 * self.signal.rate * self._count / (lasts - firsts)
        self._is_rate_judged = self._throughout(self._is_judged)[self._first_beats]

    def samples_in(self, seconds: float) -> int:
        return round(seconds * self.signal.rate)

    def clamped(self, start: int, seconds: float) -> int:
        """Move the `start` of so many seconds, so that they lie within the recording if they can."""
        return max(min(start, self.end - self.samples_in(seconds)), self.start)

    def mean_rate(self, start: int, end: int) -> float | None:
        """Return the mean heart rate from sample `start` up to `end`, in bpm.

        It is taken from the `believed_rates`. Where there are none, it is that of the usable intervals.
        """
        rates = self.rates[self.believed_rates(start, end)]
        if len(rates):
            intervals = 60 / rates
        else:
            inside = indices_between(self.samples[1:], start, end)
            intervals = self.intervals[inside][self.usable[inside]]
        if not len(intervals):
            return None
        return float(60 / intervals.mean())

    def believed_rates(self, start: int, end: int) -> Ints:
        """Return the indices of the `rates` from sample `start` up to `end` that lie between the extremes."""
        inside = indices_between(self.rate_samples, start, end)
        indices = np.arange(inside.start, inside.stop)
        slowest, fastest = self.extreme_rates(start, end)
        if slowest and fastest:
            rates = self.rates[inside]
            return indices[(slowest.rate <= rates) & (rates <= fastest.rate)]
        return indices

    def extreme_rates(self, start: int, end: int) -> tuple[Stretch | None, Stretch | None]:
        """Return the slowest and the fastest stretch whose middle lies from sample `start` up to `end`."""
        inside = indices_between(self.rate_samples, start, end)
        judged = inside.start + np.flatnonzero(self._is_rate_judged[inside])
        slowest_first = judged[np.argsort(self.rates[judged], kind="stable")]
        fastest_first = judged[np.argsort(-self.rates[judged], kind="stable")]
        return self._first_whole(slowest_first), self._first_whole(fastest_first)

    def steadiest_near(self, rate: float) -> Stretch:
        """Return the most regular stretch at about `rate`. There must be some `rates`."""
        distances = np.abs(self.rates - rate)
        candidates = np.flatnonzero(distances <= distances.min() + 1)  # within 1 bpm of the nearest
        own_intervals = self._first_beats[candidates, None] + np.arange(self._count)
        spreads = self.intervals[own_intervals].std(axis=1)
        return self._stretch(int(candidates[spreads.argmin()]))

    def runs(self, label: str) -> list[EctopicRun]:
        """Return the runs, couplets and single beats of a label."""
        return find_runs(self._beats, label, self.signal.rate)

    def longest_pause(self) -> tuple[int, int] | None:
        """Return the start and end of the longest interval or `pause`, which may end in no beat."""
        pauses = list(self.episodes["pause"].ranges)
        judged = np.flatnonzero(self._is_judged)
        for index in judged[np.argsort(-self.intervals[judged], kind="stable")].tolist():
            if not self._may_hide_beat(index):
                pauses.append((int(self.samples[index]), int(self.samples[index + 1])))
                break
        return max(pauses, key=lambda pause: pause[1] - pause[0], default=None)

    def variability(self) -> tuple[float | None, float | None, int]:
        """Return SDNN and RMSSD in ms, and the number of NN intervals.

        The definitions are those of the Task Force of 1996, doi:10.1161/01.CIR.93.5.1043.
        """
        is_nn = self._normal_to_normal()
        nn = self.intervals[is_nn]
        sdnn = None
        if len(nn) >= FEWEST_NN:
            sdnn = float(1000 * nn.std(ddof=1))
        # A successive difference needs two NN intervals that share a beat.
        differences = np.diff(self.intervals)[is_nn[:-1] & is_nn[1:]]
        rmssd = None
        if len(differences) >= FEWEST_NN:
            rmssd = float(1000 * np.sqrt(np.mean(differences**2)))
        return sdnn, rmssd, len(nn)

    def _normal_to_normal(self) -> Flags:
        """Flag the usable intervals between normal beats, outside AF and pauses, that fit those around."""
        is_normal = self.labels == "N"
        in_arrhythmia = self._touching(self.episodes["af"] | self.episodes["pause"])
        is_nn = self.usable & is_normal[:-1] & is_normal[1:] & ~in_arrhythmia
        candidates = self.intervals[is_nn]
        is_nn[is_nn] = np.abs(candidates / _running_median(candidates) - 1) <= NN_TOLERANCE
        return is_nn

    def _throughout(self, flags: Flags) -> Flags:
        """Flag each interval from which on a stretch's intervals all have their `flags`."""
        if not self._count:
            return flags
        return np.asarray(sliding_window_view(flags, self._count).all(axis=1))

    def _stretch(self, index: int) -> Stretch:
        first = self._first_beats[index]
        return Stretch(
            int(self.samples[first]), int(self.samples[first + self._count]), float(self.rates[index])
        )

    def _first_whole(self, indices: Ints) -> Stretch | None:
        """Return the first stretch of these `indices` among the `rates` in which no beat was missed."""
        for index in indices.tolist():
            first = int(self._first_beats[index])
            if not any(map(self._may_hide_beat, range(first, first + self._count))):
                return self._stretch(index)
        return None

    def _may_hide_beat(self, interval: int) -> bool:
        """Reading samples is slow, so it is done only for the long intervals that would make an extreme."""
        if self._is_long[interval] and interval not in self._hides_beat:
            margin = self.samples_in(MARGIN_SECONDS)
            start = max(int(self.samples[interval]) - margin, self.start)
            end = min(int(self.samples[interval + 1]) + margin, self.end)
            self._hides_beat[interval] = may_hide_beat(self._record.whole_block(start, end))
        return self._hides_beat.get(interval, False)

    def _without_beats(self, spoilt: Spans, pause_seconds: float) -> Spans:
        """Return the intervals that would be a pause, had the monitor found the leads quiet."""
        is_explained = self._touching(self.episodes["pause"] | self.episodes["vf"] | spoilt)
        unexplained = np.flatnonzero((self.intervals > pause_seconds) & ~is_explained)
        starts = self.samples[unexplained].tolist()
        ends = self.samples[unexplained + 1].tolist()
        return Spans(zip(starts, ends, strict=True))

    def _without_clean_lead(self) -> Spans:
        """Return the time in which every ECG lead is noisy or off."""
        ecg_leads = [index for index, lead in enumerate(self.signal.leads) if may_be_ecg(lead)]
        faults: dict[int | None, list[Event]] = defaultdict(list)  # by lead; None stands for all
        for event in self.events:
            if event.kind in ("noise", "no_signal") and event.evidence.get("cause") != HUM:
                faults[event.index].append(event)
        spoilt = Spans([(self.start, self.end)])
        for index in ecg_leads:
            spoilt &= Spans.of(faults[index], self.end)
        return spoilt | Spans.of(faults[None], self.end)

    def _touching(self, spans: Spans) -> Flags:
        """Flag each interval that has a sample in `spans`."""
        return spans.within(self.samples[:-1], self.samples[1:]) > 0


def _running_median(intervals: Floats) -> Floats:
    if not len(intervals):
        return intervals
    padded = np.pad(intervals, NN_NEIGHBOURS // 2, "reflect")
    return np.median(sliding_window_view(padded, NN_NEIGHBOURS), axis=1)


def indices_between(samples: Ints, start: int, end: int) -> slice:
    """Return which of the rising `samples` lie from `start` up to `end`."""
    first, last = np.searchsorted(samples, [start, end])
    return slice(first, last)
