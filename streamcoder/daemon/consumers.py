"""The daemon's two consumers of a stream's messages. Neither's trouble reaches the stream or the other."""

import contextlib
import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from operator import methodcaller

from streamcoder.archive import Journal
from streamcoder.archive.journal import NOT_WRITTEN
from streamcoder.block import Block
from streamcoder.clockmap import Knot
from streamcoder.codec import Body, Decoder, End
from streamcoder.daemon.findings import StreamFindings
from streamcoder.errors import OutputError
from streamcoder.monitor import Event, Finding, Monitor, Sparsity, Thresholds
from streamcoder.monitor.findings import Evidence
from streamcoder.signal import Lead, Signal
from streamcoder.stream.pipeline import Consumer, Pipeline
from streamcoder.stream.workers import Workers
from streamcoder.views.text import describe
from streamcoder.views.web.history import MAX_ENDED
from streamcoder.views.web.state import PageState

JOURNAL_PATIENCE = 1.0  # seconds that subscribers wait for the disk
STUCK_SECONDS = 5.0  # in a sync or a deletion, before that is reported; a busy memory card can take two
MONITOR_PATIENCE = 30.0  # seconds
FAILURE_SECONDS = 60.0  # for which a monitor that has failed counts as unhealthy

log = logging.getLogger(__name__)


class JournalConsumer(Consumer):
    """Writes each message before the subscribers get it, unless the disk is too slow for that."""

    def __init__(self, journal: Journal, pipeline: Pipeline, writers: Workers) -> None:
        super().__init__(self._write, writers, JOURNAL_PATIENCE, NOT_WRITTEN)
        self.journal, self._pipeline, self._stuck = journal, pipeline, False
        pipeline.attach(self, write_ahead=True)

    @property
    def problem(self) -> str | None:
        return "the journal's disk does not keep up" if self._stuck else self.journal.problem

    def poll(self) -> None:
        self._pipeline.release_if_late()
        was_stuck, self._stuck = self._stuck, self.late or self.journal.busy_for > STUCK_SECONDS
        if self._stuck and not was_stuck:
            self.journal.errors += 1
            log.error("the disk of the journal in %s does not keep up; delivery goes on", self.journal.folder)
        elif was_stuck and not self._stuck:
            log.info("the journal in %s has caught up", self.journal.folder)

    def _write(self, message: Body) -> None:
        if not isinstance(message, End):
            self.journal.append(message)
        self._pipeline.release(message.end)


class MonitorConsumer(Consumer):
    """Decodes and monitors, for the log, the metrics, the page and `findings`. A failed one is made anew."""

    def __init__(
        self,
        thresholds: Thresholds,
        page: PageState | None,
        findings: StreamFindings,
        pipeline: Pipeline,
        workers: Workers,
    ) -> None:
        super().__init__(self._take, workers, MONITOR_PATIENCE, "the monitor fell behind")
        self.thresholds, self.page, self.findings = thresholds, page, findings
        self.monitor: Monitor | None = None
        self.position = self.errors = 0
        self.events = Counter[str]()
        self.sr: dict[tuple[int, str], float] = {}
        self.last_stamp: Knot | None = None  # of the run before, which dates the time between
        self._channel = pipeline.channel
        self._decoder: Decoder | None = None
        self._in_use = threading.Lock()
        self._silent_since: float | None = None
        self._unopened: tuple[Event, Signal] | None = None
        self._failed_at, self._finished = -math.inf, False
        pipeline.attach(self)

    @property
    def signal(self) -> Signal | None:
        """With its clock, once a message has come."""
        return self._decoder.signal if self._decoder else None

    @property
    def problem(self) -> str | None:
        if time.monotonic() - self._failed_at < FAILURE_SECONDS:
            return "the monitor has failed"
        return "the monitor does not keep up" if self.late else None

    def poll(self) -> None:
        """Raise `stale` after silence. A stream with queued messages is not silent."""
        if not self._channel.header or self._finished or self.depth:
            return
        self._silent_since = self._silent_since or time.monotonic()
        silence = time.monotonic() - self._silent_since
        if silence >= self.thresholds.stale and self._in_use.acquire(blocking=False):
            self._run(None, lambda monitor: monitor.idle(silence))
            self._in_use.release()

    def raise_unopened(self, seconds: float, cause: str) -> None:
        """Raise `stale` for a source that has failed to open for so long, and thus has no monitor."""
        if seconds >= self.thresholds.stale and not self._unopened:
            evidence: Evidence = {"seconds": round(seconds, 1), "cause": cause}
            clock = Signal(1, (Lead(""),), datetime.now(UTC) - timedelta(seconds=seconds))
            self._unopened = Event(self._channel.name, "stale", 0, None, 0, evidence=evidence), clock
            self._report_unopened(*self._unopened, last=False)

    def end_unopened(self, last: bool) -> None:
        if self._unopened:
            (event, clock), self._unopened = self._unopened, None
            assert clock.start_time
            seconds = (datetime.now(UTC) - clock.start_time).total_seconds()
            self._report_unopened(replace(event, end=max(round(seconds), 0)), clock, last)

    def prepare(self, signal: Signal) -> None:
        """Make the monitor now, before there are samples to wait for it."""
        with self._surviving():
            self.monitor = Monitor(signal, self._channel.name)

    def recall(self) -> None:
        """Put the events of earlier runs on the page."""
        if page := self.page:
            with contextlib.suppress(OutputError):  # which the database reports
                page.recall(self._channel.name, self.findings.earlier_events(MAX_ENDED))

    def show_failure(self, reason: str | None) -> None:
        if page := self.page:
            page.set_failure(self._channel.name, reason)

    def _take(self, message: Body) -> None:
        with self._in_use:
            if isinstance(message, End):
                if self.monitor:
                    self._run(None, Monitor.finish)
                self.findings.close()
                self._finished = True
                if page := self.page:
                    page.end(self._channel.name)
            else:
                with self._surviving():
                    self._decoder = self._decoder or self._new_decoder()
                    for block in self._decoder.decode(message):
                        self.position = block.end
                        self._run(block, methodcaller("feed", block))
            self._silent_since = time.monotonic()

    def _new_decoder(self) -> Decoder:
        assert self._channel.header
        decoder = Decoder(self._channel.header, atoms=False)
        if decoder.signal._clock and self.last_stamp:
            decoder.signal._clock.knots.append(self.last_stamp)
        return decoder

    def _run(self, block: Block | None, step: Callable[[Monitor], list[Finding]]) -> None:
        assert self._channel.header
        signal, findings, old = self.signal or self._channel.header.signal, None, self.monitor
        with self._surviving():
            self.monitor = old or Monitor(signal, self._channel.name)
            self.monitor.thresholds = self.thresholds
            findings = step(self.monitor)
        if findings is None:  # its events end with it, and the next monitor raises those that still hold
            self.monitor = None
            findings = [replace(event, end=old.position) for event in old.events] if old else []
        if not (block or findings):
            return
        heart_rate = self.monitor.heart_rate if self.monitor else None
        with self._surviving():
            last = step is Monitor.finish or self.monitor is None
            self.findings.add(signal, self.position, block, findings, heart_rate, last)
        with self._surviving():
            self._report(findings, signal)
            if page := self.page:
                page.update(self._channel.name, block, findings, heart_rate)

    def _report_unopened(self, event: Event, clock: Signal, last: bool) -> None:
        with self._in_use, self._surviving():
            self.findings.add_before_samples(event, clock, last)
            self._report([event], clock)

    def _report(self, findings: list[Finding], signal: Signal) -> None:
        for finding in findings:
            if isinstance(finding, Sparsity):
                self.sr[finding.index, finding.lead] = finding.sr
            elif isinstance(finding, Event):
                self.events[finding.kind] += finding.end is None
                level = logging.WARNING if finding.end is None else logging.INFO
                log.log(level, "%s", describe(finding, signal))

    @contextlib.contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            if time.monotonic() - self._failed_at >= FAILURE_SECONDS:
                log.exception("%s: the monitor has failed, which costs findings only", self._channel.name)
            self.errors += 1
            self._failed_at = time.monotonic()
