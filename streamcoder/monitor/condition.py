"""Whether one lead can be trusted, and its `noise` and `no_signal` events."""

import math
from collections import deque

from streamcoder.jit import kernel
from streamcoder.monitor.findings import Evidence
from streamcoder.monitor.leads import (
    AGREEMENT,
    BACKGROUND,
    EXCESS,
    LEVEL,
    MILLIVOLT,
    USUAL_LEVEL,
    Levels,
    Usual,
)
from streamcoder.monitor.ledger import Ledger
from streamcoder.monitor.measures import mean
from streamcoder.monitor.noise import Noise, Symptoms
from streamcoder.monitor.segments import Floats, Segment
from streamcoder.monitor.sparsity import TYPICAL_SWING
from streamcoder.signal import Lead

FLAT = 0.011  # mV from trough to peak
FLAT_SEGMENTS = 2
FAINT = 0.4  # mV of envelope; the troubles of a lead with smaller beats are measured against this
VERY_FAINT, VERY_FAINT_SEGMENTS = 0.15, 20  # such a lead may decode to a flat line for a while
RAIL_MARGIN = 0.02  # of the swing
RAIL_SHARE = 0.9  # of the samples
STEP = 0.25  # mV from the baseline: a flat line further away is a lead off, and no pause
STEP_TO_ZERO = 0.08  # the same for a line at exactly zero, which is what many devices send for a lead off
HUM, HEAVY_HUM = 0.15, 0.45  # mV of mean hiss that drowns small beats, and any beats
CLOSE_AGREEMENT = 0.98
SPARE_ATOMS = 4  # added to both sides of a ratio of atoms, so that a few more than very few are no alarm
MOST_USUAL_ATOMS = 60  # no clean ECG needs more, so a stream that begins in noise does not learn it


class Condition:
    """Follows the lead at `index`, and keeps its `profile` up to date."""

    def __init__(self, index: int, lead: Lead, profile: Floats, ledger: Ledger) -> None:
        self.absent = self.flat = self.off = self.humming = False
        self.index = index
        self.may_be_ecg = lead.gain is None or lead.counts_per_mv is not None
        self._profile, self._ledger = profile, ledger
        self._swing = None if lead.counts_per_mv is not None else Usual(45)
        self._levels = Levels()
        self._atoms = Usual(120, 0.4)
        self._baselines: deque[float] = deque(maxlen=4)
        self._flat_since = self._flat_segments = 0
        self._noise = Noise(index, ledger)
        self._hiss = 0.0
        self._evidence: Evidence = {}
        profile[:] = 1.0
        profile[EXCESS] = 0.0

    @property
    def heard(self) -> bool:
        """Whether beats are sought on this lead."""
        return not (self.absent or self.flat or self.humming)

    @property
    def noisy(self) -> bool:
        return self._noise.likely or self._noise.open

    @property
    def watching(self) -> bool:
        """Whether it means anything when this lead shows no beats."""
        return not (self.absent or self.off or self.humming)

    @property
    def newly_flat(self) -> bool:
        return 0 < self._flat_segments <= FLAT_SEGMENTS

    def guess_scale(self, swing: float) -> None:
        """If the lead's scale is unknown, take its usual swing for a typical one."""
        if self._swing is not None and swing > 0:
            self._swing.add(max(swing, 0.8 * self._swing.value))
            self._profile[MILLIVOLT] = self._swing.value / TYPICAL_SWING

    def inspect(self, segment: Segment, swing: float, baseline: float, railed: float) -> None:
        """Take what `outline` saw in the samples."""
        self.absent = not segment.present[self.index]
        level = swing <= FLAT * self._profile[MILLIVOLT]
        self.flat = level or railed > RAIL_SHARE
        if not self.flat:
            self.off, self._flat_segments = False, 0
            self._baselines.append(baseline)
            self._ledger.end("no_signal", segment.start, self.index)
            return
        earlier = list(self._baselines)[:-1]  # the last segment may hold the step itself
        step = STEP_TO_ZERO if abs(baseline) <= FLAT * self._profile[MILLIVOLT] else STEP
        stepped = all(abs(baseline - other) > step * self._profile[MILLIVOLT] for other in earlier)
        self.off = self.off or stepped or not level
        if not self._flat_segments:
            self._flat_since = segment.start
        self._flat_segments += 1
        faded = not (self.off or self.absent) and self._profile[LEVEL] < VERY_FAINT * self._profile[MILLIVOLT]
        if self._flat_segments >= (VERY_FAINT_SEGMENTS if faded else FLAT_SEGMENTS):
            cause = "missing samples" if self.absent else "lead off or at a rail" if self.off else "flat"
            self._ledger.begin("no_signal", self._flat_since, {"cause": cause}, self.index)

    def measure(self, length: int, atoms: int, hiss: float, heights: list[float], learn: bool) -> None:
        """Compare a segment of `length` samples with what is usual for this lead."""
        profile, (highest, background) = self._profile, heights
        drowning = min(max(HUM * profile[MILLIVOLT], 0.5 * highest), HEAVY_HUM * profile[MILLIVOLT])
        self.humming = not self.flat and hiss > drowning
        usual = self._atoms.value or min(atoms, MOST_USUAL_ATOMS)
        profile[EXCESS] = math.log((atoms + SPARE_ATOMS) / (usual + SPARE_ATOMS))
        self._hiss = hiss
        self._evidence = {"sr": round(length / atoms, 1), "usual_sr": round(length / usual, 1)}
        if self.heard:
            grown = profile[AGREEMENT] > CLOSE_AGREEMENT  # beats that only changed in size are no noise
            self._levels.update(profile, highest, background, learn and (grown or not self.noisy))
            if learn and not self.noisy:
                self._atoms.add(min(atoms, MOST_USUAL_ATOMS))

    def judge_noise(self, start: int, misfit: float | None, fibrillating: bool) -> None:
        """Take how far the lead's latest beats were from their templates."""
        if self.humming:
            self._noise.add(1, start, {"cause": "hum or other interference", **self._evidence})
        elif not self.heard:
            self._noise.add(-1, start, {})
        else:
            level = max(self._profile.item(USUAL_LEVEL), FAINT * self._profile.item(MILLIVOLT))
            if fibrillating:  # which lowers sr and fits no template, so that only hiss is a sign of noise
                misfit = 0.0
            excess, background = self._profile.item(EXCESS), self._profile.item(BACKGROUND)
            symptoms = Symptoms(excess, self._hiss / level, background / level, misfit and misfit / level)
            sizes = {"hiss": round(symptoms.hiss, 2), "misfit": round(symptoms.misfit or 0.0, 2)}
            self._noise.add(self._noise.weigh(symptoms), start, {**self._evidence, **sizes})


@kernel
def outline(samples: Floats, outlines: Floats) -> None:
    """Each lead's swing, its mean, and how much of it lies at both ends of the swing and nowhere else."""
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
        outlines[lead, 0], outlines[lead, 1], outlines[lead, 2] = highest - lowest, mean(row), railed
