"""The four messages of the wire and the archive, and their msgpack form. docs/format.md specifies them."""

import math
import re
from datetime import datetime
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import msgpack

from streamcoder.codec.header import MAX_DELAY, MAX_SEGMENT, PROFILES, VERSIONS, Bound, Header
from streamcoder.errors import DataError, UsageError
from streamcoder.signal import MAX_LEADS, MAX_NAME, Lead, Signal
from streamcoder.sparse import make_shape

MAX_MESSAGE_BYTES = 2**23
MAX_MESSAGE_VALUES = 2**22  # samples x leads
MAX_POSITION = 2**53  # samples: the most that a float, and so JSON, holds exactly

# A message is an array whose first element says which of the four it is.
_HEADER, _SEGMENT, _GAP, _END = range(4)
# A lead's array has its name, gain, baseline and unit, then the five limits of its bound.
_LEAD_ELEMENTS = 9
_LEAD_OPTIONS = ("prefiltering", "transducer", "limits", "rounded")  # fields of a Lead, by the same names


class Segment(NamedTuple):
    """The coded samples from `start`: one segment on a live stream, a run of them in an archive.

    `number` is that of the first segment. `depth` is how many segments have been coded since the last
    restart point, so decoding can begin where it is 0. `missing` lists (lead, offset, length).
    `annotations` are packed, and not sent at all if there are none.
    """

    number: int
    start: int
    length: int
    time: float | None
    depth: int
    missing: tuple[tuple[int, int, int], ...]
    payload: bytes
    annotations: bytes = b""

    @property
    def end(self) -> int:
        return self.start + self.length


class Gap(NamedTuple):
    """Samples that will never come, and why."""

    start: int
    length: int
    cause: str
    annotations: bytes = b""

    @property
    def end(self) -> int:
        return self.start + self.length


class End(NamedTuple):
    """The stream is complete, and has no sample from `start` on."""

    start: int

    @property
    def end(self) -> int:
        return self.start


Body = Segment | Gap | End
Message = Header | Body


def is_restart(message: Body) -> bool:
    """Whether decoding can begin at `message`. What follows a gap always can."""
    return not isinstance(message, Segment) or message.depth == 0


def as_gap(message: Body, cause: str) -> Gap:
    """Make a gap in place of `message`, which keeps its annotations."""
    return Gap(message.start, message.end - message.start, cause, getattr(message, "annotations", b""))


def pack(message: Message) -> bytes:
    """A message as bytes."""
    match message:
        case Segment() if message.annotations:
            return msgpack.packb((_SEGMENT, *message))
        case Segment():
            return msgpack.packb((_SEGMENT, *message[:-1]))
        case Gap(start, length, cause, annotations):
            fields = [_GAP, start, length, cause[:MAX_NAME]]
            if annotations:
                fields.append(annotations)
            return msgpack.packb(fields, unicode_errors="replace")
        case End(start):
            return msgpack.packb((_END, start))
    return msgpack.packb((_HEADER, message.version, *_header_fields(message)), unicode_errors="replace")


def unpack(data: bytes) -> Message:
    """The message in `data`. Fields beyond the known ones are ignored."""
    return message_of(unpack_value(data))


def message_of(value: Any) -> Message:
    """The message that a msgpack value is, with its arrays as tuples."""
    # A pattern cannot name a plain constant, so the kinds are written as their numbers.
    match value:
        case (1, int(number), int(start), int(length), time, int(depth), tuple(runs), bytes(payload), *more):
            _check(_is_span(start, length) and depth >= 0, "a segment's position is out of range")
            _check(time is None or (type(time) is float and math.isfinite(time)), "a time is no number")
            _check(all(_is_run(run, length) for run in runs), "missing samples lie outside their segment")
            return Segment(number, start, length, time, depth, runs, payload, _annotations(*more[:1]))
        case (2, int(start), int(length), str(cause), *more):
            _check(_is_span(start, length), "a gap's position is out of range")
            return Gap(start, length, cause[:MAX_NAME], _annotations(*more[:1]))
        case (3, int(start), *_):
            _check(0 <= start <= MAX_POSITION, "the end's position is out of range")
            return End(start)
        case (0, int(version), *rest):
            if version not in VERSIONS:
                raise DataError(f"format version {version} is unknown here; upgrade streamcoder to read it")
            try:
                return _header_from(version, rest)
            except (UsageError, TypeError, ValueError, OverflowError) as error:
                raise DataError(f"malformed header: {error}") from error
    raise DataError("malformed message: it is no header, segment, gap or end")


def unpack_value(data: bytes) -> Any:
    """Any msgpack value of bounded size, with arrays as tuples."""
    _check(len(data) <= MAX_MESSAGE_BYTES, f"it is longer than {MAX_MESSAGE_BYTES} bytes")
    try:
        return msgpack.unpackb(data, use_list=False)
    except Exception as error:  # msgpack's errors share no base class
        raise DataError(f"malformed message: not msgpack ({type(error).__name__})") from error


def _header_fields(header: Header) -> list[Any]:
    """The elements of a header's array, after its kind and version."""
    signal = header.signal
    shape = header.shape
    start = None
    if signal.start_time:
        start = signal.start_time.isoformat()
    fields: list[Any] = [
        header.stream,
        _short(signal.rate),
        start,
        _lead_arrays(header),
        PROFILES.index(header.profile),
        header.restart,
        (shape.family, shape.length, shape.levels, round(1 / shape.shift), shape.cosines),
        header.table_hash,
    ]
    options = _options(header)
    if options:
        fields.append(options)
    return fields


def _lead_arrays(header: Header) -> list[tuple[Any, ...]]:
    """An array for each lead. In version 2, each leaves off its end what it shares with the one before."""
    has_level_error = any(bound.level_error is not None for bound in header.bounds)
    leads: list[tuple[Any, ...]] = []
    for lead, bound in zip(header.signal.leads, header.bounds, strict=True):
        limits = [bound.rms, bound.max_error, bound.prd, bound.prdn]
        if has_level_error:
            limits.append(bound.level_error)
        leads.append((lead.name, _short(lead.gain), _short(lead.baseline), lead.unit, *map(_short, limits)))
    if header.version > 1:
        leads[1:] = [_without_repeats(lead, before) for before, lead in pairwise(leads)]
    return leads


def _options(header: Header) -> dict[str, Any]:
    """The optional parts of a header that it has."""
    options: dict[str, Any] = {}
    if header.stamped:
        options["stamped"] = True
    if header.delay:
        options["delay"] = _short(header.delay)
    if header.signal.stay:
        options["stay"] = header.signal.stay
    for name in _LEAD_OPTIONS:
        values = [getattr(lead, name) for lead in header.signal.leads]
        if any(values):
            options[name] = values
    if header.signal.first_time:
        options["first_time"] = _short(header.signal.first_time)
    if header.signal.comments:
        options["comments"] = header.signal.comments
    return options


def _header_from(version: int, fields: list[Any]) -> Header:
    """The inverse of `_header_fields`. The types that it builds check the values further."""
    match fields:
        case (
            str(stream),
            rate,
            time,
            tuple(leads),
            0 | 1 as profile,
            int(restart),
            size,
            bytes(digest),
            *more,
        ):
            family, length, levels, shifts, cosines = size
        case _:
            raise ValueError("a field is absent or of the wrong type")
    small_enough = len(leads) <= MAX_LEADS and length <= MAX_SEGMENT
    if not (small_enough and restart >= 1 and shifts >= 1):
        raise ValueError("a size is past the format's limits")
    if version > 1:
        leads = tuple(accumulate(leads, _with_repeats))
    options = {}
    if more and isinstance(more[0], dict):
        options = more[0]
    return Header(
        stream=stream,
        signal=_signal_from(rate, time, leads, options),
        profile=PROFILES[profile],
        shape=make_shape(family, length, levels, 1 / shifts, cosines),
        table_hash=digest,
        bounds=tuple(map(_bound_from, leads)),
        restart=restart,
        stamped=options.get("stamped") is True,
        version=version,
        delay=_delay(options.get("delay")),
    )


def _signal_from(rate: Any, time: Any, leads: tuple[Any, ...], options: dict[str, Any]) -> Signal:
    if not all(isinstance(name, str) and isinstance(unit, str) for name, _, _, unit, *_ in leads):
        raise ValueError("a lead's name or unit is no text")
    start_time = None
    if time is not None:
        start_time = datetime.fromisoformat(time)
    own = tuple(Lead(*lead[:4], **_options_of_lead(options, index)) for index, lead in enumerate(leads))
    comments = _texts(options.get("comments"))
    first_time = options.get("first_time")
    if not (isinstance(first_time, int | float) and math.isfinite(first_time)):
        first_time = 0
    stay = _stay(options.get("stay"))
    return Signal(float(rate), own, start_time, comments, stay=stay, first_time=float(first_time))


def _options_of_lead(options: dict[str, Any], index: int) -> dict[str, Any]:
    """Each of these options is a list with an element for each lead. One of another type is ignored."""
    found: dict[str, Any] = {}
    for name in _LEAD_OPTIONS:
        values = options.get(name)
        if not isinstance(values, tuple) or index >= len(values):
            continue
        match name, values[index]:
            case ("prefiltering" | "transducer", str()) | ("rounded", bool()):
                found[name] = values[index]
            case "limits", (int(low), int(high)) if -(2**31) <= low < high < 2**31:
                found[name] = values[index]
    return found


def _stay(value: object) -> str | None:
    """The id of a stay in a header's option. One that is not safe in a file's name counts as absent."""
    if isinstance(value, str) and re.fullmatch(r"[0-9a-z]{1,32}", value):
        return value
    return None


def _bound_from(lead: tuple[Any, ...]) -> Bound:
    """The bound in a lead's array. Its last limit is optional, and is ignored if it is anything else."""
    limits = list(lead[4 : _LEAD_ELEMENTS - 1])
    if len(lead) >= _LEAD_ELEMENTS and _is_limit(lead[_LEAD_ELEMENTS - 1]):
        limits.append(lead[_LEAD_ELEMENTS - 1])
    return Bound(*limits)


def _without_repeats(lead: tuple[Any, ...], before: tuple[Any, ...]) -> tuple[Any, ...]:
    """Drop the last elements of a lead's array while they equal those `before`. The name always stays."""
    kept = len(lead)
    while kept > 1 and lead[kept - 1] == before[kept - 1]:
        kept -= 1
    return lead[:kept]


def _with_repeats(before: tuple[Any, ...], lead: tuple[Any, ...]) -> tuple[Any, ...]:
    return (*lead, *before[len(lead) : _LEAD_ELEMENTS])


def _annotations(element: Any = b"") -> bytes:
    """The annotations in a message's optional element. One of another type is a later field."""
    if isinstance(element, bytes):
        return element
    return b""


def _texts(option: Any) -> tuple[str, ...]:
    """An option that should be a list of texts. One that is not is ignored."""
    if isinstance(option, tuple) and all(isinstance(text, str) for text in option):
        return option
    return ()


def _delay(option: Any) -> float:
    if _is_limit(option):
        return min(float(option), MAX_DELAY)
    return 0.0


def _short(number: float | None) -> float | None:
    """A whole number packs into fewer bytes as an integer."""
    if number is None:
        return None
    if abs(number) < 2**31 and number == int(number):
        return int(number)
    return float(number)


def _is_limit(element: Any) -> bool:
    return type(element) in (int, float) and 0 <= element < math.inf


def _is_span(start: int, length: int) -> bool:
    # Patterns take true and false for integers, but numpy does not.
    return type(start) is type(length) is int and 0 <= start < start + length <= MAX_POSITION


def _is_run(run: Any, within: int) -> bool:
    """Whether `run` names a lead and some of a message's `within` samples."""
    match run:
        case (int(lead), int(offset), int(length)):
            return type(lead) is int and lead >= 0 and _is_span(offset, length) and offset + length <= within
    return False


def _check(holds: bool, fault: str) -> None:
    if not holds:
        raise DataError(f"malformed message: {fault}")
