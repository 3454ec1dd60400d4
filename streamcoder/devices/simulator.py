"""A seeded ECG simulator: Gaussian waves of a heart vector, seen along each lead's axis.

P, Q, R, S and T as Gaussians is the model of McSharry and others (2003, doi:10.1109/TBME.2003.808805).

`beats` makes the rhythm. For each block, the waves of the beats near it are summed to a vector in three
dimensions, which is projected on each lead's axis. Noise is added, with a loud burst once a minute.
"""

import itertools
import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import parse_qsl

import numpy as np

from streamcoder.arrays import Floats
from streamcoder.errors import UsageError
from streamcoder.formats.recording import Options, Recording
from streamcoder.signal import Lead, Signal, lead_indices
from streamcoder.source import Piece

GAIN = 200.0  # counts a mV, as in MIT-BIH
DEFAULT_RATE = 360.0  # Hz
FIRST_ECTOPIC_BEAT = 13  # counted from 0

# The bursts of noise, in seconds.
BURST_START = 15.0
BURST_LENGTH = 3.0
BURST_PERIOD = 60.0
BURST_STAGGER = 37.1  # from one seed's bursts to the next's, so that a ward is not noisy all at once

# In mV RMS.
QUIET_NOISE = 0.005
BURST_NOISE = 0.2

# In seconds.
_REACH = 0.8  # from the R peak, beyond which a beat's waves are nothing
_BREATH = 4.3  # the period of breathing, which moves the heart rate and the baseline
_DRIFT = 47  # the period of a slower swing in the heart rate

_PREMATURITY = 0.35  # the share of an interval by which an ectopic beat is early

# Axes point left, down and forward.
_AXES = {
    "II": (0.5, 0.866, 0.0),
    "V1": (-0.4, 0.0, 0.9),
    "I": (1.0, 0.0, 0.0),
    "III": (-0.5, 0.866, 0.0),
    "aVR": (-0.75, -0.433, 0.0),
    "aVL": (0.75, -0.433, 0.0),
    "aVF": (0.0, 0.866, 0.0),
    "V2": (0.0, 0.1, 1.3),
    "V3": (0.5, 0.2, 1.1),
    "V4": (1.0, 0.3, 0.7),
    "V5": (1.2, 0.3, 0.2),
    "V6": (1.1, 0.2, -0.2),
}
# A wave is its centre and width in seconds, and its vector in mV.
_NORMAL = np.array(
    [
        (-0.170, 0.022, 0.08, 0.12, 0.07),  # P
        (-0.026, 0.008, -0.12, -0.08, 0.12),  # Q
        (0.000, 0.010, 0.85, 0.95, -0.25),  # R
        (0.026, 0.010, -0.15, -0.22, -0.65),  # S
        (0.250, 0.048, 0.22, 0.22, 0.20),  # T
    ]
)
_ECTOPIC = np.array(
    [
        (0.000, 0.028, -0.60, -1.30, 0.90),  # wide, and without a P wave
        (0.065, 0.022, 0.20, 0.30, -0.20),
        (0.280, 0.065, 0.25, 0.45, -0.30),
    ]
)


class SimulatedBeat(NamedTuple):
    """When a beat peaks, in seconds, and whether it is ectopic."""

    time: float
    ectopic: bool


def beats(seed: int) -> Iterator[SimulatedBeat]:
    """Yield the endless rhythm of `seed`. An ectopic beat comes early, and a full pause follows it."""
    random = np.random.default_rng([seed, 0])
    resting = random.uniform(0.75, 0.9)  # the mean interval, in seconds
    time = -0.3  # of the latest normal beat, or of the one that an ectopic beat has replaced
    next_ectopic = FIRST_ECTOPIC_BEAT
    for number in itertools.count():
        breathing = math.sin(2 * math.pi * time / _BREATH)
        drift = math.sin(2 * math.pi * time / _DRIFT)
        interval = resting * (1 + 0.03 * breathing + 0.06 * drift + random.normal(0, 0.008))
        time += interval
        if number == next_ectopic:
            next_ectopic += int(random.integers(14, 30))
            yield SimulatedBeat(time - _PREMATURITY * interval, ectopic=True)
        else:
            yield SimulatedBeat(time, ectopic=False)


class Simulator(Recording):
    """The first `leads` of the twelve standard leads, II and V1 first, for `seconds` or without end.

    They come in blocks of `block` seconds, as fast as they are read.
    """

    name = "sim"

    def __init__(
        self,
        options: Options,
        seed: int = 0,
        leads: int = 2,
        seconds: float | None = None,
        block: float = 1.0,
    ) -> None:
        has_possible_leads = 1 <= leads <= len(_AXES)
        has_possible_length = seconds is None or 0 < seconds < 1e12
        if seed < 0 or not has_possible_leads or not has_possible_length:
            raise UsageError(f"the simulator needs seed >= 0, 1 to {len(_AXES)} leads, and seconds > 0")
        names = list(_AXES)[:leads]
        self._chosen = lead_indices(names, options.leads)
        self._axes = np.array([_AXES[name] for name in names]).T  # 3 x leads
        self._seed = seed
        rate = float(options.rate or DEFAULT_RATE)
        self._block = max(1, round(block * rate))  # in samples
        self.signal = Signal(rate, tuple(Lead(names[index], GAIN) for index in self._chosen))
        self.length = None
        if seconds is not None:
            self.length = round(seconds * rate)
        self.endless = seconds is None
        self.simulated = True
        self.notes = (f"simulated with seed {seed}",)

    @classmethod
    def from_spec(cls, spec: str, options: Options) -> "Simulator":
        """Return the simulator for `sim` or `sim:?seed=3&leads=12&seconds=60`."""
        query = spec.removeprefix("sim").lstrip(":?")
        kinds = {"seed": int, "leads": int, "seconds": float}
        try:
            settings = {key: kinds[key](value) for key, value in parse_qsl(query, keep_blank_values=True)}
        except (KeyError, ValueError):
            raise UsageError(
                f"cannot understand {spec!r}; write it like sim:?seed=3&leads=12&seconds=60"
            ) from None
        return cls(options, **settings)

    def _pieces(self) -> Iterator[Piece]:
        noise = np.random.default_rng([self._seed, 1])
        rhythm = beats(self._seed)
        near = deque([next(rhythm)])  # the beats whose waves reach into the block
        for start in itertools.count(0, self._block):
            end = start + self._block
            if self.length is not None:
                end = min(end, self.length)
            if end <= start:
                return
            times = np.arange(start, end) / self.signal.rate
            while near[-1].time < times[-1] + _REACH:
                near.append(next(rhythm))
            while near[0].time < times[0] - _REACH:
                near.popleft()

            in_burst = (times - BURST_START - BURST_STAGGER * self._seed) % BURST_PERIOD < BURST_LENGTH
            level = np.where(in_burst, BURST_NOISE, QUIET_NOISE)[:, None]
            # All leads are made, so that a lead is the same whichever others are chosen.
            millivolts = _heart_vector(times, near) @ self._axes
            millivolts += level * noise.standard_normal(millivolts.shape)
            yield np.rint(millivolts[:, self._chosen] * GAIN).astype(np.int32)


def _heart_vector(times: Floats, near: deque[SimulatedBeat]) -> Floats:
    """Return the heart's vector at `times`, as samples x 3 in mV, from the waves of the beats `near` them."""
    shapes = [_ECTOPIC if beat.ectopic else _NORMAL for beat in near]
    waves = np.concatenate(shapes)
    peaks = np.repeat([beat.time for beat in near], [len(shape) for shape in shapes])
    centres = waves[:, 0] + peaks
    widths = waves[:, 1]
    vectors = waves[:, 2:]

    # Samples x waves, in widths. They are capped because exp is slow as it underflows.
    distances = np.minimum(np.abs(times[:, None] - centres) / widths, 10)
    wander = 0.03 * np.sin(2 * np.pi * times / _BREATH)
    return np.exp(-0.5 * distances**2) @ vectors + wander[:, None]
