"""The monitor's small trained networks, and the features that they are given.

A kernel writes one row of features for each lead, and calls `classify`. Each member of a network's ensemble
then does this:

1. If the row ends in a waveform, convolutions sum that up in a few numbers.
2. A hidden layer is applied to each usable lead's row, with the same weights for all leads.
3. An attention layer scores each lead, and the leads are averaged by their scores. So a network takes any
   number of leads in any order, and can prefer the clean ones (Ilse, Tomczak and Welling 2018,
   arXiv:1802.04712).
4. A second hidden layer and the output layer give a score for each class.

The members' log odds are averaged. Once the answer is plain, the other members are not asked, to save time.

After a change to any feature, train the networks again: python -m tools.training.monitor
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
PLAIN_ODDS = 7.0  # the log odds above which an ensemble's other members are not asked

# The columns of a network's table of layers.
INPUTS = 0
OUTPUTS = 1
START = 2  # where the layer's weights begin
# Its last rows. Those before them are the convolutions.
LEAD_LAYER = -4
ATTENTION_LAYER = -3
JOINT_LAYER = -2
OUTPUT_LAYER = -1


def feature_layout(*parts: str | tuple[str, Any]) -> np.dtype[np.void]:
    """Make a record type of floats from strings of names and from (name, dtype) pairs.

    The trained weights follow the order of its fields.
    """
    fields: list[tuple[str, Any]] = []
    for part in parts:
        if isinstance(part, str):
            fields.extend((name, "f8") for name in part.split())
        else:
            fields.append(part)
    return np.dtype(fields, align=True)


def column_of(layout: np.dtype[np.void], name: str) -> int:
    """Return where a field begins when the record is read as a row of floats."""
    assert layout.fields
    offset_in_bytes = layout.fields[name][1]
    return offset_in_bytes // 8


class Features(Struct):
    """What a classifier is told of each lead at one moment, and its answer."""

    values: Floats  # leads x features
    usable: Flags  # for each lead, whether its values count
    log_odds: Floats  # the answer: for each class, its log odds against all others
    weights: Singles  # this and the next two are the Network's
    layers: Ints
    waveform: int
    work: Singles  # four rows of work space
    callback: int = 0  # the address of a classifier that is no Network, as in training
    sample: int = 0  # the moment that the values describe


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
    """The weights of one ensemble, which Python can also call as a Classifier."""

    weights: Singles  # a row for each member: for each layer and LANES of outputs, (inputs + bias) x LANES
    layers: Ints  # layers x (INPUTS, OUTPUTS, START)
    waveform: int  # how many of a lead's last features are samples

    def __call__(self, features: Features) -> list[float]:
        return self.log_odds(features.values, features.usable)

    def log_odds(self, values: Floats, usable: Flags) -> list[float]:
        """Return each class's log odds, given `values` (leads x features) and which leads are `usable`."""
        classes = self.layers[OUTPUT_LAYER, OUTPUTS]
        features = _features_for(self, np.array(values, float), classes)
        features.usable[:] = usable
        _classify(features)
        return features.log_odds.tolist()


def make_features(
    classifier: Classifier, leads: int, layout: np.dtype[np.void], classes: int
) -> tuple[Features, NDArray[Any]]:
    """Return a classifier's Features, and a view of their values as one record of `layout` for each lead."""
    rows = np.zeros(leads, layout)
    values = rows.view(np.float64).reshape(leads, -1)
    if isinstance(classifier, Network):
        return _features_for(classifier, values, classes), rows

    # Any other classifier is a Python function, which the kernels call through a C pointer.
    no_network = Network(np.zeros((0, 0), np.float32), np.zeros((0, 3), np.int64), 0)
    features = _features_for(no_network, values, classes)
    answer = ctypes.CFUNCTYPE(None)(lambda: np.copyto(features.log_odds, classifier(features)))
    features.callback = ctypes.cast(answer, ctypes.c_void_p).value or 0
    vars(features)["answer"] = answer  # the pointer is valid only while this object lives
    return features, rows


def _features_for(network: Network, values: Floats, classes: int) -> Features:
    work = aligned((4, LANES * max(network.waveform // STRIDE, 16)), np.float32)
    usable = np.zeros(len(values), np.bool_)
    log_odds = np.zeros(classes)
    return Features(values, usable, log_odds, network.weights, network.layers, network.waveform, work)


@cache
def trained_classifiers(path: Path = WEIGHTS) -> Classifiers:
    """Load the networks and thresholds that training stored. All streams share them."""
    networks: list[Network] = []
    with np.load(path) as stored:
        for name in NETWORKS:
            weights = _on_cache_lines(stored[f"{name}.weights"])
            networks.append(Network(weights, stored[f"{name}.layers"], int(stored[f"{name}.waveform"])))
        thresholds = stored["thresholds"].tolist()
    return Classifiers._make([*networks, *thresholds])


def _on_cache_lines(weights: Singles) -> Singles:
    """Return a copy that begins on a cache line, so that no load of LANES weights spans two lines."""
    copied = aligned(weights.shape, np.float32)
    copied[:] = weights
    return copied


@routine
def share(features: Features, first: int, end: int) -> None:
    """Give all leads the first one's features from column `first` to `end`."""
    for row in features.values[1:]:
        copy(features.values[0, first:end], 1, row[first:end])


@kernel
def _classify(features: Features) -> None:
    """Let Python call `classify`."""
    classify(features)


@routine
def classify(features: Features) -> None:
    """Set `features.log_odds` from the values of the usable leads."""
    if features.callback:
        call_back(features.callback)  # such features have no members, so the loop below does nothing
    log_odds = features.log_odds
    outputs = features.work[0]
    for asked in range(len(features.weights)):
        _run_member(features, features.weights[asked])
        likeliest = -math.inf
        for i in range(len(log_odds)):
            odds_against = 1e-30
            for j in range(len(log_odds)):
                if j != i:
                    odds_against += math.exp(min(outputs[j] - outputs[i], 60.0))
            earlier = 0.0  # the sum of the log odds of the members that were asked before
            if asked:
                earlier = log_odds[i] * asked
            log_odds[i] = (earlier - math.log(odds_against)) / (asked + 1)
            likeliest = max(likeliest, log_odds[i])
        if likeliest > PLAIN_ODDS:
            return


@routine
def _run_member(features: Features, weights: Singles) -> None:
    """Run the member with these `weights`, and leave its outputs in the first row of the work space."""
    layers = features.layers
    plain = features.values.shape[1] - features.waveform  # the features before the waveform
    inputs = features.work[0]
    hidden = features.work[1]
    pooled = features.work[2, : layers[LEAD_LAYER, OUTPUTS]]
    for i in range(len(pooled)):
        pooled[i] = 0

    total_attention = 1e-30
    for lead in range(len(features.usable)):
        if not features.usable[lead]:
            continue
        values = features.values[lead]
        if features.waveform:
            _convolve(values[plain:], weights, layers, hidden, features.work[3], inputs[plain:])
        for i in range(plain):
            inputs[i] = values[i]
        _dense(inputs, 1, 0, weights, layers[LEAD_LAYER], hidden, 0.0)
        _dense(hidden, 1, 0, weights, layers[ATTENTION_LAYER], inputs, -30.0)
        attention = math.exp(min(inputs[0], 30.0))
        total_attention += attention
        for i in range(len(pooled)):
            pooled[i] += attention * hidden[i]
    for i in range(len(pooled)):
        pooled[i] /= total_attention

    _dense(pooled, 1, 0, weights, layers[JOINT_LAYER], hidden, 0.0)
    _dense(hidden, 1, 0, weights, layers[OUTPUT_LAYER], inputs, -100.0)


@routine
def _dense(
    inputs: Singles, times: int, stride: int, weights: Singles, layer: Ints, out: Singles, floor: float
) -> None:
    """Apply a layer several `times`, to inputs that lie `stride` apart, and fill `out` (times x outputs).

    No output is below `floor`, so a floor of 0 rectifies. Outputs are written in whole LANES.

    For speed, two times share each load of the weights, and the even and the odd inputs are summed apart.
    That gives four sums that do not wait for each other.
    """
    count = layer[INPUTS]
    width = layer[OUTPUTS]
    lowest = splat(weights, floor)
    for first in range(0, width, LANES):
        own = weights[layer[START] + first * (count + 1) :]  # of the LANES outputs from `first`
        for t in range(0, times, 2):
            later = min(t + 1, times - 1)
            one = inputs[t * stride :]
            other = inputs[later * stride :]
            even = other_even = load(own, count * LANES)  # the bias
            odd = other_odd = splat(weights, 0.0)
            for i in range(1, count, 2):
                even_weights = load(own, (i - 1) * LANES)
                odd_weights = load(own, i * LANES)
                even = even + splat(own, one[i - 1]) * even_weights
                odd = odd + splat(own, one[i]) * odd_weights
                other_even = other_even + splat(own, other[i - 1]) * even_weights
                other_odd = other_odd + splat(own, other[i]) * odd_weights
            if count % 2:
                last_weights = load(own, (count - 1) * LANES)
                even = even + splat(own, one[count - 1]) * last_weights
                other_even = other_even + splat(own, other[count - 1]) * last_weights
            store(out, t * width + first, larger(even + odd, lowest))
            store(out, later * width + first, larger(other_even + other_odd, lowest))


@routine
def _convolve(
    samples: Floats, weights: Singles, layers: Ints, one: Singles, other: Singles, out: Singles
) -> None:
    """Run the convolutions, and fill `out` with the last channels' means, maxima and middle values.

    `one` and `other` are work space of time x channels. They take turns as a layer's input and output.
    """
    length = len(samples)
    channels = 1
    for t in range(length):
        one[t] = samples[t]
    for layer in layers[:LEAD_LAYER]:
        taps = layer[INPUTS] // channels
        length = (length - taps) // STRIDE + 1
        _dense(one, length, STRIDE * channels, weights, layer, other, 0.0)
        one, other = other, one
        channels = layer[OUTPUTS]
    for j in range(channels):
        total = 0.0
        highest = 0.0
        for t in range(length):
            value = one[t * channels + j]
            total = total + value
            highest = max(highest, value)
        out[j] = total / length
        out[channels + j] = highest
        out[2 * channels + j] = one[length // 2 * channels + j]
