"""What each column of a table is, going by its title and its first values, the *head*.

1. Take out the columns that tell time or count rows, and pick the best as the clock.
2. Choose the leads among the other columns, and settle their names and units.
3. Settle the rate. That has to wait, as a time column gives it only after all rows.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.errors import DataError, NoRecordingError, UsageError
from streamcoder.formats.leads import SourceChannel, choose_channels, default_names
from streamcoder.formats.recording import MIN_ECG_RATE, Options
from streamcoder.formats.stamps import GapFinder
from streamcoder.formats.table.checks import check_one_sample_a_row, is_flag
from streamcoder.formats.table.clock import Clock, best_clock, find_clocks
from streamcoder.formats.table.names import is_plausible_name, is_title_row
from streamcoder.formats.table.strides import stride_of
from streamcoder.formats.units import voltage_unit
from streamcoder.signal import UNKNOWN_DATE, choices
from streamcoder.spelling import spelled

_SAME_RATE = 0.05  # the share by which the stated rate may differ from the time column's

Head = dict[int, Floats]  # the first values of some columns, by each column's index


class Details(NamedTuple):
    """What a file states of a whole table. `origin` says where, as in "its heading"."""

    rate: float | None
    origin: str
    unit: str = ""  # of all columns that have none of their own
    start_time: datetime | None = None
    has_sure_names: bool = False  # they are labels, and cannot be the patient's name above the numbers


class Roles:
    """For the table `name`, which has one of the `columns` for each index. Call `choose_leads` next.

    `spelled` has the clocks that the reader knows by their cells.
    """

    def __init__(
        self,
        name: str,
        columns: Sequence[SourceChannel],
        head: Head,
        details: Details,
        options: Options,
        spelled: Mapping[int, Clock],
    ) -> None:
        self.name = name
        self.options = options
        self._columns = columns
        self._details = details
        self._clocks = find_clocks(name, columns, head, options.time_column, spelled)
        self.clock = best_clock(self._clocks, rate_is_told=bool(options.rate or details.rate))

        # A start time with a date goes before one without, and a clock's before the stated one.
        starts = [*(clock.start_time for clock in self._clocks), details.start_time]
        self.start_time = max(
            filter(None, starts), key=lambda start: start.year > UNKNOWN_DATE.year, default=None
        )
        self.first_time = 0.0
        if self.clock and self.clock.seconds and not self.clock.start_time:
            self.first_time = float(np.nan_to_num(head[self.clock.column][0])) * self.clock.seconds

    def without_clocks(self, head: Head) -> Head:
        clocks = {clock.column for clock in self._clocks}
        return {index: values for index, values in head.items() if index not in clocks}

    def choose_leads(self, head: Head, may_be_slower: bool = True) -> None:
        """Choose the leads among the columns in `head`, which are the table's *channels*.

        If they `may_be_slower` than the table, one with a value in every so many rows gets a lower rate.
        """
        if not head:
            raise NoRecordingError(
                f"{self.name} holds no ECG waveform: its columns are times, intervals, counters or words"
            )
        options = self.options
        self._check_one_clock(list(head))
        self.channel_columns = list(head)
        self.strides = [1] * len(head)
        if may_be_slower:
            self.strides = [stride_of(np.isfinite(values)) for values in head.values()]
        self._names_ecg = any(self._columns[index].is_ecg for index in head)
        defaults = default_names(len(head))
        channels = self._candidates(head, defaults)
        titles = [channel.name for channel in channels]
        self.channel_names = list(map(self._storable_name, titles, defaults))
        self.choice = choose_channels(self.name, channels, options.leads)

        leads = self.choice.leads
        self.lead_columns = [self.channel_columns[lead] for lead in leads]
        self.names = [self.channel_names[lead] for lead in leads]
        self.units = [
            options.settle_unit(self.name, channels[lead].unit or self._details.unit) for lead in leads
        ]
        if not options.leads:
            check_one_sample_a_row(self.name, [head[index] for index in self.lead_columns])

    def gap_finder(self) -> GapFinder | None:
        """Return a new finder for the clock's stamps, or None if there is no clock."""
        if self.clock is None or self.clock.pace is None:
            return None
        return GapFinder(self.clock.pace)

    def settle(self, gaps: GapFinder | None) -> tuple[float, tuple[str, ...]]:
        """Return the rows a second, given the `gaps` of those read, and notes on what was understood."""
        options = self.options
        found, origin = self._own_rate(gaps)
        is_too_slow = bool(options.rate and options.rate < MIN_ECG_RATE)
        if is_too_slow and not self._names_ecg and not options.leads:
            raise DataError(
                f"{self.name} is no ECG waveform at {options.rate:g} Hz, but perhaps a heart rate; "
                "to read it all the same, add --lead 0"
            )
        lead = self.choice.leads[0]
        stride = self.strides[lead]
        may_be_slow = bool(options.leads) and not self.choice.channels[lead].may_be_ecg
        if found:
            found /= stride
        rate, rate_note = options.settle_rate(self.name, found, origin, may_be_slow)
        unit_note = options.unit_note(self.units, self._details.origin)
        return rate * stride, (rate_note, unit_note, self.choice.note)

    def _check_one_clock(self, channels: list[int]) -> None:
        """Raise if columns take turns with time columns of their own, at unlike rates."""
        timed = [clock for clock in self._clocks if clock.pace and clock.pace.steady and clock.seconds]
        for one, other in pairwise(timed):
            assert one.pace and one.seconds and other.pace and other.seconds
            periods = one.pace.period * one.seconds, other.pace.period * other.seconds
            has_channel_between = any(one.column < index < other.column for index in channels)
            take_turns = has_channel_between and channels[-1] > other.column
            if take_turns and not math.isclose(*periods, rel_tol=_SAME_RATE):
                raise UsageError(
                    f"{self.name} has a time column for each signal, at {1 / periods[0]:.4g} and "
                    f"{1 / periods[1]:.4g} Hz; name the ECG with --lead, and its time column, such as "
                    f"{one.column} or {other.column}, with --time-column"
                )

    def _own_rate(self, gaps: GapFinder | None) -> tuple[float | None, str]:
        """Return the rate that the table itself gives, and where it does. Raise if it gives two."""
        stated = self._details.rate
        clock = self.clock
        if clock is None or not clock.seconds or gaps is None:
            return stated, self._details.origin

        origin = f"its time column {self._columns[clock.column].name or clock.column + 1}"
        if gaps.period == 0:
            raise UsageError(
                f"{self.name} has no rate, as {origin} stands still between its jumps; "
                "add --time-column none --rate HZ"
            )
        measured = gaps.rate(clock.seconds)
        if stated is None:
            if clock.guessed and not self.options.rate:
                origin += f", taken to count {clock.seconds:g} s"
                message = spelled("%s: %g Hz, going by %s; if not, add --rate HZ")
                self.options.warn(message, self.name, measured, origin)
            return measured, origin

        agree = math.isclose(stated, measured, rel_tol=_SAME_RATE)
        if not agree and not clock.guessed and not self.options.rate:
            raise UsageError(
                f"{self.name} states {stated:g} Hz, but {origin} gives {measured:g} Hz; add --rate HZ"
            )
        return stated, self._details.origin

    def _candidates(self, head: Head, defaults: Sequence[str]) -> list[SourceChannel]:
        """Return a channel for each column in `head`, with a name, and with its kind where that shows.

        Until the table's rate is known, a channel's is its share of that.
        """
        flags = [is_flag(values) for values in head.values()]
        channels: list[SourceChannel] = []
        for index, looks_like_flag, default, stride in zip(head, flags, defaults, self.strides, strict=True):
            channel = self._columns[index]
            may_be_flat_lead = all(flags) or channel.is_ecg or voltage_unit(channel.unit)
            if looks_like_flag and not may_be_flat_lead:
                channel = replace(channel, kind="other")
            if stride > min(self.strides) and not channel.is_ecg:
                channel = replace(channel, kind="other")
            if "exg" in channel.name.lower() and not self._names_ecg:  # an amplifier for any biopotential
                channel = replace(channel, kind="ECG")
            channels.append(replace(channel, name=channel.name or default, rate=1 / stride))
        return channels

    def _storable_name(self, title: str, default: str) -> str:
        """Return a channel's `title` if that is a plausible name or the user typed it, or else `default`."""
        is_typed = title.casefold() in [str(choice).casefold() for choice in choices(self.options.leads)]
        if is_typed or self._details.has_sure_names or is_plausible_name(title, is_title_row(self._columns)):
            return title
        return default
