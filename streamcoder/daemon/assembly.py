"""A stay's pipeline, journal and monitor, put together from the pools that all streams share."""

import contextlib
import threading
from collections.abc import Collection
from weakref import WeakSet

from streamcoder.archive import Journal
from streamcoder.archive.stays import LEDGER_FILE
from streamcoder.archive.timeline import journal_files
from streamcoder.daemon.config import Config
from streamcoder.daemon.findings import StreamFindings
from streamcoder.daemon.health import Status
from streamcoder.daemon.journaling import JournalConsumer
from streamcoder.daemon.ledger import Ledger
from streamcoder.daemon.monitoring import MonitorConsumer
from streamcoder.daemon.served import Parts
from streamcoder.daemon.teams import Teams
from streamcoder.formats.disk import file_name_for
from streamcoder.record import Board, Record
from streamcoder.record.database import Database
from streamcoder.record.disk import DiskDatabase
from streamcoder.record.journal import JournalSamples
from streamcoder.source import Closing
from streamcoder.stream.channel import Channel
from streamcoder.stream.pipeline import Pipeline
from streamcoder.stream.workers import Workers

JOURNAL_WRITERS = 4  # threads, so that one slow file does not hold up the other streams'


class Assembly(Closing):
    def __init__(self, config: Config, status: Status, board: Board | None) -> None:
        self._journal = config.journal
        self._stays_folder = config.stays_folder
        self._status = status
        self._board = board
        self._ledgers: dict[str, Ledger] = {}  # by stream
        self._opening = threading.Lock()  # so that no stream gets two ledgers; it guards `_monitorings` too
        self._monitorings = WeakSet[MonitorConsumer]()  # those of earlier stays too, while they work
        self._encoders = Workers(config.workers)
        self._writers = Workers(JOURNAL_WRITERS, "journal")
        self._monitors = Teams(config.workers, status.guard)

    def parts_for(
        self, config: Config, channel: Channel, stay: str, journal: Journal | None, speed: float = 1
    ) -> Parts:
        pipeline = Pipeline(channel, self._encoders, speed)
        journaling = JournalConsumer(journal, pipeline, self._writers) if journal else None
        status = self._status
        if not (config.thresholds and status.database and status.alerts):
            return Parts(stay, pipeline, journaling, None)

        samples = JournalSamples(journal.folder, channel, stay) if journal else None
        record = Record(channel.name, status.database, samples, stay)
        findings = StreamFindings(record, channel, status.alerts, self._board)
        findings.show_stay(self.ledger_of(channel.name).latest)
        if self._board:
            self._board.add(record)
        with self._opening:
            team = self._monitors.for_another_stream()
            monitoring = MonitorConsumer(config.thresholds, findings, pipeline, team)
            self._monitorings.add(monitoring)
        return Parts(stay, pipeline, journaling, monitoring)

    def is_monitoring(self, stream: str, stay: str) -> bool:
        """Whether a monitor still has samples of that stay to watch."""
        with self._opening:
            records = [monitoring.findings.record for monitoring in self._monitorings if monitoring.depth]
        return any((record.name, record.stay) == (stream, stay) for record in records)

    def ledger_of(self, stream: str) -> Ledger:
        with self._opening:
            if stream not in self._ledgers:
                folder = self._stays_folder / file_name_for(stream)
                self._ledgers[stream] = Ledger(folder, has_journal=self._journal is not None)
            return self._ledgers[stream]

    def has_stays(self, stream: str) -> bool:
        folder = self._stays_folder / file_name_for(stream)
        return (folder / LEDGER_FILE).exists() or bool(journal_files(folder))

    def end_stays_but_of(self, streams: Collection[str]) -> None:
        """Those of streams that were taken out of the configuration while the daemon was not running."""
        kept = set(map(file_name_for, streams))
        for path in self._stays_folder.glob(f"*/{LEDGER_FILE}"):
            if path.parent.name not in kept:
                Ledger(path.parent, has_journal=self._journal is not None).close()

    def findings_of_earlier_runs(self, stack: contextlib.ExitStack) -> Database | None:
        """For a daemon that has no monitor now. They stay open until `stack` is closed."""
        if self._journal is None or not self._journal.findings_file.exists():
            return None
        return stack.enter_context(DiskDatabase(self._journal.findings_file, self._journal.flush))

    def close(self) -> None:
        for pool in (self._encoders, self._writers, self._monitors):
            pool.close()


def journal_for(config: Config, stream: str) -> Journal | None:
    if config.journal is None:
        return None
    return Journal(config.journal.folder, stream, config.journal.retention)
