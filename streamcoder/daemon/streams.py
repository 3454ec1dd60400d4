"""The daemon's streams as a whole: those that it codes, which a reload exchanges, and those that are relayed.

One thread, `changes`, adds, replaces and removes them. The dictionaries are only ever replaced as a whole or
changed by one key, so any thread may take `all` or look one up.
"""

import time
from collections.abc import Callable, Collection, Sequence
from functools import partial

from streamcoder.archive import Journal
from streamcoder.daemon.assembly import Assembly, journal_for
from streamcoder.daemon.config import Config, StreamConfig
from streamcoder.daemon.health import Status
from streamcoder.daemon.relayed import RelayedStream
from streamcoder.daemon.served import Parts, ServedStream
from streamcoder.daemon.spool import Spool
from streamcoder.daemon.supervisor import DOWNTIME, RECONFIGURED, Supervisor
from streamcoder.record import Board
from streamcoder.source import Closing, Source
from streamcoder.stream.channel import Channel
from streamcoder.stream.publisher import Publisher

Changes = dict[str, list[str]]  # the names of the streams that were added, changed and removed

REPLACE_SECONDS = 5.0  # for a stream to stop, before the daemon goes on without it
LONGEST_STOP = 20.0  # seconds for all of them, however they progress
LOOK_SECONDS = 0.02  # between looks at that progress


class Streams(Closing):
    def __init__(
        self,
        config: Config,
        open_source: Callable[[StreamConfig], Source],
        publisher: Publisher,
        status: Status,
        board: Board | None,
    ) -> None:
        self.config = config
        self.assembly = Assembly(config, status, board)
        self.relayed: dict[str, RelayedStream] = {}
        self.spools: dict[str, Spool] = {}  # if the daemon is a gateway
        self.is_stopping = False
        self._open_source = open_source
        self._publisher = publisher
        self._status = status
        self._board = board
        self._coded = self._assemble(config.streams, DOWNTIME)

    @property
    def all(self) -> list[ServedStream]:
        return [*self._coded.values(), *self.relayed.copy().values()]

    def named(self, name: str) -> ServedStream | None:
        return self._coded.get(name) or self.relayed.get(name)

    def start(self) -> None:
        for stream in self._coded.values():
            stream.start(self._status.guard)

    def stop_all(self, patience: float, on_progress: Callable[[], None]) -> None:
        """Wait while they work off what they hold, but only `patience` seconds without any progress."""
        self.is_stopping = True
        streams = self.all
        for stream in streams:
            stream.stop()
        _wait_while_working(streams, patience, on_progress)
        for stream in streams:
            stream.join(0)

    def adopt(self, config: Config) -> Changes:
        """Make the coded streams those of `config`. One whose table is as it was does not notice."""
        self.config = config
        running = self._coded
        wanted = {stream.name: stream for stream in config.streams}
        added = [name for name in wanted if name not in running]
        changed = [name for name in wanted if name in running and running[name].config != wanted[name]]
        published = self._publisher.channels.copy()
        removed = [name for name in published if name not in wanted and name not in self.relayed]
        leaving = {*changed, *removed}

        # New channels come before any stream ends, or a subscriber of all would leave. And all stop before
        # any starts, since a device may have moved to another name.
        self._publisher.open_anew(added)
        stop([running[name] for name in running if name in leaving], REPLACE_SECONDS, for_good=removed)
        self._coded = {name: stream for name, stream in running.items() if name not in leaving}
        self.withdraw(removed)
        for name in removed:
            self.assembly.ledger_of(name).close()
        self._publisher.open_anew(changed)

        if config.thresholds:
            for stream in self.all:
                stream.tell_monitor(config.thresholds)
        starting = [wanted[name] for name in added + changed]
        for name, new in self._assemble(starting, RECONFIGURED, added).items():
            if not self.is_stopping:
                new.start(self._status.guard)
            self._coded = self._coded | {name: new}
        return {"added": added, "changed": changed, "removed": removed}

    def withdraw(self, names: Sequence[str]) -> None:
        """Take streams that have stopped off the page, and offer them to no more subscribers."""
        self._publisher.remove(names)
        if self._board:
            self._board.remove(names)
        for name in names:
            self.spools.pop(name, None)  # its sender has it until all is delivered

    def parts_for(self, channel: Channel, stay: str, journal: Journal | None, speed: float = 1) -> Parts:
        """If the daemon is a gateway, what goes through them is sent to its hub."""
        parts = self.assembly.parts_for(self.config, channel, stay, journal, speed)
        sender = self._status.sender
        if sender and journal:
            spool = Spool(journal, channel, stay, self.assembly.ledger_of(channel.name).subject_of)
            self.spools[channel.name] = spool
            sender.add(spool)
        return parts

    def close(self) -> None:
        self.assembly.close()

    def _assemble(
        self, streams: Sequence[StreamConfig], downtime: str, added: Collection[str] = ()
    ) -> dict[str, Supervisor]:
        assembled = {}
        for number, stream in enumerate(streams):
            ledger = self.assembly.ledger_of(stream.name)
            ledger.follow_source(stream.source, is_added=stream.name in added)
            opener = partial(self._open_source, stream)
            next_parts = partial(self._parts_for_next_stay, stream)
            stagger = number / len(streams)
            parts = self._coding_parts(stream)
            assembled[stream.name] = Supervisor(stream, opener, ledger, parts, next_parts, stagger, downtime)
        return assembled

    def _coding_parts(self, stream: StreamConfig) -> Parts:
        channel = self._publisher.channels[stream.name]
        stay = self.assembly.ledger_of(stream.name).latest.id
        return self.parts_for(channel, stay, journal_for(self.config, stream.name), stream.speed)

    def _parts_for_next_stay(self, stream: StreamConfig) -> Parts:
        """The stream's own thread calls this."""
        self._publisher.open_anew([stream.name])
        return self._coding_parts(stream)


def stop(streams: Sequence[ServedStream], patience: float, for_good: Collection[str] = ()) -> None:
    deadline = time.monotonic() + patience
    for stream in streams:
        stream.stop(for_good=stream.name in for_good)
    for stream in streams:
        stream.join(max(deadline - time.monotonic(), 0))


def _wait_while_working(
    streams: Sequence[ServedStream], patience: float, on_progress: Callable[[], None]
) -> None:
    """Nothing makes up for it later if the last samples of a busy ward are left uncoded or unwatched."""
    began = time.monotonic()
    moved_at = began
    progress = None
    while working := [stream for stream in streams if stream.is_working]:
        now = time.monotonic()
        earlier = progress
        progress = [stream.progress for stream in working]
        if progress != earlier:
            moved_at = now
            on_progress()
        if now > moved_at + patience or now > began + LONGEST_STOP:
            return
        time.sleep(LOOK_SECONDS)
