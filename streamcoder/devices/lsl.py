"""Lab Streaming Layer: a stream as a source, and an outlet as an output."""

import contextlib
import math
import time
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamcoder import clocks
from streamcoder.arrays import Floats
from streamcoder.block import Block, sample_unit
from streamcoder.devices.arrivals import Arrival
from streamcoder.devices.live import POLL, LiveSource
from streamcoder.devices.stamped import MISSING_FROM_LSL, LslStamps
from streamcoder.errors import DataError, LinkError, OutputError, UsageError, require
from streamcoder.formats.leads import SourceChannel, choose_leads, default_names
from streamcoder.formats.policy import OutputPolicy
from streamcoder.formats.recording import Options
from streamcoder.formats.scale import LiveScale
from streamcoder.formats.sink import Sink
from streamcoder.signal import MAX_NAME, Signal

_MAX_NAMESAKES = 64
_CHOICE = "?source_id="
# In seconds.
_FIRST_SEARCH, _SEARCH = 5.0, 1.0
_NAMESAKES = 0.7  # for a second outlet of the same name to answer
_MAX_AGE = 30.0  # of a sample that is passed on live
_SLEW_SECONDS = 2.0  # in which an outlet's stamps make up an error
_LEAD_TIME = 1.0  # by which an outlet may run ahead of the clock
_LINGER = 0.5  # for inlets to fetch an outlet's last samples

_MAX_SLEW = 0.1  # of the period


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
    """The stream that `lsl:NAME` or `lsl:NAME?source_id=ID` names."""

    def __init__(self, spec: str, options: Options) -> None:
        super().__init__(spec)
        self.name, chooses, source_id = lsl_name(spec).partition(_CHOICE)
        self._wanted_id = source_id if chooses else None
        self._inlet, info = self._find(_FIRST_SEARCH, self._wanted_id)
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
        self._stamped, self._taken_at = LslStamps(self.address, rate, MISSING_FROM_LSL), clocks.elapsed()
        values, stamps = self._pull(_FIRST_SEARCH)
        if not len(values):
            raise LinkError(f"{self.address} sends nothing; check that the device is on and sending")
        self._scale = LiveScale(self.address, values, [channels[index].name for index in self._chosen], units)
        self.notes = ("LSL stream", rate_note, options.unit_note(units, "its description"), lead_note)
        self._begin(Signal(rate, self._scale.leads), [self._arrival(values, stamps)])

    def _find(self, timeout: float, source_id: str | None) -> tuple[Any, Any]:
        pylsl = _pylsl()
        if not pylsl.resolve_byprop("name", self.name, timeout=timeout):
            raise LinkError(
                f"there is no LSL stream named {self.name!r}; check the name, and start its sender"
            )
        # The first answer ends a search, so a second one gives namesakes their time.
        found = pylsl.resolve_byprop("name", self.name, minimum=_MAX_NAMESAKES, timeout=_NAMESAKES)
        ids = ", ".join(sorted(f"{one.source_id()!r} on {one.hostname()}" for one in found))
        chosen = [one for one in found if source_id in (None, one.source_id())]
        if len(chosen) > 1:  # one may be on another person
            raise UsageError(
                f"{len(chosen)} LSL streams are named {self.name!r}, with the source ids {ids}; "
                f"choose one as lsl:{self.name}?source_id=ID, or give each its own name"
            )
        if found and not chosen and self._wanted_id is None:
            raise DataError(f"{self.address} is now another device; give each its own name, and start again")
        if not chosen:
            raise LinkError(
                f"there is no {self.address}; the source ids under that name are: {ids or 'none'}"
            )
        try:
            inlet = pylsl.StreamInlet(chosen[0], recover=False)  # its own recovery would hide the loss
            info = inlet.info(timeout)
            inlet.open_stream(timeout)
        except (RuntimeError, TimeoutError) as error:
            raise LinkError(f"cannot open {self.address}: {error}") from error
        return inlet, info

    def _connect(self) -> None:
        inlet, info = self._find(_SEARCH, self._source_id)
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

    def _read(self) -> Arrival:
        return self._arrival(*self._pull(POLL))

    def _arrival(self, values: NDArray[Any], stamps: Floats) -> Arrival:
        if not len(stamps):
            return Arrival([], self._taken_at)
        counts, self._taken_at = self._scale.counts(values), clocks.elapsed()
        with contextlib.suppress(RuntimeError, TimeoutError):  # the first correction takes a moment
            age = _pylsl().local_clock() - stamps[-1] - self._inlet.time_correction(_NAMESAKES)
            self._taken_at -= age if -POLL < age < _MAX_AGE else 0  # some senders stamp on another clock
        return Arrival(
            self._stamped.add(stamps, counts) or [counts[:0]], self._taken_at, self._stamped.unseen
        )

    def _settle(self) -> Arrival:
        return Arrival(self._stamped.settle(), self._taken_at, math.inf)

    def _disconnect(self) -> None:
        self._inlet.close_stream()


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
    """An outlet of `Block.samples`, stamped with their times of capture and sent no faster than real time."""

    def __init__(self, spec: str, signal: Signal) -> None:
        super().__init__(spec, signal, OutputPolicy())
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
        self._next = 0.0  # the next sample's stamp

    def _write(self, block: Block) -> None:
        for piece in block.pieces(max(1, round(self.signal.rate * POLL))):
            stamps = self._stamps(piece, block)
            time.sleep(max(0.0, stamps[-1] - _LEAD_TIME - self._clock()))
            self._outlet.push_chunk(piece.samples.tolist(), stamps.tolist())

    def _stamps(self, piece: Block, block: Block) -> Floats:
        """A period apart, but drawn gently toward the times of capture if those are recent."""
        period, error = 1 / self.signal.rate, 0.0
        taken = block.signal.time_of(piece.start) if block.signal._clock else None
        moment = taken.timestamp() if taken else piece.time
        age = math.inf if moment is None else time.time() - moment
        if not self._length and piece.start == block.start:
            self._next = self._clock() - (age if age < _MAX_AGE else min(len(block) * period, _LEAD_TIME))
        elif taken and -_LEAD_TIME < age < _MAX_AGE:
            error = self._clock() - age - self._next
        if error > _LEAD_TIME:  # as after sleep
            self._next, error = self._next + error, 0.0
        period *= 1 + float(np.clip(error / _SLEW_SECONDS, -_MAX_SLEW, _MAX_SLEW))
        stamps = self._next + period * np.arange(len(piece))
        self._next = stamps[-1] + period
        return stamps

    def _commit(self) -> None:
        if self._outlet.have_consumers():
            time.sleep(_LINGER)

    def _release(self) -> None:
        del self._outlet
