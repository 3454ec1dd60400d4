"""Findings as three Parquet tables for an analyst: beats, events, and each segment's local sr.

Recordings are monitored in any order and in other processes. So each puts its rows into files of its own, in
a hidden folder beside the tables, and those are joined at the end. Neither step holds more than a batch of
rows.

`seconds` count from a recording's sample 0. `time` is what its clock showed, and is null if it has none.
Since one column cannot mix zones, `time` has none, and `utc_offset` gives the seconds to take off it, if they
are known.
"""

import contextlib
import json
import shutil
import tempfile
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamcoder.errors import writing
from streamcoder.formats.atomic import AtomicFile, commit_together
from streamcoder.formats.parquet.writing import OWN_KEY, TableWriter
from streamcoder.formats.policy import OutputPolicy
from streamcoder.monitor import Beat, Event, Sparsity
from streamcoder.monitor.watcher import Observation
from streamcoder.signal import Signal
from streamcoder.source import Closing

if TYPE_CHECKING:
    import pyarrow

BATCH_ROWS = 2**14
_CLOCK = "timestamp[us]"
_WHEN = {"seconds": "float64", "time": _CLOCK, "utc_offset": "int32"}
_SPAN = {"start": "int64", "end": "int64", **_WHEN, "duration": "float64"}
_COLUMNS = {
    "beats": {"sample": "int64", **_WHEN, "label": "string"},
    "events": {**_SPAN, "kind": "string", "lead": "string", "interrupted": "bool", "evidence": "string"},
    "segments": {**_SPAN, "lead": "string", "sr": "float64"},
}


def _schema(table: str) -> "pyarrow.Schema":
    import pyarrow

    return pyarrow.schema({"recording": "string", **_COLUMNS[table]}, {OWN_KEY: json.dumps({"kind": table})})


class FindingRows(Closing):
    """Puts the rows of one `recording` at `place`. They are complete once this is closed."""

    def __init__(self, place: Path, recording: str) -> None:
        self.place = place
        self._recording = recording.encode(errors="replace").decode()  # a file's name may be no valid text
        self._rows: dict[str, list[tuple[Any, ...]]] = {table: [] for table in _COLUMNS}
        self._open: dict[tuple[str, int | None], Event] = {}
        self._latest: Observation | None = None
        with writing(place.parent.parent):
            for table in _COLUMNS:  # of a worker that has died on this recording
                _part(place, table).unlink(missing_ok=True)

    def add(self, observation: Observation) -> None:
        self._latest = observation
        signal = observation.signal
        for finding in observation.findings:
            match finding:
                case Beat():
                    self._put("beats", finding.sample, *_when(signal, finding.sample), finding.label)
                case Sparsity():
                    span = _span(signal, finding.start, finding.end)
                    self._put("segments", *span, signal.labels[finding.index], finding.sr)
                case Event(end=None):
                    self._open[finding.kind, finding.index] = finding
                case Event(end=int(end)):
                    self._open.pop((finding.kind, finding.index), None)
                    self._put_event(finding, signal, end, observation.last)

    def close(self) -> None:
        """An event that is still open, as when a live stream is stopped, ends with the last sample."""
        while self._open and self._latest:
            _, event = self._open.popitem()
            self._put_event(event, self._latest.signal, self._latest.position, is_interrupted=True)
        for table in _COLUMNS:
            self._write(table)

    def _put_event(self, event: Event, signal: Signal, end: int, is_interrupted: bool) -> None:
        lead = None if event.index is None else signal.labels[event.index]
        evidence = json.dumps(dict(event.evidence))
        self._put("events", *_span(signal, event.start, end), event.kind, lead, is_interrupted, evidence)

    def _put(self, table: str, *values: Any) -> None:
        self._rows[table].append((self._recording, *values))
        if len(self._rows[table]) >= BATCH_ROWS:
            self._write(table)

    def _write(self, table: str) -> None:
        """Append a batch in Arrow's own format, after its size."""
        import pyarrow

        rows = self._rows[table]
        self._rows[table] = []
        if rows:
            batch = pyarrow.record_batch(list(zip(*rows, strict=True)), schema=_schema(table)).serialize()
            with writing(self.place.parent.parent), _part(self.place, table).open("ab") as file:
                file.write(batch.size.to_bytes(8) + batch.to_pybytes())


class FindingTables(Closing):
    """The three files in `folder`. They appear together, on `commit`."""

    def __init__(self, folder: Path, policy: OutputPolicy) -> None:
        self._paths = {table: folder / f"{table}.parquet" for table in _COLUMNS}
        self._policy = policy
        for path in self._paths.values():
            policy.check_path(path)
            policy.check_replaceable(path)
        with writing(folder):
            self._parts = Path(tempfile.mkdtemp(prefix=".rows-", dir=folder)).absolute()

    def place_for_rows(self, number: int) -> Path:
        return self._parts / str(number)

    def commit(self, places: Iterable[Path]) -> None:
        """Join the rows at these `places`, in their order."""
        places = list(places)
        with contextlib.ExitStack() as stack, writing(self._parts.parent):
            outputs: list[AtomicFile] = []
            for table, path in self._paths.items():
                output = AtomicFile(path, self._policy)
                stack.callback(output.abort)
                outputs.append(output)
                schema = _schema(table)
                with TableWriter(output.file, schema) as writer:
                    for place in places:
                        _copy_rows(_part(place, table), schema, writer)
            commit_together(outputs)

    def close(self) -> None:
        shutil.rmtree(self._parts, ignore_errors=True)


def _part(place: Path, table: str) -> Path:
    return place.with_suffix(f".{table}")


def _copy_rows(part: Path, schema: "pyarrow.Schema", writer: TableWriter) -> None:
    import pyarrow

    if part.exists():
        with part.open("rb") as file:
            while size := int.from_bytes(file.read(8)):
                writer.add(pyarrow.ipc.read_record_batch(file.read(size), schema))


def _when(signal: Signal, sample: int) -> tuple[float, datetime | None, int | None]:
    seconds = sample / signal.rate
    time = signal.time_of(sample)
    if time is None:
        return seconds, None, None
    offset = time.utcoffset()
    offset_seconds = None if offset is None else round(offset.total_seconds())
    return seconds, time.replace(tzinfo=None), offset_seconds


def _span(signal: Signal, start: int, end: int) -> tuple[Any, ...]:
    return start, end, *_when(signal, start), (end - start) / signal.rate
