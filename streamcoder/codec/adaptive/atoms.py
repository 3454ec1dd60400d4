"""The syntax of one lead's segment: which atoms it uses, and their sizes. See docs/format.md, 7.7 and 9.4.

A flag says whether there are atoms at all, and the step follows as a change from the last one. Then come the
*cells* of the dictionary, each of which holds the shifts of one basis function. A bit says whether a cell is
used. In one that is, a bit for each atom says whether it is a member, and each member has a size and a sign.

Most bits go to naming atoms, so a cell's odds draw on much: where in a beat it lies, how settled that beat's
template is, how often the cell was used lately, and whether atoms lie near it in this lead or the one before.

A table's rows and columns are given in weights.py. The functions at the end tell the encoder what things
cost.
"""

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

# Where the tables of weights begin.
ANY_ATOMS = offset("any_atoms")
STEP_CHANGE = offset("step")
CELL_ZONE = offset("cell_zone")
CELL_AGE = offset("cell_age")
CELL_EDGE = offset("cell_edge")
CELL_USAGE = offset("cell_usage")
CELL_NEAR = offset("cell_near")
CELL_BUSY = offset("cell_busy")
CELL_COUNT = offset("cell_count")
MEMBER = offset("member")
MEMBER_ZONE = offset("member_zone")
SIZE_CLASS = offset("size_class")
SIZE_LAST = offset("size_last")
SIZE_AGE = offset("size_age")
SIZE_COUNT = offset("size_count")
SIZE_STEP = offset("size_step")
SIGN = offset("sign")

MAX_STEP_INDEX = 87  # Its step is 2**29 FINE units.
FIRST_STEP_INDEX = 21  # at a restart point: a step of 8 counts
FIRST_USUAL_SIZE = 24  # in eighths: what a segment's first size is expected to be
FULL_USAGE = 4095  # of a cell that is used in every segment
IN_QRS = 1  # a region


@inline
def step_of(step_index: int) -> int:
    """The step of an index, in FINE units. Steps come three to the octave, as 4, 5 and 6 quarters."""
    return ((4 + step_index % 3) << (step_index // 3)) >> 2


@inline
def _index_of(step: int) -> int:
    """The inverse of `step_of`."""
    octave = max(bit_length(step) - 1, 0)
    return 3 * octave + ((step << 2) >> octave) - 4


@inline
def last_step_index(model: ContextModel, lead: int) -> int:
    return FIRST_STEP_INDEX + model.leads[lead, STEP]


@routine
def begin_lead(model: ContextModel, lead: int) -> None:
    """Keep where the lead before had its atoms, and start counting this lead's."""
    for i in range(NEAR_BINS):
        before = 0
        if lead:
            before = model.near[0, i]
        model.near[1, i] = before
        model.near[0, i] = 0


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
        layers.count = 0
        layers.step = 1
    lead_state[BUSY] += (16 * layers.count - lead_state[BUSY]) >> 1
    return code_corrections(coder, model.weights, lead_state, length, layers)


@routine
def _code_atoms(coder: Coder, layout: Layout, model: ContextModel, lead: int, layers: Layers) -> bool:
    """Go through the cells: is it used, and if so which of its atoms, with what multiples."""
    weights = model.weights
    usage = model.usage[lead]
    busy = _busy(model, lead)
    wanted = 0  # the atoms that a writer has, in order of index
    if not coder.reading:
        wanted = layers.count
    count = 0
    used = False
    usual_size = FIRST_USUAL_SIZE
    opening = 0  # what the atoms so far sum to at the segment's first sample
    for cell in range(len(usage)):
        end = layout.cell_starts[cell + 1]
        kind = layout.cell_classes[cell]
        near = _nearness(layout, model, cell, used)
        contexts = _cell_contexts(layout, model, usage, cell, near, busy, count)
        holds_next = count < wanted and layers.atoms[count] < end
        used = code_weighted(coder, weights, contexts, 0, holds_next)
        usage[cell] += (FULL_USAGE * used - usage[cell]) >> 5
        if not used:
            continue

        found = False
        for atom in range(layout.cell_starts[cell], end):
            member = _member_rows(layout, model, cell, found)
            is_next = count < wanted and layers.atoms[count] == atom
            # A used cell has a member, so its last atom needs no bit if no other was one.
            forced = atom == end - 1 and not found
            if not (forced or code_weighted(coder, weights, member, layout.phases[atom], is_next)):
                continue
            if count == MAX_ATOMS:
                return False
            multiple = 1
            if wanted:
                multiple = layers.multiples[count]
            rows = _size_rows(layout, model, lead, cell, usual_size, count, last_step_index(model, lead))
            size = 1 + code_number(coder, weights, rows, abs(multiple) - 1)
            if size > MAX_MULTIPLE:
                return False
            first = _first_value(layout, atom)
            multiple = size * _code_sign(coder, weights, kind, first, size, opening, multiple)
            layers.atoms[count] = atom
            layers.multiples[count] = multiple
            opening += first * multiple
            usual_size += (8 * size - usual_size) >> 1
            count += 1
            found = True

        # Only the finer wavelets say where something happens.
        if kind > SCALING_CLASS + 1:
            for i in range(layout.cell_bins[cell, 0], layout.cell_bins[cell, 1] + 1):
                model.near[0, i] += 1
    layers.count = count
    return True


@inline
def _first_value(layout: Layout, atom: int) -> int:
    """An atom's entry in the table at the segment's first sample."""
    table = layout.table
    if table.firsts[atom] == 0:
        return np.int64(table.values[table.offsets[atom]]).item()
    return 0


@inline
def _code_sign(
    coder: Coder, weights: Ints, kind: int, first: int, size: int, opening: int, multiple: int
) -> int:
    """Code the sign of `multiple`, and return it as 1 or -1.

    The prediction goes on from the last sample, so the atoms tend to cancel at the first. The sign that works
    against the `opening` so far is the likelier, and the more so the larger that is beside this atom's part.
    """
    own = abs(first) * size
    pull = min(bit_length(min(abs(opening), 4 * own) * 4 // (own + 1)), 4)
    likely = 1
    if pull and (opening > 0) == (first > 0):
        likely = -1
    if code_flag(coder, weights, SIGN + 5 * kind + pull, multiple * likely < 0):
        return -likely
    return likely


@inline
def _busy(model: ContextModel, lead: int) -> int:
    """How many atoms the lead has needed lately, from 0 to 9."""
    return min(log_scale(model.leads[lead, BUSY] >> 3) // 2, 9)


@inline
def _step_rows(model: ContextModel, lead: int) -> tuple[int, int]:
    return STEP_CHANGE, STEP_CHANGE + (1 + _busy(model, lead)) * NUMBER


@inline
def _crowd(count: int) -> int:
    """How many atoms the segment has so far, from 0 to 7."""
    return min(log_scale(count + 4) // 2 - 2, 7)


@inline
def _region(zone: int) -> int:
    """0 far from a beat or before its QRS, 1 in the QRS, 2 after it."""
    return (zone > 6) + (zone > 16)


@inline
def _cell_contexts(
    layout: Layout, model: ContextModel, usage: Ints, cell: int, near: int, busy: int, count: int
) -> Rows:
    """The weights of the bit that says whether a cell is used."""
    kind = layout.cell_classes[cell]
    centre = np.uint64(layout.cell_centres[cell])
    muted = np.uint64(model.muted)
    zone = 0  # A cosine lies in no one place.
    age = 0
    if kind >= SCALING_CLASS:
        zone = model.zones[muted, centre]
        age = model.ages[muted, centre]
    return (
        CELL_ZONE + kind * ZONES + zone,
        CELL_AGE + kind * 15 + 3 * age + _region(zone),
        CELL_EDGE + kind * 5 + layout.cell_edges[cell],
        CELL_USAGE + (2 * kind + model.muted) * 10 + bit_length(usage[cell] >> 3),
        CELL_NEAR + kind * 12 + near,
        CELL_BUSY + 8 * busy + _crowd(count),
        CELL_COUNT + kind * 12 + min(count, 11),
    )


@inline
def _nearness(layout: Layout, model: ContextModel, cell: int, after_used: bool) -> int:
    """From 0 to 11: whether atoms lie here already, in the cell before, and here in the lead before."""
    middle = np.uint64((layout.cell_bins[cell, 0] + layout.cell_bins[cell, 1]) >> 1)
    return min(model.near[0, middle], 2) + 3 * after_used + 6 * (model.near[1, middle] > 0)


@inline
def _member_rows(layout: Layout, model: ContextModel, cell: int, found: bool) -> Rows:
    """The rows of the bit that says whether an atom is a member. Its phase is the column."""
    kind = layout.cell_classes[cell]
    zone = model.zones[model.muted, layout.cell_centres[cell]]
    if found:
        group = int(kind > SCALING_CLASS + 2)
    else:
        group = 2 + max(kind - SCALING_CLASS - 1, 0)
    return MEMBER + 8 * kind + 4 * found, MEMBER_ZONE + 4 * (ZONES * group + zone)


@inline
def _size_rows(
    layout: Layout, model: ContextModel, lead: int, cell: int, usual_size: int, count: int, step_index: int
) -> Rows:
    """The rows of an atom's size."""
    kind = layout.cell_classes[cell]
    centre = layout.cell_centres[cell]
    age = 0
    part = 0  # 1 in a QRS, and 2 in one whose template is new, where sizes are largest
    if kind >= SCALING_CLASS:
        age = model.ages[model.muted, centre]
        if _region(model.zones[model.muted, centre]) == IN_QRS:
            part = 1 + (age == 1)
    coarser = step_index - FIRST_STEP_INDEX - rounded(model.leads[lead, USUAL_STEP], 4)
    return (
        SIZE_CLASS + (3 * kind + part) * NUMBER,
        SIZE_LAST + min(log_scale(usual_size) // 2 - 4, 11) * NUMBER,
        SIZE_AGE + (5 * _busy(model, lead) + age) * NUMBER,
        SIZE_COUNT + _crowd(count) * NUMBER,
        SIZE_STEP + min(max(coarser + 4, 0), 8) * NUMBER,
    )


@inline
def _likely_count(model: ContextModel, lead: int) -> int:
    """Stands in for the number of atoms before one that is being priced: two thirds of the usual."""
    return model.leads[lead, BUSY] // 24


@routine
def price_atoms(layout: Layout, model: ContextModel, lead: int, prices: Singles) -> float:
    """Set `prices` to about how many more bits it takes to name each atom than not to.

    Returns the bits for naming none. Odds divided by ONE are the bits by which a 0 is dearer than a 1.
    """
    weights = model.weights
    usage = model.usage[lead]
    busy = _busy(model, lead)
    count = _likely_count(model, lead)
    overhead = 0.0
    for cell in range(len(usage)):
        near = _nearness(layout, model, cell, False)
        odds = odds_of(weights, _cell_contexts(layout, model, usage, cell, near, busy, count), 0)
        overhead += bits_for(odds, False)
        bits = 1 - max(odds / ONE, -12.0)  # with one for the sign
        rows = _member_rows(layout, model, cell, False)
        last = layout.cell_starts[cell + 1] - 1
        for atom in range(layout.cell_starts[cell], last):
            odds = odds_of(weights, rows, layout.phases[np.uint64(atom)])
            bits += bits_for(odds, False)
            prices[np.uint64(atom)] = bits - odds / ONE
        prices[last] = bits
    return overhead


@inline
def size_bits(layout: Layout, model: ContextModel, lead: int, cell: int, size: int, step_index: int) -> float:
    """About what an atom's size would cost."""
    rows = _size_rows(layout, model, lead, cell, FIRST_USUAL_SIZE, _likely_count(model, lead), step_index)
    return number_bits(model.weights, rows, size - 1)


@inline
def step_bits(model: ContextModel, lead: int, step_index: int) -> float:
    """What a step would cost, with the sign of any change."""
    change = abs(step_index - last_step_index(model, lead))
    return number_bits(model.weights, _step_rows(model, lead), change) + (change > 0)
