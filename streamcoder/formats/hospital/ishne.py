"""Holter files in the ISHNE format (Badilini, Annals of Noninvasive Electrocardiology 3, 1998)."""

import binascii
import contextlib
import logging
import struct
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import numpy as np

from streamcoder.block import MISSING
from streamcoder.errors import DataError
from streamcoder.formats.leads import SourceChannel, choose_leads
from streamcoder.formats.recording import Options, Recording, spans
from streamcoder.formats.units import scaled_lead
from streamcoder.signal import UNKNOWN_DATE, Lead, Signal
from streamcoder.source import Piece

MAGIC = b"ISHNE1.0"

# Checksum, samples, their offset, date, time, leads, their kinds, their nV a count, and rate.
_HEADER = struct.Struct("<8xH4xI4xI112x6s6x6sh24s24x24s42xH248x")
_MAX_HEADER = 2**24  # bytes, with the free text that may follow it
_MAX_LEADS = 12
_LEAD_FAULT = -(2**15)
_NAMES = dict(enumerate(["X", "Y", "Z", "I", "II", "III", "aVR", "aVL", "aVF"], 2))
_NAMES |= dict(enumerate(["V1", "V2", "V3", "V4", "V5", "V6", "ES", "AS", "AI"], 11))

log = logging.getLogger(__name__)


class IshneSource(Recording):
    """It may last for days, and so is read in pieces."""

    def __init__(self, path: Path, options: Options) -> None:
        self.name, self._path, size = path.stem, path, path.stat().st_size
        with path.open("rb") as file:
            header = file.read(_HEADER.size)
            if len(header) < _HEADER.size or not header.startswith(MAGIC):
                raise DataError(f"{path} is no ISHNE file, or is cut short in its header")
            checksum, stated, self._offset, day, time, self._width, kinds, steps, rate = _HEADER.unpack(
                header
            )
            if not (1 <= self._width <= _MAX_LEADS and _HEADER.size <= self._offset <= _MAX_HEADER):
                raise DataError(f"{path} has a damaged ISHNE header")
            header += file.read(self._offset - _HEADER.size)
        self._damage = None
        if checksum not in (0, binascii.crc_hqx(header[10:], 0xFFFF)):  # many writers leave it 0
            self._damage = f"{path.name}: its header fails its checksum, so rate, scale and time may be wrong"
            log.warning("%s", self._damage)
        self.length, spare = divmod(size - self._offset, 2 * self._width)
        if self.length <= 0:
            raise DataError(f"{path} is cut short before its first sample")
        # Writers disagree on whether the number is of each lead or of all.
        if spare or stated not in (self.length, self.length * self._width):
            log.warning("%s announces %d samples and has %d, which are read", path.name, stated, self.length)
        names = [_NAMES.get(kind, f"ch{i}") for i, kind in enumerate(_shorts(kinds)[: self._width])]
        channels = [SourceChannel(name, "mV", "ECG") for name in names]
        self._chosen, lead_note = choose_leads(path.name, channels, options.leads)
        rate, rate_note = options.settle_rate(path.name, rate, "its header")
        unit = options.settle_unit(path.name, "mV")
        scales = [(names[index], _shorts(steps)[index]) for index in self._chosen]
        leads = (
            scaled_lead(name, 1e6 / step, 0.0, unit) if step > 0 else Lead(name) for name, step in scales
        )
        self.signal = Signal(rate, tuple(leads), _start_time(_shorts(day), _shorts(time)))
        self.notes = ("ISHNE", rate_note, lead_note)

    def damage(self) -> str | None:
        return self._damage

    def _pieces(self) -> Iterator[Piece]:
        with self._path.open("rb") as file:
            file.seek(self._offset)
            for start, end in spans(self.length or 0, self._width):
                if len(data := file.read(size := 2 * self._width * (end - start))) < size:
                    raise DataError(f"{self._path} became shorter while it was read")
                counts = np.frombuffer(data, "<i2").reshape(-1, self._width)[:, self._chosen].astype(np.int32)
                counts[counts == _LEAD_FAULT] = MISSING
                yield counts


def _shorts(data: bytes) -> list[int]:
    return np.frombuffer(data, "<i2").tolist()


def _start_time(day: list[int], time: list[int]) -> datetime | None:
    """The day is day, month and year. What is unknown is -9 or 0."""
    unknown = [UNKNOWN_DATE.day, UNKNOWN_DATE.month, UNKNOWN_DATE.year]
    for date in (day, unknown) if any(time) else (day,):
        with contextlib.suppress(ValueError):
            return datetime(date[2], date[1], date[0], time[0], time[1], time[2])
    return None
