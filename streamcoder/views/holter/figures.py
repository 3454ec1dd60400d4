"""A recording's figures, from its beats and events. docs/review.md defines each.

Beats cannot be told in all of a recording. *Unusable* time is gaps, stretches in which every ECG lead is
noisy or off, and long intervals that the monitor did not call a pause. An interval between two beats is
*usable* if it touches neither unusable time nor ventricular fibrillation. Heart rates, the longest pause
and variability come from usable intervals only, so that a loose electrode does not pass for a slow heart.
"""

from collections import defaultdict

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from streamcoder.arrays import Flags, Floats, Ints
from streamcoder.monitor import Event
from streamcoder.monitor.findings import KINDS, most_specific
from streamcoder.record import RecordingRecord
from streamcoder.record.runs import EctopicRun
from streamcoder.signal import may_be_ecg
from streamcoder.views.holter.spans import Spans

RATE_INTERVALS = 8  # over which the least and the greatest heart rate are taken
SHORTEST_RUN = 3  # beats; fewer are a couplet or a single beat
FEWEST_NN = 30  # intervals, for SDNN and RMSSD
NN_NEIGHBOURS = 11  # intervals around each one, itself included, whose median it is compared with
NN_TOLERANCE = 0.2  # of their median: further off, an interval is from a missed or mislabelled beat


class HolterFigures:
    """The beats, intervals and episodes of a whole record, and the figures that follow from them."""

    def __init__(self, record: RecordingRecord) -> None:
        self._record = record
        self.signal = record.signal
        self.start = record.start
        self.end = record.end
        self.events = most_specific(record.events(self.start, self.end + 1), self.end)
        # For each kind, the time that its events cover on any lead.
        self.episodes: dict[str, Spans] = {}
        for kind in KINDS:
            self.episodes[kind] = self._spans([event for event in self.events if event.kind == kind])

        # One value for each beat.
        beats = record.beats(self.start, self.end)
        self.samples = np.array([sample for sample, _ in beats], np.int64)
        self.labels = np.array([label for _, label in beats], "U1")
        # No beat is premature in atrial fibrillation, whose start is dated back over beats that had labels.
        in_fibrillation = self.episodes["af"].holds(self.samples)
        self.labels[(self.labels == "S") & in_fibrillation] = "N"

        # One value for each interval, from a beat to the next.
        self.intervals = np.diff(self.samples) / self.signal.rate  # seconds
        spoilt = self._spoilt()
        self.unusable = spoilt | self._without_beats(spoilt, record.thresholds.pause)
        self.usable = ~self._touching(self.unusable | self.episodes["vf"])

        self.rate_samples, self.rates = self._rates()

    def mean_rate(self, start: int, end: int) -> float | None:
        """Return the mean heart rate from sample `start` up to `end`, in bpm.

        It is taken from the `rates` there, so that it lies between their least and their greatest. Where
        there are none, it is that of the usable intervals.
        """
        rates = self.rates[indices_between(self.rate_samples, start, end)]
        if len(rates):
            intervals = 60 / rates
        else:
            inside = indices_between(self.samples[1:], start, end)
            intervals = self.intervals[inside][self.usable[inside]]
        if not len(intervals):
            return None
        return float(60 / intervals.mean())

    def steadiest_near(self, rate: float) -> int:
        """Return the index among the `rates` of the most regular stretch at about `rate`."""
        distances = np.abs(self.rates - rate)
        candidates = np.flatnonzero(distances <= distances.min() + 1)  # within 1 bpm of the nearest
        middle_beats = np.searchsorted(self.samples, self.rate_samples[candidates])
        # Candidates x RATE_INTERVALS.
        around = middle_beats[:, None] + np.arange(RATE_INTERVALS) - RATE_INTERVALS // 2
        spreads = self.intervals.take(around, mode="clip").std(axis=1)
        return int(candidates[spreads.argmin()])

    def runs(self, label: str) -> list[EctopicRun]:
        """Return the runs, couplets and single beats of a label, outside ventricular fibrillation."""
        return self._record.runs(label, self.start, self.end)

    def longest_pause(self) -> tuple[int, int] | None:
        """Return the start and end of the longest usable interval or `pause`, which may end in no beat."""
        pauses = list(self.episodes["pause"].ranges)
        if self.usable.any():
            longest = int(np.where(self.usable, self.intervals, 0).argmax())
            pauses.append((int(self.samples[longest]), int(self.samples[longest + 1])))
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
        if len(candidates):
            padded = np.pad(candidates, NN_NEIGHBOURS // 2, "reflect")
            medians = np.median(sliding_window_view(padded, NN_NEIGHBOURS), axis=1)
            is_nn[is_nn] = np.abs(candidates / medians - 1) <= NN_TOLERANCE
        return is_nn

    def _rates(self) -> tuple[Ints, Floats]:
        """Return the middle sample and the bpm of each RATE_INTERVALS usable intervals without a pause."""
        count = min(RATE_INTERVALS, len(self.intervals))
        if not count:
            return np.zeros(0, np.int64), np.zeros(0)
        counted = self.usable & ~self._touching(self.episodes["pause"])
        is_whole = sliding_window_view(counted, count).all(axis=1)
        firsts = self.samples[:-count][is_whole]
        lasts = self.samples[count:][is_whole]
        return (firsts + lasts) // 2, 60 * self.signal.rate * count / (lasts - firsts)

    def _without_beats(self, spoilt: Spans, pause_seconds: float) -> Spans:
        """Return the intervals that would be a pause, had the monitor found the leads quiet."""
        is_explained = self._touching(self.episodes["pause"] | self.episodes["vf"] | spoilt)
        unexplained = np.flatnonzero((self.intervals > pause_seconds) & ~is_explained)
        starts = self.samples[unexplained].tolist()
        ends = self.samples[unexplained + 1].tolist()
        return Spans(zip(starts, ends, strict=True))

    def _spoilt(self) -> Spans:
        """Return gaps, and where every ECG lead is noisy or off and the monitor tells no arrhythmia."""
        ecg_leads = [index for index, lead in enumerate(self.signal.leads) if may_be_ecg(lead)]
        if not ecg_leads:
            return Spans([(self.start, self.end)])

        faults: dict[int | None, list[Event]] = defaultdict(list)  # by lead; None stands for all
        for event in self.events:
            if event.kind in ("noise", "no_signal"):
                faults[event.index].append(event)
        spoilt = self._spans(faults[ecg_leads[0]])
        for index in ecg_leads[1:]:
            spoilt &= self._spans(faults[index])
        spoilt |= self._spans(faults[None])

        episodes = self.episodes
        arrhythmias = episodes["pause"] | episodes["vf"] | episodes["vt"] | episodes["af"]
        return episodes["gap"] | (spoilt - arrhythmias)

    def _spans(self, events: list[Event]) -> Spans:
        """Return the time that `events` cover. One that is still open lasts to the end."""
        return Spans((event.start, self.end if event.end is None else event.end) for event in events)

    def _touching(self, spans: Spans) -> Flags:
        """Flag each interval that has a sample in `spans`."""
        return spans.within(self.samples[:-1], self.samples[1:]) > 0


def indices_between(samples: Ints, start: int, end: int) -> slice:
    """Return which of the rising `samples` lie from `start` up to `end`."""
    first, last = np.searchsorted(samples, [start, end])
    return slice(first, last)
