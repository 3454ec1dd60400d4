"""Training material: excerpts of records with other leads, speeds and sizes, and with troubles added."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfilt

from streamcoder.arrays import bridge
from streamcoder.block import Block
from streamcoder.signal import Lead, Signal
from tools.training import arrhythmias
from tools.training.excerpt import Excerpt, Floats, bump
from tools.training.records import Record, Rhythm, fold_of, read_record

SHORTEST, LONGEST = 25, 200  # seconds; many are short, so that the networks learn how a stream begins
TROUBLE_EVERY = 18  # seconds
FIBRILLATION = Rhythm.VF, Rhythm.VT_OR_VF


def variant(record: Record, random: np.random.Generator) -> Record:
    """A random excerpt, of one lead or two."""
    part, rate = _some_of(record, random), record.rate * random.uniform(0.8, 1.25)
    samples = part.block.samples[:, random.permutation(part.block.counts.shape[1])[:2]].copy()
    for lead in samples.T:
        bridge(lead)
    labels = part.beats, part.symbols.copy(), part.rhythm.copy(), part.marked.copy()
    excerpt = Excerpt(_other_leads(samples, random), rate, *labels, fold_of(record.name), random)
    if record.name.startswith("mitdb") and random.random() < 0.25:
        arrhythmias.hasten_beats(excerpt)
    if random.random() < 0.3:
        _blur(excerpt, excerpt.beats[excerpt.symbols == "V"])
    if random.random() < 0.08:
        _blur(excerpt, excerpt.beats)
    if random.random() < 0.2:
        _raise_t_waves(excerpt)
    if len(excerpt.beats) > 10 and excerpt.marked.all() and random.random() < 0.3:  # one that lasts
        lasting = [arrhythmias.pace, arrhythmias.conduct] * 3 + [arrhythmias.block_beats, arrhythmias.pause]
        start, end = np.sort(np.clip(random.uniform(-0.4, 1.4, 2), 0, 1)) * (len(excerpt.samples) - 1)
        lasting[random.integers(len(lasting))](excerpt, int(start), int(end))
    if random.random() < 0.15:
        _vary_beats(excerpt)
    if len(excerpt.beats) > 10 and random.random() < 0.04:
        arrhythmias.add_spikes(excerpt, 0, len(excerpt.samples))
    if random.random() < 0.12:
        _shrink_qrs(excerpt, 0, len(excerpt.samples))
    _add_troubles(excerpt)
    if random.random() < 0.3:  # a bedside monitor's or a handheld device's filter
        band = butter(1, [excerpt.log_uniform(0.2, 2), random.uniform(20, 45)], "band", fs=rate, output="sos")
        excerpt.samples = sosfilt(band, excerpt.samples, axis=0)
    size, gain = excerpt.log_uniform(0.15, 4) if random.random() < 0.25 else 1, random.choice([200.0, 1000.0])
    if np.isin(excerpt.rhythm, FIBRILLATION).any():
        size = max(size, 0.7)  # or it is asystole
    lead = Lead("ECG", None if random.random() < 0.15 else gain)
    counts = np.rint(excerpt.samples * size * gain).astype(np.int32)
    block = Block(Signal(rate, (lead,) * counts.shape[1]), 0, counts)
    changed = Record(record.name, block, excerpt.beats, excerpt.symbols, excerpt.rhythm, excerpt.marked)
    if random.random() < 0.3 and size >= 1:
        return changed.decoded(random.choice(["plain", "adaptive"]))
    return changed


def _some_of(record: Record, random: np.random.Generator) -> Record:
    """It often holds a ventricular rhythm, if the record has any."""
    length = min(round(record.rate * SHORTEST * (LONGEST / SHORTEST) ** random.random()), len(record.block))
    first = random.integers(len(record.block) - length + 1)
    chance = 0.2 if record.name.startswith("mitdb") else 0.5
    if (spans := record.spans(Rhythm.VT, *FIBRILLATION)) and random.random() < chance:
        start, end = spans[random.integers(len(spans))]
        first = (start if random.random() < 0.5 else random.integers(start, end)) - random.integers(length)
    first = int(np.clip(first, 0, len(record.block) - length))
    return record.between(first, first + length)


def _add_troubles(excerpt: Excerpt) -> None:
    random, step, length = excerpt.random, round(TROUBLE_EVERY * excerpt.rate), len(excerpt.samples)
    rare = [arrhythmias.block_beats, arrhythmias.pause, arrhythmias.fibrillate, arrhythmias.pace, _turn_axis]
    rare += [arrhythmias.conduct, arrhythmias.escape]
    of_the_heart = rare + [arrhythmias.add_tachycardia, arrhythmias.add_ectopic_beats] * 2
    of_the_heart += [arrhythmias.fuse_beats] * 3
    for start in range(random.integers(step // 4), length - step // 4, step):
        end = min(start + int(random.uniform(0.25, 0.9) * step), length - 1)
        ventricular = np.isin(excerpt.rhythm[start:end], [Rhythm.VT, Rhythm.VF]).any()
        if excerpt.marked[start:end].all() and not ventricular and random.random() < 0.5:
            of_the_heart[random.integers(len(of_the_heart))](excerpt, start, end)
        for trouble in (_add_noise, _add_noise, _fade, _jolt, _tremble, _shrink_qrs):
            if random.random() < 0.1:
                room = min(start + step, length) - start
                trouble(excerpt, start, start + int(random.uniform(0.3, 1) * room))


@cache
def _electrode_motion() -> Floats:
    """The noise that nstdb added to record 118, at unit RMS."""
    noisy, clean = read_record("nstdb/118e00"), read_record("mitdb/118")
    seconds = np.arange(len(clean.block)) / clean.rate
    added = (noisy.block.samples - clean.block.samples)[(seconds > 300) & ((seconds - 300) % 240 < 120)]
    return ((added - added.mean(axis=0)) / added.std(axis=0)).T.ravel()


def _other_leads(samples: Floats, random: np.random.Generator) -> Floats:
    if samples.shape[1] == 1:
        return (samples - np.median(samples)) * random.choice([-1, 1])
    angles = random.uniform(0, 2 * np.pi, 2) if random.random() < 0.5 else random.permutation([0, np.pi / 2])
    angles = angles[: 1 if random.random() < 0.4 else 2]
    gains = np.exp(random.uniform(-0.7, 0.5, len(angles)))
    return (samples - np.median(samples, axis=0)) @ (np.array([np.cos(angles), np.sin(angles)]) * gains)


def _blur(excerpt: Excerpt, beats: NDArray[np.int64]) -> None:
    """Make some beats wider and less steep."""
    samples, reach = excerpt.samples, round(0.25 * excerpt.rate)
    blurred = gaussian_filter1d(samples, excerpt.random.uniform(0.01, 0.03) * excerpt.rate, axis=0)
    share = np.minimum(2 * np.hanning(2 * reach), 1)[:, None]
    for beat in beats[(reach < beats) & (beats < len(samples) - reach)]:
        near = slice(beat - reach, beat + reach)
        samples[near] += share * (blurred[near] - samples[near])


def _vary_beats(excerpt: Excerpt) -> None:
    """Let each QRS complex differ a little, and an early one more, as in aberrant conduction."""
    random, reach, leads = excerpt.random, round(0.09 * excerpt.rate), excerpt.samples.shape[1]
    spread, window = excerpt.log_uniform(0.08, 0.3), np.hanning(2 * reach)[:, None]
    for beat, symbol in zip(excerpt.beats, excerpt.symbols, strict=True):
        if reach < beat < len(excerpt.samples) - 2 * reach:
            part = excerpt.samples[beat - reach : beat + reach]
            late = round(random.uniform(0.01, 0.05) * excerpt.rate)
            qrs = (part - part[0]) * window
            mix = random.normal(0, spread * (1 + (symbol == "A")), (2, leads, leads))
            part += qrs @ mix[0]
            excerpt.add(qrs @ mix[1], beat - reach + late)


def _shrink_qrs(excerpt: Excerpt, start: int, end: int) -> None:
    """A lead that lies across the heart's axis, with little but the sharp part of each QRS complex."""
    random = excerpt.random
    if (excerpt.rhythm[start:end] > Rhythm.NOT_VF).any():
        return
    part, lead = excerpt.samples[start:end], random.integers(excerpt.samples.shape[1])
    smooth, baseline = (gaussian_filter1d(part[:, lead], seconds * excerpt.rate) for seconds in (0.012, 0.4))
    sharp, slow = excerpt.log_uniform(0.1, 0.8), excerpt.log_uniform(0.02, 0.3)
    part[:, lead] = baseline + sharp * (part[:, lead] - smooth) + slow * (smooth - baseline)
    part[:, lead] += random.normal(0, excerpt.log_uniform(0.002, 0.012), len(part))
    if excerpt.samples.shape[1] == 1:  # with a tremor, it would teach that fibrillation is harmless
        excerpt.rhythm[start:end] = Rhythm.UNKNOWN
    if random.random() < 0.6:
        pitch = random.uniform(4, 9)  # of a tremor
        size, highest = excerpt.log_uniform(0.008, 0.06), pitch * random.uniform(1.05, 2)
        part[:, lead] += size * excerpt.band_noise(end - start, pitch, highest)


def _raise_t_waves(excerpt: Excerpt) -> None:
    """Some rise from the QRS complex on, as with an elevated ST segment."""
    random, length, centre = excerpt.random, round(0.6 * excerpt.rate), excerpt.random.uniform(0.2, 0.38)
    wave = bump(length, excerpt.rate, centre * excerpt.rate, random.uniform(0.025, 0.055))
    if random.random() < 0.3:
        rise = wave[: round(centre * excerpt.rate)]
        rise[:] = np.maximum(rise, np.minimum(np.arange(len(rise)) / (0.06 * excerpt.rate), random.random()))
    heights = random.uniform(-3, 3, excerpt.samples.shape[1]) * excerpt.samples.std(axis=0)
    for beat in excerpt.beats[excerpt.beats < len(excerpt.samples) - length]:
        excerpt.samples[beat : beat + length] += np.outer(wave, heights)


def _add_noise(excerpt: Excerpt, start: int, end: int) -> None:
    random, leads = excerpt.random, excerpt.some_leads()
    loudest = 1.0 if len(leads) == excerpt.samples.shape[1] else 2.0
    kind = random.integers(4)
    for lead in leads:
        if kind < 2:
            first = random.integers(len(_electrode_motion()) - (end - start))
            noise = random.choice([-1, 1]) * _electrode_motion()[first : first + end - start]
        else:
            low = excerpt.log_uniform(0.3, 20)
            noise = 0.7 * excerpt.band_noise(end - start, low, low * 15 if low > 1 else 200)
        excerpt.samples[start:end, lead] += excerpt.log_uniform(0.08, loudest) * noise


def _fade(excerpt: Excerpt, start: int, end: int) -> None:
    leads = excerpt.some_leads()
    faintest = 0.5 if np.isin(excerpt.rhythm[start:end], FIBRILLATION).any() else 0.1
    gain = excerpt.log_uniform(faintest if len(leads) == excerpt.samples.shape[1] else 0.02, 3)
    ramp = np.minimum(np.minimum(np.arange(end - start), np.arange(end - start)[::-1]) / excerpt.rate, 1)
    excerpt.samples[start:end, leads] *= (gain**ramp)[:, None]


def _turn_axis(excerpt: Excerpt, start: int, end: int) -> None:
    """Beats of another shape that are no more ventricular than before, as when the patient turns over."""
    start, end = excerpt.span_between_beats(start, end)
    leads = excerpt.samples.shape[1]
    part = excerpt.samples[start : end + 1]
    baseline = np.linspace(part[0], part[-1], len(part))
    part[:] = baseline + (part - baseline) @ (np.eye(leads) + excerpt.random.normal(0, 0.5, (leads, leads)))


def _tremble(excerpt: Excerpt, start: int, end: int) -> None:
    """A tremor or atrial flutter, which leaves the beats plain on some lead."""
    if (excerpt.rhythm[start:end] == Rhythm.QUIET).any():  # it would be fine fibrillation
        return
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
