"""What the monitor's kernels know of each lead. A sample at their common rate is called a tick."""

from streamcoder.arrays import Floats, zeros
from streamcoder.kernels import Struct

TICK_RATE = 250  # Hz


def ticks(seconds: float) -> int:
    return round(seconds * TICK_RATE)


KEPT_TICKS = ticks(4.096)  # a segment, and the longest that a beat in it waits for the next

# A beat or template is (WAVE, SLOPE) x POINTS: every other tick from 0.28 s before to 0.36 s after.
WAVE, SLOPE = range(2)
CENTRE, POINTS = 35, 81
QRS_START, QRS_END = CENTRE - 14, CENTRE + 15  # 0.11 s to each side
SLOTS = 10  # templates


class Traces(Struct):
    """One lead, in the unit of `Block.samples`. Each trace holds the last KEPT_TICKS."""

    wave: Floats  # low-passed
    slope: Floats
    quick: Floats  # its swings around 35 Hz
    envelope: Floats  # of those two; zero where the lead is not usable
    sharp: Floats  # the size of the raw second difference, in which a pacemaker's spike stands out
    beat: Floats  # the one being looked at
    templates: Floats  # SLOTS of them
    usable: bool = False  # in the latest segment
    level: float = 1.0  # the height of its recent QRS complexes in the envelope
    usual_level: float = 1.0  # the same over a minute
    background: float = 1.0  # the envelope between beats
    weight: float = 1.0  # its say among the leads
    millivolt: float = 1.0  # the size of 1 mV in its unit
    excess: float = 0.0  # the log of its latest segment's atoms over the usual atoms
    agreement: float = 1.0  # the correlation of its recent beats with their templates
    hf_noise: float = 0.0  # the mean size of what the low-pass took from the latest segment
    misfit: float = -1.0  # the least RMS difference of its latest beats from their templates, if any


Leads = list[Traces]


def make_traces() -> Traces:
    wave, slope, quick, envelope, sharp = zeros(5, KEPT_TICKS)
    return Traces(wave, slope, quick, envelope, sharp, zeros(2, POINTS), zeros(SLOTS, 2, POINTS))
