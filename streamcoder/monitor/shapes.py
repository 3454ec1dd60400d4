"""The beat shapes that a stream has shown, and which of them is dominant."""

import math
from dataclasses import dataclass

import numpy as np

from streamcoder.jit import kernel, routine
from streamcoder.monitor.leads import AGREEMENT, LEVEL, WEIGHT
from streamcoder.monitor.measures import TINY, correlation, mean, spread
from streamcoder.monitor.segments import Flags, Floats
from streamcoder.monitor.trace import Trace

# A template holds every other tick of each lead's wave and slope, from 0.28 s before a beat to 0.36 s after.
WAVE, SLOPE = range(2)
CENTRE, POINTS = 35, 81
QRS_START, QRS_END = CENTRE - 14, CENTRE + 15
MAX_SHIFT = 9  # ticks
DISTANCE, SHIFT = range(2)  # the columns of a comparison

SLOTS = 10
SAME_SHAPE = 0.12  # distance, which is 0 for equal shapes and 1 for unrelated ones
SIMILAR_SHAPE = 0.3
ESTABLISHED = 3  # beats
SLOWEST_LEARNING = 1 / 12
MEMORY = 0.985  # of the shapes' shares, from one beat to the next
LONG_REIGN = 40
MOST_USUAL = 4  # shapes, so that slots stay free for others
EARLY = math.log(0.88)


@dataclass
class Shape:
    """What is known of a template besides its form."""

    beats: int = 0
    share: float = 0.0  # its recent beats, fading
    claim: float = 0.0  # the same, with early beats counted for less
    reign: int = 0  # its beats that came on time while it was dominant
    earliness: float = 0.0
    repeats: float = 0.0  # the share of its beats that followed one of its own
    sharpness: float = 0.0
    usual: bool = False  # it was dominant while all was calm


class Shapes:
    def __init__(self, leads: int) -> None:
        self.templates = np.zeros((SLOTS, leads, 2, POINTS))
        self.shapes: list[Shape] = []
        self.dominant = 0
        self.established = np.zeros(SLOTS, np.bool_)

    def compare(self, trace: Trace, tick: int, profiles: Floats, heard: Flags) -> Floats:
        """How far the trace at `tick` is from each template, and at which shift it is nearest."""
        comparison = np.empty((len(self.shapes), 2))
        _compare(trace.slope, trace.index(tick), profiles, heard, self.templates, comparison)
        return comparison

    def align(self, trace: Trace, tick: int, profiles: Floats, heard: Flags) -> tuple[int, Floats]:
        """Like `compare`, but moves the tick if need be: a wide beat's envelope can peak at either end."""
        comparison = self.compare(trace, tick, profiles, heard)
        if self.shapes and comparison[:, DISTANCE].min() >= SAME_SHAPE:
            for moved in (tick - 2 * MAX_SHIFT, tick + 2 * MAX_SHIFT):
                other = self.compare(trace, moved, profiles, heard)
                if other[:, DISTANCE].min() < SAME_SHAPE:
                    return moved, other
        return tick, comparison

    def is_usual(self, comparison: Floats) -> bool:
        pairs = zip(self.shapes, comparison[:, DISTANCE].tolist(), strict=True)
        return any(shape.usual and distance < SIMILAR_SHAPE for shape, distance in pairs)

    def assign(self, comparison: Floats) -> tuple[int, int]:
        """The slot for a beat and its shift. A beat like no other replaces the least useful shape."""
        distances = comparison[:, DISTANCE].tolist()
        if alike := [slot for slot, distance in enumerate(distances) if distance < SAME_SHAPE]:
            slot = min(alike, key=lambda slot: distances[slot] - SAME_SHAPE / 2 * (slot == self.dominant))
            return slot, int(comparison[slot, SHIFT])
        if len(self.shapes) < SLOTS:
            self.shapes.append(Shape())
            return len(self.shapes) - 1, 0
        slot = min(range(SLOTS), key=self._usefulness)
        self.shapes[slot], self.established[slot] = Shape(), False
        self.templates[slot] = 0
        return slot, 0

    def misfits(self, slot: int, beat: Floats) -> list[float]:
        """Each lead's RMS difference from the template in `slot`, or from the dominant one if that is new."""
        difference = (
            beat[:, WAVE] - self.templates[slot if self.shapes[slot].beats else self.dominant, :, WAVE]
        )
        return [math.sqrt(lead @ lead / POINTS) for lead in difference]

    def absorb(
        self, slot: int, beat: Floats, profiles: Floats, heard: Flags, earliness: float, repeated: bool
    ) -> None:
        """Move a template towards a beat. `earliness` is the log of its interval over the usual one."""
        shape = self.shapes[slot]
        shape.beats += 1
        step = max(1 / shape.beats, SLOWEST_LEARNING)
        shape.earliness += step * (earliness - shape.earliness)
        shape.repeats += step * (repeated - shape.repeats)
        shape.sharpness = _absorb(beat, step, profiles, heard, self.templates[slot])
        self.established[slot] = shape.beats >= ESTABLISHED

    def vote(self, slot: int, earliness: float) -> None:
        """Count a beat towards dominance, which favours shapes that are frequent, on time and narrow."""
        for shape in self.shapes:
            shape.share *= MEMORY
            shape.claim *= MEMORY
        self.shapes[slot].share += 1
        self.shapes[slot].claim += 0.3 if earliness < EARLY else 1
        scores = [shape.claim * shape.sharpness**3 for shape in self.shapes]
        self.dominant = scores.index(max(scores))
        self.shapes[slot].reign += slot == self.dominant and earliness >= EARLY

    def reference(self, slot: int) -> int:
        """The shape to contrast with. One that was long dominant, as in on-and-off pacing, is its own."""
        return slot if self.shapes[slot].reign >= LONG_REIGN else self.dominant

    def clues(self, slot: int) -> tuple[float, ...]:
        """How the shape in `slot` has behaved, beside its reference."""
        shape, reference = self.shapes[slot], self.shapes[self.reference(slot)]
        return (
            float(shape is reference),
            math.sqrt(shape.share / sum(other.share + 1e-9 for other in self.shapes)),
            1 / math.sqrt(shape.beats),
            shape.earliness,
            reference.earliness,
            math.log(shape.sharpness / reference.sharpness),
        )

    def accept_dominant(self) -> None:
        """Count the dominant shape among the usual ones."""
        if not self.shapes[self.dominant].usual:
            if len(usual := [shape for shape in self.shapes if shape.usual]) == MOST_USUAL:
                min(usual, key=lambda shape: shape.share).usual = False
            self.shapes[self.dominant].usual = True

    def _usefulness(self, slot: int) -> float:
        shape = self.shapes[slot]
        return (
            math.inf if slot == self.dominant else shape.share + 0.02 * min(shape.beats, 50) + 2 * shape.usual
        )


@routine
def cut_out(wave: Floats, slope: Floats, index: int, beat: Floats) -> None:
    """Fill `beat` with one lead around `index`, laid out like a template."""
    for i in range(POINTS):
        beat[WAVE, i], beat[SLOPE, i] = wave[index + 2 * (i - CENTRE)], slope[index + 2 * (i - CENTRE)]
    level = mean(beat[WAVE])
    for i in range(POINTS):
        beat[WAVE, i] -= level


@kernel
def _compare(
    slope: Floats, index: int, profiles: Floats, heard: Flags, templates: Floats, comparison: Floats
) -> None:
    for slot in range(len(comparison)):
        nearest = comparison[slot]
        nearest[DISTANCE], nearest[SHIFT] = 2.0, 0
        for reach in (MAX_SHIFT - 1, 1):  # the even shifts, then those beside the best
            middle = int(nearest[SHIFT])
            for shift in range(middle - reach, middle + reach + 1, 2):
                distance = _distance(slope, index + shift, profiles, heard, templates[slot])
                if distance < nearest[DISTANCE]:
                    nearest[DISTANCE], nearest[SHIFT] = distance, shift


@routine
def _distance(slope: Floats, index: int, profiles: Floats, heard: Flags, template: Floats) -> float:
    product, energy = 0.0, TINY
    for lead in range(len(slope)):
        if heard[lead] and template[lead, WAVE, CENTRE] != 0:
            near, known = slope[lead, index + 2 * (QRS_START - CENTRE) :], template[lead, SLOPE, QRS_START:]
            lead_product = lead_energy = 0.0
            for i in range(QRS_END - QRS_START):
                lead_product += near[2 * i] * known[i]
                lead_energy += near[2 * i] ** 2 + known[i] ** 2
            weight = profiles[lead, WEIGHT] / profiles[lead, LEVEL] ** 2
            product += weight * lead_product
            energy += weight * lead_energy
    return 1 - 2 * product / energy


@kernel
def _absorb(beat: Floats, step: float, profiles: Floats, heard: Flags, template: Floats) -> float:
    """Returns the template's sharpness: the size of its slope over that of its wave."""
    slopes = waves = TINY
    for lead in range(len(beat)):
        if heard[lead]:
            share = step if template[lead, WAVE, CENTRE] != 0 else 1.0
            if step <= 1 / ESTABLISHED:
                fit = correlation(beat[lead, SLOPE], template[lead, SLOPE])
                profiles[lead, AGREEMENT] += 0.15 * (fit - profiles[lead, AGREEMENT])
            for row in range(2):
                for i in range(POINTS):
                    template[lead, row, i] += share * (beat[lead, row, i] - template[lead, row, i])
            weight = profiles[lead, WEIGHT] / profiles[lead, LEVEL]
            slopes += weight * spread(template[lead, SLOPE, QRS_START:QRS_END])
            waves += weight * spread(template[lead, WAVE, QRS_START:QRS_END])
    return slopes / waves
