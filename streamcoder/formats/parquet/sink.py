"""Output as Parquet: a column `time` of seconds or of clock time, and a column a lead, with nulls in gaps."""

import contextlib
import json
from datetime import timedelta
from pathlib import Path

import numpy as np

from streamcoder.block import Block, sample_unit
from streamcoder.formats.parquet.writing import OWN_KEY, UNIT_KEY, TableWriter
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.sink import Sink
from streamcoder.signal import Signal, distinct_labels


class ParquetSink(Sink):
    """The metadata has each column's unit, the rate, and the clock time of the first row."""

    def __init__(self, path: Path, signal: Signal, policy: OutputPolicy, clock_time: bool = False) -> None:
        super().__init__(path, signal, policy)
        if clock_time:
            signal.check_clock_time()  # before anything is written
        self._clock_time = clock_time
        self._output = self._create(path)
        self._writer: TableWriter | None = None

    def _begin(self) -> TableWriter:
        import pyarrow

        signal = self.signal
        time = pyarrow.field("time", pyarrow.float64(), metadata={UNIT_KEY: "s"})
        if self._clock_time:
            time = pyarrow.field("time", pyarrow.timestamp("ns", self._zone()))
        names = signal.labels
        if "time" in names:
            names = distinct_labels(["time", *names])[1:]
        leads = [
            pyarrow.field(name, pyarrow.float64(), metadata={UNIT_KEY: sample_unit(lead)})
            for name, lead in zip(names, signal.leads, strict=True)
        ]
        began = signal.time_of(self._first)
        facts = {"kind": "samples", "rate": signal.rate, "start_time": began and began.isoformat()}
        self._schema = pyarrow.schema([time, *leads], {OWN_KEY: json.dumps(facts)})
        return TableWriter(self._output.file, self._schema)

    def _zone(self) -> str | None:
        """Return the start time's zone as Arrow names it, such as +01:00, if it has one."""
        assert self.signal.start_time
        offset = self.signal.start_time.utcoffset()
        if offset is None:
            return None
        hours, minutes = divmod(abs(offset) // timedelta(minutes=1), 60)
        sign = "-" if offset < timedelta(0) else "+"
        return f"{sign}{hours:02}:{minutes:02}"

    def _write(self, block: Block) -> None:
        import pyarrow

        self._writer = self._writer or self._begin()
        if self._clock_time:
            times = pyarrow.array(block.signal.clock_times(block.start, block.end), self._schema.types[0])
        else:
            seconds = np.arange(block.start, block.end) / self.signal.rate + self.signal.first_time
            times = pyarrow.array(seconds)
        leads = [pyarrow.array(lead, mask=np.isnan(lead)) for lead in block.samples.T]
        self._writer.add(pyarrow.record_batch([times, *leads], schema=self._schema))

    def _commit(self) -> None:
        self._writer = self._writer or self._begin()
        self._writer.close()
        self._output.commit()

    def _release(self) -> None:
        if self._writer:
            with contextlib.suppress(OSError):
                self._writer.close()
        super()._release()
