"""Section 9.5: a filter for each regime, fitted by weighted least squares.

The order of the floating-point operations is part of the format.
"""

from itertools import combinations_with_replacement, starmap
from operator import add, mul

from .conventions import clip

REGIMES = 3
ENTRIES = list(combinations_with_replacement(range(32), 2))  # all (i, j) with i <= j, row by row


class Filters:
    def __init__(self):
        self.sums = [[0.0] * len(ENTRIES) for _ in range(REGIMES)]
        self.taps = [[0.0] * 32 for _ in range(REGIMES)]
        self.fitted = [0] * REGIMES
        self.unfitted = [0] * REGIMES

    def predict(self, r, x):
        terms = list(map(mul, self.taps[r], x))
        for half in 16, 8, 4, 2, 1:
            terms = list(map(add, terms[:half], terms[half:]))
        return terms[0]

    def learn(self, r, x, weight):
        """Take one example, whose last value is the change that the others should have foretold."""
        products = starmap(mul, combinations_with_replacement([e * weight for e in x], 2))
        self.sums[r] = list(map(add, self.sums[r], products))
        self.unfitted[r] += 1
        if self.unfitted[r] >= clip(self.fitted[r] / 8, 4, 256):
            self.fit(r)

    def fit(self, r):
        shared = 1 / min(16 + self.fitted[r] / 16, 256)
        kept = 1 - self.unfitted[r] / 2048
        a = [[0.0] * 32 for _ in range(32)]
        for (i, j), own, calm, moving, steep in zip(ENTRIES, self.sums[r], *self.sums, strict=True):
            a[i][j] = own + ((calm + moving) + steep) * shared
        self.sums[r] = [e * kept for e in self.sums[r]]
        self.fitted[r] += self.unfitted[r]
        self.unfitted[r] = 0
        self.taps[r] = solve(a)


def solve(a):
    """The taps, by Gaussian elimination. The comparisons are false for a value that is no number."""
    inverse = [0.0] * 31
    taps = [0.0] * 32
    for k in range(31):
        inverse[k] = 1 / (a[k][k] + 1 if a[k][k] > 0 else 1)
        for i in range(k + 1, 31):
            row = a[i]
            pivot = a[k]
            factor = a[k][i] * inverse[k]
            for j in range(i, 32):
                row[j] -= pivot[j] * factor
    for k in reversed(range(31)):
        tap = a[k][31] * inverse[k]
        if abs(tap) < 1024:
            taps[k] = tap
        else:
            taps[k] = 0.0
        for i in range(k):
            a[i][31] -= a[i][k] * taps[k]
    return taps
