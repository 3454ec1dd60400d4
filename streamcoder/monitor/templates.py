"""Beats clustered by their morphology, each cluster with a template, and which of them is dominant."""

import math
from typing import Any

import numpy as np

from streamcoder.arrays import Flags, Floats
from streamcoder.kernels import Struct, inline, routine
from streamcoder.kernels.lanes import LANES, load, splat, store
from streamcoder.monitor.leads import (
    CENTRE,
    POINTS,
    QRS_END,
    QRS_START,
    SLOPE,
    SLOTS,
    WAVE,
    Leads,
    Traces,
    ticks,
)
from streamcoder.monitor.measures import TINY, copy, correlation, mean, std, sum_of_products

MAX_SHIFT = ticks(0.036)
QRS_POINTS = QRS_END - QRS_START
SAME_SHAPE, SIMILAR_SHAPE = 0.12, 0.3  # distances, which are 0 for equal shapes and 1 for unrelated ones
ESTABLISHED = 3  # beats
SLOWEST_LEARNING = 1 / 12  # the weight of a beat in an old template, so that it follows drift
MEMORY = 0.985  # of the clusters' shares, from one beat to the next: about a minute
LONG_DOMINANCE = 40  # beats
MOST_USUAL = 4  # clusters, so that slots stay free for others
EARLY = math.log(0.88)  # the RR ratio below which a beat is premature


class Cluster(Struct):
    """What is known of a template besides its form."""

    distance: float = 0.0  # of the beat that was compared last
    shift: int = 0  # in ticks, at which that was least
    beats: int = 0
    share: float = 0.0  # its recent beats, fading
    score: float = 0.0  # the same, with early beats counted for less
    dominant_beats: int = 0  # its beats that came on time while it was dominant
    rr_ratio: float = 0.0  # the mean of its beats
    repeats: float = 0.0  # the share of its beats that followed one of its own
    sharpness: float = 0.0  # the size of its slope over that of its wave
    spike: float = 0.0  # how plain a pacemaker's spike is before its beats
    usual: bool = False  # it was dominant while all was calm


class Templates(Struct):
    """The first `count` of the clusters are in use. Their forms are in each lead's `templates`."""

    leads: Leads
    clusters: list[Cluster]
    slopes: Floats  # work space: the even and the odd ticks around a QRS complex
    sums: Floats  # and slots x (products, energies) x shifts
    count: int = 0
    dominant: int = 0

    def accept_dominant(self, beats: int) -> None:
        """Count the dominant cluster among the usual ones, if it has so many `beats`."""
        if not (dominant := self.clusters[self.dominant]).usual and dominant.beats >= beats:
            if len(usual := [cluster for cluster in self.clusters if cluster.usual]) == MOST_USUAL:
                min(usual, key=lambda cluster: cluster.share).usual = False
            dominant.usual = True


def make_templates(leads: Leads) -> Templates:
    work = np.zeros((2, QRS_POINTS + LANES)), np.zeros((SLOTS, 2, 2 * LANES))
    return Templates(leads, [Cluster() for _ in range(SLOTS)], *work)


@routine
def cut_out(lead: Traces, index: int) -> None:
    """Fill the lead's `beat` from around `index`."""
    wave = lead.beat[WAVE]
    copy(lead.wave[index - 2 * CENTRE :], 2, wave)
    copy(lead.slope[index - 2 * CENTRE :], 2, lead.beat[SLOPE])
    level = mean(wave)
    for i in range(POINTS):
        wave[i] -= level


@routine
def compare(templates: Templates, index: int, usable: Flags) -> float:
    """Set each cluster's distance from the beat at `index`, and its shift. Returns the least distance."""
    sums, least = templates.sums, math.inf
    for slot in range(templates.count):
        for at in range(0, 4 * LANES, LANES):
            store(sums[slot], at, splat(sums, 0))
    for i in range(len(usable)):
        if usable[i]:
            _add_products(templates, templates.leads[i], index)
    for slot in range(templates.count):
        cluster = templates.clusters[slot]
        cluster.distance, cluster.shift = 2.0, 0
        for reach in (MAX_SHIFT - 1, 1):  # the even shifts, then those beside the best
            for shift in range(cluster.shift - reach, cluster.shift + reach + 1, 2):
                place = (shift + MAX_SHIFT) % 2 * LANES + (shift + MAX_SHIFT) // 2
                distance = 1 - 2 * sums[slot, 0, place] / (sums[slot, 1, place] + TINY)
                if distance < cluster.distance:
                    cluster.distance, cluster.shift = distance, shift
        least = min(least, cluster.distance)
    return least


@inline
def _add_products(templates: Templates, lead: Traces, index: int) -> None:
    """Each lane is one shift."""
    first, slopes = index + 2 * (QRS_START - CENTRE) - MAX_SHIFT, templates.slopes
    weight = splat(slopes, lead.weight / lead.level**2)
    even, odd, zero = slopes[0], slopes[1], splat(slopes, 0)
    copy(lead.slope[first:], 2, even)
    copy(lead.slope[first + 1 :], 2, odd)
    even_energy = odd_energy = zero
    for i in range(QRS_POINTS):
        even_energy = even_energy + load(even, i) * load(even, i)
        odd_energy = odd_energy + load(odd, i) * load(odd, i)
    for slot in range(templates.count):
        if lead.templates[slot, WAVE, CENTRE] != 0:
            known, even_sum, odd_sum = lead.templates[slot, SLOPE, QRS_START:QRS_END], zero, zero
            for i in range(len(known)):
                even_sum = even_sum + load(even, i) * splat(slopes, known[i])
                odd_sum = odd_sum + load(odd, i) * splat(slopes, known[i])
            own, sums, at = splat(slopes, sum_of_products(known, known)), templates.sums[slot], 0
            for part in (even_sum, odd_sum, even_energy + own, odd_energy + own):
                store(sums, at, load(sums, at) + weight * part)
                at += LANES


@routine
def align(templates: Templates, index: int, usable: Flags) -> int:
    """Like `compare`, but may return a better index: a wide beat's envelope can peak at either end."""
    if compare(templates, index, usable) >= SAME_SHAPE and templates.count:
        for moved in (index - 2 * MAX_SHIFT, index + 2 * MAX_SHIFT):
            if compare(templates, moved, usable) < SAME_SHAPE:
                return moved
        compare(templates, index, usable)
    return index


@inline
def is_usual(templates: Templates) -> bool:
    usual = False
    for cluster in templates.clusters:
        usual |= cluster.usual and cluster.distance < SIMILAR_SHAPE
    return usual


@routine
def assign(templates: Templates) -> int:
    """The slot for the beat that was compared. One like no other replaces the least useful cluster."""
    nearest, least, spare, least_worth = -1, math.inf, templates.count, math.inf
    for slot in range(templates.count):
        cluster, dominant = templates.clusters[slot], slot == templates.dominant
        if cluster.distance < SAME_SHAPE and cluster.distance - SAME_SHAPE / 2 * dominant < least:
            nearest, least = slot, cluster.distance - SAME_SHAPE / 2 * dominant
        worth = cluster.share + 0.02 * min(cluster.beats, 50) + 2 * cluster.usual
        if templates.count == SLOTS and not dominant and worth < least_worth:
            spare, least_worth = slot, worth
    if nearest >= 0:
        return nearest
    cluster, templates.count = templates.clusters[spare], max(templates.count, spare + 1)
    cluster.beats, cluster.dominant_beats, cluster.usual = 0, 0, False
    cluster.share = cluster.score = cluster.rr_ratio = cluster.repeats = cluster.spike = 0.0
    for lead in templates.leads:
        for i in range(POINTS):
            lead.templates[spare, WAVE, i] = lead.templates[spare, SLOPE, i] = 0
    return spare


@routine
def misfit(templates: Templates, slot: int, lead: Traces) -> float:
    """The RMS difference of a lead's beat from the template in `slot`, or the dominant if that is new."""
    known, energy = lead.templates[slot if templates.clusters[slot].beats else templates.dominant], 0.0
    for i in range(POINTS):
        energy += (lead.beat[WAVE, i] - known[WAVE, i]) ** 2
    return math.sqrt(energy / POINTS)


@routine
def absorb(
    templates: Templates, slot: int, usable: Flags, rr_ratio: float, repeated: bool, spike: float
) -> None:
    """Move a template towards the leads' beat."""
    cluster, slopes, waves = templates.clusters[slot], TINY, TINY
    cluster.beats += 1
    step = max(1 / cluster.beats, SLOWEST_LEARNING)
    cluster.rr_ratio += step * (rr_ratio - cluster.rr_ratio)
    cluster.repeats += step * (repeated - cluster.repeats)
    cluster.spike += step * (spike - cluster.spike)
    for number in range(len(usable)):
        lead = templates.leads[number]
        if usable[number]:
            beat, template = lead.beat, lead.templates[slot]
            share = step if template[WAVE, CENTRE] != 0 else 1.0
            if cluster.beats >= ESTABLISHED:
                lead.agreement += 0.15 * (correlation(beat[SLOPE], template[SLOPE]) - lead.agreement)
            for row in range(2):
                seen, known = beat[row], template[row]
                for i in range(len(seen)):
                    known[i] += share * (seen[i] - known[i])
            slopes += lead.weight / lead.level * std(template[SLOPE, QRS_START:QRS_END])
            waves += lead.weight / lead.level * std(template[WAVE, QRS_START:QRS_END])
    cluster.sharpness = slopes / waves


@routine
def vote(templates: Templates, slot: int, rr_ratio: float) -> None:
    """Count a beat towards dominance, which favours clusters that are frequent, on time and narrow."""
    highest = -1.0
    for other in range(templates.count):
        cluster = templates.clusters[other]
        cluster.share = MEMORY * cluster.share + (other == slot)
        cluster.score = MEMORY * cluster.score + (other == slot) * (0.3 if rr_ratio < EARLY else 1.0)
        if cluster.score * cluster.sharpness**3 > highest:
            templates.dominant, highest = other, cluster.score * cluster.sharpness**3
    templates.clusters[slot].dominant_beats += slot == templates.dominant and rr_ratio >= EARLY


@routine
def choose_reference(templates: Templates, slot: int, row: Any) -> int:
    """The cluster to contrast a beat with: the dominant one, unless the beat is like one that long was.

    Two shapes take turns in on-and-off pacing, or where a bundle branch block comes and goes. It fills in
    how the beat's own cluster, in `slot`, has behaved beside that.
    """
    chosen, least, shares = templates.dominant, SIMILAR_SHAPE, 0.0
    for other in range(templates.count):
        cluster = templates.clusters[other]
        shares += cluster.share + 1e-9
        if (
            slot != templates.dominant
            and cluster.dominant_beats >= LONG_DOMINANCE
            and cluster.distance < least
        ):
            chosen, least = other, cluster.distance
    own, reference = templates.clusters[slot], templates.clusters[chosen]
    row.is_reference, row.distance = chosen == slot, math.sqrt(abs(reference.distance))
    row.cluster_share, row.cluster_youth = math.sqrt(own.share / shares), 1 / math.sqrt(own.beats)
    row.cluster_rr_ratio, row.reference_rr_ratio = own.rr_ratio, reference.rr_ratio
    row.cluster_sharpness = math.log(own.sharpness / reference.sharpness)
    row.cluster_spike, row.cluster_repeats = own.spike, math.sqrt(own.repeats)
    return chosen
