"""The first promise: every decoded segment meets its bound, on any input."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamcoder
from streamcoder import MISSING, ArraySource, Block, Lead, Settings, Signal, UsageError, read
from streamcoder.codec import Decoder, Encoder
from streamcoder.codec.verify import first_violation
from tests.codec.helpers import PROFILES, assert_within, block_of, decode, encode, joined, simulated

LARGEST = 2**31 - 1
BOUNDS = [
    {"rms": 15, "max_error": 75},
    {"max_error": 0},
    {"max_error": 5},
    {"max_error": 200},
    {"quality": "diagnostic"},
    {"rms": 1},
    {"rms": 5},
    {"rms": 100},
    {"prd": 0.53},
    {"prdn": 5},
    {"rms": 30, "max_error": 40, "prd": 2, "prdn": 20},
]


def with_pacing(ecg):
    paced = ecg.copy()
    paced[100::290] += 4000
    paced[101::290] -= 1500
    return paced


HARD = {
    "real": lambda ecg, _: ecg,
    "white noise": lambda ecg, random: random.normal(0, 300, len(ecg)),
    "rails": lambda ecg, _: np.clip((ecg - 1024) * 300, -32768, 32767),
    "pacing spikes": lambda ecg, _: with_pacing(ecg),
    "flat": lambda ecg, _: np.full(len(ecg), 7),
    "zeros": lambda ecg, _: np.zeros(len(ecg)),
    "24 bits": lambda ecg, random: (ecg - 1024) * 8000 + random.integers(0, 8000, len(ecg)),
    "all 32 bits": lambda ecg, random: random.integers(-LARGEST, LARGEST, len(ecg)),
    "rail to rail": lambda ecg, _: np.resize([LARGEST, -LARGEST], len(ecg)),
    "square at the limits": lambda ecg, _: np.where(ecg > 1024, LARGEST, -LARGEST),
    "far offset": lambda ecg, _: ecg + 2**30,
    "hum": lambda ecg, _: ecg + 400 * np.sin(2 * np.pi * 50 / 360 * np.arange(len(ecg))),
    "dropouts": lambda ecg, random: np.where(random.random(len(ecg)) < 0.2, MISSING, ecg),
    "absent": lambda ecg, _: np.full(len(ecg), MISSING),
}


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("kind", HARD)
def test_hard_signals_meet_every_bound(real_ecg, kind, profile):
    ecg = real_ecg[:5001].astype(np.int64)  # with a tail of one sample
    hard = HARD[kind](ecg, np.random.default_rng(0))
    original = block_of(np.column_stack([hard, ecg, hard]))
    for bound in BOUNDS:
        chosen = Settings(profile=profile, **bound)
        assert_within(chosen, original, decode(*encode([original], chosen)))


@st.composite
def patchworks(draw, ecg):
    """Leads that switch between hard signals at any sample."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    length = draw(st.integers(1, 4000))
    leads = []
    for _ in range(draw(st.integers(1, 4))):
        stretch = ecg[draw(st.integers(0, 50_000)) :][:length].astype(np.int64)
        before, after = (HARD[draw(st.sampled_from(list(HARD)))](stretch, random) for _ in range(2))
        leads.append(np.where(np.arange(length) < draw(st.integers(0, length)), before, after))
    rate = draw(st.sampled_from([100, 360, 1000]))
    gain = draw(st.sampled_from([20, 200, 1e4]))
    return block_of(np.column_stack(leads), rate, gain, start=draw(st.integers(0, 2000)))


@pytest.mark.parametrize("profile", PROFILES)
@settings(max_examples=120)
@given(st.data(), st.sampled_from(BOUNDS), st.sampled_from([None, 72]), st.booleans())
def test_any_signal_meets_its_bound(real_ecg, profile, source, bound, segment, runs):
    original = source.draw(patchworks(real_ecg))
    chosen = Settings(profile=profile, segment=segment, **bound)
    assert_within(chosen, original, decode(*encode([original], chosen, runs)))


@pytest.mark.parametrize("profile", PROFILES)
@given(st.data(), st.booleans())
def test_lossless_returns_the_integers(real_ecg, profile, source, runs):
    original = source.draw(patchworks(real_ecg))
    decoded = decode(*encode([original], Settings(profile=profile, max_error=0), runs))
    assert np.array_equal(joined(decoded), original.counts)


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("rate", [1, 50, 128, 250, 2000, 8000])
def test_any_rate_has_a_dictionary(profile, rate):
    original = simulated(6 if rate > 50 else 100, rate=rate)
    chosen = Settings(profile=profile, rms=15, max_error=75)
    assert_within(chosen, original, decode(*encode([original], chosen)))


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize(
    "dictionary",
    [
        {"family": "Sym4", "segment": 300, "levels": range(3, 8), "shift": 0.5},  # far from full rank
        {"family": "Db4", "shift": 1},
        {"family": "CW2", "levels": [3, 5], "shift": 0.125, "cosines": 1},
        {"family": ([1, 1], [1, -1]), "cosines": 40},
    ],
)
def test_any_dictionary_meets_the_bound(real_ecg, profile, dictionary):
    original = block_of(real_ecg[:6000])
    chosen = Settings(profile=profile, prd=0.3, **dictionary)
    assert_within(chosen, original, decode(*encode([original], chosen)))


@pytest.mark.parametrize("live", [False, True])
def test_the_default_is_diagnostic(live):
    [bound] = Settings().header(Signal(360, (Lead("I", 200),)), live=live).bounds
    assert str(bound) == "diagnostic: 10 µV RMS, 50 µV peak, PRDN 10%, 17 µV where level"


@pytest.mark.parametrize("quality", [None, "monitor", "diagnostic"])
def test_what_is_no_ecg_of_known_scale_is_lossless_unless_a_bound_is_given(quality):
    signal = Signal(360, (Lead("raw"), Lead("II", 8, unit="au"), Lead("x", 8, unit="mmHg"), Lead("EEG", 200)))
    assert {bound.quality for bound in Settings(quality=quality).header(signal).bounds} == {"lossless"}
    assert {bound.prdn for bound in Settings(prdn=5).header(signal).bounds} == {5}


@pytest.mark.parametrize("profile", ["plain", "adaptive"])
@pytest.mark.parametrize("quality", ["monitor", "diagnostic"])
@pytest.mark.parametrize("size", [1, 0.1, 0.003, 1e-6])
def test_a_faint_lead_keeps_its_shape(real_ecg, size, quality, profile):
    millivolts = size * (real_ecg[:10_000] - 1024.0) / 200
    archive = streamcoder.encode(
        ArraySource(millivolts, 360, "mV"), settings=Settings(quality=quality, profile=profile)
    )
    assert np.std(millivolts) / 10 >= np.sqrt(np.mean((read(archive).samples[:, 0] - millivolts) ** 2))


@pytest.mark.parametrize(
    ("quality", "own"),
    [("monitor", {"rms": 15, "max_error": 75, "prdn": 10}), ("lossless", {"max_error": 0})],
)
def test_a_quality_is_only_a_name_for_its_bound(quality, own):
    signal = Signal(360, (Lead("I", 200),))
    assert Settings(quality=quality).header(signal) == Settings(**own).header(signal)
    assert Settings(**own).header(signal).bounds[0].quality == quality


@pytest.mark.parametrize("profile", PROFILES)
def test_a_bound_near_the_noise_is_used_up(real_ecg, profile):
    original = block_of(real_ecg[:20_000])
    errors = joined(decode(*encode([original], Settings(rms=5, profile=profile)))) - original.counts
    assert 4.7 < 5 * np.sqrt(np.mean(errors**2)) <= 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rms": 15}, "needs a scale"),
        ({"quality": "best"}, "'monitor', 'diagnostic' or 'lossless'"),
        ({"quality": "monitor", "rms": 5}, "either it or your own"),
        ({"rms": -1}, "0 or more"),
        ({"prd": float("nan")}, "0 or more"),
        ({"profile": "best"}, "'plain' or 'adaptive'"),
        ({"restart": 301}, "at most 300"),
        ({"segment": 10_000}, "too long"),
        ({"cosines": 0}, "1 to 256 cosines"),
    ],
)
def test_settings_that_cannot_work_are_refused(options, message):
    with pytest.raises(UsageError, match=message):
        Settings(**options).header(Signal(360, (Lead("raw"),)))


@pytest.mark.parametrize(
    ("bound", "damage", "message"),
    [
        ({"max_error": 75}, (slice(7, 8), 16), "--max-error 75"),
        ({"rms": 15}, (slice(None), 4), "--rms 15"),
        ({"quality": "diagnostic"}, (slice(7, 8), 8), "--quality diagnostic"),
        ({"prd": 0.3}, (slice(None), 4), "--prd 0.3"),
        ({"prdn": 1}, (slice(None), 4), "--prdn 1"),
    ],
)
def test_the_verifier_finds_a_broken_bound(real_ecg, bound, damage, message):
    original = block_of(real_ecg[:500])
    header = Settings(**bound).header(original.signal)
    counts = original.counts.copy()
    assert first_violation(header, original, original) is None
    counts[damage[0]] += damage[1]
    assert message in first_violation(header, original, Block(original.signal, 0, counts))


@pytest.mark.parametrize("quality", ["diagnostic", "lossless"])
@pytest.mark.parametrize("name", ["other/s0010_re", "vfdb/422", "cudb/cu01"])
def test_plain_atoms_describe_the_signal_even_where_they_are_nearly_dependent(data, name, quality):
    whole = read(data / name, end=120)
    header = Settings(quality=quality, profile="plain").header(whole.signal)
    encoder = Encoder(header)
    decoder = Decoder(header)
    for piece in list(whole.pieces(header.segment))[:-1]:
        [block] = [block for message in encoder.encode(piece) for block in decoder.decode(message)]
        for counts, atoms, coefficients in zip(block.counts.T, block.atoms, block.coefficients, strict=True):
            left = counts - header.dictionary.atoms[:, atoms] @ coefficients
            assert left.std() <= 0.7 * counts.std() + 20, block.start
