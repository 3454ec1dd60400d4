"""The paper's model of every lead of a source, as a table with a row for each atom."""

import json
import logging
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from streamcoder.api.inputs import SourceLike, opened
from streamcoder.arrays import Counts, Floats, bridge
from streamcoder.block import MISSING, Block, sample_scales
from streamcoder.codec import Cutter, Settings
from streamcoder.errors import UsageError
from streamcoder.formats.parquet.writing import OWN_KEY
from streamcoder.kernels import core_count
from streamcoder.signal import Lead
from streamcoder.source import Source
from streamcoder.sparse import Shape, approximate, dictionary_for
from streamcoder.stream.workers import Workers

if TYPE_CHECKING:
    import pyarrow

SEGMENTS_AT_ONCE = 256  # of each lead
PAPERS_OFFSET = 5.12  # mV: MIT-BIH stores 0 as 1024 counts, at 200 a millivolt
CONSTANT = 0  # the atom that is the cosine of frequency 0

log = logging.getLogger(__name__)


def atoms(
    source: SourceLike,
    prd: float = 0.53,
    settings: Settings | None = None,
    *,
    method: Literal["oomp", "omp"] = "oomp",
) -> "pyarrow.Table":
    """Approximate each segment of each lead as the paper does, and return an Arrow table of the atoms.

    A row has its segment's `start`, the `lead`, the `atom`'s column in the dictionary, its `kind` and
    `level`, the `position` of its centre, and its `coefficient`. A segment's atoms times their coefficients
    add up to its samples in mV, within `prd` percent of its stored integers. The `settings` choose the
    dictionary.

    >>> atoms("night.ecgz").to_pandas().groupby(["lead", "start"]).size()
    """
    import pyarrow

    with opened(source) as samples:
        rows = AtomRows(samples, (settings or Settings()).shape(samples.signal.rate), prd, method)
        return pyarrow.Table.from_batches(rows, rows.schema)


class AtomRows:
    """Iterating gives the table in batches, by segment and then by lead."""

    def __init__(self, source: Source, shape: Shape, prd: float, method: Any) -> None:
        import pyarrow

        if source.endless:
            raise UsageError(
                "the model needs a recording that ends; encode the source first, or give sim:?seconds=60"
            )
        self._source = source
        self._dictionary = dictionary_for(shape)
        self._length = shape.length
        self._prd = prd
        self._method = method
        self._missed = 0  # segments that no atom brings to the PRD

        columns = self._dictionary.columns
        self._kinds = pyarrow.array([column.kind for column in columns])
        self._levels = np.array([column.level for column in columns], np.int32)
        self._centres = np.rint(np.arange(shape.length) @ self._dictionary.atoms**2).astype(np.int64)
        dictionary: dict[str, Any] = {"family": shape.family, "length": shape.length, "levels": shape.levels}
        dictionary |= {"shift": shape.shift, "cosines": shape.cosines}
        facts = {"kind": "atoms", "rate": source.signal.rate, "dictionary": dictionary}
        types = {"start": "int64", "lead": "string", "atom": "int32", "kind": "string", "level": "int32"}
        types |= {"position": "int64", "coefficient": "float64"}
        self.schema = pyarrow.schema(types, {OWN_KEY: json.dumps(facts)})

    def __iter__(self) -> Iterator["pyarrow.RecordBatch"]:
        with Workers(1) as background:  # a kernel cannot be interrupted, but the wait for it can
            for start, counts in self._stretches():
                if batch := background.submit(self._rows_of, start, counts).result():
                    yield batch
        if self._missed:
            log.warning(
                "the PRD of %g was missed in %d segment(s), as no atom helps", self._prd, self._missed
            )

    def _stretches(self) -> Iterator[tuple[int, Counts]]:
        """Yield whole segments from the source's first sample on. What they lack is missing."""
        source = self._source
        size = SEGMENTS_AT_ONCE * self._length
        start = None
        counts = np.empty((size, len(source.signal.leads)), np.int32)
        for piece in Cutter(source.signal, size).cut(self._from_zero()):
            if piece.gap is not None:
                continue
            offset = piece.start % size
            if start != piece.start - offset:
                if start is not None:
                    yield source.first + start, counts
                start = piece.start - offset
                counts.fill(MISSING)
            counts[offset : offset + len(piece)] = piece.counts
        if start is not None:
            yield source.first + start, counts

    def _from_zero(self) -> Iterator[Block]:
        return (block._moved(-self._source.first) for block in self._source)

    def _rows_of(self, start: int, counts: Counts) -> "pyarrow.RecordBatch | None":
        import pyarrow

        signal = self._source.signal
        # An array for each segment of each lead.
        starts: list[Any] = []
        leads: list[Any] = []
        indices: list[Any] = []
        coefficients: list[Any] = []
        for lead, (baseline, gain) in enumerate(zip(*sample_scales(signal), strict=True)):
            numbers, segments = _bridged(counts[:, lead].reshape(-1, self._length))
            if not len(numbers):
                continue
            offsets = _excess_offsets(segments, signal.leads[lead])
            segments -= offsets[:, None]
            model = approximate(
                segments.ravel(), self._dictionary, self._prd, core_count(), method=self._method
            )
            self._missed += len(model.missed)
            for row, number in enumerate(numbers):
                own, weights = _without_baseline(
                    model.indices[row],
                    model.coefficients[row],
                    (baseline - offsets[row]) * math.sqrt(self._length),
                )
                starts.append(np.full(len(own), start + number * self._length))
                leads.append(np.full(len(own), lead))
                indices.append(own)
                coefficients.append(weights / gain)
        if not starts:
            return None

        order = np.argsort(np.concatenate(starts), kind="stable")
        firsts, names, chosen, sizes = (
            np.concatenate(one)[order] for one in (starts, leads, indices, coefficients)
        )
        labels = pyarrow.array(signal.labels).take(names)
        kinds = self._kinds.take(chosen)
        columns = [firsts, labels, chosen, kinds, self._levels[chosen], firsts + self._centres[chosen], sizes]
        return pyarrow.record_batch(columns, schema=self.schema)


def _bridged(counts: Counts) -> tuple[list[int], Floats]:
    """Return the numbers of the segments that have samples, and those with straight lines for the rest."""
    is_missing = counts == MISSING
    numbers = np.flatnonzero(~is_missing.all(axis=1))
    segments = np.where(is_missing, np.nan, counts)[numbers]
    for row in np.flatnonzero(is_missing[numbers].any(axis=1)):
        bridge(segments[row])
    return numbers.tolist(), segments


def _excess_offsets(segments: Floats, lead: Lead) -> Floats:
    """A PRD is a share of the stored integers, so on a large offset it would allow the whole ECG to be lost.

    A segment that lies beyond the range of the paper's records is therefore moved to the middle of that.
    """
    means = segments.mean(axis=1)
    if lead.counts_per_mv is None:
        return np.zeros_like(means)
    middle = PAPERS_OFFSET * abs(lead.counts_per_mv)
    return np.where(np.abs(means) > 2 * middle, means - middle, 0)


def _without_baseline(indices: Any, coefficients: Floats, of_baseline: float) -> tuple[Any, Floats]:
    """The paper models the stored integers. Only the constant atom differs in a model of the millivolts."""
    if CONSTANT not in indices:
        indices = np.append(np.int32(CONSTANT), indices)
        coefficients = np.append(0.0, coefficients)
    return indices, coefficients - of_baseline * (indices == CONSTANT)
