"""A recording's own samples as those of its record, so that a page can show them before they are analysed."""

import threading
from collections.abc import Iterable

from streamcoder.block import Block
from streamcoder.record.samples import StoredSamples
from streamcoder.record.spool import SampleSpool
from streamcoder.source import Source


class SeekableSamples(StoredSamples):
    """Those of `source`. If it has no `archive` to seek in, a thread of its own copies it aside."""

    def __init__(self, source: Source, archive: Source | None) -> None:
        super().__init__(source.signal, source.first, source.first + (source.length or 0))
        self.failure: Exception | None = None  # that has ended the copy early
        self._archive = archive
        self._copy = SampleSpool(source.signal, source.first)
        self._copied = threading.Event()
        self._closed = False
        if archive:
            self._copied.set()
        else:
            threading.Thread(target=self._copy_all, args=[source], name="copy", daemon=True).start()

    @property
    def end(self) -> int:
        """As far as it can be read now."""
        if self._archive:
            return self._end
        return self._copy.end

    def wait(self) -> None:
        """Until it can be read to its end."""
        while not self._copied.wait(0.1):  # in steps, so that Ctrl-C gets through on any system
            pass

    def add(self, block: Block) -> None:
        """It has the block already."""

    def between(self, start: int, end: int) -> Iterable[Block]:
        start = max(start, self.start)
        end = min(end, self.end)
        if start >= end:
            return ()
        return (self._archive or self._copy).between(start, end)

    def close(self) -> None:
        self._closed = True
        self._copy.close()

    def _copy_all(self, source: Source) -> None:
        try:
            for block in source:
                self._copy.add(block)
        except Exception as error:
            if not self._closed:
                self.failure = error
        self._copied.set()
