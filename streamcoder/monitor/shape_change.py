"""The `shape` event: ventricular fibrillation or flutter, or a run of beats unlike the usual ones."""

from collections import deque

from streamcoder.monitor.events import Cusum, EventLog, Phase
from streamcoder.monitor.fibrillation import WINDOW
from streamcoder.monitor.findings import Evidence
from streamcoder.monitor.preprocessing import TICK_RATE
from streamcoder.monitor.qrs import Detection
from streamcoder.monitor.templates import Templates

FIBRILLATION, NEW_SHAPE = "fibrillation or flutter", "new beat shape"
RUN_SECONDS, RUN_BEATS = 5.0, 5  # of unusual beats in a row, which raise the event
RETURN_BEATS = 4  # usual ones among the last 6 that end the event
FIRST_BEATS = 6  # of one shape, before it can be the usual one
ADOPTION_SECONDS = 900.0  # after which a steady new shape is the usual one, as when an electrode was moved
# In log odds of fibrillation.
MOST_ODDS = 4.0  # that one segment adds either way, so that it takes two to raise the event
DOUBTFUL_ODDS = 1.0  # that one takes away while no organised beats are seen
RAISING_ODDS, HIGHEST_ODDS = 5.0, 14.0  # the ceiling bounds how long the event outlasts its cause


class ShapeChange:
    def __init__(self, rate: float, templates: Templates, events: EventLog) -> None:
        self._rate, self._templates, self._events = rate, templates, events
        self._cusum = Cusum(RAISING_ODDS, HIGHEST_ODDS)
        self._first_sign = self._last_sign = 0
        self._run_start = self._run_beats = 0
        self._usual: deque[int | None] = deque(maxlen=6)  # the samples of the last beats, if usual

    @property
    def fibrillating(self) -> bool:
        return self._cusum.phase is Phase.RAISED

    @property
    def suspected(self) -> bool:
        """Whether fibrillation is under way, or may be beginning."""
        return self._cusum.phase is not Phase.ABSENT

    def add_log_odds(self, log_odds: float, end: int, organised: bool) -> None:
        """Take the log odds of fibrillation in the window up to sample `end`.

        Artefacts can hide fibrillation, so it ends slowly unless `organised` beats have returned.
        """
        if not self.suspected:
            self._first_sign = end - round(self._rate * WINDOW / TICK_RATE)
        if log_odds > 0:
            self._last_sign = end
        was_fibrillating = self.fibrillating
        least = -DOUBTFUL_ODDS if was_fibrillating and not organised else -MOST_ODDS
        match self._cusum.add(min(max(log_odds, least), MOST_ODDS)):
            case Phase.RAISED:
                self._events.end("shape", self._first_sign)  # a milder change must not hide this one
                evidence: Evidence = {"cause": FIBRILLATION, "log_odds": round(log_odds, 1)}
                self._events.begin("shape", self._first_sign, evidence)
            case Phase.ABSENT if was_fibrillating:
                self.reset(self._last_sign)

    def add_beat(self, beat: Detection, trusted: bool) -> None:
        if self.fibrillating:
            return
        templates, event = self._templates, self._events.get("shape")
        self._usual.append(beat.sample if beat.usual else None)
        if beat.usual or not trusted or not any(cluster.usual for cluster in templates.clusters):
            self._run_beats = 0
        else:
            self._extend_run(beat.sample)
        if event and len(usual := [sample for sample in self._usual if sample is not None]) >= RETURN_BEATS:
            self._events.end("shape", usual[0])
        settled = event and beat.sample - event.start > ADOPTION_SECONDS * self._rate
        calm = not event and not self._run_beats and not self.suspected
        adoptable = calm or (settled and not self._events.get("fast"))
        if adoptable and templates.clusters[templates.dominant].beats >= FIRST_BEATS:
            templates.accept_dominant()

    def reset(self, sample: int) -> None:
        self._cusum, self._run_beats = Cusum(RAISING_ODDS, HIGHEST_ODDS), 0
        self._events.end("shape", sample)

    def _extend_run(self, sample: int) -> None:
        if not self._run_beats:
            self._run_start = sample
        self._run_beats += 1
        seconds = (sample - self._run_start) / self._rate
        if self._run_beats >= RUN_BEATS and seconds >= RUN_SECONDS:
            evidence: Evidence = {"cause": NEW_SHAPE, "beats": self._run_beats, "seconds": round(seconds, 1)}
            self._events.begin("shape", self._run_start, evidence)
