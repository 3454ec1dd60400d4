"""Check that what was read from a text could be a recording.

Nearly any table of numbers can be read as samples in some way. These checks look for the signs of a wrong
reading, and refuse it with the cause and the cure. `name` is always the text's, for those messages.
"""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.errors import DataError, NoRecordingError, UsageError
from streamcoder.formats.leads import SourceChannel
from streamcoder.formats.recording import Options
from streamcoder.formats.stamps import GapFinder
from streamcoder.formats.text.cells import OTHER_MARK, is_value, split
from streamcoder.formats.text.columns import TextColumn
from streamcoder.formats.text.heading import Heading
from streamcoder.formats.text.stated_rate import rate_in
from streamcoder.formats.text.table import Table
from streamcoder.formats.text.words import LISTING
from streamcoder.formats.units import voltage_unit
from streamcoder.signal import MILLIVOLTS_PER_UNIT
from streamcoder.spelling import spelled

# In rows.
_TELLING_ROWS = 500  # Fewer may be a quiet stretch of any lead.
_FEWEST_FOR_DOUBTS = 100
_FEWEST_FOR_DIRECTION = 50  # that show whether the waveform runs down the columns or along the rows
_ABSURD_GAP = 2**40

# In mV: below any ECG, and above any amplifier's output.
_LEAST_SPAN = 0.01
_MOST_SPAN = 20_000.0
_WILD = 500  # times a lead's usual span
_BEAT_SERIES = ((0.25, 2.5), (250, 2500), (25, 250))  # RR intervals in s and ms, and beats a minute
_CLOCK_ERROR = 0.1  # seconds by which a time column may typically stray from one rate
_KIND_TITLES = ("kind", "channel", "sensor", "signal")  # of a column that says what each row holds

log = logging.getLogger(__name__)


def is_flag(values: Floats) -> bool:
    """Whether a column is constant, or switches between two values."""
    known = values[np.isfinite(values)]
    if len(known) < _TELLING_ROWS:
        return False
    is_extreme = (known == known.min()) | (known == known.max())
    return bool(is_extreme.all())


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


def check_one_sample_a_row(name: str, leads: Sequence[Floats]) -> None:
    """Raise if the waveform runs along each row, and on into the next. `leads` has each column's values."""
    if len(leads) < 3:
        return
    length = min(map(len, leads))
    rows = np.column_stack([lead[:length] for lead in leads])
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) < _FEWEST_FOR_DIRECTION:
        return
    # A waveform takes its smallest steps in the direction in which it runs.
    down = np.abs(np.diff(rows, axis=0)).mean()
    along = np.abs(np.diff(rows, axis=1)).mean()
    into_next_row = np.abs(rows[1:, 0] - rows[:-1, -1]).mean()
    if max(along, into_next_row) < 0.7 * down:
        raise UsageError(
            f"{name} can be read in two ways: as {len(leads)} samples of one lead in each row, or as "
            f"{len(leads)} leads; give each sample a row, or name the leads with --lead"
        )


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


def check_duration(name: str, rows: int, gaps: GapFinder, rate: float) -> None:
    """Raise if the time column tears the rows into shreds, as it does when it is misunderstood."""
    missing = [at.missing / gaps.period for at in gaps.breaks if at.missing]  # in rows, for each gap
    if sum(missing) > _ABSURD_GAP:
        raise DataError(f"the time column of {name} jumps by decades; correct it, or add --time-column none")
    if gaps.changes_rate(_CLOCK_ERROR * rate):
        raise UsageError(
            f"the rate of {name} changes, going by its time column; give each rate a file of its own, or add "
            "--time-column none --rate HZ"
        )
    if len(missing) < 10:
        return
    is_mostly_gaps = sum(missing) > rows
    stretches_are_under_a_second = rows / len(missing) < rate
    if is_mostly_gaps and stretches_are_under_a_second:
        seconds = sum(missing) / rate
        raise UsageError(
            f"{name} can be read in two ways: as {rows} rows at {rate:g} Hz with {seconds:.0f} s of gaps, as "
            "its time column says, or without gaps; for the second, add --time-column none --rate HZ"
        )


def doubts_about(lead: str, unit: str, first: Floats, peak: float) -> list[str]:
    """Return what speaks against an ECG in `unit`, given its `first` values and its largest, `peak`."""
    known = first[np.isfinite(first)]
    if len(known) < _FEWEST_FOR_DOUBTS:
        return []
    span = float(np.ptp(np.quantile(known, [0.001, 0.999])))
    if not span:
        return []

    doubts: list[str] = []
    millivolts = span * MILLIVOLTS_PER_UNIT.get(unit, np.nan)  # An unknown unit passes both tests.
    is_out_of_range = millivolts < _LEAST_SPAN or millivolts > _MOST_SPAN
    if is_out_of_range and len(known) >= _TELLING_ROWS:
        cure = spelled("check --unit and --decimal")
        doubts.append(f"{lead} spans {span:g} {unit}, which no ECG does; {cure}")
    if peak > abs(float(np.median(known))) + _WILD * span:
        doubts.append(f"{lead} reaches {peak:g}, but usually spans {span:g}; check that row")
    if not unit and _is_beat_series(known):
        doubts.append(f"{lead} looks like RR intervals or heart rates, which are no ECG waveform")
    return doubts


def _is_beat_series(values: Floats) -> bool:
    """Whether `values` look like one number for each beat, and not like a waveform.

    Such a series is rough all along, and its steepest steps come alone, not in runs as along a QRS complex.
    """
    low, high = np.quantile(values, [0.02, 0.98])
    is_in_range = any(least < low and high < most for least, most in _BEAT_SERIES)

    steps = np.pad(np.diff(values), 1)  # padded, so that every step has two neighbours
    is_rough = np.median(np.abs(steps)) > 0.04 * (high - low)

    # Take the steepest step of each part, and the larger of its neighbours in the same direction.
    parts = np.array_split(np.arange(1, len(values)), max(len(values) // _TELLING_ROWS, 4))
    steepest = np.array([part[np.abs(steps[part]).argmax()] for part in parts])
    beside = (steps[[steepest - 1, steepest + 1]] * np.sign(steps[steepest])).max(axis=0)
    has_runs = (beside > 0.3 * np.abs(steps[steepest])).mean() > 0.5
    return is_in_range and is_rough and not has_runs
