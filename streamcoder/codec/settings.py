"""What a user chooses: the error bound, the profile and the dictionary."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from streamcoder.arrays import make_plain
from streamcoder.codec.header import PROFILES, QUALITIES, Bound, Header, Profile, Quality
from streamcoder.codec.messages import MAX_MESSAGE_VALUES
from streamcoder.codec.table import table_hash
from streamcoder.errors import UsageError
from streamcoder.signal import Lead, Signal, may_be_ecg
from streamcoder.source import Source
from streamcoder.sparse import Family, Shape, default_shape, dictionary_for

DEFAULT_QUALITY: Quality = "diagnostic"
MAX_RESTART_SECONDS = 300.0  # the most that one damaged byte can take with it
LIVE_RESTART_SECONDS = 60.0  # the most that a late subscriber decodes and discards


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to code. Every bound that is given holds for every segment of every lead.

    `quality` names a bound for ECG: "diagnostic", which is the default, "monitor" or "lossless". Under any of
    them, a lead of unknown scale and a channel that is no ECG are lossless. Or give your own bound: `rms` and
    `max_error` in µV, `prd` and `prdn` in percent.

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

    def __post_init__(self) -> None:
        make_plain(self)
        if self.quality not in (None, *QUALITIES):
            raise UsageError(f"the quality is 'monitor', 'diagnostic' or 'lossless', not {self.quality!r}")
        has_own_bound = self._own_bound() != Bound()  # Making the bound checks its limits.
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
        profile: Profile
        if live:
            profile = self.profile or "plain"
            seconds = self.restart or LIVE_RESTART_SECONDS
        else:
            profile = self.profile or "adaptive"
            seconds = self.restart or MAX_RESTART_SECONDS
        # A restart period is a whole number of segments, and no more than one message may hold.
        restart = max(1, math.floor(seconds * signal.rate / shape.length))
        restart = min(restart, MAX_MESSAGE_VALUES // (shape.length * len(signal.leads)))
        return Header(
            stream=stream,
            signal=signal.with_clock(None),
            profile=profile,
            shape=shape,
            table_hash=table_hash(dictionary_for(shape)),
            bounds=tuple(map(self._bound_of, signal.leads)),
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

    def shape(self, rate: float) -> Shape:
        """The dictionary's parameters for `rate` samples a second."""
        return default_shape(rate, self.family, self.segment, self.levels, self.shift, self.cosines)

    def _own_bound(self) -> Bound:
        return Bound(self.rms, self.max_error, self.prd, self.prdn)

    def _bound_of(self, lead: Lead) -> Bound:
        """The bound that one lead gets."""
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
                fault = "is no voltage: leave it out with --lead, or use"
            raise UsageError(
                f"a bound in µV needs a scale, and lead {lead.name!r} {fault} --prdn, --prd or --max-error 0"
            )
        return own
