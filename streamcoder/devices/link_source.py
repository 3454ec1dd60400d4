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

# The end of a line of values: a digit or a "!", and then at most one sign that is no small letter.
_ROW_END = re.compile(rb"[\d!][^a-z\r\n]?[\r\n]")

# The head is what is read at opening, to show the layout.
_HEAD_BYTES = 2**16  # at most
_HEAD_LINES = 8  # of numbers, the fewest that show a layout
_HEAD_TIME = 0.3  # seconds to go on reading after those
_TIMED_HEAD_TIME = 2.0  # the same, if the time stamps have to give the rate
_FIRST_WORD = 5.0  # seconds that a device has to start; an Arduino resets as its port is opened


class LinkSource(LiveSource):
    """The samples that come over `link`. Opening it waits for the first lines, which show their layout."""

    def __init__(self, link: Link, options: Options) -> None:
        super().__init__(link.address)
        self.name = link.name
        self.endless = link.is_device
        self._link = link
        self._ended = False  # whether the link has come to a proper end
        self._read_at = clocks.elapsed()  # when the latest bytes came

        self._decoder: LineDecoder | RawDecoder
        head: list[Arrival] = []
        if raw_format(options.format):
            self._decoder = RawDecoder(link.address, options)
            self._open()
        else:
            self._open()
            try:
                self._decoder, head = self._line_decoder(options)
            except BaseException:
                self.close()
                raise
        self.garbled = self._decoder.garbled
        self.notes = self._decoder.notes
        self._begin(self._decoder.signal, head)

    def _line_decoder(self, options: Options) -> tuple[LineDecoder, list[Arrival]]:
        """Read the head. Return a decoder for lines like those, and the head's own samples."""
        if options.rate:
            chunks, times = self._read_head(_HEAD_TIME)
        else:
            chunks, times = self._read_head(_TIMED_HEAD_TIME)
        is_port = self._link.joins_midway
        try:
            decoder = LineDecoder(self.address, chunks, options, ended=self._ended, joins_midway=is_port)
        except DataError as error:
            if is_port:
                raise DataError(f"{error}; check also the port's speed, as in ?baud=115200") from error
            raise
        head = [
            Arrival(pieces, time, decoder.loss_multiple)
            for pieces, time in zip(decoder.backlog, times, strict=True)
        ]
        return decoder, head

    def _read_head(self, linger: float) -> tuple[list[bytes], list[float]]:
        """Read until `linger` seconds after there are enough rows. Return the chunks, and when each came."""
        head = b""
        chunks: list[bytes] = []
        times: list[float] = []
        has_enough_rows = False
        deadline = math.inf  # A pipe may take as long as it likes.
        if self._link.is_device:
            deadline = clocks.elapsed() + _FIRST_WORD

        while len(head) < _HEAD_BYTES and clocks.elapsed() < deadline:
            try:
                with self._failing("lost"):
                    chunk = self._link.read()
            except EOFError:
                self._ended = True
                break
            except LinkError:
                if not head:
                    raise
                break  # Use what has come. The next read meets the same error.
            head += chunk
            chunks.append(chunk)
            times.append(clocks.elapsed())
            # Without its zero bytes, UTF-16 looks enough like ASCII for rows to be counted.
            if not has_enough_rows and len(_ROW_END.findall(head.replace(b"\0", b""))) >= _HEAD_LINES:
                has_enough_rows = True
                deadline = clocks.elapsed() + linger

        if not head and self._link.is_device:
            raise LinkError(f"{self.address} sends nothing; check that the device is on and sending")
        if not head:
            raise DataError(f"{self.address} is empty")
        self._read_at = times[-1]
        return chunks, times

    @contextlib.contextmanager
    def _failing(self, verb: str, cure: str = "") -> Iterator[None]:
        """Turn an OSError into a LinkError, after which a device is reopened, or for a pipe a DataError."""
        try:
            yield
        except OSError as error:
            # pyserial's own words repeat the path twice. The resolver's error numbers are negative.
            if error.errno and error.errno > 0:
                reason = os.strerror(error.errno)
            else:
                reason = error.strerror or str(error)
            message = f"{verb} {self.address}: {reason}{cure}"
            if self._link.is_device:
                raise LinkError(message) from error
            raise DataError(message) from error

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
            # The last line is still to be returned, so it is the next read that ends.
            self._ended = True
            pieces = self._decoder.finish()
            self.garbled = self._decoder.garbled
            return Arrival(pieces, self._read_at)

        if data:
            self._read_at = clocks.elapsed()
        pieces = self._decoder.feed(data)
        self.garbled = self._decoder.garbled
        loss_multiple = self._decoder.loss_multiple
        if len(data) >= READ_SIZE:
            # More is waiting to be read, so it is the reader who is late. Nothing is lost.
            loss_multiple = math.inf
        return Arrival(pieces, self._read_at, loss_multiple)

    def _settle(self) -> Arrival:
        return Arrival(self._decoder.settle(), self._read_at, self._decoder.loss_multiple)

    def _disconnect(self) -> None:
        self._link.close()
