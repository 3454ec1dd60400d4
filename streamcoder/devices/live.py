"""What all live sources do: report stalls, reopen with back-off, mark what never came, and keep the time.

A subclass only knows how to open, read and close its device. `LiveSource` takes it through these states:

    state       event                                   what happens
    reading     samples arrive                          a `DelayTracker` passes them on, with gaps for losses
    reading     STALL seconds of silence                what is held is passed on; stalled
    reading     the link fails                          the same, but it is hung up; gone
    stalled     samples arrive                          reading
    stalled     REOPEN seconds of silence               an endless source is hung up; gone
    gone        a pause, which doubles each time        it is opened again; stalled, if that works
    any         `close`, or the proper end of a pipe    what is held is passed on, and the iteration ends

One thread iterates, and does all of this. Any other may call `annotate`, `_nudge` and `close`. The lock
`_in_use` keeps `close` from hanging up in the middle of a read.
"""

import logging
import math
import threading
from abc import abstractmethod
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from datetime import datetime

import numpy as np

from streamcoder import clocks
from streamcoder.annotation import Inbox
from streamcoder.arrays import Counts
from streamcoder.block import Block
from streamcoder.clockmap import ClockMap
from streamcoder.devices.arrivals import Arrival, DelayTracker
from streamcoder.errors import LinkError, UsageError
from streamcoder.guard import Backoff
from streamcoder.signal import UNKNOWN_DATE, Signal
from streamcoder.source import Piece, Source, annotated, numbered, piece_length
from streamcoder.spelling import spelled

# In seconds.
POLL = 0.1  # the longest that a read waits, and so the time that `close` takes
STALL = 1.5  # of silence before it is reported; bursts may be this far apart
REOPEN = 10.0  # of silence before the device is opened anew
FIRST_RETRY = 0.1  # the pause before the first attempt to open it
LAST_RETRY = 5.0  # the longest such pause
_SAME_CLOCK = 60.0  # by which a stated start may differ from now, and still be the present
_REMINDER = 60.0  # at least, between warnings about the rate

FAR_RATE = 0.04  # the share by which the rate may be off the stated one, before it is reported

log = logging.getLogger(__name__)


class LiveSource(Source):
    """A device that is open already, at `address`. A subclass calls `_begin` once it knows the signal."""

    live = True
    endless = True  # and so is reopened when it falls silent
    clock_runs_on = False  # whether its stamps also tell what was lost between two connections

    def __init__(self, address: str) -> None:
        self.address = address
        self._closing = threading.Event()
        self._is_nudged = False
        self._in_use = threading.Lock()  # held while the device is opened, read or hung up
        self._connected = True
        self._resumed = False  # whether the next arrival is the first of a new connection
        self._backoff = Backoff(FIRST_RETRY, LAST_RETRY)
        self._inbox = Inbox()

    @abstractmethod
    def _connect(self) -> None:
        """Open the device again, or raise LinkError."""

    @abstractmethod
    def _read(self) -> Arrival:
        """Return what arrives within POLL.

        Raise LinkError if the device is gone, and EOFError at a proper end. An empty piece says that the
        device has sent something, which is being held back.
        """

    @abstractmethod
    def _settle(self) -> Arrival:
        """Return the rows that were waiting for later ones, which do not come."""

    @abstractmethod
    def _disconnect(self) -> None:
        """Close the device."""

    def _begin(self, signal: Signal, head: Iterable[Arrival]) -> None:
        """Set `self.signal`, with its start time. `head` is what was read while the device was opened."""
        self._tracker = DelayTracker(signal.rate)
        self._reported_rate = signal.rate
        self._reported_at = -math.inf
        head = [arrival for arrival in head if arrival.length]
        self._backlog: list[Piece] = []
        for arrival in head:
            self._backlog += self._tracker.add(arrival)

        if self._tracker.clock.in_real_time:
            began = self._tracker.clock.time_of(0)
        elif head:
            began = head[0].time
        else:
            began = clocks.elapsed()
        self._began = began + clocks.wall_offset()  # in seconds since 1970

        now = datetime.fromtimestamp(self._began).astimezone()
        stated = signal.start_time or now
        if stated.date() == UNKNOWN_DATE:  # It states only the time of day.
            stated = datetime.combine(now.date(), stated.timetz())
        if abs(stated.timestamp() - self._began) > _SAME_CLOCK:
            self.signal = signal  # This is a replay, or a device that keeps a time of its own.
        else:
            self.signal = replace(signal, start_time=stated).with_clock(ClockMap(signal.rate))

    def annotate(self, label: str, text: str = "", *, length: int = 0) -> None:
        if self._closing.is_set():
            raise UsageError("the source is closed, and takes no more annotations")
        # Samples that are poured in have no present, so it goes with the next that are read.
        sample = 0
        if self._tracker.clock.in_real_time:
            sample = self._tracker.clock.sample_at(clocks.elapsed())
        self._inbox.post(sample, length, label, text)

    def _nudge(self) -> None:
        self._is_nudged = True

    def close(self) -> None:
        self._closing.set()
        # If the lock stays taken, the reader is connecting. It hangs up by itself once that is over.
        if self._in_use.acquire(timeout=3 * POLL):
            self._hang_up()
            self._in_use.release()

    def __iter__(self) -> Iterator[Block]:
        for block in annotated(numbered(self.signal, self._pieces()), self._inbox.take):
            if self.signal.is_stamped and len(block):
                self._stamp(block)
            if block.gap and len(block):
                seconds = len(block) / self.signal.rate
                log.warning(
                    "%s: %d missing sample(s), or %.3g s, are a gap", self.address, len(block), seconds
                )
            yield block

    def _stamp(self, block: Block) -> None:
        """Tell the signal when `block` was taken, on the wall clock."""
        device_clock = self._tracker.clock
        is_first = not self.signal.knots
        if device_clock.in_real_time:
            sample = block.start
            if block.gap and not is_first:
                sample = block.end  # A gap's own samples were never timed, but the next ones were.
            self.signal.stamp(sample, device_clock.time_of(sample) + clocks.wall_offset())
        elif is_first:
            self.signal.stamp(0, self._began)

    def _pieces(self) -> Iterator[Piece]:
        """Yield all samples and gaps. Those that are held back come out too, however the source ends."""
        try:
            yield from filter(piece_length, self._backlog)
            while not self._closing.is_set():
                arrival = self._await(STALL)
                if arrival is None and not self._closing.is_set():
                    yield from self._held()
                    # An empty block makes those downstream send what they have buffered.
                    yield self._no_samples
                    arrival = yield from self._recover()
                yield from self._track(arrival)
        except EOFError:
            pass
        except Exception:
            yield from self._held()
            raise
        finally:
            self.close()
        yield from self._held()

    @property
    def _no_samples(self) -> Counts:
        return np.empty((0, len(self.signal.leads)), np.int32)

    def _track(self, arrival: Arrival | None) -> list[Piece]:
        """Give `arrival` to the tracker, and return the pieces that it passes on."""
        if arrival is None or not arrival.length:
            return []
        if self._resumed:  # The device's stamps and counter may have begun anew.
            arrival = arrival._replace(loss_multiple=1, resumed=True)
            self._resumed = False
        pieces = self._tracker.add(arrival)
        self._check_rate(arrival.time)
        return list(filter(piece_length, pieces))

    def _held(self) -> list[Piece]:
        """Return all that is held back, first by the subclass and then by the tracker."""
        pieces = self._track(self._settle())
        pieces += filter(piece_length, self._tracker.settle())
        return pieces

    def _check_rate(self, now: float) -> None:
        """Warn if samples come at a rate that is far from the stated one, and from the last one reported."""
        rate = self._tracker.clock.measured_rate
        stated = self.signal.rate
        is_wrong = abs(rate / stated - 1) > FAR_RATE
        is_news = abs(rate / self._reported_rate - 1) > FAR_RATE
        is_due = now > self._reported_at + _REMINDER
        if not (is_wrong and is_news and is_due):
            return
        if not self.endless and not self._tracker.clock.in_real_time:
            return  # A recording may be piped in at any speed.
        self._reported_rate = rate
        self._reported_at = now
        log.warning(
            "%s sends %.0f samples a second, not %g, so durations and heart rates are wrong; "
            "correct %s, or check that the link is fast enough",
            self.address,
            rate,
            stated,
            spelled("--rate"),
        )

    def _await(self, patience: float) -> Arrival | None:
        """Return the next samples, or None if the device is silent for `patience` seconds, gone or closed."""
        deadline = clocks.elapsed() + patience
        while not self._closing.is_set():
            with self._in_use:
                if not self._connected:
                    break
                try:
                    arrival = self._read()
                    if arrival.length:
                        return arrival
                    if arrival.pieces:  # It sends, but that is held back.
                        deadline = clocks.elapsed() + patience
                except LinkError as error:
                    log.warning("%s; reopening it", error)
                    self._hang_up()
            if clocks.elapsed() > deadline:
                break
        return None

    def _recover(self) -> Generator[Piece, None, Arrival | None]:
        """Wait for samples, reopening the device as often as needed. Return None if the source is closed."""
        if self._connected:
            log.warning("%s has stalled; waiting for it", self.address)
        reopen_at = clocks.elapsed() + REOPEN
        while not self._closing.is_set():
            if self._is_nudged:
                self._is_nudged = False
                yield self._no_samples
            if not self._connected:
                self._resumed = not self.clock_runs_on
                self._reconnect()
                reopen_at = clocks.elapsed() + REOPEN
                continue
            arrival = self._await(min(STALL, REOPEN))
            if arrival is not None:
                log.warning("%s is back", self.address)
                self._backoff.reset()
                return arrival
            if self.endless and clocks.elapsed() > reopen_at:
                with self._in_use:
                    self._hang_up()
        return None

    def _reconnect(self) -> None:
        """Try once to open the device, after a pause that is longer each time."""
        if self._closing.wait(self._backoff.next_pause()):
            return
        with self._in_use:
            try:
                self._connect()
                self._connected = True
                self._absence = None
            except LinkError as error:
                if str(error) != self._absence:  # Each reason is logged once.
                    log.info("%s", error)
                self._absence = str(error)

    def _hang_up(self) -> None:
        """Close the device if it is open. The caller holds `_in_use`."""
        if self._connected:
            self._connected = False
            self._disconnect()
