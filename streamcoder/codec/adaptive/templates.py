"""Prediction from decoded samples: beat templates, the baseline's level, and the leads before.

A lead's *own* prediction is the sum of its listed beats' templates, on a baseline. A beat may lie between
samples, so its template is interpolated. To that come a mix of what the own predictions left of the leads
before, their *innovations*, and a mains tone. Once a beat is decoded to its end, its template moves toward
it.

For each lead, call `predict_own`, `predict` and `add_mains`, then decode, and call `remember`. `end_segment`
follows the last lead.

Encoder and decoder run these same integer steps, so their templates never differ. docs/format.md specifies
them in sections 7.6 and 7.8. Values are in FINE units, and places in samples from the segment's start.
"""

import numpy as np

from streamcoder.arrays import Counts, Ints, int_zeros
from streamcoder.codec.adaptive.atoms import last_step_index, step_of
from streamcoder.codec.adaptive.beats import advance, own_start
from streamcoder.codec.adaptive.choices import Choices
from streamcoder.codec.adaptive.layout import MAINS_BITS, QUARTERS, Layout
from streamcoder.codec.adaptive.model import (
    AGE,
    BLANK,
    MATCHED,
    POSITION,
    REFERENCES,
    SOURCE,
    TEMPLATE,
    TEMPLATES,
    ContextModel,
)
from streamcoder.codec.predictor import MEMORY
from streamcoder.codec.table import FRACTION_BITS, clamp, rounded
from streamcoder.kernels import Struct, inline, routine

# Cubic interpolation at each quarter of a sample, in 128ths, on the samples from 1 before to 2 after.
CUBIC = np.array([[0, 128, 0, 0], [-9, 111, 29, -3], [-8, 72, 72, -8], [-3, 29, 111, -9]], np.int64)
CUBIC_BITS = 7
PAD = 4  # zeros at each end of a template, for the interpolation
MAX_TEMPLATE = 1 << 36
SHARE_BITS = 12  # fractional bits of a slope, and of the share by which a template moves
MIX_BITS = 6  # fractional bits of a lead's weight in the mix
USUAL, NEXT_USUAL = range(2)  # the columns of `Memory.levels`


class Memory(Struct):
    """What is kept of the decoded signal, in FINE units."""

    templates: Ints  # TEMPLATES x leads x samples
    versions: Ints  # of each template, raised at every change
    history: Ints  # leads x (the past, then this segment), without the mains tone
    levels: Ints  # leads x 2, of the baseline
    filters: Ints  # leads x MEMORY: each lead's residual filter, in format version 1
    own: Ints  # leads x segment: each lead's prediction from its own past
    innovations: Ints  # (1 + leads) x segment: zeros, then decoded minus `own`; so row l guides lead l
    prediction: Ints  # a segment, of the lead being coded
    mains: Ints  # the same: the mains tone's part of that
    rest: Ints  # scratch space, as long as a template
    clock: int = 0  # samples since the restart
    learned: int = 0  # how many of the listed beats have taught their templates


def make_memory(layout: Layout, leads: int) -> Memory:
    span = layout.before + layout.after + 2 * PAD
    return Memory(
        templates=int_zeros(TEMPLATES, leads, span),
        versions=int_zeros(TEMPLATES),
        history=int_zeros(leads, span + layout.length),
        levels=int_zeros(leads, 2),
        filters=int_zeros(leads, MEMORY),
        own=int_zeros(leads, layout.length),
        innovations=int_zeros(leads + 1, layout.length),
        mains=int_zeros(layout.length),
        prediction=int_zeros(layout.length),
        rest=int_zeros(span),
    )


@inline
def past_length(memory: Memory) -> int:
    """The samples of history before the segment, which are as many as a template has."""
    return len(memory.rest)


@routine
def start_template(model: ContextModel, memory: Memory) -> None:
    """If the beat just coded begins a template, fill that with zeros or a copy."""
    beat = model.beats[model.listed - 1]
    if beat[SOURCE] == MATCHED:
        return
    memory.versions[beat[TEMPLATE]] += 1
    for lead in range(memory.templates.shape[1]):
        template = memory.templates[beat[TEMPLATE], lead]
        if beat[SOURCE] == BLANK:
            for i in range(len(template)):
                template[i] = 0
        else:
            source = memory.templates[beat[SOURCE], lead]
            for i in range(len(template)):
                template[i] = source[i]


@routine
def add_templates(
    layout: Layout, model: ContextModel, memory: Memory, lead: int, start: int, sign: int, out: Ints
) -> None:
    """Add (or with `sign` -1, subtract) every listed beat's template to the samples from `start`."""
    for i in range(model.listed):
        position = model.beats[i, POSITION]
        template = memory.templates[model.beats[i, TEMPLATE], lead]
        # Sample t is read from the template at t + shift, plus a fraction.
        shift = PAD + layout.before + (-position) // QUARTERS
        first = max(start, 1 - shift)
        end = min(start + len(out), len(template) - 2 - shift)
        if first < end:
            covered = out[first - start : end - start]
            _interpolate(template[first + shift - 1 :], -position % QUARTERS, sign, covered)


@inline
def _interpolate(source: Ints, quarter: int, sign: int, out: Ints) -> None:
    """Add `sign` times the `source` at t + 1 + quarter / 4 to each out[t]."""
    # Without AVX-512, a product of 64 bits is dear. So the sign is applied as (x ^ flip) - flip, which is x
    # if `flip` is 0, and -x if it is all ones.
    flip = sign >> 1
    if quarter == 0:
        for t in range(len(out)):
            out[t] += (source[t + 1] ^ flip) - flip
        return
    a = CUBIC[quarter, 0]
    b = CUBIC[quarter, 1]
    c = CUBIC[quarter, 2]
    d = CUBIC[quarter, 3]
    for t in range(len(out)):
        total = a * source[t] + b * source[t + 1] + c * source[t + 2] + d * source[t + 3]
        out[t] += (rounded(total, CUBIC_BITS) ^ flip) - flip


@inline
def _mean(values: Ints) -> int:
    total = 0
    for t in range(len(values)):
        total += values[t]
    return total // len(values)


@inline
def _unexplained(
    layout: Layout, model: ContextModel, memory: Memory, lead: int, start: int, rest: Ints
) -> Ints:
    """Fill `rest` with the decoded samples from `start`, less the templates."""
    history = memory.history[lead][past_length(memory) + start :]
    for t in range(len(rest)):
        rest[t] = history[t]
    add_templates(layout, model, memory, lead, start, -1, rest)
    return rest


@routine
def predict_own(layout: Layout, model: ContextModel, memory: Memory, lead: int, muted: int) -> None:
    """Set a lead's `own` prediction: the templates, unless it is `muted`, on a baseline."""
    own = memory.own[lead]
    # The baseline's last level is the mean of the last few samples.
    calm = min(layout.calm, memory.clock)
    level = 0
    if calm and muted:
        level = _mean(memory.history[lead][past_length(memory) - calm : past_length(memory)])
    elif calm:
        level = _mean(_unexplained(layout, model, memory, lead, -calm, memory.rest[:calm]))
    usual = level
    if memory.clock > layout.length:
        usual = memory.levels[lead, USUAL]
    # An encoder may predict a lead several times, so the new usual level counts only from `remember` on.
    memory.levels[lead, NEXT_USUAL] = usual + ((level - usual) >> 2)

    # Over the ramp, the baseline drifts three eighths of the way to the usual level.
    ramp = 3 * layout.before
    slope = (((usual - level) * 3) << (SHARE_BITS - 3)) // ramp
    for t in range(len(own)):
        own[t] = level + ((slope * min(t, ramp)) >> SHARE_BITS)
    if not muted:
        add_templates(layout, model, memory, lead, 0, 1, own)


@routine
def predict(memory: Memory, lead: int, mix: Ints) -> None:
    """Set `prediction` to a lead's own, plus its mix of the innovations of the leads before it."""
    prediction = memory.prediction
    own = memory.own[lead]
    for t in range(len(prediction)):
        prediction[t] = 0
    for i in range(min(lead, REFERENCES)):
        weight = mix[i]
        innovations = memory.innovations[lead - i]
        if weight:
            for t in range(len(prediction)):
                prediction[t] += weight * innovations[t]
    for t in range(len(prediction)):
        prediction[t] = own[t] + rounded(prediction[t], MIX_BITS)


@routine
def add_mains(layout: Layout, model: ContextModel, memory: Memory, lead: int, choices: Choices) -> None:
    """Add the mains tone to the prediction, and keep it apart so that no template learns it."""
    mains = memory.mains
    prediction = memory.prediction
    if not choices.mains:
        for t in range(len(mains)):
            mains[t] = 0
        return
    step = step_of(last_step_index(model, lead))
    along = choices.cosine * step
    across = choices.sine * step
    cosine = layout.mains_waves[2 * choices.mains - 2]
    sine = layout.mains_waves[2 * choices.mains - 1]
    for t in range(len(mains)):
        mains[t] = rounded(along * cosine[t] + across * sine[t], MAINS_BITS)
        prediction[t] += mains[t]


@routine
def remember(memory: Memory, lead: int, counts: Counts) -> None:
    """Keep a lead's decoded `counts` as history, and its innovations for the leads after it."""
    history = memory.history[lead][past_length(memory) :]
    innovations = memory.innovations[lead + 1]
    own = memory.own[lead]
    for t in range(len(counts)):
        innovations[t] = (np.int64(counts[t]) << FRACTION_BITS) - own[t]
        history[t] = (np.int64(counts[t]) << FRACTION_BITS) - memory.mains[t]
    for t in range(len(counts), len(innovations)):
        innovations[t] = 0
    memory.levels[lead, USUAL] = memory.levels[lead, NEXT_USUAL]


@routine
def end_segment(layout: Layout, model: ContextModel, memory: Memory, length: int) -> None:
    """Learn from each beat that is now decoded to its end, and move on."""
    firm = model.listed
    if model.hinted:  # The last beat is tentative.
        firm -= 1
    while memory.learned < firm:
        beat = memory.learned
        end = model.beats[beat, POSITION] // QUARTERS + layout.after
        if beat + 1 < model.listed:
            end = min(end, own_start(layout, model, beat + 1))
        if end > length:
            break
        start = max(own_start(layout, model, beat), -memory.clock, -past_length(memory))
        long_enough = end - start > 2 * layout.calm + 3  # for a level at each end, and something between
        if long_enough:
            memory.versions[model.beats[beat, TEMPLATE]] += 1
            for lead in range(len(memory.history)):
                _learn(layout, model, memory, lead, beat, start, end)
        memory.learned += 1

    # The end of this segment becomes the past of the next.
    for lead in range(len(memory.history)):
        history = memory.history[lead]
        later = history[length:]
        for t in range(past_length(memory)):
            history[t] = later[t]
    memory.clock += length
    dropped = advance(layout, model, length)
    memory.learned = max(memory.learned - dropped, 0)


@routine
def _learn(
    layout: Layout, model: ContextModel, memory: Memory, lead: int, beat: int, start: int, end: int
) -> None:
    """Move a template toward its beat: all the way at first, then by less and less."""
    calm = layout.calm
    position = model.beats[beat, POSITION]
    age = model.beats[beat, AGE]
    rest = _unexplained(layout, model, memory, lead, start, memory.rest[: end - start])
    # What is left of the baseline is the line through both ends.
    first = _mean(rest[:calm])
    last = _mean(rest[len(rest) - calm :])
    slope = ((last - first) << SHARE_BITS) // (len(rest) - calm)
    # The QRS is followed more closely than the slow waves, which are nearer to the noise.
    qrs_share = (2 << SHARE_BITS) // min(age + 2, 8)
    slow_share = (2 << SHARE_BITS) // min(age + 2, 12)
    peak = position // QUARTERS - start
    for t in range(len(rest)):
        wave = rest[t] - first - ((slope * (t - calm // 2)) >> SHARE_BITS)
        share = slow_share
        if abs(t - peak) < 2 * calm:
            share = qrs_share
        rest[t] = rounded(wave * share, SHARE_BITS)

    # Shift the change from the beat's own position onto the template's samples.
    at = PAD + layout.before + start + 1 - position // QUARTERS
    template = memory.templates[model.beats[beat, TEMPLATE], lead][at : at + len(rest) - 3]
    _interpolate(rest, position % QUARTERS, 1, template)
    for t in range(len(template)):
        template[t] = clamp(template[t], MAX_TEMPLATE)
