"""The parameters that define a dictionary, their checks, and their defaults for a sampling rate.

As in the paper, a segment's samples lie at multiples of 2**-r, where r is its *resolution*. A function at
*level* j has a *unit* of 2**(r - j) samples, so a higher level is finer. Its translates lie `shift` units
apart, and each that reaches into the segment is an atom.
"""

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

MAX_TAPS = 32  # of a filter
MAX_TAP_SIZE = 1e6
MIN_DEFAULT_LENGTH = 32  # samples
MAX_DEFAULT_LENGTH = 8000  # samples, which stays within the codec's limit
# The paper's choices at 360 Hz, in seconds: 500 samples, and 4 samples a unit at the finest level.
SEGMENT_SECONDS = 500 / 360
FINEST_SECONDS = 4 / 360
DEFAULT_LEVELS = 5  # as the paper's 3 to 7
DEFAULT_COSINES = 10


class Group(NamedTuple):
    """The translates of one function at one level. Lengths are in samples."""

    kind: Kind
    level: int
    stride: int  # between two translates
    span: float  # of the function's support
    translations: range  # those that reach into the segment, in strides from its start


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
        return _filters_of(self.family)

    @property
    def resolution(self) -> int:
        """The paper's r: the samples lie at multiples of 2**-r."""
        return _resolution(self.length)

    @property
    def groups(self) -> list[Group]:
        """The scaling functions at the first level, then the wavelets level by level."""
        scaling = self._group("scaling", self.levels[0], len(self.filters.scaling) - 1)
        wavelets = [self._group("wavelet", level, _wavelet_support(self.filters)) for level in self.levels]
        return [scaling, *wavelets]

    def _group(self, kind: Kind, level: int, support: float) -> Group:
        unit = 2 ** (self.resolution - level)
        stride = int(unit * self.shift)
        span = support * unit
        reaching = range(1 - math.ceil(span / stride), math.ceil((self.length - 1) / stride))
        return Group(kind, level, stride, span, reaching)


def make_shape(family: Family, length: int, levels: Iterable[int], shift: float, cosines: int) -> Shape:
    """Check the parameters as the paper does. Levels too coarse to hold a whole wavelet are left out."""
    checked = _checked_family(family)
    shift = plain(shift)
    try:
        length = operator.index(length)
        cosines = operator.index(cosines)
        asked = sorted({operator.index(level) for level in levels})
    except TypeError:
        raise UsageError("length and cosines must be integers, and levels a sequence of integers") from None
    if length < 2:
        raise UsageError(f"a segment needs at least 2 samples, not {length}")
    if not 0 <= cosines <= length:
        raise UsageError(f"cosines must be from 0 to the segment length {length}, not {cosines}")
    coarsest = _coarsest_level(_filters_of(checked), length)
    finest = _resolution(length) - _shift_exponent(shift)  # whose stride is one sample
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
        in_tens = 10 * round(rate * SEGMENT_SECONDS / 10)
        length = min(max(MIN_DEFAULT_LENGTH, in_tens), MAX_DEFAULT_LENGTH)
    if not isinstance(length, int) or length < 2:
        raise UsageError(f"a segment needs a whole number of at least 2 samples, not {length!r}")
    octaves = max(1, round(math.log2(rate * FINEST_SECONDS)))  # of the finest level's unit, in samples
    if levels is None:
        # A very short segment has no room for a wavelet of the usual size, so it gets finer ones.
        coarsest = _coarsest_level(_filters_of(_checked_family(family)), length)
        widest_octaves = _resolution(length) - coarsest
        if 0 <= widest_octaves < octaves:
            octaves = widest_octaves
    if shift is None:
        shift = 0.25
        if levels is None:  # A unit cannot be shifted by less than a sample.
            shift = max(shift, 2.0**-octaves)
    if levels is None:
        finest = _resolution(length) - max(octaves, _shift_exponent(shift))
        levels = range(finest + 1 - DEFAULT_LEVELS, finest + 1)
    if cosines is None:
        cosines = min(DEFAULT_COSINES, 1 + length // 16)
    return make_shape(family, length, levels, shift, cosines)


def parse_levels(text: str) -> range:
    """Parse levels that are written as FIRST:LAST, both included, or as one number."""
    match = re.fullmatch(r"(\d{1,2})(?::(\d{1,2}))?", text.strip())
    if not match:
        raise UsageError(f"levels are written like 3:7, not {text!r}")
    first = int(match[1])
    last = int(match[2] or first)
    return range(first, last + 1)


def _filters_of(family: str | Filters) -> Filters:
    if isinstance(family, str):
        return FAMILIES[family]
    return family


def _checked_family(family: Family) -> str | Filters:
    """Return a family's name as FAMILIES spells it, or the user's own filters as tuples of floats."""
    if isinstance(family, str):
        for name in FAMILIES:
            if name.lower() == family.lower():
                return name
        raise UsageError(f"unknown wavelet family {family!r}; choose from {', '.join(FAMILIES)}")
    try:
        filters = Filters(*(tuple(float(tap) for tap in taps) for taps in family))
    except (TypeError, ValueError):
        raise UsageError("a family is a name, or a pair of scaling and wavelet filters") from None
    for taps in filters:
        moderate = all(abs(tap) < MAX_TAP_SIZE for tap in taps)  # which NaN is not
        if not (2 <= len(taps) <= MAX_TAPS and moderate):
            raise UsageError(f"each filter needs 2 to {MAX_TAPS} finite taps, each below a million")
    return filters


def _shift_exponent(shift: float) -> int:
    """Return k for a shift of 2**-k, and refuse any other."""
    if isinstance(shift, int | float) and 0 < shift <= 1:
        mantissa, exponent = math.frexp(shift)
        if mantissa == 0.5:
            return 1 - exponent
    raise UsageError(f"the shift must be 1, 0.5, 0.25 or a further halving, not {shift!r}")


def _resolution(length: int) -> int:
    """The least r for which 2**r + 1 points hold a segment."""
    return (length - 2).bit_length()


def _wavelet_support(filters: Filters) -> float:
    """The length of the wavelet's support, in units."""
    return (len(filters.scaling) + len(filters.wavelet) - 2) / 2


def _coarsest_level(filters: Filters, length: int) -> int:
    """The first level at which a whole wavelet fits into a segment."""
    level = 0
    while _wavelet_support(filters) * 2 ** (_resolution(length) - level) > length - 1:
        level += 1
    return level
