"""The adaptive encoder's use of the residual layer, which can meet any bound.

The encoder runs the decoder's forecaster over the segment, and lets quantiser.py choose each correction. It
does so again with a finer unit until the bound is met. Nothing is written here, and the forecaster only works
on a trial copy of the lead's memory, so the caller is still free to use atoms instead.
"""

import math

from streamcoder.arrays import Counts, Ints
from streamcoder.block import MISSING
from streamcoder.codec.adaptive import forecast
from streamcoder.codec.adaptive.reading import State
from streamcoder.codec.fitting import Fitter
from streamcoder.codec.predictor import RESIDUAL
from streamcoder.codec.quantiser import correction_for, first_unit, spend, try_again
from streamcoder.codec.table import FINE, MAX_COUNT, clamp
from streamcoder.kernels import inline, routine

STRETCH = 32  # samples whose corrections are taken to be of one size, when their bits are estimated


@routine
def fit_residual(state: State, fitter: Fitter, lead: int, original: Counts) -> float:
    """Meet the bound without atoms, and decode into the state's counts. Returns about the bits."""
    layers = state.layers
    quantiser = fitter.lines.quantiser
    prediction = state.memory.prediction
    base = fitter.base
    layers.count = 0
    layers.mode = RESIDUAL
    for t in range(len(base)):
        base[t] = prediction[t]
    first_unit(quantiser, fitter.allowance.energy, fitter.allowance.peak, len(original), layers)
    while True:
        _choose_corrections(state, fitter, lead, original)
        if not try_again(quantiser, layers):
            break
    return _entropy(layers.corrections[: len(original)])


@inline
def _choose_corrections(state: State, fitter: Fitter, lead: int, original: Counts) -> None:
    """Go through the segment once, with the layers' unit."""
    forecaster = state.forecaster
    memory = state.memory
    layers = state.layers
    quantiser = fitter.lines.quantiser
    forecast.begin(forecaster, memory, lead, fitter.base[: len(original)])
    for t in range(len(original)):
        guess = forecast.forecast(forecaster, memory, lead, t)
        present = original[t] != MISSING
        if present:
            wanted = original[t]
        else:  # A missing sample may have any value, so it repeats the one before.
            wanted = clamp(forecaster.previous // FINE, MAX_COUNT)
        layers.corrections[t] = correction_for(quantiser, wanted - guess, layers.unit)
        count = clamp(guess + layers.corrections[t] * layers.unit, MAX_COUNT)
        state.counts[t] = count
        if present:
            spend(quantiser, wanted - count)
        forecast.learn(forecaster, state.layout, memory, t, count)


@inline
def _entropy(corrections: Ints) -> float:
    """Estimate the corrections' bits, by a two-sided geometric law that is fitted to each short stretch."""
    bits = 0.0
    for start in range(0, len(corrections), STRETCH):
        stretch = corrections[start : start + STRETCH]
        total = 0
        for t in range(len(stretch)):
            total += abs(stretch[t])
        mean = (total + 0.1) / len(stretch)  # It is never 0, since it divides below.
        root = math.sqrt(1 + mean * mean)
        bits += len(stretch) * (math.log2(mean + root) + mean * math.log2((1 + root) / mean))
    return bits
