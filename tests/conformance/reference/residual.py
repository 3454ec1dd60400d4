"""Section 9.5: the residual layer of version 2, in which reading and applying take turns.

The order of the floating-point operations is part of the format. The built-in `sum` would not keep to it.
"""

from math import cos, floor, pi

from .conventions import MAX_COUNT, clamp, clip, require, rnd
from .least_squares import Filters
from .sample import SampleReader

POLE = 255 / 256
TINY = 2**-20


class Residual:
    """What one lead keeps between segments for mode 2.

    `lead` is its Predictor and `others` are those of the leads before, nearest first: they hold `history`.
    """

    def __init__(self, rate, rhythm, lead, others):
        self.rhythm = rhythm
        self.lead = lead
        self.others = others[:7]
        self.filters = Filters()
        self.resonators = [Resonator(50, rate), Resonator(60, rate)]
        self.errors = Errors()
        self.samples = SampleReader()

    def decode(self, coder, base, tone, zone, unit):
        """The decoded counts. It sets the lead's `history` as it goes."""
        history = self.lead.history
        clock = self.rhythm.clock
        errors = self.errors
        n = len(base)
        slope = slopes(base, tone)
        out = []
        if clock > 0:
            previous = history[-1]
        else:
            previous = 0
        for t in range(n):
            x = self.inputs(slope, t, n)
            r = errors.regime
            expected = self.filters.predict(r, x)
            features = errors.features(x[1])
            spread = errors.spread(features)

            centre = 16 * (previous + tone[t]) + floor(clamp(expected, 2**32) * 256 + 0.5)
            centre = clamp(centre, 256 * MAX_COUNT)
            width = floor(min(spread, 2**32) * 256)
            c = self.samples.read(coder, centre, width, unit, zone[t])
            require(abs(c) <= 2**33, "residual too large")
            out.append(clamp(rnd(centre, 8) + c * unit, MAX_COUNT))
            history[t] = 16 * out[t] - tone[t]
            if clock + t > 0:
                x[31] = (history[t] - previous) / 16
            else:
                x[31] = 0.0
            previous = history[t]

            for resonator in self.resonators:
                resonator.drive(x[31] - x[1])
            error = abs(x[31] - expected) + TINY
            self.filters.learn(r, x, errors.weight(error))
            errors.learn(error, x[31], features, spread)
        return out

    def inputs(self, slope, t, n):
        """The 31 values that foretell the change at t, and then a 0."""
        clock = self.rhythm.clock

        def change(lead, t):
            if -clock < t < n:
                return (lead.history[t] - lead.history[t - 1]) / 16
            return 0.0

        x = [slope[t + 1 - i] for i in range(9)] + self.resonators[0].ring + self.resonators[1].ring
        x += [change(other, t) for other in self.others]
        if self.others:
            x += [change(self.others[0], t + i) for i in (1, -1, -2)]
        x += [change(self.lead, t - 1 - i) for i in range(31 - len(x))]
        return [*x, 0.0]


def slopes(base, tone):
    """slope(t), for each t that a segment's inputs name."""
    n = len(base)
    slope = {}
    for t in range(-7, n + 1):
        i = min(max(t, 1), n - 1)
        j = max(i - 1, 0)
        slope[t] = ((base[i] - tone[i]) - (base[j] - tone[j])) / 16
    return slope


class Resonator:
    def __init__(self, hertz, rate):
        self.feedback = (POLE * floor(2**20 * cos(((2 * pi) * hertz) / rate) + 0.5001)) / 2**19
        self.ring = [0.0, 0.0]

    def drive(self, surprise):
        echo = self.feedback * self.ring[0] - (POLE * POLE) * self.ring[1]
        self.ring = [echo + (surprise + TINY) / 32, self.ring[0]]


class Errors:
    """Running means of the errors and changes, which give the regime and the size of error to expect."""

    def __init__(self):
        self.age = 0
        self.last_error = 0.0
        self.quick = self.steady = self.slowest = 4.0
        self.motion = self.usual = 4.0
        self.shares = [0.05, 0.25, 0.35, 0.15, 0.03, 0.02, 0.02]

    @property
    def activity(self):
        return self.motion + self.quick

    @property
    def regime(self):
        return (self.activity > 2 * self.usual) + (self.activity > 5 * self.usual)

    def features(self, slope):
        return [1.0, self.quick, self.steady, self.slowest, self.last_error, self.activity, abs(slope)]

    def spread(self, features):
        spread = 0.02
        for share, feature in zip(self.shares, features, strict=True):
            spread += share * feature
        return spread

    def weight(self, error):
        return 1 / ((0.375 * (self.quick + self.steady) + 0.25 * error) + 0.125)

    def learn(self, error, change, features, spread):
        pull = ((min(error / spread, 4) - 1) * (0.1 + 20 / (self.age + 100))) / spread
        for i, share in enumerate(self.shares):
            self.shares[i] = clip(share + ((share * share) * features[i]) * pull, 2**-12, 4.0)
        pace = 1 + max(4 / (self.age + 32), 1 / 256)
        if self.activity > self.usual:
            self.usual = self.usual * pace
        else:
            self.usual = self.usual / pace
        self.motion += ((abs(change) + TINY) - self.motion) * 0.25
        self.quick += (error - self.quick) * 0.35
        self.steady += (error - self.steady) * 0.06
        self.slowest += (error - self.slowest) * max(1 / (self.age + 2), 0.005)
        self.last_error = error
        self.age += 1
