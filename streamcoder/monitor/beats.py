"""Finds beats among the candidates, and judges each once its successor is known."""

import math
from dataclasses import dataclass

import numpy as np

from streamcoder.monitor import candidates, ectopy
from streamcoder.monitor.candidates import LOOK_AHEAD, PEAK_REACH
from streamcoder.monitor.intervals import LONGEST_INTERVAL, LONGEST_WAIT, Intervals
from streamcoder.monitor.network import Clues, Judges
from streamcoder.monitor.segments import Floats
from streamcoder.monitor.shapes import DISTANCE, POINTS, Shapes
from streamcoder.monitor.trace import SIZE, Trace

REFRACTORY = 50  # ticks
STRONG_PEAK = 0.35  # of the level: a peak this high that is not yet judged may be a beat
ECTOPIC_ODDS = -0.4  # a network is less sure of a patient whom it has not met
CANDIDATE_CONTEXT, BEAT_CONTEXT = 9, 17  # clues that all leads share


@dataclass(frozen=True)
class Pulse:
    """A judged beat. It is `usual` if it is like a dominant shape, and `known` if like any repeated one."""

    sample: int
    ectopic: bool
    usual: bool
    known: bool
    misfits: list[float]  # for each lead, the RMS difference from its template


@dataclass(frozen=True)
class _Held:
    tick: int
    odds: float
    distance: float


class BeatFinder:
    """While `counting` is off, beats do not count towards which shape is dominant."""

    def __init__(self, profiles: Floats, judges: Judges) -> None:
        leads = len(profiles)
        self.shapes = Shapes(leads)
        self.counting = True
        self._profiles = profiles
        self._judges = judges
        self._intervals = Intervals()
        self._candidate = Clues(leads, candidates.OWN_CLUES + CANDIDATE_CONTEXT)
        self._clues = Clues(leads, ectopy.OWN_CLUES + BEAT_CONTEXT)
        self._beat = np.zeros((leads, 2, POINTS))
        self._joint = np.zeros(SIZE)
        self.restart(0)

    def restart(self, tick: int) -> None:
        """Go on at `tick` of a new trace, remembering shapes and intervals."""
        self._next = tick
        self._held: _Held | None = None
        self._previous: int | None = None
        self._previous_distance = 0.0
        self._previous_slot = -1
        self._previous_earliness = 0.0

    @property
    def holding(self) -> bool:
        """Whether a beat has been found that is still to be judged."""
        return self._held is not None

    def search(self, trace: Trace) -> list[Pulse]:
        """The beats that the trace's new ticks settle."""
        pulses = []
        index = trace.index(self._next)
        candidates.join(trace.envelope, index - PEAK_REACH, self._profiles, self._joint)
        while (index := candidates.next_peak(self._joint, index)) < SIZE - LOOK_AHEAD:
            tick = index - trace.index(0)
            if self._held and tick - self._held.tick > LONGEST_WAIT:
                pulses += self.release(trace)
            if (candidate := self._weigh(trace, tick)).odds > 0:
                if self._held and tick - self._held.tick >= REFRACTORY:
                    pulses += self.release(trace, tick)
                if not self._held or candidate.odds > self._held.odds:
                    self._held = candidate
            index += 1
        self._next = max(self._next, trace.end - LOOK_AHEAD)
        if self._held and self._next - self._held.tick > LONGEST_WAIT:
            pulses += self.release(trace)
        return pulses

    def next_possible_beat(self, trace: Trace) -> int:
        """The sample up to which no beat follows those that `search` has returned."""
        if self._held:
            return trace.sample(self._held.tick)
        strong = np.flatnonzero(self._joint[-LOOK_AHEAD:] > STRONG_PEAK)
        return trace.sample(trace.end - LOOK_AHEAD + int(strong[0]) if len(strong) else trace.end)

    def _weigh(self, trace: Trace, tick: int) -> _Held:
        clues, shapes = self._candidate, self.shapes
        index = trace.index(tick)
        clues.sample = trace.sample(tick)
        np.greater(trace.envelope[:, index], 0, out=clues.heard)
        comparison = shapes.compare(trace, tick, self._profiles, clues.heard)
        distances = comparison[:, DISTANCE].tolist()
        distance, nearest = min(
            ((distance, slot) for slot, distance in enumerate(distances) if shapes.established[slot]),
            default=(0.5, shapes.dominant),
        )
        candidates.describe_candidate(
            trace.wave, trace.slope, trace.envelope, index, self._profiles, clues.heard,
            shapes.templates, comparison, shapes.dominant, nearest, self._beat[0], clues.values,
        )  # fmt: skip
        last, last_distance = self._previous, self._previous_distance
        if self._held and tick - self._held.tick >= REFRACTORY:
            last, last_distance = self._held.tick, self._held.distance
        clues.values[:, -CANDIDATE_CONTEXT:] = (
            math.log(min(self._joint[index], 3)),
            math.sqrt(abs(distance)),
            math.sqrt(abs(last_distance)),
            *self._intervals.candidate_clues(LONGEST_INTERVAL if last is None else tick - last),
            float(shapes.established.any()),
        )
        return _Held(tick, self._judges.beat(clues), distance)

    def release(self, trace: Trace, following: int | None = None) -> list[Pulse]:
        """Judge and learn the beat that is held, given the tick of the one `following` it."""
        if (held := self._held) is None:
            return []
        clues, shapes, intervals, profiles = self._clues, self.shapes, self._intervals, self._profiles
        np.greater(trace.envelope[:, trace.index(held.tick)], 0, out=clues.heard)
        before = intervals.dominant if self._previous is None else held.tick - self._previous
        after = LONGEST_WAIT if following is None else following - held.tick
        earliness = intervals.earliness(before)

        tick, comparison = shapes.align(trace, held.tick, profiles, clues.heard)
        usual = shapes.is_usual(comparison)
        slot, shift = shapes.assign(comparison)
        tallest = ectopy.cut_out_beat(
            trace.wave, trace.slope, trace.index(tick + shift), profiles, clues.heard, self._beat
        )
        misfits = shapes.misfits(slot, self._beat)
        shapes.absorb(slot, self._beat, profiles, clues.heard, earliness, slot == self._previous_slot)
        if self.counting:
            shapes.vote(slot, earliness)

        shape, dominant = shapes.shapes[slot], shapes.reference(slot)
        distance, dominant_shift = comparison[dominant] if dominant < len(comparison) else (0, shift)
        ectopy.describe_beat(
            self._beat, shapes.templates[slot], shapes.templates[dominant],
            round((dominant_shift - shift) / 2), profiles, clues.heard, clues.values,
        )  # fmt: skip
        clues.sample = trace.sample(tallest - trace.index(0))
        clues.values[:, -BEAT_CONTEXT:] = (
            *intervals.beat_clues(before, after),
            math.sqrt(abs(distance)),
            *shapes.clues(slot),
            float(slot == self._previous_slot),
            math.sqrt(shape.repeats),
            self._previous_earliness,
        )
        ectopic = self._judges.ectopic(clues) > ECTOPIC_ODDS

        if self._previous is not None:
            intervals.add(held.tick - self._previous, slot == dominant, slot == self._previous_slot)
        self._held, self._previous = None, held.tick
        self._previous_slot, self._previous_distance = slot, held.distance
        self._previous_earliness = earliness
        return [Pulse(clues.sample, ectopic, usual, bool(shapes.established[slot]), misfits)]
