"""EDF, EDF+ and BDF files as sources.

The file is a header and then data records of one size, as this package's opening describes. The header tells
where in a record each signal's bytes lie, so a few records are read at a time, and the chosen leads are cut
out of them. Only whole records are read. The fields that name the patient are never looked at.

The format has no value for a missing sample, so gaps come from three places:

- In EDF+D, a record may start later than the one before it ends. The time between them is a *hole*.
- In a file that streamcoder wrote, annotations mark the samples that were filled in; see gaps.py.
- The first release wrote a missing sample as the lowest integer, below the declared range.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path

import numpy as np

from streamcoder.annotation import Annotation
from streamcoder.arrays import Bytes, Counts
from streamcoder.block import MISSING
from streamcoder.errors import DataError, UsageError
from streamcoder.formats.edf.annotations import Note, read_notes
from streamcoder.formats.edf.gaps import EQUIPMENT, LeadGaps, is_mark, read_marks, unescaped
from streamcoder.formats.edf.header import BLOCK, KINDS, VERSIONS, YEARS, Fields, read_header, storable_range
from streamcoder.formats.leads import SourceChannel, choose_channels
from streamcoder.formats.packing import whole_bytes
from streamcoder.formats.recording import Options, Recording, spans
from streamcoder.formats.units import scaled_lead
from streamcoder.signal import UNKNOWN_DATE, Lead, Signal
from streamcoder.source import Dropout, Piece, Source

_ONSET = re.compile(rb"([-+]\d+(?:\.\d*)?)[\x14\x15]")
_ANNOTATION_LABELS = ("edf annotations", "bdf annotations")
_SHORTEST_HOLE = 0.75  # samples; less is taken for the rounding of a record's time

log = logging.getLogger(__name__)


class EdfSource(Recording):
    """The whole data records of a file."""

    def __init__(self, path: Path, options: Options) -> None:
        self.name = path.stem
        self._path = path
        self._options = options
        try:
            self._open(options)
        except UsageError:
            raise
        except (ArithmeticError, ValueError) as error:
            raise DataError(f"{path} is no valid EDF or BDF file: {error}") from error

    def _open(self, options: Options) -> None:
        """Read the header and find the gaps. A field that makes no sense raises ValueError."""
        name = self._path.name
        with self._path.open("rb") as file:
            fields, signals = read_header(file)
        bits = 16
        if fields["version"] == VERSIONS[24]:
            bits = 24
        self._packing = whole_bytes(bits)
        places = self._lay_out(signals)

        # Choose the leads among the signals that hold samples.
        waveforms = [index for index, signal in enumerate(signals) if _is_waveform(signal)]
        duration = _number(fields["duration"])
        if not waveforms or duration <= 0:
            raise DataError(f"{name} holds annotations only, and no waveform")
        channels = [_channel(signals[index], index, duration) for index in waveforms]
        self._choice = choose_channels(name, channels, options.leads, by_name_only=True)
        chosen = self._choice.leads
        first = channels[chosen[0]]
        self._stated_rate = first.rate  # by which annotations are placed, whatever --rate says
        rate, rate_note = options.settle_rate(name, first.rate, "its header", not first.may_be_ecg)
        units = [options.settle_unit(name, channels[index].unit) for index in chosen]

        leads: list[Lead] = []
        invalid: list[int] = []
        for index, unit in zip(chosen, units, strict=True):
            signal = signals[waveforms[index]]
            lead = self._lead(channels[index].name, signal, unit)
            leads.append(replace(lead, prefiltering=signal["prefiltering"], transducer=signal["transducer"]))
            invalid.append(_invalid_count(signal, bits))
        self._invalid = np.array(invalid, np.int32)
        self._places = [places[waveforms[index]] for index in chosen]
        self._per_record = int(signals[waveforms[chosen[0]]]["samples"])  # of each lead
        self._records = self._count_records(int(fields["records"]))

        # Find the gaps, on which the length depends.
        self._holes: dict[int, int] = {}
        is_discontinuous = fields["variant"][3:5].upper() == "+D"
        if is_discontinuous:
            self._holes = self._find_holes(float(duration))
        self._gaps: list[LeadGaps] = []  # for each lead, if there are marks
        self._padding = self._count_padding()
        # The field is "Startdate", a date, a code, a technician and the equipment.
        is_our_own = fields["recording"].split()[4:5] == [EQUIPMENT]
        self._has_marks = is_our_own and not self._holes
        if self._has_marks:
            self._read_gaps([signals[index]["label"] for index in waveforms], chosen)

        self.length = self._records * self._per_record + sum(self._holes.values()) - self._padding
        self.signal = Signal(rate, tuple(leads), self._start_time(fields))
        kind = KINDS[bits]
        if "DF+" in fields["variant"]:
            kind = fields["variant"][:5]
        self.notes = (kind, rate_note, options.unit_note(units, "its header"), self._choice.note)

    def _open_channels(self, indices: list[int]) -> Source:
        return EdfSource(self._path, self._options.for_other_channels(indices))

    def _lay_out(self, signals: list[Fields]) -> list[slice]:
        """Note the sizes of the header and of a data record, and return each signal's bytes in a record."""
        sizes = [int(signal["samples"]) * self._packing.size for signal in signals]
        if not sizes or min(sizes) < 0:
            raise ValueError("it has no signals, or a negative number of samples")
        self._header_size = BLOCK * (len(signals) + 1)
        self._record_size = sum(sizes)
        places = [slice(start, end) for start, end in pairwise(accumulate(sizes, initial=0))]
        self._tal_places = [places[index] for index, signal in enumerate(signals) if _is_text(signal)]
        return places

    def _lead(self, name: str, signal: Fields, unit: str) -> Lead:
        """Return the lead whose scale takes the signal's digital range to its physical one."""
        digital_min = _number(signal["digital_min"])
        digital_max = _number(signal["digital_max"])
        physical_min = _number(signal["physical_min"])
        physical_max = _number(signal["physical_max"])
        if digital_min == digital_max or physical_min == physical_max:
            log.warning("%s: %s has an empty range, so that its scale is unknown", self._path.name, name)
            return Lead(name)
        gain = (digital_max - digital_min) / (physical_max - physical_min)
        baseline = digital_min - physical_min * gain
        lead = scaled_lead(name, float(gain), float(baseline), unit)
        if -(2**31) <= int(digital_min) < int(digital_max) < 2**31:
            return replace(lead, limits=(int(digital_min), int(digital_max)))
        return lead

    def _count_records(self, stated: int) -> int:
        """Return how many data records to read, and warn if the header and the file's size disagree."""
        name = self._path.name
        warn = self._options.warn
        present, spare_bytes = divmod(self._path.stat().st_size - self._header_size, self._record_size)
        if not present:
            raise DataError(f"{self._path} has no complete data record")
        if stated <= 0:  # a recorder writes -1 until it knows
            warn("%s was not closed by its recorder; reading its %d whole data records", name, present)
            return present
        if stated > present:
            warn("%s is cut short; reading its %d whole data records", name, present)
            return present
        if stated < present or spare_bytes:
            warn("%s has data after its %d records, which is left out", name, stated)
        return stated

    def _read(self, start: int, end: int) -> Bytes:
        """Return the data records from `start` up to `end`, as records x bytes."""
        size = (end - start) * self._record_size
        with self._path.open("rb") as file:
            file.seek(self._header_size + start * self._record_size)
            data = file.read(size)
        if len(data) < size:
            raise DataError(f"{self._path} became shorter while it was read")
        return np.frombuffer(data, np.uint8).reshape(end - start, -1)

    def _counts(self, records: Bytes) -> Counts:
        """Return the chosen leads' counts in `records`, as samples x leads."""
        lead_after_lead = b"".join([records[:, place].tobytes() for place in self._places])
        values = self._packing.unpack(lead_after_lead)
        counts = values.reshape(len(self._places), -1).T.astype(np.int32, copy=False)
        counts[counts == self._invalid] = MISSING
        return counts

    def _onset(self, record: Bytes) -> float | None:
        """Return when a record starts, in seconds from the time in the header, if it tells."""
        if not self._tal_places:
            return None
        match = _ONSET.match(record[self._tal_places[0]].tobytes())
        if match is None:
            return None
        return float(match[1])

    def _first_onset(self) -> float | None:
        """Return the seconds from the time in the header, which has whole ones only, to the first sample."""
        return self._onset(self._read(0, 1)[0])

    def _find_holes(self, duration: float) -> dict[int, int]:
        """Return the samples missing before each record that does not follow on from the one before."""
        holes: dict[int, int] = {}
        origin = self._first_onset()
        expected = 0  # the sample with which the next record starts, if it follows on
        tolerated_overlap = max(1, self._per_record / 2)  # samples
        for start, end in spans(self._records, self._record_size):
            for index, record in enumerate(self._read(start, end), start):
                onset = self._onset(record)
                if onset is None or origin is None:
                    raise ValueError(f"it is discontinuous, and data record {index} does not tell its time")
                missing = (onset - origin) / duration * self._per_record - expected
                if missing < -tolerated_overlap:
                    raise ValueError(f"data record {index} starts before the one before it ends")
                if missing > _SHORTEST_HOLE:
                    holes[index] = round(missing)
                    expected += holes[index]
                expected += self._per_record
        return holes

    def _count_padding(self) -> int:
        """Count the samples at the end that all leads lack, and that only fill up the last record."""
        last_record = self._counts(self._read(self._records - 1, self._records))
        is_missing = (last_record == MISSING).all(axis=1)
        return int(is_missing[::-1].argmin())

    @cached_property
    def _notes(self) -> list[Note]:
        """All annotations and marks, for which the whole file is read."""
        if not self._tal_places:
            return []
        origin = Decimal(repr(self._first_onset() or 0))
        return list(read_notes(self._path.name, self._annotation_bytes(), origin))

    def _annotation_bytes(self) -> Iterator[bytes]:
        """Yield the bytes of each annotation signal, for many records at a time."""
        # The pieces can be larger than those of samples, since little of each is converted.
        for start, end in spans(self._records, self._record_size // 16):
            records = self._read(start, end)
            for place in self._tal_places:
                # A zero is added after each record's bytes, to end a list that fills its place.
                yield np.pad(records[:, place], ((0, 0), (0, 1))).tobytes()

    def _stored_annotations(self) -> Iterator[Annotation]:
        for note in self._notes:
            if not self._has_marks:
                yield note.placed(self._stated_rate)
            elif not is_mark(note):
                yield unescaped(note).placed(self._stated_rate)

    def _read_gaps(self, labels: list[str], chosen: list[int]) -> None:
        """Take the chosen leads' gaps, and the padding, from the marks."""
        gaps, end = read_marks(self._notes, labels, self._stated_rate)
        self._gaps = [gaps[index] for index in chosen]
        if end is not None:
            padding = self._records * self._per_record - end
            if 0 < padding < self._per_record:
                self._padding = padding

    def _start_time(self, fields: Fields) -> datetime | None:
        """Return the time of the first sample, or None if it is unreadable or was blanked."""
        try:
            start = _header_time(fields) + timedelta(seconds=self._first_onset() or 0)
        except (ValueError, OverflowError):
            return None
        if start == datetime.combine(UNKNOWN_DATE, time()):
            return None
        return start

    def _pieces(self) -> Iterator[Piece]:
        # Each stretch is of records that follow on, from the first up to the last.
        for first, last in pairwise(sorted({0, *self._holes, self._records})):
            yield Dropout(self._holes.get(first, 0), "a hole between the file's data records")
            for start, end in spans(last - first, self._record_size // 2):
                counts = self._counts(self._read(first + start, first + end))
                # A file with marks has no holes, so `start` counts from its first record.
                for column, gaps in zip(counts.T, self._gaps, strict=False):
                    if len(gaps.starts):
                        column[gaps.covers(start * self._per_record, len(column))] = MISSING
                if first + end == self._records:
                    counts = counts[: len(counts) - self._padding]
                yield counts


def _number(text: str) -> Fraction:
    """Read a field as an exact decimal, so that a gain such as 200 comes out whole. It may have a comma."""
    return Fraction(repr(float(text.replace(",", "."))))


def _is_text(signal: Fields) -> bool:
    return signal["label"].lower() in _ANNOTATION_LABELS


def _is_waveform(signal: Fields) -> bool:
    return int(signal["samples"]) > 0 and not _is_text(signal)


def _channel(signal: Fields, index: int, duration: Fraction) -> SourceChannel:
    name = signal["label"] or f"ch{index}"
    return SourceChannel(name, signal["unit"], rate=float(int(signal["samples"]) / duration))


def _invalid_count(signal: Fields, bits: int) -> int:
    """Return the integer that stands for a missing sample: the lowest, unless the signal's range has it."""
    lowest = storable_range(bits)[0]
    if _number(signal["digital_min"]) > lowest:
        return lowest
    return MISSING  # which no stored integer is


def _header_time(fields: Fields) -> datetime:
    """Read the header's dd.mm.yy and hh.mm.ss. EDF+ has the full year in the recording field."""
    # After 2084, EDF+ has the letters yy in place of the year.
    day, month, short_year = re.split(r"\D", fields["date"].replace("yy", "00"))
    hour, minute, second = map(int, re.split(r"\D", fields["time"]))
    if full_date := re.match(r"Startdate \d\d-\w{3}-(\d{4})", fields["recording"]):
        year = int(full_date[1])
    else:
        year = YEARS.start + (int(short_year) - YEARS.start) % 100
    return datetime(year, int(month), int(day), hour, minute, second)
