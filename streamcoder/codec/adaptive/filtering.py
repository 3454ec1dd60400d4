"""The encoder's view of the signal for finding beats, and the QRS peaks in it.

A causal high-pass filter hides the baseline and leaves what costs atoms. It is linear, so a template's
effect on the filtered signal is the filtered template. Samples are in units of each lead's allowed RMS
error, so that all leads count alike.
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


class Highpassed(Struct):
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
    scale = 1 / (FINE * math.sqrt(max(allowed_power, 2.0)))
    if not 0.7 * scale < highpassed.scales[lead] < 1.4 * scale:
        highpassed.scales[lead] = scale
        for template in range(TEMPLATES):
            highpassed.versions[template] = -1


@routine
def _high_pass(layout: Layout, values: Ints, scale: float, out: Singles) -> None:
    keep, value = 1 - 1 / (1 + 1.5 * layout.calm), 0.0
    out[0] = 0
    later, results = values[1:], out[1:]
    for t in range(len(later)):
        value = keep * value + ((later[t] - values[t]) * scale + 1e-9)  # the constant keeps off denormals
        results[t] = value


@routine
def filter_segment(
    layout: Layout, model: ContextModel, memory: Memory, highpassed: Highpassed, lead: int, original: Counts
) -> None:
    """Filter the recent past and this segment, less the beats already sent."""
    reach = min(layout.before, memory.clock)
    raw, history = highpassed.raw[: reach + len(original)], memory.history[lead][highpassed.past - reach :]
    for t in range(reach):
        raw[t] = history[t]
    now, held = raw[reach:], memory.history[lead, highpassed.past - 1]
    for t in range(len(original)):
        held = now[t] = held if original[t] == MISSING else np.int64(original[t]) * FINE
    add_templates(layout, model, memory, lead, -reach, -1, raw)
    _high_pass(layout, raw, highpassed.scales[lead], highpassed.filtered[lead][highpassed.past - reach :])


@routine
def filter_template(layout: Layout, memory: Memory, highpassed: Highpassed, template: int) -> None:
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
        running = energies[i] = running + energies[i]


@routine
def find_peaks(layout: Layout, highpassed: Highpassed, length: int) -> int:
    """List the places where the power of the slope peaks, as a QRS makes it. Returns how many."""
    lag, width = max(layout.calm // 2, 1), 5 * layout.calm // 2
    lead_in = layout.closest + width
    power = highpassed.power[: lead_in + length]
    for t in range(len(power)):
        power[t] = 0
    for lead in range(len(highpassed.scales)):
        row, first = highpassed.filtered[lead], highpassed.past - lead_in
        now, earlier = row[first:], row[first - lag :]
        for t in range(len(power)):
            power[t] += (now[t] - earlier[t]) ** 2
    floor, refractory, entering = SMALLEST_QRS * layout.length, 2 * layout.closest, power[width:]
    count, running, top, top_at, tallest = 0, 0.0, 0.0, 0, 0.0
    for t in range(width):
        running += power[t]
    for t in range(len(entering)):
        running += np.float64(entering[t]) - power[t]
        if running > top:
            top, top_at = running, t
        if t - top_at > refractory or t == len(entering) - 1:
            if top > max(SMALLEST_QRS * highpassed.height, floor) and count < len(highpassed.peaks):
                centre = top_at + 1 + _centre(power[top_at + 1 :][:width])
                highpassed.peaks[count] = centre - lead_in - lag // 2
                count, tallest = count + 1, max(tallest, top)
            top, top_at = 0.0, t
    # One spike must not hide the beats that follow it.
    usual = highpassed.height
    highpassed.height += (min(tallest, 2 * usual) - usual) / 4 if usual > floor else tallest / 4
    return count


@inline
def _centre(power: Singles) -> int:
    mass = moment = 0.0
    for t in range(len(power)):
        mass += power[t]
        moment += power[t] * t
    return int(moment / mass + 0.5) if 0 < mass < math.inf else 0


@routine
def energy_between(highpassed: Highpassed, start: int, end: int) -> float:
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
    origin = peak - layout.before - PAD
    start, end = max(start, origin), min(end, origin + highpassed.past)
    if start >= end:
        return 0.0
    energies = highpassed.energies[template]
    change = np.float64(energies[end - origin] - energies[start - origin])
    for lead in range(len(highpassed.scales)):
        signal = highpassed.filtered[lead][highpassed.past + start :]
        shape = highpassed.shapes[template, lead][start - origin :]
        change -= 2 * dot(signal, shape, end - start)
    return change


@routine
def subtract(layout: Layout, highpassed: Highpassed, template: int, peak: int, length: int) -> None:
    origin = peak - layout.before - PAD
    start = max(origin, -layout.before)
    for lead in range(len(highpassed.scales)):
        signal = highpassed.filtered[lead][highpassed.past + start :]
        shape = highpassed.shapes[template, lead][start - origin :]
        for t in range(min(length - start, len(shape))):
            signal[t] -= shape[t]
