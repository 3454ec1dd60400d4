"""From one segment to its findings: the order in which the monitor's parts work, and what each is told."""

import logging
from functools import partial

from streamcoder.arrays import Counts, Floats
from streamcoder.monitor.classifier import Classifiers
from streamcoder.monitor.events import EventLog
from streamcoder.monitor.findings import Evidence, Sparsity, Thresholds
from streamcoder.monitor.interpretation import Interpretation
from streamcoder.monitor.noise import NoiseDetector
from streamcoder.monitor.preprocessing import restart_filter, sample_of
from streamcoder.monitor.quality import INTERFERENCE, NO_SIGNAL, LeadQuality
from streamcoder.monitor.rhythm import Rhythm
from streamcoder.monitor.scanning import Scanner, make_scanner, scan_beats, scan_last_beats, scan_waves
from streamcoder.monitor.sparsity import dictionary_at, pursuit_in
from streamcoder.monitor.ventricular import Waves
from streamcoder.monitor.wave_features import WINDOW
from streamcoder.signal import Signal, may_be_ecg

BEAT_LAG = 0.7  # seconds by which the reported beats trail their segment
MOSTLY_PRESENT = 0.9  # of a segment, so that no beat can hide in what is missing

log = logging.getLogger(__name__)


class Analysis:
    """Takes one stream's segments in order, and writes what it finds to `events`."""

    def __init__(
        self, signal: Signal, thresholds: Thresholds, events: EventLog, classifiers: Classifiers
    ) -> None:
        self._names, self._events, self._lag = signal.names, events, round(BEAT_LAG * signal.rate)
        dictionary = dictionary_at(signal.rate)
        self._pursuit, self._length = pursuit_in(dictionary), dictionary.shape.length
        self._scanner = scanner = make_scanner(signal, dictionary, classifiers)
        self._interpretation = Interpretation(signal.rate, thresholds, events, classifiers, scanner)
        self._noise = [
            NoiseDetector(
                lead.noise, lead.index, events, partial(_noise_evidence, scanner, lead, self._length)
            )
            for lead in scanner.leads
        ]
        self._span: range | None = None  # the samples since the last break
        self._any_flat = self._weighing_noise = False
        self._has_ecg = any(map(may_be_ecg, signal.leads))
        if not self._has_ecg:
            names = ", ".join(signal.names)
            log.warning("no ECG among %s, so only sr is measured: there are no beats and no alarms", names)

    @property
    def rhythm(self) -> Rhythm:
        return self._interpretation.rhythm

    def is_at_rail(self, samples: Floats) -> bool:
        """Of one sample of each lead."""
        return any(lead.is_at_rail(samples[lead.index]) for lead in self._scanner.leads)

    def add(self, start: int, counts: Counts) -> None:
        """The samples from `start` fill a segment, except at the stream's two ends."""
        scanner, interpretation, end = self._scanner, self._interpretation, start + len(counts)
        if self._span is None:
            restart_filter(scanner.band, start - start % self._length)
            scanner.detector.restart()
        with self._pursuit.borrow_work() as work:
            waves = scan_waves(scanner, work, start, counts, interpretation.calm, interpretation.settled)
        if self._has_ecg:
            self._report_flat_leads(start)
        self._report_sparsity(start, end)
        if scanner.finds_beats:
            self._interpret(start, end, Waves(*waves))

    def interrupt(self) -> None:
        """Report the last beats before a gap or the end. What was learned is kept."""
        if span := self._span:
            scan_last_beats(self._scanner)
            self._interpretation.add_beats(self._scanner.detector.beats(), span)
            self._interpretation.reset_after_loss(span.stop, span.stop)
            self._span = None
            for noise in self._noise:
                noise.reset()

    def _interpret(self, start: int, end: int, waves: Waves) -> None:
        scanner, interpretation, band = self._scanner, self._interpretation, self._scanner.band
        if self._span is None:
            interpretation.reset_rhythm(start, start)
        self._span = range(self._span.start if self._span else start, end)
        interpretation.add_waves(waves, range(sample_of(band, band.end - WINDOW), sample_of(band, band.end)))
        voting, suspected, is_open = interpretation.voting, interpretation.ventricular, self._events.get
        named, pausing = bool(is_open("vf") or is_open("vt")), bool(is_open("pause"))
        next_beat = scan_beats(scanner, voting, waves.quiet >= 0, suspected, named, pausing)
        if scanner.any_noise or self._weighing_noise:
            self._weighing_noise = max(noise.add(start - self._lag) for noise in self._noise) > 0
        interpretation.add_beats(scanner.detector.beats(), self._span)
        # Time without beats is a pause only if beats would have been seen.
        if not scanner.coverage:
            interpretation.reset_after_loss(start, end)
        elif scanner.coverage < MOSTLY_PRESENT:
            interpretation.reset_rhythm(start, end)
        else:
            interpretation.wait_until(next_beat, range(start, end))

    def _report_flat_leads(self, start: int) -> None:
        events = self._events
        was_flat, self._any_flat = self._any_flat, self._scanner.any_flat
        for lead in self._scanner.leads if was_flat or self._any_flat else ():
            if not lead.flat_segments:
                events.end("no_signal", start, lead.index)
            elif lead.no_signal:
                events.begin("no_signal", lead.flat_since, {"cause": NO_SIGNAL[lead.no_signal]}, lead.index)

    def _report_sparsity(self, start: int, end: int) -> None:
        events = self._events
        for index, atoms in enumerate(self._scanner.atoms.tolist()):
            if atoms:
                sr = (end - start) / atoms
                events.findings.append(Sparsity(events.stream, self._names[index], index, start, end, sr))


def _noise_evidence(scanner: Scanner, lead: LeadQuality, length: int) -> Evidence:
    noise = lead.noise
    ratios = {"sr": round(length / lead.atoms, 1), "usual_sr": round(length / lead.expected_atoms, 1)}
    if lead.state == INTERFERENCE:
        return {"cause": "hum or other interference", **ratios}
    if scanner.unreadable:
        return {"cause": "no beats can be told", **ratios}
    return {**ratios, "hiss": round(noise.hf_noise, 2), "misfit": round(max(noise.misfit, 0.0), 2)}
