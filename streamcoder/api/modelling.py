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
OFFSET_BY_SPREAD = 19  # at which the default PRD is a tenth of a segment's standard deviation
LEAST_OFFSET = 1.9  # mV, at which it is 10 µV
MOST_CANCELLING = 10  # a coefficient, over the norm of its segment without the mean
LOOSER = 1.5  # by which the PRD grows at each new try of a segment whose coefficients cancel
CONSTANT = 0  # the atom that is the cosine of frequency 0

_COLUMNS = {
    "start": "int64",
    "lead": "string",
    "atom": "int32",
    "kind": "string",
    "level": "int32",
    "position": "int64",
    "coefficient": "float64",
}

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
    add up to its samples in mV, as nearly as `prd` means in the paper. The `settings` choose the
    dictionary.

    >>> atoms("night.ecgz").to_pandas().groupby(["lead", "start"]).size()
    """
    import pyarrow

    with opened(source) as samples:
        rows = AtomRows(samples, (settings or Settings()).shape(samples.signal.rate), prd, method)
        return pyarrow.Table.from_batches(rows, rows.schema)


def check_ends(source: Source) -> None:
    if source.endless:
        raise UsageError(
            "the model needs a recording that ends; encode the source first, or give sim:?seconds=60"
        )


class AtomRows:
    """Iterating gives the table in batches, by segment and then by lead."""

    def __init__(self, source: Source, shape: Shape, prd: float, method: Any) -> None:
        import pyarrow

        check_ends(source)
        self._source = source
        self._dictionary = dictionary_for(shape)
        self._length = shape.length
        self._prd = prd
        self._method = method
        self._missed = 0  # segments that no atom brings to the PRD

        columns = self._dictionary.columns
        self._kinds = pyarrow.array([column.kind for column in columns])
        self._levels = np.array([column.level for column in columns], np.int32)
        # An atom has a norm of 1, so its squares are the weights of its centre of energy.
        self._centres = np.rint(np.arange(shape.length) @ self._dictionary.atoms**2).astype(np.int64)
        dictionary = {
            "family": shape.family,
            "length": shape.length,
            "levels": shape.levels,
            "shift": shape.shift,
            "cosines": shape.cosines,
        }
        facts = {"kind": "atoms", "rate": source.signal.rate, "dictionary": dictionary}
        self.schema = pyarrow.schema(_COLUMNS, {OWN_KEY: json.dumps(facts)})

    def __iter__(self) -> Iterator["pyarrow.RecordBatch"]:
        with Workers(1) as background:  # a kernel cannot be interrupted, but the wait for it can
            for start, counts in self._stretches():
                if batch := background.submit(self._rows_of, start, counts).result():
                    yield batch
        if self._missed:
            log.warning(
                "%d segment(s) are too noisy for a PRD of %g, and have a looser one", self._missed, self._prd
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
            offsets = _offsets_as_in_the_paper(segments, signal.leads[lead])
            models = self._approximate(segments + offsets[:, None])
            for number, offset, (own, weights) in zip(numbers, offsets, models, strict=True):
                of_baseline = (baseline + offset) * math.sqrt(self._length)
                own, weights = _without_baseline(own, weights, of_baseline)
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

    def _approximate(self, segments: Floats) -> list[tuple[Any, Floats]]:
        """Return each one's atoms and coefficients.

        Noise that is finer than the narrowest atom is reached only by huge coefficients that cancel, which
        mean nothing. Such a segment is given a looser PRD, until they are gone.
        """
        models: dict[int, tuple[Any, Floats]] = {}
        spreads = np.linalg.norm(segments - segments.mean(axis=1, keepdims=True), axis=1)
        rows = list(range(len(segments)))
        prd = self._prd
        while rows:
            model = approximate(
                segments[rows].ravel(), self._dictionary, prd, core_count(), method=self._method
            )
            models.update(zip(rows, zip(model.indices, model.coefficients, strict=True), strict=True))
            rows = [row for row in rows if _largest_wave(*models[row]) > MOST_CANCELLING * spreads[row] > 0]
            if prd == self._prd:
                self._missed += max(len(rows), len(model.missed))
            prd *= LOOSER
        return [models[row] for row in range(len(segments))]


def _largest_wave(indices: Any, coefficients: Floats) -> float:
    return float(np.abs(coefficients[indices != CONSTANT]).max(initial=0))


def _bridged(counts: Counts) -> tuple[list[int], Floats]:
    """Return the numbers of the segments that have samples, and those with straight lines for the rest."""
    is_missing = counts == MISSING
    numbers = np.flatnonzero(~is_missing.all(axis=1))
    segments = np.where(is_missing, np.nan, counts)[numbers]
    for row in np.flatnonzero(is_missing[numbers].any(axis=1)):
        bridge(segments[row])
    return numbers.tolist(), segments


def _offsets_as_in_the_paper(segments: Floats, lead: Lead) -> Floats:
    """Return what to add to each segment's counts.

    The paper's PRD is a share of MIT-BIH's integers, and so mostly of their offset. On a larger one it would
    let the whole ECG go, and without any it lies below the noise. So each segment of another lead is given an
    offset.
    """
    gain = abs(lead.counts_per_mv or 0)
    if gain and math.isclose(lead.baseline, PAPERS_OFFSET * gain):
        return np.zeros(len(segments))
    levels = np.maximum(OFFSET_BY_SPREAD * segments.std(axis=1), 1)
    if gain:
        levels = levels.clip(LEAST_OFFSET * gain, PAPERS_OFFSET * gain)
    return levels - segments.mean(axis=1)


def _without_baseline(indices: Any, coefficients: Floats, of_baseline: float) -> tuple[Any, Floats]:
    """The paper models the stored integers. Only the constant atom differs in a model of the millivolts."""
    if CONSTANT not in indices:
        indices = np.append(np.int32(CONSTANT), indices)
        coefficients = np.append(0.0, coefficients)
    return indices, coefficients - of_baseline * (indices == CONSTANT)
