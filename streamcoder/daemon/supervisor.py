"""A stream that is coded here: its source, opened again whenever it fails, and the time between as a gap.

starting -> running -> ended
    |        |   ^
    |        v   |
    +-----> failed

In any of these states it can pass on to a new stay. The source stays open. The old stay's parts are finished
as at a stop, and the new one's begin with the next samples, at sample 0.
"""

import logging
import threading
import time
from collections.abc import Callable

from streamcoder.archive import warn_of_recoding
from streamcoder.clocks import elapsed
from streamcoder.codec import End, Gap, Header
from streamcoder.daemon.config import StreamConfig
from streamcoder.daemon.journaling import samples_since
from streamcoder.daemon.ledger import Ledger
from streamcoder.daemon.monitoring import Cue, SourceState
from streamcoder.daemon.served import Parts, ServedStream
from streamcoder.daemon.turns import SourceInTurns
from streamcoder.devices.live import STALL
from streamcoder.errors import DataError, StreamcoderError
from streamcoder.guard import Backoff, LoopGuard
from streamcoder.source import Source, warn_of_left_out
from streamcoder.stream.producer import live_header, warm_up

DOWNTIME = "the daemon was not running"
RECONFIGURED = "the stream was reconfigured"
FAILED = "the source failed"
SILENT = "the device sends nothing"
MONITOR_SECONDS = 2.0  # for which a device waits while the last stay's monitor finishes
FIRST_RETRY = 0.5  # seconds
LAST_RETRY = 5.0

log = logging.getLogger(__name__)


class Supervisor(ServedStream):
    """`stagger`, from 0 to 1, is the phase of a replay's segments on the clock, to spread the load.

    `downtime` is the cause of the gap since the journal's end. `next_parts` makes those for the latest stay.
    """

    def __init__(
        self,
        config: StreamConfig,
        open_source: Callable[[], Source],
        ledger: Ledger,
        parts: Parts,
        next_parts: Callable[[], Parts],
        stagger: float,
        downtime: str,
    ) -> None:
        super().__init__(ledger, parts)
        self._next_parts = next_parts
        self._stopping = parts.pipeline.stopping  # which the pipelines of later stays share
        self._after_the_end = threading.Lock()  # for passing on to a stay, which any thread may then do
        self.config = config
        self._open_source = open_source
        self._stagger = stagger
        self._downtime = downtime
        self._thread: threading.Thread | None = None
        self._is_removed = False

        # Written by the stream's own thread.
        self._phase = "starting"
        self._source: Source | None = None
        self._header: Header | None = None  # with which the latest stay that had samples began
        self._failed_at: float | None = None
        self._awaited_since: float | None = None  # while the source is open, and a new stay has no samples
        self._is_finished = False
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
        awaited_since = self._awaited_since
        waited = 0.0 if awaited_since is None else elapsed() - awaited_since
        is_overdue = waited > STALL
        if is_overdue:  # without a signal, the monitor cannot notice that
            absence = absence or SILENT
        if (absence != self._absence or is_overdue) and self._phase == "running":
            if not self._absence:
                self._absences += 1
            self._absence = absence
            self.tell_monitor(SourceState(absence, waited))

    def expect_stay(self) -> None:
        super().expect_stay()
        if source := self._source:
            source._nudge()
        self._pass_on_if_ended()

    def stop(self, for_good: bool = False) -> None:
        self._is_removed = for_good
        self._stopping.set()
        source = self._source
        if source and source.live:
            # A device may take a moment, and all of them must be closed in the time that a stop has.
            threading.Thread(target=source.close, name=f"stream {self.name}", daemon=True).start()

    @property
    def is_working(self) -> bool:
        return bool(self._thread and self._thread.is_alive())

    def join(self, patience: float) -> None:
        if self._thread:
            self._thread.join(patience)

    # The rest runs in the stream's own thread.

    def _run(self, guard: LoopGuard) -> None:
        with guard.running(f"{self.name}: the stream"):
            self.tell_monitor(Cue.BEGIN)
            self.ledger.save()
            self._play_until_the_end()
            self._finish()
            self._is_finished = True
            self._pass_on_if_ended()

    def _play_until_the_end(self) -> None:
        backoff = Backoff(FIRST_RETRY, LAST_RETRY)
        logged = None
        while not self._stopping.is_set():
            if self._is_stay_over():
                self._pass_on()
            before = (self.stay, self.pipeline.position)
            try:
                if not self._play():
                    return
            except Exception as error:
                if (self.stay, self.pipeline.position) != before:  # it did work for a while
                    backoff.reset()
                    logged = None
                if logged != str(error):
                    logged = str(error)
                    is_unexpected = not isinstance(error, StreamcoderError)
                    log.error("%s: %s; trying again", self.name, error, exc_info=is_unexpected)
                self._fail(str(error))
                self._stopping.wait(backoff.next_pause())

    def _finish(self) -> None:
        if self._stopping.is_set():
            self._finish_parts(is_last=self._is_removed)
            return
        self.tell_monitor(SourceState(failure=None))
        self._end_parts()
        self._phase = "ended"
        log.info("%s: the source has ended", self.name)
        self._close_parts()

    def _end_parts(self) -> None:
        """A stay that came after the last sample has none, but its subscribers are told of the end."""
        if self.pipeline.channel.header is None and self._header:
            header = self._header.in_stay(self.stay)
            self.tell_monitor(header.signal)
            self.pipeline.channel.open(header)
        self.pipeline.end()

    def _finish_parts(self, is_last: bool, patience: float | None = None) -> None:
        """Unless they are the stream's last, only the monitor is told of an end, and no subscriber."""
        pipeline = self.pipeline
        if pipeline.channel.header:
            pipeline.flush_annotations()
            if is_last:
                pipeline.emit(End(pipeline.position))
            elif self.monitoring:
                self.monitoring.offer(End(pipeline.position))
        self._close_parts(patience)

    def _close_parts(self, patience: float | None = None) -> None:
        """The monitor gets so many seconds. If it needs more, it finishes by itself."""
        if self.journaling:
            self.journaling.drain()
            self.journaling.journal.close()
        if self.monitoring:
            self.monitoring.put(Cue.STOP)
            self.monitoring.drain(timeout=patience)
        self.parts.close()

    def _is_stay_over(self) -> bool:
        return self.stay != self.ledger.latest.id

    def _pass_on(self) -> None:
        self._finish_parts(is_last=False, patience=MONITOR_SECONDS)
        self._take_next_parts()
        if self._failed_at:
            self._failed_at = elapsed()

    def _take_next_parts(self) -> None:
        parts = self._next_parts()
        parts.pipeline.stopping = self._stopping
        parts.count_on_from(self.parts)
        self.parts = parts

    def _pass_on_if_ended(self) -> None:
        with self._after_the_end:
            if self._is_finished and self._is_stay_over() and not self._stopping.is_set():
                self._take_next_parts()
                self._end_parts()
                self._close_parts()

    def _fail(self, cause: str) -> None:
        self._phase = "failed"
        self._failed_at = self._failed_at or elapsed()
        self._failures += 1
        self.tell_monitor(SourceState(cause, elapsed() - self._failed_at))

    def _play(self) -> bool:
        """Send the source from its start to its end. Returns whether to do so again."""
        with self._open_source() as whole:
            self._garbled_before = self.garbled
            self._source = whole
            before = (self.stay, self.pipeline.position)
            source = SourceInTurns(whole, self._is_stay_over)
            self._play_turn(source)
            while source.has_more and not self._stopping.is_set():
                self._pass_on()
                if self._await_samples(source):
                    self._play_turn(source)
            has_played = (self.stay, self.pipeline.position) != before
            return self.config.loop and not whole.live and has_played

    def _await_samples(self, source: SourceInTurns) -> bool:
        self._awaited_since = elapsed()
        try:
            return source.await_turn()
        finally:
            self._awaited_since = None

    def _play_turn(self, source: Source) -> None:
        """Until the stay or the source is over."""
        pipeline = self.pipeline
        config = self.config
        header = live_header(source, config.settings, self.name, config.speed, config.delay)
        header = header.in_stay(self.stay)
        if self._stopping.is_set():  # it opened too late: the journal may have another writer by now
            return

        began = None
        if pipeline.channel.header is None:
            self.tell_monitor(header.signal)
            if not source.live:
                began = self._await_phase(header)
            self._begin(source, header)
        elif not header.codes_like(pipeline.channel.header):
            raise DataError("the source's rate, leads or scale have changed; restart the daemon to take them")
        elif self._failed_at:
            missing = samples_since(elapsed() - self._failed_at, source, config.speed)
            pipeline.emit(Gap(pipeline.position, max(missing, 1), FAILED))

        if self._phase != "running":
            self._phase = "running"
            self.tell_monitor(SourceState(failure=None))
        self._failed_at = None
        if not self._stopping.is_set():  # or `stop` came too early to close the source
            pipeline.play(source, began)

    def _await_phase(self, header: Header) -> float:
        """Get ready for a replay, and wait for its phase. Returns when that was: a busy start wakes late."""
        warm_up(header)
        if self.monitoring:
            self.monitoring.drain()  # until it has made its monitor
        now = time.monotonic()
        period = header.segment / header.signal.rate / self.config.speed
        if not period:
            return now
        wait = (self._stagger * period - now) % period
        self._stopping.wait(wait)
        return now + wait

    def _begin(self, source: Source, header: Header) -> None:
        """Open the channel, where the journal left off if there is one."""
        if self._header is None:
            warn_of_recoding(source, header)
            warn_of_left_out(self.name, source.left_out)
        self._header = header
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
