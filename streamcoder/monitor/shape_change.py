"""Raise the `shape` event for ventricular fibrillation or flutter, or for a run of unusual beats.

1. While all is calm, the dominant template is accepted as a usual shape.
2. Credible beats in a row that are unlike every usual shape make a run. One that is long enough, both in
   beats and in seconds, raises the event.
3. The event ends when most of the recent beats are usual again.
4. A new shape that stays for 15 minutes at an ordinary rate is accepted too, which ends the event. Otherwise
   it would never end after an electrode has been moved.

While `vf` is open, this event just follows it, and beats are passed over.
"""

from collections import deque

from streamcoder.monitor.events import EventLog
from streamcoder.monitor.findings import Event, Evidence
from streamcoder.monitor.qrs import Detection
from streamcoder.monitor.templates import Templates

# The causes that the event states.
FIBRILLATION = "fibrillation or flutter"
NEW_SHAPE = "new beat shape"

RUN_SECONDS = 5.0  # the shortest run that raises the event
RUN_BEATS = 5
RECENT_BEATS = 6
RETURN_BEATS = 4  # usual ones among the RECENT_BEATS end the event
FIRST_BEATS = 6  # of one shape, before it can be the usual one
ADOPTION_SECONDS = 900.0  # after which a steady new shape is the usual one


class ShapeChange:
    """The detector of one stream's `shape` events."""

    def __init__(self, rate: float, templates: Templates, events: EventLog) -> None:
        self._rate = rate
        self._templates = templates
        self._events = events
        self._run_start = 0  # the sample of the run's first beat
        self._run_beats = 0
        # For each recent beat, its sample if it was usual and else None.
        self._usual: deque[int | None] = deque(maxlen=RECENT_BEATS)
        self._fibrillating = False

    def follow(self, fibrillation: Event | None, last_sign: int) -> None:
        """Begin or end with the `vf` event, which is given if open. `last_sign` is its last waves' sample."""
        if fibrillation and not self._fibrillating:
            self._events.end("shape", fibrillation.start)  # a milder change must not hide this one
            self._events.begin("shape", fibrillation.start, {"cause": FIBRILLATION, **fibrillation.evidence})
        elif self._fibrillating and not fibrillation:
            self.reset(last_sign)
        self._fibrillating = fibrillation is not None

    def add_beat(self, beat: Detection, trusted: bool, suspected: bool) -> None:
        """Take the next beat. One that is not `trusted` breaks a run.

        While a ventricular rhythm is `suspected`, no shape becomes a usual one.
        """
        if self._fibrillating:
            return
        event = self._events.get("shape")  # as it was before this beat
        if beat.usual:
            self._usual.append(beat.sample)
            self._run_beats = 0
        else:
            self._usual.append(None)
            if trusted and self._knows_a_usual_shape():
                self._extend_run(beat.sample)
            else:
                self._run_beats = 0

        if event:
            usual_samples = [sample for sample in self._usual if sample is not None]
            if len(usual_samples) >= RETURN_BEATS:
                self._events.end("shape", usual_samples[0])
            has_lasted = beat.sample - event.start > ADOPTION_SECONDS * self._rate
            adoptable = has_lasted and not self._events.get("fast")
        else:
            adoptable = not self._run_beats
        if adoptable and not suspected:
            self._templates.accept_dominant(FIRST_BEATS)

    def reset(self, sample: int) -> None:
        """Forget the run, and end any event at `sample`."""
        self._run_beats = 0
        self._fibrillating = False
        self._events.end("shape", sample)

    def _knows_a_usual_shape(self) -> bool:
        return any(cluster.usual for cluster in self._templates.clusters)

    def _extend_run(self, sample: int) -> None:
        """Count an unusual beat, and raise the event if the run is long enough."""
        if not self._run_beats:
            self._run_start = sample
        self._run_beats += 1
        seconds = (sample - self._run_start) / self._rate
        if self._run_beats >= RUN_BEATS and seconds >= RUN_SECONDS:
            evidence: Evidence = {"cause": NEW_SHAPE, "beats": self._run_beats, "seconds": round(seconds, 1)}
            self._events.begin("shape", self._run_start, evidence)
