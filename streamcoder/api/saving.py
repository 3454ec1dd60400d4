"""Streams to files as they arrive: decoded, or as an archive of the very messages."""

import contextlib
import logging
from collections.abc import Callable

from streamcoder.api.outputs import check_room, is_archive, open_sink
from streamcoder.archive import ArchiveWriter
from streamcoder.codec import Body, Decoder, End, Header
from streamcoder.errors import DataError, UsageError, writing
from streamcoder.formats.atomic import AtomicFile
from streamcoder.formats.disk import check_file_names, file_name_for
from streamcoder.formats.sink import Sink
from streamcoder.source import warn_of_left_out
from streamcoder.stream.findings import FindingObject
from streamcoder.stream.subscriber import Subscriber

PLACEHOLDER = "{stream}"
NOTHING_ARRIVED = "no samples arrived, so %s is not written"

log = logging.getLogger(__name__)


def save(
    subscriber: Subscriber,
    target: str,
    clock_time: bool = False,
    on_finding: Callable[[FindingObject], None] = print,
) -> None:
    """Write each stream to `target`, with its name for {stream}. What arrived is kept, whatever ends it."""
    outputs: dict[str, _ArchiveOutput | _SampleOutput] = {}
    begun: list[str] = []
    unsaved: set[str] = set()
    failure, only_one = None, PLACEHOLDER not in target
    try:
        for stream, message, wanted in filter(None, subscriber):
            if isinstance(message, dict):
                on_finding(message | {"stream": stream})
            elif stream not in outputs and (stream in begun or (begun and only_one)):
                if stream not in unsaved:  # a daemon's reload has added it
                    log.warning("the new stream %r is not saved, as its file is taken", stream)
                unsaved.add(stream)
            elif isinstance(message, End):
                outputs.pop(stream).close()
                if only_one:
                    return
            elif not isinstance(message, Header):
                outputs[stream].write(message, wanted)
            elif stream not in outputs:
                if only_one and subscriber.stream_count > 1:
                    raise UsageError(
                        f"there are several streams; choose one with --name, or put {PLACEHOLDER} into -o"
                    )
                check_file_names(begun := [*begun, stream])
                path = _path_for(target, stream)
                outputs[stream] = (
                    _ArchiveOutput(path, message)
                    if is_archive(path)
                    else _SampleOutput(path, message, clock_time)
                )
            elif not outputs[stream].restart(message):
                outputs.pop(stream).close()
                unsaved.add(stream)
                failure = DataError(
                    f"{stream!r} has restarted with another signal or coding; what came before is saved"
                )
                if not outputs:
                    break
                log.warning("%s, and the other streams go on", failure)
        if failure:
            raise failure
    finally:
        with contextlib.ExitStack() as closing:  # each, even if another fails
            for output in outputs.values():
                closing.callback(output.close)


def _path_for(target: str, stream: str) -> str:
    name = file_name_for(stream)
    if target.endswith(".hea"):  # a WFDB record's name cannot have a ~
        name = name.replace("~", "_")
    return target.replace(PLACEHOLDER, name)


class _SampleOutput:
    def __init__(self, path: str, header: Header, clock_time: bool) -> None:
        self._path, self._clock_time, self._decoder = path, clock_time, Decoder(header, atoms=False)
        self._sink: Sink | None = None

    def restart(self, header: Header) -> bool:
        """Go on under a new header, if that is possible."""
        old, self._decoder = self._decoder.header.signal, Decoder(header, atoms=False)
        return (old.rate, old.leads) == (header.signal.rate, header.signal.leads)

    def write(self, message: Body, wanted: int) -> None:
        for block in self._decoder.decode_or_gap(message):
            start, end = block.start, block.end
            if end <= wanted:
                continue
            if block.gap is not None:
                check_room(self._path, block)
                log.warning("%s: samples %d to %d are missing: %a", self._path, start, end, block.gap)
            self._sink = self._sink or open_sink(self._path, block.signal, self._clock_time)
            self._sink.write(block)

    def close(self) -> None:
        if self._sink:
            self._sink.close()
            warn_of_left_out(self._decoder.header.stream, self._sink.left_out)
        else:
            log.warning(NOTHING_ARRIVED, self._path)


class _ArchiveOutput:
    def __init__(self, path: str, header: Header) -> None:
        Decoder(header)  # refuses another dictionary now, rather than when the archive is read
        self._path, self._header = path, header
        self._open: tuple[AtomicFile, ArchiveWriter] | None = None

    def restart(self, header: Header) -> bool:
        return False

    def write(self, message: Body, wanted: int) -> None:
        with writing(self._path):
            if self._open is None:
                output = AtomicFile(self._path)
                self._open = output, ArchiveWriter(output.file, self._header, message.start)
            self._open[1].append(message)

    def close(self) -> None:
        if self._open:
            output, writer = self._open
            with output, writing(self._path):
                writer.finish()
        else:
            log.warning(NOTHING_ARRIVED, self._path)
