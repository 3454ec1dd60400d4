"""The syntax of beats: which template each uses, and where it lies. See docs/format.md, 7.3, 7.4 and 9.3.

A segment begins with its *grain*, the fineness of its beats' positions. Then each beat has:

    a form     firm, or one of the three ways in which the list ends
    a rank     its template's place in the order of last use. One past the last begins a blank template
    a fork     whether it begins a new template as a copy of that one
    a shift    its distance from the expected position, in grains

A beat is expected one usual RR interval after the last, plus the delay that was learned for this pair of
templates, such as a premature beat after a normal one. Each firm beat teaches the model all of those.

Positions are in quarter samples from the start of the segment being coded.
"""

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

# Where the tables of weights begin.
RANK = offset("beat_rank")
FORK = offset("beat_fork")
GRAIN = offset("beat_grain")
KIND = offset("beat_kind")
SPREAD = offset("beat_spread")

# The rows of the table of forms. Each has a column for how clearly a beat is due within the segment.
DUE_LEVELS = 12
IS_FIRM = offset("beat_form")
IS_FIRM_OVERDUE = IS_FIRM + DUE_LEVELS
IS_FIRM_HINTED = IS_FIRM + 2 * DUE_LEVELS
IS_TENTATIVE = IS_FIRM + 3 * DUE_LEVELS
IS_NEAR = IS_FIRM + 4 * DUE_LEVELS

MAX_GRAIN = 8  # Beat positions are multiples of 2**grain quarter samples.
RR_TAP_BITS = 12  # fractional bits of the taps that predict a miss of the usual interval
RR_PULL = 192  # how fast those taps learn

# The forms of a beat. A tentative one, whose QRS is NEAR the segment's end or FAR beyond it, ends the
# list, is predicted in this segment only, and tells the next where to expect it.
NO_BEAT, NEAR, FAR, FIRM = range(4)


class BeatSymbol(Struct):
    """A beat as it is sent."""

    form: int = NO_BEAT
    rank: int = 0  # its template's place in the order of use, or the number known for a blank one
    fork: bool = False  # It begins a new template, as a copy of that one.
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

    # Only a firm beat may begin a template.
    beat.rank = code_number(coder, weights, _rank_rows(model, beat.form), beat.rank)
    is_firm = beat.form == FIRM
    is_blank = beat.rank == model.known
    if beat.rank > model.known or (is_blank and not is_firm):
        return False
    if is_firm and not is_blank:
        beat.fork = code_flag(coder, weights, FORK + min(beat.rank, 2), beat.fork != 0)
    else:
        beat.fork = False

    predicted = _predicted_shift(layout, model, beat)
    miss = code_signed(coder, weights, _shift_rows(layout, model, beat), beat.shift - predicted)
    beat.shift = predicted + miss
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
    bits += number_bits(model.weights, _shift_rows(layout, model, beat), miss)
    if miss:  # It has a sign.
        bits += 1
    return bits


@inline
def _predicted_shift(layout: Layout, model: ContextModel, beat: BeatSymbol) -> int:
    """The shift that the last intervals foretell, by their respiratory sinus arrhythmia."""
    if model.version == 1 or model.hinted:
        return 0
    return rounded(model.predicted_miss, RR_TAP_BITS + grain_of(layout, model, beat.form))


@inline
def earliest_position(layout: Layout, model: ContextModel) -> int:
    """A beat may lie neither too close to the last one, nor far before its segment."""
    return max(model.last + layout.closest * QUARTERS, -layout.closest * QUARTERS)


@inline
def grain_of(layout: Layout, model: ContextModel, form: int) -> int:
    """The grain of a beat's shift. A far one shows only its slow P wave, so it is placed coarsely."""
    if form == FAR:
        return max(model.grain, bit_length(layout.margin))
    return model.grain


@routine
def expected_position(layout: Layout, model: ContextModel, beat: BeatSymbol) -> int:
    """Where a beat of this rank would lie with a shift of 0."""
    if model.hinted:
        return model.hint
    delay = 0
    if beat.rank < model.known:
        delay = model.delays[model.template, model.order[beat.rank]]
    return max(model.last + model.interval + delay, -layout.margin * QUARTERS)


@inline
def _code_form(coder: Coder, layout: Layout, model: ContextModel, length: int, form: int) -> int:
    """Code a form as up to three questions: is the beat firm, is there one at all, and is it near."""
    weights = model.weights
    if model.hinted:
        expected = model.hint
        firm_row = IS_FIRM_HINTED
    else:
        expected = model.last + model.interval
        firm_row = IS_FIRM
    room = (length - layout.margin) * QUARTERS - expected
    due = min(max(room // (layout.margin * 2 * QUARTERS) + 7, 0), DUE_LEVELS - 1)
    tentative_context = IS_TENTATIVE + due
    overdue = model.last + 2 * model.interval < 0
    if overdue:
        firm_row = IS_FIRM_OVERDUE
        tentative_context = IS_TENTATIVE

    if code_flag(coder, weights, firm_row + due, form == FIRM):
        return FIRM
    if not code_flag(coder, weights, tentative_context, form != NO_BEAT):
        return NO_BEAT
    if code_flag(coder, weights, IS_NEAR + due, form == NEAR):
        return NEAR
    return FAR


@inline
def _rank_rows(model: ContextModel, form: int) -> tuple[int, int]:
    """A rank's odds follow the last beat's rank, and this beat's form."""
    return RANK + min(model.rank, 3) * NUMBER, RANK + (3 + form) * NUMBER


@inline
def _shift_rows(layout: Layout, model: ContextModel, beat: BeatSymbol) -> tuple[int, int]:
    """A shift's odds follow the kind of beat, and how regular the rhythm has been."""
    if beat.form != FIRM:
        kind = 4 + beat.form
    elif model.hinted:
        kind = 2 + model.hinted
    elif beat.rank == model.known or beat.fork:
        kind = 2
    elif beat.rank > 0:
        kind = 1
    else:
        kind = 0
    # A near tentative beat has told where this one lies, whatever the rhythm.
    spread = 0
    if kind != 2 + NEAR:
        spread = min(log_scale(model.spread >> grain_of(layout, model, beat.form)) // 2, 13)
    return KIND + kind * NUMBER, SPREAD + spread * NUMBER


@inline
def _enter(layout: Layout, model: ContextModel, beat: BeatSymbol, position: int) -> None:
    """List a beat. A firm one also moves its template to the front, and teaches the rhythm."""
    entry = model.beats[model.listed]
    model.listed += 1
    entry[POSITION] = position
    entry[SOURCE] = MATCHED
    if beat.form != FIRM:
        entry[TEMPLATE] = model.order[beat.rank]
        entry[AGE] = model.uses[entry[TEMPLATE]]
        model.hint = position
        model.hinted = beat.form
        return
    rank = beat.rank
    if beat.fork or rank == model.known:
        if beat.fork:
            entry[SOURCE] = model.order[rank]
        else:
            entry[SOURCE] = BLANK
        # Once all templates are in use, the new one takes the place of the least recently used.
        model.known = min(model.known + 1, TEMPLATES)
        rank = model.known - 1
        _forget(model, model.order[rank])
    template = _move_to_front(model.order, rank)
    entry[TEMPLATE] = template
    entry[AGE] = model.uses[template]
    model.uses[template] += 1
    _learn_rhythm(layout, model, template, position)
    model.last = position
    model.template = template
    model.rank = beat.rank
    model.hinted = NO_BEAT


@inline
def _forget(model: ContextModel, template: int) -> None:
    model.uses[template] = 0
    for other in range(TEMPLATES):
        model.delays[template, other] = 0
        model.delays[other, template] = 0


@inline
def _move_to_front(order: Ints, rank: int) -> int:
    """Put the template at `rank` first, and return it."""
    template = order[rank]
    for place in range(rank, 0, -1):
        order[place] = order[place - 1]
    order[0] = template
    return template


@inline
def _learn_rhythm(layout: Layout, model: ContextModel, template: int, position: int) -> None:
    """Move the usual interval, its spread and the delays toward a firm beat, unless it follows a pause."""
    longest = 3 * (layout.before + layout.after) * QUARTERS
    if position - model.last > longest:
        return
    miss = position - model.last - model.interval - model.delays[model.template, template]
    # A lone early or late beat should not move what is usual.
    usual_miss = clamp(miss, model.spread // 2 + layout.margin)
    model.spread += (4 * abs(usual_miss) - model.spread) >> 3
    regular = template == model.template
    if regular:
        model.interval += (3 * usual_miss) >> 2
    else:
        model.interval += usual_miss >> 1
        model.delays[model.template, template] += miss >> 1
    _learn_miss(model, usual_miss, regular)
    model.interval = min(max(model.interval, layout.closest * QUARTERS), longest)


@inline
def _learn_miss(model: ContextModel, miss: int, regular: bool) -> None:
    """Predict the next miss from the last ones, by least mean squares with the error's sign.

    A beat that is not `regular` has another template than the one before, and counts as a miss of 0.
    """
    taps = model.rr_filter[0]
    misses = model.rr_filter[1]
    if not regular:
        miss = 0
        pull = 0
    elif miss << RR_TAP_BITS > model.predicted_miss:
        pull = RR_PULL
    else:
        pull = -RR_PULL
    model.predicted_miss = 0
    for i in range(len(taps) - 1, -1, -1):
        taps[i] = clamp(taps[i] + pull * misses[i] // (model.spread + 4), 1 << RR_TAP_BITS)
        if i:
            misses[i] = misses[i - 1]
        else:
            misses[i] = miss
        model.predicted_miss += taps[i] * misses[i]


@routine
def map_zones(layout: Layout, model: ContextModel) -> None:
    """Note for each sample of the segment where in a beat it lies, and how settled its template is."""
    for t in range(layout.length):
        model.zones[0, t] = 0
        model.ages[0, t] = 0
    for i in range(model.listed):
        template_start = model.beats[i, POSITION] // QUARTERS - layout.before
        start = max(own_start(layout, model, i), 0)
        end = min(template_start + len(layout.zones), layout.length)
        zones = model.zones[0][start:]
        ages = model.ages[0][start:]
        source = layout.zones[start - template_start :]
        age = 1 + (model.beats[i, AGE] > 0) + (model.beats[i, AGE] > 3)
        for t in range(end - start):
            zones[t] = source[t]
            ages[t] = age


@inline
def own_start(layout: Layout, model: ContextModel, i: int) -> int:
    """The sample at which beat i takes over from the one before: a third of their interval ahead of it."""
    peak = model.beats[i, POSITION] // QUARTERS
    if i == 0:
        return peak - layout.before
    interval = peak - model.beats[i - 1, POSITION] // QUARTERS
    return peak - min(layout.before, interval // 3)


@routine
def advance(layout: Layout, model: ContextModel, length: int) -> int:
    """End a segment: count positions from the next one. Returns how many old beats were dropped."""
    beats = model.beats
    if model.hinted != NO_BEAT:  # A tentative beat lasts for one segment.
        model.listed -= 1
    model.last -= length * QUARTERS
    model.hint -= length * QUARTERS
    oldest = -(layout.before + 2 * layout.after) * QUARTERS
    dropped = 0
    for i in range(model.listed):
        beats[i, POSITION] -= length * QUARTERS
        if beats[i, POSITION] < oldest:
            dropped += 1
    model.listed -= dropped
    for i in range(model.listed):
        for column in range(beats.shape[1]):
            beats[i, column] = beats[i + dropped, column]
    return dropped
