"""Decide whether one lead is usable, and keep track of what is usual for it.

For each segment:

1. `add_swing` measures it from trough to peak, and notes whether it sticks to those two ends.
2. `set_scale` decides how large a millivolt is, since all limits are in mV. A lead whose stated scale is
   missing or no ECG's is taken to have a typical swing.
3. `inspect` tells a live lead from a flat one. A line that stays at the lead's own baseline may be asystole,
   so it must not keep a pause from being raised. A line that the trace has jumped to is a lead off.
4. `measure`, after the pursuit and the filter, compares the segment's atoms and envelope with the usual
   ones. Only a clean and usable segment changes what is usual.

Each segment sets the state anew, except that OFF lasts for as long as the lead is flat.
"""

import math

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.kernels import Struct, inline, routine
from streamcoder.monitor.leads import Traces, make_traces, ticks
from streamcoder.monitor.levels import (
    FORGETTING_FALL,
    LOWEST_LEVEL,
    PEAK_TICKS,
    Levels,
    liveliest,
    make_levels,
    update_levels,
)
from streamcoder.monitor.measures import RunningQuantile, mean, peak, running_quantile, take_in, trough
from streamcoder.monitor.noise import Noise, is_noisy, make_noise
from streamcoder.monitor.sparsity import TYPICAL_SWING
from streamcoder.signal import Lead

# These are mV from trough to peak.
LEAST_SWING = 0.06  # beyond this and the next, the stated scale is an amplifier's or wrong
GREATEST_SWING = 12.0
FLAT_MV = 0.011  # two counts of MIT-BIH

# These are mV from the baseline.
RAIL_DISTANCE = 1.5  # missing samples after one this far out are taken to be clipped
LOWEST_RAIL = 1.0
STEP = 0.25  # a flat line further away is a lead off, and no pause
STEP_TO_ZERO = 0.08  # the same for a line at exactly zero, which is what many devices send for a lead off

# These are mV of envelope.
VERY_FAINT = 0.15  # such a lead may decode to a flat line for a while
QUIET = 0.08  # less is quiet, unless the lead's beats are so small that they may dip below it

# These are mV of high-frequency noise.
MASKS_SMALL_BEATS = 0.15
MASKS_ALL_BEATS = 0.45

# These are correlations of beats with their templates.
FAIR_AGREEMENT = 0.85
GOOD_AGREEMENT = 0.94
CLOSE_AGREEMENT = 0.98

FLAT_SEGMENTS = 2  # in a row raise `no_signal`
VERY_FAINT_SEGMENTS = 20  # do so on a very faint lead
RAIL_MARGIN = 0.02  # the share of the swing within which a sample lies at its top or bottom
RAIL_SHARE = 0.9  # of the samples lie there in a railed segment
EACH_RAIL_SHARE = 0.1  # and more than this at each of the two
RAIL_TICKS = ticks(0.048)  # for which a trace must have been level, to have been at a rail
STEP_TICKS = ticks(0.016)  # over which the low-pass spreads a step
RAIL_RIPPLE = 0.15  # the share of its height by which the low-pass rings
SPARE_ATOMS = 4  # added to both sides of a ratio of atoms, so that a few more than very few are no alarm
MOST_USUAL_ATOMS = 60  # no clean ECG needs more, so a stream that begins in noise does not learn it

# The states of a lead.
USABLE = 0  # beats are sought
INTERFERENCE = 1  # from the powerline, or other high-frequency noise, masks the beats
FLAT = 2  # at its own baseline, as in asystole
OFF = 3  # flat elsewhere, or at a rail

# The causes of `no_signal`. Kernels hold no text, so they give a place in this tuple.
NO_SIGNAL = ("", "missing samples", "lead off or at a rail", "flat")
NO_CAUSE, CAUSE_MISSING, CAUSE_OFF, CAUSE_FLAT = range(len(NO_SIGNAL))


class LeadQuality(Struct):
    """Follows the lead at `index`, and keeps the statistics of its `traces` up to date."""

    index: int
    calibrated: bool  # whether its scale in mV is stated
    traces: Traces
    levels: Levels
    noise: Noise
    swings: RunningQuantile
    usual_atoms: RunningQuantile
    baselines: RunningQuantile  # the means of the last segments that were not flat
    # Of the latest segment:
    state: int = USABLE
    present: float = 1.0  # the share of its samples that exist
    swing: float = 0.0  # from trough to peak
    railed: bool = False  # nearly all samples lie at the two ends of that
    atoms: int = 1
    expected_atoms: float = 1.0
    quiet: bool = False  # nothing of late was large enough for a beat or for coarse fibrillation
    indistinct: bool = False  # it is and has been very faint, and its beats repeat poorly
    flat_since: int = 0  # a sample
    flat_segments: int = 0  # in a row
    no_signal: int = NO_CAUSE  # the place in NO_SIGNAL, if that is to be raised

    def is_at_rail(self, value: float) -> bool:
        """Tell whether a sample lies so far out that missing ones after it are clipped, and not lost."""
        known = self.baselines.ordered[: self.baselines.count]
        if not len(known):
            return False
        return bool(abs(value - np.median(known)) > RAIL_DISTANCE * self.traces.millivolt)


def make_quality(index: int, lead: Lead) -> LeadQuality:
    return LeadQuality(
        index,
        calibrated=lead.counts_per_mv is not None,
        traces=make_traces(),
        levels=make_levels(),
        noise=make_noise(),
        swings=running_quantile(45),  # segments: about a minute
        usual_atoms=running_quantile(120, 0.4),  # nearly three minutes
        baselines=running_quantile(4),
    )


@inline
def would_show_beats(lead: LeadQuality) -> bool:
    """Tell whether a beat would be seen in this lead, so that the lack of one means something."""
    return lead.present > 0 and (lead.state == USABLE or lead.state == FLAT)


@routine
def add_swing(lead: LeadQuality, samples: Floats, learn: bool, settled: bool) -> None:
    """Measure a segment's `samples` from trough to peak, and update the usual swing if it may `learn`."""
    lowest = trough(samples)
    highest = peak(samples)
    swing = highest - lowest
    lead.swing = swing

    at_bottom = 0
    at_top = 0
    for i in range(len(samples)):
        at_bottom += samples[i] <= lowest + RAIL_MARGIN * swing
        at_top += samples[i] >= highest - RAIL_MARGIN * swing
    touches_both = min(at_bottom, at_top) > EACH_RAIL_SHARE * len(samples)
    lead.railed = touches_both and (at_bottom + at_top) / len(samples) > RAIL_SHARE

    swings = lead.swings
    if not settled and 0 < swing < FORGETTING_FALL * swings.value:
        # What came before was a swing at switch-on.
        swings.count = 0
        swings.value = 0.0
    if swing > 0 and (learn or not swings.count):
        take_in(swings, max(swing, 0.8 * swings.value))  # so that it sinks only in steps


@inline
def is_tiny(lead: LeadQuality) -> bool:
    """Tell whether it may be an ECG in the wrong unit. One that shows no repeated beats is just quiet."""
    swing = lead.swings.value
    has_tiny_beats = swing < LEAST_SWING and lead.traces.agreement > FAIR_AGREEMENT
    return swing < FLAT_MV or has_tiny_beats


@inline
def set_scale(lead: LeadQuality, all_tiny: bool) -> None:
    """Set the size of a millivolt. If the stated scale is unknown or no ECG's, guess it from the swing."""
    believable = lead.calibrated and lead.swings.value < GREATEST_SWING and not all_tiny
    if believable or not lead.swings.count:
        lead.traces.millivolt = 1.0
    else:
        lead.traces.millivolt = lead.swings.value / TYPICAL_SWING


@routine
def inspect(lead: LeadQuality, samples: Floats, start: int) -> None:
    """Set the state, and any cause of `no_signal`, by the `samples` of the segment that begins at `start`."""
    millivolt = lead.traces.millivolt
    baseline = mean(samples)
    constant = lead.swing <= FLAT_MV * millivolt
    lead.no_signal = NO_CAUSE
    if not constant and not lead.railed:
        lead.state = USABLE
        lead.flat_segments = 0
        take_in(lead.baselines, baseline)
        return

    if lead.state == OFF or not constant or _has_stepped(lead, baseline):
        lead.state = OFF
    else:
        lead.state = FLAT
    if not lead.flat_segments:
        lead.flat_since = start
    lead.flat_segments += 1

    needed_segments = FLAT_SEGMENTS
    if would_show_beats(lead) and lead.traces.level < VERY_FAINT * millivolt:
        needed_segments = VERY_FAINT_SEGMENTS
    if lead.flat_segments < needed_segments:
        return
    if not lead.present:
        lead.no_signal = CAUSE_MISSING
    elif lead.state == OFF:
        lead.no_signal = CAUSE_OFF
    else:
        lead.no_signal = CAUSE_FLAT


@routine
def _has_stepped(lead: LeadQuality, baseline: float) -> bool:
    """Tell whether a flat line at `baseline` lies away from all of the lead's recent baselines."""
    millivolt = lead.traces.millivolt
    step = STEP
    if abs(baseline) <= FLAT_MV * millivolt:
        step = STEP_TO_ZERO
    ring = lead.baselines.ring
    count = lead.baselines.count
    stepped = True
    # The last segment's baseline is left out, since that segment may hold the step itself.
    for turn in range(max(count - len(ring), 0), count - 1):
        stepped &= abs(baseline - ring[turn % len(ring)]) > step * millivolt
    return stepped


@routine
def look_back(lead: LeadQuality) -> None:
    """A lead that has just gone flat is off if it dropped there from a rail, as an unplugged amplifier does.

    No heart's wave is far out, level on top, and followed by nothing at all.
    """
    if lead.state != FLAT or lead.flat_segments != 1:
        return
    wave = lead.traces.wave
    level = wave[-1]
    last = len(wave) - 1
    while last > RAIL_TICKS + STEP_TICKS and abs(wave[last] - level) < STEP * lead.traces.millivolt:
        last -= 1
    rail = wave[last - STEP_TICKS - RAIL_TICKS : last - STEP_TICKS]
    height = abs(mean(rail) - level)
    is_level = peak(rail) - trough(rail) < RAIL_RIPPLE * height
    if is_level and height > LOWEST_RAIL * lead.traces.millivolt:
        lead.state = OFF


@routine
def measure(lead: LeadQuality, count: int, learn: bool, settled: bool) -> None:
    """Compare the segment that gave the last `count` ticks with what is usual for this lead."""
    traces = lead.traces
    millivolt = traces.millivolt
    highest = peak(traces.envelope[-PEAK_TICKS:])

    lead.expected_atoms = lead.usual_atoms.value
    if not lead.expected_atoms:  # nothing has been learned yet
        lead.expected_atoms = min(lead.atoms, MOST_USUAL_ATOMS)
    traces.excess = math.log((lead.atoms + SPARE_ATOMS) / (lead.expected_atoms + SPARE_ATOMS))

    may_dip = LOWEST_LEVEL * millivolt < traces.usual_level < 3 * QUIET * millivolt
    lead.quiet = settled and not may_dip and liveliest(traces) < QUIET * millivolt
    very_faint = max(highest, 0.75 * traces.usual_level) < VERY_FAINT * millivolt
    lead.indistinct = very_faint and not lead.quiet and traces.agreement < GOOD_AGREEMENT
    if lead.state != USABLE:
        return

    # Noise of half the beats' height masks them, within the two limits.
    masking = min(max(MASKS_SMALL_BEATS * millivolt, 0.5 * highest), MASKS_ALL_BEATS * millivolt)
    if traces.hf_noise > masking:
        lead.state = INTERFERENCE
        traces.usable = False
        for i in range(-count, 0):
            traces.envelope[i] = 0
        return

    clean = not is_noisy(lead.noise)
    same_shape = traces.agreement > CLOSE_AGREEMENT  # beats that only changed in size are no noise
    learn_level = learn and (same_shape or clean)
    update_levels(lead.levels, traces, count, highest, learn_level, settled)
    if learn and clean:
        take_in(lead.usual_atoms, float(min(lead.atoms, MOST_USUAL_ATOMS)))
