"""Section 5: the base that the atoms give, and the corrections to it."""

from .conventions import MAX_COUNT, bitlen, clamp, clip, logscale, require, rnd, to_count

NONE, SPIKES, RESIDUAL = range(3)
MAX_PAIRS = 255


# 5.1 The base


def check_multiple(multiple, step):
    require(abs(multiple) <= 2**31 - 1 and abs(multiple) * step <= 2**34, "multiple too large")


def compute_base(prediction, pairs, step):
    n = len(prediction)
    total = [0] * n
    for atom, multiple in pairs:
        for t in range(atom.first, min(atom.first + len(atom.values), n)):
            total[t] += multiple * atom.values[t - atom.first]
    return [prediction[t] + rnd(total[t] * step, 20) for t in range(n)]


class Corrections:
    """What one lead keeps between segments for its corrections."""

    def __init__(self):
        self.last_mode = NONE
        self.last_unit = 1
        self.slow = self.fast = 0
        self.filter = Filter()

    # 5.2 Reading the corrections

    def read_mode(self, coder):
        """Set this segment's mode and unit."""
        w = coder.weights
        if not coder.flag(w.mode[self.last_mode][0]):
            self.last_mode = NONE
            return
        if coder.flag(w.mode[self.last_mode][1]):
            self.last_mode = RESIDUAL
        else:
            self.last_mode = SPIKES
        self.last_unit += coder.signed(w.unit[0], w.unit[1])
        require(1 <= self.last_unit <= 2**28, "bad unit of corrections")

    def read(self, coder, n, zone):
        """The integers c, which follow the mode and unit."""
        if self.last_mode == NONE:
            return [0] * n
        if self.last_mode == SPIKES:
            return read_spikes(coder, n)
        return [self.read_residual(coder, zone[t]) for t in range(n)]

    def read_residual(self, coder, z):
        w = coder.weights
        usual = (self.slow + self.fast) >> 5
        k = max(bitlen(usual) - 6, 0)
        scale = logscale(usual >> k) + (8 if k > 0 else 0)
        trend = clip(logscale(self.fast + 64) - logscale(self.slow + 64) + 5, 0, 11)
        rows = [w.residual_scale[scale], w.residual_trend[trend], w.residual_zone[z]]
        q = 0
        while q < 12 and coder.bit(8, [row[q] for row in rows]):
            q += 1
        if q == 12:
            q += coder.number(w.residual_escape[0], w.residual_escape[1])
        require(q <= (2**33 >> k), "residual too large")
        size = (q << k) + coder.raw(k)
        self.slow += ((size << 8) - self.slow) >> 5
        self.fast += ((size << 8) - self.fast) >> 2
        if size != 0 and coder.bit(7, [w.residual_sign[0][scale]]):
            return -size
        return size

    # 5.3 Applying the corrections

    def apply(self, base, c, guide):
        """The decoded counts. In mode NONE, c is all 0."""
        amounts = [e * self.last_unit for e in c]
        if self.last_mode == RESIDUAL:
            return self.filter.run(base, amounts, guide)
        return [clamp(to_count(base[t]) + amounts[t], MAX_COUNT) for t in range(len(base))]


def read_spikes(coder, n):
    w = coder.weights
    c = [0] * n
    t = 0
    while (run := coder.number(w.spike_run[0], w.spike_run[1])) != 0:
        t += run - 1
        require(t < n, "spike beyond the segment")
        c[t] = coder.signed(w.spike_size[0], w.spike_size[1])
        require(abs(c[t]) <= 2**33, "spike too large")
        t += 1
    return c


def delta(x, t):
    if 1 <= t < len(x):
        return clamp(x[t] - x[t - 1], 2**25)
    return 0


def dot(a, b):
    return sum(p * q for p, q in zip(a, b, strict=True))


class Filter:
    """Predicts each change in what the base leaves, and adapts by normalised least mean squares."""

    def __init__(self):
        self.taps = [0] * 32
        self.past = [0] * 24
        self.age = 0

    def run(self, base, amounts, guide):
        out = []
        left = 0
        for t in range(len(base)):
            around = range(t - 2, t + 2)
            x = self.past + [delta(base, i) >> 2 for i in around] + [delta(guide, i) for i in around]
            expected = rnd(dot(self.taps, x), 20)
            fine = base[t] + left + expected
            guess = to_count(fine)
            if fine >= 16 * guess:
                side = 1
            else:
                side = -1
            out.append(clamp(guess + side * amounts[t], MAX_COUNT))

            now = 16 * out[t] - base[t]
            if t > 0:
                change = clamp(now - left, 2**25)
            else:
                change = 0
            left = now
            self.past = [*self.past[1:], change]
            if t > 0:
                self.adapt(x, change - expected)
        return out

    def adapt(self, x, miss):
        power = 8192 + dot(x, x)
        slowness = 3 + sum(self.age >= age for age in (200, 800, 3200, 12800))
        gain = ((clamp(miss, 2**25) << 36) // power) >> slowness
        self.age += 1
        self.taps = [clamp(tap + rnd(gain * e, 16), 2**24) for tap, e in zip(self.taps, x, strict=True)]
