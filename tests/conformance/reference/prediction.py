"""Sections 7.5 and 7.6: a lead's choices and its prediction, and how its templates learn (7.8)."""

from .beats import SLOTS
from .conventions import bitlen, clamp, mean, require, rnd

CUBIC = [[0, 128, 0, 0], [-9, 111, 29, -3], [-8, 72, 72, -8], [-3, 29, 111, -9]]


def cubic(x, i, q):
    """x at i + q / 4."""
    a, b, c, d = CUBIC[q]
    return rnd(a * x[i - 1] + b * x[i] + c * x[i + 1] + d * x[i + 2], 7)


class Predictor:
    """What one lead keeps between segments for its prediction."""

    def __init__(self, layout, rhythm, leads_before):
        self.layout = layout
        self.rhythm = rhythm
        self.template = [[0] * layout.S for _ in range(SLOTS)]
        self.history = {}  # by time, which is negative before this segment
        self.usual_level = 0
        self.is_muted = 0
        self.hum_kind = self.hum_last = 0
        self.along = self.across = 0  # of this segment's tone
        self.mix = [0] * min(leads_before, 11)

    # 7.5 A lead's choices

    def read_choices(self, coder):
        w = coder.weights
        self.is_muted = coder.flag(w.muted[0][self.is_muted])

        if not coder.flag(w.hum[self.hum_kind][0]):
            self.hum_kind = 0
        else:
            self.hum_kind = 1 + coder.flag(w.hum[self.hum_kind][1])
            row = 1 + min(bitlen(self.hum_last), 9)
            self.along = coder.signed(w.hum_size[0], w.hum_size[row])
            self.across = coder.signed(w.hum_size[0], w.hum_size[row])
            self.hum_last = max(abs(self.along), abs(self.across))
            require(self.hum_last <= 2**14, "tone too large")

        if self.mix and coder.flag(w.mix_change[0][0]):
            for i in range(len(self.mix)):
                self.mix[i] += coder.signed(w.mix_weight[0], w.mix_weight[1 + (self.mix[i] != 0)])
                require(abs(self.mix[i]) <= 1024, "mix too large")

    # 7.6 A lead's prediction

    def painted(self, t):
        total = 0
        for beat in self.rhythm.beats:
            i = t + 4 + self.layout.before + (-beat.position) // 4
            if 1 <= i < self.layout.S - 2:
                total += cubic(self.template[beat.slot], i, (-beat.position) % 4)
        return total

    def own(self, n):
        """The templates, on a baseline that drifts from its last level toward the usual, which it updates."""

        def shape(t):
            if self.is_muted:
                return 0
            return self.painted(t)

        count = min(self.layout.calm, self.rhythm.clock)
        if count:
            level = mean([self.history[t] - shape(t) for t in range(-count, 0)])
        else:
            level = 0
        if self.rhythm.clock > self.layout.N:
            target = self.usual_level
        else:
            target = level
        self.usual_level = target + ((level - target) >> 2)
        ramp = 3 * self.layout.before
        slope = (1536 * (target - level)) // ramp
        return [level + ((slope * min(t, ramp)) >> 12) + shape(t) for t in range(n)]

    def mixed(self, n, innovation):
        """`innovation` is that of the leads before this one, so the nearest is its last."""
        return [rnd(sum(mix * innovation[-1 - i][t] for i, mix in enumerate(self.mix)), 6) for t in range(n)]

    def tone(self, n, step):
        if not self.hum_kind:
            return [0] * n
        cosine, sine = self.layout.tones[self.hum_kind]
        return [rnd((self.along * cosine[t] + self.across * sine[t]) * step, 14) for t in range(n)]

    # 7.8 The end of a segment

    def learn(self, beat, start, end):
        calm = self.layout.calm
        m = end - start
        rest = [self.history[t] - self.painted(t) for t in range(start, end)]
        head = mean(rest[:calm])
        tail = mean(rest[-calm:])
        slope = ((tail - head) << 12) // (m - calm)
        for k in range(m):
            wave = rest[k] - head - ((slope * (k - calm // 2)) >> 12)
            if abs(start + k - beat.peak) < 2 * calm:
                limit = 8
            else:
                limit = 12
            rest[k] = rnd(wave * (8192 // min(beat.age + 2, limit)), 12)
        template = self.template[beat.slot]
        for k in range(1, m - 2):
            j = 4 + self.layout.before + start + k - beat.peak
            template[j] = clamp(template[j] + cubic(rest, k, beat.position % 4), 2**36)

    def move_on(self, n):
        self.history = {t - n: value for t, value in self.history.items() if t - n >= -self.layout.S}
