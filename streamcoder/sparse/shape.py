"""The parameters that define a dictionary, their checks, and their defaults for a sampling rate."""

import math
import operator
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from streamcoder.arrays import plain
from streamcoder.errors import UsageError
from streamcoder.sparse.families import FAMILIES, Filters

Family = str | tuple[Sequence[float], Sequence[float]]
Kind = Literal["cosine", "scaling", "wavelet"]

MAX_TAPS = 32
MAX_DEFAULT_LENGTH = 8000  # samples, which stays within the codec's limit
# The paper's choices at 360 Hz, in seconds: 500 samples, and 4 samples a unit at the finest level.
SEGMENT_SECONDS = 500 / 360
FINEST_SECONDS = 4 / 360


class Group(NamedTuple):
    """The translates of one function at one level. Lengths are in samples."""

    kind: Kind
    level: int
    stride: int
    span: float
    translations: range


@dataclass(frozen=True)
class Shape:
    """Checked dictionary parameters. Make one with `make_shape` or `default_shape`."""

    family: str | Filters
    length: int
    levels: tuple[int, ...]
    shift: float
    cosines: int

    @property
    def filters(self) -> Filters:
        return FAMILIES[self.family] if isinstance(self.family, str) else self.family

    @property
    def resolution(self) -> int:
        """The paper's r: the samples lie at multiples of 2**-r."""
        return _resolution(self.length)

    @property
    def groups(self) -> list[Group]:
        """The scaling functions at the first level, then the wavelets level by level."""
        scaling = self._group("scaling", self.levels[0], len(self.filters.scaling) - 1)
        return [scaling, *(self._group("wavelet", j, _wavelet_support(self.filters)) for j in self.levels)]

    def _group(self, kind: Kind, level: int, support: float) -> Group:
        unit = 2 ** (self.resolution - level)
        stride, span = int(unit * self.shift), support * unit
        reaching = range(1 - math.ceil(span / stride), math.ceil((self.length - 1) / stride))
        return Group(kind, level, stride, span, reaching)


def make_shape(family: Family, length: int, levels: Iterable[int], shift: float, cosines: int) -> Shape:
    """Check the parameters as the paper does. Levels too coarse to hold a whole wavelet are left out."""
    checked, shift = _checked_family(family), plain(shift)
    try:
        length, cosines = operator.index(length), operator.index(cosines)
        asked = sorted({operator.index(level) for level in levels})
    except TypeError:
        raise UsageError("length and cosines must be integers, and levels a sequence of integers") from None
    if length < 2:
        raise UsageError(f"a segment needs at least 2 samples, not {length}")
    if not 0 <= cosines <= length:
        raise UsageError(f"cosines must be from 0 to the segment length {length}, not {cosines}")
    coarsest = _coarsest_level(FAMILIES[checked] if isinstance(checked, str) else checked, length)
    finest = _resolution(length) - _shift_exponent(shift)
    kept = tuple(level for level in asked if level >= coarsest)
    if not kept:
        raise UsageError(f"no inner functions at levels {asked}: include a level of {coarsest} or more")
    if kept[-1] > finest:
        raise UsageError(
            f"{length} samples are too few for level {kept[-1]} with shift {shift:g}: "
            f"use levels up to {finest}, a larger shift or a longer segment"
        )
    return Shape(checked, length, kept, float(shift), cosines)


def default_shape(
    rate: float,
    family: Family = "CDF97",
    length: int | None = None,
    levels: Iterable[int] | None = None,
    shift: float | None = None,
    cosines: int | None = None,
) -> Shape:
    """Fill in what is not given, so that atoms last about as long as the paper's do at 360 Hz."""
    if length is None:
        length = min(max(32, 10 * round(rate * SEGMENT_SECONDS / 10)), MAX_DEFAULT_LENGTH)
    if not isinstance(length, int) or length < 2:
        raise UsageError(f"a segment needs a whole number of at least 2 samples, not {length!r}")
    octaves = max(1, round(math.log2(rate * FINEST_SECONDS)))  # of the finest level's unit, in samples
    if shift is None:
        shift = 0.25 if octaves > 1 or levels is not None else 0.5
    if levels is None:
        finest = _resolution(length) - max(octaves, _shift_exponent(shift))
        levels = range(finest - 4, finest + 1)
    cosines = min(10, 1 + length // 16) if cosines is None else cosines
    return make_shape(family, length, levels, shift, cosines)


def parse_levels(text: str) -> range:
    """Levels written as FIRST:LAST, both included, or as one number."""
    if not (match := re.fullmatch(r"(\d{1,2})(?::(\d{1,2}))?", text.strip())):
        raise UsageError(f"levels are written like 3:7, not {text!r}")
    return range(int(match[1]), int(match[2] or match[1]) + 1)


def _checked_family(family: Family) -> str | Filters:
    if isinstance(family, str):
        for name in FAMILIES:
            if name.lower() == family.lower():
                return name
        raise UsageError(f"unknown wavelet family {family!r}; choose from {', '.join(FAMILIES)}")
    try:
        filters = Filters(*(tuple(float(tap) for tap in taps) for taps in family))
    except (TypeError, ValueError):
        raise UsageError("a family is a name, or a pair of scaling and wavelet filters") from None
    if not all(2 <= len(taps) <= MAX_TAPS and all(abs(tap) < 1e6 for tap in taps) for taps in filters):
        raise UsageError(f"each filter needs 2 to {MAX_TAPS} finite taps, each below a million")
    return filters


def _shift_exponent(shift: float) -> int:
    if not isinstance(shift, int | float) or not 0 < shift <= 1 or math.frexp(shift)[0] != 0.5:
        raise UsageError(f"the shift must be 1, 0.5, 0.25 or a further halving, not {shift!r}")
    return 1 - math.frexp(shift)[1]


def _resolution(length: int) -> int:
    return (length - 2).bit_length()


def _wavelet_support(filters: Filters) -> float:
    return (len(filters.scaling) + len(filters.wavelet) - 2) / 2


def _coarsest_level(filters: Filters, length: int) -> int:
    level = 0
    while _wavelet_support(filters) * 2 ** (_resolution(length) - level) > length - 1:
        level += 1
    return level
