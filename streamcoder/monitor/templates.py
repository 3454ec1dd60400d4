"""Beats clustered by their morphology, each cluster with a template, and which of them is dominant."""

import math
from dataclasses import dataclass

import numpy as np

from streamcoder.arrays import Flags, Floats
from streamcoder.kernels import kernel, routine
from streamcoder.monitor.levels import AGREEMENT, LEVEL, WEIGHT
from streamcoder.monitor.measures import TINY, correlation, mean, std
from streamcoder.monitor.preprocessing import FilteredLeads, ticks

# A beat or template is leads x (WAVE, SLOPE) x POINTS: every other tick from 0.28 s before to 0.36 s after.
WAVE, SLOPE = range(2)
CENTRE, POINTS = 35, 81
QRS_START, QRS_END = CENTRE - 14, CENTRE + 15  # 0.11 s to each side
MAX_SHIFT = ticks(0.036)
DISTANCE, SHIFT = range(2)  # the columns of a comparison, which has a row for each cluster

SLOTS = 10  # clusters
SAME_SHAPE, SIMILAR_SHAPE = 0.12, 0.3  # distances, which are 0 for equal shapes and 1 for unrelated ones
ESTABLISHED = 3  # beats
SLOWEST_LEARNING = 1 / 12  # the weight of a beat in an old template, so that it follows drift
MEMORY = 0.985  # of the clusters' shares, from one beat to the next: about a minute
LONG_DOMINANCE = 40  # beats
MOST_USUAL = 4  # clusters, so that slots stay free for others
EARLY = math.log(0.88)  # the RR ratio below which a beat is premature


@dataclass
class Cluster:
    """What is known of a template besides its form."""

    beats: int = 0
    share: float = 0.0  # its recent beats, fading
    score: float = 0.0  # the same, with early beats counted for less
    dominant_beats: int = 0  # its beats that came on time while it was dominant
    rr_ratio: float = 0.0  # the mean of its beats
    repeats: float = 0.0  # the share of its beats that followed one of its own
    sharpness: float = 0.0  # the size of its slope over that of its wave
    spike: float = 0.0  # how plain a pacemaker's spike is before its beats
    usual: bool = False  # it was dominant while all was calm


class Templates:
    def __init__(self, leads: int) -> None:
        self.waveforms = np.zeros((SLOTS, leads, 2, POINTS))
        self.clusters: list[Cluster] = []
        self.dominant = 0
        self.established = np.zeros(SLOTS, np.bool_)

    def compare(self, filtered: FilteredLeads, tick: int, stats: Floats, usable: Flags) -> Floats:
        """How far the beat at `tick` is from each template, and at which shift it is nearest."""
        comparison = np.empty((len(self.clusters), 2))
        _compare(filtered.slope, filtered.index(tick), stats, usable, self.waveforms, comparison)
        return comparison

    def align(self, filtered: FilteredLeads, tick: int, stats: Floats, usable: Flags) -> tuple[int, Floats]:
        """Like `compare`, but moves the tick if need be: a wide beat's envelope can peak at either end."""
        comparison = self.compare(filtered, tick, stats, usable)
        if self.clusters and comparison[:, DISTANCE].min() >= SAME_SHAPE:
            for moved in (tick - 2 * MAX_SHIFT, tick + 2 * MAX_SHIFT):
                other = self.compare(filtered, moved, stats, usable)
                if other[:, DISTANCE].min() < SAME_SHAPE:
                    return moved, other
        return tick, comparison

    def is_usual(self, comparison: Floats) -> bool:
        pairs = zip(self.clusters, comparison[:, DISTANCE].tolist(), strict=True)
        return any(cluster.usual and distance < SIMILAR_SHAPE for cluster, distance in pairs)

    def assign(self, comparison: Floats) -> tuple[int, int]:
        """The slot for a beat and its shift. A beat like no other replaces the least useful cluster."""
        distances = comparison[:, DISTANCE].tolist()
        if alike := [slot for slot, distance in enumerate(distances) if distance < SAME_SHAPE]:
            slot = min(alike, key=lambda slot: distances[slot] - SAME_SHAPE / 2 * (slot == self.dominant))
            return slot, int(comparison[slot, SHIFT])
        if len(self.clusters) < SLOTS:
            self.clusters.append(Cluster())
            return len(self.clusters) - 1, 0
        slot = min(range(SLOTS), key=self._usefulness)
        self.clusters[slot], self.established[slot] = Cluster(), False
        self.waveforms[slot] = 0
        return slot, 0

    def misfits(self, slot: int, beat: Floats) -> list[float]:
        """Each lead's RMS difference from the template in `slot`, or from the dominant one if that is new."""
        template = self.waveforms[slot if self.clusters[slot].beats else self.dominant]
        difference = beat[:, WAVE] - template[:, WAVE]
        return [math.sqrt(lead @ lead / POINTS) for lead in difference]

    def absorb(
        self,
        slot: int,
        beat: Floats,
        stats: Floats,
        usable: Flags,
        rr_ratio: float,
        repeated: bool,
        spike: float,
    ) -> None:
        """Move a template towards a beat."""
        cluster = self.clusters[slot]
        cluster.beats += 1
        step = max(1 / cluster.beats, SLOWEST_LEARNING)
        cluster.rr_ratio += step * (rr_ratio - cluster.rr_ratio)
        cluster.repeats += step * (repeated - cluster.repeats)
        cluster.spike += step * (spike - cluster.spike)
        cluster.sharpness = _absorb(beat, step, stats, usable, self.waveforms[slot])
        self.established[slot] = cluster.beats >= ESTABLISHED

    def vote(self, slot: int, rr_ratio: float) -> None:
        """Count a beat towards dominance, which favours clusters that are frequent, on time and narrow."""
        for cluster in self.clusters:
            cluster.share *= MEMORY
            cluster.score *= MEMORY
        self.clusters[slot].share += 1
        self.clusters[slot].score += 0.3 if rr_ratio < EARLY else 1
        scores = [cluster.score * cluster.sharpness**3 for cluster in self.clusters]
        self.dominant = scores.index(max(scores))
        self.clusters[slot].dominant_beats += slot == self.dominant and rr_ratio >= EARLY

    def is_long_dominant(self, slot: int) -> bool:
        return self.clusters[slot].dominant_beats >= LONG_DOMINANCE

    def reference(self, slot: int, comparison: Floats) -> int:
        """The cluster to contrast a beat with: the dominant one, unless the beat is like one that long was.

        Two shapes take turns in on-and-off pacing, or where a bundle branch block comes and goes.
        """
        distances = [*comparison[:, DISTANCE].tolist(), 0.0]
        usual = filter(self.is_long_dominant, range(len(self.clusters)))
        alike = [other for other in usual if distances[other] < SIMILAR_SHAPE]
        return min(alike, key=distances.__getitem__, default=self.dominant) if slot != self.dominant else slot

    def features(self, slot: int, reference_slot: int) -> dict[str, float]:
        """How the cluster in `slot` has behaved, beside its reference."""
        cluster, reference = self.clusters[slot], self.clusters[reference_slot]
        return {
            "is_reference": cluster is reference,
            "cluster_share": math.sqrt(cluster.share / sum(other.share + 1e-9 for other in self.clusters)),
            "cluster_youth": 1 / math.sqrt(cluster.beats),
            "cluster_rr_ratio": cluster.rr_ratio,
            "reference_rr_ratio": reference.rr_ratio,
            "cluster_sharpness": math.log(cluster.sharpness / reference.sharpness),
            "cluster_spike": cluster.spike,
            "cluster_repeats": math.sqrt(cluster.repeats),
        }

    def accept_dominant(self) -> None:
        """Count the dominant cluster among the usual ones."""
        if not self.clusters[self.dominant].usual:
            if len(usual := [cluster for cluster in self.clusters if cluster.usual]) == MOST_USUAL:
                min(usual, key=lambda cluster: cluster.share).usual = False
            self.clusters[self.dominant].usual = True

    def _usefulness(self, slot: int) -> float:
        cluster = self.clusters[slot]
        worth = cluster.share + 0.02 * min(cluster.beats, 50) + 2 * cluster.usual
        return math.inf if slot == self.dominant else worth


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
    slope: Floats, index: int, stats: Floats, usable: Flags, templates: Floats, comparison: Floats
) -> None:
    for slot in range(len(comparison)):
        nearest = comparison[slot]
        nearest[DISTANCE], nearest[SHIFT] = 2.0, 0
        for reach in (MAX_SHIFT - 1, 1):  # the even shifts, then those beside the best
            middle = int(nearest[SHIFT])
            for shift in range(middle - reach, middle + reach + 1, 2):
                distance = _distance(slope, index + shift, stats, usable, templates[slot])
                if distance < nearest[DISTANCE]:
                    nearest[DISTANCE], nearest[SHIFT] = distance, shift


@routine
def _distance(slope: Floats, index: int, stats: Floats, usable: Flags, template: Floats) -> float:
    product, energy = 0.0, TINY
    for lead in range(len(slope)):
        if usable[lead] and template[lead, WAVE, CENTRE] != 0:
            near, known = slope[lead, index + 2 * (QRS_START - CENTRE) :], template[lead, SLOPE, QRS_START:]
            lead_product = lead_energy = 0.0
            for i in range(QRS_END - QRS_START):
                lead_product += near[2 * i] * known[i]
                lead_energy += near[2 * i] ** 2 + known[i] ** 2
            weight = stats[lead, WEIGHT] / stats[lead, LEVEL] ** 2
            product += weight * lead_product
            energy += weight * lead_energy
    return 1 - 2 * product / energy


@kernel
def _absorb(beat: Floats, step: float, stats: Floats, usable: Flags, template: Floats) -> float:
    """Returns the template's sharpness."""
    slopes = waves = TINY
    for lead in range(len(beat)):
        if usable[lead]:
            share = step if template[lead, WAVE, CENTRE] != 0 else 1.0
            if step <= 1 / ESTABLISHED:
                fit = correlation(beat[lead, SLOPE], template[lead, SLOPE])
                stats[lead, AGREEMENT] += 0.15 * (fit - stats[lead, AGREEMENT])
            for row in range(2):
                for i in range(POINTS):
                    template[lead, row, i] += share * (beat[lead, row, i] - template[lead, row, i])
            weight = stats[lead, WEIGHT] / stats[lead, LEVEL]
            slopes += weight * std(template[lead, SLOPE, QRS_START:QRS_END])
            waves += weight * std(template[lead, WAVE, QRS_START:QRS_END])
    return slopes / waves
