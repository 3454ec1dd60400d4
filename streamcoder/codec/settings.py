"""What a user chooses: the error bound, the profile and the dictionary."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from streamcoder.arrays import make_plain, plain
from streamcoder.codec.header import PROFILES, QUALITIES, Bound, Header, Profile, Quality
from streamcoder.codec.messages import MAX_MESSAGE_VALUES
from streamcoder.codec.table import table_hash
from streamcoder.errors import UsageError
from streamcoder.signal import MILLIVOLTS_PER_UNIT, Lead, Signal, may_be_ecg
from streamcoder.source import Source
from streamcoder.sparse import Family, Shape, default_shape, dictionary_for
from streamcoder.vocabulary import is_ecg_name

DEFAULT_QUALITY: Quality = "diagnostic"
MAX_RESTART_SECONDS = 300.0  # the most that one damaged byte can take with it
# For an archive at the default quality. A cut codes up to this much again, losslessly and so thrice as large.
DEFAULT_RESTART_SECONDS = 180.0
LIVE_RESTART_SECONDS = 60.0  # the most that a late subscriber decodes and discards


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to code. Every bound that is given holds for every segment of every lead.

    `quality` names a bound for ECG: "diagnostic", which is the default, "monitor" or "lossless". Under any of
    them, a lead of unknown scale and a channel that is no ECG are lossless. Or give your own bound: `rms` and
    `max_error` in µV, `prd` and `prdn` in percent.

    The channels that an archive keeps beside the leads are lossless, unless `max_errors` gives the largest
    error for some of them, each in its own unit, as in `{"ABP": 1}`.

    A live stream defaults to the profile "plain", which every client reads, and an archive to "adaptive". The
    dictionary follows the sampling rate. `restart` is the time in seconds between points from which an
    adaptive stream can be decoded.
    """

    quality: Literal["monitor", "diagnostic", "lossless"] | None = None
    rms: float | None = None
    max_error: float | None = None
    prd: float | None = None
    prdn: float | None = None
    profile: Literal["plain", "adaptive"] | None = None
    family: Family = "CDF97"
    segment: int | None = None
    levels: Sequence[int] | None = None
    shift: float | None = None
    cosines: int | None = None
    restart: float | None = None
    max_errors: Mapping[str, float] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        make_plain(self)
        if self.quality not in (None, *QUALITIES):
            raise UsageError(f"the quality is 'monitor', 'diagnostic' or 'lossless', not {self.quality!r}")
        has_own_bound = self._own_bound() != Bound()  # Making the bound checks its limits.
        by_name = self.max_errors or {}
        if not (isinstance(by_name, Mapping) and all(isinstance(name, str) for name in by_name)):
            raise UsageError('max_errors has a number for each name, as in {"ABP": 1}')
        for limit in by_name.values():
            Bound(max_error=plain(limit))  # made only for its check
        if has_own_bound and self.quality:
            raise UsageError(f"the quality {self.quality!r} is a bound in itself; give either it or your own")
        if self.profile not in (None, *PROFILES):
            raise UsageError(f"the profile is 'plain' or 'adaptive', not {self.profile!r}")
        if self.restart is not None and not 0 < self.restart <= MAX_RESTART_SECONDS:
            raise UsageError(f"restart must be above 0 and at most {MAX_RESTART_SECONDS:g} seconds")

    def header(self, signal: Signal, stream: str = "", live: bool = False) -> Header:
        """The header of a stream of `signal`, with every default filled in."""
        shape = self.shape(signal.rate)
        Header.check_size(signal, shape)
        bounds = tuple(map(self._bound_of, signal.leads))
        default_profile: Profile = "plain" if live else "adaptive"
        seconds = self.restart or _default_restart(bounds, live)
        # A restart period is a whole number of segments, and no more than one message may hold.
        restart = max(1, math.floor(seconds * signal.rate / shape.length))
        restart = min(restart, MAX_MESSAGE_VALUES // (shape.length * len(signal.leads)))
        return Header(
            stream=stream,
            signal=_as_stored(signal, bounds),
            profile=self.profile or default_profile,
            shape=shape,
            table_hash=table_hash(dictionary_for(shape)),
            bounds=bounds,
            restart=restart,
            stamped=signal.is_stamped,
        )

    @property
    def _has_bound(self) -> bool:
        """Whether a quality or a bound is given."""
        return self.quality is not None or self._own_bound() != Bound()

    def _for(self, source: Source) -> "Settings":
        """The settings for `source`. Unless a bound is given, a lossy one is not made worse."""
        if source.lossy and not self._has_bound:
            return replace(self, quality="lossless")
        return self

    def _for_other_channels(self) -> "Settings":
        """The settings for channels beside the leads, for which neither bound nor dictionary is meant."""
        return Settings(
            quality="lossless", profile=self.profile, restart=self.restart, max_errors=self.max_errors
        )

    def _check_names(self, leads: Sequence[Lead]) -> None:
        """Raise if `max_errors` names a channel that is not among these."""
        names = [lead.name for lead in leads]
        for name in self.max_errors or ():
            if name.casefold() not in map(str.casefold, names):
                raise UsageError(
                    f"there is no channel {name!r} for --max-error; there are {', '.join(names)}"
                )

    def shape(self, rate: float) -> Shape:
        """The dictionary's parameters for `rate` samples a second."""
        return default_shape(rate, self.family, self.segment, self.levels, self.shift, self.cosines)

    def _own_bound(self) -> Bound:
        return Bound(self.rms, self.max_error, self.prd, self.prdn)

    def _bound_of(self, lead: Lead) -> Bound:
        """The bound that one lead gets."""
        for name, limit in (self.max_errors or {}).items():
            if name.casefold() == lead.name.casefold():
                return _in_own_unit(lead, plain(limit))
        own = self._own_bound()
        if own == Bound():
            # A quality says what an ECG can bear, in µV. Of anything else, that is not known.
            if lead.counts_per_mv is None or not may_be_ecg(lead):
                return QUALITIES["lossless"]
            return QUALITIES[self.quality or DEFAULT_QUALITY]
        in_microvolts = own.rms or own.max_error  # A limit of 0 needs no scale.
        if in_microvolts and lead.counts_per_mv is None:
            if may_be_ecg(lead):
                fault = "has none: give --unit, or use"
            else:
                fault = "is no voltage: bound it by --max-error NAME=ERROR, or use"
            raise UsageError(
                f"a bound in µV needs a scale, and lead {lead.name!r} {fault} --prdn, --prd or --max-error 0"
            )
        return own


def _default_restart(bounds: Sequence[Bound], live: bool) -> float:
    """The seconds between restart points, if the user gives none."""
    if live:
        return LIVE_RESTART_SECONDS
    if any(bound.quality == DEFAULT_QUALITY for bound in bounds):
        return DEFAULT_RESTART_SECONDS
    return MAX_RESTART_SECONDS


def _in_own_unit(lead: Lead, limit: float) -> Bound:
    """The bound for a channel that `max_errors` names, whose `limit` is in the channel's own unit."""
    if may_be_ecg(lead) and is_ecg_name(lead.name):
        # Whoever means 50 µV must not get 50 mV.
        raise UsageError(
            f"{lead.name!r} is an ECG lead, whose bound is in µV; give --max-error without its name"
        )
    if lead.counts_per_mv is None:
        return Bound(max_error=limit)
    return Bound(max_error=1000 * MILLIVOLTS_PER_UNIT[lead.unit] * limit)


def _as_stored(signal: Signal, bounds: Sequence[Bound]) -> Signal:
    """The signal as a header holds it: without a clock map, and with nV as µV.

    Limits and the first time only serve to give the source's file back as it was, so a lossy lead drops them.
    """
    leads = list(signal.leads)
    first_time = signal.first_time
    for index, bound in enumerate(bounds):
        gain = leads[index].gain
        if gain and leads[index].unit == "nV":  # which is none of the format's voltages
            leads[index] = replace(leads[index], gain=1000 * gain, unit="uV")
        if bound.quality != "lossless":
            leads[index] = replace(leads[index], limits=None)
            first_time = 0.0
    return replace(signal.with_clock(None), leads=tuple(leads), first_time=first_time)
