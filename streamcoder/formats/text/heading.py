"""What the lines above a table say. Only rate, units, column names and start time are taken from them.

The columns' names and units may be given in several ways. A later one in this list overrides an earlier one:

    rows just above the table      time,II          a cell for each column
                                   s,mV
    a key and a list               ChannelTitle=II  as LabChart writes
    a count and a listing          1 channel        then a line for each name and each unit
    a line of JSON                 {"column": ["time", "II"]}

Lines that speak of a person are passed over, so that their details do not end up as names or as a start time.
"""

import contextlib
import json
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from streamcoder.formats.dates import TIME_NAME, read_moment
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.table.names import is_unit, name_and_unit
from streamcoder.formats.table.words import COUNTER, PERSONAL, SETTING, UNIT
from streamcoder.formats.text.cells import ONE_COLUMN, SPACES, is_number, label_and_unit, split, trimmed
from streamcoder.formats.text.columns import TextColumn
from streamcoder.formats.text.stated_rate import rate_in
from streamcoder.formats.text.table import Table
from streamcoder.formats.units import is_unscaled, voltage_unit
from streamcoder.signal import MAX_NAME
from streamcoder.vocabulary import LEAD_NAME

_MAX_UNIT = 32  # characters

_COMMENT_MARK = re.compile(r"^\s*(?:[#%]+|//) *")
_FIELD_END = re.compile(r"[,;\t|=]|:(?!\d\d)")  # A colon within a time ends no field.
_OTHER_TIME = re.compile(r"export|print|saved|\bend|stop", re.I)  # the key of a time that is not the start

_KEYED = re.compile(r"([^\W\d][\w ]*?) ?(?::?=|:(?!\d))(.*)")  # as in ChannelTitle=
_NAMES_KEY = re.compile(
    r"(?:channel|column|signal)?[ _]?(?:titles?|labels?)|(?:channel|column)[ _]?names?", re.I
)
_UNITS_KEY = re.compile(rf"(?:{UNIT})(?:[ _]?names?)?", re.I)


class Heading:
    """The `channels` of a table's columns, and the `rate` and `start_time`, as far as `lines` tell.

    `listed` holds the names and the units if they are given as a count and a listing.
    """

    def __init__(self, lines: Sequence[str], table: Table) -> None:
        uncommented = [_COMMENT_MARK.sub("", line) for line in lines]
        self._lines = [line for line in uncommented if line.strip()]
        self._table = table
        self._width = len(table.columns)
        self.rate = rate_in(self._lines)
        self.listed = self._listed_channels()
        self.start_time = self._start_time()
        self.channels = self._channels()

    def title_of(self, column: int) -> str:
        """Return the text above a `column` as it is written, even if the first rows have no cells there."""
        rows = map(self._split_titles, self._lines[-2:])  # the last may be the units
        cells = [row[column] for row in rows if column < len(row) and len(row) >= self._width]
        return " ".join(cells).strip()

    @property
    def unit(self) -> str:
        """The voltage unit stated for all values, as in `Unit,µV` or `data in microvolts`, if just one is."""
        stated: list[str] = []
        for key, *values in self._fields():
            if not values:
                continue
            # A lone V may be a chest lead, so it is a unit only if its key says so.
            is_lone_value = len(values) == 1 and values[0] not in "vV"
            if is_lone_value or re.match(UNIT, key, re.I):
                stated.append(values[0])
        for line in self._lines:
            stated += re.findall(r"\bin (\w\w+)", line, re.I)

        units = set(filter(None, map(voltage_unit, stated)))
        if len(units) == 1:
            return units.pop()
        return ""

    def _fields(self) -> list[list[str]]:
        """Return each line's fields that are not empty, whatever separates them. The first is often a key."""
        rows: list[list[str]] = []
        for line in self._lines:
            stripped = [field.strip(" \"'") for field in _FIELD_END.split(line)]
            if any(stripped):
                rows.append([field for field in stripped if field])
        return rows

    def _start_time(self) -> datetime | None:
        """Return the first date and time that follows a key, unless the key says it is not the start."""
        for line in self._lines:
            key, *rest = re.split(r"[,;\t|=:]", line, maxsplit=1)
            if not rest or PERSONAL.search(key):
                continue
            moment = read_moment(rest[0].strip(" \"',;\t"))
            if moment is None or not moment.day or not moment.seconds:
                continue
            if _OTHER_TIME.search(key):
                return None
            return moment.as_datetime()
        return None

    def _channels(self) -> list[SourceChannel]:
        """Return a channel for each column, by the ways that the opening lists."""
        width = self._width
        rows = self._rows_above_table()
        units = next((row for row in rows if _is_unit_row(row)), [""] * width)
        title_rows = [row for row in rows if row is not units]
        titles = max(title_rows, key=_familiar_titles, default=[""] * width)

        if self.listed:
            listed_titles, listed_units = self.listed
        else:
            listed_titles = self._keyed(_NAMES_KEY)
            listed_units = self._keyed(_UNITS_KEY)
        _replace_last(titles, listed_titles)
        _replace_last(units, listed_units)

        kinds = [""] * width
        described = self._described_in_json()
        if described:
            titles, kinds = described
        return list(map(self._channel, titles, units, kinds, self._table.columns))

    def _channel(self, title: str, unit: str, kind: str, column: TextColumn) -> SourceChannel:
        """Join what is said above a column with what its cells say, as `ecg:512` and `0.3 mV` do."""
        name, title_unit = name_and_unit(title)
        cell_label, cell_unit = label_and_unit(column.example)
        is_alone = self._width == 1
        if is_alone:
            is_one_word = re.fullmatch(r"\S*[^\s.!]", name)
            if not is_one_word and not LEAD_NAME.fullmatch(name):
                name = ""  # It is a greeting, or a title that may name the patient.
        if not name:
            name = cell_label
        if not name and is_alone:
            name = self._stated_lead()

        candidates = (unit.strip("()[]"), title_unit, cell_unit)
        unit = next((candidate for candidate in candidates if not is_unscaled(candidate)), "")
        return SourceChannel(name[:MAX_NAME], unit[:_MAX_UNIT], kind)

    def _stated_lead(self) -> str:
        """Return the lead in a line such as `Lead,II`. One letter is not enough."""
        for fields in self._fields():
            if len(fields) != 2:
                continue
            key, value = fields
            if len(value) > 1 and LEAD_NAME.fullmatch(value) and not PERSONAL.search(key):
                return value
        return ""

    def _rows_above_table(self) -> list[list[str]]:
        """Return the rows just above the table that have a cell for each column, nearest first."""
        rows: list[list[str]] = []
        for line in reversed(self._lines):
            row = self._split_titles(line)
            if not any(re.search(r"\w", cell) for cell in row):
                continue  # It is a rule, or empty.
            row += [""] * (self._width - len(row))
            if not self._is_about_columns(row):
                break
            rows.append(_impersonal(row[: self._width]))
            if self._width == 1 and not _is_unit_row(row):
                break  # Any line fits one column, so only the nearest counts.
        return rows

    def _is_about_columns(self, row: list[str]) -> bool:
        """Whether `row` could hold the columns' titles or units, unlike the lines further up."""
        width = self._width
        first = row[0]
        # Above one or two columns, a line like `key,value` has the right number of cells.
        is_narrow = sum(bool(column.example) for column in self._table.columns) <= 2
        is_setting = first.endswith("=") or (is_narrow and (SETTING.search(first) or PERSONAL.search(first)))
        is_too_wide = any(row[self._table.widest :])
        is_headline = width > 1 and not any(row[1:])
        is_prose = width == 1 and _FIELD_END.search(first)
        if is_setting or is_too_wide or is_headline or is_prose:
            return False
        # One column, such as an index, may lack a title. Any may lack a unit.
        return sum(map(bool, row)) >= width - 1 or _is_unit_row(row)

    def _split_titles(self, line: str) -> list[str]:
        """Split `line` into cells. Between columns of spaces, a title may have spaces of its own."""
        cells = split(line, self._table.separator)
        if self._table.separator not in (SPACES, ONE_COLUMN):
            return cells
        with_bracketed_units = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", line)
        at_wide_spaces = re.split(r"\s\s+|\t", line.strip())
        for row in (cells, with_bracketed_units, at_wide_spaces):
            if len(row) == self._width:
                return row
        return cells

    def _keyed(self, key: re.Pattern[str]) -> list[str]:
        """Return the cells after a `key`, as in `UnitName= mV mmHg`, if each column but the time has one."""
        fewest = self._width - 1
        for line in self._lines:
            match = _KEYED.fullmatch(line.replace('"', ""))
            if match is None or not key.fullmatch(match[1]):
                continue
            row = split(re.sub(r"^ *[\t,;|]?", "", match[2]), self._table.separator)
            row = row[: max(fewest, len(trimmed(row)), 1)]  # Drop the empty cells that no column needs.
            if fewest <= len(row) <= self._width:
                return [cell.strip("*") for cell in row]
        return []

    def _listed_channels(self) -> tuple[list[str], list[str]] | None:
        """Return the names and units under a line like `2 channels`, each on a line of its own."""
        lines = [line.strip(' \t,;"') for line in self._lines]
        for index, line in enumerate(lines):
            match = re.fullmatch(r"(\d{1,3}) channels?", line, re.I)
            if match is None:
                continue
            length = 2 * int(match[1])
            listing = lines[index + 1 : index + 1 + length]
            names = listing[::2]
            units = listing[1::2]
            if len(listing) == length and any(map(is_unit, units)):
                return names, units
        return None

    def _described_in_json(self) -> tuple[list[str], list[str]] | None:
        """Return the columns' names and kinds of sensor, from a line of JSON that lists them."""
        for line in self._lines:
            for lists in _lists_in_json(line):
                names = lists.get("column", [])
                if len(names) != self._width:
                    continue
                sensors = dict(zip(lists.get("label", []), lists.get("sensor", []), strict=False))
                if not sensors:
                    return names, [""] * len(names)
                return names, [sensors.get(name, "other") for name in names]
        return None


def _lists_in_json(line: str) -> list[dict[str, list[str]]]:
    """Return the lists in each object of a line of JSON, at any depth, by their keys in the singular."""
    objects: list[dict[str, Any]] = []
    with contextlib.suppress(ValueError, RecursionError):
        json.loads(line.strip(" \t,;"), object_hook=objects.append)

    found: list[dict[str, list[str]]] = []
    for members in objects:
        lists: dict[str, list[str]] = {}
        for key, value in members.items():
            if isinstance(value, list):
                lists[key.lower().removesuffix("s")] = list(map(str, value))
        found.append(lists)
    return found


def _replace_last(row: list[str], listed: list[str]) -> None:
    """Put `listed` at the end of `row`, if it fits. A time column comes first, and lists leave it out."""
    if 0 < len(listed) <= len(row):
        row[-len(listed) :] = listed


def _is_unit_row(row: Sequence[str]) -> bool:
    """Whether `row` has a voltage's unit or only units, and nothing that is surely no unit."""

    def is_no_unit(cell: str) -> bool:
        names_lead = SourceChannel(cell).is_ecg and not voltage_unit(cell)
        return names_lead or bool(TIME_NAME.search(cell)) or is_number(cell)

    cells = [cell for cell in row if cell]
    has_units = any(map(voltage_unit, cells)) or all(map(is_unit, cells))
    return has_units and not any(map(is_no_unit, cells))


def _impersonal(row: list[str]) -> list[str]:
    """Return `row`. One that speaks of a person may hold their details, so only known titles stay."""
    if not any(map(PERSONAL.search, row)):
        return row
    kept = [""] * len(row)
    for index, cell in enumerate(row):
        name, _ = name_and_unit(cell)
        is_known = SourceChannel(name).is_ecg or TIME_NAME.match(name) or COUNTER.fullmatch(name)
        if is_known and not PERSONAL.search(cell):
            kept[index] = cell
    return kept


def _familiar_titles(row: Sequence[str]) -> int:
    """Return how many different leads and times `row` names."""
    names = {name_and_unit(cell)[0] for cell in row}
    return sum(SourceChannel(name).is_ecg or bool(TIME_NAME.search(name)) for name in names)
