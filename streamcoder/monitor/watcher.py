"""The one way in which a stream's monitor is driven, by `watch`, `monitor`, `view` and `serve` alike.

A watcher takes one step at a time, and returns what the monitor found:

    Block        the next samples. With another signal or stay, the old monitor finishes and a new one begins
    Signal       samples of this kind will come, so the monitor can be made before they wait for it
    Watched      an earlier run has watched the samples up to here, and the first block will follow on those
    Silence      nothing has arrived for so long, perhaps with a known cause
    Delay        blocks wait for so long to travel together, which is no silence
    Thresholds   they hold from now on
    Ended        no more will come

It has no lock, thread, clock or I/O. Whoever drives it measures the silence, and calls it from one thread at
a time. What it returns never changes afterwards, so that can go to any thread.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from streamcoder.block import Block
from streamcoder.monitor.findings import Event, Finding, Thresholds
from streamcoder.monitor.monitor import Monitor
from streamcoder.signal import Signal


class Silence(NamedTuple):
    seconds: float
    cause: str | None = None


class Watched(NamedTuple):
    sample: int


class Delay(NamedTuple):
    seconds: float


class Ended(NamedTuple):
    stream: str


Step = Block | Signal | Watched | Silence | Delay | Thresholds | Ended


class Observation(NamedTuple):
    """What a stream's monitor found in a `block`, or without one, and how the stream stood afterwards."""

    stream: str
    signal: Signal
    position: int  # the number of the next sample
    block: Block | None = None
    findings: Sequence[Finding] = ()
    heart_rate: float | None = None
    open_events: Sequence[Event] = ()
    last: bool = False  # the monitor stops here, so the events that end need not be over
    delay: float = 0.0  # the seconds for which the stream's blocks may wait
    behind: float = 0.0  # the age in seconds of its samples, if the driver knows that it is catching up

    @property
    def events(self) -> list[Event]:
        """Those among the findings: each has just been raised, or has just ended."""
        return [finding for finding in self.findings if isinstance(finding, Event)]


class Watcher:
    """Owns the monitor of the stream called `stream`."""

    def __init__(self, stream: str, thresholds: Thresholds) -> None:
        self.stream = stream
        self.signal: Signal | None = None  # the latest, whose clock is the most recent
        self._thresholds = thresholds
        self._delay = 0.0
        self._monitor: Monitor | None = None
        self._open_events: list[Event] = []  # as of the latest observation

    def take(self, step: Step) -> list[Observation]:
        match step:
            case Block():
                before = self._expect(step.signal)
                monitor = self._running(step.signal)
                return [*before, self._observe(monitor, monitor.feed(step), step)]
            case Signal():
                before = self._expect(step)
                self._running(step)
                return before
            case Thresholds():
                self._thresholds = step
                if self._monitor:
                    self._monitor.thresholds = step
                return []
            case Watched():
                if self._monitor:
                    self._monitor.expect_from(step.sample)
                return []
            case Silence():
                return self._wait(step)
            case Delay():
                self._delay = step.seconds
                return []
            case Ended():
                return self._finish()

    def abandon(self, block: Block | None = None) -> list[Observation]:
        """Give up a monitor that has raised an exception, perhaps on `block`.

        The events that were last reported as open end with it. The monitor's own list would not do, since
        what it raised or ended in the failed step was never reported. The next block gets a new monitor,
        which raises those that still hold.
        """
        position = self._monitor.position if self._monitor else 0
        ended = [replace(event, end=position) for event in self._open_events]
        self._monitor = None
        self._open_events = []
        if self.signal is None:
            return []
        if block is not None:
            position = block.end
        elif not ended:
            return []
        return [Observation(self.stream, self.signal, position, block, ended, last=True)]

    def _expect(self, signal: Signal) -> list[Observation]:
        """Finish the monitor if it cannot take `signal`."""
        if signal is self.signal:
            return []
        finished = []
        if not (self.signal and signal.continues(self.signal)):
            finished = self._finish()
        self.signal = signal
        return finished

    def _running(self, signal: Signal) -> Monitor:
        if self._monitor is None:
            self._monitor = Monitor(signal, self.stream, self._thresholds)
        return self._monitor

    def _wait(self, silence: Silence) -> list[Observation]:
        if self._monitor is None:
            return []
        findings = self._monitor.idle(silence.seconds - self._delay, silence.cause)
        if not findings:
            return []
        return [self._observe(self._monitor, findings)]

    def _finish(self) -> list[Observation]:
        if self._monitor is None:
            return []
        observation = self._observe(self._monitor, self._monitor.finish())
        self._monitor = None
        return [observation._replace(last=True)]

    def _observe(self, monitor: Monitor, findings: list[Finding], block: Block | None = None) -> Observation:
        assert self.signal
        self._open_events = monitor.events
        return Observation(
            self.stream,
            self.signal,
            monitor.position,
            block,
            findings,
            monitor.heart_rate,
            self._open_events,
            delay=self._delay,
        )
