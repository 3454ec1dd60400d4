"""Output as EDF+, or as BDF+ for 24 bits.

The file is continuous, since common readers refuse EDF+D or join its records.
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

from streamcoder.block import sample_unit
from streamcoder.errors import OutputError
from streamcoder.formats.edf.annotations import Note
from streamcoder.formats.edf.gaps import END_TEXT, EQUIPMENT, Bridge, escaped, gap_marks
from streamcoder.formats.edf.header import MONTHS, VERSIONS, header_bytes
from streamcoder.formats.sink import SpoolingSink, ascii_text
from streamcoder.signal import UNKNOWN_DATE, Lead, may_be_ecg

MAX_ROUNDING = 1.0  # µV, of an ECG whose range is too wide for the format

_FIELD = 8  # characters of a number in the header
_LABEL = 16  # characters
_MAX_RECORD = 61_440  # bytes
_MAX_NOTE = 84  # bytes of the annotation of a gap
_TIMEKEEPING = 30  # bytes of the annotation that tells a data record's time

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Scale:
    """A count is stored as `(count - offset) / divisor`. `fields` describe that in the header."""

    offset: int
    divisor: int
    fields: dict[str, object]


class EdfSink(SpoolingSink):
    """Keeps a lead's integers if they fit, shifts them if that is enough, and else rounds them or refuses."""

    keeps_annotations = True

    def _commit(self) -> None:
        kind, bits = ("BDF", 24) if self._path.suffix.lower() == ".bdf" else ("EDF", 16)
        size, leads = bits // 8, self.signal.leads
        scales = [self._scale(lead, *span, bits) for lead, span in zip(leads, self._ranges(), strict=True)]
        bridges = self._bridges()
        start, rate = self._storable_start(), self.signal.rate
        origin = Decimal(start.microsecond) / 10**6
        marks = gap_marks(bridges, list(map(_label, leads)))
        notes = [escaped(Note.of(one, self._first, rate)) for one in self._annotations]
        text_bytes = _MAX_NOTE * len(marks) + sum(len(note.tal(origin)) for note in notes)
        row_size = size * len(leads) + text_bytes / self._length  # with its share of the text
        most = max(int((_MAX_RECORD - 3 * _MAX_NOTE) / row_size), 1)
        per_record, duration = _record_shape(rate, self._length, most)
        records = -(-self._length // per_record)
        if records * per_record > self._length:
            marks.append((self._length, records * per_record, END_TEXT))
        period = float(duration) / per_record
        notes += [Note(round(a * period, 6), round((b - a) * period, 6), text) for a, b, text in marks]
        texts = _spread([note.tal(origin) for note in sorted(notes, key=lambda note: note.onset)], records)
        text_size = size * math.ceil((_TIMEKEEPING + max(map(len, texts), default=0)) / size)

        output = self._create(self._path)
        fields = {"version": VERSIONS[bits], "variant": f"{kind}+C", "records": records, "duration": duration}
        signals = [{**scale.fields, "samples": per_record} for scale in scales]
        full_range = _range_fields(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1, "-1", "1")
        signals.append({"label": f"{kind} Annotations", "samples": text_size // size, **full_range})
        output.file.write(header_bytes(fields | _identity_fields(start), signals))
        for index, samples in enumerate(self._records(scales, bridges, per_record, bits)):
            text = f"+{origin + index * Decimal(duration):f}\x14\x14\0".encode()
            output.file.write(samples + b"".join([text, *texts[index : index + 1]]).ljust(text_size, b"\0"))
        output.commit()

    def _bridges(self) -> list[Bridge]:
        bridges = [Bridge() for _ in self.signal.leads]
        for counts in self._spooled():
            for bridge, column in zip(bridges, counts.T, strict=True):
                bridge.add(column)
        return bridges

    def _records(
        self, scales: list[_Scale], bridges: list[Bridge], per_record: int, bits: int
    ) -> Iterator[bytes]:
        """The samples of each data record. The last sample is repeated to fill up the last."""
        offsets, divisors = np.array([(scale.offset, scale.divisor) for scale in scales]).T
        start = 0
        for counts in self._spooled(per_record):
            for bridge, column in zip(bridges, counts.T, strict=True):
                bridge.fill(column, start)
            start += len(counts)
            whole = np.pad(counts, ((0, -len(counts) % per_record), (0, 0)), "edge")
            for record in (
                np.rint((whole - offsets) / divisors).astype("<i4").reshape(-1, per_record, len(scales))
            ):
                yield record.T.copy().view(np.uint8).reshape(-1, 4)[:, : bits // 8].tobytes()

    def _scale(self, lead: Lead, low: int, high: int, bits: int) -> _Scale:
        storable = range(-(2 ** (bits - 1)), 2 ** (bits - 1))
        offset = 0 if low in storable and high in storable else (low + high + 1) // 2
        divisor = max(1, math.ceil((low - offset) / storable[0]), math.ceil((high - offset) / storable[-1]))
        gain, baseline, unit = (1.0, 0.0, "") if lead.gain is None else (lead.gain, lead.baseline, lead.unit)
        if unit == "V":  # eight characters have too few decimals for volts
            gain, unit = gain / 1000, "mV"
        if divisor > 1:
            self._check_rounding(lead, divisor / 2, bits)

        def best_end(first: int, step: int) -> tuple[int, str]:
            """The digital limit from `first` outwards whose physical value is best written."""
            ends = [end for end in range(first, first + 2000 * step, step) if end in storable] or [
                first - step
            ]
            values = ((end, (end * divisor + offset - baseline) / gain) for end in ends)
            end, value = min(
                values, key=lambda pair: round(abs((float(_short(pair[1])) - pair[1]) * gain), 9)
            )
            return end, _short(value)

        digital_min, bottom = best_end(math.floor((low - offset) / divisor) - 1, -1)
        digital_max, peak = best_end(math.ceil((high - offset) / divisor) + 1, 1)
        if bottom == peak or "inf" in bottom + peak:
            raise OutputError(f"the range of {lead.name!r} does not fit an EDF header; write .hea or .npy")
        names = {
            "label": _label(lead),
            "unit": ascii_text(unit),
            "prefiltering": ascii_text(lead.prefiltering),
        }
        return _Scale(offset, divisor, names | _range_fields(digital_min, digital_max, bottom, peak))

    def _check_rounding(self, lead: Lead, counts: float, bits: int) -> None:
        """Raise if `lead` is an ECG, and moving its samples by so many `counts` could matter."""
        if lead.counts_per_mv:
            microvolts = 1000 * counts / abs(lead.counts_per_mv)
            amount = f"{microvolts:.3g} µV"
        else:
            microvolts = math.inf  # for all that is known
            amount = f"{abs(counts / (lead.gain or 1)):.3g} {sample_unit(lead)}"
        problem = f"{lead.name} needs more than {bits} bits"
        if may_be_ecg(lead) and microvolts > MAX_ROUNDING:
            wider = ".bdf or .hea" if bits == 16 else ".hea"
            raise OutputError(
                f"cannot write {self.target}: {problem}, and its samples would move by up to {amount}; "
                f"write {wider} instead"
            )
        log.warning(
            "%s: %s, and is rounded by up to %s; .hea keeps every value", self.target, problem, amount
        )

    def _storable_start(self) -> datetime:
        start = self._start_time or datetime.combine(UNKNOWN_DATE, datetime.min.time())
        if 1985 <= start.year <= 2084:
            return start
        log.warning("%s: EDF cannot hold the year %d; only the time of day is kept", self.target, start.year)
        return datetime.combine(UNKNOWN_DATE, start.time())


def _spread(tals: list[bytes], records: int) -> list[bytes]:
    """`tals` in order, shared evenly among at most so many `records`, which all have one size."""
    share, texts = sum(map(len, tals)) / records, [b""]
    for tal in tals:
        if len(texts[-1]) >= share:
            texts.append(b"")
        texts[-1] += tal
    return texts


def _label(lead: Lead) -> str:
    unreserved = re.sub(r"(?i)^([EB]DF) (?=Annotations)", r"\1_", ascii_text(lead.name))
    return unreserved[:_LABEL].strip()


def _identity_fields(start: datetime) -> dict[str, object]:
    day = "X" if start.date() == UNKNOWN_DATE else f"{start.day:02}-{MONTHS[start.month - 1]}-{start.year}"
    anonymous = {"patient": "X X X X", "recording": f"Startdate {day} X X {EQUIPMENT}"}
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
