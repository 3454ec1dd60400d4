"""The monitor of one stream: blocks in, findings out.

This module deals with how samples arrive, and analysis.py with what they show.

1. A block is fitted to the stream. What it skips becomes a gap, and what it repeats is dropped.
2. It is split into runs in which either all leads are missing or some lead exists. The former raise `gap`.
3. The runs are gathered into segments on a fixed grid of sample numbers. That is why the findings do not
   depend on how the stream is split into blocks.
4. Each complete segment is analysed. One without any sample interrupts the analysis, and ends all events
   but the gap.
"""

from itertools import pairwise

import numpy as np

from streamcoder.arrays import Counts
from streamcoder.block import MISSING, Block
from streamcoder.errors import UsageError
from streamcoder.monitor.analysis import Analysis
from streamcoder.monitor.classifier import Classifiers, trained_classifiers
from streamcoder.monitor.events import EventLog
from streamcoder.monitor.findings import Event, Evidence, Finding, Thresholds
from streamcoder.signal import Signal
from streamcoder.sparse import default_shape

# WFDB and others mark a sample at the rail as missing. For this many seconds, that raises no `gap`.
LONGEST_CLIPPING = 1.0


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
        self._last_sample: Block | None = None  # the latest one in which some lead exists
        self._missing_from: int | None = None  # the sample since which all leads are missing, if they are
        self._gap_due = 0  # the sample at which that raises `gap`
        self._events = EventLog(stream, signal.names, signal.stay)
        self._unanalysed: int | None = None  # the first sample not yet analysed; None before the first block
        # The segment that is being gathered, as samples x leads.
        self._gathered = np.empty((self.segment_length, len(signal.leads)), np.int32)
        self._analysis = Analysis(signal, thresholds, self._events, classifiers or trained_classifiers())

    @property
    def thresholds(self) -> Thresholds:
        """The limits that raise events. They may be replaced between two blocks."""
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
        for kind in ("gap", "stale", "vf"):
            if self._events.get(kind):
                return None
        return self._analysis.rhythm.heart_rate

    def feed(self, block: Block) -> list[Finding]:
        """Take the next block. Samples that it skips count as a gap, and ones that it repeats are ignored."""
        leads = block.counts.shape[1]
        if leads != len(self.signal.leads):
            raise UsageError(f"this monitor takes {len(self.signal.leads)} leads, not {leads}")
        if len(block):
            self._events.end("stale", self.position)
            if self._unanalysed is None:
                self.position = block.start
                self._unanalysed = block.start
                self._events.first = block.start
            if block.start > self.position:
                self._take(Block.missing(self.signal, self.position, block.start - self.position, "skipped"))
            if block.end > self.position:
                self._take(block.between(self.position, block.end))
        return self._events.take_findings()

    def expect_from(self, sample: int) -> None:
        """Say where the first block will begin, so that a `stale` before it is dated there and not at 0."""
        if self._unanalysed is None:
            self.position = sample
            self._events.seen = sample

    def idle(self, seconds: float, cause: str | None = None) -> list[Finding]:
        """Note that nothing has arrived for `seconds`, and raise `stale` if that is too long."""
        if seconds >= self.thresholds.stale:
            evidence: Evidence = {"seconds": round(seconds, 1)}
            if cause:
                evidence["cause"] = cause
            self._events.begin("stale", self.position, evidence)
        return self._events.take_findings()

    def finish(self) -> list[Finding]:
        """Report the last beats, and end every open event."""
        self._analyse_gathered(self.position)
        self._analysis.interrupt()
        self._events.end_all(self.position)
        return self._events.take_findings()

    def _take(self, block: Block) -> None:
        """Take a block that begins at `position`."""
        for run, is_gap in _runs(block):
            self._events.seen = run.start
            if is_gap:
                self._take_missing(run, block.gap)
            else:
                self._events.end("gap", run.start)
                self._missing_from = None
                self._last_sample = run.between(run.end - 1, run.end)
                self._gather(run)
        self.position = block.end
        self._events.seen = block.end - 1

    def _take_missing(self, run: Block, cause: str | None) -> None:
        """Take a run in which all leads are missing. If the source states a `cause`, it is a gap at once."""
        if self._missing_from is None:
            self._missing_from = run.start
            self._gap_due = run.start
            if self._last_sample and self._analysis.is_at_rail(self._last_sample.samples[0]):
                self._gap_due += round(LONGEST_CLIPPING * self.signal.rate)
        due = self._gap_due
        if cause:
            due = run.start
            self._end_gap_of_another(cause, run.start)
        if due >= run.end:
            self._gather(run)
            return
        # What lies before `due` goes first, so that findings keep their order however the blocks are split.
        self._gather(run.between(run.start, due))
        self._events.seen = max(due, run.start)
        self._events.begin("gap", self._missing_from, {"cause": cause or "missing samples"})
        self._gather(run.between(due, run.end))

    def _end_gap_of_another(self, cause: str, sample: int) -> None:
        """An outage may have several causes in turn, and each gets an event for its own part."""
        gap = self._events.get("gap")
        if gap and gap.evidence["cause"] != cause:
            self._events.end("gap", sample)

    def _gather(self, run: Block) -> None:
        """Gather whole segments and analyse them. A gap that shares one with samples is MISSING in it."""
        length = self.segment_length
        all_counts = run.counts
        if run.gap is None:
            # They are copied only if the kernel could not take them as they are.
            all_counts = np.require(all_counts, np.int32, ["C", "W"])
        at = run.start
        while at < run.end:
            place = at % length
            fills_segment = place == 0 and run.end - at >= length
            if fills_segment and run.gap is not None:
                # A gap may last for days, so all of its whole segments are skipped in one step.
                self._interrupt(at, at + length)
                at = run.end - run.end % length
                self._unanalysed = at
                continue
            counts = all_counts[at - run.start :][: length - place]
            at += len(counts)
            if fills_segment:
                self._analyse(counts)
                continue
            self._gathered[place : place + len(counts)] = counts
            if at % length == 0:
                self._analyse_gathered(at)

    def _analyse_gathered(self, end: int) -> None:
        """Analyse what has been gathered before the sample `end`, if anything."""
        start = self._unanalysed
        if start is not None and start < end:
            place = start % self.segment_length
            self._analyse(self._gathered[place : place + end - start])

    def _analyse(self, counts: Counts) -> None:
        """Analyse the next `counts` (samples x leads), which lie in one segment."""
        start = self._unanalysed or 0
        end = start + len(counts)
        self._unanalysed = end
        # The first test nearly always spares the second its pass over the segment.
        has_samples = counts[0, 0] != MISSING or counts.max() > MISSING
        if has_samples:
            self._events.seen = end - 1
            self._analysis.add(start, counts)
        else:
            self._interrupt(start, end)

    def _interrupt(self, start: int, end: int) -> None:
        """Break off the analysis at a segment that has no sample at all."""
        self._events.seen = end - 1
        self._analysis.interrupt()
        self._events.end_all(start, but="gap")


def _runs(block: Block) -> list[tuple[Block, bool]]:
    """Split a block into runs, each with whether all leads are missing in it."""
    if block.gap is not None:
        return [(block, True)]
    if block.counts.min() > MISSING:
        return [(block, False)]
    missing = (block.counts == MISSING).all(axis=1)
    changes = np.flatnonzero(np.diff(missing)) + 1
    runs: list[tuple[Block, bool]] = []
    for first, end in pairwise([0, *changes.tolist(), len(block)]):
        runs.append((block.between(block.start + first, block.start + end), missing[first]))
    return runs
