"""The watcher gives what its monitor finds, whatever the order of its steps."""

from dataclasses import replace

import pytest

from streamcoder.monitor import Monitor, Thresholds
from streamcoder.monitor.analysis import Analysis
from streamcoder.monitor.watcher import Ended, Silence, Watcher
from tests.monitor.helpers import as_block, steady

BLOCK = as_block(steady(30))


def states(observations):
    return [(event.kind, event.end is None) for observation in observations for event in observation.events]


def test_its_findings_are_the_monitors():
    watcher, monitor = Watcher("bed", Thresholds()), Monitor(BLOCK.signal, "bed")
    observations = [one for step in [*BLOCK.pieces(700), Ended("bed")] for one in watcher.take(step)]
    assert [one for each in observations for one in each.findings] == monitor.feed(BLOCK) + monitor.finish()
    assert [one.last for one in observations] == [False] * (len(observations) - 1) + [True]


def test_silence_counts_from_when_the_signal_is_known_and_by_the_latest_thresholds():
    watcher = Watcher("bed", Thresholds())
    assert watcher.take(Silence(9)) == watcher.take(BLOCK.signal) == watcher.take(Silence(4)) == []
    watcher.take(Thresholds(stale=3))
    assert states(watcher.take(Silence(4))) == [("stale", True)]
    assert states(watcher.take(BLOCK)) == [("stale", False)]


def test_another_signal_ends_the_old_monitors_events():
    watcher = Watcher("bed", Thresholds(fast=50))
    assert states(watcher.take(BLOCK)) == [("fast", True)]
    old, new = watcher.take(replace(BLOCK, signal=replace(BLOCK.signal, rate=361)))
    assert (old.last, old.signal.rate, states([old])) == (True, 360, [("fast", False)])
    assert (new.last, new.signal.rate, states([new])) == (False, 361, [("fast", True)])


def test_an_abandoned_monitor_ends_its_events_and_the_next_raises_them_again():
    watcher = Watcher("bed", Thresholds(fast=50))
    watcher.take(BLOCK)
    assert states(watcher.abandon()) == [("fast", False)]
    assert watcher.abandon() == []
    assert states(watcher.take(BLOCK._moved(len(BLOCK)))) == [("fast", True)]


def test_a_failed_block_ends_just_the_events_that_were_reported_as_open(monkeypatch):
    watcher = Watcher("bed", Thresholds(fast=50))
    watcher.take(BLOCK.signal)
    assert states(watcher.take(Silence(9))) == [("stale", True)]
    add = Analysis.add

    def fail_late(analysis, start, counts):
        """By then the block has ended `stale` and raised `fast`, and neither has been reported."""
        if start > len(BLOCK) * 0.8:
            raise RuntimeError
        add(analysis, start, counts)

    monkeypatch.setattr(Analysis, "add", fail_late)
    with pytest.raises(RuntimeError):
        watcher.take(BLOCK)
    assert states(watcher.abandon(BLOCK)) == [("stale", False)]
