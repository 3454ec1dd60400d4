"""Lab Streaming Layer: a stream as a source, and an outlet as an output."""

import logging
import time
from datetime import datetime
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import Floats
from streamcoder.block import Block, sample_unit
from streamcoder.devices.live import POLL, LiveSource, StampedRows
from streamcoder.errors import DataError, LinkError, OutputError, UsageError, require
from streamcoder.formats.leads import SourceChannel, choose_leads, default_names
from streamcoder.formats.recording import Options
from streamcoder.formats.scale import LiveScale
from streamcoder.formats.sink import Sink
from streamcoder.formats.stamps import Pace
from streamcoder.signal import MAX_NAME, Signal
from streamcoder.source import Piece

# In seconds.
_FIRST_SEARCH, _SEARCH = 5.0, 1.0
_STAMP_GAP = 1.0  # a longer step between stamps is a gap; a shorter one may be a sender's jitter
_LEAD_TIME = 1.0  # by which an outlet may run ahead of the clock
_LINGER = 0.5  # for inlets to fetch an outlet's last samples

log = logging.getLogger(__name__)


def lsl_name(spec: str) -> str:
    """The NAME in `lsl:NAME`, provided that pylsl is there."""
    name = spec.removeprefix("lsl:").removeprefix("//")
    if not name or "'" in name:
        raise UsageError(f"cannot understand {spec!r}; write lsl:NAME, with no ' in the name")
    _pylsl()
    return name


def _pylsl() -> ModuleType:
    try:
        return require("pylsl", "lsl")
    except RuntimeError as error:
        raise UsageError(f"pylsl cannot load liblsl; install that library ({error})") from error


class LslSource(LiveSource):
    """The stream that `lsl:NAME` names."""

    def __init__(self, spec: str, options: Options) -> None:
        super().__init__(spec)
        self.name = lsl_name(spec)
        self._inlet, info = self._find(_FIRST_SEARCH)
        try:
            self._describe(info, options)
        except BaseException:
            self.close()
            raise

    def _describe(self, info: Any, options: Options) -> None:
        if info.channel_format() == _pylsl().cf_string:
            raise DataError(f"{self.address} carries text markers; name a stream of samples")
        self._shape, self._source_id = _shape(info), info.source_id()
        channels = _channels(info)
        self._chosen, lead_note = choose_leads(self.address, channels, options.leads, by_name_only=True)
        rate, rate_note = options.settle_rate(self.address, info.nominal_srate() or None, "its description")
        units = [options.settle_unit(self.address, channels[index].unit) for index in self._chosen]
        self._dtype = np.float32 if info.channel_format() == _pylsl().cf_float32 else np.float64
        pace = Pace(1 / rate, tolerance=_STAMP_GAP * rate, reliable=True)
        self._stamped = StampedRows(self.address, pace, "samples missing from the LSL stream")
        started = datetime.now().astimezone()
        values, stamps = self._pull(3 * POLL)
        deadline = time.monotonic() + _FIRST_SEARCH
        while not len(values):
            if time.monotonic() > deadline:
                raise LinkError(f"{self.address} sends nothing; check that the device is on and sending")
            started = datetime.now().astimezone()
            values, stamps = self._pull(3 * POLL)
        self._scale = LiveScale(self.address, values, [channels[index].name for index in self._chosen], units)
        self.signal = Signal(rate, self._scale.leads, started)
        self.notes = ("LSL stream", rate_note, options.unit_note(units, "its description"), lead_note)
        self._backlog = self._with_gaps(values, stamps)

    def _find(self, timeout: float) -> tuple[Any, Any]:
        pylsl = _pylsl()
        found = pylsl.resolve_byprop("name", self.name, timeout=timeout)
        if not found:
            raise LinkError(
                f"there is no LSL stream named {self.name!r}; check the name, and start its sender"
            )
        try:
            inlet = pylsl.StreamInlet(found[0], recover=False)  # its own recovery would hide the loss
            info = inlet.info(timeout)
            inlet.open_stream(timeout)
        except (RuntimeError, TimeoutError) as error:
            raise LinkError(f"cannot open {self.address}: {error}") from error
        return inlet, info

    def _connect(self) -> None:
        inlet, info = self._find(_SEARCH)
        if info.source_id() != self._source_id:  # a namesake may be on another person
            raise DataError(f"{self.address} is now another device; give each its own name, and start again")
        if _shape(info) != self._shape:
            raise DataError(f"{self.address} is back with another rate or other channels; start again")
        self._inlet = inlet
        self._stamped.restart()

    def _pull(self, timeout: float) -> tuple[NDArray[Any], Floats]:
        # A pull that waits loses what it has gathered if the stream ends meanwhile.
        deadline = time.monotonic() + timeout
        try:
            samples, stamps = self._inlet.pull_chunk(0.0, 4096)
            while not len(stamps) and time.monotonic() < deadline:
                time.sleep(POLL / 5)
                samples, stamps = self._inlet.pull_chunk(0.0, 4096)
        except RuntimeError as error:
            raise LinkError(f"lost {self.address}") from error
        values = np.array(samples, self._dtype).reshape(-1, len(self._shape[1]))
        return values[:, self._chosen], np.array(stamps, float)

    def _read(self) -> list[Piece]:
        return self._with_gaps(*self._pull(POLL))

    def _with_gaps(self, values: NDArray[Any], stamps: Floats) -> list[Piece]:
        return self._stamped.pieces(stamps, self._scale.counts(values), self.signal.rate)

    def _disconnect(self) -> None:
        self._inlet.close_stream()

    def _tells_gaps(self) -> bool:
        return True


def _channels(info: Any) -> list[SourceChannel]:
    channels, entry = [], info.desc().child("channels").child("channel")
    for default in default_names(info.channel_count()):
        name, unit = (entry.child_value(key)[:MAX_NAME] for key in ("label", "unit"))
        channels.append(SourceChannel(name or default, unit, entry.child_value("type")))
        entry = entry.next_sibling()
    return channels


def _shape(info: Any) -> tuple[float, list[SourceChannel]]:
    return info.nominal_srate(), _channels(info)


class LslSink(Sink):
    """An outlet of `Block.samples`, stamped by sample number and sent no faster than real time."""

    def __init__(self, spec: str, signal: Signal) -> None:
        super().__init__(spec, signal)
        name, pylsl = lsl_name(spec), _pylsl()
        width, source_id = len(signal.leads), f"streamcoder {name}"
        info = pylsl.StreamInfo(name, "ECG", width, signal.rate, "double64", source_id)
        channels = info.desc().append_child("channels")
        for lead in signal.leads:
            unit = sample_unit(lead)
            entry = channels.append_child("channel")
            entry.append_child_value("label", lead.name)
            entry.append_child_value("unit", "millivolts" if unit == "mV" else unit)
            entry.append_child_value("type", "ECG")
        try:
            self._outlet = pylsl.StreamOutlet(info)
        except RuntimeError as error:
            raise OutputError(f"cannot open the outlet {spec}: {error}") from error
        self._clock = pylsl.local_clock
        self._origin = 0.0

    def _write(self, block: Block) -> None:
        rate = self.signal.rate
        if not self._length:
            self._origin = self._clock() - block.start / rate - min(len(block) / rate, _LEAD_TIME)
        for piece in block.pieces(max(1, round(rate * POLL))):
            last = self._origin + (piece.end - 1) / rate
            time.sleep(max(0.0, last - _LEAD_TIME - self._clock()))
            self._outlet.push_chunk(piece.samples.tolist(), last)

    def _commit(self) -> None:
        if self._outlet.have_consumers():
            time.sleep(_LINGER)

    def _release(self) -> None:
        del self._outlet
