"""Decoding an adaptive payload, in the order of docs/format.md, section 7.

A payload is one range-coded string of segments. Each has its grain, its beats, and then for each lead the
choices, the atoms and the corrections. Any function here returns False as soon as something breaks a limit
of the format, and the state is then of no use until the next restart point.
"""

import numpy as np

from streamcoder.arrays import Counts, Ints
from streamcoder.codec.adaptive import forecast, templates
from streamcoder.codec.adaptive.atoms import begin_lead, code_layers
from streamcoder.codec.adaptive.beats import FIRM, BeatSymbol, code_beat, code_grain, map_zones
from streamcoder.codec.adaptive.choices import Choices, code_choices
from streamcoder.codec.adaptive.forecast import Forecaster, make_forecaster
from streamcoder.codec.adaptive.layout import Layout
from streamcoder.codec.adaptive.model import REFERENCES, ContextModel, make_model
from streamcoder.codec.adaptive.residual import code_sample
from streamcoder.codec.adaptive.templates import Memory, make_memory
from streamcoder.codec.corrections import MAX_CORRECTION, code_golomb
from streamcoder.codec.predictor import RESIDUAL, DelayLines, correct, make_delay_lines, run_filter
from streamcoder.codec.rangecoder import Coder, start_reading
from streamcoder.codec.table import MAX_COUNT, Decoded, Layers, add_atoms, clamp, deliver, make_layers
from streamcoder.kernels import Struct, inline, kernel, routine


class State(Struct):
    """What encoder and decoder both keep, with room for the symbols being coded and their samples."""

    layout: Layout
    model: ContextModel
    memory: Memory
    beat: BeatSymbol
    choices: Choices
    layers: Layers
    base: Ints  # a segment: prediction plus atoms, in FINE units
    counts: Counts  # a segment, decoded
    lines: DelayLines  # for the residual layer of version 1
    forecaster: Forecaster  # for that of version 2


def make_state(layout: Layout, leads: int, version: int) -> State:
    """Make the state of a restart point."""
    return State(
        layout=layout,
        model=make_model(layout, leads, version),
        memory=make_memory(layout, leads),
        beat=BeatSymbol(),
        choices=Choices(np.zeros(REFERENCES, np.int64)),
        layers=make_layers(layout.length),
        base=np.zeros(layout.length, np.int64),
        counts=np.zeros(layout.length, np.int32),
        lines=make_delay_lines(layout.length),
        forecaster=make_forecaster(layout.length, leads if version > 1 else 0),
    )


@kernel
def read_adaptive(coder: Coder, state: State, decoded: Decoded) -> bool:
    """Decode a payload. False if it is malformed."""
    layout = state.layout
    model = state.model
    total = len(decoded.counts)
    start_reading(coder, 0, len(coder.data))
    for start in range(0, total, layout.length):
        counts = state.counts[: total - start]
        if not code_grain(coder, model, 0):
            return False
        state.beat.form = FIRM
        while state.beat.form == FIRM:
            if not read_beat(coder, state, len(counts)):
                return False
        for lead in range(len(model.leads)):
            if not read_lead(coder, state, lead, counts):
                return False
            deliver(decoded, start // layout.length, start, lead, counts, state.layers)
        templates.end_segment(layout, model, state.memory, len(counts))
    return True


@inline
def read_beat(coder: Coder, state: State, length: int) -> bool:
    """Read a beat or the end of the list into `state.beat`, and act on it."""
    if not code_beat(coder, state.layout, state.model, length, state.beat):
        return False
    if state.beat.form == FIRM:
        templates.start_template(state.model, state.memory)
    else:
        map_zones(state.layout, state.model)
    return True


@inline
def read_lead(coder: Coder, state: State, lead: int, counts: Counts) -> bool:
    """Read one lead's segment into the state's choices and layers, and decode it into `counts`."""
    layout = state.layout
    model = state.model
    memory = state.memory
    choices = state.choices
    layers = state.layers
    begin_lead(model, lead)
    if not code_choices(coder, model, lead, choices):
        return False
    templates.predict_own(layout, model, memory, lead, choices.muted)
    templates.predict(memory, lead, choices.mix)
    templates.add_mains(layout, model, memory, lead, choices)
    if not code_layers(coder, layout, model, lead, len(counts), layers):
        return False
    add_atoms(layout.table, layers, memory.prediction, state.base)
    if layers.mode != RESIDUAL:
        correct(layers, state.base, counts)
    elif model.version == 1:
        if not _read_filtered(coder, state, lead, counts):
            return False
    elif not _read_forecast(coder, state, lead, counts):
        return False
    templates.remember(memory, lead, counts)
    return True


@inline
def _read_filtered(coder: Coder, state: State, lead: int, counts: Counts) -> bool:
    """Version 1's residual layer: all corrections are read first, and then the filter applies them."""
    model = state.model
    memory = state.memory
    zones = model.zones[model.muted, : len(counts)]
    if not code_golomb(coder, model.weights, model.leads[lead], zones, state.layers):
        return False
    guide = memory.innovations[lead]
    run_filter(state.layers, state.base, guide, memory.filters[lead], state.lines, counts, counts[:0])
    return True


@routine
def _read_forecast(coder: Coder, state: State, lead: int, counts: Counts) -> bool:
    """Version 2's residual layer, in which each sample's odds follow from the samples before."""
    forecaster = state.forecaster
    memory = state.memory
    layers = state.layers
    forecast.begin(forecaster, memory, lead, state.base[: len(counts)])
    for t in range(len(counts)):
        guess = forecast.forecast(forecaster, memory, lead, t)
        layers.corrections[t] = code_sample(coder, state.model, forecaster, lead, t, layers.unit, 0)
        if abs(layers.corrections[t]) > MAX_CORRECTION:
            return False
        count = clamp(guess + layers.corrections[t] * layers.unit, MAX_COUNT)
        counts[t] = count
        forecast.learn(forecaster, state.layout, memory, t, count)
    forecast.keep(forecaster, lead, len(counts))
    return True
