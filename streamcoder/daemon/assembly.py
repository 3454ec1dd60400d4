"""A stream's pipeline, journal and monitor, put together from the pools that all streams share."""

from typing import NamedTuple

from streamcoder.archive import Journal
from streamcoder.daemon.config import Config
from streamcoder.daemon.findings import StreamFindings
from streamcoder.daemon.health import Status
from streamcoder.daemon.journaling import JournalConsumer
from streamcoder.daemon.monitoring import MonitorConsumer
from streamcoder.record import Board, Record
from streamcoder.record.journal import JournalSamples
from streamcoder.source import Closing
from streamcoder.stream.channel import Channel
from streamcoder.stream.pipeline import Pipeline
from streamcoder.stream.workers import Workers

JOURNAL_WRITERS = 4  # threads, so that one slow file does not hold up the other streams'


class Parts(NamedTuple):
    pipeline: Pipeline
    journaling: JournalConsumer | None
    monitoring: MonitorConsumer | None


class Assembly(Closing):
    def __init__(self, workers: int | None, status: Status, board: Board | None) -> None:
        self._status = status
        self._board = board
        self._encoders = Workers(workers)
        self._writers = Workers(JOURNAL_WRITERS, "journal")
        self._monitors = Workers(workers, "monitor", yielding=True)

    def parts_for(self, config: Config, channel: Channel, journal: Journal | None, speed: float = 1) -> Parts:
        pipeline = Pipeline(channel, self._encoders, speed)
        journaling = JournalConsumer(journal, pipeline, self._writers) if journal else None
        status = self._status
        if not (config.thresholds and status.database and status.alerts):
            return Parts(pipeline, journaling, None)

        samples = JournalSamples(journal.folder, channel) if journal else None
        record = Record(channel.name, status.database, samples)
        if self._board:
            self._board.add(record)
        findings = StreamFindings(record, channel, status.alerts, self._board)
        monitoring = MonitorConsumer(config.thresholds, findings, pipeline, self._monitors, status.guard)
        return Parts(pipeline, journaling, monitoring)

    def close(self) -> None:
        for pool in (self._encoders, self._writers, self._monitors):
            pool.close()


def journal_for(config: Config, stream: str) -> Journal | None:
    if config.journal is None:
        return None
    return Journal(config.journal.folder, stream, config.journal.retention)
