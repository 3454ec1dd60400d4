"""Annotated recordings, as the monitor's scoring and training read them."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np
import wfdb
from numpy.typing import NDArray

from streamcoder.api.sources import open_source
from streamcoder.block import Block
from streamcoder.codec import Settings
from streamcoder.codec.header import Profile
from streamcoder.monitor import Finding, Monitor
from streamcoder.monitor.classifier import Classifiers
from tools import recordings
from tools.recordings import round_trip

BEATS = "NLRBAaJSVrFejnE/fQ"
FIBRILLATION = re.compile(r"\((VF|VFL|VFIB)\b")

Span = tuple[int, int]


@dataclass(frozen=True)
class Record:
    """`symbols` has the label of each beat. In the `unclear` spans, the rhythm may or may not be flutter."""

    name: str
    block: Block
    beats: NDArray[np.int64]
    symbols: NDArray[np.str_]
    fibrillation: list[Span]
    unclear: list[Span]

    @property
    def rate(self) -> float:
        return self.block.signal.rate

    def findings(self, classifiers: Classifiers | None = None) -> list[Finding]:
        monitor = Monitor(self.block.signal, self.name, classifiers=classifiers)
        return monitor.feed(self.block) + monitor.finish()


def records(database: str, profile: str, cache: Path | None = None) -> Iterator[Record]:
    for header in recordings.records(database):
        yield read_record(header.with_suffix(""), profile, cache)


def read_record(path: Path, profile: str, cache: Path | None = None) -> Record:
    """A record as `profile` decodes it at the default bound, or uncoded if that is "original"."""
    block = _decoded(path, profile, cache)
    notes = wfdb.rdann(str(path), "atr")
    marks = list(zip(notes.sample.tolist(), notes.symbol, notes.aux_note, strict=True))
    is_beat = np.isin(notes.symbol, list(BEATS))
    if is_beat.any():
        rhythms = [
            (sample, "(VFL" if symbol == "[" else "(N") for sample, symbol, _ in marks if symbol in "[]"
        ]
    else:
        rhythms = [(sample, note) for sample, symbol, note in marks if symbol == "+"]
    ends = [*(sample for sample, _ in rhythms[1:]), len(block)]
    spans = [((start, end), note) for (start, note), end in zip(rhythms, ends, strict=False)]
    return Record(
        path.name,
        block,
        notes.sample[is_beat],
        np.array(notes.symbol)[is_beat],
        [span for span, note in spans if FIBRILLATION.match(note)],
        [span for span, note in spans if not FIBRILLATION.match(note) and note.strip("\0") != "(N"],
    )


def _decoded(path: Path, profile: str, cache: Path | None) -> Block:
    kept = cache / f"{path.name}.{profile}.npy" if cache else None
    with open_source(str(path)) as source:
        if kept and kept.exists():
            return Block(source.signal, 0, np.load(kept))
        blocks: Iterable[Block] = source
        if profile != "original":
            blocks = round_trip(source, source.signal, Settings(profile=cast(Profile, profile)))
        counts = np.concatenate([block.counts for block in blocks])
    if kept:
        kept.parent.mkdir(parents=True, exist_ok=True)
        np.save(kept, counts)
    return Block(source.signal, 0, counts)


def within(samples: NDArray[np.int64], spans: list[Span]) -> NDArray[np.bool_]:
    inside = np.zeros(len(samples), bool)
    for start, end in spans:
        inside |= (start <= samples) & (samples < end)
    return inside
