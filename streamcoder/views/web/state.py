"""The meeting point of the threads that decode streams and those that answer browsers."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace

from streamcoder.block import Block
from streamcoder.monitor import Finding
from streamcoder.signal import Signal
from streamcoder.views.web.buffer import SampleBuffer
from streamcoder.views.web.history import History, Revision, new_id

MAX_STREAMS = 256


class PageState:
    """The bounded recent history of every stream. Any thread may use it, and none waits for a browser."""

    def __init__(self) -> None:
        self.id = new_id()
        self._serial = 0
        self._histories: dict[str, History] = {}
        self._lock = threading.Lock()

    def add(self, stream: str, signal: Signal | None = None) -> None:
        """Show a stream before its first block."""
        blank = SampleBuffer(signal) if signal else None
        self._edit(
            stream,
            lambda old, revision: replace(old, changed=revision, buffer=old.buffer or blank, ended=False),
        )

    def update(
        self, stream: str, block: Block | None, findings: list[Finding], heart_rate: float | None
    ) -> None:
        """Add a decoded block, if there is one, and what the monitor found."""
        self._edit(stream, lambda old, revision: old.after(revision, block, findings, heart_rate))

    def end(self, stream: str) -> None:
        """Mark a stream as ended, until another block of it comes."""
        self._edit(stream, lambda old, revision: replace(old.with_events_ended(revision), ended=True))

    def snapshot(self) -> tuple[int, dict[str, History]]:
        """The number of the last revision, and every stream as that revision left it."""
        with self._lock:
            return self._serial, dict(self._histories)

    def _edit(self, stream: str, edit: Callable[[History, Revision], History]) -> None:
        with self._lock:
            self._serial += 1
            revision = Revision(self._serial, time.monotonic())
            self._histories[stream] = edit(self._histories.get(stream) or History(stream, revision), revision)
            if len(self._histories) > MAX_STREAMS:
                dullest = min(self._histories.values(), key=lambda old: (not old.ended, old.changed.serial))
                del self._histories[dullest.name]
