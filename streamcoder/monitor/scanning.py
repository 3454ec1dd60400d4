"""The monitor's work on samples, as two kernels for each segment.

scan_waves:  lead quality -> local sr -> band-pass -> waves
scan_beats:  QRS detection -> evidence of noise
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
from streamcoder.monitor.sparsity import ERROR, pursuit_in
from streamcoder.monitor.ventricular import FAINT_WAVES, NO_WAVES, QUIET_WAVES, WAVE_CLASSES, ventricular_odds
from streamcoder.monitor.wave_features import STRIDE, WAVE_FEATURES, WINDOW, describe_waves
from streamcoder.signal import Signal, may_be_ecg
from streamcoder.sparse import Dictionary
from streamcoder.sparse.pursuit import Batch, pursue_batch
from streamcoder.sparse.tables import Tables, Work, tables_for

LOWEST_RATE = 50.0  # Hz: below this a QRS complex can fall between two samples, and only sr is measured
FINE_FIBRILLATION = 2.0  # the log odds from which waves count, however small
LONGEST_BEATLESS = ticks(7)  # without a sure beat, which is noise if nothing else explains it


class Scanner(Struct):
    """One stream's."""

    baselines: Floats  # with the gains, they give the unit of `Block.samples`
    gains: Floats
    tables: Tables
    batch: Batch  # its segments are in that unit, with missing samples bridged
    all_leads: list[LeadQuality]
    leads: list[LeadQuality]  # those that may be an ECG
    band: BandPass
    detector: QrsDetector
    waves: Features
    wave_rows: NDArray[Any]
    work: Floats
    atoms: Ints  # of each lead that has at least half its samples, and else 0
    finds_beats: bool
    # What the latest segment says of the leads that may be an ECG:
    any_flat: bool = False
    any_noise: bool = False  # some lead has evidence of it
    drowned: bool = False  # all that would show beats are so faint that a tremor could hide or pass for them
    coverage: float = 0.0  # the greatest share of samples that exist, among those
    unreadable: bool = False  # no beats can be told


def make_scanner(signal: Signal, dictionary: Dictionary, classifiers: Classifiers) -> Scanner:
    length = dictionary.shape.length
    all_leads = [make_quality(index, lead) for index, lead in enumerate(signal.leads)]
    ecg_leads = [one for one in all_leads if may_be_ecg(signal.leads[one.index])]
    leads = ecg_leads or all_leads  # a kernel's list cannot be empty
    most_samples = max(length, math.ceil(LOOK_AHEAD * signal.rate / TICK_RATE) + 1)
    band = make_band_pass([lead.traces for lead in leads], signal.rate, most_samples)
    baselines, gains = np.array(sample_scales(signal), float)
    return Scanner(
        baselines,
        gains,
        tables_for(dictionary, np.float32),
        pursuit_in(dictionary).make_batch(np.zeros((len(all_leads), length)), np.zeros(len(all_leads))),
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
) -> tuple[float, float, float, float]:
    """Take samples x leads from `start`, which lie in one segment, and return the fields of its Waves.

    While the monitor may `learn`, what it sees becomes usual.
    """
    batch, length, all_tiny = scanner.batch, scanner.batch.segments.shape[1], True
    for lead in scanner.all_leads:
        lead.present = _convert(scanner, counts, lead.index, start % length) / len(counts)
        quality.add_swing(lead, batch.segments[lead.index], learn, settled)
    for lead in scanner.leads:
        all_tiny &= quality.is_tiny(lead)
    for lead in scanner.all_leads:
        quality.set_scale(lead, all_tiny)
        batch.tolerances[lead.index] = lead.traces.millivolt * (ERROR * math.sqrt(length))
    _inspect(scanner, start)
    pursue_batch(scanner.tables, work, batch)
    for lead in scanner.all_leads:
        lead.atoms = max(batch.ends[lead.index + 1] - batch.ends[lead.index], 1)
        scanner.atoms[lead.index] = lead.atoms * (lead.present >= 0.5)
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
    """Bridge what is missing, also before the `first` sample and after the last. Returns how many exist."""
    samples = scanner.batch.segments[lead]
    baseline, gain, inside, present = scanner.baselines[lead], scanner.gains[lead], samples[first:], 0
    for t in range(len(counts)):
        inside[t] = (counts[t, lead] - baseline) / gain
        present += counts[t, lead] != MISSING
    known = -1
    for t in range(len(samples) + 1 if present < len(samples) else 0):
        if t == len(samples) or (first <= t < first + len(counts) and counts[t - first, lead] != MISSING):
            right = samples[t] if t < len(samples) else samples[known] if present else 0.0
            left = samples[known] if known >= 0 else right
            for between in range(known + 1, t):
                samples[between] = (right - left) / (t - known) * (between - known) + left
            known = t
    return present


@routine
def _inspect(scanner: Scanner, start: int) -> None:
    any_off = scanner.any_flat = False
    for lead in scanner.leads:
        quality.inspect(lead, scanner.batch.segments[lead.index], start)
        any_off |= _is_newly_flat(lead) and lead.state == OFF
        scanner.any_flat |= lead.flat_segments > 0
    for lead in scanner.leads:
        if any_off and _is_newly_flat(lead):  # they share the cause
            lead.state = OFF


@inline
def _is_newly_flat(lead: LeadQuality) -> bool:
    return 0 < lead.flat_segments <= FLAT_SEGMENTS and lead.present > 0


@routine
def _classify_waves(
    scanner: Scanner, end: int, learn: bool, settled: bool
) -> tuple[float, float, float, float]:
    waves, any_distinct, scanner.coverage = scanner.waves, False, 0.0
    usable = quiet = faint = 0
    for i in range(len(scanner.leads)):
        lead = scanner.leads[i]
        quality.measure(lead, scanner.band.count, learn, settled)
        waves.usable[i] = lead.state == USABLE
        if would_show_beats(lead):
            scanner.coverage = max(scanner.coverage, lead.present)
            any_distinct |= not lead.indistinct
        if waves.usable[i]:
            usable, quiet, faint = usable + 1, quiet + lead.quiet, faint + lead.indistinct
            describe_waves(lead.traces, scanner.work, scanner.wave_rows[i])
    scanner.drowned = scanner.coverage > 0 and not any_distinct
    if not usable:  # one flat segment says nothing of the ones before
        return FAINT_WAVES if scanner.coverage else NO_WAVES
    waves.sample, odds = end, waves.log_odds
    classify(waves)
    ventricular = ventricular_odds(odds[0], odds[1], odds[2], odds[3])
    if quiet == usable and ventricular < FINE_FIBRILLATION:
        return QUIET_WAVES
    return FAINT_WAVES if faint == usable and ventricular > 0 else (odds[1], odds[2], odds[3], ventricular)


@kernel
def scan_beats(
    scanner: Scanner, voting: bool, quiet: bool, suspected: bool, named: bool, pausing: bool
) -> int:
    """Find the beats, and weigh each lead's noise. Returns the earliest sample of a beat to come.

    It is told if the waves are `quiet`, a ventricular rhythm is `suspected` or `named`, or a pause is open.
    """
    detector = scanner.detector
    detector.voting, detector.wary = voting, scanner.drowned
    qrs.search(detector, False)
    beatless = scanner.band.end - detector.last_sure > LONGEST_BEATLESS and not quiet
    scanner.unreadable = (beatless or scanner.drowned) and not (suspected or pausing)
    scanner.any_noise = False
    for i in range(len(scanner.leads)):
        lead = scanner.leads[i]
        if detector.found or detector.held.tick == qrs.NEVER:
            lead.traces.misfit = detector.misfits[i] if detector.found else -1.0
        if lead.state == USABLE and not scanner.unreadable:
            # A suspicion keeps noise from being raised, but does not end it.
            noise.weigh(lead.noise, lead.traces, named or (suspected and not lead.noise.open))
        else:
            lead.noise.evidence = 1.0 if lead.state == USABLE or lead.state == INTERFERENCE else -1.0
        scanner.any_noise |= lead.noise.evidence > 0
    return qrs.next_possible_beat(detector)


@kernel
def scan_last_beats(scanner: Scanner) -> None:
    """Find those before a break, as if each lead kept its last value."""
    band = scanner.band
    for raw in band.raw:
        for t in range(band.width, len(raw)):
            raw[t] = raw[band.width - 1]
    preprocessing.advance(band, math.ceil(LOOK_AHEAD * band.samples_per_tick) + band.width)
    qrs.search(scanner.detector, True)
