"""The Polar H10 chest strap, over Bluetooth Low Energy through bleak.

Its Polar Measurement Data service sends frames of about 73 samples in µV, each with the time of its last
sample on the strap's own clock. That clock runs on while the link is down, so it tells every loss.
"""

import asyncio
import contextlib
import math
import queue
import re
import threading
from types import ModuleType
from typing import Any

from streamcoder import clocks
from streamcoder.devices.arrivals import Arrival
from streamcoder.devices.live import POLL, LiveSource
from streamcoder.errors import LinkError, StreamcoderError, UsageError, require
from streamcoder.formats.packing import whole_bytes
from streamcoder.formats.recording import Options
from streamcoder.signal import Lead, Signal, lead_indices
from streamcoder.source import Dropout

CONTROL = "fb005c81-02e7-f387-1cad-8acd2d8df0c8"
DATA = "fb005c82-02e7-f387-1cad-8acd2d8df0c8"
RATE = 130.0  # Hz; a strap's own is from 128 to 131
MISSING_FRAMES = "frames from the strap were lost"
# In seconds.
SCAN = 5.0
PATIENCE = 20.0  # for a connection, and again for the first frame
_LATENESS = 5.0  # by which a frame's stamp may disagree with its arrival, before the clock counts as set

_START = bytes([2, 0, 0, 1, 130, 0, 1, 1, 14, 0])  # the ECG, at 130 Hz and 14 bits
_ACCEPTED = (0, 6)  # success, and "already in this state"
_FRAME_HEAD = 10  # bytes: the kind of measurement, the stamp in ns, the kind of frame
_ADDRESS = re.compile(r"(?i)[0-9a-f]{2}(?::[0-9a-f]{2}){5}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_CURE = "check that Bluetooth is on, and that the strap is worn, moist, near, and used by no other app"


def strap_name(spec: str, options: Options) -> str:
    """The NAME or address in `ble:NAME`, provided that bleak is there."""
    if not (name := spec.removeprefix("ble:").removeprefix("//").strip()):
        raise UsageError('write ble:NAME, such as "ble:Polar H10", or ble:ADDRESS')
    if options.rate not in (None, RATE) or options.unit or options.format:
        raise UsageError(f"{spec} knows its rate, unit and format; drop --rate, --unit and --format")
    lead_indices(["ECG"], options.leads)
    _bleak()
    return name


def _bleak() -> ModuleType:
    return require("bleak", "ble")


class _StrapLink:
    """One connection, in a thread of its own. `frames` gets each with its arrival, and at last an error."""

    def __init__(self, name: str, address: str | None) -> None:
        self.address = address
        self.frames = queue.SimpleQueue[tuple[bytes, float] | StreamcoderError]()
        self._name, self._leaving = name, threading.Event()
        self._thread = threading.Thread(target=self._run, name="bluetooth", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._leaving.set()
        self._thread.join(5 * POLL)

    def _run(self) -> None:
        try:
            asyncio.run(self._follow())
        except StreamcoderError as error:
            self.frames.put(error)
        except Exception as error:  # each system's Bluetooth has errors of its own
            self.frames.put(LinkError(f"cannot use ble:{self._name} ({str(error) or repr(error)}); {_CURE}"))

    async def _follow(self) -> None:
        device = self.address or await self._find()
        async with _bleak().BleakClient(device, timeout=PATIENCE) as client:
            await client.start_notify(CONTROL, self._take_answer)
            await client.start_notify(DATA, lambda _, data: self.frames.put((bytes(data), clocks.elapsed())))
            await client.write_gatt_char(CONTROL, _START, response=True)
            while client.is_connected and not self._leaving.is_set():
                await asyncio.sleep(POLL / 2)
        raise LinkError(f"lost ble:{self._name}")

    async def _find(self) -> Any:
        near = await _bleak().BleakScanner.discover(timeout=SCAN)
        found = [one for one in near if self._name.casefold() in (one.name or "").casefold()]
        if len(found) > 1:  # one is on another person
            choices = ", ".join(sorted(f"{one.name!r} at {one.address}" for one in found))
            raise UsageError(f"ble:{self._name} fits {choices}; give a whole name or an address")
        if not found:
            raise LinkError(f"there is no Bluetooth device named {self._name!r} near; {_CURE}")
        self.address = found[0].address
        return found[0]

    def _take_answer(self, _: object, answer: bytearray) -> None:
        if answer[:3] == b"\xf0" + _START[:2] and answer[3:] and answer[3] not in _ACCEPTED:
            self.frames.put(LinkError(f"ble:{self._name} refuses to send an ECG, with error {answer[3]}"))


class PolarSource(LiveSource):
    """The strap that `ble:NAME` or `ble:ADDRESS` names. After a break, only the same strap is taken."""

    name = "polar"
    clock_runs_on = True

    def __init__(self, spec: str, options: Options) -> None:
        super().__init__(spec)
        self._wanted = strap_name(spec, options)
        self._strap = self._wanted if _ADDRESS.fullmatch(self._wanted) else None
        self._last: tuple[bytes, int, float] | None = None  # a frame, its stamp and its arrival
        self._timed_samples, self._timed_seconds = 0, 0.0  # of frames that followed each other
        self._connect()
        self.notes = ("Polar H10", f"rate {RATE:g} Hz", "unit uV")
        self._begin(Signal(RATE, (Lead("ECG", 1.0, 0.0, "uV"),)), [self._read()])

    def _connect(self) -> None:
        self._link = _StrapLink(self._wanted, self._strap)
        self._first: Arrival | None = None
        deadline = clocks.elapsed() + SCAN + 2 * PATIENCE
        try:
            while not (arrival := self._read()).length:
                if self._closing.is_set() or clocks.elapsed() > deadline:
                    raise LinkError(f"{self.address} sends no ECG; {_CURE}")
        except BaseException:
            self._link.close()
            raise
        self._first, self._strap = arrival, self._link.address

    def _read(self) -> Arrival:
        if first := self._first:
            self._first = None
            return first
        with contextlib.suppress(queue.Empty):
            if isinstance(item := self._link.frames.get(timeout=POLL), StreamcoderError):
                raise item
            return self._arrival(*item)
        return self._settle()

    def _arrival(self, frame: bytes, arrived: float) -> Arrival:
        samples, rest = divmod(len(frame) - _FRAME_HEAD, 3)
        if samples <= 0 or rest or frame[0] or frame[9]:  # the next stamp tells what it held
            self.garbled += 1
            return self._settle()
        if self._last and frame == self._last[0]:
            return self._settle()
        counts = whole_bytes(24).unpack(frame[_FRAME_HEAD:]).reshape(-1, 1).astype("i4")
        stamp, last = int.from_bytes(frame[1:9], "little"), self._last
        self._last = frame, stamp, arrived
        if last is None:
            return Arrival([counts], arrived)
        seconds, waited = (stamp - last[1]) / 1e9, arrived - last[2]
        rate = self._timed_samples / self._timed_seconds if self._timed_samples else RATE
        if not 0 < seconds < 1.01 * waited + _LATENESS + samples / RATE:  # only the arrival is left to go by
            return Arrival([counts], arrived, resumed=True)
        if (missing := round(seconds * rate) - samples) > max(samples // 2, 1):  # whole frames
            return Arrival([Dropout(missing, MISSING_FRAMES), counts], arrived, math.inf)
        self._timed_samples += samples
        self._timed_seconds += seconds
        return Arrival([counts], arrived, math.inf)

    def _settle(self) -> Arrival:
        return Arrival([], clocks.elapsed())

    def _disconnect(self) -> None:
        self._link.close()
