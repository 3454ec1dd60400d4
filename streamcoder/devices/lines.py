"""Lines of text that arrive live, as samples."""

import logging
from collections.abc import Sequence
from itertools import accumulate, pairwise

from streamcoder.devices.stamped import MISSING_ROWS, ArrivalStamps, StampedRows, SteadyStamps
from streamcoder.formats.recording import Options
from streamcoder.formats.scale import LiveScale
from streamcoder.formats.stamps import GapFinder
from streamcoder.formats.text.layout import TextLayout
from streamcoder.formats.text.lines import LineSplitter, encoding_of
from streamcoder.signal import Signal
from streamcoder.source import Piece

log = logging.getLogger(__name__)


class LineDecoder:
    """Turns the bytes of source `name` into samples.

    The chunks of its `head` set the layout, and `backlog` has the pieces of each.
    """

    def __init__(
        self, name: str, head: Sequence[bytes], options: Options, *, ended: bool, joins_midway: bool
    ) -> None:
        self._name, self._joins_midway = name, joins_midway
        self.garbled = 0
        encoding = "utf-8" if joins_midway else encoding_of(b"".join(head))  # a port begins with noise
        self._splitter = LineSplitter(encoding, options.skip_rows)
        by_chunk = [self._splitter.feed(chunk) for chunk in head]
        by_chunk[-1] += self._splitter.finish() if ended else []
        lines = [line for chunk in by_chunk for line in chunk]
        self._shortest = min((len(line) for line in lines[1:] if line[-1].isdigit()), default=0)
        self._at_start, self._interrupted = joins_midway, False
        whole = self._without_fragment(lines)
        self._layout = layout = TextLayout(name, whole, options)
        first = len(lines) - len(whole) + layout.table.start
        self._longest = 0
        stamps, values, *_ = layout.read("\n".join(lines[first:]))
        pace = layout.clock.pace if layout.clock else None
        gaps = GapFinder(pace) if pace else None
        if gaps:
            gaps.add(stamps, values.T)
            gaps.finish()
        rate, notes = layout.settle(gaps)
        self.notes = ("lines of text", *notes)
        self._scale = LiveScale(name, values.T, layout.names, layout.units)
        self.signal = Signal(rate, self._scale.leads, layout.start_time)
        self._stamped: StampedRows | None = None
        if pace and pace.steady:
            self._stamped = SteadyStamps(name, rate, MISSING_ROWS, pace)
        elif layout.clock and layout.clock.seconds and not layout.clock.guessed:
            self._stamped = ArrivalStamps(name, rate, MISSING_ROWS, layout.clock.seconds)
        ends = [max(end, first) for end in accumulate(map(len, by_chunk), initial=0)]
        self.backlog = [self._decode(lines[start:end]) for start, end in pairwise(ends)]

    @property
    def unseen(self) -> float:
        """Before the latest pieces, as in `Arrival`."""
        return self._stamped.unseen if self._stamped else 1

    def feed(self, data: bytes) -> list[Piece]:
        """The samples that `data` completes. No data means silence, which may cut a line in two."""
        if not data:
            self._interrupted = bool(self._splitter.partial)
        lines = self._without_fragment(self._splitter.feed(data))
        if lines and self._interrupted:
            self._interrupted = False
            if len(lines[0]) > self._longest > 0:  # the halves of two lines
                lines[0] = "\ufffd"
        return self._decode(lines)

    def settle(self) -> list[Piece]:
        """The rows that were waiting for later ones."""
        return self._stamped.settle() if self._stamped else []

    def finish(self) -> list[Piece]:
        """The last line, at a proper end."""
        return self._decode(self._splitter.finish())

    def restart(self) -> None:
        """Forget half a line, and the device's clock."""
        self._count_garbled(len(self._splitter.finish()))
        self._at_start, self._interrupted = True, False
        if self._stamped:
            self._stamped.restart()

    def _without_fragment(self, lines: list[str]) -> list[str]:
        """Drop a port's first line if it is shorter than any whole one."""
        if lines and self._at_start:
            self._at_start = False
            if self._joins_midway and len(lines[0]) < self._shortest and lines[0][-1].isdigit():
                self._count_garbled(1)
                return lines[1:]
        return lines

    def _count_garbled(self, count: int) -> None:
        before, self.garbled = self.garbled, self.garbled + count
        if before == 0 < count or len(str(self.garbled)) > len(str(before)):
            log.warning("%s: %d garbled line(s) so far", self._name, self.garbled)

    def _decode(self, lines: Sequence[str]) -> list[Piece]:
        if not lines:
            return []
        stamps, values, garbled, _ = self._layout.read("\n".join(lines))
        if not garbled:
            self._longest = max(self._longest, *map(len, lines))
        self._count_garbled(garbled)
        counts = self._scale.counts(values.T)
        if self._stamped and len(counts):
            return self._stamped.add(stamps, counts) or [counts[:0]]
        return [counts]
