"""The monitor's small trained networks, and the features that they are given.

After a change to any feature, train them again: python -m tools.training.monitor
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamcoder.arrays import Flags, Floats, Ints, Singles
from streamcoder.kernels import kernel, routine
from streamcoder.kernels.lanes import LANES, larger, load, splat, store

WEIGHTS = Path(__file__).with_name("weights.npz")
STRIDE = 2  # of each convolution
PLAIN_ODDS = 7.0  # at which an ensemble's other members are not asked
INPUTS, OUTPUTS, START = range(3)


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


Classifier = Callable[[Features], list[float]]  # gives each class's log odds against all others


class Classifiers(NamedTuple):
    """The networks, and the thresholds that training chooses."""

    qrs: Classifier  # is a candidate a beat?
    beat: Classifier  # its AAMI class
    waves: Classifier  # the rhythm of the last seconds
    intervals: Classifier  # atrial fibrillation, by the RR intervals
    atria: Classifier  # the same, by what lies before each QRS complex
    vt_threshold: float = 0.0  # log odds, down to which a doubtful beat counts in a run
    artefact_threshold: float = math.inf  # the excess of atoms at which an uneven run is none
    af_threshold: float = 0.0  # log odds


NETWORKS = Classifiers._fields[:5]


@dataclass(frozen=True)
class Network:
    """A hidden layer for each lead, attention over the leads, a second hidden layer, and the output layer.

    So it takes any number of leads in any order (Ilse, Tomczak and Welling 2018, arXiv:1802.04712). The last
    `waveform` features of a lead may be samples. They go through convolutions first, whose last channels'
    means, maxima and middle values take their place. It may be an ensemble, whose log odds are averaged.
    """

    weights: Singles  # a row a member; for each layer and LANES of its outputs, (inputs + bias) x LANES
    layers: Ints  # layers x (INPUTS, OUTPUTS, START in the weights): the convolutions, then the four above
    waveform: int

    def __call__(self, features: Features) -> list[float]:
        work = np.empty((4, max(LANES * self.waveform // STRIDE, 256)), np.float32)
        log_odds = np.zeros(self.layers[-1, OUTPUTS])
        for asked, member in enumerate(self.weights, 1):
            _add_odds(features.values, features.usable, member, self.layers, self.waveform, work, log_odds)
            if max(means := [total / asked for total in log_odds.tolist()]) > PLAIN_ODDS:
                break
        return means


@cache
def trained_classifiers(path: Path = WEIGHTS) -> Classifiers:
    with np.load(path) as stored:
        networks = [
            Network(stored[f"{name}.weights"], stored[f"{name}.layers"], int(stored[f"{name}.waveform"]))
            for name in NETWORKS
        ]
        return Classifiers._make([*networks, *stored["thresholds"].tolist()])


@kernel
def _add_odds(
    values: Floats,
    usable: Flags,
    weights: Singles,
    layers: Ints,
    waveform: int,
    work: Singles,
    log_odds: Floats,
) -> None:
    plain = values.shape[1] - waveform
    inputs, hidden, pooled = work[0], work[1], work[2][: layers[-4, OUTPUTS]]
    for i in range(len(pooled)):
        pooled[i] = 0
    total = 1e-30
    for lead in range(len(values)):
        if usable[lead]:
            if waveform:
                _convolve(values[lead, plain:], weights, layers, hidden, work[3], inputs[plain:])
            for i in range(plain):
                inputs[i] = values[lead, i]
            _dense(inputs, weights, layers[-4], hidden, 0.0)
            _dense(hidden, weights, layers[-3], inputs, -30.0)
            attention = math.exp(min(inputs[0], 30.0))
            total += attention
            for i in range(len(pooled)):
                pooled[i] += attention * hidden[i]
    for i in range(len(pooled)):
        pooled[i] /= total
    _dense(pooled, weights, layers[-2], hidden, 0.0)
    _dense(hidden, weights, layers[-1], inputs, -100.0)
    for i in range(len(log_odds)):
        others = 1e-30
        for j in range(len(log_odds)):
            others += math.exp(min(inputs[j] - inputs[i], 60.0)) * (j != i)
        log_odds[i] -= math.log(others)


@routine
def _dense(inputs: Singles, weights: Singles, layer: Ints, out: Singles, floor: float) -> None:
    """With a `floor` of 0, the outputs are rectified. It writes whole LANES of them."""
    count, at = layer[INPUTS], layer[START]
    for first in range(0, layer[OUTPUTS], LANES):
        even, odd = load(weights, at + count * LANES), splat(weights, 0.0)
        for i in range(0, count - 1, 2):
            even = even + splat(weights, inputs[i]) * load(weights, at + i * LANES)
            odd = odd + splat(weights, inputs[i + 1]) * load(weights, at + (i + 1) * LANES)
        if count % 2:
            even = even + splat(weights, inputs[count - 1]) * load(weights, at + (count - 1) * LANES)
        store(out, first, larger(even + odd, splat(weights, floor)))
        at += (count + 1) * LANES


@routine
def _convolve(
    samples: Floats, weights: Singles, layers: Ints, one: Singles, other: Singles, out: Singles
) -> None:
    """`one` and `other` are work space, each for time x channels."""
    length, channels = len(samples), 1
    for t in range(length):
        one[t] = samples[t]
    for number in range(len(layers) - 4):
        layer = layers[number]
        length = (length - layer[INPUTS] // channels) // STRIDE + 1
        for t in range(length):
            _dense(one[STRIDE * t * channels :], weights, layer, other[t * layer[OUTPUTS] :], 0.0)
        one, other, channels = other, one, layer[OUTPUTS]
    for j in range(channels):
        total = highest = 0.0
        for t in range(length):
            total, highest = total + one[t * channels + j], max(highest, one[t * channels + j])
        out[j], out[channels + j] = total / length, highest
        out[2 * channels + j] = one[length // 2 * channels + j]
