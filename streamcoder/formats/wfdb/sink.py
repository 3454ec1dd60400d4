"""Output as a WFDB record: a header, a signal file, and an annotation file for each annotator.

The signal file is in format 16 or, where that is too narrow, 32. It keeps the integers, gains and baselines.
A gap is WFDB's invalid sample, the format's lowest integer. A channel that is faster than others has several
samples in each frame. The header has each one's checksum, and so the samples are stashed and all files are
written at the end. header.py describes its lines.
"""

import logging
import re
import textwrap
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import numpy as np

from streamcoder.annotation import Annotation
from streamcoder.arrays import Ints
from streamcoder.block import MISSING
from streamcoder.errors import UsageError
from streamcoder.formats.atomic import AtomicFile, commit_together
from streamcoder.formats.receipts import can_be_made_again
from streamcoder.formats.scale import MAX_COUNT
from streamcoder.formats.sink import ascii_text
from streamcoder.formats.stashing import StashedFrames, StashingSink
from streamcoder.formats.wfdb.annotations import (
    ANNOTATOR,
    MAX_AUX,
    REFERENCE,
    annotation_file,
    annotation_paths,
    aux_of,
    is_annotation_file,
)
from streamcoder.signal import UNKNOWN_DATE, Lead

_MAX_LINE = 255  # characters, with the line feed
_MAX_FACTOR = 256  # by which a lead's counts are multiplied to make its baseline whole

log = logging.getLogger(__name__)


def check_record_name(path: Path) -> None:
    """Raise unless WFDB's tools can open a header of this name."""
    if not re.fullmatch(r"[-\w]+\.hea", path.name, re.ASCII):
        raise UsageError(f"{path.name!r} is no WFDB name; use only letters, digits, _ and - before .hea")


class WfdbSink(StashingSink):
    """Writes the record whose header is the target."""

    keeps_annotations = True
    keeps_comments = True

    def _commit(self) -> None:
        frames = self._frames()
        channels = frames.channels
        peaks = [max(-channel.low, channel.high) for channel in channels]
        factors = [self._factor(channel.lead, peak) for channel, peak in zip(channels, peaks, strict=True)]
        bits = 16
        if np.multiply(peaks, factors).max() >= 2**15:
            bits = 32

        data = self._create(self._path.with_suffix(".dat"))
        firsts, checksums = _write_samples(data, frames, factors, bits)
        lines = [self._record_line(frames)]
        for channel, factor, first, checksum in zip(channels, factors, firsts, checksums, strict=True):
            lead = channel.lead
            storage = f"{self._path.stem}.dat {bits}"
            if channel.per_frame > 1:
                storage += f"x{channel.per_frame}"
            converter = f"{_scale(lead, factor)} {_resolution_and_zero(lead, factor, bits)}"
            lines.append(f"{storage} {converter} {first} {checksum} 0 {ascii_text(lead.name)}")
        header = self._create(self._path)
        header.file.write("".join(line[: _MAX_LINE - 1].rstrip() + "\n" for line in lines).encode())
        header.file.write(self._comments([channel.lead for channel in channels]).encode(errors="replace"))

        annotation_files = self._annotation_files(frames)
        outdated = self._outdated_annotation_files([file.target.suffix for file in annotation_files])
        commit_together([data, *annotation_files, header])
        for path in outdated:
            path.unlink()

    def _comments(self, leads: list[Lead]) -> str:
        """Return the header's comment lines. They also hold EDF's texts, for which it has no fields."""
        texts = list(self.signal.comments)
        for index, lead in enumerate(leads):
            if lead.prefiltering:
                texts.append(f"prefiltering of signal {index}: {lead.prefiltering}")
            if lead.transducer:
                texts.append(f"transducer of signal {index}: {lead.transducer}")
        lines: list[str] = []
        for text in texts:
            # A line break in a text would begin a line that is no comment.
            lines += textwrap.wrap(" ".join(text.splitlines()), _MAX_LINE - len("# \n"))
        return "".join(f"# {line}\n" for line in lines)

    def _annotation_files(self, frames: StashedFrames) -> list[AtomicFile]:
        """Write a file for each annotator, and note what those have no place for."""
        by_annotator: dict[str, list[Annotation]] = defaultdict(list)
        with_length = 0
        too_long = 0
        for annotation in self._annotations:
            annotator = annotation.annotator
            if not ANNOTATOR.fullmatch(annotator):
                annotator = REFERENCE
            by_annotator[annotator].append(annotation)
            if annotation.length > 0:
                with_length += 1
            may_have_note = annotation.text or len(annotation.label) > 1
            if may_have_note and len(aux_of(annotation)) > MAX_AUX:
                too_long += 1
        if with_length:
            self._left_out.append(f"the length of {with_length:,} annotation(s)")
        if too_long:
            self._left_out.append(f"the end of {too_long:,} long text(s)")

        outputs: list[AtomicFile] = []
        for annotator, annotations in by_annotator.items():
            output = self._create(self._path.with_suffix(f".{annotator}"))
            output.file.write(self._annotation_bytes(annotations, frames))
            outputs.append(output)
        return outputs

    def _annotation_bytes(self, annotations: list[Annotation], frames: StashedFrames) -> bytes:
        """A file's times count frames. If that is too coarse, it states a resolution of its own."""
        rate = self.signal.rate
        first = frames.first_of_leads
        resolution = max(annotation._written.resolution for annotation in annotations)
        if not resolution and any(annotation.sample % frames.leads_per_frame for annotation in annotations):
            resolution = rate
        if not resolution and frames.leads_per_frame == 1:
            return annotation_file(annotations, first)

        ticks_a_second = resolution or frames.frequency
        in_ticks: list[Annotation] = []
        for annotation in annotations:
            seconds = (annotation.sample - first) / rate
            if annotation._written.resolution:
                seconds += annotation._written.shift
            in_ticks.append(replace(annotation, sample=round(seconds * ticks_a_second)))
        return annotation_file(in_ticks, rate=resolution)

    def _outdated_annotation_files(self, written_suffixes: list[str]) -> list[Path]:
        """Return the annotation files of an earlier record of this name that are to be deleted.

        Every reader would take them for the new record's. One that could not be made again is never
        deleted: the output is refused, unless the user forces it.
        """
        beside = annotation_paths(self._path, [self._path, self._path.with_suffix(".dat")])
        outdated: list[Path] = []
        for path in beside:
            if path.suffix in written_suffixes or not is_annotation_file(path):
                continue
            if can_be_made_again(path):
                outdated.append(path)
            elif self._policy.force:
                log.warning("%s was there before, and may not fit the new record", path)
            else:
                raise UsageError(
                    f"{path} would pass for the new record's annotations; "
                    "choose another name, or add --force to leave it there"
                )
        return outdated

    def _factor(self, lead: Lead, peak: int) -> int:
        """Return what to multiply a lead's counts by, so that its baseline is whole, as WFDB demands."""
        if lead.gain is None:
            return 1
        greatest_factor = max(1, min(_MAX_FACTOR, MAX_COUNT // max(peak, 1)))
        baseline = Fraction(lead.baseline).limit_denominator(greatest_factor)
        shift = abs(baseline - lead.baseline)
        if shift > 0.01:
            log.warning("%s: the baseline of %s moves by %.2f counts", self.target, lead.name, shift)
        return baseline.denominator

    def _record_line(self, frames: StashedFrames) -> str:
        frequency = np.format_float_positional(frames.frequency, trim="-")
        line = f"{self._path.stem} {len(frames.channels)} {frequency} {frames.count}"
        start = self._header_time(frames.first_of_leads)
        if start:
            line += f" {start:%H:%M:%S}"
            if start.microsecond:
                line += f".{start.microsecond:06}".rstrip("0")
            if start.date() != UNKNOWN_DATE:
                line += f" {start:%d/%m}/{start.year:04}"
        return line


def _write_samples(
    data: AtomicFile, frames: StashedFrames, factors: list[int], bits: int
) -> tuple[list[int], list[int]]:
    """Write the signal file. Return each channel's first stored integer, and its signed 16-bit sum."""
    invalid = -(2 ** (bits - 1))
    firsts: list[int] = []
    sums: Ints = np.zeros(len(factors), np.int64)
    for piece in frames.pieces():
        stored = [
            np.where(counts == MISSING, invalid, counts * factor).reshape(-1, channel.per_frame)
            for channel, counts, factor in zip(frames.channels, piece, factors, strict=True)
        ]
        if not firsts:
            firsts = [int(own[0, 0]) for own in stored]
        sums = (sums + [own.sum() for own in stored]) % 2**16
        data.file.write(np.hstack(stored).astype(f"<i{bits // 8}").tobytes())
    return firsts, sums.astype(np.int16).tolist()


def _resolution_and_zero(lead: Lead, factor: int, bits: int) -> str:
    """Write the converter's bits, and the count in the middle of its range. Without limits, the format's."""
    if lead.limits is None or factor != 1:
        return f"{bits} 0"
    low, high = lead.limits
    return f"{(high - low).bit_length()} {(low + high + 1) // 2}"


def _scale(lead: Lead, factor: int) -> str:
    """Write the field GAIN(BASELINE)/UNITS, for counts that are multiplied by `factor`."""
    if lead.gain is None:
        return "1(0)/adu"  # without it, readers would assume 200 counts a millivolt
    unit = re.sub(r"[^\w^?%/-]", "_", ascii_text(lead.unit)) or "NU"
    return f"{float(lead.gain * factor)!r}({round(lead.baseline * factor)})/{unit}"
