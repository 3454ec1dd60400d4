"""What the monitor's kernels know of each lead, and the units in which they count time.

Every lead is resampled to one rate, so that the same networks serve all streams. A sample at that rate is
called a tick. A beat that is cut out of a trace keeps every other tick, and these are called its points.
"""

from streamcoder.arrays import Floats, zeros
from streamcoder.kernels import Struct

TICK_RATE = 250  # Hz


def ticks(seconds: float) -> int:
    """Return the nearest whole number of ticks."""
    return round(seconds * TICK_RATE)


KEPT_TICKS = ticks(4.096)  # a segment, and the longest that a beat in it waits for the next

# A beat or a template is an array of 2 x POINTS, from 0.28 s before its centre to 0.36 s after it.
WAVE = 0  # the row that is cut from a lead's `wave`
SLOPE = 1  # the row that is cut from its `slope`
POINTS = 81
CENTRE = 35
QRS_START = CENTRE - 14  # the QRS complex is taken to reach 0.11 s to each side
QRS_END = CENTRE + 15
P_WAVE_POINTS = CENTRE - 8  # from a beat's start to 0.06 s before its centre
SLOTS = 10  # the most templates that are kept


class Traces(Struct):
    """One lead, in the unit of `Block.samples`. The first five arrays hold its last KEPT_TICKS ticks."""

    wave: Floats  # the low-passed signal
    slope: Floats  # the change of `wave` over 32 ms
    quick: Floats  # the swings of `wave` around 35 Hz
    envelope: Floats  # the smoothed size of those two; zero where the lead is not usable
    sharp: Floats  # the size of the raw second difference, in which a pacemaker's spike stands out
    beat: Floats  # 2 x POINTS: the beat that is being looked at
    templates: Floats  # SLOTS x 2 x POINTS; zero where this lead has not seen the shape
    p_waves: Floats  # 3 x P_WAVE_POINTS of slope: the latest beat's, the one before, and the sinus template
    usable: bool = False  # whether beats are sought in the latest segment
    level: float = 1.0  # the height of its recent QRS complexes in the envelope
    usual_level: float = 1.0  # the same over a minute
    background: float = 1.0  # the envelope between beats
    weight: float = 1.0  # how much it counts among the leads
    millivolt: float = 1.0  # the size of 1 mV in its unit
    excess: float = 0.0  # the log of its latest segment's atoms over the usual atoms
    agreement: float = 1.0  # the correlation of its recent beats with their templates
    hf_noise: float = 0.0  # the mean size of what the low-pass took from the latest segment
    misfit: float = -1.0  # the least RMS difference of its latest beats from their templates; -1 without any
    scatter: float = 0.0  # the usual difference of a dominant beat's QRS complex from its template
    p_misfit: float = 0.0  # the same for a sinus beat's P wave
    p_trend: float = 0.0  # the correlation of the last few beats' P waves with the sinus template
    sinus_beats: int = 0  # that this template has learned from


Leads = list[Traces]


def make_traces() -> Traces:
    """Return a lead that has seen nothing yet."""
    wave, slope, quick, envelope, sharp = zeros(5, KEPT_TICKS)
    beat = zeros(2, POINTS)
    templates = zeros(SLOTS, 2, POINTS)
    return Traces(wave, slope, quick, envelope, sharp, beat, templates, p_waves=zeros(3, P_WAVE_POINTS))
