"""What the waves and the beats mean together: which beats count, and which detector is told of them."""

import math
from collections import deque

from streamcoder.monitor.atrial import AtrialFibrillation
from streamcoder.monitor.classifier import Classifiers
from streamcoder.monitor.events import EventLog
from streamcoder.monitor.findings import LABELS, Beat, Label, Thresholds
from streamcoder.monitor.noise import is_noisy
from streamcoder.monitor.qrs import SURE_BEAT, Detection
from streamcoder.monitor.quality import would_show_beats
from streamcoder.monitor.rhythm import Rhythm
from streamcoder.monitor.scanning import Scanner
from streamcoder.monitor.shape_change import ShapeChange
from streamcoder.monitor.ventricular import NO_WAVES, VentricularRhythm, Waves

ORGANISED_BEATS = 5  # of the last six, that repeat a known shape
SETTLING_BEATS = 3  # of a repeated shape, after which the levels are those of an ECG
LONE_SECONDS = 2.0  # without a beat, after which the next must be sure or of a known shape
NOT_QUIET = -4.0  # log odds: below this, a window without beats hides them


class Interpretation:
    """For each segment it takes the waves, then the beats, and then either `wait_until` or `reset_rhythm`."""

    def __init__(
        self,
        rate: float,
        thresholds: Thresholds,
        events: EventLog,
        classifiers: Classifiers,
        scanner: Scanner,
    ) -> None:
        self.rhythm = Rhythm(rate, thresholds, events)
        self._events, self._scanner, self._detector = events, scanner, scanner.detector
        self._change = ShapeChange(rate, scanner.detector.templates, events)
        self._ventricular = VentricularRhythm(rate, classifiers, events)
        self._atrial = AtrialFibrillation(rate, scanner.detector, classifiers, events)
        self._vt_threshold, self._lone = classifiers.vt_threshold, round(LONE_SECONDS * rate)
        self._waves, self._window = Waves(*NO_WAVES), range(0)
        self._known: deque[bool] = deque(maxlen=6)  # whether each of the last beats repeated a shape
        self._repeated_beats, self._drowned = 0, False
        self._seen_from = 0  # the sample from which some lead would have shown beats

    @property
    def settled(self) -> bool:
        return self._repeated_beats >= SETTLING_BEATS

    @property
    def calm(self) -> bool:
        """Whether what is seen now may become what is usual."""
        return not (self.settled and (self._ventricular.suspected or self._events.get("pause")))

    @property
    def ventricular(self) -> bool:
        """Whether a ventricular rhythm is under way, or may be beginning."""
        return self._ventricular.suspected or self._ventricular.in_run

    @property
    def voting(self) -> bool:
        """Whether beats count towards which shape is dominant."""
        return not (self.ventricular or (self._events.get("fast") and self._events.get("shape")))

    def add_waves(self, waves: Waves, window: range) -> None:
        self._waves, self._window = waves, window
        self._drowned = bool(self._scanner.drowned)
        organised = (
            self._ventricular.sustained and self._detector.holding and sum(self._known) >= ORGANISED_BEATS
        )
        self._ventricular.add_waves(waves, window, organised)
        self._change.follow(self._events.get("vf"), self._ventricular.last_sign)
        if self._ventricular.fibrillating:
            self._atrial.reset(window.start)

    def add_beats(self, beats: list[Detection], span: range) -> None:
        """Only those within `span` are reported."""
        for beat in beats:
            self._known.append(beat.known)
            self._repeated_beats += beat.known
            credible = self._beats_are_credible()
            self._change.add_beat(beat, credible, self.ventricular)
            if beat.sample in span and not self._is_spurious(beat):
                self._report(beat, credible)

    def wait_until(self, next_beat: int, segment: range) -> None:
        """Be told that some lead would have shown a beat before `next_beat`. It may be a pause."""
        rhythm, ventricular = self.rhythm, self._ventricular
        ventricular.wait_until(next_beat)
        if self._waves.quiet >= 0 and not (ventricular.sustained or self._drowned):
            rhythm.add_quiet(max(self._window.start, self._seen_from))
            rhythm.wait_until(next_beat)
        elif self._drowned or not self._beats_are_credible() or self._hides_beats(next_beat):
            rhythm.reset(segment.start, segment.stop)
        elif not ventricular.suspected:
            rhythm.wait_until(next_beat)

    def reset_rhythm(self, start: int, end: int) -> None:
        """Be told that a beat could hide from `start` to `end`."""
        self._seen_from = end
        self.rhythm.reset(start, end)

    def reset_after_loss(self, start: int, end: int) -> None:
        """Be told that nothing is known from `start` to `end`."""
        self.reset_rhythm(start, end)
        for detector in (self._change, self._ventricular, self._atrial):
            detector.reset(start)

    def _is_spurious(self, beat: Detection) -> bool:
        """Whether it is a wave of fibrillation, or a P wave or an artefact that would cut a pause in two."""
        if self._ventricular.fibrillating and not beat.known:
            return True
        lone = not beat.known and self.rhythm.silent_since(beat.sample - self._lone)
        return beat.certainty < SURE_BEAT and (lone or self._waves.quiet >= 0)

    def _report(self, beat: Detection, credible: bool) -> None:
        ventricular, rhythm = self._ventricular, self.rhythm
        excess = 0.0 if beat.known else beat.excess
        ventricular.add_beat(beat.sample, -math.inf if self._drowned else beat.ventricular, excess)
        if ventricular.suspected and not self._events.get("pause") and rhythm.is_overdue(beat.sample):
            rhythm.reset(beat.sample, beat.sample)  # the time before it was fibrillation, and no pause
        label = self._label(beat)
        self._events.findings.append(Beat(self._events.stream, beat.sample, label == "V", label))
        rhythm.add_beat(beat.sample)
        if label == "V" or beat.certainty < SURE_BEAT or not credible or ventricular.sustained:
            self._atrial.skip_beat()
        else:
            self._atrial.add_beat(beat.sample, beat.number)

    def _label(self, beat: Detection) -> Label:
        if self._ventricular.in_run and beat.ventricular > self._vt_threshold:
            return "V"
        label = LABELS[beat.label]
        return "N" if label == "S" and self._events.get("af") else label  # no beat is early there

    def _hides_beats(self, next_beat: int) -> bool:
        """Whether there are no beats, and yet no quiet: fibrillation, or artefacts."""
        if self._ventricular.sustained:
            return not self._detector.holding
        window, margin = self._window, len(self._window) // 6
        if self._events.get("pause") or not self.rhythm.silent_since(window.start - margin):
            return False
        return not self._has_clean_lead() or (
            next_beat > window.stop - margin and self._waves.quiet < NOT_QUIET
        )

    def _beats_are_credible(self) -> bool:
        """They are if they repeat in shape, or if some lead is clean."""
        if 2 * sum(self._known) >= len(self._known):
            return True
        return self._has_clean_lead() and not self._ventricular.fibrillating

    def _has_clean_lead(self) -> bool:
        return any(would_show_beats(lead) and not is_noisy(lead.noise) for lead in self._scanner.leads)
