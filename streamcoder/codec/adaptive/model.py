"""All that the syntax remembers between symbols. docs/format.md lists it in section 7.2."""

import numpy as np

from streamcoder.arrays import Bytes, Ints, int_zeros
from streamcoder.codec.adaptive.layout import NEAR_BINS, QUARTERS, Layout
from streamcoder.codec.corrections import CORRECTION_STATE
from streamcoder.codec.weights import ZONES, priors
from streamcoder.kernels import Constant, Struct

TEMPLATES = 16  # beat shapes that are remembered
RR_TAPS = 8  # RR intervals from which the next is foretold
TALLIES = 4096  # Counts that differ by a multiple of this are tallied together.
REFERENCES = 11  # A lead is predicted from at most this many of those just before it.
MUTED_AGE = 4  # in `ContextModel.ages`

# The columns of `ContextModel.beats`.
POSITION = 0
TEMPLATE = 1
SOURCE = 2  # the template that was copied to begin this beat's, or one of the two values below
AGE = 3  # how many beats had used the template before
BEAT_COLUMNS = 4
MATCHED = -1  # The beat begins no template.
BLANK = -2  # It begins one of zeros.

# The columns of `ContextModel.leads`, after those of the corrections.
STEP = CORRECTION_STATE  # the last step's index, less that of the first
USUAL_STEP = STEP + 1  # a running mean of that, times 16
BUSY = STEP + 2  # a running mean of the number of atoms, times 16
MUTED = STEP + 3  # the last segment's choices
MAINS = STEP + 4
MAINS_SIZE = STEP + 5  # the larger part of the last tone
LEAD_COLUMNS = STEP + 6


class ContextModel(Struct):
    """Positions are in quarter samples from the start of the segment being coded."""

    weights: Ints  # all tables of weights.py, end to end
    beats: Ints  # beats x BEAT_COLUMNS, in order of time
    order: Ints  # templates, the most recently used first
    uses: Ints  # of each template
    delays: Ints  # TEMPLATES x TEMPLATES: how much later than the usual RR interval one follows another
    rr_filter: Ints  # 2 x RR_TAPS: taps, and the last misses of the usual RR interval
    leads: Ints  # leads x LEAD_COLUMNS
    mix: Ints  # leads x REFERENCES, in 64ths
    usage: Ints  # leads x cells: how often each has been used lately
    zones: Ints  # 2 x segment: where in a beat each sample lies, then the same for a muted lead
    ages: Ints  # 2 x segment, likewise: 0 for no template, then 1 for a new one to 3 for a settled one
    near: Ints  # 2 x NEAR_BINS: used cells so far in each part of this lead's segment, and of the lead before
    tallies: Bytes  # leads x TALLIES: how often the residual layer has given each count
    version: Constant  # of the format
    last: int  # the last firm beat's position
    interval: int  # the usual RR interval
    spread: int = 0  # four times the usual miss of that
    predicted_miss: int = 0  # the next miss, as `rr_filter` foretells it
    template: int = 0  # the last firm beat's
    rank: int = 0  # the same
    listed: int = 0  # rows of `beats` in use
    known: int = 0  # templates in use
    muted: int = 0  # 1 if the lead being coded does without the templates
    grain: int = 0  # Positions are sent in steps of 2**grain.
    hinted: int = 0  # the form of the latest beat, if it is tentative
    hint: int = 0  # its position


def make_model(layout: Layout, leads: int, version: int) -> ContextModel:
    """Make the model of a restart point."""
    interval = QUARTERS * (layout.before + layout.after)
    most_beats = (layout.length + 2 * (layout.before + layout.after)) // layout.closest + 8
    return ContextModel(
        weights=priors(version).copy(),
        beats=int_zeros(most_beats, BEAT_COLUMNS),
        order=np.arange(TEMPLATES, dtype=np.int64),
        uses=int_zeros(TEMPLATES),
        delays=int_zeros(TEMPLATES, TEMPLATES),
        rr_filter=int_zeros(2, RR_TAPS),
        leads=int_zeros(leads, LEAD_COLUMNS),
        mix=int_zeros(leads, REFERENCES),
        usage=int_zeros(leads, len(layout.cell_classes)),
        zones=np.repeat([[0], [ZONES - 1]], layout.length, axis=1),
        ages=np.repeat([[0], [MUTED_AGE]], layout.length, axis=1),
        near=int_zeros(2, NEAR_BINS),
        tallies=np.zeros((leads, TALLIES), np.uint8),
        version=version,
        last=-interval,
        interval=interval,
    )
