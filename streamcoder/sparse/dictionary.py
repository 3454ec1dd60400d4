"""The dictionary: a few cosines, then shifted scaling functions and wavelets, each of unit norm."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamcoder.sparse.generators import Floats, generators, norm
from streamcoder.sparse.shape import Family, Kind, Shape, make_shape
from streamcoder.structs import Struct

SMALLEST_NORM = 1e-5


class Column(NamedTuple):
    """What one atom is. A cosine has level 0, and its frequency as `translation`."""

    level: int
    translation: int
    boundary: bool
    kind: Kind


class Bands(Struct):
    """Atoms without their zeros: atom m is `values[offsets[m]:offsets[m + 1]]`, from sample `firsts[m]`."""

    firsts: NDArray[np.int64]
    offsets: NDArray[np.int64]
    values: Floats


@dataclass(frozen=True, eq=False)
class Dictionary:
    """Atoms for segments of one length. Make one with `build_dictionary`."""

    shape: Shape
    columns: tuple[Column, ...]
    bands: Bands

    @cached_property
    def atoms(self) -> Floats:
        """The matrix D, length x M."""
        atoms = np.zeros((len(self.columns), self.shape.length))
        firsts, offsets, values = self.bands.firsts, self.bands.offsets, self.bands.values
        for atom, first, begin, end in zip(atoms, firsts, offsets[:-1], offsets[1:], strict=True):
            atom[first : first + end - begin] = values[begin:end]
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
    """The dictionary of a shape, shared by all who ask."""
    columns, firsts, atoms = zip(*_cosines(shape), *_translates(shape), strict=True)
    offsets = np.cumsum([0, *map(len, atoms)])
    return Dictionary(shape, columns, Bands(np.array(firsts), offsets, np.concatenate(atoms)))


def _cosines(shape: Shape) -> Iterator[tuple[Column, int, Floats]]:
    for frequency in range(shape.cosines):
        step = math.pi * frequency / (2 * shape.length)
        values = np.array([math.cos(step * (2 * t + 1)) for t in range(shape.length)])
        yield Column(0, frequency, False, "cosine"), 0, values / norm(values)


def _translates(shape: Shape) -> Iterator[tuple[Column, int, Floats]]:
    scaling, wavelet = generators(shape.filters, shape.resolution - shape.levels[0])
    for group in shape.groups:
        function = (scaling if group.kind == "scaling" else wavelet)[:: 2 ** (group.level - shape.levels[0])]
        whole_norm = norm(function)
        for translation in group.translations:
            start = translation * group.stride
            boundary = start < 0 or start + group.span > shape.length - 1
            values = function[max(0, -start) : shape.length - start]
            size = norm(values) if boundary else whole_norm
            if size > SMALLEST_NORM:
                yield Column(group.level, translation, boundary, group.kind), max(0, start), values / size
