"""The meeting point of the threads that decode streams and those that answer browsers."""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import datetime

from streamcoder.block import Block
from streamcoder.monitor import Finding
from streamcoder.store.reading import StoredEvent, event_of
from streamcoder.store.writing import unix_time
from streamcoder.stream.protocol import MAX_STREAMS
from streamcoder.views.clock import localised
from streamcoder.views.review import Review
from streamcoder.views.web.history import Episode, History, Revision, new_id

MEMORY_BYTES = 4 * 10**9  # for all streams, which share it equally
STREAM_BYTES = 20 * 10**6  # at most: ten minutes of ten leads at 360 Hz, and as much again for strips


class PageState:
    """The bounded recent history of every stream. Any thread may use it, and none waits for a browser."""

    def __init__(self) -> None:
        self.id = new_id()
        self.asked = threading.Event()  # for a trace
        self._serial = 0
        self._histories: dict[str, History] = {}
        self._room = STREAM_BYTES
        self._lock = threading.Lock()

    def add(self, stream: str, review: Review | None = None) -> None:
        """Show a stream, even before its first block. With a `review`, the page scrolls back through that."""
        self._edit(stream, lambda old, revision: replace(old, changed=revision, review=review))

    def remove(self, streams: Iterable[str]) -> None:
        with self._lock:
            for stream in streams:
                self._histories.pop(stream, None)

    def set_failure(self, stream: str, reason: str | None) -> None:
        self._edit(stream, lambda old, revision: replace(old, changed=revision, failure=reason))

    def recall(self, stream: str, events: Iterable[StoredEvent]) -> None:
        """List the events of earlier runs before any others."""
        episodes = []
        for stored, timeline, rate in events:
            began = datetime.fromisoformat(stored["time"]) if stored["time"] else None
            age = max(time.time() - (unix_time(stored["time"]) or 0), 0)
            episodes.append(
                Episode(
                    event_of(stored),
                    timeline,
                    rate,
                    time.monotonic() - age,
                    began and localised(began, began),
                )
            )
        self._edit(
            stream,
            lambda old, revision: replace(
                old, episodes=(*episodes, *old.episodes), episodes_serial=revision.serial
            ),
        )

    def update(
        self, stream: str, block: Block | None, findings: list[Finding], heart_rate: float | None
    ) -> None:
        """Add a decoded block, if there is one, and what the monitor found."""
        self._edit(stream, lambda old, revision: old.after(revision, self._room, block, findings, heart_rate))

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
            if stream not in self._histories:
                self._admit(stream, revision)
            self._histories[stream] = edit(self._histories[stream], revision)

    def _admit(self, stream: str, revision: Revision) -> None:
        """Past a daemon's limit, as with several publishers, a stream that has ended makes way."""
        histories = self._histories
        if len(histories) >= MAX_STREAMS and (ended := [old for old in histories.values() if old.ended]):
            del histories[min(ended, key=lambda old: old.changed.serial).name]
        histories[stream] = History(stream, revision)
        if self._room * len(histories) > MEMORY_BYTES:
            self._room = MEMORY_BYTES >> (len(histories) - 1).bit_length()  # in halves, so that this is rare
            for name, old in histories.items():
                histories[name] = old.after(revision, self._room, None, [], old.heart_rate)
