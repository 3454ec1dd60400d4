"""Raw integers without a header, such as the paper's `ubit11`.

The bytes are *frames* of one sample for each channel, and nothing else. So the user gives the rate, and
--format gives the rest: `int16bex2` is two channels of big-endian 16-bit integers. `RawDecoder` takes bytes
in pieces of any size, and so serves both files and live devices.
"""

import copy
import logging
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamcoder.arrays import Counts
from streamcoder.errors import DataError
from streamcoder.formats.leads import SourceChannel, choose_leads, default_names
from streamcoder.formats.packing import Packing, bit_stream, whole_bytes
from streamcoder.formats.recording import PIECE_VALUES, Options, Recording
from streamcoder.formats.units import scaled_lead
from streamcoder.signal import MAX_LEADS, Signal
from streamcoder.source import Piece
from streamcoder.spelling import spelled

RAW_FORMS = "int8, int16, int24, int32, uint8, uint16, uint24 (add be for big-endian), ubitN, bitN"
_FORM = re.compile(
    r"""
    (?!uint32)  # which a count could not hold
    (?P<unsigned>u?)
    (?: int(?P<int_bits>8|16|24|32)(?P<order>le|be)? | bit(?P<stream_bits>[2-9]|[12]\d|3[01]) )
    (?: x(?P<channels>[1-9]\d{0,2}) )?
    """,
    re.VERBOSE,
)

log = logging.getLogger(__name__)


def raw_format(form: str | None) -> tuple[Packing, int] | None:
    """Return the packing and the number of channels that a --format names, or None if it is no raw one."""
    match = _FORM.fullmatch((form or "").lower())
    if match is None:
        return None
    channels = int(match["channels"] or 1)
    if channels > MAX_LEADS:
        return None
    signed = not match["unsigned"]
    if match["stream_bits"]:
        packing = bit_stream(int(match["stream_bits"]), signed=signed)
    else:
        packing = whole_bytes(int(match["int_bits"]), signed=signed, big_endian=match["order"] == "be")
    return packing, channels


class RawDecoder:
    """Turns the bytes of source `name` into counts of the chosen leads."""

    garbled = 0  # any bytes are valid samples
    loss_multiple = 1  # nothing in the bytes tells of a loss

    def __init__(self, name: str, options: Options) -> None:
        form = raw_format(options.format)
        assert form is not None
        self.packing, self.width = form
        names = default_names(self.width)
        channels = [SourceChannel(channel_name) for channel_name in names]
        self._chosen, lead_note = choose_leads(name, channels, options.leads)
        rate, rate_note = options.settle_rate(name)
        unit = options.settle_unit(name, "")
        leads = tuple(scaled_lead(names[index], 1.0, 0.0, unit) for index in self._chosen)
        self.signal = Signal(rate, leads)
        self.notes = (f"raw {options.format}", rate_note, options.unit_note([unit], ""), lead_note)
        self._rest = b""  # the bytes that have not been decoded yet

    def feed(self, data: bytes) -> list[Piece]:
        """Return the samples that `data` completes."""
        data = self._rest + data
        # After a multiple of this many bytes, a group of the packing and a frame end together.
        period = self.packing.size * self.width
        usable = len(data) - len(data) % period
        self._rest = data[usable:]
        if not usable:
            return []
        return [self._unpack(data[:usable])]

    def settle(self) -> list[Piece]:
        """Return nothing, since no samples are held back to wait for more."""
        return []

    def finish(self) -> list[Piece]:
        """Return the last complete frames."""
        return [self._unpack(self._rest)]

    def restart(self) -> None:
        """Forget an incomplete frame, since the next bytes do not continue it."""
        self._rest = b""

    def _unpack(self, data: bytes) -> Counts:
        """Return the complete frames in `data`, as samples x chosen leads."""
        values = self.packing.unpack(data)
        complete = len(values) - len(values) % self.width
        frames = values[:complete].reshape(-1, self.width)
        return frames[:, self._chosen].astype(np.int32)


class RawSource(Recording):
    """A file of raw integers."""

    def __init__(self, path: Path, options: Options) -> None:
        self.name = path.stem
        self._path = path
        decoder = RawDecoder(path.name, options)
        self._decoder = decoder
        self.signal = decoder.signal
        self.notes = decoder.notes

        size = path.stat().st_size
        self.length = decoder.packing.count(size) // decoder.width
        if not self.length:
            raise DataError(f"{path} holds no samples")
        used_bits = self.length * decoder.width * decoder.packing.bits
        spare = size - (used_bits + 7) // 8
        if spare:
            log.warning(
                spelled("%s ends with %d byte(s) that make no sample; check --format"), path.name, spare
            )

    def _pieces(self) -> Iterator[Piece]:
        # A decoder keeps the bytes of an incomplete frame, which must not reach into the next reading.
        decoder = copy.copy(self._decoder)
        with self._path.open("rb") as file:
            while data := file.read(PIECE_VALUES):
                yield from decoder.feed(data)
        yield from decoder.finish()
