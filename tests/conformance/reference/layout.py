"""Section 7.1: what follows from the header, in the adaptive profile."""

from bisect import bisect_right
from itertools import groupby
from math import cos, floor, pi, sin, sqrt
from typing import NamedTuple

from .atom_table import Atom
from .conventions import clip

ZONE_TIMES = [
    -280, -220, -180, -140, -100, -70, -50, -35, -22, -11,
    0, 11, 22, 35, 50, 70, 100, 150, 200, 260, 320, 380, 450,
]  # fmt: skip


class Cell(NamedTuple):
    members: list[tuple[Atom, int]]  # each atom, with its phase
    kind: int
    centre: int = 0
    edge: int = 0
    low_bin: int = 0
    high_bin: int = 0


class Layout:
    def __init__(self, header):
        def samples(ms):
            return floor((clip(header.rate, 50, 4000) * ms) / 1000)

        self.N = header.dictionary.N
        self.before = samples(280)
        self.after = samples(550)
        self.closest = samples(120)
        self.margin = samples(30)
        self.calm = samples(20)
        self.S = self.before + self.after + 8
        self.zone_starts = [samples(ms) for ms in ZONE_TIMES]
        self.tones = {1: mains_tone(50, header.rate, self.N), 2: mains_tone(60, header.rate, self.N)}
        self.cells = cells(header.dictionary, header.atoms)

    def zone_at(self, d):
        return bisect_right(self.zone_starts, d)


def region(z):
    return (z > 6) + (z > 16)


def mains_tone(f, rate, N):
    """The tables cosine_f and sine_f."""
    angles = [(((2 * pi) * f) * t) / rate for t in range(N)]
    size = 16384 * sqrt(2 / N)
    return [[floor(size * wave(angle) + 0.5001) for angle in angles] for wave in (cos, sin)]


def cells(dictionary, atoms):
    cosines = atoms[: dictionary.cosines]
    others = atoms[dictionary.cosines :]
    places = groupby(others, key=lambda atom: (atom.group, atom.k // dictionary.shifts))
    return [
        *(Cell([(atom, 0)], kind=(f > 0) + (f > 3)) for f, atom in enumerate(cosines)),
        *(cell_at(dictionary, group, place, members) for (group, place), members in places),
    ]


def cell_at(dictionary, group, place, atoms):
    N = dictionary.N
    shifts = dictionary.shifts
    u = group.unit
    mid = place * u + (floor(group.span) + u - group.stride) // 2
    outside = max(-mid, mid - N)
    return Cell(
        members=[(atom, ((atom.k % shifts) * 4) // shifts) for atom in atoms],
        kind=max(9 - (dictionary.j1 - group.level), 4) if group.is_wavelet else 3,
        centre=clip(mid, 0, N - 1),
        edge=0 if outside < -u else 1 + (outside > 0) + 2 * (2 * mid > N),
        low_bin=(clip(mid - u, 0, N - 1) * 64) // N,
        high_bin=(clip(mid + u, 0, N - 1) * 64) // N,
    )
