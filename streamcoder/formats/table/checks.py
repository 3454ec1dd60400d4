"""Check that what was read from a table could be a recording.

Nearly any table of numbers can be read as samples in some way. These checks look for the signs of a wrong
reading, and refuse it with the cause and the cure. `name` is always the file's, for those messages.
"""

from collections.abc import Sequence

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.errors import DataError, UsageError
from streamcoder.formats.stamps import GapFinder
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
_MANY_LEADS = 16  # more than a cart has
_SHORTEST_OF_MANY = 2.0  # seconds


def is_flag(values: Floats) -> bool:
    """Whether a column is constant, or switches between two values."""
    known = values[np.isfinite(values)]
    if len(known) < _TELLING_ROWS:
        return False
    is_extreme = (known == known.min()) | (known == known.max())
    return bool(is_extreme.all())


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
    if len(leads) >= _MANY_LEADS and along < 0.5 * down:
        raise _excerpts(name, f"{len(leads)} leads that are smoother across than along")


def check_is_one_recording(name: str, leads: int, rows: int, rate: float) -> None:
    """Raise if there are many leads of hardly any length."""
    if leads >= _MANY_LEADS and rows < _SHORTEST_OF_MANY * rate:
        raise _excerpts(name, f"{leads} leads of {rows} samples")


def _excerpts(name: str, reading: str) -> DataError:
    return DataError(
        f"{name} would be {reading}, which no recording is. It seems to hold an excerpt, such as a beat, in "
        "each row or column; give the recording that they were cut from, or name the leads with --lead"
    )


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
