"""The Polar H10, against a simulated strap."""

import inspect
import sys

import numpy as np
import pytest

import streamcoder as sc
from streamcoder import MISSING, LinkError, UsageError
from streamcoder.devices import polar
from tests.devices.strap import FRAME, Air, Strap, value_of

ADDRESS = "F1:00:00:00:00:01"


@pytest.fixture
def air(monkeypatch):
    air = Air()
    monkeypatch.setitem(sys.modules, "bleak", air.bleak)
    monkeypatch.setattr(polar, "SCAN", 0.5)
    yield air
    air.close()


def lost_frames(block):
    """After checking that every other sample is right, and in its place."""
    counts = block.counts[:, 0]
    assert np.array_equal(counts[counts != MISSING], value_of(np.flatnonzero(counts != MISSING)))
    absent = (counts == MISSING).reshape(-1, FRAME)
    assert np.array_equal(absent.any(axis=1), absent.all(axis=1))
    return np.flatnonzero(absent[:, 0]).tolist()


def test_its_own_stamps_tell_every_loss_also_across_a_reconnection(air):
    script = {2: "lost", 3: "lost", 4: "twice", 5: "garbled", 7: "hang up"}
    Strap(air, "Polar H10 1A2B3C4D", ADDRESS, script)
    Strap(air, "Kettle", "F1:00:00:00:00:02")
    source = sc.open_source("ble:polar h10")
    block = sc.read(source, end=16 * FRAME / 130)
    assert lost_frames(block)[:4] == [2, 3, 5, 7] and 15 not in lost_frames(block)
    assert (block.signal.rate, block.samples[0, 0], source.garbled) == (130, -30, 1)
    assert block.signal.time_of(0) is not None and "1A2B" not in source.name


def test_a_clock_that_is_set_makes_no_gap_of_years(air):
    Strap(air, "Polar H10 1A2B3C4D", ADDRESS, {2: "clock set"})
    source = sc.open_source(f"ble:{ADDRESS}")
    assert (sc.read(source, end=4).counts == MISSING).sum() < FRAME


def test_a_strap_that_is_absent_refuses_or_has_a_namesake(air):
    Strap(air, "Polar H10 AAAA", ADDRESS, status=13)
    Strap(air, "Polar H10 BBBB", "F1:00:00:00:00:02")
    with pytest.raises(UsageError, match=f"fits 'Polar H10 AAAA' at {ADDRESS}, 'Polar H10 BBBB'"):
        sc.open_source("ble:Polar H10")
    with pytest.raises(LinkError, match="no Bluetooth device named 'CCCC'"):
        sc.open_source("ble:CCCC")
    with pytest.raises(LinkError, match="refuses to send an ECG, with error 13"):
        sc.open_source("ble:AAAA")
    with pytest.raises(UsageError, match="drop `rate`"):
        sc.open_source("ble:BBBB", rate=250)


def test_the_real_bleak_takes_the_calls_that_its_stand_in_does():
    from bleak import BleakClient, BleakScanner

    inspect.signature(BleakClient).bind(ADDRESS, timeout=1)
    inspect.signature(BleakClient.start_notify).bind(None, polar.DATA, print)
    inspect.signature(BleakClient.write_gatt_char).bind(None, polar.CONTROL, b"", response=True)
    inspect.signature(BleakScanner.discover).bind(timeout=1)
    assert isinstance(BleakClient.is_connected, property) and hasattr(BleakClient, "__aenter__")
