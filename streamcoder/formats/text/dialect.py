"""Find out which separator a text has.

A tab, a semicolon or a bar is never part of a number, so it wins if it gives any values. Commas and spaces
can be part of one, so of those the one wins that turns most cells into values. The hard case is a text of
lines like 0,955, which are two columns or one number. A reading must then explain the titles and the rows,
and no other may.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamcoder.errors import UsageError
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.table.words import PERSONAL, SETTING
from streamcoder.formats.text.cells import (
    ONE_COLUMN,
    SPACES,
    is_comment,
    is_no_value,
    is_number,
    is_value,
    split,
)
from streamcoder.formats.units import voltage_unit

_PROBE_LINES = 100
_PAIR_LINES = 5000  # that are looked at to tell one column from two
# A whole number, perhaps with points between its thousands, and then perhaps a comma and more digits.
_NUMBER_OR_PAIR = re.compile(r"([-+]?(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+))(?:,(\d+))?(?:[eE][-+]?\d+)?,*")
_JUMP = 0.15  # of a column's size; digits after a decimal mark move by more, and a waveform seldom does


def probe(lines: Sequence[str]) -> list[str]:
    """Return some lines that are likely rows: from the later part of those with digits."""
    stride = (len(lines) // _PROBE_LINES) | 1  # odd, or it may meet only every other kind of line
    numeric = [line for line in lines[::stride] if re.search(r"\d", line) and not is_comment(line)]
    return numeric[len(numeric) // 3 :]


def find_separator(name: str, lines: Sequence[str], decimal: str | None) -> str:
    """Return the separator of text `name`, going by its first `lines` and the `decimal` mark if given."""
    body = probe(lines)
    for separator in "\t;|":
        if _share_of_values(body, separator) > 0:
            return separator

    candidates = [",", SPACES, ONE_COLUMN]  # Of equals, the first wins.
    if decimal == ",":
        candidates.remove(",")
    shares = {candidate: _share_of_values(body, candidate) for candidate in candidates}
    best = max(shares, key=shares.__getitem__)
    if not shares[best]:
        return ONE_COLUMN
    if best != ",":
        return best

    # The commas may yet be decimal marks: in one column, or in several with spaces between them.
    rows = [line.strip() for line in body]
    pairs = [row for row in rows if _NUMBER_OR_PAIR.fullmatch(row)]
    if len(pairs) >= 0.95 * len(rows):
        if _is_one_column(name, lines, decimal):
            return ONE_COLUMN
        return ","
    # Cut at its commas, 0,345 120,5 would have a grouped number in the middle.
    if shares[SPACES] == 1 and all(re.search(r"\d \d(?!\d?:)", row) for row in rows):
        return SPACES
    return ","


def _share_of_values(body: Sequence[str], separator: str) -> float:
    """Return the share of the cells with digits that are values, in tenths so that near ties are ties."""
    rows = [split(line, separator) for line in body]
    splits_most_rows = 2 * sum(len(row) > 1 for row in rows) > len(rows)
    if separator != ONE_COLUMN and not splits_most_rows:
        return 0.0
    cells = [cell for row in rows for cell in row if re.search(r"\d", cell) and not is_no_value(cell)]
    return round(sum(map(is_value, cells)) / max(len(cells), 1), 1)


def _is_one_column(name: str, lines: Sequence[str], decimal: str | None) -> bool:
    """Whether lines like 345,233 have their comma within a number, and not between two.

    The titles and the rows are both asked. Raise if they disagree, or if neither tells.
    """
    matches = [_NUMBER_OR_PAIR.fullmatch(line.strip()) for line in lines[:_PAIR_LINES]]
    numbers = [match for match in matches if match]
    pairs = [(match[1], match[2]) for match in numbers if match[2]]
    if len(pairs) < 0.9 * len(numbers):
        return True  # Those without a comma are whole numbers among decimals, or small ones among thousands.

    first_row = next((index for index, match in enumerate(matches) if match), 0)
    titles: list[str] = []
    if first_row:
        titles = [cell for cell in split(lines[first_row - 1], ",") if cell]
    has_two_titles = _are_two_titles(titles)
    names_ecg = any(SourceChannel(title).is_ecg for title in titles)
    if decimal == "." or (has_two_titles and names_ecg):
        return False

    answers: set[bool] = set()
    if has_two_titles:
        answers.add(False)
    elif len(titles) == 1 and names_ecg:
        answers.add(True)
    by_rows = _behaves_like_decimals(pairs)
    if by_rows is not None:
        answers.add(by_rows)
    if len(answers) == 1:
        return answers.pop()

    whole, fraction = Counter(pairs).most_common(1)[0][0]
    raise UsageError(
        f"{name} can be read in two ways: {whole},{fraction} is two columns, or one number with a decimal "
        "comma; add --separator , for the first, or --decimal , for the second"
    )


def _are_two_titles(cells: Sequence[str]) -> bool:
    """Whether `cells` name two columns, unlike `ECG,mV`, `Lead,II` or `Name,Smith`."""
    if len(cells) != 2 or any(map(is_number, cells)) or voltage_unit(cells[1]):
        return False
    return not (SETTING.search(cells[0]) or PERSONAL.search(cells[0]))


def _behaves_like_decimals(pairs: Sequence[tuple[str, str]]) -> bool | None:
    """Whether consecutive rows, each cut at its comma, are decimal numbers. None if they do not tell."""
    lefts = [left for left, _ in pairs]
    fractions = [right for _, right in pairs]
    wholes = np.array([float(left.replace(".", "")) for left in lefts])
    lengths = set(map(len, fractions))

    # Thousands marks, as in 1.024,5 beside 955,5.
    if any("." in left for left in lefts) and any(re.fullmatch(r"\d{3}", left) for left in lefts):
        return True
    # A minus before 0, as in -0,5, where the left part takes few values.
    if "-0" in lefts and len(set(wholes)) < 20:
        return True
    # Decimals that are trimmed do not end in 0, and whole numbers do not begin with it.
    if len(lengths) > 1:
        long_fractions = [fraction for fraction in fractions if len(fraction) > 1]
        some_end_in_zero = any(fraction.endswith("0") for fraction in long_fractions)
        some_begin_with_zero = any(fraction.startswith("0") for fraction in long_fractions)
        if some_end_in_zero != some_begin_with_zero:
            return some_begin_with_zero
    # A left part that keeps climbing is a time column.
    if (np.diff(wholes) > 0).mean() > 0.9:
        return False

    # Decimals jump when the whole part moves on, as from 0,98 to 1,02. A second column does not care.
    scale = 10 ** max(lengths)
    jumps = np.abs(np.diff([int(fraction) / scale for fraction in fractions]))
    whole_moves = np.diff(wholes) != 0
    share_that_jump = np.nan
    if whole_moves.any():
        share_that_jump = (jumps[whole_moves] > _JUMP).mean()
    if share_that_jump > 0.5 or np.median(jumps) > _JUMP:
        return True
    if share_that_jump < 0.25:
        return False
    if any(re.match(r"0\d", fraction) for fraction in fractions):
        return True
    return None
