"""WFDB records, of one segment or several, as sources."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from itertools import filterfalse
from pathlib import Path

import numpy as np

from streamcoder.annotation import Annotation
from streamcoder.block import MISSING
from streamcoder.errors import DataError
from streamcoder.formats.leads import SourceChannel, choose_leads
from streamcoder.formats.recording import Options, Recording
from streamcoder.formats.scale import exact_counts, whole_counts
from streamcoder.formats.units import scaled_lead, voltage_unit
from streamcoder.formats.wfdb.annotations import annotation_paths, read_annotations
from streamcoder.formats.wfdb.header import PREFILTERING, RecordHeader, read_header
from streamcoder.formats.wfdb.signals import RecordSegment
from streamcoder.signal import MILLIVOLTS_PER_UNIT, Lead, Signal
from streamcoder.source import Dropout, Piece

_FINER = 1024  # how much finer than its finest segment a lead is, when its segments share no gain

log = logging.getLogger(__name__)


class WfdbSource(Recording):
    """The record with header file `path`, each lead at its own rate and with its own integers."""

    def __init__(self, path: Path, options: Options) -> None:
        self.name, self._path = path.stem, path
        record = read_header(path)
        if record.extra_lines:
            log.warning(
                "%s has %d line(s) more than it announces, which are left out", path.name, record.extra_lines
            )
        parts = self._parts(record)
        self._by_name = parts[0][1] == 0  # after a layout segment, each has its own choice of signals
        layout = next((header for header, _ in parts if header is not None), None)
        if layout is None:
            raise DataError(f"{path} has no segment with signals")
        self._layout = layout.signals
        channels = [
            SourceChannel(signal.description, signal.units, rate=record.frequency * signal.samples_per_frame)
            for signal in self._layout
        ]
        # A rate that no ECG has says more than the names do.
        options.settle_rate(path.name, None if options.rate else max(c.rate for c in channels), "its header")
        self._chosen, lead_note = choose_leads(path.name, channels, options.leads)
        rate, rate_note = options.settle_rate(path.name, channels[self._chosen[0]].rate, "its header")
        self._per_frame = self._layout[self._chosen[0]].samples_per_frame
        self._segments = [self._segment(header, frames) for header, frames in parts if frames != 0]
        self.length = sum(part.length for part in self._segments)
        if not self.length:
            raise DataError(f"{path} has no samples")
        units = [options.settle_unit(path.name, channels[index].unit) for index in self._chosen]
        leads = map(self._lead, range(len(units)), units)
        filters = {int(one[1]): one[2] for one in map(PREFILTERING.fullmatch, record.comments) if one}
        comments = tuple(filterfalse(PREFILTERING.fullmatch, record.comments))
        own = (
            replace(lead, prefiltering=filters.get(i, ""))
            for lead, i in zip(leads, self._chosen, strict=True)
        )
        self.signal = Signal(rate, tuple(own), _start_time(record), comments)
        self._frequency = record.frequency
        self.notes = ("WFDB record", rate_note, options.unit_note(units, "its header"), lead_note)
        if any(lead.rounded for lead in self.signal.leads):
            self.notes += ("the segments differ in gain, and are rounded to a finer one",)

    def damage(self) -> str | None:
        stored = (segment for segment in self._segments if isinstance(segment, RecordSegment))
        return next((segment.damage for segment in stored if segment.damage), None)

    def _stored_annotations(self) -> Iterator[Annotation]:
        for path in annotation_paths(self._path, self.files):
            yield from read_annotations(path, self._frequency, self._per_frame)

    def _parts(self, record: RecordHeader) -> list[tuple[RecordHeader | None, int | None]]:
        """Each segment's header, or None for a hole, and its frames if they are told."""
        parts = [(read_header(path) if path else None, frames) for path, frames in record.segments]
        if any(header and header.segments for header, _ in parts):
            raise DataError(f"{self._path} has a segment with segments of its own, which WFDB does not allow")
        return [*parts] or [(record, record.frames)]

    def _segment(self, header: RecordHeader | None, frames: int | None) -> RecordSegment | Dropout:
        if header is None:
            return Dropout((frames or 0) * self._per_frame, "a hole between the record's segments")
        signals = [self._find(header, index) for index in self._chosen]
        if any(header.signals[s].samples_per_frame != self._per_frame for s in signals if s is not None):
            raise DataError(
                f"segment {header.path.stem} of {self._path} changes a lead's rate; read it alone"
            )
        return RecordSegment(header, signals, self._per_frame, frames)

    def _find(self, header: RecordHeader, index: int) -> int | None:
        """Which signal of a segment is the record's signal `index`."""
        if not self._by_name:
            return index if index < len(header.signals) else None
        names = [signal.description for signal in self._layout]
        namesakes = [i for i, signal in enumerate(header.signals) if signal.description == names[index]]
        earlier = names[:index].count(names[index])
        return namesakes[earlier] if earlier < len(namesakes) else None

    def _scale(self, segment: RecordSegment, lead: int) -> tuple[float, float] | None:
        """A lead's gain, in the record's unit, and baseline within `segment`."""
        if (signal := segment.signals[lead]) is None:
            return None
        header, stated = segment.header, segment.header.signals[signal]
        gain, units = stated.gain, (stated.units, self._layout[self._chosen[lead]].units)
        if units[0] != units[1]:
            own, common = map(voltage_unit, units)
            if not (own and common):
                raise DataError(f"segment {header.path.stem} of {self._path} changes a lead's unit")
            gain *= MILLIVOLTS_PER_UNIT[common] / MILLIVOLTS_PER_UNIT[own]
        return gain, stated.baseline

    def _lead(self, lead: int, unit: str) -> Lead:
        """A lead on whose scale all of its segments fit."""
        name = self._layout[self._chosen[lead]].description
        segments = [part for part in self._segments if isinstance(part, RecordSegment)]
        scales = [scale for segment in segments if (scale := self._scale(segment, lead))]
        gains = {gain for gain, _ in scales}
        if len(gains) <= 1:
            return scaled_lead(name, *(scales[0] if scales else (1.0, 0.0)), unit)
        finest, coarsest = max(map(abs, gains)), min(map(abs, gains))
        room = 2**30 / max(segment.peak() for segment in segments) * coarsest
        limit = finest * min(_FINER, max(1, room // finest))
        if all(gain.is_integer() for gain in gains) and (common := math.lcm(*map(int, gains))) <= limit:
            return scaled_lead(name, float(common), 0.0, unit)
        return replace(scaled_lead(name, limit, 0.0, unit), rounded=True)

    def _pieces(self) -> Iterator[Piece]:
        for segment in self._segments:
            if isinstance(segment, Dropout):
                yield segment
            else:
                yield from self._on_common_scale(segment)

    def _on_common_scale(self, segment: RecordSegment) -> Iterator[Piece]:
        leads = self.signal.leads
        common = [(lead.gain or 1.0, lead.baseline) for lead in leads]
        own = [self._scale(segment, lead) or scale for lead, scale in enumerate(common)]
        gains, baselines = np.array(own).T
        for piece in segment.pieces():
            if own == common or isinstance(piece, Dropout):
                yield piece
            else:
                values = np.where(piece == MISSING, np.nan, (piece - baselines) / gains)
                yield whole_counts(exact_counts(values, leads))


def _start_time(record: RecordHeader) -> datetime | None:
    try:
        return record.start_time()
    except (ValueError, OverflowError):
        log.warning(
            "%s: %r is no time and date, so the start time is unknown", record.path.name, record.base[:40]
        )
        return None
