"""Cutting an adaptive payload into one for each segment."""

from streamcoder.codec.adaptive import templates
from streamcoder.codec.adaptive.atoms import begin_lead, code_layers
from streamcoder.codec.adaptive.beats import FIRM, advance, code_beat, code_grain, map_zones
from streamcoder.codec.adaptive.choices import code_choices
from streamcoder.codec.adaptive.model import ContextModel
from streamcoder.codec.adaptive.reading import State, read_beat, read_lead
from streamcoder.codec.adaptive.residual import write_residual
from streamcoder.codec.corrections import code_golomb
from streamcoder.codec.predictor import RESIDUAL
from streamcoder.codec.rangecoder import Coder, finish_writing, start_reading, start_writing
from streamcoder.kernels import kernel


@kernel
def copy_segment(
    reader: Coder, writer: Coder, state: State, copy: ContextModel, length: int, first: bool
) -> int:
    """Read one segment, and write it as a payload of its own. Returns its size, or 0."""
    layout, memory, layers, counts = state.layout, state.memory, state.layers, state.counts[:length]
    if first:
        start_reading(reader, 0, len(reader.data))
    start_writing(writer)
    if not code_grain(reader, state.model, 0):
        return 0
    code_grain(writer, copy, state.model.grain)
    state.beat.form = FIRM
    while state.beat.form == FIRM:
        if not read_beat(reader, state, length):
            return 0
        code_beat(writer, layout, copy, length, state.beat)
    map_zones(layout, copy)
    for lead in range(len(copy.leads)):
        if not read_lead(reader, state, lead, counts):
            return 0
        begin_lead(copy, lead)
        code_choices(writer, copy, lead, state.choices)
        code_layers(writer, layout, copy, lead, length, layers)
        if layers.mode == RESIDUAL and copy.version == 1:
            code_golomb(writer, copy.weights, copy.leads[lead], copy.zones[copy.muted][:length], layers)
        elif layers.mode == RESIDUAL:
            write_residual(writer, copy, state.forecaster, lead, length, layers)
    templates.end_segment(layout, state.model, memory, length)
    advance(layout, copy, length)
    return finish_writing(writer)
