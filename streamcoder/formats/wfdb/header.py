"""WFDB headers, and the files that they name. The fields have their names from header(5)."""

import contextlib
import os
import re
import unicodedata
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from pathlib import Path

from streamcoder.errors import DataError
from streamcoder.formats.dates import DAY, read_moment
from streamcoder.formats.text.lines import encoding_of
from streamcoder.signal import UNKNOWN_DATE

NULL = "~"  # as the name of a signal file or a segment: nothing is stored
PREFILTERING = re.compile(r"prefiltering of signal (\d{1,3}): (.*)")  # a comment, for want of a field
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


@dataclass(frozen=True)
class RecordHeader:
    """Has either `signals` or `segments`, which are each a header's path, or None for a hole, and frames."""

    path: Path
    frequency: float  # frames a second
    frames: int | None
    base: str  # the base time and date, as written
    signals: tuple[SignalSpecification, ...] = ()
    segments: tuple[tuple[Path | None, int], ...] = ()
    extra_lines: int = 0  # beyond those that the first line announces
    comments: tuple[str, ...] = ()

    def start_time(self) -> datetime | None:
        """The base time and date. Raises ValueError if they cannot be read."""
        if match := _BASE_TIME.fullmatch(self.base):
            hour, minute, second, *day = (float(part or 0) for part in match.groups())
            since_midnight = timedelta(hours=hour, minutes=minute, seconds=second)
            if since_midnight.total_seconds() >= DAY:
                raise ValueError(self.base)
            if any(day):
                return datetime(int(day[2]), int(day[1]), int(day[0])) + since_midnight
            unset = match["day"] and not since_midnight  # WFDB writes 0:0:0 0/0/0
            return None if unset else datetime.combine(UNKNOWN_DATE, time()) + since_midnight
        # Published records also have 2013-05-01 10:00:00 and 05-Feb-2020 11:39:16.
        if (moment := read_moment(" ".join(self.base.split()))) and moment.day:
            return moment.as_datetime()
        if self.base:
            raise ValueError(self.base)
        return None


def read_header(path: Path) -> RecordHeader:
    """The header in file `path`. As in WFDB's own library, a number may be written in any way."""
    data = path.read_bytes()
    text = data.decode(encoding_of(data), "replace").lstrip("\ufeff")
    every = [line for part in re.split(r"[\r\n]", text) if (line := part.strip(" \t\0\x1a"))]
    lines = [line for line in every if line[0] != "#"]
    comments = tuple(words for line in every if line[0] == "#" and (words := line[1:].strip()))
    try:
        if not lines:
            raise ValueError("it describes no record")
        return replace(_header(path, lines[0], lines[1:]), comments=comments)
    except (ValueError, OverflowError) as error:
        raise DataError(f"{path} is no valid WFDB header: {error}") from error


def _fields(form: re.Pattern[str], line: str) -> re.Match[str]:
    if match := form.fullmatch(line):
        return match
    raise ValueError(f"the line {line[:80]!r} does not follow header(5)")


def _header(path: Path, record_line: str, lines: list[str]) -> RecordHeader:
    record = _fields(_RECORD_LINE, record_line)
    kind = "segments" if int(record["segments"] or 0) else "signals"
    count, frames = int(record[kind]), int(float(record["length"] or 0))
    if not 0 < count <= len(lines):
        raise ValueError(f"it announces {count} {kind} and describes {len(lines)}")
    if frames < 0:
        raise ValueError(f"it announces {frames} samples")
    stated = path, float(record["frequency"] or _DEFAULT_FREQUENCY), frames or None, record["base"] or ""
    extra = len(lines) - count
    if kind == "segments":
        segments = tuple(_segment(path.parent, line) for line in lines[:count])
        return RecordHeader(*stated, segments=segments, extra_lines=extra)
    signals = tuple(_signal(path.parent, index, line) for index, line in enumerate(lines[:count]))
    return RecordHeader(*stated, signals=signals, extra_lines=extra)


def _segment(folder: Path, line: str) -> tuple[Path | None, int]:
    name, frames = _fields(re.compile(r"(\S+)\s+\+?(\d+).*"), line).groups()
    return None if name == NULL else _locate(folder, f"{name}.hea"), int(frames)


def _signal(folder: Path, index: int, line: str) -> SignalSpecification:
    fields = _fields(_SIGNAL_LINE, line)
    modifiers = {
        sign: max(int(value), 0) for sign, value in re.findall(r"([x:+])(-?\d+)", fields["modifiers"])
    }
    samples_per_frame = modifiers.get("x") or 1
    integers = [int(float(text)) for text in fields["integers"].split()]
    _, adc_zero, initial_value, checksum = [*integers, None, None, None, None][:4]
    stored = fields["file_name"] != NULL and int(fields["format"]) != 0
    return SignalSpecification(
        path=_locate(folder, fields["file_name"]) if stored else None,
        format=int(fields["format"]),
        samples_per_frame=samples_per_frame,
        skew=int(modifiers.get(":", 0) / samples_per_frame + 0.5),
        byte_offset=modifiers.get("+", 0),
        gain=float(fields["gain"] or 0) or _DEFAULT_GAIN,
        baseline=float(fields["baseline"] or adc_zero or 0),
        units=fields["units"] or "mV",
        initial_value=(adc_zero or 0) if initial_value is None else initial_value,
        checksum=checksum or None,  # many writers put 0 in place of a sum
        description=(fields["description"] or f"ch{index}").split("\t")[0],
    )


def _locate(folder: Path, name: str) -> Path:
    """The file that a header calls `name`. A copy may have lost its folder, or spell accents otherwise."""
    places = name, re.split(r"[/\\]", name)[-1]
    spellings = [unicodedata.normalize(form, place) for place in places for form in ("NFC", "NFD")]
    with contextlib.suppress(UnicodeError):
        spellings.append(os.fsdecode(name.encode("cp1252")))
    return next((path for text in spellings if os.path.isfile(path := folder / text)), folder / name)  # noqa: PTH113


def parts_of(header: Path, nested: bool = False) -> list[Path]:
    """The signal files that a header names, or its segments' headers and their signal files."""
    try:
        record = read_header(header)
    except (OSError, DataError):
        return []
    segments = [] if nested else [path for path, _ in record.segments if path]
    files = [signal.path for signal in record.signals if signal.path]
    return files + segments + [part for segment in segments for part in parts_of(segment, nested=True)]
