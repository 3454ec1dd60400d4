"""The consumer that writes a stream's messages to its journal."""

import logging

from streamcoder.archive import Journal
from streamcoder.archive.journal import NOT_WRITTEN
from streamcoder.codec import Body, End
from streamcoder.stream.pipeline import Consumer, Pipeline
from streamcoder.stream.workers import Workers

JOURNAL_PATIENCE = 1.0  # seconds that subscribers wait for the disk
STUCK_SECONDS = 5.0  # in a sync or a deletion, before that is reported; a busy memory card can take two

log = logging.getLogger(__name__)


class JournalConsumer(Consumer[Body]):
    """Writes each message before the subscribers get it, unless the disk is too slow for that."""

    def __init__(self, journal: Journal, pipeline: Pipeline, writers: Workers) -> None:
        super().__init__(self._write, writers, JOURNAL_PATIENCE, NOT_WRITTEN)
        self.journal = journal
        self._pipeline = pipeline
        self._is_stuck = False
        self._stalls = 0
        pipeline.attach(self, write_ahead=True)

    @property
    def errors(self) -> int:
        return self.journal.errors + self._stalls

    @property
    def problem(self) -> str | None:
        if self._is_stuck:
            return "the journal's disk does not keep up"
        return self.journal.problem

    def tick(self) -> None:
        """This looks at the queue from outside, since a tick within it would wait for the same disk."""
        self._pipeline.release_if_late()
        was_stuck = self._is_stuck
        self._is_stuck = self.late or self.journal.busy_for > STUCK_SECONDS
        if self._is_stuck and not was_stuck:
            self._stalls += 1
            log.error("the disk of the journal in %s does not keep up; delivery goes on", self.journal.folder)
        elif was_stuck and not self._is_stuck:
            log.info("the journal in %s has caught up", self.journal.folder)

    def _write(self, message: Body) -> None:
        if not isinstance(message, End):
            self.journal.append(message)
        self._pipeline.release(message.end)
