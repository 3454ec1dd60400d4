"""The monitor's three small trained classifiers, and the features that they are given.

After a change to any feature, train them again: python -m tools.training.monitor
"""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamcoder.arrays import Flags, Floats
from streamcoder.kernels import kernel

WEIGHTS = Path(__file__).with_name("weights.json")


def feature_layout(*parts: str | tuple[str, Any]) -> np.dtype[np.void]:
    """A record of floats, from strings of names and (name, dtype) pairs. The weights follow its order."""
    groups = ([(name, "f8") for name in part.split()] if isinstance(part, str) else [part] for part in parts)
    return np.dtype([field for group in groups for field in group], align=True)


class Features:
    """What a classifier is told about the moment of `sample`, for each lead that is `usable`.

    `values` is leads x features, and `named` is the same memory as a record of `layout` for each lead.
    """

    def __init__(self, leads: int, layout: np.dtype[np.void]) -> None:
        self.named = np.zeros(leads, layout)
        self.values = self.named.view(np.float64).reshape(leads, -1)
        self.usable = np.zeros(leads, np.bool_)
        self.sample = 0

    def share(self, **values: float) -> None:
        """Set features that are the same for all leads."""
        for name, value in values.items():
            self.named[name] = value


Classifier = Callable[[Features], float]  # gives the log odds of yes


class Classifiers(NamedTuple):
    beat: Classifier
    ectopic: Classifier
    fibrillation: Classifier


@dataclass(frozen=True)
class Network:
    """A hidden layer for each lead, attention over the leads, a second hidden layer, and the output layer.

    So it takes any number of leads in any order (Ilse, Tomczak and Welling 2018, arXiv:1802.04712).
    """

    lead_layer: Floats  # H x (features + 1); here and below, the last column is the bias
    attention: Floats  # H
    pooled_layer: Floats  # K x (H + 1)
    output_layer: Floats  # K + 1

    def __call__(self, features: Features) -> float:
        work = np.zeros((2, len(self.lead_layer)))
        layers = self.lead_layer, self.attention, self.pooled_layer, self.output_layer
        return _forward(features.values, features.usable, *layers, work)


@cache
def trained_classifiers() -> Classifiers:
    networks = json.loads(WEIGHTS.read_text(encoding="ascii"))
    return Classifiers(*(Network(*map(np.array, networks[name])) for name in Classifiers._fields))


@kernel
def _forward(
    values: Floats,
    usable: Flags,
    lead_layer: Floats,
    attention: Floats,
    pooled_layer: Floats,
    output_layer: Floats,
    work: Floats,
) -> float:
    hidden, pooled = work[0], work[1]
    total = 1e-300
    for lead in range(len(values)):
        if usable[lead]:
            score = 0.0
            for i in range(len(hidden)):
                activation = lead_layer[i, -1]
                for j in range(values.shape[1]):
                    activation += lead_layer[i, j] * values[lead, j]
                hidden[i] = max(activation, 0.0)
                score += attention[i] * hidden[i]
            weight = math.exp(min(max(score, -100.0), 100.0))
            total += weight
            for i in range(len(hidden)):
                pooled[i] += weight * hidden[i]
    log_odds = output_layer[-1]
    for i in range(len(pooled_layer)):
        activation = pooled_layer[i, -1]
        for j in range(len(pooled)):
            activation += pooled_layer[i, j] * pooled[j] / total
        log_odds += output_layer[i] * max(activation, 0.0)
    return log_odds
