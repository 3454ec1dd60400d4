"""The named rhythms and the beats' labels, on made-up signals."""

import numpy as np
import pytest
from pytest import approx

from streamcoder.monitor import Beat, Event
from streamcoder.monitor.findings import KINDS, most_specific
from streamcoder.monitor.ventricular import RunBeat, run_length
from tests.monitor.helpers import (
    RATE,
    WAVES,
    WIDE_WAVES,
    as_block,
    beats_in,
    during,
    ecg,
    events,
    kinds,
    noise,
    seconds_of,
    steady,
    watch,
    with_flutter,
)


def with_run(count, interval, seconds=45):
    """Ventricular beats from 20.3 s on."""
    run = 20.3 + interval * np.arange(count)
    normal = [*np.arange(0.6, 20, 0.8), *np.arange(run[-1] + 1, seconds, 0.8)]
    return ecg(normal, seconds) + ecg(run, seconds, WIDE_WAVES)


@pytest.mark.parametrize("leads", [1, 2])
@pytest.mark.parametrize(("count", "interval"), [(5, 0.4), (8, 0.5), (40, 0.35)])
def test_five_ventricular_beats_above_100_a_minute_are_a_tachycardia(count, interval, leads):
    findings = watch(as_block(with_run(count, interval)[:, :leads]))
    [event] = events(findings, "vt")
    assert seconds_of(event) == approx((20.3, 20.3 + interval * (count - 1)), abs=2)
    assert event.raised < 25 * RATE
    assert sum(beat.label == "V" for beat in beats_in(findings)) == count
    assert not kinds(findings) & {"vf", "af", "pause"}


@pytest.mark.parametrize(("count", "interval"), [(4, 0.4), (12, 0.68)])
def test_fewer_or_slower_ones_are_not(count, interval):
    assert not events(watch(as_block(with_run(count, interval))), "vt", "vf")


def run_of(seconds, log_odds=3, excess=0):
    return run_length([*map(RunBeat, seconds, *np.broadcast_arrays(log_odds, excess, seconds)[:2])], -1, 0.3)


def test_a_missed_beat_counts_only_among_sure_and_quick_ones():
    assert run_of([0, 0.3, 0.9, 1.2]) == 4
    assert run_of([0, 0.3, 0.9, 1.2], [3, -0.5, 3, 3]) == 0
    assert run_of([0, 0.45, 1.35, 1.8]) == 0


def test_an_uneven_run_that_lowers_the_sr_of_every_lead_is_artefacts():
    uneven, even = [0, 0.3, 0.75, 1, 1.4], [0, 0.3, 0.6, 0.9, 1.2]
    assert (run_of(uneven), run_of(even, excess=0.8), run_of(uneven, excess=0.8)) == (5, 5, 0)


def test_asystole_after_flutter_is_a_pause():
    samples = with_flutter(20, 40, 55)
    samples[during(40, 55)] = noise(15 * RATE, 0.01, 2)
    findings = watch(as_block(samples))
    [flutter], [pause] = events(findings, "vf"), events(findings, "pause")
    assert seconds_of(flutter) == approx((20, 40), abs=2.5)
    assert 44 <= pause.raised / RATE < 47


@pytest.mark.parametrize("p_waves", [False, True])
def test_an_irregular_rhythm_is_atrial_fibrillation_for_as_long_as_it_lasts(p_waves):
    irregular = 40 + np.cumsum(np.random.default_rng(1).uniform(0.4, 1.0, 100))
    regular = [*np.arange(0.6, 40, 0.8), *np.arange(irregular[-1] + 0.8, 170, 0.8)]
    findings = watch(as_block(ecg(regular, 170) + ecg(irregular, 170, WAVES[1 - p_waves :])))
    [event] = events(findings)
    assert (event.kind, seconds_of(event)) == ("af", approx((40, irregular[-1]), abs=20 if p_waves else 12))


def test_early_beats_of_the_usual_shape_are_supraventricular_and_no_fibrillation():
    times = np.cumsum([0.52 if number % 7 == 6 else 0.85 for number in range(100)])
    findings = watch(as_block(ecg(times, times[-1] + 0.6)))
    assert [beat.label for beat in beats_in(findings)] == [
        "S" if number % 7 == 6 else "N" for number in range(100)
    ]
    assert not events(findings)


@pytest.mark.parametrize("rms", [0.1, 0.4, 1.5])
@pytest.mark.parametrize("smoothing", [1, 25, 60])
def test_noise_is_no_arrhythmia(rms, smoothing):
    samples, window = steady(60), np.hanning(smoothing + 2)
    for lead, added in zip(samples.T, noise(20 * RATE, rms, 2).T, strict=True):
        lead[during(20, 40)] += np.convolve(added, window / np.linalg.norm(window), "same")
    assert not events(watch(as_block(samples)), "vf", "vt", "af", "pause")


def test_samples_that_are_missing_at_a_rail_are_a_gap_only_if_that_lasts():
    samples = steady(40)[:, :1]
    samples[during(10, 10.6)] = samples[during(20, 21.5)] = np.nan
    samples[during(9.9, 10)] = samples[during(19.9, 20)] = -5
    samples[during(30, 30.1)] = np.nan
    block = as_block(samples)
    assert [seconds_of(event) for event in events(watch(block), "gap")] == [(20, 21.5), (30, 30.1)]
    assert watch(*block.pieces(7)) == watch(block)


def test_people_are_shown_the_most_specific_event():
    def event(kind, start, end):
        return Event("bed", kind, start, end, start)

    shown = [event("vf", 100, None), event("noise", 0, 110), event("pause", 150, 160)]
    assert (
        most_specific([*shown, event("shape", 100, None), event("fast", 90, 150), event("vt", 120, 120)], 200)
        == shown
    )
    assert all(other in KINDS for kind in KINDS.values() for other in kind.explains)


def test_a_beat_made_as_in_the_first_release_has_a_label():
    assert [Beat("bed", 5, ectopic).label for ectopic in (False, True)] == ["N", "V"]
