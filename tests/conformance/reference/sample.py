"""Section 9.6: reading a sample of version 2's residual layer. All here are integers."""

from .conventions import bitlen, logscale, require, rnd

TALLIES = 4096


class SampleReader:
    """Keeps, for one lead, how often each count has come."""

    def __init__(self):
        self.tallies = [0] * TALLIES

    def read(self, coder, centre, width, unit, z):
        """c: how many units the sample lies from the guess."""
        w = coder.weights
        guess = rnd(centre, 8)
        fraction = centre - 256 * guess
        if fraction >= 0:
            side = 1
        else:
            side = -1
        k = bitlen((width // unit) // 768)  # a bin holds 2**k values
        s = ((width // unit) >> k) + 1
        gap = (128 - abs(fraction) // unit) >> k
        per = 2**18 // s
        tallied = unit == 1 and k <= 3

        def level(first, outward, count):
            if not tallied:
                return 0
            seen = sum(self.tallies[(first + outward * i) % TALLIES] for i in range(count))
            return 1 + (seen if seen < 4 else min(logscale(seen) // 2 + 2, 14))

        # The side of the half-way point
        near = level(guess, -side, 2**k)
        far = level(guess + side, side, 2**k)
        across = coder.bit(0, [w.sample_side[0][min((gap * per) >> 14, 47)], w.sample_seen[near][far]])
        if across:
            outward = side
            here = far
            edge = gap
        else:
            outward = -side
            here = near
            edge = -gap
        first = guess + side * across

        # The bins that are passed
        bins = 0
        while bins < 20:
            edge += 256
            d = min((edge * per) >> 16, 47)
            beyond = level(first + outward * (bins + 1) * 2**k, outward, 2**k)
            weights = [
                w.sample_width[logscale(s) // 2][min(bins, 2)],
                w.sample_distance[0][d],
                w.sample_zone[z][min(d >> 2, 5)],
                w.sample_seen[16 + here][beyond],
            ]
            if not coder.bit(0, weights):
                break
            bins = bins + 1
            here = beyond
        if bins == 20:
            bins += coder.number(w.sample_escape[0], w.sample_escape[1])
            require(bins <= (2**33 >> k), "residual too large")

        # The place within the bin
        size = bins << k
        if tallied:
            for place in reversed(range(k)):
                inner = level(first + outward * size, outward, 2**place)
                outer = level(first + outward * (size + 2**place), outward, 2**place)
                weights = [w.sample_half[place][min(bins, 3)], w.sample_seen[32 + inner][outer]]
                size += coder.bit(0, weights) << place
        else:
            size += coder.raw(k)

        if unit == 1:
            self.tally(first + outward * size)
        return outward * (size + across)

    def tally(self, count):
        i = count % TALLIES
        self.tallies[i] += 1
        if self.tallies[i] > 127:
            self.tallies = [(tally + 1) >> 1 for tally in self.tallies]
