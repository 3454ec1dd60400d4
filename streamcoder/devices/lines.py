"""Turn lines of text that arrive live into samples.

The first chunks are read like the start of a file, and set the layout, the rate and the scale for good.
Unlike a file, a device may also give pieces of lines: a port is opened in the middle of one, and bytes get
lost during a silence. Such a piece may look like a good number, so it is judged by the length of whole lines.
"""

import logging
from collections.abc import Sequence
from itertools import accumulate, pairwise

from streamcoder.devices.stamped import MISSING_ROWS, ArrivalStamps, StampedRows, SteadyStamps
from streamcoder.formats.recording import Options
from streamcoder.formats.scale import LiveScale
from streamcoder.formats.text.layout import TextLayout
from streamcoder.formats.text.lines import GARBLED, LineSplitter, encoding_of, whole_characters
from streamcoder.signal import Signal
from streamcoder.source import Piece

log = logging.getLogger(__name__)


class LineDecoder:
    """Turn the bytes of source `name` into samples.

    The chunks of its `head` set the layout, and `backlog` has the pieces of each. `ended` says that no more
    will come, and `joins_midway` that a connection may begin in the middle of a line.
    """

    def __init__(
        self, name: str, head: Sequence[bytes], options: Options, *, ended: bool, joins_midway: bool
    ) -> None:
        self._name = name
        self._joins_midway = joins_midway
        self.garbled = 0

        if joins_midway:
            encoding = "utf-8"  # A port begins with noise, which would mislead.
        else:
            encoding = encoding_of(whole_characters(b"".join(head)))
        self._splitter = LineSplitter(encoding, options.skip_rows)
        lines_by_chunk = [self._splitter.feed(chunk) for chunk in head]
        if ended:
            lines_by_chunk[-1] += self._splitter.finish()
        lines = [line for chunk in lines_by_chunk for line in chunk]

        # The lengths of whole lines, and whether the next line may be none.
        self._shortest = min((len(line) for line in lines[1:] if line[-1].isdigit()), default=0)
        self._longest = 0
        self._at_start = joins_midway  # It is the first of a connection.
        self._interrupted = False  # A silence fell within it.

        whole_lines = self._without_fragment(lines)
        self._layout = TextLayout(name, whole_lines, options)
        self._layout.roles.choice.check_leads_alone()
        first_row = len(lines) - len(whole_lines) + self._layout.table.start
        self._describe(lines[first_row:])
        self._stamped = self._reader_of_stamps()

        # Each chunk's rows are decoded apart, as each has its own time of arrival.
        edges = [max(edge, first_row) for edge in accumulate(map(len, lines_by_chunk), initial=0)]
        self.backlog = [self._decode(lines[start:end]) for start, end in pairwise(edges)]

    def _describe(self, rows: Sequence[str]) -> None:
        """Settle the signal, with its rate and scale, from the first `rows`."""
        roles = self._layout.roles
        parsed = self._layout.read("\n".join(rows))
        gaps = roles.gap_finder()
        if gaps:
            gaps.add(parsed.stamps, parsed.values.T)
            gaps.finish()
        rate, notes = roles.settle(gaps)
        self.notes = ("lines of text", *notes)
        self._scale = LiveScale(self._name, parsed.values.T, roles.names, roles.units)
        self.signal = Signal(rate, self._scale.leads, roles.start_time)

    def _reader_of_stamps(self) -> StampedRows | None:
        """Return what finds gaps by the lines' time column or counter, if they have one that is of use."""
        clock = self._layout.clock
        if clock is None:
            return None
        if clock.pace and clock.pace.steady:
            return SteadyStamps(self._name, self.signal.rate, MISSING_ROWS, clock.pace)
        if clock.seconds and not clock.guessed:
            return ArrivalStamps(self._name, self.signal.rate, MISSING_ROWS, clock.seconds)
        return None

    @property
    def loss_multiple(self) -> float:
        """What may have been lost before the latest pieces, as in `Arrival`."""
        if self._stamped is None:
            return 1
        return self._stamped.loss_multiple

    def feed(self, data: bytes) -> list[Piece]:
        """Return the samples that `data` completes. No data means silence, which may cut a line in two."""
        if not data:
            self._interrupted = bool(self._splitter.partial)
        lines = self._without_fragment(self._splitter.feed(data))
        if lines and self._interrupted:
            self._interrupted = False
            is_halves_of_two_lines = len(lines[0]) > self._longest > 0
            if is_halves_of_two_lines:
                lines[0] = GARBLED
        return self._decode(lines)

    def settle(self) -> list[Piece]:
        """Return the rows that were waiting for later ones."""
        if self._stamped is None:
            return []
        return self._stamped.settle()

    def finish(self) -> list[Piece]:
        """Return the last line's samples, at a proper end."""
        return self._decode(self._splitter.finish())

    def restart(self) -> None:
        """Prepare for a new connection: forget half a line, and the device's clock."""
        self._count_garbled(len(self._splitter.finish()))
        self._at_start = True
        self._interrupted = False
        if self._stamped:
            self._stamped.restart()

    def _without_fragment(self, lines: list[str]) -> list[str]:
        """Drop a port's first line if it ends like a row, but is shorter than any whole one."""
        if not lines or not self._at_start:
            return lines
        self._at_start = False
        is_fragment = len(lines[0]) < self._shortest and lines[0][-1].isdigit()
        if self._joins_midway and is_fragment:
            self._count_garbled(1)
            return lines[1:]
        return lines

    def _count_garbled(self, count: int) -> None:
        """Add to the count, and warn at the first, the tenth, the hundredth and so on."""
        before = self.garbled
        self.garbled += count
        is_first = before == 0 and count > 0
        has_another_digit = len(str(self.garbled)) > len(str(before))
        if is_first or has_another_digit:
            log.warning("%s: %d garbled line(s) so far", self._name, self.garbled)

    def _decode(self, lines: Sequence[str]) -> list[Piece]:
        if not lines:
            return []
        stamps, values, garbled, _, _ = self._layout.read("\n".join(lines))
        if not garbled:
            self._longest = max(self._longest, *map(len, lines))
        self._count_garbled(garbled)
        counts = self._scale.counts(values.T)
        if self._stamped is None or not len(counts):
            return [counts]
        # If all rows are held back, an empty piece still shows that the device is sending.
        return self._stamped.add(stamps, counts) or [counts[:0]]
