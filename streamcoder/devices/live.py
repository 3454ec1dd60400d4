"""What all live sources do: report stalls, reopen with back-off, mark what never came, and keep the time."""

import logging
import math
import threading
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime

import numpy as np

from streamcoder import clocks
from streamcoder.annotation import Inbox
from streamcoder.block import Block
from streamcoder.clockmap import ClockMap
from streamcoder.devices.arrivals import Arrival, DelayTracker
from streamcoder.errors import LinkError, UsageError
from streamcoder.signal import UNKNOWN_DATE, Signal
from streamcoder.source import Piece, Source, annotated, numbered, piece_length

# In seconds.
POLL = 0.1  # the longest that a read waits, and so the time that `close` takes
STALL = 1.5  # of silence before it is reported; bursts may be this far apart
REOPEN = 10.0  # of silence before the device is opened anew
FIRST_RETRY, LAST_RETRY = 0.1, 5.0
_SAME_CLOCK = 60.0  # by which a stated start may differ from now, and still be the present
_REMINDER = 60.0  # at least, between warnings about the rate

FAR_RATE = 0.04  # off the stated one, before it is reported

log = logging.getLogger(__name__)


class LiveSource(Source):
    """A device that is open already, at `address`. A subclass calls `_begin` once it knows the signal."""

    live = True
    endless = True  # and so is reopened when it falls silent
    clock_runs_on = False  # its stamps tell what was lost between two connections too

    def __init__(self, address: str) -> None:
        self.address = address
        self._closing = threading.Event()
        self._in_use = threading.Lock()
        self._connected, self._resumed = True, False
        self._retry = FIRST_RETRY
        self._inbox = Inbox()

    @abstractmethod
    def _connect(self) -> None:
        """Open the device again, or raise LinkError."""

    @abstractmethod
    def _read(self) -> Arrival:
        """What arrives within POLL. Raises LinkError if the device is gone, and EOFError at a proper end."""

    @abstractmethod
    def _settle(self) -> Arrival:
        """The rows that were waiting for later ones, which do not come."""

    @abstractmethod
    def _disconnect(self) -> None: ...

    def _begin(self, signal: Signal, head: Iterable[Arrival]) -> None:
        """`head` is what opening the device has read."""
        self._tracker = tracker = DelayTracker(signal.rate)
        self._reported_rate, self._reported_at = signal.rate, -math.inf
        head = [arrival for arrival in head if arrival.length]
        self._backlog = [piece for arrival in head for piece in tracker.add(arrival)]
        began = tracker.time_of(0) if tracker.in_real_time else head[0].time if head else clocks.elapsed()
        self._began = began + clocks.wall_offset()
        now = datetime.fromtimestamp(self._began).astimezone()
        stated = signal.start_time or now
        if stated.date() == UNKNOWN_DATE:  # only the time of day
            stated = datetime.combine(now.date(), stated.timetz())
        if abs(stated.timestamp() - self._began) > _SAME_CLOCK:
            self.signal = signal  # a replay, or a device that keeps a time of its own
        else:
            self.signal = replace(signal, start_time=stated, _clock=ClockMap(signal.rate))

    def annotate(self, label: str, text: str = "", *, length: int = 0) -> None:
        if self._closing.is_set():
            raise UsageError("the source is closed, and takes no more annotations")
        tracker = self._tracker
        # Samples that are poured in have no present, so it goes with the next that are read.
        sample = tracker.sample_at(clocks.elapsed()) if tracker.in_real_time else 0
        self._inbox.post(sample, length, label, text)

    def close(self) -> None:
        self._closing.set()
        if self._in_use.acquire(timeout=3 * POLL):  # else the reader hangs up, once it has connected
            self._hang_up()
            self._in_use.release()

    def __iter__(self) -> Iterator[Block]:
        tracker, clock = self._tracker, self.signal._clock
        for block in annotated(numbered(self.signal, self._pieces()), self._inbox.take):
            if clock and len(block) and tracker.in_real_time:
                # A gap's own samples were never timed, but the next ones were.
                sample = block.end if block.gap and clock.knots else block.start
                clock.add(sample, tracker.time_of(sample) + clocks.wall_offset())
            elif clock and len(block) and not clock.knots:
                clock.add(0, self._began)
            if block.gap and len(block):
                seconds = len(block) / self.signal.rate
                log.warning(
                    "%s: %d missing sample(s), or %.3g s, are a gap", self.address, len(block), seconds
                )
            yield block

    def _pieces(self) -> Iterator[Piece]:
        try:
            yield from filter(piece_length, self._backlog)
            while not self._closing.is_set():
                arrival = self._await(STALL)
                if arrival is None and not self._closing.is_set():
                    yield from self._held()
                    yield np.empty((0, len(self.signal.leads)), np.int32)
                    arrival = self._recover()
                yield from self._track(arrival)
        except EOFError:
            pass
        except Exception:
            yield from self._held()
            raise
        finally:
            self.close()
        yield from self._held()

    def _track(self, arrival: Arrival | None) -> list[Piece]:
        if not (arrival and arrival.length):
            return []
        if self._resumed:  # the device's stamps and counter may have begun anew
            arrival, self._resumed = arrival._replace(unseen=1, resumed=True), False
        pieces = self._tracker.add(arrival)
        self._check_rate(arrival.time)
        return list(filter(piece_length, pieces))

    def _held(self) -> list[Piece]:
        return self._track(self._settle()) + list(filter(piece_length, self._tracker.settle()))

    def _check_rate(self, now: float) -> None:
        rate, stated = self._tracker.measured_rate, self.signal.rate
        is_news = min(abs(rate / known - 1) for known in (stated, self._reported_rate)) > FAR_RATE
        if is_news and now > self._reported_at + _REMINDER and (self.endless or self._tracker.in_real_time):
            self._reported_rate, self._reported_at = rate, now
            log.warning(
                "%s sends %.0f samples a second, not %g, so durations and heart rates are wrong; "
                "correct --rate, or check that the link is fast enough", self.address, rate, stated
            )  # fmt: skip

    def _await(self, patience: float) -> Arrival | None:
        """None if the device is silent for `patience` seconds, gone or closed."""
        deadline = clocks.elapsed() + patience
        while not self._closing.is_set():
            with self._in_use:
                if not self._connected:
                    break
                try:
                    if (arrival := self._read()).length:
                        return arrival
                    if arrival.pieces:  # it sends, but that is held back
                        deadline = clocks.elapsed() + patience
                except LinkError as error:
                    log.warning("%s; reopening it", error)
                    self._hang_up()
            if clocks.elapsed() > deadline:
                break
        return None

    def _recover(self) -> Arrival | None:
        """Wait for samples, unless the source is closed."""
        if self._connected:
            log.warning("%s has stalled; waiting for it", self.address)
        while not self._closing.is_set():
            if not self._connected:
                self._resumed = not self.clock_runs_on
                self._reconnect()
            if arrival := self._await(REOPEN):
                log.warning("%s is back", self.address)
                self._retry = FIRST_RETRY
                return arrival
            if self.endless:
                with self._in_use:
                    self._hang_up()
        return None

    def _reconnect(self) -> None:
        while not self._connected and not self._closing.wait(self._retry):
            self._retry = min(2 * self._retry, LAST_RETRY)
            with self._in_use:
                try:
                    self._connect()
                    self._connected, self._absence = True, None
                except LinkError as error:
                    if str(error) != self._absence:
                        log.info("%s", error)
                    self._absence = str(error)

    def _hang_up(self) -> None:
        if self._connected:
            self._connected = False
            self._disconnect()
