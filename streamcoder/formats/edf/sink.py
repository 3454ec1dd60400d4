"""Output as EDF+, or as BDF+ for 24 bits.

The file is continuous, since common readers refuse EDF+D or join its records. A missing sample is the
lowest storable value, which lies below the lead's digital range, and each gap has an annotation.
"""

import logging
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np

from streamcoder.arrays import Flags
from streamcoder.block import MISSING
from streamcoder.errors import OutputError
from streamcoder.formats.edf.header import MONTHS, VERSIONS, header_bytes
from streamcoder.formats.sink import SpoolingSink, ascii_text
from streamcoder.signal import UNKNOWN_DATE, Lead

_FIELD = 8  # characters of a number in the header
_MAX_RECORD = 61_440  # bytes
_MAX_GAP_NOTES = 10_000
_NOTE_SIZE = 60  # bytes, enough for any one annotation

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Scale:
    """A count is stored as `(count - offset) / divisor`. `fields` describe that in the header."""

    offset: int
    divisor: int
    fields: dict[str, object]


class EdfSink(SpoolingSink):
    """Keeps a lead's integers if they fit, shifts them if that is enough, and else says what is lost."""

    def _commit(self) -> None:
        kind, bits = ("BDF", 24) if self._path.suffix.lower() == ".bdf" else ("EDF", 16)
        size, leads = bits // 8, self.signal.leads
        scales = [self._scale(lead, *span, bits) for lead, span in zip(leads, self._ranges(), strict=True)]
        gaps = self._gaps()
        row_size = size * len(leads) + _NOTE_SIZE * len(gaps) / self._length  # with its share of the notes
        most = int((_MAX_RECORD - 2 * _NOTE_SIZE) / row_size)
        per_record, duration = _record_shape(self.signal.rate, self._length, most)
        records = -(-self._length // per_record)
        start = self._storable_start()
        origin = Decimal(start.microsecond) / 10**6
        period = Decimal(duration) / per_record
        notes = [f"+{origin + at * period:.6f}\x15{n * period:.6f}\x14Signal missing\x14\0" for at, n in gaps]
        notes_each = -(-len(notes) // records)
        text_size = _NOTE_SIZE * (1 + notes_each)

        output = self._create(self._path)
        fields = {"version": VERSIONS[bits], "variant": f"{kind}+C", "records": records, "duration": duration}
        signals = [{**scale.fields, "samples": per_record} for scale in scales]
        full_range = _range_fields(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1, "-1", "1")
        signals.append({"label": f"{kind} Annotations", "samples": text_size // size, **full_range})
        output.file.write(header_bytes(fields | _identity_fields(start), signals))
        for index, samples in enumerate(self._records(scales, per_record, bits)):
            text = f"+{origin + index * Decimal(duration):f}\x14\x14\0"
            text += "".join(notes[index * notes_each : (index + 1) * notes_each])
            output.file.write(samples + text.encode().ljust(text_size, b"\0"))
        output.commit()

    def _records(self, scales: list[_Scale], per_record: int, bits: int) -> Iterator[bytes]:
        """The samples of each data record. Missing samples fill up the last."""
        offsets, divisors = np.array([(scale.offset, scale.divisor) for scale in scales]).T
        for counts in self._spooled(per_record):
            counts = np.pad(counts, ((0, -len(counts) % per_record), (0, 0)), constant_values=MISSING)
            stored = np.where(counts == MISSING, -(2 ** (bits - 1)), np.rint((counts - offsets) / divisors))
            for record in stored.astype("<i4").reshape(-1, per_record, len(scales)):
                yield record.T.copy().view(np.uint8).reshape(-1, 4)[:, : bits // 8].tobytes()

    def _gaps(self) -> list[tuple[int, int]]:
        """The start and length of the first stretches in which some lead is missing."""
        edges: list[int] = []
        position = 0
        for counts in self._spooled():
            absent: Flags = np.any(counts == MISSING, axis=1)
            edges += (position + np.flatnonzero(np.diff(absent, prepend=len(edges) % 2))).tolist()
            position += len(counts)
            if len(edges) > 2 * _MAX_GAP_NOTES:
                log.warning("%s: only the first %d gaps have an annotation", self.target, _MAX_GAP_NOTES)
                del edges[2 * _MAX_GAP_NOTES :]
                break
        starts, ends = edges[::2], [*edges[1::2], position]
        return [(start, end - start) for start, end in zip(starts, ends, strict=False)]

    def _scale(self, lead: Lead, low: int, high: int, bits: int) -> _Scale:
        top = 2 ** (bits - 1) - 1
        offset = 0 if max(-low, high) <= top else (low + high) // 2
        divisor = max(1, math.ceil(max(offset - low, high - offset) / top))
        gain, baseline, unit = (1.0, 0.0, "") if lead.gain is None else (lead.gain, lead.baseline, lead.unit)
        if unit == "V":  # eight characters have too few decimals for volts
            gain, unit = gain / 1000, "mV"
        if divisor > 1:
            log.warning(
                "%s: %s needs more than %d bits, and is rounded by up to %.3g %s; .hea keeps every value",
                *(self.target, lead.name, bits, abs(divisor / 2 / gain), unit or "counts"),
            )

        def best_end(first: int, step: int) -> tuple[int, str]:
            """The digital limit from `first` outwards whose physical value is best written."""
            ends = [end for end in range(first, first + 2000 * step, step) if abs(end) <= top] or [step * top]
            values = ((end, (end * divisor + offset - baseline) / gain) for end in ends)
            end, value = min(
                values, key=lambda pair: round(abs((float(_short(pair[1])) - pair[1]) * gain), 9)
            )
            return end, _short(value)

        digital_min, bottom = best_end(math.floor((low - offset) / divisor) - 1, -1)
        digital_max, peak = best_end(math.ceil((high - offset) / divisor) + 1, 1)
        if bottom == peak or "inf" in bottom + peak:
            raise OutputError(f"the range of {lead.name!r} does not fit an EDF header; write .hea or .npy")
        label = re.sub(r"(?i)^([EB]DF) (?=Annotations)", r"\1_", ascii_text(lead.name))  # a reserved one
        names = {"label": label, "unit": ascii_text(unit)}
        return _Scale(offset, divisor, names | _range_fields(digital_min, digital_max, bottom, peak))

    def _storable_start(self) -> datetime:
        start = self._start_time or datetime.combine(UNKNOWN_DATE, datetime.min.time())
        if 1985 <= start.year <= 2084:
            return start
        log.warning("%s: EDF cannot hold the year %d; only the time of day is kept", self.target, start.year)
        return datetime.combine(UNKNOWN_DATE, start.time())


def _identity_fields(start: datetime) -> dict[str, object]:
    day = "X" if start.date() == UNKNOWN_DATE else f"{start.day:02}-{MONTHS[start.month - 1]}-{start.year}"
    anonymous = {"patient": "X X X X", "recording": f"Startdate {day} X X X"}
    return {**anonymous, "date": f"{start:%d.%m.%y}", "time": f"{start:%H.%M.%S}"}


def _range_fields(low: int, high: int, bottom: str, top: str) -> dict[str, object]:
    return {"digital_min": low, "digital_max": high, "physical_min": bottom, "physical_max": top}


def _short(value: float) -> str:
    """`value` with as many decimals as a header field holds, or "inf" if it is too large."""
    whole_digits = len(f"{value:.0f}")
    if whole_digits > _FIELD:
        return "inf"
    text = f"{value:.{max(0, _FIELD - whole_digits - 1)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def _record_shape(rate: float, length: int, most: int) -> tuple[int, str]:
    """Up to `most` samples a data record, and its duration: exact if possible, and then without padding."""
    usual = min(round(rate), most)
    sizes = [*range(usual, usual // 20, -1), min(Fraction(rate).limit_denominator(30).numerator, most)]
    exact = [size for size in sizes if math.isclose(float(_short(size / rate)), size / rate, rel_tol=1e-12)]
    size = next((size for size in exact if length % size == 0), exact[0] if exact else usual)
    return size, _short(size / rate)
