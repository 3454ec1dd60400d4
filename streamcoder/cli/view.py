"""streamcoder view: a recording's samples at once, and its findings as the monitor gets to them."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator, Sequence

from streamcoder.api.excerpts import Excerpt
from streamcoder.api.sources import open_source
from streamcoder.api.watching import observe
from streamcoder.archive import ArchiveSource
from streamcoder.block import Block
from streamcoder.cli.options import given, source_of
from streamcoder.cli.terminal import say, stay_up
from streamcoder.cli.warnings import kept_warnings
from streamcoder.errors import DataError, LinkError, StreamcoderError, UsageError
from streamcoder.monitor import Thresholds
from streamcoder.record import Board, Provenance, RecordingRecord
from streamcoder.record.seekable import OtherChannels, SeekableSamples
from streamcoder.source import Closing, Source
from streamcoder.times import When
from streamcoder.views.comparison import Comparison
from streamcoder.views.web.access import check_plain
from streamcoder.views.web.routes import Page
from streamcoder.views.web.server import WebServer

USUAL_ADDRESS = "127.0.0.1:8080"
HEAD_START_SECONDS = 1.0  # for a browser to get its first strip, before loading the monitor holds all else up


def run(arguments: Namespace) -> None:
    thresholds = Thresholds(**given(arguments, Thresholds))
    check_plain(arguments.http or USUAL_ADDRESS, arguments.insecure)
    with contextlib.ExitStack() as stack, contextlib.suppress(KeyboardInterrupt):
        warnings = stack.enter_context(kept_warnings())
        original = None
        if arguments.against:  # then the options describe the file that was encoded
            original = stack.enter_context(source_of(arguments, arguments.against))
            source = stack.enter_context(open_source(arguments.source, leads=arguments.lead))
        else:
            source = stack.enter_context(source_of(arguments))
        viewing = stack.enter_context(
            Viewing(source, original, arguments.start, arguments.end, thresholds, warnings)
        )
        server = stack.enter_context(_server(arguments.http, viewing.page))
        say(f"the page is at {server.url}")
        try:
            viewing.analyse()
        except StreamcoderError as error:
            if viewing.record.end == viewing.record.start:
                raise
            say(f"error: {error}")
        stay_up("the analysis has ended")


class Viewing(Closing):
    """Serve its `page`, and then call `analyse`."""

    def __init__(
        self,
        source: Source,
        original: Source | None,
        start: When | None,
        end: When | None,
        thresholds: Thresholds,
        warnings: Sequence[str] = (),
    ) -> None:
        with contextlib.ExitStack() as on_failure:
            self._name = source.name
            part = _part_of(source, start, end)
            _, *others = part._tracks()  # first, since the copying of the leads begins at once
            self._samples = _seekable(part)
            provenance = Provenance(source.quality, warnings)
            self.record = RecordingRecord(source.name, self._samples, thresholds, provenance)
            on_failure.enter_context(self.record)
            self.record.others = OtherChannels(others, isinstance(part.whole, ArchiveSource))
            self._original = None
            self._comparison = None
            if original:
                original._tracks()  # its other channels are not compared, and need no warning
                self._original = on_failure.enter_context(_seekable(_part_of(original)))
                bounds = []
                if isinstance(source, ArchiveSource):
                    bounds = [source.archive.header.bounds[lead] for lead in source.chosen]
                self._comparison = Comparison(
                    self.record.signal, original.signal, self._original.between, bounds
                )
            self.board = on_failure.enter_context(Board())
            self._parts = on_failure.pop_all()
        self.board.add(self.record)
        self.page = Page(self.board, self._comparison)

    def analyse(self) -> None:
        """A failure is shown on the page, with all that came before it, and is raised."""
        try:
            self._analyse()
        except StreamcoderError as error:
            self.board.set_failure(self.record, str(error))
            raise
        self.record.finished = True

    def close(self) -> None:
        self._parts.close()

    def _analyse(self) -> None:
        record = self.record
        copies = [samples for samples in (self._samples, self._original) if samples]
        for samples in copies:
            samples.wait()
        source = _RecordSource(self._name, record, self._samples)
        next(iter(source), None)  # loads the decoder while the browser loads the page
        self.board.asked.wait(HEAD_START_SECONDS)
        for observation in observe(source, record.thresholds):
            if self._comparison and observation.block:
                self._comparison.measure(observation.block)
            record.add(observation)
        for samples in copies:
            if samples.failure:
                raise samples.failure
        if record.end == record.start:
            raise DataError(f"{record.name} holds no samples")


class _RecordSource(Source):
    """A record's samples from the first to the last, for the monitor."""

    def __init__(self, name: str, record: RecordingRecord, samples: SeekableSamples) -> None:
        self.name = name
        self.signal = record.signal
        self.first = record.start
        self._samples = samples

    def __iter__(self) -> Iterator[Block]:
        return iter(self._samples.between(self._samples.start, self._samples.end))


def _part_of(source: Source, start: When | None = None, end: When | None = None) -> Excerpt:
    if source.live or source.endless:
        raise UsageError(f"{source.name} is no recording; `streamcoder monitor --http` shows a live source")
    return Excerpt(source, start, end)


def _seekable(part: Excerpt) -> SeekableSamples:
    if not isinstance(part.whole, ArchiveSource):
        return SeekableSamples(part, archive=None)
    part.whole.warns = False  # at each look; the page shows damage as a gap
    return SeekableSamples(part, archive=part.whole)


def _server(address: str | None, page: Page) -> WebServer:
    if address is None:
        with contextlib.suppress(LinkError):  # another program has the port
            return WebServer(USUAL_ADDRESS, page)
    return WebServer(address or ":0", page)
