"""What follows from the header alone: a beat's extent in samples, and the dictionary in cells.

docs/format.md specifies it in section 7.1. Where a float is rounded to an integer, 0.5001 stands for a half,
so that an exact tie does not hang on a last bit that differs between machines.
"""

import math
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from streamcoder.arrays import Floats, Ints
from streamcoder.codec.table import AtomTable, atom_table
from streamcoder.codec.weights import CLASSES
from streamcoder.kernels import Struct
from streamcoder.sparse import Dictionary
from streamcoder.sparse.dictionary import per_dictionary
from streamcoder.sparse.shape import Group, Kind, Shape

QUARTERS = 4  # Beat positions are in quarters of a sample.
MIN_TIMING_RATE = 50  # Slower signals get the timing of this rate, at which no length is 0.
MAX_TIMING_RATE = 4000  # Faster signals get the timing of this rate, which bounds the templates' size.
SCALING_CLASS = 3  # of a cell; cosines are below it, and wavelets above
NEAR_BINS = 64  # equal parts of a segment, in which atoms are counted as a context
MAINS_HERTZ = (50, 60)
MAINS_BITS = 14  # fractional bits of the mains waves
MAINS_POLE = 1 - 2**-8  # of the resonators that follow mains interference

# Where zones 1 and up begin, in ms from a beat. Zone 0 is far from any beat.
ZONE_STARTS = (
    -280, -220, -180, -140, -100, -70, -50, -35, -22, -11, 0,
    11, 22, 35, 50, 70, 100, 150, 200, 260, 320, 380, 450,
)  # fmt: skip


class Layout(Struct):
    """Lengths are in samples. A cell is the shifts of one basis function, or one cosine."""

    length: int  # of a segment
    before: int  # a template starts this long before its beat
    after: int  # and ends this long after
    closest: int  # two beats are at least this far apart
    margin: int  # a beat later than this before the segment's end is tentative
    calm: int  # a level is the mean of this many samples
    zones: Ints  # of each sample of a template
    mains_waves: Ints  # the cosine and sine of each mains frequency, of about unit norm, times 2**MAINS_BITS
    mains_feedback: Floats  # of the resonator at each frequency
    table: AtomTable
    cell_starts: Ints  # each cell's first atom, and then the number of atoms
    cell_classes: Ints  # each cell's kind of function and level
    cell_centres: Ints  # the sample of the segment that is nearest to each cell's middle
    cell_edges: Ints  # 0 well inside the segment; 1 near its start and 2 before it; 3 and 4 at its end
    cell_bins: Ints  # cells x 2: the first and last of NEAR_BINS parts that a cell's middle covers
    phases: Ints  # each atom's quarter of its cell


class _Cells(NamedTuple):
    """The arrays of a Layout that follow from the dictionary alone."""

    starts: Ints
    classes: Ints
    centres: Ints
    edges: Ints
    bins: Ints
    phases: Ints


def layout_for(dictionary: Dictionary, rate: float) -> Layout:
    """Make the layout of a stream of `rate` samples a second."""
    timing_rate = max(min(rate, MAX_TIMING_RATE), MIN_TIMING_RATE)

    def samples(milliseconds: int) -> int:
        return math.floor(timing_rate * milliseconds / 1000)

    before = samples(280)
    after = samples(550)
    zones = np.searchsorted([samples(start) for start in ZONE_STARTS], np.arange(-before, after), "right")
    cosines = np.floor([2**20 * math.cos(2 * math.pi * hertz / rate) + 0.5001 for hertz in MAINS_HERTZ])
    cells = _cells(dictionary)
    return Layout(
        length=dictionary.shape.length,
        before=before,
        after=after,
        closest=samples(120),
        margin=samples(30),
        calm=samples(20),
        zones=zones.astype(np.int64),
        mains_waves=_mains_waves(dictionary.shape.length, rate),
        mains_feedback=MAINS_POLE * cosines / 2**19,  # twice the pole times the cosine
        table=atom_table(dictionary),
        cell_starts=cells.starts,
        cell_classes=cells.classes,
        cell_centres=cells.centres,
        cell_edges=cells.edges,
        cell_bins=cells.bins,
        phases=cells.phases,
    )


@lru_cache(maxsize=256)  # A miss costs a stream half a millisecond at a restart point.
def _mains_waves(length: int, rate: float) -> Ints:
    """4 x length: the cosine and the sine of 50 Hz, then those of 60 Hz."""
    waves: list[list[float]] = []
    for hertz in MAINS_HERTZ:
        angles = [2 * math.pi * hertz * t / rate for t in range(length)]
        waves.append([math.cos(angle) for angle in angles])
        waves.append([math.sin(angle) for angle in angles])
    size = 2**MAINS_BITS * math.sqrt(2 / length)
    return np.floor(size * np.array(waves) + 0.5001).astype(np.int64)


@per_dictionary
def _cells(dictionary: Dictionary) -> _Cells:
    """Divide the atoms into cells: one for each cosine, and one for each unit of each level."""
    columns = dictionary.columns
    shape = dictionary.shape
    shifts = round(1 / shape.shift)  # in a unit
    groups = {(group.kind, group.level): group for group in shape.groups}

    def cell_of(atom: int) -> tuple[Kind, int, int]:
        return columns[atom].kind, columns[atom].level, columns[atom].translation // shifts

    # Each row has a cell's first atom, class, centre, edge, and first and last bin.
    rows: list[tuple[int, ...]] = []
    for atom in range(shape.cosines):
        rows.append((atom, _cosine_class(atom), shape.length // 2, 0, 0, 0))
    for (kind, level, place), atoms in groupby(range(shape.cosines, len(columns)), cell_of):
        group = groups[kind, level]
        rows.append((next(atoms), _class_of(shape, group), *_whereabouts(shape.length, group, shifts, place)))
    table = np.array(rows, np.int64)
    return _Cells(
        starts=np.append(table[:, 0], len(columns)),
        classes=table[:, 1].copy(),
        centres=table[:, 2].copy(),
        edges=table[:, 3].copy(),
        bins=table[:, 4:].copy(),
        phases=np.array([column.translation % shifts * 4 // shifts for column in columns], np.int64),
    )


def _cosine_class(frequency: int) -> int:
    if frequency == 0:
        return 0
    if frequency <= 3:
        return 1
    return 2


def _class_of(shape: Shape, group: Group) -> int:
    """The finest wavelets have the last class. The coarsest share one if there are too many levels."""
    if group.kind == "scaling":
        return SCALING_CLASS
    return max(CLASSES - 1 - (shape.levels[-1] - group.level), SCALING_CLASS + 1)


def _whereabouts(length: int, group: Group, shifts: int, place: int) -> tuple[int, int, int, int]:
    """The centre, the edge, and the first and last bin of the cell at unit number `place` of a group."""

    def within(sample: int) -> int:
        return min(max(sample, 0), length - 1)

    unit = group.stride * shifts
    middle = place * unit + (int(group.span) + unit - group.stride) // 2
    outside = max(-middle, middle - length)  # which is negative inside the segment
    edge = 0
    if outside >= -unit:
        edge = 1 + (outside > 0) + 2 * (2 * middle > length)
    first_bin = within(middle - unit) * NEAR_BINS // length
    last_bin = within(middle + unit) * NEAR_BINS // length
    return within(middle), edge, first_bin, last_bin
