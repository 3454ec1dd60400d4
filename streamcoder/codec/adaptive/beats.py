"""The syntax of beats: which template each uses, and where it lies."""

from streamcoder.arrays import Ints
from streamcoder.codec.adaptive.layout import QUARTERS, Layout
from streamcoder.codec.adaptive.model import (
    AGE,
    BLANK,
    MATCHED,
    POSITION,
    SOURCE,
    TEMPLATE,
    TEMPLATES,
    ContextModel,
)
from streamcoder.codec.rangecoder import (
    NUMBER,
    Coder,
    code_flag,
    code_number,
    code_signed,
    log_scale,
    number_bits,
)
from streamcoder.codec.table import clamp, rounded
from streamcoder.codec.weights import offset
from streamcoder.kernels import Struct, bit_length, inline, routine

FORM, RANK, FORK, GRAIN, KIND, SPREAD = (
    offset(f"beat_{name}") for name in ["form", "rank", "fork", "grain", "kind", "spread"]
)

MAX_GRAIN = 8  # beat positions are multiples of 2**grain quarter samples
RR_TAP_BITS = 12  # fractional bits of the taps that predict a miss of the usual interval

# The forms of a beat. A tentative one, whose QRS is NEAR the segment's end or FAR beyond it, ends the
# list, is predicted in this segment only, and tells the next where to expect it.
NO_BEAT, NEAR, FAR, FIRM = range(4)


class BeatSymbol(Struct):
    """A beat as it is sent."""

    form: int = NO_BEAT
    rank: int = 0  # its template's place in the order of use, or the number known for a blank one
    fork: bool = False  # it begins a new template, as a copy of that one
    shift: int = 0  # in grains from the expected position


@routine
def code_grain(coder: Coder, model: ContextModel, grain: int) -> bool:
    """Begin a segment, in which a grain is 2**grain quarter samples. False if that is out of range."""
    model.grain += code_signed(coder, model.weights, (GRAIN, GRAIN + NUMBER), grain - model.grain)
    return 0 <= model.grain <= MAX_GRAIN


@routine
def code_beat(coder: Coder, layout: Layout, model: ContextModel, length: int, beat: BeatSymbol) -> bool:
    """Code a beat or the end of the list, and enter it in the model. False if it breaks a limit."""
    weights = model.weights
    beat.form = _code_form(coder, layout, model, length, beat.form)
    if beat.form == NO_BEAT:
        model.hinted = NO_BEAT
        return True
    beat.rank = code_number(coder, weights, _rank_rows(model, beat.form), beat.rank)
    if beat.rank > model.known or (beat.rank == model.known and beat.form != FIRM):
        return False
    may_fork = beat.rank < model.known and beat.form == FIRM
    beat.fork = may_fork and code_flag(coder, weights, FORK + min(beat.rank, 2), beat.fork != 0)
    predicted = _predicted_shift(layout, model, beat)
    beat.shift = predicted + code_signed(
        coder, weights, _shift_rows(layout, model, beat), beat.shift - predicted
    )
    position = expected_position(layout, model, beat) + (beat.shift << grain_of(layout, model, beat.form))
    if not earliest_position(layout, model) <= position < (length + layout.before) * QUARTERS:
        return False
    _enter(layout, model, beat, position)
    return True


@routine
def beat_bits(layout: Layout, model: ContextModel, beat: BeatSymbol) -> float:
    """What a beat's rank and shift would cost."""
    miss = abs(beat.shift - _predicted_shift(layout, model, beat))
    bits = number_bits(model.weights, _rank_rows(model, beat.form), beat.rank)
    return bits + number_bits(model.weights, _shift_rows(layout, model, beat), miss) + (miss != 0)


@inline
def _predicted_shift(layout: Layout, model: ContextModel, beat: BeatSymbol) -> int:
    """The shift that the last intervals foretell, by their respiratory sinus arrhythmia."""
    if model.version == 1 or model.hinted:
        return 0
    return rounded(model.predicted_miss, RR_TAP_BITS + grain_of(layout, model, beat.form))


@inline
def earliest_position(layout: Layout, model: ContextModel) -> int:
    return max(model.last + layout.closest * QUARTERS, -layout.closest * QUARTERS)


@inline
def grain_of(layout: Layout, model: ContextModel, form: int) -> int:
    return max(model.grain, bit_length(layout.margin)) if form == FAR else model.grain


@routine
def expected_position(layout: Layout, model: ContextModel, beat: BeatSymbol) -> int:
    if model.hinted:
        return model.hint
    delay = model.delays[model.template, model.order[beat.rank]] if beat.rank < model.known else 0
    return max(model.last + model.interval + delay, -layout.margin * QUARTERS)


@inline
def _code_form(coder: Coder, layout: Layout, model: ContextModel, length: int, form: int) -> int:
    weights = model.weights
    expected = model.hint if model.hinted else model.last + model.interval
    room = (length - layout.margin) * QUARTERS - expected
    due = min(max(room // (layout.margin * 2 * QUARTERS) + 7, 0), 11)
    overdue = model.last + 2 * model.interval < 0
    if code_flag(coder, weights, FORM + (12 if overdue else 24 if model.hinted else 0) + due, form == FIRM):
        return FIRM
    if not code_flag(coder, weights, FORM + 36 + (0 if overdue else due), form != NO_BEAT):
        return NO_BEAT
    return NEAR if code_flag(coder, weights, FORM + 48 + due, form == NEAR) else FAR


@inline
def _rank_rows(model: ContextModel, form: int) -> tuple[int, int]:
    return RANK + min(model.rank, 3) * NUMBER, RANK + (3 + form) * NUMBER


@inline
def _shift_rows(layout: Layout, model: ContextModel, beat: BeatSymbol) -> tuple[int, int]:
    if beat.form != FIRM:
        kind = 4 + beat.form
    elif model.hinted:
        kind = 2 + model.hinted
    else:
        kind = 2 if beat.rank == model.known or beat.fork else int(beat.rank > 0)
    spread = 0 if kind == 3 else min(log_scale(model.spread >> grain_of(layout, model, beat.form)) // 2, 13)
    return KIND + kind * NUMBER, SPREAD + spread * NUMBER


@inline
def _enter(layout: Layout, model: ContextModel, beat: BeatSymbol, position: int) -> None:
    entry = model.beats[model.listed]
    model.listed += 1
    entry[POSITION], entry[SOURCE] = position, MATCHED
    if beat.form != FIRM:
        entry[TEMPLATE] = model.order[beat.rank]
        entry[AGE] = model.uses[entry[TEMPLATE]]
        model.hint, model.hinted = position, beat.form
        return
    rank = beat.rank
    if beat.fork or rank == model.known:
        entry[SOURCE] = model.order[rank] if beat.fork else BLANK
        model.known = min(model.known + 1, TEMPLATES)
        rank = model.known - 1
        _forget(model, model.order[rank])
    template = entry[TEMPLATE] = _move_to_front(model.order, rank)
    entry[AGE] = model.uses[template]
    model.uses[template] += 1
    _learn_rhythm(layout, model, template, position)
    model.last, model.template, model.rank, model.hinted = position, template, beat.rank, NO_BEAT


@inline
def _forget(model: ContextModel, template: int) -> None:
    model.uses[template] = 0
    for other in range(TEMPLATES):
        model.delays[template, other] = model.delays[other, template] = 0


@inline
def _move_to_front(order: Ints, rank: int) -> int:
    template = order[rank]
    for place in range(rank, 0, -1):
        order[place] = order[place - 1]
    order[0] = template
    return template


@inline
def _learn_rhythm(layout: Layout, model: ContextModel, template: int, position: int) -> None:
    longest = 3 * (layout.before + layout.after) * QUARTERS
    if position - model.last > longest:
        return
    miss = position - model.last - model.interval - model.delays[model.template, template]
    # A lone early or late beat should not move what is usual.
    usual_miss = clamp(miss, model.spread // 2 + layout.margin)
    model.spread += (4 * abs(usual_miss) - model.spread) >> 3
    if template == model.template:
        model.interval += 3 * usual_miss >> 2
    else:
        model.interval += usual_miss >> 1
        model.delays[model.template, template] += miss >> 1
    _learn_miss(model, usual_miss, template == model.template)
    model.interval = min(max(model.interval, layout.closest * QUARTERS), longest)


@inline
def _learn_miss(model: ContextModel, miss: int, regular: bool) -> None:
    """Predict the next miss from the last ones, by least mean squares with the error's sign."""
    taps, misses = model.rr_filter[0], model.rr_filter[1]
    pull = regular * (1 if miss << RR_TAP_BITS > model.predicted_miss else -1) * 192
    model.predicted_miss = 0
    for i in range(len(taps) - 1, -1, -1):
        taps[i] = clamp(taps[i] + pull * misses[i] // (model.spread + 4), 1 << RR_TAP_BITS)
        misses[i] = misses[i - 1] if i else miss * regular
        model.predicted_miss += taps[i] * misses[i]


@routine
def map_zones(layout: Layout, model: ContextModel) -> None:
    """Note for each sample of the segment where in which beat it lies."""
    for t in range(layout.length):
        model.zones[0, t] = model.ages[0, t] = 0
    for i in range(model.listed):
        first = model.beats[i, POSITION] // QUARTERS - layout.before
        start = max(own_start(layout, model, i), 0)
        count = max(min(first + len(layout.zones), layout.length) - start, 0)
        zones, ages, source = model.zones[0][start:], model.ages[0][start:], layout.zones[start - first :]
        age = 1 + (model.beats[i, AGE] > 0) + (model.beats[i, AGE] > 3)
        for t in range(count):
            zones[t], ages[t] = source[t], age


@inline
def own_start(layout: Layout, model: ContextModel, i: int) -> int:
    """The sample at which beat i takes over from the one before: a third of their interval ahead of it."""
    peak = model.beats[i, POSITION] // QUARTERS
    interval = peak - model.beats[i - 1, POSITION] // QUARTERS if i else 3 * layout.before
    return peak - min(layout.before, interval // 3)


@routine
def advance(layout: Layout, model: ContextModel, length: int) -> int:
    """End a segment: count positions from the next one. Returns how many old beats were dropped."""
    beats = model.beats
    model.listed -= model.hinted != NO_BEAT
    model.last -= length * QUARTERS
    model.hint -= length * QUARTERS
    dropped = 0
    for i in range(model.listed):
        beats[i, POSITION] -= length * QUARTERS
        dropped += beats[i, POSITION] < -(layout.before + 2 * layout.after) * QUARTERS
    model.listed -= dropped
    for i in range(model.listed):
        for column in range(beats.shape[1]):
            beats[i, column] = beats[i + dropped, column]
    return dropped
