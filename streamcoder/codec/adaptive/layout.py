"""What follows from the header alone: a beat's extent in samples, and the dictionary in cells."""

import math
from functools import lru_cache
from itertools import groupby

import numpy as np

from streamcoder.arrays import Floats, Ints
from streamcoder.codec.table import AtomTable, atom_table
from streamcoder.codec.weights import CLASSES
from streamcoder.kernels import Struct
from streamcoder.sparse import Dictionary
from streamcoder.sparse.dictionary import per_dictionary
from streamcoder.sparse.shape import Kind

QUARTERS = 4  # beat positions are in quarters of a sample
MAX_TIMING_RATE = 4000  # faster signals get the timing of this rate, which bounds the templates' size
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

    length: int
    before: int  # a template starts this long before its beat
    after: int
    closest: int  # two beats are at least this far apart
    margin: int  # a beat later than this before the segment's end is tentative
    calm: int  # a level is the mean of this many samples
    zones: Ints  # of each sample of a template
    mains_waves: Ints  # the cosine and sine of each mains frequency, of about unit norm, times 2**MAINS_BITS
    mains_feedback: Floats  # of the resonator at each frequency
    table: AtomTable
    cell_starts: Ints  # each cell's first atom, and then the number of atoms
    cell_classes: Ints
    cell_centres: Ints
    cell_edges: Ints
    cell_bins: Ints  # the first and last of NEAR_BINS parts of the segment that the cell's middle covers
    phases: Ints  # each atom's quarter of its cell


def layout_for(dictionary: Dictionary, rate: float) -> Layout:
    def samples(milliseconds: int) -> int:
        return math.floor(max(min(rate, MAX_TIMING_RATE), 50) * milliseconds / 1000)

    before, after = samples(280), samples(550)
    zones = np.searchsorted([samples(start) for start in ZONE_STARTS], np.arange(-before, after), "right")
    timing = before, after, samples(120), samples(30), samples(20)
    length, table, cells = dictionary.shape.length, atom_table(dictionary), _cells(dictionary)
    cosines = np.floor([2**20 * math.cos(2 * math.pi * hertz / rate) + 0.5001 for hertz in MAINS_HERTZ])
    mains = _mains_waves(length, rate), MAINS_POLE * cosines / 2**19
    return Layout(length, *timing, zones.astype(np.int64), *mains, table, *cells)


@lru_cache(maxsize=256)  # a miss costs a stream half a millisecond at a restart point
def _mains_waves(length: int, rate: float) -> Ints:
    size = 2**MAINS_BITS * math.sqrt(2 / length)
    phases = [[2 * math.pi * hertz * t / rate for t in range(length)] for hertz in MAINS_HERTZ]
    waves = [list(map(wave, row)) for row in phases for wave in (math.cos, math.sin)]
    return np.floor(size * np.array(waves) + 0.5001).astype(np.int64)


@per_dictionary
def _cells(dictionary: Dictionary) -> tuple[Ints, Ints, Ints, Ints, Ints, Ints]:
    columns, shape = dictionary.columns, dictionary.shape
    length, shifts = shape.length, round(1 / shape.shift)
    groups = {(group.kind, group.level): group for group in shape.groups}
    cells = [(atom, min(atom, 1 + (atom > 3)), length // 2, 0, 0, 0) for atom in range(shape.cosines)]

    def cell_of(atom: int) -> tuple[Kind, int, int]:
        return columns[atom].kind, columns[atom].level, columns[atom].translation // shifts

    for (kind, level, place), atoms in groupby(range(shape.cosines, len(columns)), cell_of):
        group = groups[kind, level]
        unit = group.stride * shifts
        centre = place * unit + (int(group.span) + unit - group.stride) // 2
        outside = max(-centre, centre - length)
        edge = 0 if outside < -unit else 1 + (outside > 0) + 2 * (2 * centre > length)
        kind_class = max(CLASSES - 1 - (shape.levels[-1] - level), SCALING_CLASS + 1)
        low, middle, high = (min(max(centre + reach, 0), length - 1) for reach in (-unit, 0, unit))
        bins = low * NEAR_BINS // length, high * NEAR_BINS // length
        cells.append((next(atoms), SCALING_CLASS if kind == "scaling" else kind_class, middle, edge, *bins))
    starts, classes, centres, edges, *bins_by_end = np.array(cells, np.int64).T.copy()
    phases = np.array([column.translation % shifts * 4 // shifts for column in columns], np.int64)
    return np.append(starts, len(columns)), classes, centres, edges, np.stack(bins_by_end, axis=1), phases
