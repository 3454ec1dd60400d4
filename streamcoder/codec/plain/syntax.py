"""A plain payload: for each segment, a msgpack array of [step, atoms, multiples, corrections] a lead."""

import numpy as np

from streamcoder.arrays import Counts, Ints
from streamcoder.codec.corrections import CORRECTION_STATE, code_corrections
from streamcoder.codec.decoded import Decoded, deliver
from streamcoder.codec.plain.packing import (
    get_array,
    get_binary,
    get_integer,
    put_array,
    put_binary,
    put_integer,
    refused,
)
from streamcoder.codec.predictor import MEMORY, NONE, DelayLines, correct, make_delay_lines
from streamcoder.codec.rangecoder import (
    Coder,
    finish_writing,
    put_byte,
    start_reading,
    start_writing,
)
from streamcoder.codec.table import (
    MAX_ATOMS,
    MAX_COEFFICIENT,
    MAX_MULTIPLE,
    AtomTable,
    Layers,
    add_atoms,
    atoms_in_range,
    make_layers,
)
from streamcoder.codec.weights import CORRECTION_WEIGHTS, priors
from streamcoder.kernels import Struct, kernel, routine

FIELDS = 4


class Scratch(Struct):
    """Nothing here outlives one lead's segment."""

    layers: Layers
    corrector: Coder
    priors: Ints
    weights: Ints
    lead_state: Ints
    memory: Ints
    zeros: Ints  # the prediction, the guide and the zones of a profile that has none
    base: Ints
    counts: Counts
    lines: DelayLines


def make_scratch(length: int) -> Scratch:
    initial = priors()[:CORRECTION_WEIGHTS]
    lead_state, memory, zeros, base = (
        np.zeros(size, np.int64) for size in (CORRECTION_STATE, MEMORY, length, length)
    )
    corrector = Coder(np.empty(32 * length + 64, np.uint8))
    counts = np.zeros(length, np.int32)
    return Scratch(
        make_layers(length),
        corrector,
        initial,
        initial.copy(),
        lead_state,
        memory,
        zeros,
        base,
        counts,
        make_delay_lines(length),
    )


@routine
def forget(values: Ints) -> Ints:
    for i in range(len(values)):
        values[i] = 0
    return values


@routine
def _code_afresh(coder: Coder, scratch: Scratch, length: int) -> bool:
    for i in range(len(scratch.weights)):
        scratch.weights[i] = scratch.priors[i]
    return code_corrections(
        coder, scratch.weights, forget(scratch.lead_state), scratch.zeros[:length], scratch.layers
    )


@routine
def write_lead(cursor: Coder, scratch: Scratch, length: int) -> None:
    layers, corrector, size = scratch.layers, scratch.corrector, 0
    put_array(cursor, FIELDS)
    put_integer(cursor, layers.step)
    for values in (layers.atoms, layers.multiples):
        put_array(cursor, layers.count)
        for k in range(layers.count):
            put_integer(cursor, np.int64(values[k]).item())
    if layers.mode != NONE:
        start_writing(corrector)
        _code_afresh(corrector, scratch, length)
        size = finish_writing(corrector)
    put_binary(cursor, size)
    for i in range(size):
        put_byte(cursor, np.int64(corrector.data[i]).item())


@routine
def _read_lead(cursor: Coder, scratch: Scratch, atoms: int, length: int) -> bool:
    layers = scratch.layers
    if get_array(cursor) != FIELDS:
        return False
    layers.step, layers.count, layers.mode = get_integer(cursor), get_array(cursor), NONE
    if not 1 <= layers.step <= MAX_COEFFICIENT or layers.count > MAX_ATOMS:
        return False
    for k in range(layers.count):
        atom = layers.atoms[k] = get_integer(cursor)
        if not 0 <= atom < atoms:
            return False
    if get_array(cursor) != layers.count:
        return False
    for k in range(layers.count):
        multiple = layers.multiples[k] = get_integer(cursor)
        if not -MAX_MULTIPLE <= multiple <= MAX_MULTIPLE:
            return False
    size = get_binary(cursor)
    cursor.at += size
    if refused(cursor) or not atoms_in_range(layers):
        return False
    if size == 0:
        return True
    end, payload_end = cursor.at, cursor.end
    start_reading(cursor, end - size, end)
    within_limits = _code_afresh(cursor, scratch, length)
    cursor.at, cursor.end = end, payload_end
    return within_limits


@kernel
def read_segments(cursor: Coder, table: AtomTable, scratch: Scratch, decoded: Decoded, ends: Ints) -> bool:
    """Decode a payload, and note where in it each segment ends. False if it is malformed."""
    total, leads = decoded.counts.shape
    cursor.at, cursor.end = 0, len(cursor.data)
    for segment in range(len(ends)):
        start = segment * len(scratch.zeros)
        counts = scratch.counts[: total - start]
        if get_array(cursor) != leads:
            return False
        for lead in range(leads):
            if not _read_lead(cursor, scratch, len(table.firsts), len(counts)):
                return False
            add_atoms(table, scratch.layers, scratch.zeros, scratch.base)
            correct(
                scratch.layers, scratch.base, scratch.zeros, forget(scratch.memory), scratch.lines, counts
            )
            deliver(decoded, segment, start, lead, counts, scratch.layers)
        ends[segment] = cursor.at
    return cursor.at == cursor.end
