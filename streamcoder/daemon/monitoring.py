"""The consumer that decodes a stream's messages and has them watched.

Everything that concerns the stream's monitor comes through this one queue, and so is handled in order and by
one thread at a time. Besides the messages, that is:

    Thresholds   from a reload
    Signal       the source has opened; the monitor is made now, so that the first samples need not wait
    Knot         the journal's last sample with its clock time, from which the downtime is dated
    SourceState  the source has failed, or works again
    LinkState    the same for the link of a stream that is coded elsewhere
    Watched      an earlier run has watched the samples up to here, so they only lead the decoder in
    Cue          a tick, and the two ends of the supervisor's life

Trouble here never reaches the stream. A monitor that raises an exception is replaced by a new one.
"""

import enum
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import chain
from typing import NamedTuple

import numpy as np

from streamcoder.block import Block
from streamcoder.clockmap import Knot
from streamcoder.codec import Body, Decoder, End, Gap, Segment
from streamcoder.daemon.findings import StreamFindings
from streamcoder.daemon.teams import Team, TeamMember
from streamcoder.monitor import Event, Thresholds
from streamcoder.monitor.findings import Evidence
from streamcoder.monitor.watcher import Delay, Ended, Observation, Silence, Step, Watched
from streamcoder.signal import Lead, Signal
from streamcoder.stream.pipeline import Consumer, Pipeline

SILENT_DEVICE = "the link is up, and the device is silent"
GATHERED_SEGMENTS = 8  # which share one heart rate in the stored trend
MONITOR_PATIENCE = 30.0  # seconds that it may fall behind; then, if its queue is full too, it skips ahead


class SourceState(NamedTuple):
    """The source has been failing for so many `seconds`, or works if there is no `failure`."""

    failure: str | None
    seconds: float = 0.0


class LinkState(NamedTuple):
    trouble: str | None


class Cue(enum.Enum):
    BEGIN = enum.auto()
    TICK = enum.auto()
    STOP = enum.auto()


Control = Thresholds | Signal | Knot | SourceState | LinkState | Watched | Cue


class MonitorConsumer(Consumer[Control]):
    def __init__(
        self,
        thresholds: Thresholds,
        findings: StreamFindings,
        pipeline: Pipeline,
        team: Team,
    ) -> None:
        super().__init__(self._take, team.workers, MONITOR_PATIENCE, "the monitor fell behind")
        self.findings = findings
        self.behind = 0.0  # the age in seconds of the latest block, if that was more than usual
        self._pipeline = pipeline
        self._channel = pipeline.channel
        self._thresholds = thresholds
        self._watcher = TeamMember(team, self._channel.name, thresholds, findings)
        self._decoder: Decoder | None = None
        self._last_stamp: Knot | None = None
        self._gathered: list[Block] = []  # while it is catching up
        self._watched = 0  # the sample up to which an earlier run has watched
        self._cause_of_silence: str | None = None  # if there should be one
        self._heard_at: float | None = None  # None before the source has opened, and after the stream's end
        self._unopened: Observation | None = None  # with the open `stale` of a source that has never opened
        pipeline.attach(self)

    @property
    def signal(self) -> Signal | None:
        """Once a message has come. Its clock map grows meanwhile, and may be read by any thread."""
        return self._decoder.signal if self._decoder else None

    @property
    def position(self) -> int:
        """The sample up to which it has taken the stream."""
        decoder = self._decoder
        return (decoder and decoder.position) or 0

    @property
    def errors(self) -> int:
        return self._watcher.errors

    @property
    def problem(self) -> str | None:
        return "the monitor does not keep up" if self.late else None

    def tick(self) -> None:
        """The chores call this a few times a second. Only a silent stream needs a tick."""
        if not self.depth and self._silence() >= self._thresholds.stale:
            self.put(Cue.TICK)

    def _silence(self) -> float:
        heard_at = self._heard_at
        if heard_at is None:
            return 0.0
        return time.monotonic() - heard_at

    # The rest runs in the thread of its team.

    def _take(self, item: Body | Control) -> None:
        try:
            if not isinstance(item, Segment):
                self._watch_gathered()
                self._watcher.settle()
            self._handle(item)
        except Exception as error:
            self._watcher.report(error)

    def _handle(self, item: Body | Control) -> None:
        match item:
            case Segment() | Gap():
                self._heard_at = time.monotonic()
                for block in self._decoding().decode_or_gap(item):
                    self._watch_if_new(block)
            case End():
                self._heard_at = None
                self._watch(Ended(self._channel.name))
                self._watcher.settle()
                self.findings.close()  # or subscribers would wait for more
            case Cue.TICK:
                self._watch(Silence(self._silence(), self._cause_of_silence))
            case Thresholds():
                self._thresholds = item
                self._watch(item)
            case Signal():
                self._heard_at = time.monotonic()
                self._end_unopened(last=False)
                self._watch(item)
                self._watcher.settle()
            case Knot():
                self._last_stamp = item
            case SourceState():
                self.findings.show_failure(item.failure)
                self._raise_unopened(item)
            case LinkState():
                self._cause_of_silence = item.trouble or SILENT_DEVICE
                self.findings.show_link(item.trouble)
            case Watched():
                self._watched = item.sample
                self._watch(item)
            case Cue.BEGIN:
                self.findings.recall()
            case Cue.STOP:
                self._end_unopened(last=True)

    def _decoding(self) -> Decoder:
        if self._decoder is None:
            assert self._channel.header
            decoder = Decoder(self._channel.header, atoms=False)
            if self._last_stamp:
                decoder.signal.stamp(self._last_stamp.sample, self._last_stamp.time)
            self._watch(Delay(decoder.header.delay))
            self._decoder = decoder
        return self._decoder

    def _watch_if_new(self, block: Block) -> None:
        if block.end <= self._watched:
            return
        if block.time is not None:
            self.behind = self._pipeline.behind(self._pipeline.age_of(block.time, len(block)))
        if block.start < self._watched:
            block = block.between(self._watched, block.end)
        if block.gap is not None:
            self._watch_gathered()
            self._watch(block)
            return
        # One long block takes half the work of its segments one by one, and has the same findings.
        self._gathered.append(block)
        has_more = self.behind and self.depth > 1
        if not has_more or len(self._gathered) >= GATHERED_SEGMENTS:
            self._watch_gathered()

    def _watch_gathered(self) -> None:
        blocks = self._gathered
        self._gathered = []
        if len(blocks) > 1:
            counts = np.concatenate([block.counts for block in blocks])
            annotations = tuple(chain.from_iterable(block.annotations for block in blocks))
            self._watch(replace(blocks[0], counts=counts, annotations=annotations))
        elif blocks:
            self._watch(blocks[0])

    def _watch(self, step: Step) -> None:
        self._watcher.take(step, self.behind)

    def _raise_unopened(self, state: SourceState) -> None:
        """A source that has never opened has no signal for a monitor, so its `stale` is raised here."""
        if state.failure is None or self._channel.header or self._unopened:
            return
        if state.seconds < self._thresholds.stale:
            return
        stream = self._channel.name
        evidence: Evidence = {"seconds": round(state.seconds, 1), "cause": state.failure}
        stay = self.findings.record.stay
        event = Event(stream, "stale", start=0, end=None, raised=0, evidence=evidence, stay=stay)
        # With no samples to count, it counts seconds: a signal of 1 Hz that began with the failure.
        one_hertz = Signal(1, (Lead(""),), datetime.now(UTC) - timedelta(seconds=state.seconds), stay=stay)
        self._unopened = Observation(stream, one_hertz, position=0, findings=[event])
        self.findings.add_before_samples(self._unopened)

    def _end_unopened(self, last: bool) -> None:
        raised = self._unopened
        if raised is None:
            return
        self._unopened = None
        assert raised.signal.start_time
        seconds = (datetime.now(UTC) - raised.signal.start_time).total_seconds()
        ended = replace(raised.events[0], end=max(round(seconds), 0))
        self.findings.add_before_samples(raised._replace(findings=[ended], last=last))
