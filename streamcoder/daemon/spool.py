"""A stream's journal as the outbox of a link: what is not yet delivered waits in it.

A file is *delivered* once the receiver has all of it safe. The note `delivered.json` names the last such
file, and the journal deletes none after that, whatever its limits. A *spool* is a journal that has no other
purpose. Its limit is an age of 0, so that each file goes as soon as it is delivered.

The files after the note are offered a timeline at a time, oldest first. Messages come from the channel's
memory where that still has them, and else from the files. So memory does not grow with the backlog.

Only the sender's thread calls a spool. Others read `is_delivered` and `waiting_seconds`.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import msgspec

from streamcoder.archive import Journal, Retention
from streamcoder.archive.notes import read_note, write_note
from streamcoder.archive.timeline import EARLIER, JournalFile, Timeline, journal_files, stored_messages
from streamcoder.codec import Body, End, Gap, Header, Segment, unpack
from streamcoder.errors import DataError, OutputError, ReadError
from streamcoder.stream.backlog import contiguous, part_of
from streamcoder.stream.channel import Channel
from streamcoder.stream.links.ends import Offer

SPOOL_RETENTION = Retention(rotate=300, max_age=0)
NOTE_FILE = "delivered.json"
LOOK_SECONDS = 10.0  # between looks for delivered files, since each lists the folder

log = logging.getLogger(__name__)


class Delivered(msgspec.Struct, order=True):
    """The last file that need not be sent, by its timeline and its first sample."""

    timeline: str = ""
    first: int = 0


class Spool:
    """It is an `Outbox`. Make it before the journal is written to: what that has already is not sent.

    `stay` is the channel's, if that is known before it opens.
    """

    def __init__(
        self,
        journal: Journal,
        channel: Channel,
        stay: str | None = None,
        subject_of: Callable[[str | None], str | None] = lambda _: None,
    ) -> None:
        self._stay = stay
        self._subject_of = subject_of  # gives the subject of the stay with that id
        self.name = channel.name
        self.is_delivered = False
        self._journal = journal
        self._channel = channel
        self._folder = journal.folder
        self._delivered = self._read_or_begin_note()
        journal.delivered = partial(_is_delivered, self._delivered)

        # Of the timeline that is offered.
        self._offer: Offer | None = None
        self._offered_when_open: bool | None = None  # whether the channel was; None if it is to be made anew
        self._stored_end: int | None = None  # None if it is the channel's, which still grows
        self._position = 0  # of the next message to give
        self._confirmed = 0
        self._has_given_end = False
        self._from_files: Iterator[Segment | Gap] = iter(())
        self._looked_at = -math.inf

    @property
    def waiting_seconds(self) -> float:
        """Of the offered timeline's signal, what the receiver has not confirmed."""
        offer = self._offer
        if offer is None or self.is_delivered:
            return 0.0
        end = self._channel.end if self._stored_end is None else self._stored_end
        return max(end - self._confirmed, 0) / offer.header.signal.rate

    @property
    def awaits_confirmation(self) -> bool:
        if self._stored_end is None:
            return self._has_given_end
        return self._position >= self._stored_end

    def notify(self, wake: Callable[[], None]) -> None:
        self._channel.listeners.append(lambda _: wake())

    def offer(self) -> Offer | None:
        is_open = self._channel.header is not None
        if is_open != self._offered_when_open:
            self._offer = self._oldest_undelivered(is_open)
            self._confirmed = self._offer.first if self._offer else 0
            self._offered_when_open = is_open
        return self._offer

    def seek(self, position: int) -> None:
        self._position = position
        self._has_given_end = False
        self._from_files = iter(())

    def next(self) -> Body | None:
        message = next(self._from_files, None) or self._next_beyond_files()
        if message:
            self._position = message.end
        return message

    def confirm(self, position: int) -> None:
        offer = self._offer
        if offer is None:
            return
        self._confirmed = max(position, self._confirmed)
        is_past = self._stored_end is not None and position >= self._stored_end
        if not is_past and time.monotonic() < self._looked_at + LOOK_SECONDS:
            return
        self._looked_at = time.monotonic()

        undelivered = self._undelivered()
        files = [file for file in undelivered if file.timeline == offer.timeline]
        # Until the source has opened, it is not known whether the newest timeline will go on.
        is_of_past_stay = self._stay not in (None, offer.header.signal.stay or EARLIER)
        has_later_timeline = len(undelivered) > len(files)
        cannot_go_on = self._offered_when_open or has_later_timeline or is_of_past_stay
        if is_past and cannot_go_on:
            self._offered_when_open = None
        else:
            files = [file for file, following in pairwise(files) if following.first <= position]
        if files:
            self._note_delivery(files[-1])

    def confirm_end(self) -> None:
        if files := self._undelivered():
            self._note_delivery(files[-1])
        self.is_delivered = True

    def _read_or_begin_note(self) -> Delivered:
        path = self._folder / NOTE_FILE
        delivered = read_note(path, Delivered)
        if delivered is None:
            delivered = Delivered()
            if files := journal_files(self._folder):
                delivered = Delivered(files[-1].timeline, files[-1].first)
            write_note(path, delivered)
        return delivered

    def _note_delivery(self, file: JournalFile) -> None:
        self._delivered = Delivered(file.timeline, file.first)
        # First, since deleting files may be the only way to room for the note.
        self._journal.delivered = partial(_is_delivered, self._delivered)
        try:
            write_note(self._folder / NOTE_FILE, self._delivered)
        except OutputError as error:  # a later run then offers again what is still there, which does no harm
            log.warning("%s", error)

    def _undelivered(self) -> list[JournalFile]:
        return [file for file in journal_files(self._folder) if not _is_delivered(self._delivered, file)]

    def _oldest_undelivered(self, is_open: bool) -> Offer | None:
        channel = self._channel
        undelivered = self._undelivered()
        present = channel.timeline if is_open else None
        for timeline in dict.fromkeys(file.timeline for file in undelivered):
            if timeline == present:
                continue
            files = [file for file in undelivered if file.timeline == timeline]
            try:
                stored = Timeline(files)
            except ReadError:
                raise
            except DataError:  # a power cut has left nothing of it
                continue
            self._stored_end = stored.end
            return self._offer_of(timeline, stored.header, stored.first)

        self._stored_end = None
        if not (is_open and channel.header):
            return None
        firsts = [file.first for file in undelivered if file.timeline == present]
        return self._offer_of(channel.timeline, channel.header, min(firsts, default=channel.first))

    def _offer_of(self, timeline: str, header: Header, first: int) -> Offer:
        return Offer(self.name, timeline, header, first, self._subject_of(header.signal.stay))

    def _next_beyond_files(self) -> Body | None:
        """The message at the position, when no reading of the files is under way."""
        if self._stored_end is not None:
            return self._read_files(until=self._stored_end)
        channel = self._channel
        position = self._position
        had_ended = channel.ended  # first, since the last segment and the end may come at any moment

        # What an exact journal lacks is coded anew by the next run, and must not have been sent.
        due = min(channel.announced, self._journal.position) if self._journal.is_exact else channel.announced
        if position < due:
            entry = channel.entry_at(position)
            if entry is None:
                return self._read_files(until=channel.oldest)
            message = unpack(entry.annotated)
            assert isinstance(message, Segment | Gap)
            if entry.start < position:  # the receiver has samples that a power cut took from the journal
                return part_of(message, position, entry.end)
            return message

        if had_ended and position >= channel.end and not self._has_given_end:
            self._has_given_end = True
            return End(position)
        return None

    def _read_files(self, until: int) -> Segment | Gap | None:
        if self._position >= until:
            return None
        assert self._offer
        files = [file for file in journal_files(self._folder) if file.timeline == self._offer.timeline]
        self._from_files = contiguous(partial(stored_messages, files), self._position, until)
        return next(self._from_files)


def _is_delivered(last: Delivered, file: JournalFile) -> bool:
    return Delivered(file.timeline, file.first) <= last
