"""Atoms or the residual layer: the adaptive encoder's choice between them, for a lead's segment.

Atoms are cheaper where the prediction leaves little, and the residual layer where it leaves noise. To fit
both takes twice the time, and the winner seldom changes from one segment to the next. So each lead remembers
by what *margin* one way won its last *contests*. The clearer that is, the longer the other way is left out.
"""

import math

import numpy as np

from streamcoder.arrays import Counts, Floats, Ints, int_zeros
from streamcoder.codec.adaptive.fallback import fit_residual
from streamcoder.codec.adaptive.reading import State
from streamcoder.codec.adaptive.selection import Prices, fit_atoms
from streamcoder.codec.fitting import Fitter
from streamcoder.codec.predictor import RESIDUAL
from streamcoder.kernels import Struct, inline, routine

ATOMS, RESIDUAL_LAYER, BOTH = range(3)
ATOM_BITS_SENT = 7  # about the least that an atom costs
WIDEST_MARGIN = 0.3
WAIT_PER_MARGIN = 20  # segments without a contest, for each whole margin


class Contests(Struct):
    """The first two arrays have an entry for each lead."""

    margins: Floats  # the share of bits that atoms have lately cost beyond the residual layer
    waits: Ints  # segments until the next contest
    corrections: Ints  # a segment: those of the residual layer, while atoms are tried
    way: int = ATOMS  # in which the present segment is fitted


def make_contests(length: int, leads: int) -> Contests:
    return Contests(np.zeros(leads), int_zeros(leads), int_zeros(length))


@inline
def choose_way(contests: Contests, lead: int, is_dear: bool) -> None:
    """Plan a lead's segment. Only one that has lately been dear, at over a bit a sample, needs a contest."""
    contests.way = ATOMS
    if is_dear:
        contests.waits[lead] -= 1
        if contests.waits[lead] < 0:
            contests.way = BOTH
        elif contests.margins[lead] > 0:
            contests.way = RESIDUAL_LAYER


@routine
def fit_as_planned(
    state: State, contests: Contests, prices: Prices, fitter: Fitter, lead: int, original: Counts
) -> float:
    """Meet the bound in the way that `choose_way` has set. Returns about the bits."""
    if contests.way == BOTH:
        return _hold_contest(state, contests, prices, fitter, lead, original)
    if contests.way == RESIDUAL_LAYER:
        return fit_residual(state, fitter, lead, original)
    fitter.most = len(fitter.work.z)
    bits = fit_atoms(state, prices, fitter, lead, original)
    if bits < math.inf:
        return bits
    return fit_residual(state, fitter, lead, original)


@inline
def _hold_contest(
    state: State, contests: Contests, prices: Prices, fitter: Fitter, lead: int, original: Counts
) -> float:
    """Fit both ways, and keep the cheaper. Returns about its bits."""
    layers = state.layers
    residual_bits = fit_residual(state, fitter, lead, original)
    unit = layers.unit
    for t in range(len(original)):
        contests.corrections[t] = layers.corrections[t]
    fitter.most = int(residual_bits / ATOM_BITS_SENT)
    atom_bits = fit_atoms(state, prices, fitter, lead, original)

    margin = min(max(atom_bits / residual_bits - 1, -WIDEST_MARGIN), WIDEST_MARGIN)
    contests.margins[lead] += (margin - contests.margins[lead]) / 2
    contests.waits[lead] = int(WAIT_PER_MARGIN * abs(contests.margins[lead]))
    if atom_bits < residual_bits:
        return atom_bits

    # The atoms have changed only the layers: the counts and the forecaster are as the residual left them.
    layers.count = 0
    layers.mode = RESIDUAL
    layers.unit = unit
    for t in range(len(original)):
        layers.corrections[t] = contests.corrections[t]
    return residual_bits
