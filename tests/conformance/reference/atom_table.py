"""Section 3: the atom table."""

import hashlib
import struct
from fractions import Fraction
from math import ceil, cos, floor, fsum, pi, sqrt
from typing import NamedTuple

from .conventions import bitlen, require
from .tables import FAMILIES
from .values import is_array, is_integer, is_number


class Group(NamedTuple):
    """The scaling function or the wavelet, at one level."""

    is_wavelet: bool
    level: int
    unit: int
    stride: int
    span: float
    translations: range


class Atom(NamedTuple):
    first: int
    values: list[int]
    group: Group | None  # None for a cosine
    k: int  # the translation, or a cosine's f


# 3.1 Parameters


def filters(family):
    if type(family) is str:
        require(family.lower() in FAMILIES, "unknown family")
        return FAMILIES[family.lower()]
    require(is_array(family, 2, 2) and all(is_array(taps, 2, 32) for taps in family), "bad filters")
    require(all(is_number(tap) and abs(tap) < 1e6 for taps in family for tap in taps), "bad tap")
    return family


class Dictionary:
    """A header's `dictionary`, checked, and the groups that follow from it."""

    def __init__(self, array):
        require(is_array(array, 5, 5), "a dictionary has five elements")
        family, self.N, levels, self.shifts, self.cosines = array
        self.h, self.g = filters(family)
        require(is_integer(self.N, 2, 8192), "bad segment size")
        require(is_array(levels) and all(map(is_integer, levels)), "bad levels")
        require(is_integer(self.shifts, 1) and self.shifts.bit_count() == 1, "bad shifts")
        require(is_integer(self.cosines, 1, min(256, self.N)), "bad number of cosines")

        self.K = len(self.h) - 1
        self.W = (len(self.h) + len(self.g) - 2) / 2
        self.r = bitlen(self.N - 2)
        levels = [j for j in sorted(set(levels)) if j >= 0 and self.W * self.unit(j) <= self.N - 1]
        require(levels and self.unit(levels[-1]) >= self.shifts, "no level, or one too fine")
        self.j0 = levels[0]
        self.j1 = levels[-1]
        self.groups = [self.group(self.j0, is_wavelet=False)]
        self.groups += [self.group(j, is_wavelet=True) for j in levels]

        atoms = sum(len(group.translations) for group in self.groups)
        values = sum(len(group.translations) * min(group.span, self.N) for group in self.groups)
        require(self.cosines + atoms <= 8192, "too many atoms")
        require(self.cosines * self.N + values <= 2**23, "too many values")

    def unit(self, j):
        return 2 ** (self.r - j)

    def group(self, j, is_wavelet):
        stride = self.unit(j) // self.shifts
        span = (self.W if is_wavelet else self.K) * self.unit(j)
        translations = range(1 - ceil(span / stride), ceil((self.N - 1) / stride))
        return Group(is_wavelet, j, self.unit(j), stride, span, translations)


# 3.2 The scaling function and the wavelet


def norm(v):
    return sqrt(fsum(e * e for e in v))


def solve(equations):
    """Gauss-Jordan elimination, in fractions. An equation is its coefficients, then its right side."""
    rows = [[Fraction(e) for e in equation] for equation in equations]
    for i in range(len(rows)):
        at = next((at for at in range(i, len(rows)) if rows[at][i] != 0), None)
        require(at is not None, "the filter has no single scaling function")
        pivot = rows.pop(at)
        pivot = [e / pivot[i] for e in pivot]
        rows = [[e - row[i] * p for e, p in zip(row, pivot, strict=True)] for row in rows]
        rows.insert(i, pivot)
    return [row[-1] for row in rows]


def refine(x, taps, gap):
    y = [0.0] * (len(x) + (len(taps) - 1) * gap)
    for k, tap in enumerate(taps):
        for i, e in enumerate(x):
            y[k * gap + i] += tap * e
    return y


def phi_and_psi(dictionary):
    """The check of the eigenvalues is left to the hash, as step 2 allows."""
    K = dictionary.K
    D = dictionary.r - dictionary.j0
    total = fsum(dictionary.h)
    require(abs(total) >= 1e-9, "the scaling filter sums to nothing")
    p = [(2 * tap) / total for tap in dictionary.h]

    def A(i, j):
        if 0 <= 2 * i - j <= K:
            return Fraction(p[2 * i - j])
        return 0

    equations = [[A(i, j) - (i == j) for j in range(K)] + [0] for i in range(K - 1)]
    sums_to_one = [1] * (K + 1)
    v = [float(e) for e in solve([*equations, sums_to_one])] + [0.0]
    phi = [e / norm(v) for e in v]
    for d in range(D):
        phi = refine(phi, p, 2**d)
    return phi, refine(phi, dictionary.g, 2**D)[::2]


# 3.3 The atoms


def integers(x):
    size = norm(x)
    return [floor((e / size) * 2**20 + 0.5001) for e in x]


def build_atoms(dictionary):
    N = dictionary.N
    atoms = []
    for f in range(dictionary.cosines):
        w = (pi * f) / (2 * N)
        atoms.append(Atom(0, integers([cos(w * (2 * t + 1)) for t in range(N)]), None, f))

    phi, psi = phi_and_psi(dictionary)
    for group in dictionary.groups:
        function = (psi if group.is_wavelet else phi)[:: 2 ** (group.level - dictionary.j0)]
        for k in group.translations:
            s = k * group.stride
            x = function[max(0, -s) : N - s]
            if norm(x) > 1e-5:
                atoms.append(Atom(max(0, s), integers(x), group, k))
    return atoms


# 3.4 The hash


def table_hash(atoms):
    numbers = [atom.first for atom in atoms]
    numbers += [len(atom.values) for atom in atoms]
    numbers += [value for atom in atoms for value in atom.values]
    return hashlib.sha256(struct.pack(f"<{len(numbers)}i", *numbers)).digest()[:8]
