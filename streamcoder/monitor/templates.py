"""Sort beats into clusters by their shape, keep a template for each, and tell which one is dominant.

For each beat:

1. `compare` measures its distance from every template, by the slopes of the QRS complex in all usable leads.
   It tries several shifts, because the envelope's peak gives a beat's time only roughly.
2. `assign` picks the nearest cluster that is close enough, and else starts a new one.
3. `absorb` moves that template towards the beat, so that it follows drift.
4. `vote` updates which cluster is dominant: one whose beats are frequent, on time and narrow. So the normal
   beats stay dominant even where ventricular ones are as many.
5. `choose_reference` picks the template that the beat is contrasted with when it is labelled.

The distance of a beat b from a template t is |b - t|² / (|b|² + |t|²). That is 0 for equal shapes, 1 for
unrelated ones and 2 for opposite ones.
"""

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
from streamcoder.monitor.measures import TINY, copy, correlation, log_ratio, mean, std, sum_of_products

MAX_SHIFT = ticks(0.036)  # to each side
QRS_POINTS = QRS_END - QRS_START
SAME_SHAPE = 0.12  # the distance within which a beat joins a cluster
SIMILAR_SHAPE = 0.3  # the distance within which it is like one
ESTABLISHED = 3  # the beats that a cluster needs to be trusted
SLOWEST_LEARNING = 1 / 12  # the weight of a beat in an old template, so that it follows drift
AGREEMENT_LEARNING = 0.15  # the weight of a beat in a lead's `agreement`
MEMORY = 0.985  # what is left of the clusters' shares from one beat to the next: about a minute's memory
LONG_DOMINANCE = 40  # beats
MOST_USUAL = 4  # clusters, so that slots stay free for others
EARLY = math.log(0.88)  # the RR ratio below which a beat is premature
EARLY_VOTE = 0.3  # what such a beat counts towards dominance

# These are values of a cluster's `spike`.
SURE_SPIKE = 0.8
PLAIN_SPIKE = 0.5
NO_SPIKE = -0.25


class Cluster(Struct):
    """What is known of a template besides its form."""

    distance: float = 0.0  # of the beat that was compared last
    shift: int = 0  # in ticks, at which that was least
    beats: int = 0
    share: float = 0.0  # a count of its beats in which older ones fade
    score: float = 0.0  # the same, with early beats counted for less
    dominant_beats: int = 0  # its beats that came on time while it was dominant
    rr_ratio: float = 0.0  # the mean of its beats
    compensation: float = 0.0  # the same, of how fully the next interval makes up for theirs
    p_wave: float = 0.0  # the same, of how like the sinus P wave it is that precedes them
    scatter: float = 0.0  # the same, of their distances from it
    repeats: float = 0.0  # the share of its beats that followed one of its own
    sharpness: float = 0.0  # the size of its slope over that of its wave
    spike: float = 0.0  # how plain a pacemaker's spike is before its beats
    was_paced: bool = False  # that has been beyond doubt, and has not quite gone since
    usual: bool = False  # it was dominant while all was calm


class Templates(Struct):
    """The clusters of one stream. Their forms are in each lead's `templates`, under the same slot."""

    leads: Leads
    clusters: list[Cluster]
    slopes: Floats  # work space: the even and the odd ticks around a QRS complex, in two rows
    sums: Floats  # work space: SLOTS x (products, energies) x 2 LANES, a place for each shift
    count: int = 0  # how many of the slots are in use
    dominant: int = 0  # a slot

    def accept_dominant(self, beats: int) -> None:
        """Count the dominant cluster among the usual ones, if it has at least so many `beats`."""
        dominant = self.clusters[self.dominant]
        if dominant.usual or dominant.beats < beats:
            return
        usual = [cluster for cluster in self.clusters if cluster.usual]
        if len(usual) == MOST_USUAL:
            rarest = min(usual, key=lambda cluster: cluster.share)
            rarest.usual = False
        dominant.usual = True


def make_templates(leads: Leads) -> Templates:
    return Templates(
        leads,
        clusters=[Cluster() for _ in range(SLOTS)],
        slopes=np.zeros((2, QRS_POINTS + LANES)),
        sums=np.zeros((SLOTS, 2, 2 * LANES)),
    )


@routine
def cut_out(lead: Traces, index: int) -> None:
    """Fill the lead's `beat` from around `index` in its traces, and take away the wave's mean."""
    first = index - 2 * CENTRE
    wave = lead.beat[WAVE]
    copy(lead.wave[first:], 2, wave)
    copy(lead.slope[first:], 2, lead.beat[SLOPE])
    level = mean(wave)
    for i in range(POINTS):
        wave[i] -= level


@routine
def compare(templates: Templates, index: int, usable: Flags) -> float:
    """Set each cluster's distance from the beat at `index`, and its shift. Returns the least distance."""
    sums = templates.sums
    for slot in range(templates.count):
        for at in range(0, 4 * LANES, LANES):
            store(sums[slot], at, splat(sums, 0))
    for i in range(len(usable)):
        if usable[i]:
            _add_products(templates, templates.leads[i], index)

    least = math.inf
    for slot in range(templates.count):
        cluster = templates.clusters[slot]
        cluster.distance = 2.0
        cluster.shift = 0
        for reach in (MAX_SHIFT - 1, 1):  # every other shift, and then the two beside the best
            for shift in range(cluster.shift - reach, cluster.shift + reach + 1, 2):
                offset = shift + MAX_SHIFT
                place = offset % 2 * LANES + offset // 2
                product = sums[slot, 0, place]
                energy = sums[slot, 1, place]
                distance = 1 - 2 * product / (energy + TINY)
                if distance < cluster.distance:
                    cluster.distance = distance
                    cluster.shift = shift
        least = min(least, cluster.distance)
    return least


@inline
def _add_products(templates: Templates, lead: Traces, index: int) -> None:
    """Add one lead's products with each template, and the energies of both, to `sums` for all shifts.

    A template has every other tick. So the beat's even and odd ticks are kept apart, and then a load from
    either has one shift in each lane.
    """
    slopes = templates.slopes
    zero = splat(slopes, 0)
    weight = splat(slopes, lead.weight / lead.level**2)
    first = index + 2 * (QRS_START - CENTRE) - MAX_SHIFT
    even = slopes[0]
    odd = slopes[1]
    copy(lead.slope[first:], 2, even)
    copy(lead.slope[first + 1 :], 2, odd)
    even_energy = zero
    odd_energy = zero
    for i in range(QRS_POINTS):
        even_energy = even_energy + load(even, i) * load(even, i)
        odd_energy = odd_energy + load(odd, i) * load(odd, i)

    for slot in range(templates.count):
        if lead.templates[slot, WAVE, CENTRE] != 0:  # this lead has seen the shape
            known = lead.templates[slot, SLOPE, QRS_START:QRS_END]
            even_product = zero
            odd_product = zero
            for i in range(len(known)):
                even_product = even_product + load(even, i) * splat(slopes, known[i])
                odd_product = odd_product + load(odd, i) * splat(slopes, known[i])
            known_energy = splat(slopes, sum_of_products(known, known))
            sums = templates.sums[slot]
            at = 0
            for part in (even_product, odd_product, even_energy + known_energy, odd_energy + known_energy):
                store(sums, at, load(sums, at) + weight * part)
                at += LANES


@routine
def align(templates: Templates, index: int, usable: Flags) -> int:
    """Compare the beat at `index` with the templates, and return the index for which the distances hold.

    A wide beat's envelope can peak at either end. So a beat that fits nothing is also tried to each side.
    """
    fits_nothing = compare(templates, index, usable) >= SAME_SHAPE
    if fits_nothing and templates.count:
        for moved in (index - 2 * MAX_SHIFT, index + 2 * MAX_SHIFT):
            if compare(templates, moved, usable) < SAME_SHAPE:
                return moved
        compare(templates, index, usable)  # to put the first distances back
    return index


@inline
def is_usual(templates: Templates) -> bool:
    """Tell whether the beat that was compared last is like any usual shape."""
    usual = False
    for cluster in templates.clusters:
        usual |= cluster.usual and cluster.distance < SIMILAR_SHAPE
    return usual


@routine
def assign(templates: Templates) -> int:
    """Return the slot for the beat that was compared last. One like no other gets an empty cluster."""
    nearest = -1
    least = math.inf
    for slot in range(templates.count):
        distance = templates.clusters[slot].distance
        if distance < SAME_SHAPE:
            if slot == templates.dominant:
                distance -= SAME_SHAPE / 2  # so that a near twin does not take the dominant cluster's beats
            if distance < least:
                nearest = slot
                least = distance
    if nearest >= 0:
        return nearest

    spare = _spare_slot(templates)
    templates.count = max(templates.count, spare + 1)
    _clear(templates, spare)
    return spare


@routine
def _spare_slot(templates: Templates) -> int:
    """Return a slot that is not in use, or else that of the least useful cluster but the dominant one."""
    spare = templates.count
    if templates.count < SLOTS:
        return spare
    least_worth = math.inf
    for slot in range(templates.count):
        cluster = templates.clusters[slot]
        worth = cluster.share + 0.02 * min(cluster.beats, 50) + 2 * cluster.usual
        if slot != templates.dominant and worth < least_worth:
            spare = slot
            least_worth = worth
    return spare


@routine
def _clear(templates: Templates, slot: int) -> None:
    """Forget what the cluster in `slot` has learned."""
    cluster = templates.clusters[slot]
    cluster.beats = 0
    cluster.dominant_beats = 0
    cluster.usual = False
    cluster.share = 0.0
    cluster.score = 0.0
    cluster.rr_ratio = 0.0
    cluster.compensation = 0.0
    cluster.p_wave = 0.0
    cluster.scatter = 0.0
    cluster.repeats = 0.0
    cluster.spike = 0.0
    cluster.was_paced = False
    for lead in templates.leads:
        for i in range(POINTS):
            lead.templates[slot, WAVE, i] = 0
            lead.templates[slot, SLOPE, i] = 0


@routine
def misfit(templates: Templates, slot: int, lead: Traces) -> float:
    """Return the RMS difference of a lead's beat from the template in `slot`, or the dominant if it's new."""
    known = lead.templates[slot]
    if not templates.clusters[slot].beats:
        known = lead.templates[templates.dominant]
    energy = 0.0
    for i in range(POINTS):
        energy += (lead.beat[WAVE, i] - known[WAVE, i]) ** 2
    return math.sqrt(energy / POINTS)


@routine
def is_paced(cluster: Cluster) -> bool:
    """Tell whether a cluster's beats are paced: their spike is plain now, or was beyond doubt before.

    A spike's size changes as the patient breathes and turns, while the beats keep their shape.
    """
    return cluster.spike > PLAIN_SPIKE or cluster.was_paced != 0


@routine
def absorb(
    templates: Templates, slot: int, usable: Flags, row: Any, repeated: bool, spike: float, p_wave: float
) -> None:
    """Move the template in `slot` towards the leads' beat, and its cluster's means towards these values.

    The `row` of BEAT_FEATURES has the beat's timing.
    """
    cluster = templates.clusters[slot]
    cluster.beats += 1
    step = max(1 / cluster.beats, SLOWEST_LEARNING)  # a plain mean at first, and then a fading one
    cluster.rr_ratio += step * (row.rr_ratio - cluster.rr_ratio)
    cluster.compensation += step * (row.compensation - cluster.compensation)
    cluster.p_wave += step * (p_wave - cluster.p_wave)
    cluster.scatter += step * (min(cluster.distance, SAME_SHAPE) - cluster.scatter)
    cluster.repeats += step * (repeated - cluster.repeats)
    cluster.spike += step * (spike - cluster.spike)
    if cluster.spike > SURE_SPIKE and cluster.beats > 2 * ESTABLISHED:
        cluster.was_paced = True
    elif cluster.spike < NO_SPIKE:
        cluster.was_paced = False

    slopes = TINY
    waves = TINY
    for number in range(len(usable)):
        if not usable[number]:
            continue
        lead = templates.leads[number]
        beat = lead.beat
        template = lead.templates[slot]
        share = step
        if template[WAVE, CENTRE] == 0:  # this lead sees the shape for the first time
            share = 1.0
        if cluster.beats >= ESTABLISHED:
            likeness = correlation(beat[SLOPE], template[SLOPE])
            lead.agreement += AGREEMENT_LEARNING * (likeness - lead.agreement)
        for trace in range(2):  # WAVE and SLOPE
            seen = beat[trace]
            known = template[trace]
            for i in range(len(seen)):
                known[i] += share * (seen[i] - known[i])
        slopes += lead.weight / lead.level * std(template[SLOPE, QRS_START:QRS_END])
        waves += lead.weight / lead.level * std(template[WAVE, QRS_START:QRS_END])
    cluster.sharpness = slopes / waves


@routine
def vote(templates: Templates, slot: int, rr_ratio: float) -> None:
    """Count a beat of the cluster in `slot`, and choose the dominant cluster anew."""
    early = rr_ratio < EARLY
    own_vote = 1.0
    if early:
        own_vote = EARLY_VOTE
    highest = -1.0
    for other in range(templates.count):
        cluster = templates.clusters[other]
        is_own = other == slot  # all clusters fade, and only the beat's own gains
        cluster.share = MEMORY * cluster.share + is_own
        cluster.score = MEMORY * cluster.score + is_own * own_vote
        merit = cluster.score * cluster.sharpness**3
        if merit > highest:
            templates.dominant = other
            highest = merit
    if slot == templates.dominant and not early:
        templates.clusters[slot].dominant_beats += 1


@routine
def choose_reference(templates: Templates, slot: int, row: Any) -> int:
    """Return the slot to contrast a beat with: the dominant one, unless the beat is like one that long was.

    Two shapes take turns in on-and-off pacing, or where a bundle branch block comes and goes. In the `row`
    of BEAT_FEATURES, it also fills in how the beat's own cluster, in `slot`, has behaved beside that one.
    """
    chosen = templates.dominant
    least = SIMILAR_SHAPE
    shares = 0.0
    for other in range(templates.count):
        cluster = templates.clusters[other]
        shares += cluster.share + 1e-9
        long_dominant = cluster.dominant_beats >= LONG_DOMINANCE
        if slot != templates.dominant and long_dominant and cluster.distance < least:
            chosen = other
            least = cluster.distance

    own = templates.clusters[slot]
    reference = templates.clusters[chosen]
    row.is_reference = chosen == slot
    row.distance = math.sqrt(abs(reference.distance))
    row.cluster_share = math.sqrt(own.share / shares)
    row.cluster_youth = 1 / math.sqrt(own.beats)
    row.cluster_rr_ratio = own.rr_ratio
    row.reference_rr_ratio = reference.rr_ratio
    row.cluster_sharpness = math.log(own.sharpness / reference.sharpness)
    row.cluster_compensation = own.compensation
    row.cluster_p_wave = own.p_wave - reference.p_wave
    row.distance_over_usual = log_ratio(abs(reference.distance) + 0.002, abs(reference.scatter) + 0.002) / 2
    row.cluster_spike = own.spike
    row.cluster_repeats = math.sqrt(own.repeats)
    return chosen
