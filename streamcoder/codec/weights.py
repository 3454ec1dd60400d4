"""Where each table of the range coder's weights lies, and the trained values that they start from."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from streamcoder.arrays import Ints
from streamcoder.codec.rangecoder import NUMBER, ODDS_SHIFT

PRIORS_FILE = Path(__file__).with_name("priors.json")

BINS = 12  # the unary steps of a residual
CLASSES = 10  # of atoms: three of cosines, scaling functions, six of wavelets
ZONES = 25  # of time, by the distance to a beat; the last is for a lead that does without templates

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
}


def offset(table: str) -> int:
    """The index of a table's first weight."""
    names = list(TABLES)
    return sum(rows * columns for rows, columns in map(TABLES.__getitem__, names[: names.index(table)]))


CORRECTION_WEIGHTS = offset("beat_form")  # the plain profile uses only the tables before this one


@cache
def priors() -> Ints:
    """All weights at a restart point."""
    tables = json.loads(PRIORS_FILE.read_text(encoding="utf-8"))
    return np.concatenate([np.ravel(tables[name]) for name in TABLES]).astype(np.int64) << ODDS_SHIFT
