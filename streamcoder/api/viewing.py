"""A recording on the page: its samples at once, and its findings as the monitor gets to them."""

import contextlib
import threading
from collections.abc import Iterator

from streamcoder.api.inputs import Excerpt
from streamcoder.api.watching import observe
from streamcoder.archive import ArchiveSource
from streamcoder.block import Block
from streamcoder.errors import DataError, StreamcoderError, UsageError
from streamcoder.monitor import Thresholds
from streamcoder.source import Closing, Source
from streamcoder.times import When
from streamcoder.views.comparison import Comparison
from streamcoder.views.spool import SampleSpool
from streamcoder.views.study import Study
from streamcoder.views.web.state import PageState

HEAD_START_SECONDS = 1.0  # for a browser to get its first strip, before loading the monitor holds all else up


class SeekableSource(Source):
    """A part of a recording, from any place. All but an archive is copied aside, by a thread of its own."""

    def __init__(self, source: Source, start: When | None = None, end: When | None = None) -> None:
        if source.live or source.endless:
            raise UsageError(
                f"{source.name} is no recording; `streamcoder monitor --http` shows a live source"
            )
        part = Excerpt(source, start, end)
        self.signal, self.name, self.first, self.length = part.signal, part.name, part.first, part.length
        self.archive = part.whole if isinstance(part.whole, ArchiveSource) else None
        self.failure: Exception | None = None
        self._spool, self._closed = SampleSpool(self.signal, self.first), False
        self._copied = threading.Event()
        if self.archive:
            self.archive.warns = False  # at each look; the page shows damage as a gap
            self._copied.set()
        else:
            threading.Thread(target=self._copy, args=[part], name="copy", daemon=True).start()

    @property
    def end(self) -> int:
        """As far as it can be read now."""
        return self.first + (self.length or 0) if self.archive else self._spool.end

    def wait(self, seconds: float | None = None) -> bool:
        """Until it can be read to its end."""
        return self._copied.wait(seconds)

    def __iter__(self) -> Iterator[Block]:
        return self.between(self.first, self.end)

    def between(self, start: int, end: int) -> Iterator[Block]:
        start, end = max(start, self.first), min(end, self.end)
        return (self.archive or self._spool).between(start, end) if start < end else iter(())

    def release(self) -> None:
        self._closed = True
        self._spool.close()

    def _copy(self, part: Source) -> None:
        try:
            for block in part:
                self._spool.add(block)
        except Exception as error:
            self.failure = None if self._closed else error
        self._copied.set()


class Viewing(Closing):
    """Serve its `page`, and then call `analyse`."""

    def __init__(
        self,
        source: Source,
        original: Source | None,
        start: When | None,
        end: When | None,
        thresholds: Thresholds,
    ) -> None:
        with contextlib.ExitStack() as on_failure:
            self._samples = samples = SeekableSource(source, start, end)
            on_failure.callback(samples.release)
            self._original = SeekableSource(original) if original else None
            self.study = on_failure.enter_context(
                Study(samples.name, samples.signal, samples, samples.first, samples.end, thresholds)
            )
            if self._original:
                on_failure.callback(self._original.release)
                archive = samples.archive
                bounds = [archive.archive.header.bounds[lead] for lead in archive.chosen] if archive else []
                self.study.comparison = Comparison(
                    samples.signal, self._original.signal, self._original.between, bounds
                )
            self._parts = on_failure.pop_all()
        self.page = PageState()
        self.page.add(samples.name, self.study)

    def analyse(self) -> None:
        """A failure is shown on the page, with all that came before it, and is raised."""
        samples, study, original = self._samples, self.study, self._original
        try:
            self._wait_for_copies()
            next(iter(samples), None)  # loads the decoder while the browser loads the page
            self.page.asked.wait(HEAD_START_SECONDS)
            for monitor, block, findings, _ in observe(samples, study.thresholds):
                study.add(block, findings, monitor.heart_rate)
            if failure := samples.failure or (original and original.failure):
                raise failure
            if study.end == study.start:
                raise DataError(f"{study.name} holds no samples")
        except StreamcoderError as error:
            self.page.set_failure(study.name, str(error))
            raise
        study.finished = True

    def close(self) -> None:
        self._parts.close()

    def _wait_for_copies(self) -> None:
        samples, original, done = self._samples, self._original, False
        while not done:
            done = samples.wait(0.05) and (not original or original.wait(0.05))
            self.study.end = (
                samples.end if done or not original else max(min(samples.end, original.end), samples.first)
            )
