"""Named arrays as a source.

Those of one length and rate are the columns of a table. If there are several tables, the leads are in the one
that --lead or a name points to. The others are kept beside it if their rates are known.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamcoder.annotation import Annotation
from streamcoder.arrays import Floats
from streamcoder.errors import UsageError
from streamcoder.formats.leads import SourceChannel, default_names
from streamcoder.formats.recording import Options, spans
from streamcoder.formats.table.clock import without_zeros
from streamcoder.formats.table.roles import Details, Roles
from streamcoder.formats.table.source import Beside, TableSource
from streamcoder.signal import choices, lead_indices
from streamcoder.source import Dropout, Piece, Source, Track
from streamcoder.vocabulary import names_other_signal, standard_name

HEAD_ROWS = 2**14
_SAME_START = 5e-4  # seconds


class NamedArray(NamedTuple):
    """One column of `values`. `origin` says where its `rate` is from, and `variable` what the file calls it.

    `began` is the seconds of its first value, on a clock that all of the file's arrays share.
    """

    channel: SourceChannel
    values: NDArray[Any]
    rate: float | None = None
    origin: str = "the file"
    variable: str = ""
    began: float = 0.0

    @property
    def title(self) -> str:
        return self.channel.name or self.variable

    @property
    def is_ecg(self) -> bool:
        return self.channel.is_ecg if self.channel.name else SourceChannel(self.variable).is_ecg

    @property
    def only_rises(self) -> bool:
        """As a time or a list of beats does, and no waveform."""
        if self.channel.name == "time":
            return True
        earlier, later = self.values[: HEAD_ROWS - 1], self.values[1:HEAD_ROWS]
        earlier = earlier[: len(later)]
        return len(later) > 1 and bool((later >= earlier).all() and (later > earlier).mean() > 0.5)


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
        start_time: datetime | None = None,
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
        details = Details(first.rate, first.origin, start_time=start_time, has_sure_names=True)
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
            if not table[0].rate or has_borrowed_rate:
                lost += [array.title for array in table]
            elif _channels_in(table):
                self._further.append(table)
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
        """By the time column if there is one, since that knows of gaps and drift."""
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
        whole = ArraysSource(self._path, replace(options, time_column=None), self._kind, table)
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
        yield block.counts if block.gap is None else Dropout(len(block), block.gap)


def _tables_of(arrays: Sequence[NamedArray]) -> list[Columns]:
    tables: dict[tuple[int, float | None, float], Columns] = defaultdict(list)
    for array in arrays:
        tables[len(array.values), array.rate, array.began].append(array)
    # A time column that has no rate of its own goes with the arrays of its length.
    for key, table in list(tables.items()):
        alike = [other for other in tables if other[0] == key[0] and other != key]
        if alike and not _channels_in(table):
            tables[alike[0]] += [array._replace(rate=alike[0][1]) for array in tables.pop(key)]
    return list(tables.values())


def _channels_in(table: Columns) -> Columns:
    return [array for array in table if not array.only_rises]


def _table_with_leads(name: str, tables: list[Columns], options: Options) -> tuple[Columns, list[str | int]]:
    """Return it, and the user's choices as they apply within it."""
    wanted = choices(options.leads)
    tables = [table for table in tables if _channels_in(table)] or tables[:1]
    if len(tables) == 1:
        return tables[0], wanted

    # Each channel, with its table and its index there.
    places = [(table, index) for table in tables for index in range(len(_channels_in(table)))]
    arrays = [array for table in tables for array in _channels_in(table)]
    if wanted:
        chosen = [places[index] for index in lead_indices([array.title for array in arrays], wanted)]
        if any(table is not chosen[0][0] for table, _ in chosen):
            raise UsageError(
                f"those channels of {name} differ in rate or length; choose some alike with --lead"
            )
        return chosen[0][0], [index for _, index in chosen]

    named = [table for table in tables if any(array.is_ecg for array in _channels_in(table))]
    if len(named) == 1:
        return named[0], []
    listing = ", ".join(f"{index} {one.title!r} of {len(one.values):,}" for index, one in enumerate(arrays))
    raise UsageError(
        f"{name} has arrays of unlike lengths, and {'several are' if named else 'none is'} named as an ECG; "
        f"choose with --lead from: {listing}"
    )


def _titled(table: Columns) -> list[SourceChannel]:
    """Name each column without a label after its variable's last field, numbered if several share that."""
    channels = _channels_in(table) or table
    fields = [array.variable.rpartition(".")[2] for array in channels]
    names = default_names(len(channels))
    says_what_it_is = len(fields) == 1 and (standard_name(fields[0]) or names_other_signal(fields[0]))
    if says_what_it_is or len({array.variable for array in channels}) > 1:
        numbered = [f"{field} {fields[:index].count(field)}" for index, field in enumerate(fields)]
        names = [
            name if fields.count(field) > 1 else field for name, field in zip(numbered, fields, strict=True)
        ]

    remaining = iter(names)
    titled: list[SourceChannel] = []
    for array in table:
        if any(array is channel for channel in channels):
            name = next(remaining)
            titled.append(replace(array.channel, name=array.channel.name or name))
        else:
            counts_rows = bool((np.diff(array.values[:HEAD_ROWS]) == 1).mean() > 0.5)
            titled.append(SourceChannel("index" if counts_rows else "time", array.channel.unit))
    return titled
