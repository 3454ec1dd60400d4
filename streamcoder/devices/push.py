"""A source that Python code feeds."""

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

_BUFFER_SECONDS = 60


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
        lead = Lead("", microvolt_gain(unit), 0.0, unit, rounded=True) if unit else Lead("")
        leads = (replace(lead, name=name) for name in ([names] if isinstance(names, str) else names))
        self.signal = Signal(float(rate), tuple(leads))
        self._timeout = timeout
        self._waiting: deque[Piece] = deque()
        self._load = self._pushed = 0
        self._inbox = Inbox()
        self._closed = False
        self._changed = threading.Condition()

    def push(self, samples: ArrayLike) -> None:
        """Add samples x leads, with NaN for what is missing. 1-D is one lead, or one sample of several."""
        width = len(self.signal.leads)
        table = as_table(np.reshape(samples, 1) if np.isscalar(samples) else samples)
        if table.shape == (width, 1) or not table.size:
            table = table.reshape(-1, width)
        if table.shape[1] != width:
            raise UsageError(f"push takes samples x {width} leads, not shape {table.shape}")
        exact = exact_counts(table, self.signal.leads)
        counts = whole_counts(exact)
        if self.signal.leads[0].gain is None and rounding_in(exact):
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
            self._inbox.post(self._pushed if sample is None else sample, length, label, text)

    def close(self) -> None:
        """End the signal. What was pushed is still delivered."""
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _put(self, piece: Piece) -> None:
        limit = _BUFFER_SECONDS * self.signal.rate
        with self._changed:
            if not self._changed.wait_for(lambda: self._closed or self._load < limit, self._timeout):
                raise LinkError("nothing reads the pushed samples; start their reader in another thread")
            if self._closed:
                raise UsageError("the source is closed, and takes no more samples")
            self._waiting.append(piece)
            self._load += _weight(piece)
            self._pushed += piece_length(piece)
            self._changed.notify_all()

    def _take(self, timeout: float | None) -> Piece | None:
        with self._changed:
            self._changed.wait_for(lambda: self._closed or self._waiting, timeout)
            if not self._waiting:
                return None
            self._load -= _weight(self._waiting[0])
            self._changed.notify_all()
            return self._waiting.popleft()

    def _pieces(self) -> Iterator[Piece]:
        stalled = True
        while not self._closed or self._waiting:
            piece = self._take(None if stalled else STALL)
            stalled = piece is None
            if piece is not None:
                yield piece
            elif not self._closed:
                yield np.empty((0, len(self.signal.leads)), np.int32)

    def __iter__(self) -> Iterator[Block]:
        return annotated(numbered(self.signal, self._pieces()), self._inbox.take)


def _weight(piece: Piece) -> int:
    return 1 if isinstance(piece, Dropout) else len(piece)
