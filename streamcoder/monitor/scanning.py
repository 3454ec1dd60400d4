"""The monitor's work on samples, as two kernels for each segment.

`scan_waves` does this:

1. Convert each lead's counts to its unit, and bridge missing samples, since a step would look like a beat.
2. Find each lead's scale and state (quality.py).
3. Count the atoms that approximate each lead to a fixed error, which gives its sr (sparsity.py).
4. Filter the ECG leads (preprocessing.py).
5. Classify the waves of the last 3 s (wave_features.py).

Then Python decides whether a ventricular rhythm is under way, and `scan_beats` goes on:

6. Detect and label the beats (qrs.py).
7. Weigh each lead's evidence of noise, which depends on how well those beats fit (noise.py).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Counts, Floats, Ints
from streamcoder.block import MISSING, sample_scales
from streamcoder.kernels import Struct, inline, kernel, routine
from streamcoder.monitor import noise, preprocessing, qrs, quality
from streamcoder.monitor.classifier import Classifiers, Features, classify, make_features
from streamcoder.monitor.leads import TICK_RATE, ticks
from streamcoder.monitor.preprocessing import BandPass, make_band_pass
from streamcoder.monitor.qrs import QrsDetector, make_detector
from streamcoder.monitor.qrs_features import LOOK_AHEAD
from streamcoder.monitor.quality import (
    FLAT_SEGMENTS,
    INTERFERENCE,
    OFF,
    USABLE,
    LeadQuality,
    make_quality,
    would_show_beats,
)
from streamcoder.monitor.rr_intervals import RESTING_INTERVAL
from streamcoder.monitor.sparsity import ERROR, pursuit_in
from streamcoder.monitor.ventricular import (
    CERTAIN,
    FAINT_WAVES,
    FIBRILLATION,
    FLUTTER,
    NO_WAVES,
    OTHER,
    QUIET,
    QUIET_WAVES,
    RACING,
    TACHYCARDIA,
    WAVE_CLASSES,
    WaveOdds,
    take_racing_for_fibrillation,
    ventricular_odds,
)
from streamcoder.monitor.wave_features import STRIDE, WAVE_FEATURES, WINDOW, describe_waves
from streamcoder.signal import Signal, may_be_ecg
from streamcoder.sparse import Dictionary
from streamcoder.sparse.pursuit import Batch, pursue_batch
from streamcoder.sparse.tables import Tables, Work, tables_for

LOWEST_RATE = 50.0  # Hz: below this a QRS complex can fall between two samples, and only sr is measured
LEAST_PRESENT = 0.5  # the share of its samples that a lead needs for its sr to be reported
FINE_FIBRILLATION = 2.0  # the log odds from which waves count, however small
FLUTTER_LEVEL = 0.25  # mV; beside smaller QRS complexes, P and T waves look like atrial flutter
# A heart that has beaten at under 200 a minute for some seconds is no rodent's. If it races, it fibrillates.
ORDINARY_INTERVAL = ticks(0.3)
ORDINARY_WINDOWS = 4


class Scanner(Struct):
    """All that the kernels keep of one stream."""

    baselines: Floats  # for each lead; with the gains, they give the unit of `Block.samples`
    gains: Floats
    tables: Tables  # of the pursuit's dictionary
    batch: Batch  # its segments (leads x samples) are in that unit, with missing samples bridged
    all_leads: list[LeadQuality]
    leads: list[LeadQuality]  # those that may be an ECG
    band: BandPass
    detector: QrsDetector
    waves: Features
    wave_rows: NDArray[Any]  # the same values, as a record of WAVE_FEATURES for each ECG lead
    work: Floats
    atoms: Ints  # of each lead that has enough of its samples, and else 0
    finds_beats: bool  # there is an ECG, at a high enough rate
    ordinary_windows: int = 0  # in which beats came at an ordinary rate; counted up to ORDINARY_WINDOWS
    # What the latest segment says of the leads that may be an ECG:
    any_flat: bool = False
    any_noise: bool = False  # some lead has evidence of it
    drowned: bool = False  # all that would show beats are so faint that a tremor could hide or pass for them
    coverage: float = 0.0  # the greatest share of samples that exist, among those that would show beats


def make_scanner(signal: Signal, dictionary: Dictionary, classifiers: Classifiers) -> Scanner:
    """Allocate all that the kernels need for a stream, since they cannot allocate themselves."""
    length = dictionary.shape.length
    all_leads = [make_quality(index, lead) for index, lead in enumerate(signal.leads)]
    ecg_leads = [one for one in all_leads if may_be_ecg(signal.leads[one.index])]
    leads = ecg_leads or all_leads  # a kernel's list cannot be empty
    # The filter takes a segment, or the samples that `scan_last_beats` makes up.
    most_samples = max(length, math.ceil(LOOK_AHEAD * signal.rate / TICK_RATE) + 1)
    band = make_band_pass([lead.traces for lead in leads], signal.rate, most_samples)
    baselines, gains = np.array(sample_scales(signal), float)
    segments = np.zeros((len(all_leads), length))
    tolerances = np.zeros(len(all_leads))
    return Scanner(
        baselines,
        gains,
        tables_for(dictionary, np.float32),
        pursuit_in(dictionary).make_batch(segments, tolerances),
        all_leads,
        leads,
        band,
        make_detector(band, classifiers),
        *make_features(classifiers.waves, len(leads), WAVE_FEATURES, WAVE_CLASSES),
        work=np.zeros(WINDOW // STRIDE),
        atoms=np.zeros(len(all_leads), np.int64),
        finds_beats=bool(ecg_leads) and signal.rate >= LOWEST_RATE,
    )


@kernel
def scan_waves(
    scanner: Scanner, work: Work, start: int, counts: Counts, learn: bool, settled: bool
) -> WaveOdds:
    """Take `counts` (samples x leads) from `start`, which lie in one segment. Returns the fields of Waves.

    While the monitor may `learn`, what it sees becomes usual. It is `settled` once beats have repeated.
    """
    batch = scanner.batch
    length = batch.segments.shape[1]
    for lead in scanner.all_leads:
        lead.present = _convert(scanner, counts, lead.index, start % length) / len(counts)
        quality.add_swing(lead, batch.segments[lead.index], learn, settled)

    # One tiny lead is only faint. If all are tiny, the stated unit is wrong.
    all_tiny = True
    for lead in scanner.leads:
        all_tiny &= quality.is_tiny(lead)
    for lead in scanner.all_leads:
        quality.set_scale(lead, all_tiny)
        batch.tolerances[lead.index] = lead.traces.millivolt * (ERROR * math.sqrt(length))
    _inspect(scanner, start)

    pursue_batch(scanner.tables, work, batch)
    for lead in scanner.all_leads:
        lead.atoms = max(batch.ends[lead.index + 1] - batch.ends[lead.index], 1)
        if lead.present >= LEAST_PRESENT:
            scanner.atoms[lead.index] = lead.atoms
        else:
            scanner.atoms[lead.index] = 0
    if not scanner.finds_beats:
        return NO_WAVES

    for i in range(len(scanner.leads)):
        lead = scanner.leads[i]
        lead.traces.usable = lead.state == USABLE
        preprocessing.put_in(scanner.band, i, batch.segments[lead.index], lead.present > 0)
    preprocessing.advance(scanner.band, length)
    return _classify_waves(scanner, start + len(counts), learn, settled)


@routine
def _convert(scanner: Scanner, counts: Counts, lead: int, first: int) -> int:
    """Put a lead's counts into its segment from place `first` on. Returns how many of them exist.

    What is missing is bridged by straight lines. Before the first sample that exists and after the last,
    the line is level.
    """
    samples = scanner.batch.segments[lead]
    baseline = scanner.baselines[lead]
    gain = scanner.gains[lead]
    inside = samples[first:]
    present = 0
    for t in range(len(counts)):
        inside[t] = (counts[t, lead] - baseline) / gain
        present += counts[t, lead] != MISSING
    if present == len(samples):
        return present

    # Each sample that exists, and then the segment's end, closes the hole before it.
    known = -1  # the place of the last sample that exists
    for t in range(len(samples) + 1):
        if t < len(samples):
            exists = first <= t < first + len(counts) and counts[t - first, lead] != MISSING
            if not exists:
                continue
            right = samples[t]
        elif present:
            right = samples[known]
        else:
            right = 0.0
        left = right
        if known >= 0:
            left = samples[known]
        for between in range(known + 1, t):
            samples[between] = (right - left) / (t - known) * (between - known) + left
        known = t
    return present


@routine
def _inspect(scanner: Scanner, start: int) -> None:
    """Set each ECG lead's state. Leads that go flat together with one that is off share its cause."""
    any_off = False
    scanner.any_flat = False
    for lead in scanner.leads:
        quality.inspect(lead, scanner.batch.segments[lead.index], start)
        any_off |= _is_newly_flat(lead) and lead.state == OFF
        scanner.any_flat |= lead.flat_segments > 0
    for lead in scanner.leads:
        if any_off and _is_newly_flat(lead):
            lead.state = OFF


@inline
def _is_newly_flat(lead: LeadQuality) -> bool:
    return 0 < lead.flat_segments <= FLAT_SEGMENTS and lead.present > 0


@routine
def _classify_waves(scanner: Scanner, end: int, learn: bool, settled: bool) -> WaveOdds:
    """Measure the filtered leads, and return the fields of Waves for the window before the sample `end`."""
    waves = scanner.waves
    scanner.coverage = 0.0
    any_distinct = False
    usable_leads = 0
    quiet_leads = 0  # among the usable ones, like the next
    faint_leads = 0
    tallest = 0.0  # of their levels, in mV
    for i in range(len(scanner.leads)):
        lead = scanner.leads[i]
        quality.look_back(lead)
        quality.measure(lead, scanner.band.count, learn, settled)
        waves.usable[i] = lead.state == USABLE
        if would_show_beats(lead):
            scanner.coverage = max(scanner.coverage, lead.present)
            any_distinct |= not lead.indistinct
        if waves.usable[i]:
            usable_leads += 1
            quiet_leads += lead.quiet
            faint_leads += lead.indistinct
            tallest = max(tallest, lead.traces.level / lead.traces.millivolt)
            row = scanner.wave_rows[i]
            describe_waves(lead.traces, scanner.work, row)
            row.novelty = scanner.detector.novelty
            last_interval = scanner.detector.intervals.recent[-1] or RESTING_INTERVAL
            row.interval = math.log(last_interval / TICK_RATE)
    scanner.drowned = scanner.coverage > 0 and not any_distinct

    if not usable_leads:
        if scanner.coverage:
            return FAINT_WAVES  # and not QUIET_WAVES: one flat segment says nothing of the ones before
        return NO_WAVES

    waves.sample = end
    classify(waves)
    odds = waves.log_odds
    if scanner.ordinary_windows >= ORDINARY_WINDOWS:
        take_racing_for_fibrillation(odds)
    elif odds[OTHER] > 0 and scanner.detector.established:
        scanner.ordinary_windows += scanner.detector.intervals.mean > ORDINARY_INTERVAL
    ventricular = ventricular_odds(odds)
    racing = odds[RACING]
    if quiet_leads == usable_leads and max(ventricular, racing) < FINE_FIBRILLATION:
        return QUIET_WAVES
    if faint_leads == usable_leads and ventricular > 0:
        return FAINT_WAVES  # a tremor would look the same
    flutter = odds[FLUTTER]
    if tallest < FLUTTER_LEVEL:
        flutter = -CERTAIN
    return odds[TACHYCARDIA], odds[FIBRILLATION], odds[QUIET], flutter, racing, ventricular


@kernel
def scan_beats(scanner: Scanner, voting: bool, suspected: bool, named: bool) -> int:
    """Find the beats, and weigh each lead's noise. Returns the earliest sample of a beat to come.

    voting      beats count towards which shape is dominant
    suspected   a ventricular rhythm is under way, or may be beginning
    named       `vf` or `vt` is open
    """
    detector = scanner.detector
    detector.voting = voting
    detector.wary = scanner.drowned
    qrs.search(detector, False)

    scanner.any_noise = False
    for i in range(len(scanner.leads)):
        lead = scanner.leads[i]
        # While the only new beat is still held, the last misfit stays.
        if detector.found:
            lead.traces.misfit = detector.misfits[i]
        elif detector.held.tick == qrs.NEVER:
            lead.traces.misfit = -1.0

        if lead.state == USABLE:
            # A suspicion keeps noise from being raised, but does not end it.
            excused = named or (suspected and not lead.noise.open)
            noise.weigh(lead.noise, lead.traces, excused)
        elif lead.state == INTERFERENCE:
            lead.noise.evidence = 1.0
            lead.noise.is_hum = False
        else:
            lead.noise.evidence = -1.0  # a flat lead has `no_signal` instead
        scanner.any_noise |= lead.noise.evidence > 0
    return qrs.next_possible_beat(detector)


@kernel
def scan_last_beats(scanner: Scanner) -> None:
    """Find the beats just before a break. They lack their future, so each lead's last value is held."""
    band = scanner.band
    for raw in band.raw:
        for t in range(band.width, len(raw)):
            raw[t] = raw[band.width - 1]
    preprocessing.advance(band, math.ceil(LOOK_AHEAD * band.samples_per_tick) + band.width)
    qrs.search(scanner.detector, True)
