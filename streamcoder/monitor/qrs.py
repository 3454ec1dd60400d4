"""QRS detection, and the classification of each beat once the next is known.

Each peak of the envelope is a candidate. One that the classifier accepts is held; a likelier one within the
refractory period replaces it, and the next one after that releases it.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.monitor.beat_features import BEAT_FEATURES, cut_out_beat, describe_beat
from streamcoder.monitor.classifier import Classifiers, Features
from streamcoder.monitor.preprocessing import KEPT_TICKS, FilteredLeads, ticks
from streamcoder.monitor.qrs_features import (
    LOOK_AHEAD,
    PEAK_REACH,
    QRS_FEATURES,
    describe_candidate,
    join,
    next_peak,
)
from streamcoder.monitor.rr_intervals import LONGEST_INTERVAL, LONGEST_WAIT, RrIntervals
from streamcoder.monitor.templates import DISTANCE, POINTS, Templates

REFRACTORY = ticks(0.2)  # the heart cannot beat again sooner
STRONG_PEAK = 0.35  # of the QRS level: a peak this high that is not yet classified may be a beat
ECTOPIC_ODDS = -0.4  # in log odds: a network is less sure of a patient whom it has not met


@dataclass(frozen=True)
class Detection:
    """A beat is `usual` if like a shape accepted as normal, and `known` if like any repeated."""

    sample: int
    ectopic: bool
    usual: bool
    known: bool
    misfits: list[float]  # for each lead, the RMS difference from its template


@dataclass(frozen=True)
class _Candidate:
    tick: int
    log_odds: float
    distance: float


class QrsDetector:
    """While `voting` is off, beats do not count towards which shape is dominant."""

    def __init__(self, stats: Floats, classifiers: Classifiers) -> None:
        leads = len(stats)
        self.templates = Templates(leads)
        self.voting = True
        self._stats = stats
        self._classifiers = classifiers
        self._intervals = RrIntervals()
        self._qrs_features = Features(leads, QRS_FEATURES)
        self._beat_features = Features(leads, BEAT_FEATURES)
        self._beat = np.zeros((leads, 2, POINTS))
        self._joint = np.zeros(KEPT_TICKS)
        self.restart(0)

    def restart(self, tick: int) -> None:
        """Go on at `tick` after a break, remembering templates and intervals."""
        self._next = tick
        self._held: _Candidate | None = None
        self._previous: int | None = None
        self._previous_distance = 0.0
        self._previous_slot = -1
        self._previous_rr_ratio = 0.0

    @property
    def holding(self) -> bool:
        """Whether a beat has been found that is still to be classified."""
        return self._held is not None

    def search(self, filtered: FilteredLeads) -> list[Detection]:
        """The beats that the new ticks settle."""
        beats = []
        index = filtered.index(self._next)
        join(filtered.envelope, index - PEAK_REACH, self._stats, self._joint)
        while (index := next_peak(self._joint, index)) < KEPT_TICKS - LOOK_AHEAD:
            tick = index - filtered.index(0)
            if self._held and tick - self._held.tick > LONGEST_WAIT:
                beats += self.release(filtered)
            if (candidate := self._weigh(filtered, tick)).log_odds > 0:
                if self._held and tick - self._held.tick >= REFRACTORY:
                    beats += self.release(filtered, tick)
                if not self._held or candidate.log_odds > self._held.log_odds:
                    self._held = candidate
            index += 1
        self._next = max(self._next, filtered.end - LOOK_AHEAD)
        if self._held and self._next - self._held.tick > LONGEST_WAIT:
            beats += self.release(filtered)
        return beats

    def next_possible_beat(self, filtered: FilteredLeads) -> int:
        """The earliest sample at which an unreported beat could lie."""
        if self._held:
            return filtered.sample(self._held.tick)
        strong = np.flatnonzero(self._joint[-LOOK_AHEAD:] > STRONG_PEAK)
        return filtered.sample(filtered.end - LOOK_AHEAD + int(strong[0]) if len(strong) else filtered.end)

    def _weigh(self, filtered: FilteredLeads, tick: int) -> _Candidate:
        features, templates = self._qrs_features, self.templates
        index = filtered.index(tick)
        features.sample = filtered.sample(tick)
        np.greater(filtered.envelope[:, index], 0, out=features.usable)
        comparison = templates.compare(filtered, tick, self._stats, features.usable)
        distances = comparison[:, DISTANCE].tolist()
        known = [(distance, slot) for slot, distance in enumerate(distances) if templates.established[slot]]
        distance, nearest = min(known, default=(0.5, templates.dominant))
        describe_candidate(
            filtered.wave, filtered.slope, filtered.envelope, index, self._stats, features.usable,
            templates.waveforms, comparison, templates.dominant, nearest, self._beat[0], features.named,
        )  # fmt: skip
        last, last_distance = self._previous, self._previous_distance
        if self._held and tick - self._held.tick >= REFRACTORY:
            last, last_distance = self._held.tick, self._held.distance
        features.share(
            joint_height=math.log(min(self._joint[index], 3)),
            distance=math.sqrt(abs(distance)),
            last_distance=math.sqrt(abs(last_distance)),
            has_template=bool(known),
            **self._intervals.candidate_features(LONGEST_INTERVAL if last is None else tick - last),
        )
        return _Candidate(tick, self._classifiers.beat(features), distance)

    def release(self, filtered: FilteredLeads, following: int | None = None) -> list[Detection]:
        """Classify and learn the beat that is held, given the tick of the one `following` it."""
        if (held := self._held) is None:
            return []
        features, stats = self._beat_features, self._stats
        templates, intervals = self.templates, self._intervals
        np.greater(filtered.envelope[:, filtered.index(held.tick)], 0, out=features.usable)
        before = intervals.dominant if self._previous is None else held.tick - self._previous
        after = LONGEST_WAIT if following is None else following - held.tick
        rr_ratio = intervals.rr_ratio(before)

        tick, comparison = templates.align(filtered, held.tick, stats, features.usable)
        usual = templates.is_usual(comparison)
        slot, shift = templates.assign(comparison)
        index = filtered.index(tick + shift)
        tallest = cut_out_beat(filtered.wave, filtered.slope, index, stats, features.usable, self._beat)
        misfits = templates.misfits(slot, self._beat)
        templates.absorb(slot, self._beat, stats, features.usable, rr_ratio, slot == self._previous_slot)
        if self.voting:
            templates.vote(slot, rr_ratio)

        reference = templates.reference(slot)
        distance, reference_shift = comparison[reference] if reference < len(comparison) else (0, shift)
        own, usual_template = templates.waveforms[slot], templates.waveforms[reference]
        offset = round((reference_shift - shift) / 2)
        describe_beat(self._beat, own, usual_template, offset, stats, features.usable, features.named)
        features.sample = filtered.sample(tallest - filtered.index(0))
        features.share(
            distance=math.sqrt(abs(distance)),
            like_previous=slot == self._previous_slot,
            previous_rr_ratio=self._previous_rr_ratio,
            **intervals.beat_features(before, after),
            **templates.features(slot),
        )
        ectopic = self._classifiers.ectopic(features) > ECTOPIC_ODDS

        if self._previous is not None:
            intervals.add(held.tick - self._previous, slot == reference, slot == self._previous_slot)
        self._held, self._previous = None, held.tick
        self._previous_slot, self._previous_distance = slot, held.distance
        self._previous_rr_ratio = rr_ratio
        return [Detection(features.sample, ectopic, usual, bool(templates.established[slot]), misfits)]
