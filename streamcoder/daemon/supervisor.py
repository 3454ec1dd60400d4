"""A stream that is coded here: its source, opened again whenever it fails, and the time between as a gap.

starting -> running -> ended
    |        |   ^
    |        v   |
    +-----> failed
"""

import logging
import threading
import time
from collections.abc import Callable

from streamcoder.archive import warn_of_recoding
from streamcoder.clocks import elapsed
from streamcoder.codec import End, Gap, Header
from streamcoder.daemon.config import StreamConfig
from streamcoder.daemon.journaling import JournalConsumer, samples_since
from streamcoder.daemon.monitoring import Cue, MonitorConsumer, SourceState
from streamcoder.daemon.served import ServedStream
from streamcoder.errors import DataError, StreamcoderError
from streamcoder.guard import Backoff, LoopGuard
from streamcoder.source import Source, warn_of_left_out
from streamcoder.stream.pipeline import Pipeline
from streamcoder.stream.producer import live_header, warm_up

DOWNTIME = "the daemon was not running"
RECONFIGURED = "the stream was reconfigured"
FAILED = "the source failed"
FIRST_RETRY = 0.5  # seconds
LAST_RETRY = 5.0

log = logging.getLogger(__name__)


class Supervisor(ServedStream):
    """`stagger`, from 0 to 1, is the phase of a replay's segments on the clock, to spread the load.

    `downtime` is the cause of the gap since the journal's end.
    """

    def __init__(
        self,
        config: StreamConfig,
        open_source: Callable[[], Source],
        pipeline: Pipeline,
        journaling: JournalConsumer | None,
        monitoring: MonitorConsumer | None,
        stagger: float,
        downtime: str,
    ) -> None:
        super().__init__(pipeline, journaling, monitoring)
        self.config = config
        self._open_source = open_source
        self._stagger = stagger
        self._downtime = downtime
        self._thread: threading.Thread | None = None
        self._is_removed = False

        # Written by the stream's own thread.
        self._phase = "starting"
        self._source: Source | None = None
        self._failed_at: float | None = None
        self._failures = 0
        self._garbled_before = 0  # by sources that were opened earlier

        # Written by the ticks. A device reopens itself, so the stream's thread never learns of that.
        self._absence: str | None = None
        self._absences = 0

    @property
    def state(self) -> str:
        if self._phase == "running" and self._absence:
            return "failed"
        return self._phase

    @property
    def failures(self) -> int:
        return self._failures + self._absences

    @property
    def garbled(self) -> int:
        if self._source is None:
            return self._garbled_before
        return self._garbled_before + self._source.garbled

    @property
    def takes_annotations(self) -> bool:
        return bool(self.config.options.get("annotations", True))

    def start(self, guard: LoopGuard) -> None:
        self._thread = threading.Thread(
            target=self._run, args=[guard], name=f"stream {self.name}", daemon=True
        )
        self._thread.start()

    def tick(self) -> None:
        super().tick()
        absence = self._source._absence if self._source else None
        if absence != self._absence and self._phase == "running":
            if not self._absence:
                self._absences += 1
            self._absence = absence
            self.tell_monitor(SourceState(absence))

    def stop(self, for_good: bool = False) -> None:
        self._is_removed = for_good
        self.pipeline.stopping.set()
        source = self._source
        if source and source.live:
            # A device may take a moment, and all of them must be closed in the time that a stop has.
            threading.Thread(target=source.close, name=f"stream {self.name}", daemon=True).start()

    def join(self, patience: float) -> None:
        if self._thread:
            self._thread.join(patience)

    # The rest runs in the stream's own thread.

    def _run(self, guard: LoopGuard) -> None:
        with guard.running(f"{self.name}: the stream"):
            self.tell_monitor(Cue.BEGIN)
            self._play_until_the_end()
            self._finish()

    def _play_until_the_end(self) -> None:
        pipeline = self.pipeline
        backoff = Backoff(FIRST_RETRY, LAST_RETRY)
        logged = None
        while not pipeline.stopping.is_set():
            before = pipeline.position
            try:
                if not self._play():
                    return
            except Exception as error:
                if pipeline.position > before:  # it did work for a while
                    backoff.reset()
                    logged = None
                if logged != str(error):
                    logged = str(error)
                    is_unexpected = not isinstance(error, StreamcoderError)
                    log.error("%s: %s; trying again", self.name, error, exc_info=is_unexpected)
                self._fail(str(error))
                pipeline.stopping.wait(backoff.next_pause())

    def _finish(self) -> None:
        pipeline = self.pipeline
        if not pipeline.stopping.is_set():
            self.tell_monitor(SourceState(failure=None))
            pipeline.end()
            self._phase = "ended"
            log.info("%s: the source has ended", self.name)
        elif pipeline.channel.header:
            pipeline.flush_annotations()
            if self._is_removed:
                pipeline.emit(End(pipeline.position))
            elif self.monitoring:  # subscribers will go on with the next run, but the monitor will not
                self.monitoring.offer(End(pipeline.position))
        if self.journaling:
            self.journaling.drain()
            self.journaling.journal.close()
        if self.monitoring:
            self.monitoring.put(Cue.STOP)
            self.monitoring.drain()
        pipeline.close()

    def _fail(self, cause: str) -> None:
        self._phase = "failed"
        self._failed_at = self._failed_at or elapsed()
        self._failures += 1
        self.tell_monitor(SourceState(cause, elapsed() - self._failed_at))

    def _play(self) -> bool:
        """Send the source from its start to its end. Returns whether to do so again."""
        pipeline = self.pipeline
        with self._open_source() as source:
            self._garbled_before = self.garbled
            self._source = source
            header = live_header(
                source, self.config.settings, self.name, self.config.speed, self.config.delay
            )
            if pipeline.stopping.is_set():  # it opened too late: the journal may have another writer by now
                return False

            began = None
            if pipeline.channel.header is None:
                self.tell_monitor(header.signal)
                if not source.live:
                    began = self._await_turn(header)
                self._begin(source, header)
            elif not header.codes_like(pipeline.channel.header):
                raise DataError(
                    "the source's rate, leads or scale have changed; restart the daemon to take them"
                )
            elif self._failed_at:
                missing = samples_since(elapsed() - self._failed_at, source, self.config.speed)
                pipeline.emit(Gap(pipeline.position, max(missing, 1), FAILED))

            if self._phase != "running":
                self._phase = "running"
                self.tell_monitor(SourceState(failure=None))
            self._failed_at = None
            start = pipeline.position
            if not pipeline.stopping.is_set():  # or `stop` came too early to close the source
                pipeline.play(source, began)
            return self.config.loop and not source.live and pipeline.position > start

    def _await_turn(self, header: Header) -> float:
        """Get ready for a replay, and wait for its phase. Returns when that was: a busy start wakes late."""
        warm_up(header)
        if self.monitoring:
            self.monitoring.drain()  # until it has made its monitor
        now = time.monotonic()
        period = header.segment / header.signal.rate / self.config.speed
        if not period:
            return now
        wait = (self._stagger * period - now) % period
        self.pipeline.stopping.wait(wait)
        return now + wait

    def _begin(self, source: Source, header: Header) -> None:
        """Open the channel, where the journal left off if there is one."""
        warn_of_recoding(source, header)
        warn_of_left_out(self.name, source.left_out)
        if not self.journaling:
            self.pipeline.channel.open(header)
        elif downtime := self.journaling.resume(header, source):
            self.tell_monitor(downtime.last_stamp)
            self._mark_downtime(source, self.pipeline.position, downtime.samples)

    def _mark_downtime(self, source: Source, first: int, downtime: int) -> None:
        """As a gap, whose last part is the source's fault if that has kept this run waiting."""
        failed = 0
        if self._failed_at:
            failed = samples_since(elapsed() - self._failed_at, source, self.config.speed)
        stopped = max(downtime - max(failed, 0), 1)
        self.pipeline.emit(Gap(first, stopped, self._downtime))
        if stopped < downtime:
            self.pipeline.emit(Gap(first + stopped, downtime - stopped, FAILED))
