"""From one segment to its findings: the order in which the monitor's parts work, and what each is told.

lead quality -> local sr -> band-pass -> fibrillation -> QRS detection -> noise -> shape and rate -> pause
"""

from collections import deque

import numpy as np

from streamcoder.monitor.classifier import Classifiers, Features
from streamcoder.monitor.events import EventLog
from streamcoder.monitor.fibrillation import WAVE_FEATURES, describe_waves
from streamcoder.monitor.findings import Beat, Sparsity, Thresholds
from streamcoder.monitor.levels import MILLIVOLT, STATS_COLUMNS, peak_and_background
from streamcoder.monitor.preprocessing import BridgedSegment, FilteredLeads
from streamcoder.monitor.qrs import Detection, QrsDetector
from streamcoder.monitor.qrs_features import LOOK_AHEAD
from streamcoder.monitor.quality import LeadQuality, LeadState, outline
from streamcoder.monitor.rhythm import Rhythm
from streamcoder.monitor.shape_change import ShapeChange
from streamcoder.monitor.sparsity import dictionary_at, pursue
from streamcoder.signal import Signal

LOWEST_RATE = 50.0  # Hz: below this a QRS complex can fall between two samples, and only sr is measured
ORGANISED_BEATS = 5  # of the last six, that repeat a known shape
BEAT_LAG = 0.7  # seconds by which the reported beats trail their segment
MOSTLY_PRESENT = 0.9  # of a segment, so that no beat can hide in what is missing


class Analysis:
    """Takes one stream's segments in order, and writes what it finds to `events`."""

    def __init__(
        self, signal: Signal, thresholds: Thresholds, events: EventLog, classifiers: Classifiers
    ) -> None:
        self._signal, self._events, self._classifiers = signal, events, classifiers
        self._dictionary = dictionary_at(signal.rate)
        self._stats = np.ones((len(signal.leads), STATS_COLUMNS))
        self._all_leads = [
            LeadQuality(i, lead, self._stats[i], events) for i, lead in enumerate(signal.leads)
        ]
        self._ecg_leads = [lead for lead in self._all_leads if lead.may_be_ecg] or self._all_leads
        self._detector = QrsDetector(self._stats, classifiers)
        self._rhythm = Rhythm(signal.rate, thresholds, events)
        self._change = ShapeChange(signal.rate, self._detector.templates, events)
        self._wave_features = Features(len(signal.leads), WAVE_FEATURES)
        self._known: deque[bool] = deque(maxlen=6)  # whether each of the last beats repeated a shape
        self._latest_beats: list[Detection] = []
        self._filtered: FilteredLeads | None = None
        self._span = range(0)  # the samples since the last break

    @property
    def heart_rate(self) -> float | None:
        return self._rhythm.heart_rate

    def add(self, segment: BridgedSegment) -> None:
        self._inspect(segment)
        atoms = self._measure_sparsity(segment)
        if self._signal.rate < LOWEST_RATE:
            return
        filtered = self._filtered or self._begin_filtering(segment)
        self._filter(filtered, segment, atoms)
        self._detect_fibrillation(filtered, segment)
        beats = self._detector.search(filtered)
        self._detect_noise(segment, beats)
        self._report(beats)
        self._detect_pause(filtered, segment)

    def interrupt(self) -> None:
        """Report the last beats before a gap or the end. What was learned is kept."""
        if filtered := self._filtered:
            filtered.hold(LOOK_AHEAD, self._wave_features.usable)
            self._report(self._detector.search(filtered) + self._detector.release(filtered))
            self._reset_after_loss(self._span.stop, self._span.stop)
            self._filtered = None

    def _inspect(self, segment: BridgedSegment) -> None:
        outlines = np.empty((len(self._all_leads), 3))
        outline(segment.samples, outlines)
        rows = outlines.tolist()
        for lead, (swing, _, _) in zip(self._all_leads, rows, strict=True):
            lead.guess_scale(swing)
        for lead in self._ecg_leads:
            lead.inspect(segment, *rows[lead.index])
        newly_flat = [lead for lead in self._ecg_leads if lead.newly_flat]
        if any(
            lead.state is LeadState.OFF for lead in newly_flat
        ):  # leads that go flat together share the cause
            for lead in newly_flat:
                lead.state = LeadState.OFF

    def _measure_sparsity(self, segment: BridgedSegment) -> list[int]:
        found = pursue(self._dictionary, segment.samples, self._stats[:, MILLIVOLT])
        atoms = [max(len(indices), 1) for indices in found.indices]
        start, end = segment.start, segment.end
        self._events.findings += [
            Sparsity(self._events.stream, lead.name, index, start, end, (end - start) / atoms[index])
            for index, lead in enumerate(self._signal.leads)
            if segment.present[index] >= 0.5
        ]
        return atoms

    def _begin_filtering(self, segment: BridgedSegment) -> FilteredLeads:
        self._filtered = FilteredLeads(self._signal.rate, segment)
        self._span = range(segment.start, segment.start)
        self._detector.restart(self._filtered.end)
        self._rhythm.reset(segment.start, segment.start)
        return self._filtered

    def _filter(self, filtered: FilteredLeads, segment: BridgedSegment, atoms: list[int]) -> None:
        self._span = range(self._span.start, segment.end)
        usable = self._wave_features.usable
        for lead in self._ecg_leads:
            usable[lead.index] = lead.usable
        count = filtered.add(segment, usable)
        heights = np.empty((len(usable), 2))
        peak_and_background(filtered.envelope, count, heights)
        learn = not (self._change.suspected or self._events.get("pause"))
        for lead in self._ecg_leads:
            i = lead.index
            length, hf_noise = segment.samples.shape[1], filtered.hf_noise.item(i)
            lead.measure(length, atoms[i], hf_noise, heights[i].tolist(), learn)
            if lead.state is LeadState.INTERFERENCE:
                usable[i], filtered.envelope[i, -count:] = False, 0

    def _detect_fibrillation(self, filtered: FilteredLeads, segment: BridgedSegment) -> None:
        waves = self._wave_features
        waves.sample = segment.end
        describe_waves(filtered.slope, filtered.envelope, self._stats, waves.usable, waves.named)
        log_odds = (
            self._classifiers.fibrillation(waves) if any(lead.usable for lead in self._ecg_leads) else -np.inf
        )
        organised = self._detector.holding and sum(self._known) >= ORGANISED_BEATS
        self._change.add_log_odds(log_odds, segment.end, organised)
        abnormal_tachycardia = self._events.get("fast") and self._events.get("shape")
        self._detector.voting = not (self._change.suspected or abnormal_tachycardia)

    def _detect_noise(self, segment: BridgedSegment, beats: list[Detection]) -> None:
        if beats or not self._detector.holding:
            self._latest_beats = beats
        start = segment.start - round(BEAT_LAG * self._signal.rate)
        for lead in self._ecg_leads:
            # The best fit counts, since one odd beat is no noise.
            misfit = min((beat.misfits[lead.index] for beat in self._latest_beats), default=None)
            lead.detect_noise(start, misfit, self._change.suspected)

    def _report(self, beats: list[Detection]) -> None:
        for beat in beats:
            self._known.append(beat.known)
            self._change.add_beat(beat, self._beats_are_credible())
            if beat.sample in self._span and (beat.known or not self._change.fibrillating):
                self._events.findings.append(Beat(self._events.stream, beat.sample, beat.ectopic))
                self._rhythm.add_beat(beat.sample)

    def _detect_pause(self, filtered: FilteredLeads, segment: BridgedSegment) -> None:
        """Time without beats is a pause only if beats would have been seen."""
        if not any(
            lead.would_show_beats and segment.present[lead.index] >= MOSTLY_PRESENT
            for lead in self._ecg_leads
        ):
            self._reset_after_loss(segment.start, segment.end)
        elif not self._beats_are_credible() or (self._change.fibrillating and not self._detector.holding):
            self._rhythm.reset(segment.start, segment.end)
        elif not self._change.suspected:
            self._rhythm.wait_until(self._detector.next_possible_beat(filtered))

    def _beats_are_credible(self) -> bool:
        """They are if they repeat in shape, or if some lead is clean."""
        if 2 * sum(self._known) >= len(self._known):
            return True
        clean = any(lead.would_show_beats and not lead.noisy for lead in self._ecg_leads)
        return clean and not self._change.fibrillating

    def _reset_after_loss(self, start: int, end: int) -> None:
        self._rhythm.reset(start, end)
        self._change.reset(start)
