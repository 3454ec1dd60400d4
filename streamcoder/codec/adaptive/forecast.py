"""The residual layer of version 2: where each sample is expected, and how far from there it may lie.

It works on changes from sample to sample, in counts and without the mains tone.
"""

import math

import numpy as np

from streamcoder.arrays import Floats, Ints
from streamcoder.codec.adaptive import least_squares
from streamcoder.codec.adaptive.layout import MAINS_POLE, Layout
from streamcoder.codec.adaptive.least_squares import BANK, INPUTS, WIDTH, Solver, make_solver
from streamcoder.codec.adaptive.templates import Memory, past_length
from streamcoder.codec.table import FINE, MAX_COUNT, clamp, rounded
from streamcoder.kernels import Struct, inline, routine
from streamcoder.kernels.lanes import aligned

CENTRE_BITS = 8  # fractional bits of a centre and a spread

# The signals that the filters see: changes of the lead and of its base, two resonators at the mains
# frequencies, then the changes of the leads before, nearest first.
OWN, BASE, RESONATORS, NEIGHBOURS = 0, 1, 2, 4
MOST_NEIGHBOURS = 7
PAST = WIDTH  # samples kept before a signal's segment

# A lead's memory, after its filters. FAST, SLOW and SLOWEST are running means of the error's size.
AGE, LAST, FAST, SLOW, SLOWEST, MOTION, USUAL = range(BANK, BANK + 7)
SHARES, RINGING = BANK + 7, BANK + 14  # of each feature in the spread; the resonators' last two outputs
MEMORY = BANK + 24
FIRST_SHARES = (0.05, 0.25, 0.35, 0.15, 0.03, 0.02, 0.02)


class Forecaster(Struct):
    """The memory of each lead, and scratch space for the segment of one."""

    memories: Floats  # leads x MEMORY
    trial: Floats  # the memory in use, which counts once it is kept
    solver: Solver
    signals: Floats  # each of PAST + a segment + 1
    flat: Floats  # the same, end to end
    sources: Ints  # for each number of neighbours, where in `flat` the example of sample 0 lies
    example: Floats
    features: Floats  # to the size of the error
    centres: Ints  # of each sample
    spreads: Ints
    previous: int = 0  # the last sample, as `Memory.history` holds it
    regime: int = 0
    change: float = 0  # that is expected
    spread: float = 0  # the expected size of the error


def make_forecaster(length: int, leads: int) -> Forecaster:
    """With no `leads`, a small stand-in for version 1, whose state is of the same type."""
    memories, stride = aligned((leads + 1, MEMORY), np.float64), PAST + length + 1
    memories[:, FAST : USUAL + 1], memories[:, SHARES:RINGING] = 4, FIRST_SHARES
    sources = [
        [signal * stride + PAST + ahead for signal, ahead in _example(neighbours)]
        for neighbours in range(min(leads + 1, MOST_NEIGHBOURS + 1))
    ]
    signals = np.zeros((NEIGHBOURS + len(sources), stride))
    return Forecaster(
        memories=memories[1:],
        trial=memories[0],
        solver=make_solver() if leads else make_solver(0),
        signals=signals,
        flat=signals.ravel(),
        sources=np.array(sources, np.int64),
        example=aligned((WIDTH,), np.float64),
        features=np.ones(len(FIRST_SHARES)),
        centres=np.zeros(length, np.int64),
        spreads=np.zeros(length, np.int64),
    )


def _example(neighbours: int) -> list[tuple[int, int]]:
    """The signal of each value, and how far ahead of the sample it is taken."""
    inputs = [(BASE, ahead) for ahead in range(1, -8, -1)]
    inputs += [(RESONATORS + mains, ahead) for mains in range(2) for ahead in (-1, -2)]
    inputs += [(NEIGHBOURS + k, 0) for k in range(neighbours)]
    inputs += [(NEIGHBOURS, ahead) for ahead in (1, -1, -2) if neighbours]
    return [*inputs, *((OWN, -1 - k) for k in range(INPUTS - len(inputs))), (OWN, 0)]


@routine
def begin(forecaster: Forecaster, memory: Memory, lead: int, base: Ints) -> None:
    """Start on a lead's segment, which is as long as its `base`."""
    trial, length = forecaster.trial, len(base)
    for i in range(MEMORY):
        trial[i] = forecaster.memories[lead, i]
    forecaster.previous = memory.history[lead, past_length(memory) - 1]
    for regime in range(len(forecaster.solver.waiting)):
        forecaster.solver.waiting[regime] = 0
    for k in range(min(lead, MOST_NEIGHBOURS) + 1):
        changes = forecaster.signals[NEIGHBOURS + k - 1 if k else OWN]
        history = memory.history[lead - k][past_length(memory) - PAST - 1 :]
        for t in range(PAST + length * (k > 0)):
            changes[t] = (history[t + 1] - history[t]) / FINE if t > PAST - memory.clock else 0.0
        changes[PAST + length] = 0
    changes = forecaster.signals[BASE]
    for t in range(PAST + length + 1):
        now = min(max(t - PAST, 1), length - 1)
        before = max(now - 1, 0)
        changes[t] = (base[now] - memory.mains[now] - base[before] + memory.mains[before]) / FINE
    for k in range(4):
        forecaster.signals[RESONATORS + k // 2][PAST - 2 + k % 2] = trial[RINGING + k]


@inline
def forecast(forecaster: Forecaster, memory: Memory, lead: int, t: int) -> int:
    """Set the centre and the spread of sample t. Returns the count nearest to the centre."""
    trial, example, features = forecaster.trial, forecaster.example, forecaster.features
    sources, signals = forecaster.sources[min(lead, MOST_NEIGHBOURS)], forecaster.flat[t:]
    for i in range(INPUTS):
        example[i] = signals[np.uint64(sources[i])]
    activity = trial[MOTION] + trial[FAST]
    forecaster.regime = (activity > 2 * trial[USUAL]) + (activity > 5 * trial[USUAL])
    forecaster.change = least_squares.estimate(trial, forecaster.regime, example)
    features[1], features[2], features[3], features[4] = trial[FAST], trial[SLOW], trial[SLOWEST], trial[LAST]
    features[5], features[6] = activity, abs(example[1])
    spread = 0.02
    for i in range(len(FIRST_SHARES)):
        spread += trial[SHARES + i] * features[i]
    forecaster.spread, one, most = spread, 1 << CENTRE_BITS, 2.0**32
    change = math.floor(min(max(forecaster.change, -most), most) * one + 0.5)
    start = (forecaster.previous + memory.mains[t]) * (one // FINE)
    forecaster.centres[t] = clamp(start + change, MAX_COUNT * one)
    forecaster.spreads[t] = int(min(spread, most) * one)
    return rounded(forecaster.centres[t], CENTRE_BITS)


@inline
def learn(forecaster: Forecaster, layout: Layout, memory: Memory, t: int, count: int) -> None:
    """Take in what sample t has turned out to be."""
    before, forecaster.previous = forecaster.previous, count * FINE - memory.mains[t]
    change = (forecaster.previous - before) / FINE if memory.clock + t else 0.0
    trial, example, spread = forecaster.trial, forecaster.example, forecaster.spread
    forecaster.signals[OWN][PAST + t] = example[INPUTS] = change
    for mains in range(2):
        ringing = forecaster.signals[RESONATORS + mains][PAST + t - 2 :]
        echo = layout.mains_feedback[mains] * ringing[1] - MAINS_POLE * MAINS_POLE * ringing[0]
        ringing[2] = echo + (change - example[1] + 2.0**-20) / 32  # the constants here keep off denormals
    error = abs(change - forecaster.change) + 2.0**-20
    # Weighting each example by its likely error keeps a QRS or an artefact from ruling the fit.
    weight = 1 / (0.375 * (trial[FAST] + trial[SLOW]) + 0.25 * error + 0.125)
    least_squares.add_example(forecaster.solver, trial, forecaster.regime, example, weight)
    surprise = min(error / spread, 4.0)
    pull = (surprise - 1) * (0.1 + 20 / (trial[AGE] + 100)) / spread
    for i in range(len(FIRST_SHARES)):
        share = trial[SHARES + i]
        trial[SHARES + i] = min(max(share + share * share * forecaster.features[i] * pull, 2.0**-12), 4.0)
    pace = 1 + max(4 / (trial[AGE] + 32), 1 / 256)
    trial[USUAL] = trial[USUAL] * pace if forecaster.features[5] > trial[USUAL] else trial[USUAL] / pace
    trial[MOTION] += (abs(change) + 2.0**-20 - trial[MOTION]) * 0.25
    trial[FAST] += (error - trial[FAST]) * 0.35
    trial[SLOW] += (error - trial[SLOW]) * 0.06
    trial[SLOWEST] += (error - trial[SLOWEST]) * max(1 / (trial[AGE] + 2), 0.005)
    trial[LAST], trial[AGE] = error, trial[AGE] + 1


@routine
def keep(forecaster: Forecaster, lead: int, length: int) -> None:
    """End the segment, and make what it taught the lead's memory."""
    trial = forecaster.trial
    least_squares.sum_waiting(forecaster.solver, trial)
    for k in range(4):
        trial[RINGING + k] = forecaster.signals[RESONATORS + k // 2][PAST + length - 2 + k % 2]
    for i in range(MEMORY):
        forecaster.memories[lead, i] = trial[i]
