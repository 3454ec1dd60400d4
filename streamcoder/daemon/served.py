"""What all of a daemon's streams have in common, whether they are coded here or arrive by a link."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from streamcoder.archive import Retention
from streamcoder.daemon.journaling import JournalConsumer
from streamcoder.daemon.ledger import Ledger
from streamcoder.daemon.monitoring import Control, MonitorConsumer
from streamcoder.stream.pipeline import Pipeline

SILENT_SECONDS = 30.0  # without a segment, before a stream counts as unhealthy


class Parts(NamedTuple):
    """What the messages of one `stay` go through."""

    stay: str
    pipeline: Pipeline
    journaling: JournalConsumer | None
    monitoring: MonitorConsumer | None

    def count_on_from(self, earlier: "Parts") -> None:
        """The metrics are the stream's, whoever is on it."""
        self.pipeline.totals = earlier.pipeline.totals
        if self.monitoring and earlier.monitoring:
            self.monitoring.findings.events = earlier.monitoring.findings.events

    def close(self) -> None:
        """A monitor that is behind finishes by itself, so that no alarm is lost."""
        if self.monitoring and self.monitoring.depth:
            if self.journaling:
                self.journaling.close()
        else:
            self.pipeline.close()


class ServedStream(ABC):
    """One stream: its `ledger` of stays, and the `parts` of the stay that it is in."""

    def __init__(self, ledger: Ledger, parts: Parts) -> None:
        self.name = parts.pipeline.channel.name
        self.ledger = ledger
        self.parts = parts

    @property
    def stay(self) -> str:
        return self.parts.stay

    @property
    def pipeline(self) -> Pipeline:
        return self.parts.pipeline

    @property
    def journaling(self) -> JournalConsumer | None:
        return self.parts.journaling

    @property
    def monitoring(self) -> MonitorConsumer | None:
        return self.parts.monitoring

    @property
    def is_working(self) -> bool:
        return any(consumer.depth for consumer in self.consumers)

    @property
    def progress(self) -> tuple[int, int]:
        """The samples up to which it has been coded, and watched."""
        return self.pipeline.position, self.monitoring.position if self.monitoring else 0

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
        stay, _, journaling, monitoring = self.parts
        self.ledger.save()
        if not (journaling and retention):
            if monitoring:
                monitoring.findings.expire_in_memory()
            return
        journal = journaling.journal
        journal.retain(retention)
        journal.flush()
        # Findings go with their samples, and count towards the journal's size.
        held = journal.expire(besides=monitoring.findings.record.writer.size if monitoring else 0)
        if held:
            self.ledger.forget_expired(stay)
            if monitoring:
                monitoring.findings.expire(held, retention.max_age)

    def expect_stay(self) -> None:
        """The ledger has a new stay."""
        if monitoring := self.monitoring:
            monitoring.findings.show_stay(self.ledger.latest)

    def tell_monitor(self, control: Control) -> None:
        if self.monitoring:
            self.monitoring.put(control)

    @abstractmethod
    def stop(self, for_good: bool = False) -> None:
        """Begin to send what it holds, and to end. Only `for_good` are subscribers told that it has."""

    @abstractmethod
    def join(self, patience: float) -> None:
        """After `stop`, wait so many seconds at most until it is done."""
