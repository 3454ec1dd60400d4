"""The encoder's choice of beats: which template predicts each best, and when to begin a new one."""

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
# Shares of a beat's energy that its template takes away: enough to use it, to copy it, to trust it.
USEFUL, SIMILAR, GOOD = 0.3, 0.5, 0.7
UNUSUAL = 1.8  # a match that leaves this many times the usual power begins a new template
TENTATIVE_RANKS = 3  # the most recent templates, which alone are tried on an unfinished beat


class Match(BeatSymbol):
    """The best way found so far to send a beat."""

    peak: int = 0
    change: float = 0  # in energy
    curvature: float = 0  # of that change about the best position
    cost: float = 0  # the change plus the price of the bits


class Matcher(Struct):
    highpassed: Highpassed
    best: Match
    trial: BeatSymbol
    start: int = 0  # of the samples being compared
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
    ideal = min(max(matcher.grain, 0.0), MAX_GRAIN)
    drifted = abs(ideal - model.grain) > 0.8  # hysteresis, since a change costs bits
    beats.code_grain(coder, model, int(ideal + 0.5) if drifted else model.grain)
    peaks, best = matcher.highpassed.peaks, matcher.best
    count = filtering.find_peaks(layout, matcher.highpassed, length) if wanted else 0
    for i in range(count):
        peak = peaks[i]
        if peak >= length - layout.margin or peak * QUARTERS < beats.earliest_position(layout, model):
            continue
        # A beat reaches from a third of the RR interval before it to a third before the next.
        takeover, oldest = (model.last // QUARTERS + 2 * peak) // 3, -min(layout.before, memory.clock)
        matcher.start = max(peak - layout.before, takeover, oldest)
        matcher.end = min(length, peak + 4 * layout.after // 5)
        if i + 1 < count:
            matcher.end = min(matcher.end, (peak + 2 * peaks[i + 1]) // 3)
        _choose_firm(layout, model, memory, matcher, peak)
        if best.form == FIRM:
            if best.rank < model.known:
                filtering.subtract(layout, matcher.highpassed, model.order[best.rank], best.peak, length)
            _send(coder, layout, model, matcher, length)
            start_template(model, memory)
    best.form = NO_BEAT
    if wanted:
        _choose_tentative(layout, model, memory, matcher, length)
    _send(coder, layout, model, matcher, length)


@inline
def _send(coder: Coder, layout: Layout, model: ContextModel, matcher: Matcher, length: int) -> None:
    best, beat = matcher.best, matcher.trial
    beat.form, beat.rank, beat.fork, beat.shift = best.form, best.rank, best.fork, best.shift
    beats.code_beat(coder, layout, model, length, beat)


@routine
def _choose_firm(layout: Layout, model: ContextModel, memory: Memory, matcher: Matcher, peak: int) -> None:
    """Match the beat at `peak`, begin a new template with it, or let it go."""
    best, reach = matcher.best, 3 * layout.calm
    best.form, best.cost, best.change = NO_BEAT, 0.0, 0.0
    energy = filtering.energy_between(matcher.highpassed, matcher.start, matcher.end) + 1e-9
    usual = matcher.misfit * (matcher.end - matcher.start)
    for rank in range(model.known):
        filtering.filter_template(layout, memory, matcher.highpassed, model.order[rank])
        _consider(layout, model, matcher, FIRM, rank, peak - reach, peak + reach, max(reach // 3, 1))
        if rank and energy + best.change < 0.8 * usual:  # no other is likely to earn its higher rank
            break
    left, explained = max(energy + best.change, 0.0), -best.change / energy
    if explained > GOOD:
        misfit = left / max(matcher.end - matcher.start, 1)
        capped = min(misfit, 2 * matcher.misfit)  # one odd beat must not move what is usual
        matcher.misfit += (capped - matcher.misfit) / 10 if matcher.misfit else misfit
        # The best grain balances the error of a position against the bits that refine it.
        grain = math.log2(4 * QUARTERS * math.sqrt(BIT_PRICE * layout.length / best.curvature))
        matcher.grain += (grain - matcher.grain) / 8
    elif explained < USEFUL:
        best.form = NO_BEAT
    usual = (UNUSUAL * matcher.misfit + 0.3 * len(matcher.highpassed.scales)) * (matcher.end - matcher.start)
    ill_fitting = best.form == NO_BEAT or (left > usual and model.uses[model.order[best.rank]] > 1)
    if ill_fitting and left > layout.length * (0.3 if best.form == NO_BEAT else 1):
        if explained > SIMILAR:
            best.fork = True
        else:
            _choose_blank(layout, model, matcher, peak)


@inline
def _choose_blank(layout: Layout, model: ContextModel, matcher: Matcher, peak: int) -> None:
    best = matcher.best
    best.rank = matcher.trial.rank = model.known
    expected = beats.expected_position(layout, model, matcher.trial)
    best.fork, best.shift = False, -((expected - peak * QUARTERS) >> model.grain)
    in_range = expected + (best.shift << model.grain) < (peak + layout.before) * QUARTERS
    best.form = FIRM if in_range else NO_BEAT


@routine
def _choose_tentative(
    layout: Layout, model: ContextModel, memory: Memory, matcher: Matcher, length: int
) -> None:
    """Look for the start of a beat whose QRS is not yet all here."""
    matcher.best.cost = -BIT_PRICE * layout.length
    matcher.start, matcher.end = max(length - layout.before, -memory.clock, -layout.before), length
    if filtering.energy_between(matcher.highpassed, matcher.start, length) < 4 * BIT_PRICE * layout.length:
        return
    near, far = length - layout.margin - layout.calm, length + 3 * layout.margin // 2
    for rank in range(min(model.known, TENTATIVE_RANKS)):
        filtering.filter_template(layout, memory, matcher.highpassed, model.order[rank])
        _consider(layout, model, matcher, NEAR, rank, near, far, max(layout.calm // 2, 1))
        _consider(layout, model, matcher, FAR, rank, far, length + layout.before - 1, layout.margin)


@inline
def _change_at(layout: Layout, matcher: Matcher, template: int, peak: int) -> float:
    return energy_change(layout, matcher.highpassed, template, peak, matcher.start, matcher.end)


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
    """Try a template with its beat from `low` to `high`, and keep it as the best if it costs least."""
    template, best, beat = model.order[rank], matcher.best, matcher.trial
    # Search in strides, and then walk downhill sample by sample.
    peak, least = low, math.inf
    for place in range(low, high + 1, stride):
        change = _change_at(layout, matcher, template, place)
        if change < least:
            peak, least = place, change
    left, right = (
        _change_at(layout, matcher, template, peak - 1),
        _change_at(layout, matcher, template, peak + 1),
    )
    while left < least and peak > low:
        peak, left, least, right = peak - 1, _change_at(layout, matcher, template, peak - 2), left, least
    while right < least and peak < high:
        peak, left, least, right = peak + 1, least, right, _change_at(layout, matcher, template, peak + 2)
    # A parabola through the three gives the change between samples.
    slope, curvature = (right - left) / 2, max((left + right) / 2 - least, 1e-9)
    if not least - abs(slope) / 2 < best.cost:
        return
    exact = peak + min(max(-slope / (2 * curvature), -0.5), 0.5)
    beat.form, beat.rank, beat.fork = form, rank, False
    expected, grain = beats.expected_position(layout, model, beat), beats.grain_of(layout, model, form)
    below = math.floor((exact * QUARTERS - expected) / (1 << grain))
    price = BIT_PRICE * layout.length
    # Of the positions that can be sent: the two around the best, one nearer the expected, and that itself.
    for shift in (below, below + 1, below + 2 if below < -1 else below - 1, 0):
        beat.shift, position = shift, expected + (shift << grain)
        if not beats.earliest_position(layout, model) <= position < (matcher.end + layout.before) * QUARTERS:
            continue
        away, nearest = position / QUARTERS - peak, (position + QUARTERS // 2) // QUARTERS
        change = (
            _change_at(layout, matcher, template, nearest)
            if abs(away) > 1.5
            else least + (slope + curvature * away) * away
        )
        cost = change + price * beats.beat_bits(layout, model, beat)
        if cost < best.cost:
            best.form, best.rank, best.fork, best.shift = form, rank, False, shift
            best.peak, best.cost, best.change, best.curvature = nearest, cost, change, curvature
