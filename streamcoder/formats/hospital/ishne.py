"""Holter files in the ISHNE format (Badilini, Annals of Noninvasive Electrocardiology 3, 1998).

A file is MAGIC, a checksum, a header of 512 bytes, free text of any length, and then the samples. Those are
frames of one little-endian 16-bit integer for each lead. The header tells where they begin, and each lead's
kind and resolution. The length is taken from the file's size. A file may last for days, and so it is read in
pieces.
"""

import binascii
import contextlib
import logging
import struct
from collections.abc import Iterator
from datetime import datetime, time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamcoder.block import MISSING
from streamcoder.errors import DataError
from streamcoder.formats.leads import SourceChannel, choose_leads
from streamcoder.formats.recording import Options, Recording, spans
from streamcoder.formats.units import scaled_lead
from streamcoder.signal import UNKNOWN_DATE, Lead, Signal
from streamcoder.source import Piece

MAGIC = b"ISHNE1.0"

# The fields of _IshneHeader. Each x skips bytes, among them all that name the patient.
_HEADER = struct.Struct("<8xH4xI4xI112x6s6x6sh24s24x24s42xH248x")
_CHECKED_FROM = 10  # the byte after the checksum, which covers all from there up to the samples
_MAX_HEADER = 2**24  # bytes, with the free text that may follow it
_MAX_LEADS = 12
_LEAD_FAULT = -(2**15)  # stands for a missing sample
# By the code of a lead's kind. Codes 0 and 1 say only that it is unknown or bipolar.
_NAMES = dict(enumerate(["X", "Y", "Z", "I", "II", "III", "aVR", "aVL", "aVF"], 2))
_NAMES |= dict(enumerate(["V1", "V2", "V3", "V4", "V5", "V6", "ES", "AS", "AI"], 11))

log = logging.getLogger(__name__)


class _IshneHeader(NamedTuple):
    """The fields that are used. Those of bytes are lists of 16-bit integers, for `_shorts`."""

    checksum: int
    samples: int
    offset: int  # of the first sample, in bytes
    date: bytes  # day, month and year
    time: bytes  # hour, minute and second
    leads: int
    kinds: bytes  # for each lead
    nanovolts: bytes  # a count, for each lead
    rate: int  # Hz


class IshneSource(Recording):
    """An ISHNE file."""

    def __init__(self, path: Path, options: Options) -> None:
        self.name = path.stem
        self._path = path
        size = path.stat().st_size
        header, checked_bytes = _read_header(path)
        self._offset = header.offset
        self._width = header.leads

        self._damage = None
        has_checksum = header.checksum != 0  # many writers leave it 0
        if has_checksum and header.checksum != binascii.crc_hqx(checked_bytes, 0xFFFF):
            self._damage = f"{path.name}: its header fails its checksum, so rate, scale and time may be wrong"
            log.warning("%s", self._damage)

        self.length, spare_bytes = divmod(size - self._offset, 2 * self._width)
        if self.length <= 0:
            raise DataError(f"{path} is cut short before its first sample")
        # Writers disagree on whether the number is of each lead or of all.
        if header.samples > self.length * self._width:
            share = 100 * self.length / header.samples
            message = "%s is cut short: it announces %d samples and has %d, or %.2g%% of them"
            log.warning(message, path.name, header.samples, self.length, share)
        elif spare_bytes or header.samples not in (self.length, self.length * self._width):
            log.warning(
                "%s announces %d samples and has %d, which are read", path.name, header.samples, self.length
            )

        kinds = _shorts(header.kinds)[: self._width]
        names = [_NAMES.get(kind, f"ch{index}") for index, kind in enumerate(kinds)]
        channels = [SourceChannel(name, "mV", "ECG") for name in names]
        self._chosen, lead_note = choose_leads(path.name, channels, options.leads)
        rate, rate_note = options.settle_rate(path.name, header.rate, "its header")
        unit = options.settle_unit(path.name, "mV")
        nanovolts = _shorts(header.nanovolts)
        leads: list[Lead] = []
        for index in self._chosen:
            if nanovolts[index] > 0:
                leads.append(scaled_lead(names[index], 1e6 / nanovolts[index], 0.0, unit))
            else:
                leads.append(Lead(names[index]))
        self.signal = Signal(rate, tuple(leads), _start_time(header))
        self.notes = ("ISHNE", rate_note, lead_note)

    def damage(self) -> str | None:
        return self._damage

    def _pieces(self) -> Iterator[Piece]:
        with self._path.open("rb") as file:
            file.seek(self._offset)
            for start, end in spans(self.length or 0, self._width):
                size = 2 * self._width * (end - start)
                data = file.read(size)
                if len(data) < size:
                    raise DataError(f"{self._path} became shorter while it was read")
                frames = np.frombuffer(data, "<i2").reshape(-1, self._width)
                counts = frames[:, self._chosen].astype(np.int32)
                counts[counts == _LEAD_FAULT] = MISSING
                yield counts


def _read_header(path: Path) -> tuple[_IshneHeader, bytes]:
    """Return the header, and the bytes that its checksum covers."""
    with path.open("rb") as file:
        data = file.read(_HEADER.size)
        if len(data) < _HEADER.size or not data.startswith(MAGIC):
            raise DataError(f"{path} is no ISHNE file, or is cut short in its header")
        header = _IshneHeader(*_HEADER.unpack(data))
        if not (1 <= header.leads <= _MAX_LEADS and _HEADER.size <= header.offset <= _MAX_HEADER):
            raise DataError(f"{path} has a damaged ISHNE header")
        free_text = file.read(header.offset - _HEADER.size)
    return header, data[_CHECKED_FROM:] + free_text


def _shorts(data: bytes) -> list[int]:
    return np.frombuffer(data, "<i2").tolist()


def _start_time(header: _IshneHeader) -> datetime | None:
    """Return the date and time, or the time of day alone on UNKNOWN_DATE. What is unknown is -9 or 0."""
    day, month, year = _shorts(header.date)
    hour, minute, second = _shorts(header.time)
    with contextlib.suppress(ValueError):
        return datetime(year, month, day, hour, minute, second)
    if hour or minute or second:  # without a date, midnight is taken for unknown
        with contextlib.suppress(ValueError):
            return datetime.combine(UNKNOWN_DATE, time(hour, minute, second))
    return None
