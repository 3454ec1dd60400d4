"""Streams to files as they arrive: decoded, or as an archive of the very messages."""

import contextlib
import logging
import os
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Protocol

from streamcoder.api.converting import convert_capture, say_where_kept
from streamcoder.api.outputs import capture_beside, check_capture, check_room, is_archive, is_file, open_sink
from streamcoder.archive.capture import CaptureWriter
from streamcoder.codec import Body, Decoder, End, Gap, Header
from streamcoder.errors import DataError, OutputError, UsageError
from streamcoder.formats.disk import check_file_names, file_name_for
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.sink import Sink
from streamcoder.source import warn_of_left_out
from streamcoder.stream.findings import FindingObject
from streamcoder.stream.follower import is_new_stay
from streamcoder.stream.subscriber import Subscriber

PLACEHOLDER = "{stream}"
STAY_PLACEHOLDER = "{stay}"
NOTHING_ARRIVED = "no samples arrived, so %s is not written; --from 0 asks for the past too"

log = logging.getLogger(__name__)


class _Output(Protocol):
    def restart(self, header: Header) -> bool:
        """Go on under a new header, if that is possible."""

    def write(self, message: Body, wanted: int) -> None:
        """The samples before `wanted` only lead the decoder in."""

    def sync_if_due(self) -> None: ...

    def close(self) -> None: ...


class Saver:
    """Writes each stay of each stream to a file of its own: `target`, with {stream} and {stay} filled in.

    What arrived is kept, whatever ends it.
    """

    def __init__(self, subscriber: Subscriber, target: str, clock_time: bool, policy: OutputPolicy) -> None:
        self._subscriber = subscriber
        self._target = target
        self._clock_time = clock_time
        self._policy = policy
        self._takes_one = PLACEHOLDER not in target
        self._outputs: dict[str, _Output] = {}
        self._begun: dict[str, Header] = {}  # by stream: that with which its latest file began
        self._unsaved: set[str] = set()
        self._failure: DataError | None = None

    def run(self, on_finding: Callable[[FindingObject], None]) -> None:
        try:
            self._receive(on_finding)
        finally:
            with contextlib.ExitStack() as closing:  # each, even if another fails
                for output in self._outputs.values():
                    closing.callback(output.close)
        if self._failure:
            raise self._failure

    def _receive(self, on_finding: Callable[[FindingObject], None]) -> None:
        for received in self._subscriber:
            if received is None:
                for output in self._outputs.values():
                    output.sync_if_due()
                continue
            stream, message, wanted = received
            if isinstance(message, dict):
                on_finding(message | {"stream": stream})
            elif stream not in self._unsaved:
                self._take(stream, message, wanted)
            are_all_closed = bool(self._begun) and not self._outputs
            if are_all_closed and (self._takes_one or self._failure):
                return

    def _take(self, stream: str, message: Header | Body, wanted: int) -> None:
        if isinstance(message, End):
            self._outputs.pop(stream).close()
        elif not isinstance(message, Header):
            self._outputs[stream].write(message, wanted)
        elif stream not in self._outputs:
            self._begin(stream, message)
        elif not is_new_stay(self._begun[stream], message):
            if not self._outputs[stream].restart(self._as_stored(stream, message)):
                self._give_up(stream, "has restarted with another signal or coding")
        elif is_file(self._target):
            self._outputs.pop(stream).close()
            self._open(stream, message)
        else:
            self._give_up(stream, "has begun another stay")

    def _give_up(self, stream: str, reason: str) -> None:
        self._outputs.pop(stream).close()
        self._unsaved.add(stream)
        self._failure = DataError(f"{stream!r} {reason}; what came before is saved")
        if self._outputs:
            log.warning("%s, and the other streams go on", self._failure)

    def _begin(self, stream: str, header: Header) -> None:
        if self._takes_one and self._begun:  # a daemon's reload has added it
            log.warning("the new stream %r is not saved, as -o has no %s", stream, PLACEHOLDER)
            self._unsaved.add(stream)
            return
        if self._takes_one and self._subscriber.stream_count > 1:
            raise UsageError(
                f"there are several streams; choose one with --name, or put {PLACEHOLDER} into -o"
            )
        self._open(stream, header)

    def _open(self, stream: str, header: Header) -> None:
        path = self._free_path(stream, header.signal.stay or "none")
        self._begun[stream] = header
        check_file_names(self._begun)
        header = self._as_stored(stream, header)
        if not is_file(path):
            self._outputs[stream] = _Passing(path, header, self._clock_time)
        elif is_archive(path):
            self._outputs[stream] = _Archiving(Path(path), header, self._policy)
        else:
            self._outputs[stream] = _Converting(stream, path, header, self._policy, self._clock_time)

    def _free_path(self, stream: str, stay: str) -> str:
        """The stream's file. If that is taken, it gets a number, unless nothing is being saved yet."""
        name = file_name_for(stream)
        target = self._target.replace(STAY_PLACEHOLDER, stay)
        path = _with_name(target, name)
        if not self._begun:
            check_capture(path, self._policy)
            return path
        # To refuse it now would end the capture of all the others.
        policy = self._policy
        if stream in self._begun:  # even with --force, a later stay must not replace an earlier one
            policy = replace(policy, force=False)
        for number in count(2):
            with contextlib.suppress(UsageError):
                check_capture(path, policy)
                break
            path = _with_name(target, name, f"~{number}")
        if number > 2:
            log.warning("%r goes on in %s, since its file exists or holds an earlier stay", stream, path)
        return path

    def _as_stored(self, stream: str, header: Header) -> Header:
        """Without a name that nobody has chosen, since that is a file's and may be a patient's."""
        return header if self._subscriber.has_chosen_name(stream) else replace(header, stream="")


def _with_name(target: str, name: str, number: str = "") -> str:
    """The `number` follows the stream's name, or else the file's own."""
    if target.endswith(".hea"):  # a WFDB record's name cannot have a ~
        name = name.replace("~", "_")
        number = number.replace("~", "_")
    if PLACEHOLDER in target:
        return target.replace(PLACEHOLDER, name + number)
    stem, suffix = os.path.splitext(target)  # noqa: PTH122, since a Path would respell the rest
    return stem + number + suffix


def _have_same_leads(old: Header, new: Header) -> bool:
    return (old.signal.rate, old.signal.leads) == (new.signal.rate, new.signal.leads)


def _warn_of_gap(path: str, start: int, end: int, cause: str) -> None:
    log.warning("%s: samples %d to %d are missing: %a", path, start, end, cause)


class _Passing:
    """Decoded samples, straight on to standard output or an LSL outlet."""

    def __init__(self, target: str, header: Header, clock_time: bool) -> None:
        self._target = target
        self._clock_time = clock_time
        self._decoder = Decoder(header, atoms=False)
        self._sink: Sink | None = None

    def restart(self, header: Header) -> bool:
        old = self._decoder.header
        self._decoder = Decoder(header, atoms=False)
        return _have_same_leads(old, header)

    def write(self, message: Body, wanted: int) -> None:
        for block in self._decoder.decode_or_gap(message):
            if block.end <= wanted:
                continue
            if block.gap is not None:
                check_room(self._target, block)
                _warn_of_gap(self._target, block.start, block.end, block.gap)
            if self._sink is None:
                self._sink = open_sink(self._target, block.signal, clock_time=self._clock_time)
            self._sink.write(block)

    def sync_if_due(self) -> None:
        pass

    def close(self) -> None:
        if self._sink:
            self._sink.close()
            warn_of_left_out(self._decoder.header.stream or self._target, self._sink.left_out)
        else:
            log.warning(NOTHING_ARRIVED, self._target)


class _Archiving:
    """The messages as they are."""

    def __init__(self, path: Path, header: Header, policy: OutputPolicy) -> None:
        Decoder(header)  # refuses another dictionary now, rather than when the archive is read
        self.path = path
        self.header = header
        self.writer: CaptureWriter | None = None
        self._policy = policy

    def restart(self, header: Header) -> bool:
        return False

    def write(self, message: Body, wanted: int) -> None:
        if self.writer is None:
            self.writer = CaptureWriter(self.path, self.header, message.start, self._policy)
        self.writer.append(message)

    def sync_if_due(self) -> None:
        if self.writer:
            self.writer.sync_if_due()

    def close(self) -> None:
        if self.writer is None:
            log.warning(NOTHING_ARRIVED, self.path)
            return
        with contextlib.closing(self.writer):
            self.writer.finish()


class _Converting:
    """The messages in archives beside `path`, which is written from them at the end."""

    def __init__(
        self, stream: str, path: str, header: Header, policy: OutputPolicy, clock_time: bool
    ) -> None:
        if clock_time:
            header.signal.check_clock_time()  # before anything is captured
        self._stream = stream
        self._path = path
        self._policy = policy
        self._clock_time = clock_time
        self._parts = [_Archiving(capture_beside(path), header, policy)]
        self._start: int | None = None  # of the first message that is wanted

    def restart(self, header: Header) -> bool:
        if not _have_same_leads(self._parts[-1].header, header):
            return False
        self._parts.append(_Archiving(capture_beside(self._path, len(self._parts) + 1), header, self._policy))
        return True

    def write(self, message: Body, wanted: int) -> None:
        if message.end > wanted:
            if self._start is None:
                self._start = message.start
            if isinstance(message, Gap):
                _warn_of_gap(self._path, message.start, message.end, message.cause)
        self._parts[-1].write(message, wanted)

    def sync_if_due(self) -> None:
        for part in self._parts:
            part.sync_if_due()

    def close(self) -> None:
        written = [part for part in self._parts if part.writer]
        paths = [part.path for part in written]
        try:
            with contextlib.ExitStack() as closing:
                for part in written:
                    closing.callback(part.close)
        except OutputError:
            say_where_kept(paths, self._path)
            raise
        if self._start is None:
            log.warning(NOTHING_ARRIVED, self._path)
            for path in paths:
                path.unlink()
            return
        left_out = convert_capture(paths, self._start, self._path, self._clock_time, self._policy)
        warn_of_left_out(self._stream, left_out)
