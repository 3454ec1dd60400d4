"""The `shape` event: ventricular fibrillation or flutter, or a run of beats unlike the usual ones."""

from collections import deque

from streamcoder.monitor.events import EventLog
from streamcoder.monitor.findings import Event, Evidence
from streamcoder.monitor.qrs import Detection
from streamcoder.monitor.templates import Templates

FIBRILLATION, NEW_SHAPE = "fibrillation or flutter", "new beat shape"
RUN_SECONDS, RUN_BEATS = 5.0, 5  # of unusual beats in a row, which raise the event
RETURN_BEATS = 4  # usual ones among the last 6 that end the event
FIRST_BEATS = 6  # of one shape, before it can be the usual one
ADOPTION_SECONDS = 900.0  # after which a steady new shape is the usual one, as when an electrode was moved


class ShapeChange:
    def __init__(self, rate: float, templates: Templates, events: EventLog) -> None:
        self._rate, self._templates, self._events = rate, templates, events
        self._run_start = self._run_beats = 0
        self._usual: deque[int | None] = deque(maxlen=6)  # the samples of the last beats, if usual
        self._fibrillating = False

    def follow(self, fibrillation: Event | None, last_sign: int) -> None:
        """Be told of the `vf` event, if that is open. Its waves were last seen at `last_sign`."""
        if fibrillation and not self._fibrillating:
            self._events.end("shape", fibrillation.start)  # a milder change must not hide this one
            self._events.begin("shape", fibrillation.start, {"cause": FIBRILLATION, **fibrillation.evidence})
        elif self._fibrillating and not fibrillation:
            self.reset(last_sign)
        self._fibrillating = fibrillation is not None

    def add_beat(self, beat: Detection, trusted: bool, suspected: bool) -> None:
        """While a ventricular rhythm is `suspected`, no shape becomes a usual one."""
        if self._fibrillating:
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
        calm = not event and not self._run_beats and not suspected
        adoptable = calm or (settled and not suspected and not self._events.get("fast"))
        if adoptable:
            templates.accept_dominant(FIRST_BEATS)

    def reset(self, sample: int) -> None:
        self._run_beats, self._fibrillating = 0, False
        self._events.end("shape", sample)

    def _extend_run(self, sample: int) -> None:
        if not self._run_beats:
            self._run_start = sample
        self._run_beats += 1
        seconds = (sample - self._run_start) / self._rate
        if self._run_beats >= RUN_BEATS and seconds >= RUN_SECONDS:
            evidence: Evidence = {"cause": NEW_SHAPE, "beats": self._run_beats, "seconds": round(seconds, 1)}
            self._events.begin("shape", self._run_start, evidence)
