"""The syntax of one lead's segment: which atoms it uses, and their sizes."""

import numpy as np

from streamcoder.arrays import Ints, Singles
from streamcoder.codec.adaptive.layout import NEAR_BINS, SCALING_CLASS, Layout
from streamcoder.codec.adaptive.model import BUSY, STEP, USUAL_STEP, ContextModel
from streamcoder.codec.corrections import code_corrections
from streamcoder.codec.rangecoder import (
    NUMBER,
    ONE,
    Coder,
    Rows,
    bits_for,
    code_flag,
    code_number,
    code_signed,
    code_weighted,
    log_scale,
    number_bits,
    odds_of,
)
from streamcoder.codec.table import MAX_ATOMS, MAX_MULTIPLE, Layers, atoms_in_range, rounded
from streamcoder.codec.weights import ZONES, offset
from streamcoder.kernels import bit_length, inline, routine

ANY_ATOMS, STEP_CHANGE, MEMBER, SIZE_CLASS, SIZE_LAST, SIGN = map(
    offset, ["any_atoms", "step", "member", "size_class", "size_last", "sign"]
)
ZONE, AGE, EDGE, USAGE, NEAR, CROWD, COUNT = (
    offset(f"cell_{n}") for n in ["zone", "age", "edge", "usage", "near", "busy", "count"]
)
MEMBER_ZONE, SIZE_AGE, SIZE_COUNT, SIZE_STEP = map(
    offset, ["member_zone", "size_age", "size_count", "size_step"]
)

MAX_STEP_INDEX = 87  # its step is 2**29 FINE units
FIRST_STEP_INDEX = 21  # at a restart point: a step of 8 counts


@inline
def step_of(step_index: int) -> int:
    """Steps come three to the octave."""
    return (4 + step_index % 3) << step_index // 3 >> 2


@routine
def begin_lead(model: ContextModel, lead: int) -> None:
    for i in range(NEAR_BINS):
        model.near[1, i], model.near[0, i] = model.near[0, i] if lead else 0, 0


@routine
def code_layers(
    coder: Coder, layout: Layout, model: ContextModel, lead: int, length: int, layers: Layers
) -> bool:
    """Code a lead's atoms and corrections, but for a residual layer. False if they break a limit."""
    lead_state = model.leads[lead]
    if code_flag(coder, model.weights, ANY_ATOMS + _busy(model, lead), layers.count > 0):
        change = _index_of(layers.step) - last_step_index(model, lead)
        lead_state[STEP] += code_signed(coder, model.weights, _step_rows(model, lead), change)
        if not 0 <= last_step_index(model, lead) <= MAX_STEP_INDEX:
            return False
        layers.step = step_of(last_step_index(model, lead))
        if not (_code_atoms(coder, layout, model, lead, layers) and atoms_in_range(layers)):
            return False
        lead_state[USUAL_STEP] += (16 * lead_state[STEP] - lead_state[USUAL_STEP]) >> 2
    else:
        layers.count, layers.step = 0, 1
    lead_state[BUSY] += (16 * layers.count - lead_state[BUSY]) >> 1
    return code_corrections(coder, model.weights, lead_state, length, layers)


@inline
def last_step_index(model: ContextModel, lead: int) -> int:
    return FIRST_STEP_INDEX + model.leads[lead, STEP]


@inline
def _index_of(step: int) -> int:
    octave = max(bit_length(step) - 1, 0)
    return 3 * octave + (step << 2 >> octave) - 4


@inline
def _busy(model: ContextModel, lead: int) -> int:
    """How many atoms the lead has needed lately, from 0 to 9."""
    return min(log_scale(model.leads[lead, BUSY] >> 3) // 2, 9)


@inline
def _step_rows(model: ContextModel, lead: int) -> tuple[int, int]:
    return STEP_CHANGE, STEP_CHANGE + (1 + _busy(model, lead)) * NUMBER


@inline
def _crowd(count: int) -> int:
    return min(log_scale(count + 4) // 2 - 2, 7)


@inline
def _region(zone: int) -> int:
    """0 far from a beat or before its QRS, 1 in the QRS, 2 after it."""
    return (zone > 6) + (zone > 16)


@inline
def _cell_contexts(
    layout: Layout, model: ContextModel, usage: Ints, cell: int, near: int, busy: int, count: int
) -> Rows:
    kind, centre = layout.cell_classes[cell], np.uint64(layout.cell_centres[cell])
    muted = np.uint64(model.muted)
    zone, age = (model.zones[muted, centre], model.ages[muted, centre]) if kind >= SCALING_CLASS else (0, 0)
    return (
        ZONE + kind * ZONES + zone,
        AGE + kind * 15 + 3 * age + _region(zone),
        EDGE + kind * 5 + layout.cell_edges[cell],
        USAGE + (2 * kind + model.muted) * 10 + bit_length(usage[cell] >> 3),
        NEAR + kind * 12 + near,
        CROWD + 8 * busy + _crowd(count),
        COUNT + kind * 12 + min(count, 11),
    )


@inline
def _nearness(layout: Layout, model: ContextModel, cell: int, after_used: bool) -> int:
    middle = np.uint64((layout.cell_bins[cell, 0] + layout.cell_bins[cell, 1]) >> 1)
    return min(model.near[0, middle], 2) + 3 * after_used + 6 * (model.near[1, middle] > 0)


@inline
def _member_rows(layout: Layout, model: ContextModel, cell: int, found: bool) -> Rows:
    kind, zone = layout.cell_classes[cell], model.zones[model.muted, layout.cell_centres[cell]]
    group = int(kind > SCALING_CLASS + 2) if found else 2 + max(kind - SCALING_CLASS - 1, 0)
    return MEMBER + 8 * kind + 4 * found, MEMBER_ZONE + 4 * (ZONES * group + zone)


@inline
def _size_rows(
    layout: Layout, model: ContextModel, lead: int, cell: int, usual_size: int, count: int, step_index: int
) -> Rows:
    kind, centre, muted = layout.cell_classes[cell], layout.cell_centres[cell], model.muted
    in_qrs = kind >= SCALING_CLASS and _region(model.zones[muted, centre]) == 1
    age = model.ages[muted, centre] if kind >= SCALING_CLASS else 0
    coarser = step_index - FIRST_STEP_INDEX - rounded(model.leads[lead, USUAL_STEP], 4)
    return (
        SIZE_CLASS + (3 * kind + in_qrs * (1 + (age == 1))) * NUMBER,
        SIZE_LAST + min(log_scale(usual_size) // 2 - 4, 11) * NUMBER,
        SIZE_AGE + (5 * _busy(model, lead) + age) * NUMBER,
        SIZE_COUNT + _crowd(count) * NUMBER,
        SIZE_STEP + min(max(coarser + 4, 0), 8) * NUMBER,
    )


@routine
def _code_atoms(coder: Coder, layout: Layout, model: ContextModel, lead: int, layers: Layers) -> bool:
    """Go through the cells: is it used, and if so which of its atoms, with what multiples."""
    weights, usage, table = model.weights, model.usage[lead], layout.table
    wanted = 0 if coder.reading else layers.count
    busy, count, used, usual_size, opening = _busy(model, lead), 0, False, 24, 0
    for cell in range(len(usage)):
        end, kind = layout.cell_starts[cell + 1], layout.cell_classes[cell]
        near = _nearness(layout, model, cell, used)
        contexts = _cell_contexts(layout, model, usage, cell, near, busy, count)
        holds_next = count < wanted and layers.atoms[count] < end
        used = code_weighted(coder, weights, contexts, 0, holds_next)
        usage[cell] += (4095 * used - usage[cell]) >> 5
        if not used:
            continue
        found = False
        for atom in range(layout.cell_starts[cell], end):
            member = _member_rows(layout, model, cell, found)
            is_next = count < wanted and layers.atoms[count] == atom
            forced = atom == end - 1 and not found
            if not (forced or code_weighted(coder, weights, member, layout.phases[atom], is_next)):
                continue
            if count == MAX_ATOMS:
                return False
            multiple = layers.multiples[count] if wanted else 1
            rows = _size_rows(layout, model, lead, cell, usual_size, count, last_step_index(model, lead))
            size = 1 + code_number(coder, weights, rows, abs(multiple) - 1)
            if size > MAX_MULTIPLE:
                return False
            # The prediction goes on from the last sample, so the atoms tend to cancel at the first.
            first = np.int64(table.values[table.offsets[atom]]).item() if table.firsts[atom] == 0 else 0
            pull = min(bit_length(min(abs(opening), 4 * abs(first) * size) * 4 // (abs(first) * size + 1)), 4)
            expected = -1 if (opening > 0) == (first > 0) and pull else 1
            contrary = code_flag(coder, weights, SIGN + 5 * kind + pull, multiple * expected < 0)
            layers.atoms[count], layers.multiples[count] = atom, size * (-expected if contrary else expected)
            opening += first * layers.multiples[count]
            usual_size += (8 * size - usual_size) >> 1
            count, found = count + 1, True
        if kind > SCALING_CLASS + 1:
            for i in range(layout.cell_bins[cell, 0], layout.cell_bins[cell, 1] + 1):
                model.near[0, i] += 1
    layers.count = count
    return True


@routine
def price_atoms(layout: Layout, model: ContextModel, lead: int, prices: Singles) -> float:
    """About how many more bits it takes to name each atom than not to. Returns the bits for naming none."""
    weights, usage, overhead = model.weights, model.usage[lead], 0.0
    busy, count = _busy(model, lead), model.leads[lead, BUSY] // 24
    for cell in range(len(usage)):
        near = _nearness(layout, model, cell, False)
        odds = odds_of(weights, _cell_contexts(layout, model, usage, cell, near, busy, count), 0)
        overhead += bits_for(odds, False)
        bits = 1 - max(odds / ONE, -12.0)  # with one for the sign
        rows, last = _member_rows(layout, model, cell, False), layout.cell_starts[cell + 1] - 1
        for atom in range(layout.cell_starts[cell], last):
            odds = odds_of(weights, rows, layout.phases[np.uint64(atom)])
            bits += bits_for(odds, False)
            prices[np.uint64(atom)] = bits - odds / ONE
        prices[last] = bits
    return overhead


@inline
def size_bits(layout: Layout, model: ContextModel, lead: int, cell: int, size: int, step_index: int) -> float:
    rows = _size_rows(layout, model, lead, cell, 24, model.leads[lead, BUSY] // 24, step_index)
    return number_bits(model.weights, rows, size - 1)


@inline
def step_bits(model: ContextModel, lead: int, step_index: int) -> float:
    change = abs(step_index - last_step_index(model, lead))
    return number_bits(model.weights, _step_rows(model, lead), change) + (change > 0)
