"""The adaptive encoder: each segment's beats, then for each lead the cheapest way within the bound."""

import math

import numpy as np

from streamcoder.arrays import Counts, Floats, Ints
from streamcoder.block import MISSING
from streamcoder.codec import fitting
from streamcoder.codec.adaptive import atoms, filtering, forecast, templates
from streamcoder.codec.adaptive.beats import map_zones
from streamcoder.codec.adaptive.choices import MAX_MAINS, Choices, code_choices
from streamcoder.codec.adaptive.fallback import fit_residual
from streamcoder.codec.adaptive.layout import MAINS_BITS, Layout
from streamcoder.codec.adaptive.matching import Matcher, make_matcher, write_beats
from streamcoder.codec.adaptive.mixing import Mixer, choose_mix, make_mixer, note_decoded
from streamcoder.codec.adaptive.model import MUTED
from streamcoder.codec.adaptive.reading import State
from streamcoder.codec.adaptive.residual import write_residual
from streamcoder.codec.adaptive.selection import Prices, fit_atoms, improve_atoms, make_prices
from streamcoder.codec.fitting import Fitter
from streamcoder.codec.predictor import RESIDUAL, correct
from streamcoder.codec.rangecoder import Coder, bits_written, finish_writing, start_writing
from streamcoder.codec.table import FINE, clamp, rounded
from streamcoder.kernels import Struct, inline, kernel, routine

# Templates can cost more than they save, in fibrillation or noise. So beats are paid for from a credit,
# which gets what templates were last measured to save, plus the share WASTE of all bits to try again.
MOST_CREDIT, WAKING_CREDIT, WASTE = 2000.0, 20.0, 0.015
EXACT_SHARE = 0.03  # of the bits of a lossless segment, which templates are taken to save
DOUBT = 0.02  # a saving below this share of a segment's bits may be luck
LONGEST_WAIT = 16  # segments between measurements of the saving
SWITCH_BITS, MAINS_BITS_SENT, ATOM_BITS_SENT = 6, 8, 7  # about what each costs


class Search(Struct):
    """What only the encoder keeps."""

    limits: Floats
    matcher: Matcher
    mixer: Mixer
    prices: Prices
    waits: Ints  # segments until each lead is next tried both with and without templates
    savings: Floats  # the bits that templates saved then
    usual_bits: Floats  # of each lead's segment
    rivals: Floats  # the usual bits above which the residual layer may be cheaper
    credit: float = 80
    resting: bool = False  # no beats are sent until there is credit again
    templates: bool = True  # False only to measure what they are worth


def make_search(layout: Layout, limits: Floats, use_templates: bool) -> Search:
    leads = len(limits)
    matcher, mixer, prices = make_matcher(layout, leads), make_mixer(layout, leads), make_prices(layout)
    waits, (savings, usual_bits, rivals) = np.zeros(leads, np.int64), np.zeros((3, leads))
    return Search(limits, matcher, mixer, prices, waits, savings, usual_bits, rivals, templates=use_templates)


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
    layout, model, memory, highpassed = state.layout, state.model, state.memory, search.matcher.highpassed
    start_writing(coder)
    done = start
    while done < end and (done == start or coder.at + 1 < enough):
        length, wanted = min(layout.length, end - done), search.templates and not search.resting
        for lead in range(len(counts) if wanted else 0):
            original = counts[lead][done : done + length]
            fitting.set_allowance(fitter, original, search.limits[lead])
            filtering.set_scale(highpassed, lead, fitter.goal / length)
            filtering.filter_segment(layout, model, memory, highpassed, lead, original)
        search.credit += bits_written(coder)
        write_beats(coder, layout, model, memory, search.matcher, length, wanted != 0)
        search.credit -= bits_written(coder)
        map_zones(layout, model)
        for lead in range(len(counts)):
            original = counts[lead][done : done + length]
            if not fitting.set_allowance(fitter, original, search.limits[lead]):
                _choose_exact(state, search, fitter, lead, original)
            else:
                _choose_lead(state, search, fitter, lead, original)
            _write_lead(coder, state, search, fitter, lead, length)
        search.credit = min(search.credit, MOST_CREDIT)
        search.resting = search.credit < (WAKING_CREDIT if search.resting else 0)
        templates.end_segment(layout, model, memory, length)
        done += length
    finish_writing(coder)
    return done


@inline
def _choose_exact(state: State, search: Search, fitter: Fitter, lead: int, original: Counts) -> None:
    """The residual layer's filters weigh the templates and the other leads by themselves."""
    atoms.begin_lead(state.model, lead)
    for i in range(len(state.choices.mix)):
        state.choices.mix[i] = 0
    search.credit += EXACT_SHARE * _fit_lead(state, search, fitter, lead, 0, original)


@inline
def _choose_lead(state: State, search: Search, fitter: Fitter, lead: int, original: Counts) -> None:
    """Fill the state's choices and layers, with the templates or without."""
    model = state.model
    muted = model.leads[lead, MUTED] if model.listed else 1
    atoms.begin_lead(model, lead)
    if lead:
        templates.predict_own(state.layout, model, state.memory, lead, muted)
        choose_mix(state.layout, model, state.memory, search.mixer, lead, original, state.choices.mix)
    search.waits[lead] = search.waits[lead] - 1 if model.listed else -1
    compare = model.listed > 0 and search.waits[lead] < 0 and not (muted and search.resting)
    other = _fit_lead(state, search, fitter, lead, 1 - muted, original) if compare else math.inf
    bits = _fit_lead(state, search, fitter, lead, muted, original)
    if compare:
        saved = bits - other if muted else other - bits
        search.savings[lead] = max(saved - DOUBT * bits, 0.0)
        # A dear segment is slow to try twice, but young templates change quickly.
        patience = min(bits / 200, state.memory.clock / len(original) / 8)
        search.waits[lead] = min(int(max(20 * saved / (bits + 20), patience)), LONGEST_WAIT) - 1
        if other + SWITCH_BITS < bits:
            bits = _fit_lead(state, search, fitter, lead, 1 - muted, original)
    elif muted:
        search.savings[lead] = 0
    if state.layers.mode != RESIDUAL:
        improve_atoms(state, search.prices, fitter, lead, original)
    if bits > 2 * search.usual_bits[lead] + 20:  # the signal has changed
        search.waits[lead] = 0
    search.usual_bits[lead] += (bits - search.usual_bits[lead]) / 4
    search.credit += WASTE * bits + search.savings[lead]


@inline
def _write_lead(coder: Coder, state: State, search: Search, fitter: Fitter, lead: int, length: int) -> None:
    """Code what was chosen, and take the decoder's step."""
    memory, layers, decoded = state.memory, state.layers, state.counts[:length]
    code_choices(coder, state.model, lead, state.choices)
    atoms.code_layers(coder, state.layout, state.model, lead, length, layers)
    if layers.mode == RESIDUAL:
        write_residual(coder, state.model, state.forecaster, lead, length, layers)
        forecast.keep(state.forecaster, lead, length)
    else:
        correct(layers, fitter.base, decoded)
    templates.remember(memory, lead, decoded)
    if len(search.limits) > 1 and fitter.goal > 0:  # see _choose_exact
        note_decoded(state.layout, state.model, memory, search.mixer, lead, length)


@routine
def _fit_lead(state: State, search: Search, fitter: Fitter, lead: int, muted: int, original: Counts) -> float:
    """Meet the bound with atoms or with the residual layer. Returns about the bits."""
    layout, model, memory, choices = state.layout, state.model, state.memory, state.choices
    choices.muted = model.muted = muted
    templates.predict_own(layout, model, memory, lead, muted)
    templates.predict(memory, lead, choices.mix)
    lossy, choices.mains = fitting.set_allowance(fitter, original, search.limits[lead]), 0
    if lossy and len(original) == layout.length:
        step = atoms.step_of(atoms.last_step_index(model, lead))
        _choose_mains(layout, step, original, memory.prediction, fitter.base, choices)
    templates.add_mains(layout, model, memory, lead, choices)
    if lossy:
        # Where many atoms were needed lately, the residual layer sets the figure to beat.
        busy = search.usual_bits[lead] > max(len(original), search.rivals[lead])
        rival = fit_residual(state, fitter, lead, original) if busy else math.inf
        search.rivals[lead] = 0.8 * rival if busy else 0.97 * search.rivals[lead]
        fitter.most = int(min(rival / ATOM_BITS_SENT, len(fitter.work.z)))
        bits = fit_atoms(state, search.prices, fitter, lead, original)
        if bits < rival:
            return bits + MAINS_BITS_SENT * (choices.mains > 0)
    return fit_residual(state, fitter, lead, original)


@inline
def _choose_mains(
    layout: Layout, step: int, original: Counts, prediction: Ints, rest: Ints, choices: Choices
) -> None:
    """Send a mains tone if it takes away as much as the atoms that its bits would buy."""
    total = 0
    for t in range(len(rest)):
        rest[t] = clamp(np.int64(original[t]) * FINE - prediction[t], 2**32) if original[t] != MISSING else 0
        total += rest[t]
    mean, best = total // len(rest), 1.5 * float(step) ** 2
    for mains in range(1, 3):
        cosine, sine = layout.mains_waves[2 * mains - 2], layout.mains_waves[2 * mains - 1]
        along = across = 0
        for t in range(len(rest)):
            along += (rest[t] - mean) * cosine[t]
            across += (rest[t] - mean) * sine[t]
        energy = (float(along) ** 2 + float(across) ** 2) / 4**MAINS_BITS
        if energy > best:
            choices.mains, best = mains, energy
            choices.cosine = clamp(rounded(along // step, MAINS_BITS), MAX_MAINS)
            choices.sine = clamp(rounded(across // step, MAINS_BITS), MAX_MAINS)
