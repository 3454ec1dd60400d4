"""The dictionary: a few cosines, then shifted scaling functions and wavelets, each of unit norm.

These are the paper's procedures DCos and WaveletDict, in its sections 2.3 and 2.4.

Each function is sampled once, as a *wave*, and an atom is the part of a wave that falls into the segment. An
atom that is cut off by an end of the segment is a *boundary* atom, and is scaled to unit norm by itself.

A dictionary and the tables that follow from it take time and memory, so all streams of one shape share them:
see `dictionary_for`, `per_dictionary` and `Borrowed`.
"""

import math
import threading
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, wraps
from itertools import chain
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from streamcoder.arrays import Floats, Ints
from streamcoder.kernels import Struct
from streamcoder.sparse.generators import generators, norm
from streamcoder.sparse.shape import Family, Kind, Shape, make_shape

Derived = TypeVar("Derived")

SMALLEST_NORM = 1e-5  # of a boundary atom, below which the paper drops it

_in_use: weakref.WeakValueDictionary[Shape, "Dictionary"] = weakref.WeakValueDictionary()
_building = threading.Lock()  # Without it, streams that start together would each build their own.


class Column(NamedTuple):
    """What one atom is. A cosine has level 0, and its frequency as `translation`."""

    level: int
    translation: int
    boundary: bool
    kind: Kind


Places = list[tuple[Column, int]]  # the atoms of one wave, each with the sample at which the wave starts


class Bands(Struct):
    """Atom m is `waves[begins[m]:ends[m]] / norms[m]` from sample `firsts[m]`, and zero elsewhere.

    All shifts of a function share its wave, so that this stays in the cache.
    """

    firsts: Ints
    begins: Ints
    ends: Ints
    norms: Floats
    waves: Floats

    def atoms(self) -> Iterator[Floats]:
        """Yield each atom's values, without the zeros around them."""
        for begin, end, size in zip(self.begins.tolist(), self.ends.tolist(), self.norms, strict=True):
            yield self.waves[begin:end] / size


@dataclass(frozen=True, eq=False)
class Dictionary:
    """Atoms for segments of one length. Make one with `build_dictionary`."""

    shape: Shape
    columns: tuple[Column, ...]
    bands: Bands
    _derived: dict[tuple[Any, ...], Any] = field(default_factory=dict)  # for the two caches below
    _deriving: threading.RLock = field(default_factory=threading.RLock)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the shape, since the rest follows from it."""
        return dictionary_for, (self.shape,)

    @cached_property
    def atoms(self) -> Floats:
        """The matrix D, length x M."""
        atoms = np.zeros((len(self.columns), self.shape.length))
        for atom, first, values in zip(atoms, self.bands.firsts, self.bands.atoms(), strict=True):
            atom[first : first + len(values)] = values
        atoms.flags.writeable = False
        return atoms.T

    @property
    def groups(self) -> list[int]:
        """The paper's `ind`: how many scaling functions there are, then how many wavelets at each level."""
        counts = Counter((column.kind, column.level) for column in self.columns)
        return [counts[group.kind, group.level] for group in self.shape.groups]

    def __repr__(self) -> str:
        return f"<Dictionary {self.shape.length} x {len(self.columns)} of {self.shape}>"


def build_dictionary(
    family: Family = "CDF97",
    length: int = 500,
    levels: Iterable[int] = range(3, 8),
    shift: float = 0.25,
    cosines: int = 10,
) -> Dictionary:
    """Build the paper's dictionary. `shift=1` gives a basis.

    `family` is one of the 17 names, or your own pair of scaling and wavelet filters.
    """
    return dictionary_for(make_shape(family, length, levels, shift, cosines))


@lru_cache(maxsize=8)
def dictionary_for(shape: Shape) -> Dictionary:
    """The dictionary of a shape. It is shared for as long as anyone holds it, and the last few are kept."""
    with _building:
        dictionary = _in_use.get(shape)
        if dictionary is None:
            dictionary = _build(shape)
            _in_use[shape] = dictionary
        return dictionary


def per_dictionary(derive: Callable[..., Derived]) -> Callable[..., Derived]:
    """Cache a function's results in the dictionary that is its first argument, so that they go with it."""

    @wraps(derive)
    def cached(dictionary: Dictionary, *arguments: Any) -> Derived:
        key = (derive, *arguments)
        if key not in dictionary._derived:
            with dictionary._deriving:
                # Another thread may have made it while this one waited.
                if key not in dictionary._derived:
                    dictionary._derived[key] = derive(dictionary, *arguments)
        return dictionary._derived[key]

    return cached


class Borrowed(Generic[Derived]):
    """In a `with`, scratch space from `make` that nobody else is using.

    Streams take turns with the same space, which keeps it in the CPU's cache. A list's `pop` and `append` are
    atomic, so the idle ones need no lock.
    """

    def __init__(self, make: Callable[..., Derived], dictionary: Dictionary, *arguments: Any) -> None:
        self._idle = dictionary._derived.setdefault((Borrowed, make, *arguments), [])
        try:
            self._scratch: Derived = self._idle.pop()
        except IndexError:
            self._scratch = make(dictionary, *arguments)

    def __enter__(self) -> Derived:
        return self._scratch

    def __exit__(self, *exception: object) -> None:
        self._idle.append(self._scratch)


def _build(shape: Shape) -> Dictionary:
    """Lay all waves end to end, and list the part of its wave that each atom is."""
    columns: list[Column] = []
    rows: list[tuple[int, int, int, float]] = []  # each atom's entries in `Bands`
    waves: list[Floats] = []
    at = 0  # where the next wave begins
    for wave, places in chain(_cosines(shape), _translates(shape)):
        whole_norm = norm(wave)
        for column, start in places:
            begin = max(0, -start)
            end = min(len(wave), shape.length - start)
            size = whole_norm
            if column.boundary:
                size = norm(wave[begin:end])
            if size > SMALLEST_NORM:
                columns.append(column)
                rows.append((max(0, start), at + begin, at + end, size))
        waves.append(wave)
        at += len(wave)
    firsts, begins, ends, norms = map(np.array, zip(*rows, strict=True))
    return Dictionary(shape, tuple(columns), Bands(firsts, begins, ends, norms, np.concatenate(waves)))


def _cosines(shape: Shape) -> Iterator[tuple[Floats, Places]]:
    """Yield each cosine's wave, which is one atom. The first is the constant."""
    for frequency in range(shape.cosines):
        step = math.pi * frequency / (2 * shape.length)
        wave = np.array([math.cos(step * (2 * t + 1)) for t in range(shape.length)])
        yield wave, [(Column(0, frequency, False, "cosine"), 0)]


def _translates(shape: Shape) -> Iterator[tuple[Floats, Places]]:
    """Yield the wave of each group, with all its translates."""
    coarsest = shape.levels[0]
    scaling, wavelet = generators(shape.filters, shape.resolution - coarsest)
    functions = {"scaling": scaling, "wavelet": wavelet}
    for kind, level, stride, span, translations in shape.groups:
        # Each finer level takes every second sample of the one before.
        wave = functions[kind][:: 2 ** (level - coarsest)]
        last_inner_start = shape.length - 1 - span
        places: Places = []
        for translation in translations:
            start = translation * stride
            boundary = not 0 <= start <= last_inner_start
            places.append((Column(level, translation, boundary, kind), start))
        yield wave, places
