"""Lab Streaming Layer (LSL): a stream as a source, and an outlet as an output.

In LSL a sender opens an *outlet* under a name, and a receiver looks that name up and opens an *inlet*. Each
sample has a stamp on the sender's clock, and liblsl measures how far that clock is from the receiver's.

Names need not be unique, and two of one name may be on two people. So the source refuses to guess between
them, and after a break takes only the sender with the same `source_id`. But pylsl makes one up in each
process, if the sender gives none. Then the same program on the same machine counts as the same sender.
devices/stamped.py finds the gaps.
"""

import contextlib
import math
import re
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
from streamcoder.formats.units import lsl_unit
from streamcoder.signal import MAX_NAME, Signal

_MAX_NAMESAKES = 64  # outlets of one name that are looked for
_MAX_PULL = 4096  # samples at a time
_CHOICE = "?source_id="
_MADE_UP_ID = re.compile(r"-?\d{15,19}")  # a hash of 64 bits, which is longer than a serial number

# In seconds.
_FIRST_SEARCH = 5.0  # for a stream to be found at the start, and again for its first samples
_SEARCH = 1.0  # for it to be found after a break
_NAMESAKES = 0.7  # for a second outlet of the same name to answer
_MAX_AGE = 30.0  # of a sample that is passed on live
_SLEW_SECONDS = 2.0  # in which an outlet's stamps make up an error
_LEAD_TIME = 1.0  # by which an outlet may run ahead of the clock
_LINGER = 0.5  # for inlets to fetch an outlet's last samples

_MAX_SLEW = 0.1  # the share by which an outlet's period may be stretched to make up an error


def lsl_name(spec: str) -> str:
    """Return the NAME in `lsl:NAME`. Raise if it cannot be one, or if pylsl is missing."""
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
        self._wanted_id: str | None = None  # only if the user has chosen one, which may be empty
        if chooses:
            self._wanted_id = source_id
        self._sender: str | None = None  # once it has been found
        self._source_id: str | None = None
        self._inlet, info = self._find(_FIRST_SEARCH)
        try:
            self._describe(info, options)
        except BaseException:
            self.close()
            raise

    def _describe(self, info: Any, options: Options) -> None:
        """Settle the signal from the stream's description, `info`, and from its first samples."""
        if info.channel_format() == _pylsl().cf_string:
            raise DataError(f"{self.address} carries text markers; name a stream of samples")
        # These must be the same after a break.
        self._shape = _shape(info)
        self._sender = _sender_of(info)

        channels = _channels(info)
        self._chosen, lead_note = choose_leads(self.address, channels, options.leads, by_name_only=True)
        rate, rate_note = options.settle_rate(self.address, info.nominal_srate() or None, "its description")
        units = [options.settle_unit(self.address, channels[index].unit) for index in self._chosen]
        names = [channels[index].name for index in self._chosen]
        self._width = len(channels)
        self._dtype: type[np.floating[Any]] = np.float64
        if info.channel_format() == _pylsl().cf_float32:
            self._dtype = np.float32
        self._stamped = LslStamps(self.address, rate, MISSING_FROM_LSL)
        self._taken_at = clocks.elapsed()  # when the latest sample was taken

        values, stamps = self._pull(_FIRST_SEARCH)
        if not len(values):
            raise LinkError(f"{self.address} sends nothing; check that the device is on and sending")
        self._scale = LiveScale(self.address, values, names, units)
        self.notes = ("LSL stream", rate_note, options.unit_note(units, "its description"), lead_note)
        self._begin(Signal(rate, self._scale.leads), [self._arrival(values, stamps)])

    def _find(self, timeout: float) -> tuple[Any, Any]:
        """Open an inlet to the one stream of this name and sender. Return it, and its description."""
        pylsl = _pylsl()
        if not pylsl.resolve_byprop("name", self.name, timeout=timeout):
            raise LinkError(
                f"there is no LSL stream named {self.name!r}; check the name, and start its sender"
            )
        # The first answer ends a search, so a second one gives namesakes their time.
        found = pylsl.resolve_byprop("name", self.name, minimum=_MAX_NAMESAKES, timeout=_NAMESAKES)
        ids = ", ".join(sorted(f"{one.source_id()!r} on {one.hostname()}" for one in found))
        chosen = [one for one in found if self._wanted_id in (None, one.source_id())]
        chosen = [one for one in chosen if self._sender in (None, _sender_of(one))]
        # A stream that is only reconnected keeps even a made-up id, and then a namesake does not matter.
        chosen = [one for one in chosen if one.source_id() == self._source_id] or chosen
        if len(chosen) > 1:  # One of them may be on another person.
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
            inlet = pylsl.StreamInlet(chosen[0], recover=False)  # Its own recovery would hide the loss.
            info = inlet.info(timeout)
            inlet.open_stream(timeout)
        except (RuntimeError, TimeoutError) as error:
            raise LinkError(f"cannot open {self.address}: {error}") from error
        self._source_id = info.source_id()
        return inlet, info

    def _connect(self) -> None:
        inlet, info = self._find(_SEARCH)
        if _shape(info) != self._shape:
            raise DataError(f"{self.address} is back with another rate or other channels; start again")
        self._inlet = inlet
        self._stamped.restart()

    def _pull(self, timeout: float) -> tuple[NDArray[Any], Floats]:
        """Return the samples x chosen leads that come within `timeout` seconds, and their stamps."""
        # A pull that waits loses what it has gathered if the stream ends meanwhile. So the waiting is here.
        deadline = time.monotonic() + timeout
        try:
            samples, stamps = self._inlet.pull_chunk(0.0, _MAX_PULL)
            while not len(stamps) and time.monotonic() < deadline:
                time.sleep(POLL / 5)
                samples, stamps = self._inlet.pull_chunk(0.0, _MAX_PULL)
        except RuntimeError as error:
            raise LinkError(f"lost {self.address}") from error
        values = np.array(samples, self._dtype).reshape(-1, self._width)
        return values[:, self._chosen], np.array(stamps, float)

    def _read(self) -> Arrival:
        values, stamps = self._pull(POLL)
        return self._arrival(values, stamps)

    def _arrival(self, values: NDArray[Any], stamps: Floats) -> Arrival:
        if not len(stamps):
            return Arrival([], self._taken_at)
        counts = self._scale.counts(values)
        # Go by when the last sample was taken, where its stamp tells that, and not by when it came.
        self._taken_at = clocks.elapsed()
        with contextlib.suppress(RuntimeError, TimeoutError):  # The first correction takes a moment.
            age = _pylsl().local_clock() - stamps[-1] - self._inlet.time_correction(_NAMESAKES)
            if -POLL < age < _MAX_AGE:  # Some senders stamp on another clock altogether.
                self._taken_at -= age
        # If all rows are held back, an empty piece still shows that the device is sending.
        pieces = self._stamped.add(stamps, counts) or [counts[:0]]
        return Arrival(pieces, self._taken_at, self._stamped.loss_multiple)

    def _settle(self) -> Arrival:
        return Arrival(self._stamped.settle(), self._taken_at, loss_multiple=math.inf)

    def _disconnect(self) -> None:
        self._inlet.close_stream()


def _channels(info: Any) -> list[SourceChannel]:
    """Return the channels in a stream's description. An entry that is absent reads as empty."""
    channels: list[SourceChannel] = []
    entry = info.desc().child("channels").child("channel")
    for default in default_names(info.channel_count()):
        name = entry.child_value("label")[:MAX_NAME]
        unit = entry.child_value("unit")[:MAX_NAME]
        kind = entry.child_value("type")
        channels.append(SourceChannel(name or default, lsl_unit(unit, kind), kind))
        entry = entry.next_sibling()
    return channels


def _sender_of(info: Any) -> str:
    source_id: str = info.source_id()
    if _MADE_UP_ID.fullmatch(source_id):
        return f"pylsl on {info.hostname()}"
    return source_id


def _shape(info: Any) -> tuple[float, list[SourceChannel]]:
    return info.nominal_srate(), _channels(info)


class LslSink(Sink):
    """An outlet of `Block.samples`, stamped with their times of capture and sent no faster than real time."""

    def __init__(self, spec: str, signal: Signal) -> None:
        super().__init__(spec, signal, OutputPolicy())
        name = lsl_name(spec)
        pylsl = _pylsl()
        source_id = f"streamcoder {name}"
        info = pylsl.StreamInfo(name, "ECG", len(signal.leads), signal.rate, "double64", source_id)
        channels = info.desc().append_child("channels")
        for lead in signal.leads:
            unit = sample_unit(lead)
            if unit == "mV":
                unit = "millivolts"
            entry = channels.append_child("channel")
            entry.append_child_value("label", lead.name)
            entry.append_child_value("unit", unit)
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
            too_early_by = stamps[-1] - _LEAD_TIME - self._clock()
            time.sleep(max(0.0, too_early_by))
            self._outlet.push_chunk(piece.samples.tolist(), stamps.tolist())

    def _stamps(self, piece: Block, block: Block) -> Floats:
        """Return the stamps for a `piece` of `block`, on LSL's clock.

        They are a period apart, but are drawn gently toward the times of capture if those are recent.
        """
        period = 1 / self.signal.rate
        taken = None
        if block.signal.is_stamped:
            taken = block.signal.time_of(piece.start)
        age = math.inf  # of the piece's first sample, in seconds
        if taken:
            age = time.time() - taken.timestamp()
        elif piece.time is not None:
            age = time.time() - piece.time

        error = 0.0  # by which the stamps are behind the times of capture
        is_first = not self._length and piece.start == block.start
        if is_first and age < _MAX_AGE:
            self._next = self._clock() - age
        elif is_first:  # A recording is played as if it had just begun.
            self._next = self._clock() - min(len(block) * period, _LEAD_TIME)
        elif taken and -_LEAD_TIME < age < _MAX_AGE:
            error = self._clock() - age - self._next
        if error > _LEAD_TIME:  # After a sleep, that is too much to make up gently.
            self._next += error
            error = 0.0

        period *= 1 + float(np.clip(error / _SLEW_SECONDS, -_MAX_SLEW, _MAX_SLEW))
        stamps = self._next + period * np.arange(len(piece))
        self._next = stamps[-1] + period
        return stamps

    def _commit(self) -> None:
        if self._outlet.have_consumers():
            time.sleep(_LINGER)

    def _release(self) -> None:
        del self._outlet  # pylsl has no other way to close it.
