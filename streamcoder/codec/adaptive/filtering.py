"""The encoder's view of the signal for finding beats, and the QRS peaks in it.

A causal high-pass filter hides the baseline and leaves what costs atoms. It is linear, so a template's
effect on the filtered signal is the filtered template. Samples are in units of each lead's allowed RMS
error, so that all leads count alike.

Places are in samples from the segment's start, so the past is negative. In the arrays here, the segment
begins at `Highpassed.past`.
"""

import math

import numpy as np

from streamcoder.arrays import Counts, Floats, Ints, Singles
from streamcoder.block import MISSING
from streamcoder.codec.adaptive.layout import Layout
from streamcoder.codec.adaptive.model import TEMPLATES, ContextModel
from streamcoder.codec.adaptive.templates import PAD, Memory, add_templates
from streamcoder.codec.table import FINE
from streamcoder.kernels import Struct, inline, routine
from streamcoder.kernels.lanes import dot

SMALLEST_QRS = 0.1  # in power, as a share both of the usual QRS and of a segment's allowed energy
LEAST_POWER = 2.0  # in squared counts: a tighter bound, or none, is scaled as if it allowed this


class Highpassed(Struct):
    """The filtered signal of the segment being coded, and the filtered templates."""

    scales: Floats  # for each lead, from FINE units to its allowed error
    filtered: Singles  # leads x (the past, then this segment, then zeros)
    raw: Ints  # scratch space, as long as a row of `filtered`
    power: Singles  # of the slope, over all leads; as long
    peaks: Ints  # of that, in samples from the segment's start
    shapes: Singles  # TEMPLATES x leads x samples: the filtered templates
    energies: Singles  # TEMPLATES x (1 + samples): their running sums of squares
    versions: Ints  # of the templates that were filtered
    past: int  # samples
    height: float = 0  # the usual power of a QRS


def make_highpassed(layout: Layout, leads: int) -> Highpassed:
    span = layout.before + layout.after + 2 * PAD
    return Highpassed(
        scales=np.zeros(leads),
        filtered=np.zeros((leads, span + layout.length), np.float32),
        raw=np.zeros(span + layout.length, np.int64),
        power=np.zeros(span + layout.length, np.float32),
        peaks=np.zeros(layout.length // layout.closest + 4, np.int64),
        shapes=np.zeros((TEMPLATES, leads, span), np.float32),
        energies=np.zeros((TEMPLATES, span + 1), np.float32),
        versions=np.zeros(TEMPLATES, np.int64),
        past=span,
    )


@routine
def set_scale(highpassed: Highpassed, lead: int, allowed_power: float) -> None:
    """Follow a lead's allowed error, but only in large steps: a change means filtering every template."""
    scale = 1 / (FINE * math.sqrt(max(allowed_power, LEAST_POWER)))
    if not 0.7 * scale < highpassed.scales[lead] < 1.4 * scale:
        highpassed.scales[lead] = scale
        for template in range(TEMPLATES):
            highpassed.versions[template] = -1


@routine
def _high_pass(layout: Layout, values: Ints, scale: float, out: Singles) -> None:
    """Write `values`, filtered and times `scale`, to `out`."""
    keep = 1 - 1 / (1 + 1.5 * layout.calm)
    value = 0.0
    out[0] = 0
    later = values[1:]
    results = out[1:]
    for t in range(len(later)):
        value = keep * value + ((later[t] - values[t]) * scale + 1e-9)  # The constant keeps off denormals.
        results[t] = value


@routine
def filter_segment(
    layout: Layout, model: ContextModel, memory: Memory, highpassed: Highpassed, lead: int, original: Counts
) -> None:
    """Filter the recent past and this segment, less the beats already sent."""
    reach = min(layout.before, memory.clock)
    raw = highpassed.raw[: reach + len(original)]
    history = memory.history[lead][highpassed.past - reach :]
    for t in range(reach):
        raw[t] = history[t]
    now = raw[reach:]
    held = memory.history[lead, highpassed.past - 1]  # A missing sample repeats the one before.
    for t in range(len(original)):
        if original[t] != MISSING:
            held = np.int64(original[t]) * FINE
        now[t] = held
    add_templates(layout, model, memory, lead, -reach, -1, raw)
    _high_pass(layout, raw, highpassed.scales[lead], highpassed.filtered[lead][highpassed.past - reach :])


@routine
def filter_template(layout: Layout, memory: Memory, highpassed: Highpassed, template: int) -> None:
    """Bring a filtered template and its energies up to date, if the template has changed."""
    if highpassed.versions[template] == memory.versions[template]:
        return
    highpassed.versions[template] = memory.versions[template]
    energies = highpassed.energies[template][1:]
    for i in range(len(energies)):
        energies[i] = 0
    for lead in range(len(highpassed.scales)):
        shape = highpassed.shapes[template, lead]
        _high_pass(layout, memory.templates[template, lead], highpassed.scales[lead], shape)
        for i in range(len(shape)):
            energies[i] += shape[i] ** 2
    running = np.float32(0)
    for i in range(len(energies)):
        running += energies[i]
        energies[i] = running


@routine
def find_peaks(layout: Layout, highpassed: Highpassed, length: int) -> int:
    """List the places where the power of the slope peaks, as a QRS makes it. Returns how many."""
    lag = max(layout.calm // 2, 1)  # samples over which the slope is taken
    width = 5 * layout.calm // 2  # of the window in which its power is summed
    lead_in = layout.closest + width  # samples of the past, in which a beat may still be sent
    power = highpassed.power[: lead_in + length]
    _slope_power(highpassed, highpassed.past - lead_in, lag, power)

    floor = SMALLEST_QRS * layout.length
    refractory = 2 * layout.closest
    entering = power[width:]
    running = 0.0  # the sum in the window
    for t in range(width):
        running += power[t]
    count = 0
    top = 0.0  # the highest sum since the last peak
    top_at = 0
    tallest = 0.0  # of all peaks
    for t in range(len(entering)):
        running += np.float64(entering[t]) - power[t]
        if running > top:
            top = running
            top_at = t
        # A top is a peak once nothing has beaten it for a refractory time, or the segment ends.
        if t - top_at > refractory or t == len(entering) - 1:
            is_tall = top > max(SMALLEST_QRS * highpassed.height, floor)
            if is_tall and count < len(highpassed.peaks):
                centre = top_at + 1 + _centre(power[top_at + 1 :][:width])
                highpassed.peaks[count] = centre - lead_in - lag // 2
                count += 1
                tallest = max(tallest, top)
            top = 0.0
            top_at = t

    usual = highpassed.height
    if usual > floor:
        # One spike must not hide the beats that follow it.
        highpassed.height += (min(tallest, 2 * usual) - usual) / 4
    else:
        highpassed.height += tallest / 4
    return count


@inline
def _slope_power(highpassed: Highpassed, first: int, lag: int, power: Singles) -> None:
    """Fill `power` with the squared change over `lag` samples, summed over the leads, from column `first`."""
    for t in range(len(power)):
        power[t] = 0
    for lead in range(len(highpassed.scales)):
        now = highpassed.filtered[lead][first:]
        earlier = highpassed.filtered[lead][first - lag :]
        for t in range(len(power)):
            power[t] += (now[t] - earlier[t]) ** 2


@inline
def _centre(power: Singles) -> int:
    """The index nearest to the centre of mass, or 0 if there is none."""
    mass = 0.0
    moment = 0.0
    for t in range(len(power)):
        mass += power[t]
        moment += power[t] * t
    if 0 < mass < math.inf:
        return int(moment / mass + 0.5)
    return 0


@routine
def energy_between(highpassed: Highpassed, start: int, end: int) -> float:
    """The energy of all leads from `start` to `end`."""
    energy = 0.0
    for lead in range(len(highpassed.scales)):
        window = highpassed.filtered[lead][highpassed.past + start :]
        energy += dot(window, window, max(end - start, 0))
    return energy


@routine
def energy_change(
    layout: Layout, highpassed: Highpassed, template: int, peak: int, start: int, end: int
) -> float:
    """How the energy from `start` to `end` changes if the template is subtracted with its beat at `peak`."""
    origin = peak - layout.before - PAD  # where the template's first value falls
    start = max(start, origin)
    end = min(end, origin + highpassed.past)
    if start >= end:
        return 0.0
    # The change is the template's own energy, less twice its product with the signal.
    energies = highpassed.energies[template]
    change = np.float64(energies[end - origin] - energies[start - origin])
    for lead in range(len(highpassed.scales)):
        signal = highpassed.filtered[lead][highpassed.past + start :]
        shape = highpassed.shapes[template, lead][start - origin :]
        change -= 2 * dot(signal, shape, end - start)
    return change


@routine
def subtract(layout: Layout, highpassed: Highpassed, template: int, peak: int, length: int) -> None:
    """Take a template with its beat at `peak` out of the filtered signal."""
    origin = peak - layout.before - PAD
    start = max(origin, -layout.before)
    for lead in range(len(highpassed.scales)):
        signal = highpassed.filtered[lead][highpassed.past + start :]
        shape = highpassed.shapes[template, lead][start - origin :]
        for t in range(min(length - start, len(shape))):
            signal[t] -= shape[t]
