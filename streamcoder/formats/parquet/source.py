"""A Parquet table of samples as a source.

Its rows are given to the reader of texts, a few at a time. So time, rate, gaps, leads, other channels and
event words are found exactly as in a CSV file of the same table.
"""

import contextlib
import io
import json
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamcoder.errors import DataError, NoRecordingError, UsageError
from streamcoder.formats.parquet.writing import OWN_KEY, UNIT_KEY
from streamcoder.formats.recording import Options
from streamcoder.formats.text.cells import quoted
from streamcoder.formats.text.source import TextSource

if TYPE_CHECKING:
    import pyarrow

_BATCH_VALUES = 2**17  # that are read at a time, over all columns
_FEWEST_BATCH_ROWS = 1000


class ParquetSource(TextSource):
    kind = "Parquet table"

    def __init__(self, path: Path, options: Options) -> None:
        if options.separator or options.decimal or options.skip_rows:
            raise UsageError(f"{path.name} is no text; drop --separator, --decimal and --skip-rows")
        with _opened(path) as file:
            schema = file.schema_arrow
        self._facts = _own_facts(schema)
        if self._facts.get("kind", "samples") != "samples":
            raise NoRecordingError(f"{path.name} is a table of {self._facts['kind']}, and no recording")
        self._fields = [field for field in schema if _is_flat(field.type)]

        super().__init__(path, replace(options, separator=",", decimal="."))
        if nested := [field.name for field in schema if not _is_flat(field.type)]:
            self.left_out += (f"columns of lists or structures ({', '.join(nested)})",)
        with contextlib.suppress(KeyError, TypeError, ValueError):
            began = datetime.fromisoformat(self._facts["start_time"])
            self.signal = replace(self.signal, start_time=began)

    def _texts(self) -> Iterator[str]:
        from pyarrow import csv

        heading = ",".join(map(_title, self._fields)) + "\n"
        if isinstance(rate := self._facts.get("rate"), int | float):
            heading = f"# sampling rate: {rate!r} Hz\n{heading}"
        with _opened(self._path) as file:
            names = [field.name for field in self._fields]
            rows = max(_BATCH_VALUES // max(len(names), 1), _FEWEST_BATCH_ROWS)
            for batch in file.iter_batches(rows, columns=names):
                text = io.BytesIO()
                csv.write_csv(_with_plain_cells(batch), text, csv.WriteOptions(include_header=False))
                yield heading + text.getvalue().decode(errors="replace")
                heading = ""
        if heading:
            yield heading


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from pyarrow import ArrowException, parquet

    try:
        with parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            yield file
    except (ArrowException, OSError) as error:
        if getattr(error, "errno", None):  # Arrow reports damage as an OSError too, but without a number.
            raise
        raise DataError(f"{path} is no Parquet file, or is cut short or damaged: {error}") from error


def _own_facts(schema: "pyarrow.Schema") -> dict[str, Any]:
    with contextlib.suppress(ValueError):
        facts = json.loads((schema.metadata or {}).get(OWN_KEY, b"{}"))
        if isinstance(facts, dict):
            return facts
    return {}


def _is_flat(kind: "pyarrow.DataType") -> bool:
    from pyarrow import types

    return not (types.is_nested(kind) or types.is_binary(kind) or types.is_large_binary(kind))


def _title(field: "pyarrow.Field") -> str:
    """Return a column's title as a CSV cell, with its unit if that is known."""
    from pyarrow import types

    title = " ".join(field.name.split())
    if title == "__index_level_0__":  # pandas' name for an index that has none
        title = "time" if types.is_temporal(field.type) else ""
    unit = (field.metadata or {}).get(UNIT_KEY, b"").decode(errors="replace")
    if types.is_duration(field.type):
        title = title or "time"
        unit = field.type.unit
    if unit:
        title += f" ({unit})"
    return quoted(title)


def _with_plain_cells(batch: "pyarrow.RecordBatch") -> "pyarrow.RecordBatch":
    """Each row must be one line. A lone empty cell would be an empty line, and so no missing sample."""
    import pyarrow
    from pyarrow import compute, types

    columns = []
    for column in batch.columns:
        if types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if types.is_string(column.type) or types.is_large_string(column.type):
            column = compute.replace_substring_regex(column, r"[\r\n]+", " ")
        elif types.is_boolean(column.type):
            column = column.cast(pyarrow.int8())
        elif types.is_float16(column.type):
            column = column.cast(pyarrow.float32())
        elif types.is_integer(column.type) and column.null_count:
            column = column.cast(pyarrow.float64(), safe=False)
        if types.is_floating(column.type):
            column = column.fill_null(float("nan"))
        columns.append(column)
    return pyarrow.record_batch(columns, names=batch.schema.names)
