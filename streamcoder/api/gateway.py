"""`publish` as a gateway: its messages go into a spool, and from there to a hub or a broker.

The spool outlasts the process, and the next run of the same stream sends what is left in it. What that run
does next depends on its source:

    the same recording   goes on at the sample where the last run stopped, so that each arrives once
    the same device      goes on in its timeline, after a gap for the time between; so does a pipe
    any other source     begins a new stay

Whatever follows a stream's end begins a new timeline. A recording that is sent once more is a new stay.

Stopping a gateway does not end its stream. To the hub it is a patient who is no longer watched.
"""

import contextlib
import hashlib
import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import msgspec

from streamcoder.api.playback import INTERRUPT_SECONDS, STOP_CHECK_SECONDS
from streamcoder.archive import Journal
from streamcoder.archive.notes import read_note, write_note
from streamcoder.archive.stays import new_stay_id
from streamcoder.archive.timeline import journal_files
from streamcoder.codec import Gap, Header, Settings, pack
from streamcoder.daemon.journaling import JournalConsumer
from streamcoder.daemon.spool import SPOOL_RETENTION, Spool
from streamcoder.daemon.state import owning, state_folder
from streamcoder.daemon.tables import FLUSH_SECONDS
from streamcoder.errors import LinkError, OutputError, reading, writing
from streamcoder.formats.disk import file_name_for, make_private_folder
from streamcoder.signal import starting_now
from streamcoder.source import Closing, Source
from streamcoder.spelling import spelled
from streamcoder.stream.channel import Channel
from streamcoder.stream.links.ends import Sender
from streamcoder.stream.nats.broker import without_secrets
from streamcoder.stream.pipeline import Pipeline
from streamcoder.stream.protocol import check_stream_name
from streamcoder.stream.workers import Workers
from streamcoder.timelines import new_timeline
from streamcoder.views.text import duration

STOPPED = "the gateway was not running"
NOTE_FILE = "source.json"

# In seconds.
HISTORY = 120.0  # of signal in memory; anything older is read from the spool
ATTENDED = 30.0  # after its start, for which someone is likely to see a gateway fail
FAILED_LINGER = 5.0  # to deliver what a source gave before it failed

log = logging.getLogger(__name__)


class Played(msgspec.Struct):
    """What the spool's newest timeline was made from."""

    timeline: str
    source: str
    stay: str


def default_spool(endpoint: str, stream: str) -> Path:
    """A folder for each hub, so that what waits for one never goes to another."""
    root = state_folder() / "spool" / file_name_for(without_secrets(endpoint).partition("//")[2])
    for other in root.parent.glob("*"):
        if other != root and journal_files(other / file_name_for(stream)):
            advice = "%r has signal that waits for another address; to send it to this one, add --spool %s"
            log.warning(spelled(advice), stream, other)
    return root


class GatewayOutlet(Closing):
    """It is an `Outlet`. `open_sender` connects, and is called once the spool in `root` is this one's."""

    def __init__(self, stream: str, speed: float, root: Path, open_sender: Callable[[], Sender]) -> None:
        check_stream_name(stream)
        self._journal = Journal(root, stream, SPOOL_RETENTION)
        self._note = self._journal.folder / NOTE_FILE
        self._is_device = False
        self._began = time.monotonic()
        self._flushed_at = self._began
        self._refusal: str | None = None  # as it was last logged
        with contextlib.ExitStack() as stack:
            with writing(root):
                make_private_folder(root)
            stack.enter_context(owning(self._journal.folder, "gateway"))
            channel = Channel(stream, lambda _: None, HISTORY)
            self.pipeline = Pipeline(channel, stack.enter_context(Workers(1)), speed)
            writers = stack.enter_context(Workers(1, "journal"))
            self._journaling = JournalConsumer(self._journal, self.pipeline, writers)
            self._syncing = stack.enter_context(Workers(1, "chores"))
            self._sync = self._syncing.submit(lambda: None)
            self._spool = Spool(self._journal, channel)
            self._sender = open_sender()
            self._stack = stack.pop_all()
        log.info("sending %r to %s, by way of %s", stream, self._sender.address, self._journal.folder)

    def complete(self, settings: Settings) -> Settings:
        return replace(settings, profile=settings.profile or "adaptive")

    def open(self, header: Header, source: Source) -> int:
        self._is_device = source.live
        identity = _identity_of(source, header)
        files = journal_files(self._journal.folder)
        newest = files[-1].timeline if files else ""
        played = read_note(self._note, Played)
        stay = new_stay_id()
        goes_on = False
        if played and played.source == identity:
            goes_on = played.timeline == newest
            if goes_on or source.live or source.endless:  # or the stay would hold a recording twice
                stay = played.stay
        header = header.in_stay(stay)

        first = source.first
        if source.endless and not source.live:  # the simulator stands in for a device, and so has a clock
            header = replace(header, signal=starting_now(header.signal), stamped=self.pipeline.speed == 1)
        if source.live or source.endless:
            downtime = self._journaling.resume(header, source, anew=not goes_on)
        else:
            downtime = None
            self._journal.follow(header, newest if goes_on else new_timeline(after=newest), first)
            first = self._journal.position
            self._journaling.open_channel(header, first)
        write_note(self._note, Played(self._journal.timeline, identity or "", stay))
        self._sender.add(self._spool)
        if downtime:
            self.pipeline.emit(Gap(self.pipeline.position, downtime.samples, STOPPED))
        return first

    def keep_up(self) -> None:
        self._journaling.tick()
        self.pipeline.channel.announce_if_due(time.monotonic())
        if time.monotonic() >= self._flushed_at + FLUSH_SECONDS and self._sync.done():
            self._flushed_at = time.monotonic()
            self._sync = self._syncing.submit(self._flush)
        if self._journal.is_exact and self._journal.problem:
            raise OutputError(f"cannot write {self._journal.folder}; make room, and run this again to go on")

        refusal = self._sender.refusal
        # A device's samples would be lost if it stopped, so it stops only while its user is likely there.
        is_attended = time.monotonic() < self._began + ATTENDED
        if refusal and (is_attended or not self._is_device):
            raise LinkError(refusal)
        if refusal and refusal != self._refusal:
            log.error("%s; the messages wait, and it is tried again", refusal)
        self._refusal = refusal

    def finish(self, is_asked_to_stop: Callable[[], bool]) -> None:
        self.pipeline.end()
        self._journal.close()
        if not self._journal.is_exact:  # what a pipe gives next is another recording
            with writing(self._note):
                self._note.unlink()
        self._is_device = False
        while not (self._spool.is_delivered or is_asked_to_stop()):
            self.keep_up()
            time.sleep(STOP_CHECK_SECONDS / 2)

    def cut_short(self) -> None:
        self._stop(INTERRUPT_SECONDS)

    def give_up(self) -> None:
        self._stop(FAILED_LINGER)

    def close(self) -> None:
        with self._stack:
            self._sender.close(0)
            folder = self._journal.folder
            if self._spool.is_delivered:
                with writing(folder):
                    for file in journal_files(folder):
                        file.path.unlink()
            elif self._spool.waiting_seconds:
                seconds = duration(self._spool.waiting_seconds)
                log.info("%s of signal are not confirmed; the next run sends them from %s", seconds, folder)

    def _flush(self) -> None:
        self._journal.flush()
        self._journal.expire()

    def _stop(self, patience: float) -> None:
        self._journaling.drain(timeout=patience)
        self.pipeline.channel.announce_if_due(math.inf)
        self._sender.close(patience)
        if not self._journaling.depth:  # or the disk hangs
            self._journal.close()


def _identity_of(source: Source, header: Header) -> str | None:
    """What is the same in a later run if that can go on with this source, or None if it cannot."""
    if source.live or source.endless:
        return hashlib.sha256(source._spec.encode(errors="replace")).hexdigest()
    if not source.files:
        return None
    digest = hashlib.sha256(pack(replace(header, delay=0.0)))
    digest.update(repr((source.first, source.length)).encode())
    for path in source.files:
        with reading(path), contextlib.suppress(FileNotFoundError):  # a header may name files that are absent
            status = path.stat()
            facts = (str(path.resolve()), status.st_size, status.st_mtime_ns)
            digest.update(repr(facts).encode(errors="replace"))
    return digest.hexdigest()
