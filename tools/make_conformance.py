"""Make a set of conformance files, and expected.json beside them.

The files are kept for good, so that every later decoder is held to them: nothing is ever overwritten.
A later encoder may well choose other bytes for the same samples. docs/format.md describes the files.
"""

import argparse
import hashlib
import io
import json
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import msgpack
import numba
import numpy as np
from numpy.typing import NDArray

from streamcoder.annotation import Annotation, AsWritten, by_sample, within
from streamcoder.archive import Archive, ArchiveWriter
from streamcoder.block import MISSING, Block
from streamcoder.codec import (
    Cutter,
    Decoder,
    Encoder,
    End,
    Gap,
    Header,
    Segment,
    Settings,
    pack,
    unpack,
)
from streamcoder.codec.adaptive import atoms, beats
from streamcoder.codec.adaptive.choices import MAX_MAINS, MAX_MIX, Choices, code_choices
from streamcoder.codec.adaptive.layout import QUARTERS, Layout, layout_for
from streamcoder.codec.adaptive.model import REFERENCES, ContextModel, make_model
from streamcoder.codec.corrections import code_golomb
from streamcoder.codec.predictor import NONE, RESIDUAL, SPIKES
from streamcoder.codec.profiles import make_writer
from streamcoder.codec.rangecoder import Coder, finish_writing, start_writing
from streamcoder.codec.table import Layers
from streamcoder.devices.simulator import Simulator
from streamcoder.errors import DataError
from streamcoder.formats.recording import Options
from streamcoder.signal import Lead, Signal

LOSSLESS = Settings(max_error=0)
PLAIN = Settings(profile="plain", format_version=1)

Counts = NDArray[np.integer]


@dataclass
class Coded:
    """A stream's messages. `source` is what they must decode to, if they are lossless."""

    header: Header
    messages: list[Segment | Gap]
    source: list[Block] | None = None

    def archive(self) -> bytes:
        file = io.BytesIO()
        writer = ArchiveWriter(file, self.header, self.messages[0].start, self.messages[-1].end)
        for message in self.messages:
            writer.append(message)
        writer.finish()
        return file.getvalue()

    def capture(self) -> bytes:
        return b"".join(map(pack, [self.header, *self.messages, End(self.messages[-1].end)]))


@dataclass
class Case:
    """One file. `data` is given where it is not simply the stream, whole."""

    name: str
    covers: str
    coded: Coded
    data: bytes | None = None


def simulated(samples: int, leads: int, seed: int, rate: float = 360) -> tuple[Signal, Counts]:
    source = Simulator(Options(rate=rate), seed, leads, samples / rate)
    return source.signal, np.concatenate([block.counts for block in source]).astype(np.int64)


def blocks_of(signal: Signal, counts: Counts, first: int = 0, gaps: Sequence[range] = ()) -> list[Block]:
    """The samples from `first` on, with gaps. An empty gap is a stall, which ends a segment early."""
    whole, blocks, at = Block(signal, 0, counts.astype(np.int32)), [], first
    for gap in gaps:
        blocks += whole.between(at, gap.start), Block.missing(signal, gap.start, len(gap), "lead off")
        at = gap.stop
    return [*blocks, whole.between(at, len(whole))]


def code(blocks: list[Block], settings: Settings, live: bool = False, version: int = 1) -> Coded:
    header = replace(settings, format_version=version).header(blocks[0].signal, "sim")
    encoder = Encoder(header, runs=not live)
    cutter = Cutter(header.signal, header.segment * (1 if live else header.restart))
    messages = [message for piece in cutter.cut(blocks) for message in encoder.encode(piece)]
    return Coded(header, messages, blocks if settings.max_error == 0 else None)


def mains(samples: int, hertz: float, size: float, rate: float = 360) -> Counts:
    return np.rint(size * np.sin(2 * np.pi * hertz * np.arange(samples) / rate + 1)).astype(np.int64)


def troubled(samples: int, seed: int) -> tuple[Signal, Counts]:
    """Two leads with lone spikes, a stretch of noise, a flat stretch and missing samples."""
    signal, counts = simulated(samples, 2, seed)
    counts[137::311, 0] += 45
    counts[290::701, 0] -= 400
    counts[1500:2000, 1] += np.random.default_rng(seed).integers(-80, 81, 500)
    counts[2500:3000, 1] = 0
    counts[950:1100, 1] = counts[1203, 0] = MISSING
    return signal, counts


def plain_cases() -> Iterator[Case]:
    signal, counts = simulated(1700, 1, seed=1)
    coded = code(blocks_of(signal, counts), PLAIN, live=True)
    yield Case("plain-basic.msgpack", "one lead, default dictionary, a short last segment", coded)

    signal, counts = troubled(4001, seed=2)
    blocks = blocks_of(signal, counts, gaps=[range(3100, 3333)])
    covers = "spikes, the lossy residual layer, missing samples, a gap, a one-sample tail"
    yield Case("plain-troubled.ecgz", covers, code(blocks, PLAIN))

    signal, counts = simulated(2300, 2, seed=3)
    blocks = blocks_of(signal, counts, first=720)
    blocks[0] = replace(blocks[0], time=1.7e9)
    coded = code(blocks, replace(LOSSLESS, profile="plain"), live=True)
    yield Case("plain-lossless.msgpack", "atoms under the residual layer, a late start, clock times", coded)

    signal, counts = simulated(900, 1, seed=4, rate=250)
    filters = (0.25, 0.75, 0.75, 0.25), (0.2, -0.7, 0.9, -0.5, 0.1)
    settings = replace(PLAIN, family=filters, segment=129, levels=[3, 5, 7], shift=1, cosines=3)
    covers = "own filters with a support of 3.5 units, levels that skip, shift 1, 250 Hz"
    yield Case("plain-own-filters.ecgz", covers, code(blocks_of(signal, counts), settings))


def adaptive_cases(version: int = 1) -> Iterator[Case]:
    coding = partial(code, version=version)
    signal, counts = simulated(12_200, 1, seed=5)
    covers = "one lead, firm and tentative beats, an ectopic beat, a burst of noise, a short last segment"
    yield Case("adaptive-basic.ecgz", covers, coding(blocks_of(signal, counts), Settings()))

    signal, counts = simulated(3000, 12, seed=6)
    counts[:, 3] = counts[:, 0] - counts[:, 2]
    counts = np.column_stack([counts, counts[:, 1] - 2 * counts[:, 7]])
    start = datetime(2024, 2, 29, 12, 30, 15, 250_000, UTC)
    signal = Signal(360, (*signal.leads, Lead("Σ", 0.2, -12.5, "uV")), start)
    covers = "13 leads, prediction between leads, a start time, a lead with its own scale"
    yield Case("adaptive-13-leads.ecgz", covers, coding(blocks_of(signal, counts), Settings()))

    signal, counts = simulated(12_000, 12, seed=7, rate=128)
    random = np.random.default_rng(7)
    views = [
        np.rint(part[:, :3] @ random.normal(0, 1.5, (3, 3))).astype(np.int64)
        for part in np.array_split(counts, 24)
    ]
    blocks = blocks_of(replace(signal, leads=signal.leads[:3]), np.concatenate(views))
    covers = "changing beat shapes: copied, blank and evicted templates; 128 Hz, shift 1/2"
    yield Case("adaptive-templates.ecgz", covers, coding(blocks, Settings(rms=40)))

    signal, counts = simulated(5000, 3, seed=8)
    counts[:, 0] += mains(5000, 50, 25)
    counts[1000:4000, 1] += mains(3000, 60, 300)
    counts[:, 2] = np.random.default_rng(8).integers(-6, 7, 5000).cumsum()
    covers = "50 Hz and 60 Hz mains, a muted lead that is no ECG"
    yield Case("adaptive-hum.ecgz", covers, coding(blocks_of(signal, counts), Settings()))

    signal, counts = troubled(9001, seed=9)
    blocks = blocks_of(signal, counts, gaps=[range(3205, 3205), range(3210, 3210), range(4100, 4777)])
    covers = (
        "spikes, the lossy residual layer, missing samples, segments in parts, a gap, restarts, "
        "a one-sample tail"
    )
    coded = coding(blocks, Settings(restart=10), live=True)
    yield Case("adaptive-troubled.msgpack", covers, coded)

    signal, counts = simulated(14_000 if version == 1 else 6500, 2, seed=10)
    covers = "the residual filter at every age, with a guide; several messages on one state"
    yield Case("adaptive-lossless.ecgz", covers, coding(blocks_of(signal, counts), LOSSLESS))

    _, counts = simulated(3000, 2, seed=11, rate=1000)
    counts = counts * 2**14 + np.random.default_rng(11).integers(-(2**12), 2**12, counts.shape)
    counts[2000:2040, 0], counts[2040:2080, 0] = 2**23 - 1, -(2**23)
    blocks = blocks_of(Signal(1000, (Lead("a"), Lead("b"))), counts)
    coded = coding(blocks, replace(LOSSLESS, profile="adaptive"), live=True)
    yield Case("adaptive-24-bit.msgpack", "24-bit values with rails, unknown gain, 1000 Hz", coded)

    _, counts = simulated(2000, 2, seed=12)
    counts = np.clip(counts * 2**24, 1 - 2**31, 2**31 - 1)
    counts[1200:1300] = np.random.default_rng(12).choice([1 - 2**31, 2**31 - 1], (100, 2))
    blocks = blocks_of(Signal(360, (Lead("a"), Lead("b"))), counts)
    yield Case("adaptive-32-bit.ecgz", "the widest values, lossless", coding(blocks, LOSSLESS))
    covers = "the widest values, lossy: every clamp of the residual filter"
    yield Case("adaptive-32-bit-lossy.ecgz", covers, coding(blocks, Settings(prdn=5)))

    signal, counts = simulated(4000, 1, seed=13, rate=257.5)
    settings = Settings(prdn=4, family="Db4", segment=300, levels=range(4, 7), shift=0.125, cosines=6)
    covers = "Db4, shift 1/8, a rate that is no whole number"
    yield Case("adaptive-db4.ecgz", covers, coding(blocks_of(signal, counts), settings))

    signal, counts = simulated(18_000, 1, seed=14, rate=5000)
    settings = Settings(family="CW2", segment=1000, levels=range(2, 9), shift=1)
    covers = "5000 Hz, above the limit of beat timing; segments shorter than a beat; CW2, seven levels"
    yield Case("adaptive-5000-hz.ecgz", covers, coding(blocks_of(signal, counts), settings))

    signal, counts = simulated(560, 1, seed=15, rate=40)
    covers = "40 Hz, below the limit of beat timing"
    yield Case("adaptive-40-hz.ecgz", covers, coding(blocks_of(signal, counts), Settings()))


def annotated_cases() -> Iterator[Case]:
    signal, counts = simulated(9000, 1, seed=19)
    signal = replace(
        signal, leads=(replace(signal.leads[0], prefiltering="HP:0.1Hz"),), comments=("Dx: none",)
    )
    steps = np.random.default_rng(19).integers(250, 330, 30)
    labels = [
        Annotation(int(sample), label="NNNV"[number % 4], annotator="atr")
        for number, sample in enumerate(steps.cumsum())
    ]
    labels += [
        Annotation(-40, text="before the first sample"),
        Annotation(18, 0, "+", "(AFIB", "atr", _written=AsWritten(zero_ended=True)),
        Annotation(18, 0, "~", "", "qrs", -1, 255, -128),
        Annotation(700, 450, text="Événement 心", _written=AsWritten(shift=-0.001, duration=1.25)),
        Annotation(3200, label="button", text="in a gap"),
        Annotation(4000, 0, "X", "a", "atr", _written=AsWritten(aux=b"a\0b", definition="42 X own label")),
        Annotation(2**40, text="after the last sample"),
    ]
    labels.sort(key=by_sample)
    blocks = [
        replace(
            block, annotations=within(labels, block.start or None, None if block.end == 9000 else block.end)
        )
        for block in blocks_of(signal, counts, gaps=[range(3100, 3333)])
    ]
    covers = "every field, two at one sample, in a gap, before and after the samples; header options"
    yield Case("adaptive-annotated.ecgz", covers, code(blocks, Settings(restart=10)))
    coded = code(blocks, PLAIN, live=True)
    yield Case("plain-annotated.msgpack", "the same, a segment a message", coded)

    def element(kinds: object, bits: str) -> bytes:
        bits = bits.replace(" ", "")
        return msgpack.packb(kinds) + (int(bits, 2) << -len(bits) % 8).to_bytes(-(-len(bits) // 8))

    later_field = ["N", 0, "", False, "atr", 0, 0.0, None, 0, 0, None, "", "a later field"]
    elements = [
        element([[], later_field], "100 1 011 010 1" + "0" * 20),  # the only valid one
        b"\xc1",
        element("N", "100 1 1"),
        element([["N"]], "100 010 1"),
        element([["N"]], "100 1 00000001"),
        element([["N"]], "100 1 1 1 010"),
        element([["N"]], "100 1" + "0" * 57 + "1" * 58),
        element([["N"]], "000 111101 1" + "1" * 58),
        element([["N", 128]], "100 1 1"),
        element([[7]], "100 1 1"),
        element([["N", 0, "", False, "atr", -1]], "100 1 1"),
        element([["N", 0, "", False, "atr", 0, 1.5]], "100 1 1"),
    ]
    messages = [one._replace(annotations=bad) for one, bad in zip(coded.messages, elements, strict=False)]
    covers = "kinds with no field and an unknown one; then invalid annotations, which cost no samples"
    yield Case("damaged-annotations.msgpack", covers, Coded(coded.header, messages))


def damaged_cases() -> Iterator[Case]:
    signal, counts = simulated(8000, 1, seed=16)
    coded = code(blocks_of(signal, counts), Settings(profile="adaptive", restart=6), live=True)
    whole = coded.archive()
    with Archive(whole) as archive:
        offsets = [frame.offset for frame, _ in archive.stored()]
    covers = "an archive cut inside a frame: no end, no index, and a gap up to the planned end"
    yield Case("damaged-cut.ecgz", covers, coded, whole[: offsets[10] + 15])

    data = bytearray(whole)
    data[20] ^= 1
    data[offsets[5] + 14] ^= 0x40
    del data[offsets[10] + 3 : offsets[10] + 8]
    covers = "a bad opening, a bad checksum and lost bytes: the spare opening, and gaps to restart points"
    yield Case("damaged-inside.ecgz", covers, coded, bytes(data))

    messages = list(coded.messages)
    messages[9] = messages[9]._replace(payload=b"")
    del messages[5], messages[0]
    covers = "joining after a restart point, a lost message, an invalid payload"
    yield Case("damaged-wire.msgpack", covers, Coded(coded.header, messages))


def random_case(version: int) -> Case:
    signal, _ = simulated(1, 3, seed=0, rate=100)
    header = Settings(format_version=version).header(signal, "unusual")
    covers = "random bytes as payloads, which reach contexts and states that real signals rarely do"
    return Case("adaptive-random.msgpack", covers, Coded(header, random_segments(header, 60)))


def version_2_cases() -> Iterator[Case]:
    yield from adaptive_cases(2)
    yield random_case(2)

    signal, counts = simulated(1100, 9, seed=19)
    counts[:, 2] = counts[:, 1] - counts[:, 0]
    counts[:, 3:6] = np.rint((counts[:, 3:6] + mains(1100, 50, 9)[:, None]) * [1.7, 4.2, 9.1])
    counts[:, 6], counts[700:760, 7] = 5, MISSING
    covers = "lossless: seven leads before, one that they determine, counts that never come, a flat lead"
    yield Case("adaptive-9-leads.ecgz", covers, code(blocks_of(signal, counts), LOSSLESS, version=2))

    signal, counts = troubled(4000, seed=20)
    counts[:, 1] += mains(4000, 60, 40) + np.random.default_rng(20).integers(-9, 10, 4000)
    covers = "the diagnostic bound; the lossy residual layer on a mains tone"
    coded = code(blocks_of(signal, counts), Settings(quality="diagnostic"), version=2)
    yield Case("adaptive-diagnostic.ecgz", covers, coded)

    covers = "the plain profile, whose payloads are those of version 1"
    yield Case("plain-troubled.ecgz", covers, code(blocks_of(signal, counts), PLAIN, version=2))


def unusual_cases() -> Iterator[Case]:
    """Valid streams that the encoder would never write."""
    signal, _ = simulated(1, 1, seed=0)
    header = PLAIN.header(signal, "unusual")
    wide = b"\xdc\x00\x01\xdc\x00\x04\xcf" + (160).to_bytes(8) + b"\xdc\x00\x01\xd1\x00\x07\x91\xd3"
    payloads = [
        msgpack.packb([[16, [700, 3, 700], [100, -2000, 55], b""]]),
        msgpack.packb([[1, [], [], b""]]),
        msgpack.packb([[2**34, [900] * 5 + [1000] * 250, [1] * 5 + [-1] * 250, b""]]),
        msgpack.packb([[8, [0], [2**31 - 1], b"\xff"]]),
        wide + (-300).to_bytes(8, signed=True) + b"\xc5\x00\x00",
    ]
    segments = [Segment(i, 500 * i, 500, None, 0, (), payload) for i, payload in enumerate(payloads)]
    longer = [msgpack.packb([1, *segment, "a later field"]) for segment in segments]
    covers = "repeated and unsorted atoms, the limits, clamped counts, wide msgpack forms, unknown fields"
    data = b"".join([pack(header), *longer, pack(End(2500))])
    yield Case("plain-unusual.msgpack", covers, Coded(header, list(segments)), data)

    yield random_case(1)

    signal, _ = simulated(1, 2, seed=0, rate=100)
    header = Settings(segment=200, levels=range(3, 7), shift=0.25, format_version=1).header(signal, "unusual")
    covers = (
        "beats as close as allowed, one too short to learn from, the oldest template copied onto itself, "
        "the limits of grain, mains, mix, step, atoms and spikes, clamped templates"
    )
    yield Case("adaptive-unusual.msgpack", covers, Coded(header, scripted(header, unusual_scripts())))

    scripts = [script for fault in faulty_scripts() for script in (Script(), fault)]
    segments = [scripted(header, [script], number)[0] for number, script in enumerate(scripts)]
    covers = "every second segment breaks one limit of the adaptive syntax"
    yield Case("damaged-adaptive-limits.msgpack", covers, Coded(header, segments))

    header = replace(header, profile="plain")
    lead = [16, [0], [500], b""]
    faults = [
        [0, [], [], b""],
        [2**34 + 1, [], [], b""],
        [1, [-1], [1], b""],
        [1, [8192], [1], b""],
        [1, [0] * 256, [1] * 256, b""],
        [1, [0, 1], [1], b""],
        [1, [0], [2**31], b""],
        [2**33, [0], [3], b""],
        [1.0, [], [], b""],
        [1, [], [], ""],
        [*lead, 0],
    ]
    good = msgpack.packb([lead, lead])
    bad = [
        *(msgpack.packb([lead, fault]) for fault in faults),
        msgpack.packb([lead]),
        good + b"\0",
        good[:-1],
    ]
    payloads = [payload for fault in bad for payload in (good, fault)]
    segments = [Segment(i, 200 * i, 200, None, 0, (), payload) for i, payload in enumerate(payloads)]
    covers = "every second segment breaks one rule of the plain syntax"
    yield Case("damaged-plain-limits.msgpack", covers, Coded(header, list(segments)))


@dataclass
class Script:
    """The symbols of one adaptive segment, the same in each lead. A beat is (form, rank, fork, position)."""

    grain: int = 0
    beats: Sequence[tuple[int, int, bool, int]] = ()
    mains: int = 0  # both of its parts
    mix: int = 0
    step: int = 128
    multiples: Sequence[int] = (40, -9, 5)  # of every second atom
    mode: int = NONE
    unit: int = 1
    corrections: Sequence[int] = ()  # at the segment's end


def unusual_scripts() -> Iterator[Script]:
    """For segments of 200 samples at 100 Hz, where beats may be 48 quarters apart."""
    waves = np.random.default_rng(18).choice([-30, -7, -1, 1, 2, 19], 255).tolist()
    yield Script(beats=[(beats.FIRM, i, False, 49 * i - 48) for i in range(17)], multiples=waves)
    yield Script(beats=[(beats.FIRM, 15, i % 2 == 0, 201 * i + 40) for i in range(5)], multiples=waves[:99])
    yield Script(grain=8, beats=[(beats.FIRM, 3, False, 400), (beats.NEAR, 0, False, 800)], multiples=[])
    yield Script(mode=SPIKES, corrections=[3, 0, -1, 1])
    yield Script(beats=[(beats.FIRM, 1, False, 500), (beats.FAR, 2, False, 860)], step=1, multiples=waves)
    yield Script(
        step=2**29, multiples=[32, -32], mix=MAX_MIX, mode=SPIKES, unit=2**28, corrections=[2**33, -99]
    )
    for turn in range(3):
        firm = [(beats.FIRM, 0, False, 301 * i + 100) for i in range(2)]
        yield Script(beats=firm, step=2**29, mains=MAX_MAINS >> 2 * turn, mix=-MAX_MIX, multiples=[1])
    yield Script(beats=[(beats.FIRM, 0, False, 300)], mode=RESIDUAL, unit=2**28, corrections=[1, -(2**33), 5])
    for turn in range(4):
        yield Script(beats=[(beats.FIRM, 0, False, 50 * i + turn) for i in range(15)], step=8)


def faulty_scripts() -> list[Script]:
    return [
        Script(grain=9),
        Script(beats=[(beats.FIRM, 1, False, 0)]),
        Script(beats=[(beats.NEAR, 0, False, 790)]),
        Script(beats=[(beats.FIRM, 0, False, -49)]),
        Script(beats=[(beats.FIRM, 0, False, QUARTERS * 228)]),
        Script(mains=MAX_MAINS + 1),
        Script(mix=MAX_MIX + 1),
        Script(step=5 * 2**27, multiples=[1]),
        Script(step=2**29, multiples=[33]),
        Script(step=1, multiples=[-(2**31)]),
        Script(multiples=[1] * 256),
        Script(mode=SPIKES, unit=0),
        Script(mode=SPIKES, unit=2**28 + 1),
        Script(mode=SPIKES, corrections=[2**33 + 1]),
        Script(mode=RESIDUAL, corrections=[2**33 + 1]),
    ]


def scripted(header: Header, scripts: Iterable[Script], first: int = 0) -> list[Segment | Gap]:
    """A chain of segments from number `first`, written by the syntax alone, with no samples."""
    layout, leads, size = (
        layout_for(header.dictionary, header.signal.rate),
        len(header.signal.leads),
        header.segment,
    )
    coder, model = make_writer(header), make_model(layout, leads, 1)
    segments: list[Segment | Gap] = []
    for depth, script in enumerate(scripts):
        listed = np.array([*script.beats, (beats.NO_BEAT, 0, 0, 0)], np.int64)
        _write_beats(coder, layout, model, script.grain, listed, beats.BeatSymbol())
        for lead in range(leads):
            choices = Choices(
                np.full(REFERENCES, script.mix), 0, int(script.mains > 0), script.mains, script.mains
            )
            corrections = np.zeros(size, np.int64)
            corrections[size - len(script.corrections) :] = script.corrections
            chosen, multiples = np.arange(0, 514, 2, np.int32), np.array([*script.multiples, 0], np.int32)
            # With no multiples, an atom beyond the table says that there are atoms, and then names none.
            chosen[len(script.multiples) :] = 10**6
            layers = Layers(
                chosen, multiples, corrections, len(multiples), script.step, script.mode, script.unit
            )
            _write_lead(coder, layout, model, lead, choices, layers)
        payload, number = coder.data[: _finish(coder, layout, model)].tobytes(), first + depth
        segments.append(Segment(number, number * size, size, None, depth, (), payload))
    return segments


@numba.njit(_nrt=False)
def _write_beats(
    coder: Coder, layout: Layout, model: ContextModel, grain: int, listed: Counts, beat: beats.BeatSymbol
) -> None:
    start_writing(coder)
    beats.code_grain(coder, model, grain)
    for i in range(len(listed)):
        beat.form, beat.rank, beat.fork = listed[i, 0], listed[i, 1], listed[i, 2]
        distance = listed[i, 3] - beats.expected_position(layout, model, beat)
        beat.shift = distance >> beats.grain_of(layout, model, beat.form)
        beats.code_beat(coder, layout, model, layout.length, beat)
        if beat.form != beats.FIRM:
            break
    beats.map_zones(layout, model)


@numba.njit(_nrt=False)
def _write_lead(
    coder: Coder, layout: Layout, model: ContextModel, lead: int, choices: Choices, layers: Layers
) -> None:
    atoms.begin_lead(model, lead)
    code_choices(coder, model, lead, choices)
    if atoms.code_layers(coder, layout, model, lead, layout.length, layers) and layers.mode == RESIDUAL:
        code_golomb(coder, model.weights, model.leads[lead], model.zones[model.muted], layers)


@numba.njit(_nrt=False)
def _finish(coder: Coder, layout: Layout, model: ContextModel) -> int:
    beats.advance(layout, model, layout.length)
    return finish_writing(coder)


def random_segments(header: Header, count: int) -> list[Segment | Gap]:
    """A chain of segments whose payloads are random bytes that happen to be valid."""
    random, size = np.random.default_rng(17), header.segment
    segments: list[Segment | Gap] = []
    while (i := len(segments)) < count:
        trial = [*segments, Segment(i, i * size, size, None, i, (), random.bytes(160))]
        decoder = Decoder(header, atoms=False)
        try:
            for segment in trial:
                decoder.decode(segment)
        except DataError:
            continue
        segments = trial
    return segments


def decoded(name: str, data: bytes) -> Iterator[Block]:
    if name.endswith(".ecgz"):
        with Archive(data) as archive:
            yield from archive.blocks()
        return
    header, *messages = (unpack(msgpack.packb(value)) for value in msgpack.Unpacker(io.BytesIO(data)))
    decoder = Decoder(header)
    for message in messages:
        yield from decoder.decode_or_gap(message)


def digest(blocks: Iterable[Block]) -> str:
    return hashlib.sha256(b"".join(block.counts.astype("<i4").tobytes() for block in blocks)).hexdigest()


def expectation(case: Case, data: bytes) -> dict[str, Any]:
    header, blocks = case.coded.header, list(decoded(case.name, data))
    gaps: list[list[int]] = []
    for block in blocks:
        if block.gap is not None:
            start = gaps.pop()[0] if gaps and gaps[-1][1] == block.start else block.start
            gaps.append([start, block.end])
    labels = [
        [one.sample, one.length, one.label, one.text, one.annotator]
        for block in blocks
        for one in block.annotations
    ]
    return {
        "covers": case.covers,
        "profile": header.profile,
        "rate": header.signal.rate,
        "leads": header.signal.names,
        "first": blocks[0].start,
        "samples": sum(map(len, blocks)),
        "gaps": gaps,
        "sha256": digest(blocks),
        "source_sha256": case.coded.source and digest(case.coded.source),
    } | ({"annotations": labels} if labels else {})


SETS: dict[str, Sequence[Callable[[], Iterator[Case]]]] = {
    "v1": (plain_cases, adaptive_cases, damaged_cases, unusual_cases),
    "v2": (version_2_cases,),
    "annotated": (annotated_cases,),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=SETS)
    parser.add_argument("folder", type=Path, help="an empty or new folder")
    arguments = parser.parse_args()
    folder = arguments.folder
    if folder.exists() and any(folder.iterdir()):
        parser.error(f"{folder} is not empty, and conformance files are never overwritten; name a new folder")
    logging.disable(logging.WARNING)  # the damage is on purpose
    files, entries = {}, []
    for case in (case for cases in SETS[arguments.set] for case in cases()):
        whole = case.coded.archive if case.name.endswith(".ecgz") else case.coded.capture
        files[case.name] = data = case.data or whole()
        fields = [f'    "{key}": {json.dumps(value)}' for key, value in expectation(case, data).items()]
        entries.append(f'  "{case.name}": {{\n' + ",\n".join(fields) + "\n  }")
    files["expected.json"] = ("{\n" + ",\n".join(entries) + "\n}\n").encode()
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)
        print(f"{len(data):7} {name}")


if __name__ == "__main__":
    main()
