"""What every output looks like to the rest of the package.

A sink is given blocks by `write`, and ends by `close` or `abort`. As a context manager, it aborts if there
was an exception. Its files get their names only in `close`, so a failed output leaves the target as it was.
A format's subclass has `_write` for a piece of samples, and `_commit` for the end.
"""

import contextlib
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Self

from streamcoder.annotation import Annotation
from streamcoder.block import Block
from streamcoder.errors import UsageError, writing
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.recording import PIECE_VALUES
from streamcoder.signal import Lead, Signal


class Sink(ABC):
    """Takes the consecutive blocks of one signal. The output begins at the first of them."""

    keeps_annotations = False  # and each lead's prefiltering and transducer
    keeps_comments = False

    def __init__(self, target: object, signal: Signal, policy: OutputPolicy) -> None:
        self.target = target
        self.signal = signal
        self._policy = policy
        self._first = 0  # the number of the first sample
        self._length = 0  # the samples written so far
        self._closed = False
        self._annotations: list[Annotation] = []  # for `_commit`, if the format keeps them
        self._unkept = 0  # how many annotations came, if it does not
        self._left_out: list[str] = []  # what else the subclass found no place for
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
        width = len(self.signal.leads)
        follows_on = block.start == self._first + self._length
        if not follows_on or block.counts.shape[1] != width:
            raise UsageError(f"the block at sample {block.start} does not continue {self.target}")
        # In pieces, since a gap of any length takes no memory only until it is converted.
        with writing(self.target):
            for piece in block.pieces(PIECE_VALUES // width):
                self._write(piece)
                self._length += len(piece)

    @property
    def left_out(self) -> list[str]:
        """What the format has no place for, once the output is closed."""
        leads = self.signal.leads
        if self.keeps_annotations:
            leads = ()
        comments = self.signal.comments
        if self.keeps_comments:
            comments = ()
        unkept = free_text(self._unkept, leads, comments) + self._left_out
        return [f"{words} (no place in {self.target})" for words in unkept]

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

    def _header_time(self, sample: int) -> datetime | None:
        """The time of a sample for a header without a zone, which readers take for local time.

        It is in the signal's own zone, or in this machine's if that is UTC.
        """
        start = self.signal.time_of(sample)
        if start and start.utcoffset() == timedelta(0):
            with contextlib.suppress(OverflowError, OSError, ValueError):
                return start.astimezone()
        return start

    @abstractmethod
    def _write(self, block: Block) -> None:
        """Add the next samples, which are at most PIECE_VALUES over all leads."""

    @abstractmethod
    def _commit(self) -> None:
        """Complete an output of `_length` samples. An interrupted `_write` may have added more."""

    def _create(self, path: Path) -> AtomicFile:
        """Begin a file for `path`, which is removed again unless `_commit` commits it."""
        file = AtomicFile(path, self._policy)
        self._files.append(file)
        return file

    def _release(self) -> None:
        """Free what the sink holds. It is called once, whether or not the output was completed."""
        for file in self._files:
            file.abort()


def free_text(annotations: int, leads: Sequence[Lead], comments: Sequence[str]) -> list[str]:
    """Name so many `annotations`, the prefiltering of `leads` and the `comments`, where there are any."""
    found: list[str] = []
    if annotations:
        found.append(f"{annotations:,} {_plural('annotation', annotations)}")
    if any(lead.prefiltering for lead in leads):
        found.append("the prefiltering")
    if any(lead.transducer for lead in leads):
        found.append("the transducers")
    if comments:
        found.append(f"{len(comments)} {_plural('header comment', len(comments))}")
    return found


def _plural(noun: str, count: int) -> str:
    if count == 1:
        return noun
    return f"{noun}s"


def ascii_text(text: str) -> str:
    """Return `text` as one line of printable ASCII, which is all that WFDB and EDF headers may hold.

    Accents are dropped, µ becomes u, and any other foreign character becomes an underscore.
    """
    one_line = " ".join(text.split())
    decomposed = unicodedata.normalize("NFKD", one_line).replace("μ", "u")
    letters = "".join(character for character in decomposed if not unicodedata.combining(character))
    return re.sub(r"[^ -~]", "_", letters)
