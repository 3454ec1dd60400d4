"""EDF, EDF+ and BDF files as sources. The fields that name the patient are never looked at."""

import contextlib
import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, compress, filterfalse, pairwise
from pathlib import Path

import numpy as np

from streamcoder.annotation import Annotation
from streamcoder.arrays import Bytes, Counts
from streamcoder.block import MISSING
from streamcoder.errors import DataError, UsageError
from streamcoder.formats.edf.annotations import Note, read_notes
from streamcoder.formats.edf.gaps import EQUIPMENT, LeadGaps, is_mark, read_marks, unescaped
from streamcoder.formats.edf.header import BLOCK, VERSIONS, Fields, read_header
from streamcoder.formats.leads import SourceChannel, choose_leads
from streamcoder.formats.packing import whole_bytes
from streamcoder.formats.recording import Options, Recording, spans
from streamcoder.formats.units import scaled_lead
from streamcoder.signal import UNKNOWN_DATE, Lead, Signal
from streamcoder.source import Dropout, Piece

_ONSET = re.compile(rb"([-+]\d+(?:\.\d*)?)[\x14\x15]")

log = logging.getLogger(__name__)


class EdfSource(Recording):
    """The whole data records of a file. The time between those of an EDF+D file is a gap."""

    def __init__(self, path: Path, options: Options) -> None:
        self.name, self._path = path.stem, path
        try:
            self._open(options)
        except UsageError:
            raise
        except (ArithmeticError, ValueError) as error:
            raise DataError(f"{path} is no valid EDF or BDF file: {error}") from error

    def _open(self, options: Options) -> None:
        name = self._path.name
        with self._path.open("rb") as file:
            fields, signals = read_header(file)
        self._packing = whole_bytes(24 if fields["version"] == VERSIONS[24] else 16)
        sizes = [int(signal["samples"]) * self._packing.size for signal in signals]
        if min(sizes, default=-1) < 0:
            raise ValueError("it has no signals, or a negative number of samples")
        places = [slice(*edges) for edges in pairwise(accumulate(sizes, initial=0))]
        is_text = [signal["label"].lower() in ("edf annotations", "bdf annotations") for signal in signals]
        self._tal_places = list(compress(places, is_text))
        ordinary = [index for index, size in enumerate(sizes) if size and not is_text[index]]
        duration = _number(fields["duration"])
        if not ordinary or duration <= 0:
            raise DataError(f"{name} holds annotations only, and no waveform")
        channels = [_channel(signals[index], index, duration) for index in ordinary]
        chosen, lead_note = choose_leads(name, channels, options.leads, by_name_only=True)
        rate, rate_note = options.settle_rate(name, channels[chosen[0]].rate, "its header")
        units = [options.settle_unit(name, channels[index].unit) for index in chosen]
        picked = [signals[ordinary[index]] for index in chosen]
        leads = tuple(
            replace(self._lead(channels[index].name, signal, unit), prefiltering=signal["prefiltering"])
            for index, signal, unit in zip(chosen, picked, units, strict=True)
        )

        self._places = [places[ordinary[index]] for index in chosen]
        lowest = -(2 ** (self._packing.bits - 1))
        # The first release wrote a missing sample as the lowest integer, below the declared range.
        invalid = [lowest if _number(signal["digital_min"]) > lowest else MISSING for signal in picked]
        self._invalid = np.array(invalid, np.int32)
        self._header_size, self._record_size = BLOCK * (len(signals) + 1), sum(sizes)
        self._per_record = int(picked[0]["samples"])
        self._records = self._count_records(int(fields["records"]))
        self._holes = self._find_holes(float(duration)) if fields["variant"][3:5].upper() == "+D" else {}
        self._gaps: list[LeadGaps] = []
        self._padding = self._count_padding()
        self._stated_rate = channels[chosen[0]].rate
        self._has_marks = fields["recording"].split()[4:5] == [EQUIPMENT] and not self._holes
        if self._has_marks:
            self._read_gaps([signals[index]["label"] for index in ordinary], chosen)
        self.length = self._records * self._per_record + sum(self._holes.values()) - self._padding
        self.signal = Signal(rate, leads, self._start_time(fields))
        plain_kind = {16: "EDF", 24: "BDF"}[self._packing.bits]
        kind = fields["variant"][:5] if "DF+" in fields["variant"] else plain_kind
        self.notes = (kind, rate_note, options.unit_note(units, "its header"), lead_note)

    def _lead(self, name: str, signal: Fields, unit: str) -> Lead:
        low, high = _number(signal["digital_min"]), _number(signal["digital_max"])
        bottom, top = _number(signal["physical_min"]), _number(signal["physical_max"])
        if low == high or bottom == top:
            log.warning("%s: %s has an empty range, so that its scale is unknown", self._path.name, name)
            return Lead(name)
        gain = (high - low) / (top - bottom)
        return scaled_lead(name, float(gain), float(low - bottom * gain), unit)

    def _count_records(self, stated: int) -> int:
        whole, rest = divmod(self._path.stat().st_size - self._header_size, self._record_size)
        if not whole:
            raise DataError(f"{self._path} has no complete data record")
        if stated > whole or stated <= 0:
            state = "is cut short" if stated > 0 else "was not closed by its recorder"
            log.warning("%s %s; reading its %d whole data records", self._path.name, state, whole)
            return whole
        if stated < whole or rest:
            log.warning("%s has data after its %d records, which is left out", self._path.name, stated)
        return stated

    def _read(self, start: int, end: int) -> Bytes:
        """Records x bytes."""
        with self._path.open("rb") as file:
            file.seek(self._header_size + start * self._record_size)
            data = file.read((end - start) * self._record_size)
        if len(data) < (end - start) * self._record_size:
            raise DataError(f"{self._path} became shorter while it was read")
        return np.frombuffer(data, np.uint8).reshape(end - start, -1)

    def _counts(self, records: Bytes) -> Counts:
        leads = len(self._places)
        values = self._packing.unpack(b"".join([records[:, place].tobytes() for place in self._places]))
        counts = values.reshape(leads, -1).T.astype(np.int32, copy=False)
        counts[counts == self._invalid] = MISSING
        return counts

    def _onset(self, record: Bytes) -> float | None:
        """When a record starts, in seconds from the time in the header."""
        match = self._tal_places and _ONSET.match(record[self._tal_places[0]].tobytes())
        return float(match[1]) if match else None

    def _find_holes(self, duration: float) -> dict[int, int]:
        """The samples missing before each record that does not follow on from the one before."""
        holes, position, origin = {}, 0, self._onset(self._read(0, 1)[0])
        for start, end in spans(self._records, self._record_size):
            for index, record in enumerate(self._read(start, end), start):
                if (onset := self._onset(record)) is None or origin is None:
                    raise ValueError(f"it is discontinuous, and data record {index} does not tell its time")
                missing = (onset - origin) / duration * self._per_record - position
                if missing < -max(1, self._per_record / 2):
                    raise ValueError(f"data record {index} starts before the one before it ends")
                if missing > 0.75:
                    holes[index] = round(missing)
                position += holes.get(index, 0) + self._per_record
        return holes

    def _count_padding(self) -> int:
        """The missing samples that only fill up the last record."""
        absent = (self._counts(self._read(self._records - 1, self._records)) == MISSING).all(axis=1)
        return int(absent[::-1].argmin())

    @cached_property
    def _notes(self) -> list[Note]:
        if not self._tal_places:
            return []
        records = (self._read(*span) for span in spans(self._records, self._record_size // 16))
        # The zero ends a list that fills its place.
        tals = (
            np.pad(some[:, at], ((0, 0), (0, 1))).tobytes() for some in records for at in self._tal_places
        )
        origin = Decimal(repr(self._onset(self._read(0, 1)[0]) or 0))
        return list(read_notes(self._path.name, tals, origin))

    def _stored_annotations(self) -> Iterator[Annotation]:
        notes = map(unescaped, filterfalse(is_mark, self._notes)) if self._has_marks else self._notes
        return (note.placed(self._stated_rate) for note in notes)

    def _read_gaps(self, labels: list[str], chosen: list[int]) -> None:
        gaps, end = read_marks(self._notes, labels, self._stated_rate)
        self._gaps = [gaps[index] for index in chosen]
        if end is not None and 0 < (padding := self._records * self._per_record - end) < self._per_record:
            self._padding = padding

    def _start_time(self, fields: Fields) -> datetime | None:
        with contextlib.suppress(ValueError, OverflowError):
            day, month, year = re.split(r"\D", fields["date"].replace("yy", "00"))
            hour, minute, second = map(int, re.split(r"\D", fields["time"]))
            full = re.match(r"Startdate \d\d-\w{3}-(\d{4})", fields["recording"])
            full_year = int(full[1]) if full else (int(year) - 85) % 100 + 1985
            start = datetime(full_year, int(month), int(day), hour, minute, second)
            start += timedelta(seconds=self._onset(self._read(0, 1)[0]) or 0)
            return None if start == datetime.combine(UNKNOWN_DATE, datetime.min.time()) else start
        return None

    def _pieces(self) -> Iterator[Piece]:
        for first, last in pairwise(sorted({0, *self._holes, self._records})):
            yield Dropout(self._holes.get(first, 0), "a hole between the file's data records")
            for start, end in spans(last - first, self._record_size // 2):
                counts = self._counts(self._read(first + start, first + end))
                for column, gaps in zip(counts.T, self._gaps, strict=False):
                    if len(gaps.starts):
                        column[gaps.covers(start * self._per_record, len(column))] = MISSING
                yield counts[: len(counts) - self._padding] if first + end == self._records else counts


def _number(text: str) -> Fraction:
    return Fraction(repr(float(text.replace(",", "."))))


def _channel(signal: Fields, index: int, duration: Fraction) -> SourceChannel:
    name = signal["label"] or f"ch{index}"
    return SourceChannel(name, signal["unit"], rate=float(int(signal["samples"]) / duration))
