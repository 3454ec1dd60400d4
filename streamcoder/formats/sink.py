"""What every output looks like to the rest of the package."""

import contextlib
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Self

import numpy as np

from streamcoder.annotation import Annotation
from streamcoder.arrays import Ints
from streamcoder.block import MISSING, Block
from streamcoder.errors import OutputError, UsageError, writing
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.recording import PIECE_VALUES
from streamcoder.formats.scale import MAX_COUNT
from streamcoder.signal import Lead, Signal


class Sink(ABC):
    """Takes the consecutive blocks of one signal. The output begins at the first of them."""

    keeps_annotations = False  # and prefiltering
    keeps_comments = False

    def __init__(self, target: object, signal: Signal, policy: OutputPolicy) -> None:
        self.target, self.signal = target, signal
        self._policy = policy
        self._first = 0
        self._length = 0
        self._closed = False
        self._annotations: list[Annotation] = []
        self._unkept = 0  # annotations
        self._left_out: list[str] = []
        self._files: list[AtomicFile] = []

    def write(self, block: Block) -> None:
        """Add `block`, which must start where the one before ended."""
        if self._closed:
            raise UsageError(f"{self.target} is closed")
        if self.keeps_annotations:
            self._annotations += block.annotations
        else:
            self._unkept += len(block.annotations)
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

    @property
    def left_out(self) -> list[str]:
        """What the format has no place for, once the output is closed."""
        unkept = free_text(
            self._unkept,
            () if self.keeps_annotations else self.signal.leads,
            () if self.keeps_comments else self.signal.comments,
        )
        return [f"{words} (no place in {self.target})" for words in unkept + self._left_out]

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
        (self.abort if kind else self.close)()

    @property
    def _start_time(self) -> datetime | None:
        """For headers without a zone, which mean local time: the signal's own, or for UTC this machine's."""
        start = self.signal.time_of(self._first)
        with contextlib.suppress(OverflowError, OSError, ValueError):
            return start.astimezone() if start and start.utcoffset() == timedelta(0) else start
        return start

    @abstractmethod
    def _write(self, block: Block) -> None: ...

    @abstractmethod
    def _commit(self) -> None:
        """Complete an output of `_length` samples. An interrupted `_write` may have added more."""

    def _create(self, path: Path) -> AtomicFile:
        self._files.append(AtomicFile(path, self._policy))
        return self._files[-1]

    def _release(self) -> None:
        for file in self._files:
            file.abort()


class SpoolingSink(Sink):
    """For a header that depends on all samples: keeps them beside the target, and notes each lead's range."""

    def __init__(self, path: Path, signal: Signal, policy: OutputPolicy) -> None:
        super().__init__(path, signal, policy)
        self._path = path
        self._spool = self._create(path).file
        self._lows = np.full(len(signal.leads), MAX_COUNT)
        self._highs = np.full(len(signal.leads), MISSING)

    def _write(self, block: Block) -> None:
        lowest = block.counts.min(0, initial=MAX_COUNT, where=block.counts != MISSING)
        self._lows = np.minimum(self._lows, lowest)
        self._highs = np.maximum(self._highs, block.counts.max(0))
        self._spool.write(block.counts.astype("<i4").tobytes())

    def _ranges(self) -> list[tuple[int, int]]:
        """Each lead's least and greatest count."""
        if not self._length:
            raise OutputError(f"there are no samples to write to {self.target}")
        pairs = zip(self._lows.tolist(), self._highs.tolist(), strict=True)
        return [(low, high) if low <= high else (0, 0) for low, high in pairs]

    def _spooled(self, multiple: int = 1) -> Iterator[Ints]:
        """All counts again, in pieces whose lengths, but for the last, are multiples of `multiple`."""
        width = len(self.signal.leads)
        step = max(1, PIECE_VALUES // width // multiple) * multiple
        self._spool.seek(0)
        for start in range(0, self._length, step):
            data = self._spool.read(4 * width * min(step, self._length - start))
            yield np.frombuffer(data, "<i4").reshape(-1, width).astype(np.int64)


def free_text(annotations: int, leads: Sequence[Lead], comments: Sequence[str]) -> list[str]:
    """Names so many `annotations`, the prefiltering of `leads` and the `comments`, where there are any."""
    found = {
        f"{annotations:,} annotation{'s' * (annotations > 1)}": annotations,
        "the prefiltering": any(lead.prefiltering for lead in leads),
        f"{len(comments)} header comment{'s' * (len(comments) > 1)}": comments,
    }
    return [words for words, present in found.items() if present]


def ascii_text(text: str) -> str:
    """`text` as one line of printable ASCII, which is all that WFDB and EDF headers may hold."""
    letters = unicodedata.normalize("NFKD", " ".join(text.split())).replace("μ", "u")
    return "".join(c if " " <= c <= "~" else "_" for c in letters if not unicodedata.combining(c))
