"""Arrhythmias that are written into an excerpt, so that every patient lends them a shape and a background."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal.windows import tukey

from tools.training.excerpt import Excerpt, Floats, bump
from tools.training.records import Rhythm, Span, fold_of, names_in, read_record

BEFORE, AFTER = 0.16, 0.5  # seconds of a borrowed beat
OWN_BEFORE, OWN_AFTER = 0.09, 0.42  # the same of one of the excerpt's own
MITDB_RATE = 360


@cache
def _ventricular_beats(fold: int) -> list[list[Floats]]:
    """By record of mitdb, its V beats that stand clear of their neighbours."""
    banks = []
    before = round(BEFORE * MITDB_RATE)
    after = round(AFTER * MITDB_RATE)
    for record in (read_record(name) for name in names_in("mitdb") if fold_of(name) == fold):
        apart = np.diff(record.beats) / MITDB_RATE
        clear = record.beats[1:-1][(record.symbols[1:-1] == "V") & (apart[:-1] > 0.42) & (apart[1:] > 0.7)]
        if len(clear) >= 3:
            banks.append([record.block.samples[at - before : at + after] for at in clear])
    return banks


def _borrowed_beat(excerpt: Excerpt, quickness: float = 1.0) -> tuple[Floats, int]:
    """A ventricular beat on the excerpt's leads and at its size, and the sample of its centre."""
    random = excerpt.random
    banks = _ventricular_beats(excerpt.fold)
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
    random = excerpt.random
    beats = excerpt.beats
    kept = np.ones(len(excerpt.samples), bool)
    run = 0
    chance = excerpt.log_uniform(0.03, 0.4)
    longest = random.choice([1, 1, 3, 30])
    share = random.uniform(0.55, 0.8)
    p_wave = bump(round(0.2 * excerpt.rate), excerpt.rate, random.uniform(0.07, 0.13) * excerpt.rate, 0.022)
    p_wave = np.outer(p_wave, random.normal(0, 0.06, excerpt.samples.shape[1]))
    aberration = _aberration(excerpt) * (random.random() < 0.3)
    for i in range(8, len(beats) - 1):
        run = run - 1 if run else random.integers(1, longest + 1) * (random.random() < chance / longest**0.5)
        interval = beats[i] - beats[i - 1]
        normal = excerpt.symbols[i] in "NLR" and excerpt.symbols[i - 1] in "NLRAS"
        wanted = max(round(interval * share * random.uniform(0.95, 1.05)), round(0.33 * excerpt.rate))
        early = wanted < min(0.85 * interval, (0.58 if longest > 3 else 2) * excerpt.rate)
        if not (run and normal and early and excerpt.rhythm[beats[i]] == Rhythm.PLAIN):
            continue
        # The two sides overlap, as a P wave rides on a T wave.
        first = beats[i - 1] + round(0.1 * excerpt.rate)
        cut = interval - wanted
        length = wanted - round(0.17 * excerpt.rate)
        earlier, later = (excerpt.samples[at : at + length].copy() for at in (first, first + cut))
        fade = np.clip(np.linspace(-2, 1.3, length), 0, 1)[:, None]
        excerpt.samples[first + cut : first + cut + length] = earlier + fade * (later - earlier)
        excerpt.add(p_wave, beats[i] - round(0.26 * excerpt.rate))
        _conduct_aberrantly(excerpt, beats[i], aberration * random.uniform(0, 1))
        kept[first : first + cut] = False
        excerpt.symbols[i] = "A"
    excerpt.beats = np.cumsum(kept)[beats] - 1
    excerpt.samples = excerpt.samples[kept]
    excerpt.rhythm = excerpt.rhythm[kept]
    excerpt.marked = excerpt.marked[kept]


def _aberration(excerpt: Excerpt) -> Floats:
    """How the leads of a QRS complex mix into its late part, when a bundle branch has not yet recovered."""
    leads = excerpt.samples.shape[1]
    return excerpt.random.normal(0, 0.45, (leads, leads))


def _conduct_aberrantly(excerpt: Excerpt, beat: int, aberration: Floats) -> None:
    """Add a slurred wave to the end of a QRS complex, whose onset stays as it was."""
    reach = round(0.07 * excerpt.rate)
    if reach < beat < len(excerpt.samples) - reach:
        qrs = excerpt.samples[beat - reach : beat + reach]
        qrs = (qrs - qrs[0]) * np.hanning(2 * reach)[:, None]
        slurred = gaussian_filter1d(qrs, 0.012 * excerpt.rate, axis=0)
        excerpt.add(1.5 * slurred @ aberration, beat - reach + round(0.045 * excerpt.rate))


def slow_the_sinus(excerpt: Excerpt) -> None:
    """A sick sinus node, which fires after long pauses. An atrial focus with its own P wave fills in."""
    random = excerpt.random
    beats = excerpt.beats
    if len(beats) < 12 or (excerpt.rhythm != Rhythm.PLAIN).any():
        return
    chance = random.uniform(0.15, 0.45)  # that a beat is the sinus node's
    pause = random.uniform(1.1, 2.2) * np.median(np.diff(beats))
    own_share = random.uniform(-1, 0.7)  # of the sinus P wave, which the focus has
    before = round(0.27 * excerpt.rate)
    after = round(0.07 * excerpt.rate)
    repeats = np.ones(len(excerpt.samples), int)
    for i in np.flatnonzero(np.isin(excerpt.symbols, list("NLR")) & (beats > before))[1:]:
        if random.random() < chance:
            repeats[max(beats[i] - before, (beats[i - 1] + beats[i]) // 2)] += round(
                pause * random.uniform(0.8, 1.3)
            )
        else:
            p_wave = excerpt.samples[beats[i] - before : beats[i] - after]
            baseline = np.linspace(p_wave[0], p_wave[-1], len(p_wave))
            p_wave[:] = baseline + own_share * (p_wave - baseline)
            excerpt.symbols[i] = "A"
    excerpt.beats = np.cumsum(repeats)[beats] - 1
    excerpt.samples = np.repeat(excerpt.samples, repeats, axis=0)
    excerpt.samples += random.normal(0, excerpt.log_uniform(0.004, 0.02), excerpt.samples.shape)
    excerpt.rhythm = np.repeat(excerpt.rhythm, repeats)
    excerpt.marked = np.repeat(excerpt.marked, repeats)


def add_ectopic_beats(excerpt: Excerpt, start: int, end: int) -> None:
    """Premature ventricular beats in place of some normal ones."""
    random = excerpt.random
    beats = excerpt.beats.copy()
    beat, centre = _borrowed_beat(excerpt)
    coupling = random.uniform(0.5, 0.85)
    every = random.choice([2, 3, 5, 11])
    for i in np.flatnonzero((start < beats[:-1]) & (beats[:-1] < end))[1::every]:
        before = beats[i] - beats[i - 1]
        after = beats[i + 1] - beats[i]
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
    random = excerpt.random
    beats = excerpt.beats
    beat, centre = _borrowed_beat(excerpt)
    before = round(0.07 * excerpt.rate)
    after = round(0.4 * excerpt.rate)
    for i in np.flatnonzero((start + before < beats) & (beats < end - after))[:: random.integers(2, 6)]:
        if excerpt.symbols[i] in "NLR" and excerpt.rhythm[beats[i]] == Rhythm.PLAIN:
            part = excerpt.samples[beats[i] - before : beats[i] + after]
            share = random.uniform(0.3, 0.8)
            part -= share * (part - np.linspace(part[0], part[-1], len(part)))
            excerpt.add(share * beat, beats[i] - centre - round(random.uniform(0, 0.02) * excerpt.rate))
            excerpt.symbols[i] = "F"


def add_spikes(excerpt: Excerpt, start: int, end: int) -> None:
    """A pacemaker's spikes that capture no ventricle: they pace the atria, or nothing."""
    random = excerpt.random
    rate = excerpt.rate
    length = round(0.08 * rate)
    width = max(excerpt.log_uniform(0.001, 0.008), 0.4 / rate)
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
    random = excerpt.random
    interval = excerpt.log_uniform(0.24, 0.58)
    if random.random() < 0.6:
        end = min(end, start + round((random.uniform(3, 9) * interval + 1.5) * excerpt.rate))
    start, end = excerpt.span_between_beats(start, end)
    if end - start < 1.2 * excerpt.rate:
        return
    excerpt.silence(start, end, Rhythm.VT)
    quickness = max(0.45 / interval, 1) ** 0.6
    jitter = excerpt.log_uniform(0.002, 0.1)
    shapes = [_borrowed_beat(excerpt, quickness) for _ in range(1 + (random.random() < 0.25))]
    at = start + round(random.uniform(0, 0.2) * excerpt.rate)
    while at < end - 0.35 * excerpt.rate:
        beat, centre = shapes[random.integers(len(shapes))]
        excerpt.add(beat * (1 + 2 * jitter * random.normal()), at - centre)
        excerpt.add_beat(at, "V")
        at += round(interval * excerpt.rate * (1 + jitter * np.clip(random.normal(), -2, 2)))


def _own_beats(excerpt: Excerpt) -> list[Floats]:
    """Its normal beats from just before the QRS complex to the end of the T wave, on a level baseline."""
    before = round(OWN_BEFORE * excerpt.rate)
    after = round(OWN_AFTER * excerpt.rate)
    is_clear = np.isin(excerpt.symbols[1:-1], list("NLR")) & (np.diff(excerpt.beats)[1:] > 1.2 * after)
    own = [excerpt.samples[at - before : at + after] for at in excerpt.beats[1:-1][is_clear] if at > before]
    return [beat - np.linspace(beat[0], beat[-1], len(beat)) for beat in own]


def _conduct(
    excerpt: Excerpt, span: Span, rhythm: Rhythm, symbol: str, intervals: Callable[[], float]
) -> Span | None:
    """Replace a span by the excerpt's own beats without P waves, at such `intervals`. Returns its edges."""
    random = excerpt.random
    start, end = excerpt.span_between_beats(*span)
    own = _own_beats(excerpt)
    if end - start < 3 * excerpt.rate or not own:
        return None
    excerpt.silence(start, end, rhythm)
    aberration = _aberration(excerpt) * (random.random() < 0.6)
    at = start + round(random.uniform(0.02, 0.15) * excerpt.rate)
    interval = intervals()
    while at < end - OWN_AFTER * excerpt.rate:
        excerpt.add(own[random.integers(len(own))], at - round(OWN_BEFORE * excerpt.rate))
        _conduct_aberrantly(
            excerpt, at, aberration * np.clip(random.normal((0.55 - interval) * 3, 0.4), 0, 1)
        )
        excerpt.add_beat(at, symbol)
        interval = intervals()
        at += round(interval * excerpt.rate)
    return start, end


def fibrillate_atria(excerpt: Excerpt, start: int, end: int) -> None:
    """Uneven beats over waves of 4 to 10 Hz."""
    random = excerpt.random
    usual = excerpt.log_uniform(0.38, 0.9)
    spread = random.uniform(0.15, 0.3)
    span = _conduct(
        excerpt, (start, end), Rhythm.AF, "N", lambda: max(usual * random.lognormal(0, spread), 0.3)
    )
    if span:
        part = excerpt.samples[slice(*span)]
        pitch = random.uniform(3.5, 7)
        waves = np.transpose([excerpt.band_noise(len(part), pitch, 1.5 * pitch) for _ in part.T])
        part += excerpt.log_uniform(0.05, 0.5) * part.std(axis=0) * waves


def race_atria(excerpt: Excerpt, start: int, end: int) -> None:
    """A supraventricular tachycardia, which begins and ends at once."""
    random = excerpt.random
    usual = min(excerpt.log_uniform(0.28, 0.52), 0.7 * np.median(np.diff(excerpt.beats)) / excerpt.rate)
    has_onset = start > 8 * excerpt.rate  # without one, it could be a sinus tachycardia
    if usual > 0.27:
        symbol = "A" if has_onset else "s"
        _conduct(excerpt, (start, end), Rhythm.PLAIN, symbol, lambda: usual * random.lognormal(0, 0.012))


def flutter(excerpt: Excerpt, start: int, end: int) -> None:
    """A saw-tooth of 230 to 340 a minute, of which every second, third or fourth wave is conducted."""
    random = excerpt.random
    cycle = random.uniform(0.175, 0.26)  # seconds
    blocks = [[2], [2], [2], [3], [4], [2, 4], [2, 3, 4], [3, 4, 5]][random.integers(8)]
    cycle_samples = round(cycle * excerpt.rate)
    cycle = cycle_samples / excerpt.rate
    span = _conduct(excerpt, (start, end), Rhythm.FLUTTER, "N", lambda: cycle * random.choice(blocks))
    if not span:
        return
    part = excerpt.samples[slice(*span)]
    phase = 2 * np.pi * (np.arange(len(part)) / cycle_samples + random.random())
    size = excerpt.log_uniform(0.06, 0.2)
    for lead in part.T:
        wave = np.sin(phase + random.uniform(-1, 1))
        wave += random.uniform(0.1, 0.6) * np.sin(2 * phase + random.uniform(0, 6))
        wave += random.uniform(0, 0.25) * np.sin(3 * phase + random.uniform(0, 6))
        lead += size * random.uniform(0.4, 1.3) * random.choice([-1, 1]) * wave


def shock(excerpt: Excerpt, start: int, end: int) -> None:
    """Fibrillation that a shock ends. The amplifier recovers slowly, over asystole or escape beats."""
    random = excerpt.random
    start, end = excerpt.span_between_beats(start, end)
    if end - start < 16 * excerpt.rate:
        return
    at = start + round(random.uniform(0.3, 0.6) * (end - start))
    excerpt.silence(start, end, Rhythm.QUIET)
    _write_fibrillation(excerpt, start, at)
    if random.random() < 0.55:
        _write_escape(
            excerpt, at + round(random.uniform(0, 4) * excerpt.rate), end, excerpt.log_uniform(0.3, 1)
        )
    seconds = np.arange(end - at) / excerpt.rate
    for lead in excerpt.samples[at:end].T:
        swing = np.cos(2 * np.pi * random.uniform(0, 0.4) * seconds)
        recovery = random.normal(0, 4) * swing * np.exp(-seconds / excerpt.log_uniform(0.2, 3))
        wander = excerpt.log_uniform(0.01, 0.5) * excerpt.band_noise(end - at, 0.1, random.uniform(0.3, 1))
        rail = random.uniform(2, 6)
        lead += np.clip(recovery, -rail, rail) + wander * tukey(end - at, 0.2)
    excerpt.rhythm[at : at + round(excerpt.rate)] = Rhythm.UNKNOWN


def escape(excerpt: Excerpt, start: int, end: int) -> None:
    """An idioventricular rhythm: slow, not quite even, and without P waves or spikes."""
    start, end = excerpt.span_between_beats(start, end)
    if end - start >= 3 * excerpt.rate:
        excerpt.silence(start, end)
        _write_escape(excerpt, start, end, size=excerpt.log_uniform(0.5, 1))


def _write_escape(excerpt: Excerpt, start: int, end: int, size: float) -> None:
    random = excerpt.random
    excerpt.rhythm[start:end] = Rhythm.PLAIN
    beat, centre = _borrowed_beat(excerpt)
    beat *= size
    interval = random.uniform(0.7, 2.4)
    at = start + round(0.6 * excerpt.rate)
    while at < end - 0.45 * excerpt.rate:
        excerpt.add(beat * random.uniform(0.9, 1.1), at - centre)
        excerpt.add_beat(at, "E")
        at += round(interval * excerpt.rate * random.uniform(0.93, 1.07))


def pace(excerpt: Excerpt, start: int, end: int) -> None:
    """Wide beats, each after a spike. They come on the dot, or follow the patient's own P waves."""
    random = excerpt.random
    rate = excerpt.rate
    start, end = excerpt.span_between_beats(start, end)
    if end - start < 3 * rate:
        return
    beat, centre = _borrowed_beat(excerpt, random.uniform(0.55, 0.95))
    own = excerpt.beats[(start < excerpt.beats) & (excerpt.beats < end)]
    if excerpt.chance(0.4) and (excerpt.rhythm[start:end] == Rhythm.PLAIN).all():
        for at, following in pairwise([*own, end + 0.3 * rate]):
            excerpt.silence(at - round(0.08 * rate), at + max(round(0.6 * (following - at)), 1))
        times = own + round(random.uniform(0.03, 0.1) * rate)
    else:
        excerpt.silence(start, end, Rhythm.PLAIN)
        times = np.arange(start + 0.4 * rate, end - 0.45 * rate, random.uniform(0.6, 1.05) * rate).astype(int)

    width = max(excerpt.log_uniform(0.001, 0.009), 0.4 / rate)
    place = centre * (1 - random.uniform(0.35, 0.75))
    spike = bump(len(beat), rate, place, width)
    if excerpt.chance(0.4):  # a tape recorder draws out the spike of a unipolar lead
        since = np.arange(len(beat)) - place
        spike = np.maximum(spike, (since > 0) * np.exp(-np.abs(since) / (random.uniform(0.01, 0.06) * rate)))
    heights = np.ptp(beat, axis=0) * excerpt.log_uniform(0.08, 1) * random.normal(0, 1, beat.shape[1])
    for at in times[times < len(excerpt.samples)]:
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
    random = excerpt.random
    start, end = excerpt.span_between_beats(start, end)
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
        size = excerpt.log_uniform(0.1, 1)
        lowest = excerpt.log_uniform(0.5, 5)
        noise = size * excerpt.band_noise(end - start, lowest, 100)
        excerpt.samples[start:end, random.integers(leads)] += noise


def fibrillate(excerpt: Excerpt, start: int, end: int) -> None:
    """A wave of 3 to 9 Hz that wanders in pitch and size."""
    start, end = excerpt.span_between_beats(start, end)
    if end - start >= 4 * excerpt.rate:
        excerpt.silence(start, end)
        _write_fibrillation(excerpt, start, end)


def _write_fibrillation(excerpt: Excerpt, start: int, end: int) -> None:
    random = excerpt.random
    excerpt.rhythm[start:end] = Rhythm.VF
    excerpt.marked[start:end] = False
    disorder = random.uniform(0, 0.3)
    size = excerpt.log_uniform(0.1, 1.2)
    pitch = random.uniform(3, 9) * (1 + disorder * excerpt.band_noise(end - start, 0.2, 3))
    phase = 2 * np.pi * np.cumsum(pitch) / excerpt.rate
    for lead in excerpt.samples.T:
        wave = np.sin(phase + random.uniform(0, 6))
        wave += random.uniform(0, 0.5) * np.sin(2 * phase + random.uniform(0, 6))
        lead[start:end] += size * wave * np.exp(2 * disorder * excerpt.band_noise(end - start, 0.1, 1.5))
