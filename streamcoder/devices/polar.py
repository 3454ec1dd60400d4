"""The Polar H10 chest strap, over Bluetooth Low Energy through bleak.

Its Polar Measurement Data service sends frames of about 73 samples in µV, each with the time of its last
sample on the strap's own clock. That clock runs on while the link is down, so it tells every loss. But it
starts anew when the sensor has been off its strap for a minute, so it is checked against ours.

bleak needs an event loop, so each connection has a thread that runs one. It finds the strap, subscribes to
CONTROL and DATA, writes the request to start, and puts each frame into a queue. The source's own thread takes
the frames from there. A frame is:

    byte 0          the kind of measurement, which is 0 for the ECG
    bytes 1 to 8    the stamp, in ns, little-endian
    byte 9          the kind of frame, which is 0 for plain samples
    then            3 bytes for each sample
"""

import asyncio
import math
import queue
import re
import threading
from types import ModuleType
from typing import Any, NamedTuple

from streamcoder import clocks
from streamcoder.devices.arrivals import Arrival
from streamcoder.devices.bluez import connected_devices
from streamcoder.devices.live import POLL, LiveSource
from streamcoder.errors import LinkError, StreamcoderError, UsageError, require
from streamcoder.formats.packing import whole_bytes
from streamcoder.formats.recording import Options
from streamcoder.signal import Lead, Signal, lead_indices
from streamcoder.source import Dropout

# The two characteristics of the service.
CONTROL = "fb005c81-02e7-f387-1cad-8acd2d8df0c8"
DATA = "fb005c82-02e7-f387-1cad-8acd2d8df0c8"
RATE = 130.0  # Hz; a strap's own is from 128 to 131
MISSING_FRAMES = "frames from the strap were lost"

# In seconds.
SCAN = 5.0  # for straps to make themselves known
PATIENCE = 20.0  # for a connection, and again for the first frame
_LEAVING = 2.0  # to stop the measurement and disconnect
_LATENESS = 5.0  # by which a frame's stamp may disagree with its arrival, before the clock counts as set

_DRIFT = 0.01  # the share by which the strap's clock may run faster or slower than ours

_START = bytes([2, 0, 0, 1, 130, 0, 1, 1, 14, 0])  # the ECG, at 130 Hz and 14 bits
_STOP = bytes([3, 0])  # Without it, the strap goes on measuring until its battery is empty.
_ANSWER = b"\xf0" + _START[:2]  # how the answer to that begins; a status follows
_ACCEPTED = (0, 6)  # success, and "already in this state"
_FRAME_HEAD = 10  # bytes
_SAMPLE_BYTES = 3

# A Bluetooth address, or the UUID that macOS gives in its place.
_ADDRESS = re.compile(r"(?i)[0-9a-f]{2}(?::[0-9a-f]{2}){5}|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_CURE = "check that Bluetooth is on, and that the strap is worn, moist, near, and used by no other app"


def strap_name(spec: str, options: Options) -> str:
    """Return the NAME or address in `ble:NAME`. Raise if the options do not fit, or bleak is missing."""
    name = spec.removeprefix("ble:").removeprefix("//").strip()
    if not name:
        raise UsageError('write ble:NAME, such as "ble:Polar H10", or ble:ADDRESS')
    if options.rate not in (None, RATE) or options.unit or options.format:
        raise UsageError(f"{spec} knows its rate, unit and format; drop --rate, --unit and --format")
    lead_indices(["ECG"], options.leads)  # This raises for any other lead.
    _bleak()
    return name


def _bleak() -> ModuleType:
    return require("bleak", "ble")


class _StrapFrame(NamedTuple):
    """A frame's bytes, and when they `arrived` on the clock of `clocks.elapsed`."""

    data: bytes
    arrived: float

    @property
    def stamp(self) -> int:
        """The time of its last sample on the strap's clock, in ns."""
        return int.from_bytes(self.data[1:9], "little")

    @property
    def is_ecg(self) -> bool:
        """Whether it holds whole, plain samples of the ECG."""
        payload = len(self.data) - _FRAME_HEAD
        has_whole_samples = payload > 0 and payload % _SAMPLE_BYTES == 0
        return has_whole_samples and self.data[0] == 0 and self.data[9] == 0


class _StrapLink:
    """One connection, in a thread of its own. `frames` gets what the strap sends, and at last an error.

    Without an `address`, the strap is found by its `name`, and `address` is then set.
    """

    def __init__(self, name: str, address: str | None) -> None:
        self.address = address
        self.frames = queue.SimpleQueue[_StrapFrame | StreamcoderError]()
        self._name = name
        self._leaving = threading.Event()
        self._thread = threading.Thread(target=self._run, name="bluetooth", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._leaving.set()
        self._thread.join(_LEAVING)

    def _run(self) -> None:
        try:
            asyncio.run(self._follow())
        except StreamcoderError as error:
            self.frames.put(error)
        except Exception as error:  # Each system's Bluetooth has errors of its own.
            self.frames.put(LinkError(f"cannot use ble:{self._name} ({str(error) or repr(error)}); {_CURE}"))

    async def _follow(self) -> None:
        """Connect, start the ECG, and wait while the frames come in. This always ends by raising."""
        device = await self._find()
        async with _bleak().BleakClient(device, timeout=PATIENCE) as client:
            await client.start_notify(CONTROL, self._take_answer)
            await client.start_notify(DATA, self._take_frame)
            await client.write_gatt_char(CONTROL, _START, response=True)
            while client.is_connected and not self._leaving.is_set():
                await asyncio.sleep(POLL / 2)
            if client.is_connected:
                await client.write_gatt_char(CONTROL, _STOP, response=True)
        raise LinkError(f"lost ble:{self._name}")

    async def _find(self) -> Any:
        """Return the device or its address. One that a crash has left connected does not advertise."""
        connected = await connected_devices()
        if self.address:
            for device in connected:
                if device.address.upper() == self.address.upper():
                    return device
            return self.address
        advertising = await _bleak().BleakScanner.discover(timeout=SCAN)
        near = {one.address: one for one in [*advertising, *connected]}
        found = [one for one in near.values() if self._name.casefold() in (one.name or "").casefold()]
        if len(found) > 1:  # One of them is on another person.
            choices = ", ".join(sorted(f"{one.name!r} at {one.address}" for one in found))
            raise UsageError(f"ble:{self._name} fits {choices}; give a whole name or an address")
        if not found:
            raise LinkError(f"there is no Bluetooth device named {self._name!r} near; {_CURE}")
        self.address = found[0].address
        return found[0]

    def _take_answer(self, _: object, answer: bytearray) -> None:
        if not answer.startswith(_ANSWER) or len(answer) == len(_ANSWER):
            return
        status = answer[len(_ANSWER)]
        if status not in _ACCEPTED:
            self.frames.put(LinkError(f"ble:{self._name} refuses to send an ECG, with error {status}"))

    def _take_frame(self, _: object, data: bytearray) -> None:
        self.frames.put(_StrapFrame(bytes(data), clocks.elapsed()))


class PolarSource(LiveSource):
    """The strap that `ble:NAME` or `ble:ADDRESS` names. After a break, only the same strap is taken."""

    name = "polar"
    clock_runs_on = True

    def __init__(self, spec: str, options: Options) -> None:
        super().__init__(spec)
        self._wanted = strap_name(spec, options)
        self._strap: str | None = None  # its address, once that is known
        if _ADDRESS.fullmatch(self._wanted):
            self._strap = self._wanted
        self._last: _StrapFrame | None = None
        # The sums over frames that followed each other, which give the strap's own rate.
        self._timed_samples = 0
        self._timed_seconds = 0.0

        self._connect()
        self.notes = ("Polar H10", f"rate {RATE:g} Hz", "unit uV")
        self._begin(Signal(RATE, (Lead("ECG", 1.0, 0.0, "uV"),)), [self._read()])

    def _connect(self) -> None:
        """Connect, and wait for the first samples, which are kept for the next `_read`."""
        self._link = _StrapLink(self._wanted, self._strap)
        self._first: Arrival | None = None
        self._is_new_link = True
        deadline = clocks.elapsed() + SCAN + 2 * PATIENCE
        try:
            arrival = self._read()
            while not arrival.length:
                if self._closing.is_set() or clocks.elapsed() > deadline:
                    raise LinkError(f"{self.address} sends no ECG; {_CURE}")
                arrival = self._read()
        except BaseException:
            self._link.close()
            raise
        self._first = arrival
        self._strap = self._link.address

    def _read(self) -> Arrival:
        if self._first is not None:
            first = self._first
            self._first = None
            return first
        try:
            item = self._link.frames.get(timeout=POLL)
        except queue.Empty:
            return _nothing()
        if isinstance(item, StreamcoderError):
            raise item
        return self._arrival(item)

    def _arrival(self, frame: _StrapFrame) -> Arrival:
        """Return the samples of `frame`, after a gap if its stamp shows that frames were lost."""
        last = self._last
        if not frame.is_ecg:  # The next stamp tells how much it held.
            self.garbled += 1
            return _nothing()
        if last is not None and frame.data == last.data:
            return _nothing()
        self._last = frame
        is_new_link = self._is_new_link
        self._is_new_link = False
        counts = whole_bytes(8 * _SAMPLE_BYTES).unpack(frame.data[_FRAME_HEAD:]).reshape(-1, 1).astype("i4")
        if last is None:
            return Arrival([counts], frame.arrived)

        # The time since the last frame, on the strap's clock and on ours.
        seconds = (frame.stamp - last.stamp) / 1e9
        waited = frame.arrived - last.arrived
        longest_credible = (1 + _DRIFT) * waited + _LATENESS + len(counts) / RATE
        shortest_credible = 0.0  # Within a connection, frames may only have been held up on their way.
        if is_new_link:
            shortest_credible = max((1 - _DRIFT) * waited - _LATENESS, 0.0)
        if not shortest_credible < seconds < longest_credible:
            # The strap's clock was set, so only the arrival is left to go by.
            return Arrival([counts], frame.arrived, resumed=True)

        # Only whole frames get lost, so less than half of one is jitter.
        missing = round(seconds * self._own_rate()) - len(counts)
        if missing > max(len(counts) // 2, 1):
            return Arrival([Dropout(missing, MISSING_FRAMES), counts], frame.arrived, loss_multiple=math.inf)
        self._timed_samples += len(counts)
        self._timed_seconds += seconds
        return Arrival([counts], frame.arrived, loss_multiple=math.inf)

    def _own_rate(self) -> float:
        """Return the strap's samples a second, on its own clock."""
        if not self._timed_samples:
            return RATE
        return self._timed_samples / self._timed_seconds

    def _settle(self) -> Arrival:
        return _nothing()  # No frame waits for a later one.

    def _disconnect(self) -> None:
        self._link.close()


def _nothing() -> Arrival:
    return Arrival([], clocks.elapsed())
