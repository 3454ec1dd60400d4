"""Section 7.7: a lead's atoms, which are read cell by cell."""

from .conventions import bitlen, logscale, require
from .corrections import MAX_PAIRS, check_multiple
from .layout import region

BINS = 64


def step_of(step_index):
    return ((4 + step_index % 3) << (step_index // 3)) >> 2


class AtomReader:
    def __init__(self, cells):
        self.cells = cells
        self.step_index = 21
        self.load = 0
        self.usage = [0] * len(cells)
        self.start_segment()

    def start_segment(self):
        """Reset what lasts for one segment only."""
        self.pairs = []
        self.near = [0] * BINS
        self.usual_size = 24
        self.opening = 0

    @property
    def step(self):
        return step_of(self.step_index)

    @property
    def busy(self):
        return min(logscale(self.load >> 3) // 2, 9)

    @property
    def filled(self):
        """The number of pairs so far, on a scale from 0 to 7."""
        return min(logscale(len(self.pairs) + 4) // 2 - 2, 7)

    def read(self, coder, zone, maturity, is_muted, near_before):
        """This segment's pairs. It also sets `step` and `near`."""
        w = coder.weights
        self.start_segment()
        if coder.flag(w.any_atoms[0][self.busy]):
            self.step_index += coder.signed(w.step[0], w.step[1 + self.busy])
            require(0 <= self.step_index <= 87, "bad step_index")
            self.read_cells(coder, zone, maturity, is_muted, near_before)
        self.load += (16 * len(self.pairs) - self.load) >> 1
        return self.pairs

    def read_cells(self, coder, zone, maturity, is_muted, near_before):
        w = coder.weights
        used = 0
        for index, cell in enumerate(self.cells):
            kind = cell.kind
            if kind >= 3:
                z = zone[cell.centre]
                a = maturity[cell.centre]
            else:
                z = 0
                a = 0
            b = (cell.low_bin + cell.high_bin) >> 1
            weights = [
                w.cell_zone[kind][z],
                w.cell_age[kind][3 * a + region(z)],
                w.cell_edge[kind][cell.edge],
                w.cell_usage[2 * kind + is_muted][bitlen(self.usage[index] >> 3)],
                w.cell_near[kind][min(self.near[b], 2) + 3 * used + 6 * (near_before[b] > 0)],
                *self.count_weights(w, kind),
            ]
            used = coder.bit(6, weights)
            self.usage[index] += (4095 * used - self.usage[index]) >> 5
            if not used:
                continue
            self.read_members(coder, cell, z, a)
            if kind > 4:
                for i in range(cell.low_bin, cell.high_bin + 1):
                    self.near[i] += 1

    def read_members(self, coder, cell, z, a):
        """A used cell has at least one pair, so its last atom needs no flag if none came before."""
        found = 0
        for i, (atom, phase) in enumerate(cell.members):
            certain = not found and i == len(cell.members) - 1
            if certain or self.read_member(coder, cell.kind, z, found, phase):
                self.read_pair(coder, atom, cell.kind, z, a)
                found = 1

    def read_pair(self, coder, atom, kind, z, a):
        w = coder.weights
        require(len(self.pairs) < MAX_PAIRS, "too many atoms")
        size = 1 + coder.number(*self.size_rows(w, kind, z, a))
        check_multiple(size, self.step)

        # The atoms tend to cancel at the segment's first sample.
        if atom.first == 0:
            v = atom.values[0]
        else:
            v = 0
        reach = abs(v) * size
        pull = min(bitlen((4 * min(abs(self.opening), 4 * reach)) // (reach + 1)), 4)
        if pull > 0 and (self.opening > 0) == (v > 0):
            likely = -1
        else:
            likely = 1
        if coder.flag(w.sign[kind][pull]):
            multiple = -likely * size
        else:
            multiple = likely * size

        self.pairs.append((atom, multiple))
        self.opening += v * multiple
        self.usual_size += (8 * size - self.usual_size) >> 1

    # The odds to which version 2 adds (9.4)

    def count_weights(self, w, kind):
        """Those weights of the bit `used` that go by the number of pairs so far."""
        return [w.cell_busy[self.busy][self.filled]]

    def read_member(self, coder, kind, z, found, phase):
        return coder.flag(coder.weights.member[kind][4 * found + phase])

    def size_rows(self, w, kind, z, a):
        if region(z) == 1:
            part = 1 + (a == 1)
        else:
            part = 0
        return [w.size_class[3 * kind + part], w.size_last[min(logscale(self.usual_size) // 2 - 4, 11)]]
