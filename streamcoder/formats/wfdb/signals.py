"""The signal files that one WFDB header describes."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamcoder.arrays import Counts
from streamcoder.block import MISSING
from streamcoder.errors import DataError
from streamcoder.formats.packing import WFDB_PACKINGS, Integers
from streamcoder.formats.recording import spans
from streamcoder.source import Dropout, Piece

_FLAC_BITS = {"508": 8, "516": 16, "524": 24}
_FLAC_SUBTYPE_BITS = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}

log = logging.getLogger(__name__)


class _SignalFile:
    """A file of frames, each of which has some samples of each of the file's signals."""

    def __init__(self, folder: Path, header: Any, file_name: str) -> None:
        self.path = folder / file_name
        signals = [index for index, name in enumerate(header.file_name) if name == file_name]
        widths = [header.samps_per_frame[index] or 1 for index in signals]
        edges = np.cumsum([0, *widths]).tolist()
        self.columns = dict(zip(signals, map(slice, edges, edges[1:]), strict=True))
        self.width: int = edges[-1]
        self.format: str = header.fmt[signals[0]]
        self._offset: int = header.byte_offset[signals[0]] or 0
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
        end = min(end, self.frames)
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
        import soundfile  # comes with wfdb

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
        self, folder: Path, header: Any, signals: Sequence[int | None], per_frame: int, frames: int | None
    ) -> None:
        self.header, self.signals, self._per_frame = header, signals, per_frame
        names = {header.file_name[signal] for signal in signals if signal is not None} - {"~"}
        self._files = [_SignalFile(folder, header, name) for name in sorted(names)]
        self.frames: int = frames or min((file.frames for file in self._files), default=0)
        self.length = self.frames * per_frame
        for file in self._files:
            if file.frames < self.frames:
                log.warning(
                    "%s ends after %d of %d frames; the rest is a gap", file.path, file.frames, self.frames
                )

    def peak(self) -> float:
        """A bound on how many counts any signal is from its baseline."""
        bits = max((16 if file.format == "8" else file.bits for file in self._files), default=1)
        return 2 ** (bits - 1) + max(map(abs, self.header.baseline))

    def pieces(self) -> Iterator[Piece]:
        """The stored integers, samples x signals."""
        stored = min(self.frames, max((file.frames for file in self._files), default=0))
        levels = {signal: self._level_before(file, signal) for file in self._files for signal in file.columns}
        for start, end in spans(stored, sum(file.width for file in self._files)):
            counts = np.full(((end - start) * self._per_frame, len(self.signals)), MISSING, np.int32)
            for file in self._files:
                self._fill(counts, file, start, end, levels)
            yield counts
        yield Dropout((self.frames - stored) * self._per_frame, "not in the record's signal files")

    def _level_before(self, file: _SignalFile, signal: int) -> int:
        """For format 8, the value to which the first difference after the skew is added."""
        if file.format != "8":
            return 0
        skipped = file.read(0, self.header.skew[signal] or 0)[:, file.columns[signal]]
        return (self.header.init_value[signal] or 0) + int(skipped.sum())

    def _fill(self, counts: Counts, file: _SignalFile, start: int, end: int, levels: dict[int, int]) -> None:
        by_skew: dict[int, Integers] = {}
        for lead, signal in enumerate(self.signals):
            if signal is None or signal not in file.columns:
                continue
            skew = self.header.skew[signal] or 0
            if skew not in by_skew:
                by_skew[skew] = file.read(start + skew, min(end + skew, self.frames))
            values = by_skew[skew][:, file.columns[signal]].reshape(-1)
            if file.format == "8":
                level, levels[signal] = levels[signal], levels[signal] + int(values.sum())
                counts[: len(values), lead] = level + np.cumsum(values)
            else:
                counts[: len(values), lead] = np.where(values == -(2 ** (file.bits - 1)), MISSING, values)
