"""Decide what the waves and the beats mean together: which beats count, and which detector is told of them.

The kernels judge each window and each beat alone. For every segment, these steps put that in context:

1. `add_waves` tells the ventricular detector what the last seconds look like. Fibrillation also raises
   `shape`, and ends `af`.
2. `add_beats` drops each beat that is probably a wave of fibrillation, a P wave or an artefact. The others
   are labelled and reported, and go to the detectors of runs, of the rate and of atrial fibrillation.
3. `wait_until` decides whether the time since the last beat counts towards a pause. It does not where
   fibrillation or noise could hide beats. If samples are missing, `miss_samples` or `reset_after_loss` is
   called in its place. Time without beats that nothing else explains raises `noise`.

The properties tell the kernels in turn when to stop learning, so that no emergency becomes what is usual.
"""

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
from streamcoder.monitor.unreadable import Unreadable
from streamcoder.monitor.ventricular import NO_WAVES, VentricularRhythm, Waves

RECENT_BEATS = 6  # for which it is remembered whether they repeated a known shape
ORGANISED_BEATS = 5  # of those must have done so, for the rhythm to count as organised
SETTLING_BEATS = 3  # of a repeated shape, after which the levels are those of an ECG
LONE_SECONDS = 2.0  # without a beat, after which the next must be sure or of a known shape
OWN_RHYTHM_ODDS = -3.0  # the most log odds of a ventricular rhythm, while the patient's own goes on
OVER_ODDS = -2.0  # of a ventricular rhythm, below which its waves have stopped
NOT_QUIET = -4.0  # the log odds of quiet, below which a window without beats may be hiding them


class Interpretation:
    """Owns one stream's detectors of rhythm events, and feeds them."""

    def __init__(
        self,
        rate: float,
        thresholds: Thresholds,
        events: EventLog,
        classifiers: Classifiers,
        scanner: Scanner,
    ) -> None:
        self.rhythm = Rhythm(rate, thresholds, events)
        self._events = events
        self._scanner = scanner
        self._detector = scanner.detector
        self._change = ShapeChange(rate, scanner.detector.templates, events)
        self._ventricular = VentricularRhythm(rate, classifiers, events)
        self._atrial = AtrialFibrillation(rate, scanner.detector, classifiers, events)
        self._unreadable = Unreadable(rate, events)
        self._vt_threshold = classifiers.vt_threshold
        self._lone_samples = round(LONE_SECONDS * rate)
        self._waves = Waves(*NO_WAVES)  # the latest
        self._was_quiet = False  # the waves before those
        self._window = range(0)  # the samples that they describe
        self._known: deque[bool] = deque(maxlen=RECENT_BEATS)  # whether each beat repeated a shape
        self._own: deque[bool] = deque(maxlen=RECENT_BEATS)  # whether it also came on time
        self._repeated_beats = 0  # how many have done so in all
        self._drowned = False  # the leads are so faint that a tremor could hide beats or pass for them
        self._seen_from = 0  # the sample from which some lead would have shown beats

    @property
    def settled(self) -> bool:
        """Whether enough beats have repeated for the leads' levels to be trusted."""
        return self._repeated_beats >= SETTLING_BEATS

    @property
    def calm(self) -> bool:
        """Whether what is seen now may become what is usual."""
        if not self.settled:
            return True
        return not self._ventricular.suspected and not self._events.get("pause")

    @property
    def ventricular(self) -> bool:
        """Whether a ventricular rhythm is under way, or may be beginning."""
        return self._ventricular.suspected or self._ventricular.in_run

    @property
    def voting(self) -> bool:
        """Whether beats count towards which shape is dominant."""
        fast_with_new_shape = self._events.get("fast") and self._events.get("shape")
        return not self.ventricular and not fast_with_new_shape

    def add_waves(self, waves: Waves, window: range) -> None:
        """Take the log odds of the waves in the samples of `window`."""
        ventricular = self._ventricular
        self._was_quiet = self._waves.quiet >= 0
        self._waves = waves
        self._window = window
        self._drowned = bool(self._scanner.drowned)
        organised = False  # ordinary beats have returned during a ventricular rhythm
        if ventricular.sustained and self._detector.holding:
            organised = sum(self._known) >= ORGANISED_BEATS
        is_own_rhythm = self._detector.holding and sum(self._own) >= ORGANISED_BEATS
        if is_own_rhythm and waves.tachycardia > waves.fibrillation:
            # A patient's own wide beats can look like a tachycardia.
            waves = waves._replace(ventricular=min(waves.ventricular, OWN_RHYTHM_ODDS))
        ventricular.add_waves(waves, window, organised)
        self._change.follow(self._events.get("vf"), ventricular.last_sign)
        self._unreadable.add_waves(waves.racing, self._drowned, window)
        self._atrial.flutter = waves.flutter
        if ventricular.fibrillating or self._unreadable.racing:
            self._atrial.reset(window.start)

    def add_beats(self, beats: list[Detection], span: range) -> None:
        """Take the beats of the latest search. Only those within the samples of `span` are reported."""
        for beat in beats:
            self._known.append(beat.known)
            self._own.append(beat.on_time and beat.known)
            if beat.known:
                self._repeated_beats += 1
            credible = self._beats_are_credible()
            self._change.add_beat(beat, credible, self.ventricular)
            if beat.sample in span and not self._is_spurious(beat):
                self._report(beat, credible)

    def wait_until(self, next_beat: int, segment: range) -> None:
        """Note that no beat was found before the sample `next_beat`, though the `segment` has its samples."""
        rhythm = self.rhythm
        ventricular = self._ventricular
        ventricular.wait_until(next_beat)
        looks_quiet = self._waves.quiet >= 0
        if self._unreadable.racing:
            rhythm.reset(segment.start, segment.stop)
        elif looks_quiet and not ventricular.sustained and not self._drowned:
            rhythm.add_quiet(max(self._window.start, self._seen_from))
            rhythm.wait_until(next_beat)
        elif self._drowned or not self._beats_are_credible() or self._hides_beats(next_beat):
            rhythm.reset(segment.start, segment.stop)
        elif not ventricular.suspected:
            rhythm.wait_until(next_beat)
        self._unreadable.wait_until(next_beat, rhythm.thresholds.pause, may_be_named=ventricular.suspected)

    def begin(self, start: int) -> None:
        """Begin to look for beats, at the stream's start or after a gap."""
        self._seen_from = start
        self.rhythm.reset(start, start)
        self._unreadable.reset(start, start)

    def miss_samples(self, next_beat: int, segment: range) -> None:
        """Stand in for `wait_until`, where a beat could hide among the samples that the `segment` lacks."""
        self._seen_from = segment.stop
        self.rhythm.reset(segment.start, segment.stop)
        self._unreadable.wait_until(next_beat, self.rhythm.thresholds.pause)

    def reset_after_loss(self, start: int, end: int) -> None:
        """Note that nothing is known from sample `start` to `end`, which ends every rhythm event."""
        self.miss_samples(start, range(start, end))
        self._change.reset(start)
        self._ventricular.reset(start)
        self._atrial.reset(start)
        self._unreadable.reset(start, end)

    def _is_spurious(self, beat: Detection) -> bool:
        """Tell whether a beat is a wave of fibrillation, or a P wave or artefact that would split a pause."""
        if self._unreadable.racing:
            return True
        if self._ventricular.fibrillating and not beat.known:
            # `vf` outlasts its waves by some seconds, in which the first escape beats come.
            return self._waves.ventricular > OVER_ODDS or beat.certainty < SURE_BEAT
        if beat.certainty >= SURE_BEAT:
            return False
        # Until the levels have settled, as after a swing at switch-on, true beats look doubtful too.
        is_strange = self.settled and not beat.known
        lone = is_strange and self.rhythm.silent_since(beat.sample - self._lone_samples)
        looks_quiet = self._waves.quiet >= 0
        return lone or looks_quiet

    def _report(self, beat: Detection, credible: bool) -> None:
        """Report one beat, and hand it to the detectors of runs, of the rate and of atrial fibrillation."""
        ventricular = self._ventricular
        rhythm = self.rhythm
        log_odds = beat.ventricular
        if self._drowned:
            log_odds = -math.inf  # a tremor must not make a run
        excess = beat.excess
        if beat.known:
            excess = 0.0  # a shape that repeats is no artefact
        ventricular.add_beat(beat.sample, log_odds, excess)
        if ventricular.suspected and not self._events.get("pause") and rhythm.is_overdue(beat.sample):
            rhythm.reset(beat.sample, beat.sample)  # the time before it was fibrillation, and no pause

        label = self._label(beat)
        is_ventricular = label == "V"
        events = self._events
        events.findings.append(Beat(events.stream, beat.sample, is_ventricular, label, events.stay))
        rhythm.add_beat(beat.sample)
        self._unreadable.add_beat(beat.sample, beat.certainty >= SURE_BEAT, rhythm.thresholds.pause)

        doubtful = beat.certainty < SURE_BEAT or not credible
        if is_ventricular or doubtful or ventricular.sustained:
            self._atrial.skip_beat()
        else:
            self._atrial.add_beat(beat.sample, beat.number)

    def _label(self, beat: Detection) -> Label:
        """Return the network's label, corrected by the rhythm that the beat is part of."""
        if self._ventricular.in_run and beat.ventricular > self._vt_threshold:
            return "V"
        label = LABELS[beat.label]
        if label == "S" and self._atrial.suspected:
            return "N"  # no beat is early in a rhythm without a pattern
        return label

    def _hides_beats(self, next_beat: int) -> bool:
        """Tell whether there are no beats and yet no quiet, as in fibrillation or among artefacts."""
        if self._ventricular.sustained:
            return not self._detector.holding
        if self._events.get("pause") or self._was_quiet:  # what stirs now is the beat that ends it
            return False
        window = self._window
        margin = len(window) // 6
        if not self.rhythm.silent_since(window.start - margin):
            return False
        if not self._has_clean_lead():
            return True
        window_is_beatless = next_beat > window.stop - margin
        return window_is_beatless and self._waves.quiet < NOT_QUIET

    def _beats_are_credible(self) -> bool:
        """Beats are credible if half of them repeat a shape, or if a lead is clean outside fibrillation."""
        if 2 * sum(self._known) >= len(self._known):
            return True
        return self._has_clean_lead() and not self._ventricular.fibrillating

    def _has_clean_lead(self) -> bool:
        return any(would_show_beats(lead) and not is_noisy(lead.noise) for lead in self._scanner.leads)
