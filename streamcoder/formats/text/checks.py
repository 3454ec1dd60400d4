"""Whether what was read could be a recording."""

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
from streamcoder.formats.text.cells import is_value, split
from streamcoder.formats.text.heading import Heading, rate_in
from streamcoder.formats.text.table import Table, TextColumn
from streamcoder.formats.text.words import LISTING
from streamcoder.formats.units import voltage_unit
from streamcoder.signal import MILLIVOLTS_PER_UNIT

_TELLING_ROWS = 500  # fewer may be a quiet stretch of any lead
_SPAN = (0.01, 20_000.0)  # mV: from below any ECG to above any amplifier's output
_WILD = 500  # times a lead's usual span
_BEAT_SERIES = ((0.25, 2.5), (250, 2500), (25, 250))  # RR intervals in s and ms, and beats a minute
_CLOCK_ERROR = 0.1  # seconds

log = logging.getLogger(__name__)


def is_flag(values: Floats) -> bool:
    """Whether a column is constant, or switches between two values."""
    known = values[np.isfinite(values)]
    return len(known) >= _TELLING_ROWS and bool(((known == known.min()) | (known == known.max())).all())


def check_no_listing(name: str, heading: Heading, options: Options) -> None:
    """Raise if the table has a row for each patient or record, as a database's index has."""
    if options.leads or any(voltage_unit(one.unit) or _is_lead(one.name) for one in heading.channels):
        return
    if titles := [one.name for one in heading.channels if LISTING.fullmatch(one.name)]:
        raise NoRecordingError(
            f"{name} is a list of records, going by its column {titles[0]!r}; if it is not, add --lead NAME"
        )


def _is_lead(title: str) -> bool:
    return SourceChannel(title).is_ecg and not title.lower().endswith("_id")


def check_one_kind(name: str, table: Table, heading: Heading) -> None:
    """Raise if a column of words shows that the rows belong to several channels."""
    for index, (column, channel) in enumerate(zip(table.columns, heading.channels, strict=True)):
        counts = Counter(filter(None, column.words))
        usual = [word for word, count in counts.items() if count > len(column.words) / 20]
        names_leads = sum(SourceChannel(word).is_ecg for word in usual) > 1
        takes_turns = usual[1:] and sum(a != b for a, b in pairwise(column.words)) > 0.4 * len(column.words)
        names_kinds = len(counts) > 1 and channel.name.lower() in ("kind", "channel", "sensor", "signal")
        if names_leads or (not column.parse and (takes_turns or names_kinds)):
            raise DataError(
                f"{name} has rows of several channels, going by its column {channel.name or index + 1}; "
                "give each channel a column of its own"
            )


def check_same_table(name: str, table: Table, heading: Heading, line: str) -> None:
    """Raise if `line`, of words among the rows, begins a table of another rate or other columns."""
    row, rate = split(line, table.separator), rate_in([line])
    if rate and heading.rate and not math.isclose(rate, heading.rate, rel_tol=1e-3):
        raise DataError(f"{name} goes on at {rate:g} Hz; give each rate a file of its own")
    is_titles = len(row) >= max(len(table.columns), 2) and not any(map(is_value, row))
    names_ecg = is_titles and any(SourceChannel(cell.split(" ")[0]).is_ecg for cell in row)
    if table.alters_heading(line) or (names_ecg and table.start and not table.is_heading(line)):
        raise DataError(f"{name} goes on under other titles or units; give each table a file of its own")


def check_one_sample_a_row(name: str, leads: Sequence[Floats]) -> None:
    """Raise if the waveform runs along each row, and on into the next."""
    if len(leads) < 3:
        return
    rows = np.column_stack([lead[: min(map(len, leads))] for lead in leads])
    rows = rows[np.isfinite(rows).all(axis=1)]
    if len(rows) < _TELLING_ROWS // 10:
        return
    across, down = (np.abs(np.diff(rows, axis=axis)).mean() for axis in (1, 0))
    if max(across, np.abs(rows[1:, 0] - rows[:-1, -1]).mean()) < 0.7 * down:
        raise UsageError(
            f"{name} can be read in two ways: as {len(leads)} samples of one lead in each row, or as "
            f"{len(leads)} leads; give each sample a row, or name the leads with --lead"
        )


def check_marks(name: str, column: TextColumn, unit: str, first: Floats) -> None:
    """Where 1.085 could be a thousand and more, the `unit` has to tell."""
    sizes = np.abs(first[np.isfinite(first)])
    if not column.is_doubtful or not len(sizes) or np.median(sizes) > 100:
        return
    ways = f"{column.example} has decimals, or is a whole number with a thousands mark"
    other = "," if column.mark == "." else "."
    if unit == "uV" or sizes.max() > 50 * np.median(sizes):
        raise UsageError(
            f"{name} can be read in two ways: {ways}; add --decimal {column.mark} for the first, or "
            f"--decimal {other} for the second"
        )
    if not unit:  # then only the unknown scale differs
        log.warning("%s: %s; taking the first, unless you add --decimal %s", name, ways, other)


def check_duration(name: str, rows: int, gaps: GapFinder, rate: float) -> None:
    """Raise if the time column tears the rows into shreds, as it does when it is misunderstood."""
    missing = [at.missing / gaps.period for at in gaps.breaks if at.missing]
    if sum(missing) > 2**40:
        raise DataError(f"the time column of {name} jumps by decades; correct it, or add --time-column none")
    if gaps.changes_rate(_CLOCK_ERROR * rate):
        raise UsageError(
            f"the rate of {name} changes, going by its time column; give each rate a file of its own, or add "
            "--time-column none --rate HZ"
        )
    if len(missing) >= 10 and sum(missing) > rows and rows / len(missing) < rate:
        seconds = sum(missing) / rate
        raise UsageError(
            f"{name} can be read in two ways: as {rows} rows at {rate:g} Hz with {seconds:.0f} s of gaps, as "
            "its time column says, or without gaps; for the second, add --time-column none --rate HZ"
        )


def doubts_about(lead: str, unit: str, first: Floats, peak: float) -> list[str]:
    """What speaks against an ECG in `unit` whose `first` values are given, and whose largest is `peak`."""
    known = first[np.isfinite(first)]
    if len(known) < _TELLING_ROWS // 5 or not (span := float(np.ptp(np.quantile(known, [0.001, 0.999])))):
        return []
    doubts = []
    millivolts = span * MILLIVOLTS_PER_UNIT.get(unit, np.nan)
    if len(known) >= _TELLING_ROWS and (millivolts < _SPAN[0] or millivolts > _SPAN[1]):
        doubts.append(f"{lead} spans {span:g} {unit}, which no ECG does; check --unit and --decimal")
    if peak > abs(float(np.median(known))) + _WILD * span:
        doubts.append(f"{lead} reaches {peak:g}, but usually spans {span:g}; check that row")
    if not unit and _is_beat_series(known):
        doubts.append(f"{lead} looks like RR intervals or heart rates, which are no ECG waveform")
    return doubts


def _is_beat_series(values: Floats) -> bool:
    """These are rough all along, and their steepest steps come alone, not in runs as along a QRS complex."""
    low, high = np.quantile(values, [0.02, 0.98])
    steps = np.pad(np.diff(values), 1)
    parts = np.array_split(np.arange(1, len(values)), max(len(values) // _TELLING_ROWS, 4))
    steepest = np.array([part[np.abs(steps[part]).argmax()] for part in parts])
    beside = (steps[[steepest - 1, steepest + 1]] * np.sign(steps[steepest])).max(axis=0)
    has_runs = (beside > 0.3 * np.abs(steps[steepest])).mean() > 0.5
    is_rough = np.median(np.abs(steps)) > 0.04 * (high - low)
    return is_rough and not has_runs and any(least < low and high < most for least, most in _BEAT_SERIES)
