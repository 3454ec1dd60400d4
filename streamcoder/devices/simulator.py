"""A seeded ECG simulator: Gaussian waves of a heart vector, seen along each lead's axis.

P, Q, R, S and T as Gaussians is the model of McSharry and others (2003, doi:10.1109/TBME.2003.808805).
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
FIRST_ECTOPIC_BEAT = 13
BURST_START, BURST_LENGTH, BURST_PERIOD = 15.0, 3.0, 60.0  # seconds
BURST_STAGGER = 37.1  # seconds from one seed's bursts to the next's, so that a ward is not noisy all at once
QUIET_NOISE, BURST_NOISE = 0.005, 0.2  # mV RMS
_REACH = 0.8  # seconds from the R peak beyond which a beat's waves are nothing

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
    """The endless rhythm of `seed`. An ectopic beat comes early, and a full pause follows it."""
    random = np.random.default_rng([seed, 0])
    resting, time, next_ectopic = random.uniform(0.75, 0.9), -0.3, FIRST_ECTOPIC_BEAT
    for number in itertools.count():
        breathing, drift = math.sin(2 * math.pi * time / 4.3), math.sin(2 * math.pi * time / 47)
        interval = resting * (1 + 0.03 * breathing + 0.06 * drift + random.normal(0, 0.008))
        time += interval
        if number == next_ectopic:
            next_ectopic += int(random.integers(14, 30))
            yield SimulatedBeat(time - 0.35 * interval, True)
        else:
            yield SimulatedBeat(time, False)


class Simulator(Recording):
    """The first `leads` of the twelve standard leads, II and V1 first, for `seconds` or without end."""

    name = "sim"

    def __init__(
        self,
        options: Options,
        seed: int = 0,
        leads: int = 2,
        seconds: float | None = None,
        block: float = 1.0,
    ) -> None:
        if seed < 0 or not 1 <= leads <= len(_AXES) or not (seconds is None or 0 < seconds < 1e12):
            raise UsageError(f"the simulator needs seed >= 0, 1 to {len(_AXES)} leads, and seconds > 0")
        names = list(_AXES)[:leads]
        self._chosen = lead_indices(names, options.leads)
        self._axes = np.array([_AXES[name] for name in names]).T
        self._seed = seed
        rate = float(options.rate or DEFAULT_RATE)
        self._block = max(1, round(block * rate))
        self.signal = Signal(rate, tuple(Lead(names[index], GAIN) for index in self._chosen))
        self.length = None if seconds is None else round(seconds * rate)
        self.endless = seconds is None
        self.simulated = True
        self.notes = (f"simulated with seed {seed}",)

    @classmethod
    def from_spec(cls, spec: str, options: Options) -> "Simulator":
        """The simulator for `sim` or `sim:?seed=3&leads=12&seconds=60`."""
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
        near = deque([next(rhythm)])
        for start in itertools.count(0, self._block):
            end = start + self._block if self.length is None else min(start + self._block, self.length)
            if end <= start:
                return
            times = np.arange(start, end) / self.signal.rate
            while near[-1].time < times[-1] + _REACH:
                near.append(next(rhythm))
            while near[0].time < times[0] - _REACH:
                near.popleft()
            in_burst = (times - BURST_START - BURST_STAGGER * self._seed) % BURST_PERIOD < BURST_LENGTH
            level = np.where(in_burst, BURST_NOISE, QUIET_NOISE)[:, None]
            millivolts = _heart_vector(times, near) @ self._axes
            millivolts += level * noise.standard_normal(millivolts.shape)
            yield np.rint(millivolts[:, self._chosen] * GAIN).astype(np.int32)


def _heart_vector(times: Floats, near: deque[SimulatedBeat]) -> Floats:
    shapes = [_ECTOPIC if beat.ectopic else _NORMAL for beat in near]
    waves = np.concatenate(shapes)
    centres = waves[:, 0] + np.repeat([beat.time for beat in near], [len(shape) for shape in shapes])
    distances = np.minimum(np.abs(times[:, None] - centres) / waves[:, 1], 10)  # exp is slow as it underflows
    wander = 0.03 * np.sin(2 * np.pi * times / 4.3)
    return np.exp(-0.5 * distances**2) @ waves[:, 2:] + wander[:, None]
