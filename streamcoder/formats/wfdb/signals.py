"""The signal files that one WFDB header describes.

A signal file is a series of *frames*. A frame has a sample of each of the file's signals in turn, or several
of one that is sampled faster. The samples are packed as packing.py describes, or compressed by FLAC. A
format's lowest integer stands for a missing sample. Format 8 has no such value, and stores differences.

Three classes read them. `_SignalFile` reads frames from anywhere in one file. `_SignalReader` takes one
signal out of those, and sums it for the checksum. `RecordSegment` puts the chosen signals side by side. A
signal with a *skew* is stored so many frames late, and is read that far ahead of the others.
"""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamcoder.block import MISSING
from streamcoder.errors import DataError
from streamcoder.formats.packing import WFDB_PACKINGS, Integers
from streamcoder.formats.recording import spans
from streamcoder.formats.wfdb.header import RecordHeader, SignalSpecification
from streamcoder.source import Dropout, Piece

_DIFFERENCES = 8  # the format that stores each sample less the one before
_DIFFERENCES_BITS = 16  # that are assumed for the sums of those differences
_FLAC_BITS = {508: 8, 516: 16, 524: 24}  # by the number of the format
_FLAC_SUBTYPE_BITS = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}  # by soundfile's name

log = logging.getLogger(__name__)


class _SignalFile:
    """A file of frames, each of which has some samples of each of the file's signals."""

    def __init__(self, header: RecordHeader, path: Path) -> None:
        self.path = path
        self.columns: dict[int, slice] = {}  # each signal's samples in a frame, by its index in the header
        self.width = 0  # the samples of a frame
        signals: list[SignalSpecification] = []
        for index, signal in enumerate(header.signals):
            if signal.path == path:
                signals.append(signal)
                self.columns[index] = slice(self.width, self.width + signal.samples_per_frame)
                self.width += signal.samples_per_frame
        self.format = signals[0].format
        self._offset = signals[0].byte_offset  # in FLAC, it counts samples
        if any(signal.format != self.format for signal in signals):
            raise DataError(f"{header.path} gives the signals of {path.name} different formats")

        # The file's signals ask for the same frames in turn, so the latest are kept.
        self._latest_span = (0, 0)
        self._latest_frames: Integers = np.empty((0, self.width), np.int64)

        size = self.path.stat().st_size
        if self.format in _FLAC_BITS:
            self.bits = _FLAC_BITS[self.format]
            with self._open_flac() as flac:
                self.frames: int = (flac.frames - self._offset) // signals[0].samples_per_frame
        elif self.format in WFDB_PACKINGS:
            packing = WFDB_PACKINGS[self.format]
            self.bits = packing.bits
            self.frames = packing.count(size - self._offset) // self.width
        else:
            raise DataError(f"{self.path} is said to be in format {self.format}, which WFDB does not define")

    @property
    def value_bits(self) -> int:
        """The bits of a sample once it is read."""
        if self.format == _DIFFERENCES:
            return _DIFFERENCES_BITS
        return self.bits

    def read(self, start: int, end: int) -> Integers:
        """Return the frames from `start` up to `end` or the end of the file, as frames x samples."""
        if self._latest_span != (start, end):
            self._latest_frames = self._read(start, min(end, self.frames))
            self._latest_span = (start, end)
        return self._latest_frames

    def _read(self, start: int, end: int) -> Integers:
        if end <= start:
            return np.empty((0, self.width), np.int64)
        if self.format in _FLAC_BITS:
            return self._read_flac(start, end)
        return self._read_packed(start, end)

    def _read_packed(self, start: int, end: int) -> Integers:
        """Read whole groups of bytes, and drop the samples outside the frames that were asked for."""
        packing = WFDB_PACKINGS[self.format]
        per_group = len(packing.ends)
        first_group, skipped = divmod(start * self.width, per_group)
        needed = skipped + (end - start) * self.width
        groups = needed // per_group + 1
        with self.path.open("rb") as file:
            file.seek(self._offset + first_group * packing.size)
            samples = packing.unpack(file.read(groups * packing.size))
        if len(samples) < needed:
            raise DataError(f"{self.path} became shorter while it was read")
        return samples[skipped:needed].reshape(-1, self.width)

    def _open_flac(self) -> Any:
        """Open the file by soundfile, and check that it has a channel for each signal."""
        import soundfile

        try:
            flac = soundfile.SoundFile(self.path)
        except RuntimeError as error:
            raise DataError(f"{self.path} is no valid FLAC signal file: {error}") from error
        if flac.channels != len(self.columns) or flac.subtype not in _FLAC_SUBTYPE_BITS:
            flac.close()
            raise DataError(f"{self.path} does not hold the signals that its header describes")
        return flac

    def _read_flac(self, start: int, end: int) -> Integers:
        per_frame = self.width // len(self.columns)  # the signals of a FLAC file have one rate
        with self._open_flac() as flac:
            unused_bits = 32 - _FLAC_SUBTYPE_BITS[flac.subtype]  # soundfile puts a sample in the top bits
            try:
                flac.seek(self._offset + start * per_frame)
                samples = flac.read((end - start) * per_frame, "int32", always_2d=True)
                samples = samples.reshape(end - start, per_frame, -1) >> unused_bits
            except (RuntimeError, ValueError) as error:
                raise DataError(f"{self.path} is damaged or cut short: {error}") from error
        # From frames x samples x signals to the order of a frame, in which a signal's samples are together.
        return samples.transpose(0, 2, 1).reshape(-1, self.width).astype(np.int64)


class _SignalReader:
    """Reads one signal's samples in order, and sums them."""

    def __init__(self, file: _SignalFile, signal: int, specification: SignalSpecification) -> None:
        self.file = file
        self.specification = specification
        self.skew = specification.skew
        self._columns = file.columns[signal]
        self._level = specification.initial_value  # the latest sample, in a file of differences
        self._sum = 0
        self.read(0, self.skew)  # these precede the record, but count towards the level and the checksum

    def read(self, start: int, end: int) -> Integers:
        """Return the samples of the next frames, which are those from `start` up to `end`."""
        stored = self.file.read(start, end)[:, self._columns].reshape(-1)
        if self.file.format == _DIFFERENCES:
            values = self._level + np.cumsum(stored)
            self._level += int(stored.sum())
            self._sum += int(values.sum())
            return values
        self._sum += int(stored.sum())
        invalid = -(2 ** (self.file.bits - 1))
        return np.where(stored == invalid, MISSING, stored)

    @property
    def sum_is_right(self) -> bool:
        """Whether the samples read so far match the header's 16-bit checksum, if it has one."""
        checksum = self.specification.checksum
        return checksum is None or (self._sum - checksum) % 2**16 == 0


class RecordSegment:
    """Some signals of a header without segments, each with `per_frame` samples a frame.

    `signals` has each lead's index in the header, or None if the segment lacks that lead. Without a number
    of `frames`, the segment is as long as its shortest file.
    """

    def __init__(
        self, header: RecordHeader, signals: Sequence[int | None], per_frame: int, frames: int | None
    ) -> None:
        self.header = header
        self.signals = signals
        self._per_frame = per_frame
        paths = {header.signals[signal].path for signal in signals if signal is not None}
        self._files = [_SignalFile(header, path) for path in sorted(filter(None, paths))]
        self.frames: int = frames or min((file.frames for file in self._files), default=0)
        self.length = self.frames * per_frame
        self._verified = False
        self.damage: str | None = None
        for file in self._files:
            if file.frames < self.frames:
                self.damage = f"{file.path} ends after {file.frames} of {self.frames} frames"
                log.warning("%s; the rest is a gap", self.damage)

    def peak(self) -> float:
        """Return a bound on how many counts any signal is from its baseline."""
        bits = max((file.value_bits for file in self._files), default=1)
        return 2 ** (bits - 1) + max(abs(signal.baseline) for signal in self.header.signals)

    def pieces(self) -> Iterator[Piece]:
        """Yield the stored integers, samples x leads. The first complete reading verifies the checksums."""
        readers = self._readers()
        longest_file = max((file.frames for file in self._files), default=0)
        stored_frames = min(self.frames, longest_file)
        for start, end in spans(stored_frames, sum(file.width for file in self._files)):
            counts = np.full(((end - start) * self._per_frame, len(self.signals)), MISSING, np.int32)
            for lead, reader in readers.items():
                values = reader.read(start + reader.skew, min(end + reader.skew, self.frames))
                counts[: len(values), lead] = values
            yield counts

        # A checksum is of the frames that the header announces, and so says nothing of any other number.
        if not self._verified and self.frames == self.header.frames:
            self._verified = True
            self._verify([reader for reader in readers.values() if reader.file.frames >= self.frames])
        yield Dropout((self.frames - stored_frames) * self._per_frame, "not in the record's signal files")

    def _readers(self) -> dict[int, _SignalReader]:
        """Return a new reader for each lead that is stored."""
        readers: dict[int, _SignalReader] = {}
        for file in self._files:
            for lead, signal in enumerate(self.signals):
                if signal is not None and signal in file.columns:
                    readers[lead] = _SignalReader(file, signal, self.header.signals[signal])
        return readers

    def _verify(self, readers: Sequence[_SignalReader]) -> None:
        wrong = [reader.specification.description for reader in readers if not reader.sum_is_right]
        if wrong:
            self.damage = (
                f"{self.header.path.name}: the samples of {', '.join(wrong)} do not match the checksum in "
                "the header, so the signal file is damaged or was edited"
            )
            log.warning("%s; get a new copy", self.damage)
