"""The residual layer of version 2: where each sample is expected, and how far from there it may lie.

It works on changes from sample to sample, in counts and without the mains tone. A linear filter predicts the
next change from an *example*: the lead's last changes, those of its base, two resonators that ring at the
mains frequencies, and the changes of the leads before it. There is a filter for each *regime* of the signal
(calm, moving and steep), and least_squares.py fits them. The likely size of the error, the *spread*, is a
weighted sum of a few running means, whose weights are learned too.

For a lead's segment, call `begin`, then `forecast` and `learn` for each sample, and `keep` at the end. Until
then all learning goes into a trial copy, so that an encoder can try a segment several times.

A decoder runs these same floating-point operations, so their order is format: docs/format.md, section 9.5.
"""

import math

import numpy as np

from streamcoder.arrays import Floats, Ints, int_zeros
from streamcoder.codec.adaptive import least_squares
from streamcoder.codec.adaptive.layout import MAINS_POLE, Layout
from streamcoder.codec.adaptive.least_squares import BANK, INPUTS, REGIMES, WIDTH, Solver, make_solver
from streamcoder.codec.adaptive.templates import Memory, past_length
from streamcoder.codec.table import FINE, MAX_COUNT, clamp, rounded
from streamcoder.kernels import Struct, inline, routine
from streamcoder.kernels.lanes import aligned

CENTRE_BITS = 8  # fractional bits of a centre and a spread
MAX_CHANGE = 2.0**32  # counts
TINY = 2.0**-20  # This keeps the running means and the resonators off slow denormal numbers.

# The rows of `Forecaster.signals`.
OWN = 0  # the lead's changes
BASE = 1  # those of its base
RESONATORS = 2  # two rows, for 50 and 60 Hz
NEIGHBOURS = 4  # the changes of the leads before, nearest first
MOST_NEIGHBOURS = 7
PAST = WIDTH  # samples kept before a signal's segment
BASE_NOW = 1  # where an example has the base's change at the sample itself

# A lead's memory is its bank of filters, and then these.
AGE = BANK  # samples so far
LAST = BANK + 1  # the size of the last error
FAST = BANK + 2  # three running means of that size
SLOW = BANK + 3
SLOWEST = BANK + 4
MOTION = BANK + 5  # a running mean of the changes' size
USUAL = BANK + 6  # about the median of the activity, which is MOTION + FAST
SHARES = BANK + 7  # the weight of each feature in the spread
RINGING = BANK + 14  # the last two outputs of each resonator
MEMORY = BANK + 24

# The features are 1, FAST, SLOW, SLOWEST, LAST, the activity, and the size of the base's change.
FIRST_SHARES = (0.05, 0.25, 0.35, 0.15, 0.03, 0.02, 0.02)
ACTIVITY = 5  # its place among them


class Forecaster(Struct):
    """The memory of each lead, and scratch space for the segment of one."""

    memories: Floats  # leads x MEMORY
    trial: Floats  # MEMORY: the one in use, which counts once it is kept
    solver: Solver
    signals: Floats  # rows x (PAST + a segment + 1), in counts
    flat: Floats  # the same, end to end
    sources: Ints  # for each number of neighbours, where in `flat` the example of sample 0 lies
    example: Floats  # WIDTH
    features: Floats  # from which the spread follows
    centres: Ints  # of each sample, in counts with CENTRE_BITS
    spreads: Ints  # the same
    previous: int = 0  # the last sample, as `Memory.history` holds it
    regime: int = 0
    change: float = 0  # that is expected
    spread: float = 0  # the expected size of the error


def make_forecaster(length: int, leads: int) -> Forecaster:
    """With no `leads`, this makes a small stand-in for version 1, whose state is of the same type."""
    memories = aligned((leads + 1, MEMORY), np.float64)
    memories[:, FAST : USUAL + 1] = 4
    memories[:, SHARES:RINGING] = FIRST_SHARES
    stride = PAST + length + 1
    sources = [
        [signal * stride + PAST + ahead for signal, ahead in _example(neighbours)]
        for neighbours in range(min(leads, MOST_NEIGHBOURS) + 1)
    ]
    signals = np.zeros((NEIGHBOURS + len(sources), stride))
    return Forecaster(
        memories=memories[1:],
        trial=memories[0],
        solver=make_solver(REGIMES if leads else 0),
        signals=signals,
        flat=signals.ravel(),
        sources=np.array(sources, np.int64),
        example=aligned((WIDTH,), np.float64),
        features=np.ones(len(FIRST_SHARES)),
        centres=int_zeros(length),
        spreads=int_zeros(length),
    )


def _example(neighbours: int) -> list[tuple[int, int]]:
    """For each value of an example, its signal and how far ahead of the sample it is taken."""
    inputs = [(BASE, ahead) for ahead in range(1, -8, -1)]
    inputs += [(RESONATORS + mains, ahead) for mains in range(2) for ahead in (-1, -2)]
    inputs += [(NEIGHBOURS + k, 0) for k in range(neighbours)]
    if neighbours:
        inputs += [(NEIGHBOURS, ahead) for ahead in (1, -1, -2)]
    # The lead's own past fills the rest, and the change to predict comes last.
    inputs += [(OWN, -1 - k) for k in range(INPUTS - len(inputs))]
    return [*inputs, (OWN, 0)]


@routine
def begin(forecaster: Forecaster, memory: Memory, lead: int, base: Ints) -> None:
    """Start on a lead's segment, which is as long as its `base`."""
    trial = forecaster.trial
    signals = forecaster.signals
    length = len(base)
    for i in range(MEMORY):
        trial[i] = forecaster.memories[lead, i]
    forecaster.previous = memory.history[lead, past_length(memory) - 1]
    for regime in range(len(forecaster.solver.waiting)):
        forecaster.solver.waiting[regime] = 0

    # Only the past of this lead is known, but the leads before are decoded to the segment's end.
    _fill_changes(memory, lead, PAST, signals[OWN])
    signals[OWN, PAST + length] = 0
    for k in range(min(lead, MOST_NEIGHBOURS)):
        _fill_changes(memory, lead - 1 - k, PAST + length, signals[NEIGHBOURS + k])
        signals[NEIGHBOURS + k, PAST + length] = 0

    # Outside the segment, the base goes on as it does at that end.
    changes = signals[BASE]
    for t in range(PAST + length + 1):
        now = min(max(t - PAST, 1), length - 1)
        before = max(now - 1, 0)
        changes[t] = (base[now] - memory.mains[now] - base[before] + memory.mains[before]) / FINE
    for k in range(4):
        signals[RESONATORS + k // 2][PAST - 2 + k % 2] = trial[RINGING + k]


@inline
def _fill_changes(memory: Memory, lead: int, count: int, changes: Floats) -> None:
    """Write `count` changes of a lead, from PAST before the segment. Those before the restart point are 0."""
    history = memory.history[lead][past_length(memory) - PAST - 1 :]
    for t in range(count):
        change = 0.0
        if t > PAST - memory.clock:
            change = (history[t + 1] - history[t]) / FINE
        changes[t] = change


@inline
def forecast(forecaster: Forecaster, memory: Memory, lead: int, t: int) -> int:
    """Set the centre and the spread of sample t. Returns the count nearest to the centre."""
    trial = forecaster.trial
    example = forecaster.example
    features = forecaster.features
    sources = forecaster.sources[min(lead, MOST_NEIGHBOURS)]
    signals = forecaster.flat[t:]
    for i in range(INPUTS):
        example[i] = signals[np.uint64(sources[i])]
    activity = trial[MOTION] + trial[FAST]
    forecaster.regime = (activity > 2 * trial[USUAL]) + (activity > 5 * trial[USUAL])
    forecaster.change = least_squares.estimate(trial, forecaster.regime, example)

    features[1] = trial[FAST]
    features[2] = trial[SLOW]
    features[3] = trial[SLOWEST]
    features[4] = trial[LAST]
    features[ACTIVITY] = activity
    features[6] = abs(example[BASE_NOW])
    spread = 0.02
    for i in range(len(FIRST_SHARES)):
        spread += trial[SHARES + i] * features[i]
    forecaster.spread = spread

    # The syntax takes both as integers.
    one = 1 << CENTRE_BITS
    change = math.floor(min(max(forecaster.change, -MAX_CHANGE), MAX_CHANGE) * one + 0.5)
    start = (forecaster.previous + memory.mains[t]) * (one // FINE)
    forecaster.centres[t] = clamp(start + change, MAX_COUNT * one)
    forecaster.spreads[t] = int(min(spread, MAX_CHANGE) * one)
    return rounded(forecaster.centres[t], CENTRE_BITS)


@inline
def learn(forecaster: Forecaster, layout: Layout, memory: Memory, t: int, count: int) -> None:
    """Take in what sample t has turned out to be."""
    trial = forecaster.trial
    example = forecaster.example
    before = forecaster.previous
    forecaster.previous = count * FINE - memory.mains[t]
    change = 0.0  # The first sample after a restart point has none.
    if memory.clock + t:
        change = (forecaster.previous - before) / FINE
    forecaster.signals[OWN][PAST + t] = change
    example[INPUTS] = change

    # The resonators are driven by what the base leaves of the change.
    for mains in range(2):
        ringing = forecaster.signals[RESONATORS + mains][PAST + t - 2 :]
        echo = layout.mains_feedback[mains] * ringing[1] - MAINS_POLE * MAINS_POLE * ringing[0]
        ringing[2] = echo + (change - example[BASE_NOW] + TINY) / 32

    # Weighting each example by its likely error keeps a QRS or an artefact from ruling the fit.
    error = abs(change - forecaster.change) + TINY
    weight = 1 / (0.375 * (trial[FAST] + trial[SLOW]) + 0.25 * error + 0.125)
    least_squares.add_example(forecaster.solver, trial, forecaster.regime, example, weight)
    _learn_shares(forecaster, error)
    _update_means(trial, forecaster.features[ACTIVITY], change, error)


@inline
def _learn_shares(forecaster: Forecaster, error: float) -> None:
    """Raise the features' shares if the error was larger than the spread, and lower them if smaller."""
    trial = forecaster.trial
    spread = forecaster.spread
    surprise = min(error / spread, 4.0)
    pull = (surprise - 1) * (0.1 + 20 / (trial[AGE] + 100)) / spread
    for i in range(len(FIRST_SHARES)):
        share = trial[SHARES + i]
        trial[SHARES + i] = min(max(share + share * share * forecaster.features[i] * pull, 2.0**-12), 4.0)


@inline
def _update_means(trial: Floats, activity: float, change: float, error: float) -> None:
    """Move a lead's running means on by one sample."""
    # Steps of the same ratio up and down settle at the median.
    pace = 1 + max(4 / (trial[AGE] + 32), 1 / 256)
    usual = trial[USUAL]
    if activity > usual:
        usual *= pace
    else:
        usual /= pace
    trial[USUAL] = usual
    trial[MOTION] += (abs(change) + TINY - trial[MOTION]) * 0.25
    trial[FAST] += (error - trial[FAST]) * 0.35
    trial[SLOW] += (error - trial[SLOW]) * 0.06
    trial[SLOWEST] += (error - trial[SLOWEST]) * max(1 / (trial[AGE] + 2), 0.005)
    trial[LAST] = error
    trial[AGE] += 1


@routine
def keep(forecaster: Forecaster, lead: int, length: int) -> None:
    """End the segment, and make what it taught the lead's memory."""
    trial = forecaster.trial
    least_squares.sum_waiting(forecaster.solver, trial)
    for k in range(4):
        trial[RINGING + k] = forecaster.signals[RESONATORS + k // 2][PAST + length - 2 + k % 2]
    for i in range(MEMORY):
        forecaster.memories[lead, i] = trial[i]
