"""Raise `noise` on the whole stream when the rhythm cannot be judged, and no other event says why.

So no time passes without either beats or an event. The causes are:

- The heart beats faster than the monitor can follow, as a rodent's does.
- All leads are so faint that a tremor could hide beats or pass for them.
- No beat has come for as long as a pause, or no sure one for LONGEST_UNSURE, and yet it is no pause.
"""

from streamcoder.monitor.events import Cusum, EventLog, Phase
from streamcoder.monitor.ventricular import limited

TOO_FAST = "the heart is too fast for its rhythm to be judged"
NO_BEATS = "no beats can be told"

LONGEST_UNSURE = 7.0  # seconds
RAISING_ODDS = 3.0  # that the heart is racing, as a sum over segments
HIGHEST_ODDS = 10.0
DROWNED_SEGMENTS = 2  # in a row
EXPLAINING = ("vf", "vt", "pause")  # the events that say why there are no beats


class Unreadable:
    """The detector of one stream's `noise` that belongs to no lead. Positions are samples."""

    def __init__(self, rate: float, events: EventLog) -> None:
        self._rate = rate
        self._events = events
        self._racing = Cusum(RAISING_ODDS, HIGHEST_ODDS)
        self._drowned_segments = 0
        self._first_sign = 0  # where the waves began to look racing or drowned
        self._last_beat = 0  # or the end of the last time that an event explains
        self._last_sure = 0  # the same, for beats that are sure
        self._explained_to = 0  # by events that have ended
        self._blind_to = 0  # the end of the last long time without beats while one was open

    @property
    def racing(self) -> bool:
        """Whether the heart is too fast, or may be."""
        return self._racing.phase is not Phase.ABSENT

    def add_waves(self, racing: float, drowned: bool, window: range) -> None:
        """Take the log odds that the heart is `racing` in the samples of `window`."""
        if not self.racing and not self._drowned_segments:
            self._first_sign = window.start
        self._racing.add(limited(racing))
        if drowned:
            self._drowned_segments += 1
        else:
            self._drowned_segments = 0

    def add_beat(self, sample: int, is_sure: bool, pause: float) -> None:
        """Take a beat that is reported. `pause` is that event's threshold in seconds."""
        self.wait_until(sample, pause)
        self._last_beat = max(self._last_beat, sample)
        if is_sure:
            self._last_sure = max(self._last_sure, sample)
            if not self.racing and not self._drowned_segments:
                self._events.end("noise", sample)

    def wait_until(self, sample: int, pause: float, may_be_named: bool = False) -> None:
        """Note that no further beat came before `sample`. If it `may_be_named` soon, that is awaited."""
        events = self._events
        longest = pause * self._rate
        if self._is_explained(sample, longest) or may_be_named:
            return
        if self._racing.phase is Phase.RAISED:
            events.begin("noise", min(self._first_sign, self._last_beat), {"cause": TOO_FAST})
        elif self.racing:
            return
        elif self._drowned_segments >= DROWNED_SEGMENTS:
            events.begin("noise", self._first_sign, {"cause": NO_BEATS})
        elif sample - self._last_sure > LONGEST_UNSURE * self._rate:
            events.begin("noise", self._last_sure, {"cause": NO_BEATS})
        elif sample - self._last_beat > longest:
            events.begin("noise", self._last_beat, {"cause": NO_BEATS})

    def reset(self, start: int, end: int) -> None:
        """End the event, as that of a gap or of flat leads covers the samples from `start` to `end`."""
        self._racing = Cusum(RAISING_ODDS, HIGHEST_ODDS)
        self._drowned_segments = 0
        self._first_sign = end
        self._last_beat = end
        self._last_sure = end
        self._explained_to = end
        self._blind_to = end
        self._events.end("noise", start)

    def _is_explained(self, sample: int, longest: float) -> bool:
        """Tell whether another event is open, and cover what those leave out at their start and end.

        `longest` is the most samples without a beat that need no event.
        """
        events = self._events
        for kind in EXPLAINING:
            event = events.last_ended(kind)
            if event and event.end and event.end > self._explained_to:
                self._give_way(event.start, event.end, longest)
                self._explained_to = event.end
        if self._blind_to - self._explained_to > longest and not any(map(events.get, EXPLAINING)):
            # The explaining event's end was dated back, which leaves the beatless time after it uncovered.
            events.begin("noise", self._explained_to, {"cause": NO_BEATS})
            self._blind_to = self._explained_to

        for kind in EXPLAINING:
            if event := events.get(kind):
                self._give_way(event.start, event.start, longest)
                if sample - self._last_beat > longest:
                    self._blind_to = sample
                return True
        return False

    def _give_way(self, start: int, end: int, longest: float) -> None:
        """Another event covers the samples from `start` to `end`. It may leave a stretch before it."""
        if start - self._last_beat > longest:
            self._events.begin("noise", self._last_beat, {"cause": NO_BEATS})
        self._events.end("noise", start)
        self._last_beat = max(self._last_beat, end)
        self._last_sure = max(self._last_sure, end)
