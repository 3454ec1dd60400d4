"""The monitor of one stream: blocks in, findings out."""

import numpy as np

from streamcoder.block import MISSING, Block
from streamcoder.errors import UsageError
from streamcoder.monitor.analysis import Analysis
from streamcoder.monitor.findings import Event, Finding
from streamcoder.monitor.ledger import Ledger
from streamcoder.monitor.network import Judges, trained_judges
from streamcoder.monitor.segments import segment_of
from streamcoder.monitor.thresholds import Thresholds
from streamcoder.signal import Signal
from streamcoder.sparse import default_shape

DEFAULT_THRESHOLDS = Thresholds()


class Monitor:
    """Finds local sr, beats and events, causally. How the stream is split into blocks makes no difference."""

    def __init__(
        self,
        signal: Signal,
        stream: str = "",
        thresholds: Thresholds = DEFAULT_THRESHOLDS,
        *,
        judges: Judges | None = None,
    ) -> None:
        self.signal = signal
        self.stream = stream
        self.thresholds = thresholds
        self.segment_length = default_shape(signal.rate).length
        self.position = 0  # the number of the next sample
        self._started = False
        self._ledger = Ledger(stream, signal.names)
        self._pieces: list[Block] = []  # of the segment under way
        self._analysis = Analysis(signal, thresholds, self._ledger, judges or trained_judges())

    @property
    def events(self) -> list[Event]:
        """The events that are open now."""
        return list(self._ledger.open.values())

    @property
    def heart_rate(self) -> float | None:
        """Beats a minute, or None when that is not known."""
        if self._ledger.get("gap") or self._ledger.get("stale"):
            return None
        return self._analysis.heart_rate

    def feed(self, block: Block) -> list[Finding]:
        """Take the next block. Samples that it skips count as a gap, and ones that it repeats are ignored."""
        if block.counts.shape[1] != len(self.signal.leads):
            raise UsageError(
                f"this monitor takes {len(self.signal.leads)} leads, not {block.counts.shape[1]}"
            )
        if len(block):
            if not self._started:
                self._started = True
                self.position = self._ledger.first = block.start
            self._ledger.end("stale", self.position)
            if block.start > self.position:
                self._take(Block.missing(self.signal, self.position, block.start - self.position, "skipped"))
            self._take(block)
        return self._ledger.take_news()

    def idle(self, seconds: float) -> list[Finding]:
        """Be told that nothing has arrived for `seconds`."""
        if seconds >= self.thresholds.stale:
            self._ledger.begin("stale", self.position, {"seconds": round(seconds, 1)})
        return self._ledger.take_news()

    def finish(self) -> list[Finding]:
        """Report the last beats, and end every open event."""
        if self._pieces:
            self._analyse()
        self._analysis.interrupt()
        self._ledger.end_all(self.position)
        return self._ledger.take_news()

    def _take(self, block: Block) -> None:
        length = self.segment_length
        while self.position < block.end:
            piece = block.between(self.position, self.position - self.position % length + length)
            self._watch_for_gaps(piece)
            self._pieces.append(piece)
            self.position = piece.end
            self._ledger.seen = piece.end - 1
            if piece.end % length == 0:
                self._analyse()
                if block.gap is not None and len(piece) == length:  # more of the same would change nothing
                    self.position = block.end - block.end % length
                    self._ledger.seen = self.position - 1

    def _analyse(self) -> None:
        segment, self._pieces = segment_of(self.signal, self._pieces, self.segment_length), []
        if any(segment.present):
            self._analysis.add(segment)
        else:
            self._analysis.interrupt()
            self._ledger.end_all(segment.start, but="gap")

    def _watch_for_gaps(self, piece: Block) -> None:
        if piece.gap is not None or piece.counts.min() > MISSING:
            changes = [(piece.start, piece.gap is not None)]
        else:
            missing = (piece.counts == MISSING).all(axis=1)
            edges = np.flatnonzero(np.diff(missing, prepend=~missing[0])).tolist()
            changes = [(piece.start + edge, missing[edge]) for edge in edges]
        for sample, is_missing in changes:
            self._ledger.seen = sample
            if is_missing:
                self._ledger.begin("gap", sample, {"cause": piece.gap or "missing samples"})
            else:
                self._ledger.end("gap", sample)
