"""Training material: excerpts of records with other leads, speeds and sizes, and with troubles added."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfilt

from streamcoder.block import Block
from streamcoder.signal import Lead, Signal
from tools.training.records import Record, Span, within

Floats = NDArray[np.float64]
GAIN = 200.0
EXCERPT_SECONDS = 200
TROUBLE_EVERY = 25  # seconds


@dataclass
class Excerpt:
    """Samples x leads in mV. Beats in the `removed` spans are no longer there."""

    samples: Floats
    rate: float
    beats: NDArray[np.int64]
    motion: Floats
    random: np.random.Generator
    removed: list[Span]
    fibrillation: list[Span]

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


def variant(record: Record, motion: Floats, random: np.random.Generator) -> Record:
    """A random excerpt. `motion` is recorded electrode noise of unit RMS."""
    length = round(EXCERPT_SECONDS * record.rate)
    first = int(random.integers(len(record.block) - length))
    inside = (first <= record.beats) & (record.beats < first + length)
    beats, symbols = record.beats[inside] - first, record.symbols[inside]
    samples = np.nan_to_num(record.block.between(first, first + length).samples)
    rate = record.rate * random.uniform(0.8, 1.25)
    fibrillation, unclear = (
        [(start - first, end - first) for start, end in spans]
        for spans in (record.fibrillation, record.unclear)
    )
    excerpt = Excerpt(_other_leads(samples, random), rate, beats, motion, random, [], fibrillation)
    if random.random() < 0.35:
        _blur(excerpt, beats[symbols == "V"])
    if random.random() < 0.2:
        _raise_t_waves(excerpt)
    troubles: list[Callable[[Excerpt, int, int], None]] = [_add_noise, _add_noise, _fade, _jolt]
    if len(beats):
        troubles = [_turn_axis, _block_beats, _pause, _fibrillate, _tremble, *troubles]
    step = round(TROUBLE_EVERY * rate)
    for start in range(step, length - step, step):
        for trouble in troubles:
            if random.random() < 0.11:
                trouble(excerpt, start, start + int(random.uniform(0.2, 0.9) * step))
    kept = ~within(beats, excerpt.removed)
    signal = Signal(rate, (Lead("ECG", GAIN),) * excerpt.samples.shape[1])
    block = Block(signal, 0, np.rint(excerpt.samples * GAIN).astype(np.int32))
    return Record(record.name, block, beats[kept], symbols[kept], excerpt.fibrillation, unclear)


def _other_leads(samples: Floats, random: np.random.Generator) -> Floats:
    angles = random.uniform(0, 2 * np.pi, 2) if random.random() < 0.5 else random.permutation([0, np.pi / 2])
    angles = angles[: 1 if random.random() < 0.3 else 2]
    gains = np.exp(random.uniform(-0.7, 0.5, len(angles)))
    return (samples - np.median(samples, axis=0)) @ (np.array([np.cos(angles), np.sin(angles)]) * gains)


def _bump(length: int, rate: float, centre: float, seconds: float) -> Floats:
    return np.exp(-0.5 * np.minimum(np.abs(np.arange(length) - centre) / (seconds * rate), 10) ** 2)


def _blur(excerpt: Excerpt, beats: NDArray[np.int64]) -> None:
    """Make some beats wider and less steep."""
    samples, reach = excerpt.samples, round(0.25 * excerpt.rate)
    blurred = gaussian_filter1d(samples, excerpt.random.uniform(0.01, 0.03) * excerpt.rate, axis=0)
    share = np.minimum(2 * np.hanning(2 * reach), 1)[:, None]
    for beat in beats[(reach < beats) & (beats < len(samples) - reach)]:
        near = slice(beat - reach, beat + reach)
        samples[near] += share * (blurred[near] - samples[near])


def _raise_t_waves(excerpt: Excerpt) -> None:
    random, length = excerpt.random, round(0.6 * excerpt.rate)
    wave = _bump(length, excerpt.rate, random.uniform(0.2, 0.32) * excerpt.rate, random.uniform(0.03, 0.055))
    heights = random.uniform(-3, 3, excerpt.samples.shape[1]) * excerpt.samples.std(axis=0)
    for beat in excerpt.beats[excerpt.beats < len(excerpt.samples) - length]:
        excerpt.samples[beat : beat + length] += np.outer(wave, heights)


def _add_noise(excerpt: Excerpt, start: int, end: int) -> None:
    random, leads = excerpt.random, excerpt.some_leads()
    loudest = 1.0 if len(leads) == excerpt.samples.shape[1] else 2.0
    kind = random.integers(4)
    for lead in leads:
        if kind < 2:
            first = random.integers(len(excerpt.motion) - (end - start))
            noise = random.choice([-1, 1]) * excerpt.motion[first : first + end - start]
        else:
            low = excerpt.log_uniform(0.3, 20)
            noise = 0.7 * excerpt.band_noise(end - start, low, low * 15 if low > 1 else 200)
        excerpt.samples[start:end, lead] += excerpt.log_uniform(0.08, loudest) * noise


def _fade(excerpt: Excerpt, start: int, end: int) -> None:
    leads = excerpt.some_leads()
    gain = excerpt.log_uniform(0.3 if len(leads) == excerpt.samples.shape[1] else 0.02, 3)
    ramp = np.minimum(np.minimum(np.arange(end - start), np.arange(end - start)[::-1]) / excerpt.rate, 1)
    excerpt.samples[start:end, leads] *= (gain**ramp)[:, None]


def _turn_axis(excerpt: Excerpt, start: int, end: int) -> None:
    """Beats of another shape that are no more ventricular than before, as when the patient turns over."""
    start, end = excerpt.span_between_beats(start, end)
    leads = excerpt.samples.shape[1]
    part = excerpt.samples[start : end + 1]
    baseline = np.linspace(part[0], part[-1], len(part))
    part[:] = baseline + (part - baseline) @ (np.eye(leads) + excerpt.random.normal(0, 0.5, (leads, leads)))


def _block_beats(excerpt: Excerpt, start: int, end: int) -> None:
    """Remove every second QRS complex and T wave, or all of them, and leave the P waves."""
    inside = np.flatnonzero((start < excerpt.beats[:-1]) & (excerpt.beats[:-1] < end))
    for i in inside[:: excerpt.random.integers(1, 3)]:
        beat, following = excerpt.beats[i : i + 2]
        _silence(excerpt, beat - round(0.085 * excerpt.rate), beat + round(0.62 * (following - beat)))


def _tremble(excerpt: Excerpt, start: int, end: int) -> None:
    """A tremor or atrial flutter, which leaves the beats plain on some lead."""
    leads = excerpt.some_leads()
    size = excerpt.log_uniform(0.03, 0.15 if len(leads) == excerpt.samples.shape[1] else 1)
    wave = np.sin(2 * np.pi * excerpt.random.uniform(3, 9) * np.arange(end - start) / excerpt.rate)
    excerpt.samples[start:end, leads] += size * wave[:, None]


def _jolt(excerpt: Excerpt, start: int, end: int) -> None:
    """Steps that die away, and spikes."""
    random, leads = excerpt.random, excerpt.some_leads()
    for first in random.integers(start, end, 4):
        decay = np.exp(-np.arange(end - first) / (excerpt.rate * random.choice([0.004, 0.3, 3])))
        excerpt.samples[first:end, leads] += np.outer(decay, random.normal(0, 1.5, len(leads)))


def _silence(excerpt: Excerpt, start: int, end: int) -> None:
    samples = excerpt.samples
    samples[start:end] = np.linspace(samples[start], samples[end], end - start)
    samples[start:end] += excerpt.random.normal(0, excerpt.log_uniform(0.002, 0.03), samples[start:end].shape)
    excerpt.removed.append((start, end))


def _pause(excerpt: Excerpt, start: int, end: int) -> None:
    """No beats, but often P waves, and often noise on one lead of two."""
    random, (start, end) = excerpt.random, excerpt.span_between_beats(start, end)
    if end - start < excerpt.rate:
        return
    _silence(excerpt, start, end)
    leads = excerpt.samples.shape[1]
    heights = np.clip(random.normal(0, 0.5, leads) * excerpt.samples.std(axis=0), -0.25, 0.25)
    width = random.uniform(0.012, 0.03)
    for centre in np.arange(0.3 * excerpt.rate, end - start, random.uniform(0.6, 1) * excerpt.rate):
        excerpt.samples[start:end] += np.outer(_bump(end - start, excerpt.rate, centre, width), heights)
    if leads > 1 and random.random() < 0.4:
        noise = excerpt.log_uniform(0.1, 1) * excerpt.band_noise(
            end - start, excerpt.log_uniform(0.5, 5), 100
        )
        excerpt.samples[start:end, random.integers(leads)] += noise


def _fibrillate(excerpt: Excerpt, start: int, end: int) -> None:
    """A wave of 3 to 8 Hz that wanders in pitch and size."""
    random, (start, end) = excerpt.random, excerpt.span_between_beats(start, end)
    if end - start < 4 * excerpt.rate:
        return
    _silence(excerpt, start, end)
    excerpt.fibrillation.append((start, end))
    disorder, size = random.uniform(0, 0.25), excerpt.log_uniform(0.12, 1.2)
    pitch = random.uniform(3, 8) * (1 + disorder * excerpt.band_noise(end - start, 0.2, 3))
    phase = 2 * np.pi * np.cumsum(pitch) / excerpt.rate
    for lead in excerpt.samples.T:
        wave = np.sin(phase + random.uniform(0, 6)) + random.uniform(0, 0.3) * np.sin(2 * phase)
        lead[start:end] += size * wave * np.exp(2 * disorder * excerpt.band_noise(end - start, 0.1, 1.5))
