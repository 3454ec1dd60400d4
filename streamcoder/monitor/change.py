"""The `shape` event: fibrillation or flutter, or a run of beats unlike the usual ones."""

from collections import deque

from streamcoder.monitor.beats import Pulse
from streamcoder.monitor.fibrillation import WINDOW
from streamcoder.monitor.findings import Evidence
from streamcoder.monitor.ledger import Ledger
from streamcoder.monitor.shapes import Shapes
from streamcoder.monitor.trace import TICK_RATE

FIBRILLATION, NEW_SHAPE = "fibrillation or flutter", "new beat shape"
RUN_SECONDS, RUN_BEATS = 5.0, 5
RETURN_BEATS = 4  # usual ones among the last 6 that end the event
FIRST_BEATS = 6  # of one shape, before it can be the usual one
ADOPTION_SECONDS = 900.0  # after which a steady new shape is the usual one, as when an electrode was moved
MOST_ODDS = 4.0  # that one segment adds to the case for or against fibrillation
DOUBTFUL_ODDS = 1.0
RAISING_ODDS, HIGHEST_ODDS = 5.0, 14.0


class Change:
    def __init__(self, rate: float, shapes: Shapes, ledger: Ledger) -> None:
        self.fibrillating = False
        self._rate, self._shapes, self._ledger = rate, shapes, ledger
        self._case = 0.0
        self._first_sign = self._last_sign = 0
        self._run_start = self._run_beats = 0
        self._usual: deque[int | None] = deque(maxlen=6)  # the samples of the last beats, if usual

    @property
    def suspected(self) -> bool:
        """Whether fibrillation is under way, or may be beginning."""
        return self._case > 0

    def add_odds(self, odds: float, end: int, organised: bool) -> None:
        """Take the log odds of fibrillation in the window up to sample `end`.

        Artefacts can hide fibrillation, so it ends slowly unless `organised` beats have returned.
        """
        window = round(self._rate * WINDOW / TICK_RATE)
        if not self.suspected:
            self._first_sign = end - window
        if odds > 0:
            self._last_sign = end
        least = -DOUBTFUL_ODDS if self.fibrillating and not organised else -MOST_ODDS
        self._case = min(max(self._case + min(max(odds, least), MOST_ODDS), 0), HIGHEST_ODDS)
        if self._case >= RAISING_ODDS and not self.fibrillating:
            self.fibrillating = True
            self._ledger.end("shape", self._first_sign)  # a milder change must not hide this one
            self._ledger.begin("shape", self._first_sign, {"cause": FIBRILLATION, "log_odds": round(odds, 1)})
        elif self.fibrillating and not self.suspected:
            self.lose_sight(self._last_sign)

    def add_beat(self, pulse: Pulse, trusted: bool) -> None:
        if self.fibrillating:
            return
        shapes, event = self._shapes, self._ledger.get("shape")
        self._usual.append(pulse.sample if pulse.usual else None)
        if pulse.usual or not trusted or not any(shape.usual for shape in shapes.shapes):
            self._run_beats = 0
        else:
            self._extend_run(pulse.sample)
        if event and len(usual := [sample for sample in self._usual if sample is not None]) >= RETURN_BEATS:
            self._ledger.end("shape", usual[0])
        settled = event and pulse.sample - event.start > ADOPTION_SECONDS * self._rate
        calm = not event and not self._run_beats and not self.suspected
        if shapes.shapes[shapes.dominant].beats >= FIRST_BEATS and (
            calm or (settled and not self._ledger.get("fast"))
        ):
            shapes.accept_dominant()

    def lose_sight(self, sample: int) -> None:
        self.fibrillating, self._case, self._run_beats = False, 0.0, 0
        self._ledger.end("shape", sample)

    def _extend_run(self, sample: int) -> None:
        if not self._run_beats:
            self._run_start = sample
        self._run_beats += 1
        seconds = (sample - self._run_start) / self._rate
        if self._run_beats >= RUN_BEATS and seconds >= RUN_SECONDS:
            evidence: Evidence = {"cause": NEW_SHAPE, "beats": self._run_beats, "seconds": round(seconds, 1)}
            self._ledger.begin("shape", self._run_start, evidence)
