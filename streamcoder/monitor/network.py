"""The monitor's three small trained judges, and the numbers that they are shown.

After a change to any clue, train them again: python -m tools.train_monitor
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamcoder.jit import kernel
from streamcoder.monitor.segments import Flags, Floats

WEIGHTS = Path(__file__).with_name("weights.json")


class Clues:
    """A row of `values` for each lead that is `heard`, about the moment of `sample`."""

    def __init__(self, leads: int, count: int) -> None:
        self.values = np.zeros((leads, count))
        self.heard = np.zeros(leads, np.bool_)
        self.sample = 0


Judge = Callable[[Clues], float]  # gives the log odds of yes


class Judges(NamedTuple):
    beat: Judge
    ectopic: Judge
    fibrillation: Judge


@dataclass(frozen=True)
class Network:
    """Reads each lead alike, averages the readings by how far it trusts each, and judges the average.

    So it takes any number of leads in any order. The last column of a matrix is the bias.
    """

    reading: Floats
    trust: Floats
    judging: Floats
    verdict: Floats

    def __call__(self, clues: Clues) -> float:
        work = np.zeros((2, len(self.reading)))
        return _judge(clues.values, clues.heard, self.reading, self.trust, self.judging, self.verdict, work)


@cache
def trained_judges() -> Judges:
    """The networks that `tools/train_monitor.py` wrote."""
    networks = json.loads(WEIGHTS.read_text(encoding="ascii"))
    return Judges(*(Network(*map(np.array, networks[name])) for name in Judges._fields))


@kernel
def _judge(
    values: Floats,
    heard: Flags,
    reading: Floats,
    trust: Floats,
    judging: Floats,
    verdict: Floats,
    work: Floats,
) -> float:
    hidden, pooled = work[0], work[1]
    total = 1e-300
    for lead in range(len(values)):
        if heard[lead]:
            score = 0.0
            for i in range(len(hidden)):
                activation = reading[i, -1]
                for j in range(values.shape[1]):
                    activation += reading[i, j] * values[lead, j]
                hidden[i] = max(activation, 0.0)
                score += trust[i] * hidden[i]
            weight = math.exp(min(max(score, -100.0), 100.0))
            total += weight
            for i in range(len(hidden)):
                pooled[i] += weight * hidden[i]
    odds = verdict[-1]
    for i in range(len(judging)):
        activation = judging[i, -1]
        for j in range(len(pooled)):
            activation += judging[i, j] * pooled[j] / total
        odds += verdict[i] * max(activation, 0.0)
    return odds
