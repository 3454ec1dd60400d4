"""The header: all that a decoder must know before the first segment."""

import math
from collections.abc import Iterable
from dataclasses import asdict, astuple, dataclass, replace
from functools import cached_property
from typing import Literal

from streamcoder.errors import UsageError
from streamcoder.signal import MAX_NAME, Lead, Signal
from streamcoder.sparse import Dictionary, Shape, dictionary_for

Profile = Literal["plain", "adaptive"]
PROFILES: tuple[Profile, ...] = ("plain", "adaptive")
Quality = Literal["monitor", "diagnostic", "lossless"]
VERSION = 2  # of the format that is written
VERSIONS = (1, VERSION)  # those that are decoded

# These limits bound what a header can make a decoder build.
MAX_SEGMENT = 8192  # samples
MAX_SEGMENT_VALUES = 2**19  # samples x leads
MAX_DICTIONARY_ATOMS = 8192
MAX_DICTIONARY_VALUES = 2**23  # of all atoms, without their zeros
MAX_COSINES = 256

MAX_DELAY = 60.0  # seconds

LEVEL_MILLISECONDS = 8  # to either side of a sample, within which its slope is measured
# How each field of a Bound is shown.
_LIMIT_FORMS = ("{:g} µV RMS", "{:g} µV peak", "PRD {:g}%", "PRDN {:g}%", "{:g} µV where level")


@dataclass(frozen=True)
class Bound:
    """The error allowed in each segment of a lead: `prd` and `prdn` in %, and the others in µV.

    Of a lead that is no voltage, `max_error` is in the lead's own unit, or in counts if its scale is unknown.
    `level_error` holds where the signal is level or turns. On a slope it grows by a sample's distance to the
    nearer of the two extremes within `level_reach` of it.
    """

    rms: float | None = None
    max_error: float | None = None
    prd: float | None = None
    prdn: float | None = None
    level_error: float | None = None

    def __post_init__(self) -> None:
        for name, limit in asdict(self).items():
            is_valid = isinstance(limit, int | float) and 0 <= limit < math.inf
            if limit is not None and not is_valid:
                raise UsageError(f"{name} must be a number of 0 or more, not {limit!r}")

    def __str__(self) -> str:
        if self.quality == "lossless":
            return "lossless"
        given = [form.format(limit) for form, limit in zip(_LIMIT_FORMS, astuple(self), strict=True) if limit]
        limits = ", ".join(given) or "no common bound"
        if self.quality:
            return f"{self.quality}: {limits}"
        return limits

    @property
    def quality(self) -> Quality | None:
        """The name of this bound, if it has one."""
        if 0 in astuple(self):
            return "lossless"
        own = self
        if self.prdn is None:  # Archives of earlier releases have a quality's limits in µV alone.
            own = replace(self, prdn=FAINT_PRDN)
        for name, bound in QUALITIES.items():
            if bound == own:
                return name
        return None

    def implies(self, other: "Bound") -> bool:
        """Whether samples that are within this bound are sure to be within the `other`."""
        if self.quality == "lossless":
            return True
        for own, theirs in zip(astuple(self), astuple(other), strict=True):
            if theirs is None:
                continue
            if own is None or own > theirs:
                return False
        return True


# A limit in µV alone would erase a faint lead. On one of the usual size, this one is seldom the tighter.
FAINT_PRDN = 10
QUALITIES: dict[Quality, Bound] = {
    "monitor": Bound(rms=15, max_error=75, prdn=FAINT_PRDN),
    "diagnostic": Bound(rms=10, max_error=50, prdn=FAINT_PRDN, level_error=17),
    "lossless": Bound(max_error=0),
}


def describe_promise(lead: Lead, bound: Bound) -> str:
    """Describe how near a lead's decoded samples are to those of its source."""
    unit = "counts" if lead.gain is None else lead.unit
    if bound.quality == "lossless" and lead.rounded:
        return f"rounded to steps of {1 / abs(lead.gain or 1):g} {unit}"
    if bound.max_error and lead.counts_per_mv is None:
        return f"{bound.max_error:g} {unit} peak"
    return str(bound)


def describe_promises(leads: Iterable[Lead], bounds: Iterable[Bound]) -> str:
    """Describe the promises of all leads, with each different one once."""
    return " or ".join(dict.fromkeys(map(describe_promise, leads, bounds)))


def counts_per_bound_unit(lead: Lead) -> float:
    """The counts in a µV, or in the own unit of a lead that is no voltage."""
    if lead.counts_per_mv is None:
        return abs(lead.gain or 1)
    return abs(lead.counts_per_mv) / 1000


def _by_quality(bounds: Iterable[Bound]) -> list[Quality | Bound]:
    """Replace each bound by its name, if it has one, so that two forms of one quality compare as equal."""
    return [bound.quality or bound for bound in bounds]


def level_reach(rate: float) -> int:
    """The samples to either side within which `Bound.level_error` looks for extremes."""
    return math.floor(rate * LEVEL_MILLISECONDS / 1000)


@dataclass(frozen=True)
class Header:
    """The first message of a stream. `restart` is the number of segments between restart points.

    `stamped` says that each segment's time is when it was taken, and so counts for more than the start time.
    `delay` is given if the segments of a live stream wait, to travel together: for at most so many seconds.
    """

    stream: str  # its name
    signal: Signal
    profile: Profile
    shape: Shape  # of the dictionary
    table_hash: bytes  # of the dictionary's atoms as integers
    bounds: tuple[Bound, ...]  # one for each lead
    restart: int
    stamped: bool = False
    version: int = VERSION  # of the format
    delay: float = 0.0

    def __post_init__(self) -> None:
        if len(self.stream) > MAX_NAME:
            raise UsageError(f"a stream's name may have at most {MAX_NAME} characters")
        self.check_size(self.signal, self.shape)

    @staticmethod
    def check_size(signal: Signal, shape: Shape) -> None:
        """Refuse what is past the format's limits, before anything is built."""
        longest = min(MAX_SEGMENT, MAX_SEGMENT_VALUES // len(signal.leads))
        if shape.length > longest:
            raise UsageError(f"a segment of {shape.length} samples is too long; the limit here is {longest}")
        if not 1 <= shape.cosines <= MAX_COSINES:
            raise UsageError(f"the coder needs 1 to {MAX_COSINES} cosines, not {shape.cosines}")
        atoms = shape.cosines
        values = 0.0
        for group in shape.groups:
            atoms += len(group.translations)
            values += len(group.translations) * min(group.span, shape.length)
        values += shape.cosines * shape.length
        if atoms > MAX_DICTIONARY_ATOMS or values > MAX_DICTIONARY_VALUES:
            raise UsageError(
                f"a dictionary of {atoms} atoms for {shape.length} samples is past the format's limits; "
                "use a shorter segment, fewer levels or a larger shift"
            )

    def codes_like(self, other: "Header") -> bool:
        """Whether the two differ in nothing but name, stay, clock time and delay."""
        signal = replace(other.signal, start_time=self.signal.start_time)
        renamed = replace(other, stream=self.stream, signal=signal, stamped=self.stamped, bounds=self.bounds)
        has_like_bounds = _by_quality(other.bounds) == _by_quality(self.bounds)
        return has_like_bounds and replace(renamed, delay=self.delay) == self

    def lossless(self) -> "Header":
        """A copy that allows no error, to code decoded samples again so that they stay the same."""
        return replace(self, bounds=(QUALITIES["lossless"],) * len(self.bounds))

    def in_stay(self, stay: str | None) -> "Header":
        return replace(self, signal=replace(self.signal, stay=stay))

    @cached_property
    def dictionary(self) -> Dictionary:
        """The dictionary. It is held here, so that it and its tables stay for as long as the stream does."""
        return dictionary_for(self.shape)

    @property
    def promise(self) -> str:
        """The bounds of its leads, in words."""
        return describe_promises(self.signal.leads, self.bounds)

    @property
    def segment(self) -> int:
        """The samples in a segment. Segment k covers the samples from k * segment."""
        return self.shape.length
