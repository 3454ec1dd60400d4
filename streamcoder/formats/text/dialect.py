"""Which separator a text has. A reading must explain the titles and the rows, and no other may."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamcoder.errors import UsageError
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.text.cells import (
    ONE_COLUMN,
    SPACES,
    is_comment,
    is_no_value,
    is_number,
    is_value,
    split,
)
from streamcoder.formats.text.words import PERSONAL, SETTING
from streamcoder.formats.units import voltage_unit

_PROBE_LINES = 100
_NUMBER_OR_PAIR = re.compile(r"([-+]?(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+))(?:,(\d+))?(?:[eE][-+]?\d+)?,*")
_JUMP = 0.15  # of a column's size; digits after a decimal mark move by more, and a waveform seldom does


def probe(lines: Sequence[str]) -> list[str]:
    """Lines that are likely rows: some from the later part of those with digits."""
    spread = lines[:: (len(lines) // _PROBE_LINES) | 1]  # odd, or it may meet only every other kind of line
    numeric = [line for line in spread if re.search(r"\d", line) and not is_comment(line)]
    return numeric[len(numeric) // 3 :]


def find_separator(name: str, lines: Sequence[str], decimal: str | None) -> str:
    """Of text `name`, going by its first `lines` and the `decimal` mark if that is given."""
    body = probe(lines)
    for separator in "\t;|":  # which are never part of a number
        if _share_of_values(body, separator) > 0:
            return separator
    ways = (SPACES, ONE_COLUMN) if decimal == "," else (",", SPACES, ONE_COLUMN)
    shares = {way: _share_of_values(body, way) for way in ways}
    best = max(shares, key=shares.__getitem__)
    if not shares[best]:
        return ONE_COLUMN
    rows = [line.strip() for line in body]
    if best == "," and sum(bool(_NUMBER_OR_PAIR.fullmatch(row)) for row in rows) >= 0.95 * len(rows):
        return ONE_COLUMN if _is_one_column(name, lines, decimal) else ","
    # In 0,345 120,5 the middle would be a grouped number.
    if best == "," and shares[SPACES] == 1 and all(re.search(r"\d \d(?!\d?:)", row) for row in rows):
        return SPACES
    return best


def _share_of_values(body: Sequence[str], separator: str) -> float:
    rows = [split(line, separator) for line in body]
    if separator != ONE_COLUMN and 2 * sum(len(row) > 1 for row in rows) <= len(rows):
        return 0.0
    told = [cell for row in rows for cell in row if re.search(r"\d", cell) and not is_no_value(cell)]
    return round(sum(map(is_value, told)) / max(len(told), 1), 1)


def _is_one_column(name: str, lines: Sequence[str], decimal: str | None) -> bool:
    """Whether lines like 345,233 have their comma within a number, and not between two."""
    matches = [_NUMBER_OR_PAIR.fullmatch(line.strip()) for line in lines[:5000]]
    first = next((i for i, match in enumerate(matches) if match), 0)
    numbers = [match for match in matches[first:] if match]
    pairs = [(match[1], match[2]) for match in numbers if match[2]]
    if len(pairs) < 0.9 * len(numbers):  # whole numbers among decimals, or small ones among thousands
        return True
    titles = [cell for cell in split(lines[first - 1], ",") if cell] if first else []
    has_two = len(titles) == 2 and not any(map(is_number, titles)) and not voltage_unit(titles[1])
    has_two = has_two and not (SETTING.search(titles[0]) or PERSONAL.search(titles[0]))
    if decimal == "." or (has_two and any(SourceChannel(title).is_ecg for title in titles)):
        return False
    by_rows = _behaves_like_decimals(pairs)
    by_titles = False if has_two else (len(titles) == 1 and SourceChannel(titles[0]).is_ecg) or None
    if len(answers := {by_rows, by_titles} - {None}) == 1:
        return bool(answers.pop())
    whole, fraction = Counter(pairs).most_common(1)[0][0]
    raise UsageError(
        f"{name} can be read in two ways: {whole},{fraction} is two columns, or one number with a decimal "
        "comma; add --separator , for the first, or --decimal , for the second"
    )


def _behaves_like_decimals(pairs: Sequence[tuple[str, str]]) -> bool | None:
    """Of consecutive rows, each cut at its comma. None if they do not tell."""
    wholes = np.array([float(whole.replace(".", "")) for whole, _ in pairs])
    fractions, lengths = [fraction for _, fraction in pairs], {len(fraction) for _, fraction in pairs}
    if any("." in whole for whole, _ in pairs) and any(re.fullmatch(r"\d{3}", whole) for whole, _ in pairs):
        return True  # 1.024,5 beside 955,5
    if any(whole == "-0" for whole, _ in pairs) and len(set(wholes)) < 20:
        return True
    if len(lengths) > 1:  # decimals that are trimmed do not end in 0, and whole numbers do not begin with it
        ends, begins = (any(len(x) > 1 and x[end] == "0" for x in fractions) for end in (-1, 0))
        if ends != begins:
            return begins
    if (np.diff(wholes) > 0).mean() > 0.9:
        return False
    # Decimals jump when the whole part moves on. A second column does not care.
    jumps = np.abs(np.diff([int(fraction) / 10 ** max(lengths) for fraction in fractions]))
    moved = np.diff(wholes) != 0
    share = (jumps[moved] > _JUMP).mean() if moved.any() else np.nan
    if share > 0.5 or np.median(jumps) > _JUMP:
        return True
    if share < 0.25:
        return False
    return any(re.match(r"0\d", fraction) for fraction in fractions) or None
