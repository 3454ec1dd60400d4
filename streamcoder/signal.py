"""What a recording is: its rate, its leads and their scales."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from streamcoder.arrays import make_plain, plain
from streamcoder.clockmap import ClockMap, Knot
from streamcoder.errors import UsageError
from streamcoder.vocabulary import (
    OTHER_QUANTITY,
    OTHER_SIGNAL,
    UNCALIBRATED,
    is_ecg_name,
    is_surely_scalp,
    standard_name,
)

MAX_LEADS = 256
MAX_NAME = 255  # characters
MIN_RATE = 1 / 3600  # Hz; so slow is only a channel beside an ECG, such as a cuff's pressure
MAX_RATE = 100_000.0
MILLIVOLTS_PER_UNIT = {"V": 1000.0, "mV": 1.0, "uV": 0.001, "nV": 1e-6}
UNKNOWN_DATE = date(1985, 1, 1)  # as in EDF+: a start time on this day gives only the time of day
_NANOSECOND_YEARS = range(1679, 2262)  # that NumPy's datetime64[ns] can hold


@dataclass(frozen=True)
class Lead:
    """One channel. A count `c` stands for `(c - baseline) / gain` of `unit`.

    `gain` is None when the scale is unknown. `rounded` says that the source holds finer values than whole
    counts, so that the encoder leaves half a count of its bound unused. `prefiltering` and `transducer` are
    EDF's fields. `limits` are the least and the greatest count of the converter, if the source states them.
    """

    name: str
    gain: float | None = None
    baseline: float = 0.0
    unit: str = "mV"
    rounded: bool = field(default=False, compare=False)
    prefiltering: str = field(default="", compare=False, repr=False)
    transducer: str = field(default="", compare=False, repr=False)
    limits: tuple[int, int] | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        make_plain(self)
        if max(len(self.name), len(self.unit)) > MAX_NAME:
            raise UsageError(f"a lead's name and unit may have at most {MAX_NAME} characters each")
        if self.gain is not None and not 1e-30 < abs(self.gain) < 1e30:
            raise UsageError(f"lead {self.name!r} has gain {self.gain}; it must be finite and not zero")
        if not math.isfinite(self.baseline):
            raise UsageError(f"lead {self.name!r} has baseline {self.baseline}; it must be finite")

    @property
    def counts_per_mv(self) -> float | None:
        """The gain in counts a millivolt, or None when the lead is no known voltage."""
        if self.gain is None or self.unit not in MILLIVOLTS_PER_UNIT:
            return None
        return self.gain / MILLIVOLTS_PER_UNIT[self.unit]


def may_be_ecg(lead: Lead) -> bool:
    """Whether neither name nor unit says that `lead` measures something else."""
    if OTHER_QUANTITY.fullmatch(lead.unit) or is_surely_scalp(lead.name):
        return False
    if is_ecg_name(lead.name):
        return True
    could_be_voltage = lead.gain is None or lead.counts_per_mv or UNCALIBRATED.fullmatch(lead.unit)
    return bool(could_be_voltage) and not OTHER_SIGNAL.search(lead.name)


@dataclass(frozen=True)
class Signal:
    """Leads sampled together at `rate` Hz. `start_time` is the time of sample 0, if known.

    `comments` are the lines of a WFDB header, if they were asked for.
    What is captured live is also *stamped*: its clock map grows as it is read, and dates later samples.
    `stay` is the id of one subject's time on a stream, if a daemon or a gateway has given it one.
    `first_time` is the seconds that a table's own time column gave for sample 0.
    """

    rate: float
    leads: tuple[Lead, ...]
    start_time: datetime | None = None
    comments: tuple[str, ...] = field(default=(), compare=False, repr=False)
    _clock: ClockMap | None = field(default=None, compare=False, repr=False)
    stay: str | None = field(default=None, compare=False, repr=False, kw_only=True)
    first_time: float = field(default=0.0, compare=False, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        make_plain(self)
        if not MIN_RATE <= self.rate <= MAX_RATE:
            raise UsageError(f"the rate must be from one an hour to {MAX_RATE:g} Hz, not {self.rate:g} Hz")
        if not 1 <= len(self.leads) <= MAX_LEADS:
            raise UsageError(f"a signal has 1 to {MAX_LEADS} leads, not {len(self.leads)}")

    @property
    def names(self) -> list[str]:
        """The leads' names, which need not differ."""
        return [lead.name for lead in self.leads]

    @property
    def labels(self) -> list[str]:
        """The names for people to read: with its index where leads share one."""
        return distinct_labels(self.names)

    def time_of(self, sample: int) -> datetime | None:
        """When `sample` was taken: by the clock of its capture, or else by the start time and the rate."""
        if self.start_time is None:
            return None
        zone = self.start_time.tzinfo
        try:
            if clock := self.clock_map:
                return datetime.fromtimestamp(clock.time_of(sample), zone)
            elapsed = timedelta(seconds=sample / self.rate)
            if zone is None:
                return self.start_time + elapsed
            # By way of UTC, since a zone's summer time may begin meanwhile.
            return (self.start_time.astimezone(UTC) + elapsed).astimezone(zone)
        except (OverflowError, OSError, ValueError):
            return None

    def clock_times(self, start: int, end: int) -> NDArray[np.datetime64]:
        """The time of each sample of a range: in UTC if the start time has a zone, and else as it is."""
        first = self.time_of(start)
        last = self.time_of(end)
        if not (first and last and first.year in _NANOSECOND_YEARS and last.year in _NANOSECOND_YEARS):
            raise UsageError("the recording has no clock time; encode it with --start-time to give it one")

        samples = np.arange(start, max(end, start + 1))  # at least one, for the clock map
        if clock := self.clock_map:
            origin = first
            nanoseconds = clock.times_of(samples)
            nanoseconds -= nanoseconds[0]
        else:
            origin = self.start_time or first
            nanoseconds = np.rint(samples * (1e9 / self.rate)).astype(np.int64)
        if origin.tzinfo:
            origin = origin.astimezone(UTC).replace(tzinfo=None)
        times = np.datetime64(origin, "ns") + nanoseconds.view("m8[ns]")
        return times[: end - start]

    def check_clock_time(self) -> None:
        """Raise unless the samples can be dated."""
        self.clock_times(0, 0)

    def seconds_between(self, start: int, end: int) -> float:
        """The seconds from one sample to another: by the clock map, or else by the rate."""
        if clock := self.clock_map:
            return clock.time_of(end) - clock.time_of(start)
        return (end - start) / self.rate

    @property
    def is_stamped(self) -> bool:
        """Whether its samples are dated by stamps, as a live capture's are, though none may have come yet."""
        return self._clock is not None

    @property
    def clock_map(self) -> ClockMap | None:
        """The map of its stamps, once there is one."""
        if self._clock and self._clock.knots:
            return self._clock
        return None

    @property
    def knots(self) -> Sequence[Knot]:
        """The knots of its clock map, if it has one."""
        if self._clock is None:
            return ()
        return self._clock.knots

    def stamp(self, sample: int, time: float) -> None:
        """Note that `sample` was taken at Unix `time`. A signal that is not stamped ignores this."""
        if self._clock:
            self._clock.add(sample, time)

    def continues(self, earlier: "Signal") -> bool:
        """Whether its samples may follow those of the `earlier` one, in one view or analysis."""
        return self == earlier and self.stay == earlier.stay

    def with_clock(self, clock: ClockMap | None) -> "Signal":
        """A copy that is dated by `clock` as that grows, or is not stamped if there is none."""
        return replace(self, _clock=clock)


def rhythm_lead(names: Sequence[str]) -> int:
    """The index of lead II, however that is spelled, or else of the first."""
    return next((index for index, name in enumerate(names) if standard_name(name) == "II"), 0)


def distinct_labels(names: Sequence[str]) -> list[str]:
    """The `names`, each followed by its index if another is the same."""
    return [f"{name} [{index}]" if names.count(name) > 1 else name for index, name in enumerate(names)]


def choices(wanted: Sequence[str | int]) -> list[str | int]:
    """The leads that a user wants, who may give one by itself, or an array."""
    wanted = plain(wanted)
    if isinstance(wanted, str | int):
        return [wanted]
    return list(wanted or ())


def lead_indices(names: Sequence[str], wanted: Sequence[str | int]) -> list[int]:
    """The indices that --lead choices stand for, or all of them if there is no choice.

    A name picks every lead that has it. Digits are an index, unless a lead has that name.
    """
    wanted = choices(wanted)
    if not wanted:
        return list(range(len(names)))
    chosen = [index for choice in wanted for index in _matches(names, choice)]
    return list(dict.fromkeys(chosen))  # each once, in the order of the choices


def _matches(names: Sequence[str], choice: str | int) -> list[int]:
    if isinstance(choice, str):
        wanted = choice.strip()
        exact = [index for index, name in enumerate(names) if name == wanted]
        in_any_case = [index for index, name in enumerate(names) if name.casefold() == wanted.casefold()]
        if in_any_case:
            return exact or in_any_case
    if str(choice).isdecimal() and int(choice) < len(names):
        return [int(choice)]
    raise UsageError(f"there is no lead {choice!r}; give --lead a name or index from: {lead_listing(names)}")


def lead_listing(names: Sequence[str]) -> str:
    return ", ".join(f"{index} {name!r}" for index, name in enumerate(names))


def starting_now(signal: Signal) -> Signal:
    """`signal`, with the present as its start time if it has none."""
    if signal.start_time:
        return signal
    return replace(signal, start_time=datetime.now(UTC))


def without_remarks(signal: Signal) -> Signal:
    """`signal` without its free text: comments, prefiltering and transducers."""
    leads = tuple(replace(lead, prefiltering="", transducer="") for lead in signal.leads)
    return replace(signal, leads=leads, comments=())
