import numpy as np
import pytest
from pytest import approx

from streamcoder.monitor import Monitor, shape_change
from tests.monitor.helpers import (
    RATE,
    SEGMENT,
    WAVES,
    WIDE_WAVES,
    as_block,
    beats_in,
    decoded,
    during,
    ecg,
    events,
    kinds,
    noise,
    rates,
    seconds_of,
    steady,
    watch,
    with_flutter,
)


def with_pause(last_beat, length, seconds=50):
    return ecg([*np.arange(last_beat, 0, -0.8), *np.arange(last_beat + length, seconds, 0.8)], seconds)


def with_new_shape(start, end, seconds):
    times = np.arange(0.5, seconds, 0.8)
    changed = (start < times) & (times < end)
    return ecg(times[~changed], seconds) + ecg(times[changed], seconds, WIDE_WAVES)


@pytest.mark.parametrize("rate", [45, 72, 125])
def test_a_steady_rhythm_raises_nothing_and_gives_its_rate(rate):
    block = as_block(steady(40, rate))
    assert not events(watch(block))
    assert rates(block)[10:] == approx([rate] * 30, abs=1)


@pytest.mark.parametrize("last_beat", np.arange(20, 21.4, 0.2))
@pytest.mark.parametrize("length", [4.2, 9])
def test_a_pause_is_raised_within_a_segment_of_reaching_its_length(last_beat, length):
    findings = watch(decoded(as_block(with_pause(last_beat, length, 35))))
    [pause] = events(findings, "pause")
    assert -0.02 * RATE <= pause.raised - (last_beat + 4) * RATE <= SEGMENT
    assert seconds_of(pause) == approx((last_beat, last_beat + length), abs=0.05)
    assert not kinds(findings) & {"slow", "shape", "noise"}


def test_a_shorter_pause_is_raised_only_under_a_lower_threshold():
    block = as_block(with_pause(20, 3.5))
    assert not events(watch(block))
    assert kinds(watch(block, pause=3)) == {"pause"}


def test_p_waves_alone_are_a_pause_however_long():
    samples = ecg(np.arange(0.5, 20, 0.8), 200) + ecg(np.arange(20.5, 200, 0.8), 200, WAVES[:1])
    [pause] = events(watch(as_block(samples)))
    assert (pause.kind, seconds_of(pause)) == ("pause", approx((19.7, 200), abs=0.1))


@pytest.mark.parametrize(
    ("kind", "rate", "looser"), [("fast", 150, {"fast": 160}), ("slow", 33, {"slow": 30})]
)
def test_a_rate_beyond_its_threshold_is_raised_and_ended(kind, rate, looser):
    times = [*np.arange(0.8, 20, 0.8), *np.arange(20, 50, 60 / rate), *np.arange(50.5, 80, 0.8)]
    block = as_block(ecg(times, 80))
    [event] = events(watch(block))
    assert event.kind == kind
    assert event.raised < 32 * RATE
    assert seconds_of(event) == approx((20, 52), abs=3.5)
    assert not events(watch(block, **looser))


def test_a_rate_that_hovers_at_the_threshold_is_one_event():
    times = np.cumsum([60 / (130 + 4 * np.sin(beat / 8)) for beat in range(200)])
    assert [event.kind for event in events(watch(as_block(ecg(times, times[-1]))))] == ["fast"]


def test_noise_is_raised_for_its_lead_with_the_numbers():
    samples = steady(60)
    samples[during(20, 40), 1:] += noise(20 * RATE, 0.15)
    block = as_block(samples)
    [event] = events(watch(block))
    assert (event.kind, event.lead, seconds_of(event)) == ("noise", "V1", approx((20, 40), abs=2))
    assert event.evidence["sr"] < event.evidence["usual_sr"] / 2
    assert rates(block)[10:] == approx([72] * 50, abs=1)


def test_a_gap_in_the_clean_time_after_noise_raises_no_second_event():
    samples = steady(70)
    samples[during(20, 40), 1:] += noise(20 * RATE, 0.15)
    samples[during(48, 53)] = np.nan
    assert [seconds_of(event)[0] for event in events(watch(as_block(samples)), "noise")] == [
        approx(20, abs=2)
    ]


def test_loud_noise_that_a_gap_has_ended_does_not_hide_milder_noise_later():
    samples = steady(140)
    for start, end, level in (20, 50, 0.5), (80, 120, 0.075):
        added = noise((end - start) * RATE, level)[:, 0]
        samples[during(start, end), 1] += np.convolve(added, np.hanning(9), "same")
    samples[during(50, 55)] = np.nan
    found = [seconds_of(event) for event in events(watch(as_block(samples)), "noise")]
    assert found == [approx((20, 50), abs=2), approx((80, 120), abs=2)]


@pytest.mark.parametrize("level", [5.0, -5.0, np.nan])
def test_with_every_lead_off_the_rate_is_unknown(level):
    samples = steady(60)
    samples[during(20, 40)] = level
    block = decoded(as_block(samples))
    assert kinds(watch(block)) == {"gap" if np.isnan(level) else "no_signal"}
    assert rates(block)[24:40] == [None] * 16
    assert rates(block)[-1] == approx(72, abs=1)


def test_zeros_in_place_of_a_signal_are_a_lead_off_and_no_pause():
    samples = steady(40) - [0.3, 0]
    samples[during(20, 30)] = 0
    assert kinds(watch(as_block(samples))) == {"no_signal"}


def test_a_signal_that_jumps_between_the_rails_is_no_signal():
    samples = steady(40)
    samples[during(20, 40)] = 5 * np.sign(np.sin(np.arange(20 * RATE) / 40))[:, None]
    assert "no_signal" in kinds(watch(as_block(samples)))
    assert rates(as_block(samples))[-1] is None


@pytest.mark.parametrize("level", [3.0, np.nan])
def test_one_lead_off_leaves_the_rate_known(level):
    samples = steady(60)
    samples[during(20, 40), 0] = level
    [event] = events(watch(as_block(samples)))
    assert (event.kind, event.lead, seconds_of(event)) == ("no_signal", "II", approx((20, 40), abs=1.5))
    assert rates(as_block(samples))[10:] == approx([72] * 50, abs=1)


@pytest.mark.parametrize("mains", [50, 60])
@pytest.mark.parametrize("heart", [0, 1])
def test_under_heavy_hum_the_rate_is_unknown(mains, heart):
    samples = steady(60)
    samples[during(20, 40)] *= heart
    samples[during(20, 40)] += 2 * np.sin(2 * np.pi * mains * np.arange(20 * RATE) / RATE)[:, None]
    assert kinds(watch(as_block(samples))) == {"noise"}
    assert rates(as_block(samples))[23:40] == [None] * 17


def test_flutter_is_raised_within_ten_seconds_and_is_no_pause():
    findings = watch(as_block(with_flutter(20, 50, 70)))
    [event] = events(findings, "shape")
    assert event.evidence["cause"] == "fibrillation or flutter"
    assert event.raised < 30 * RATE
    assert seconds_of(event) == approx((20, 50), abs=2.5)
    assert not kinds(findings) & {"pause", "noise", "slow"}


def test_a_new_shape_is_raised_and_ended():
    [event] = events(watch(as_block(with_new_shape(30, 60, 80))))
    assert (event.kind, event.evidence["cause"]) == ("shape", "new beat shape")
    assert seconds_of(event) == approx((30, 60), abs=1)


def test_flutter_is_raised_even_while_a_new_shape_is():
    samples = with_new_shape(20, 60, 60)
    samples[during(40, 60)] = with_flutter(40, 60, 60)[during(40, 60)]
    causes = [event.evidence["cause"] for event in events(watch(as_block(samples)), "shape")]
    assert causes == ["new beat shape", "fibrillation or flutter"]


@pytest.mark.parametrize("noisy_lead", [0, 1])
@pytest.mark.parametrize("band", ["muscle", "motion"])
@pytest.mark.parametrize(
    ("kind", "make"),
    [
        ("pause", lambda: with_pause(30, 8)),
        ("shape", lambda: with_flutter(30, 45, 50)),
        ("shape", lambda: with_new_shape(30, 45, 50)),
        ("fast", lambda: ecg([*np.arange(0.4, 30, 0.8), *np.arange(30, 50, 0.4)], 50)),
    ],
)
def test_noise_on_one_lead_does_not_hide_an_event_on_another(kind, make, band, noisy_lead):
    samples, added = make(), noise(30 * RATE, 0.6)[:, 0]
    if band == "motion":
        added = np.convolve(added, np.hanning(25), "same") / 3
    samples[during(20, 50), noisy_lead] += added
    findings = watch(as_block(samples))
    assert 30 * RATE < events(findings, kind)[0].raised < 40 * RATE
    assert {event.index for event in events(findings, "noise")} == {noisy_lead}


@pytest.mark.parametrize("kind", ["noise", "flutter", "new shape"])
def test_an_ongoing_event_is_not_learned_as_normal(kind):
    samples = {"flutter": with_flutter, "new shape": with_new_shape}.get(kind, lambda *_: steady(460))(
        30, 430, 460
    )
    if kind == "noise":
        samples[during(30, 430), :1] += noise(400 * RATE, 0.15)
    [event] = events(watch(as_block(samples)), "noise", "shape")
    assert seconds_of(event) == approx((30, 430), abs=3)


def test_a_steady_new_shape_is_adopted_in_the_end(monkeypatch):
    monkeypatch.setattr(shape_change, "ADOPTION_SECONDS", 120)
    findings = watch(as_block(with_new_shape(30, 200, 200)))
    [event] = events(findings)
    assert seconds_of(event) == approx((30, 151), abs=2)
    assert not any(beat.ectopic for beat in beats_in(findings)[-20:])


def test_slow_drift_is_followed_without_an_event():
    times = np.arange(0.5, 400, 0.8)
    share = np.linspace(0, 1, 400 * RATE)[:, None]
    other = ecg(times, 400, [(-0.02, 0.012, 0.3), (0.02, 0.014, -0.9), (0.24, 0.05, -0.2)])
    findings = watch(as_block((1 - share) * ecg(times, 400) + share * other))
    assert not events(findings)
    assert [beat.ectopic for beat in beats_in(findings)] == [False] * len(times)


def test_stale_is_raised_by_idle_time_and_ended_by_the_next_samples():
    block = as_block(steady(20))
    monitor = Monitor(block.signal)
    monitor.feed(block.between(0, 5000))
    assert monitor.idle(4.9) == []
    [stale] = monitor.idle(5.5)
    assert (stale.kind, stale.start, stale.end, stale.evidence) == ("stale", 5000, None, {"seconds": 5.5})
    assert monitor.idle(9) == monitor.feed(block.between(5000, 5000)) == []
    assert (monitor.events, monitor.heart_rate) == ([stale], None)
    assert kinds(monitor.feed(block.between(5000, 5001))) == {"stale"}
    assert (monitor.events, monitor.heart_rate) == ([], approx(72, abs=1))
