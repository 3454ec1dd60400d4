"""Check that a text's lines and cells are what they were taken for.

Each check refuses a wrong reading with the cause and the cure. `name` is always the text's, for those
messages. What holds for any table is checked in formats/table/checks.py.
"""

import logging
import math
import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.errors import DataError, NoRecordingError, UsageError
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.recording import Options
from streamcoder.formats.table.words import LISTING
from streamcoder.formats.text.cells import OTHER_MARK, is_value, split
from streamcoder.formats.text.columns import TextColumn
from streamcoder.formats.text.heading import Heading
from streamcoder.formats.text.stated_rate import rate_in
from streamcoder.formats.text.table import Table
from streamcoder.formats.units import voltage_unit
from streamcoder.spelling import spelled

_NUMBER = r"\d+(?:[.,]\d+)*"
_ACCOUNTED = re.compile(rf'(?<![^,;|\s"])(?:\({_NUMBER}\)|\d+(?:\.\d+)?-)(?![^,;|\s"])')
_LINES_FOR_SIGNS = 3000
_KIND_TITLES = ("kind", "channel", "sensor", "signal")  # of a column that says what each row holds

log = logging.getLogger(__name__)


def check_signs(name: str, lines: Sequence[str]) -> None:
    """Raise if numbers stand in brackets or before a minus, as negative ones do in accounts."""
    found = [match[0] for line in lines[-_LINES_FOR_SIGNS:] if (match := _ACCOUNTED.search(line))]
    if len(found) > 2:
        raise DataError(
            f"{name} has numbers such as {found[0]}, which is how a spreadsheet's format for accounts "
            "shows negative ones; save it with a plain format for numbers"
        )


def check_no_listing(name: str, heading: Heading, options: Options) -> None:
    """Raise if the table has a row for each patient or record, as a database's index has."""
    if options.leads or any(map(_is_lead, heading.channels)):
        return
    for channel in heading.channels:
        if LISTING.fullmatch(channel.name):
            raise NoRecordingError(
                f"{name} is a list of records, going by its column {channel.name!r}; "
                "if it is not, add --lead NAME"
            )


def _is_lead(channel: SourceChannel) -> bool:
    if voltage_unit(channel.unit):
        return True
    is_identifier = channel.name.lower().endswith("_id")  # such as ecg_id
    return SourceChannel(channel.name).is_ecg and not is_identifier


def check_one_kind(name: str, table: Table, heading: Heading) -> None:
    """Raise if a column of words shows that the rows belong to several channels."""
    for index, (column, channel) in enumerate(zip(table.columns, heading.channels, strict=True)):
        if _names_several_channels(column, channel.name):
            raise DataError(
                f"{name} has rows of several channels, going by its column {channel.name or index + 1}; "
                "give each channel a column of its own"
            )


def _names_several_channels(column: TextColumn, title: str) -> bool:
    words = column.words
    counts = Counter(filter(None, words))
    usual = [word for word, count in counts.items() if count > len(words) / 20]
    lead_names = [word for word in usual if SourceChannel(word).is_ecg]
    if len(lead_names) > 1:
        return True
    if column.parse:
        return False  # It mostly says ECG, and the other rows are left out.
    changes = sum(word != following for word, following in pairwise(words))
    words_take_turns = len(usual) > 1 and changes > 0.4 * len(words)
    is_titled_as_kinds = len(counts) > 1 and title.lower() in _KIND_TITLES
    return words_take_turns or is_titled_as_kinds


def check_same_table(name: str, table: Table, heading: Heading, line: str) -> None:
    """Raise if `line`, of words among the rows, begins a table of another rate or other columns."""
    rate = rate_in([line])
    if rate and heading.rate and not math.isclose(rate, heading.rate, rel_tol=1e-3):
        raise DataError(f"{name} goes on at {rate:g} Hz; give each rate a file of its own")

    row = split(line, table.separator)
    is_title_row = len(row) >= max(len(table.columns), 2) and not any(map(is_value, row))
    names_ecg = is_title_row and any(SourceChannel(cell.split(" ")[0]).is_ecg for cell in row)
    has_new_titles = names_ecg and table.start > 0 and not table.is_heading(line)
    if has_new_titles or table.alters_heading(line):
        raise DataError(f"{name} goes on under other titles or units; give each table a file of its own")


def check_marks(name: str, column: TextColumn, unit: str, first: Floats) -> None:
    """Raise or warn if a value such as 1.085, among a column's `first`, could be a thousand and more."""
    sizes = np.abs(first[np.isfinite(first)])
    if not column.is_doubtful or not len(sizes):
        return
    usual = np.median(sizes)
    if usual > 100:
        return
    ways = f"{column.example} has decimals, or is a whole number with a thousands mark"
    other = OTHER_MARK.get(column.mark or "", ".")
    # Misread thousands show as a few microvolts, or as small values among unmarked ones such as 955.
    has_far_larger_values = sizes.max() > 50 * usual
    if unit == "uV" or has_far_larger_values:
        raise UsageError(
            f"{name} can be read in two ways: {ways}; add --decimal {column.mark} for the first, or "
            f"--decimal {other} for the second"
        )
    if not unit:  # Then only the scale differs, which is unknown anyway.
        log.warning(spelled("%s: %s; taking the first, unless you add --decimal %s"), name, ways, other)
