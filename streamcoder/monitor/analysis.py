"""From one segment to its findings: the order in which the monitor's parts work, and what each is told."""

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
ORGANISED_BEATS = 5  # of the last six, that repeat a known shape
BEAT_LAG = 0.7  # seconds by which the beats that a segment settles come before it
MOSTLY_PRESENT = 0.9  # of a segment, so that no beat can hide in what is missing


class Analysis:
    """Takes one stream's segments in order, and writes what it finds to the ledger."""

    def __init__(self, signal: Signal, thresholds: Thresholds, ledger: Ledger, judges: Judges) -> None:
        self._signal, self._ledger, self._judges = signal, ledger, judges
        self._dictionary = dictionary_at(signal.rate)
        self._profiles = np.ones((len(signal.leads), PROFILE_COLUMNS))
        self._channels = [
            Condition(i, lead, self._profiles[i], ledger) for i, lead in enumerate(signal.leads)
        ]
        self._leads = [channel for channel in self._channels if channel.may_be_ecg] or self._channels
        self._finder = BeatFinder(self._profiles, judges)
        self._rhythm = Rhythm(signal.rate, thresholds, ledger)
        self._change = Change(signal.rate, self._finder.shapes, ledger)
        self._waves = Clues(len(signal.leads), fibrillation.CLUES)
        self._known: deque[bool] = deque(maxlen=6)  # whether each of the last beats repeated a shape
        self._latest_pulses: list[Pulse] = []
        self._trace: Trace | None = None
        self._span = range(0)  # the samples since the trace began

    @property
    def heart_rate(self) -> float | None:
        return self._rhythm.heart_rate

    def add(self, segment: Segment) -> None:
        self._inspect(segment)
        atoms = self._measure_sparsity(segment)
        if self._signal.rate < LOWEST_RATE:
            return
        trace = self._trace or self._begin_trace(segment)
        self._extend_trace(trace, segment, atoms)
        self._judge_fibrillation(trace, segment)
        pulses = self._finder.search(trace)
        self._judge_noise(segment, pulses)
        self._report(pulses)
        self._judge_silence(trace, segment)

    def interrupt(self) -> None:
        """Report the last beats before a gap or the end. What was learned is kept."""
        if trace := self._trace:
            trace.hold(LOOK_AHEAD, self._waves.heard)
            self._report(self._finder.search(trace) + self._finder.release(trace))
            self._lose_sight(self._span.stop, self._span.stop)
            self._trace = None

    def _inspect(self, segment: Segment) -> None:
        outlines = np.empty((len(self._channels), 3))
        outline(segment.samples, outlines)
        rows = outlines.tolist()
        for channel, (swing, _, _) in zip(self._channels, rows, strict=True):
            channel.guess_scale(swing)
        for lead in self._leads:
            lead.inspect(segment, *rows[lead.index])
        newly_flat = [lead for lead in self._leads if lead.newly_flat and not lead.absent]
        if any(lead.off for lead in newly_flat):  # leads that go flat together share the cause
            for lead in newly_flat:
                lead.off = True

    def _measure_sparsity(self, segment: Segment) -> list[int]:
        found = pursue(self._dictionary, segment.samples, self._profiles[:, MILLIVOLT])
        atoms = [max(len(indices), 1) for indices in found.indices]
        start, end = segment.start, segment.end
        self._ledger.news += [
            Sparsity(self._ledger.stream, lead.name, index, start, end, (end - start) / atoms[index])
            for index, lead in enumerate(self._signal.leads)
            if segment.present[index] >= 0.5
        ]
        return atoms

    def _begin_trace(self, segment: Segment) -> Trace:
        self._trace = Trace(self._signal.rate, segment)
        self._span = range(segment.start, segment.start)
        self._finder.restart(self._trace.end)
        self._rhythm.lose_sight(segment.start, segment.start)
        return self._trace

    def _extend_trace(self, trace: Trace, segment: Segment, atoms: list[int]) -> None:
        self._span = range(self._span.start, segment.end)
        heard = self._waves.heard
        for lead in self._leads:
            heard[lead.index] = not (lead.flat or lead.absent)
        count = trace.add(segment, heard)
        heights = np.empty((len(heard), 2))
        survey(trace.envelope, count, heights)
        learn = not (self._change.suspected or self._ledger.get("pause"))
        for lead in self._leads:
            i = lead.index
            lead.measure(segment.samples.shape[1], atoms[i], trace.hiss.item(i), heights[i].tolist(), learn)
            if lead.humming:
                heard[i], trace.envelope[i, -count:] = False, 0

    def _judge_fibrillation(self, trace: Trace, segment: Segment) -> None:
        waves = self._waves
        waves.sample = segment.end
        fibrillation.describe_waves(trace.slope, trace.envelope, self._profiles, waves.heard, waves.values)
        odds = self._judges.fibrillation(waves) if any(lead.heard for lead in self._leads) else -np.inf
        organised = self._finder.holding and sum(self._known) >= ORGANISED_BEATS
        self._change.add_odds(odds, segment.end, organised)
        tachycardia = self._ledger.get("fast") and self._ledger.get("shape")
        self._finder.counting = not (self._change.suspected or tachycardia)

    def _judge_noise(self, segment: Segment, pulses: list[Pulse]) -> None:
        if pulses or not self._finder.holding:
            self._latest_pulses = pulses
        start = segment.start - round(BEAT_LAG * self._signal.rate)
        for lead in self._leads:
            # The best fit counts, since one odd beat is no noise.
            misfit = min((pulse.misfits[lead.index] for pulse in self._latest_pulses), default=None)
            lead.judge_noise(start, misfit, self._change.suspected)

    def _report(self, pulses: list[Pulse]) -> None:
        for pulse in pulses:
            self._known.append(pulse.known)
            self._change.add_beat(pulse, self._beats_are_credible())
            if pulse.sample in self._span and (pulse.known or not self._change.fibrillating):
                self._ledger.news.append(Beat(self._ledger.stream, pulse.sample, pulse.ectopic))
                self._rhythm.add_beat(pulse.sample)

    def _judge_silence(self, trace: Trace, segment: Segment) -> None:
        """Time without beats is a pause only if beats would have been seen."""
        if not any(lead.watching and segment.present[lead.index] >= MOSTLY_PRESENT for lead in self._leads):
            self._lose_sight(segment.start, segment.end)
        elif not self._beats_are_credible() or (self._change.fibrillating and not self._finder.holding):
            self._rhythm.lose_sight(segment.start, segment.end)
        elif not self._change.suspected:
            self._rhythm.wait_until(self._finder.next_possible_beat(trace))

    def _beats_are_credible(self) -> bool:
        """They are if they repeat in shape, or if some lead is clean."""
        if 2 * sum(self._known) >= len(self._known):
            return True
        return not self._change.fibrillating and any(lead.watching and not lead.noisy for lead in self._leads)

    def _lose_sight(self, start: int, end: int) -> None:
        self._rhythm.lose_sight(start, end)
        self._change.lose_sight(start)
