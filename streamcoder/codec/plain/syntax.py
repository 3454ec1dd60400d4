"""A plain payload: for each segment, a msgpack array of [step, atoms, multiples, corrections] a lead.

The first three are ordinary msgpack, so a client in any language can read the atoms. The corrections are a
binary, which is empty if there are none. It is range coded from a fresh state, so that no lead or segment
depends on another. docs/format.md, section 6, specifies all this.
"""

import numpy as np

from streamcoder.arrays import Counts, Ints, int_zeros
from streamcoder.codec.corrections import CORRECTION_STATE, code_corrections, code_golomb
from streamcoder.codec.plain.cursor import (
    get_array,
    get_binary,
    get_integer,
    put_array,
    put_binary,
    put_integer,
    refused,
)
from streamcoder.codec.predictor import (
    MEMORY,
    NONE,
    RESIDUAL,
    DelayLines,
    correct,
    make_delay_lines,
    run_filter,
)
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
    Decoded,
    Layers,
    add_atoms,
    atoms_in_range,
    deliver,
    make_layers,
)
from streamcoder.codec.weights import CORRECTION_WEIGHTS, priors
from streamcoder.kernels import Struct, inline, kernel, routine

FIELDS = 4  # of a lead's array
WORST_BYTES_PER_CORRECTION = 32


class Scratch(Struct):
    """Scratch space. Nothing here outlives one lead's segment."""

    layers: Layers
    corrector: Coder  # in which a writer codes the corrections, to learn their size
    priors: Ints  # CORRECTION_WEIGHTS: what `weights` start from
    weights: Ints
    lead_state: Ints  # CORRECTION_STATE
    memory: Ints  # MEMORY: the residual layer's filter
    zeros: Ints  # a segment: the prediction, the guide and the zones of a profile that has none
    base: Ints  # a segment, in FINE units
    counts: Counts  # a segment, decoded
    lines: DelayLines


def make_scratch(length: int) -> Scratch:
    initial = priors(1)[:CORRECTION_WEIGHTS]  # Plain payloads are the same in both format versions.
    return Scratch(
        layers=make_layers(length),
        corrector=Coder(np.empty(WORST_BYTES_PER_CORRECTION * length + 64, np.uint8)),
        priors=initial,
        weights=initial.copy(),
        lead_state=int_zeros(CORRECTION_STATE),
        memory=int_zeros(MEMORY),
        zeros=int_zeros(length),
        base=int_zeros(length),
        counts=np.zeros(length, np.int32),
        lines=make_delay_lines(length),
    )


@inline
def forget(values: Ints) -> Ints:
    """Set `values` to zero, and return them."""
    for i in range(len(values)):
        values[i] = 0
    return values


@routine
def _code_afresh(coder: Coder, scratch: Scratch, length: int) -> bool:
    """Code a lead's corrections from a fresh state. False if they break a limit."""
    weights = scratch.weights
    for i in range(len(weights)):
        weights[i] = scratch.priors[i]
    lead_state = forget(scratch.lead_state)
    layers = scratch.layers
    if not code_corrections(coder, weights, lead_state, length, layers):
        return False
    if layers.mode == RESIDUAL:
        return code_golomb(coder, weights, lead_state, scratch.zeros[:length], layers)
    return True


@routine
def write_lead(cursor: Coder, scratch: Scratch, length: int) -> None:
    """Write `scratch.layers` as the array of one lead."""
    layers = scratch.layers
    corrector = scratch.corrector
    put_array(cursor, FIELDS)
    put_integer(cursor, layers.step)
    for values in (layers.atoms, layers.multiples):
        put_array(cursor, layers.count)
        for k in range(layers.count):
            put_integer(cursor, np.int64(values[k]).item())
    size = 0
    if layers.mode != NONE:
        start_writing(corrector)
        _code_afresh(corrector, scratch, length)
        size = finish_writing(corrector)
    put_binary(cursor, size)
    for i in range(size):
        put_byte(cursor, np.int64(corrector.data[i]).item())


@routine
def _read_lead(cursor: Coder, scratch: Scratch, atoms: int, length: int) -> bool:
    """Read one lead's array into `scratch.layers`, for a dictionary of `atoms`. False if it is malformed."""
    layers = scratch.layers
    if get_array(cursor) != FIELDS:
        return False
    layers.step = get_integer(cursor)
    layers.count = get_array(cursor)
    layers.mode = NONE
    if not 1 <= layers.step <= MAX_COEFFICIENT or layers.count > MAX_ATOMS:
        return False
    for k in range(layers.count):
        atom = get_integer(cursor)
        if not 0 <= atom < atoms:
            return False
        layers.atoms[k] = atom
    if get_array(cursor) != layers.count:
        return False
    for k in range(layers.count):
        multiple = get_integer(cursor)
        if not -MAX_MULTIPLE <= multiple <= MAX_MULTIPLE:
            return False
        layers.multiples[k] = multiple
    size = get_binary(cursor)
    cursor.at += size
    if refused(cursor) or not atoms_in_range(layers):
        return False
    if size == 0:
        return True

    # The cursor serves as the range decoder within the binary, and then goes on after it.
    end = cursor.at
    payload_end = cursor.end
    start_reading(cursor, end - size, end)
    within_limits = _code_afresh(cursor, scratch, length)
    cursor.at = end
    cursor.end = payload_end
    return within_limits


@kernel
def read_plain(cursor: Coder, table: AtomTable, scratch: Scratch, decoded: Decoded, ends: Ints) -> bool:
    """Decode a payload, and note where in it each segment ends. False if it is malformed."""
    total, leads = decoded.counts.shape
    layers = scratch.layers
    cursor.at = 0
    cursor.end = len(cursor.data)
    for segment in range(len(ends)):
        start = segment * len(scratch.zeros)
        counts = scratch.counts[: total - start]
        if get_array(cursor) != leads:
            return False
        for lead in range(leads):
            if not _read_lead(cursor, scratch, len(table.firsts), len(counts)):
                return False
            add_atoms(table, layers, scratch.zeros, scratch.base)
            if layers.mode == RESIDUAL:
                memory = forget(scratch.memory)
                run_filter(layers, scratch.base, scratch.zeros, memory, scratch.lines, counts, counts[:0])
            else:
                correct(layers, scratch.base, counts)
            deliver(decoded, segment, start, lead, counts, layers)
        ends[segment] = cursor.at
    return cursor.at == cursor.end
