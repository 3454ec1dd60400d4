"""QRS detection, and the classification of each beat once the next is known.

Each peak of the envelope is a candidate. One that the classifier accepts is held; a likelier one within the
refractory period replaces it, and the next one after that releases it. Then the rhythm settles a doubt: the
best rejected candidate may fill a double interval, and a weak beat that splits a single one is dropped.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Flags, Floats
from streamcoder.kernels import Struct, inline, routine
from streamcoder.monitor import beat_features, qrs_features, rr_intervals
from streamcoder.monitor import templates as clustering
from streamcoder.monitor.beat_features import BEAT_FEATURES
from streamcoder.monitor.classifier import Classifiers, Features, classify, make_features, share
from streamcoder.monitor.findings import LABELS
from streamcoder.monitor.leads import KEPT_TICKS, POINTS, SLOPE, Leads, ticks
from streamcoder.monitor.measures import copy
from streamcoder.monitor.preprocessing import BandPass, index_of, sample_of
from streamcoder.monitor.qrs_features import LOOK_AHEAD, PEAK_REACH, QRS_FEATURES
from streamcoder.monitor.rr_intervals import LONGEST_INTERVAL, LONGEST_WAIT, RrIntervals, make_intervals
from streamcoder.monitor.templates import ESTABLISHED, LONG_DOMINANCE, Templates, make_templates

REFRACTORY = ticks(0.2)  # the heart cannot beat again sooner
SMALLEST_QRS = 0.022  # mV of envelope, which a converter's last bit can reach
# The log odds that a beat needs.
LEAST_ODDS, SURE_BEAT = 0.2, 2.0
FIRST_ODDS = -1.0  # while no template speaks for it
SEARCH_BACK_ODDS = -1.5  # where a regular rhythm lacks a beat
EXTRA_BEAT_ODDS = 1.5  # where it has no room for one
WARY_ODDS = 1.0  # more, where a tremor could pass for beats
REGULAR = 0.08  # the median error of the dominant interval, as a share
SOONEST, LATEST = 0.7, 1.2  # of the dominant interval, for a beat that is on time
LONGEST_FAST_INTERVAL = ticks(0.6)
STRONG_PEAK = 0.35  # of the QRS level: a peak this high that is not yet classified may be a beat
NEVER = -(2**62)  # the tick of a beat that there is not
MOST_BEATS = KEPT_TICKS // REFRACTORY + 1  # that one search can settle
VENTRICULAR = LABELS.index("V")


class Detection(NamedTuple):
    """A beat is `usual` if like a shape accepted as normal, and `known` if like any repeated."""

    number: int  # among those of its search
    sample: int
    label: int  # its place in LABELS
    ventricular: float  # the log odds of that
    certainty: float  # the log odds that it is a beat at all
    excess: float  # the least of the usable leads' excess atoms
    usual: bool
    known: bool


class Candidate(Struct):
    tick: int = NEVER
    log_odds: float = 0.0
    distance: float = 0.0  # from the nearest established template


class QrsDetector(Struct):
    """While `voting` is off, beats do not count towards which shape is dominant. `wary` asks more of them."""

    leads: Leads
    band: BandPass
    templates: Templates
    intervals: RrIntervals
    qrs: Features
    qrs_rows: NDArray[Any]
    beat: Features
    beat_rows: NDArray[Any]
    joint: Floats  # the leads' envelopes together
    candidate: Candidate
    held: Candidate
    runner_up: Candidate
    previous: Candidate  # the last beat that was released
    detections: NDArray[Any]  # of the latest search, the first `found`
    slopes: Floats  # theirs: beats x leads x POINTS
    usable: Flags  # beats x leads
    misfits: Floats  # each lead's least, since one odd beat is no noise
    found: int = 0
    voting: bool = True
    wary: bool = False
    established: bool = False  # some template is
    searched: int = 0  # the tick up to which it has
    last_peak: int = 0
    last_sure: int = 0  # the tick of the latest sure beat, or of the break
    previous_slot: int = -1
    previous_rr_ratio: float = 0.0

    @property
    def holding(self) -> bool:
        """Whether a beat has been found that is still to be classified."""
        return self.held.tick != NEVER

    def restart(self) -> None:
        """Go on after a break, remembering templates and intervals."""
        self.searched = self.last_sure = self.band.end
        self.last_peak = self.band.end - KEPT_TICKS
        self.held.tick = self.runner_up.tick = self.previous.tick = NEVER
        self.previous.distance, self.previous_slot, self.previous_rr_ratio = 0.0, -1, 0.0

    def beats(self) -> list[Detection]:
        return list(map(Detection._make, self.detections[: self.found].tolist()))


def make_detector(band: BandPass, classifiers: Classifiers) -> QrsDetector:
    leads, count = band.leads, len(band.leads)
    return QrsDetector(
        leads,
        band,
        make_templates(leads),
        make_intervals(),
        *make_features(classifiers.qrs, count, QRS_FEATURES, 2),
        *make_features(classifiers.beat, count, BEAT_FEATURES, len(LABELS)),
        joint=np.zeros(KEPT_TICKS),
        candidate=Candidate(),
        held=Candidate(),
        runner_up=Candidate(),
        previous=Candidate(),
        detections=np.zeros(MOST_BEATS, np.dtype(list(Detection.__annotations__.items()), align=True)),
        slopes=np.zeros((MOST_BEATS, count, POINTS)),
        usable=np.zeros((MOST_BEATS, count), np.bool_),
        misfits=np.zeros(count),
    )


@routine
def search(detector: QrsDetector, to_the_end: bool) -> None:
    """Find the beats that the new ticks settle. `to_the_end`, no more will come, so none stays held."""
    band, held, index = detector.band, detector.held, index_of(detector.band, detector.searched)
    detector.found = 0
    qrs_features.join(detector.leads, index - PEAK_REACH, detector.joint)
    index = qrs_features.next_peak(detector.joint, index)
    while index < KEPT_TICKS - LOOK_AHEAD:
        tick, visible = index - index_of(band, 0), False
        if tick - held.tick > LONGEST_WAIT:
            _release(detector, LONGEST_WAIT)
        for lead in detector.leads:
            visible |= lead.envelope[index] > SMALLEST_QRS * lead.millivolt
        if visible:
            _weigh(detector, tick)
            _consider(detector)
        index = qrs_features.next_peak(detector.joint, index + 1)
    detector.searched = max(detector.searched, band.end - LOOK_AHEAD)
    if to_the_end or detector.searched - held.tick > LONGEST_WAIT:
        _release(detector, LONGEST_WAIT)


@inline
def next_possible_beat(detector: QrsDetector) -> int:
    """The earliest sample at which an unreported beat could lie."""
    ahead = LOOK_AHEAD
    while ahead and not detector.joint[-ahead] > STRONG_PEAK:
        ahead -= 1
    held = detector.held.tick
    return sample_of(detector.band, detector.band.end - ahead if held == NEVER else held)


@inline
def _move(candidate: Candidate, place: Candidate) -> None:
    place.tick, place.log_odds, place.distance = candidate.tick, candidate.log_odds, candidate.distance
    candidate.tick = NEVER


@routine
def _consider(detector: QrsDetector) -> None:
    """Hold the candidate if it is a beat, and release those that it settles."""
    candidate, held, runner_up = detector.candidate, detector.held, detector.runner_up
    tick, log_odds, dominant = candidate.tick, candidate.log_odds, detector.intervals.dominant
    soonest, latest = max(SOONEST * dominant, REFRACTORY), max(LATEST * dominant, REFRACTORY)
    if log_odds >= SURE_BEAT:
        detector.last_sure = tick
    if log_odds <= (LEAST_ODDS if detector.established else FIRST_ODDS):
        last = max(held.tick, detector.previous.tick)
        least = SEARCH_BACK_ODDS if runner_up.tick == NEVER else runner_up.log_odds
        regular = detector.intervals.irregularity < REGULAR
        if regular and last != NEVER and tick - last > soonest and log_odds > least:
            _move(candidate, runner_up)
    elif tick - held.tick < REFRACTORY:
        if log_odds > held.log_odds:
            _move(candidate, held)
    else:
        if soonest < tick - runner_up.tick < LONGEST_WAIT:
            _release(detector, runner_up.tick - held.tick)
            _move(runner_up, held)
        elif tick - detector.previous.tick < latest and held.log_odds < EXTRA_BEAT_ODDS:
            held.tick = NEVER
        _release(detector, tick - held.tick)
        _move(candidate, held)
        runner_up.tick = NEVER


@routine
def _look_at(detector: QrsDetector, features: Features, index: int) -> None:
    for i in range(len(detector.leads)):
        features.usable[i] = detector.leads[i].envelope[index] > 0


@routine
def _weigh(detector: QrsDetector, tick: int) -> None:
    """Make the peak at `tick` the candidate."""
    features, templates, index = detector.qrs, detector.templates, index_of(detector.band, tick)
    features.sample = sample_of(detector.band, tick)
    _look_at(detector, features, index)
    clustering.compare(templates, index, features.usable)
    nearest, distance, detector.established = templates.dominant, 0.5, False
    for slot in range(templates.count):
        cluster = templates.clusters[slot]
        if cluster.beats >= ESTABLISHED and (cluster.distance < distance or not detector.established):
            nearest, distance, detector.established = slot, cluster.distance, True
    for i in range(len(detector.leads)):
        if features.usable[i]:
            qrs_features.describe_candidate(
                detector.leads[i], index, templates, nearest, detector.qrs_rows[i]
            )
    held, row = detector.held, detector.qrs_rows[0]
    last = held if held.tick != NEVER and tick - held.tick >= REFRACTORY else detector.previous
    row.joint_height, row.has_template = math.log(min(detector.joint[index], 3)), detector.established
    row.distance, row.last_distance = math.sqrt(abs(distance)), math.sqrt(abs(last.distance))
    rr_intervals.describe_candidate_time(detector.intervals, min(tick - last.tick, LONGEST_INTERVAL), row)
    share(features, qrs_features.SHARED_FROM, qrs_features.SHARED_TO)
    classify(features)
    candidate = detector.candidate
    candidate.tick, candidate.distance = tick, distance
    candidate.log_odds = features.log_odds[1] - WARY_ODDS * detector.wary


@routine
def _release(detector: QrsDetector, after: int) -> None:
    """Classify and learn the beat that is held, if any, given the ticks `after` it that have no other."""
    held, previous, band = detector.held, detector.previous, detector.band
    if held.tick == NEVER:
        return
    features, templates, intervals = detector.beat, detector.templates, detector.intervals
    detection, row, usable = detector.detections[detector.found], detector.beat_rows[0], detector.beat.usable
    _look_at(detector, features, index_of(band, held.tick))
    before = intervals.dominant if previous.tick == NEVER else held.tick - previous.tick
    rr_intervals.describe_beat_time(intervals, before, float(after), row)

    index = clustering.align(templates, index_of(band, held.tick), usable)
    detection.usual = clustering.is_usual(templates)
    slot = clustering.assign(templates)
    cluster, repeated = templates.clusters[slot], slot == detector.previous_slot
    shift = cluster.shift if cluster.beats else 0
    peak = beat_features.cut_out_beat(detector.leads, index + shift, usable) - index_of(band, 0)
    distinct = peak - detector.last_peak >= REFRACTORY // 2  # or these are two ends of one wide complex
    _note_leads(detector, slot, distinct)
    spike = beat_features.describe_spike(detector.leads, index + shift, usable, detector.beat_rows)
    clustering.absorb(templates, slot, usable, row.rr_ratio, repeated, spike)
    if detector.voting:
        clustering.vote(templates, slot, row.rr_ratio)

    reference = clustering.choose_reference(templates, slot, row)
    offset = round((templates.clusters[reference].shift - shift) / 2)
    beat_features.describe_beat(detector.leads, slot, reference, offset, usable, detector.beat_rows)
    row.qrs_odds, row.like_previous = min(held.log_odds, 4.0), repeated
    row.previous_rr_ratio, features.sample = detector.previous_rr_ratio, sample_of(band, peak)
    share(features, beat_features.SHARED_FROM, features.values.shape[1])
    classify(features)
    if slot == reference and cluster.dominant_beats >= LONG_DOMINANCE and before > LONGEST_FAST_INTERVAL:
        features.log_odds[VENTRICULAR] = -math.inf  # however wide, as in pacing or a bundle branch block
    detection.number, detection.sample, detection.label = detector.found, features.sample, 0
    for label in range(len(features.log_odds)):
        if features.log_odds[label] > features.log_odds[detection.label]:
            detection.label = label
    detection.ventricular, detection.certainty = features.log_odds[VENTRICULAR], held.log_odds
    detection.known = cluster.beats >= ESTABLISHED

    if previous.tick != NEVER:
        rr_intervals.add_interval(intervals, before, slot == reference, repeated)
    _move(held, previous)
    detector.previous_slot, detector.previous_rr_ratio = slot, row.rr_ratio
    if distinct:
        detector.last_peak = peak
        detector.found += 1


@routine
def _note_leads(detector: QrsDetector, slot: int, distinct: bool) -> None:
    """Keep what is needed later of each lead's beat."""
    found, excess = detector.found, math.inf
    for i in range(len(detector.leads) if distinct else 0):
        lead = detector.leads[i]
        misfit = clustering.misfit(detector.templates, slot, lead)
        detector.misfits[i] = min(detector.misfits[i], misfit) if found else misfit
        copy(lead.beat[SLOPE], 1, detector.slopes[found, i])
        detector.usable[found, i] = detector.beat.usable[i]
        excess = min(excess, lead.excess) if detector.beat.usable[i] else excess
    detector.detections[found].excess = excess if excess < math.inf else 0.0
