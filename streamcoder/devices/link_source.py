"""A pipe, socket or serial port as a source of text lines or raw integers."""

import contextlib
import math
import os
import re
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

from streamcoder.devices.lines import LineDecoder
from streamcoder.devices.links import Link
from streamcoder.devices.live import LiveSource, piece_length
from streamcoder.errors import DataError, LinkError
from streamcoder.formats.raw import RawDecoder, raw_format
from streamcoder.formats.recording import Options
from streamcoder.source import Piece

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
        self._ended = False
        raw = RawDecoder(link.address, options) if raw_format(options.format) else None
        self._open()
        self._started = datetime.now().astimezone()
        try:
            self._decoder = raw or self._line_decoder(options)
        except BaseException:
            self.close()
            raise
        self.garbled = self._decoder.garbled
        self.signal, self.notes = self._decoder.signal, self._decoder.notes
        if link.is_device and self.signal.start_time is None:
            self.signal = replace(self.signal, start_time=self._started)

    def _line_decoder(self, options: Options) -> LineDecoder:
        link, midway = self._link, self._link.joins_midway
        head = self._read_head(_HEAD_TIME if options.rate else _TIMED_HEAD_TIME)
        try:
            decoder = LineDecoder(link.address, head, options, ended=self._ended, joins_midway=midway)
        except DataError as error:
            if midway:
                raise DataError(f"{error}; check also the port's speed, as in ?baud=115200") from error
            raise
        self._backlog = decoder.backlog
        return decoder

    def _read_head(self, linger: float) -> bytes:
        head = b""
        deadline = time.monotonic() + _FIRST_WORD if self._link.is_device else math.inf
        enough = False
        while len(head) < _HEAD_BYTES and time.monotonic() < deadline:
            if not head:
                self._started = datetime.now().astimezone()
            try:
                with self._failing("lost"):
                    head += self._link.read()
            except EOFError:
                self._ended = True
                break
            except LinkError:  # the next read finds the same
                if not head:
                    raise
                break
            if not enough and (enough := len(_ROW.findall(head.replace(b"\0", b""))) >= _HEAD_LINES):
                deadline = time.monotonic() + linger
        if not head and self._link.is_device:
            raise LinkError(f"{self.address} sends nothing; check that the device is on and sending")
        if not head:
            raise DataError(f"{self.address} is empty")
        return head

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

    def _read(self) -> list[Piece]:
        if self._ended:
            raise EOFError
        try:
            with self._failing("lost"):
                pieces = self._decoder.feed(self._link.read())
        except EOFError:
            self._ended = True
            pieces = self._decoder.finish()
        except LinkError:  # the next read finds the same
            if not any(map(piece_length, pieces := self._decoder.feed(b""))):
                raise
        self.garbled = self._decoder.garbled
        return pieces

    def _disconnect(self) -> None:
        self._link.close()

    def _tells_gaps(self) -> bool:
        return self._decoder.tells_gaps
