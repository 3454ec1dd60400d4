"""One of the daemon's streams: its source, opened again whenever it fails, and the time between as a gap.

starting -> running -> ended
    |        |   ^
    |        v   |
    +-----> failed
"""

import logging
import math
import threading
import time
from collections.abc import Callable

from streamcoder.archive import warn_of_recoding
from streamcoder.clockmap import Knot
from streamcoder.clocks import elapsed
from streamcoder.codec import End, Gap, Header
from streamcoder.daemon.config import Config, StreamConfig
from streamcoder.daemon.consumers import JournalConsumer, MonitorConsumer
from streamcoder.errors import DataError, StreamcoderError
from streamcoder.source import Source, warn_of_left_out
from streamcoder.stream.pipeline import Pipeline
from streamcoder.stream.producer import live_header, warm_up

DOWNTIME = "the daemon was not running"
RECONFIGURED = "the stream was reconfigured"
FAILED = "the source failed"
FIRST_RETRY, LAST_RETRY = 0.5, 5.0  # seconds

log = logging.getLogger(__name__)


class Supervisor:
    """`stagger`, from 0 to 1, is the phase of a replay's segments on the clock, to spread the load.

    `downtime` is the cause of the gap since the journal's end.
    """

    def __init__(
        self,
        config: StreamConfig,
        open_source: Callable[[], Source],
        pipeline: Pipeline,
        stagger: float,
        downtime: str,
    ) -> None:
        self.name, self.pipeline = config.name, pipeline
        self.state, self.failures = "starting", 0
        self.source: Source | None = None
        self.journaling: JournalConsumer | None = None
        self.monitoring: MonitorConsumer | None = None
        self.thread = threading.Thread(target=self._run, name=f"stream {config.name}", daemon=True)
        self.config, self._open_source, self._stagger = config, open_source, stagger
        self._downtime, self._removed = downtime, False
        self._failed_at: float | None = None
        self._absence: str | None = None
        self._garbled_before = 0  # by sources that were opened earlier

    @property
    def consumers(self) -> list[JournalConsumer | MonitorConsumer]:
        return [consumer for consumer in (self.journaling, self.monitoring) if consumer]

    @property
    def garbled(self) -> int:
        return self._garbled_before + (self.source.garbled if self.source else 0)

    def poll(self) -> None:
        """Call this several times a second."""
        for consumer in self.consumers:
            consumer.poll()
        # A device opens itself again, so its thread here never learns that it is gone.
        absence = self.source._absence if self.source else None
        if absence != self._absence and not self._failed_at and self.state != "ended":
            self.failures += not self._absence
            self._absence = absence
            self._enter("failed" if absence else "running", absence)

    def adopt(self, config: Config) -> None:
        """Take the limits and thresholds of a reloaded configuration."""
        if self.journaling and config.journal:
            self.journaling.journal.retain(config.journal.retention)
        if self.monitoring and config.thresholds:
            self.monitoring.thresholds = config.thresholds

    def keep(self) -> None:
        """Flush the journal, and delete what has expired."""
        journal = self.journaling.journal if self.journaling else None
        if journal:
            journal.flush()
        if self.monitoring:
            self.monitoring.findings.expire(journal)
        elif journal:
            journal.expire()

    def stop(self, for_good: bool = False) -> None:
        """Ask the thread to send what it holds and end. Only `for_good` are subscribers told that it has."""
        self._removed = for_good
        self.pipeline.stopping.set()
        if self.source and self.source.live:
            threading.Thread(target=self.source.close, daemon=True).start()  # a device may take a moment

    def join(self, patience: float) -> None:
        """After `stop`. From then on it leaves the page alone, where another may take its name."""
        if self.thread.is_alive():
            self.thread.join(patience)
        if self.monitoring:
            self.monitoring.page = None

    def _run(self) -> None:
        pipeline, retry, logged = self.pipeline, FIRST_RETRY, None
        if self.monitoring:
            self.monitoring.recall()
        while not pipeline.stopping.is_set():
            before = pipeline.position
            try:
                if not self._play():
                    break
            except Exception as error:
                retry = FIRST_RETRY if pipeline.position > before else min(2 * retry, LAST_RETRY)
                if retry == FIRST_RETRY or logged != (str(error), retry):
                    logged, unexpected = (str(error), retry), not isinstance(error, StreamcoderError)
                    log.error("%s: %s; trying again in %g s", self.name, *logged, exc_info=unexpected)
                self._fail(str(error))
                pipeline.stopping.wait(retry)
        if not pipeline.stopping.is_set():
            pipeline.end()
            self._enter("ended")
            log.info("%s: the source has ended", self.name)
        elif pipeline.channel.header:
            pipeline.flush_annotations()
            if self._removed:
                pipeline.emit(End(pipeline.position))
            elif self.monitoring:
                self.monitoring.offer(End(pipeline.position))
        if self.journaling:
            self.journaling.drain()
            self.journaling.journal.close()
        if self.monitoring:
            self.monitoring.end_unopened(last=True)
            self.monitoring.drain()
        pipeline.close()

    def _fail(self, cause: str) -> None:
        self._enter("failed", cause)
        self._failed_at = self._failed_at or elapsed()
        self.failures += 1
        if self.monitoring and self.pipeline.channel.header is None:
            self.monitoring.raise_unopened(elapsed() - self._failed_at, cause)

    def _enter(self, state: str, failure: str | None = None) -> None:
        self.state = state
        if self.monitoring:
            self.monitoring.show_failure(failure)

    def _play(self) -> bool:
        """Send the source from its start to its end. Returns whether to do so again."""
        pipeline = self.pipeline
        with self._open_source() as source:
            self._garbled_before, self.source = self.garbled, source
            header = live_header(source, self.config.settings, self.name, self.config.speed)
            if pipeline.stopping.is_set():  # it opened too late: the journal may have another writer by now
                return False
            began = None
            if pipeline.channel.header is None:
                began = None if source.live else self._await_turn(header)
                self._begin(source, header)
                if self.monitoring:
                    self.monitoring.end_unopened(last=False)
            elif not header.codes_like(pipeline.channel.header):
                raise DataError(
                    "the source's rate, leads or scale have changed; restart the daemon to take them"
                )
            elif self._failed_at:
                missing = self._samples_in(elapsed() - self._failed_at, source)
                pipeline.emit(Gap(pipeline.position, max(missing, 1), FAILED))
            self._enter("running")
            self._failed_at, start = None, pipeline.position
            if not pipeline.stopping.is_set():  # or `stop` came too early to close the source
                pipeline.play(source, began)
            return self.config.loop and not source.live and pipeline.position > start

    def _await_turn(self, header: Header) -> float:
        """Get ready for a replay, and wait for its phase. Returns when that was: a busy start wakes late."""
        warm_up(header)
        if self.monitoring:
            self.monitoring.prepare(header.signal)
        now, period = time.monotonic(), header.segment / header.signal.rate / self.config.speed
        wait = (self._stagger * period - now) % period if period else 0.0
        self.pipeline.stopping.wait(wait)
        return now + wait

    def _begin(self, source: Source, header: Header) -> None:
        """Open the channel, where the journal left off if there is one."""
        warn_of_recoding(source, header)
        warn_of_left_out(self.name, source.left_out)
        if not self.journaling:
            self.pipeline.channel.open(header)
            return
        journal, first, downtime = self.journaling.journal, 0, 0
        if last := journal.resume(header):
            header, first = last.header, last.position
            downtime = max(last.dated + self._samples_in(last.ago, source) - first, 1)
            if self.monitoring:
                self.monitoring.last_stamp = Knot(last.dated, time.time() - last.ago, 1 / header.signal.rate)
        self.pipeline.restore(journal.waiting_from(first))
        self.pipeline.channel.earlier_knots = journal.knots
        self.pipeline.channel.earlier_bounds = journal.bounds_from
        self.pipeline.channel.open(header, first, journal.timeline, journal.messages, downtime)
        if downtime:
            failed = self._samples_in(elapsed() - self._failed_at, source) if self._failed_at else 0
            stopped = min(max(downtime - failed, 1), downtime)
            self.pipeline.emit(Gap(first, stopped, self._downtime))
            if stopped < downtime:
                self.pipeline.emit(Gap(first + stopped, downtime - stopped, FAILED))

    def _samples_in(self, seconds: float, source: Source) -> int:
        """From so many `seconds` ago up to the first sample of `source`, which opening it may have read."""
        if source.live and source.signal._clock and (start := source.signal.start_time):
            seconds -= time.time() - start.timestamp()
        speed = 1 if source.live or self.config.speed == math.inf else self.config.speed
        return round(seconds * source.signal.rate * speed)
