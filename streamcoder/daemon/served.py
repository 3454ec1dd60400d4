"""What all of a daemon's streams have in common, whether they are coded here or arrive by a link."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator

from streamcoder.archive import Retention
from streamcoder.daemon.journaling import JournalConsumer
from streamcoder.daemon.monitoring import Control, MonitorConsumer
from streamcoder.stream.pipeline import Pipeline

SILENT_SECONDS = 30.0  # without a segment, before a stream counts as unhealthy


class ServedStream(ABC):
    """One stream: a pipeline, with its journal and its monitor if it has those."""

    def __init__(
        self, pipeline: Pipeline, journaling: JournalConsumer | None, monitoring: MonitorConsumer | None
    ) -> None:
        self.name = pipeline.channel.name
        self.pipeline = pipeline
        self.journaling = journaling
        self.monitoring = monitoring

    @property
    @abstractmethod
    def state(self) -> str:
        """One of "starting", "running", "failed" and "ended"."""

    @property
    @abstractmethod
    def failures(self) -> int:
        """How often its source has failed, or its link was lost."""

    @property
    def garbled(self) -> int:
        return 0

    @property
    def behind(self) -> float:
        """The age in seconds of the latest samples that were worked off, or 0 if they were up to date."""
        if self.monitoring:
            return self.monitoring.behind
        return self.pipeline.behind(self.pipeline.totals.lag)

    @property
    def takes_annotations(self) -> bool:
        return True

    @property
    def _failure(self) -> str:
        """What it means that its state is "failed"."""
        return "the source has failed"

    @property
    def consumers(self) -> list[JournalConsumer | MonitorConsumer]:
        return [consumer for consumer in (self.journaling, self.monitoring) if consumer]

    def problems(self) -> Iterator[str]:
        header = self.pipeline.channel.header
        longest = SILENT_SECONDS + (header.delay if header else 0)
        silence = time.monotonic() - self.pipeline.totals.last_sent
        if self.state == "failed":
            yield self._failure
        elif self.state != "ended" and silence > longest:
            yield f"nothing was sent for {longest:g} s"
        for consumer in self.consumers:
            if problem := consumer.problem:
                yield problem

    def tick(self) -> None:
        """Call this several times a second."""
        for consumer in self.consumers:
            consumer.tick()

    def keep(self, retention: Retention | None) -> None:
        """Flush the journal, and delete what has expired."""
        journal = None
        if self.journaling and retention:
            journal = self.journaling.journal
            journal.retain(retention)
            journal.flush()
        if self.monitoring:
            self.monitoring.findings.expire(journal)
        elif journal:
            journal.expire()

    def tell_monitor(self, control: Control) -> None:
        if self.monitoring:
            self.monitoring.put(control)

    @abstractmethod
    def stop(self, for_good: bool = False) -> None:
        """Begin to send what it holds, and to end. Only `for_good` are subscribers told that it has."""

    @abstractmethod
    def join(self, patience: float) -> None:
        """After `stop`, wait so many seconds at most until it is done."""
