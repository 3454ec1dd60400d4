"""WFDB records, of one segment or several, as sources.

header.py reads a header, and signals.py the files that one header names. This module chooses the leads, and
joins the segments of a record that has them. A record without segments is treated as its own only one.

The *layout* is the list of the record's signals. Usually it is the first segment's, and all segments have the
same signals in the same order. But a first segment without frames is only a layout. The others then have any
of its signals, which are matched by their names.

Segments may differ in their gains and baselines, and a lead has only one of each. If the gains differ, the
lead gets a finer one that holds them all: their least common multiple, if that fits in a count.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from streamcoder.annotation import Annotation, for_channels
from streamcoder.block import MISSING
from streamcoder.errors import DataError
from streamcoder.formats.leads import LeadChoice, SourceChannel, choose_channels
from streamcoder.formats.recording import Options, Recording
from streamcoder.formats.scale import exact_counts, whole_counts
from streamcoder.formats.units import scaled_lead, voltage_unit
from streamcoder.formats.wfdb.annotations import annotation_paths, read_annotations
from streamcoder.formats.wfdb.header import REMARK, RecordHeader, SignalSpecification, read_header
from streamcoder.formats.wfdb.signals import RecordSegment
from streamcoder.signal import MILLIVOLTS_PER_UNIT, Lead, Signal
from streamcoder.source import Dropout, Piece, Source

_FINER = 1024  # how much finer than its finest segment a lead is, when its segments share no gain
_ROOMY_COUNT = 2**30  # the most that such a lead's counts may reach


class WfdbSource(Recording):
    """The record with header file `path`, each lead at its own rate and with its own integers."""

    def __init__(self, path: Path, options: Options) -> None:
        self.name = path.stem
        self._path = path
        self._options = options
        record = read_header(path)
        if record.extra_lines:
            options.warn(
                "%s has %d line(s) more than it announces, which are left out", path.name, record.extra_lines
            )
        self._frequency = record.frequency
        parts = self._parts(record)
        _, first_frames = parts[0]
        self._matches_by_name = first_frames == 0
        headers = [header for header, _ in parts if header is not None]
        if not headers:
            raise DataError(f"{path} has no segment with signals")
        self._layout = headers[0].signals

        channels = [_channel(signal, record.frequency) for signal in self._layout]
        if options.rate is None and not options.leads:
            # A rate that no ECG has is a better reason to refuse than the names are, so it is checked first.
            options.settle_rate(path.name, max(channel.rate for channel in channels), "its header")
        self._choice: LeadChoice = choose_channels(path.name, channels, options.leads)
        self._chosen = self._choice.leads
        first = channels[self._chosen[0]]
        rate, rate_note = options.settle_rate(path.name, first.rate, "its header", not first.may_be_ecg)
        self._per_frame = self._layout[self._chosen[0]].samples_per_frame

        self._segments = [self._segment(header, frames) for header, frames in parts if frames != 0]
        self._stored_segments = [segment for segment in self._segments if isinstance(segment, RecordSegment)]
        self.length = sum(segment.length for segment in self._segments)
        if not self.length:
            raise DataError(f"{path} has no samples")

        units = [options.settle_unit(path.name, channels[index].unit) for index in self._chosen]
        comments, remarks = _split_comments(record)
        leads: list[Lead] = []
        for lead, index in enumerate(self._chosen):
            prefiltering = remarks.get(("prefiltering", index), "")
            transducer = remarks.get(("transducer", index), "")
            leads.append(
                replace(self._lead(lead, units[lead]), prefiltering=prefiltering, transducer=transducer)
            )
        self.signal = Signal(rate, tuple(leads), _start_time(record, options), comments)
        self.notes = ("WFDB record", rate_note, options.unit_note(units, "its header"), self._choice.note)
        if any(lead.rounded for lead in self.signal.leads):
            self.notes += ("the segments differ in gain, and are rounded to a finer one",)

    def damage(self) -> str | None:
        for segment in self._stored_segments:
            if segment.damage:
                return segment.damage
        return self._damage_of_others()

    def _open_channels(self, indices: list[int]) -> Source:
        return WfdbSource(self._path, self._options.for_other_channels(indices))

    def _stored_annotations(self) -> Iterator[Annotation]:
        kept = self._chosen
        if self._others is not None:  # The other channels are read too, so annotations may point to them.
            kept = self._choice.kept
        for path in annotation_paths(self._path, self.files):
            for annotation in read_annotations(path, self._frequency, self._per_frame):
                yield for_channels(annotation, kept, len(self._layout))

    def _parts(self, record: RecordHeader) -> list[tuple[RecordHeader | None, int | None]]:
        """Return each segment's header, or None for a hole, and its frames if they are told."""
        if not record.segments:
            return [(record, record.frames)]
        parts: list[tuple[RecordHeader | None, int | None]] = []
        for path, frames in record.segments:
            if path is None:
                parts.append((None, frames))
            else:
                parts.append((read_header(path), frames))
        if any(header and header.segments for header, _ in parts):
            raise DataError(f"{self._path} has a segment with segments of its own, which WFDB does not allow")
        return parts

    def _segment(self, header: RecordHeader | None, frames: int | None) -> RecordSegment | Dropout:
        """Open the chosen leads in one of the `_parts`."""
        if header is None:
            return Dropout((frames or 0) * self._per_frame, "a hole between the record's segments")
        signals = [self._find(header, index) for index in self._chosen]
        present = [header.signals[signal] for signal in signals if signal is not None]
        if any(signal.samples_per_frame != self._per_frame for signal in present):
            raise DataError(
                f"segment {header.path.stem} of {self._path} changes a lead's rate; read it alone"
            )
        return RecordSegment(header, signals, self._per_frame, frames)

    def _find(self, header: RecordHeader, index: int) -> int | None:
        """Return which signal of a segment is the layout's signal `index`, or None if it lacks that."""
        if not self._matches_by_name:
            if index < len(header.signals):
                return index
            return None
        # Signals that share a name are matched in their order.
        names = [signal.description for signal in self._layout]
        name = names[index]
        namesakes = [place for place, signal in enumerate(header.signals) if signal.description == name]
        earlier = names[:index].count(name)
        if earlier < len(namesakes):
            return namesakes[earlier]
        return None

    def _scale(self, segment: RecordSegment, lead: int) -> tuple[float, float] | None:
        """Return a lead's gain, in the layout's unit, and its baseline within a segment that has it."""
        signal = segment.signals[lead]
        if signal is None:
            return None
        stated = segment.header.signals[signal]
        layout_units = self._layout[self._chosen[lead]].units
        gain = stated.gain
        if stated.units != layout_units:
            segment_unit = voltage_unit(stated.units)
            layout_unit = voltage_unit(layout_units)
            if not (segment_unit and layout_unit):
                raise DataError(f"segment {segment.header.path.stem} of {self._path} changes a lead's unit")
            gain *= MILLIVOLTS_PER_UNIT[layout_unit] / MILLIVOLTS_PER_UNIT[segment_unit]
        return gain, stated.baseline

    def _lead(self, lead: int, unit: str) -> Lead:
        """Return a lead on whose scale all of its segments fit."""
        name = self._layout[self._chosen[lead]].description
        scales: list[tuple[float, float]] = []
        for segment in self._stored_segments:
            if scale := self._scale(segment, lead):
                scales.append(scale)
        if not scales:
            return scaled_lead(name, 1.0, 0.0, unit)
        gains = {gain for gain, _ in scales}
        if len(gains) == 1:
            gain, baseline = scales[0]
            return replace(scaled_lead(name, gain, baseline, unit), limits=self._limits(lead))

        # The greatest gain that is a multiple of the finest, and at which the coarsest segment still fits.
        finest = max(map(abs, gains))
        coarsest = min(map(abs, gains))
        peak = max(segment.peak() for segment in self._stored_segments)
        roomy_gain = _ROOMY_COUNT / peak * coarsest
        greatest_gain = finest * min(_FINER, max(1, roomy_gain // finest))
        if all(gain.is_integer() for gain in gains):
            exact_gain = math.lcm(*map(int, gains))
            if exact_gain <= greatest_gain:
                return scaled_lead(name, float(exact_gain), 0.0, unit)
        return scaled_lead(name, greatest_gain, 0.0, unit, rounded=True)

    def _limits(self, lead: int) -> tuple[int, int] | None:
        """Return the range of a lead's converter, if all of its segments state the same."""
        stated: set[tuple[int, int] | None] = set()
        for segment in self._stored_segments:
            if (signal := segment.signals[lead]) is not None:
                stated.add(segment.header.signals[signal].limits)
        if len(stated) == 1:
            return stated.pop()
        return None

    def _pieces(self) -> Iterator[Piece]:
        for segment in self._segments:
            if isinstance(segment, Dropout):
                yield segment
            else:
                yield from self._on_common_scale(segment)

    def _on_common_scale(self, segment: RecordSegment) -> Iterator[Piece]:
        """Yield a segment's pieces, converted to the leads' scales if its own are others."""
        leads = self.signal.leads
        common_scales = [(lead.gain or 1.0, lead.baseline) for lead in leads]
        own_scales = [self._scale(segment, lead) or scale for lead, scale in enumerate(common_scales)]
        gains, baselines = np.array(own_scales).T
        for piece in segment.pieces():
            if own_scales == common_scales or isinstance(piece, Dropout):
                yield piece
            else:
                values = np.where(piece == MISSING, np.nan, (piece - baselines) / gains)
                yield whole_counts(exact_counts(values, leads))


def _channel(signal: SignalSpecification, frequency: float) -> SourceChannel:
    rate = frequency * signal.samples_per_frame
    # A frame of a minute cannot be written exactly, but the signals in it have round rates.
    if signal.samples_per_frame > 1 and math.isclose(rate, round(rate), rel_tol=1e-9):
        rate = float(round(rate))
    return SourceChannel(signal.description, signal.units, rate=rate)


def _split_comments(record: RecordHeader) -> tuple[tuple[str, ...], dict[tuple[str, int], str]]:
    """Return the ordinary comments, and what the others say, by the field's name and the signal's index."""
    comments: list[str] = []
    remarks: dict[tuple[str, int], str] = {}
    for comment in record.comments:
        if match := REMARK.fullmatch(comment):
            remarks[match["field"], int(match["signal"])] = match["text"]
        else:
            comments.append(comment)
    return tuple(comments), remarks


def _start_time(record: RecordHeader, options: Options) -> datetime | None:
    try:
        return record.start_time()
    except (ValueError, OverflowError):
        options.warn(
            "%s: %r is no time and date, so the start time is unknown", record.path.name, record.base[:40]
        )
        return None
