"""The Polar H10, against a simulated strap."""

import importlib
import inspect
import os
import subprocess
import sys

import numpy as np
import pytest
from dbus_fast import Message, Variant
from dbus_fast.aio import MessageBus

import streamcoder as sc
from streamcoder import MISSING, LinkError, UsageError, clocks
from streamcoder.devices import polar
from tests.devices.strap import FRAME, START_ECG, STOP_ECG, Air, Strap, value_of

ADDRESS = "F1:00:00:00:00:01"


@pytest.fixture
def air(monkeypatch):
    importlib.import_module("bleak.backends.device")  # the real one, before the stand-in hides it
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", "unix:path=/nonexistent")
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


def test_an_outage_is_as_long_as_our_clock_says_if_the_straps_has_begun_anew(air, monkeypatch):
    """Half an hour passes here while the link is down, and a second or so by the strap's stamps."""
    strap = Strap(air, "Polar H10 1A2B3C4D", ADDRESS, {3: "hang up"})
    elapsed = clocks.elapsed
    monkeypatch.setattr(clocks, "elapsed", lambda: elapsed() + 1800 * (len(strap.requests) > 1))
    missing = 0
    with sc.open_source(f"ble:{ADDRESS}") as source:
        for block in source:
            if block.gap is not None:
                missing += len(block)
            elif missing:
                break
    assert missing / 130 == pytest.approx(1800, abs=30)


def test_leaving_stops_the_measurement(air, monkeypatch):
    monkeypatch.setattr(polar, "_LEAVING", 60)
    strap = Strap(air, "Polar H10 1A2B3C4D", ADDRESS)
    sc.open_source(f"ble:{ADDRESS}").close()
    assert strap.requests == [START_ECG, STOP_ECG]


def test_a_strap_that_bluez_is_still_connected_to_is_found_without_a_scan(air, monkeypatch, tmp_path):
    Strap(air, "Polar H10 1A2B3C4D", ADDRESS, advertises=False)
    with pytest.raises(LinkError, match="no Bluetooth device named"):
        sc.open_source("ble:Polar H10")

    known = {"Address": Variant("s", ADDRESS), "Name": Variant("s", "Polar H10 1A2B3C4D")}
    objects = {"/org/bluez/hci0/strap": {"org.bluez.Device1": known | {"Connected": Variant("b", True)}}}

    def answer(message):
        if message.member == "GetManagedObjects":
            return Message.new_method_return(message, "a{oa{sa{sv}}}", [objects])
        return None

    async def serve_bluez(address):
        bus = await MessageBus(address).connect()
        bus.add_message_handler(answer)
        await bus.request_name("org.bluez")
        return bus

    async def leave(bus):
        bus.disconnect()
        await bus.wait_for_disconnect()

    command = [
        "dbus-daemon",
        "--session",
        "--print-address",
        f"--address=unix:abstract={tmp_path.name}{os.getpid()}",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as daemon:
        try:
            address = daemon.stdout.readline().strip()
            monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", address)
            bus = air.run(serve_bluez(address)).result()
            assert sc.read("ble:Polar H10", end=1).counts[0, 0] == value_of(0)
            air.run(leave(bus)).result()
        finally:
            daemon.kill()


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
