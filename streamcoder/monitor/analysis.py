"""From one segment to its findings: the order in which the monitor's parts work, and what each is told.

lead quality -> local sr -> band-pass -> waves -> QRS detection -> noise -> interpretation
"""

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.monitor.classifier import Classifiers, Features
from streamcoder.monitor.events import EventLog
from streamcoder.monitor.findings import Sparsity, Thresholds
from streamcoder.monitor.interpretation import Interpretation
from streamcoder.monitor.levels import MILLIVOLT, STATS_COLUMNS, measure_heights
from streamcoder.monitor.preprocessing import BridgedSegment, FilteredLeads, ticks
from streamcoder.monitor.qrs import Detection, QrsDetector
from streamcoder.monitor.qrs_features import LOOK_AHEAD
from streamcoder.monitor.quality import LeadQuality, LeadState, are_drowned, extent
from streamcoder.monitor.rhythm import Rhythm
from streamcoder.monitor.sparsity import dictionary_at, pursue
from streamcoder.monitor.ventricular import FAINT_WAVES, NO_WAVES, QUIET_WAVES, Waves
from streamcoder.monitor.wave_features import WAVE_FEATURES, WINDOW, describe_waves
from streamcoder.signal import Signal

LOWEST_RATE = 50.0  # Hz: below this a QRS complex can fall between two samples, and only sr is measured
BEAT_LAG = 0.7  # seconds by which the reported beats trail their segment
MOSTLY_PRESENT = 0.9  # of a segment, so that no beat can hide in what is missing
FINE_FIBRILLATION = 2.0  # the log odds from which waves count, however small
LONGEST_BEATLESS = ticks(7)  # without a sure beat, which is noise if nothing else explains it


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
        self._interpretation = Interpretation(
            signal.rate, thresholds, events, classifiers, self._detector, self._ecg_leads, self._stats
        )
        self._wave_features = Features(len(signal.leads), WAVE_FEATURES)
        self._latest_beats: list[Detection] = []
        self._filtered: FilteredLeads | None = None
        self._span = range(0)  # the samples since the last break

    @property
    def rhythm(self) -> Rhythm:
        return self._interpretation.rhythm

    def is_at_rail(self, samples: Floats) -> bool:
        """Of one sample of each lead."""
        return any(lead.is_at_rail(samples[lead.index]) for lead in self._ecg_leads)

    def add(self, segment: BridgedSegment) -> None:
        self._inspect(segment)
        atoms = self._measure_sparsity(segment)
        if self._signal.rate < LOWEST_RATE:
            return
        filtered = self._filtered or self._begin_filtering(segment)
        self._filter(filtered, segment, atoms)
        waves = self._classify_waves(filtered, segment)
        window = range(filtered.sample(filtered.end - WINDOW), filtered.sample(filtered.end))
        self._interpretation.add_waves(waves, window)
        beats = self._detector.search(filtered)
        self._detect_noise(filtered, segment, waves, beats)
        self._interpretation.add_beats(beats, self._span)
        self._account_for_silence(filtered, segment)

    def interrupt(self) -> None:
        """Report the last beats before a gap or the end. What was learned is kept."""
        if filtered := self._filtered:
            filtered.hold(LOOK_AHEAD, self._wave_features.usable)
            beats = self._detector.search(filtered) + self._detector.release(filtered)
            self._interpretation.add_beats(beats, self._span)
            self._interpretation.lose_signal(self._span.stop, self._span.stop)
            self._filtered = None

    def _inspect(self, segment: BridgedSegment) -> None:
        extents = np.empty((len(self._all_leads), 3))
        extent(segment.samples, extents)
        rows = extents.tolist()
        for lead, (swing, _, _) in zip(self._all_leads, rows, strict=True):
            lead.add_swing(swing, self._interpretation.calm, self._interpretation.settled)
        all_tiny = all(lead.is_tiny for lead in self._ecg_leads)
        for lead in self._all_leads:
            lead.set_scale(all_tiny)
        for lead in self._ecg_leads:
            lead.inspect(segment, *rows[lead.index])
        newly_flat = [lead for lead in self._ecg_leads if lead.newly_flat]
        if any(lead.state is LeadState.OFF for lead in newly_flat):  # they share the cause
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
        self._interpretation.lose_sight(segment.start, segment.start)
        return self._filtered

    def _filter(self, filtered: FilteredLeads, segment: BridgedSegment, atoms: list[int]) -> None:
        self._span = range(self._span.start, segment.end)
        usable = self._wave_features.usable
        for lead in self._ecg_leads:
            usable[lead.index] = lead.usable
        count = filtered.add(segment, usable)
        heights = np.empty((len(usable), 3))
        measure_heights(filtered.envelope, filtered.slope, count, heights)
        calm, settled = self._interpretation.calm, self._interpretation.settled
        for lead in self._ecg_leads:
            i = lead.index
            length, hf_noise = segment.samples.shape[1], filtered.hf_noise.item(i)
            lead.measure(length, atoms[i], hf_noise, heights[i].tolist(), calm, settled)
            if lead.state is LeadState.INTERFERENCE:
                usable[i], filtered.envelope[i, -count:] = False, 0

    def _classify_waves(self, filtered: FilteredLeads, segment: BridgedSegment) -> Waves:
        if not (usable := [lead for lead in self._ecg_leads if lead.usable]):
            # One flat segment says nothing of the ones before.
            return FAINT_WAVES if any(lead.would_show_beats for lead in self._ecg_leads) else NO_WAVES
        features, traces = self._wave_features, (filtered.wave, filtered.slope, filtered.envelope)
        features.sample = segment.end
        describe_waves(*traces, self._stats, features.usable, features.named)
        waves = Waves(*self._classifiers.waves(features))
        if waves.ventricular < FINE_FIBRILLATION and all(lead.quiet for lead in usable):
            return QUIET_WAVES
        return FAINT_WAVES if are_drowned(usable) and waves.ventricular > 0 else waves

    def _detect_noise(
        self, filtered: FilteredLeads, segment: BridgedSegment, waves: Waves, beats: list[Detection]
    ) -> None:
        if beats or not self._detector.holding:
            self._latest_beats = beats
        start, events = segment.start - round(BEAT_LAG * self._signal.rate), self._events
        suspected, named = self._interpretation.ventricular, events.get("vf") or events.get("vt")
        beatless = filtered.end - self._detector.last_sure > LONGEST_BEATLESS and waves.quiet < 0
        unreadable = (beatless or are_drowned(self._ecg_leads)) and not (suspected or events.get("pause"))
        for lead in self._ecg_leads:
            # The best fit counts, since one odd beat is no noise.
            misfit = min((beat.misfits[lead.index] for beat in self._latest_beats), default=None)
            # A suspicion keeps noise from being raised, but does not end it.
            excused = bool(named) or (suspected and not events.get("noise", lead.index))
            lead.detect_noise(start, misfit, excused, unreadable)

    def _account_for_silence(self, filtered: FilteredLeads, segment: BridgedSegment) -> None:
        """Time without beats is a pause only if beats would have been seen."""
        present = [segment.present[lead.index] for lead in self._ecg_leads if lead.would_show_beats]
        if not present:
            self._interpretation.lose_signal(segment.start, segment.end)
        elif max(present) < MOSTLY_PRESENT:
            self._interpretation.lose_sight(segment.start, segment.end)
        else:
            next_beat = self._detector.next_possible_beat(filtered)
            self._interpretation.wait_until(next_beat, range(segment.start, segment.end))
