import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from streamcoder.block import MISSING, Block
from streamcoder.errors import UsageError
from streamcoder.monitor import Event, Monitor, Sparsity, Thresholds
from streamcoder.monitor.measures import running_quantile, take_in
from streamcoder.monitor.sparsity import explain
from streamcoder.signal import Lead, Signal
from tests.monitor.helpers import (
    RATE,
    SEGMENT,
    as_block,
    beats_in,
    decoded,
    during,
    events,
    kinds,
    noise,
    simulated,
    steady,
    watch,
)


@pytest.fixture(scope="module")
def troubled():
    samples = steady(45)
    samples[during(8, 14), :1] += noise(6 * RATE, 0.3)
    samples[during(16, 20.5)] = np.nan
    samples[during(24, 28), 1] = np.nan
    samples[during(33, 39)] = 0
    return as_block(samples, start=1234)


@settings(max_examples=12)
@given(cuts=st.lists(st.integers(1234, 1234 + 45 * RATE), max_size=40))
def test_findings_do_not_depend_on_block_sizes(troubled, cuts):
    edges = [troubled.start, *sorted(cuts), troubled.end]
    assert watch(*(troubled.between(*pair) for pair in pairwise(edges))) == watch(troubled)


def test_findings_come_as_soon_as_their_segment_is_complete_and_never_look_ahead(troubled):
    monitor = Monitor(troubled.signal)
    raised = set()
    for sample in troubled.pieces(1):
        for finding in monitor.feed(sample):
            if isinstance(finding, Sparsity):
                assert finding.end == sample.end
            elif not isinstance(finding, Event):
                assert 0 <= sample.start - finding.sample < 3.3 * RATE
            elif finding.end is None:
                assert finding.start <= finding.raised == sample.start
                raised.add(finding.kind)
    assert raised == {"noise", "gap", "no_signal", "pause"}


def test_each_event_is_reported_when_raised_and_when_ended(troubled):
    findings = watch(troubled.between(0, troubled.start + 38 * RATE))
    raised = [each for each in findings if isinstance(each, Event) and each.end is None]
    assert len(raised) >= 4
    assert sorted(map(repr, raised)) == sorted(repr(replace(event, end=None)) for event in events(findings))


def test_findings_are_strict_json_with_the_promised_keys(troubled):
    promised = {
        "segment": {"lead", "start", "end", "sr"},
        "beat": {"sample", "ectopic"},
        "event": {"kind", "start", "end", "raised"},
    }
    lines = [json.loads(json.dumps(finding.as_json(), allow_nan=False)) for finding in watch(troubled)]
    assert {line["type"] for line in lines} == set(promised)
    assert all(line["stream"] == "bed" and promised[line["type"]] <= set(line) for line in lines)


def test_segments_lie_on_the_coders_grid():
    findings = watch(as_block(steady(4)[:, :1], start=10**12 + 300))
    spans = [(each.start - 10**12, each.end - 10**12) for each in findings if isinstance(each, Sparsity)]
    assert spans == [(300, 500), (500, 1000), (1000, 1500), (1500, 1740)]
    assert [beat.sample - 10**12 - 300 for beat in beats_in(findings)] == approx(
        [180, 480, 780, 1080, 1380], abs=3
    )


def test_a_gap_of_a_year_is_one_event_with_its_cause():
    before, year = as_block(steady(20)), 365 * 86400 * RATE
    gap = Block.missing(before.signal, before.end, year, "link lost")
    findings = watch(before, gap, as_block(steady(20), gap.end))
    [event] = events(findings)
    assert (event.kind, event.start, event.end, event.evidence) == (
        "gap",
        gap.start,
        gap.end,
        {"cause": "link lost"},
    )
    assert len(beats_in(findings)) == 48


def test_a_gap_in_pieces_is_the_same_gap():
    before = as_block(steady(10))
    gap = Block.missing(before.signal, before.end, 4321, "overrun")
    after = as_block(steady(10), gap.end)
    assert watch(before, *gap.pieces(77), after) == watch(before, gap, after)


def test_skipped_samples_are_a_gap_and_repeated_ones_are_ignored():
    block = as_block(steady(20))
    assert watch(block.between(0, 4000), block.between(3000, 7200)) == watch(block)
    assert kinds(watch(block.between(0, 3000), block.between(5000, 7200))) == {"gap"}


def test_sr_is_nearly_the_same_however_the_signal_was_coded(real_ecg):
    block = Block(Signal(RATE, (Lead("MLII", 200.0, 1024),)), 0, real_ecg[: 40 * SEGMENT, None])
    original, plain, adaptive = (
        np.median([each.sr for each in watch(version) if isinstance(each, Sparsity)])
        for version in (block, decoded(block), decoded(block, "adaptive"))
    )
    assert [plain, adaptive] == approx([original, original], rel=0.25)


def test_signals_that_are_no_ecg_get_sr_but_no_say():
    block = as_block(np.column_stack([steady(30)[:, 0], steady(30, 150)[:, 0]]))
    findings = watch(replace(block, signal=Signal(RATE, (Lead("II", 200.0), Lead("ABP", 2.0, unit="mmHg")))))
    assert len(beats_in(findings)) == 36
    assert {each.lead for each in findings if isinstance(each, Sparsity)} == {"II", "ABP"}


@pytest.mark.parametrize("rate", [1, 49, 50, 127.3, 20_000])
@pytest.mark.parametrize("gain", [None, 200.0])
def test_any_counts_give_finite_findings(rate, gain):
    random = np.random.default_rng(0)
    levels = np.repeat(random.choice([0, 1, 300, 2**31 - 1], (20, 2)), 1000, axis=0)
    counts = (levels * random.uniform(-1, 1, levels.shape)).astype(np.int32)
    counts[random.random(counts.shape) < 0.01] = MISSING
    findings = watch(Block(Signal(rate, (Lead("a", gain), Lead("a", gain))), 7, counts))
    assert json.dumps([finding.as_json() for finding in findings], allow_nan=False).count('"sr"') >= 6


def test_a_block_of_another_signal_is_refused():
    with pytest.raises(UsageError, match="takes 2 leads, not 1"):
        Monitor(as_block(steady(1)).signal).feed(as_block(steady(1)[:, :1]))


@pytest.mark.parametrize(
    "values", [{"pause": 0}, {"fast": float("nan")}, {"stale": float("inf")}, {"slow": "40"}, {"slow": 130}]
)
def test_impossible_thresholds_are_refused(values):
    with pytest.raises(UsageError, match=next(iter(values))):
        Thresholds(**values)


def test_explain_gives_the_atoms_behind_a_segments_sr():
    block = simulated(5)[0].between(SEGMENT, 2 * SEGMENT)
    labels, _, atoms = zip(*explain(block, 1), strict=True)
    assert SEGMENT / len(atoms) == [each for each in watch(block) if isinstance(each, Sparsity)][1].sr
    assert np.sqrt(np.mean((sum(atoms) - block.samples[:, 1]) ** 2)) <= 0.0251
    assert labels[0] == "constant"
    assert any(label.startswith("wavelet, level ") for label in labels)


def test_explain_takes_a_short_or_missing_segment_but_no_long_one():
    block = simulated(5)[0]
    assert {len(atom) for *_, atom in explain(block.between(100, 400), 0)} == {300}
    assert explain(Block.missing(block.signal, 0, SEGMENT, "lost"), 0) == []
    with pytest.raises(UsageError, match="one segment"):
        explain(block, 0)


@pytest.mark.parametrize(("length", "quantile"), [(1, 0.5), (5, 0.5), (12, 0.4)])
def test_a_running_quantile_is_that_of_the_last_values(length, quantile):
    values, running = (
        np.random.default_rng(0).integers(9, size=100).tolist(),
        running_quantile(length, quantile),
    )
    for count, value in enumerate(values, 1):
        take_in(running, value)
        last = sorted(values[:count][-length:])
        assert running.value == last[int(quantile * len(last))]
