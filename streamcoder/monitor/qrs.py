"""QRS detection, and the classification of each beat once the next is known.

Each peak of the envelope is a candidate. One that the classifier accepts is held; a likelier one within the
refractory period replaces it, and the next one after that releases it. Then the rhythm settles a doubt: the
best rejected candidate may fill a double interval, and a weak beat that splits a single one is dropped.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamcoder.arrays import Flags, Floats
from streamcoder.monitor.beat_features import BEAT_FEATURES, cut_out_beat, describe_beat, describe_spike
from streamcoder.monitor.classifier import Classifiers, Features
from streamcoder.monitor.findings import LABELS, Label
from streamcoder.monitor.levels import MILLIVOLT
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
SMALLEST_QRS = 0.022  # mV of envelope, which a converter's last bit can reach
# The log odds that a beat needs.
LEAST_ODDS, SURE_BEAT = 0.2, 2.0
FIRST_ODDS = -1.0  # while no template speaks for it
SEARCH_BACK_ODDS = -1.5  # where a regular rhythm lacks a beat
EXTRA_BEAT_ODDS = 1.5  # where it has no room for one
WARY_ODDS = 1.0  # more, where a tremor could pass for beats
REGULAR = 0.08  # the median error of the dominant interval, as a share
ON_TIME = 0.7, 1.2  # of the dominant interval
LONGEST_FAST_INTERVAL = ticks(0.6)
STRONG_PEAK = 0.35  # of the QRS level: a peak this high that is not yet classified may be a beat


@dataclass(frozen=True)
class Detection:
    """A beat is `usual` if like a shape accepted as normal, and `known` if like any repeated."""

    sample: int
    label: Label
    ventricular: float  # the log odds of that
    certainty: float  # the log odds that it is a beat at all
    usual: bool
    known: bool
    misfits: list[float]  # for each lead, the RMS difference from its template
    waveform: Floats  # laid out like a template
    usable: Flags


@dataclass(frozen=True)
class _Candidate:
    tick: int
    log_odds: float
    distance: float


class QrsDetector:
    """While `voting` is off, beats do not count towards which shape is dominant. `wary` asks more of them."""

    def __init__(self, stats: Floats, classifiers: Classifiers) -> None:
        leads = len(stats)
        self.templates = Templates(leads)
        self.voting, self.wary = True, False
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
        self._next, self._last_peak = tick, tick - KEPT_TICKS
        self.last_sure = tick  # of the latest sure beat, or of the break
        self._held: _Candidate | None = None
        self._runner_up: _Candidate | None = None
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
            visible = (filtered.envelope[:, index] > SMALLEST_QRS * self._stats[:, MILLIVOLT]).any()
            if visible:
                beats += self._consider(filtered, self._weigh(filtered, tick))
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

    def _consider(self, filtered: FilteredLeads, candidate: _Candidate) -> list[Detection]:
        """Hold it if it is a beat, and return those that it settles."""
        beats, held, runner_up, tick = [], self._held, self._runner_up, candidate.tick
        earliest, latest = (max(share * self._intervals.dominant, REFRACTORY) for share in ON_TIME)
        if candidate.log_odds >= SURE_BEAT:
            self.last_sure = tick
        if candidate.log_odds <= (LEAST_ODDS if self.templates.established.any() else FIRST_ODDS):
            last = held.tick if held else self._previous
            least = runner_up.log_odds if runner_up else SEARCH_BACK_ODDS
            regular = self._intervals.irregularity < REGULAR
            if regular and last is not None and tick - last > earliest and candidate.log_odds > least:
                self._runner_up = candidate
        elif held and tick - held.tick < REFRACTORY:
            self._held = max(held, candidate, key=lambda one: one.log_odds)
        else:
            no_room = self._previous is not None and tick - self._previous < latest
            if runner_up and earliest < tick - runner_up.tick < LONGEST_WAIT:
                beats += self.release(filtered, runner_up.tick)
                self._held = runner_up
            elif held and no_room and held.log_odds < EXTRA_BEAT_ODDS:
                self._held = None
            beats += self.release(filtered, tick)
            self._held, self._runner_up = candidate, None
        return beats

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
            filtered.wave, filtered.slope, filtered.quick, filtered.sharp, filtered.envelope, index,
            self._stats, features.usable, templates.waveforms, comparison, templates.dominant, nearest,
            self._beat[0], features.named,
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
        return _Candidate(tick, self._classifiers.qrs(features)[1] - WARY_ODDS * self.wary, distance)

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
        spike = describe_spike(filtered.sharp, filtered.envelope, index, features.usable, features.named)
        templates.absorb(
            slot, self._beat, stats, features.usable, rr_ratio, slot == self._previous_slot, spike
        )
        if self.voting:
            templates.vote(slot, rr_ratio)

        reference = templates.reference(slot, comparison)
        distance, reference_shift = comparison[reference] if reference < len(comparison) else (0, shift)
        own, usual_template = templates.waveforms[slot], templates.waveforms[reference]
        offset = round((reference_shift - shift) / 2)
        describe_beat(self._beat, own, usual_template, offset, stats, features.usable, features.named)
        features.sample = filtered.sample(tallest - filtered.index(0))
        features.share(
            distance=math.sqrt(abs(distance)),
            qrs_odds=min(held.log_odds, 4.0),
            like_previous=slot == self._previous_slot,
            previous_rr_ratio=self._previous_rr_ratio,
            **intervals.beat_features(before, after),
            **templates.features(slot, reference),
        )
        log_odds = self._classifiers.beat(features)
        if templates.is_long_dominant(reference) and slot == reference and before > LONGEST_FAST_INTERVAL:
            log_odds[LABELS.index("V")] = -math.inf  # however wide, as in pacing or a bundle branch block
        label, ventricular = LABELS[log_odds.index(max(log_odds))], log_odds[LABELS.index("V")]

        if self._previous is not None:
            intervals.add(held.tick - self._previous, slot == reference, slot == self._previous_slot)
        self._held, self._previous = None, held.tick
        self._previous_slot, self._previous_distance = slot, held.distance
        self._previous_rr_ratio = rr_ratio
        if tallest - filtered.index(0) - self._last_peak < REFRACTORY // 2:  # two ends of one wide complex
            return []
        self._last_peak = tallest - filtered.index(0)
        known, seen = bool(templates.established[slot]), (self._beat.copy(), features.usable.copy())
        return [Detection(features.sample, label, ventricular, held.log_odds, usual, known, misfits, *seen)]
