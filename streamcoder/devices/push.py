"""A source that Python code feeds.

One thread pushes samples into a bounded queue, and another iterates over them. One condition, `_changed`,
guards the queue and its counts, and wakes either side.
"""

import threading
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from streamcoder.annotation import Inbox
from streamcoder.block import Block
from streamcoder.devices.live import STALL
from streamcoder.errors import LinkError, UsageError
from streamcoder.formats.arrays import as_table
from streamcoder.formats.recording import Options
from streamcoder.formats.scale import exact_counts, microvolt_gain, rounding_in, whole_counts
from streamcoder.signal import Lead, Signal
from streamcoder.source import Dropout, Piece, Source, annotated, numbered, piece_length

_BUFFER_SECONDS = 60  # of samples that may wait to be read


class PushSource(Source):
    """Samples that one thread pushes while another iterates.

    Values in a `unit` are kept to 1 µV. Without one, they must be whole counts. With a minute of samples
    waiting, `push` waits for room, and raises if there is none after `timeout` seconds.
    """

    name = "push"
    live = True

    def __init__(
        self, rate: float, names: Sequence[str], unit: str | None = None, timeout: float = 30.0
    ) -> None:
        unit = Options(unit=unit).settle_unit(self.name, "")
        if unit:
            unnamed = Lead("", microvolt_gain(unit), 0.0, unit, rounded=True)
        else:
            unnamed = Lead("")
        if isinstance(names, str):
            names = [names]
        leads = tuple(replace(unnamed, name=name) for name in names)
        self.signal = Signal(float(rate), leads)

        self._timeout = timeout
        self._waiting: deque[Piece] = deque()
        self._load = 0  # the room that the waiting pieces take, in samples
        self._pushed = 0  # all samples so far, with those that were skipped
        self._inbox = Inbox()
        self._closed = False
        self._changed = threading.Condition()

    def push(self, samples: ArrayLike) -> None:
        """Add samples x leads, with NaN for what is missing. 1-D is one lead, or one sample of several."""
        width = len(self.signal.leads)
        if np.isscalar(samples):
            samples = np.reshape(samples, 1)
        table = as_table(samples)
        is_one_sample = table.shape == (width, 1)
        if is_one_sample or not table.size:
            table = table.reshape(-1, width)
        if table.shape[1] != width:
            raise UsageError(f"push takes samples x {width} leads, not shape {table.shape}")

        exact = exact_counts(table, self.signal.leads)
        counts = whole_counts(exact)
        has_unit = self.signal.leads[0].gain is not None
        if not has_unit and rounding_in(exact):
            raise UsageError('these samples are no whole counts; give the source a unit, such as unit="mV"')
        if len(counts):
            self._put(counts)

    def skip(self, length: int) -> None:
        """Say that the next `length` samples are missing."""
        if length < 0:
            raise UsageError(f"cannot skip {length} samples; time only goes forward")
        if length:
            self._put(Dropout(int(length), "skipped by the sender"))

    def annotate(self, label: str, text: str = "", *, length: int = 0, sample: int | None = None) -> None:
        """Mark the next sample to be pushed or a later `sample`, or `length` samples from there."""
        with self._changed:
            if self._closed:
                raise UsageError("the source is closed, and takes no more annotations")
            if isinstance(sample, Integral) and sample < self._pushed:
                raise UsageError(
                    f"sample {sample} may have been sent already; annotate it before you push it"
                )
            if sample is None:
                sample = self._pushed
            self._inbox.post(sample, length, label, text)

    def close(self) -> None:
        """End the signal. What was pushed is still delivered."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _put(self, piece: Piece) -> None:
        """Queue `piece`, once there is room."""
        limit = _BUFFER_SECONDS * self.signal.rate
        with self._changed:
            in_time = self._changed.wait_for(lambda: self._closed or self._load < limit, self._timeout)
            if not in_time:
                raise LinkError("nothing reads the pushed samples; start their reader in another thread")
            if self._closed:
                raise UsageError("the source is closed, and takes no more samples")
            self._waiting.append(piece)
            self._load += _weight(piece)
            self._pushed += piece_length(piece)
            self._changed.notify_all()

    def _take(self, timeout: float | None) -> Piece | None:
        """Return the oldest piece, or None if there is none after `timeout` seconds or at the end."""
        with self._changed:
            self._changed.wait_for(lambda: self._closed or self._waiting, timeout)
            if not self._waiting:
                return None
            piece = self._waiting.popleft()
            self._load -= _weight(piece)
            self._changed.notify_all()
            return piece

    def _pieces(self) -> Iterator[Piece]:
        """Yield what is pushed, and one empty piece each time that the pushing stalls."""
        patience: float | None = None  # There is no stall to report before the first piece, or after a stall.
        while not self._closed or self._waiting:
            piece = self._take(patience)
            if piece is not None:
                patience = STALL
                yield piece
            elif not self._closed:
                patience = None
                yield np.empty((0, len(self.signal.leads)), np.int32)

    def __iter__(self) -> Iterator[Block]:
        return annotated(numbered(self.signal, self._pieces()), self._inbox.take)


def _weight(piece: Piece) -> int:
    """Return the room that `piece` takes in the queue. A gap takes next to none, however long it is."""
    if isinstance(piece, Dropout):
        return 1
    return len(piece)
