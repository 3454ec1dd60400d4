"""What all live sources do: report stalls, reopen with back-off, and turn missing time into gaps."""

import logging
import math
import threading
import time
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from streamcoder.arrays import Counts, Floats
from streamcoder.block import Block
from streamcoder.errors import LinkError
from streamcoder.formats.stamps import GapFinder, Pace, with_gaps
from streamcoder.source import Dropout, Piece, Source, numbered

# In seconds.
POLL = 0.1  # the longest that a read waits, and so the time that `close` takes
STALL = 1.5  # of silence before it is reported; bursts may be this far apart
CATCH_UP = 0.3  # for a backlog to arrive after a stall, before the rest counts as missing
REOPEN = 10.0  # of silence before the device is opened anew
FIRST_RETRY, LAST_RETRY = 0.1, 5.0
MAX_GAP = 3600.0  # by which a stamp may go forward; more is a clock that was set

log = logging.getLogger(__name__)


class LiveSource(Source):
    """A device that is open already, at `address`. `_backlog` is what opening it has read."""

    live = True
    endless = True  # and so is reopened when it falls silent

    def __init__(self, address: str) -> None:
        self.address = address
        self._backlog: list[Piece] = []
        self._closing = threading.Event()
        self._in_use = threading.Lock()
        self._connected = True
        self._retry = FIRST_RETRY

    @abstractmethod
    def _connect(self) -> None:
        """Open the device again, or raise LinkError."""

    @abstractmethod
    def _read(self) -> list[Piece]:
        """What arrives within POLL. Raises LinkError if the device is gone, and EOFError at a proper end."""

    @abstractmethod
    def _disconnect(self) -> None: ...

    def _tells_gaps(self) -> bool:
        """Whether the samples' own stamps tell what a stall has lost."""
        return False

    def close(self) -> None:
        self._closing.set()
        if self._in_use.acquire(timeout=3 * POLL):  # else the reader hangs up, once it has connected
            self._hang_up()
            self._in_use.release()

    def __iter__(self) -> Iterator[Block]:
        return numbered(self.signal, self._pieces())

    def _pieces(self) -> Iterator[Piece]:
        try:
            yield from filter(piece_length, self._backlog)
            while not self._closing.is_set():
                quiet_since = time.monotonic()
                pieces = self._await(STALL)
                if not pieces and not self._closing.is_set():
                    yield np.empty((0, len(self.signal.leads)), np.int32)
                    pieces = self._recover(quiet_since)
                yield from pieces
        except EOFError:
            return
        finally:
            self.close()

    def _await(self, patience: float) -> list[Piece]:
        """The next pieces, or none if the device is silent for `patience` seconds, gone or closed."""
        deadline = time.monotonic() + patience
        while not self._closing.is_set():
            with self._in_use:
                if not self._connected:
                    break
                try:
                    if pieces := [piece for piece in self._read() if piece_length(piece)]:
                        return pieces
                except LinkError as error:
                    log.warning("%s; reopening it", error)
                    self._hang_up()
            if time.monotonic() > deadline:
                break
        return []

    def _recover(self, quiet_since: float) -> list[Piece]:
        """Wait for samples, and put a gap before them for the time that they do not make up."""
        if self._connected:
            log.warning("%s has stalled; waiting for it", self.address)
        pieces: list[Piece] = []
        lost = False
        while not pieces and not self._closing.is_set():
            if not self._connected:
                lost = True
                self._reconnect()
            pieces = self._await(REOPEN)
            if not pieces and self.endless:
                with self._in_use:
                    self._hang_up()
        self._retry = FIRST_RETRY
        if not pieces or (self._tells_gaps() and not lost):
            return pieces
        missing = self._catch_up(pieces, quiet_since)
        if missing < (1 if lost else self.signal.rate * STALL / 2):
            log.warning("%s is back, with nothing missing", self.address)
            return pieces
        log.warning("%s is back; %.1f s are missing", self.address, missing / self.signal.rate)
        return [Dropout(missing, "the source was lost" if lost else "the source stalled"), *pieces]

    def _catch_up(self, pieces: list[Piece], quiet_since: float) -> int:
        """Add what follows at once to `pieces`, and return how many samples are still owed."""
        arrived = sum(map(piece_length, pieces))
        least = math.inf
        deadline = time.monotonic() + CATCH_UP
        while True:
            owed = (time.monotonic() - quiet_since) * self.signal.rate - arrived
            if owed < least - CATCH_UP * self.signal.rate:  # a backlog is still pouring in
                deadline = time.monotonic() + CATCH_UP
            least = min(least, owed)
            if least <= 0 or time.monotonic() > deadline:
                return round(least)
            try:
                more = self._await(deadline - time.monotonic())
            except EOFError:  # it comes again at the next read
                more = []
            if not more:
                return round(least)
            pieces += more
            arrived += sum(map(piece_length, more))

    def _reconnect(self) -> None:
        said = ""
        while not self._connected and not self._closing.wait(self._retry):
            self._retry = min(2 * self._retry, LAST_RETRY)
            with self._in_use:
                try:
                    self._connect()
                    self._connected = True
                except LinkError as error:
                    if str(error) != said:
                        log.info("%s", said := str(error))

    def _hang_up(self) -> None:
        if self._connected:
            self._connected = False
            self._disconnect()


def piece_length(piece: Piece) -> int:
    return piece.length if isinstance(piece, Dropout) else len(piece)


class StampedRows:
    """Turns the rows of device `address` into pieces as they arrive, going by their stamps or counter."""

    def __init__(self, address: str, pace: Pace, cause: str) -> None:
        self._address, self._cause, self.pace = address, cause, pace
        self.restart()

    def restart(self) -> None:
        """Forget the device's clock."""
        self._finder = GapFinder(self.pace)
        self._held: list[Counts] = []

    def pieces(self, stamps: Floats, counts: Counts, rate: float) -> list[Piece]:
        """What these rows settle. Call it without any when the device is silent or gone."""
        period, resets = self.pace.period, self._finder.resets
        settled, found = self._finder.take(stamps, counts.astype(float))
        counts, *self._held = np.split(np.concatenate([*self._held, counts]), [settled])
        breaks = [at for at in found if at.missing / period < MAX_GAP * rate]
        # A counter that goes back only wraps later than its first rows showed.
        if len(breaks) < len(found) or (self._finder.resets > resets and not self.pace.counts):
            log.warning("%s: its clock jumps; the samples are joined there", self._address)
        if repeated := sum(at.repeated for at in breaks):
            log.warning("%s: %d repeated sample(s) are dropped", self._address, repeated)
        if missing := sum(round(at.missing / period) for at in breaks):
            log.warning("%s: %d missing sample(s) are a gap", self._address, missing)
        return list(with_gaps(counts, breaks, period, self._cause))
