"""The encoder's choice of beats: which template predicts each best, and when to begin a new one.

filtering.py finds the peaks that may be a QRS. Around each, every known template is slid along the
high-passed signal. A way to send the beat costs the change in energy that its template makes, which is
negative if it helps, plus the price of its bits. The cheapest way wins.

If the best template fits badly, the beat begins a new one: a copy of it if they are similar, or else a blank
one. A small beat that fits nothing is not sent. Last, the end of the segment is searched for the start of a
beat whose QRS has not all arrived, which is sent as tentative.

Energies are in the units of filtering.py, in which a segment may leave about `layout.length` in each lead.
"""

import math

from streamcoder.codec.adaptive import beats, filtering
from streamcoder.codec.adaptive.beats import FAR, FIRM, MAX_GRAIN, NEAR, NO_BEAT, BeatSymbol
from streamcoder.codec.adaptive.filtering import Highpassed, energy_change
from streamcoder.codec.adaptive.layout import QUARTERS, Layout
from streamcoder.codec.adaptive.model import ContextModel
from streamcoder.codec.adaptive.templates import Memory, start_template
from streamcoder.codec.rangecoder import Coder
from streamcoder.kernels import Struct, inline, routine

BIT_PRICE = 0.015  # the share of a segment's allowed energy that one bit is worth

# Shares of a beat's energy that its template must take away.
USEFUL = 0.3  # to be used
SIMILAR = 0.5  # to be copied into a new template
GOOD = 0.7  # to count toward what is usual

# Multiples of the energy that a good match usually leaves.
CLOSE = 0.8  # Below this, no further template is likely to earn its higher rank.
UNUSUAL = 1.8  # Above this, the beat begins a new template.

SMALLEST_UNMATCHED = 0.3  # of a segment's allowed energy: a smaller beat that fits nothing is not sent
TENTATIVE_RANKS = 3  # the most recent templates, which alone are tried on an unfinished beat
GRAIN_DRIFT = 0.8  # A change of grain costs bits, so it waits until the best one is this far away.
PARABOLA_REACH = 1.5  # samples from the best place, within which a parabola gives the change in energy


class Match(BeatSymbol):
    """The best way found so far to send a beat."""

    peak: int = 0  # the sample nearest to its position
    change: float = 0  # in energy
    curvature: float = 0  # of that change about the best position
    cost: float = 0  # the change plus the price of the bits


class Matcher(Struct):
    """The search for one beat, and what the beats so far have been like."""

    highpassed: Highpassed
    best: Match
    trial: BeatSymbol
    start: int = 0  # of the samples being compared, from the segment's start
    end: int = 0
    misfit: float = 0  # the usual power that a good match leaves
    grain: float = 0  # the usual best one


def make_matcher(layout: Layout, leads: int) -> Matcher:
    return Matcher(filtering.make_highpassed(layout, leads), Match(), BeatSymbol())


@routine
def write_beats(
    coder: Coder,
    layout: Layout,
    model: ContextModel,
    memory: Memory,
    matcher: Matcher,
    length: int,
    wanted: bool,
) -> None:
    """Code and enter the beats of the segment, or none if they are not `wanted`."""
    grain = model.grain
    ideal = min(max(matcher.grain, 0.0), MAX_GRAIN)
    if abs(ideal - grain) > GRAIN_DRIFT:
        grain = int(ideal + 0.5)
    beats.code_grain(coder, model, grain)

    peaks = matcher.highpassed.peaks
    best = matcher.best
    count = 0
    if wanted:
        count = filtering.find_peaks(layout, matcher.highpassed, length)
    for i in range(count):
        peak = peaks[i]
        too_late = peak >= length - layout.margin
        too_early = peak * QUARTERS < beats.earliest_position(layout, model)
        if too_late or too_early:
            continue
        # A beat reaches from a third of the RR interval before it to a third before the next.
        takeover = (model.last // QUARTERS + 2 * peak) // 3
        oldest = -min(layout.before, memory.clock)
        matcher.start = max(peak - layout.before, takeover, oldest)
        matcher.end = min(length, peak + 4 * layout.after // 5)
        if i + 1 < count:
            matcher.end = min(matcher.end, (peak + 2 * peaks[i + 1]) // 3)
        _choose_firm(layout, model, memory, matcher, peak)
        if best.form == FIRM:
            if best.rank < model.known:  # Later beats are matched to what this one leaves.
                filtering.subtract(layout, matcher.highpassed, model.order[best.rank], best.peak, length)
            _send(coder, layout, model, matcher, length)
            start_template(model, memory)

    # The list ends with a tentative beat, or with none.
    best.form = NO_BEAT
    if wanted:
        _choose_tentative(layout, model, memory, matcher, length)
    _send(coder, layout, model, matcher, length)


@inline
def _send(coder: Coder, layout: Layout, model: ContextModel, matcher: Matcher, length: int) -> None:
    """Code the best match. It is copied, so that `code_beat` is compiled for one type of beat only."""
    best = matcher.best
    beat = matcher.trial
    beat.form = best.form
    beat.rank = best.rank
    beat.fork = best.fork
    beat.shift = best.shift
    beats.code_beat(coder, layout, model, length, beat)


@routine
def _choose_firm(layout: Layout, model: ContextModel, memory: Memory, matcher: Matcher, peak: int) -> None:
    """Match the beat at `peak`, begin a new template with it, or let it go."""
    best = matcher.best
    best.form = NO_BEAT
    best.cost = 0.0
    best.change = 0.0
    reach = 3 * layout.calm
    samples = matcher.end - matcher.start
    energy = filtering.energy_between(matcher.highpassed, matcher.start, matcher.end) + 1e-9
    usual = matcher.misfit * samples
    for rank in range(model.known):
        filtering.filter_template(layout, memory, matcher.highpassed, model.order[rank])
        _consider(layout, model, matcher, FIRM, rank, peak - reach, peak + reach, max(reach // 3, 1))
        if rank and energy + best.change < CLOSE * usual:
            break

    left = max(energy + best.change, 0.0)
    explained = -best.change / energy
    if explained > GOOD:
        _learn_from_good_match(layout, matcher, left / max(samples, 1))
    elif explained < USEFUL:
        best.form = NO_BEAT

    if best.form == NO_BEAT:
        needs_template = left > layout.length * SMALLEST_UNMATCHED
    else:
        leads = len(matcher.highpassed.scales)
        fits_badly = left > (UNUSUAL * matcher.misfit + 0.3 * leads) * samples
        is_established = model.uses[model.order[best.rank]] > 1
        is_worth_it = left > layout.length
        needs_template = fits_badly and is_established and is_worth_it
    if needs_template:
        if explained > SIMILAR:
            best.fork = True
        else:
            _choose_blank(layout, model, matcher, peak)


@inline
def _learn_from_good_match(layout: Layout, matcher: Matcher, misfit: float) -> None:
    """Move the usual misfit and grain toward those of the best match, which leaves the power `misfit`."""
    if matcher.misfit:
        capped = min(misfit, 2 * matcher.misfit)  # One odd beat must not move what is usual.
        matcher.misfit += (capped - matcher.misfit) / 10
    else:
        matcher.misfit = misfit
    # The best grain balances the error of a position against the bits that refine it.
    grain = math.log2(4 * QUARTERS * math.sqrt(BIT_PRICE * layout.length / matcher.best.curvature))
    matcher.grain += (grain - matcher.grain) / 8


@inline
def _choose_blank(layout: Layout, model: ContextModel, matcher: Matcher, peak: int) -> None:
    """Begin a blank template at the first position from `peak` on that can be sent, if that is near."""
    best = matcher.best
    best.rank = model.known
    best.fork = False
    matcher.trial.rank = model.known
    expected = beats.expected_position(layout, model, matcher.trial)
    best.shift = -((expected - peak * QUARTERS) >> model.grain)
    if expected + (best.shift << model.grain) < (peak + layout.before) * QUARTERS:
        best.form = FIRM
    else:
        best.form = NO_BEAT


@routine
def _choose_tentative(
    layout: Layout, model: ContextModel, memory: Memory, matcher: Matcher, length: int
) -> None:
    """Look for the start of a beat whose QRS is not yet all here."""
    matcher.best.cost = -BIT_PRICE * layout.length  # It must save at least one bit more than it costs.
    matcher.start = max(length - layout.before, -memory.clock, -layout.before)
    matcher.end = length
    if filtering.energy_between(matcher.highpassed, matcher.start, length) < 4 * BIT_PRICE * layout.length:
        return
    near = length - layout.margin - layout.calm
    far = length + 3 * layout.margin // 2
    for rank in range(min(model.known, TENTATIVE_RANKS)):
        filtering.filter_template(layout, memory, matcher.highpassed, model.order[rank])
        _consider(layout, model, matcher, NEAR, rank, near, far, max(layout.calm // 2, 1))
        _consider(layout, model, matcher, FAR, rank, far, length + layout.before - 1, layout.margin)


@inline
def _change_at(layout: Layout, matcher: Matcher, template: int, peak: int) -> float:
    return energy_change(layout, matcher.highpassed, template, peak, matcher.start, matcher.end)


@inline
def _best_place(
    layout: Layout, matcher: Matcher, template: int, low: int, high: int, stride: int
) -> tuple[int, float, float, float]:
    """Find the sample from `low` to `high` at which a template helps most.

    Returns it, and the change in energy one sample earlier, there, and one sample later.
    """
    # Search in strides, and then walk downhill sample by sample.
    peak = low
    least = math.inf
    for place in range(low, high + 1, stride):
        change = _change_at(layout, matcher, template, place)
        if change < least:
            peak = place
            least = change
    left = _change_at(layout, matcher, template, peak - 1)
    right = _change_at(layout, matcher, template, peak + 1)
    while left < least and peak > low:
        peak -= 1
        right = least
        least = left
        left = _change_at(layout, matcher, template, peak - 1)
    while right < least and peak < high:
        peak += 1
        left = least
        least = right
        right = _change_at(layout, matcher, template, peak + 1)
    return peak, left, least, right


@routine
def _consider(
    layout: Layout,
    model: ContextModel,
    matcher: Matcher,
    form: int,
    rank: int,
    low: int,
    high: int,
    stride: int,
) -> None:
    """Try a template with its beat from sample `low` to `high`, and keep it as the best if it costs least."""
    template = model.order[rank]
    best = matcher.best
    peak, left, least, right = _best_place(layout, matcher, template, low, high, stride)

    # A parabola through the three gives the change between samples.
    slope = (right - left) / 2
    curvature = max((left + right) / 2 - least, 1e-9)
    could_win = least - abs(slope) / 2 < best.cost
    if not could_win:
        return
    exact = peak + min(max(-slope / (2 * curvature), -0.5), 0.5)

    beat = matcher.trial
    beat.form = form
    beat.rank = rank
    beat.fork = False
    expected = beats.expected_position(layout, model, beat)
    grain = beats.grain_of(layout, model, form)
    price = BIT_PRICE * layout.length
    # Of the positions that can be sent, try two around the best, one nearer the expected, and that itself.
    below = math.floor((exact * QUARTERS - expected) / (1 << grain))
    nearer = below - 1
    if below < -1:
        nearer = below + 2
    for shift in (below, below + 1, nearer, 0):
        beat.shift = shift
        position = expected + (shift << grain)
        if not beats.earliest_position(layout, model) <= position < (matcher.end + layout.before) * QUARTERS:
            continue
        away = position / QUARTERS - peak
        nearest = (position + QUARTERS // 2) // QUARTERS
        if abs(away) > PARABOLA_REACH:
            change = _change_at(layout, matcher, template, nearest)
        else:
            change = least + (slope + curvature * away) * away
        cost = change + price * beats.beat_bits(layout, model, beat)
        if cost < best.cost:
            best.form = form
            best.rank = rank
            best.fork = False
            best.shift = shift
            best.peak = nearest
            best.cost = cost
            best.change = change
            best.curvature = curvature
