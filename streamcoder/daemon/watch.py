"""One stream's monitor, joined to the clock and to the page."""

import threading
import time

from streamcoder.block import Block
from streamcoder.daemon.web import Board
from streamcoder.monitor import Finding, Monitor, Thresholds
from streamcoder.signal import Signal


class Watch:
    """Any thread may call it."""

    def __init__(self, stream: str, signal: Signal, thresholds: Thresholds, board: Board | None) -> None:
        self.monitor = Monitor(signal, stream, thresholds)
        self._board = board
        self._lock = threading.Lock()
        self._heard = time.monotonic()
        self._finished = False
        if board:
            board.add(stream, signal)

    def feed(self, block: Block) -> list[Finding]:
        with self._lock:
            findings = self._show(block, self.monitor.feed(block))
            self._heard = time.monotonic()
            return findings

    def tick(self) -> list[Finding]:
        """Call this now and then, so that silence is noticed."""
        if self._finished or not self._lock.acquire(blocking=False):  # being fed is not being silent
            return []
        try:
            findings = self.monitor.idle(time.monotonic() - self._heard)
            return self._show(None, findings) if findings else []
        finally:
            self._lock.release()

    def finish(self) -> list[Finding]:
        with self._lock:
            findings = [] if self._finished else self._show(None, self.monitor.finish())
            self._finished = True
            if self._board:
                self._board.end(self.monitor.stream)
            return findings

    def _show(self, block: Block | None, findings: list[Finding]) -> list[Finding]:
        if self._board:
            self._board.update(self.monitor.stream, block, findings, self.monitor.heart_rate)
        return findings
