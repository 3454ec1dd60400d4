"""Whether one lead is usable, and its `noise` and `no_signal` events."""

import math
from collections import deque
from enum import Enum, auto
from statistics import median

from streamcoder.arrays import Floats
from streamcoder.kernels import kernel
from streamcoder.monitor.events import EventLog
from streamcoder.monitor.findings import Evidence
from streamcoder.monitor.levels import (
    AGREEMENT,
    BACKGROUND,
    EXCESS,
    FORGETTING_FALL,
    LEVEL,
    LOWEST_LEVEL,
    MILLIVOLT,
    USUAL_LEVEL,
    Levels,
    RunningQuantile,
)
from streamcoder.monitor.measures import mean
from streamcoder.monitor.noise import NoiseDetector, NoiseFeatures
from streamcoder.monitor.preprocessing import BridgedSegment
from streamcoder.monitor.sparsity import TYPICAL_SWING
from streamcoder.signal import Lead

LEAST_SWING, GREATEST_SWING = 0.06, 12.0  # mV; beyond them, the stated scale is an amplifier's or wrong
RAIL_DISTANCE = 1.5  # mV from the baseline
FLAT_MV = 0.011  # from trough to peak: two counts of MIT-BIH
FLAT_SEGMENTS = 2  # before `no_signal`
FAINT = 0.4  # mV of envelope; the noise of a lead with smaller beats is measured against this
VERY_FAINT, VERY_FAINT_SEGMENTS = 0.15, 20  # such a lead may decode to a flat line for a while
QUIET = 0.08  # mV of envelope, unless the lead's beats are so small that they may dip below it
RAIL_MARGIN = 0.02  # of the swing
RAIL_SHARE = 0.9  # of the samples
STEP = 0.25  # mV from the baseline: a flat line further away is a lead off, and no pause
STEP_TO_ZERO = 0.08  # the same for a line at exactly zero, which is what many devices send for a lead off
MASKS_SMALL_BEATS, MASKS_ALL_BEATS = 0.15, 0.45  # mV of high-frequency noise
FAIR_AGREEMENT, GOOD_AGREEMENT, CLOSE_AGREEMENT = 0.85, 0.94, 0.98  # correlations of beats with templates
SPARE_ATOMS = 4  # added to both sides of a ratio of atoms, so that a few more than very few are no alarm
MOST_USUAL_ATOMS = 60  # no clean ECG needs more, so a stream that begins in noise does not learn it


class LeadState(Enum):
    """Each segment sets it anew, except that OFF lasts for as long as the lead is flat."""

    USABLE = auto()  # beats are sought
    INTERFERENCE = auto()  # from the powerline, or other high-frequency noise, masks the beats
    FLAT = auto()  # at its own baseline, as in asystole
    OFF = auto()  # flat elsewhere, or at a rail


class LeadQuality:
    """Follows the lead at `index`, and keeps its row of `stats` up to date."""

    def __init__(self, index: int, lead: Lead, stats: Floats, events: EventLog) -> None:
        self.index, self.state = index, LeadState.USABLE
        self.absent = False  # no sample of the latest segment exists
        self.quiet = False  # nothing of late was large enough for a beat or for coarse fibrillation
        self.indistinct = False  # it is and has been very faint, and its beats repeat poorly
        self.may_be_ecg = lead._may_be_ecg
        self._stats, self._events = stats, events
        self._calibrated, self._swing = lead.counts_per_mv is not None, RunningQuantile(45)
        self._levels = Levels()
        self._atoms = RunningQuantile(120, 0.4)
        self._baselines: deque[float] = deque(maxlen=4)
        self._flat_since = self._flat_segments = 0
        self._noise = NoiseDetector(index, events)
        self._hf_noise = 0.0
        self._evidence: Evidence = {}
        stats[:] = 1.0
        stats[EXCESS] = 0.0

    @property
    def usable(self) -> bool:
        return self.state is LeadState.USABLE

    @property
    def noisy(self) -> bool:
        return self._noise.likely or self._noise.open

    @property
    def would_show_beats(self) -> bool:
        return not self.absent and self.state in (LeadState.USABLE, LeadState.FLAT)

    @property
    def newly_flat(self) -> bool:
        return 0 < self._flat_segments <= FLAT_SEGMENTS and not self.absent

    def add_swing(self, swing: float, learn: bool, settled: bool) -> None:
        if not settled and 0 < swing < FORGETTING_FALL * self._swing.value:
            self._swing = RunningQuantile(45)
        if swing > 0 and (learn or not self._swing):
            self._swing.add(max(swing, 0.8 * self._swing.value))

    @property
    def is_tiny(self) -> bool:
        """Whether it may be an ECG in the wrong unit. One that shows no repeated beats is just quiet."""
        swing = self._swing.value
        return swing < FLAT_MV or (swing < LEAST_SWING and self._stats[AGREEMENT] > FAIR_AGREEMENT)

    def set_scale(self, all_tiny: bool) -> None:
        """If its scale is unknown, or no ECG's, take the lead's usual swing for a typical one."""
        stated = self._calibrated and self._swing.value < GREATEST_SWING and not all_tiny
        self._stats[MILLIVOLT] = 1.0 if stated or not self._swing else self._swing.value / TYPICAL_SWING

    def is_at_rail(self, value: float) -> bool:
        """Whether a sample lies so far out that missing ones after it are clipped, and not lost."""
        baseline = median(self._baselines) if self._baselines else value
        return abs(value - baseline) > RAIL_DISTANCE * self._stats.item(MILLIVOLT)

    def inspect(self, segment: BridgedSegment, swing: float, baseline: float, railed: float) -> None:
        """Take what `extent` saw in the samples."""
        self.absent, millivolt = not segment.present[self.index], self._stats[MILLIVOLT]
        constant = swing <= FLAT_MV * millivolt
        if not constant and railed <= RAIL_SHARE:
            self.state, self._flat_segments = LeadState.USABLE, 0
            self._baselines.append(baseline)
            self._events.end("no_signal", segment.start, self.index)
            return
        earlier = list(self._baselines)[:-1]  # the last segment may hold the step itself
        step = STEP_TO_ZERO if abs(baseline) <= FLAT_MV * millivolt else STEP
        stepped = all(abs(baseline - other) > step * millivolt for other in earlier)
        off = self.state is LeadState.OFF or stepped or not constant
        self.state = LeadState.OFF if off else LeadState.FLAT
        if not self._flat_segments:
            self._flat_since = segment.start
        self._flat_segments += 1
        faded = self.would_show_beats and self._stats[LEVEL] < VERY_FAINT * millivolt
        if self._flat_segments >= (VERY_FAINT_SEGMENTS if faded else FLAT_SEGMENTS):
            cause = "missing samples" if self.absent else "lead off or at a rail" if off else "flat"
            self._events.begin("no_signal", self._flat_since, {"cause": cause}, self.index)

    def measure(
        self, length: int, atoms: int, hf_noise: float, heights: list[float], learn: bool, settled: bool
    ) -> None:
        """Compare a segment of `length` samples with what is usual for this lead."""
        stats, (highest, liveliest, background) = self._stats, heights
        masking = max(MASKS_SMALL_BEATS * stats[MILLIVOLT], 0.5 * highest)
        if self.usable and hf_noise > min(masking, MASKS_ALL_BEATS * stats[MILLIVOLT]):
            self.state = LeadState.INTERFERENCE
        usual = self._atoms.value or min(atoms, MOST_USUAL_ATOMS)
        stats[EXCESS] = math.log((atoms + SPARE_ATOMS) / (usual + SPARE_ATOMS))
        self._hf_noise = hf_noise
        may_dip = LOWEST_LEVEL * stats[MILLIVOLT] < stats[USUAL_LEVEL] < 3 * QUIET * stats[MILLIVOLT]
        self.quiet = settled and liveliest < QUIET * stats[MILLIVOLT] and not may_dip
        very_faint = max(highest, 0.75 * stats[USUAL_LEVEL]) < VERY_FAINT * stats[MILLIVOLT]
        self.indistinct = very_faint and not self.quiet and stats[AGREEMENT] < GOOD_AGREEMENT
        self._evidence = {"sr": round(length / atoms, 1), "usual_sr": round(length / usual, 1)}
        if self.usable:
            grown = stats[AGREEMENT] > CLOSE_AGREEMENT  # beats that only changed in size are no noise
            self._levels.update(stats, highest, background, learn and (grown or not self.noisy), settled)
            if learn and not self.noisy:
                self._atoms.add(min(atoms, MOST_USUAL_ATOMS))

    def detect_noise(
        self, start: int, misfit: float | None, fibrillation_suspected: bool, unreadable: bool
    ) -> None:
        """Take how far the lead's latest beats were from their templates."""
        if self.state is LeadState.INTERFERENCE:
            self._noise.add(1, start, {"cause": "hum or other interference", **self._evidence})
        elif not self.usable:
            self._noise.add(-1, start, {})
        elif unreadable:
            self._noise.add(1, start, {"cause": "no beats can be told", **self._evidence})
        else:
            level = max(self._stats.item(USUAL_LEVEL), FAINT * self._stats.item(MILLIVOLT))
            if fibrillation_suspected:  # it lowers sr and fits no template, so neither is a sign of noise
                misfit = 0.0
            excess, background = self._stats.item(EXCESS), self._stats.item(BACKGROUND)
            misfit = misfit and misfit / level
            seen = NoiseFeatures(excess, self._hf_noise / level, background / level, misfit)
            sizes = {"hiss": round(seen.hf_noise, 2), "misfit": round(seen.misfit or 0.0, 2)}
            self._noise.add(self._noise.weigh(seen), start, {**self._evidence, **sizes})


def are_drowned(leads: list[LeadQuality]) -> bool:
    """Whether all that would show beats are so faint that a tremor could hide beats or pass for them."""
    return {lead.indistinct for lead in leads if lead.would_show_beats} == {True}


@kernel
def extent(samples: Floats, extents: Floats) -> None:
    """Fill leads x 3: the swing, the mean, and the share of samples at both ends of the swing."""
    for lead in range(len(samples)):
        row = samples[lead]
        lowest = highest = row[0]
        for i in range(len(row)):
            lowest, highest = min(lowest, row[i]), max(highest, row[i])
        margin, low, high = RAIL_MARGIN * (highest - lowest), 0, 0
        for i in range(len(row)):
            low += row[i] <= lowest + margin
            high += row[i] >= highest - margin
        railed = (low + high) / len(row) if min(low, high) > 0.1 * len(row) else 0.0
        extents[lead, 0], extents[lead, 1], extents[lead, 2] = highest - lowest, mean(row), railed
