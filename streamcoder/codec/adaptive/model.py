"""All that the syntax remembers between symbols."""

import numpy as np

from streamcoder.arrays import Bytes, Ints, int_zeros
from streamcoder.codec.adaptive.layout import NEAR_BINS, QUARTERS, Layout
from streamcoder.codec.corrections import CORRECTION_STATE
from streamcoder.codec.weights import ZONES, priors
from streamcoder.kernels import Constant, Struct

TEMPLATES = 16  # beat shapes that are remembered
RR_TAPS = 8  # RR intervals from which the next is foretold
TALLIES = 4096  # counts that differ by a multiple of this are tallied together
REFERENCES = 11  # a lead is predicted from at most this many of those just before it

# The columns of `ContextModel.beats`. SOURCE is the template copied to begin a new one.
POSITION, TEMPLATE, SOURCE, AGE = range(4)
MATCHED, BLANK = -1, -2  # in place of a SOURCE

# The columns of `ContextModel.leads`, after those of the corrections.
STEP, USUAL_STEP, BUSY, MUTED, MAINS, MAINS_SIZE = range(CORRECTION_STATE, CORRECTION_STATE + 6)


class ContextModel(Struct):
    """Positions are in quarter samples from the start of the segment being coded."""

    weights: Ints  # all tables of weights.py, end to end
    beats: Ints  # beats x 4, in order of time
    order: Ints  # templates, the most recently used first
    uses: Ints  # of each template
    delays: Ints  # TEMPLATES x TEMPLATES: how much later than the usual RR interval one follows another
    rr_filter: Ints  # 2 x RR_TAPS: taps, and the last misses of the usual RR interval
    leads: Ints  # leads x the columns above
    mix: Ints  # leads x REFERENCES, in 64ths
    usage: Ints  # leads x cells: how often each has been used lately
    zones: Ints  # of each sample of the segment, then the same for a muted lead
    ages: Ints  # of the template at each sample: 0 for none, then 1 for new to 3 for settled; 4 if muted
    near: Ints  # atoms so far in each of NEAR_BINS parts of this lead's segment, and of the lead before
    tallies: Bytes  # leads x TALLIES: how often the residual layer has given each count
    version: Constant  # of the format
    last: int  # the last firm beat's position
    interval: int  # the usual RR interval
    spread: int = 0  # four times the usual miss of that
    predicted_miss: int = 0  # the next one, by that filter
    template: int = 0  # the last firm beat's
    rank: int = 0  # the same
    listed: int = 0  # rows of `beats` in use
    known: int = 0  # templates in use
    muted: int = 0  # the lead being coded does without the templates
    grain: int = 0
    hinted: int = 0  # the form of the latest beat, if it is tentative
    hint: int = 0  # its position


def make_model(layout: Layout, leads: int, version: int) -> ContextModel:
    interval = QUARTERS * (layout.before + layout.after)
    most_beats = (layout.length + 2 * (layout.before + layout.after)) // layout.closest + 8
    return ContextModel(
        weights=priors(version).copy(),
        beats=int_zeros(most_beats, 4),
        order=np.arange(TEMPLATES, dtype=np.int64),
        uses=int_zeros(TEMPLATES),
        delays=int_zeros(TEMPLATES, TEMPLATES),
        rr_filter=int_zeros(2, RR_TAPS),
        leads=int_zeros(leads, CORRECTION_STATE + 6),
        mix=int_zeros(leads, REFERENCES),
        usage=int_zeros(leads, len(layout.cell_classes)),
        zones=np.repeat([[0], [ZONES - 1]], layout.length, axis=1),
        ages=np.repeat([[0], [4]], layout.length, axis=1),
        near=int_zeros(2, NEAR_BINS),
        tallies=np.zeros((leads, TALLIES), np.uint8),
        version=version,
        last=-interval,
        interval=interval,
    )
