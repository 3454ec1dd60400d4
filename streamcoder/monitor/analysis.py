"""Turn one segment of samples into findings, by running the monitor's parts in order.

1. `scan_waves`, a kernel, checks each lead's quality, measures its sr, filters it and classifies the last
   seconds' waves. The leads' `no_signal` events and sr are reported from that.
2. The interpretation is told of the waves. This comes before the beats, because the search for beats
   needs to know whether a ventricular rhythm is under way.
3. `scan_beats`, a kernel, finds and labels the beats, and weighs the evidence of noise in each lead.
4. The noise detectors and the interpretation turn the results into events.
5. The interpretation is told how far there has been no beat, or that a beat could have been missed.
"""

import logging
from functools import partial

from streamcoder.arrays import Counts, Floats
from streamcoder.monitor.classifier import Classifiers
from streamcoder.monitor.events import EventLog
from streamcoder.monitor.findings import Evidence, Sparsity, Thresholds
from streamcoder.monitor.interpretation import Interpretation
from streamcoder.monitor.noise import HUM, NoiseDetector
from streamcoder.monitor.preprocessing import restart_filter, sample_of
from streamcoder.monitor.quality import INTERFERENCE, NO_SIGNAL, LeadQuality
from streamcoder.monitor.rhythm import Rhythm
from streamcoder.monitor.scanning import make_scanner, scan_beats, scan_last_beats, scan_waves
from streamcoder.monitor.sparsity import dictionary_at, pursuit_in
from streamcoder.monitor.ventricular import Waves
from streamcoder.monitor.wave_features import WINDOW
from streamcoder.signal import Signal, may_be_ecg

BEAT_LAG = 0.7  # seconds by which the reported beats trail their segment
MOSTLY_PRESENT = 0.9  # the share of a segment that must exist, so that no beat can hide in what is missing

log = logging.getLogger(__name__)


class Analysis:
    """Takes one stream's segments in order, and writes what it finds to `events`."""

    def __init__(
        self, signal: Signal, thresholds: Thresholds, events: EventLog, classifiers: Classifiers
    ) -> None:
        dictionary = dictionary_at(signal.rate)
        self._names = signal.names
        self._events = events
        self._lag = round(BEAT_LAG * signal.rate)  # in samples
        self._pursuit = pursuit_in(dictionary)
        self._length = dictionary.shape.length  # of a segment, in samples
        self._scanner = make_scanner(signal, dictionary, classifiers)
        self._interpretation = Interpretation(signal.rate, thresholds, events, classifiers, self._scanner)
        self._noise: list[NoiseDetector] = []
        for lead in self._scanner.leads:
            describe = partial(_noise_evidence, lead, self._length)
            self._noise.append(NoiseDetector(lead.noise, lead.index, events, describe))
        self._span: range | None = None  # the samples since the last break
        # These two let a clean segment skip the loops over the leads.
        self._any_flat = False  # some lead was flat in the latest segment
        self._weighing_noise = False  # some lead's sum of the evidence for noise is above zero
        self._has_ecg = any(may_be_ecg(lead) for lead in signal.leads)
        if not self._has_ecg:
            names = ", ".join(signal.names)
            log.warning("no ECG among %s, so only sr is measured: there are no beats and no alarms", names)

    @property
    def rhythm(self) -> Rhythm:
        return self._interpretation.rhythm

    def is_at_rail(self, samples: Floats) -> bool:
        """Tell whether any ECG lead is at its amplifier's limit, given one sample of each lead."""
        return any(lead.is_at_rail(samples[lead.index]) for lead in self._scanner.leads)

    def add(self, start: int, counts: Counts) -> None:
        """Analyse `counts` (samples x leads) from `start`: a whole segment, except at the stream's ends."""
        scanner = self._scanner
        interpretation = self._interpretation
        end = start + len(counts)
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
        span = self._span
        if not span:
            return
        scan_last_beats(self._scanner)
        self._interpretation.add_beats(self._scanner.detector.beats(), span)
        self._interpretation.reset_after_loss(span.stop, span.stop)
        self._span = None
        for noise in self._noise:
            noise.reset()

    def _interpret(self, start: int, end: int, waves: Waves) -> None:
        """Do steps 2 to 5 for the segment from `start` to `end`."""
        scanner = self._scanner
        interpretation = self._interpretation
        if self._span is None:
            interpretation.begin(start)
            self._span = range(start, end)
        else:
            self._span = range(self._span.start, end)

        band = scanner.band
        window = range(sample_of(band, band.end - WINDOW), sample_of(band, band.end))
        interpretation.add_waves(waves, window)

        suspected = interpretation.ventricular
        named = bool(self._events.get("vf") or self._events.get("vt"))
        next_beat = scan_beats(scanner, interpretation.voting, suspected, named)

        if scanner.any_noise or self._weighing_noise:
            sums = [noise.add(start - self._lag) for noise in self._noise]
            self._weighing_noise = max(sums) > 0
        interpretation.add_beats(scanner.detector.beats(), self._span)

        # Time without beats is a pause only if beats would have been seen.
        if not scanner.coverage:
            interpretation.reset_after_loss(start, end)
        elif scanner.coverage < MOSTLY_PRESENT:
            interpretation.miss_samples(next_beat, range(start, end))
        else:
            interpretation.wait_until(next_beat, range(start, end))

    def _report_flat_leads(self, start: int) -> None:
        """Begin or end each lead's `no_signal` event."""
        was_flat = self._any_flat
        self._any_flat = self._scanner.any_flat
        if not was_flat and not self._any_flat:
            return
        for lead in self._scanner.leads:
            if not lead.flat_segments:
                self._events.end("no_signal", start, lead.index)
            elif lead.no_signal:
                cause = NO_SIGNAL[lead.no_signal]
                self._events.begin("no_signal", lead.flat_since, {"cause": cause}, lead.index)

    def _report_sparsity(self, start: int, end: int) -> None:
        """Report the sr of each lead that has enough samples for one."""
        events = self._events
        for index, atoms in enumerate(self._scanner.atoms.tolist()):
            if atoms:
                sr = (end - start) / atoms
                name = self._names[index]
                events.findings.append(Sparsity(events.stream, name, index, start, end, sr, events.stay))


def _noise_evidence(lead: LeadQuality, length: int) -> Evidence:
    """Say why `noise` is being raised on a lead, whose segments have `length` samples."""
    noise = lead.noise
    ratios = {"sr": round(length / lead.atoms, 1), "usual_sr": round(length / lead.expected_atoms, 1)}
    if lead.state == INTERFERENCE:
        return {"cause": "hum or other interference", **ratios}
    if noise.only_hum:
        return {"cause": HUM, **ratios}
    return {**ratios, "hiss": round(noise.hf_noise, 2), "misfit": round(max(noise.misfit, 0.0), 2)}
