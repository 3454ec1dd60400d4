"""The adaptive encoder's use of the residual layer, which can meet any bound."""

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


@routine
def fit_residual(state: State, fitter: Fitter, lead: int, original: Counts) -> float:
    """Meet the bound without atoms, and decode into the state's counts. Returns about the bits."""
    layers, prediction, base = state.layers, state.memory.prediction, fitter.base
    layers.count, layers.mode = 0, RESIDUAL
    for t in range(len(base)):
        base[t] = prediction[t]
    _fit_forecast(state, fitter, lead, original)
    return _entropy(layers.corrections[: len(original)])


@inline
def _fit_forecast(state: State, fitter: Fitter, lead: int, original: Counts) -> None:
    """Like `fitting.fit_residual`, with the forecaster."""
    forecaster, memory, layers = state.forecaster, state.memory, state.layers
    quantiser = fitter.lines.quantiser
    first_unit(quantiser, fitter.energy, fitter.peak, len(original), layers)
    while True:
        forecast.begin(forecaster, memory, lead, fitter.base[: len(original)])
        for t in range(len(original)):
            guess, present = forecast.forecast(forecaster, memory, lead, t), original[t] != MISSING
            wanted = original[t] if present else clamp(forecaster.previous // FINE, MAX_COUNT)
            layers.corrections[t] = correction_for(quantiser, wanted - guess, layers.unit)
            state.counts[t] = count = clamp(guess + layers.corrections[t] * layers.unit, MAX_COUNT)
            if present:
                spend(quantiser, wanted - count)
            forecast.learn(forecaster, state.layout, memory, t, count)
        if not try_again(quantiser, layers):
            return


@inline
def _entropy(corrections: Ints) -> float:
    """In bits, by a two-sided geometric law fitted to each short stretch."""
    bits = 0.0
    for start in range(0, len(corrections), 32):
        stretch, total = corrections[start : start + 32], 0
        for t in range(len(stretch)):
            total += abs(stretch[t])
        mean = (total + 0.1) / len(stretch)
        root = math.sqrt(1 + mean * mean)
        bits += len(stretch) * (math.log2(mean + root) + mean * math.log2((1 + root) / mean))
    return bits
