"""Training material: excerpts of records with other leads, speeds and sizes, and with troubles added."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, sosfilt
from scipy.signal.windows import tukey

from streamcoder.arrays import bridge
from streamcoder.block import Block
from streamcoder.signal import Lead, Signal
from tools.training import arrhythmias
from tools.training.excerpt import Excerpt, Floats, bump
from tools.training.records import Record, Rhythm, fold_of, read_record

SHORTEST, LONGEST = 25, 200  # seconds; many are short, so that the networks learn how a stream begins
TROUBLE_EVERY = 18  # seconds
FIBRILLATION = Rhythm.VF, Rhythm.VT_OR_VF
RACING_RATE = 335  # beats a minute

# How often each is written over a long stretch.
LASTING = {
    arrhythmias.pace: 2,
    arrhythmias.fibrillate_atria: 1.5,
    arrhythmias.race_atria: 2.5,
    arrhythmias.flutter: 3.5,
    arrhythmias.shock: 2,
    arrhythmias.block_beats: 1,
    arrhythmias.pause: 1,
}


def variant(record: Record, random: np.random.Generator) -> Record:
    """A random excerpt, of one lead or two."""
    part = _some_of(record, random)
    samples = part.block.samples[:, random.permutation(part.block.counts.shape[1])[:2]].copy()
    for lead in samples.T:
        bridge(lead)
    rate = record.rate * random.uniform(0.8, 1.25)
    labels = part.beats, part.symbols.copy(), part.rhythm.copy(), part.marked.copy()
    excerpt = Excerpt(_other_leads(samples, random), rate, *labels, fold_of(record.name), random)
    if len(excerpt.beats) > 10 and excerpt.marked.all() and excerpt.chance(0.1):
        _play_fast(excerpt)
    else:
        _change_heart(excerpt)
    _add_troubles(excerpt)
    return _as_recorded(excerpt, record.name)


def _play_fast(excerpt: Excerpt) -> None:
    """As the heart of a child or a small animal, whose complexes are narrower too."""
    if np.isin(excerpt.rhythm, (Rhythm.PLAIN, Rhythm.AF, Rhythm.NOT_VENTRICULAR), invert=True).any():
        return
    heart_rate = excerpt.random.uniform(140, 310) if excerpt.chance(0.7) else excerpt.log_uniform(330, 750)
    excerpt.rate = float(np.median(np.diff(excerpt.beats))) * heart_rate / 60
    excerpt.is_fast = True
    if heart_rate > RACING_RATE:
        excerpt.rhythm[:] = Rhythm.RACING
    elif heart_rate > 300:
        excerpt.rhythm[:] = Rhythm.NEARLY_RACING


def _change_heart(excerpt: Excerpt) -> None:
    """What lasts for all or much of the excerpt."""
    random = excerpt.random
    if excerpt.chance(0.25):
        arrhythmias.hasten_beats(excerpt)
    elif excerpt.chance(0.06):
        arrhythmias.slow_the_sinus(excerpt)
    if excerpt.chance(0.2):
        _blur(excerpt, excerpt.beats[excerpt.symbols == "V"])
    if excerpt.chance(0.1):  # a patient with a conduction defect, who may be in a sinus tachycardia too
        _blur(excerpt, excerpt.beats)
        if (
            len(excerpt.beats) > 10
            and (excerpt.rhythm <= Rhythm.NOT_VENTRICULAR).all()
            and excerpt.chance(0.5)
        ):
            _widen_and_hurry(excerpt)
    if excerpt.chance(0.2):
        _raise_t_waves(excerpt)
    if len(excerpt.beats) > 10 and excerpt.marked.all() and excerpt.chance(0.35):
        start, end = np.sort(np.clip(random.uniform(-0.4, 1.4, 2), 0, 1)) * (len(excerpt.samples) - 1)
        excerpt.pick(LASTING)(excerpt, int(start), int(end))
    if excerpt.chance(0.15):
        _vary_beats(excerpt)
    if len(excerpt.beats) > 10 and excerpt.chance(0.04):
        arrhythmias.add_spikes(excerpt, 0, len(excerpt.samples))
    if excerpt.chance(0.12):
        _shrink_qrs(excerpt, 0, len(excerpt.samples))


def _widen_and_hurry(excerpt: Excerpt) -> None:
    """Play the QRS complexes slower, and what lies between them faster, for 95 to 135 beats a minute."""
    interval = np.median(np.diff(excerpt.beats))
    wanted = 60 * excerpt.rate / excerpt.random.uniform(95, 135)
    qrs = 0.16 * excerpt.rate
    widening = excerpt.random.uniform(1.1, 1.7)
    if interval < 2 * qrs:
        return
    is_qrs = np.zeros(len(excerpt.samples))
    for beat in excerpt.beats:
        is_qrs[max(round(beat - qrs / 2), 0) : round(beat + qrs / 2)] = 1
    is_qrs = gaussian_filter1d(is_qrs, 0.02 * excerpt.rate)
    between = min(max((wanted - widening * qrs) / (interval - qrs), 0.25), 1)
    places = np.cumsum(between + (widening - between) * is_qrs)  # of each sample, afterwards
    _resample(excerpt, np.interp(np.arange(places[-1]), places, np.arange(len(places))))


def _resample(excerpt: Excerpt, places: Floats) -> None:
    """Take new samples at these `places` among the old ones."""
    old = np.arange(len(excerpt.samples))
    excerpt.samples = np.column_stack([np.interp(places, old, lead) for lead in excerpt.samples.T])
    excerpt.beats = np.minimum(np.searchsorted(places, excerpt.beats), len(places) - 1)
    excerpt.rhythm = excerpt.rhythm[places.astype(int)]
    excerpt.marked = excerpt.marked[places.astype(int)]


def _as_recorded(excerpt: Excerpt, name: str) -> Record:
    """Through some device's filter, rate, gain and converter, and perhaps through the coder."""
    random = excerpt.random
    if excerpt.chance(0.3) and not excerpt.is_fast:  # a bedside monitor's or a handheld device's filter
        edges = [excerpt.log_uniform(0.2, 2), random.uniform(20, 45)]
        excerpt.samples = sosfilt(
            butter(1, edges, "band", fs=excerpt.rate, output="sos"), excerpt.samples, axis=0
        )
    if excerpt.rate > 240 and excerpt.chance(0.15) and not excerpt.is_fast:
        step = excerpt.rate / random.uniform(120, 200)
        excerpt.samples = gaussian_filter1d(excerpt.samples, 0.4 * step, axis=0)
        _resample(excerpt, np.arange(0, len(excerpt.samples) - 1, step))
        excerpt.rate /= step
    size = excerpt.log_uniform(0.15, 4) if excerpt.chance(0.25) else 1
    if np.isin(excerpt.rhythm, (*FIBRILLATION, Rhythm.FLUTTER)).any():
        size = max(size, 0.7)  # or it is asystole
    gain = random.choice([200.0, 1000.0])
    lead = Lead("ECG", None if excerpt.chance(0.15) else gain)
    counts = np.rint(excerpt.samples * size * gain).astype(np.int32)
    block = Block(Signal(excerpt.rate, (lead,) * counts.shape[1]), 0, counts)
    record = Record(name, block, excerpt.beats, excerpt.symbols, excerpt.rhythm, excerpt.marked)
    if excerpt.chance(0.3) and size >= 1:
        return record.decoded(random.choice(["plain", "adaptive"]), random.choice(["diagnostic", "monitor"]))
    return record


def _some_of(record: Record, random: np.random.Generator) -> Record:
    """It often holds a ventricular rhythm, if the record has any."""
    length = min(round(record.rate * SHORTEST * (LONGEST / SHORTEST) ** random.random()), len(record.block))
    first = random.integers(len(record.block) - length + 1)
    chance = 0.5 if record.name.startswith(("cudb", "vfdb")) else 0.2
    if (spans := record.spans(Rhythm.VT, Rhythm.FLUTTER, *FIBRILLATION)) and random.random() < chance:
        start, end = spans[random.integers(len(spans))]
        first = (start if random.random() < 0.5 else random.integers(start, end)) - random.integers(length)
    first = int(np.clip(first, 0, len(record.block) - length))
    return record.between(first, first + length)


def _add_troubles(excerpt: Excerpt) -> None:
    """What lasts for some seconds, in the heart or on the leads."""
    of_the_heart = {
        arrhythmias.block_beats: 1,
        arrhythmias.pause: 1,
        arrhythmias.fibrillate: 1,
        arrhythmias.pace: 0.7,
        arrhythmias.fibrillate_atria: 0.5,
        arrhythmias.race_atria: 0.8,
        arrhythmias.escape: 1,
        arrhythmias.add_tachycardia: 2,
        arrhythmias.add_ectopic_beats: 2,
        arrhythmias.fuse_beats: 2,
        _turn_axis: 1,
    }
    random = excerpt.random
    step = round(TROUBLE_EVERY * excerpt.rate)
    length = len(excerpt.samples)
    for start in range(random.integers(step // 4), length - step // 4, step):
        end = min(start + int(random.uniform(0.25, 0.9) * step), length - 1)
        is_ordinary = excerpt.marked[start:end].all() and (excerpt.rhythm[start:end] <= Rhythm.NOT_VF).all()
        if is_ordinary and len(excerpt.beats) > 2 and not excerpt.is_fast and excerpt.chance(0.4):
            excerpt.pick(of_the_heart)(excerpt, start, end)
        for trouble in (_add_noise, _add_noise, _fade, _jolt, _tremble, _shrink_qrs, _saturate):
            if excerpt.chance(0.085):
                room = min(start + step, length) - start
                trouble(excerpt, start, start + int(random.uniform(0.3, 1) * room))


def _saturate(excerpt: Excerpt, start: int, end: int) -> None:
    """One of two leads swings to its amplifier's limit, and stays near it for a while."""
    if excerpt.samples.shape[1] < 2:
        return
    lead = excerpt.samples[start:end, excerpt.random.integers(2)]
    rail = excerpt.random.uniform(1.5, 5)
    swing = 2.5 * rail * excerpt.band_noise(end - start, 0.05, excerpt.log_uniform(0.2, 1.5))
    lead[:] = rail * np.tanh((lead + swing * tukey(end - start, 0.1)) / rail)


@cache
def _electrode_motion() -> Floats:
    """The noise that nstdb added to record 118, at unit RMS."""
    noisy = read_record("nstdb/118e00")
    clean = read_record("mitdb/118")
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
    samples = excerpt.samples
    reach = round(0.25 * excerpt.rate)
    blurred = gaussian_filter1d(samples, excerpt.random.uniform(0.01, 0.03) * excerpt.rate, axis=0)
    share = np.minimum(2 * np.hanning(2 * reach), 1)[:, None]
    for beat in beats[(reach < beats) & (beats < len(samples) - reach)]:
        near = slice(beat - reach, beat + reach)
        samples[near] += share * (blurred[near] - samples[near])


def _vary_beats(excerpt: Excerpt) -> None:
    """Let each QRS complex differ a little, and an early one more, as in aberrant conduction."""
    random = excerpt.random
    reach = round(0.09 * excerpt.rate)
    leads = excerpt.samples.shape[1]
    spread = excerpt.log_uniform(0.08, 0.3)
    window = np.hanning(2 * reach)[:, None]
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
    if (excerpt.rhythm[start:end] > Rhythm.NOT_VF).any() or excerpt.is_fast:
        return
    part = excerpt.samples[start:end]
    lead = random.integers(excerpt.samples.shape[1])
    smooth, baseline = (gaussian_filter1d(part[:, lead], seconds * excerpt.rate) for seconds in (0.012, 0.4))
    sharp = excerpt.log_uniform(0.1, 0.8)
    slow = excerpt.log_uniform(0.02, 0.3)
    part[:, lead] = baseline + sharp * (part[:, lead] - smooth) + slow * (smooth - baseline)
    part[:, lead] += random.normal(0, excerpt.log_uniform(0.002, 0.012), len(part))
    if excerpt.samples.shape[1] == 1:  # with a tremor, it would teach that fibrillation is harmless
        excerpt.rhythm[start:end] = Rhythm.UNKNOWN
    if random.random() < 0.6:
        pitch = random.uniform(4, 9)  # of a tremor
        size = excerpt.log_uniform(0.008, 0.06)
        highest = pitch * random.uniform(1.05, 2)
        part[:, lead] += size * excerpt.band_noise(end - start, pitch, highest)


def _raise_t_waves(excerpt: Excerpt) -> None:
    """Some rise from the QRS complex on, as with an elevated ST segment."""
    random = excerpt.random
    length = round(0.6 * excerpt.rate)
    centre = excerpt.random.uniform(0.2, 0.38)
    wave = bump(length, excerpt.rate, centre * excerpt.rate, random.uniform(0.025, 0.055))
    if random.random() < 0.3:
        rise = wave[: round(centre * excerpt.rate)]
        rise[:] = np.maximum(rise, np.minimum(np.arange(len(rise)) / (0.06 * excerpt.rate), random.random()))
    heights = random.uniform(-3, 3, excerpt.samples.shape[1]) * excerpt.samples.std(axis=0)
    for beat in excerpt.beats[excerpt.beats < len(excerpt.samples) - length]:
        excerpt.samples[beat : beat + length] += np.outer(wave, heights)


def _add_noise(excerpt: Excerpt, start: int, end: int) -> None:
    random = excerpt.random
    leads = excerpt.some_leads()
    kind = random.integers(5)
    loudest = 2.0
    if kind < 4 and len(leads) == excerpt.samples.shape[1]:
        loudest = 1.0
    for lead in leads:
        if kind < 2:
            first = random.integers(len(_electrode_motion()) - (end - start))
            noise = random.choice([-1, 1]) * _electrode_motion()[first : first + end - start]
        elif kind == 4:  # it swings as widely as fibrillation, but at no pace of its own
            noise = 1.5 * excerpt.band_noise(end - start, 0.2, random.uniform(3, 8))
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
    """A tremor, which leaves the beats plain on some lead."""
    if (excerpt.rhythm[start:end] == Rhythm.QUIET).any():  # it would be fine fibrillation
        return
    leads = excerpt.some_leads()
    size = excerpt.log_uniform(0.03, 0.15 if len(leads) == excerpt.samples.shape[1] else 1)
    wave = np.sin(2 * np.pi * excerpt.random.uniform(3, 9) * np.arange(end - start) / excerpt.rate)
    excerpt.samples[start:end, leads] += size * wave[:, None]


def _jolt(excerpt: Excerpt, start: int, end: int) -> None:
    """Steps that die away, and spikes."""
    random = excerpt.random
    leads = excerpt.some_leads()
    for first in random.integers(start, end, 4):
        decay = np.exp(-np.arange(end - first) / (excerpt.rate * random.choice([0.004, 0.3, 3])))
        excerpt.samples[first:end, leads] += np.outer(decay, random.normal(0, 1.5, len(leads)))
