"""What every output looks like to the rest of the package."""

from abc import ABC, abstractmethod
from datetime import datetime
from typing import Self

from streamcoder.block import Block
from streamcoder.errors import UsageError
from streamcoder.formats.atomic import writing
from streamcoder.formats.recording import PIECE_VALUES
from streamcoder.signal import Lead, Signal


class Sink(ABC):
    """Takes the consecutive blocks of one signal. The output begins at the first of them.

    As a context manager, it commits on success and aborts otherwise.
    """

    def __init__(self, target: object, signal: Signal) -> None:
        self.target, self.signal = target, signal
        self._first = 0
        self._length = 0
        self._closed = False

    def write(self, block: Block) -> None:
        """Add `block`, which must start where the one before ended."""
        if self._closed:
            raise UsageError(f"{self.target} is closed")
        if not len(block):
            return
        if not self._length:
            self._first = block.start
        if block.start != self._first + self._length or block.counts.shape[1] != len(self.signal.leads):
            raise UsageError(f"the block at sample {block.start} does not continue {self.target}")
        with writing(self.target):
            for piece in block.pieces(PIECE_VALUES // len(self.signal.leads)):
                self._write(piece)
                self._length += len(piece)

    def close(self) -> None:
        """Complete the output, and put it in the target's place."""
        if self._closed:
            return
        try:
            with writing(self.target):
                self._commit()
        finally:
            self.abort()

    def abort(self) -> None:
        """Give up, and leave the target as it was. After `close`, this does nothing."""
        if not self._closed:
            self._closed = True
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is None:
            self.close()
        else:
            self.abort()

    @property
    def _start_time(self) -> datetime | None:
        return self.signal.time_of(self._first)

    @abstractmethod
    def _write(self, block: Block) -> None: ...

    @abstractmethod
    def _commit(self) -> None:
        """Complete an output of `_length` samples. An interrupted `_write` may have added more."""

    @abstractmethod
    def _release(self) -> None: ...


def sample_unit(lead: Lead) -> str:
    """The unit in which `Block.samples` gives `lead`."""
    return "counts" if lead.gain is None else "mV" if lead.counts_per_mv else lead.unit
