"""A pipe, socket or serial port as a source of text lines or raw integers."""

import contextlib
import math
import os
import re
from collections.abc import Iterator

from streamcoder import clocks
from streamcoder.devices.arrivals import Arrival
from streamcoder.devices.lines import LineDecoder
from streamcoder.devices.links import READ_SIZE, Link
from streamcoder.devices.live import LiveSource
from streamcoder.errors import DataError, LinkError
from streamcoder.formats.raw import RawDecoder, raw_format
from streamcoder.formats.recording import Options

_ROW = re.compile(rb"[\d!][^a-z\r\n]?[\r\n]")
_HEAD_BYTES = 2**16
_HEAD_LINES = 8  # of numbers, the fewest that show a layout
# Seconds to go on reading after those: longer if the time stamps have to give the rate.
_HEAD_TIME, _TIMED_HEAD_TIME = 0.3, 2.0
_FIRST_WORD = 5.0  # seconds that a device has to start; an Arduino resets as its port is opened


class LinkSource(LiveSource):
    """The samples that come over `link`. Opening it waits for the first lines, which show their layout."""

    def __init__(self, link: Link, options: Options) -> None:
        super().__init__(link.address)
        self._link, self.name, self.endless = link, link.name, link.is_device
        self._ended, self._read_at = False, clocks.elapsed()
        raw = RawDecoder(link.address, options) if raw_format(options.format) else None
        self._open()
        try:
            self._decoder, head = (raw, []) if raw else self._line_decoder(options)
        except BaseException:
            self.close()
            raise
        self.garbled, self.notes = self._decoder.garbled, self._decoder.notes
        self._begin(self._decoder.signal, head)

    def _line_decoder(self, options: Options) -> tuple[LineDecoder | RawDecoder, list[Arrival]]:
        link, midway = self._link, self._link.joins_midway
        chunks, times = self._read_head(_HEAD_TIME if options.rate else _TIMED_HEAD_TIME)
        try:
            decoder = LineDecoder(link.address, chunks, options, ended=self._ended, joins_midway=midway)
        except DataError as error:
            if midway:
                raise DataError(f"{error}; check also the port's speed, as in ?baud=115200") from error
            raise
        return decoder, [
            Arrival(*chunk, decoder.unseen) for chunk in zip(decoder.backlog, times, strict=True)
        ]

    def _read_head(self, linger: float) -> tuple[list[bytes], list[float]]:
        """The first chunks, and when each came."""
        head, chunks, times = b"", [], []
        deadline = clocks.elapsed() + _FIRST_WORD if self._link.is_device else math.inf
        enough = False
        while len(head) < _HEAD_BYTES and clocks.elapsed() < deadline:
            try:
                with self._failing("lost"):
                    chunk = self._link.read()
            except EOFError:
                self._ended = True
                break
            except LinkError:  # the next read finds the same
                if not head:
                    raise
                break
            head += chunk
            chunks.append(chunk)
            times.append(clocks.elapsed())
            if not enough and (enough := len(_ROW.findall(head.replace(b"\0", b""))) >= _HEAD_LINES):
                deadline = clocks.elapsed() + linger
        if not head and self._link.is_device:
            raise LinkError(f"{self.address} sends nothing; check that the device is on and sending")
        if not head:
            raise DataError(f"{self.address} is empty")
        self._read_at = times[-1]
        return chunks, times

    @contextlib.contextmanager
    def _failing(self, verb: str, cure: str = "") -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kind = LinkError if self._link.is_device else DataError
            # pyserial's own words repeat the path twice. The resolver's errors are negative.
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or error
            raise kind(f"{verb} {self.address}: {reason}{cure}") from error

    def _open(self) -> None:
        with self._failing("cannot open", "; check the address, and that the device is on and not in use"):
            self._link.open()

    def _connect(self) -> None:
        self._open()
        self._decoder.restart()

    def _read(self) -> Arrival:
        if self._ended:
            raise EOFError
        try:
            with self._failing("lost"):
                data = self._link.read()
        except EOFError:
            self._ended = True
            pieces, self.garbled = self._decoder.finish(), self._decoder.garbled
            return Arrival(pieces, self._read_at)
        self._read_at = clocks.elapsed() if data else self._read_at
        pieces, self.garbled = self._decoder.feed(data), self._decoder.garbled
        # With more waiting to be read, it is the reader who is late.
        return Arrival(pieces, self._read_at, math.inf if len(data) >= READ_SIZE else self._decoder.unseen)

    def _settle(self) -> Arrival:
        return Arrival(self._decoder.settle(), self._read_at, self._decoder.unseen)

    def _disconnect(self) -> None:
        self._link.close()
