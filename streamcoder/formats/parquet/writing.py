"""Write a table of any length, a few rows at a time."""

from typing import TYPE_CHECKING, BinaryIO

from streamcoder.source import Closing

if TYPE_CHECKING:
    import pyarrow

# Keys of a file's metadata.
OWN_KEY = b"streamcoder"  # its value is JSON, with the `kind` of table
UNIT_KEY = b"unit"  # of a column

GROUP_VALUES = 2**20  # that are gathered for a row group


class TableWriter(Closing):
    """The table is complete once this is closed. `file` stays open."""

    def __init__(self, file: BinaryIO, schema: "pyarrow.Schema") -> None:
        from pyarrow import parquet

        self.rows = 0
        self._writer = parquet.ParquetWriter(file, schema, compression="zstd")
        self._gathered: list[pyarrow.RecordBatch] = []
        self._values = 0  # in those

    def add(self, batch: "pyarrow.RecordBatch") -> None:
        self.rows += batch.num_rows
        self._gathered.append(batch)
        self._values += batch.num_rows * batch.num_columns
        if self._values >= GROUP_VALUES:
            self._write_gathered()

    def close(self) -> None:
        try:
            self._write_gathered()
        finally:
            self._writer.close()

    def _write_gathered(self) -> None:
        import pyarrow

        gathered = self._gathered
        self._gathered = []
        self._values = 0
        if gathered:
            self._writer.write_table(pyarrow.Table.from_batches(gathered))
