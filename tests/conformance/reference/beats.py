"""Sections 7.3 and 7.4: the beats and the zones, which all leads share.

Times count from the segment's first sample. Positions and intervals are in quarters of a sample.
"""

from dataclasses import dataclass

from .conventions import bitlen, clamp, clip, logscale, require

NONE, NEAR, FAR, FIRM = range(4)
SLOTS = 16


@dataclass
class Beat:
    position: int
    slot: int
    age: int
    firm: bool
    learned: bool = False

    @property
    def peak(self):
        return self.position // 4


class Rhythm:
    """The shared state of 7.2, but for the weights."""

    def __init__(self, layout):
        self.layout = layout
        self.clock = 0
        self.beats = []
        self.order = list(range(SLOTS))
        self.known = 0
        self.uses = [0] * SLOTS
        self.delays = [[0] * SLOTS for _ in range(SLOTS)]
        self.interval = 4 * (layout.before + layout.after)
        self.spread = 0
        self.last = -self.interval
        self.last_slot = self.last_rank = 0
        self.hinted = NONE
        self.hint = 0
        self.grain = 0

    # 7.3 Beats

    def read_beats(self, coder, n, leads):
        w = coder.weights
        self.grain += coder.signed(w.beat_grain[0], w.beat_grain[1])
        require(0 <= self.grain <= 8, "bad grain")
        while (form := self.read_form(coder, n)) != NONE:
            rank = coder.number(w.beat_rank[min(self.last_rank, 3)], w.beat_rank[3 + form])
            require(rank < self.known or (rank == self.known and form == FIRM), "no such template")
            blank = rank == self.known
            fork = form == FIRM and not blank and coder.flag(w.beat_fork[0][min(rank, 2)])

            position = self.read_position(coder, form, rank, blank, fork)
            earliest = max(self.last + 4 * self.layout.closest, -4 * self.layout.closest)
            require(earliest <= position < 4 * (n + self.layout.before), "beat out of place")

            if form != FIRM:
                slot = self.order[rank]
                self.beats.append(Beat(position, slot, self.uses[slot], firm=False))
                self.hint = position
                break
            if blank or fork:
                slot = self.new_slot(leads, source=self.order[rank] if fork else None)
            else:
                slot = self.order[rank]
            self.enter_firm(position, slot, rank)
        self.hinted = form

    def read_form(self, coder, n):
        rows = coder.weights.beat_form
        margin = self.layout.margin
        room = 4 * (n - margin) - (self.hint if self.hinted else self.last + self.interval)
        due = clip(room // (8 * margin) + 7, 0, 11)
        overdue = self.last + 2 * self.interval < 0
        if coder.flag(rows[1 if overdue else 2 if self.hinted else 0][due]):
            return FIRM
        if not coder.flag(rows[3][0 if overdue else due]):
            return NONE
        if coder.flag(rows[4][due]):
            return NEAR
        return FAR

    def read_position(self, coder, form, rank, blank, fork):
        w = coder.weights
        margin = self.layout.margin
        if form == FAR:
            g = max(self.grain, bitlen(margin))
        else:
            g = self.grain
        if form != FIRM:
            row = 4 + form
        elif self.hinted:
            row = 2 + self.hinted
        elif blank or fork:
            row = 2
        else:
            row = int(rank > 0)
        if row == 3:
            other = 0
        else:
            other = min(logscale(self.spread >> g) // 2, 13)
        if self.hinted:
            expected = self.hint
        else:
            if blank:
                delay = 0
            else:
                delay = self.delays[self.last_slot][self.order[rank]]
            expected = max(self.last + self.interval + delay, -4 * margin)
        return expected + (
            (self.predicted_shift(g) + coder.signed(w.beat_kind[row], w.beat_spread[other])) << g
        )

    def new_slot(self, leads, source):
        """Take the next free slot, or the least recently used, for a copy of `source` or a blank."""
        self.known = min(self.known + 1, SLOTS)
        s = self.order[self.known - 1]
        self.uses[s] = 0
        for i in range(SLOTS):
            self.delays[s][i] = self.delays[i][s] = 0
        for lead in leads:
            if source is None:
                lead.template[s] = [0] * self.layout.S
            else:
                lead.template[s] = lead.template[source].copy()
        return s

    def enter_firm(self, position, s, rank):
        self.order.remove(s)
        self.order.insert(0, s)
        self.beats.append(Beat(position, s, self.uses[s], firm=True))
        self.uses[s] += 1

        longest = 12 * (self.layout.before + self.layout.after)
        if position - self.last <= longest:
            miss = position - self.last - self.interval - self.delays[self.last_slot][s]
            m = clamp(miss, self.spread // 2 + self.layout.margin)
            self.spread += (4 * abs(m) - self.spread) >> 3
            if s == self.last_slot:
                self.interval += (3 * m) >> 2
            else:
                self.interval += m >> 1
                self.delays[self.last_slot][s] += miss >> 1
            self.interval = clip(self.interval, 4 * self.layout.closest, longest)
            self.learn_miss(m, regular=s == self.last_slot)
        self.last = position
        self.last_slot = s
        self.last_rank = rank
        self.hinted = NONE

    def predicted_shift(self, g):
        """Version 1 has no RR filter (9.3), so it foretells nothing."""
        return 0

    def learn_miss(self, m, regular):
        """Nor has it any to learn."""

    # 7.4 Zones

    def begin(self, i):
        """Where beat i takes over from the one before."""
        peak = self.beats[i].peak
        if i == 0:
            return peak - self.layout.before
        return peak - min(self.layout.before, (peak - self.beats[i - 1].peak) // 3)

    def map_zones(self):
        """The zone and the maturity of each of N samples."""
        N = self.layout.N
        zone = [0] * N
        maturity = [0] * N
        for i, beat in enumerate(self.beats):
            for t in range(max(self.begin(i), 0), min(beat.peak + self.layout.after, N)):
                zone[t] = self.layout.zone_at(t - beat.peak)
                maturity[t] = 1 + (beat.age > 0) + (beat.age > 3)
        return zone, maturity

    # 7.8 The end of a segment

    def teach(self, n, leads):
        """Let every lead learn from the firm beats that are now decoded to their end."""
        for i, beat in enumerate(self.beats):
            if not beat.firm or beat.learned:
                continue
            end = beat.peak + self.layout.after
            if i + 1 < len(self.beats):
                end = min(end, self.begin(i + 1))
            if end > n:
                break
            start = max(self.begin(i), -self.clock, -self.layout.S)
            if end - start > 2 * self.layout.calm + 3:
                for lead in leads:
                    lead.learn(beat, start, end)
            beat.learned = True

    def move_on(self, n):
        if self.hinted:
            self.beats.pop()
        self.last -= 4 * n
        self.hint -= 4 * n
        for beat in self.beats:
            beat.position -= 4 * n
        oldest = -4 * (self.layout.before + 2 * self.layout.after)
        self.beats = [beat for beat in self.beats if beat.position >= oldest]
        self.clock += n
