"""A stream that is coded elsewhere, and arrives by a link: from a gateway, a feed or a broker.

Its messages go into the same pipeline as those of any stream, and so to the journal, the monitor and the
subscribers. The journal is exact, and has the sender's timeline and sample numbers. One of these objects
serves one timeline. If the sender begins another, or one is cut for a new stay, the daemon replaces it.

After a restart of the daemon, the next message builds on earlier ones. So the journal's last messages, from a
restart point on, *lead in* the channel and the monitor's decoder. The monitor goes on where its stored
findings stop, which may be before the journal does.

Its inlet (inlets.py) calls `attach`, `take` and `wanted_again`. The daemon's other threads do what they do
for any stream.
"""

import logging
import time
from pathlib import Path

import msgspec

from streamcoder.annotation import within
from streamcoder.archive.notes import write_note
from streamcoder.codec import Body, End, Gap, Header, Segment, is_restart
from streamcoder.codec.annotations import with_annotations
from streamcoder.codec.chain import check_place
from streamcoder.codec.cutting import Cut
from streamcoder.daemon.ledger import Ledger
from streamcoder.daemon.monitoring import Cue, LinkState
from streamcoder.daemon.served import Parts, ServedStream
from streamcoder.errors import DataError, OutputError
from streamcoder.monitor.watcher import Watched
from streamcoder.stream.backlog import contiguous, part_of
from streamcoder.stream.links.ends import Inbound

ORIGIN_FILE = "origin.json"
NOT_YET = "its sender has not connected since the daemon started"
BUSY_DEPTH = 256  # messages in a queue, above which the sender is to pause
LONGEST_UNWATCHED = 1800.0  # seconds of the journal that the monitor makes up for after a restart

log = logging.getLogger(__name__)


class Origin(msgspec.Struct, frozen=True):
    """Whose a stream's name is, and how the stream stood when that was last noted."""

    name: str
    owner: str  # a gateway's public key, which is empty if the hub has no keys; or a feed's source
    is_fed: bool
    timeline: str  # the sender's
    stay: str
    own_timeline: str  # the journal's: the same, unless that has been cut or would not sort last
    cut: Cut | None = None  # where the stay begins, if that is within the sender's timeline
    previous: tuple[str, int] | None = None  # the sender's timeline before, with its end
    ended: bool = False
    header: bytes = b""  # the sender's, as a message

    def own_header(self, header: Header) -> Header:
        """The journal's, from the sender's."""
        if self.cut:
            header = self.cut.header_after(header)
        return header.in_stay(self.stay)

    @property
    def first(self) -> int:
        """The journal's number for the stay's first sample."""
        if self.cut is None:
            return 0
        return self.cut.start - self.cut.shift


class RelayedStream(ServedStream):
    def __init__(self, origin: Origin, ledger: Ledger, parts: Parts) -> None:
        super().__init__(ledger, parts)
        assert parts.journaling
        self.origin = origin
        self.lead_in: list[Segment | Gap] = []  # for its inlet to take
        self._journaling = parts.journaling
        self._journal = parts.journaling.journal
        for consumer in self.consumers:
            consumer.is_waited_for = True

        # Written by the link's thread.
        self.link: Inbound | None = None
        self.has_ended = False
        self._asked_for: int | None = None  # the hole that this link has been told of

        # Written by the ticks.
        self._told: str | None = NOT_YET  # the trouble that the monitor was last told of
        self._losses = 0

    @property
    def state(self) -> str:
        if self.has_ended:
            return "ended"
        return "failed" if self.trouble else "running"

    @property
    def trouble(self) -> str | None:
        """Why nothing can come now, if so."""
        return self.link.trouble if self.link else NOT_YET

    @property
    def failures(self) -> int:
        return self._losses

    @property
    def _failure(self) -> str:
        return self.trouble or NOT_YET

    @property
    def _origin_path(self) -> Path:
        return self._journal.folder / ORIGIN_FILE

    def open(self, header: Header, stored: list[Segment | Gap]) -> None:
        """After the journal has begun to `follow`, with what that returned. This waits for the disk."""
        position = self._journal.position
        watched = position
        if self.monitoring:
            reached = self.monitoring.findings.record.reached(self.origin.own_timeline)
            watched = max(reached, position - round(LONGEST_UNWATCHED * header.signal.rate))
            self.tell_monitor(Cue.BEGIN)
            self.tell_monitor(LinkState(NOT_YET))
            self.tell_monitor(header.signal)
            self.tell_monitor(Watched(watched))

        lead_in = self._lead_in(min(watched, position - 1), stored)
        first = lead_in[0].start if lead_in else position
        self._journaling.open_channel(header, first, relayed=True, origin=self.origin.first)
        self.lead_in = lead_in
        for message in lead_in:
            self.pipeline.channel.append(message)
            if self.monitoring:
                self.monitoring.put(message)
        if self.origin.ended:
            self.take(End(position))

    def _lead_in(self, sample: int, stored: list[Segment | Gap]) -> list[Segment | Gap]:
        """The journal's messages from a restart point at or before `sample`, or all if it has none there."""
        if stored and sample < stored[0].start:
            stored = list(self._journal.messages(max(sample, 0)))
        if not stored:
            return []
        restarts = [message.start for message in stored if is_restart(message) and message.start <= sample]
        first = max(restarts, default=stored[0].start)
        return list(contiguous(lambda _: iter(stored), first, self._journal.position))

    def tick(self) -> None:
        trouble = self.trouble
        if link := self.link:
            self.pipeline.clock_offset = link.clock_offset
        if trouble != self._told and not self.has_ended:
            if trouble and not self._told:
                self._losses += 1
                log.warning("%s: %s", self.name, trouble)
            self._told = trouble
            self.tell_monitor(LinkState(trouble))
        super().tick()  # last, so that a silence is given the right cause

    def stop(self, for_good: bool = False) -> None:
        """No link may be giving it messages any more."""
        self.pipeline.stopping.set()
        if self.pipeline.channel.header and not self.has_ended:
            if for_good:
                self.pipeline.emit(End(self.position))
            elif self.monitoring:
                self.monitoring.offer(End(self.position))
        self._journaling.put(self._journal.close)

    def join(self, patience: float) -> None:
        deadline = time.monotonic() + patience
        for consumer in self.consumers:
            consumer.drain(timeout=max(deadline - time.monotonic(), 0))
        self.parts.close()

    def secure(self, patience: float) -> None:
        """Wait until all that has come is safe on the disk, or raise OutputError."""
        self.sync()
        self._journaling.drain(timeout=patience)
        if self.safe < self.position:
            raise OutputError(f"the journal in {self._journal.folder} cannot be written")

    # For its inlet, in the journal's sample numbers.

    @property
    def position(self) -> int:
        return self.pipeline.position

    @property
    def resume_position(self) -> int:
        """While the journal cannot be written, live messages come first. Its hole is filled later."""
        if self._journaling.unwritten:
            return self.position
        return self._journal.position

    @property
    def safe(self) -> int:
        return self._journal.synced

    @property
    def is_complete(self) -> bool:
        return self.has_ended and self.safe >= self.position

    @property
    def is_busy(self) -> bool:
        """A consumer that is stuck is not waited for, so that it cannot stop the other."""
        return any(consumer.depth > BUSY_DEPTH and not consumer.is_stuck for consumer in self.consumers)

    def attach(self, link: Inbound) -> None:
        self.link = link
        self.pipeline.clock_offset = link.clock_offset
        self._asked_for = None

    def take(self, message: Body) -> None:
        header = self.pipeline.channel.header
        assert header
        position = self.position
        if message.start > position or (self.has_ended and message.end > position):
            raise DataError(f"sample {message.start} of {self.name!r} does not follow on {position}")
        if isinstance(message, End):
            self._take_end(message)
            return
        if isinstance(message, Segment):
            check_place(header, message)

        if message.start == position:
            self.pipeline.emit(message)
        elif message.end <= position:
            # The journal may lack it. Annotations that were posted here went with its first coming.
            posted = within(self._journal.waiting_from(message.start), None, message.end)
            self._journaling.offer(with_annotations(message, posted))
        else:  # the sender has restarted, and has a gap where it once had samples
            self.pipeline.emit(part_of(message, position, message.end))

    def wanted_again(self) -> int | None:
        hole = self._journaling.hole
        if hole == self._asked_for or hole != self._journal.position:
            return None
        self._asked_for = hole
        return hole

    def sync(self) -> None:
        self._journaling.put(self._journal.flush)

    def _take_end(self, end: End) -> None:
        if self.has_ended:
            self._journaling.offer(end)
        else:
            self.has_ended = True
            self.pipeline.emit(End(self.position))
            self.tell_monitor(LinkState(None))
        self._journaling.put(self._close_journal)

    def _close_journal(self) -> None:
        """In the journal's queue, after the end."""
        if self._journal.position < self.position:  # it is done again, when the rest has come once more
            return
        self._journal.close()
        if self.origin.ended:
            return
        self.origin = msgspec.structs.replace(self.origin, ended=True)
        log.info("%s: the stream has ended", self.name)
        try:
            write_note(self._origin_path, self.origin)
        except OutputError as error:  # then it counts as lost after a restart, and not as ended
            log.warning("%s", error)
