"""Sections 9.3 and 9.4: what version 2 adds to the beats and to the atoms."""

from .beats import Rhythm
from .cells import AtomReader
from .conventions import clamp, clip, rnd
from .corrections import dot

# 9.3 Beats


class Rhythm2(Rhythm):
    """The last misses of the usual interval foretell the next."""

    def __init__(self, layout):
        super().__init__(layout)
        self.predicted_miss = 0
        self.rr_taps = [0] * 8
        self.misses = [0] * 8

    def predicted_shift(self, g):
        if self.hinted:
            return 0
        return rnd(self.predicted_miss, 12 + g)

    def learn_miss(self, m, regular):
        pull = regular * (192 if (m << 12) > self.predicted_miss else -192)
        for i in range(8):
            self.rr_taps[i] = clamp(self.rr_taps[i] + (pull * self.misses[i]) // (self.spread + 4), 4096)
        self.misses = [m * regular, *self.misses[:-1]]
        self.predicted_miss = dot(self.rr_taps, self.misses)


# 9.4 Atoms


class AtomReader2(AtomReader):
    """The same bits, at odds that name more weights."""

    def __init__(self, cells):
        super().__init__(cells)
        self.usual_step = 0

    def count_weights(self, w, kind):
        return [*super().count_weights(w, kind), w.cell_count[kind][min(len(self.pairs), 11)]]

    def read_member(self, coder, kind, z, found, phase):
        w = coder.weights
        if found:
            group = kind > 5
        else:
            group = 2 + max(kind - 4, 0)
        return coder.bit(0, [w.member[kind][4 * found + phase], w.member_zone[25 * group + z][phase]])

    def size_rows(self, w, kind, z, a):
        return [
            *super().size_rows(w, kind, z, a),
            w.size_age[5 * self.busy + a],
            w.size_count[self.filled],
            w.size_step[clip(self.step_index - 21 - rnd(self.usual_step, 4) + 4, 0, 8)],
        ]

    def read_cells(self, coder, zone, maturity, is_muted, near_before):
        super().read_cells(coder, zone, maturity, is_muted, near_before)
        self.usual_step += (16 * (self.step_index - 21) - self.usual_step) >> 2
