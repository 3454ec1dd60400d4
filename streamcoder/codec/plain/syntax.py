"""A plain payload: for each segment, a msgpack array of [step, atoms, multiples, corrections] a lead.

The few msgpack forms in it are written and read here, since the library would need the GIL. A cursor is a
Coder. Reading past its end, or meeting another form, moves it beyond the end for good.
"""

import numpy as np

from streamcoder.arrays import Counts, Ints
from streamcoder.codec.corrections import CORRECTION_STATE, code_corrections, code_golomb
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
    next_byte,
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

FIXARRAY, ARRAY16, BIN8, BIN32, UINT8, INT8 = 0x90, 0xDC, 0xC4, 0xC6, 0xCC, 0xD0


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
    initial = priors(1)[:CORRECTION_WEIGHTS]
    sizes = CORRECTION_STATE, MEMORY, length, length
    lead_state, memory, zeros, base = (np.zeros(size, np.int64) for size in sizes)
    corrector = Coder(np.empty(32 * length + 64, np.uint8))
    counts = np.zeros(length, np.int32)
    layers, lines = make_layers(length), make_delay_lines(length)
    return Scratch(layers, corrector, initial, initial.copy(), lead_state, memory, zeros, base, counts, lines)


@inline
def forget(values: Ints) -> Ints:
    for i in range(len(values)):
        values[i] = 0
    return values


@routine
def _code_afresh(coder: Coder, scratch: Scratch, length: int) -> bool:
    for i in range(len(scratch.weights)):
        scratch.weights[i] = scratch.priors[i]
    weights, lead_state, layers = scratch.weights, forget(scratch.lead_state), scratch.layers
    if not code_corrections(coder, weights, lead_state, length, layers):
        return False
    return layers.mode != RESIDUAL or code_golomb(coder, weights, lead_state, scratch.zeros[:length], layers)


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
def read_plain(cursor: Coder, table: AtomTable, scratch: Scratch, decoded: Decoded, ends: Ints) -> bool:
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
            if scratch.layers.mode == RESIDUAL:
                memory = forget(scratch.memory)
                run_filter(
                    scratch.layers, scratch.base, scratch.zeros, memory, scratch.lines, counts, counts[:0]
                )
            else:
                correct(scratch.layers, scratch.base, counts)
            deliver(decoded, segment, start, lead, counts, scratch.layers)
        ends[segment] = cursor.at
    return cursor.at == cursor.end


@inline
def _put_big_endian(cursor: Coder, size: int, value: int) -> None:
    for place in range(size - 1, -1, -1):
        put_byte(cursor, value >> 8 * place & 0xFF)


@inline
def _big_endian(cursor: Coder, size: int) -> int:
    value = 0
    for _ in range(size):
        value = value << 8 | next_byte(cursor)
    return value


@routine
def put_integer(cursor: Coder, value: int) -> None:
    if -32 <= value < 128:
        put_byte(cursor, value & 0xFF)
        return
    width = 0
    while width < 3 and not -(1 << (8 << width) - 1) <= value < 1 << (8 << width):
        width += 1
    put_byte(cursor, (UINT8 if value > 0 else INT8) + width)
    _put_big_endian(cursor, 1 << width, value)


@routine
def put_array(cursor: Coder, length: int) -> None:
    put_byte(cursor, FIXARRAY + length if length < 16 else ARRAY16)
    if length >= 16:
        _put_big_endian(cursor, 2, length)


@routine
def put_binary(cursor: Coder, length: int) -> None:
    put_byte(cursor, BIN8 if length < 256 else BIN32)
    _put_big_endian(cursor, 1 if length < 256 else 4, length)


@inline
def get_integer(cursor: Coder) -> int:
    marker = next_byte(cursor)
    if marker < 0x80 or marker >= 0xE0:
        return marker - 256 * (marker >= 0x80)
    if not UINT8 <= marker < INT8 + 4:
        return refuse(cursor)
    size = 1 << (marker & 3)
    value = _big_endian(cursor, size)
    unused = 64 - 8 * size
    return value << unused >> unused if marker >= INT8 else value if value >= 0 else refuse(cursor)


@routine
def get_array(cursor: Coder) -> int:
    marker = next_byte(cursor)
    if marker & 0xF0 == FIXARRAY:
        return marker - FIXARRAY
    return _big_endian(cursor, 2) if marker == ARRAY16 else refuse(cursor)


@routine
def get_binary(cursor: Coder) -> int:
    marker = next_byte(cursor)
    return _big_endian(cursor, 1 << marker - BIN8) if BIN8 <= marker <= BIN32 else refuse(cursor)


@inline
def refuse(cursor: Coder) -> int:
    cursor.at = cursor.end + 1
    return 0


@inline
def refused(cursor: Coder) -> bool:
    return cursor.at > cursor.end
