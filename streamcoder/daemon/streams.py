"""The daemon's streams as a whole: those that it codes, which a reload exchanges, and those that are relayed.

One thread, `changes`, adds, replaces and removes them. The dictionaries are only ever replaced as a whole or
changed by one key, so any thread may take `all` or look one up.
"""

import time
from collections.abc import Callable, Collection, Sequence
from functools import partial

from streamcoder.daemon.assembly import Assembly, journal_for
from streamcoder.daemon.config import Config, StreamConfig
from streamcoder.daemon.health import Status
from streamcoder.daemon.relayed import RelayedStream
from streamcoder.daemon.served import ServedStream
from streamcoder.daemon.spool import Spool
from streamcoder.daemon.supervisor import DOWNTIME, RECONFIGURED, Supervisor
from streamcoder.record import Board
from streamcoder.source import Closing, Source
from streamcoder.stream.publisher import Publisher

Changes = dict[str, list[str]]  # the names of the streams that were added, changed and removed

REPLACE_SECONDS = 5.0  # for a stream to stop, before the daemon goes on without it


class Streams(Closing):
    def __init__(
        self,
        config: Config,
        open_source: Callable[[StreamConfig], Source],
        publisher: Publisher,
        status: Status,
        board: Board | None,
    ) -> None:
        self.assembly = Assembly(config.workers, status, board)
        self.relayed: dict[str, RelayedStream] = {}
        self.spools: dict[str, Spool] = {}  # if the daemon is a gateway
        self.is_stopping = False
        self._open_source = open_source
        self._publisher = publisher
        self._status = status
        self._board = board
        self._coded = self._assemble(config, config.streams, DOWNTIME)

    @property
    def all(self) -> list[ServedStream]:
        return [*self._coded.values(), *self.relayed.copy().values()]

    def named(self, name: str) -> ServedStream | None:
        return self._coded.get(name) or self.relayed.get(name)

    def start(self) -> None:
        for stream in self._coded.values():
            stream.start(self._status.guard)

    def stop_all(self, patience: float) -> None:
        self.is_stopping = True
        stop(self.all, patience)

    def adopt(self, config: Config) -> Changes:
        """Make the coded streams those of `config`. One whose table is as it was does not notice."""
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
        self._publisher.open_anew(changed)

        if config.thresholds:
            for stream in self.all:
                stream.tell_monitor(config.thresholds)
        for name, new in self._assemble(
            config, [wanted[name] for name in added + changed], RECONFIGURED
        ).items():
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

    def send_on(self, member: ServedStream) -> None:
        """If the daemon is a gateway, send the stream to its hub. Call it before the stream has messages."""
        sender = self._status.sender
        if sender and member.journaling:
            spool = Spool(member.journaling.journal, member.pipeline.channel)
            self.spools[member.name] = spool
            sender.add(spool)

    def close(self) -> None:
        self.assembly.close()

    def _assemble(
        self, config: Config, streams: Sequence[StreamConfig], downtime: str
    ) -> dict[str, Supervisor]:
        assembled = {}
        for number, stream in enumerate(streams):
            channel = self._publisher.channels[stream.name]
            parts = self.assembly.parts_for(config, channel, journal_for(config, stream.name), stream.speed)
            opener = partial(self._open_source, stream)
            stagger = number / len(streams)
            assembled[stream.name] = Supervisor(stream, opener, *parts, stagger, downtime)
            self.send_on(assembled[stream.name])
        return assembled


def stop(streams: Sequence[ServedStream], patience: float, for_good: Collection[str] = ()) -> None:
    deadline = time.monotonic() + patience
    for stream in streams:
        stream.stop(for_good=stream.name in for_good)
    for stream in streams:
        stream.join(max(deadline - time.monotonic(), 0))
