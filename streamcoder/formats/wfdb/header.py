"""WFDB headers, and the files that they name. The fields have their names from header(5).

A header is a record line, and then a line for each signal. Lines that begin with # are comments.

    100 2 360 650000 10:15:00 01/03/2026
    100.dat 212 200(1024)/mV 11 1024 995 -22131 0 MLII

The record line has the name, the number of signals, the frames a second, the number of frames, and the base
time and date. A signal's line has its file and format, its gain, baseline and units, five integers, and a
description. The integers are the converter's bits, its zero, the first sample, a checksum and a block size.
The format may be followed by x and the samples a frame, : and a skew, and + and the bytes before the samples.
Either line may stop early, and the rest then has defaults.

A record named as in 100/3 has so many *segments* in place of signals. Each has a line with its name and its
frames, and is a record with a header of its own.
"""

import contextlib
import os
import re
import unicodedata
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from pathlib import Path

from streamcoder.errors import DataError
from streamcoder.formats.dates import DAY, read_moment
from streamcoder.formats.text.lines import encoding_of
from streamcoder.signal import UNKNOWN_DATE

NULL = "~"  # as the name of a signal file or a segment: nothing is stored
# A comment, for want of a field.
REMARK = re.compile(r"(?P<field>prefiltering|transducer) of signal (?P<signal>\d{1,3}): (?P<text>.*)")
_DEFAULT_FREQUENCY = 250.0  # Hz
_DEFAULT_GAIN = 200.0  # counts a millivolt

_REAL = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RECORD_LINE = re.compile(
    rf"\S+?(?:/(?P<segments>\d+))?\s+\+?(?P<signals>\d+)"
    rf"(?:\s+(?P<frequency>{_REAL})(?:/\S*)?(?:\s+(?P<length>{_REAL})(?:\s+(?P<base>.*))?)?)?"
)
_SIGNAL_LINE = re.compile(
    r"(?P<file_name>\S+)\s+(?P<format>\d+)(?P<modifiers>(?:[x:+]-?\d*)*)"
    rf"(?:\s+(?P<gain>{_REAL})?(?:\((?P<baseline>{_REAL})\))?(?:(?<=\S)/?|/)(?P<units>\S*))?"
    rf"(?P<integers>(?:\s+{_REAL}(?!\S)){{0,5}})(?:\s+(?P<description>.*))?"
)
_SEGMENT_LINE = re.compile(r"(?P<name>\S+)\s+\+?(?P<frames>\d+).*")
_BASE_TIME = re.compile(
    r"(?:(?:(?P<hour>\d+):)?(?P<minute>\d+):)?(?P<second>\d+(?:\.\d*)?)"
    r"(?:\s+(?P<day>\d\d?)/(?P<month>\d\d?)/(?P<year>\d{4}|0))?"
)


@dataclass(frozen=True)
class SignalSpecification:
    """A signal's line. `path` is None if nothing is stored, and `skew` is in frames."""

    path: Path | None
    format: int
    samples_per_frame: int
    skew: int
    byte_offset: int
    gain: float
    baseline: float
    units: str
    initial_value: int
    checksum: int | None
    description: str
    limits: tuple[int, int] | None  # the least and greatest count, by the converter's bits and its zero


@dataclass(frozen=True)
class RecordHeader:
    """A header, which has either `signals` or `segments`.

    A segment is its header's path, or None for a hole, and its number of frames.
    """

    path: Path
    frequency: float  # frames a second
    frames: int | None  # if it tells
    base: str  # the base time and date, as written
    signals: tuple[SignalSpecification, ...] = ()
    segments: tuple[tuple[Path | None, int], ...] = ()
    extra_lines: int = 0  # beyond those that the first line announces
    comments: tuple[str, ...] = ()

    def start_time(self) -> datetime | None:
        """Return the base time and date, if there are any. Raises ValueError if they cannot be read."""
        if not self.base:
            return None
        if match := _BASE_TIME.fullmatch(self.base):
            return _standard_base_time(match)
        # Published records also have 2013-05-01 10:00:00 and 05-Feb-2020 11:39:16.
        moment = read_moment(" ".join(self.base.split()))
        if moment and moment.day:
            return moment.as_datetime()
        raise ValueError(self.base)


def _standard_base_time(match: re.Match[str]) -> datetime | None:
    """Read HH:MM:SS DD/MM/YYYY, of which hours, minutes and the date may be left out."""
    hour, minute, second = (float(match[part] or 0) for part in ("hour", "minute", "second"))
    since_midnight = timedelta(hours=hour, minutes=minute, seconds=second)
    if since_midnight.total_seconds() >= DAY:
        raise ValueError(match[0])
    day, month, year = (int(match[part] or 0) for part in ("day", "month", "year"))
    if day or month or year:
        return datetime.combine(date(year, month, day), time()) + since_midnight
    is_unset = match["day"] is not None and not since_midnight  # WFDB writes 0:0:0 0/0/0
    if is_unset:
        return None
    return datetime.combine(UNKNOWN_DATE, time()) + since_midnight


def read_header(path: Path) -> RecordHeader:
    """Read the header in file `path`. As in WFDB's own library, a number may be written in any way."""
    data = path.read_bytes()
    text = data.decode(encoding_of(data), "replace").lstrip("\ufeff")
    lines: list[str] = []
    comments: list[str] = []
    for padded_line in re.split(r"[\r\n]", text):
        line = padded_line.strip(" \t\0\x1a")  # the last is the end of a file in DOS
        if line.startswith("#"):
            comment = line[1:].strip()
            if comment:
                comments.append(comment)
        elif line:
            lines.append(line)
    try:
        if not lines:
            raise ValueError("it describes no record")
        return replace(_header(path, lines[0], lines[1:]), comments=tuple(comments))
    except (ValueError, OverflowError) as error:
        raise DataError(f"{path} is no valid WFDB header: {error}") from error


def _fields(form: re.Pattern[str], line: str) -> re.Match[str]:
    if match := form.fullmatch(line):
        return match
    raise ValueError(f"the line {line[:80]!r} does not follow header(5)")


def _header(path: Path, record_line: str, lines: list[str]) -> RecordHeader:
    """Read the record line, and as many of the `lines` after it as it announces."""
    record = _fields(_RECORD_LINE, record_line)
    kind = "signals"
    if int(record["segments"] or 0):
        kind = "segments"
    count = int(record[kind])
    frames = int(float(record["length"] or 0))
    if not 0 < count <= len(lines):
        raise ValueError(f"it announces {count} {kind} and describes {len(lines)}")
    if frames < 0:
        raise ValueError(f"it announces {frames} samples")

    header = RecordHeader(
        path=path,
        frequency=float(record["frequency"] or _DEFAULT_FREQUENCY),
        frames=frames or None,
        base=record["base"] or "",
        extra_lines=len(lines) - count,
    )
    announced = lines[:count]
    if kind == "segments":
        return replace(header, segments=tuple(_segment(path.parent, line) for line in announced))
    signals = tuple(_signal(path.parent, index, line) for index, line in enumerate(announced))
    return replace(header, signals=signals)


def _segment(folder: Path, line: str) -> tuple[Path | None, int]:
    fields = _fields(_SEGMENT_LINE, line)
    frames = int(fields["frames"])
    if fields["name"] == NULL:
        return None, frames
    return _locate(folder, f"{fields['name']}.hea"), frames


def _signal(folder: Path, index: int, line: str) -> SignalSpecification:
    fields = _fields(_SIGNAL_LINE, line)
    modifiers: dict[str, int] = {}
    for sign, value in re.findall(r"([x:+])(-?\d+)", fields["modifiers"]):
        modifiers[sign] = max(int(value), 0)
    samples_per_frame = modifiers.get("x") or 1
    skew_in_samples = modifiers.get(":", 0)

    # The line may stop after any of these.
    names = ("adc_resolution", "adc_zero", "initial_value", "checksum", "block_size")
    integers = {name: int(float(text)) for name, text in zip(names, fields["integers"].split(), strict=False)}
    adc_zero = integers.get("adc_zero", 0)
    limits = None
    if 0 < (bits := integers.get("adc_resolution", 0)) <= 32:
        half = 2 ** (bits - 1)
        if abs(adc_zero) <= 2**31 - half:
            limits = (adc_zero - half, adc_zero + half - 1)

    storage_format = int(fields["format"])
    path = None
    if fields["file_name"] != NULL and storage_format != 0:
        path = _locate(folder, fields["file_name"])
    return SignalSpecification(
        path=path,
        format=storage_format,
        samples_per_frame=samples_per_frame,
        skew=int(skew_in_samples / samples_per_frame + 0.5),
        byte_offset=modifiers.get("+", 0),
        gain=float(fields["gain"] or 0) or _DEFAULT_GAIN,
        baseline=float(fields["baseline"] or adc_zero),
        units=fields["units"] or "mV",
        initial_value=integers.get("initial_value", adc_zero),
        checksum=integers.get("checksum") or None,  # many writers put 0 in place of a sum
        description=(fields["description"] or f"ch{index}").split("\t")[0],
        limits=limits,
    )


def _locate(folder: Path, name: str) -> Path:
    """Find the file that a header calls `name`. A copy may have lost its folder, or spell accents otherwise.

    If there is none, the result is the name as it was written, for a message to show.
    """
    without_folder = re.split(r"[/\\]", name)[-1]
    spellings: list[str] = []
    for place in (name, without_folder):
        spellings.append(unicodedata.normalize("NFC", place))
        spellings.append(unicodedata.normalize("NFD", place))
    with contextlib.suppress(UnicodeError):
        spellings.append(os.fsdecode(name.encode("cp1252")))
    for spelling in spellings:
        # Unlike Path.is_file, this does not raise for a name that is too long.
        if os.path.isfile(folder / spelling):  # noqa: PTH113
            return folder / spelling
    return folder / name


def parts_of(header: Path, nested: bool = False) -> list[Path]:
    """Return the signal files that a header names, or its segments' headers and their signal files.

    A `nested` header is a segment's. Its own segments are not followed, since they could lead in a circle.
    """
    try:
        record = read_header(header)
    except (OSError, DataError):
        return []
    parts = [signal.path for signal in record.signals if signal.path]
    if not nested:
        segments = [path for path, _ in record.segments if path]
        parts += segments
        for segment in segments:
            parts += parts_of(segment, nested=True)
    return parts
