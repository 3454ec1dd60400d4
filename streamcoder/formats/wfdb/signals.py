"""The signal files that one WFDB header describes."""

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
_FLAC_BITS = {508: 8, 516: 16, 524: 24}
_FLAC_SUBTYPE_BITS = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}

log = logging.getLogger(__name__)


class _SignalFile:
    """A file of frames, each of which has some samples of each of the file's signals."""

    def __init__(self, header: RecordHeader, path: Path) -> None:
        self.path = path
        signals = {index: signal for index, signal in enumerate(header.signals) if signal.path == path}
        widths = [signal.samples_per_frame for signal in signals.values()]
        edges = np.cumsum([0, *widths]).tolist()
        self.columns = dict(zip(signals, map(slice, edges, edges[1:]), strict=True))
        self.width: int = edges[-1]
        first = signals[min(signals)]
        self.format, self._offset = first.format, first.byte_offset
        if any(signal.format != self.format for signal in signals.values()):
            raise DataError(f"{header.path} gives the signals of {path.name} different formats")
        self._latest = (0, 0), np.empty((0, self.width), np.int64)  # the file's signals ask in turn
        size = self.path.stat().st_size
        if self.format in _FLAC_BITS:
            self.bits = _FLAC_BITS[self.format]
            with self._open_flac() as flac:
                self.frames: int = (flac.frames - self._offset) // widths[0]
        elif self.format in WFDB_PACKINGS:
            self.bits = WFDB_PACKINGS[self.format].bits
            self.frames = WFDB_PACKINGS[self.format].count(size - self._offset) // self.width
        else:
            raise DataError(f"{self.path} is said to be in format {self.format}, which WFDB does not define")

    def read(self, start: int, end: int) -> Integers:
        """Frames x samples, which stops short at the end of the file."""
        span, frames = self._latest
        if span != (start, end):
            frames = self._read(start, min(end, self.frames))
            self._latest = (start, end), frames
        return frames

    def _read(self, start: int, end: int) -> Integers:
        if end <= start:
            return np.empty((0, self.width), np.int64)
        if self.format in _FLAC_BITS:
            return self._read_flac(start, end)
        packing = WFDB_PACKINGS[self.format]
        group, skip = divmod(start * self.width, len(packing.ends))
        count = (end - start) * self.width
        with self.path.open("rb") as file:
            file.seek(self._offset + group * packing.size)
            samples = packing.unpack(file.read(((skip + count) // len(packing.ends) + 1) * packing.size))
        if len(samples) < skip + count:
            raise DataError(f"{self.path} became shorter while it was read")
        return samples[skip : skip + count].reshape(-1, self.width)

    def _open_flac(self) -> Any:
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
        per_frame = self.width // len(self.columns)
        with self._open_flac() as flac:
            try:
                flac.seek(self._offset + start * per_frame)
                samples = flac.read((end - start) * per_frame, "int32", always_2d=True)
                samples = samples.reshape(end - start, per_frame, -1) >> 32 - _FLAC_SUBTYPE_BITS[flac.subtype]
            except (RuntimeError, ValueError) as error:
                raise DataError(f"{self.path} is damaged or cut short: {error}") from error
        return samples.transpose(0, 2, 1).reshape(-1, self.width).astype(np.int64)


class RecordSegment:
    """Some `signals` of a single-segment header, each with `per_frame` samples a frame. None is absent."""

    def __init__(
        self, header: RecordHeader, signals: Sequence[int | None], per_frame: int, frames: int | None
    ) -> None:
        self.header, self.signals, self._per_frame = header, signals, per_frame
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
        """A bound on how many counts any signal is from its baseline."""
        bits = max((16 if file.format == _DIFFERENCES else file.bits for file in self._files), default=1)
        return 2 ** (bits - 1) + max(abs(signal.baseline) for signal in self.header.signals)

    def pieces(self) -> Iterator[Piece]:
        """The stored integers, samples x signals. The first complete reading verifies the checksums."""
        stored = min(self.frames, max((file.frames for file in self._files), default=0))
        readers = [
            (lead, _SignalReader(file, signal, self.header.signals[signal]))
            for file in self._files
            for lead, signal in enumerate(self.signals)
            if signal is not None and signal in file.columns
        ]
        for start, end in spans(stored, sum(file.width for file in self._files)):
            counts = np.full(((end - start) * self._per_frame, len(self.signals)), MISSING, np.int32)
            for lead, reader in readers:
                values = reader.read(start + reader.skew, min(end + reader.skew, self.frames))
                counts[: len(values), lead] = values
            yield counts
        if not self._verified and self.frames == self.header.frames:
            self._verified = True
            self._verify([reader for _, reader in readers if reader.file.frames >= self.frames])
        yield Dropout((self.frames - stored) * self._per_frame, "not in the record's signal files")

    def _verify(self, readers: Sequence["_SignalReader"]) -> None:
        if wrong := [reader.specification.description for reader in readers if not reader.sum_is_right]:
            self.damage = (
                f"{self.header.path.name}: the samples of {', '.join(wrong)} do not match the checksum in "
                "the header, so the signal file is damaged or was edited"
            )
            log.warning("%s; get a new copy", self.damage)


class _SignalReader:
    """Reads one signal's samples in order, and sums them."""

    def __init__(self, file: _SignalFile, signal: int, specification: SignalSpecification) -> None:
        self.file, self.specification, self.skew = file, specification, specification.skew
        self._columns = file.columns[signal]
        self._level, self._sum = specification.initial_value, 0
        self.read(0, self.skew)  # these precede the record, but count towards the level and the checksum

    def read(self, start: int, end: int) -> Integers:
        """The samples of the next frames, which are those from `start` up to `end`."""
        values = self.file.read(start, end)[:, self._columns].reshape(-1)
        if self.file.format == _DIFFERENCES:
            level, self._level = self._level, self._level + int(values.sum())
            values = level + np.cumsum(values)
        self._sum += int(values.sum())
        if self.file.format == _DIFFERENCES:
            return values
        return np.where(values == -(2 ** (self.file.bits - 1)), MISSING, values)

    @property
    def sum_is_right(self) -> bool:
        checksum = self.specification.checksum
        return checksum is None or (self._sum - checksum) % 2**16 == 0
