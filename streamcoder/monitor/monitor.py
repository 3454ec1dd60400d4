"""The monitor of one stream: blocks in, findings out."""

from itertools import pairwise

import numpy as np

from streamcoder.arrays import Counts
from streamcoder.block import MISSING, Block
from streamcoder.errors import UsageError
from streamcoder.monitor.analysis import Analysis
from streamcoder.monitor.classifier import Classifiers, trained_classifiers
from streamcoder.monitor.events import EventLog
from streamcoder.monitor.findings import Event, Finding, Thresholds
from streamcoder.signal import Signal
from streamcoder.sparse import default_shape

LONGEST_CLIPPING = 1.0  # seconds; WFDB and others mark a sample at the rail as missing


class Monitor:
    """Finds local sr, beats and events, causally. How the stream is split into blocks makes no difference."""

    def __init__(
        self,
        signal: Signal,
        stream: str = "",
        thresholds: Thresholds | None = None,
        *,
        classifiers: Classifiers | None = None,
    ) -> None:
        self.signal = signal
        self.stream = stream
        thresholds = thresholds or Thresholds()
        self.segment_length = default_shape(signal.rate).length
        self.position = 0  # the number of the next sample
        self._last_sample: Block | None = None  # that exists
        self._missing_from: int | None = None
        self._gap_due = 0
        self._events = EventLog(stream, signal.names)
        self._unanalysed: int | None = None  # the first sample that is, once one has come
        self._gathered = np.empty((self.segment_length, len(signal.leads)), np.int32)
        self._analysis = Analysis(signal, thresholds, self._events, classifiers or trained_classifiers())

    @property
    def thresholds(self) -> Thresholds:
        return self._analysis.rhythm.thresholds

    @thresholds.setter
    def thresholds(self, thresholds: Thresholds) -> None:
        self._analysis.rhythm.thresholds = thresholds

    @property
    def events(self) -> list[Event]:
        """The events that are open now."""
        return list(self._events.open.values())

    @property
    def heart_rate(self) -> float | None:
        """Beats a minute, or None when that is not known."""
        if any(map(self._events.get, ("gap", "stale", "vf"))):
            return None
        return self._analysis.rhythm.heart_rate

    def feed(self, block: Block) -> list[Finding]:
        """Take the next block. Samples that it skips count as a gap, and ones that it repeats are ignored."""
        if block.counts.shape[1] != len(self.signal.leads):
            raise UsageError(
                f"this monitor takes {len(self.signal.leads)} leads, not {block.counts.shape[1]}"
            )
        if len(block):
            if self._unanalysed is None:
                self.position = self._unanalysed = self._events.first = block.start
            self._events.end("stale", self.position)
            if block.start > self.position:
                self._take(Block.missing(self.signal, self.position, block.start - self.position, "skipped"))
            if block.end > self.position:
                self._take(block.between(self.position, block.end))
        return self._events.take_findings()

    def idle(self, seconds: float) -> list[Finding]:
        """Be told that nothing has arrived for `seconds`."""
        if seconds >= self.thresholds.stale:
            self._events.begin("stale", self.position, {"seconds": round(seconds, 1)})
        return self._events.take_findings()

    def finish(self) -> list[Finding]:
        """Report the last beats, and end every open event."""
        self._analyse_gathered(self.position)
        self._analysis.interrupt()
        self._events.end_all(self.position)
        return self._events.take_findings()

    def _take(self, block: Block) -> None:
        for run, is_gap in _runs(block):
            self._events.seen = run.start
            if not is_gap:
                self._events.end("gap", run.start)
                self._missing_from, self._last_sample = None, run.between(run.end - 1, run.end)
            elif self._missing_from is None:
                self._missing_from = self._gap_due = run.start
                if self._last_sample and self._analysis.is_at_rail(self._last_sample.samples[0]):
                    self._gap_due += round(LONGEST_CLIPPING * self.signal.rate)
            due = run.start if block.gap else self._gap_due
            if self._missing_from is not None and due < run.end:
                self._push(run.between(run.start, due))
                run, self._events.seen = run.between(due, run.end), max(due, run.start)
                self._events.begin("gap", self._missing_from, {"cause": block.gap or "missing samples"})
            self._push(run)
        self.position, self._events.seen = block.end, block.end - 1

    def _push(self, run: Block) -> None:
        """Gather whole segments. The part of a gap that shares one with samples is MISSING in it."""
        at, length = run.start, self.segment_length
        while at < run.end:
            place = at % length
            if run.gap is not None and not place and run.end - at >= length:
                self._interrupt(at, at + length)
                at = self._unanalysed = run.end - run.end % length
                continue
            counts = run.counts[at - run.start :][: length - place]
            at += len(counts)
            if len(counts) == length:
                self._analyse(np.require(counts, np.int32, ["C", "W"]))
                continue
            self._gathered[place : place + len(counts)] = counts
            if not at % length:
                self._analyse_gathered(at)

    def _analyse_gathered(self, end: int) -> None:
        if self._unanalysed is not None and self._unanalysed < end:
            self._analyse(self._gathered[self._unanalysed % self.segment_length :][: end - self._unanalysed])

    def _analyse(self, counts: Counts) -> None:
        start = self._unanalysed or 0
        end = self._unanalysed = start + len(counts)
        if counts[0, 0] != MISSING or counts.max() > MISSING:
            self._events.seen = end - 1
            self._analysis.add(start, counts)
        else:
            self._interrupt(start, end)

    def _interrupt(self, start: int, end: int) -> None:
        """At a segment without any sample."""
        self._events.seen = end - 1
        self._analysis.interrupt()
        self._events.end_all(start, but="gap")


def _runs(block: Block) -> list[tuple[Block, bool]]:
    """`block` in parts, each with whether all leads are missing in it."""
    if block.gap is not None or block.counts.min() > MISSING:
        return [(block, block.gap is not None)]
    missing = (block.counts == MISSING).all(axis=1)
    edges = [0, *(np.flatnonzero(np.diff(missing)) + 1).tolist(), len(block)]
    return [(block.between(block.start + a, block.start + b), missing[a]) for a, b in pairwise(edges)]
