"""The monitor's small trained networks, and the features that they are given.

After a change to any feature, train them again: python -m tools.training.monitor
"""

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Flags, Floats, Ints, Singles
from streamcoder.kernels import Struct, call_back, kernel, routine
from streamcoder.kernels.lanes import LANES, aligned, larger, load, splat, store
from streamcoder.monitor.measures import copy

WEIGHTS = Path(__file__).with_name("weights.npz")
STRIDE = 2  # of each convolution
PLAIN_ODDS = 7.0  # at which an ensemble's other members are not asked
INPUTS, OUTPUTS, START = range(3)


def feature_layout(*parts: str | tuple[str, Any]) -> np.dtype[np.void]:
    """A record of floats, from strings of names and (name, dtype) pairs. The weights follow its order."""
    groups = ([(name, "f8") for name in part.split()] if isinstance(part, str) else [part] for part in parts)
    return np.dtype([field for group in groups for field in group], align=True)


def column_of(layout: np.dtype[np.void], name: str) -> int:
    assert layout.fields
    return layout.fields[name][1] // 8


class Features(Struct):
    """What a classifier is told of each `usable` lead at the moment of `sample`, and its answer."""

    values: Floats  # leads x features
    usable: Flags
    log_odds: Floats  # of each class against all others
    weights: Singles  # this and the next two are the Network's
    layers: Ints
    waveform: int
    work: Singles
    callback: int = 0  # the address of a classifier that is no Network, as in training
    sample: int = 0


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
        return self.log_odds(features.values, features.usable)

    def log_odds(self, values: Floats, usable: Flags) -> list[float]:
        """For leads x features."""
        features = _features_for(self, np.array(values, float), self.layers[-1, OUTPUTS])
        features.usable[:] = usable
        _classify(features)
        return features.log_odds.tolist()


def make_features(
    classifier: Classifier, leads: int, layout: np.dtype[np.void], classes: int
) -> tuple[Features, NDArray[Any]]:
    """Also the same values as a record of `layout` for each lead."""
    rows = np.zeros(leads, layout)
    values = rows.view(np.float64).reshape(leads, -1)
    if isinstance(classifier, Network):
        return _features_for(classifier, values, classes), rows
    features = _features_for(
        Network(np.zeros((0, 0), np.float32), np.zeros((0, 3), np.int64), 0), values, classes
    )
    answer = ctypes.CFUNCTYPE(None)(lambda: np.copyto(features.log_odds, classifier(features)))
    features.callback, vars(features)["answer"] = ctypes.cast(answer, ctypes.c_void_p).value or 0, answer
    return features, rows


def _features_for(network: Network, values: Floats, classes: int) -> Features:
    work = aligned((4, LANES * max(network.waveform // STRIDE, 16)), np.float32)
    usable = np.zeros(len(values), np.bool_)
    return Features(
        values, usable, np.zeros(classes), network.weights, network.layers, network.waveform, work
    )


@cache
def trained_classifiers(path: Path = WEIGHTS) -> Classifiers:
    with np.load(path) as stored:
        networks = [
            Network(
                _on_cache_lines(stored[f"{name}.weights"]),
                stored[f"{name}.layers"],
                int(stored[f"{name}.waveform"]),
            )
            for name in NETWORKS
        ]
        return Classifiers._make([*networks, *stored["thresholds"].tolist()])


def _on_cache_lines(weights: Singles) -> Singles:
    (copied := aligned(weights.shape, np.float32))[:] = weights
    return copied


@routine
def share(features: Features, first: int, end: int) -> None:
    """Give all leads the first one's features from column `first` to `end`."""
    for row in features.values[1:]:
        copy(features.values[0, first:end], 1, row[first:end])


@kernel
def _classify(features: Features) -> None:
    classify(features)


@routine
def classify(features: Features) -> None:
    """Set the log odds."""
    if features.callback:
        call_back(features.callback)
    log_odds, outputs = features.log_odds, features.work[0]
    for asked in range(len(features.weights)):
        _run_member(features, features.weights[asked])
        likeliest = -math.inf
        for i in range(len(log_odds)):
            others = 1e-30
            for j in range(len(log_odds)):
                others += math.exp(min(outputs[j] - outputs[i], 60.0)) if j != i else 0.0
            log_odds[i] = ((log_odds[i] * asked if asked else 0.0) - math.log(others)) / (asked + 1)
            likeliest = max(likeliest, log_odds[i])
        if likeliest > PLAIN_ODDS:
            return


@routine
def _run_member(features: Features, weights: Singles) -> None:
    """Leave its outputs in the first row of the work space."""
    layers, plain, total = features.layers, features.values.shape[1] - features.waveform, 1e-30
    inputs, hidden, pooled = features.work[0], features.work[1], features.work[2, : layers[-4, OUTPUTS]]
    for i in range(len(pooled)):
        pooled[i] = 0
    for lead in range(len(features.usable)):
        if features.usable[lead]:
            values = features.values[lead]
            if features.waveform:
                _convolve(values[plain:], weights, layers, hidden, features.work[3], inputs[plain:])
            for i in range(plain):
                inputs[i] = values[i]
            _dense(inputs, 1, 0, weights, layers[-4], hidden, 0.0)
            _dense(hidden, 1, 0, weights, layers[-3], inputs, -30.0)
            attention = math.exp(min(inputs[0], 30.0))
            total += attention
            for i in range(len(pooled)):
                pooled[i] += attention * hidden[i]
    for i in range(len(pooled)):
        pooled[i] /= total
    _dense(pooled, 1, 0, weights, layers[-2], hidden, 0.0)
    _dense(hidden, 1, 0, weights, layers[-1], inputs, -100.0)


@routine
def _dense(
    inputs: Singles, times: int, stride: int, weights: Singles, layer: Ints, out: Singles, floor: float
) -> None:
    """A layer, several `times`, on inputs that lie `stride` apart. With a `floor` of 0, it is rectified.

    It writes whole LANES of outputs. Two times share each load of the weights.
    """
    count, width, lowest = layer[INPUTS], layer[OUTPUTS], splat(weights, floor)
    for first in range(0, width, LANES):
        own = weights[layer[START] + first * (count + 1) :]
        for t in range(0, times, 2):
            later = min(t + 1, times - 1)
            one, other = inputs[t * stride :], inputs[later * stride :]
            even = other_even = load(own, count * LANES)
            odd = other_odd = splat(weights, 0.0)
            for i in range(1, count, 2):
                evens, odds = load(own, (i - 1) * LANES), load(own, i * LANES)
                even, odd = even + splat(own, one[i - 1]) * evens, odd + splat(own, one[i]) * odds
                other_even = other_even + splat(own, other[i - 1]) * evens
                other_odd = other_odd + splat(own, other[i]) * odds
            if count % 2:
                even = even + splat(own, one[count - 1]) * load(own, (count - 1) * LANES)
                other_even = other_even + splat(own, other[count - 1]) * load(own, (count - 1) * LANES)
            store(out, t * width + first, larger(even + odd, lowest))
            store(out, later * width + first, larger(other_even + other_odd, lowest))


@routine
def _convolve(
    samples: Floats, weights: Singles, layers: Ints, one: Singles, other: Singles, out: Singles
) -> None:
    """`one` and `other` are work space, each for time x channels."""
    length, channels = len(samples), 1
    for t in range(length):
        one[t] = samples[t]
    for layer in layers[:-4]:
        length = (length - layer[INPUTS] // channels) // STRIDE + 1
        _dense(one, length, STRIDE * channels, weights, layer, other, 0.0)
        one, other, channels = other, one, layer[OUTPUTS]
    for j in range(channels):
        total = highest = 0.0
        for t in range(length):
            total, highest = total + one[t * channels + j], max(highest, one[t * channels + j])
        out[j], out[channels + j] = total / length, highest
        out[2 * channels + j] = one[length // 2 * channels + j]
