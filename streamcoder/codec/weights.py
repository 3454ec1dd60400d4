"""Where each table of the range coder's weights lies, and the trained values that they start from.

All tables lie end to end in one array, so that a context is just an index. The trained values, the *priors*,
are part of the format, and each version has a file of them. docs/format.md, sections 4.2 and 9.2, gives more.
"""

import json
import math
from functools import cache
from itertools import accumulate
from pathlib import Path

import numpy as np

from streamcoder.arrays import Ints
from streamcoder.codec.rangecoder import NUMBER, ODDS_SHIFT, RATE_BITS

PRIORS_FILES = {1: Path(__file__).with_name("priors.json"), 2: Path(__file__).with_name("priors2.json")}

FROZEN = 31  # a rate at which no weight moves
BINS = 12  # the unary steps of a residual
CLASSES = 10  # of atoms: three of cosines, scaling functions, six of wavelets
ZONES = 25  # of time, by the distance to a beat; the last is for a lead that does without templates
DISTANCES = 48  # of a sample from its centre, in parts of its spread
LEVELS = 16  # of how often a count has been seen

# Rows and columns of each table. docs/format.md says what chooses among them.
TABLES = {
    "mode": (3, 2),
    "unit": (2, NUMBER),
    "spike_run": (2, NUMBER),
    "spike_size": (2, NUMBER),
    "residual_scale": (28, BINS),
    "residual_trend": (12, BINS),
    "residual_zone": (ZONES, BINS),
    "residual_escape": (2, NUMBER),
    "residual_sign": (1, 28),
    "beat_form": (5, 12),
    "beat_rank": (7, NUMBER),
    "beat_fork": (1, 3),
    "beat_grain": (2, NUMBER),
    "beat_kind": (7, NUMBER),
    "beat_spread": (14, NUMBER),
    "muted": (1, 2),
    "hum": (3, 2),  # the mains tone; the names are those of priors.json
    "hum_size": (11, NUMBER),
    "mix_change": (1, 1),
    "mix_weight": (3, NUMBER),
    "any_atoms": (1, 10),
    "step": (11, NUMBER),
    "cell_zone": (CLASSES, ZONES),
    "cell_age": (CLASSES, 15),
    "cell_edge": (CLASSES, 5),
    "cell_usage": (CLASSES * 2, 10),
    "cell_near": (CLASSES, 12),
    "cell_busy": (10, 8),
    "member": (CLASSES, 8),
    "size_class": (CLASSES * 3, NUMBER),
    "size_last": (12, NUMBER),
    "sign": (CLASSES, 5),
    "cell_count": (CLASSES, 12),
    "member_zone": (8 * ZONES, 4),
    "size_age": (50, NUMBER),
    "size_count": (8, NUMBER),
    "size_step": (9, NUMBER),
    "sample_side": (1, DISTANCES),
    "sample_width": (18, 3),
    "sample_distance": (1, DISTANCES),
    "sample_zone": (ZONES, 6),
    "sample_seen": (3 * LEVELS, LEVELS),
    "sample_half": (3, 4),
    "sample_escape": (2, NUMBER),
}

# Where each table begins, and the number of all weights.
*_STARTS, WEIGHTS = accumulate(map(math.prod, TABLES.values()), initial=0)


def offset(table: str) -> int:
    """The index of a table's first weight."""
    return _STARTS[list(TABLES).index(table)]


CORRECTION_WEIGHTS = offset("beat_form")  # The plain profile uses only the tables before this one.


def _first_rate(table: str) -> int:
    """A table's rate in version 1, whose file has none."""
    if TABLES[table][1] == NUMBER:
        return 5
    if table == "residual_sign":
        return 7
    if table.startswith("residual_"):
        return 8
    if table.startswith("cell_"):
        return 6
    return 3


@cache
def priors(version: int) -> Ints:
    """All weights at a restart point, each above its rate. A table that a version lacks stays at 0."""
    tables = json.loads(PRIORS_FILES[version].read_text(encoding="utf-8"))
    rates = tables.pop("rates", None)
    if rates is None:
        rates = {name: _first_rate(name) for name in tables}
    weights = np.full(WEIGHTS, FROZEN, np.int64)
    for name, rows in tables.items():
        entries = np.ravel(rows).astype(np.int64)  # in 32nds of an octave
        start = offset(name)
        weights[start : start + len(entries)] = (entries << (ODDS_SHIFT + RATE_BITS)) | rates[name]
    return weights
