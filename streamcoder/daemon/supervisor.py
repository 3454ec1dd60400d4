"""One of the daemon's streams: its source, reopened when it fails, and where its messages go."""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

from streamcoder.archive import Journal, warn_of_recoding
from streamcoder.block import Block
from streamcoder.codec import Body, Decoder, End, Gap, Header, Segment
from streamcoder.daemon.config import StreamConfig
from streamcoder.daemon.watch import Watch
from streamcoder.errors import DataError, StreamcoderError
from streamcoder.monitor import Event, Finding, Sparsity, Thresholds
from streamcoder.source import Source
from streamcoder.stream.channel import Channel
from streamcoder.stream.producer import segments, warm_up
from streamcoder.stream.workers import Lane, Workers
from streamcoder.views.text import describe
from streamcoder.views.web.state import PageState

DOWNTIME = "the daemon was not running"
FAILED = "the source failed"
FIRST_RETRY, LAST_RETRY = 0.5, 30.0

log = logging.getLogger(__name__)


@dataclass
class Status:
    """What the metrics report of a stream."""

    state: str = "starting"  # or running, failed, ended
    samples: int = 0
    bits: int = 0
    lag: float = 0.0
    failures: int = 0
    last_sent: float = field(default_factory=time.monotonic)
    gap_samples: Counter[str] = field(default_factory=Counter)
    events: Counter[str] = field(default_factory=Counter)
    sr: dict[tuple[int, str], float] = field(default_factory=dict)


class Supervisor:
    """`stagger`, from 0 to 1, is the phase of a replay's segments on the clock, to spread the load."""

    def __init__(
        self,
        config: StreamConfig,
        open_source: Callable[[StreamConfig], Source],
        channel: Channel,
        workers: Workers,
        journal: Journal | None,
        thresholds: Thresholds | None,
        page: PageState | None,
        stagger: float,
    ) -> None:
        self.name, self.journal, self.status = config.name, journal, Status()
        self.channel = channel
        self.source: Source | None = None
        self.lane: Lane | None = None
        self.watch: Watch | None = None
        self._config, self._workers, self._open = config, workers, open_source
        self._thresholds, self._page, self._stagger = thresholds, page, stagger
        self._decoder: Decoder | None = None
        self._silence: tuple[float, str] | None = None  # since when, and why, time has been passing uncoded
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name=f"stream {config.name}", daemon=True)

    def start(self) -> None:
        if self._page:
            self._page.add(self.name)
        self._thread.start()

    def stop(self) -> None:
        """Ask the stream to send what it holds and stop. `join` waits for that."""
        self._stop.set()
        if self.source and self.source.live:
            threading.Thread(target=self.source.close, daemon=True).start()  # a device may take a moment

    def join(self, timeout: float) -> None:
        if self._thread.is_alive():
            self._thread.join(timeout)

    def tick(self) -> None:
        if self.watch:
            self._report(self.watch.tick())

    def _run(self) -> None:
        retry = FIRST_RETRY
        while not self._stop.is_set():
            before = self.channel.end
            try:
                if not self._play():
                    break
            except Exception as error:
                retry = FIRST_RETRY if self.channel.end > before else min(2 * retry, LAST_RETRY)
                unexpected = not isinstance(error, StreamcoderError)
                log.error("%s: %s; trying again in %g s", self.name, error, retry, exc_info=unexpected)
                self.status.state = "failed"
                self.status.failures += 1
                self._silence = self._silence or (time.time(), FAILED)
                self._stop.wait(retry)
        if self.journal:
            self.journal.close()
        if not self._stop.is_set():
            self._end()

    def _play(self) -> bool:
        """Send the source from its start to its end. Returns whether to do so again."""
        config = self._config
        with self._open(config) as source:
            self.source = source
            header = self._header_for(source)
            lane = self.lane = Lane(header, self._workers, self._emit, source)
            start = self.channel.end
            try:
                position = self._mark_silence(lane, source)
                self.status.state = "running"
                if not self._stop.is_set():  # or `stop` came too early to close the source
                    for piece in segments(source, header, config.speed, self._stop, position):
                        lane.put(piece)
            finally:
                lane.drain()
            return config.loop and not source.live and self.channel.end > start

    def _mark_silence(self, lane: Lane, source: Source) -> int:
        """Put in a gap for the time that has passed uncoded. Returns the sample after it."""
        position = self.channel.end
        if not self._silence:
            return position
        (since, cause), self._silence = self._silence, None
        speed = 1 if source.live or self._config.speed == math.inf else self._config.speed
        length = max(round((time.time() - since) * source.signal.rate * speed), 1)
        lane.put(Block.missing(source.signal, position, length, cause))
        return position + length

    def _header_for(self, source: Source) -> Header:
        header = self._config.settings.header(source.signal, self.name, live=True)
        if self.channel.header:
            if not header.codes_like(self.channel.header):
                raise DataError(
                    "the source's rate, leads or scale have changed; restart the daemon to take them"
                )
            return self.channel.header
        warn_of_recoding(source, header)
        if header.signal.start_time is None:
            header = replace(header, signal=replace(header.signal, start_time=datetime.now(UTC)))
        first = 0
        if self.journal and (resumption := self.journal.resume(header)):
            header, first, self._silence = resumption.header, resumption.position, (resumption.time, DOWNTIME)
        else:
            self._silence = None
        if self._thresholds:
            self._decoder = Decoder(header, atoms=False)
            self.watch = Watch(self.name, header.signal, self._thresholds, self._page)
        journal = self.journal
        self.channel.open(
            header, first, journal.timeline if journal else "", journal.messages if journal else None
        )
        if not source.live:
            warm_up(header)
            if period := header.segment / header.signal.rate / self._config.speed:
                self._stop.wait((self._stagger * period - time.monotonic()) % period)
        return header

    def _emit(self, message: Body) -> None:
        # The journal comes first, so that no subscriber ever has what a restart would not know of.
        if self.journal:
            self.journal.append(message)
        self.channel.append(message)
        self._count(message)
        if self.watch and self._decoder:
            for block in self._decoder.decode(message):
                self._report(self.watch.feed(block))

    def _end(self) -> None:
        log.info("%s: the source has ended", self.name)
        self.channel.append(End(self.channel.end))
        self.status.state = "ended"
        if self.watch:
            self._report(self.watch.finish())

    def _count(self, message: Body) -> None:
        status = self.status
        if isinstance(message, Gap):
            status.gap_samples[message.cause] += message.length
        elif isinstance(message, Segment) and message.time and self.source:
            pace = self.source.signal.rate * (1 if self.source.live else self._config.speed)
            status.last_sent = time.monotonic()
            status.lag = max(time.time() - message.time - message.length / pace, 0)
            status.samples += message.length
            status.bits += 8 * len(message.payload)

    def _report(self, findings: list[Finding]) -> None:
        for finding in findings:
            if isinstance(finding, Sparsity):
                self.status.sr[finding.index, finding.lead] = finding.sr
            elif isinstance(finding, Event) and self.watch:
                self.status.events[finding.kind] += finding.end is None
                level = logging.WARNING if finding.end is None else logging.INFO
                log.log(level, "%s", describe(finding, self.watch.monitor.signal))
