"""The daemon's streams as a whole: each put together from the shared pools, and exchanged by a reload."""

import time
from collections.abc import Callable, Collection, Sequence
from functools import partial

from streamcoder.archive import Journal
from streamcoder.daemon.config import Config, StreamConfig
from streamcoder.daemon.findings import StreamFindings
from streamcoder.daemon.health import Status
from streamcoder.daemon.journaling import JournalConsumer
from streamcoder.daemon.monitoring import MonitorConsumer
from streamcoder.daemon.supervisor import DOWNTIME, RECONFIGURED, Supervisor
from streamcoder.record import Board, Record
from streamcoder.record.journal import JournalSamples
from streamcoder.source import Closing, Source
from streamcoder.stream.pipeline import Pipeline
from streamcoder.stream.publisher import Publisher
from streamcoder.stream.workers import Workers

Changes = dict[str, list[str]]  # the names of the streams that were added, changed and removed

JOURNAL_WRITERS = 4  # threads, so that one slow file does not hold up the other streams'
REPLACE_SECONDS = 5.0  # for a stream to stop, before a reload goes on without it


class Streams(Closing):
    """`all` is only ever replaced as a whole, so any thread may go through it."""

    def __init__(
        self,
        config: Config,
        open_source: Callable[[StreamConfig], Source],
        publisher: Publisher,
        status: Status,
        board: Board | None,
    ) -> None:
        self._open_source = open_source
        self._publisher = publisher
        self._status = status
        self._board = board
        self._encoders = Workers(config.workers)
        self._writers = Workers(JOURNAL_WRITERS, "journal")
        self._monitors = Workers(config.workers, "monitor", yielding=True)
        self._is_stopping = False
        self.all = self._assemble_all(config, config.streams, DOWNTIME)

    def named(self, name: str) -> Supervisor | None:
        return next((stream for stream in self.all if stream.name == name), None)

    def start(self) -> None:
        for stream in self.all:
            stream.start(self._status.guard)

    def stop_all(self, patience: float) -> None:
        self._is_stopping = True
        _stop(self.all, patience)

    def adopt(self, config: Config) -> Changes:
        """Make the streams those of `config`. One whose table is as it was does not notice."""
        running = {stream.name: stream.config for stream in self.all}
        wanted = {stream.name: stream for stream in config.streams}
        added = [name for name in wanted if name not in running]
        changed = [name for name in wanted if name in running and running[name] != wanted[name]]
        removed = [name for name in self._publisher.channels.copy() if name not in wanted]
        leaving = {*changed, *removed}

        # New channels come before any stream ends, or a subscriber of all would leave. And all stop before
        # any starts, since a device may have moved to another name.
        self._publisher.open_anew(added)
        _stop([stream for stream in self.all if stream.name in leaving], REPLACE_SECONDS, for_good=removed)
        staying = [stream for stream in self.all if stream.name not in leaving]
        self.all = staying
        self._publisher.remove(removed)
        self._publisher.open_anew(changed)
        if self._board:
            self._board.remove(leaving)

        if config.thresholds:
            for stream in staying:
                stream.tell_monitor(config.thresholds)
        for stream in self._assemble_all(config, [wanted[name] for name in added + changed], RECONFIGURED):
            if not self._is_stopping:
                stream.start(self._status.guard)
            self.all = [*self.all, stream]
        return {"added": added, "changed": changed, "removed": removed}

    def close(self) -> None:
        for pool in (self._encoders, self._writers, self._monitors):
            pool.close()

    def _assemble_all(
        self, config: Config, streams: Sequence[StreamConfig], downtime: str
    ) -> list[Supervisor]:
        assembled = []
        for number, stream in enumerate(streams):
            pipeline = Pipeline(self._publisher.channels[stream.name], self._encoders, stream.speed)
            journaling = None
            if config.journal:
                journal = Journal(config.journal.folder, stream.name, config.journal.retention)
                journaling = JournalConsumer(journal, pipeline, self._writers)
            monitoring = self._monitoring(config, pipeline, journaling)
            opener = partial(self._open_source, stream)
            stagger = number / len(streams)
            assembled.append(Supervisor(stream, opener, pipeline, journaling, monitoring, stagger, downtime))
        return assembled

    def _monitoring(
        self, config: Config, pipeline: Pipeline, journaling: JournalConsumer | None
    ) -> MonitorConsumer | None:
        status = self._status
        if not (config.thresholds and status.database and status.alerts):
            return None
        channel = pipeline.channel
        samples = JournalSamples(journaling.journal.folder, channel) if journaling else None
        record = Record(channel.name, status.database, samples)
        if self._board:
            self._board.add(record)
        findings = StreamFindings(record, channel, status.alerts, self._board)
        return MonitorConsumer(config.thresholds, findings, pipeline, self._monitors, status.guard)


def _stop(streams: Sequence[Supervisor], patience: float, for_good: Collection[str] = ()) -> None:
    deadline = time.monotonic() + patience
    for stream in streams:
        stream.stop(for_good=stream.name in for_good)
    for stream in streams:
        stream.join(max(deadline - time.monotonic(), 0))
