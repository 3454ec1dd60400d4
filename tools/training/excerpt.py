"""An excerpt of a record while it is being changed, and what the changes share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.signal import butter, sosfilt

from tools.training.records import Rhythm, Samples, Span

Floats = NDArray[np.float64]
Choice = TypeVar("Choice")


@dataclass
class Excerpt:
    """Samples x leads in mV, with the labels of a Record. Anything borrowed comes from the same `fold`."""

    samples: Floats
    rate: float
    beats: Samples
    symbols: NDArray[np.str_]
    rhythm: NDArray[np.int8]
    marked: NDArray[np.bool_]
    fold: int
    random: np.random.Generator
    is_fast: bool = False  # it is played much faster than it was recorded

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def pick(self, weights: Mapping[Choice, float]) -> Choice:
        shares = np.array(list(weights.values())) / sum(weights.values())
        return list(weights)[self.random.choice(len(shares), p=shares)]

    def log_uniform(self, low: float, high: float) -> float:
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def some_leads(self) -> list[int]:
        leads = self.samples.shape[1]
        return list(range(leads)) if self.random.random() < 0.45 else [int(self.random.integers(leads))]

    def band_noise(self, length: int, low: float, high: float) -> Floats:
        band = butter(2, [low, min(high, 0.45 * self.rate)], "band", fs=self.rate, output="sos")
        noise = sosfilt(band, self.random.standard_normal(length))
        return noise / noise.std()

    def span_between_beats(self, start: int, end: int) -> Span:
        """A span that begins after a T wave and ends before a P wave."""
        edges = self.beats[:-1] + (0.62 * np.diff(self.beats)).astype(int)
        if len(edges := edges[(start <= edges) & (edges < end)]) < 2:
            return start, start
        return int(edges[0]), int(edges[-1])

    def silence(self, start: int, end: int, rhythm: Rhythm | None = None) -> None:
        """Replace a span by a straight line and faint noise, and remove its beats."""
        part = self.samples[start:end]
        part[:] = np.linspace(part[0], self.samples[min(end, len(self.samples) - 1)], len(part))
        part += self.random.normal(0, self.log_uniform(0.002, 0.03), part.shape)
        kept = (self.beats < start) | (self.beats >= end)
        self.beats = self.beats[kept]
        self.symbols = self.symbols[kept]
        self.marked[start:end] = True
        if rhythm is not None:
            self.rhythm[start:end] = rhythm

    def add_beat(self, sample: int, symbol: str) -> None:
        at = np.searchsorted(self.beats, sample)
        self.beats = np.insert(self.beats, at, sample)
        self.symbols = np.insert(self.symbols, at, symbol)

    def add(self, wave: Floats, start: int) -> None:
        """Add as much of samples x leads from `start` as fits."""
        if start >= 0:
            self.samples[start : start + len(wave)] += wave[: max(len(self.samples) - start, 0)]


def bump(length: int, rate: float, centre: float, seconds: float) -> Floats:
    return np.exp(-0.5 * np.minimum(np.abs(np.arange(length) - centre) / (seconds * rate), 10) ** 2)
