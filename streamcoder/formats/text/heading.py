"""What the lines above a table say. Only rate, units, column names and start time are taken from them."""

import contextlib
import json
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from streamcoder.formats.dates import TIME_NAME, read_moment
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.text import words
from streamcoder.formats.text.cells import ONE_COLUMN, SPACES, is_number, label_and_unit, split
from streamcoder.formats.text.table import Table
from streamcoder.formats.text.words import COUNTER, PERSONAL, SETTING
from streamcoder.formats.units import is_unscaled, seconds_per, voltage_unit
from streamcoder.signal import MAX_NAME
from streamcoder.vocabulary import LEAD_NAME

_DIGITS = r"\d+(?:[.,]\d+)*(?:e[-+]?\d+)?"
_NUMBER = f"({_DIGITS})"
_GROUPED = rf"(\d\d?[ ']\d{{3}}(?!\d)|{_DIGITS})"
_RATE_UNIT = rf"({words.HERTZ})"
_RATE_FORMS = (
    re.compile(rf"(?:{words.RATE})(?P<hint>[^\d]{{0,20}}){_GROUPED}\W*{_RATE_UNIT}?", re.I),
    re.compile(
        rf"^(?!.*(?:filt|notch|pass|mains|band|cut|netz|line))(?P<hint>).*?{_NUMBER} ?{_RATE_UNIT}", re.I
    ),
)
_INTERVAL_FORMS = (
    re.compile(rf"(?:^|sampl\w*[ _]?|abtast)(?:intervall?|period)\W+{_NUMBER}\W*(\w+)", re.I),
    re.compile(rf"{_NUMBER} ?(\w+) ?(?:/|per )sample", re.I),
)
_NAMES_KEY = re.compile(
    r"(?:channel|column|signal)?[ _]?(?:titles?|labels?)|(?:channel|column)[ _]?names?", re.I
)
_UNITS_KEY = re.compile(rf"(?:{words.UNIT})(?:[ _]?names?)?", re.I)
_KEYED = re.compile(r"([^\W\d][\w ]*?) ?(?::?=|:(?!\d))(.*)")  # as in ChannelTitle=
_BRACKETED_UNIT = re.compile(r"(.*?)[ _]*[(\[{](?:in )?([^()\[\]]*)[)\]}]")
_TRAILING_UNIT = re.compile(r"(.*?)( in |[ _/,-]+|^)([^ _/,-]+)")
_OTHER_UNIT = re.compile(r"au|nu|mmhg|%|bpm|g|m/s\S*|°c|ohms?", re.I)
_FIELD = re.compile(r"[,;\t|=]|:(?!\d\d)")


class Heading:
    """The `channels` of a table's columns, and the `rate` and `start_time`, as far as `lines` tell."""

    def __init__(self, lines: Sequence[str], table: Table) -> None:
        self._lines = [text for line in lines if (text := re.sub(r"^\s*(?:[#%]+|//) *", "", line)).strip()]
        self._table = table
        self.rate = rate_in(self._lines)
        self.listed = self._listed_channels()
        self.start_time = self._start_time()
        self.channels = self._channels()

    def _fields(self) -> list[list[str]]:
        rows = ([field.strip(" \"'") for field in _FIELD.split(line)] for line in self._lines)
        return [fields for row in rows if (fields := list(filter(None, row)))]

    def _start_time(self) -> datetime | None:
        for line in self._lines:
            key, value = [*re.split(r"[,;\t|=:]", line, maxsplit=1), ""][:2]
            moment = read_moment(value.strip(" \"',;\t"))
            if moment and moment.day and moment.seconds and not PERSONAL.search(key):
                is_another_time = re.search(r"export|print|saved|\bend|stop", key, re.I)
                return None if is_another_time else moment.as_datetime()
        return None

    def _channels(self) -> list[SourceChannel]:
        width = len(self._table.columns)
        rows = self._header_rows(width)
        unit_row = next((row for row in rows if _is_unit_row(row)), [""] * width)
        name_rows = [row for row in rows if row is not unit_row]
        titles = max(name_rows, key=_familiarity, default=[""] * width)
        # A list is of the last columns, as a time column comes first and is left out.
        for row, listed in zip(
            (titles, unit_row), self.listed or map(self._keyed, (_NAMES_KEY, _UNITS_KEY)), strict=True
        ):
            if 0 < len(listed) <= width:
                row[width - len(listed) :] = listed
        names, kinds = self._described_columns(width) or (titles, [""] * width)
        channels = []
        for heading, kind, unit, column in zip(names, kinds, unit_row, self._table.columns, strict=True):
            name, own_unit = _name_and_unit(heading)
            if width == 1 and not LEAD_NAME.fullmatch(name) and not re.fullmatch(r"\S*[^\s.!]", name):
                name = ""  # a greeting, or a title, which may name the patient
            label, suffix = label_and_unit(column.example)
            name = name or label or (self._stated_lead() if width == 1 else "")
            units = unit.strip("()[]"), own_unit, suffix
            unit = next((text for text in units if not is_unscaled(text)), "")
            channels.append(SourceChannel(name[:MAX_NAME], unit[:32], kind))
        return channels

    def _listed_channels(self) -> tuple[list[str], list[str]] | None:
        """The names and units under a line like `2 channels`, each on a line of its own."""
        lines = [line.strip(' \t,;"') for line in self._lines]
        for at, line in enumerate(lines, 1):
            if match := re.fullmatch(r"(\d{1,3}) channels?", line, re.I):
                listing = lines[at : at + 2 * int(match[1])]
                if len(listing) == 2 * int(match[1]) and any(map(_is_unit, listing[1::2])):
                    return listing[::2], listing[1::2]
        return None

    def _keyed(self, key: re.Pattern[str]) -> list[str]:
        """The cells after a `key`, as in `UnitName= mV mmHg`, if each column but the time has one."""
        width = len(self._table.columns)
        for match in filter(None, map(_KEYED.fullmatch, (line.replace('"', "") for line in self._lines))):
            if key.fullmatch(match[1]):
                row = split(re.sub(r"^ *[\t,;|]?", "", match[2]), self._table.separator)
                row = row[: max(width - 1, *(i + 1 for i, cell in enumerate(row) if cell), 1)]
                if width - 1 <= len(row) <= width:
                    return [cell.strip("*") for cell in row]
        return []

    def _header_rows(self, width: int) -> list[list[str]]:
        """The rows just above the table that have a cell for each column, nearest first."""
        rows = []
        narrow = sum(bool(column.example) for column in self._table.columns) <= 2  # like `key,value`
        for line in reversed(self._lines):
            row = self._split_header(line, width)
            if not any(re.search(r"\w", cell) for cell in row):
                continue
            row += [""] * (width - len(row))
            is_title = width > 1 and not any(row[1:])
            is_setting = narrow and (SETTING.search(row[0]) or PERSONAL.search(row[0]))
            is_prose = width == 1 and _FIELD.search(row[0])
            if row[0].endswith("="):
                break
            if any(row[self._table.widest :]) or is_title or is_setting or is_prose:
                break
            if sum(map(bool, row)) < width - 1 and not _is_unit_row(row):
                break
            rows.append(_impersonal(row[:width]))
            if width == 1 and not _is_unit_row(row):
                break
        return rows

    def _split_header(self, line: str, width: int) -> list[str]:
        separator = self._table.separator
        if separator not in (SPACES, ONE_COLUMN):
            return split(line, separator)
        # Between columns of spaces, a name may have a space before its unit.
        with_units = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", line)
        ways = split(line, separator), with_units, re.split(r"\s\s+|\t", line.strip())
        return next((row for row in ways if len(row) == width), ways[0])

    def _described_columns(self, width: int) -> tuple[list[str], list[str]] | None:
        """The columns' names and sensors, from a line of JSON that lists them."""
        for line in self._lines:
            found: list[dict[str, Any]] = []
            with contextlib.suppress(ValueError, RecursionError):
                json.loads(line.strip(" \t,;"), object_hook=found.append)
            for entry in found:
                listed = ((key, values) for key, values in entry.items() if type(values) is list)
                lists = {key.lower().removesuffix("s"): list(map(str, values)) for key, values in listed}
                if len(names := lists.get("column", [])) == width:
                    sensors = dict(zip(lists.get("label", []), lists.get("sensor", []), strict=False))
                    return names, [sensors.get(name, "other" if sensors else "") for name in names]
        return None

    def _stated_lead(self) -> str:
        values = (row[1] for row in self._fields() if len(row) == 2 and not PERSONAL.search(row[0]))
        return next((value for value in values if LEAD_NAME.fullmatch(value) and len(value) > 1), "")

    @property
    def unit(self) -> str:
        """The voltage unit stated for all values, as in `Unit,µV` or `data in microvolts`."""
        stated = [fields[1] for fields in self._fields() if len(fields) == 2 and fields[1] not in "vV"]
        stated += [row[1] for row in self._fields() if row[1:] and re.match(words.UNIT, row[0], re.I)]
        stated += [word for line in self._lines for word in re.findall(r"\bin (\w\w+)", line, re.I)]
        units = set(filter(None, map(voltage_unit, stated)))
        return units.pop() if len(units) == 1 else ""


def rate_in(lines: Sequence[str]) -> float | None:
    """The sampling rate that `lines` state; of several, the ECG's."""

    def about_other_sensors(match: re.Match[str]) -> tuple[bool, bool]:
        subject = SourceChannel(match.string[: match.start(2)])
        return not subject.is_ecg, not subject.may_be_ecg

    for form in _RATE_FORMS:
        for match in sorted(filter(None, map(form.search, lines)), key=about_other_sensors):
            kilo = "khz" in f"{match['hint']}{match[3]}".lower()
            number = match[2] if kilo else re.sub(r"^(\d)[.,](\d{3})$", r"\1\2", match[2])  # 1,000 Hz
            if rate := _number(number):
                return rate * 1000 if kilo else rate
    for form in _INTERVAL_FORMS:
        for match in filter(None, map(form.search, lines)):
            if interval := _number(match[1]) * (seconds_per(match[2]) or 0):
                return round(1 / interval, 6)
    return None


def _number(text: str) -> float:
    text = re.sub("[ ']", "", text)
    try:
        return float(text.replace(",", "") if "." in text else text.replace(",", "."))
    except ValueError:
        return 0.0


def _is_unit(text: str) -> bool:
    return bool(text) and bool(voltage_unit(text) or seconds_per(text) or is_unscaled(text))


def _is_unit_row(row: Sequence[str]) -> bool:
    def is_name(cell: str) -> bool:
        names_lead = SourceChannel(cell).is_ecg and not voltage_unit(cell)
        return names_lead or bool(TIME_NAME.search(cell)) or is_number(cell)

    told = [cell for cell in row if cell]
    has_scale = any(map(voltage_unit, told)) or all(map(_is_unit, told))
    return has_scale and not any(map(is_name, told))


def _impersonal(row: list[str]) -> list[str]:
    """A row that speaks of a person may hold their details, so only its well-known column names are kept."""

    def is_known(cell: str) -> bool:
        name = _name_and_unit(cell)[0]
        known = SourceChannel(name).is_ecg or TIME_NAME.match(name) or COUNTER.fullmatch(name)
        return bool(known) and not PERSONAL.search(cell)

    return [cell if is_known(cell) else "" for cell in row] if any(map(PERSONAL.search, row)) else row


def _familiarity(row: Sequence[str]) -> int:
    names = [_name_and_unit(cell)[0] for cell in row]
    return sum(SourceChannel(name).is_ecg or bool(TIME_NAME.search(name)) for name in set(names))


def _name_and_unit(heading: str) -> tuple[str, str]:
    """The parts of a heading such as `II (mV)`, `ecg_uV` or `time/s`."""
    if match := _BRACKETED_UNIT.fullmatch(heading):
        if _is_unit(match[2]) or _OTHER_UNIT.fullmatch(match[2]):
            return match[1], match[2]
    elif match := _TRAILING_UNIT.fullmatch(heading):
        is_chest_lead = match[3] in "vV" and match[2] not in ("/", " in ")
        if (voltage_unit(match[3]) and not is_chest_lead) or seconds_per(match[3]):
            return match[1] or heading, match[3]
    return heading, ""
