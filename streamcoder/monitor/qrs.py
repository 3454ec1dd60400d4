"""Detect QRS complexes, and classify each beat once the next one is known.

1. Each peak of the leads' joint envelope is a *candidate*. A network gives the log odds that it is a beat.
2. A candidate that is accepted is *held*. A likelier one within the refractory period replaces it, since
   the heart cannot beat twice in that time.
3. In a regular rhythm, the best candidate that was rejected is kept as the *runner-up*.
4. The next accepted candidate lets the rhythm settle any doubt. The runner-up becomes a beat if it fills a
   double interval, and a weak held beat is dropped if it splits a single one.
5. Then the held beat is *released*, or after LONGEST_WAIT if nothing follows. It joins a template, and a
   second network labels it. That had to wait, because the interval after a beat tells of its class.

Times are ticks since the stream's sample 0. An `index` is a place in the traces, which move on with each
segment.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Flags, Floats
from streamcoder.kernels import Struct, inline, routine
from streamcoder.monitor import beat_features, p_waves, qrs_features, rr_intervals
from streamcoder.monitor import templates as clustering
from streamcoder.monitor.beat_features import BEAT_FEATURES
from streamcoder.monitor.classifier import Classifiers, Features, classify, make_features, share
from streamcoder.monitor.findings import LABELS
from streamcoder.monitor.leads import KEPT_TICKS, POINTS, SLOPE, Leads, ticks
from streamcoder.monitor.measures import copy
from streamcoder.monitor.preprocessing import BandPass, index_of, sample_of
from streamcoder.monitor.qrs_features import LOOK_AHEAD, PEAK_REACH, QRS_FEATURES
from streamcoder.monitor.rr_intervals import LONGEST_INTERVAL, LONGEST_WAIT, RrIntervals, make_intervals
from streamcoder.monitor.templates import EARLY, ESTABLISHED, Templates, make_templates

REFRACTORY = ticks(0.168)  # a heart at 300 a minute does not beat again sooner
SMALLEST_QRS = 0.022  # mV of envelope, which a converter's last bit can reach

# These are the log odds that a beat needs.
LEAST_ODDS = 0.2
SURE_BEAT = 2.0  # to count as certain
FIRST_ODDS = -1.0  # while no template speaks for it
SEARCH_BACK_ODDS = -1.5  # where a regular rhythm lacks a beat
EXTRA_BEAT_ODDS = 1.5  # where the rhythm has no room for one
WARY_ODDS = 1.0  # more, where a tremor could pass for beats

REGULAR = 0.08  # a rhythm is regular if the median error of the dominant interval is below this share
SOONEST = 0.7  # a beat is on time between these two shares of the dominant interval
LATEST = 1.2
SHORTEST_OWN_INTERVAL = ticks(0.43)  # 140 a minute, up to which the dominant shape is taken for conducted
ONE_COMPLEX = ticks(0.1)  # deflections that are closer belong together
STRONG_PEAK = 0.35  # of the QRS level: a peak this high that is not yet classified may be a beat
NEVER = -(2**62)  # the tick of a Candidate that is empty
MOST_BEATS = KEPT_TICKS // REFRACTORY + 1  # that one search can settle
NORMAL = LABELS.index("N")
SUPRAVENTRICULAR = LABELS.index("S")
VENTRICULAR = LABELS.index("V")
PACED = LABELS.index("Q")
BEAT_CLASSES = 3  # those before PACED. Too few paced patients are known to teach a network that one.


class Detection(NamedTuple):
    """A beat that has been released."""

    number: int  # its place among those of its search
    sample: int
    label: int  # its place in LABELS
    ventricular: float  # the log odds that it is ventricular
    certainty: float  # the log odds that it is a beat at all
    excess: float  # the least of the usable leads' excess atoms
    usual: bool  # it is like a shape that has been accepted as normal
    on_time: bool  # it is neither premature nor too fast for the patient's own rhythm
    known: bool  # it is like any shape that has repeated


class Candidate(Struct):
    """A peak that may be a beat."""

    tick: int = NEVER
    log_odds: float = 0.0  # that it is a beat
    distance: float = 0.0  # from the nearest established template


class QrsDetector(Struct):
    """The state of one stream's search for beats."""

    leads: Leads
    band: BandPass
    templates: Templates
    intervals: RrIntervals
    qrs: Features  # of the network that accepts candidates
    qrs_rows: NDArray[Any]  # the same values, as a record of QRS_FEATURES for each lead
    beat: Features  # of the network that labels beats
    beat_rows: NDArray[Any]  # the same values, as a record of BEAT_FEATURES for each lead
    joint: Floats  # the leads' envelopes together, over KEPT_TICKS
    candidate: Candidate
    held: Candidate
    runner_up: Candidate
    previous: Candidate  # the last beat that was released
    # The results of the latest search, of which the first `found` count:
    detections: NDArray[Any]  # records with the fields of Detection
    slopes: Floats  # beats x leads x POINTS
    usable: Flags  # beats x leads
    misfits: Floats  # each lead's least among those beats, since one odd beat is no noise
    found: int = 0
    voting: bool = True  # whether beats count towards which shape is dominant
    wary: bool = False  # whether beats need WARY_ODDS more
    established: bool = False  # whether some template has enough beats to be trusted
    searched: int = 0  # the tick up to which candidates have been weighed
    last_peak: int = 0  # the tick of the latest beat's tallest deflection
    previous_slot: int = -1  # of the previous beat's template
    previous_rr_ratio: float = 0.0
    previous_distance: float = 0.0  # from its reference template
    novelty: float = 0.0  # a running mean of that

    @property
    def holding(self) -> bool:
        """Whether a beat has been found that is still to be classified."""
        return self.held.tick != NEVER

    def restart(self) -> None:
        """Go on after a break, remembering templates and intervals."""
        self.searched = self.band.end
        self.last_peak = self.band.end - KEPT_TICKS
        self.held.tick = NEVER
        self.runner_up.tick = NEVER
        self.previous.tick = NEVER
        self.previous.distance = 0.0
        self.previous_slot = -1
        self.previous_rr_ratio = 0.0

    def beats(self) -> list[Detection]:
        """Return the beats that the latest search released."""
        return [Detection._make(fields) for fields in self.detections[: self.found].tolist()]


def make_detector(band: BandPass, classifiers: Classifiers) -> QrsDetector:
    """Return a detector for the leads that `band` filters."""
    leads = band.leads
    count = len(leads)
    detection_layout = np.dtype(list(Detection.__annotations__.items()), align=True)
    return QrsDetector(
        leads,
        band,
        make_templates(leads),
        make_intervals(),
        *make_features(classifiers.qrs, count, QRS_FEATURES, 2),
        *make_features(classifiers.beat, count, BEAT_FEATURES, BEAT_CLASSES),
        joint=np.zeros(KEPT_TICKS),
        candidate=Candidate(),
        held=Candidate(),
        runner_up=Candidate(),
        previous=Candidate(),
        detections=np.zeros(MOST_BEATS, detection_layout),
        slopes=np.zeros((MOST_BEATS, count, POINTS)),
        usable=np.zeros((MOST_BEATS, count), np.bool_),
        misfits=np.zeros(count),
    )


@routine
def search(detector: QrsDetector, to_the_end: bool) -> None:
    """Find the beats that the new ticks settle. With `to_the_end`, no more will come, so none stays held."""
    band = detector.band
    held = detector.held
    detector.found = 0
    index = index_of(band, detector.searched)
    qrs_features.join(detector.leads, index - PEAK_REACH, detector.joint)
    index = qrs_features.next_peak(detector.joint, index)
    while index < KEPT_TICKS - LOOK_AHEAD:  # later peaks wait until their future is known
        tick = index - index_of(band, 0)
        if tick - held.tick > LONGEST_WAIT:
            _release(detector, LONGEST_WAIT)
        visible = False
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
    """Return the earliest sample at which a beat could lie that has not been reported."""
    tick = detector.held.tick
    if tick == NEVER:
        # It is the first strong peak among the ticks that are not searched yet, or else their end.
        ahead = LOOK_AHEAD
        while ahead > 0 and not detector.joint[-ahead] > STRONG_PEAK:
            ahead -= 1
        tick = detector.band.end - ahead
    return sample_of(detector.band, tick)


@inline
def _move(candidate: Candidate, place: Candidate) -> None:
    """Copy a candidate to another `place`, and leave its old one empty."""
    place.tick = candidate.tick
    place.log_odds = candidate.log_odds
    place.distance = candidate.distance
    candidate.tick = NEVER


@routine
def _consider(detector: QrsDetector) -> None:
    """Hold the candidate if it is a beat, and release those that it settles. These are steps 2 to 4."""
    candidate = detector.candidate
    held = detector.held
    runner_up = detector.runner_up
    tick = candidate.tick
    log_odds = candidate.log_odds
    soonest = max(SOONEST * detector.intervals.dominant, REFRACTORY)
    latest = max(LATEST * detector.intervals.dominant, REFRACTORY)
    needed_odds = FIRST_ODDS
    if detector.established:
        needed_odds = LEAST_ODDS

    if log_odds <= needed_odds:
        odds_to_beat = SEARCH_BACK_ODDS
        if runner_up.tick != NEVER:
            odds_to_beat = runner_up.log_odds
        last_beat = max(held.tick, detector.previous.tick)
        regular = detector.intervals.irregularity < REGULAR
        beat_is_due = last_beat != NEVER and tick - last_beat > soonest
        if regular and beat_is_due and log_odds > odds_to_beat:
            _move(candidate, runner_up)
    elif tick - held.tick < REFRACTORY:
        if log_odds > held.log_odds:
            _move(candidate, held)
    else:
        runner_up_fills_interval = soonest < tick - runner_up.tick < LONGEST_WAIT
        held_splits_interval = tick - detector.previous.tick < latest
        if runner_up_fills_interval:
            _release(detector, runner_up.tick - held.tick)
            _move(runner_up, held)
        elif held_splits_interval and held.log_odds < EXTRA_BEAT_ODDS:
            held.tick = NEVER
        _release(detector, tick - held.tick)
        _move(candidate, held)
        runner_up.tick = NEVER


@routine
def _mark_usable(detector: QrsDetector, features: Features, index: int) -> None:
    """Note in `features` which leads are usable at `index`."""
    for i in range(len(detector.leads)):
        features.usable[i] = detector.leads[i].envelope[index] > 0


@routine
def _weigh(detector: QrsDetector, tick: int) -> None:
    """Make the peak at `tick` the candidate, and ask the network whether it is a beat. This is step 1."""
    features = detector.qrs
    templates = detector.templates
    index = index_of(detector.band, tick)
    features.sample = sample_of(detector.band, tick)
    _mark_usable(detector, features, index)

    # Find the nearest established template. Until there is one, a middling distance stands in.
    clustering.compare(templates, index, features.usable)
    nearest = templates.dominant
    distance = 0.5
    detector.established = False
    for slot in range(templates.count):
        cluster = templates.clusters[slot]
        is_nearest = cluster.distance < distance or not detector.established
        if cluster.beats >= ESTABLISHED and is_nearest:
            nearest = slot
            distance = cluster.distance
            detector.established = True

    rows = detector.qrs_rows
    for i in range(len(detector.leads)):
        if features.usable[i]:
            qrs_features.describe_candidate(detector.leads[i], index, templates, nearest, rows[i])

    # A held beat that this candidate could still replace does not count as the one before it.
    held = detector.held
    last = detector.previous
    if held.tick != NEVER and tick - held.tick >= REFRACTORY:
        last = held
    row = rows[0]
    row.joint_height = math.log(min(detector.joint[index], 3))
    row.has_template = detector.established
    row.distance = math.sqrt(abs(distance))
    row.last_distance = math.sqrt(abs(last.distance))
    rr_intervals.describe_candidate_time(detector.intervals, min(tick - last.tick, LONGEST_INTERVAL), row)
    share(features, qrs_features.SHARED_FROM, qrs_features.SHARED_TO)
    classify(features)

    candidate = detector.candidate
    candidate.tick = tick
    candidate.distance = distance
    candidate.log_odds = features.log_odds[1]
    if detector.wary:
        candidate.log_odds -= WARY_ODDS


@routine
def _release(detector: QrsDetector, after: int) -> None:
    """Learn and label the held beat, if any, given the ticks `after` it without another. This is step 5."""
    held = detector.held
    if held.tick == NEVER:
        return
    previous = detector.previous
    band = detector.band
    features = detector.beat
    usable = features.usable
    templates = detector.templates
    intervals = detector.intervals
    detection = detector.detections[detector.found]
    row = detector.beat_rows[0]  # takes the features that all leads share
    _mark_usable(detector, features, index_of(band, held.tick))

    # Describe its time. The first beat after a break is taken to be on time.
    before = intervals.dominant
    if previous.tick != NEVER:
        before = float(held.tick - previous.tick)
    rr_intervals.describe_beat_time(intervals, before, float(after), row)

    # Find its template, and cut it out where it fits that best.
    index = clustering.align(templates, index_of(band, held.tick), usable)
    detection.usual = clustering.is_usual(templates)
    slot = clustering.assign(templates)
    cluster = templates.clusters[slot]
    repeated = slot == detector.previous_slot
    shift = 0
    if cluster.beats:
        shift = cluster.shift
    peak = beat_features.cut_out_beat(detector.leads, index + shift, usable) - index_of(band, 0)
    distinct = peak - detector.last_peak >= ONE_COMPLEX  # or these are two ends of one wide complex
    if distinct:
        _note_leads(detector, slot)

    # Learn from it.
    spike = beat_features.describe_spike(detector.leads, index + shift, usable, detector.beat_rows)
    as_dominant = index + templates.clusters[templates.dominant].shift
    p_wave = p_waves.describe_p_waves(detector.leads, as_dominant, usable, detector.beat_rows)
    clustering.absorb(templates, slot, usable, row, repeated, spike, p_wave)
    if detector.voting:
        clustering.vote(templates, slot, row.rr_ratio)
    if slot == templates.dominant and rr_intervals.is_sinus(intervals, before):
        for i in range(len(usable)):
            if usable[i]:
                p_waves.learn_p_wave(detector.leads[i])

    # Contrast it with the reference template, and ask the network.
    reference = clustering.choose_reference(templates, slot, row)
    offset = round((templates.clusters[reference].shift - shift) / 2)  # from ticks to points
    beat_features.describe_beat(detector.leads, slot, reference, offset, usable, detector.beat_rows)
    row.qrs_odds = min(held.log_odds, 4.0)
    row.like_previous = repeated
    row.previous_rr_ratio = detector.previous_rr_ratio
    row.previous_distance = detector.previous_distance
    row.next_distance = 0.0
    if after < LONGEST_WAIT:
        row.next_distance = math.sqrt(abs(detector.candidate.distance))
    features.sample = sample_of(band, peak)
    share(features, beat_features.SHARED_FROM, features.values.shape[1])
    classify(features)
    detection.on_time = min(before, intervals.mean) > SHORTEST_OWN_INTERVAL and row.rr_ratio > EARLY
    if detection.on_time and slot == reference:
        features.log_odds[VENTRICULAR] = -math.inf  # however wide, as in pacing or a bundle branch block

    detection.number = detector.found
    detection.sample = features.sample
    detection.label = _likeliest(features.log_odds)
    if detection.label == NORMAL and rr_intervals.is_paroxysmal(intervals, before):
        detection.label = SUPRAVENTRICULAR  # by now its shape and its P wave may have become the usual ones
    if detection.label != VENTRICULAR and clustering.is_paced(cluster):
        detection.label = PACED
    detection.ventricular = features.log_odds[VENTRICULAR]
    detection.certainty = held.log_odds
    detection.known = cluster.beats >= ESTABLISHED

    # It becomes the previous beat. If it is not distinct, the next one overwrites its detection.
    if previous.tick != NEVER:
        rr_intervals.add_interval(intervals, before, slot == reference, repeated)
    _move(held, previous)
    detector.previous_slot = slot
    detector.previous_rr_ratio = row.rr_ratio
    detector.previous_distance = row.distance
    detector.novelty += (row.distance - detector.novelty) / 4
    if distinct:
        detector.last_peak = peak
        detector.found += 1


@routine
def _likeliest(log_odds: Floats) -> int:
    """Return the first of the classes with the highest log odds."""
    best = 0
    for label in range(len(log_odds)):
        if log_odds[label] > log_odds[best]:
            best = label
    return best


@routine
def _note_leads(detector: QrsDetector, slot: int) -> None:
    """Keep what the detectors of noise, runs and atrial fibrillation need of each lead's beat."""
    found = detector.found
    excess = math.inf
    for i in range(len(detector.leads)):
        lead = detector.leads[i]
        misfit = clustering.misfit(detector.templates, slot, lead)
        if found:
            misfit = min(detector.misfits[i], misfit)
        detector.misfits[i] = misfit
        copy(lead.beat[SLOPE], 1, detector.slopes[found, i])
        detector.usable[found, i] = detector.beat.usable[i]
        if detector.beat.usable[i]:
            excess = min(excess, lead.excess)
    if excess == math.inf:  # no lead is usable
        excess = 0.0
    detector.detections[found].excess = excess
