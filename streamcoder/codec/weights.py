"""Where each table of the range coder's weights lies, and the trained values that they start from."""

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


*_STARTS, WEIGHTS = accumulate(map(math.prod, TABLES.values()), initial=0)


def offset(table: str) -> int:
    """The index of a table's first weight."""
    return _STARTS[list(TABLES).index(table)]


CORRECTION_WEIGHTS = offset("beat_form")  # the plain profile uses only the tables before this one


def _first_rate(table: str) -> int:
    """The rates of version 1, whose file has none."""
    if TABLES[table][1] == NUMBER:
        return 5
    return 7 if table == "residual_sign" else {"residual": 8, "cell": 6}.get(table.split("_")[0], 3)


@cache
def priors(version: int) -> Ints:
    """All weights at a restart point, with their rates. A table that a version lacks stays at 0."""
    tables = json.loads(PRIORS_FILES[version].read_text(encoding="utf-8"))
    rates = tables.pop("rates", None) or {name: _first_rate(name) for name in tables}
    weights = np.full(WEIGHTS, FROZEN, np.int64)
    for name, rows in tables.items():
        packed = np.ravel(rows).astype(np.int64) << ODDS_SHIFT + RATE_BITS | rates[name]
        weights[offset(name) :][: len(packed)] = packed
    return weights
