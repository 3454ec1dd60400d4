"""Named arrays as a source.

Those of one length and rate are the columns of a table. If there are several tables, the leads are in the one
that --lead or a name points to. The others are kept beside it if their rates are known.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamcoder.annotation import Annotation
from streamcoder.arrays import Floats
from streamcoder.errors import UsageError
from streamcoder.formats.dates import TIME_NAME
from streamcoder.formats.leads import SourceChannel, default_names
from streamcoder.formats.recording import Options, spans
from streamcoder.formats.table.clock import without_zeros
from streamcoder.formats.table.roles import Details, Roles
from streamcoder.formats.table.source import Beside, TableSource
from streamcoder.signal import choices, lead_indices
from streamcoder.source import Dropout, Piece, Source, Track
from streamcoder.vocabulary import names_other_signal

HEAD_ROWS = 2**14
_SAME_START = 5e-4  # seconds


class NamedArray(NamedTuple):
    """One column of `values`. `origin` says where its `rate` is from, and `variable` what the file calls it.

    `began` is the seconds of its first value, on a clock that all of the file's arrays share. Unless its name
    `is_label` from a list of the channels', it may be anything, such as the patient's.
    """

    channel: SourceChannel
    values: NDArray[Any]
    rate: float | None = None
    origin: str = "the file"
    variable: str = ""
    began: float = 0.0
    is_label: bool = False

    @property
    def title(self) -> str:
        return self.channel.name or self.variable

    @property
    def is_clock(self) -> bool:
        """Whether it holds times, or the places of beats, and no waveform."""
        name = self.channel.name
        if TIME_NAME.search(name):
            return True
        return not names_other_signal(name) and only_rises(self.values)


def only_rises(values: NDArray[Any]) -> bool:
    """Whether the first `values` never fall, and mostly rise."""
    head = values[:HEAD_ROWS]
    earlier = head[:-1]
    later = head[1:]
    return len(later) > 1 and bool((later >= earlier).all() and (later > earlier).mean() > 0.5)


def as_numbers(array: NDArray[Any]) -> NDArray[Any]:
    """Turn NumPy's dates into Unix time, and its durations into seconds."""
    if array.dtype.kind == "M":
        array = array - np.datetime64(0, "s")
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "s")
    return array


Columns = list[NamedArray]  # of one table


class ArraysSource(TableSource):
    """The `arrays` of the file `path`, which is of this `kind`. Each of its `events` has its seconds."""

    known_damage: str | None = None  # which the file's reader has found

    def __init__(
        self,
        path: Path,
        options: Options,
        kind: str,
        arrays: Sequence[NamedArray],
        events: Sequence[tuple[float, str]] = (),
    ) -> None:
        self.name = path.stem
        self._path = path
        self._kind = kind
        tables = _tables_of(arrays)
        self._table, leads = _table_with_leads(path.name, tables, options)
        self._further: list[Columns] = []  # the tables that are kept beside it
        self._further_tracks: list[Track] | None = None
        if not choices(options.leads):
            self._keep_beside([table for table in tables if table is not self._table])

        first = self._table[0]
        head = {index: array.values[:HEAD_ROWS].astype(np.float64) for index, array in enumerate(self._table)}
        has_labels = all(array.is_label for array in _channels_in(self._table))
        details = Details(first.rate, first.origin, has_sure_names=has_labels)
        roles = Roles(path.name, _titled(self._table), head, details, replace(options, leads=leads), {})
        roles.choose_leads(roles.without_clocks(head))
        self._read_table(roles, kind, self._stamped_rows(roles))
        self._annotations = self._placed(events)

    def _keep_beside(self, tables: list[Columns]) -> None:
        """Keep those of the other `tables` whose rates are known, and name what is lost."""
        leads = self._table[0]
        lost: list[str] = []
        for table in tables:
            # A file's one variable for the rate is not that of an array of another length.
            has_borrowed_rate = bool(table[0].variable) and table[0].rate == leads.rate
            has_times = any(TIME_NAME.search(array.channel.name) for array in table)
            has_rate = has_times or (table[0].rate and not has_borrowed_rate)
            if has_rate and _channels_in(table):
                self._further.append(table)
            else:
                lost += [array.title for array in table]
        self._other_names = tuple(array.title for table in self._further for array in _channels_in(table))

        if lost:
            titles = ", ".join(dict.fromkeys(lost))
            self.left_out += (f"arrays of another length and no known rate ({titles})",)
        lead_in = max((leads.began - table[0].began for table in self._further), default=0.0)
        if lead_in > _SAME_START:
            self.left_out += (f"what other channels recorded in the {lead_in:.3g} s before the leads began",)

    def damage(self) -> str | None:
        return self.known_damage

    def _values(self, columns: Sequence[int]) -> Iterator[Floats]:
        for start, end in spans(len(self._table[0].values), len(columns)):
            yield np.array([self._table[index].values[start:end] for index in columns], np.float64)

    def _dtype_of(self, column: int) -> DTypeLike:
        return self._table[column].values.dtype

    def _stamped_rows(self, roles: Roles) -> Iterator[tuple[Floats, Floats]]:
        if roles.clock is None:
            for values in self._values(roles.lead_columns):
                yield np.empty(0), values
            return
        for values in self._values([roles.clock.column, *roles.lead_columns]):
            stamps = values[0]
            if roles.clock.start_time:
                stamps = without_zeros(stamps)
            yield stamps, values[1:]

    def _placed(self, events: Sequence[tuple[float, str]]) -> list[Annotation]:
        """Place `events` by the time column if there is one, since that knows of gaps and drift."""
        seconds = np.array([second for second, _ in events], float)
        samples = np.rint((seconds - self._table[0].began) * self.signal.rate).astype(np.int64)
        if (clock := self._roles.clock) and len(events):
            stamps = self._table[clock.column].values
            is_within = (seconds >= stamps[0]) & (seconds <= stamps[-1])
            rows = np.searchsorted(stamps, seconds[is_within] - 0.5 / self._row_rate)
            samples[is_within] = self._samples_of(rows.tolist())
        return [
            Annotation(sample, text=text) for sample, (_, text) in zip(samples.tolist(), events, strict=True)
        ]

    def _stored_annotations(self) -> list[Annotation]:
        return self._annotations

    def _tracks(self) -> list[Track]:
        tracks = super()._tracks()
        if self._further_tracks is None:
            self._further_tracks = []
            place = sum(len(track.places) for track in tracks)
            for table in self._further:
                for source in self._open_table(table):
                    width = len(source.signal.leads)
                    self._further_tracks.append(Track(source, tuple(range(place, place + width))))
                    place += width
        return [*tracks, *self._further_tracks]

    def _open_table(self, table: Columns) -> Iterator[Source]:
        options = self._roles.options.for_other_channels(range(len(_channels_in(table))))
        options = replace(options, time_column=None)
        try:
            whole = ArraysSource(self._path, options, self._kind, table)
        except UsageError:  # Its stated rate is not that of its times, and --rate is for the leads.
            whole = ArraysSource(self._path, options, self._kind, [one._replace(rate=None) for one in table])
        correction = self._row_rate / (self._table[0].rate or self._row_rate)  # by --rate
        for source, _ in whole._tracks():
            signal = replace(
                source.signal, rate=source.signal.rate * correction, start_time=self.signal.start_time
            )
            late = round((table[0].began - self._table[0].began) * source.signal.rate)
            length = max((source.length or 0) + late, 0)
            yield Beside(self.name, signal, length, partial(_later, source, late))


def _later(source: Source, samples: int) -> Iterator[Piece]:
    """Yield a channel that began so many `samples` after the leads, from the leads' start on."""
    yield Dropout(max(samples, 0), "the channel began later")
    for block in source.between(-samples, source.length or 0):
        if block.gap is None:
            yield block.counts
        else:
            yield Dropout(len(block), block.gap)


def _tables_of(arrays: Sequence[NamedArray]) -> list[Columns]:
    """Group the `arrays` that have the same length, rate and start, and are of the same recording."""
    tables: dict[tuple[int, float | None, float, int], Columns] = defaultdict(list)
    holders: dict[str, list[str]] = defaultdict(list)  # the variables, by the name of an ECG that they hold
    for array in arrays:
        # The same lead in another variable is another recording's, and perhaps another subject's.
        namesakes: list[str] = []
        if array.channel.name and array.channel.is_ecg:
            namesakes = holders[array.channel.name]
        if array.variable not in namesakes:
            namesakes.append(array.variable)
        recording = namesakes.index(array.variable)
        tables[len(array.values), array.rate, array.began, recording].append(array)
    # A time column that has no rate of its own goes with the arrays of its length.
    for key, table in list(tables.items()):
        alike = [other for other in tables if other[0] == key[0] and other != key]
        if alike and not _channels_in(table):
            _, rate, _, _ = alike[0]
            tables[alike[0]] += [array._replace(rate=rate) for array in tables.pop(key)]
    return list(tables.values())


def _channels_in(table: Columns) -> Columns:
    return [array for array in table if not array.is_clock]


def _table_with_leads(name: str, tables: list[Columns], options: Options) -> tuple[Columns, list[str | int]]:
    """Return the table that has the leads, and the user's choices as they apply within it."""
    wanted = choices(options.leads)
    tables = [table for table in tables if _channels_in(table)] or tables[:1]
    if len(tables) == 1:
        return tables[0], wanted

    # Each channel, with its table and its index there.
    places = [(table, index) for table in tables for index in range(len(_channels_in(table)))]
    arrays = [array for table in tables for array in _channels_in(table)]
    if wanted:
        chosen = [places[index] for index in lead_indices([array.title for array in arrays], wanted)]
        first_table, _ = chosen[0]
        if any(table is not first_table for table, _ in chosen):
            raise UsageError(
                f"those channels of {name} differ in rate or length; choose some alike with --lead"
            )
        return first_table, [index for _, index in chosen]

    named = [table for table in tables if any(array.channel.is_ecg for array in _channels_in(table))]
    if len(named) == 1:
        return named[0], []
    listing = ", ".join(f"{index} {one.title!r} of {len(one.values):,}" for index, one in enumerate(arrays))
    raise UsageError(
        f"{name} has arrays that are no one table, and {'several are' if named else 'none is'} named as an "
        f"ECG; choose with --lead from: {listing}"
    )


def _titled(table: Columns) -> list[SourceChannel]:
    """Name each column that lacks a name: as a clock, or by its variable if that tells it from others."""
    channels = _channels_in(table) or table
    fields = [array.variable.rpartition(".")[2] for array in channels]
    has_distinct_fields = len(set(fields)) == len(fields) > 1
    names = iter(default_names(len(channels)))
    if has_distinct_fields:
        names = iter(fields)

    titled: list[SourceChannel] = []
    for array in table:
        name = array.channel.name
        if any(array is channel for channel in channels):
            default = next(names)
            name = name or default
        elif not TIME_NAME.search(name):
            counts_rows = (np.diff(array.values[:HEAD_ROWS]) == 1).mean() > 0.5
            name = "index" if counts_rows else "time"
        titled.append(replace(array.channel, name=name))
    return titled
