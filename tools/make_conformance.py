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
from pathlib import Path
from typing import Any

import msgpack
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
from streamcoder.devices.simulator import Simulator
from streamcoder.errors import DataError
from streamcoder.formats.recording import Options
from streamcoder.signal import Lead, Signal

LOSSLESS = Settings(max_error=0)
PLAIN = Settings(profile="plain")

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
    """One file, and what it exercises."""

    name: str
    covers: str
    coded: Coded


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


def code(blocks: list[Block], settings: Settings, live: bool = False) -> Coded:
    header = settings.header(blocks[0].signal, "sim")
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


def adaptive_cases() -> Iterator[Case]:
    signal, counts = simulated(12_200, 1, seed=5)
    covers = "one lead, firm and tentative beats, an ectopic beat, a burst of noise, a short last segment"
    yield Case("adaptive-basic.ecgz", covers, code(blocks_of(signal, counts), Settings()))

    signal, counts = simulated(3000, 12, seed=6)
    counts[:, 3] = counts[:, 0] - counts[:, 2]
    counts = np.column_stack([counts, counts[:, 1] - 2 * counts[:, 7]])
    start = datetime(2024, 2, 29, 12, 30, 15, 250_000, UTC)
    signal = Signal(360, (*signal.leads, Lead("Σ", 0.2, -12.5, "uV")), start)
    covers = "13 leads, prediction between leads, a start time, a lead with its own scale"
    yield Case("adaptive-13-leads.ecgz", covers, code(blocks_of(signal, counts), Settings()))

    signal, counts = simulated(12_000, 12, seed=7, rate=128)
    random = np.random.default_rng(7)
    views = [
        np.rint(part[:, :3] @ random.normal(0, 1.5, (3, 3))).astype(np.int64)
        for part in np.array_split(counts, 24)
    ]
    blocks = blocks_of(replace(signal, leads=signal.leads[:3]), np.concatenate(views))
    covers = "changing beat shapes: copied, blank and evicted templates; 128 Hz, shift 1/2"
    yield Case("adaptive-templates.ecgz", covers, code(blocks, Settings(rms=40)))

    signal, counts = simulated(5000, 3, seed=8)
    counts[:, 0] += mains(5000, 50, 25)
    counts[1000:4000, 1] += mains(3000, 60, 300)
    counts[:, 2] = np.random.default_rng(8).integers(-6, 7, 5000).cumsum()
    covers = "50 Hz and 60 Hz mains, a muted lead that is no ECG"
    yield Case("adaptive-hum.ecgz", covers, code(blocks_of(signal, counts), Settings()))

    signal, counts = troubled(9001, seed=9)
    blocks = blocks_of(signal, counts, gaps=[range(3205, 3205), range(3210, 3210), range(4100, 4777)])
    covers = (
        "spikes, the lossy residual layer, missing samples, segments in parts, a gap, restarts, "
        "a one-sample tail"
    )
    coded = code(blocks, Settings(restart=10), live=True)
    yield Case("adaptive-troubled.msgpack", covers, coded)

    signal, counts = simulated(6500, 2, seed=10)
    covers = "the residual filter at every age, with a guide; several messages on one state"
    yield Case("adaptive-lossless.ecgz", covers, code(blocks_of(signal, counts), LOSSLESS))

    _, counts = simulated(3000, 2, seed=11, rate=1000)
    counts = counts * 2**14 + np.random.default_rng(11).integers(-(2**12), 2**12, counts.shape)
    counts[2000:2040, 0], counts[2040:2080, 0] = 2**23 - 1, -(2**23)
    blocks = blocks_of(Signal(1000, (Lead("a"), Lead("b"))), counts)
    coded = code(blocks, replace(LOSSLESS, profile="adaptive"), live=True)
    yield Case("adaptive-24-bit.msgpack", "24-bit values with rails, unknown gain, 1000 Hz", coded)

    _, counts = simulated(2000, 2, seed=12)
    counts = np.clip(counts * 2**24, 1 - 2**31, 2**31 - 1)
    counts[1200:1300] = np.random.default_rng(12).choice([1 - 2**31, 2**31 - 1], (100, 2))
    blocks = blocks_of(Signal(360, (Lead("a"), Lead("b"))), counts)
    yield Case("adaptive-32-bit.ecgz", "the widest values, lossless", code(blocks, LOSSLESS))
    covers = "the widest values, lossy: every clamp of the residual filter"
    yield Case("adaptive-32-bit-lossy.ecgz", covers, code(blocks, Settings(prdn=5)))

    signal, counts = simulated(4000, 1, seed=13, rate=257.5)
    settings = Settings(prdn=4, family="Db4", segment=300, levels=range(4, 7), shift=0.125, cosines=6)
    covers = "Db4, shift 1/8, a rate that is no whole number"
    yield Case("adaptive-db4.ecgz", covers, code(blocks_of(signal, counts), settings))

    signal, counts = simulated(18_000, 1, seed=14, rate=5000)
    settings = Settings(family="CW2", segment=1000, levels=range(2, 9), shift=1)
    covers = "5000 Hz, above the limit of beat timing; segments shorter than a beat; CW2, seven levels"
    yield Case("adaptive-5000-hz.ecgz", covers, code(blocks_of(signal, counts), settings))

    signal, counts = simulated(560, 1, seed=15, rate=40)
    covers = "40 Hz, below the limit of beat timing"
    yield Case("adaptive-40-hz.ecgz", covers, code(blocks_of(signal, counts), Settings()))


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


def random_case() -> Case:
    signal, _ = simulated(1, 3, seed=0, rate=100)
    header = Settings().header(signal, "unusual")
    covers = "random bytes as payloads, which reach contexts and states that real signals rarely do"
    return Case("adaptive-random.msgpack", covers, Coded(header, random_segments(header, 60)))


def version_2_cases() -> Iterator[Case]:
    yield from adaptive_cases()
    yield random_case()

    signal, counts = simulated(1100, 9, seed=19)
    counts[:, 2] = counts[:, 1] - counts[:, 0]
    counts[:, 3:6] = np.rint((counts[:, 3:6] + mains(1100, 50, 9)[:, None]) * [1.7, 4.2, 9.1])
    counts[:, 6], counts[700:760, 7] = 5, MISSING
    covers = "lossless: seven leads before, one that they determine, counts that never come, a flat lead"
    yield Case("adaptive-9-leads.ecgz", covers, code(blocks_of(signal, counts), LOSSLESS))

    signal, counts = troubled(4000, seed=20)
    counts[:, 1] += mains(4000, 60, 40) + np.random.default_rng(20).integers(-9, 10, 4000)
    covers = "the diagnostic bound; the lossy residual layer on a mains tone"
    coded = code(blocks_of(signal, counts), Settings(quality="diagnostic"))
    yield Case("adaptive-diagnostic.ecgz", covers, coded)

    covers = "the plain profile, whose payloads are those of version 1"
    yield Case("plain-troubled.ecgz", covers, code(blocks_of(signal, counts), PLAIN))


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
        files[case.name] = data = whole()
        fields = [f'    "{key}": {json.dumps(value)}' for key, value in expectation(case, data).items()]
        entries.append(f'  "{case.name}": {{\n' + ",\n".join(fields) + "\n  }")
    files["expected.json"] = ("{\n" + ",\n".join(entries) + "\n}\n").encode()
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in files.items():
        (folder / name).write_bytes(data)
        print(f"{len(data):7} {name}")


if __name__ == "__main__":
    main()
