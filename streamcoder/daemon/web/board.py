"""The meeting point of the threads that decode streams and those that answer browsers."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace

from streamcoder.block import Block
from streamcoder.daemon.web.history import Change, History, new_id
from streamcoder.daemon.web.tape import Tape
from streamcoder.monitor import Finding
from streamcoder.signal import Signal

MAX_STREAMS = 256


class Board:
    """The bounded recent history of every stream. Any thread may use it, and none waits for a browser."""

    def __init__(self) -> None:
        self.id = new_id()
        self._serial = 0
        self._histories: dict[str, History] = {}
        self._lock = threading.Lock()

    def add(self, stream: str, signal: Signal | None = None) -> None:
        """Show a stream before its first block."""
        blank = Tape(signal) if signal else None
        self._edit(
            stream, lambda old, change: replace(old, changed=change, tape=old.tape or blank, ended=False)
        )

    def update(
        self, stream: str, block: Block | None, findings: list[Finding], heart_rate: float | None
    ) -> None:
        """Add a decoded block, if there is one, and what the monitor found."""
        self._edit(stream, lambda old, change: old.after(change, block, findings, heart_rate))

    def end(self, stream: str) -> None:
        """Mark a stream as ended, until another block of it comes."""
        self._edit(stream, lambda old, change: replace(old.with_events_ended(change), ended=True))

    def snapshot(self) -> tuple[int, dict[str, History]]:
        """The number of the last change, and every stream as that change left it."""
        with self._lock:
            return self._serial, dict(self._histories)

    def _edit(self, stream: str, edit: Callable[[History, Change], History]) -> None:
        with self._lock:
            self._serial += 1
            change = Change(self._serial, time.monotonic())
            self._histories[stream] = edit(self._histories.get(stream) or History(stream, change), change)
            if len(self._histories) > MAX_STREAMS:
                dullest = min(self._histories.values(), key=lambda old: (not old.ended, old.changed.serial))
                del self._histories[dullest.name]
