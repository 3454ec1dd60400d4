"""From one segment to its findings."""

from collections import deque

import numpy as np

from streamcoder.monitor import fibrillation
from streamcoder.monitor.beats import BeatFinder, Pulse
from streamcoder.monitor.candidates import LOOK_AHEAD
from streamcoder.monitor.change import Change
from streamcoder.monitor.condition import Condition, outline
from streamcoder.monitor.findings import Beat, Sparsity
from streamcoder.monitor.leads import MILLIVOLT, PROFILE_COLUMNS, survey
from streamcoder.monitor.ledger import Ledger
from streamcoder.monitor.network import Clues, Judges
from streamcoder.monitor.rhythm import Rhythm
from streamcoder.monitor.segments import Segment
from streamcoder.monitor.sparsity import dictionary_at, pursue
from streamcoder.monitor.thresholds import Thresholds
from streamcoder.monitor.trace import Trace
from streamcoder.signal import Signal

LOWEST_RATE = 50.0  # Hz: below this a QRS complex can fall between two samples, and only sr is measured
BEAT_LAG = 0.7  # seconds by which the beats that a segment settles come before it
MOSTLY_PRESENT = 0.9  # of a segment, so that no beat can hide in what is missing


class Analysis:
    def __init__(self, signal: Signal, thresholds: Thresholds, ledger: Ledger, judges: Judges) -> None:
        leads = len(signal.leads)
        self._signal, self._ledger, self._judges = signal, ledger, judges
        self._dictionary = dictionary_at(signal.rate)
        self._profiles = np.ones((leads, PROFILE_COLUMNS))
        self._conditions = [
            Condition(index, lead, self._profiles[index], ledger) for index, lead in enumerate(signal.leads)
        ]
        self._ecg = [lead.gain is None or lead.counts_per_mv is not None for lead in signal.leads]
        if not any(self._ecg):
            self._ecg = [True] * leads
        self._finder = BeatFinder(self._profiles, judges)
        self._rhythm = Rhythm(signal.rate, thresholds, ledger)
        self._change = Change(signal.rate, self._finder.shapes, ledger)
        self._waves = Clues(leads, fibrillation.CLUES)
        self._known: deque[bool] = deque(maxlen=6)
        self._misfits: list[float | None] = [None] * leads
        self._trace: Trace | None = None
        self._span = range(0)  # the samples since the trace began

    @property
    def heart_rate(self) -> float | None:
        return self._rhythm.heart_rate

    def add(self, segment: Segment) -> None:
        outlines = np.empty((len(self._conditions), 3))
        outline(segment.samples, outlines)
        for condition, row in zip(self._conditions, outlines.tolist(), strict=True):
            condition.inspect(segment, *row)
        atoms = self._measure_sparsity(segment)
        if self._signal.rate >= LOWEST_RATE:
            trace = self._extend_trace(segment, atoms)
            self._follow_rhythm(segment, trace)

    def interrupt(self) -> None:
        """Report the last beats before a gap or the end. What was learned is kept."""
        if trace := self._trace:
            trace.hold(LOOK_AHEAD, self._waves.heard)
            self._report(self._finder.search(trace) + self._finder.release(trace))
            self._lose_sight(self._span.stop, self._span.stop)
            self._trace = None

    def _measure_sparsity(self, segment: Segment) -> list[int]:
        found = pursue(self._dictionary, segment.samples, self._profiles[:, MILLIVOLT])
        atoms = [max(len(indices), 1) for indices in found.indices]
        ledger, start, end = self._ledger, segment.start, segment.end
        for index, (lead, present) in enumerate(zip(self._signal.leads, segment.present, strict=True)):
            if present >= 0.5:
                ledger.news.append(
                    Sparsity(ledger.stream, lead.name, index, start, end, (end - start) / atoms[index])
                )
        return atoms

    def _extend_trace(self, segment: Segment, atoms: list[int]) -> Trace:
        if self._trace is None:
            self._trace = Trace(self._signal.rate, segment)
            self._finder.restart(self._trace.end)
            self._rhythm.lose_sight(segment.start, segment.start)
            self._span = range(segment.start, segment.end)
        self._span = range(self._span.start, segment.end)
        trace, heard = self._trace, self._waves.heard
        heard[:] = [
            ecg and not (lead.flat or lead.absent)
            for ecg, lead in zip(self._ecg, self._conditions, strict=True)
        ]
        count = trace.add(segment, heard)
        heights = np.empty((len(heard), 2))
        survey(trace.envelope, count, heights)
        learn = not (self._change.suspected or self._ledger.get("pause"))
        length = segment.samples.shape[1]
        for index, (condition, row) in enumerate(zip(self._conditions, heights.tolist(), strict=True)):
            if self._ecg[index]:
                condition.measure(length, atoms[index], trace.hiss[index], row, learn)
                if condition.humming:
                    heard[index] = False
                    trace.envelope[index, -count:] = 0
        return trace

    def _follow_rhythm(self, segment: Segment, trace: Trace) -> None:
        waves, change = self._waves, self._change
        fibrillation.describe_waves(trace.slope, trace.envelope, self._profiles, waves.heard, waves.values)
        waves.sample = segment.end
        odds = self._judges.fibrillation(waves) if waves.heard.any() else -np.inf
        change.add_odds(odds, segment.end)

        self._finder.counting = not (
            change.suspected or (self._ledger.get("fast") and self._ledger.get("shape"))
        )
        pulses = self._finder.search(trace)
        if pulses:  # the best fit, since one odd beat is no noise
            self._misfits = [
                min(misfits) for misfits in zip(*(pulse.misfits for pulse in pulses), strict=True)
            ]
        elif not self._finder.holding:
            self._misfits = [None] * len(self._conditions)
        for condition, ecg, misfit in zip(self._conditions, self._ecg, self._misfits, strict=True):
            if ecg:
                condition.judge_noise(
                    segment.start - round(BEAT_LAG * self._signal.rate), misfit, change.suspected
                )
        self._report(pulses)

        leads = zip(self._conditions, self._ecg, segment.present, strict=True)
        if not any(ecg and lead.watching and present >= MOSTLY_PRESENT for lead, ecg, present in leads):
            self._lose_sight(segment.start, segment.end)
        elif not self._trusted() or (change.fibrillating and not self._finder.holding):
            self._rhythm.lose_sight(segment.start, segment.end)
        elif not change.suspected:
            self._rhythm.wait_until(self._finder.next_possible_beat(trace))

    def _trusted(self) -> bool:
        """Whether the beats can be believed: some lead is clean, or they repeat in shape."""
        if 2 * sum(self._known) >= len(self._known):
            return True
        leads = zip(self._conditions, self._ecg, strict=True)
        return not self._change.fibrillating and any(
            ecg and lead.watching and not lead.noisy for lead, ecg in leads
        )

    def _report(self, pulses: list[Pulse]) -> None:
        for pulse in pulses:
            self._known.append(pulse.known)
            self._change.add_beat(pulse, self._trusted())
            if pulse.sample in self._span and (pulse.known or not self._change.fibrillating):
                self._ledger.news.append(Beat(self._ledger.stream, pulse.sample, pulse.ectopic))
                self._rhythm.add_beat(pulse.sample)

    def _lose_sight(self, start: int, end: int) -> None:
        self._rhythm.lose_sight(start, end)
        self._change.lose_sight(start)
