"""Raw integers without a header, such as the paper's `ubit11`."""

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

RAW_FORMS = "int8, int16, int24, int32, uint8, uint16, uint24 (add be for big-endian), ubitN, bitN"
_FORM = re.compile(r"(?!uint32)(u?)(?:int(8|16|24|32)(le|be)?|bit([2-9]|[12]\d|3[01]))(?:x([1-9]\d{0,2}))?")

log = logging.getLogger(__name__)


def raw_format(form: str | None) -> tuple[Packing, int] | None:
    """The packing and number of interleaved channels that a --format such as `int16x2` names."""
    match = _FORM.fullmatch((form or "").lower())
    if match is None or int(match[5] or 1) > MAX_LEADS:
        return None
    signed = not match[1]
    if match[4]:
        return bit_stream(int(match[4]), signed=signed), int(match[5] or 1)
    return whole_bytes(int(match[2]), signed=signed, big_endian=match[3] == "be"), int(match[5] or 1)


class RawDecoder:
    """Turns the bytes of source `name` into counts of the chosen leads."""

    garbled = 0
    unseen = 1  # nothing in the bytes tells of a loss

    def __init__(self, name: str, options: Options) -> None:
        form = raw_format(options.format)
        assert form is not None
        self.packing, self.width = form
        names = default_names(self.width)
        self._chosen, lead_note = choose_leads(name, [SourceChannel(name) for name in names], options.leads)
        rate, rate_note = options.settle_rate(name)
        unit = options.settle_unit(name, "")
        self.signal = Signal(rate, tuple(scaled_lead(names[index], 1.0, 0.0, unit) for index in self._chosen))
        self.notes = (f"raw {options.format}", rate_note, options.unit_note([unit], ""), lead_note)
        self._rest = b""

    def feed(self, data: bytes) -> list[Piece]:
        """The samples that `data` completes."""
        data = self._rest + data
        whole = len(data) - len(data) % (self.packing.size * self.width)
        self._rest = data[whole:]
        return [self._unpack(data[:whole])] if whole else []

    def settle(self) -> list[Piece]:
        return []

    def finish(self) -> list[Piece]:
        """The last complete samples."""
        return [self._unpack(self._rest)]

    def restart(self) -> None:
        """Forget half a sample."""
        self._rest = b""

    def _unpack(self, data: bytes) -> Counts:
        values = self.packing.unpack(data)
        frames = values[: len(values) - len(values) % self.width].reshape(-1, self.width)
        return frames[:, self._chosen].astype(np.int32)


class RawSource(Recording):
    """A file of raw integers."""

    def __init__(self, path: Path, options: Options) -> None:
        self.name, self._path = path.stem, path
        self._decoder = decoder = RawDecoder(path.name, options)
        self.signal, self.notes = decoder.signal, decoder.notes
        size = path.stat().st_size
        self.length = decoder.packing.count(size) // decoder.width
        if not self.length:
            raise DataError(f"{path} holds no samples")
        if spare := size - -(-self.length * decoder.width * decoder.packing.bits // 8):
            log.warning("%s ends with %d byte(s) that make no sample; check --format", path.name, spare)

    def _pieces(self) -> Iterator[Piece]:
        with self._path.open("rb") as file:
            while data := file.read(PIECE_VALUES):
                yield from self._decoder.feed(data)
        yield from self._decoder.finish()
