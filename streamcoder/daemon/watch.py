"""One stream's monitor, joined to the clock and to the page."""

import threading
import time

from streamcoder.block import Block
from streamcoder.monitor import Finding, Monitor, Thresholds
from streamcoder.signal import Signal
from streamcoder.views.web.state import PageState


class Watch:
    """Any thread may call it."""

    def __init__(self, stream: str, signal: Signal, thresholds: Thresholds, page: PageState | None) -> None:
        self.monitor = Monitor(signal, stream, thresholds)
        self._page = page
        self._lock = threading.Lock()
        self._heard = time.monotonic()
        self._finished = False
        if page:
            page.add(stream, signal)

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
            if self._page:
                self._page.end(self.monitor.stream)
            return findings

    def _show(self, block: Block | None, findings: list[Finding]) -> list[Finding]:
        if self._page:
            self._page.update(self.monitor.stream, block, findings, self.monitor.heart_rate)
        return findings
