"""Decoding an adaptive payload, and cutting one into a payload for each segment."""

import numpy as np

from streamcoder.arrays import Counts, Ints
from streamcoder.codec.adaptive import templates
from streamcoder.codec.adaptive.atoms import begin_lead, code_layers
from streamcoder.codec.adaptive.beats import FIRM, BeatSymbol, advance, code_beat, code_grain, map_zones
from streamcoder.codec.adaptive.choices import Choices, code_choices
from streamcoder.codec.adaptive.layout import Layout
from streamcoder.codec.adaptive.model import REFERENCES, ContextModel, make_model
from streamcoder.codec.adaptive.templates import Memory, make_memory
from streamcoder.codec.predictor import DelayLines, correct, make_delay_lines
from streamcoder.codec.rangecoder import Coder, finish_writing, start_reading, start_writing
from streamcoder.codec.table import Decoded, Layers, add_atoms, deliver, make_layers
from streamcoder.kernels import Struct, inline, kernel


class State(Struct):
    """What encoder and decoder both keep, with room for the symbols being coded and their samples."""

    layout: Layout
    model: ContextModel
    memory: Memory
    beat: BeatSymbol
    choices: Choices
    layers: Layers
    base: Ints
    counts: Counts
    lines: DelayLines


def make_state(layout: Layout, leads: int) -> State:
    return State(
        layout=layout,
        model=make_model(layout, leads),
        memory=make_memory(layout, leads),
        beat=BeatSymbol(),
        choices=Choices(np.zeros(REFERENCES, np.int64)),
        layers=make_layers(layout.length),
        base=np.zeros(layout.length, np.int64),
        counts=np.zeros(layout.length, np.int32),
        lines=make_delay_lines(layout.length),
    )


@kernel
def read_adaptive(coder: Coder, state: State, decoded: Decoded) -> bool:
    """Decode a payload. False if it is malformed."""
    layout, model, total = state.layout, state.model, len(decoded.counts)
    start_reading(coder, 0, len(coder.data))
    for start in range(0, total, layout.length):
        counts = state.counts[: total - start]
        if not _read_beats(coder, state, len(counts)):
            return False
        for lead in range(len(model.leads)):
            if not _read_lead(coder, state, lead, counts):
                return False
            deliver(decoded, start // layout.length, start, lead, counts, state.layers)
        templates.end_segment(layout, model, state.memory, len(counts))
    return True


@inline
def _read_beats(coder: Coder, state: State, length: int) -> bool:
    if not code_grain(coder, state.model, 0):
        return False
    while code_beat(coder, state.layout, state.model, length, state.beat):
        if state.beat.form != FIRM:
            map_zones(state.layout, state.model)
            return True
        templates.start_template(state.model, state.memory)
    return False


@inline
def _read_lead(coder: Coder, state: State, lead: int, counts: Counts) -> bool:
    layout, model, memory, choices = state.layout, state.model, state.memory, state.choices
    begin_lead(model, lead)
    if not code_choices(coder, model, lead, choices):
        return False
    templates.predict_own(layout, model, memory, lead, choices.muted)
    templates.predict(memory, lead, choices.mix)
    templates.add_mains(layout, model, memory, lead, choices)
    if not code_layers(coder, layout, model, lead, len(counts), state.layers):
        return False
    add_atoms(layout.table, state.layers, memory.prediction, state.base)
    correct(state.layers, state.base, memory.innovations[lead], memory.filters[lead], state.lines, counts)
    templates.remember(memory, lead, counts)
    return True


@kernel
def copy_segment(
    reader: Coder, writer: Coder, state: State, copy: ContextModel, length: int, first: bool
) -> int:
    """Read one segment's symbols and write them as a payload of their own. Returns its size, or 0."""
    layout, sides = state.layout, ((reader, state.model), (writer, copy))
    if first:
        start_reading(reader, 0, len(reader.data))
    start_writing(writer)
    if not (code_grain(reader, state.model, 0) and code_grain(writer, copy, state.model.grain)):
        return 0
    state.beat.form = FIRM
    while state.beat.form == FIRM:
        for coder, model in sides:
            if not code_beat(coder, layout, model, length, state.beat):
                return 0
    for _, model in sides:
        map_zones(layout, model)
    for lead in range(len(copy.leads)):
        for coder, model in sides:
            begin_lead(model, lead)
            if not code_choices(coder, model, lead, state.choices):
                return 0
            if not code_layers(coder, layout, model, lead, length, state.layers):
                return 0
    for _, model in sides:
        advance(layout, model, length)
    return finish_writing(writer)
