"""Output as EDF+, or as BDF+ for 24 bits.

The header depends on all samples, so they are stashed, and the file is written at the end:

1. Each lead gets a scale that fits the format's bits (scaling.py), and its gaps are found (gaps.py).
2. The length of a data record is chosen, so that its duration can be written exactly.
3. The annotations, and the marks of the gaps, are spread over the records.
4. The header is written, and then each record: its samples, its time, and its share of the annotations.

The file is continuous, since common readers refuse EDF+D or join its records.
"""

import logging
import math
import re
from collections.abc import Iterator
from datetime import datetime, time
from decimal import Decimal
from fractions import Fraction

import numpy as np

from streamcoder.arrays import Ints
from streamcoder.formats.edf.annotations import Note
from streamcoder.formats.edf.gaps import END_TEXT, EQUIPMENT, Bridge, escaped, gap_marks
from streamcoder.formats.edf.header import KINDS, MONTHS, VERSIONS, YEARS, header_bytes, storable_range
from streamcoder.formats.edf.scaling import StoredScale, range_fields, short_number, stored_scale
from streamcoder.formats.sink import ascii_text
from streamcoder.formats.stashing import StashedChannel, StashedFrames, StashingSink
from streamcoder.signal import UNKNOWN_DATE, Lead

_LABEL = 16  # characters
_MAX_RECORD = 61_440  # bytes, by the specification
_MAX_NOTE = 84  # bytes of the mark of a gap
_TIMEKEEPING = 30  # bytes of the annotation that tells a data record's time
_RESERVE = 3 * _MAX_NOTE  # bytes of a record, for its time and for text beyond its even share

log = logging.getLogger(__name__)


class EdfSink(StashingSink):
    """Writes BDF+ if the name ends in .bdf, and else EDF+."""

    keeps_annotations = True

    @property
    def _bits(self) -> int:
        if self._path.suffix.lower() == ".bdf":
            return 24
        return 16

    def _commit(self) -> None:
        bits = self._bits
        sample_size = bits // 8
        frames = self._frames()
        channels = frames.channels
        first = frames.first_of_leads
        scales = [stored_scale(self.target, one.lead, one.low, one.high, bits) for one in channels]
        bridges = _bridges(frames)
        labels = [_label(channel.lead) for channel in channels]
        marks = gap_marks(bridges, labels, [channel.per_frame for channel in channels])
        notes = [escaped(Note.of(annotation, first, self.signal.rate)) for annotation in self._annotations]

        # The header's time is in whole seconds. The onsets carry the rest.
        start = self._storable_start(first)
        origin = Decimal(start.microsecond) / 10**6

        # A record must have room for its samples, and for their share of the text.
        text_bytes = _MAX_NOTE * len(marks) + sum(len(note.tal(origin)) for note in notes)
        bytes_per_frame = sample_size * frames.width + text_bytes / frames.count
        most_frames = max(int((_MAX_RECORD - _RESERVE) / bytes_per_frame), 1)
        per_record, duration = _record_shape(frames.frequency, frames.count, most_frames)
        records = math.ceil(frames.count / per_record)
        if records * per_record > frames.count:
            marks.append((frames.count, records * per_record, END_TEXT))

        # Marks go by the rate that a reader will compute from the header, so that they keep their samples.
        period = float(duration) / per_record
        for onset, end, words in marks:
            notes.append(Note(round(onset * period, 6), round((end - onset) * period, 6), words))
        notes.sort(key=lambda note: note.onset)
        texts = _spread([note.tal(origin) for note in notes], records)
        text_samples = math.ceil((_TIMEKEEPING + max(map(len, texts))) / sample_size)

        output = self._create(self._path)
        fields = {
            "version": VERSIONS[bits],
            "variant": f"{KINDS[bits]}+C",
            "records": records,
            "duration": duration,
            **_identity_fields(start),
        }
        output.file.write(
            header_bytes(fields, self._signal_fields(channels, scales, per_record, text_samples))
        )
        for index, samples in enumerate(self._records(frames, scales, bridges, per_record)):
            text = f"+{origin + index * Decimal(duration):f}\x14\x14\0".encode()
            if index < len(texts):
                text += texts[index]
            output.file.write(samples + text.ljust(text_samples * sample_size, b"\0"))
        output.commit()

    def _signal_fields(
        self, channels: list[StashedChannel], scales: list[StoredScale], per_record: int, text_samples: int
    ) -> list[dict[str, object]]:
        """Return the header's fields for each channel, and for the annotation signal after them."""
        signals: list[dict[str, object]] = []
        for channel, scale in zip(channels, scales, strict=True):
            lead = channel.lead
            texts = {"prefiltering": ascii_text(lead.prefiltering), "transducer": ascii_text(lead.transducer)}
            signals.append(
                {"label": _label(lead), "samples": per_record * channel.per_frame, **texts, **scale.fields}
            )
        storable = storable_range(self._bits)
        full_range = range_fields(storable[0], storable[-1], "-1", "1")
        signals.append({"label": f"{KINDS[self._bits]} Annotations", "samples": text_samples, **full_range})
        return signals

    def _records(
        self, frames: StashedFrames, scales: list[StoredScale], bridges: list[Bridge], per_record: int
    ) -> Iterator[bytes]:
        """Yield the samples of each data record. The last sample is repeated to fill up the last record."""
        sample_size = self._bits // 8
        frame = 0
        for piece in frames.pieces(per_record):
            stored: list[Ints] = []  # for each channel, records x samples
            for channel, counts, scale, bridge in zip(frames.channels, piece, scales, bridges, strict=True):
                bridge.fill(counts, frame * channel.per_frame)
                width = per_record * channel.per_frame
                padded = np.pad(counts, (0, -len(counts) % width), "edge")
                stored.append(np.rint((padded - scale.offset) / scale.divisor).reshape(-1, width))
            frame += len(piece[0]) // frames.channels[0].per_frame
            for record in np.hstack(stored).astype("<i4"):
                # Of each integer's four bytes, only the lowest.
                yield record.view(np.uint8).reshape(-1, 4)[:, :sample_size].tobytes()

    def _storable_start(self, first: int) -> datetime:
        """Return the time of sample `first`, on UNKNOWN_DATE if it has no date that the header can hold."""
        start = self._header_time(first) or datetime.combine(UNKNOWN_DATE, time())
        if start.year >= YEARS.start:
            return start
        log.warning("%s: EDF cannot hold the year %d; only the time of day is kept", self.target, start.year)
        return datetime.combine(UNKNOWN_DATE, start.time())


def _bridges(frames: StashedFrames) -> list[Bridge]:
    """Read all samples to find each channel's gaps."""
    bridges = [Bridge() for _ in frames.channels]
    for piece in frames.pieces():
        for bridge, counts in zip(bridges, piece, strict=True):
            bridge.add(counts)
    return bridges


def _spread(tals: list[bytes], records: int) -> list[bytes]:
    """Share `tals` evenly and in order among at most so many `records`.

    All records are as large as the fullest, so an annotation need not lie in the record of its onset.
    """
    share = sum(map(len, tals)) / records
    texts = [b""]
    for tal in tals:
        if len(texts[-1]) >= share:
            texts.append(b"")
        texts[-1] += tal
    return texts


def _label(lead: Lead) -> str:
    """Return a lead's name as a label, which must not be that of an annotation signal."""
    unreserved = re.sub(r"(?i)^([EB]DF) (?=Annotations)", r"\1_", ascii_text(lead.name))
    return unreserved[:_LABEL].strip()


def _identity_fields(start: datetime) -> dict[str, object]:
    """Return the fields for the start, the patient and the recording. X is EDF+'s word for unknown."""
    day = "X"
    if start.date() != UNKNOWN_DATE:
        day = f"{start.day:02}-{MONTHS[start.month - 1]}-{start.year}"
    year = f"{start:%y}" if start.year in YEARS else "yy"  # which sends a reader to the full year
    return {
        "patient": "X X X X",
        "recording": f"Startdate {day} X X {EQUIPMENT}",
        "date": f"{start:%d.%m}.{year}",
        "time": f"{start:%H.%M.%S}",
    }


def _record_shape(rate: float, length: int, most: int) -> tuple[int, str]:
    """Choose the frames of a data record, up to `most`, and return them with its duration as text.

    A reader computes the rate from those two, so the first aim is a duration that is written exactly. The
    second is that the `length` fills its last record, and the third that a record lasts about a second.
    """
    usual = min(max(round(rate), 1), most)
    in_whole_seconds = Fraction(rate).limit_denominator(30).numerator or 1  # for a rate with a fraction
    sizes = [*range(usual, usual // 20, -1), min(in_whole_seconds, most)]
    exact = [size for size in sizes if _is_written_exactly(size / rate)]
    without_padding = [size for size in exact if length % size == 0]
    best = [*without_padding, *exact, usual][0]
    return best, short_number(best / rate)


def _is_written_exactly(value: float) -> bool:
    return math.isclose(float(short_number(value)), value, rel_tol=1e-12)
