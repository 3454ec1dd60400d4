"""The adaptive encoder: each segment's beats, then for each lead the cheapest way within the bound.

For a segment, `write_adaptive` first finds and sends the beats. For each lead it then chooses a prediction,
fits what that leaves with atoms or a residual layer, writes the result, and takes the decoder's step, so that
both sides learn from the same samples.

Templates can cost more than they save, in fibrillation or noise. Two things guard against that. A lead can be
*muted*, and then does without them; now and then it is fitted both ways, to see which is cheaper. And beats
are paid for from a *credit* of bits, which gets what the templates were last measured to save. When the
credit runs out, the encoder *rests*: it sends no beats until a small share of all bits has built the credit
up again.
"""

import numpy as np

from streamcoder.arrays import Counts, Floats, Ints, int_zeros
from streamcoder.block import MISSING
from streamcoder.codec.adaptive import atoms, filtering, forecast, templates
from streamcoder.codec.adaptive.beats import map_zones
from streamcoder.codec.adaptive.choices import MAX_MAINS, Choices, code_choices
from streamcoder.codec.adaptive.contest import Contests, choose_way, fit_as_planned, make_contests
from streamcoder.codec.adaptive.fallback import fit_residual
from streamcoder.codec.adaptive.layout import MAINS_BITS, Layout
from streamcoder.codec.adaptive.matching import Matcher, make_matcher, write_beats
from streamcoder.codec.adaptive.mixing import Mixer, choose_mix, make_mixer, note_decoded
from streamcoder.codec.adaptive.model import MUTED
from streamcoder.codec.adaptive.reading import State
from streamcoder.codec.adaptive.residual import write_residual
from streamcoder.codec.adaptive.selection import Prices, improve_atoms, make_prices
from streamcoder.codec.allowance import set_allowance, set_tolerances
from streamcoder.codec.fitting import Fitter
from streamcoder.codec.predictor import RESIDUAL, correct
from streamcoder.codec.rangecoder import Coder, bits_written, finish_writing, start_writing
from streamcoder.codec.table import FINE, clamp, rounded
from streamcoder.kernels import Struct, inline, kernel, routine

NEGLIGIBLE = 2e-7  # see `Fitter`
MOST_CREDIT = 2000.0  # bits, so that a long good stretch does not pay for a long bad one
WAKING_CREDIT = 20.0  # bits, at which a rest ends
WASTE = 0.012  # the share of all bits that goes to the credit, to try templates again
EXACT_SHARE = 0.03  # of the bits of a lossless segment, which templates are taken to save
DOUBT = 0.02  # A saving below this share of a segment's bits may be luck.
LONGEST_WAIT = 16  # segments between measurements of the saving

# About what each of these costs, in bits.
SWITCH_BITS = 6  # muting a lead, or ending that
MAINS_BITS_SENT = 8

LEAST_MAINS = 1.5  # the energy, in squared steps, that a mains tone must take away to be sent


class Search(Struct):
    """What only the encoder keeps. The arrays have an entry or a row for each lead."""

    limits: Floats  # those of `lead_limits`
    matcher: Matcher
    mixer: Mixer
    prices: Prices
    contests: Contests
    waits: Ints  # segments until each lead is next tried both with and without templates
    savings: Floats  # the bits that templates saved then
    usual_bits: Floats  # of each lead's segment
    credit: float = 80  # bits
    resting: bool = False  # No beats are sent until there is credit again.


def make_search(layout: Layout, limits: Floats) -> Search:
    leads = len(limits)
    return Search(
        limits=limits,
        matcher=make_matcher(layout, leads),
        mixer=make_mixer(layout, leads),
        prices=make_prices(layout),
        contests=make_contests(layout.length, leads),
        waits=int_zeros(leads),
        savings=np.zeros(leads),
        usual_bits=np.zeros(leads),
    )


@kernel
def write_adaptive(
    coder: Coder,
    state: State,
    search: Search,
    fitter: Fitter,
    counts: Counts,
    start: int,
    end: int,
    enough: int,
) -> int:
    """See `ProfileCoder.write`."""
    layout = state.layout
    start_writing(coder)
    fitter.negligible = NEGLIGIBLE
    done = start
    while done < end and (done == start or coder.at + 1 < enough):
        length = min(layout.length, end - done)
        _write_beats(coder, state, search, fitter, counts, done, length)
        for lead in range(len(counts)):
            original = counts[lead][done : done + length]
            if set_allowance(fitter.allowance, original, search.limits[lead]):
                set_tolerances(fitter.allowance, original, search.limits[lead])
                _choose_lead(state, search, fitter, lead, original)
            else:
                _choose_exact(state, search, fitter, lead, original)
            _write_lead(coder, state, search, fitter, lead, length)
        search.credit = min(search.credit, MOST_CREDIT)
        if search.resting:
            search.resting = search.credit < WAKING_CREDIT
        else:
            search.resting = search.credit < 0
        templates.end_segment(layout, state.model, state.memory, length)
        done += length
    finish_writing(coder)
    return done


@inline
def _write_beats(
    coder: Coder, state: State, search: Search, fitter: Fitter, counts: Counts, start: int, length: int
) -> None:
    """Find and send the beats of the segment from `start`, and take their bits from the credit."""
    layout = state.layout
    highpassed = search.matcher.highpassed
    wanted = not search.resting
    if wanted:
        for lead in range(len(counts)):
            original = counts[lead][start : start + length]
            set_allowance(fitter.allowance, original, search.limits[lead])
            filtering.set_scale(highpassed, lead, fitter.allowance.goal / length)
            filtering.filter_segment(layout, state.model, state.memory, highpassed, lead, original)
    search.credit += bits_written(coder)
    write_beats(coder, layout, state.model, state.memory, search.matcher, length, wanted)
    search.credit -= bits_written(coder)
    map_zones(layout, state.model)


@inline
def _choose_exact(state: State, search: Search, fitter: Fitter, lead: int, original: Counts) -> None:
    """Fill the state's choices and layers for a lead that may have no error.

    There is nothing to choose, as the residual layer's filters weigh templates and other leads by themselves.
    """
    atoms.begin_lead(state.model, lead)
    for i in range(len(state.choices.mix)):
        state.choices.mix[i] = 0
    search.credit += EXACT_SHARE * _fit_lead(state, search, fitter, lead, 0, original)


@inline
def _choose_lead(state: State, search: Search, fitter: Fitter, lead: int, original: Counts) -> None:
    """Fill the state's choices and layers, with the templates or without."""
    model = state.model
    has_beats = model.listed > 0
    if has_beats:
        muted = model.leads[lead, MUTED]
        search.waits[lead] -= 1
    else:
        muted = 1
        search.waits[lead] = -1
    atoms.begin_lead(model, lead)
    if lead:
        templates.predict_own(state.layout, model, state.memory, lead, muted)
        choose_mix(state.layout, model, state.memory, search.mixer, lead, original, state.choices.mix)

    choose_way(search.contests, lead, search.usual_bits[lead] > len(original))
    is_due = has_beats and search.waits[lead] < 0
    stays_muted = muted != 0 and search.resting != 0
    if is_due and not stays_muted:
        bits = _fit_both_ways(state, search, fitter, lead, muted, original)
    else:
        bits = _fit_lead(state, search, fitter, lead, muted, original)
        if muted:
            search.savings[lead] = 0
    if state.layers.mode != RESIDUAL:
        improve_atoms(state, search.prices, fitter, lead, original)

    signal_has_changed = bits > 2 * search.usual_bits[lead] + 20
    if signal_has_changed:
        search.waits[lead] = 0
    search.usual_bits[lead] += (bits - search.usual_bits[lead]) / 4
    search.credit += WASTE * bits + search.savings[lead]


@inline
def _fit_both_ways(
    state: State, search: Search, fitter: Fitter, lead: int, muted: int, original: Counts
) -> float:
    """Measure what the templates save, and keep the cheaper way. Returns about its bits."""
    # The lead's present way is fitted last, since it is the likelier to stay.
    other = _fit_lead(state, search, fitter, lead, 1 - muted, original)
    bits = _fit_lead(state, search, fitter, lead, muted, original)
    if muted:
        saved = bits - other
    else:
        saved = other - bits
    search.savings[lead] = max(saved - DOUBT * bits, 0.0)

    # A large saving need not be measured again soon. Nor should a dear segment, which is slow to fit twice,
    # unless its templates are young and still change quickly.
    confidence = 20 * saved / (bits + 20)
    patience = min(bits / 200, state.memory.clock / len(original) / 8)
    search.waits[lead] = min(int(max(confidence, patience)), LONGEST_WAIT) - 1
    if other + SWITCH_BITS < bits:
        bits = _fit_lead(state, search, fitter, lead, 1 - muted, original)
    return bits


@inline
def _write_lead(coder: Coder, state: State, search: Search, fitter: Fitter, lead: int, length: int) -> None:
    """Code what was chosen, and take the decoder's step."""
    layers = state.layers
    decoded = state.counts[:length]
    code_choices(coder, state.model, lead, state.choices)
    atoms.code_layers(coder, state.layout, state.model, lead, length, layers)
    if layers.mode == RESIDUAL:  # Fitting it has decoded it already.
        write_residual(coder, state.model, state.forecaster, lead, length, layers)
        forecast.keep(state.forecaster, lead, length)
    else:
        correct(layers, fitter.base, decoded)
    templates.remember(state.memory, lead, decoded)
    # The mixer is of no use to a single lead, nor to leads that may have no error.
    if len(search.limits) > 1 and fitter.allowance.goal > 0:
        note_decoded(state.layout, state.model, state.memory, search.mixer, lead, length)


@routine
def _fit_lead(state: State, search: Search, fitter: Fitter, lead: int, muted: int, original: Counts) -> float:
    """Predict the lead, and meet the bound with atoms or with the residual layer. Returns about the bits."""
    layout = state.layout
    model = state.model
    memory = state.memory
    choices = state.choices
    choices.muted = muted
    model.muted = muted
    templates.predict_own(layout, model, memory, lead, muted)
    templates.predict(memory, lead, choices.mix)
    lossy = set_allowance(fitter.allowance, original, search.limits[lead])
    choices.mains = 0
    if lossy and len(original) == layout.length:
        step = atoms.step_of(atoms.last_step_index(model, lead))
        _choose_mains(layout, step, original, memory.prediction, fitter.base, choices)
    templates.add_mains(layout, model, memory, lead, choices)
    if not lossy:
        return fit_residual(state, fitter, lead, original)
    bits = fit_as_planned(state, search.contests, search.prices, fitter, lead, original)
    if choices.mains:
        bits += MAINS_BITS_SENT
    return bits


@inline
def _choose_mains(
    layout: Layout, step: int, original: Counts, prediction: Ints, rest: Ints, choices: Choices
) -> None:
    """Send a mains tone if it takes away as much as the atoms that its bits would buy.

    `rest` is scratch space for what the prediction leaves, in FINE units.
    """
    total = 0
    for t in range(len(rest)):
        left = 0
        if original[t] != MISSING:
            left = clamp(np.int64(original[t]) * FINE - prediction[t], 2**32)
        rest[t] = left
        total += left
    mean = total // len(rest)
    best = LEAST_MAINS * float(step) ** 2
    for mains in range(1, 3):
        cosine = layout.mains_waves[2 * mains - 2]
        sine = layout.mains_waves[2 * mains - 1]
        along = 0
        across = 0
        for t in range(len(rest)):
            along += (rest[t] - mean) * cosine[t]
            across += (rest[t] - mean) * sine[t]
        energy = (float(along) ** 2 + float(across) ** 2) / 4**MAINS_BITS
        if energy > best:
            best = energy
            choices.mains = mains
            choices.cosine = clamp(rounded(along // step, MAINS_BITS), MAX_MAINS)
            choices.sine = clamp(rounded(across // step, MAINS_BITS), MAX_MAINS)
