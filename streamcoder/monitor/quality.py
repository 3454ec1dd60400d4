"""Whether one lead is usable. Each segment sets its state anew, except that OFF lasts while it is flat."""

import math

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.kernels import Struct, inline, routine
from streamcoder.monitor.leads import Traces, make_traces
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

LEAST_SWING, GREATEST_SWING = 0.06, 12.0  # mV; beyond them, the stated scale is an amplifier's or wrong
RAIL_DISTANCE = 1.5  # mV from the baseline
FLAT_MV = 0.011  # from trough to peak: two counts of MIT-BIH
FLAT_SEGMENTS = 2  # before `no_signal`
VERY_FAINT, VERY_FAINT_SEGMENTS = (
    0.15,
    20,
)  # mV of envelope; such a lead may decode to a flat line for a while
QUIET = 0.08  # mV of envelope, unless the lead's beats are so small that they may dip below it
RAIL_MARGIN = 0.02  # of the swing
RAIL_SHARE = 0.9  # of the samples
STEP = 0.25  # mV from the baseline: a flat line further away is a lead off, and no pause
STEP_TO_ZERO = 0.08  # the same for a line at exactly zero, which is what many devices send for a lead off
MASKS_SMALL_BEATS, MASKS_ALL_BEATS = 0.15, 0.45  # mV of high-frequency noise
FAIR_AGREEMENT, GOOD_AGREEMENT, CLOSE_AGREEMENT = 0.85, 0.94, 0.98  # correlations of beats with templates
SPARE_ATOMS = 4  # added to both sides of a ratio of atoms, so that a few more than very few are no alarm
MOST_USUAL_ATOMS = 60  # no clean ECG needs more, so a stream that begins in noise does not learn it

USABLE = 0  # beats are sought
INTERFERENCE = 1  # from the powerline, or other high-frequency noise, masks the beats
FLAT = 2  # at its own baseline, as in asystole
OFF = 3  # flat elsewhere, or at a rail

# The causes of `no_signal`.
NO_SIGNAL = ("", "missing samples", "lead off or at a rail", "flat")


class LeadQuality(Struct):
    """Follows the lead at `index`, and keeps the statistics of its `traces` up to date."""

    index: int
    calibrated: bool
    traces: Traces
    levels: Levels
    noise: Noise
    swings: RunningQuantile
    usual_atoms: RunningQuantile
    baselines: RunningQuantile
    # Of the latest segment:
    state: int = USABLE
    present: float = 1.0  # the share of its samples that exist
    swing: float = 0.0  # from trough to peak
    railed: bool = False  # nearly all samples lie at the two ends of that
    atoms: int = 1
    expected_atoms: float = 1.0
    quiet: bool = False  # nothing of late was large enough for a beat or for coarse fibrillation
    indistinct: bool = False  # it is and has been very faint, and its beats repeat poorly
    flat_since: int = 0
    flat_segments: int = 0
    no_signal: int = 0  # the place in NO_SIGNAL, if that is to be raised

    def is_at_rail(self, value: float) -> bool:
        """Whether a sample lies so far out that missing ones after it are clipped, and not lost."""
        known = self.baselines.ordered[: self.baselines.count]
        return bool(len(known) and abs(value - np.median(known)) > RAIL_DISTANCE * self.traces.millivolt)


def make_quality(index: int, lead: Lead) -> LeadQuality:
    quantiles = running_quantile(45), running_quantile(120, 0.4), running_quantile(4)
    return LeadQuality(
        index, lead.counts_per_mv is not None, make_traces(), make_levels(), make_noise(), *quantiles
    )


@inline
def would_show_beats(lead: LeadQuality) -> bool:
    return lead.present > 0 and (lead.state == USABLE or lead.state == FLAT)


@routine
def add_swing(lead: LeadQuality, samples: Floats, learn: bool, settled: bool) -> None:
    lowest, highest, swings = trough(samples), peak(samples), lead.swings
    swing = lead.swing = highest - lowest
    low = high = 0
    for i in range(len(samples)):
        low += samples[i] <= lowest + RAIL_MARGIN * swing
        high += samples[i] >= highest - RAIL_MARGIN * swing
    lead.railed = min(low, high) > 0.1 * len(samples) and (low + high) / len(samples) > RAIL_SHARE
    if not settled and 0 < swing < FORGETTING_FALL * swings.value:
        swings.count, swings.value = 0, 0.0
    if swing > 0 and (learn or not swings.count):
        take_in(swings, max(swing, 0.8 * swings.value))


@inline
def is_tiny(lead: LeadQuality) -> bool:
    """Whether it may be an ECG in the wrong unit. One that shows no repeated beats is just quiet."""
    swing = lead.swings.value
    return swing < FLAT_MV or (swing < LEAST_SWING and lead.traces.agreement > FAIR_AGREEMENT)


@inline
def set_scale(lead: LeadQuality, all_tiny: bool) -> None:
    """If its scale is unknown, or no ECG's, take the lead's usual swing for a typical one."""
    stated = lead.calibrated and lead.swings.value < GREATEST_SWING and not all_tiny
    lead.traces.millivolt = 1.0 if stated or not lead.swings.count else lead.swings.value / TYPICAL_SWING


@routine
def inspect(lead: LeadQuality, samples: Floats, start: int) -> None:
    """Set the state by the `samples` of the segment that begins at `start`."""
    millivolt, baseline, baselines = lead.traces.millivolt, mean(samples), lead.baselines
    constant, lead.no_signal = lead.swing <= FLAT_MV * millivolt, 0
    if not constant and not lead.railed:
        lead.state, lead.flat_segments = USABLE, 0
        take_in(baselines, baseline)
        return
    step, stepped = STEP_TO_ZERO if abs(baseline) <= FLAT_MV * millivolt else STEP, True
    for turn in range(max(baselines.count - len(baselines.ring), 0), baselines.count - 1):
        # Not the last segment's, which may hold the step itself.
        stepped &= abs(baseline - baselines.ring[turn % len(baselines.ring)]) > step * millivolt
    lead.state = OFF if lead.state == OFF or stepped or not constant else FLAT
    if not lead.flat_segments:
        lead.flat_since = start
    lead.flat_segments += 1
    faded = would_show_beats(lead) and lead.traces.level < VERY_FAINT * millivolt
    if lead.flat_segments >= (VERY_FAINT_SEGMENTS if faded else FLAT_SEGMENTS):
        lead.no_signal = 1 if not lead.present else 2 if lead.state == OFF else 3


@routine
def measure(lead: LeadQuality, count: int, learn: bool, settled: bool) -> None:
    """Compare the segment that gave the last `count` ticks with what is usual for this lead."""
    traces, millivolt = lead.traces, lead.traces.millivolt
    highest = peak(traces.envelope[-PEAK_TICKS:])
    masking = min(max(MASKS_SMALL_BEATS * millivolt, 0.5 * highest), MASKS_ALL_BEATS * millivolt)
    lead.expected_atoms = lead.usual_atoms.value or min(lead.atoms, MOST_USUAL_ATOMS)
    traces.excess = math.log((lead.atoms + SPARE_ATOMS) / (lead.expected_atoms + SPARE_ATOMS))
    may_dip = LOWEST_LEVEL * millivolt < traces.usual_level < 3 * QUIET * millivolt
    lead.quiet = settled and not may_dip and liveliest(traces) < QUIET * millivolt
    very_faint = max(highest, 0.75 * traces.usual_level) < VERY_FAINT * millivolt
    lead.indistinct = very_faint and not lead.quiet and traces.agreement < GOOD_AGREEMENT
    if lead.state == USABLE and traces.hf_noise > masking:
        lead.state, traces.usable = INTERFERENCE, False
        for i in range(-count, 0):
            traces.envelope[i] = 0
    if lead.state == USABLE:
        clean = not is_noisy(lead.noise)
        grown = traces.agreement > CLOSE_AGREEMENT  # beats that only changed in size are no noise
        update_levels(lead.levels, traces, count, highest, learn and (grown or clean), settled)
        if learn and clean:
            take_in(lead.usual_atoms, float(min(lead.atoms, MOST_USUAL_ATOMS)))
