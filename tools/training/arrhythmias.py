"""Arrhythmias that are written into an excerpt, so that every patient lends them a shape and a background."""

from functools import cache

import numpy as np
from scipy.signal.windows import tukey

from tools.training.excerpt import Excerpt, Floats, bump
from tools.training.records import Rhythm, fold_of, names_in, read_record

BEFORE, AFTER = 0.16, 0.5  # seconds of a borrowed beat
MITDB_RATE = 360


@cache
def _ventricular_beats(fold: int) -> list[list[Floats]]:
    """By record of mitdb, its V beats that stand clear of their neighbours."""
    banks, before, after = [], round(BEFORE * MITDB_RATE), round(AFTER * MITDB_RATE)
    for record in (read_record(name) for name in names_in("mitdb") if fold_of(name) == fold):
        apart = np.diff(record.beats) / MITDB_RATE
        clear = record.beats[1:-1][(record.symbols[1:-1] == "V") & (apart[:-1] > 0.42) & (apart[1:] > 0.7)]
        if len(clear) >= 3:
            banks.append([record.block.samples[at - before : at + after] for at in clear])
    return banks


def _borrowed_beat(excerpt: Excerpt, quickness: float = 1.0) -> tuple[Floats, int]:
    """A ventricular beat on the excerpt's leads and at its size, and the sample of its centre."""
    random, banks = excerpt.random, _ventricular_beats(excerpt.fold)
    bank = banks[random.integers(len(banks))]
    beat = bank[random.integers(len(bank))]
    speed = quickness * random.uniform(0.85, 1.2) * MITDB_RATE / excerpt.rate
    times = np.arange(0, len(beat) - 1, speed)
    beat = np.column_stack([np.interp(times, np.arange(len(beat)), lead) for lead in beat.T])
    beat -= np.linspace(beat[:5].mean(axis=0), beat[-5:].mean(axis=0), len(beat))
    beat *= tukey(len(beat), 0.2)[:, None]
    beat = beat @ random.normal(size=(2, excerpt.samples.shape[1]))
    swings = np.diff(np.percentile(excerpt.samples, [0.5, 99.5], axis=0), axis=0)
    sizes = swings * excerpt.log_uniform(0.5, 2.2) * np.exp(random.normal(0, 0.3, swings.shape))
    return beat * sizes / np.ptp(beat, axis=0), round(BEFORE * MITDB_RATE / speed)


def hasten_beats(excerpt: Excerpt) -> None:
    """Make some normal beats supraventricular ones, alone or in runs, by cutting out time before them."""
    random, beats, kept, run = excerpt.random, excerpt.beats, np.ones(len(excerpt.samples), bool), 0
    chance, longest = excerpt.log_uniform(0.03, 0.4), random.choice([1, 1, 3, 30])
    share = random.uniform(0.55, 0.8)
    p_wave = bump(round(0.2 * excerpt.rate), excerpt.rate, random.uniform(0.07, 0.13) * excerpt.rate, 0.022)
    p_wave = np.outer(p_wave, random.normal(0, 0.06, excerpt.samples.shape[1]))
    for i in range(8, len(beats) - 1):
        run = run - 1 if run else random.integers(1, longest + 1) * (random.random() < chance / longest**0.5)
        interval = beats[i] - beats[i - 1]
        normal = excerpt.symbols[i] in "NLR" and excerpt.symbols[i - 1] in "NLRA"
        wanted = max(round(interval * share * random.uniform(0.95, 1.05)), round(0.33 * excerpt.rate))
        early = wanted < min(0.85 * interval, (0.58 if longest > 3 else 2) * excerpt.rate)
        if not (run and normal and early and excerpt.rhythm[beats[i]] == Rhythm.PLAIN):
            continue
        # The two sides overlap, as a P wave rides on a T wave.
        first, cut = beats[i - 1] + round(0.1 * excerpt.rate), interval - wanted
        length = wanted - round(0.17 * excerpt.rate)
        earlier, later = (excerpt.samples[at : at + length].copy() for at in (first, first + cut))
        fade = np.clip(np.linspace(-2, 1.3, length), 0, 1)[:, None]
        excerpt.samples[first + cut : first + cut + length] = earlier + fade * (later - earlier)
        excerpt.add(p_wave, beats[i] - round(0.26 * excerpt.rate))
        kept[first : first + cut], excerpt.symbols[i] = False, "A"
    excerpt.beats = np.cumsum(kept)[beats] - 1
    excerpt.samples = excerpt.samples[kept]
    excerpt.rhythm, excerpt.marked = excerpt.rhythm[kept], excerpt.marked[kept]


def add_ectopic_beats(excerpt: Excerpt, start: int, end: int) -> None:
    """Premature ventricular beats in place of some normal ones."""
    random, beats, (beat, centre) = excerpt.random, excerpt.beats.copy(), _borrowed_beat(excerpt)
    coupling, every = random.uniform(0.5, 0.85), random.choice([2, 3, 5, 11])
    for i in np.flatnonzero((start < beats[:-1]) & (beats[:-1] < end))[1::every]:
        before, after = beats[i] - beats[i - 1], beats[i + 1] - beats[i]
        if min(before, after) > 0.5 * excerpt.rate:
            excerpt.silence(
                beats[i] - min(round(0.3 * before), round(0.25 * excerpt.rate)),
                beats[i] + round(0.62 * after),
            )
            at = beats[i - 1] + max(round(coupling * before), round(0.36 * excerpt.rate))
            excerpt.add(beat * random.uniform(0.9, 1.1), at - centre)
            excerpt.add_beat(at, "V")


def fuse_beats(excerpt: Excerpt, start: int, end: int) -> None:
    """Ventricular beats that come after the P wave, and so share the ventricles with the normal ones."""
    random, beats, (beat, centre) = excerpt.random, excerpt.beats, _borrowed_beat(excerpt)
    before, after = round(0.07 * excerpt.rate), round(0.4 * excerpt.rate)
    for i in np.flatnonzero((start + before < beats) & (beats < end - after))[:: random.integers(2, 6)]:
        if excerpt.symbols[i] in "NLR" and excerpt.rhythm[beats[i]] == Rhythm.PLAIN:
            part, share = excerpt.samples[beats[i] - before : beats[i] + after], random.uniform(0.3, 0.8)
            part -= share * (part - np.linspace(part[0], part[-1], len(part)))
            excerpt.add(share * beat, beats[i] - centre - round(random.uniform(0, 0.02) * excerpt.rate))
            excerpt.symbols[i] = "F"


def add_spikes(excerpt: Excerpt, start: int, end: int) -> None:
    """A pacemaker's spikes that capture no ventricle: they pace the atria, or nothing."""
    random, rate = excerpt.random, excerpt.rate
    length, width = round(0.08 * rate), max(excerpt.log_uniform(0.001, 0.008), 0.4 / rate)
    phase = 2 * np.pi * random.uniform(0, 60) * (np.arange(length) - length / 2) / rate
    wave = bump(length, rate, length / 2, width) * np.cos(phase + random.uniform(-1, 1))
    spike = np.outer(wave, random.normal(0, 1.5, excerpt.samples.shape[1]))
    inside = excerpt.beats[(start < excerpt.beats) & (excerpt.beats < end)]
    times = inside - random.uniform(0.2, 0.32) * rate
    if len(inside) < 3 or random.random() < 0.3:
        times = np.arange(start, end, random.uniform(0.7, 1.2) * rate)
    for at in times.astype(int):
        excerpt.add(spike * random.uniform(0.7, 1.2), at - length // 2)


def add_tachycardia(excerpt: Excerpt, start: int, end: int) -> None:
    """A run of ventricular beats, brief or long, of one shape or of two."""
    random, interval = excerpt.random, excerpt.log_uniform(0.24, 0.58)
    if random.random() < 0.6:
        end = min(end, start + round((random.uniform(3, 9) * interval + 1.5) * excerpt.rate))
    start, end = excerpt.span_between_beats(start, end)
    if end - start < 1.2 * excerpt.rate:
        return
    excerpt.silence(start, end, Rhythm.VT)
    quickness, jitter = max(0.45 / interval, 1) ** 0.6, excerpt.log_uniform(0.002, 0.1)
    shapes = [_borrowed_beat(excerpt, quickness) for _ in range(1 + (random.random() < 0.25))]
    at = start + round(random.uniform(0, 0.2) * excerpt.rate)
    while at < end - 0.35 * excerpt.rate:
        beat, centre = shapes[random.integers(len(shapes))]
        excerpt.add(beat * (1 + 2 * jitter * random.normal()), at - centre)
        excerpt.add_beat(at, "V")
        at += round(interval * excerpt.rate * (1 + jitter * np.clip(random.normal(), -2, 2)))


def conduct(excerpt: Excerpt, start: int, end: int) -> None:
    """The excerpt's own beats without P waves: unevenly, as in atrial fibrillation, or fast and evenly."""
    random, rate, (start, end) = excerpt.random, excerpt.rate, excerpt.span_between_beats(start, end)
    before, after, leads = round(0.09 * rate), round(0.42 * rate), excerpt.samples.shape[1]
    clear = np.isin(excerpt.symbols[1:-1], list("NLR")) & (np.diff(excerpt.beats)[1:] > 1.2 * after)
    if end - start < 3 * rate or not clear.any():
        return
    own = [excerpt.samples[at - before : at + after] for at in excerpt.beats[1:-1][clear]]
    own = [beat - np.linspace(beat[0], beat[-1], len(beat)) for beat in own]
    excerpt.silence(start, end, Rhythm.NOT_VENTRICULAR)
    interval, spread = excerpt.log_uniform(0.36, 0.55), 0.01
    if random.random() < 0.7:
        interval, spread, pitch = excerpt.log_uniform(0.42, 0.9), 0.25, random.uniform(3.5, 7)
        waves = np.transpose([excerpt.band_noise(end - start, pitch, 1.5 * pitch) for _ in range(leads)])
        excerpt.samples[start:end] += excerpt.log_uniform(0.05, 0.6) * np.std(own[0], axis=0) * waves
    aberration, late, at = random.normal(0, 0.35, (2, leads, leads)), round(0.03 * rate), start + 2 * before
    step = interval
    while at < end - after:
        beat, share = own[random.integers(len(own))], np.clip(random.normal((0.6 - step) * 3, 0.4), 0, 1)
        excerpt.add(beat + share * beat @ aberration[0], at - before)
        excerpt.add(share * beat @ aberration[1], at - before + late)
        excerpt.add_beat(at, "s")
        step = max(interval * np.exp(spread * random.normal()), 0.3)
        at += round(step * rate)


def escape(excerpt: Excerpt, start: int, end: int) -> None:
    """An idioventricular rhythm: slow, not quite even, and without P waves or spikes."""
    random, (start, end) = excerpt.random, excerpt.span_between_beats(start, end)
    if end - start < 3 * excerpt.rate:
        return
    excerpt.silence(start, end, Rhythm.NOT_VENTRICULAR)
    (beat, centre), interval = _borrowed_beat(excerpt), random.uniform(0.7, 1.9)
    at = start + round(0.6 * excerpt.rate)
    while at < end - 0.45 * excerpt.rate:
        excerpt.add(beat * random.uniform(0.9, 1.1), at - centre)
        excerpt.add_beat(at, "E")
        at += round(interval * excerpt.rate * random.uniform(0.93, 1.07))


def pace(excerpt: Excerpt, start: int, end: int) -> None:
    """Wide beats on the dot, each after a spike."""
    random, (start, end) = excerpt.random, excerpt.span_between_beats(start, end)
    if end - start < 3 * excerpt.rate:
        return
    excerpt.silence(start, end, Rhythm.PLAIN)
    (beat, centre), interval = _borrowed_beat(excerpt, random.uniform(0.6, 0.95)), random.uniform(0.6, 1.05)
    width = max(excerpt.log_uniform(0.001, 0.009), 0.4 / excerpt.rate)
    spike = bump(len(beat), excerpt.rate, centre - random.uniform(0.5, 1) * centre * 0.75, width)
    heights = np.ptp(beat, axis=0) * excerpt.log_uniform(0.08, 1) * random.normal(0, 1, beat.shape[1])
    first, last = start + 0.4 * excerpt.rate, end - 0.45 * excerpt.rate
    for at in np.arange(first, last, interval * excerpt.rate).astype(int):
        excerpt.add(beat + np.outer(spike, heights * random.uniform(0.7, 1.2)), at - centre)
        excerpt.add_beat(at, "/")


def block_beats(excerpt: Excerpt, start: int, end: int) -> None:
    """Remove every second QRS complex and T wave, or all of them, and leave the P waves."""
    inside = np.flatnonzero((start < excerpt.beats[:-1]) & (excerpt.beats[:-1] < end))
    for beat, following in [excerpt.beats[i : i + 2] for i in inside[:: excerpt.random.integers(1, 3)]]:
        if min(following - beat, beat) > 0.3 * excerpt.rate:
            excerpt.silence(beat - round(0.085 * excerpt.rate), beat + round(0.62 * (following - beat)))


def pause(excerpt: Excerpt, start: int, end: int) -> None:
    """No beats, but often P waves, and often noise on one lead of two."""
    random, (start, end) = excerpt.random, excerpt.span_between_beats(start, end)
    if end - start < excerpt.rate:
        return
    excerpt.silence(start, end, Rhythm.QUIET)
    leads = excerpt.samples.shape[1]
    if random.random() < 0.4:  # the baseline of someone who is being moved or ventilated
        wander = [excerpt.band_noise(end - start, 0.1, random.uniform(0.3, 0.8)) for _ in range(leads)]
        excerpt.samples[start:end] += (
            excerpt.log_uniform(0.03, 1) * np.transpose(wander) * tukey(end - start, 0.2)[:, None]
        )
    if random.random() < 0.15:
        add_spikes(excerpt, start, end)
    heights = np.clip(random.normal(0, 0.5, leads) * excerpt.samples.std(axis=0), -0.25, 0.25)
    width = random.uniform(0.012, 0.03)
    for centre in np.arange(0.3 * excerpt.rate, end - start, random.uniform(0.6, 1) * excerpt.rate):
        excerpt.samples[start:end] += np.outer(bump(end - start, excerpt.rate, centre, width), heights)
    if leads > 1 and random.random() < 0.4:
        size, lowest = excerpt.log_uniform(0.1, 1), excerpt.log_uniform(0.5, 5)
        noise = size * excerpt.band_noise(end - start, lowest, 100)
        excerpt.samples[start:end, random.integers(leads)] += noise


def fibrillate(excerpt: Excerpt, start: int, end: int) -> None:
    """A wave of 3 to 9 Hz that wanders in pitch and size."""
    random, (start, end) = excerpt.random, excerpt.span_between_beats(start, end)
    if end - start < 4 * excerpt.rate:
        return
    excerpt.silence(start, end, Rhythm.VF)
    excerpt.marked[start:end] = False
    disorder, size = random.uniform(0, 0.3), excerpt.log_uniform(0.1, 1.2)
    pitch = random.uniform(3, 9) * (1 + disorder * excerpt.band_noise(end - start, 0.2, 3))
    phase = 2 * np.pi * np.cumsum(pitch) / excerpt.rate
    for lead in excerpt.samples.T:
        wave = np.sin(phase + random.uniform(0, 6))
        wave += random.uniform(0, 0.5) * np.sin(2 * phase + random.uniform(0, 6))
        lead[start:end] += size * wave * np.exp(2 * disorder * excerpt.band_noise(end - start, 0.1, 1.5))
